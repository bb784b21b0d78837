"""The range of each elementary function over an interval, and where it is undefined.

A range covers the part of the interval that is in the function's domain.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof.accuracy import allowed_error
from batchquad.proof.interval import Interval
from batchquad.result import Array

INF = math.inf

DOMAINS = {
    "sqrt": (0, INF),
    "rsqrt": (0, INF),
    "log": (0, INF),
    "log1p": (-1, INF),
    "asin": (-1, 1),
    "acos": (-1, 1),
    "acosh": (1, INF),
    "atanh": (-1, 1),
}

_IMAGES = {
    "sqrt": (0, INF),
    "rsqrt": (0, INF),
    "exp": (0, INF),
    "expm1": (-1, INF),
    "logistic": (0, 1),
    "acos": (0, INF),
    "acosh": (0, INF),
    "tanh": (-1, 1),
    "erf": (-1, 1),
    "erfc": (0, 2),
    "cosh": (1, INF),
    "sin": (-1, 1),
    "cos": (-1, 1),
}

# Each of these has the sign of its argument minus the given zero.
_ZEROS = dict.fromkeys(
    ("sqrt", "cbrt", "expm1", "log1p", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf"), 0
) | {"log": 1}


def outside_domain(name: str, u: Interval) -> Interval:
    """Whether the function is undefined on all of `u`, and on any of it."""
    lo, hi = DOMAINS[name]
    return Interval((u.hi < lo) | (u.lo > hi), ~((u.lo >= lo) & (u.hi <= hi)))


def widen(name: str, computed: Interval) -> Interval:
    """From computed extremes to all exact and all computed values: the error counts twice."""
    big = iv.largest(computed.lo)
    lo, hi = jnp.minimum(computed.lo, big), jnp.maximum(computed.hi, -big)
    w = Interval(
        iv.down(lo, slack=2 * allowed_error(name, lo)), iv.up(hi, slack=2 * allowed_error(name, hi))
    )
    return iv.clip(w, *_IMAGES[name]) if name in _IMAGES else w


def _monotone(name: str, u: Interval, rising: bool = True) -> Interval:
    if name in DOMAINS:
        u = iv.clip(u, *DOMAINS[name])
    if name == "rsqrt":
        u = Interval(jnp.abs(u.lo), jnp.abs(u.hi))  # rsqrt(-0.0) is -inf.
    function = getattr(lax, name)
    lo, hi = function(u.lo), function(u.hi)
    w = widen(name, Interval(lo, hi) if rising else Interval(hi, lo))
    if name not in _ZEROS:
        return w
    return Interval(
        jnp.where(u.lo >= _ZEROS[name], jnp.maximum(w.lo, 0), w.lo),
        jnp.where(u.hi <= _ZEROS[name], jnp.minimum(w.hi, 0), w.hi),
    )


def _exp(u: Interval) -> Interval:
    w = _monotone("exp", u)
    # Keeping the side of 1 leaves sqrt(1 - exp(-x)) defined from x = 0 on.
    return Interval(
        jnp.where(u.lo >= 0, jnp.maximum(w.lo, 1), w.lo),
        jnp.where(u.hi <= 0, jnp.minimum(w.hi, 1), w.hi),
    )


def _passes(u: Interval, period: float, phase: float) -> Array:
    """Whether `u` may hold a point `(k + phase) * period` for a whole k."""
    margin = 4 * iv.epsilon(u.lo)
    lo, hi = u.lo * (1 / period), u.hi * (1 / period)
    first = jnp.ceil(lo - (jnp.abs(lo) + 1) * margin - phase)
    return ~(first > hi + (jnp.abs(hi) + 1) * margin - phase)


def _wave(name: str, crest: float, u: Interval) -> Interval:
    a, b = (getattr(lax, name)(end) for end in u)
    w = widen(name, Interval(jnp.minimum(a, b), jnp.maximum(a, b)))
    lo = jnp.where(_passes(u, math.tau, crest + 0.5), -1, w.lo)
    if name == "sin":
        lo = jnp.where((u.lo >= 0) & (u.hi <= 3), jnp.maximum(lo, 0), lo)
    return Interval(lo, jnp.where(_passes(u, math.tau, crest), 1, w.hi))


def _tan(u: Interval) -> Interval:
    return iv.where(_passes(u, math.pi, 0.5), Interval(-INF, INF), _monotone("tan", u))


def sinc_amplitude(u: Interval) -> Array:
    """A bound on every derivative of sin(t)/t, the mean of cos(ts) over s in [0, 1], at pi u."""
    return jnp.minimum(1, 0.7 / iv.mignitude(u))  # By parts, 2/t.


def _sinc(u: Interval) -> Interval:
    middle = 0.5 * u.lo + 0.5 * u.hi
    value, amplitude = jnp.sinc(middle), sinc_amplitude(u)
    reach = 3.2 * amplitude * iv.up(jnp.maximum(u.hi - middle, middle - u.lo))
    near = Interval(iv.down(value - reach), iv.up(value + reach))
    return widen("sinc", iv.intersect(near, Interval(-amplitude, amplitude)))


_RISING = (
    *("sqrt", "cbrt", "expm1", "log", "log1p", "logistic", "erf"),
    *("asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh"),
)

RANGES: dict[str, Callable[[Interval], Interval]] = {
    **{name: partial(_monotone, name) for name in _RISING},
    **{name: partial(_monotone, name, rising=False) for name in ("rsqrt", "acos", "erfc")},
    "exp": _exp,
    "cosh": lambda u: _monotone("cosh", iv.absolute(u)),
    "sin": partial(_wave, "sin", 0.25),
    "cos": partial(_wave, "cos", 0.0),
    "tan": _tan,
    "sinc": _sinc,
}


def is_whole(v: Interval) -> Array:
    return (v.lo == v.hi) & (v.lo == jnp.floor(v.lo))


def power(u: Interval, v: Interval) -> Interval:
    """`u ** v`, for a negative `u` too where `v` is a whole number."""
    whole = is_whole(v)
    base = iv.where(whole, iv.absolute(u), u)
    exponent = iv.multiply(v, RANGES["log"](base))
    size = iv.clip(widen("pow", _exp(exponent)), 0, INF)
    # Keeping the side of 1 leaves (1 - x**p)**q defined up to x = 1.
    size = Interval(
        jnp.where(exponent.lo >= 0, jnp.maximum(size.lo, 1), size.lo),
        jnp.where(exponent.hi <= 0, jnp.minimum(size.hi, 1), size.hi),
    )
    odd = whole & (jnp.floor(0.5 * v.lo) != 0.5 * v.lo)
    return Interval(
        jnp.where(odd & (u.lo < 0), -size.hi, size.lo),
        jnp.where(odd & (u.lo < 0) & (u.hi <= 0), -size.lo, size.hi),
    )


def power_undefined(u: Interval, v: Interval) -> Interval:
    """Whether `u ** v` is undefined everywhere, and anywhere."""
    return Interval((u.hi < 0) & (jnp.ceil(v.lo) > v.hi), ~(u.lo >= 0) & ~is_whole(v))


def avoids_cut(y: Interval, x: Interval) -> Array:
    return (x.lo > 0) | (y.lo > 0) | (y.hi < 0)


def atan2(y: Interval, x: Interval) -> Interval:
    corners = jnp.stack([lax.atan2(*jnp.broadcast_arrays(a, b)) for a in y for b in x])
    pi = iv.around(math.pi, x.lo).hi
    inside = Interval(corners.min(axis=0), corners.max(axis=0))
    return widen("atan2", iv.where(avoids_cut(y, x), inside, Interval(-pi, pi)))
