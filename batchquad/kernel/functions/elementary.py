"""Exponentials, logarithms, powers, sines and cosines."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, of_average, power_drift, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.record import Accuracy, Function, increasing
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import ONE, PI, ZERO, Node, apply, constant, in_order, select

TURNS = 8
"""The zeros and crests of a sine are solved for up to this many half-turns from 0."""


def _library(name: str) -> Callable[..., Array]:
    return lambda m, *u: getattr(m.xp, name)(*u)


def from_scipy(name: str) -> Callable[..., Array]:
    """The `value` that SciPy and JAX both have under this name. They are imported on first use."""
    modules = {"numpy": "scipy.special", "jax": "jax.scipy.special"}
    return lambda m, *u: m.elementwise(getattr(import_module(modules[m.name]), name), *u)


def record(name: str, numpy: Accuracy, jax: Accuracy, **fields: Any) -> Function:
    """Unless `fields` says otherwise: increasing, and so named in the array API, NumPy and lax."""
    value = fields.setdefault("value", _library(name))
    fields = {"range": increasing(value), "has_limits": True, **fields}
    aliases = fields.pop("aliases", (f"numpy.{name}", f"lax.{name}"))
    return Function(name, aliases, accuracy={"numpy": numpy, "jax": jax}, **fields)


def _if_not_negative(level: Node, result: Node) -> Node:
    return select(apply("le", 0, level), result, np.nan)


def exp_change(m: Engine, top: Array, drift: Array) -> Array:
    """Bounds |exp(u + d) - exp(u)| for u <= top, since expm1(T) <= exp(T) min(T, 1)."""
    # One exponential is taken, since either factor may be out of range.
    return (m.xp.exp(top + drift) + m.tiny) * m.xp.minimum(drift, 1)


def _exp_drift(m: Engine, value: Interval, u: Bound) -> Array:
    xp, top = m.xp, u.range.hi
    # A negative u that turns by under a right angle keeps a real part below top exp(-rho) cos(rho),
    # and cos(rho) >= 1 - rho^2 / 2. The change is at most the sum of the two values' sizes.
    turn = xp.minimum(u.relative, 1.4)
    inside = 2 * (xp.exp(top * xp.exp(-turn) * (0.999 - 0.5 * turn**2)) + m.tiny)
    return xp.fmin(exp_change(m, top, u.drift), xp.where((top < 0) & (turn < 1.4), inside, INF))


def _exp_difference(u0: Node, d: Node, u: Node) -> Node:
    return (ONE if u0 is ZERO else apply("exp", u0)) * apply("expm1", d)


def _log_difference(u0: Node, d: Node, u: Node) -> Node:
    """log1p(d / u0) loses a u that decays, but sinh(log(q) / 2) = (q - 1) / 2 sqrt(q) does not."""
    plain = ("variable", "add", "sub", "neg", "mul", "power")
    steps = [v for v in in_order([u]) if v.varies]
    if all(v.op in plain or (v.op == "div" and not v.args[1].varies) for v in steps):
        return apply("log1p", d / u0)
    return 2 * apply("asinh", 0.5 * d / (apply("sqrt", u) * apply("sqrt", u0)))


def undone(name: str, level: Node, otherwise: Node) -> list[Node]:
    """Where `name`, which increases through the origin, is at a level."""
    return [ZERO if level is ZERO else level.args[0] if level.op == name else otherwise]


def _expm1_relative(m: Engine, value: Interval, u: Bound) -> Array:
    # expm1(u) is u times the mean of exp(s u) over 0 <= s <= 1. It is also exp(u) times
    # 1 - exp(-u), whose relative change is (1 - exp(-d)) / expm1(u).
    far = u.drift + ratio_to_logarithm(m, m.xp.expm1(u.drift) / iv.mignitude(m, value))
    return m.xp.fmin(u.relative + of_average(m, u.drift), far)


def _log_range(m: Engine, u: Interval) -> Interval:
    return Interval(m.xp.log(u.lo), m.xp.log(u.hi))


def _log1p_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # The change is log(1 + d / (1 + u)). For u >= 0 it is also that of a mean of 1 and exp(z),
    # where z is the change of log u.
    direct = ratio_to_logarithm(m, u.drift / abs(m.xp.clip(1 + u.range.lo, 0, 1 / m.tiny)))
    return m.xp.fmin(direct, m.xp.where(u.range.lo >= 0, of_average(m, u.relative), INF))


def _sqrt_series(s: Any) -> Any:
    root = s[0].sqrt() if s[0] > 0 and (s[0].p * s[0].q).is_square() else 1
    return (s / root**2).sqrt() * root


def _is_whole(m: Engine, a: Interval) -> Array:
    return (a.lo == a.hi) & (m.xp.floor(a.lo) == a.lo)


def _pow_range(m: Engine, u: Interval, a: Interval) -> Interval:
    """|u|^a is monotone in |u| and in a, so its extremes are at corners."""
    xp, whole = m.xp, _is_whole(m, a)
    signed = (u.lo < 0) & (xp.floor(a.hi) >= a.lo)  # A negative base has powers at whole exponents.
    size = iv.where(m, signed, iv.absolute(m, u), iv.clip(m, u, 0, INF))
    corners = [abs(base) ** exponent for base in size for exponent in a[a.lo is a.hi :]]
    least, most = (pick(xp.stack(xp.broadcast_arrays(*corners)), 0) for pick in (xp.min, xp.max))
    odd = signed & ~(whole & (a.lo % 2 == 0))
    return Interval(xp.where(odd, -most, least), xp.where(odd & whole & (u.hi < 0), -least, most))


def _pow_relative(m: Engine, value: Interval, u: Bound, a: Bound) -> Array:
    # The change of a log u, by the rule for products. A negative u needs an exponent that is fixed.
    size = iv.magnitude(m, _log_range(m, iv.absolute(m, u.range)))
    by_exponent = m.xp.where(u.range.lo < 0, INF, a.drift * (size + u.relative))
    return iv.magnitude(m, a.range) * u.relative + m.xp.where(a.drift == 0, 0, by_exponent)


def _pow_drift(m: Engine, value: Interval, u: Bound, a: Bound) -> Array:
    general = iv.magnitude(m, value) * m.xp.expm1(_pow_relative(m, value, u, a))
    polynomial = _is_whole(m, a.range) & (a.range.lo >= 0) & (a.drift == 0)
    if m.everywhere(~polynomial):
        return general
    direct = m.xp.where(a.range.lo == 0, 0, power_drift(m, u, a.range.lo))
    return m.xp.where(polynomial, m.xp.fmin(general, direct), general)


def _pow_outside(m: Engine, u: Interval, a: Interval) -> tuple[Array, Array]:
    fractional = m.xp.floor(a.hi) < a.lo
    return (u.lo < 0) & ~_is_whole(m, a), (u.hi < 0) & (u.lo > -INF) & fractional


def _pow_inverse(level: Node, u: Node, a: Node) -> list[Node]:
    """Only positive roots, and for a = 0 only 1: elsewhere `difference` is 0 times infinity."""
    if level.op == "pow" and level.args[1] is a:
        root = level = level.args[0]
    else:
        root = ONE if level is ONE else apply("pow", level, 1 / a)
    root = select(apply("lt", 0, level), root, np.nan)
    return (
        [] if level is ZERO else [root if level is ONE else select(apply("eq", a, 0), np.nan, root)]
    )


def _pow_derivative(w: Node, u: Node, a: Node) -> tuple[Node, Node]:
    by_base = select(apply("eq", a, 0), 0, a * apply("pow", u, a - 1))
    return by_base, w * apply("log", u)


def wave_range(name: str, m: Engine, u: Interval) -> Interval:
    """The values at the ends, and 1 or -1 if a crest or a trough may lie between."""
    xp = m.xp
    crest = 0.25 if name == "sin" else 0.0
    first, last = (getattr(xp, name)(end) for end in u)
    # Turns from the first crest; 4 epsilons cover pi, the product and the difference.
    lo, hi = iv.widened(m, Interval(*(end * (0.5 / np.pi) - crest for end in u)), 4, 4 * m.eps)
    has_crest, has_trough = xp.floor(hi) >= lo, xp.floor(hi + 0.5) >= lo + 0.5
    return Interval(
        xp.where(has_trough, -1, xp.minimum(first, last)),
        xp.where(has_crest, 1, xp.maximum(first, last)),
    )


def _wave_drift(m: Engine, value: Interval, u: Bound) -> Array:
    # g(u + d) - g(u) = g(u) (cos d - 1) + g'(u) sin d, with g'^2 = 1 - g^2. Its modulus is at most
    # expm1(T) times each of 1 and |g| T / 2 + |g'|, since cosh T - 1 <= (T / 2) sinh T.
    least = iv.mignitude(m, value)
    slope = m.xp.sqrt((1 - least) * (1 + least))
    return m.xp.expm1(u.drift) * m.xp.minimum(0.5 * u.drift * iv.magnitude(m, value) + slope, 1)


def _wave_inverse(name: str, level: Node, u: Node) -> list[Node]:
    quarter = {"sin": {0: 0, 1: 0.5, -1: 1.5}, "cos": {1: 0, 0: 0.5, -1: 1}}[name].get(level.scalar)  # type: ignore[call-overload]
    if quarter is not None:
        halves = (quarter + k for k in range(-TURNS, TURNS + 1, 1 + (level.scalar != 0)))
        return [PI * half if half else ZERO for half in sorted(halves, key=abs)]
    if level.op == name:
        first = level.args[0]
    else:  # atan2(c, sqrt(1 - c^2)) is arcsin c.
        other = apply("sqrt", (1 - level) * (1 + level))
        first = apply("atan2", *((level, other) if name == "sin" else (other, level)))
    return [first, PI - first] if name == "sin" else [first, -first, 2 * PI - first]


def _wave(name: str, **fields: Any) -> Function:
    return Function(
        name,
        (f"numpy.{name}", f"lax.{name}"),
        value=_library(name),
        accuracy={"numpy": Accuracy(4, 4), "jax": Accuracy(2, 2)},
        range=partial(wave_range, name),
        limits=(-1, 1),
        drift=_wave_drift,
        inverse=partial(_wave_inverse, name),
        series=lambda s: getattr(s, name)(),
        **fields,
    )


def _exp_inverse(level: Node, u: Node) -> list[Node]:
    return [ZERO if level is ONE else level.args[0] if level.op == "exp" else apply("log", level)]


def _log_inverse(level: Node, u: Node) -> list[Node]:
    if level.op == "log":
        return [select(apply("lt", 0, level.args[0]), level.args[0], np.nan)]
    return [ONE if level is ZERO else apply("exp", level)]


RECORDS = [
    record(
        "exp",
        Accuracy(4, 8),
        Accuracy(3, 5),
        limits=(0, INF),
        drift=_exp_drift,
        uses_relative=True,
        relative=lambda m, value, u: u.drift,
        derivative=lambda w, u: [w],
        inverse=_exp_inverse,
        difference=_exp_difference,
        series=lambda s: s.exp(),
        between=lambda u, v, d: (
            apply("exp", apply("max", u, v)) * d * apply("exprel", -apply("abs", d))
        ),
        minus={1: lambda u: apply("expm1", u)},
    ),
    record(
        "expm1",
        Accuracy(4, 8),
        Accuracy(8, 8),
        aliases=["numpy.expm1", "lax.expm1", "scipy.special.expm1"],
        limits=(-1, INF),
        drift=lambda m, value, u: exp_change(m, u.range.hi, u.drift),
        relative=_expm1_relative,
        derivative=lambda w, u: [apply("exp", u)],
        slope_at_zero=1,
        forms=lambda u: [apply("exp", u) - 1],
        inverse=lambda level, u: undone("expm1", level, apply("log1p", level)),
        difference=_exp_difference,
        series=lambda s: s.exp() - 1,
        over_argument=lambda u: apply("exprel", u),
        minus={-1: lambda u: apply("exp", u)},
    ),
    record(
        "log",
        Accuracy(4, 8),
        Accuracy(2, 3),
        drift=lambda m, value, u: u.relative,
        uses_relative=True,
        domain=(0, INF),
        poles=[0],
        singular=[0],
        derivative=lambda w, u: [1 / u],
        inverse=_log_inverse,
        difference=_log_difference,
        series=lambda s: s.log(),
    ),
    record(
        "log1p",
        Accuracy(4, 8),
        Accuracy(288, 6),
        aliases=["numpy.log1p", "lax.log1p", "scipy.special.log1p"],
        drift=_log1p_drift,
        uses_relative=True,
        domain=(-1, INF),
        poles=[-1],
        singular=[-1],
        derivative=lambda w, u: [1 / (1 + u)],
        slope_at_zero=1,
        forms=lambda u: [apply("log", 1 + u)],
        inverse=lambda level, u: [ZERO if level is ZERO else apply("expm1", level)],
        difference=lambda u0, d, u: apply("log1p", d / (1 + u0)),
        series=lambda s: (1 + s).log(),
        over_argument=lambda u: 1 / apply("exprel", apply("log1p", u)),
    ),
    record(
        "sqrt",
        Accuracy(1, 1),
        Accuracy(1, 1),
        limits=(0, INF),
        drift=lambda m, value, u: value.hi * m.xp.expm1(0.5 * u.relative),
        relative=lambda m, value, u: 0.5 * u.relative,
        uses_relative=True,
        domain=(0, INF),
        singular=[0],
        derivative=lambda w, u: [0.5 / w],
        inverse=lambda level, u: [] if level is ZERO else [_if_not_negative(level, level**2)],
        difference=lambda u0, d, u: d / (apply("sqrt", u) + apply("sqrt", u0)),
        series=_sqrt_series,
    ),
    Function(
        "pow",
        ("numpy.power", "numpy.float_power", "lax.pow"),
        value=lambda m, u, a: u**a,
        exact=lambda u, a: u**a,
        accuracy={"numpy": Accuracy(4, 8), "jax": Accuracy(4, 4)},
        range=_pow_range,
        drift=_pow_drift,
        relative=_pow_relative,
        uses_relative=True,
        place=0,
        outside=_pow_outside,
        poles=lambda m, u, a: iv.holds(u, 0) & (a.lo < 0),
        singular=[0],
        derivative=_pow_derivative,
        inverse=_pow_inverse,
        difference=lambda u0, d, u, a: (
            apply("pow", u0, a) * apply("expm1", a * _log_difference(u0, d, u))
        ),
    ),
    _wave(
        "sin",
        derivative=lambda w, u: [apply("cos", u)],
        over_argument=lambda u: apply("sinc", u),
        between=lambda u, v, d: half_angles("cos", 2, v, d),
        slope_at_zero=1,
        difference=lambda u0, d, u: apply("sin", d) if u0 is ZERO else half_angles("cos", 2, u0, d),
    ),
    _wave(
        "cos",
        derivative=lambda w, u: [-apply("sin", u)],
        difference=lambda u0, d, u: half_angles("sin", -2, u0, d),
        between=lambda u, v, d: half_angles("sin", -2, v, d),
        minus={
            1: lambda u: -2 * apply("sin", 0.5 * u) ** 2,
            -1: lambda u: 2 * apply("cos", 0.5 * u) ** 2,
        },
    ),
]


def half_angles(name: str, scale: float, u0: Node, d: Node) -> Node:
    """scale * name(u0 + d / 2) * sin(d / 2), with whole quarter-turns in u0 taken out exactly."""
    half = d * 0.5
    turns = {ZERO: 0.0, PI: 1.0, -PI: -1.0}.get(u0)
    if u0.op == "mul" and PI in u0.args:
        turns = u0.args[u0.args[0] is PI].scalar
    if turns is None or 2 * turns % 1:
        return scale * apply(name, u0 + half) * apply("sin", half)
    quarters = int(2 * turns) + (name == "cos")
    wave = apply("cos" if quarters % 2 else "sin", half)
    return constant(scale if quarters % 4 < 2 else -scale) * (wave * apply("sin", half))
