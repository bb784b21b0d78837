"""Elementwise operations on floats and bools, in terms of the vocabulary."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from batchquad.tracing.builder import Value
from batchquad.tracing.moves import MAX_LISTED, stack
from batchquad.tracing.narrowing import narrowed

MAX_INTEGER_POWER = 1024
"""A larger whole exponent is left to `pow`."""

_DIRECT = (
    *("add", "sub", "mul", "div", "neg", "square", "abs", "max", "min", "sign", "floor", "ceil"),
    *("sqrt", "rsqrt", "cbrt", "exp", "expm1", "log", "log1p", "logistic", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "lt", "le", "eq", "ne", "is_finite"),
)


def integer_power(u: Value, exponent: int) -> Value:
    if exponent == 0:
        return u.builder.constant(1)
    if exponent in (1, 2):
        return u if exponent == 1 else u.apply("square")
    return u.builder.elementwise("integer_pow", u, detail=exponent)


def whole_exponent(exponent: Value) -> int | None:
    """The exponent as an int, if it is a constant one of modest size."""
    if exponent.scalar is None or exponent.span is None or abs(exponent.scalar) > MAX_INTEGER_POWER:
        return None
    return int(exponent.scalar)


def power(u: Value, exponent: Value) -> Value:
    exponent = u.builder.real(exponent)
    whole = whole_exponent(exponent)
    if whole is not None:
        return integer_power(u, whole)
    if exponent.scalar in (0.5, -0.5):
        return u.apply("sqrt" if exponent.scalar > 0 else "rsqrt")
    listable = exponent.known is not None and len(exponent.shape) == 1 and not u.shape
    if listable and exponent.span and max(*map(abs, exponent.span), *exponent.shape) <= MAX_LISTED:
        # Products stay smooth where u changes sign, and the logarithm in pow does not.
        return stack([integer_power(u, int(n)) for n in exponent.known], ())
    if u.scalar == -1 and exponent.span is not None:
        return abs(remainder(exponent, u.builder.constant(2))) * -2 + 1
    return u.apply("pow", u.builder.sharpen(exponent))


def truncate(u: Value) -> Value:
    if u.span is not None:
        return u
    return (u < 0).where(u.apply("ceil"), u.apply("floor"))


def quotient(u: Value, v: Value) -> Value:
    """u / v, rounded toward zero."""
    if u.span is None or v.span is None:
        return truncate(u / v)
    # Half a unit changes no quotient of whole numbers, but keeps it off the jumps of the rounding.
    if u.span[0] >= 0 and v.span[0] >= 0:
        return ((u + 0.5) / v).apply("floor")
    return truncate((u + (u < 0).where(-0.5, 0.5)) / v)


def remainder(u: Value, v: Value) -> Value:
    """As `lax.rem`: the result has the sign of u."""
    u, v = u.builder.real(u), u.builder.real(v)
    # The quotient by an infinite v is 0, and their product must be too.
    return u - v.apply("is_finite").where(v, 0) * quotient(u, v)


def pi(like: Value) -> Value:
    """Steps, since the nearest float would change the function."""
    return like.builder.constant(1).apply("atan") * 4


def horner(u: Any, *coefficients: Any, **_: Any) -> Any:
    """A real or complex polynomial, from its constant term up."""
    return reduce(lambda total, coefficient: total * u + coefficient, reversed(coefficients))


def _log_two(like: Value) -> Value:
    return like.builder.elementwise("log", 2)


def signbit(u: Value) -> Value:
    # The reciprocal tells -0.0 from 0.0.
    return (u < 0) | (u.builder.constant(1) / u < 0)


def choose(index: Value, cases: Sequence[Value]) -> Value:
    """The case that a bool or a whole number picks."""
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        taken = at_least(index, number)
        result = taken.where(narrowed(case, taken, True), narrowed(result, taken, False))
    return result


def at_least(index: Value, number: int) -> Value:
    """Whether a bool or a whole number reaches a positive int."""
    while index.name == "convert" or (index.name, index.detail) == (
        "fixed",
        "convert_element_type",
    ):
        if index.inputs[0].dtype != bool:
            break
        index = index.inputs[0]
    if index.dtype == bool:
        return index if number == 1 else index.builder.constant(False, bool)
    return index > number - 0.5


def _direct(name: str) -> Callable[..., Value]:
    return lambda u, *others, **_: u.apply(name, *others)


def _differ(p: Value, q: Value, **_: Any) -> Value:
    return p.where(~q, q)


FLOAT_RULES: dict[str, Callable[..., Value]] = {
    **{name: _direct(name) for name in _DIRECT},
    "add_any": _direct("add"),
    "gt": lambda u, v: v.apply("lt", u),
    "ge": lambda u, v: v.apply("le", u),
    "clamp": lambda low, u, high: u.apply("max", low).apply("min", high),
    "exp2": lambda u, **_: u.builder.elementwise("pow", 2, u),
    "integer_pow": lambda u, y: integer_power(u, y),
    "pow": power,
    "rem": remainder,
    "round": lambda u, rounding_method: u.builder.elementwise("round", u, detail=rounding_method),
    # The rest are primitives only in JAX releases after 0.10.
    "polynomial": horner,
    "one_minus_square": lambda u, **_: (-u + 1) * (u + 1),
    "log2": lambda u, **_: u.apply("log") / _log_two(u),
    "log2p1": lambda u, **_: u.apply("log1p") / _log_two(u),
    "exp2m1": lambda u, **_: (u * _log_two(u)).apply("expm1"),
    "sinpi": lambda u, **_: (u * pi(u)).apply("sin"),
    "cospi": lambda u, **_: (u * pi(u)).apply("cos"),
    **dict.fromkeys(("fma", "fmuladd"), lambda u, v, w, **_: u * v + w),
}
"""Each takes the primitive's inputs, and its parameters by name."""

BOOL_RULES: dict[str, Callable[..., Value]] = {
    **{name: _direct(name) for name in ("and", "or", "not")},
    "min": _direct("and"),
    "max": _direct("or"),
    "xor": _differ,
    "ne": _differ,
    "eq": lambda p, q: p.where(q, ~q),
    "lt": lambda p, q: ~p & q,
    "le": lambda p, q: ~p | q,
    "gt": lambda p, q: p & ~q,
    "ge": lambda p, q: p | ~q,
}
