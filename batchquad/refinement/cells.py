"""Grouping a batch into cells of neighbouring parameters, without sorting it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.refinement.batch import Batch
from batchquad.refinement.walk import Limits
from batchquad.result import Array


class Cells(NamedTuple):
    member_of: Array
    """Each integral's cell; one past the last for an integral that belongs in none."""
    members: Array
    limits: Limits
    """Spanning those of all members."""
    hulls: list[Interval | None]
    """Holding every member's value of each operand; None for an operand that is not swept."""


def _bins(values: Array, usable: Array, count: int) -> Array:
    """Even bins, in the logarithm where the values span decades."""
    lo, hi = values.min(where=usable, initial=jnp.inf), values.max(where=usable, initial=-jnp.inf)

    def scaled(x: Array) -> Array:
        # A positive float's bits, read as an integer, are close to linear in its logarithm.
        bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
        return jnp.where((lo > 0) & (hi > 64 * lo), bits.astype(x.dtype), x)

    place = (scaled(values) - scaled(lo)) * (count / (scaled(hi) - scaled(lo)))
    return jnp.where(place > 0, jnp.minimum(place, count - 1), 0).astype(jnp.int32)


def group(batch: Batch, count: int) -> Cells:
    """A grid of at most `count` cells. Any grouping is sound, since the hulls are exact."""
    usable = jnp.ones(batch.size, bool)
    for values in batch.swept:
        usable &= jnp.isfinite(values) & ~iv.is_subnormal(values)
    side = int(count ** (1 / max(len(batch.swept), 1)) + 1e-9)
    cell = jnp.zeros(batch.size, jnp.int32)
    for values in batch.swept:
        cell = cell * side + _bins(values, usable, side)
    cell = jnp.where(usable, cell, count)
    members = jnp.zeros(count, jnp.int32).at[cell].add(1, mode="drop")

    def extreme(name: str, values: Array) -> Array:
        start = jnp.full(count, jnp.inf if name == "min" else -jnp.inf, values.dtype)
        return jnp.where(members > 0, getattr(start.at[cell], name)(values, mode="drop"), 0)

    limits = batch.select(lambda array: array[:count], count).limits
    if batch.a.ndim or batch.b.ndim:
        limits = limits._replace(a=extreme("min", batch.limits.a), b=extreme("max", batch.limits.b))
    limits = limits._replace(b=jnp.where(members > 0, limits.b, limits.a))
    hulls = [
        Interval(extreme("min", x), extreme("max", x)) if flag else None
        for x, flag in zip(batch.operands, batch.batched, strict=True)
    ]
    return Cells(cell, members, limits, hulls)
