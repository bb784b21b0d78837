"""Evaluating a traced integrand at the nodes of a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.evaluation.sums import Sampler, Sums, Table
from batchquad.result import Array, Enclosure
from batchquad.tracing.program import Program
from batchquad.tracing.run import run
from batchquad.tracing.traced import Traced

_ESTIMATE, _ERROR = (Enclosure._fields.index(name) for name in ("estimate", "error"))


def over_batch(
    function: Callable[..., Any], operands: Sequence[Array], batched: Sequence[bool], *arrays: Any
) -> Any:
    """Maps `function(*arrays, operands)` over the batch, which becomes the last axis."""
    axes = (*[0] * len(arrays), [0 if flag else None for flag in batched])
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*arrays, list(operands))


def as_components(value: Array) -> Array:
    """Flattened, with real parts before imaginary ones."""
    return jnp.ravel(jnp.stack([value.real, value.imag]) if jnp.iscomplexobj(value) else value)


def _as_written(program: Program, x: Array, operands: Sequence[Array]) -> tuple[Array, None]:
    """The barriers stop XLA from rewriting (x + 1) - 1 and the like; it still fuses the steps."""
    barrier = lax.optimization_barrier
    (value,) = run(program, barrier(x), *operands, after=barrier)
    return jnp.ravel(value), None


def _plainly(traced: Traced, x: Array, operands: Sequence[Array]) -> tuple[Array, Array | None]:
    """f, and how far the errors of the integrals inside it can move it."""
    if not traced.nested:
        return as_components(traced.call(x, *operands)), None
    inner: list[list[Array]] = []

    def record(index: int, bind: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
        inner.append(bind(*inputs))
        return inner[index]

    def shifted(which: int) -> Array:
        def replace(index: int, *_: Any) -> list[Array]:
            fields = list(inner[index])
            if index == which:
                fields[_ESTIMATE] = fields[_ESTIMATE] + fields[_ERROR]
            return fields

        return traced.call_replacing(replace, x, *operands)

    value = traced.call_replacing(record, x, *operands)
    error = sum(
        (jnp.abs(shifted(which) - value) for which in range(len(inner))), 0 * jnp.abs(value)
    )
    # Any error at all marks the result as not backed by bounds.
    error = jnp.ravel(error) + jnp.finfo(x.dtype).tiny
    return as_components(value), jnp.tile(error, 2 if traced.is_complex else 1)


def sampler_of(f: Traced | Program, operands: Sequence[Array], batched: Sequence[bool]) -> Sampler:
    """A program is computed step by step as it is written, which a proof needs."""
    at_point = partial(_as_written, f) if isinstance(f, Program) else partial(_plainly, f)
    return jax.vmap(lambda x: over_batch(at_point, operands, batched, x))


def fold_in_loop(
    summarise: Callable[[Table], Sums], merge: Callable[[Sums, Sums], Sums], tables: Table
) -> Sums:
    first = summarise(jax.tree.map(lambda part: part[0], tables))
    if len(tables.nodes) == 1:
        return first
    rest = jax.tree.map(lambda part: part[1:], tables)
    return lax.scan(lambda sums, table: (merge(sums, summarise(table)), None), first, rest)[0]
