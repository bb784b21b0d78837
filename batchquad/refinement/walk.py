"""Where the next piece lies.

Each integral is walked from one end to the other, segment by segment between its break points,
as an ODE solver would step. No list of pieces is kept, so memory is flat and every operation is
elementwise. A segment that starts at -inf is walked backwards, in the coordinate -x.
"""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import choose, codes
from batchquad.evaluation.sums import epsilon, tiny
from batchquad.result import Array

REGULAR, PROBE_LOW, PROBE_HIGH = 0, 1, 2
"""How a piece is to be assessed: by the rule, or as singular at one of its ends."""


class Limits(NamedTuple):
    """Ascending limits, and break points in any order. Points outside the limits do nothing."""

    a: Array
    b: Array
    points: tuple[Array, ...]


class Walk(NamedTuple):
    """The piece on trial. Every field is [batch]."""

    start: Array
    end: Array
    """The segment, in x."""
    lo: Array
    hi: Array
    """The piece, in the walk's coordinate."""
    mode: Array
    forced: Array
    """The piece will be taken whatever its error."""
    stride: Array
    """The width that f's smooth parts allow."""
    wall: Array
    """The end of the last rejected piece, which the next pieces do not cross."""
    branch_ahead: Array
    """That piece was rejected for a branch in f."""

    @property
    def backward(self) -> Array:
        return self.start == -math.inf

    @property
    def origin(self) -> Array:
        return array_namespace(self.lo).where(self.backward, -self.end, self.start)

    @property
    def goal(self) -> Array:
        return array_namespace(self.lo).where(self.backward, -self.start, self.end)

    @property
    def endless(self) -> Array:
        return self.goal == math.inf

    @property
    def length(self) -> Array:
        """The segment's length, or a natural unit for an endless one."""
        xp = array_namespace(self.lo)
        return xp.where(self.endless, 1 + xp.abs(self.origin), self.end - self.start)

    @property
    def piece(self) -> tuple[Array, Array]:
        """The piece in x, ascending."""
        xp = array_namespace(self.lo)
        return xp.where(self.backward, -self.hi, self.lo), xp.where(
            self.backward, -self.lo, self.hi
        )

    @property
    def probed(self) -> tuple[Array, Array]:
        """The end under probe, and the other end, in x."""
        xp = array_namespace(self.lo)
        lo, hi = self.piece
        low = (self.mode == PROBE_LOW) != self.backward
        return xp.where(low, lo, hi), xp.where(low, hi, lo)

    @property
    def middle(self) -> Array:
        """Where the piece splits: at zero if it can, since singularities favour it."""
        xp = array_namespace(self.lo)
        straddles = (self.lo < 0) & (self.hi > 0)
        return xp.where(straddles, xp.zeros_like(self.lo), 0.5 * self.lo + 0.5 * self.hi)

    @property
    def indivisible(self) -> Array:
        narrow = self.hi - self.lo < 1024 * tiny(self.lo)
        inside = (self.lo < self.middle) & (self.middle < self.hi)
        return (self.hi < math.inf) & (narrow | ~inside)

    @property
    def at_horizon(self) -> Array:
        """x is about to overflow."""
        return self.lo > 1e-4 * float(array_namespace(self.lo).finfo(self.lo.dtype).max)

    @property
    def remote(self) -> Array:
        """The walk is so near a singular end, or so far out, that nothing can hide beyond."""
        xp = array_namespace(self.lo)
        eps = epsilon(self.lo)
        near = self.hi - self.lo <= 16 * math.sqrt(eps) * xp.maximum(self.length, xp.abs(self.lo))
        return xp.where(self.hi == math.inf, self.lo * eps**1.5 >= self.length, near)


def where(condition: Array, if_true: Walk, otherwise: Walk) -> Walk:
    xp = array_namespace(condition)
    return Walk(*(xp.where(condition, a, b) for a, b in zip(if_true, otherwise, strict=True)))


def segments_after(walk: Walk, limits: Limits) -> Array:
    xp = array_namespace(walk.lo)
    count = xp.astype(walk.end < limits.b, walk.lo.dtype)
    for point in limits.points:
        count = count + xp.astype((walk.end < point) & (point < limits.b), walk.lo.dtype)
    return count


def segment_from(start: Array, limits: Limits) -> Walk:
    """The first piece of the segment that begins at `start`: all of it, if it is finite."""
    xp = array_namespace(start)
    end = limits.b
    for point in limits.points:
        end = xp.where((start < point) & (point < end), point, end)
    end = xp.where((start == -math.inf) & (end == math.inf), xp.zeros_like(end), end)
    never, infinity = xp.zeros_like(start, dtype=xp.bool), xp.full_like(start, math.inf)
    walk = Walk(start, end, start, end, codes(REGULAR, start), never, infinity, -infinity, never)
    return stride_from(
        walk.origin, walk._replace(stride=xp.where(walk.endless, walk.length, infinity))
    )


def stride_from(lo: Array, walk: Walk) -> Walk:
    """A regular piece of about one stride, stretched if that would leave a sliver."""
    xp = array_namespace(lo)
    limit = xp.where(walk.wall > lo, walk.wall, walk.goal)
    stride = xp.maximum(walk.stride, epsilon(lo) * xp.abs(lo) + 256 * tiny(lo))
    hi = xp.where(lo + 1.25 * stride >= limit, limit, lo + stride)
    return walk._replace(lo=lo, hi=hi, mode=codes(REGULAR, lo), forced=xp.zeros_like(walk.forced))


def tail_from(walk: Walk) -> Walk:
    """All that is left of an endless segment. Its last chance comes before x overflows."""
    return walk._replace(hi=walk.goal, mode=codes(PROBE_HIGH, walk.lo), forced=walk.at_horizon)


def after_acceptance(
    walk: Walk, limits: Limits, growth: Array, try_tail: Array, try_rest: Array
) -> Walk:
    """The flags ask for a try at all of an infinite tail, or of the way to a nearby end."""
    xp = array_namespace(walk.lo)
    # Pieces shrunk to find a branch say nothing of the stride beyond it.
    keep = walk.branch_ahead & (walk.hi <= walk.wall)
    stride = xp.where(keep, walk.stride, growth * (walk.hi - walk.lo))
    onward = stride_from(walk.hi, walk._replace(stride=stride))
    # Pieces that shrink towards a singularity would never touch it, and so never probe it.
    stop = xp.where((onward.lo < 0) & (walk.goal > 0), 0.0, walk.goal)
    leap = try_rest & ~keep & (256 * (stop - onward.lo) <= walk.length)
    onward = onward._replace(hi=xp.where(leap, xp.maximum(stop, onward.hi), onward.hi))
    tail = tail_from(onward)
    onward = where(walk.endless & (onward.lo > 0) & (try_tail | tail.forced), tail, onward)
    return where(walk.hi >= walk.goal, segment_from(walk.end, limits), onward)


def after_rejection(walk: Walk, singular: Array, rough: Array) -> Walk:
    """Probe each end that may be singular, and then halve the piece."""
    xp = array_namespace(walk.lo)
    last = walk.indivisible
    small = singular & (last | (256 * (walk.hi - walk.lo) <= walk.length))
    low = small & (last | (walk.lo == walk.origin) | (walk.lo == 0)) & (walk.mode == REGULAR)
    high = small & (last | (walk.hi == walk.goal) | (walk.hi == 0)) & (walk.mode != PROBE_HIGH)
    mode = choose(low, PROBE_LOW, choose(high, PROBE_HIGH, REGULAR))
    split = (mode == REGULAR) & ~last
    halved = walk._replace(
        hi=xp.where(split, walk.middle, walk.hi),
        mode=mode,
        forced=last & (mode == REGULAR),
        stride=xp.where(rough, walk.stride, 0.5 * walk.hi - 0.5 * walk.lo),
        wall=walk.hi,
        branch_ahead=rough,
    )
    return where(walk.hi == math.inf, stride_from(walk.lo, walk), halved)


def paced(walk: Walk, pieces: Array, tight: Array) -> tuple[Walk, Array]:
    """Stretch the piece so that `pieces` more will finish the segment; says where it had to.

    Only a budget that is `tight` is spread evenly: before that, the need decides.
    """
    xp = array_namespace(walk.lo)
    last = pieces < 2
    even = walk.lo + (walk.goal - walk.lo) / xp.where(last, xp.ones_like(pieces), xp.floor(pieces))
    stretch = last | (tight & ~walk.endless & (walk.hi <= even) & (walk.mode == REGULAR))
    rationed = walk._replace(
        hi=xp.where(last, walk.goal, xp.minimum(even, walk.goal)),
        mode=choose(walk.endless, PROBE_HIGH, REGULAR),
        forced=stretch,
    )
    return where(stretch, rationed, walk), stretch
