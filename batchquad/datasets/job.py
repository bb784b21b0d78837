"""What to integrate and how, in a form that can be sent to a worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import array_api_compat as compat
import jax
import numpy as np

from batchquad.api.checks import check_inputs
from batchquad.api.plan import Plan
from batchquad.api.probes import are_close
from batchquad.backends.inputs import Inputs
from batchquad.backends.options import Options
from batchquad.datasets.dataset import DERIVATIVE_FIELDS, SUM_FIELDS
from batchquad.datasets.inputs import Grid, to_numpy
from batchquad.result import Array, Enclosure

_INTEGERS = {"guarantee": np.int8, "status": np.int8, "evaluations": np.int32}
_MAGNITUDES = ("error", "fine_bound", "coarse_bound")


class Field(NamedTuple):
    """One variable of a result: a field of the integral, or of its derivative `by` a name."""

    name: str
    by: str | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """What the jobs of a call share. Their inputs are `a`, `b`, the parameters, the points."""

    options: Options
    parameters: tuple[str, ...]
    points: tuple[int, ...]
    """Where among the inputs each break point is."""
    gradient: tuple[str, ...]
    like: Array | None
    """An array of the library and device to compute in, unless that is NumPy or JAX."""
    rounded: Mapping[str, str]
    """As in `Inputs`, but of the whole grid."""

    @property
    def gradient_places(self) -> list[int | str]:
        return [self.parameters.index(by) if by in self.parameters else by for by in self.gradient]

    def dtypes(self, dtype: np.dtype) -> dict[Field, np.dtype]:
        """The variables of the result, given the dtype of the estimate."""
        fields = [Field(name) for name in Enclosure._fields]
        if self.options.has_sums:
            fields += map(Field, SUM_FIELDS)
        fields += [Field(name, by) for by in self.gradient for name in DERIVATIVE_FIELDS]
        special: dict[str, Any] = {**_INTEGERS, **dict.fromkeys(_MAGNITUDES, np.finfo(dtype).dtype)}
        return {field: np.dtype(special.get(field.name, dtype)) for field in fields}

    def inputs(self, arrays: Sequence[np.ndarray]) -> Inputs:
        """Returns a chunk of the grid as the layers beneath take it."""
        if self.like is not None:
            xp, device = compat.array_namespace(self.like), compat.device(self.like)
            arrays = [xp.asarray(np.array(values), device=device) for values in arrays]
        args, points = arrays[2 : 2 + len(self.parameters)], [arrays[i] for i in self.points]
        return check_inputs(arrays[0], arrays[1], args, points)._replace(rounded=self.rounded)


class Subject(Protocol):
    """An integrand, with its region if it has several variables."""

    def captured(self) -> "Subject":
        """Returns it with copies of all that it reads."""

    def plan(self, inputs: Inputs, options: Options, gradient: Sequence[int | str], /) -> Any: ...


class Job:
    """One integrand's work. Making it checks f, and reads no Dask input unless it must."""

    def __init__(self, f: Subject, setup: Setup, grid: Grid) -> None:
        self.setup, self._f, uncopied = setup, f, None
        if grid.is_lazy:
            try:
                self._f = f.captured()
            except TypeError as error:
                uncopied = error
        self._plan: Plan | None
        try:
            self._stand_ins = [_stand_in(x, read=False) for x in grid.arrays]
            self._plan = self._planned()
        except Exception:
            if not any(map(compat.is_dask_array, grid.arrays)):
                raise
            # An f that is called, not traced, may refuse made-up values, as a table does.
            self._stand_ins = [_stand_in(x, read=True) for x in grid.arrays]
            self._plan = self._planned()
        self.method = self._plan.method
        if uncopied and self._plan.calls_f:  # A trace is a copy already.
            raise uncopied
        with self._precision():
            self._fingerprint = self._plan.fingerprint() if grid.is_lazy else None

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be sent, so a worker makes its own."""
        return {**vars(self), "_plan": None}

    def _precision(self) -> Any:
        return jax.enable_x64(self.setup.options.dtype == "float64")

    def _planned(self) -> Plan:
        setup = self.setup
        with self._precision():
            return self._f.plan(setup.inputs(self._stand_ins), setup.options, setup.gradient_places)

    def unchanged_plan(self) -> Plan:
        """Returns the plan, having checked that f is still what it was at the time of the call."""
        self._plan = self._plan or self._planned()
        if self._fingerprint is not None:
            with self._precision():
                (program, values), (now, new_values) = self._fingerprint, self._plan.fingerprint()
            pairs = zip(values, new_values, strict=False)
            same = len(values) == len(new_values) and all(are_close(*pair, 1e-13) for pair in pairs)
            if program != now or not same:
                raise RuntimeError(
                    "f is no longer what it was when bq.integrate was called. It reads something "
                    "that a lazy result cannot capture, such as a class's attribute, a file or a "
                    "library's setting: make that a parameter, or compute before changing it."
                )
        return self._plan

    def solve(self, arrays: Sequence[np.ndarray]) -> dict[Field, np.ndarray]:
        """Integrate one chunk."""
        assert self._plan is not None
        with self._precision():
            solution = self._plan.solve(self.setup.inputs(arrays), self.setup.gradient_places)
        parts: list[tuple[str | None, Any]] = [(None, solution.enclosure), (None, solution.sums)]
        parts += zip(self.setup.gradient, solution.gradients, strict=True)
        return {
            Field(name, by): to_numpy(values)
            for by, part in parts
            if part is not None
            for name, values in part._asdict().items()
        }


def _stand_in(array: Array, read: bool) -> np.ndarray:
    """A few of an input's elements if they are at hand or may be `read`, and else ones."""
    if not array.size or (compat.is_dask_array(array) and not read):
        return np.ones((3,) if array.ndim else (), array.dtype)
    if not array.ndim:
        return np.asarray(array)
    # The same places in every input, so that each row is a member of the grid.
    rows = [tuple((length - 1) * k // 2 for length in array.shape) for k in range(3)]
    return np.array([np.asarray(array[row]) for row in rows])
