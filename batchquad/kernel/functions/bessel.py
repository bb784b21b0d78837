"""Bessel functions of the first and second kinds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb, fmpq

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import PI, Node, Obstacle, apply, constant

MAX_ORDER = 200
"""Bessel functions are proven for orders up to this."""

_AMPLITUDE = math.sqrt(2 / math.pi)
_SMALLEST = 1e-280  # Near the smallest floats SciPy takes the argument for 0.


def of_any_order(name: str) -> Callable[..., Array]:
    """jv or ive, continued to the smallest arguments by the first term of its series."""
    plain = sb.library(name)

    def value(m: Engine, v: Array, u: Array) -> Array:
        if m.name != "numpy" or m.dtype.itemsize < 8 or m.everywhere(abs(u) >= _SMALLEST):
            return plain(m, v, u)
        held = np.where(abs(u) < _SMALLEST, np.copysign(_SMALLEST, u), u)
        return plain(m, v, held) * np.fmin(abs(u / held), 1) ** np.where(v % 1 == 0, abs(v), v)

    return value


def orders_known(m: Engine, v: Interval, u: Interval) -> Array:
    """A whole order takes any argument. Others are known above -1, and need u >= 0."""
    known = sb.is_whole(m, v) | ((v.lo > -0.999999) & (u.lo >= 0))
    return known & (iv.magnitude(m, v) <= MAX_ORDER)


def orders_poles(m: Engine, v: Interval, u: Interval) -> Array:
    return iv.holds(u, 0) & (v.lo < 0) & ~sb.is_whole(m, v)


def checked(name: str, v: Node) -> float | None:
    """The order, if it is a constant."""
    if v.scalar is not None and abs(v.scalar) > MAX_ORDER:
        raise Obstacle(f"{name} of order {v.scalar:g}, which is beyond {MAX_ORDER}")
    return v.scalar


def by_recurrence(function: Callable[[Node, Node], Node], sign: int, v: float, u: Node) -> Node:
    """J (sign -1) or I (sign 1) at a constant order below -1, from two orders above that."""
    top = v + math.floor(-v)  # Sums of v and whole numbers towards 0 are exact.
    here, above = function(constant(top), u), function(constant(top) + 1, u)
    for order in np.arange(top, v, -1):
        here, above = 2 * float(order) / u * here + sign * above, here
    return here


def first_term(m: Engine, k: Array, size: Array) -> Array:
    """Bounds (size / 2)^k / gamma(k + 1) for k >= 0, by gamma(k + 1) >= ((k + 1) / e)^k."""
    return (size * 1.36 / (k + 1)) ** k + m.tiny


def _series_factor(m: Engine, v: Interval, u: Interval) -> Interval:
    """J_v(u) or exp(-u) I_v(u) over its first term. The others are below an exponential's."""
    size = iv.magnitude(m, u)
    change = m.xp.expm1(size + size**2 / (4 * (v.lo + 1)))
    return sb.within(m, (v.lo > -1) & (change < 0.5), 1 - change, 1 + change)


def near_zero(v: Node, u: Node) -> Node:
    scale = apply("exp", -apply("gammaln", v + 1) - v * apply("log", 2))
    return apply("pow", u, v) * scale * factor(_series_factor, v, u)


def _envelope(m: Engine, v: Any, least: Array) -> Array:
    """Bounds |J_v + i Y_v| from u = `least` on; NaN or infinite up to u = |v| (Watson 13.74)."""
    return iv.above(m, _AMPLITUDE / m.xp.sqrt(m.xp.sqrt(least - v) * m.xp.sqrt(least + v)))


def _wave_factor(m: Engine, v: Interval, u: Interval) -> Interval:
    """sqrt|u| J_v(u) or sqrt(u) Y_v(u), by that bound."""
    ratio = iv.magnitude(m, v) / iv.mignitude(m, u)
    size = _AMPLITUDE / (1 - ratio**2) ** 0.25
    return sb.within(m, ratio < 0.9, -size, size)


def _far(v: Any, u: Node) -> Node:
    return factor(_wave_factor, v, u) / apply("sqrt", apply("abs", u))


def _hankel_slope(m: Engine, v: Any, least: Array) -> Array:
    """Bounds exp(-|Im z|) times |J_v'| and |Y_v'| for Re z >= least, if v is 0 or at least 1/2.

    Hankel's integrals give sqrt(2 / (pi |z|)) (1 + v / |z|)^(v - 1/2) for the functions.
    """
    least = abs(m.xp.maximum(least, 0))
    return _AMPLITUDE / m.xp.sqrt(least) * (1 + (2 * v + 1) / least) ** (v + 0.5)


def _least(m: Engine, u: Interval, radius: Any) -> Array:
    """The least |Re z|. The difference of two floats has a small relative error."""
    return iv.mignitude(m, u) - radius


def _entire_slope(m: Engine, n: Any, u: Interval, radius: Any) -> Array:
    """The same for J_k and j_k of all whole orders k >= n, anywhere. Their derivatives are means
    of the orders k - 1 and k + 1, and each is at most 1 and the first term of the series of J.
    """
    reach = iv.magnitude(m, u) + radius
    lowest = m.xp.where(n == 0, 0.5 * reach, first_term(m, abs(n - 1), reach))
    return m.xp.fmin(lowest, 1)


def _whole_slope(m: Engine, n: Any, u: Interval, radius: Any) -> Array:
    return m.xp.fmin(_entire_slope(m, n, u, radius), _hankel_slope(m, n, _least(m, u, radius)))


def _wave_error(m: Engine, v: Any, u: Interval, start: Any, scipy: Any, jax: Any) -> Array:
    """Beyond `start` there are zeros, and errors are in proportion to the envelope. SciPy also
    rounds the phase, though its value stays within the envelope.
    """
    xp, most = m.xp, iv.magnitude(m, u)
    size = xp.fmin(_envelope(m, v, xp.maximum(iv.mignitude(m, u), start)), 1)
    phase = xp.minimum(size * (6 / m.eps), sb.epsilons(m, 2 * xp.sqrt(most), 0.0) * (1 + v) ** 0.5)
    return xp.where(most > start, size * sb.epsilons(m, scipy, jax) + phase + size, 0)


def _cut(m: Engine, found: Interval, size: Array) -> Interval:
    return iv.intersect(m, found, Interval(-size, size))


def _low_order(name: str, rising: tuple[float, float], **fields: Any) -> Function:
    """j0, j1, y0 or y1, which rises on the given interval."""
    value, n, first_kind = sb.library(name), int(name[1]), name[0] == "j"
    fields |= {} if first_kind else {"domain": (0, INF), "poles": [0], "singular": [0]}

    def slope(m: Engine, u: Interval, radius: Any) -> Array:
        if first_kind:
            return _whole_slope(m, m.array(n), u, radius)
        return _hankel_slope(m, n, u.lo - radius)

    def enclose(m: Engine, u: Interval) -> Interval:
        u = iv.negate(iv.absolute(m, u)) if name == "j0" else u
        inside, change = (u.lo >= rising[0]) & (u.hi <= rising[1]), slope(m, u, 0) * (u.hi - u.lo)
        found = sb.between(m, value(m, u.lo), value(m, u.hi), inside, change)
        return _cut(m, found, _envelope(m, n, iv.mignitude(m, u)))

    return Function(
        name,
        sb.names(name),
        value=value,
        exact=lambda u: u.bessel_j(n) if first_kind else u.bessel_y(n),
        accuracy=sb.accuracy(8, 8),
        allowance=lambda m, u: (0.0, _wave_error(m, n, u, 1.5 if first_kind else 0.5, 32, 8)),
        range=enclose,
        drift=lambda m, w, u: m.xp.expm1(u.drift) * slope(m, u.range, u.drift),
        **fields,
    )


def _y0_rest(m: Engine, u: Interval) -> Interval:
    """Y_0(u) - 2 log(u) / pi, which rises from -0.07380 to 0.08826 on [0, 1]."""
    return sb.within(m, (u.lo >= 0) & (u.hi <= 1), -0.07380429510868723, u.hi - 0.07380429510868722)


def _y1_factor(m: Engine, u: Interval) -> Interval:
    """u Y_1(u). Its derivative is u Y_0(u), which is less than 1 in size on [0, 1]."""
    return sb.within(m, (u.lo >= 0) & (u.hi <= 1), -2 / math.pi - u.hi, -2 / math.pi + u.hi)


def _slopes(m: Engine, v: Bound, u: Bound) -> tuple[Array, Array]:
    """Bounds on the derivatives of J by v and by u, for v > -1 and u > 0, by Cauchy's estimate."""
    xp, least = m.xp, abs(m.xp.maximum(u.range.lo - u.drift, 0))
    # Margins over which the bound on J grows by no more than a constant factor.
    margin = xp.minimum(least / (2 + xp.maximum(v.range.hi, 0)), 1)
    near, far, height = least - margin, u.range.hi + u.drift + margin, u.drift + margin
    spare = 0.25 / (1 + xp.maximum(-xp.log(near), 0))
    turn = xp.where(v.drift <= 0.25, v.drift + spare, INF)
    low, high = v.range.lo - turn, v.range.hi + turn
    # Poisson's integral, or the series if the order may be negative; with DLMF 5.6.7 for gamma.
    k = xp.maximum(low, 0)
    rising = xp.maximum(far / (2 * k + 1), 1) ** xp.maximum(high - k, 0)  # By digamma's bound.
    power = xp.maximum((near / 2) ** (low - k), rising)
    series = 2.2 * first_term(m, k, far) * power * xp.exp(xp.where(low < 0, far**2 / 4, height))
    # Schlaefli's integral (DLMF 10.9.6).
    tail = xp.where(low < 0, 1.8 * (1 + 1 / near), 0.8) / near
    size = xp.fmin(series * xp.exp(1.58 * turn), xp.exp(height + np.pi * turn) + tail)
    size = xp.where((low >= -1.5) & (least > 0), size, INF)
    return size / spare, size / margin


def _order_change(m: Engine, v: Bound, u: Bound, by_v: Any, by_u: Any) -> Array:
    """Bounds the change of J along a path within the discs that goes so far in v and in u."""
    whole = sb.is_whole(m, v.range) & (v.drift == 0)
    entire = by_u * m.xp.exp(u.drift) * _whole_slope(m, abs(v.range.lo), u.range, u.drift)
    if m.everywhere(whole):
        return entire
    slopes = _slopes(m, v, u)
    return m.xp.where(whole, entire, by_v * slopes[0] + by_u * slopes[1])


_jv, _spherical = of_any_order("jv"), sb.library("spherical_jn")


def _order_range(m: Engine, v: Interval, u: Interval) -> Interval:
    """Up to u = v, J rises with u and falls with v (Watson 8.5). For v >= 0, |J| <= 1."""
    change = _order_change(m, Bound(v), Bound(u), v.hi - v.lo, u.hi - u.lo)
    rising = (u.lo >= 0) & (u.hi <= v.lo)
    found = sb.between(m, _jv(m, v.hi, u.lo), _jv(m, v.lo, u.hi), rising, change)
    most = m.xp.where((v.lo >= 0) | sb.is_whole(m, v), m.array(1), INF)
    return _cut(m, found, m.xp.fmin(_envelope(m, iv.magnitude(m, v), iv.mignitude(m, u)), most))


def order_error(m: Engine, v: Interval) -> Array:
    """The relative error at any order, in epsilons. Small arguments are raised to it by exp,
    and SciPy rounds pi v before it takes the sine.
    """
    size, sine = iv.magnitude(m, v), m.xp.where(sb.is_whole(m, v), 0, 4 / abs(1 + v.lo))
    return sb.epsilons(
        m, 2048 + 48 * size + sine, (1024 if m.dtype.itemsize == 8 else 96) + 2 * size
    )


def _order_allowance(m: Engine, v: Interval, u: Interval) -> tuple[Any, Any]:
    steps, size = order_error(m, v), iv.magnitude(m, v)
    start = m.xp.where(v.lo < 0, m.xp.where(sb.is_whole(m, v), size, 0), v.lo)
    return steps, _wave_error(m, size, u, start, steps, steps) + sb.early_underflow(m)


def _spherical_slope(m: Engine, n: Interval, u: Interval, radius: Any) -> Array:
    least = _least(m, u, radius)
    far = _hankel_slope(m, n.hi + 0.5, least) / (_AMPLITUDE * m.xp.sqrt(least))
    near = m.xp.where(n.lo == n.hi, _entire_slope(m, n.lo, u, radius), 1)
    return m.xp.fmin(near, far)


def _spherical_size(m: Engine, n: Interval, u: Interval) -> Array:
    least = iv.mignitude(m, u)
    far = _envelope(m, n.hi + 0.5, least) / (_AMPLITUDE * m.xp.sqrt(least))
    return m.xp.fmin(iv.above(m, far), 1)


def _spherical_range(m: Engine, n: Interval, u: Interval) -> Interval:
    """Up to u = n it rises with u and falls with n. The order is a whole number in its range."""
    change = m.xp.where(n.lo == n.hi, _spherical_slope(m, n, u, 0) * (u.hi - u.lo), INF)
    first, last = _spherical(m, m.xp.floor(n.hi), u.lo), _spherical(m, m.xp.ceil(n.lo), u.hi)
    found = sb.between(m, first, last, (u.lo >= 0) & (u.hi <= n.lo) & (n.lo > 0), change)
    return _cut(m, found, _spherical_size(m, n, u))


def _spherical_allowance(m: Engine, n: Interval, u: Interval) -> tuple[Any, Any]:
    steps = order_error(m, n)
    waves = m.xp.where(iv.magnitude(m, u) > n.lo, (steps + 1) * _spherical_size(m, n, u), 0)
    return steps, waves + m.tiny**0.6 / m.eps  # SciPy divides a J that may underflow by sqrt(u).


def _spherical_drift(m: Engine, value: Interval, n: Bound, u: Bound) -> Array:
    found = m.xp.expm1(u.drift) * _spherical_slope(m, n.range, u.range, u.drift)
    return m.xp.where(n.drift == 0, found, INF)


def _spherical_forms(n: Node, u: Node) -> list[Node]:
    half, root = n + 0.5, apply("sqrt", PI / 2)
    start = apply("exp", -apply("gammaln", half + 1) - half * apply("log", 2)) * root
    return [
        apply("pow", u, n) * start * factor(_series_factor, half, u),
        root * factor(_wave_factor, half, u) / u,
    ]


def _spherical_jn(n: Node, u: Node) -> Node:
    """SciPy drops the fraction of the order."""
    if checked("spherical_jn", n) == 0:
        return apply("sinc", u)
    return apply("spherical_bessel", apply("floor", n), u)


def _spherical_derivative(w: Node, n: Node, u: Node) -> list[Node]:
    below, above = (apply("spherical_bessel", k, u) for k in (apply("abs", n - 1), n + 1))
    return [sb.UNKNOWN, (n * below - (n + 1) * above) / (2 * n + 1)]


def _jv_node(v: Node, u: Node) -> Node:
    order = checked("jv", v)
    if order in (0, 1):
        return apply(f"j{order:.0f}", u)
    if order is not None and order <= -1:
        if order % 1 == 0:
            return (-1.0) ** order * _jv_node(-v, u)
        return by_recurrence(_jv_node, -1, order, u)
    return apply("bessel_j", v, u)


RECORDS = [
    _low_order(
        "j0",
        (-3.8, 0),
        limits=(-1, 1),
        derivative=lambda w, u: [-apply("j1", u)],
        forms=lambda u: [_far(0, u)],
        series=sb.power_series(0, lambda k: fmpq(-1, 4 * k * k), fmpq(1)),
    ),
    _low_order(
        "j1",
        (-1.8, 1.8),
        limits=(-1, 1),
        slope_at_zero=0.5,
        derivative=lambda w, u: [(apply("j0", u) - apply("bessel_j", 2, u)) / 2],
        forms=lambda u: [_far(1, u)],
        series=sb.power_series(1, lambda k: fmpq(-1, 4 * k * (k + 1)), fmpq(1, 2)),
    ),
    _low_order(
        "y0",
        (0, 2.1),
        limits=(-INF, 1),
        derivative=lambda w, u: [-apply("y1", u)],
        forms=lambda u: [2 / PI * apply("log", u) + factor(_y0_rest, u), _far(0, u)],
    ),
    _low_order(
        "y1",
        (0, 3.6),
        limits=(-INF, 1),
        derivative=lambda w, u: [apply("y0", u) - w / u],
        forms=lambda u: [factor(_y1_factor, u) / u, _far(1, u)],
    ),
    Function("jv", sb.names("jv"), _jv_node),
    Function(
        "bessel_j",
        value=_jv,
        accuracy=sb.accuracy(0, 0),
        **sb.measured(orders_known, _order_allowance),
        range=_order_range,
        drift=lambda m, value, v, u: _order_change(m, v, u, v.drift, u.drift),
        poles=orders_poles,
        singular=[0],
        derivative=lambda w, v, u: [sb.UNKNOWN, v / u * w - apply("bessel_j", v + 1, u)],
        forms=lambda v, u: [near_zero(v, u), _far(v, u)],
        exact=lambda v, u: u.bessel_j(v),
        samples=sb.SAMPLES,
    ),
    Function("spherical_jn", sb.names("spherical_jn"), _spherical_jn),
    Function(
        "spherical_bessel",
        value=_spherical,
        accuracy=sb.accuracy(0, 0),
        **sb.measured(lambda m, n, u: (n.lo >= 0) & (n.hi <= MAX_ORDER), _spherical_allowance),
        range=_spherical_range,
        limits=(-1, 1),
        drift=_spherical_drift,
        derivative=_spherical_derivative,
        forms=_spherical_forms,
        exact=lambda n, u: u.bessel_j(n + 0.5) * (arb.pi() / (2 * u)).sqrt(),
        samples=sb.WHOLE_SAMPLES,
    ),
]
