"""What can be known of a step without rounding: identities, constants, ranges of whole numbers."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from batchquad.tracing.builder import Builder, Value

Span = tuple[float, float]
"""The least and greatest value: Python ints, or infinities."""

_ANY: Span = (-math.inf, math.inf)
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_ROUNDINGS = ("floor", "ceil", "round")

UNROUNDED: dict[str, Any] = {
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "is_finite": np.isfinite,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}
"""NumPy's equivalents of the operations that never round."""


def fits(array: np.ndarray, dtype: Any) -> bool:
    """Whether a float dtype holds every entry exactly."""
    if array.dtype.kind in "biu":
        return bool(np.all(np.abs(array.astype(float)) < 2 ** (np.finfo(dtype).nmant + 1)))
    with np.errstate(over="ignore"):
        return np.array_equal(array.astype(dtype).astype(float), array.astype(float), True)


def simplify(builder: Builder, name: str, inputs: Sequence[Value]) -> Value | None:
    """A value that is exactly the result of this step and costs less, if there is one."""
    if all(value.known is not None for value in inputs):
        folded = _fold(name, [value.known for value in inputs], builder.dtype)
        if folded is not None:
            return builder.constant(folded, folded.dtype)
    if len(inputs) == 2:
        return _simplify_binary(name, *inputs)
    (u,) = inputs
    if name in ("neg", "not") and u.name == name:
        return u.inputs[0]
    if name in ("abs", "square") and u.name in ("neg", "abs"):
        return u.inputs[0].apply(name)
    if name in _ROUNDINGS and u.span is not None:
        return builder.sharpen(u)
    return None


def _simplify_binary(name: str, u: Value, v: Value) -> Value | None:
    if u is v and name in ("max", "min", "and", "or"):
        return u
    if u is v and name == "mul":
        return u.apply("square")
    if name in ("add", "mul", "and", "or") and u.scalar is not None:
        u, v = v, u
    if (name, v.scalar) in (("add", 0), ("sub", 0), ("mul", 1), ("div", 1), ("and", 1), ("or", 0)):
        return u
    if (name, v.scalar) in (("and", 0), ("or", 1)):
        return v
    if (name, v.scalar) in (("mul", -1), ("div", -1)):
        return -u
    return -v if (name, u.scalar) == ("sub", 0) else None


def _fold(name: str, arrays: list[np.ndarray], dtype: Any) -> np.ndarray | None:
    if name in UNROUNDED:
        return np.asarray(UNROUNDED[name](*arrays))
    if name not in (*_ARITHMETIC, "div") or any(a.shape or not np.isfinite(a) for a in arrays):
        return None
    u, v = (Fraction(array.item()) for array in arrays)
    if name == "div" and v == 0:
        return None
    result = _ARITHMETIC.get(name, operator.truediv)(u, v)
    limits = np.finfo(dtype)
    if result and not float(limits.tiny) <= abs(result) <= float(limits.max):
        return None
    rounded = np.asarray(_ARITHMETIC.get(name, operator.truediv)(*arrays), dtype)
    return rounded if Fraction(rounded.item()) == result else None


def is_computed(name: str, inputs: Sequence[Value]) -> bool:
    """Whether a step's result has been through arithmetic, which widens its interval."""
    if name in ("select", "move", "lookup", "max", "min", "neg", "abs"):
        return any(value.computed for value in inputs if value.dtype != bool)
    return name not in ("constant", "convert", "search", "sign", "fixed", *_ROUNDINGS)


def span(name: str, inputs: Sequence[Value], detail: Any) -> Span | None:
    """The range of a step's result if that is sure to be a whole number, else None."""
    if name == "constant":
        return _constant_span(detail)
    if name == "convert":
        return inputs[0].span or integer_span(inputs[0].dtype)
    if name in _ROUNDINGS:
        return inputs[0].span or _ANY
    if name == "sign":
        return -1, 1
    if name == "search":
        return 0, inputs[0].shape[0]
    if name in ("select", "move", "lookup"):
        inputs = inputs[1:] if name == "select" else inputs[: detail or 1]
    spans = [value.span for value in inputs if value.span is not None]
    if not spans or len(spans) < len(inputs):
        return None
    lows, highs = zip(*spans, strict=True)
    if name in ("select", "move", "lookup"):
        return min(lows), max(highs)
    if name in ("max", "min"):
        return (max(lows), max(highs)) if name == "max" else (min(lows), min(highs))
    return _arithmetic_span(name, spans, inputs[0], detail)


def integer_span(dtype: Any) -> Span | None:
    """The range of a bool or integer dtype."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (0, 1) if dtype.kind == "b" else None


def _constant_span(array: np.ndarray) -> Span | None:
    if array.size == 0 or array.dtype.kind not in "biuf" or not np.all(np.isfinite(array)):
        return None
    if array.dtype.kind == "f" and np.any(array != np.floor(array)):
        return None
    return int(array.min()), int(array.max())


def _arithmetic_span(name: str, spans: list[Span], first: Value, detail: Any) -> Span | None:
    if name not in (*_ARITHMETIC, "neg", "abs", "square", "sum"):
        return None
    if any(abs(end) > 2**256 for ends in spans for end in ends):
        return _ANY
    low, high = spans[0]
    if name in ("abs", "square"):
        power = 1 if name == "abs" else 2
        return max(low, -high, 0) ** power, max(-low, high) ** power
    if name == "neg":
        return -high, -low
    if name == "sum":
        count = math.prod(first.shape[axis] for axis in detail)
        return count * low, count * high
    corners = [_ARITHMETIC[name](u, v) for u in spans[0] for v in spans[1]]
    return min(corners), max(corners)
