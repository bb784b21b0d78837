"""The integral as one JAX primitive.

vmap then only enlarges the batch, so hard elements still do not slow the others, and derivatives
are integrals in their own right that never see the refinement loop.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp

from batchquad.frontdoor.options import MAX_INTEGRALS
from batchquad.frontdoor.task import Task, run_now, run_traced
from batchquad.result import Array
from batchquad.tracing.jaxpr import Primitive, ShapedArray, batching, mlir
from batchquad.tracing.replay import NESTED

enclose_p = Primitive(NESTED)
enclose_p.multiple_results = True


def bind(task: Task, inputs: Sequence[Array]) -> list[Array]:
    total = task.size * max(math.prod(task.work.traced.shape), 1)
    if total > MAX_INTEGRALS:
        raise ValueError(
            f"One call takes at most {MAX_INTEGRALS} integrals, counting each entry of f and of a "
            f"derivative, but this one has {total}. Split the batch, or use bq.integrate."
        )
    return enclose_p.bind(*inputs, task=task)


@enclose_p.def_impl
def _evaluate(*inputs: Array, task: Task) -> list[Array]:
    return run_now(task, inputs)


@enclose_p.def_abstract_eval
def _types(*inputs: Any, task: Task) -> list[Any]:
    return [ShapedArray(kind.shape, kind.dtype) for kind in task.result_types(inputs[0].dtype)]


def _lowered(platform: str, *inputs: Array, task: Task) -> list[Array]:
    return run_traced(task, inputs, platform)


mlir.register_lowering(enclose_p, mlir.lower_fun(partial(_lowered, "accelerator"), True))
mlir.register_lowering(enclose_p, mlir.lower_fun(partial(_lowered, "cpu"), True), platform="cpu")


def _mapped(axis: Any, inputs: Sequence[Array], dims: Sequence[int | None], *, task: Task) -> Any:
    if all(dim is None for dim in dims):
        results = bind(task, inputs)
        return results, [None] * len(results)

    def merged(array: Array, dim: int | None, batched: bool) -> Array:
        if dim is None and not batched:
            return array
        array = array[None] if dim is None else jnp.moveaxis(array, dim, 0)
        array = array if batched else array[:, None]
        each = array.shape[2:]
        return jnp.broadcast_to(array, (axis.size, task.size, *each)).reshape(size, *each)

    size = axis.size * task.size
    batched = tuple(flag or dim is not None for flag, dim in zip(task.batched, dims, strict=True))
    inputs = list(map(merged, inputs, dims, task.batched))
    results = bind(replace(task, batched=batched, size=size), inputs)
    return [r.reshape(axis.size, task.size, *r.shape[1:]) for r in results], [0] * len(results)


batching.fancy_primitive_batchers[enclose_p] = _mapped
