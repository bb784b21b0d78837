"""The integral as one JAX primitive.

vmap then only enlarges the batch, so hard elements still do not slow the others, and derivatives
are integrals in their own right that never see the refinement loop.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.backends.callback import calls_back, run_on_host
from batchquad.backends.shards import find_layout, typed_like, varying_alike, varying_axes
from batchquad.backends.task import (
    COMPILED,
    Task,
    platform_of,
    run_compiled,
    run_in_chunks,
    runs_on_host,
)
from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Primitive, ShapedArray, batching, mlir
from batchquad.tracing.from_jax.replay import NESTED

enclose_p = Primitive(NESTED)
enclose_p.multiple_results = True


def bind(task: Task, inputs: Sequence[Array]) -> list[Array]:
    """Returns the task's results, under whatever transformations the inputs are."""
    task.check_size()
    return enclose_p.bind(*varying_alike(inputs), task=task)


def beside(array: np.ndarray, inputs: Sequence[Any]) -> Array:
    """Returns a JAX array, on the device to which an input is committed if one is."""
    placed = next((x for x in inputs if isinstance(x, jax.Array) and x.committed), None)
    return jax.device_put(array, None if placed is None else next(iter(placed.devices())))


@enclose_p.def_impl
def _evaluate(*inputs: Array, task: Task) -> list[Array]:
    if not runs_on_host(task, inputs):
        # Without jit, new values of what was known must not compile again.
        return run_compiled(replace(task, known=()), inputs, platform_of(inputs))
    results = run_in_chunks(task, list(map(np.asarray, inputs)), (task.size,))
    return [beside(result, inputs) for result in results]


@enclose_p.def_abstract_eval
def _types(*inputs: Any, task: Task) -> list[Any]:
    return [typed_like(inputs[0], kind) for kind in task.result_types(inputs[0].dtype)]


def _lowered(platform: str | None, context: Any, *inputs: Any, task: Task) -> Any:
    def compute(*inputs: Array) -> list[Array]:
        if platform == "cpu" and calls_back(task, context):
            return run_on_host(task, inputs)
        return run_compiled(task, inputs, platform or jax.default_backend())

    # Inside shard_map, a loop would have to declare which parts of its state vary between devices.
    # No device talks to another here, so it is lowered as if there were only one.
    types = [ShapedArray(x.shape, x.dtype) if varying_axes(x) else x for x in context.avals_in]
    return mlir.lower_fun(compute, True)(context.replace(avals_in=types), *inputs)


for _platform in ("cpu", "cuda", "rocm", "tpu"):
    mlir.register_lowering(enclose_p, partial(_lowered, _platform), platform=_platform)
mlir.register_lowering(enclose_p, partial(_lowered, None))


def flattened(task: Task, inputs: Sequence[Array], axes: int) -> list[Array]:
    """With the first `axes` axes of each batched input merged into one."""
    pairs = zip(inputs, task.batched, strict=True)
    return [
        x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:]) if flag else x for x, flag in pairs
    ]


def bind_shaped(
    task: Task,
    inputs: Sequence[Array],
    shape: tuple[int, ...],
    finish: Callable[[Array], Array] = jnp.asarray,
) -> list[Array]:
    """`bind` for a batch of any shape, on the devices where it lies."""
    axes, swept = len(shape), list(itertools.compress(inputs, task.batched))

    def on_part(shape: tuple[int, ...], *inputs: Array) -> list[Array]:
        results = list(bind(replace(task, size=math.prod(shape)), flattened(task, inputs, axes)))
        for place, result in enumerate(results):  # In place, since reshaping may copy.
            results[place] = finish(result).reshape((*shape, *result.shape[1:]))
        return results

    layout, first = find_layout(swept, shape), task.batched.index(True) if swept else 0
    if layout is None:
        return on_part(shape, *inputs)
    sharded = layout.map(lambda *parts: on_part(parts[first].shape[:axes], *parts), task.batched)
    return COMPILED.get((task, layout, axes), lambda _, *arrays: sharded(*arrays))(0, *inputs)


def _mapped(axis: Any, inputs: Sequence[Array], dims: Sequence[int | None], *, task: Task) -> Any:
    if all(dim is None for dim in dims):
        results = bind(task, inputs)
        return results, [None] * len(results)
    shape = axis.size, task.size

    def widened(array: Array, dim: int | None, batched: bool) -> Array:
        if dim is None and not batched:
            return array
        array = array[None] if dim is None else jnp.moveaxis(array, dim, 0)
        array = array if batched else array[:, None]
        return jnp.broadcast_to(array, (*shape, *array.shape[2:]))

    batched = tuple(flag or dim is not None for flag, dim in zip(task.batched, dims, strict=True))
    inputs = list(map(widened, inputs, dims, task.batched))
    results = bind_shaped(replace(task, batched=batched), inputs, shape)
    return results, [0] * len(results)


batching.fancy_primitive_batchers[enclose_p] = _mapped
