"""Modified Bessel functions. Each is an exponential times a scaled function that varies slowly."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import bessel
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, decreasing, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import ONE, ZERO, Node, apply, select

_LARGEST = 1e9  # Beyond this SciPy gives NaN.


def _with_expansion(plain: Callable[..., Array], sign: int) -> Callable[..., Array]:
    """kve (sign 1) or ive (sign -1), continued by DLMF 10.40. The first term left out is 1e-20."""

    def value(m: Engine, v: Array, u: Array) -> Array:
        if m.name != "numpy" or m.everywhere(u < _LARGEST):
            return plain(m, v, u)
        square, far = 4 * np.asarray(v, np.float64) ** 2, np.asarray(u, np.float64)
        total = np.ones_like(far)
        for k in (3, 2, 1):
            total = 1 + sign * total * (square - (2 * k - 1) ** 2) / (8 * k) / far
        return np.where(
            u < _LARGEST, plain(m, v, u), m.array(total * (np.pi**sign / 2) ** 0.5 / far**0.5)
        )

    return value


_kve, _ive = _with_expansion(sb.library("kve"), 1), _with_expansion(bessel.of_any_order("ive"), -1)


def _k_growth(m: Engine, v: Bound, u: Bound) -> tuple[Any, Any]:
    # It is the integral of exp(-u (cosh t - 1)) cosh(v t). u^max(v, 1/2) times it rises
    # (DLMF 10.32.8). Its logarithm is convex in v, and K_(v+1) / K_v <= 1 + (2 v + 1) / u.
    most = iv.magnitude(m, v.range) + v.drift
    by_v = sb.times(m, v.drift, lambda: m.xp.log1p((2 * most + 1) / u.range.lo))
    return 0.0, m.xp.maximum(most, 0.5) * sb.shrinkage(m, u) + by_v


def _k_range(m: Engine, v: Interval, u: Interval) -> Interval:
    """SciPy is infinite at every argument near the smallest floats."""
    first = _kve(m, iv.mignitude(m, v), m.xp.maximum(u.hi, 0))
    first = m.xp.where(u.hi > m.tiny**0.9, first, 0)
    last = m.xp.where(u.lo > m.tiny**0.9, _kve(m, iv.magnitude(m, v), u.lo), INF)
    return sb.early_overflow(m, Interval(first, last))


def _k_far(m: Engine, v: Interval, u: Interval) -> Interval:
    """sqrt(u) kve(v, u): sqrt(pi / 2) times a mean of (1 + t / (2 u))^(|v| - 1/2)."""
    most, root = iv.magnitude(m, v), math.sqrt(math.pi / 2)
    hi = (1 + most / u.lo) ** m.xp.maximum(most - 0.5, 0)
    return sb.within(m, u.lo >= 1, root / m.xp.sqrt(1 + 0.5 / u.lo), root * hi)


def _k_near(m: Engine, v: Interval, u: Interval) -> Interval:
    """kve over its first term: exp(u) times the mean of exp(-u^2 / (4 t)) under t^(v-1) exp(-t)."""
    least = iv.mignitude(m, v)
    lo = m.xp.where(least >= 0.5, 1, m.xp.maximum(1 - 2.2 * (u.hi / 2) ** least, 0))
    return sb.within(m, (least > 0) & (u.lo >= 0) & (u.hi <= 1), lo, m.xp.exp(u.hi))


def _k_any_order(m: Engine, v: Interval, u: Interval) -> Interval:
    """u^|v| kve(v, u) / (1 - log u), for orders near 0: `_k_growth` from v = 0."""
    valid = (iv.magnitude(m, v) <= 1) & (u.lo >= 0) & (u.hi <= 1)
    return sb.within(m, valid, 0, 4 * math.e)


def _k0_factor(m: Engine, u: Interval) -> Interval:
    """k0e(u) / -log(u), since K_0(u) + log(u) rises from 0.116 to 0.421 on [0, 1]."""
    valid = (u.lo >= 0) & (u.hi <= 0.5)
    return sb.within(m, valid, 1, m.xp.exp(u.hi) * (1 - 0.43 / m.xp.log(u.hi)))


def _k_forms(v: Node, u: Node) -> list[Node]:
    far, size = factor(_k_far, v, u) / apply("sqrt", u), apply("abs", v)
    if v is ZERO:
        return [-apply("log", u) * factor(_k0_factor, u), far]
    power = apply("pow", u, -size)
    scale = apply("exp", apply("gammaln", size) + (size - 1) * apply("log", 2))
    near = power * scale * factor(_k_near, v, u)
    return [near, far, power * (1 - apply("log", u)) * factor(_k_any_order, v, u)]


def _order(m: Engine, v: Interval) -> Interval:
    """I is even in a whole order."""
    return iv.where(m, sb.is_whole(m, v), iv.absolute(m, v), v)


def _i_decay(m: Engine, v: Any, u: Bound) -> Array:
    # ive / u^v is the integral of exp(-u t) (t (2 - t))^(v - 1/2) over [0, 2]. The mean of t is
    # 1 - I_(v+1) / I_v, which is at most c / (u + c) for c = 2 v + 2 (Amos).
    scale = 2 * v + 2
    ratio = m.xp.fmin(u.drift / (iv.mignitude(m, u.range) + scale), sb.fraction(m, u))
    return scale * ratio_to_logarithm(m, ratio)


def _i_growth(m: Engine, v: Bound, u: Bound) -> tuple[Any, Any]:
    xp, order = m.xp, iv.where(m, v.drift == 0, _order(m, v.range), v.range)
    # Below order 0, I_v = I_(v+2) + (2 (v + 1) / u) I_(v+1), where both terms are positive.
    shifted = order.lo < v.drift
    most = xp.where(shifted, order.hi + 2, order.hi)

    def by_order() -> Array:
        # The derivatives by v of the logarithms of u^v, the integral, and 1 / gamma(v + 1/2).
        rate = 2 * sb.log_size(m, u.range) + u.relative + 8 + xp.log(2 + most + v.drift)
        room = xp.where(v.drift < 0.5 * (order.lo + 1), order.lo + 1, 0)
        return rate + xp.where(shifted, 2 / room, 0)

    power = sb.times(m, xp.where(shifted, most + 1, most), lambda: u.relative)
    return 0.0, power + _i_decay(m, most, u) + sb.times(m, v.drift, by_order)


def _i_drift(m: Engine, value: Interval, v: Bound, u: Bound) -> Array:
    xp, n, reach = m.xp, abs(v.range.lo), u.range.hi + u.drift
    general = value.hi * xp.expm1(sum(_i_growth(m, v, u)))
    # For a whole order, u^n is a polynomial, and ive / u^n is at most its value at 0.
    decay = _i_decay(m, n, u)
    entire = bessel.first_term(m, n, reach) * xp.exp(decay) * (n * (u.drift / reach) + decay)
    whole = sb.is_whole(m, v.range) & (v.drift == 0)
    return xp.where(whole, xp.fmin(general, entire), general)


def _i_range(value: Callable[..., Array], m: Engine, v: Interval, u: Interval) -> Interval:
    """For v >= 0 it has one peak in u, from v^2 to 2 v^2 + v, and beyond v^2 it rises no faster
    than u^min(v, 1/2). In v its logarithm is concave, and falls from v = 0 on.
    """
    xp, v = m.xp, _order(m, v)
    least = xp.maximum(v.lo, 0)
    first, last = (
        xp.clip(end, *u) for end in (0.999 * least**2, (2.001 * least + 1) * least * 1.001)
    )
    hi = value(m, v.lo, first) * iv.above(m, last / first) ** xp.minimum(least, 0.5)
    hi = xp.where(first == last, value(m, v.lo, first), hi)
    lo = xp.minimum(value(m, v.hi, u.lo), value(m, v.hi, u.hi))
    if m.everywhere(v.lo >= 0):
        return Interval(lo, hi)
    # The derivative of log I by v is at most log(u / 2) - digamma(v + 1), by the series.
    rise = sb.times(
        m, xp.minimum(v.hi, 0) - xp.minimum(v.lo, 0), lambda: xp.log1p(u.hi) + 2 / (v.lo + 1)
    )
    lo = xp.where(v.lo < 0, xp.minimum(lo, value(m, v.lo, u.hi)), lo)
    # From order -1/2 to 0 it falls with u. Below, it is ive(-v, u) plus a term that falls
    # (DLMF 10.27.2); and that has a slope below 1 / sqrt(2 u), which is negative from u = 3 on.
    start, end = iv.clip(m, u, 0, 3)
    bump = xp.where((v.lo < -0.5) & (end > start), 1.6 * (end - start) / (end**0.5 + start**0.5), 0)
    return sb.early_overflow(m, Interval(lo - bump, (hi + bump) * xp.exp(rise * m.spare)))


def _i_far(m: Engine, v: Interval, u: Interval) -> Interval:
    """sqrt(u) ive(v, u), which is at least that of order 1/2 times Amos's ratio for each step."""
    most, root = iv.magnitude(m, v), math.sqrt(2 * math.pi)
    lo = -m.xp.expm1(-2 * u.lo) / (1 + (2 * most + 2) / u.lo) ** most
    return sb.within(m, (v.lo > -1) & (u.lo >= 1), lo / root, (1 + 1 / u.lo) / root)


def _i_forms(v: Node, u: Node) -> list[Node]:
    return [bessel.near_zero(v, u), factor(_i_far, v, u) / apply("sqrt", u)]


def _ive_node(v: Node, u: Node) -> Node:
    order, size = bessel.checked("iv", v), apply("abs", u)
    if order is not None and order % 1:
        return (
            apply("scaled_i", v, u) if order > -1 else bessel.by_recurrence(_ive_node, 1, order, u)
        )
    if order is not None and order < 0:
        return _ive_node(-v, u)
    value = apply(f"scaled_i{order:.0f}", size) if order in (0, 1) else apply("scaled_i", v, size)
    sign = sb.whole_only(v, 1 - 2 * (v - 2 * apply("floor", v / 2)))
    return value if sign is ONE else select(apply("lt", u, 0), sign * value, value)


def _kve_node(v: Node, u: Node) -> Node:
    order = bessel.checked("kv", v)
    return apply(f"k{abs(order):.0f}e", u) if order in (-1, 0, 1) else apply("scaled_k", v, u)


def _iv_node(v: Node, u: Node) -> Node:
    return apply("exp", apply("abs", u)) * _ive_node(v, u)


def _kv_node(v: Node, u: Node) -> Node:
    return apply("exp", -u) * _kve_node(v, u)


_K: dict[str, Any] = {"limits": (0, INF), "domain": (0, INF), "poles": [0], "singular": [0]}
_i0e, _i1e, _k0e, _k1e = map(sb.library, ("i0e", "i1e", "k0e", "k1e"))


def _one(m: Engine) -> Bound:
    return Bound(iv.point(m.array(1)))


RECORDS = [
    Function("kv", sb.names("kv", "scipy.special.kn"), _kv_node),
    Function("kve", sb.names("kve"), _kve_node),
    Function("k0", sb.names("k0"), lambda u: _kv_node(ZERO, u)),
    Function("k1", sb.names("k1"), lambda u: _kv_node(ONE, u)),
    Function("iv", sb.names("iv"), _iv_node),
    Function("ive", sb.names("ive"), _ive_node),
    Function("i0", sb.names("i0", "numpy.i0"), lambda u: _iv_node(ZERO, u)),
    Function("i1", sb.names("i1"), lambda u: _iv_node(ONE, u)),
    Function("i0e", sb.names("i0e", "lax.bessel_i0e"), lambda u: _ive_node(ZERO, u)),
    Function("i1e", sb.names("i1e", "lax.bessel_i1e"), lambda u: _ive_node(ONE, u)),
    Function(
        "k0e",
        sb.names("k0e"),
        value=_k0e,
        accuracy=sb.accuracy(16, 8),
        allowance=lambda m, u: (sb.unless_subnormal(m, u), 0.0),
        range=decreasing(_k0e),
        **sb.transform(lambda m, u: (0.0, 0.5 * sb.shrinkage(m, u))),
        **_K,
        derivative=lambda w, u: [w - apply("k1e", u)],
        forms=lambda u: _k_forms(ZERO, u),
        exact=lambda u: u.bessel_k(0, scaled=True),
        samples=sb.SAMPLES[1:],
    ),
    Function(
        "k1e",
        sb.names("k1e"),
        value=_k1e,
        accuracy=sb.accuracy(16, 8),
        range=decreasing(_k1e),
        **sb.transform(lambda m, u: (0.0, sb.shrinkage(m, u))),
        **_K,
        derivative=lambda w, u: [w - apply("k0e", u) - w / u],
        forms=lambda u: [factor(_k_near, ONE, u) / u, _k_forms(ONE, u)[1]],
        exact=lambda u: u.bessel_k(1, scaled=True),
        samples=sb.SAMPLES[1:],
    ),
    Function(
        "scaled_k",
        value=_kve,
        accuracy=sb.accuracy(0, 0),
        **sb.measured(
            lambda m, v, u: iv.magnitude(m, v) <= bessel.MAX_ORDER,
            lambda m, v, u: (bessel.order_error(m, iv.absolute(m, v)), 0.0),
        ),
        range=_k_range,
        **sb.transform(_k_growth),
        **_K,
        derivative=lambda w, v, u: [sb.UNKNOWN, w + v / u * w - apply("scaled_k", v + 1, u)],
        forms=_k_forms,
        exact=lambda v, u: u.bessel_k(v, scaled=True),
        samples=sb.SAMPLES,
    ),
    Function(
        "scaled_i0",
        value=_i0e,
        accuracy=sb.accuracy(12, 12),
        range=decreasing(_i0e),
        limits=(0, 1),
        **sb.transform(lambda m, u: (0.0, _i_decay(m, 0, u))),
        domain=(0, INF),
        derivative=lambda w, u: [apply("scaled_i1", u) - w],
        forms=lambda u: _i_forms(ZERO, u)[1:],
        exact=lambda u: u.bessel_i(0, scaled=True),
    ),
    Function(
        "scaled_i1",
        value=_i1e,
        accuracy=sb.accuracy(24, 24),
        range=lambda m, u: _i_range(lambda m, v, u: _i1e(m, u), m, _one(m).range, u),
        limits=(0, 1),
        drift=lambda m, value, u: _i_drift(m, value, _one(m), u),
        relative=lambda m, value, u: (
            u.relative + ratio_to_logarithm(m, m.xp.expm1(_i_decay(m, 1, u)))
        ),
        uses_relative=True,
        domain=(0, INF),
        derivative=lambda w, u: [(apply("scaled_i0", u) + apply("scaled_i", 2, u)) / 2 - w],
        forms=lambda u: _i_forms(ONE, u),
        exact=lambda u: u.bessel_i(1, scaled=True),
    ),
    Function(
        "scaled_i",
        value=_ive,
        accuracy=sb.accuracy(0, 0),
        **sb.measured(
            bessel.orders_known, lambda m, v, u: (bessel.order_error(m, v), sb.early_underflow(m))
        ),
        range=lambda m, v, u: _i_range(_ive, m, v, u),
        drift=_i_drift,
        relative=sb.transform(_i_growth)["relative"],
        uses_relative=True,
        domain=(0, INF),
        poles=bessel.orders_poles,
        singular=[0],
        derivative=lambda w, v, u: [sb.UNKNOWN, apply("scaled_i", v + 1, u) + v / u * w - w],
        forms=_i_forms,
        exact=lambda v, u: u.bessel_i(v, scaled=True),
        samples=sb.SAMPLES,
    ),
]
