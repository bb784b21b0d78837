"""The tangent, the inverse circular functions, and sin(u) / u."""

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, of_average, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.elementary import TURNS, half_angles, record, undone, wave_range
from batchquad.kernel.functions.record import Accuracy, Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import PI, ZERO, Node, apply, select

_ABOVE_PI = 3.1416


def of_secant(m: Engine, end: Array) -> Array:
    """Bounds the integral of sec from 0 to `end`."""
    return 0.5 * of_average(m, 2 * end)


def distance(m: Engine, u: Array, v: Array | float) -> Array:
    """sqrt(u^2 + v^2), or less where its reciprocal would underflow."""
    return m.xp.minimum(m.xp.hypot(u, v), 1 / m.tiny)


def _atan_drift(m: Engine, value: Interval, u: Bound) -> Array:
    xp, least = m.xp, iv.mignitude(m, u.range)
    # At a distance R from +-i, Taylor's coefficients are sin(n t) / (n R^n) with sin t = 1 / R.
    # So they are at most 1 / (n R^n), and at most 1 / R^(n + 1).
    reach = distance(m, least, 1.0)
    ratio = u.drift / reach
    decaying = xp.where(ratio < 0.99, ratio / (1 - ratio) / reach, INF)
    # In s = log u the derivative is 1 / (2 cosh s), and |cosh(a + i b)| >= cosh a cos b.
    small = xp.minimum(iv.magnitude(m, u.range), 1 / least + m.tiny)
    sector = xp.minimum(0.5, small * xp.exp(u.relative)) * of_secant(m, u.relative)
    return xp.fmin(xp.fmin(ratio_to_logarithm(m, ratio), decaying), sector)


def _atan_inverse(level: Node, u: Node) -> list[Node]:
    inside = apply("lt", apply("abs", level), 0.5 * PI)
    return undone("atan", level, select(inside, _tan(level), np.nan))


def _meets_cut(y: Interval, x: Interval) -> Array:
    """On the cut, and at the origin, the signs of zeros decide, and those are not followed."""
    return iv.holds(y, 0) & (x.lo <= 0)


def _atan2_range(m: Engine, y: Interval, x: Interval) -> Interval:
    def greatest(y: Interval) -> Array:
        # The angle falls with x above the axis, and rises with y to the right of it.
        corner = m.xp.where(y.hi > 0, x.lo, x.hi)
        return m.xp.atan2(m.xp.where(corner > 0, y.hi, y.lo), corner)

    found = Interval(-greatest(iv.negate(y)), greatest(y))
    return iv.where(m, _meets_cut(y, x), Interval(-_ABOVE_PI, _ABOVE_PI), found)


def _quotient(m: Engine, y: Bound, x: Bound) -> Bound:
    """y / x. With x + e = x exp(z), it changes by (y expm1(-z) + d exp(-z)) / x."""
    grown = m.xp.expm1(x.relative)
    moved = iv.above(m, iv.magnitude(m, y.range) * grown + y.drift * (1 + grown))
    drift = iv.above(m, moved / m.xp.minimum(iv.mignitude(m, x.range), 1 / m.tiny))
    return Bound(iv.divide(m, y.range, x.range), drift, (y.relative + x.relative) * m.spare)


def _atan2_drift(m: Engine, value: Interval, y: Bound, x: Bound) -> Array:
    # The angle is (log(x + i y) - log(x - i y)) / 2i. It is also atan(y / x) plus a constant.
    reach = distance(m, iv.mignitude(m, y.range), iv.mignitude(m, x.range))
    direct = ratio_to_logarithm(m, (y.drift + x.drift) / reach)
    found = m.xp.fmin(direct, _atan_drift(m, value, _quotient(m, y, x)))
    return m.xp.where(_meets_cut(y.range, x.range), INF, found)


def _atan2_relative(m: Engine, value: Interval, y: Bound, x: Bound) -> Array:
    # For x > 0 it is q h(q) with q = y / x, and |h' / h| <= 1 for |q| <= 1/2.
    q = _quotient(m, y, x)
    near = (x.range.lo > 0) & (iv.magnitude(m, q.range) + q.drift < 0.49)
    return m.xp.where(near, q.relative + q.drift, INF)


def _atan2_over_quotient(m: Engine, y: Interval, x: Interval) -> Interval:
    """1 / (1 + |q|) <= atan(q) / q <= 1, by their derivatives, for q = y / x and x > 0."""
    lo = iv.down(m, 1 / (1 + iv.magnitude(m, iv.divide(m, y, x))), 2)
    return Interval(m.xp.where(x.lo > 0, lo, -INF), m.xp.where(x.lo > 0, m.array(1), INF))


def _atan2_derivative(w: Node, y: Node, x: Node) -> list[Node]:
    norm = x**2 + y**2
    return [x / norm, -y / norm]


def _sinc(m: Engine, u: Array) -> Array:
    u = m.xp.where(u == 0, 1e-20, u)
    return m.xp.sin(u) / u


def _sinc_range(m: Engine, u: Interval) -> Interval:
    """It is even and falls until 4.49, where it is least. Beyond, it is sin times 1 / u."""
    xp, u = m.xp, iv.absolute(m, u)
    tail = iv.clip(m, u, 4.4, INF)
    beyond = iv.divide(m, wave_range("sin", m, tail), tail)
    first, last = (_sinc(m, xp.minimum(end, 4.4)) for end in u)
    across = iv.where(m, u.hi <= 4.4, Interval(last, first), iv.hull(m, iv.point(first), beyond))
    return iv.where(m, u.lo >= 4.4, beyond, across)


def _sinc_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # The change is the mean over -1 <= s <= 1 of exp(i s u) expm1(i s d). Term by term that is
    # expm1(T) times at most 1 / max(2, T), and at most |u| / 3 + T / 6; by parts, 2 / |u|.
    xp = m.xp
    far = 2 / xp.maximum(xp.maximum(iv.mignitude(m, u.range), 2 * u.drift), 4) + m.tiny
    return xp.expm1(u.drift) * xp.minimum(far, iv.magnitude(m, u.range) / 3 + u.drift / 6)


def _sinc_inverse(level: Node, u: Node) -> list[Node]:
    return [PI * (sign * k) for k in range(1, TURNS + 1) for sign in (1, -1) if level is ZERO]


def _tan(u: Node) -> Node:
    return apply("sin", u) / apply("cos", u)


def _asin(u: Node) -> Node:
    return 2 * apply("atan", u / (1 + apply("sqrt", (1 - u) * (1 + u))))


def _acos(u: Node) -> Node:
    return 2 * apply("atan2", apply("sqrt", 1 - u), apply("sqrt", 1 + u))


RECORDS = [
    Function("tan", ("numpy.tan", "lax.tan"), _tan),
    Function("asin", ("numpy.arcsin", "lax.asin"), _asin),
    Function("acos", ("numpy.arccos", "lax.acos"), _acos),
    record(
        "atan",
        Accuracy(4, 8),
        Accuracy(6, 6),
        aliases=("numpy.arctan", "lax.atan"),
        limits=(-_ABOVE_PI / 2, _ABOVE_PI / 2),
        drift=_atan_drift,
        uses_relative=True,
        derivative=lambda w, u: [1 / (1 + u**2)],
        slope_at_zero=1,
        inverse=_atan_inverse,
        difference=lambda u0, d, u: (
            apply("atan", d) if u0 is ZERO else apply("atan2", d, 1 + u0 * u)
        ),
        series=lambda s: s.atan(),
    ),
    record(
        "atan2",
        Accuracy(4, 8),
        Accuracy(6, 6),
        aliases=("numpy.arctan2", "lax.atan2"),
        range=_atan2_range,
        limits=(-_ABOVE_PI, _ABOVE_PI),
        drift=_atan2_drift,
        relative=_atan2_relative,
        uses_relative=True,
        other_relatives=[1],
        place=0,
        jumps=True,
        derivative=_atan2_derivative,
        forms=lambda y, x: [y / x * factor(_atan2_over_quotient, y, x)],
    ),
    record(
        "sinc",
        Accuracy(5, 5),
        Accuracy(4, 4),
        aliases=(),
        value=_sinc,
        range=_sinc_range,
        limits=(-0.22, INF),
        has_limits=False,
        drift=_sinc_drift,
        derivative=lambda w, u: [select(apply("eq", u, 0), 0, (apply("cos", u) - w) / u)],
        forms=lambda u: [apply("sin", u) / u],
        inverse=_sinc_inverse,
        difference=lambda u0, d, u: half_angles("cos", 2, u0, d) / u,  # u0 is one of its zeros.
        series=lambda s: s.sin() / s,
    ),
]
