"""NumPy's ufuncs that are made of arithmetic and selection, on real nodes.

Logic is written with `select`, not with arithmetic, so that no truth value is ever rounded.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, PI, ZERO, Node, Operand, apply, select

INF, NAN, HALF = graph.constant(np.inf), graph.constant(np.nan), graph.constant(0.5)
LOG_2, LOG_10 = apply("log", 2), apply("log", 10)

less, less_equal, equal = partial(apply, "lt"), partial(apply, "le"), partial(apply, "eq")
absolute, floor = partial(apply, "abs"), partial(apply, "floor")
is_nan = partial(apply, "undefined")


def negation(p: Node) -> Node:
    return select(p, ZERO, ONE)


def both(p: Node, q: Node) -> Node:
    return select(p, q, ZERO)


def either(p: Node, q: Node) -> Node:
    return select(p, ONE, q)


def differ(p: Node, q: Node) -> Node:
    return select(p, negation(q), q)


def is_inf(u: Node) -> Node:
    return equal(absolute(u), INF)


def is_finite(u: Node) -> Node:
    return less(absolute(u), INF)


def _sign_bit(u: Node) -> Node:
    """Only a constant has a signed zero."""
    return graph.constant(np.signbit(u.detail)) if u.op == "constant" else less(u, ZERO)


def copysign(u: Node, v: Node) -> Node:
    return select(_sign_bit(v), -absolute(u), absolute(u))


def _step(u: Node, below: Operand, at: Node) -> Node:
    # What is neither below nor above 0 is 0 or undefined, and 0 u keeps the two apart.
    return select(less(u, ZERO), below, select(less(ZERO, u), ONE, at + ZERO * u))


def truncate(u: Node) -> Node:
    return select(less(u, ZERO), -floor(-u), floor(u))


def _nearest(u: Node) -> Node:
    """Ties go to the even number."""
    up = floor(u + HALF)
    return select(equal(up, u + HALF), 2 * floor(up * HALF), up)


def remainder(u: Node, v: Node) -> Node:
    return u - v * floor(u / v)


def power(u: Node, v: Node) -> Node:
    if v.op != "constant" or not v.shape:
        return apply("pow", u, v)
    exponents, which = np.unique(v.detail, return_inverse=True)
    if not 0 < exponents.size <= 64 or (exponents != np.floor(exponents)).any():
        return apply("pow", u, v)
    # Whole powers, unlike pow, are smooth where u is not positive.
    places = np.arange(np.prod(u.shape, dtype=int)).reshape(u.shape)
    index = which.reshape(v.shape) * places.size + places
    return graph.take([apply("pow", u, exponent) for exponent in exponents], index)


def _log_add_exp(u: Node, v: Node, log_of_base: Node = ONE) -> Node:
    gap = select(equal(u, v), ZERO, absolute(u - v))  # Equal infinities have no difference.
    return apply("max", u, v) + apply("log1p", apply("exp", -gap * log_of_base)) / log_of_base


def _skipping_nan(op: str, u: Node, v: Node) -> Node:
    return select(is_nan(u), v, select(is_nan(v), u, apply(op, u, v)))


KEEP_WHOLE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "positive": lambda u: u,
    "conjugate": lambda u: u,
    "absolute": absolute,
    "square": lambda u: u**2,
    "sign": lambda u: _step(u, -1, ZERO),
    "maximum": partial(apply, "max"),
    "minimum": partial(apply, "min"),
    "fmax": partial(_skipping_nan, "max"),
    "fmin": partial(_skipping_nan, "min"),
    "clip": lambda u, low, high: apply("min", apply("max", u, low), high),
    "floor": floor,
    "ceil": lambda u: -floor(-u),
    "trunc": truncate,
    "floor_divide": lambda u, v: floor(u / v),
    "remainder": remainder,
    "fmod": lambda u, v: u - v * truncate(u / v),
    "divmod": lambda u, v: (floor(u / v), remainder(u, v)),
}
"""Whole numbers give whole numbers."""

GIVE_FLOATS: dict[str, Callable[..., Any]] = {
    "divide": operator.truediv,
    "reciprocal": lambda u: ONE / u,
    "power": power,
    "float_power": power,
    "fabs": absolute,
    "rint": _nearest,
    "modf": lambda u: (u - truncate(u), truncate(u)),
    "ldexp": lambda u, n: u * apply("pow", 2, n),
    "copysign": copysign,
    "heaviside": lambda u, at: _step(u, ZERO, at),
    "hypot": lambda u, v: apply("sqrt", u**2 + v**2),
    "logaddexp": _log_add_exp,
    "logaddexp2": partial(_log_add_exp, log_of_base=LOG_2),
    **dict.fromkeys(("deg2rad", "radians"), lambda u: u * (PI / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda u: u * (180 / PI)),
}

PREDICATES: dict[str, Callable[..., Node]] = {
    "less": less,
    "less_equal": less_equal,
    "greater": lambda u, v: less(v, u),
    "greater_equal": lambda u, v: less_equal(v, u),
    "equal": equal,
    "not_equal": lambda u, v: negation(equal(u, v)),
    "isnan": is_nan,
    "isinf": is_inf,
    "isfinite": is_finite,
    "signbit": _sign_bit,
}

ON_TRUTH_VALUES: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("logical_and", "bitwise_and", "multiply", "minimum", "fmin"), both),
    **dict.fromkeys(("logical_or", "bitwise_or", "add", "maximum", "fmax"), either),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), differ),
    "logical_not": negation,
    "invert": negation,
    "absolute": absolute,
}
