"""Each integrator, with the settings that an expert would try.

A solver takes the parameters and gives the values and whether each was reported as a success.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import flint
import jax
import jax.numpy as jnp
import numpy as np
import quadax
from scipy import integrate

import batchquad as bq
from benchmarks.sweeps import RTOL, Sweep

Solver = Callable[[np.ndarray], tuple[Any, Any]]

CHUNKS = (100, 1000, 10_000, 100_000)


def batchquad(sweep: Sweep, check: str, backend: str | None = None, rtol: float = RTOL) -> Solver:
    f = partial(sweep.f, np if backend == "numpy" else jnp)

    def solve(p: np.ndarray) -> tuple[Any, Any]:
        r = bq.enclose(f, 0, sweep.b, (p,), rtol=rtol, check=check, backend=backend)
        return r.estimate, (r.status == 0) & (
            r.guarantee == bq.Guarantee.PROVEN if check == "auto" else True
        )

    return solve


def _in_sorted_chunks(length: int, solve: Solver) -> Solver:
    """Neighbours need much the same mesh, and a short chunk stays in cache."""

    def chunked(p: np.ndarray) -> tuple[Any, Any]:
        order = np.argsort(p) if length < len(p) and np.any(p[1:] < p[:-1]) else slice(None)
        ordered, values, ok = p[order], np.empty(len(p)), np.empty(len(p), bool)
        for start in range(0, len(p), length):
            part = slice(start, start + length)
            values[part], ok[part] = solve(ordered[part])
        if not isinstance(order, slice):
            values[order], ok[order] = values.copy(), ok.copy()
        return values, ok

    return chunked


def quad_vec(sweep: Sweep, chunk: int) -> Solver:
    def solve(p: np.ndarray) -> tuple[Any, Any]:
        value, _, info = integrate.quad_vec(
            lambda x: sweep.f(np, x, p), 0, sweep.b, 0, RTOL, norm="max", full_output=True
        )
        return value, info.success

    return _in_sorted_chunks(chunk, solve)


def cubature(sweep: Sweep, chunk: int) -> Solver:
    def solve(p: np.ndarray) -> tuple[Any, Any]:
        r = integrate.cubature(lambda x: sweep.f(np, x, p), [0], [sweep.b], rtol=RTOL, atol=0)
        return r.estimate, r.status == "converged"

    return _in_sorted_chunks(chunk, solve)


def tanhsinh(sweep: Sweep, chunk: int) -> Solver:
    def solve(p: np.ndarray) -> tuple[Any, Any]:
        r = integrate.tanhsinh(partial(sweep.f, np), 0, sweep.b, args=(p,), rtol=RTOL, atol=0)
        return r.integral, r.success

    return _in_sorted_chunks(chunk, solve)


def quad(sweep: Sweep, _: None) -> Solver:
    f = partial(sweep.f, math)

    def solve(p: np.ndarray) -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):
            found = np.array(
                [integrate.quad(f, 0, sweep.b, (q,), 0, 0, RTOL, 200) for q in p.tolist()]
            )
        return found[:, 0], found[:, 1] <= RTOL * np.abs(found[:, 0])

    return solve


def quadax_integral(sweep: Sweep, rule: tuple[str, int]) -> Callable[[Any], tuple[Any, Any]]:
    def one(p: Any) -> tuple[Any, Any]:
        value, info = getattr(quadax, rule[0])(
            partial(sweep.f, jnp),
            jnp.array([0.0, sweep.b]),
            (p,),
            epsabs=0.0,
            epsrel=RTOL,
            order=rule[1],
        )
        return value, info.status == 0

    return one


def quadax_mapped(sweep: Sweep, rule: tuple[str, int]) -> Solver:
    return jax.jit(jax.vmap(quadax_integral(sweep, rule)))


def quadax_in_chunks(sweep: Sweep, rule: tuple[str, int]) -> Solver:
    """Mapped over 1000 at a time, which stay in cache."""
    return jax.jit(lambda p: jax.lax.map(quadax_integral(sweep, rule), p, batch_size=1000))


class _Methods:
    """A namespace whose functions are the methods of Arb's numbers."""

    def __getattr__(self, name: str) -> Callable[[Any], Any]:
        return getattr(flint.acb, name)


def arb(sweep: Sweep, _: None) -> Solver:
    """Arb has no infinite limits, so the half line is cut where the rest is below 1e-10 of it."""
    f = sweep.in_arb or (lambda x, p, analytic, xp=_Methods(): sweep.f(xp, x, p))  # noqa: B008

    def one(q: float) -> Any:
        p, b = flint.acb(q), sweep.b if sweep.b < math.inf else 30 / q
        return flint.acb.integral(
            lambda x, flag: f(x, p, flag), 0, b, rel_tol=RTOL / 4, abs_tol=1e-12
        ).real

    def solve(p: np.ndarray) -> tuple[Any, Any]:
        balls = [one(q) for q in p.tolist()]
        return np.array([float(v.mid()) for v in balls]), np.array([v.is_finite() for v in balls])

    return solve


SCIPY = ("quad_vec", "cubature", "tanhsinh", "quad")

INTEGRATORS: dict[str, tuple[Callable[[Sweep, Any], Solver], tuple[Any, ...]]] = {
    "batchquad": (batchquad, ("auto",)),
    "batchquad, samples": (batchquad, ("samples",)),
    "quad_vec": (quad_vec, CHUNKS),
    "cubature": (cubature, CHUNKS),
    "tanhsinh": (tanhsinh, CHUNKS[1:3]),
    "quad": (quad, (None,)),
    "quadax": (quadax_mapped, (("quadgk", 21), ("quadgk", 41))),
    "quadax, chunked": (quadax_in_chunks, (("quadgk", 21), ("quadgk", 41))),
    "Arb": (arb, (None,)),
}
