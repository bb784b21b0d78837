"""Finds the quickest way to call f that gives what calls on single points give."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import array_api_compat as compat

from batchquad.adaptive.samples.arrays import epsilon
from batchquad.adaptive.samples.job import Values
from batchquad.backends.blocks import batch_length, select
from batchquad.backends.calling.advice import advise
from batchquad.backends.calling.forms import Caller, Form
from batchquad.result import Array

_NUMBERS_AT_ONCE = 2**21
"""The most entries in any array inside f, as far as that can be known."""
_UNKNOWN_WIDTH = 64


def _columns(x: Array, args: Sequence[Any], part: slice) -> tuple[Array, tuple[Any, ...]]:
    return x if x.shape[1] == 1 else x[:, part], select(tuple(args), part)


def _agree(found: Values, truth: Values, scale: Array) -> bool:
    """Equal but for rounding at the size of `scale`, and the errors of inner integrals."""
    xp = compat.array_namespace(scale)
    (values, errors), (wanted, wanted_errors) = found, truth
    if values.shape[2:] != wanted.shape[2:]:
        return False
    size = xp.abs(scale)
    size = xp.max(xp.where(xp.isfinite(size), size, xp.zeros_like(size)), axis=0)
    slack = 64 * epsilon(size) * size + sum(e for e in (errors, wanted_errors) if e is not None)
    same = (values == wanted) | (xp.isnan(values) & xp.isnan(wanted))
    return bool(xp.all(same | (xp.abs(values - wanted) <= slack)))


@dataclass
class Vectorized:
    """f, and the way that it is called on many points."""

    caller: Caller
    is_complex: bool
    form: Form | None = None
    """None stands for one point at a time."""
    is_mapped: bool = False
    """The form keeps points apart by construction, so needs no more checks."""
    widest: int = 1
    calls: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.caller.shape

    @property
    def components(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def _spot_check(self, found: Values, x: Array, args: Sequence[Any]) -> bool:
        """Whether one point, another each time, has the value that it has alone."""
        values, errors = found
        self.calls += 1
        node, column = (self.calls * 7919 % length for length in values.shape[:2])
        row, part = slice(node, node + 1), slice(column, column + 1)
        truth = self.caller.one_by_one(*_columns(x[row, :], args, part))
        spot = values[row, part, ...], None if errors is None else errors[row, part, ...]
        return _agree(spot, truth, values[:, part, ...])

    def _values(self, x: Array, args: Sequence[Any]) -> Values:
        if self.form is not None and self.is_mapped:
            return self.form(x, args)
        if self.form is not None:
            try:
                found = self.form(x, args)
            except Exception:  # If the mistake is f's, single points raise it again.
                return self.caller.one_by_one(x, args)
            if self._spot_check(found, x, args):
                return found
            self.form = None
        return self.caller.one_by_one(x, args)

    def _as_components(self, values: Array, grid: tuple[int, int]) -> Array:
        xp, like = compat.array_namespace(values), self.caller.like
        if tuple(values.shape[2:]) != self.shape:
            raise ValueError(
                f"f must return one shape at every x, not {self.shape} and {values.shape[2:]}."
            )
        values = xp.reshape(xp.broadcast_to(values, (*grid, *self.shape)), (*grid, -1))
        values = xp.permute_dims(values, (0, 2, 1))
        if xp.isdtype(values.dtype, "complex floating"):
            if not self.is_complex:
                raise TypeError("f is real at some x and complex at others. Add 0j to its value.")
            values = xp.concat([xp.real(values), xp.imag(values)], axis=1)
        elif self.is_complex:
            values = xp.concat([values, xp.zeros_like(values)], axis=1)
        return xp.astype(values, like.dtype, copy=False)

    def _sample(self, x: Array, args: Sequence[Any]) -> Values:
        xp, grid = compat.array_namespace(x), (x.shape[0], batch_length((x, *args)))
        values, errors = self._values(x, args)
        if epsilon(values) > epsilon(x):
            # f rounded to a narrower float than x's, unless its value is a plain one such as 0.5.
            lost = xp.abs(values) * epsilon(values)
            lost = xp.where(xp.round(values * 16) == values * 16, xp.zeros_like(lost), lost)
            errors = lost if errors is None else errors + lost
        if errors is not None:
            errors = self._as_components(errors, grid)
            if self.is_complex:
                errors = xp.concat([errors[:, : self.components // 2, :]] * 2, axis=1)
        return self._as_components(values, grid), errors

    def sample(self, args: Sequence[Any], x: Array) -> Values:
        """A `Sampler`, once given its arguments."""
        return in_slices(self._sample, self.widest, args, x)


def in_slices(form: Form, widest: int, args: Sequence[Any], x: Array) -> Values:
    """Values [node, component, batch] from calls on so few integrals that memory stays flat."""
    xp, length = compat.array_namespace(x), batch_length((x, *args))
    step = max(_NUMBERS_AT_ONCE // (widest * x.shape[0]), 1)
    if step >= length:
        return form(x, args)
    parts = [slice(start, min(start + step, length)) for start in range(0, length, step)]
    found = [form(*_columns(x, args, part)) for part in parts]
    values = xp.concat([value for value, _ in found], axis=-1)
    if all(error is None for _, error in found):
        return values, None
    return values, xp.concat([xp.zeros_like(v) if e is None else e for v, e in found], axis=-1)


def _reproduces(form: Form, x: Array, args: Sequence[Any], truth: Values) -> bool:
    """Tries two numbers of points, since either might be the length of a table in f."""
    for part in (slice(0, x.shape[1]), slice(0, x.shape[1] - 2)):
        try:
            found = form(*_columns(x, args, part))
        except Exception as error:  # Single points did not raise, so f has made no mistake.
            if truth[1] is None and not compat.is_numpy_array(x):
                advise(error, x)
            return False
        wanted, errors = (None if field is None else field[:, part, ...] for field in truth)
        assert wanted is not None
        if not _agree(found, (wanted, errors), wanted):
            return False
    return True


def vectorize(f: Callable[..., Any], x: Array, args: Sequence[Any], widest: int) -> Vectorized:
    """Probes f at the few points x[1, batch]. `widest` is the size of its largest known array."""
    xp, caller = compat.array_namespace(x), Caller(f, x)
    truth = caller.one_by_one(x, args)
    mistakes = [error for error in caller.range_errors if not isinstance(error, OverflowError)]
    if len(mistakes) == x.shape[1] and not xp.any(xp.isfinite(truth[0])):
        raise mistakes[0]  # These points are not extreme, and f fails at every one.
    caller = Caller(f, x, shape := tuple(truth[0].shape[2:]))
    found = partial(Vectorized, caller, xp.isdtype(truth[0].dtype, "complex floating"))
    widest = max(widest, math.prod(shape))
    may_map = compat.is_torch_array(x) and truth[1] is None
    if may_map and _reproduces(caller.torch_mapped, x, args, truth):
        return found(caller.torch_mapped, True, widest)
    for spare, leading in [(0, False), (0, True), (max(len(shape), 1), True)]:
        if _reproduces(form := partial(caller.whole, spare, leading), x, args, truth):
            return found(form, False, max(widest, _UNKNOWN_WIDTH))
    return found()
