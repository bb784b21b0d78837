"""The scaled error function, Dawson's integral, and the normal distribution with its inverses."""

import math
from typing import Any

from flint import arb, fmpq

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm, schwarz
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, decreasing, factor, increasing
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import PI, ZERO, Node, apply, constant, select

_ROOT_2, _ROOT_PI = apply("sqrt", 2), apply("sqrt", PI)
_PEAK_AT, _PEAK = 0.9241388730045918, 0.5410442246351817  # Of Dawson's integral.
_erfcx, _dawsn, _ndtri, _erfinv = map(sb.library, ("erfcx", "dawsn", "ndtri", "erfinv"))


def _erfcx_growth(m: Engine, u: Bound) -> tuple[Any, Any]:
    # It is the integral of exp(-t^2 - 2 u t) over t > 0, and the mean of 2 t is at most
    # sqrt(u^2 + 2) - u (DLMF 7.8.2). That is convex, so the trapezoidal rule bounds its integral.
    def rate(s: Array) -> Array:
        outer = m.xp.sqrt(s**2 + 2) + abs(s)
        return m.xp.where(s < 0, outer, 2 / outer + 1 / m.largest**0.4)

    lo = u.range.lo
    convex = u.drift * (rate(lo - u.drift) + rate(lo)) / 2
    return 0.0, m.xp.fmin(convex, m.xp.where(lo > 0, sb.shrinkage(m, u), INF))


def _erfcx_far(m: Engine, u: Interval) -> Interval:
    """u erfcx(u), by the same inequality."""
    root = math.sqrt(math.pi)
    return sb.within(m, u.lo >= 1, (1 - 0.5 / u.lo**2) / root, 1 / root)


def _erfcx_below(m: Engine, u: Interval) -> Interval:
    """erfc(u) = 2 - erfc(-u), and erfc(s) <= exp(-s^2) for s >= 0."""
    return sb.within(m, u.hi <= 0, 2 - m.xp.exp(-(u.hi**2)), 2)


def _dawsn_range(m: Engine, u: Interval) -> Interval:
    xp, first, last = m.xp, _dawsn(m, u.lo), _dawsn(m, u.hi)
    lo = xp.where(iv.holds(u, -_PEAK_AT), -_PEAK, xp.minimum(first, last))
    return Interval(lo, xp.where(iv.holds(u, _PEAK_AT), _PEAK, xp.maximum(first, last)))


def _dawsn_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # It is the integral of exp(-t^2) sin(2 z t), which bounds its derivative. It is also z times
    # that of exp(-z^2 (1 - t^2)) over [0, 1], so at most |z| / Re z^2; and Re z^2 >= u^2 / 2 - T^2.
    xp, least = m.xp, iv.mignitude(m, u.range)
    near = u.drift * (1 + 1.78 * u.drift * xp.exp(u.drift**2))
    reach = xp.maximum(u.drift / least, 0.3)
    size = xp.where(reach < 0.7, (1 + reach) / (0.5 - reach**2) / least, INF)
    return xp.fmin(near, schwarz(m, size, reach, u.drift / least))


def _dawsn_far(m: Engine, u: Interval) -> Interval:
    """u dawsn(u), which is the integral of exp(-s) / (2 sqrt(1 - s / u^2)) up to s = u^2."""
    least = iv.mignitude(m, u)
    return sb.within(m, least >= 1, 0.5, 0.5 + 1.5 / least**2)


def _ndtr(u: Node) -> Node:
    return 0.5 * apply("erfc", -u / _ROOT_2)


def _log_ndtr(u: Node) -> Node:
    below = apply("log", 0.5 * apply("erfcx", -u / _ROOT_2)) - 0.5 * u**2
    return select(apply("lt", u, 0), below, apply("log1p", -_ndtr(-u)))


def _quantile_drift(m: Engine, size: Array, ratio: Array) -> Array:
    """How far a normal quantile w moves if its tail's probability changes by that ratio.

    By w' = sqrt(2 pi) exp(w^2 / 2), no complex step does more than the real one outward, along
    which the tail's logarithm falls at least as fast as max(|w|, sqrt(2 / pi)).
    """
    return ratio_to_logarithm(m, ratio) / m.xp.maximum(size, 0.79)


def _ndtri_drift(m: Engine, value: Interval, p: Bound) -> Array:
    ratio = m.xp.maximum(sb.fraction(m, p), p.drift / abs(m.xp.maximum(1 - p.range.hi, 0)))
    return _quantile_drift(m, iv.mignitude(m, value), ratio)


def _erfinv_drift(m: Engine, value: Interval, y: Bound) -> Array:
    ratio = y.drift / abs(m.xp.maximum(1 - iv.magnitude(m, y.range), 0))
    return 0.708 * _quantile_drift(m, 1.414 * iv.mignitude(m, value), ratio)


def _tail_factor(m: Engine, p: Interval) -> Interval:
    """ndtri(p) / log(p), since a tail's probability is less than exp(-w^2 / 2)."""
    found = sb.within(m, (p.lo >= 0) & (p.hi <= 0.5), 0, m.xp.sqrt(-2 / m.xp.log(p.hi)))
    return iv.signed(m, found, found.lo > -INF, found.hi < 0)


def _tail_rest(m: Engine, p: Interval) -> Interval:
    """ndtri(p) - log(p) / 16, since sqrt(2 s) <= s / 16 + 8. So exp(c w) grows slowly."""
    return Interval(m.xp.where(p.lo >= 0, m.array(-8), -INF), m.xp.full_like(p.lo, INF))


def _quantile_forms(p: Node) -> list[Node]:
    log = apply("log", p)
    return [log * factor(_tail_factor, p), log / 16 + factor(_tail_rest, p)]


def _ndtri_node(p: Node) -> Node:
    """From the nearer tail, since 1 - p is known to all its digits beside an end at 1."""
    return select(
        apply("lt", p, 0.5), apply("normal_quantile", p), -apply("normal_quantile", 1 - p)
    )


def _erfinv_node(y: Node) -> Node:
    below, above = (apply("normal_quantile", 0.5 * tail) / _ROOT_2 for tail in (1 + y, 1 - y))
    inner = select(apply("lt", y, 0.5), apply("central_erfinv", y), -above)
    return select(apply("lt", y, -0.5), below, inner)


RECORDS = [
    Function(
        "erfcx",
        sb.names("erfcx"),
        value=_erfcx,
        accuracy=sb.accuracy(16, 8),
        # u^2 is rounded before its exponential is taken. Beyond -27 all has overflowed.
        allowance=lambda m, u: (sb.epsilons(m, 1, 1) * m.xp.clip(u.lo, -27, 0) ** 2, 0.0),
        range=lambda m, u: sb.early_overflow(m, decreasing(_erfcx)(m, u)),
        limits=(0, INF),
        **sb.transform(_erfcx_growth),
        has_limits=True,
        derivative=lambda w, u: [2 * u * w - 2 / _ROOT_PI],
        forms=lambda u: [factor(_erfcx_far, u) / u, apply("exp", u**2) * factor(_erfcx_below, u)],
        exact=lambda u: u.erfc() * (u * u).exp(),
        samples=[(*sb.SAMPLES[1], -0.3, -2.6, 26.6, 400)],
    ),
    Function(
        "dawsn",
        sb.names("dawsn"),
        value=_dawsn,
        accuracy=sb.accuracy(256, 8),
        range=_dawsn_range,
        limits=(-1, 1),
        drift=_dawsn_drift,
        has_limits=True,
        derivative=lambda w, u: [1 - 2 * u * w],
        slope_at_zero=1,
        forms=lambda u: [factor(_dawsn_far, u) / u],
        exact=lambda u: u.erfi() * (-u * u).exp() * arb.pi().sqrt() / 2,
        series=sb.power_series(1, lambda k: fmpq(-2, 2 * k + 1), fmpq(1)),
    ),
    Function("ndtr", sb.names("ndtr"), _ndtr),
    Function("log_ndtr", sb.names("log_ndtr"), _log_ndtr),
    Function("ndtri", sb.names("ndtri"), _ndtri_node),
    Function("erfinv", sb.names("erfinv", "lax.erf_inv"), _erfinv_node),
    Function(
        "normal_quantile",
        value=_ndtri,
        accuracy=sb.accuracy(12, 12),
        range=increasing(_ndtri),
        drift=_ndtri_drift,
        uses_relative=True,
        domain=(0, 1),
        poles=[0, 1],
        singular=[0],
        derivative=lambda w, p: [_ROOT_PI / _ROOT_2 * apply("erfcx", -w / _ROOT_2) / p],
        forms=_quantile_forms,
        inverse=lambda level, p: [constant(0.5) if level is ZERO else _ndtr(level)],
        exact=lambda p: -(2 * p).erfcinv() * arb(2).sqrt(),
    ),
    Function(
        "central_erfinv",
        exact=arb.erfinv,
        value=_erfinv,
        accuracy=sb.accuracy(12, 12),
        range=increasing(_erfinv),
        drift=_erfinv_drift,
        domain=(-1, 1),
        poles=[-1, 1],
        derivative=lambda w, y: [0.5 * _ROOT_PI * apply("exp", w**2)],
        slope_at_zero=math.sqrt(math.pi) / 2,
        inverse=lambda level, y: [ZERO if level is ZERO else apply("erf", level)],
    ),
]
