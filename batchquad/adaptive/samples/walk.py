"""Where the next piece lies.

Each integral is walked segment by segment between its break points, as an ODE solver would step.
No list of pieces is kept, so memory is flat and every operation is elementwise. Floats are densest
at zero, and singularities and small scales favour it. So a segment that one piece does not settle
is cut there, and each is walked away from zero: a negative one backwards, in the coordinate -x.
"""

import math
from typing import NamedTuple

from batchquad.adaptive.samples.arrays import choose, codes, epsilon, huge, namespace, tiny, where
from batchquad.adaptive.samples.job import Batch
from batchquad.result import Array

REGULAR, LOW_END, HIGH_END, SCAN = range(4)
"""The next step: apply the pair, extrapolate to an end of the piece, or look for f's scales."""


class Walk(NamedTuple):
    """The piece on trial. Every field is [batch], and in the walk's coordinate."""

    backward: Array
    origin: Array
    stop: Array
    """The segment."""
    lo: Array
    hi: Array
    """The piece."""
    mode: Array
    forced: Array
    """The piece will be taken whatever its error."""
    stride: Array
    """The width of the piece to try if an infinite tail is rejected."""
    wall: Array
    """The end of the last rejected piece, which the next pieces do not cross."""
    unit: Array
    """The smallest scale found in f; else the segment's length, or a guess if that is infinite."""
    farthest: Array
    """The largest scale found in f, or 0."""
    scans: Array
    scanned: Array
    """No more scans are needed."""

    @property
    def endless(self) -> Array:
        return self.stop == math.inf

    @property
    def end(self) -> Array:
        """The segment's upper end, in x."""
        return namespace(self.lo).where(self.backward, -self.origin, self.stop)

    @property
    def piece(self) -> tuple[Array, Array]:
        """The piece in x, ascending."""
        xp, back = namespace(self.lo), self.backward
        return xp.where(back, -self.hi, self.lo), xp.where(back, -self.lo, self.hi)

    @property
    def singular_end(self) -> tuple[Array, Array]:
        """The end to extrapolate to, and the other end, in x."""
        xp, (lo, hi) = namespace(self.lo), self.piece
        low = (self.mode == LOW_END) != self.backward
        return xp.where(low, lo, hi), xp.where(low, hi, lo)

    @property
    def clearance(self) -> Array:
        """Until a scan has looked beside zero, a node goes as near as floats do. After it, nodes
        keep the distance that they would at another end, since f is often 0/0 nearer in."""
        shy = self.scanned & (self.lo == 0)
        return namespace(self.lo).where(shy, epsilon(self.lo) * self.hi, 0.0)

    @property
    def extent(self) -> Array:
        """The length beside which the piece counts as long or short."""
        return namespace(self.lo).maximum(self.unit, self.lo - self.origin)

    @property
    def short(self) -> Array:
        return 256 * (self.hi - self.lo) <= self.extent

    @property
    def indivisible(self) -> Array:
        middle = 0.5 * self.lo + 0.5 * self.hi
        inside = (self.lo < middle) & (middle < self.hi)
        return (self.hi < math.inf) & ((self.hi - self.lo < 1024 * tiny(self.lo)) | ~inside)

    @property
    def remote(self) -> Array:
        """The piece is so near a singular end, or so far out, that f should follow its law."""
        xp, eps = namespace(self.lo), epsilon(self.lo)
        near = self.hi - self.lo <= 16 * math.sqrt(eps) * xp.maximum(self.extent, self.lo)
        return xp.where(self.hi == math.inf, self.lo * eps**1.5 >= self.unit, near)


def segments_after(walk: Walk, batch: Batch) -> Array:
    xp, end = namespace(walk.lo), walk.end
    count = xp.astype(end < batch.b, end.dtype)
    for point in batch.points:
        count = count + xp.astype((end < point) & (point < batch.b), end.dtype)
    return count


def _segment(start: Array, end: Array) -> Walk:
    """The first piece of a segment: all of it, if it is finite."""
    xp, backward = namespace(start), end <= 0
    origin, stop = xp.where(backward, 0.0 - end, start), xp.where(backward, -start, end)
    endless, zero = stop == math.inf, xp.zeros_like(start)
    unit = xp.where(endless, 1 + origin, stop - origin)
    hi = xp.where(endless, origin + unit, stop)
    # Far from zero, floats are too sparse to hold a scale that the end nodes would miss.
    scanned = ~endless & (origin > unit * 2.0**-16)
    mode, scans = codes(REGULAR, zero), xp.zeros_like(zero, dtype=xp.int32)
    piece = origin, hi, mode, zero != 0
    return Walk(backward, origin, stop, *piece, unit, origin, unit, zero, scans, scanned)


def segment_from(start: Array, batch: Batch) -> Walk:
    xp, end = namespace(start), batch.b
    for point in batch.points:
        end = xp.where((start < point) & (point < end), point, end)
    return _segment(start, xp.where((start < 0) & (end > 0) & xp.isinf(end - start), 0.0, end))


def stride_from(lo: Array, stride: Array, walk: Walk) -> Walk:
    """A regular piece of about one stride, stretched if that would leave a sliver."""
    xp = namespace(lo)
    limit = xp.where(walk.wall > lo, walk.wall, walk.stop)
    stride = xp.maximum(stride, epsilon(lo) * xp.abs(lo) + 256 * tiny(lo))
    hi = xp.where(lo + 1.25 * stride >= limit, limit, lo + stride)
    return walk._replace(lo=lo, hi=hi, mode=codes(REGULAR, lo), forced=xp.zeros_like(walk.forced))


def after_acceptance(
    walk: Walk, batch: Batch, growth: Array, try_tail: Array, try_rest: Array
) -> Walk:
    """The flags ask for a try at all of an infinite tail, or of the way to a nearby end."""
    xp = namespace(walk.lo)
    onward = stride_from(walk.hi, growth * (walk.hi - walk.lo), walk)
    # Pieces that shrink towards a singular end would never touch it.
    leap = try_rest & (256 * (walk.stop - onward.lo) <= onward.extent)
    # The tail's last chance comes before x overflows.
    last = onward.lo > 1e-4 * huge(walk.lo)
    tail = walk.endless & ((try_tail & (onward.lo > walk.origin + walk.farthest)) | last)
    onward = onward._replace(
        hi=xp.where(leap | tail, walk.stop, onward.hi),
        mode=choose(tail, HIGH_END, REGULAR),
        forced=tail & last,
        stride=onward.hi - onward.lo,
    )
    return where(walk.hi >= walk.stop, segment_from(walk.end, batch), onward)


def after_rejection(walk: Walk) -> Walk:
    """Extrapolate to each end that may be singular, and then halve the piece."""
    xp, last = namespace(walk.lo), walk.indivisible
    low = (last | (walk.short & (walk.lo == walk.origin))) & (walk.mode == REGULAR)
    high = (last | (walk.short & (walk.hi == walk.stop))) & (walk.mode != HIGH_END)
    mode = choose(low, LOW_END, choose(high, HIGH_END, REGULAR))
    halved = walk._replace(
        hi=xp.where(low | high | last, walk.hi, 0.5 * walk.lo + 0.5 * walk.hi),
        mode=mode,
        forced=last & ~low & ~high,
        wall=walk.hi,
    )
    halved = where((walk.lo < 0) & (walk.hi > 0), _segment(walk.lo, 0 * walk.lo), halved)
    return where(walk.hi == math.inf, stride_from(walk.lo, walk.stride, walk), halved)


def paced(walk: Walk, pieces: Array, tight: Array) -> tuple[Walk, Array]:
    """The piece stretched so that `pieces` more finish the segment, and where it had to be.

    Only a budget that is `tight` is spread evenly: before that, the need decides.
    """
    xp = namespace(walk.lo)
    last = (pieces < 2) | ((pieces < 3) & (walk.lo < 0))  # A cut at zero would take one more.
    even = walk.lo + (walk.stop - walk.lo) / xp.where(last, 1.0, xp.floor(pieces))
    stretch = last | (tight & ~walk.endless & (walk.hi <= even) & (walk.mode == REGULAR))
    rationed = walk._replace(
        hi=xp.where(last, walk.stop, xp.minimum(even, walk.stop)),
        mode=choose(walk.endless, HIGH_END, REGULAR),
        forced=stretch,
    )
    return where(stretch, rationed, walk), stretch
