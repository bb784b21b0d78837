"""What to integrate and how, in a form that can be sent to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from batchquad.backends.options import Method, Options
from batchquad.api.solve import describe, solve
from batchquad.datasets.dataset import DERIVATIVE_FIELDS, SUM_FIELDS
from batchquad.datasets.inputs import to_numpy
from batchquad.datasets.integrand import Integrand
from batchquad.result import Array, Enclosure

_INTEGERS = {"guarantee": np.int8, "status": np.int8, "evaluations": np.int32}
_MAGNITUDES = ("error", "fine_bound", "coarse_bound")


class Field(NamedTuple):
    """One variable of a result: a field of the integral, or of its derivative `by` a name."""

    name: str
    by: str | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """One integrand's work. Its inputs are always `a`, `b`, the parameters, the break points."""

    f: Integrand
    options: Options
    parameters: tuple[str, ...]
    points: tuple[int, ...]
    """Where among the inputs each break point is."""
    gradient: tuple[str, ...]
    like: Array | None
    """An array of the library and device to compute in, unless that is NumPy or JAX."""

    def describe(self, inputs: Sequence[Array]) -> Method:
        """Check `f` and find how it will be integrated, reading no Dask input unless it must."""
        try:
            method = self._describe([_first(x, read=False) for x in inputs])
        except Exception:
            if not any(map(compat.is_dask_array, inputs)):
                raise
            # An f that is called, not traced, may refuse made-up values, as a table does.
            method = self._describe([_first(x, read=True) for x in inputs])
        if self.gradient and method.backend != "jax":
            raise ValueError(
                f"gradient needs JAX, and f is computed in {method.backend}: write f with jax.numpy"
            )
        return method

    def _describe(self, stand_ins: Sequence[np.ndarray]) -> Method:
        a, b, *rest = self._native(stand_ins)
        return describe(self.f, a, b, tuple(rest[: len(self.parameters)]), self.options)

    def dtypes(self, dtype: np.dtype) -> dict[Field, np.dtype]:
        """The variables of the result, given the dtype of the estimate."""
        fields = [Field(name) for name in Enclosure._fields]
        if self.options.has_sums:
            fields += map(Field, SUM_FIELDS)
        fields += [Field(name, by) for by in self.gradient for name in DERIVATIVE_FIELDS]
        special: dict[str, Any] = {**_INTEGERS, **dict.fromkeys(_MAGNITUDES, np.finfo(dtype).dtype)}
        return {field: np.dtype(special.get(field.name, dtype)) for field in fields}

    def solve(self, inputs: Sequence[np.ndarray]) -> dict[Field, np.ndarray]:
        """Integrate one chunk."""
        native = self._native(inputs)
        solution = solve(
            self.f,
            native[0],
            native[1],
            tuple(native[2 : 2 + len(self.parameters)]),
            self.options,
            points=tuple(native[index] for index in self.points),
            gradient=tuple(map(self._position, self.gradient)),
        )
        parts: list[tuple[str | None, Any]] = [(None, solution.enclosure), (None, solution.sums)]
        parts += zip(self.gradient, solution.gradients, strict=True)
        return {
            Field(name, by): to_numpy(values)
            for by, part in parts
            if part is not None
            for name, values in part._asdict().items()
        }

    def _position(self, name: str) -> int | str:
        return self.parameters.index(name) if name in self.parameters else name

    def _native(self, inputs: Sequence[np.ndarray]) -> list[Array]:
        if self.like is None:
            return list(inputs)
        xp, device = compat.array_namespace(self.like), compat.device(self.like)
        return [xp.asarray(np.array(values), device=device) for values in inputs]


def _first(array: Array, read: bool) -> np.ndarray:
    """A stand-in for an input: its first element if that is at hand or may be `read`, else 1."""
    at_hand = array.size and (read or not compat.is_dask_array(array))
    first = np.asarray(array[(0,) * array.ndim]) if at_hand else np.ones((), array.dtype)
    return first[None] if array.ndim else first
