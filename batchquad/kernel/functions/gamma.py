"""The gamma function and its kin."""

import math
from typing import Any

import numpy as np
from jax import lax

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, Obstacle, apply, select

_MAX_DERIVATIVE = 4
LEAST_AT, _LEAST = 1.4616321449683623, -0.12148629053584962  # The minimum of gammaln on u > 0.
_gammaln, _digamma = sb.library("gammaln"), sb.library("digamma")
_scipy_polygamma = sb.library("polygamma")


def _clearance(m: Engine, u: Interval) -> Array:
    """The distance to the nearest of 0, -1, -2, ..., or 0 if the interval holds one."""
    below = m.xp.floor(u.lo)
    gap = m.xp.where(u.lo >= 0, u.lo, m.xp.minimum(u.lo - below, (below + 1) - u.hi))
    return abs(m.xp.fmax(gap, 0))


def _at_pole(m: Engine, u: Interval) -> Array:
    return _clearance(m, u) == 0


def _digamma_drift(m: Engine, value: Any, u: Bound) -> Array:
    # Term k of the series changes by at most T / (|u + k| (|u + k| - T)), and the sum of
    # 1 / (u + k)^2 is at most 1 / c^2 + 1 / c at a clearance c; on u < 0, 1 / c^2 + 3 / c.
    gap = _clearance(m, u.range)
    ratio = u.drift / gap
    bound = ratio * (1 / gap + m.xp.where(u.range.lo > 0, 1, m.array(3))) / (1 - ratio)
    return m.xp.where(ratio < 0.99, bound, INF)


def _digamma_size(m: Engine, u: Interval) -> Array:
    """From log u - 1 / u < digamma(u) < log u, and the reflection formula."""
    return 1 / _clearance(m, u) + m.xp.log(2 + iv.magnitude(m, u))


def gammaln_drift(m: Engine, u: Bound) -> Any:
    """The integral of digamma along the radius. Its drift is convex in T, whence the half."""
    return sb.times(m, u.drift, lambda: _digamma_size(m, u.range) + _digamma_drift(m, None, u) / 2)


def _gammaln_range(m: Engine, u: Interval) -> Interval:
    """It is convex between its poles."""
    xp, first, last = m.xp, _gammaln(m, u.lo), _gammaln(m, u.hi)
    positive = xp.where(u.hi < LEAST_AT, last, xp.where(u.lo > LEAST_AT, first, _LEAST))
    negative = sb.between(m, first, last, NO, (u.hi - u.lo) * _digamma_size(m, u)).lo
    # By reflection |gamma(u)| >= pi / gamma(1 - u), and log gamma(1 + s) <= s log(1 + s).
    negative = xp.fmax(negative, iv.down(m, u.lo * xp.log1p(abs(u.lo)), 8, 1))
    hi = xp.where(_at_pole(m, u), INF, xp.maximum(first, last))
    return sb.early_overflow(m, Interval(xp.where(u.lo >= 0, positive, negative), hi))


def _digamma_range(m: Engine, u: Interval) -> Interval:
    found = Interval(m.xp.where(u.lo == 0, -INF, _digamma(m, u.lo)), _digamma(m, u.hi))
    return iv.where(m, _at_pole(m, u) & ((u.lo < 0) | (u.hi == 0)), Interval(-INF, INF), found)


def _reflection_error(m: Engine, u: Interval, at_unit_distance: Any) -> Any:
    """Libraries subtract two large terms at u < 0."""
    size = 1 - m.xp.minimum(u.lo, 0)
    return m.xp.where(u.lo < 0, at_unit_distance * size * m.xp.log(1 + size), 0)


def _digamma_allowance(m: Engine, u: Interval) -> tuple[Any, Any]:
    # SciPy rounds pi u before it takes the cotangent, whose slope is 1 / c^2 at a clearance c.
    rounded = m.xp.where(u.lo < 0, 2 / _clearance(m, u) ** 2, 0)
    return 0.0, 32 + _reflection_error(m, u, 8) + sb.epsilons(m, rounded, 0)


def _sign(m: Engine, u: Array) -> Array:
    whole = m.xp.floor(u)
    return m.xp.where(u >= 0, 1, m.xp.where(u > whole, 1 - 2 * (whole % 2), np.nan))


def _sign_unknown(m: Engine, u: Interval) -> Array:
    return (u.lo < 0) & _at_pole(m, u)


def _sign_range(m: Engine, u: Interval) -> Interval:
    return iv.point(m.xp.where(_sign_unknown(m, u), np.nan, _sign(m, u.lo)))


def _near_zero(m: Engine, u: Interval) -> Interval:
    """gammaln(1 + u) is within |u| of 0 for |u| <= 1/4."""
    size = iv.magnitude(m, u)
    return sb.within(m, size <= 0.25, -size, size)


def _stirling(m: Engine, u: Interval) -> Interval:
    """gammaln(u) - (u - 1/2) (log u - 1) (DLMF 5.6.1)."""
    least = math.log(2 * math.pi) / 2 - 0.5
    return sb.within(m, u.lo > 0, least, least + 1 / (12 * u.lo))


def _digamma_rest(m: Engine, u: Interval) -> Interval:
    """u (log u - digamma(u)), which falls from 1 to 1/2."""
    return sb.within(m, u.lo >= 0, 0.5, m.xp.fmin(0.5 + 1 / (12 * abs(u.lo)), 1))


def _gammaln_forms(u: Node) -> list[Node]:
    return [
        factor(_near_zero, u) - apply("log", apply("abs", u)),
        (u - 0.5) * (apply("log", u) - 1) + factor(_stirling, u),
    ]


def _polygamma(n: Node, u: Node) -> Node:
    if n.scalar not in range(_MAX_DERIVATIVE + 1):
        raise Obstacle(f"polygamma of an order that is no constant from 0 to {_MAX_DERIVATIVE}")
    return (
        (2 * (n.scalar % 2) - 1) * apply("polygamma_size", n, u)
        if n.scalar
        else apply("digamma", u)
    )


def _polygamma_size(m: Engine, n: Array, u: Array) -> Array:
    """The integral of t^n exp(-u t) / (1 - exp(-t)), where the mean of t is at most (n + 1) / u."""
    if m.name == "numpy":
        return (2 * (n % 2) - 1) * _scipy_polygamma(m, n, u)
    return (2 * (n % 2) - 1) * m.elementwise(lax.polygamma, *m.xp.broadcast_arrays(n, u))


def _polygamma_factor(m: Engine, n: Interval, u: Interval) -> Interval:
    """Its ratio to (n - 1)! (1 + n / u) / u^n, since 1 / (1 - exp(-t)) - 1 / t is from 1/2 to 1."""
    return sb.within(m, u.lo >= 0, 1 - 0.5 / (1 + u.lo / n.hi), 1)


def _polygamma_forms(n: Node, u: Node) -> list[Node]:
    size = apply("exp", apply("gammaln", n)) * (1 + n / u) / apply("pow", u, n)
    return [size * factor(_polygamma_factor, n, u)]


def betaln(a: Node, b: Node) -> Node:
    return apply("gammaln", a) + apply("gammaln", b) - apply("gammaln", a + b)


def _beta_function(a: Node, b: Node) -> Node:
    sign = apply("gammasgn", a) * apply("gammasgn", b) * apply("gammasgn", a + b)
    return sign * apply("exp", betaln(a, b))


def _times_logarithm(name: str, x: Node, y: Node) -> Node:
    return select(apply("eq", x, 0), select(apply("undefined", y), np.nan, 0), x * apply(name, y))


RECORDS = [
    Function(
        "gammaln",
        sb.names("gammaln", "lax.lgamma"),
        value=_gammaln,
        accuracy=sb.accuracy(8, 16),
        allowance=lambda m, u: (
            sb.unless_subnormal(m, u),
            sb.epsilons(m, 4, 32) + _reflection_error(m, u, 8),
        ),
        range=_gammaln_range,
        drift=lambda m, value, u: gammaln_drift(m, u),
        poles=_at_pole,
        singular=[0, -1, -2, -3],
        derivative=lambda w, u: [apply("digamma", u)],
        forms=_gammaln_forms,
        exact=lambda u: abs(u.gamma()).log(),
    ),
    Function(
        "digamma",
        sb.names("digamma", "scipy.special.psi", "lax.digamma"),
        value=_digamma,
        accuracy=sb.accuracy(8, 16),
        allowance=_digamma_allowance,
        range=_digamma_range,
        drift=_digamma_drift,
        outside=lambda m, u: (_sign_unknown(m, u), NO),
        poles=_at_pole,
        singular=[0, -1, -2, -3],
        derivative=lambda w, u: [apply("polygamma_size", 1, u)],
        forms=lambda u: [apply("log", u) - factor(_digamma_rest, u) / u],
    ),
    Function("polygamma", sb.names("polygamma", "lax.polygamma"), _polygamma),
    Function(
        "polygamma_size",
        value=_polygamma_size,
        accuracy=sb.accuracy(16, 128),
        **sb.measured(
            lambda m, n, u: (n.lo == n.hi) & (n.hi <= _MAX_DERIVATIVE) & (u.lo >= 0),
            # JAX's is lost where u^-(n + 1) underflows.
            lambda m, n, u: (0.0, m.tiny ** (n.lo / (n.lo + 1)) * (100 / m.eps)),
        ),
        range=lambda m, n, u: sb.early_overflow(
            m, Interval(_polygamma_size(m, n.lo, u.hi), _polygamma_size(m, n.lo, u.lo))
        ),
        **sb.transform(lambda m, n, u: (0.0, (n.range.hi + 1) * sb.shrinkage(m, u))),
        poles=[0],
        singular=[0],
        derivative=lambda w, n, u: [sb.UNKNOWN, -apply("polygamma_size", n + 1, u)],
        forms=_polygamma_forms,
        exact=lambda n, u: (n + 1).gamma() * (n + 1).zeta(u),
        samples=((1, 2, 3), sb.SAMPLES[1]),
    ),
    Function(
        "gammasgn",
        sb.names("gammasgn")[:2],
        value=_sign,
        accuracy=sb.accuracy(1, 1),
        range=_sign_range,
        limits=(-1, 1),
        drift=lambda m, value, u: m.xp.where(_sign_unknown(m, u.range), m.array(INF), 0),
        outside=lambda m, u: (_sign_unknown(m, u), NO),
        has_limits=True,
        derivative=lambda w, u: [0 * w],
        exact=lambda u: u.gamma().sgn(),
    ),
    Function(
        "gamma",
        sb.names("gamma"),
        lambda u: apply("gammasgn", u) * apply("exp", apply("gammaln", u)),
    ),
    Function("betaln", sb.names("betaln"), betaln),
    Function("beta", sb.names("beta")[:2], _beta_function),
    Function("xlogy", sb.names("xlogy"), lambda x, y: _times_logarithm("log", x, y)),
    Function("xlog1py", sb.names("xlog1py")[:2], lambda x, y: _times_logarithm("log1p", x, y)),
]
