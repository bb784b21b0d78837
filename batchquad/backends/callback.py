"""A large batch under `jit`, handed from compiled code to NumPy, where its members share proofs."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from jax import lax

from batchquad.backends.task import Task, is_trusted_on_host, run_in_chunks
from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Primitive, ShapedArray, mlir

FEWEST_MEMBERS = 128
"""Fewer run sooner in compiled code, since NumPy spends milliseconds on any call."""

_WORKER = ThreadPoolExecutor(1, "batchquad")
"""XLA's threads flush subnormals, and so would any that they start. NumPy's proofs assume not."""

_callback_p = Primitive("batchquad_callback")
_callback_p.multiple_results = True


def calls_back(task: Task, context: Any) -> bool:
    """Whether a task that is being lowered for a CPU is better off in NumPy."""
    module = context.module_context
    return (
        task.size >= FEWEST_MEMBERS
        and 0 not in task.work.traced.shape
        and task.options.backend is None
        and task.options.check in ("auto", "proof")
        and not task.options.is_once
        # JAX may hang if it is called from within a callback. `jax.pure_callback` does that itself.
        and task.work.on_host
        and not task.work.calls_jax
        and hasattr(mlir, "emit_python_callback")
        and all(isinstance(x.dtype, np.dtype) for x in context.avals_in)
        # Exported code must stand alone, and each of several devices keeps its own part.
        and not module.lowering_parameters.for_export
        and getattr(module.axis_context, "num_devices", None) == 1
        and is_trusted_on_host(task, context.avals_in[0].dtype)
    )


def _as_words(kind: Any) -> Any:
    """Wide numbers come back as 32-bit words: the callback's thread may not be in 64-bit mode."""
    if kind.dtype.itemsize <= 4:
        return ShapedArray(kind.shape, kind.dtype)
    return ShapedArray((*kind.shape, kind.dtype.itemsize // 4), np.dtype(np.uint32))


def _from_words(words: Array, kind: Any) -> Array:
    if kind.dtype.kind == "c":
        real = kind.update(dtype=np.finfo(kind.dtype).dtype)
        half = words.shape[-1] // 2
        return lax.complex(*(_from_words(u, real) for u in (words[..., :half], words[..., half:])))
    if words.dtype == kind.dtype:
        return words
    return lax.bitcast_convert_type(words, kind.dtype).reshape(kind.shape)


def run_on_host(task: Task, inputs: Sequence[Array]) -> list[Array]:
    """Returns the results of traced inputs."""
    kinds = task.result_types(inputs[0].dtype)
    return list(map(_from_words, _callback_p.bind(*inputs, task=task), kinds))


@_callback_p.def_abstract_eval
def _types(*inputs: Any, task: Task) -> list[Any]:
    return list(map(_as_words, task.result_types(inputs[0].dtype)))


def _lowered(context: Any, *inputs: Any, task: Task) -> Any:
    _WORKER.submit(int).result()  # It has to be started from this thread.

    def compute(*arrays: np.ndarray) -> list[np.ndarray]:
        results = _WORKER.submit(run_in_chunks, task, arrays, (task.size,)).result()
        pairs = zip(results, context.avals_out, strict=True)
        return [x.view(kind.dtype).reshape(kind.shape) for x, kind in pairs]

    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(context, compute, None, inputs, *types, has_side_effect=False)[
        0
    ]


mlir.register_lowering(_callback_p, _lowered)
