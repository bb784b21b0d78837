"""Finds the quickest way to call f that gives what calls on single points give."""

import math
import re
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import array_api_compat as compat

from batchquad.evaluation.calling.forms import Caller, Form, Values, batch_length, is_swept
from batchquad.evaluation.sums import epsilon
from batchquad.result import Array

_NUMBERS_AT_ONCE = 2**21
"""The most entries in any array inside f, as far as that can be known."""
_UNKNOWN_WIDTH = 64

_BRANCH = re.compile("truth value|data-dependent control flow|Boolean value of|bool is only")
_NUMBER = re.compile(r"to Python scalars|to a Python scalar|calling \.item\(\)|only allowed on arr")
_LIBRARIES = re.compile(r"(numpy|scipy|mpmath|jax|batchquad\.frontdoor\.solve)\b")


def select(args: Sequence[Any], part: slice) -> list[Any]:
    return [arg[part] if is_swept(arg) else arg for arg in args]


def _columns(x: Array, args: Sequence[Any], part: slice) -> tuple[Array, list[Any]]:
    return x if x.shape[1] == 1 else x[:, part], select(args, part)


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


def against_branches(xp: str) -> str:
    return (
        "f uses a Python `if`, `and`, `or`, `min` or `max` on x or a parameter. Write "
        f"{xp}.where(condition, a, b), &, |, {xp}.minimum or {xp}.maximum instead."
    )


def against_numbers(xp: str) -> str:
    library = "jax.numpy" if xp == "jnp" else "its array library"
    return (
        "f turns x or a parameter into a Python number, as math.exp, float and range do. Use "
        f"{library} ({xp}.exp for math.exp), and close over values that must stay Python numbers."
    )


def _advise(error: Exception, like: Array) -> None:
    """Raises if the user's own code, and not a library that it calls, needs Python numbers."""
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    if any(map(_LIBRARIES.match, modules)):
        return
    is_numpy = compat.is_numpy_array(like)
    xp = "np" if is_numpy else "torch" if compat.is_torch_array(like) else "xp"
    slowly = " np.vectorize(f) also works, slowly." if is_numpy else ""
    for pattern, advice in ((_BRANCH, against_branches), (_NUMBER, against_numbers)):
        if pattern.search(str(error)):
            raise TypeError(advice(xp) + slowly) from error


@dataclass
class Vectorized:
    """f, and the way that it is called on many points."""

    caller: Caller
    shape: tuple[int, ...]
    is_complex: bool
    form: Form | None = None
    """None stands for one point at a time."""
    is_mapped: bool = False
    """The form keeps points apart by construction, so needs no more checks."""
    widest: int = 1
    calls: int = 0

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
        xp, grid = compat.array_namespace(x), (x.shape[0], batch_length(x, args))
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
        xp, length = compat.array_namespace(x), batch_length(x, args)
        step = max(_NUMBERS_AT_ONCE // (self.widest * x.shape[0]), 1)
        if step >= length:
            return self._sample(x, args)
        parts = [slice(start, min(start + step, length)) for start in range(0, length, step)]
        found = [self._sample(*_columns(x, args, part)) for part in parts]
        values = xp.concat([value for value, _ in found], axis=-1)
        if all(error is None for _, error in found):
            return values, None
        return values, xp.concat([xp.zeros_like(v) if e is None else e for v, e in found], axis=-1)


def _reproduces(form: Form, x: Array, args: Sequence[Any], truth: Values, advise: bool) -> bool:
    """Tries two numbers of points, since either might be the length of a table in f."""
    for part in (slice(0, x.shape[1]), slice(0, x.shape[1] - 2)):
        try:
            found = form(*_columns(x, args, part))
        except Exception as error:  # Single points did not raise, so f has made no mistake.
            if advise:
                _advise(error, x)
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
    shape, nests = tuple(truth[0].shape[2:]), truth[1] is not None
    found = partial(Vectorized, caller, shape, xp.isdtype(truth[0].dtype, "complex floating"))
    sizes = {widest, math.prod(shape), 1}

    mapped: Form | None = None
    if compat.is_numpy_array(x):
        mapped = partial(caller.numpy_mapped, sizes)
    elif compat.is_torch_array(x):
        mapped = caller.torch_mapped
    if mapped and not nests and _reproduces(mapped, x, args, truth, advise=True):
        return found(mapped, True, max(sizes))
    for spare, leading in dict.fromkeys([(0, False), (0, True), (max(len(shape), 1), True)]):
        form = partial(caller.whole, shape, spare, leading)
        if _reproduces(form, x, args, truth, advise=not nests):
            return found(form, False, max(*sizes, _UNKNOWN_WIDTH))
    return found()
