"""The JAX backend: trace f, choose the method, and bind the primitive."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import array_api_compat as compat
import jax
import jax.numpy as jnp
import numpy as np

from batchquad.evaluation.calling.nested import setting
from batchquad.backends import derivatives
from batchquad.api.threads import fill_in_chunks
from batchquad.backends.inputs import Inputs, kind_of, working_dtype
from batchquad.backends.options import Method, Options, enclosing_rtol, method_of
from batchquad.backends.primitive import bind_shaped, flattened
from batchquad.backends.solution import Solution, from_fields
from batchquad.backends.task import Task, are_finite, integral_of
from batchquad.result import Array, Enclosure
from batchquad.tracing.jaxpr import Tracer, is_tracing
from batchquad.tracing.traced import Traced, trace


class CallsNumPyError(TypeError):
    """f cannot be traced, but NumPy could run it."""


class Staged(NamedTuple):
    """A call that has been checked and traced, and not yet computed."""

    task: Task
    arrays: list[Array]
    shape: tuple[int, ...]
    method: Method
    x64: bool
    as_numpy: bool


def has_tracers(values: Sequence[Any]) -> bool:
    return is_tracing() or any(isinstance(value, Tracer) for value in values)


def _trace(
    f: Callable[..., Any], x: Any, args: Sequence[Any], rtol: float
) -> tuple[Traced, list[Array]]:
    failures: list[TypeError] = []

    def guarded(*inputs: Array) -> Any:
        # An error that passes through JAX costs milliseconds of traceback filtering.
        try:
            with setting(enclosing_rtol, rtol):
                return f(*inputs)
        except (jax.errors.TracerArrayConversionError, CallsNumPyError) as error:
            failures.append(error)
            return 0.0

    traced = trace(guarded, x, args)
    if failures:
        raise CallsNumPyError(
            "f calls NumPy or SciPy on x or a parameter, which JAX cannot trace. Use jax.numpy and "
            "jax.scipy (jnp.exp for np.exp). Outside jit, vmap and grad, check='samples' with no "
            "backend takes f as it is."
        ) from failures[0]
    return traced


def _cast(value: Any, dtype: str, is_limit: bool) -> Array:
    """Floats take the working dtype. Whole-number arguments stay whole, to serve as indices."""
    kind = "f" if is_limit else kind_of(value)
    wanted = {"f": np.dtype(dtype), "c": np.result_type(dtype, np.complex64)}.get(kind)
    if compat.is_jax_array(value):
        return jnp.asarray(value, wanted or jax.dtypes.canonicalize_dtype(value.dtype))
    array = np.asarray(value)
    if wanted is None:
        wanted = jax.dtypes.canonicalize_dtype(array.dtype)
        if wanted != array.dtype and np.any(array.astype(wanted) != array):
            wanted = np.dtype(dtype)
    return np.asarray(array, wanted)


def _broadcast(array: Array, shape: tuple[int, ...]) -> tuple[Array, bool]:
    """One value for all, or one for each integral."""
    if array.size == 1:
        return array.reshape(()), False
    xp = jnp if compat.is_jax_array(array) else np
    return array if array.shape == shape else xp.broadcast_to(array, shape), True


def _stage(f: Callable[..., Any], inputs: Inputs, options: Options, dtype: str) -> Staged:
    first_arg, goal = 2 + len(inputs.points), options.goal(dtype)
    cast = [_cast(value, dtype, index < first_arg) for index, value in enumerate(inputs.values)]
    types = [jax.ShapeDtypeStruct((), array.dtype) for array in cast]
    traced, consts = _trace(f, types[0], types[first_arg:], goal.rtol)
    work = integral_of(traced, options, dtype, len(inputs.points))
    arrays, batched = zip(*(_broadcast(array, inputs.shape) for array in cast), strict=True)
    batched += (False,) * len(consts)
    size, finite = math.prod(inputs.shape), are_finite(inputs.a, inputs.b)
    task = Task(work, options, goal, len(inputs.points), batched, size, finite)

    fell_back = options.check == "auto" and work.check != "proof"
    fallback = f"f uses {traced.obstacle}, which cannot be bounded" if fell_back else None
    value = task.result_types(np.dtype(dtype))[0].dtype
    method = method_of(options, work.check, "jax", fallback, traced.shape, value, task.points)
    x64 = bool(jax.config.read("jax_enable_x64"))
    return Staged(task, [*arrays, *consts], inputs.shape, method, x64, False)


def stage(f: Callable[..., Any], inputs: Inputs, options: Options) -> Staged:
    """Concrete inputs are computed in their own dtype, whatever JAX's global setting is."""
    default = jax.dtypes.canonicalize_dtype(np.float64).name
    if not has_tracers(inputs.arrays):
        only_numpy = bool(inputs.arrays) and all(map(compat.is_numpy_array, inputs.arrays))
        dtype = options.dtype or working_dtype(inputs, "float64" if only_numpy else default)
        with jax.enable_x64(dtype == "float64"):
            staged = _stage(f, inputs, options, dtype)
        if not has_tracers(staged.arrays):
            return staged._replace(as_numpy=only_numpy and options.backend is None)
    if options.dtype == "float64" and default != "float64":
        raise ValueError(
            "dtype='float64' under jit, vmap or grad needs JAX's 64-bit mode. Put "
            "`with jax.enable_x64(True):` around the outermost transformation."
        )
    dtype = options.dtype or min(working_dtype(inputs, default), default)
    return _stage(f, inputs, options, dtype)


def compute(staged: Staged, gradient: Sequence[int | str]) -> Solution:
    task, shape = staged.task, staged.shape
    finish = np.asarray if staged.as_numpy else jnp.asarray

    def by(name: int | str) -> Enclosure:
        place = "ab".index(name) if isinstance(name, str) else task.first_operand + name
        rows = (task.size, *staged.method.shape)
        inputs, status = flattened(task, staged.arrays, len(shape)), enclosure.status.reshape(rows)
        partial = derivatives.enclose_partial(task, inputs, place, status)
        return Enclosure(*(finish(field).reshape(enclosure.status.shape) for field in partial))

    with jax.enable_x64(staged.x64):
        if staged.as_numpy and task.options.in_chunks:
            flat = fill_in_chunks(task, flattened(task, staged.arrays, len(shape)))
            fields = [field.reshape(shape + staged.method.shape) for field in flat]
        else:
            fields = bind_shaped(task, staged.arrays, shape, finish)
        enclosure, sums = from_fields(fields)
        return Solution(enclosure, sums, tuple(map(by, gradient)), staged.method)
