"""Jets of arithmetic and of the elementary functions, for any kind of series."""

import math
from collections.abc import Callable

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof import ranges
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet, Series, Tail
from batchquad.proof.ranges import RANGES
from batchquad.result import Array


class Calculus:
    """Jets in, jets out. Values that do not depend on x are kept exact where they are."""

    def __init__(self, series: Series) -> None:
        self.series = series

    def number(self, value: float, like: Jet) -> Jet:
        array = jnp.full_like(like.range.lo, value)
        exact = value == round(value)
        return Jet(iv.point(array) if exact else Interval(iv.down(array, 2), iv.up(array, 2)), None)

    def add(self, u: Jet, v: Jet) -> Jet:
        if u.tail is None and v.tail is None:
            return Jet(iv.tight_add(u.range, v.range), None)
        if u.tail is None or v.tail is None:
            return Jet(iv.add(u.range, v.range), v.tail if u.tail is None else u.tail)
        return Jet(iv.add(u.range, v.range), self.series.add(u.tail, v.tail))

    def neg(self, u: Jet) -> Jet:
        return Jet(iv.negate(u.range), None if u.tail is None else self.series.negate(u.tail))

    def sub(self, u: Jet, v: Jet) -> Jet:
        return self.add(u, self.neg(v))

    def mul(self, u: Jet, v: Jet) -> Jet:
        if u.tail is None and v.tail is None:
            return Jet(iv.tight_multiply(u.range, v.range), None)
        value = iv.multiply(u.range, v.range)
        if u.tail is None or v.tail is None:
            # Not letting a cos(x) pass a leaves sqrt(a + a cos(x)) defined.
            factor, moving = (iv.magnitude(w.range) for w in ((u, v) if u.tail is None else (v, u)))
            limit = jnp.where(moving <= 1, factor, jnp.inf)
            value = iv.clip(value, -limit, limit)
        return Jet(value, self.series.multiply(u, v))

    def square(self, u: Jet) -> Jet:
        if u.tail is None:
            size = iv.absolute(u.range)
            return Jet(iv.tight_multiply(size, size), None)
        return Jet(iv.square(u.range), self.series.multiply(u, u))

    def reciprocal(self, u: Jet) -> Jet:
        value = iv.reciprocal(u.range)
        return Jet(value, None if u.tail is None else self.series.reciprocal(u, value))

    def div(self, u: Jet, v: Jet) -> Jet:
        if u.tail is None and v.tail is None:
            return Jet(iv.tight_divide(u.range, v.range), None)
        return self.mul(u, self.reciprocal(v))

    def pow(self, u: Jet, v: Jet) -> Jet:
        value = ranges.power(u.range, v.range)
        if v.tail is not None:
            return Jet(value, self.series.exp(self.mul(v, self.function("log", u)), value))
        return Jet(value, None if u.tail is None else self.series.power(u, value, v.range))

    def atan2(self, y: Jet, x: Jet) -> Jet:
        value = ranges.atan2(y.range, x.range)
        inverse = self.reciprocal(self.add(self.square(x), self.square(y)))
        parts = [
            self.series.chain(u, self.mul(factor, inverse))
            for u, factor in ((y, x), (x, self.neg(y)))
            if u.tail is not None
        ]
        if not parts:
            return Jet(value, None)
        tail = parts[0] if len(parts) == 1 else self.series.add(*parts)
        smooth = ranges.avoids_cut(y.range, x.range)
        return Jet(value, self.series.smooth_where(smooth, tail, value.lo))

    def function(self, name: str, u: Jet) -> Jet:
        value = RANGES[name](u.range)
        if u.tail is None:
            return Jet(value, None)
        if name in _DERIVATIVES:
            return Jet(value, self.series.chain(u, _DERIVATIVES[name](self, u)))
        return Jet(value, _TAILS[name](self, u, value))

    def shifted(self, u: Jet, by: float) -> Jet:
        return self.add(u, self.number(by, u))

    def scaled(self, u: Jet, by: float) -> Jet:
        return self.mul(u, self.number(by, u))

    def one_minus_square(self, u: Jet) -> Jet:
        return self.shifted(self.neg(self.square(u)), 1)

    def bell(self, u: Jet) -> Jet:
        return self.scaled(self.function("exp", self.neg(self.square(u))), 2 / math.sqrt(math.pi))


def _logistic_slope(u: Interval) -> Interval:
    """s(u) s(-u), which falls with |u|."""
    near, far = (iv.point(end) for end in iv.absolute(u))
    most, least = (
        iv.multiply(RANGES["logistic"](v), RANGES["logistic"](iv.negate(v))) for v in (near, far)
    )
    return Interval(least.lo, most.hi)


def _tanh(c: Calculus, u: Jet, value: Interval) -> Tail:
    return c.scaled(c.function("logistic", c.scaled(u, 2)), 2).tail


def _sinc(c: Calculus, u: Jet, value: Interval) -> Tail:
    return c.series.bounded(c.scaled(u, math.pi), ranges.sinc_amplitude(u.range))


_DERIVATIVES: dict[str, Callable[[Calculus, Jet], Jet]] = {
    "log": lambda c, u: c.reciprocal(u),
    "log1p": lambda c, u: c.reciprocal(c.shifted(u, 1)),
    "asin": lambda c, u: c.function("rsqrt", c.one_minus_square(u)),
    "acos": lambda c, u: c.neg(c.function("rsqrt", c.one_minus_square(u))),
    "atan": lambda c, u: c.reciprocal(c.shifted(c.square(u), 1)),
    "asinh": lambda c, u: c.function("rsqrt", c.shifted(c.square(u), 1)),
    "acosh": lambda c, u: c.function("rsqrt", c.neg(c.one_minus_square(u))),
    "atanh": lambda c, u: c.reciprocal(c.one_minus_square(u)),
    "erf": lambda c, u: c.bell(u),
    "erfc": lambda c, u: c.neg(c.bell(u)),
}

_TAILS: dict[str, Callable[[Calculus, Jet, Interval], Tail]] = {
    "exp": lambda c, u, w: c.series.exp(u, w),
    "expm1": lambda c, u, w: c.series.exp(u, RANGES["exp"](u.range)),
    "sqrt": lambda c, u, w: c.series.power(u, w, 1 / 2),
    "rsqrt": lambda c, u, w: c.series.power(u, w, -1 / 2),
    "cbrt": lambda c, u, w: c.series.power(u, w, 1 / 3),
    "sin": lambda c, u, w: c.series.wave(u, w, lambda: RANGES["cos"](u.range), -1),
    "cos": lambda c, u, w: c.series.wave(u, w, lambda: iv.negate(RANGES["sin"](u.range)), -1),
    "sinh": lambda c, u, w: c.series.wave(u, w, lambda: RANGES["cosh"](u.range), 1),
    "cosh": lambda c, u, w: c.series.wave(u, w, lambda: RANGES["sinh"](u.range), 1),
    "tan": lambda c, u, w: c.div(c.function("sin", u), c.function("cos", u)).tail,
    "logistic": lambda c, u, w: c.series.logistic(u, w, lambda: _logistic_slope(u.range)),
    "tanh": _tanh,
    "sinc": _sinc,
}


def _gap_to_one(u: Interval) -> Array:
    return jnp.maximum(1 - iv.magnitude(u), 0) * (1 + iv.magnitude(u))


def _bell(u: Interval, w: Interval) -> Array:
    return 1.2 * jnp.exp(-(iv.mignitude(u) ** 2)) + iv.tiny(u.lo)


# Bounds on |g'| from the ranges of u and of w = g(u), good to far better than the 1% that
# `noise` adds.
SLOPES: dict[str, Callable[[Interval, Interval], Array | float]] = {
    "exp": lambda u, w: w.hi,
    "expm1": lambda u, w: RANGES["exp"](u).hi,
    "sqrt": lambda u, w: 0.5 / iv.mignitude(w),
    "rsqrt": lambda u, w: 0.5 * w.hi / iv.mignitude(u) + iv.tiny(u.lo),
    "cbrt": lambda u, w: 1 / (3 * iv.mignitude(w) ** 2),
    "log": lambda u, w: 1 / iv.mignitude(u) + iv.tiny(u.lo),
    "log1p": lambda u, w: 1 / jnp.maximum(1 + u.lo, 0) + iv.tiny(u.lo),
    "sin": lambda u, w: 1.0,
    "cos": lambda u, w: jnp.minimum(iv.magnitude(u), 1),
    "tan": lambda u, w: 1 + iv.magnitude(w) ** 2,
    "asin": lambda u, w: 1 / jnp.sqrt(_gap_to_one(u)),
    "acos": lambda u, w: 1 / jnp.sqrt(_gap_to_one(u)),
    "atan": lambda u, w: 1 / (1 + iv.mignitude(u) ** 2) + iv.tiny(u.lo),
    "sinh": lambda u, w: iv.magnitude(w) + 1,
    "cosh": lambda u, w: w.hi,
    "tanh": lambda u, w: jnp.minimum(1, 4 * jnp.exp(-2 * iv.mignitude(u)) + 8 * iv.tiny(u.lo)),
    "logistic": lambda u, w: jnp.minimum(0.25, jnp.exp(-iv.mignitude(u)) + 8 * iv.tiny(u.lo)),
    "asinh": lambda u, w: 1 / jnp.maximum(iv.mignitude(u), 1) + iv.tiny(u.lo),
    "acosh": lambda u, w: 1 / (jnp.sqrt(jnp.maximum(u.lo - 1, 0)) * jnp.sqrt(jnp.abs(u.lo))),
    "atanh": lambda u, w: 1 / _gap_to_one(u),
    "erf": _bell,
    "erfc": _bell,
    "sinc": lambda u, w: 3.2 * ranges.sinc_amplitude(u),
}
