"""The incomplete gamma and beta functions."""

import math
from typing import Any

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.gamma import LEAST_AT, betaln, gammaln_drift
from batchquad.kernel.functions.record import Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply, select

MAX_SHAPE = 10_000
"""They are proven for shapes up to this."""

_gammaln, _beta = sb.library("gammaln"), sb.library("betainc")


def _by_shape(m: Engine, a: Bound, u: Bound) -> Array:
    """Bounds the change of log(u^a / gamma(a))."""
    moved = sb.times(m, a.drift, lambda: sb.log_size(m, u.range) + u.relative)
    return a.range.hi * u.relative + moved + gammaln_drift(m, a)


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
    least = iv.down(m, _gammaln(m, xp.clip(LEAST_AT, *a.range)), 64, 64 * m.eps)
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
    of_factor = _by_shape(m, a, u) + gammaln_drift(m, b) + gammaln_drift(m, total)
    return of_factor, by_u + by_b + _by_power(m, a, b.range.hi)


def _beta_derivative(w: Node, a: Node, b: Node, u: Node) -> list[Node]:
    density = apply("pow", u, a - 1) * apply("pow", 1 - u, b - 1) * apply("exp", -betaln(a, b))
    return [sb.UNKNOWN, sb.UNKNOWN, density]


def _beta_forms(a: Node, b: Node, u: Node) -> list[Node]:
    return [apply("pow", u, a) * (apply("exp", -betaln(a, b)) / a) * factor(_beta_factor, b, u)]


def _betainc(a: Node, b: Node, u: Node) -> Node:
    """Close to 1 through 1 - u, which is known there to all its digits."""
    upper = 1 - apply("incomplete_beta", b, a, 1 - u)
    return select(apply("lt", u, 1 - 2.0**-12), apply("incomplete_beta", a, b, u), upper)


RECORDS = [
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
