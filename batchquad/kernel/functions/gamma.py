"""The gamma function and its kin, and the incomplete gamma and beta functions."""

import math
from typing import Any

import numpy as np
from jax import lax

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, Obstacle, apply, select

MAX_SHAPE = 10_000
"""The incomplete functions are proven for shapes up to this."""

_MAX_DERIVATIVE = 4
_LEAST_AT, _LEAST = 1.4616321449683623, -0.12148629053584962  # The minimum of gammaln on u > 0.
_gammaln, _digamma = sb.library("gammaln"), sb.library("digamma")
_beta, _scipy_polygamma = sb.library("betainc"), sb.library("polygamma")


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


def _gammaln_drift(m: Engine, u: Bound) -> Any:
    """The integral of digamma along the radius. Its drift is convex in T, whence the half."""
    return sb.times(m, u.drift, lambda: _digamma_size(m, u.range) + _digamma_drift(m, None, u) / 2)


def _gammaln_range(m: Engine, u: Interval) -> Interval:
    """It is convex between its poles."""
    xp, first, last = m.xp, _gammaln(m, u.lo), _gammaln(m, u.hi)
    positive = xp.where(u.hi < _LEAST_AT, last, xp.where(u.lo > _LEAST_AT, first, _LEAST))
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


def _betaln(a: Node, b: Node) -> Node:
    return apply("gammaln", a) + apply("gammaln", b) - apply("gammaln", a + b)


def _beta_function(a: Node, b: Node) -> Node:
    sign = apply("gammasgn", a) * apply("gammasgn", b) * apply("gammasgn", a + b)
    return sign * apply("exp", _betaln(a, b))


def _times_logarithm(name: str, x: Node, y: Node) -> Node:
    return select(apply("eq", x, 0), select(apply("undefined", y), np.nan, 0), x * apply(name, y))


def _by_shape(m: Engine, a: Bound, u: Bound) -> Array:
    """Bounds the change of log(u^a / gamma(a))."""
    moved = sb.times(m, a.drift, lambda: sb.log_size(m, u.range) + u.relative)
    return a.range.hi * u.relative + moved + _gammaln_drift(m, a)


def _by_power(m: Engine, a: Bound, reach: Array) -> Any:
    """The growth of the integral of t^(a - 1) w(t) over [0, 1] as a falls, if w(t) / w(0) is 1 / e
    or more up to t = 1 / (1 + reach), and w falls. The mean of -log t is then at most this rate.
    """
    least = m.xp.where(a.drift < 0.99 * a.range.lo, a.range.lo - a.drift, 0)
    return sb.times(m, a.drift, lambda: m.xp.log1p(reach) + 2 / least)


def _lower_growth(m: Engine, a: Bound, u: Bound) -> tuple[Any, Any]:
    # P = u^a / gamma(a) times the integral of t^(a - 1) exp(-u t) over [0, 1]. The mean of t is
    # at most 1 and at most a / u.
    by_u = m.xp.fmin(u.drift, a.range.hi * sb.shrinkage(m, u))
    return _by_shape(m, a, u), by_u + _by_power(m, a, u.range.hi)


def _upper_growth(m: Engine, a: Bound, u: Bound) -> tuple[Any, Any]:
    # Q = exp(-u) u^a / gamma(a) times the integral of (1 + t)^(a - 1) exp(-u t) over t > 0. The
    # mean of t is at most max(a, 1) / u, and Jensen's inequality gives that of log(1 + t).
    most = m.xp.maximum(a.range.hi + a.drift, 1)
    by_a = sb.times(m, a.drift, lambda: m.xp.log1p(most / u.range.lo))
    return u.drift + _by_shape(m, a, u), most * sb.shrinkage(m, u) + by_a


def _density_drift(m: Engine, a: Bound, u: Bound) -> Array:
    """T times the largest |z^(a - 1) exp(-z)| / gamma(a), where the shape stays put."""
    xp, radius, ratio = m.xp, u.drift, sb.fraction(m, u)

    def exponent(shape: Array) -> Array:
        # For a >= 1, |z| <= u + T, and the bound is greatest at the mode. Else |z| >= u - T.
        mode = xp.clip(shape - 1 - radius, u.range.lo, u.range.hi)
        power = (shape - 1) * xp.log(xp.where(shape < 1, mode * (1 - ratio), mode + radius))
        return iv.up(m, xp.where(shape == 1, 0, power), 8, 128 * m.eps) - iv.down(m, mode, 8)

    # That is convex in a, so it is greatest at an end.
    top = xp.maximum(exponent(a.range.lo), exponent(a.range.hi))
    least = iv.down(m, _gammaln(m, xp.clip(_LEAST_AT, *a.range)), 64, 64 * m.eps)
    analytic = (a.drift == 0) & ((ratio < 0.99) | sb.is_whole(m, a.range))
    return xp.where(analytic, radius * (xp.exp(top - least + iv.up(m, radius, 8)) + m.tiny), INF)


def _shapes_known(m: Engine, *args: Interval) -> Array:
    first, last = args[0], args[-2]
    least, most = m.xp.minimum(first.lo, last.lo), m.xp.maximum(first.hi, last.hi)
    return (least > m.tiny**0.5) & (most <= MAX_SHAPE)


def _shapes_allowance(m: Engine, *args: Interval) -> tuple[Any, Any]:
    """Libraries take the exponential of a sum of logarithms. At small shapes JAX's also
    subtracts one tail from 1.
    """
    *shapes, u = args
    total = sum(a.hi for a in shapes)
    size = m.xp.fmin(u.hi + total * sb.log_size(m, u), -math.log(m.tiny))
    steps = 8 * (size + total * m.xp.log(2 + total))
    small = 1 + sum(m.xp.maximum(4 / a.lo - 4, 0) for a in shapes)
    return sb.epsilons(m, steps, (steps + 64) * small - 64), sb.early_underflow(m)


def _lower_factor(m: Engine, a: Interval, u: Interval) -> Interval:
    """A mean of exp(-u t) over [0, 1]."""
    return sb.within(m, (a.lo > 0) & (u.lo >= 0), m.xp.exp(-u.hi), 1)


def _upper_factor(m: Engine, a: Interval, u: Interval) -> Interval:
    """The mean of (1 + s / u)^(a - 1) under exp(-s): between 1 and that of exp((a - 1) s / u)."""
    lo, hi = 1 / (1 + 1 / u.lo), 1 / (1 - m.xp.maximum(a.hi - 1, 0) / u.lo)
    return sb.within(m, (a.lo > 0) & (u.lo > 2 * a.hi), lo, hi)


def _beta_factor(m: Engine, b: Interval, u: Interval) -> Interval:
    """A mean of (1 - u t)^(b - 1) over [0, 1]."""
    reach = m.xp.maximum(b.hi, 1) * ratio_to_logarithm(m, u.hi)
    return sb.within(m, (b.lo > 0) & (u.lo >= 0) & (reach < 4), m.xp.exp(-reach), m.xp.exp(reach))


def _density(a: Node, u: Node) -> Node:
    return apply("pow", u, a - 1) * apply("exp", -u) * apply("exp", -apply("gammaln", a))


def _incomplete(name: str, other: str, primitive: str, sign: int) -> Function:
    """P (sign 1) or Q (sign -1)."""
    value = sb.library(name)
    own, others = map(sb.transform, (_lower_growth, _upper_growth)[::sign])

    def drift(m: Engine, w: Interval, a: Bound, u: Bound) -> Array:
        """P and Q change by the same amount."""
        found = own["drift"](m, w, a, u), others["drift"](m, Interval(0, 1 - w.lo), a, u)
        return m.xp.fmin(m.xp.fmin(*found), _density_drift(m, a, u))

    def enclose(m: Engine, a: Interval, u: Interval) -> Interval:
        """P rises with u and falls with a."""
        return Interval(*(value(m, a.hi, u.lo), value(m, a.lo, u.hi))[::sign])

    def forms(a: Node, u: Node) -> list[Node]:
        start = apply("pow", u, a) * apply("exp", -apply("gammaln", a + 1))
        lower, upper = (
            start * factor(_lower_factor, a, u),
            _density(a, u) * factor(_upper_factor, a, u),
        )
        return [lower, 1 - upper] if sign > 0 else [upper, 1 - lower]

    return Function(
        name,
        sb.names(name, primitive),
        value=value,
        accuracy=sb.accuracy(384, 64),
        **sb.measured(_shapes_known, _shapes_allowance),
        range=enclose,
        limits=(0, 1),
        drift=drift,
        relative=own["relative"],
        uses_relative=True,
        domain=(0, INF),
        singular=[0],
        derivative=lambda w, a, u: [sb.UNKNOWN, sign * _density(a, u)],
        forms=forms,
        exact=lambda a, u: (u.gamma_lower if sign > 0 else u.gamma_upper)(a, regularized=1),
        samples=sb.SAMPLES,
        minus={1: lambda a, u: -apply(other, a, u)},
    )


def _beta_growth(m: Engine, a: Bound, b: Bound, u: Bound) -> tuple[Any, Any]:
    # I = u^a / B(a, b) times the integral of t^(a - 1) (1 - u t)^(b - 1) over [0, 1], in which
    # log(1 - u t) is at most log(1 - u) in size, and changes by no more than that does.
    rest = ratio_to_logarithm(m, u.drift / abs(m.xp.maximum(1 - u.range.hi, 0)))
    by_u = m.xp.maximum(b.range.hi - 1, 1 - b.range.lo) * rest
    by_b = sb.times(m, b.drift, lambda: rest - m.xp.log1p(-u.range.hi))
    total = Bound(iv.add(m, a.range, b.range), a.drift + b.drift)
    of_factor = _by_shape(m, a, u) + _gammaln_drift(m, b) + _gammaln_drift(m, total)
    return of_factor, by_u + by_b + _by_power(m, a, b.range.hi)


def _beta_derivative(w: Node, a: Node, b: Node, u: Node) -> list[Node]:
    density = apply("pow", u, a - 1) * apply("pow", 1 - u, b - 1) * apply("exp", -_betaln(a, b))
    return [sb.UNKNOWN, sb.UNKNOWN, density]


def _beta_forms(a: Node, b: Node, u: Node) -> list[Node]:
    return [apply("pow", u, a) * (apply("exp", -_betaln(a, b)) / a) * factor(_beta_factor, b, u)]


def _betainc(a: Node, b: Node, u: Node) -> Node:
    """Close to 1 through 1 - u, which is known there to all its digits."""
    upper = 1 - apply("incomplete_beta", b, a, 1 - u)
    return select(apply("lt", u, 1 - 2.0**-12), apply("incomplete_beta", a, b, u), upper)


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
        drift=lambda m, value, u: _gammaln_drift(m, u),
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
    Function("betaln", sb.names("betaln"), _betaln),
    Function("beta", sb.names("beta")[:2], _beta_function),
    Function("xlogy", sb.names("xlogy"), lambda x, y: _times_logarithm("log", x, y)),
    Function("xlog1py", sb.names("xlog1py")[:2], lambda x, y: _times_logarithm("log1p", x, y)),
    _incomplete("gammainc", "gammaincc", "lax.igamma", 1),
    _incomplete("gammaincc", "gammainc", "lax.igammac", -1),
    Function("betainc", sb.names("betainc", "lax.regularized_incomplete_beta"), _betainc),
    Function(
        "incomplete_beta",
        value=_beta,
        accuracy=sb.accuracy(64, 640),
        **sb.measured(_shapes_known, _shapes_allowance),
        range=lambda m, a, b, u: Interval(_beta(m, a.hi, b.lo, u.lo), _beta(m, a.lo, b.hi, u.hi)),
        limits=(0, 1),
        **sb.transform(_beta_growth),
        domain=(0, 1),
        singular=[0],
        derivative=_beta_derivative,
        forms=_beta_forms,
        exact=lambda a, b, u: u.beta_lower(a, b, regularized=1),
        samples=(sb.SAMPLES[0], (0.7, 3), (0.002, 0.1, 0.3, 0.55, 0.7)),
    ),
]
