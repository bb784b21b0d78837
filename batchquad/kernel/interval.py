"""Interval arithmetic, rounded outward (docs/proofs.md, "Ranges").

An interval holds the exact result for every choice of points in its arguments, and also what the
machine computes from those points. An infinite end means "unbounded", and no end is NaN.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel.engine import Engine
from batchquad.result import Array

INF = np.inf


class Interval(NamedTuple):
    lo: Array
    hi: Array


def down(m: Engine, value: Array, steps: Any = 1, slack: Any = None) -> Array:
    """A number below all that `steps` epsilons of error, or underflow, turn into `value`."""
    value = m.xp.minimum(value, m.largest)  # What overflowed is only known to be large.
    return value - (abs(value) * (steps * m.eps) + (m.tiny if slack is None else slack))


def up(m: Engine, value: Array, steps: Any = 1, slack: Any = None) -> Array:
    """A number above all that `steps` epsilons of error, or underflow, turn into `value`."""
    value = m.xp.maximum(value, -m.largest)
    return value + (abs(value) * (steps * m.eps) + (m.tiny if slack is None else slack))


def above(m: Engine, value: Array) -> Array:
    """A number above the exact value of a short formula whose terms are all positive."""
    return value * m.spare + 4 * m.tiny


def widened(m: Engine, u: Interval, steps: Any = 1, slack: Any = None) -> Interval:
    return Interval(down(m, u.lo, steps, slack), up(m, u.hi, steps, slack))


def point(value: Array) -> Interval:
    return Interval(value, value)


def magnitude(m: Engine, u: Interval) -> Array:
    """The largest absolute value."""
    return m.xp.maximum(-u.lo, u.hi)


def mignitude(m: Engine, u: Interval) -> Array:
    """The smallest absolute value, or near overflow somewhat less."""
    least = abs(m.xp.maximum(m.xp.maximum(u.lo, -u.hi), 0))
    # A compiler may divide by multiplying with the reciprocal, which must not underflow.
    return m.xp.minimum(least, 1 / m.tiny) if m.compiled else least


def holds(u: Interval, value: Any) -> Array:
    return (u.lo <= value) & (value <= u.hi)


def where(m: Engine, condition: Array, u: Interval, v: Interval) -> Interval:
    return Interval(m.xp.where(condition, u.lo, v.lo), m.xp.where(condition, u.hi, v.hi))


def hull(m: Engine, u: Interval, v: Interval) -> Interval:
    return Interval(m.xp.minimum(u.lo, v.lo), m.xp.maximum(u.hi, v.hi))


def intersect(m: Engine, u: Interval, v: Interval) -> Interval:
    """Of two enclosures of one quantity. An end that is NaN says nothing."""
    return Interval(m.xp.fmax(u.lo, v.lo), m.xp.fmin(u.hi, v.hi))


def clip(m: Engine, u: Interval, lo: Any, hi: Any) -> Interval:
    return Interval(*(m.xp.minimum(m.xp.maximum(end, lo), hi) for end in u))


def negate(u: Interval) -> Interval:
    return Interval(-u.hi, -u.lo)


def absolute(m: Engine, u: Interval) -> Interval:
    return Interval(mignitude(m, u), magnitude(m, u))


def signed(m: Engine, u: Interval, positive: Array, negative: Array) -> Interval:
    """`u`, cut at zero where the quantity is known not to be negative, or not positive."""
    xp = m.xp
    return Interval(
        xp.where(positive, xp.fmax(u.lo, 0), u.lo), xp.where(negative, xp.fmin(u.hi, 0), u.hi)
    )


def add(m: Engine, u: Interval, v: Interval) -> Interval:
    w = Interval(down(m, u.lo + v.lo), up(m, u.hi + v.hi))
    return signed(m, w, u.lo >= -v.lo, u.hi <= -v.hi)  # Comparisons do not round.


def subtract(m: Engine, u: Interval, v: Interval) -> Interval:
    return add(m, u, negate(v))


def offset(m: Engine, u: Interval, v: Interval) -> Interval:
    """`add`, which however small `v` is stays on the side of `u` that its sign says."""
    side = Interval(m.xp.where(v.lo >= 0, u.lo, -INF), m.xp.where(v.hi <= 0, u.hi, INF))
    return intersect(m, add(m, u, v), side)


def multiply(m: Engine, u: Interval, v: Interval, steps: float = 1) -> Interval:
    xp = m.xp
    if m.everywhere(xp.minimum(u.lo, v.lo) > 0):
        return Interval(xp.maximum(down(m, u.lo * v.lo, steps), 0), up(m, u.hi * v.hi, steps))
    # Zero times an unbounded number is zero, so the NaN of such a corner is passed over.
    corners = [a * b for a in u[u.lo is u.hi :] for b in v[v.lo is v.hi :]]
    w = widened(m, Interval(reduce(xp.fmin, corners), reduce(xp.fmax, corners)), steps)
    u_up, u_down, v_up, v_down = u.lo >= 0, u.hi <= 0, v.lo >= 0, v.hi <= 0
    return signed(m, w, (u_up | v_down) & (u_down | v_up), (u_up | v_up) & (u_down | v_down))


def reciprocal(m: Engine, u: Interval) -> Interval:
    """A zero at an end of `u` is approached from inside, so the result keeps its sign."""
    xp = m.xp
    w = widened(m, Interval(1 / u.hi, 1 / u.lo))
    if m.everywhere(u.lo > 0):
        return Interval(xp.maximum(w.lo, 0), w.hi)
    lo = xp.where((u.lo < 0) & (u.hi >= 0) | (u.hi == 0), -INF, w.lo)
    hi = xp.where((u.hi > 0) & (u.lo <= 0) | (u.lo == 0), INF, w.hi)
    return signed(m, Interval(lo, hi), (u.lo >= 0) & (u.hi > 0), (u.hi <= 0) & (u.lo < 0))


def divide(m: Engine, u: Interval, v: Interval) -> Interval:
    """It holds u / v whether that is computed as written or as u (1 / v)."""
    return multiply(m, u, reciprocal(m, v), 2)


def whole_power(value: Array, exponent: int) -> Array:
    """By squaring, which rounds by under `exponent` half-epsilons. The exponent is positive."""
    if exponent == 1:
        return value
    half = whole_power(value, exponent // 2)
    return half * half * value if exponent % 2 else half * half


def power(m: Engine, u: Interval, exponent: int) -> Interval:
    u = u if exponent % 2 else absolute(m, u)
    w = widened(m, Interval(*(whole_power(end, exponent) for end in u)), exponent)
    # A power of a number up to 1 is at most 1, which leaves sqrt(1 - u**2) defined.
    hi = m.xp.where(u.hi <= 1, m.xp.minimum(w.hi, 1), w.hi)
    return signed(m, Interval(w.lo, hi), u.lo >= 0, u.hi <= 0)


def total(m: Engine, u: Interval, axes: tuple[int, ...], count: int) -> Interval:
    """A sum in any order: `count` terms err by under `count` half-epsilons of their sizes' sum."""
    xp = m.xp
    # Twice that covers both these sums and the machine's; one that overflows is unbounded.
    slack = [count * (xp.sum(abs(end), axis=axes) * m.eps + m.tiny) for end in u]
    lo, hi = xp.sum(u.lo, axis=axes) - slack[0], xp.sum(u.hi, axis=axes) + slack[1]
    w = intersect(m, widened(m, Interval(lo, hi)), Interval(-INF, INF))
    return signed(m, w, xp.all(u.lo >= 0, axis=axes), xp.all(u.hi <= 0, axis=axes))


def _is_moderate(m: Engine, value: Array) -> Array:
    """Far enough from underflow and overflow for the tests of exactness below."""
    return (value == 0) | ((abs(value) > m.tiny**0.4) & (abs(value) < m.largest**0.4))


def _is_exact_product(m: Engine, a: Array, b: Array) -> Array:
    """One factor is a power of two, or each uses at most half of the mantissa."""
    half = 2.0 ** ((np.finfo(m.dtype).nmant + 1) // 2)
    a_short, b_short = (abs(m.xp.frexp(value)[0]) * half for value in (a, b))
    short = (a_short == m.xp.floor(a_short)) & (b_short == m.xp.floor(b_short))
    shifts = (a_short == half / 2) | (b_short == half / 2) | (a == 0) | (b == 0)
    return (short | shifts) & _is_moderate(m, a) & _is_moderate(m, b)


def exact_result(m: Engine, op: str, a: Array, b: Array) -> tuple[Array, Array]:
    """`op` on two numbers, and where it is plain that nothing was rounded."""
    a, b = m.keep((a, -b if op == "sub" else b))
    if op in ("add", "sub"):
        value = m.keep(a + b)
        # Subtracting the larger term from a sum is exact (Dekker).
        return value, (value - a == b) & (value - b == a) & _is_moderate(m, a) & _is_moderate(m, b)
    if op == "mul":
        return a * b, _is_exact_product(m, a, b)
    if op == "sqrt":
        value = m.keep(m.xp.sqrt(a))
        return value, _is_exact_product(m, value, value) & (value * value == a)
    value = m.keep(a / b)
    exact = _is_exact_product(m, value, b) & (value * b == a)
    return value, exact & (a * m.keep(1 / b) == value) if m.compiled else exact
