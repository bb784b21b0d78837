"""Integers that depend on x, held in floats.

In exact arithmetic these steps give just what the integer ones do, saturation and wrap-around
included. A value's span shows where those cannot happen, and then they cost nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from batchquad.tracing import reals
from batchquad.tracing.builder import Obstacle, Value
from batchquad.tracing.exact import Span

MAX_FACTOR = 2**16
"""An overflowing product with a larger constant is a hash, whose low bits floats would lose."""


def span_of(u: Value) -> Span:
    return u.builder.real(u).span or (-np.inf, np.inf)


def from_float(u: Value, dtype: Any) -> Value:
    """As XLA converts: toward zero, saturating, and with NaN as 0."""
    limits = np.iinfo(dtype)
    low, high = (u.builder.constant(end, dtype) for end in (limits.min, limits.max))
    return u.apply("ne", u).where(0, reals.truncate(u).apply("max", low).apply("min", high))


def wrap(u: Value, dtype: Any) -> Value:
    """Brings a whole number into the dtype's range, as overflow does."""
    limits, (low, high) = np.iinfo(dtype), span_of(u)
    if u.dtype == dtype or (limits.min <= low and high <= limits.max):
        return u
    period = 2.0**limits.bits
    turns = ((u + 0.5) * (1 / period) + (0.5 if limits.min else 0)).apply("floor")
    return (u - turns * period).within(limits.min, limits.max)


def clip(u: Value, low: int, high: int) -> Value:
    least, greatest = span_of(u)
    u = u.apply("max", u.builder.constant(low, np.int32)) if least < low else u
    return u.apply("min", u.builder.constant(high, np.int32)) if greatest > high else u


def less(u: Value, v: Value) -> Value:
    (u_low, u_high), (v_low, v_high) = span_of(u), span_of(v)
    if u_high < v_low or u_low >= v_high:
        return u.builder.constant(u_high < v_low, bool)
    return u < v


def _multiply(u: Value, v: Value, **_: Any) -> Value:
    product = u * v
    hashing = any(w.known is not None and max(map(abs, span_of(w))) > MAX_FACTOR for w in (u, v))
    if hashing and max(map(abs, span_of(product))) > 2 ** np.finfo(product.dtype).nmant:
        raise Obstacle("a product of large integers")
    return product


def _divide(u: Value, v: Value) -> Value:
    largest = max(*map(abs, span_of(u)), 1)
    low = 0 if span_of(u)[0] >= 0 and span_of(v)[0] > 0 else -largest
    return _unless_zero(v, reals.quotient(u, v), -1).within(low, largest)


def _remainder(u: Value, v: Value) -> Value:
    largest = max(map(abs, span_of(u))) if _may_be_zero(v) else max(map(abs, span_of(v))) - 1
    low = 0 if span_of(u)[0] >= 0 else -largest
    return _unless_zero(v, reals.remainder(u, v), u).within(low, largest)


def _may_be_zero(v: Value) -> bool:
    low, high = span_of(v)
    return low <= 0 <= high


def _unless_zero(divisor: Value, result: Value, instead: Value | float) -> Value:
    """XLA defines integer division by zero."""
    return divisor.apply("eq", 0).where(instead, result) if _may_be_zero(divisor) else result


def choose(index: Value, cases: Sequence[Value], dtype: Any) -> Value:
    """`reals.choose`, knowing that the i + n of NumPy's negative indices cannot overflow."""
    if index.name == "lt" and index.inputs[1].scalar == 0 and cases[1].name == "sub":
        i, shifted = cases[0], cases[1].inputs[0]
        if (
            index.inputs[0].number == i.builder.sharpen(i).number
            and shifted.name == "add"
            and shifted.inputs[0].number == i.number
            and span_of(shifted.inputs[1])[0] >= 0
            and wrap(shifted, dtype).number == cases[1].number
        ):
            return index.where(shifted, i).within(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return reals.choose(index, cases)


def _mask(u: Value, v: Value) -> Value:
    """u & (2**k - 1), which is u modulo 2**k."""
    u, v = (v, u) if u.scalar is not None else (u, v)
    if v.scalar is None or not 0 <= v.scalar < MAX_FACTOR or int(v.scalar) & (int(v.scalar) + 1):
        raise Obstacle("bitwise and")
    modulus = v.scalar + 1
    return (u - ((u + 0.5) / modulus).apply("floor") * modulus).within(0, int(v.scalar))


def _power(u: Value, y: int) -> Value:
    largest = max(map(abs, span_of(u))) ** y
    return reals.integer_power(u, y).within(-largest, largest)


RULES: dict[str, Callable[..., Value]] = {
    **{
        name: reals.FLOAT_RULES[name]
        for name in ("add", "sub", "neg", "abs", "sign", "square", "max", "min", "eq", "ne")
    },
    "clamp": reals.FLOAT_RULES["clamp"],
    "mul": _multiply,
    "div": _divide,
    "rem": _remainder,
    "and": _mask,
    "integer_pow": _power,
    "lt": less,
    "gt": lambda u, v: less(v, u),
    "le": lambda u, v: ~less(v, u),
    "ge": lambda u, v: ~less(u, v),
}
"""Each takes floats that hold the primitive's inputs, and leaves overflow to `wrap`."""
