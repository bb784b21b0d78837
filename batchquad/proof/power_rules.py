"""The elementary functions applied to power laws."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof import powers as pw
from batchquad.proof import ranges
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.proof.powers import Envelope, Term
from batchquad.proof.ranges import RANGES
from batchquad.proof.slope import Slope
from batchquad.proof.smooth import Calculus
from batchquad.result import Array

_FIRST_ORDER = Calculus(Slope())  # type: ignore[arg-type]  # Nothing here branches or moves.
_STEEPEST = 2.0**20
"""An exponential is replaced by a power of t no steeper than this."""

Function = Callable[[Jet], Jet]


def _is_small(u: Envelope) -> Array:
    """Whether u is its constant plus something bounded."""
    return jnp.asarray(True) if u.term is None else iv.is_bounded(pw.term_range(u.term))


def _mean_value(function: Function, centre: Array, u: Envelope) -> Envelope:
    """g(c + s) = g(c) + g'(between) s, or just the range of g if that says nothing."""
    span, one = pw.range_of(u), jnp.ones_like(u.centre)
    if u.term is None:
        return Envelope(function(Jet(span, None)).range, None, centre, u.undefined)
    whole = function(Jet(iv.hull(span, u.constant), iv.point(one)))
    by_range = pw.of_range(function(Jet(span, None)).range, u.undefined)
    slope = whole.tail
    constant = function(Jet(u.constant, None)).range
    linear = Envelope(constant, pw.scaled(u.term, slope), centre, u.undefined)
    return pw.where(_is_small(u) & iv.is_bounded(slope), linear, by_range)


def _exact_at(argument: float, value: float, function: Function) -> Function:
    def exact(u: Jet) -> Jet:
        w = function(u)
        there = (u.range.lo == argument) & (u.range.hi == argument)
        return Jet(iv.where(there, iv.constant(value, u.range.lo), w.range), w.tail)

    return exact


_EXACT = {"sin": (0, 0), "cos": (0, 1), "cosh": (0, 1), "erfc": (0, 1), "sinc": (0, 1)}
_EXACT |= dict.fromkeys(("sqrt", "rsqrt", "cbrt"), (1, 1))


def _jet_function(name: str) -> Function:
    function = partial(_FIRST_ORDER.function, name)
    return _exact_at(*_EXACT[name], function) if name in _EXACT else function


def _on_domain(u: Envelope, lo: Array | float, hi: float) -> Envelope:
    """An end that floating point puts in the domain is there, though rounding blurs it."""
    inside = (u.centre >= lo) & (u.centre <= hi)
    u = u._replace(constant=iv.where(inside, iv.clip(u.constant, lo, hi), u.constant))
    span, lean = pw.range_of(u), pw.sign_range(u.term) if u.term else pw.zeros(u.centre)
    above = (span.lo >= lo) | ((lo == 0) & (pw.sign_range(pw.as_term(u)).lo >= 0))
    above |= (u.constant.lo >= lo) & (lean.lo >= 0)
    below = (span.hi <= hi) | ((u.constant.hi <= hi) & (lean.hi <= 0))
    return u._replace(undefined=u.undefined | ~(above & below))


def smooth(name: str, u: Envelope) -> Envelope:
    if name in ranges.DOMAINS:
        u = _on_domain(u, *ranges.DOMAINS[name])
    centre = jnp.sinc(u.centre) if name == "sinc" else getattr(lax, name)(u.centre)
    return _mean_value(_jet_function(name), centre, u)


def _is_power_law(u: Envelope) -> Array:
    return pw.is_zero(u.constant) | ~_is_small(u)


def _power(function: Function, exponent: Interval, near: Envelope, u: Envelope) -> Envelope:
    """(a t^p)^e = a^e t^(p e) where u is a power law, and `near` elsewhere."""
    term = pw.without_log(pw.as_term(u))
    scale = function(Jet(term.scale, None)).range
    scale = iv.where(pw.is_zero(term.scale) & (exponent.lo > 0), term.scale, scale)
    law = Term(iv.tight_multiply(term.power, exponent), scale, None)
    return pw.where(_is_power_law(u), pw.of_term(law, near.undefined), near)


def root(name: str, exponent: float, u: Envelope) -> Envelope:
    power = (iv.around if name == "cbrt" else iv.constant)(exponent, u.centre)
    return _power(_jet_function(name), power, smooth(name, u), u)


def _inverse(u: Jet) -> Jet:
    if u.tail is None:
        return _FIRST_ORDER.div(_FIRST_ORDER.number(1, u), u)
    return _FIRST_ORDER.reciprocal(u)


def reciprocal(u: Envelope) -> Envelope:
    u = u._replace(undefined=u.undefined | pw.vanishes(pw.as_term(u)))
    near = _mean_value(_inverse, 1 / u.centre, u)
    return _power(_inverse, iv.constant(-1, u.centre), near, u) if u.term else near


def divide(u: Envelope, v: Envelope) -> Envelope:
    w = pw.multiply(u, reciprocal(v))
    if v.term is not None:
        return w
    return w._replace(constant=iv.tight_divide(u.constant, v.constant), centre=u.centre / v.centre)


def integer_power(u: Envelope, exponent: int) -> Envelope:
    if exponent < 0:
        return integer_power(reciprocal(u), -exponent)
    if exponent == 1:
        return u
    if exponent % 2 == 0:
        return integer_power(pw.multiply(u, u), exponent // 2)
    return pw.multiply(u, integer_power(u, exponent - 1))


def power(u: Envelope, v: Envelope) -> Envelope:
    if v.term is not None:
        return exp(pw.multiply(v, log(u)))
    u = _on_domain(u, jnp.where(ranges.is_whole(v.constant), -math.inf, 0.0), math.inf)

    def function(base: Jet) -> Jet:
        return _FIRST_ORDER.pow(base, Jet(v.constant, None))

    u = u._replace(undefined=u.undefined | v.undefined)
    return _power(function, v.constant, _mean_value(function, u.centre**v.centre, u), u)


def log(u: Envelope) -> Envelope:
    near, term = smooth("log", u), pw.without_log(pw.as_term(u))
    law = Term(pw.zeros(u.centre), RANGES["log"](term.scale), iv.negate(term.power))
    return pw.where(_is_power_law(u), pw.of_term(law, near.undefined), near)


def exp(u: Envelope) -> Envelope:
    near = smooth("exp", u)
    near = pw.where((u.constant.hi == -math.inf) & ~u.undefined, pw.number(0, u), near)
    if u.term is None:
        return near
    term, zero = u.term, pw.zeros(u.centre)
    logs = term.log or zero
    start = RANGES["exp"](iv.add(u.constant, term.scale))
    # For p <= 0, t^p >= 1 - p log(1/t): the exponent is at least as steep as its tangent at 1.
    rate = iv.clip(
        iv.add(logs, iv.multiply(term.scale, iv.point(-term.power.hi))), -_STEEPEST, _STEEPEST
    )
    falls = (term.power.hi <= 0) & (term.scale.hi <= 0) & (logs.hi <= 0) & (rate.hi < 0)
    rises = (term.power.hi <= 0) & (term.scale.lo >= 0) & (logs.lo >= 0) & (rate.lo > 0)
    pure = pw.is_zero(term.power)
    steep = iv.point(-jnp.where(falls, rate.hi, rate.lo))
    scale = Interval(
        jnp.where(pure | rises, start.lo, 0), jnp.where(pure | falls, start.hi, math.inf)
    )
    law = Term(iv.where(pure, iv.negate(logs), steep), scale, None)
    return pw.where(~_is_small(u) & (pure | falls | rises), pw.of_term(law, u.undefined), near)


def _shifted(u: Envelope, by: float) -> Envelope:
    return pw.add(u, pw.number(by, u))


def _times(u: Envelope, factor: float) -> Envelope:
    return pw.multiply(u, pw.number(factor, u))


def _flat_at_zero(name: str, curvature: float, u: Envelope) -> Envelope:
    """cos and cosh about 0, where the first order vanishes: 1 + g''(between) s^2 / 2."""
    near = smooth(name, u)
    if u.term is None:
        return near
    bend = iv.multiply(RANGES[name](pw.faded(pw.range_of(u))), iv.constant(curvature, u.centre))
    second = pw.number(1, u)._replace(
        term=pw.scaled(pw.multiply_terms(u.term, u.term), bend), undefined=u.undefined
    )
    return pw.where(pw.is_zero(u.constant) & _is_small(u), second, near)


def _half_sum(u: Envelope, sign: float) -> Envelope:
    return _times(pw.add(exp(u), _times(exp(pw.negate(u)), sign)), 0.5)


def _logistic(u: Envelope) -> Envelope:
    return reciprocal(_shifted(exp(pw.negate(u)), 1))


def _erfc(u: Envelope) -> Envelope:
    """For u >= 0, 0 <= erfc(u) <= exp(-u^2)."""
    span = pw.range_of(u)
    unit = pw.of_range(Interval(jnp.zeros_like(span.lo), jnp.ones_like(span.lo)), u.undefined)
    tail = pw.multiply(unit, exp(pw.negate(pw.multiply(u, u))))
    far = pw.where(span.lo >= 0, tail, _shifted(pw.negate(tail), 2))
    return pw.where(~_is_small(u) & ~iv.holds_zero(span), far, smooth("erfc", u))


def _sinc(u: Envelope) -> Envelope:
    wave = pw.of_range(
        Interval(*(jnp.full_like(u.centre, end) for end in (-0.32, 0.32))), u.undefined
    )
    return pw.where(_is_small(u), smooth("sinc", u), pw.multiply(wave, reciprocal(u)))


def _like_log(name: str, u: Envelope) -> Envelope:
    """From 1 on, asinh and acosh exceed the logarithm by between 0 and asinh(1)."""
    excess = Interval(jnp.zeros_like(u.centre), jnp.full_like(u.centre, 0.89))
    far = pw.add(log(u), pw.of_range(excess, u.undefined))
    return pw.where(~_is_small(u) & (pw.range_of(u).lo >= 1), far, smooth(name, u))


def _log1p(u: Envelope) -> Envelope:
    return log(_shifted(u, 1))


RULES: dict[str, Callable[..., Envelope]] = {
    **{name: partial(smooth, name) for name in ("sin", "asin", "acos", "atan")},
    **{name: partial(_like_log, name) for name in ("asinh", "acosh")},
    "add": pw.add,
    "sub": pw.subtract,
    "neg": pw.negate,
    "mul": pw.multiply,
    "square": lambda u: pw.multiply(u, u),
    "div": divide,
    "pow": power,
    "sqrt": partial(root, "sqrt", 1 / 2),
    "rsqrt": partial(root, "rsqrt", -1 / 2),
    "cbrt": partial(root, "cbrt", 1 / 3),
    "exp": exp,
    "expm1": lambda u: _shifted(exp(u), -1),
    "log": log,
    "log1p": _log1p,
    "logistic": _logistic,
    "tanh": lambda u: _shifted(_times(_logistic(_times(u, 2)), 2), -1),
    "atanh": lambda u: _times(pw.subtract(_log1p(u), _log1p(pw.negate(u))), 0.5),
    "cos": partial(_flat_at_zero, "cos", -0.5),
    "tan": lambda u: divide(smooth("sin", u), smooth("cos", u)),
    "sinh": lambda u: _half_sum(u, -1),
    "cosh": lambda u: pw.where(_is_small(u), _flat_at_zero("cosh", 0.5, u), _half_sum(u, 1)),
    "erf": lambda u: _shifted(pw.negate(_erfc(u)), 1),
    "erfc": _erfc,
    "sinc": _sinc,
}
