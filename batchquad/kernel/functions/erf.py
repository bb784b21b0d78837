"""The error function and its complement."""

import math

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.elementary import from_scipy, record
from batchquad.kernel.functions.record import Accuracy, decreasing, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import PI, Node, apply

_SLOPE = 2 / math.sqrt(math.pi)


def _erf(m: Engine, u: Array) -> Array:
    value = from_scipy("erf")(m, u)
    return m.xp.clip(value, -1, 1) if m.compiled else value  # XLA's passes 1 in float32.


def _drift(m: Engine, value: Interval, u: Bound) -> Array:
    # T times the largest derivative. On the disc, Re z^2 is at least (|u| - T)^2 if T <= |u| / 2,
    # and else u^2 / 2 - T^2; 0.499 covers the rounding of that difference.
    least, radius = iv.mignitude(m, u.range), u.drift
    top = m.xp.where(2 * radius <= least, -((least - radius) ** 2), radius**2 - 0.499 * least**2)
    return _SLOPE * radius * (m.xp.exp(top) + m.tiny)


def _erfc_relative(m: Engine, value: Interval, u: Bound) -> Array:
    xp, top, radius = m.xp, m.xp.maximum(u.range.hi, 0), u.drift
    # -erfc' / erfc <= 2 u + sqrt 2 for u >= 0, and the derivative grows by exp(2 u T + T^2).
    # For u < 0, erfc > 1 and the derivative is at most exp(T^2) times that at 0.
    square = radius * (2 * top + radius)
    near = ratio_to_logarithm(m, radius * (2 * top + 1.42) * xp.exp(square))
    # For Re z > 0, Laplace's continued fraction has -erfc' / erfc = 2 z + 1 / w with Re w >= Re z.
    return xp.fmin(near, square + ratio_to_logarithm(m, radius / abs(xp.maximum(u.range.lo, 0))))


def _scaled(m: Engine, u: Interval) -> Interval:
    """exp(u^2) erfc(u), which for u >= 0 falls from 1 and is above _SLOPE / (2 u + sqrt 2)."""
    lo = iv.down(m, _SLOPE / (2 * m.xp.maximum(u.hi, 0) + 1.42), 4)
    return Interval(m.xp.maximum(lo, 0), m.xp.where(u.lo >= 0, m.array(1), INF))


def _scaled_by_u(m: Engine, u: Interval) -> Interval:
    """u exp(u^2) erfc(u), by the same bound. For u > 0 it rises to 1 / sqrt(pi)."""
    lo = iv.down(m, _SLOPE / (2 + 1.42 / u.lo), 4)
    return Interval(m.xp.where(u.lo > 0, lo, -INF), m.xp.full_like(lo, 0.5642))


def _erfc_forms(u: Node) -> list[Node]:
    decay = apply("exp", -(u**2))
    return [decay / u * factor(_scaled_by_u, u), decay * factor(_scaled, u)]


def _slope(u: Node) -> Node:
    return 2 / apply("sqrt", PI) * apply("exp", -(u**2))


RECORDS = [
    record(
        "erf",
        Accuracy(6, 4),
        Accuracy(6, 10),
        aliases=("scipy.special.erf", "lax.erf"),
        value=_erf,
        limits=(-1, 1),
        drift=_drift,
        derivative=lambda w, u: [_slope(u)],
        slope_at_zero=_SLOPE,
        minus={1: lambda u: -apply("erfc", u), -1: lambda u: apply("erfc", -u)},
    ),
    record(
        "erfc",
        Accuracy(24, 4),
        Accuracy(24, 16),
        aliases=("scipy.special.erfc", "lax.erfc"),
        value=from_scipy("erfc"),
        # u^2 is rounded before its exponential is taken. Beyond 28 all has underflowed.
        allowance=lambda m, u: (m.xp.clip(u.hi, 0, 28) ** 2, 0.0),
        range=decreasing(from_scipy("erfc")),
        limits=(0, 2),
        drift=_drift,
        relative=_erfc_relative,
        derivative=lambda w, u: [-_slope(u)],
        forms=_erfc_forms,
        minus={1: lambda u: -apply("erf", u), 2: lambda u: -apply("erfc", -u)},
    ),
]
