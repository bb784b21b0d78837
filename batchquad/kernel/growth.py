"""Bounds of the form a + p s + k expm1(q s), for all s >= 0 (docs/proofs.md, "Ends").

They come in pairs along the lane axis: one bounds a quantity from above, and the other bounds its
negative. Everything is rounded up, but exponents that are plainly exact stay so.
"""

from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array

UPPER = np.array([[True], [False]])


class Growth(NamedTuple):
    a: Array
    """Infinite if nothing is known."""
    p: Array
    k: Array
    q: Array
    """Not negative, and 0 where k is."""

    @property
    def swapped(self) -> "Growth":
        """The pair for the negative."""
        return Growth(*(x[..., ::-1, :] for x in self))

    def lane(self, index: int) -> "Growth":
        return Growth(*(x[..., index : index + 1, :] for x in self))


def level(m: Engine, upper: Array, lower: Array) -> Growth:
    """For a quantity that lies between two numbers, whatever s is."""
    a = m.xp.where(UPPER, upper, -lower)
    zero = m.xp.zeros((2, 1), m.dtype)
    return Growth(a, zero, zero, zero)


def logarithm(m: Engine, value: Array) -> Array:
    """Not below log(value), and -inf only for 0."""
    return m.xp.where(value == 0, -INF, iv.up(m, m.xp.log(m.xp.maximum(value, m.tiny)), 16))


def of_size(m: Engine, u: Interval) -> Growth:
    """For log |u|."""
    least = iv.down(m, m.xp.log(iv.mignitude(m, u)), 16)
    return level(m, logarithm(m, iv.magnitude(m, u)), least)


def _is_short(m: Engine, x: Array) -> Array:
    """Sums and products of two such numbers are exact in either dtype."""
    return (m.xp.floor(64 * x) == 64 * x) & (abs(x) < 64)


def _sum(m: Engine, x: Array, y: Array) -> Array:
    exact = (x == 0) | (y == 0) | (x == -y) | (_is_short(m, x) & _is_short(m, y))
    return m.xp.where(exact, x + y, iv.up(m, x + y))


def _product(m: Engine, x: Array, y: Array) -> Array:
    exact = (abs(x) == 1) | (_is_short(m, x) & _is_short(m, y))
    return m.xp.where((x == 0) | (y == 0), 0, m.xp.where(exact, x * y, iv.up(m, x * y)))


def where(m: Engine, condition: Array, g: Growth, h: Growth) -> Growth:
    return Growth(*(m.xp.where(condition, x, y) for x, y in zip(g, h, strict=True)))


def shifted(m: Engine, g: Growth, by: Any) -> Growth:
    a = g.a + by
    is_zero = (a == -INF) & ((g.a == -INF) | (by == -INF))  # A sum that overflowed is not.
    return g._replace(a=m.xp.where(is_zero, a, m.xp.fmin(iv.up(m, a), INF)))


def rate(m: Engine, g: Growth) -> Array:
    """A slope that the bound never exceeds: expm1(q s) >= q s, so k <= 0 adds at most k q."""
    if m.everywhere(g.k == 0):
        return g.p
    slope = m.xp.where(g.k == 0, g.p, iv.up(m, g.p + iv.up(m, g.k * g.q)))
    return m.xp.where(g.k > 0, INF, slope)


def supremum(m: Engine, g: Growth) -> Array:
    return m.xp.where((rate(m, g) <= 0) | (g.a == -INF), g.a, INF)


def plus(m: Engine, g: Growth, h: Growth) -> Growth:
    xp = m.xp
    a = shifted(m, g, h.a).a
    if m.everywhere((g.k == 0) | (h.k == 0)):
        return Growth(a, _sum(m, g.p, h.p), g.k + h.k, g.q + h.q)
    # The slower exponential is replaced by its tangent if it falls. If it rises, convexity gives
    # expm1(r s) <= (r / q) expm1(q s) for r <= q.
    fast, slow = where(m, g.q >= h.q, g, h), where(m, g.q >= h.q, h, g)
    falls = (slow.k < 0) & (slow.q < fast.q)
    share = xp.where(slow.k > 0, iv.above(m, slow.k * (slow.q / fast.q)), slow.k)
    k = _sum(m, fast.k, xp.where(falls, 0, share))
    p = _sum(m, fast.p, xp.where(falls, rate(m, slow), slow.p))
    return Growth(a, p, k, xp.where(k == 0, 0, fast.q))


def highest(m: Engine, g: Growth, axes: tuple[int, ...]) -> Growth:
    """Above each of the bounds along some axes, all of which are at full length."""
    xp, live = m.xp, g.a > -INF
    falls = xp.all((g.k < 0) | ~live, axis=axes, keepdims=True)
    p = xp.where(falls | (g.k >= 0), g.p, rate(m, g))
    p, k = (xp.max(xp.where(live, x, -m.largest), axis=axes) for x in (p, g.k))
    slowest = xp.min(xp.where(live, g.q, 64), axis=axes)
    fastest = xp.max(xp.where(live & (g.k > 0), g.q, 0), axis=axes)
    a = xp.max(g.a, axis=axes)
    k = xp.where(a > -INF, k, 0)
    return Growth(a, xp.where(a > -INF, p, 0), k, xp.where(k < 0, slowest, fastest))


def either(m: Engine, g: Growth, h: Growth) -> Growth:
    """For a quantity that is bounded now by one and now by the other."""
    arrays = m.xp.broadcast_arrays(*g, *h)
    return highest(m, Growth(*(m.xp.stack(arrays[n::4]) for n in range(4))), (0,))


def times(m: Engine, g: Growth, c: Interval) -> Growth:
    """For c times the quantity. That is linear in c, so it is greatest at an end of c."""
    xp = m.xp

    def at(end: Array) -> Growth:
        h, size = where(m, end >= 0, g, g.swapped), abs(end)
        a = xp.where(size == 0, 0, xp.fmin(iv.up(m, size * h.a), INF))
        k = _product(m, size, h.k)
        return Growth(a, _product(m, size, h.p), k, xp.where(k == 0, 0, h.q))

    return at(c.lo) if c.lo is c.hi or m.everywhere(c.lo == c.hi) else either(m, at(c.lo), at(c.hi))


def best(m: Engine, g: Growth, h: Growth) -> Growth:
    """Both hold, so any choice is sound: this takes the one that is lower some way out."""

    def score(g: Growth) -> Array:
        start = m.xp.where(g.a == -INF, g.a, m.xp.maximum(g.a, -1e4))  # Small enough is small.
        return start + m.xp.minimum(32 * rate(m, g), m.largest**0.5)

    return where(m, score(g) < m.xp.fmin(score(h), INF), g, h)


def from_size(m: Engine, size: Growth, u: Interval) -> Growth:
    """For u itself, from the pair for log |u|: |u| is above or below some E exp(r s)."""
    xp = m.xp
    negative = xp.where(UPPER, u.hi <= 0, u.lo >= 0)
    upper, lower = size.lane(0), size.lane(1)
    # Capping the decay only weakens it, and keeps it finite.
    least = iv.down(m, xp.exp(xp.minimum(-lower.a, 0.5 * np.log(m.largest))), 16)
    most = iv.up(m, xp.exp(upper.a), 16)
    k = xp.where(negative, -least, most)
    q = xp.where(negative, xp.minimum(-rate(m, lower), 64), rate(m, upper))
    usable = (q > 0) & (q < INF) & xp.where(negative, least > 0, most < INF)
    grown = Growth(k, xp.zeros_like(k), k, q)
    flat = level(m, u.hi, u.lo)
    return best(m, where(m, usable, grown, flat), flat)


def to_size(m: Engine, g: Growth) -> Growth:
    """For log |u|, from the pair for u: B + P s + K expm1(q s) <= B exp((P / B + q) s), B >= K."""
    xp = m.xp
    a, p, k = (xp.maximum(xp.max(x, axis=-2, keepdims=True), 0) for x in g[:3])
    q = xp.max(xp.where(g.k > 0, g.q, 0), axis=-2, keepdims=True)
    size = xp.maximum(xp.maximum(a, k), 1)
    slope = xp.where(p == 0, q, iv.above(m, p / size + q))
    return level(m, logarithm(m, size), -INF)._replace(p=xp.where(UPPER, slope, 0))
