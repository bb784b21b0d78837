"""What the records of special functions share (docs/special-functions.md, "Mechanisms").

In their comments u is a real argument and z = u + d with |d| <= T; an order v moves by up to S.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from flint import fmpq

from batchquad import special
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.record import Accuracy
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply, constant, select

UNKNOWN = constant(np.nan)
"""Stands for a derivative by an order, which has no closed form."""

SAMPLES = ((0.3, 2, 5.5), (0.002, 0.05, 0.4, 0.9, 1.7, 2.6, 6.1, 13.3))
WHOLE_SAMPLES = ((0, 2, 5), SAMPLES[1])
"""Orders and arguments at which a machine is checked."""

_ROUNDED = 2.0**-29  # float64's epsilon in float32's.


def names(name: str, *others: str) -> tuple[str, ...]:
    return *(f"{m}.special.{name}" for m in ("scipy", "jax.scipy", "batchquad")), *others


def library(name: str, part: int | None = None) -> Callable[..., Array]:
    """SciPy's function, computed in float64 and rounded, or that of `batchquad.special` in JAX."""
    whole = getattr(special, name)
    function = whole if part is None else lambda u: whole(u)[part]

    def value(m: Engine, *args: Any) -> Array:
        if m.name == "numpy":
            return np.asarray(function(*(np.asarray(arg, np.float64) for arg in args)), m.dtype)
        return m.elementwise(function, *args)

    return value


def accuracy(scipy: float, jax: float) -> dict[str, Accuracy]:
    """Of a `library` function, from the epsilons that each library errs by."""
    return {"numpy": Accuracy(scipy, 2), "jax": Accuracy(jax, jax)}


def epsilons(m: Engine, scipy: Any, jax: Any) -> Any:
    """The same for an `allowance`."""
    return jax if m.name != "numpy" else scipy if m.dtype.itemsize == 8 else scipy * _ROUNDED


def early_underflow(m: Engine) -> float:
    """An absolute allowance for functions whose steps underflow before their results do."""
    return m.tiny**0.85 / m.eps


def early_overflow(m: Engine, found: Interval) -> Interval:
    """The range of a function whose steps overflow before its result does."""
    most = m.largest**0.85
    return Interval(m.xp.minimum(found.lo, most), m.xp.where(found.hi < most, found.hi, INF))


def unless_subnormal(m: Engine, u: Interval) -> Array:
    """A relative allowance for functions that SciPy gets wrong at subnormal arguments."""
    least = iv.mignitude(m, u)
    return m.xp.where((least > 0) & (least < m.tiny), m.array(INF), 0)


def measured(where: Callable[..., Array], allowance: Callable[..., Any]) -> dict[str, Any]:
    """Claims nothing but its `limits` of a function, except `where(engine, *intervals)` holds."""

    def allowed(m: Engine, *args: Interval) -> tuple[Any, Any]:
        relative, absolute = allowance(m, *args)
        return m.xp.where(where(m, *args), m.array(relative), INF), absolute

    return {"allowance": allowed, "outside": lambda m, *args: (~where(m, *args), NO)}


def power_series(first: int, ratio: Callable[[int], fmpq], lead: fmpq) -> Callable[[Any], Any]:
    """The `series` lead u^first (1 + ratio(1) u^2 (1 + ratio(2) u^2 (...))), about u = 0."""

    def series(u: Any) -> Any:
        if u[0]:
            raise ValueError("the series is rational only about 0")
        total = u**0
        for k in range(u.prec // 2 + 1, 0, -1):
            total = 1 + ratio(k) * u**2 * total
        return lead * u**first * total

    return series


def is_whole(m: Engine, v: Interval) -> Array:
    return (v.lo == v.hi) & (m.xp.floor(v.lo) == v.lo)


def whole_only(n: Node, value: Node) -> Node:
    return select(apply("eq", apply("floor", n), n), value, np.nan)


def fraction(m: Engine, u: Bound) -> Array:
    """Bounds |d / u|. The relative drift knows more than the range where u spans many scales."""
    return m.xp.fmin(u.drift / iv.mignitude(m, u.range), m.xp.expm1(u.relative))


def shrinkage(m: Engine, u: Bound) -> Array:
    """Bounds log(|u| / (|u| - T)), the integral of 1 / s along the way that u may fall."""
    return ratio_to_logarithm(m, fraction(m, u))


def log_size(m: Engine, u: Interval) -> Array:
    """The largest |log u|."""
    return m.xp.maximum(-m.xp.log(u.lo), m.xp.log(u.hi))


def times(m: Engine, weight: Any, rate: Callable[[], Array]) -> Any:
    """weight * rate(), which is 0 for a weight of 0 even if the rate is unbounded."""
    if m.everywhere(np.bool_(weight == 0) if isinstance(weight, float) else weight == 0):
        return 0.0
    return m.xp.where(weight == 0, 0, weight * rate())


def transform(growth: Callable[..., tuple[Any, Any]]) -> dict[str, Any]:
    """The bounds of g = p h > 0, where h is an integral of exponentials with a positive weight.

    `growth(engine, *bounds)` bounds the change of log p, and the logarithm of the factor by which
    h grows when its arguments move by their drifts in the real directions that raise it. Since
    |exp(d t) - 1| <= exp(T |t|) - 1, no complex step changes h by more than that real one does.
    """

    def drift(m: Engine, value: Interval, *args: Bound) -> Array:
        return value.hi * m.xp.expm1(sum(growth(m, *args)))

    def relative(m: Engine, value: Interval, *args: Bound) -> Array:
        of_factor, of_integral = growth(m, *args)
        return of_factor + ratio_to_logarithm(m, m.xp.expm1(of_integral))

    return {"drift": drift, "relative": relative, "uses_relative": True}


def between(m: Engine, first: Array, last: Array, rising: Array, change: Array) -> Interval:
    """A range from the values at two opposite corners: those, where the function is `rising`.

    Elsewhere `change` bounds its change along any path from one to the other that does not turn
    back, so all values are within half of that of their mean. The extra eighth covers the error
    of a value that is much larger than the end of the range.
    """
    mean, spread = 0.5 * (first + last), 0.625 * change
    return iv.where(m, rising, Interval(first, last), Interval(mean - spread, mean + spread))


def within(m: Engine, valid: Any, lo: Any, hi: Any) -> Interval:
    """For a `factor` of moderate size: [lo, hi], beyond the rounding of a short formula."""
    found = iv.widened(m, Interval(m.array(lo), m.array(hi)), 1024, 16 * m.eps)
    return iv.where(m, valid, found, Interval(-INF, INF))
