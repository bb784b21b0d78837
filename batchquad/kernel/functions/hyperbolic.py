"""The hyperbolic functions and their inverses, the logistic function, and expm1(u) / u."""

import math
from typing import Any

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, of_average, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.circular import distance, of_secant
from batchquad.kernel.functions.elementary import exp_change, from_scipy, record, undone
from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import ONE, ZERO, Node, apply, select


def _exp(u: Node) -> Node:
    return apply("exp", u)


def _through_exp(m: Engine, u: Interval) -> tuple[Any, float]:
    """XLA takes exp(u - log 2), whose argument is rounded. Beyond 720 all has overflowed."""
    return m.xp.minimum(iv.magnitude(m, u), 720) if m.name == "jax" else 0.0, 0.0


def _cosh_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # The change is cosh u (cosh d - 1 + tanh u sinh d), and cosh T - 1 <= (T / 2) sinh T.
    share = m.xp.minimum(iv.magnitude(m, u.range) + 0.5 * u.drift, 1)
    return value.hi * m.xp.expm1(u.drift) * share


def _cosh_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # The logarithm's derivative is tanh z, which is at most min(1, |z|) sec(Im z). And cosh u is
    # exp(|u|) / 2 times 1 + exp(-2 |u|), which is at least 1.
    near = m.xp.minimum(iv.magnitude(m, u.range) + u.drift, 1) * of_secant(m, u.drift)
    change = exp_change(m, -2 * iv.mignitude(m, u.range), 2 * u.drift)
    return m.xp.fmin(near, u.drift + ratio_to_logarithm(m, change))


def _sinh_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # The change is sinh u (cosh d - 1) + cosh u sinh d, and |sinh u| < cosh u.
    return m.xp.hypot(iv.magnitude(m, value), 1.0) * m.xp.expm1(u.drift)


def _sinh_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # sinh u is u times the mean of exp(s u) over -1 <= s <= 1, and +-exp(|u|) / 2 times
    # 1 - exp(-2 |u|).
    top = -2 * iv.mignitude(m, u.range)
    change = exp_change(m, top, 2 * u.drift) / abs(m.xp.expm1(top))
    return m.xp.fmin(u.relative + of_secant(m, u.drift), u.drift + ratio_to_logarithm(m, change))


def _tanh_change(m: Engine, least: Array, drift: Array) -> Array:
    """Bounds |tanh(u + d) - tanh u| = |sinh d / (cosh u cosh(u + d))| for |u| >= least."""
    xp = m.xp
    # |cosh(a + i b)|^2 = sinh^2 a + cos^2 b. Where this bound on it is positive, no pole is near.
    # The cosine's series is cut after a negative term, and 1e-5 covers its rounding.
    grown, square = xp.expm1(xp.minimum(xp.maximum(least - drift, 0), 80)), drift * drift
    cosine = (1 - 1e-5) - square * (1 / 2 - square * (1 / 24 - square / 720))
    moved = xp.maximum(0.5 * (grown + grown / (1 + grown)), cosine)
    # sinh T / cosh u, written so that neither overflows.
    ratio = (xp.exp(drift - least) + m.tiny) * -xp.expm1(-2 * drift) / (1 + xp.exp(-2 * least))
    return ratio / abs(moved)


def _logistic(m: Engine, u: Array) -> Array:
    return from_scipy("expit")(m, u) if m.compiled else 1 / (1 + m.xp.exp(-u))


def _logistic_drift(m: Engine, value: Interval, u: Bound) -> Array:
    """The logistic function is (1 + tanh(u / 2)) / 2."""
    return 0.5 * _tanh_change(m, 0.5 * iv.mignitude(m, u.range), 0.5 * u.drift)


def _logistic_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # Its reciprocal is 1 + exp(-u), which changes as a mean of 1 and exp(-d) does. That is at
    # least 1, and is also exp(-u) times 1 + exp(u).
    right = ratio_to_logarithm(m, exp_change(m, -u.range.lo, u.drift))
    left = u.drift + ratio_to_logarithm(m, exp_change(m, u.range.hi, u.drift))
    return m.xp.fmin(of_average(m, u.drift), m.xp.fmin(left, right))


def _log_logistic_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # It is -w h(w) with w = exp(-u) and h(w) = log1p(w) / w, and |h' / h| <= 1 for |w| <= 1/2.
    near = u.range.lo - u.drift > 0.7
    return m.xp.where(near, u.drift + exp_change(m, -u.range.lo, u.drift), INF)


def _exprel(m: Engine, u: Array) -> Array:
    """It overflows where expm1 does, a little before it must."""
    xp, small = m.xp, abs(u) < 1e-20
    away = xp.where(small, 1e-20, u)
    value = xp.expm1(away) / xp.minimum(away, 1000)
    return xp.where(small, 1 + 0.5 * u, value) if m.compiled else value  # For JAX's derivative.


def _exprel_range(m: Engine, u: Interval) -> Interval:
    return Interval(_exprel(m, m.xp.minimum(u.lo, math.log(m.largest) - 0.1)), _exprel(m, u.hi))


def _exprel_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # It is the mean of exp(s u) over 0 <= s <= 1, and exp(max(u, 0)) (1 - exp(-|u|)) / |u|.
    top = -iv.mignitude(m, u.range)
    far = u.relative + ratio_to_logarithm(m, exp_change(m, top, u.drift) / abs(m.xp.expm1(top)))
    return m.xp.fmin(of_average(m, u.drift), far + m.xp.where(u.range.hi > 0, u.drift, 0))


def _exprel_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # Each exp(s u) in the mean changes by at most expm1(T) times itself.
    return value.hi * m.xp.expm1(m.xp.fmin(u.drift, _exprel_relative(m, value, u)))


def _asinh_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # At a distance R from +-i, the derivative at u + d is at most 1 / (R - |d|). In log u it is
    # z / sqrt(1 + z^2), and |1 + z^2| >= (1 + |z|^2) cos(arg z).
    direct = ratio_to_logarithm(m, u.drift / distance(m, iv.mignitude(m, u.range), 1.0))
    return m.xp.fmin(direct, of_secant(m, u.relative))


def _cosh_inverse(level: Node, u: Node) -> list[Node]:
    root = level.args[0] if level.op == "cosh" else _acosh(level)
    return [ZERO] if level is ONE else [root, -root]


def _acosh(u: Node) -> Node:
    return 2 * apply("asinh", apply("sqrt", 0.5 * (u - 1)))


def _atanh(u: Node) -> Node:
    return 0.5 * (apply("log1p", u) - apply("log1p", -u))


def _logit(u: Node) -> Node:
    return apply("log", u / (1 - u))


def _inside(lo: float, level: Node, root: Node) -> Node:
    """`root`, for a level strictly between `lo` and 1."""
    return select(apply("lt", lo, level) * apply("lt", level, 1), root, np.nan)


def _half_steps(name: str, u0: Node, d: Node) -> Node:
    return 2 * (apply(name, u0 + 0.5 * d) * apply("sinh", 0.5 * d))


def _tanh_difference(u0: Node, d: Node, u: Node) -> Node:
    return apply("tanh", d) * (ONE if u0 is ZERO else 1 - apply("tanh", u0) * apply("tanh", u))


def _asinh_difference(u0: Node, d: Node, u: Node) -> Node:
    if u0 is ZERO:
        return apply("asinh", d)
    # With u = sinh a and u0 = sinh b, tanh((a - b) / 2) = d / (cosh a + cosh b).
    return 2 * _atanh(d / (apply("sqrt", 1 + u**2) + apply("sqrt", 1 + u0**2)))


RECORDS = [
    Function("acosh", ("numpy.arccosh", "lax.acosh"), _acosh),
    Function("atanh", ("numpy.arctanh", "lax.atanh"), _atanh),
    Function("logit", ("scipy.special.logit",), _logit),
    record(
        "sinh",
        Accuracy(4, 8),
        Accuracy(10, 10),
        allowance=_through_exp,
        drift=_sinh_drift,
        relative=_sinh_relative,
        derivative=lambda w, u: [apply("cosh", u)],
        slope_at_zero=1,
        forms=lambda u: [s * 0.5 * _exp(s * u) * (1 - _exp(-2 * s * u)) for s in (1, -1)],
        inverse=lambda level, u: undone("sinh", level, apply("asinh", level)),
        difference=lambda u0, d, u: _half_steps("cosh", u0, d),
        series=lambda s: s.sinh(),
        over_argument=lambda u: 0.5 * (apply("exprel", u) + apply("exprel", -u)),
    ),
    record(
        "cosh",
        Accuracy(4, 8),
        Accuracy(6, 6),
        allowance=_through_exp,
        range=lambda m, u: Interval(*map(m.xp.cosh, iv.absolute(m, u))),
        limits=(1, INF),
        drift=_cosh_drift,
        relative=_cosh_relative,
        derivative=lambda w, u: [apply("sinh", u)],
        forms=lambda u: [0.5 * _exp(s * u) * (1 + _exp(-2 * s * u)) for s in (1, -1)],
        inverse=_cosh_inverse,
        difference=lambda u0, d, u: _half_steps("sinh", u0, d),
        series=lambda s: s.cosh(),
        minus={1: lambda u: 2 * apply("sinh", 0.5 * u) ** 2},
    ),
    record(
        "tanh",
        Accuracy(4, 8),
        Accuracy(10, 10),
        limits=(-1, 1),
        drift=lambda m, value, u: _tanh_change(m, iv.mignitude(m, u.range), u.drift),
        derivative=lambda w, u: [(1 / apply("cosh", u)) ** 2],
        slope_at_zero=1,
        inverse=lambda level, u: undone("tanh", level, _inside(-1, level, _atanh(level))),
        difference=_tanh_difference,
        series=lambda s: s.tanh(),
        minus={
            1: lambda u: -2 * apply("logistic", -2 * u),
            -1: lambda u: 2 * apply("logistic", 2 * u),
        },
    ),
    record(
        "asinh",
        Accuracy(4, 8),
        Accuracy(8, 8),
        aliases=("numpy.arcsinh", "lax.asinh"),
        drift=_asinh_drift,
        uses_relative=True,
        derivative=lambda w, u: [1 / apply("sqrt", 1 + u**2)],
        slope_at_zero=1,
        forms=lambda u: [s * apply("log", s * u + apply("sqrt", 1 + u**2)) for s in (1, -1)],
        inverse=lambda level, u: undone("asinh", level, apply("sinh", level)),
        difference=_asinh_difference,
        series=lambda s: s.asinh(),
    ),
    record(
        "logistic",
        Accuracy(6, 10),
        Accuracy(6, 6),
        aliases=("scipy.special.expit", "lax.logistic"),
        value=_logistic,
        exact=lambda u: 1 / (1 + (-u).exp()),
        limits=(0, 1),
        drift=_logistic_drift,
        relative=_logistic_relative,
        derivative=lambda w, u: [w * apply("logistic", -u)],
        forms=lambda u: [1 / (1 + _exp(-u)), _exp(u) / (1 + _exp(u))],
        inverse=lambda level, u: [
            ZERO if level.scalar == 0.5 else _inside(0, level, _logit(level))
        ],
        difference=lambda u0, d, u: 0.5 * _tanh_difference(0.5 * u0, 0.5 * d, 0.5 * u),
        series=lambda s: 1 / (1 + (-s).exp()),
        minus={1: lambda u: -apply("logistic", -u), 0.5: lambda u: 0.5 * apply("tanh", 0.5 * u)},
    ),
    record(
        "log_logistic",
        Accuracy(6, 10),
        Accuracy(288, 8),
        aliases=("scipy.special.log_expit",),
        value=lambda m, u: -m.xp.logaddexp(0.0, -u),
        exact=lambda u: -(-u).exp().log1p(),
        limits=(-INF, 0),
        drift=_logistic_relative,
        relative=_log_logistic_relative,
        derivative=lambda w, u: [apply("logistic", -u)],
        forms=lambda u: [-apply("log1p", _exp(-u)), u - apply("log1p", _exp(u))],
    ),
    record(
        "exprel",
        Accuracy(5, 9),
        Accuracy(10, 10),
        aliases=("scipy.special.exprel",),
        value=_exprel,
        exact=lambda u: u.expm1() / u if u != 0 else u + 1,
        range=_exprel_range,
        limits=(0, INF),
        drift=_exprel_drift,
        relative=_exprel_relative,
        uses_relative=True,
        derivative=lambda w, u: [select(apply("eq", u, 0), 0.5, (_exp(u) - w) / u)],
        forms=lambda u: [(_exp(u) - 1) / u],
        series=lambda s: (s.exp() - 1) / s,
    ),
]
