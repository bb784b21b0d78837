"""`python -m batchquad`: checks that this machine can be trusted with proofs, and reports."""

import argparse
import math
import os
import platform
import warnings
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flint import arb, ctx

import batchquad as bq
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import check

_PACKAGES = ("numpy", "scipy", "jax", "jaxlib", "python-flint", "xarray", "dask", "torch")
_VARIABLES = ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_ENABLE_X64", "NPY_DISABLE_CPU_FEATURES")
_MEMBERS = 64
_DTYPE_HELP = "by default both for NumPy, and for JAX, which compiles for each, its default"


def _environment() -> Iterator[str]:
    yield f"batchquad {bq.__version__}, Python {platform.python_version()}, {platform.platform()}"
    for name in _PACKAGES:
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"{name} is not installed"
    devices = ", ".join(f"{device} ({device.device_kind})" for device in jax.devices())
    yield f"{os.cpu_count()} CPUs; JAX's devices: {devices}"
    yield from (f"{name}={os.environ.get(name, '')}" for name in _VARIABLES)


def _accuracy(engines: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Returns a table with a column for each engine, and the failures."""
    columns = {name: check.report(engine) for name, engine in engines.items()}
    lines = [f"{'':24}" + "".join(f"{name:>20}" for name in columns)]
    for rows in zip(*columns.values(), strict=True):
        cells = (f"{row.error:.2f} / {row.allowance:.4g}" for row in rows)
        lines.append(
            f"{rows[0].function.split(',')[0]:24}" + "".join(f"{cell:>20}" for cell in cells)
        )
    return lines, [
        f"{name}: {row.function} errs by {row.error:.3g} epsilons, {row.allowance:.3g} are allowed"
        for name, rows in columns.items()
        for row in rows
        if not row.error <= row.allowance
    ]


def _integrands(x: Any, k: Any) -> Any:
    """A tail, a singular end, a kink and a damped wave. As one array they compile only once."""
    decay = jnp.exp(-k * x)
    kink = abs(x - 1) * decay
    return jnp.stack([1 / (k + x * x), decay / jnp.sqrt(x), kink, (2 + jnp.cos(3 * x)) * decay])


def _closed_forms(k: arb) -> list[arb]:
    kink = (k - 1 + 2 * (-k).exp()) / k**2
    return [arb.pi() / (2 * k.sqrt()), (arb.pi() / k).sqrt(), kink, 2 / k + k / (k * k + 9)]


def _proofs(backend: str, dtype: str) -> tuple[str, bool]:
    """Returns a line on some integrals from 0 to infinity, and whether all is well."""
    ks = np.linspace(0.5, 4, _MEMBERS, dtype=dtype)
    with warnings.catch_warnings(action="ignore"):  # The counts say the same.
        found = bq.enclose(_integrands, 0, math.inf, (ks,), dtype=dtype, backend=backend)
    with ctx.workprec(128):
        exact = [value for k in ks.tolist() for value in _closed_forms(arb(k))]
        bounds = (np.ravel(x).tolist() for x in (found.lower, found.upper))
        false = sum(not arb(lo) <= x <= arb(hi) for x, lo, hi in zip(exact, *bounds, strict=True))
    proven = np.count_nonzero(np.asarray(found.guarantee) == bq.Guarantee.PROVEN)
    met = np.count_nonzero(np.asarray(found.status) == bq.Status.OK)
    line = f"of {len(exact)} integrals {proven} are PROVEN, {met} are OK, {false} have false bounds"
    return line, proven == met == len(exact) and not false


def main(arguments: Sequence[str] | None = None) -> int:
    """Prints the report, and returns the exit status: 1 if any check fails."""
    parser = argparse.ArgumentParser(prog="python -m batchquad", description=__doc__)
    parser.add_argument("--backend", choices=("numpy", "jax"), help="check only this one")
    parser.add_argument("--dtype", choices=("float64", "float32"), help=_DTYPE_HELP)
    asked, device = parser.parse_args(arguments), jax.default_backend()
    dtypes = {"numpy": ["float64", "float32"], "jax": [jax.dtypes.canonicalize_dtype(float).name]}
    engines = {
        f"{backend} {dtype}": NumPyEngine(dtype) if backend == "numpy" else JaxEngine(dtype, device)
        for backend in ([asked.backend] if asked.backend else dtypes)
        for dtype in ([asked.dtype] if asked.dtype else dtypes[backend])
    }
    print(*_environment(), sep="\n", flush=True)
    print(f"\nWorst error / allowance, in epsilons (JAX on {device})")
    with jax.enable_x64(True):
        table, failures = _accuracy(engines)
    print(*table, "\nProofs against closed forms", sep="\n", flush=True)
    for name in engines:
        line, passed = _proofs(*name.split())
        print(f"{name}: {line}", flush=True)
        failures += [] if passed else [f"{name}: {line}"]
    print("", *([f"FAILED {failure}" for failure in failures] or ["All checks passed."]), sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
