"""Bounds through the smooth operations: a jet, and the rounding that node values pick up."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof import ranges
from batchquad.proof.accuracy import allowed_error
from batchquad.proof.bound import Bound, any_of, any_undefined, derived
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.proof.smooth import SLOPES, Calculus
from batchquad.result import Array

_MARGIN = 1.01
"""Covers the rounding of the noise formulas themselves."""


def _rounded(jet: Jet, carried: Array, *inputs: Bound, roundings: float = 1) -> Bound:
    """The result of `roundings` basic operations, each off by half an epsilon."""
    size = iv.magnitude(jet.range)
    own = size * (0.5 * roundings * iv.epsilon(size)) + 4 * iv.tiny(size)
    return derived(jet, _MARGIN * (carried + own), inputs)


def _from_library(name: str, jet: Jet, carried: Array, *inputs: Bound) -> Bound:
    return derived(jet, _MARGIN * (carried + allowed_error(name, iv.magnitude(jet.range))), inputs)


def _may_be_lost(w: Bound, risk: Array) -> Bound:
    return w._replace(lost=any_of(w.lost, risk))


def _may_be_undefined(w: Bound, undefined: Interval) -> Bound:
    return w._replace(undefined=any_undefined(w.undefined, undefined))


def _unbounded(u: Bound) -> Array:
    return ~iv.is_bounded(u.range)


def neg(c: Calculus, u: Bound) -> Bound:
    jet = c.neg(u.jet)
    return u._replace(range=jet.range, tail=jet.tail)


def add(c: Calculus, u: Bound, v: Bound) -> Bound:
    w = _rounded(c.add(u.jet, v.jet), u.noise + v.noise, u, v)
    # An end of a sum's range is moved outward, or else is the exact sum of two ends.
    return _may_be_lost(w, _unbounded(u) & _unbounded(v))._replace(is_open=u.is_open or v.is_open)


def sub(c: Calculus, u: Bound, v: Bound) -> Bound:
    return add(c, u, neg(c, v))


def mul(c: Calculus, u: Bound, v: Bound) -> Bound:
    carried = iv.magnitude(u.range) * v.noise + iv.magnitude(v.range) * u.noise
    risk = (_unbounded(u) & iv.holds_zero(v.range)) | (_unbounded(v) & iv.holds_zero(u.range))
    return _may_be_lost(_rounded(c.mul(u.jet, v.jet), carried, u, v), risk)


def _as_divisor(v: Bound) -> Bound:
    """A zero that is really taken, and not just approached, may have either sign."""
    taken = True if v.tail is None else v.stalls
    if taken is False:
        return v
    (lo, hi), least = v.range, iv.tiny(v.range.lo)
    lo, hi = jnp.where(taken & (lo == 0), -least, lo), jnp.where(taken & (hi == 0), least, hi)
    return v._replace(range=Interval(lo, hi))


def div(c: Calculus, u: Bound, v: Bound) -> Bound:
    v = _as_divisor(v)
    jet = c.div(u.jet, v.jet)
    least = iv.mignitude(v.range)
    carried = u.noise / least + iv.magnitude(jet.range) * (v.noise / least)
    # XLA may compute u * (1 / v), which rounds twice and flushes the reciprocal of a huge v.
    carried = jnp.where(iv.magnitude(v.range) < 1 / iv.tiny(least), carried, jnp.inf)
    risk = (_unbounded(u) & _unbounded(v)) | (iv.holds_zero(u.range) & iv.holds_zero(v.range))
    return _may_be_lost(_rounded(jet, carried, u, v, roundings=2), risk)


def square(c: Calculus, u: Bound) -> Bound:
    return _rounded(c.square(u.jet), 2 * iv.magnitude(u.range) * u.noise, u)


def integer_pow(c: Calculus, u: Bound, exponent: int) -> Bound:
    """In the order in which JAX multiplies, so that the noise is that of the nodes."""
    power = None
    for place in range(abs(exponent).bit_length()):
        u = square(c, u) if place else u
        if abs(exponent) >> place & 1:
            power = u if power is None else mul(c, power, u)
    assert power is not None
    return power if exponent > 0 else div(c, Bound(c.number(1, u.jet).range), power)


def pow_(c: Calculus, u: Bound, v: Bound) -> Bound:
    jet = c.pow(u.jet, v.jet)
    logarithm = iv.magnitude(ranges.RANGES["log"](iv.absolute(u.range)))
    relative = iv.magnitude(v.range) * (u.noise / iv.mignitude(u.range)) + logarithm * v.noise
    w = _from_library("pow", jet, iv.magnitude(jet.range) * relative, u, v)
    # NaN ** 0 and 1 ** NaN are 1, so a NaN input does not surely give NaN.
    w = w._replace(undefined=Interval(False, w.undefined.hi))
    return _may_be_undefined(w, ranges.power_undefined(u.range, v.range))


def atan2(c: Calculus, y: Bound, x: Bound) -> Bound:
    distance = jnp.maximum(iv.mignitude(x.range), iv.mignitude(y.range))
    carried = jnp.where(ranges.avoids_cut(y.range, x.range), (x.noise + y.noise) / distance, 7)
    return _from_library("atan2", c.atan2(y.jet, x.jet), carried, y, x)


def function(name: str, c: Calculus, u: Bound) -> Bound:
    jet = c.function(name, u.jet)
    w = _from_library(name, jet, SLOPES[name](u.range, jet.range) * u.noise, u)
    if name in ranges.DOMAINS:
        return _may_be_undefined(w, ranges.outside_domain(name, u.range))
    return _may_be_lost(w, _unbounded(u)) if name in ("sin", "cos", "tan", "sinc") else w


def total(c: Calculus, u: Bound, axes: tuple[int, ...]) -> Bound:
    def summed(values: Array) -> Array:
        return jnp.sum(jnp.broadcast_to(values, u.range.lo.shape), axes)

    def anywhere(flag: Array | bool) -> Array | bool:
        return False if flag is False else summed(flag) > 0

    jet = Jet(iv.total(u.range, axes), None if u.tail is None else c.series.total(u.tail, axes))
    count = u.range.lo.size // max(jet.range.lo.size, 1)
    size = iv.magnitude(u.range)
    noise = summed(u.noise + size * (count * iv.epsilon(size)) + iv.tiny(size))
    flags = Bound(jet.range, undefined=Interval(*map(anywhere, u.undefined)))
    flags = flags._replace(stalls=anywhere(u.stalls))
    w = derived(jet, noise * (_MARGIN + count * iv.epsilon(size)), [flags])
    return _may_be_lost(w, any_of(anywhere(u.lost), summed(_unbounded(u)) > 1))


RULES: dict[str, Callable[..., Bound]] = {
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": div,
    "neg": neg,
    "square": square,
    "pow": pow_,
    "atan2": atan2,
    **{name: partial(function, name) for name in ranges.RANGES},
}
