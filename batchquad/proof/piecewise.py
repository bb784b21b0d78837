"""Bounds through the operations that branch.

Where the branch is decided on the whole piece, the others do not count. Where it is not, the
range covers them all and the tail is unbounded.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.proof import arithmetic
from batchquad.proof import interval as iv
from batchquad.proof.bound import (
    Bound,
    any_of,
    any_undefined,
    broadcast,
    derived,
    rearranged,
    stalling,
)
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.proof.smooth import Calculus
from batchquad.result import Array


def _truth(surely: Array, possibly: Array, *inputs: Bound) -> Bound:
    """A comparison, which is false where an input is NaN."""
    undefined = any_undefined(*(u.undefined for u in inputs))
    doubt = any_of(undefined.hi, *(u.lost for u in inputs))
    return Bound(
        Interval(surely & jnp.logical_not(doubt), possibly & jnp.logical_not(undefined.lo))
    )


def _below(u: Bound, v: Bound) -> Array:
    """Whether u < v all over the piece."""
    below = u.range.hi < v.range.lo
    if u.is_open or v.is_open:
        return below | ((u.range.hi == v.range.lo) & jnp.isfinite(v.range.lo))
    return below


def lt(c: Calculus, u: Bound, v: Bound) -> Bound:
    return _truth(_below(u, v), ~(u.range.lo >= v.range.hi), u, v)


def le(c: Calculus, u: Bound, v: Bound) -> Bound:
    return _truth(u.range.hi <= v.range.lo, ~_below(v, u), u, v)


def eq(c: Calculus, u: Bound, v: Bound) -> Bound:
    if u is v:  # The test for NaN.
        always = jnp.ones(u.range.lo.shape, bool)
        return _truth(always, always, u)
    return and_(c, le(c, u, v), le(c, v, u))


def is_finite(c: Calculus, u: Bound) -> Bound:
    return _truth(iv.is_bounded(u.range), iv.mignitude(u.range) != jnp.inf, u)


def not_(c: Calculus, u: Bound) -> Bound:
    return Bound(Interval(~u.range.hi, ~u.range.lo))


def and_(c: Calculus, u: Bound, v: Bound) -> Bound:
    return Bound(Interval(u.range.lo & v.range.lo, u.range.hi & v.range.hi))


def or_(c: Calculus, u: Bound, v: Bound) -> Bound:
    return Bound(Interval(u.range.lo | v.range.lo, u.range.hi | v.range.hi))


def select(c: Calculus, predicate: Bound, if_false: Bound, if_true: Bound, varies: bool) -> Bound:
    surely, possibly = predicate.range

    def either(true: Array | bool, false: Array | bool) -> Array | bool:
        if true is False and false is False:
            return False
        return (possibly & true) | (~surely & false)

    def both(true: Array | bool, false: Array | bool) -> Array | bool:
        if true is False and false is False:
            return False
        return (~possibly | true) & (surely | false)

    u, v = if_true, if_false
    if u.range.lo.dtype == bool:
        return Bound(Interval(both(u.range.lo, v.range.lo), either(u.range.hi, v.range.hi)))
    decided = surely == possibly
    value = iv.where(decided, iv.where(surely, u.range, v.range), iv.hull(u.range, v.range))
    tail = None
    if varies:
        tail = c.series.where(surely, u.tail, v.tail, value.lo)
        tail = c.series.smooth_where(decided, tail, value.lo)
    noise = jnp.where(decided, jnp.where(surely, u.noise, v.noise), iv.width(value))
    undefined = Interval(
        both(u.undefined.lo, v.undefined.lo), either(u.undefined.hi, v.undefined.hi)
    )
    stalls = any_of(~decided, either(u.stalls, v.stalls))
    return Bound(value, tail, noise, undefined, either(u.lost, v.lost), stalls=stalls)


def max_(c: Calculus, u: Bound, v: Bound) -> Bound:
    value = Interval(jnp.maximum(u.range.lo, v.range.lo), jnp.maximum(u.range.hi, v.range.hi))
    first, second = u.range.lo >= v.range.hi, v.range.lo >= u.range.hi
    tail = None
    if u.tail is not None or v.tail is not None:
        tail = c.series.where(first, u.tail, v.tail, value.lo)
        tail = c.series.smooth_where(first | second, tail, value.lo)
    noise = jnp.maximum(jnp.where(second & ~first, 0, u.noise), jnp.where(first, 0, v.noise))
    return stalling(derived(Jet(value, tail), noise, (u, v)), ~(first | second))


def min_(c: Calculus, u: Bound, v: Bound) -> Bound:
    return arithmetic.neg(c, max_(c, arithmetic.neg(c, u), arithmetic.neg(c, v)))


def abs_(c: Calculus, u: Bound) -> Bound:
    return max_(c, u, arithmetic.neg(c, u))._replace(range=iv.absolute(u.range), stalls=u.stalls)


def steps(c: Calculus, value: Interval, varies: bool, *inputs: Bound) -> Bound:
    """A function that is constant between its jumps."""
    decided = value.lo == value.hi
    tail = c.series.smooth_where(decided, None, value.lo) if varies else None
    return stalling(derived(Jet(value, tail), None, inputs), ~decided)


def floor(c: Calculus, u: Bound) -> Bound:
    lo, hi = jnp.floor(u.range.lo), jnp.floor(u.range.hi)
    if u.is_open:
        hi = jnp.where((hi == u.range.hi) & (jnp.abs(hi) < 1 / iv.epsilon(hi)), hi - 1, hi)
    return steps(c, Interval(lo, hi), u.tail is not None, u)


def ceil(c: Calculus, u: Bound) -> Bound:
    return arithmetic.neg(c, floor(c, arithmetic.neg(c, u)))


def round_(apply: Callable[[Array], Array], c: Calculus, u: Bound) -> Bound:
    return steps(c, Interval(apply(u.range.lo), apply(u.range.hi)), u.tail is not None, u)


def sign(c: Calculus, u: Bound) -> Bound:
    lo, hi = lax.sign(u.range.lo), lax.sign(u.range.hi)
    if u.is_open:
        lo, hi = jnp.where(lo == 0, hi, lo), jnp.where(hi == 0, lo, hi)
    return steps(c, Interval(lo, hi), u.tail is not None, u)


def _is_unsorted(table: Bound) -> Array:
    """Entries that rounding could make equal are taken to be in order."""
    return jnp.any(table.range.lo[:-1] > table.range.hi[1:]) | jnp.any(table.undefined.hi)


def _with_last_axis(c: Calculus, u: Bound) -> Bound:
    return rearranged(c.series, lambda array: array[..., None], [u])._replace(is_open=u.is_open)


def search(c: Calculus, table: Bound, u: Bound, side: str) -> Bound:
    column = _with_last_axis(c, u)
    entries = rearranged(
        c.series, partial(jnp.reshape, shape=(1,) * u.range.lo.ndim + (-1,)), [table]
    )
    passed = (lt if side == "left" else le)(c, entries, column).range
    count = Interval(*(jnp.sum(end, -1, u.range.lo.dtype) for end in passed))
    doubt = any_of(_is_unsorted(table), u.undefined.hi, u.lost)
    count = iv.where(doubt, Interval(0, table.range.lo.size), count)
    return steps(c, count, u.tail is not None)


def _take(c: Calculus, table: Bound, place: Array) -> Bound:
    index = jnp.clip(place, 0, table.range.lo.size - 1).astype(jnp.int32)
    return rearranged(c.series, lambda array: array[index], [table])


def _span(table: Bound, first: Array, last: Array) -> Bound:
    """The hull of the entries from `first` to `last`."""
    size, dtype = table.range.lo.size, first.dtype
    places = jnp.arange(size, dtype=dtype).reshape((1,) * first.ndim + (-1,))
    first, last = (jnp.clip(place, 0, size - 1)[..., None] for place in (first, last))
    inside = ~((places < first) | (places > last))
    lo, hi, undefined = (
        jnp.broadcast_to(array, inside.shape) for array in (*table.range, table.undefined.hi)
    )
    value = Interval(
        jnp.where(inside, lo, jnp.inf).min(-1), jnp.where(inside, hi, -jnp.inf).max(-1)
    )
    return Bound(value, undefined=Interval(False, jnp.any(inside & undefined, -1)))


def lookup(c: Calculus, table: Bound, index: Bound) -> Bound:
    entries = _span(table, *index.range)
    decided = index.range.lo == index.range.hi
    tail = None if index.tail is None else c.series.smooth_where(decided, None, index.range.lo)
    doubt = Bound(index.range, undefined=Interval(False, any_of(index.undefined.hi, index.lost)))
    return stalling(derived(Jet(entries.range, tail), None, (entries, doubt)), ~decided)


def _segment(c: Calculus, u: Bound, knots: Bound, heights: Bound, place: Array) -> Bound:
    """The line after `place` knots, computed as `jnp.interp` computes it."""
    left, right = _take(c, knots, place - 1), _take(c, knots, place)
    start = _take(c, heights, place - 1)
    gap, rise = arithmetic.sub(c, right, left), arithmetic.sub(c, _take(c, heights, place), start)
    share = arithmetic.div(c, arithmetic.sub(c, u, left), gap)
    line = arithmetic.add(c, start, arithmetic.mul(c, share, rise))
    least = Bound(iv.constant(np.spacing(np.finfo(place.dtype).eps), place))
    beyond = Bound(iv.point((place < 1) | (place >= knots.range.lo.size)))
    flat = or_(c, beyond, le(c, gap, broadcast(c.series, least, place.shape)))
    return select(c, flat, line, start, u.tail is not None)


def _places(c: Calculus, u: Bound, knots: Bound) -> Interval:
    """How many knots u has passed. On the last knot, `jnp.interp` still uses the last line."""
    inner = knots.range.lo.size - 1
    beyond = lt(c, rearranged(c.series, lambda array: array[inner], [knots]), u).range
    passed = search(c, knots, u, "right").range
    ends = zip(beyond, passed, strict=True)
    return Interval(*(jnp.where(far, count, jnp.minimum(count, inner)) for far, count in ends))


def interp(c: Calculus, u: Bound, knots: Bound, heights: Bound) -> Bound:
    first, last = _places(c, u, knots)
    head, foot = (_segment(c, u, knots, heights, place) for place in (first, last))
    decided = first == last
    lines = iv.hull(iv.hull(head.range, foot.range), _span(heights, first, last - 1).range)
    corners = _span(heights, first - 1, last)
    # Interpolating takes five roundings, each of at most twice the largest height.
    slack = 8 * iv.epsilon(first) * iv.magnitude(corners.range) + iv.tiny(first)
    between = Interval(corners.range.lo - slack, corners.range.hi + slack)
    value = iv.intersect(iv.where(decided, head.range, lines), between)
    tail = None if u.tail is None else c.series.smooth_where(decided, head.tail, first)
    unsorted = Bound(value, undefined=Interval(False, _is_unsorted(knots)), stalls=~decided)
    return derived(
        Jet(value, tail), jnp.where(decided, head.noise, jnp.inf), (u, corners, unsorted)
    )


RULES: dict[str, Callable[..., Bound]] = {
    "lt": lt,
    "le": le,
    "eq": eq,
    "ne": lambda c, u, v: not_(c, eq(c, u, v)),
    "is_finite": is_finite,
    "not": not_,
    "and": and_,
    "or": or_,
    "max": max_,
    "min": min_,
    "abs": abs_,
    "floor": floor,
    "ceil": ceil,
    "sign": sign,
}
