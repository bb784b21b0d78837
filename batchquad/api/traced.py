"""The plan for an f that was traced: its inputs are cast, and go to NumPy or to JAX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import array_api_compat as compat
import jax
import jax.numpy as jnp
import numpy as np

from batchquad.api.wholes import is_rounded, is_whole
from batchquad.backends import derivatives
from batchquad.backends.inputs import Inputs, kind_of
from batchquad.backends.integral import Integral
from batchquad.backends.options import Method, Options
from batchquad.backends.primitive import beside, bind_shaped, flattened
from batchquad.backends.solution import Solution, from_fields
from batchquad.backends.task import Known, Task, is_on_cpu, run_in_chunks
from batchquad.result import Array, Enclosure, Goal
from batchquad.tracing.from_jax.jaxpr import Tracer


class Precision(NamedTuple):
    dtype: str
    x64: bool
    """JAX's setting while f is traced and integrated."""

    def type_of(self, value: Any, is_real: bool = False) -> np.dtype:
        """Returns the dtype in which an input is handed on. Integers are widened, not to wrap."""
        kind = kind_of(value)
        if kind in "iu" and not is_real:
            wanted: Any = np.dtype(np.int64 if self.x64 else np.int32)
            if compat.is_jax_array(value) and not is_on_cpu(value):
                return wanted if np.can_cast(value.dtype, wanted) else value.dtype
            known, limits = np.asarray(value), np.iinfo(wanted)
            if limits.min <= known.min(initial=0) and known.max(initial=0) <= limits.max:
                return wanted
        if kind == "b" and not is_real:
            return np.dtype(bool)
        return np.result_type(self.dtype, np.complex64 if kind == "c" else np.float32)


@dataclass(frozen=True, eq=False)
class TracedPlan:
    work: Integral
    consts: Sequence[Array]
    options: Options
    goal: Goal
    precision: Precision
    arg_types: Sequence[np.dtype]
    method: Method
    concrete: bool
    """No transformation of JAX is under way."""
    as_numpy: bool
    """The results are NumPy's arrays, and not JAX's."""

    calls_f = False

    @property
    def is_compiled(self) -> bool:
        return self.method.backend == "jax"

    def fingerprint(self) -> tuple[Any, list[np.ndarray]]:
        """Returns what changes if f does: its program, and the values that it closes over."""
        return self.work.lowered.program, list(map(np.asarray, self.consts))

    def solve(self, inputs: Inputs, gradient: Sequence[int | str] = ()) -> Solution:
        """Returns the integrals for these inputs, which are of the kinds that were planned for."""
        shape, given = inputs.shape, [*inputs.values, *self.consts]
        full, size = (*shape, *self.method.shape), math.prod(shape)
        in_memory = self.concrete and (self.as_numpy or not self.is_compiled)

        def finish(field: Array) -> Array:
            if not in_memory:
                return jnp.reshape(field, full)
            field = np.asarray(field).reshape(full)
            return field if self.as_numpy else beside(field, given)

        with jax.enable_x64(self.precision.x64):
            arrays, batched = self._arrays(inputs, in_memory)
            task = Task(self.work, self.options, self.goal, len(inputs.points), batched, size)
            if not self.concrete:
                ties = self._tie(inputs, inputs.a), self._tie(inputs, inputs.b)
                task = replace(task, ties=ties, known=self._known(arrays, batched))
            if in_memory:
                fields = list(map(finish, run_in_chunks(task, arrays, shape)))
            else:
                fields = bind_shaped(task, arrays, shape)
            enclosure, sums = from_fields(fields)
            partials = []
            for by in gradient:
                place = "ab".index(by) if isinstance(by, str) else task.first_operand + by
                status = enclosure.status.reshape(size, *self.method.shape)
                flat = flattened(task, arrays, len(shape))
                partial = derivatives.enclose_partial(task, flat, place, status)
                partials.append(Enclosure(*map(finish, partial)))
        return Solution(enclosure, sums, tuple(partials), self.method)

    def _tie(self, inputs: Inputs, limit: Any) -> int | None:
        operands = (*inputs.args, *self.consts) if isinstance(limit, Tracer) else ()
        return next((place for place, operand in enumerate(operands) if operand is limit), None)

    def _known(self, arrays: Sequence[Array], batched: Sequence[bool]) -> tuple[Known, ...]:
        """The inputs that are the same for all integrals, and that no transformation reaches."""
        return tuple(
            Known.of(place, np.asarray(array))
            for place, array in enumerate(arrays if self.method.check == "proof" else ())
            if not batched[place] and is_on_cpu(array) and kind_of(array) in "biufc"
        )

    def _arrays(self, inputs: Inputs, in_memory: bool) -> tuple[list[Array], tuple[bool, ...]]:
        """The inputs of a task, and which have one value for each integral and not one for all."""
        limits = [np.dtype(self.precision.dtype)] * (2 + len(inputs.points))
        arrays, batched = [], []
        for value, dtype in zip(inputs.values, [*limits, *self.arg_types], strict=True):
            on_host = in_memory or (not self.concrete and np.size(value) == 1 and is_on_cpu(value))
            xp = jnp if compat.is_jax_array(value) and not on_host else np
            array = self._cast(xp, value, dtype)
            batched.append(array.size != 1)
            arrays.append(
                xp.broadcast_to(array, inputs.shape) if batched[-1] else array.reshape(())
            )
        consts = map(np.asarray, self.consts) if in_memory else self.consts
        return [*arrays, *consts], (*batched, *[False] * len(self.consts))

    def _cast(self, xp: Any, value: Any, dtype: np.dtype) -> Array:
        array = xp.asarray(value, dtype)
        if is_whole(value) and dtype.kind == "f" and self.method.check == "proof":
            # A whole number that was not at hand to be checked must not be rounded either.
            return xp.where(is_rounded(xp.asarray(value), dtype), np.nan, array)
        if xp is np and dtype.kind == "i" and np.any(array != np.asarray(value)):
            raise ValueError(
                f"A whole-number parameter is beyond the range of {dtype}. Pass it as floats."
            )
        return array
