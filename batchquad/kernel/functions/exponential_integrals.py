"""The exponential, sine and cosine integrals."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import fmpq

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import PI, Node, Obstacle, apply, select

MAX_ORDER = 200
"""expn is proven for orders up to this."""

_expi, _expn = sb.library("expi"), sb.library("expn")
_SICI = sb.library("sici", 0), sb.library("sici", 1)


def _expi_range(m: Engine, u: Interval) -> Interval:
    """It falls towards its pole at 0 from both sides."""
    first, last = _expi(m, u.lo), _expi(m, u.hi)
    lo = m.xp.where(iv.holds(u, 0), -INF, m.xp.minimum(first, last))
    return sb.early_overflow(m, Interval(lo, m.xp.maximum(first, last)))


def _expi_allowance(m: Engine, u: Interval) -> tuple[Any, Any]:
    """It has a zero at 0.3725. SciPy changes to the asymptotic series early, at 40."""
    late = m.xp.where(u.hi > 39, m.array(sb.epsilons(m, 1024, 0)), 0)
    return late, m.xp.where((u.hi > 0.1) & (u.lo < 1), m.array(16), 0)


def _expi_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # The integral of |exp(z) / z| along the radius.
    return (m.xp.exp(iv.up(m, u.range.hi + u.drift)) + m.tiny) * sb.shrinkage(m, u)


def _expi_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # For u < 0 it is -E_1(-u).
    mirrored = Bound(iv.negate(u.range), u.drift, u.relative)
    found = _EXPN["relative"](m, value, Bound(iv.point(1.0)), mirrored)
    return m.xp.where(u.range.hi <= 0, found, INF)


def _near_zero(m: Engine, u: Interval) -> Interval:
    """Ei(u) or Ci(u) less log|u|: Euler's constant, and a series below that of expm1|u|."""
    change = m.xp.expm1(iv.magnitude(m, u))
    return sb.within(m, change < 2, np.euler_gamma - change, np.euler_gamma + change)


def _expi_far(m: Engine, u: Interval) -> Interval:
    """u exp(-u) Ei(u), by comparing derivatives from |u| = 4 on."""
    least = iv.mignitude(m, u)
    return sb.within(m, least >= 4, 1 - 1 / least, 1 + 2 / least)


def _expn_growth(m: Engine, n: Bound, u: Bound) -> tuple[Any, Any]:
    # E_n = exp(-u) times the integral of exp(-u t) / (1 + t)^n, where t has a mean <= 1 / u.
    return u.drift, m.xp.where(n.drift == 0, sb.shrinkage(m, u), INF)


_EXPN = sb.transform(_expn_growth)


def _expn_allowance(m: Engine, n: Interval, u: Interval) -> tuple[Any, Any]:
    """SciPy rounds u / n at large orders. Beyond 750 all has underflowed."""
    return sb.epsilons(m, 3 * m.xp.clip(u.hi, 0, 750), 0.0), sb.early_underflow(m)


def _expn_far(m: Engine, n: Interval, u: Interval) -> Interval:
    """u exp(u) E_n(u) (DLMF 8.19.21)."""
    return sb.within(m, (n.lo >= 0) & (u.lo >= 0), 1 / (1 + n.hi / abs(u.lo)), 1)


def _expn_near(m: Engine, n: Interval, u: Interval) -> Interval:
    """E_n(u) / (1 - log u) for n >= 1, since E_1(u) < log(1 + 1 / u) (DLMF 6.8.2)."""
    return sb.within(m, (n.lo >= 1) & (u.lo >= 0) & (u.hi <= 1), 0, 1)


def _exp1(u: Node) -> Node:
    return select(apply("lt", u, 0), np.nan, -apply("expi", -u))


def _expn_node(n: Node, u: Node) -> Node:
    """SciPy drops the fraction of the order."""
    if n.scalar is not None and n.scalar > MAX_ORDER:
        raise Obstacle(f"expn of order {n.scalar:g}, which is beyond {MAX_ORDER}")
    return _exp1(u) if n.scalar == 1 else apply("exponential_integral", apply("floor", n), u)


def _expn_derivative(w: Node, n: Node, u: Node) -> list[Node]:
    below = apply("exponential_integral", apply("abs", n - 1), u)
    return [sb.UNKNOWN, -select(apply("eq", n, 0), w + w / u, below)]


def _wave_integral(part: int, limit: float, rising: float) -> Callable[..., Interval]:
    """The range of Si or Ci. For u > 0 they are within |E_1(i u)| <= 1 / u of their limits."""

    def enclose(m: Engine, u: Interval) -> Interval:
        reach = iv.above(m, 1 / iv.mignitude(m, u))
        change = (u.hi - u.lo) * (reach if part else m.xp.minimum(reach, 1))
        first, last = (_SICI[part](m, end) for end in u)
        found = sb.between(m, first, last, iv.magnitude(m, u) < rising, change)
        centre = m.xp.sign(u.lo) * limit
        return iv.intersect(m, found, Interval(centre - reach, centre + reach))

    return enclose


def _ci_allowance(m: Engine, u: Interval) -> tuple[Any, Any]:
    """It has zeros. From 1e9 on, JAX's leaves out a term of size 1 / u^2."""
    left_out = m.xp.where(u.hi >= 1e9, (2 / m.xp.maximum(u.lo, 1e9)) ** 2 / m.eps, 0)
    return 0.0, 64 / (1 + m.xp.maximum(u.lo, 0)) + sb.epsilons(m, 0, left_out)


def _si_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # |sin(z) / z| is at most exp|Im z| times each of 1 and 1 / |z|.
    return m.xp.expm1(u.drift) / m.xp.fmax(iv.mignitude(m, u.range) - u.drift, 1)


def _wave_factor(m: Engine, u: Interval) -> Interval:
    return sb.within(m, u.lo > 0, -1, 1)


def _sici_nodes(u: Node) -> tuple[Node, Node]:
    return apply("si", u), apply("ci", apply("abs", u))


RECORDS = [
    Function(
        "expi",
        sb.names("expi"),
        value=_expi,
        accuracy=sb.accuracy(32, 16),
        allowance=_expi_allowance,
        range=_expi_range,
        drift=_expi_drift,
        relative=_expi_relative,
        uses_relative=True,
        poles=[0],
        singular=[0],
        derivative=lambda w, u: [apply("exp", u) / u],
        forms=lambda u: [
            apply("log", apply("abs", u)) + factor(_near_zero, u),
            apply("exp", u) / u * factor(_expi_far, u),
        ],
        exact=lambda u: u.ei(),
    ),
    Function("exp1", sb.names("exp1"), _exp1),
    Function("expn", sb.names("expn")[::2], _expn_node),
    Function("jax_expn", sb.names("expn")[1:2], lambda n, u: sb.whole_only(n, _expn_node(n, u))),
    Function(
        "exponential_integral",
        value=_expn,
        accuracy=sb.accuracy(128, 32),
        **sb.measured(lambda m, n, u: (n.lo >= 0) & (n.hi <= MAX_ORDER), _expn_allowance),
        range=lambda m, n, u: sb.early_overflow(
            m, Interval(_expn(m, m.xp.floor(n.hi), u.hi), _expn(m, m.xp.ceil(n.lo), u.lo))
        ),
        limits=(0, INF),
        **_EXPN,
        domain=(0, INF),
        poles=lambda m, n, u: (u.lo <= 0) & (n.lo <= 1),
        singular=[0],
        derivative=_expn_derivative,
        forms=lambda n, u: [
            (1 - apply("log", u)) * factor(_expn_near, n, u),
            apply("exp", -u) / u * factor(_expn_far, n, u),
        ],
        exact=lambda n, u: u.expint(n),
        samples=sb.WHOLE_SAMPLES,
    ),
    Function("sici", sb.names("sici"), _sici_nodes),
    Function(
        "si",
        value=_SICI[0],
        accuracy=sb.accuracy(8, 8),
        range=_wave_integral(0, math.pi / 2, 3.1),
        limits=(-2, 2),
        drift=_si_drift,
        has_limits=True,
        derivative=lambda w, u: [apply("sinc", u)],
        slope_at_zero=1,
        forms=lambda u: [PI / 2 + factor(_wave_factor, u) / u],
        series=sb.power_series(1, lambda k: fmpq(1 - 2 * k, 2 * k * (2 * k + 1) ** 2), fmpq(1)),
    ),
    Function(
        "ci",
        value=_SICI[1],
        accuracy=sb.accuracy(8, 8),
        allowance=_ci_allowance,
        range=_wave_integral(1, 0.0, 1.5),
        limits=(-INF, 1),
        drift=lambda m, value, u: (
            m.xp.exp(u.drift) * sb.shrinkage(m, u)
        ),  # The slope is cos(z) / z.
        uses_relative=True,
        domain=(0, INF),
        poles=[0],
        singular=[0],
        derivative=lambda w, u: [apply("cos", u) / u],
        forms=lambda u: [apply("log", u) + factor(_near_zero, u), factor(_wave_factor, u) / u],
    ),
]
