"""A batch of integrals as JAX arrays, and running through it a block at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.proof.interval import is_subnormal
from batchquad.refinement.walk import Limits
from batchquad.result import Array, Enclosure, Guarantee


class Batch(NamedTuple):
    """Limits and points are scalars or [batch]; `batched` operands have it as their first axis."""

    size: int
    a: Array
    b: Array
    points: Sequence[Array]
    operands: Sequence[Array]
    batched: Sequence[bool]

    @property
    def swept(self) -> list[Array]:
        """The inputs that differ between integrals."""
        edges = [edge for edge in (self.a, self.b, *self.points) if edge.ndim]
        return edges + [x for x, flag in zip(self.operands, self.batched, strict=True) if flag]

    @property
    def limits(self) -> Limits:
        a, b, *points = (jnp.broadcast_to(x, (self.size,)) for x in (self.a, self.b, *self.points))
        return Limits(jnp.minimum(a, b), jnp.maximum(a, b), tuple(points))

    @property
    def flipped(self) -> Array:
        return jnp.broadcast_to(self.a > self.b, (self.size,))

    def vetted(self, result: Enclosure) -> Enclosure:
        """XLA takes a subnormal limit for zero, so the bounds are those of another integral."""
        moved = is_subnormal(self.a) | is_subnormal(self.b)
        return result._replace(
            lower=jnp.where(moved, -jnp.inf, result.lower),
            upper=jnp.where(moved, jnp.inf, result.upper),
            guarantee=jnp.where(moved, jnp.int8(Guarantee.ESTIMATED), result.guarantee),
        )

    def select(self, pick: Callable[[Array], Array], size: int) -> "Batch":
        a, b, *points = (pick(x) if x.ndim else x for x in (self.a, self.b, *self.points))
        pairs = zip(self.operands, self.batched, strict=True)
        return Batch(
            size, a, b, points, [pick(x) if flag else x for x, flag in pairs], self.batched
        )


def in_blocks(batch: Batch, most: int, compute: Callable[..., Any], *arrays: Array) -> Any:
    """Joins `compute(block, *rows of arrays)`, whose results have the block as their first axis."""
    count = -(-batch.size // most)
    if count == 1:
        return compute(batch, *arrays)
    size = -(-batch.size // count) if count < 16 else most

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def at(start: Array) -> Any:
        def rows(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)

        return compute(batch.select(rows, size), *map(rows, arrays))

    def store(number: Array, results: Any) -> Any:
        start = jnp.minimum(number * size, batch.size - size)  # The last block may overlap.
        return jax.tree.map(
            lambda field, part: lax.dynamic_update_slice_in_dim(
                field, part, start, 0, allow_negative_indices=False
            ),
            results,
            at(start),
        )

    shapes = at.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda like: jnp.zeros((batch.size, *like.shape[1:]), like.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), store, empty)
