"""batchquad beside quadax under `jax.jit`: compiling, and value with gradient."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import quadax

from benchmarks.families import FAMILIES
from benchmarks.family import JAX, Family, Members, written_in
from benchmarks.measure import (
    NO_ANSWER,
    Run,
    afresh,
    best_seconds,
    duration,
    markdown,
    ratio,
    seconds,
    share,
    start_jax,
)

ELEMENTARY = {name: family for name, family in FAMILIES.items() if family.kind == "elementary"}
LIMIT = 45


class Compiled(NamedTuple):
    compiling: float
    running: float
    right: float
    """The share of members whose value meets the tolerance, and whose gradient is finite."""


def with_batchquad(family: Family, gradient: bool, members: Members) -> tuple[Any, Any]:
    """Returns the values, and their derivatives by each parameter if `gradient`."""

    def solve(members: Members) -> Any:
        return family.enclose(members, written_in(JAX, family.f)).estimate

    if not gradient:
        return solve(members), ()
    values, pull_back = jax.vjp(solve, members)
    return values, pull_back(jnp.ones_like(values))[0]


def with_quadax(family: Family, gradient: bool, members: Members) -> tuple[Any, Any]:
    f, adjoint = written_in(JAX, family.f), quadax.LeibnizAdjoint()

    def one(p: Any) -> Any:
        limits = jnp.array(family.limits(*p), float)
        return quadax.quadgk(f, limits, p, epsabs=0.0, epsrel=family.rtol, adjoint=adjoint)[0]

    return jax.vmap(jax.value_and_grad(one))(members) if gradient else (jax.vmap(one)(members), ())


def _compiled(solve: Callable[..., Any], family: Family, size: int, gradient: bool) -> Compiled:
    function = partial(solve, family, gradient)
    start_jax()
    members = family.draw(size)
    on_device = jax.device_put(members)
    compiling, program = seconds(lambda: jax.jit(function).lower(on_device).compile())
    running, (values, slopes) = best_seconds(partial(program, on_device), 0.2)
    values = np.where(np.isfinite(slopes).all(axis=0), values, np.nan)
    return Compiled(compiling, running, np.mean(family.errors(members, values) <= family.rtol))


def _cells(family: Family, size: int, gradient: bool) -> list[Any]:
    both = [
        afresh(_compiled, solve, family, size, gradient, limit=LIMIT)
        for solve in (with_batchquad, with_quadax)
    ]
    row: list[Any] = []
    for ours, theirs in ([c and c.compiling for c in both], [c and c.running for c in both]):
        row += [duration(ours), duration(theirs), ratio(theirs, ours)]
    return row + [share(c.right) if c else NO_ANSWER for c in both]


def beside_quadax(gradient: bool, run: Run) -> Iterator[str]:
    """Of the two sizes, the smaller is proven by compiled code, and the larger by NumPy."""
    sizes, header = (run.size(100), run.size(10**4)), ["family"]
    for size in sizes:
        header += [f"compiling, {size:,}", "quadax", "quadax / ours"]
        header += [f"running, {size:,}", "quadax", "quadax / ours", "right", "quadax right"]
    rows = (
        [name, *(cell for size in sizes for cell in _cells(family, size, gradient))]
        for name, family in run.chosen(ELEMENTARY)
    )
    return markdown(header, rows)
