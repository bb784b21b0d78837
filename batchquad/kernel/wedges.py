"""The integral over a box that reaches infinity or a singular face (docs/proofs.md, "Boxes").

Along such a variable t = start exp(+-s) for s >= 0. An envelope follows one s, so the box is cut
into wedges, in each of which one variable leads and the others are bounded by it.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import envelope, growth
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.cells import Cells, Pieces
from batchquad.kernel.envelope import Envelopes
from batchquad.kernel.growth import UPPER, Growth
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.polynomials import with_squares_completed
from batchquad.kernel.regions import factors_of
from batchquad.result import Array
from batchquad.tracing.graph import ONE, variable


class _Axis(NamedTuple):
    start: Growth
    """The pair for log t where s is 0; for its whole range unless it is a tail or an end."""
    slope: Array
    """Of log t in s: 1 for a tail, -1 for an end, and otherwise 0."""


class _Wedges:
    def __init__(self, cells: Cells, pieces: Pieces) -> None:
        m = self.m = cells.m
        xp, self.values, self.known, self.axes = m.xp, cells.chart.values, cells.bounds(pieces), []
        volumes = []
        for n, (lo, hi) in enumerate(zip(pieces.lo[:, None], pieces.hi[:, None], strict=True)):
            tail, end = hi == INF, (lo == 0) & (hi < INF)
            start = Interval(xp.where(end, hi, lo), xp.where(tail, lo, hi))
            size = growth.of_size(m, start)
            size = size._replace(a=xp.where(tail & (lo == 0), INF, size.a))
            self.axes.append(_Axis(size, xp.astype(tail, m.dtype) - xp.astype(end, m.dtype)))
            self.known[variable(n)] = Bound(Interval(lo, hi))
            # |dt| = t ds along a tail or an end.
            width = growth.of_size(m, iv.subtract(m, iv.point(hi), iv.point(lo)))
            volumes.append(growth.where(m, tail | end, self._size(n, 1, 1), width))
        self.has_tail = xp.any(pieces.hi == INF, axis=0)[None]
        self.leads = [xp.where(self.has_tail, u.slope > 0, u.slope < 0) for u in self.axes]
        """Tails lead, and in a box that has none, ends."""
        self.factors = factors_of(self.values, signed=False)
        alone = self._envelopes([self._size(n, 1, 1) for n in range(len(volumes))])
        self.own = [
            growth.plus(m, alone.size(self.factors.get(n, ONE)), volume).lane(0)
            for n, volume in enumerate(volumes)
        ]
        """Bounds the logarithm of each variable's own factor, times its volume for a unit of s."""

    def _size(self, n: int, least: Any, most: Any) -> Growth:
        """The pair for log t, if that variable's s lies between these multiples of the leader's."""
        m, xp, (start, slope) = self.m, self.m.xp, self.axes[n]
        upper, lower = xp.where(slope > 0, most, least), xp.where(slope > 0, least, most)
        p = xp.astype(
            xp.where(slope == 0, 0, xp.where(UPPER, slope * upper, -slope * lower)), m.dtype
        )
        return start._replace(a=xp.where(p == INF, INF, start.a), p=xp.where(p == INF, 0, p))

    def _envelopes(self, sizes: list[Growth]) -> Envelopes:
        return Envelopes(self.m, self.known, {variable(n): u for n, u in enumerate(sizes)})

    def whole(self) -> Bound:
        """The range of f inside the box. With s the largest of all, no t is 0 or infinite."""
        found = self._envelopes([self._size(n, 0, 1) for n in range(len(self.axes))])
        found.size(self.values)
        return found.bounds[self.values]

    def _across(self, n: int, follows: Array) -> Growth:
        """Bounds the logarithm of a variable's own integral, in the leader's s."""
        m, xp, own, slope = self.m, self.m.xp, self.own[n], self.axes[n].slope
        rate, zero = growth.rate(m, own), xp.zeros_like(own.a)
        # exp(r s) integrates to 1 / -r over all s, and to exp(r s) / -r beyond s. If r >= 0, up
        # to s it gives at most exp(R s) / R, for any positive R >= r.
        rises = follows & (slope > 0) & (rate >= 0)
        rate = xp.where(rises, xp.maximum(rate, 0.125), rate)
        over = xp.where((rate < 0) | rises, -iv.down(m, xp.log(abs(rate)), 16), INF)
        p = xp.where(rises | (follows & (slope < 0) & (rate < 0)), rate, 0)
        found = growth.shifted(m, Growth(own.a, p, zero, zero), xp.where(slope == 0, 0, over))
        # A bound that increases is at most its last value, and s <= exp(s).
        steep = own._replace(p=iv.above(m, xp.maximum(own.p, 0) + 1))
        found = growth.where(m, rises & (rate == INF), steep, found)
        return found._replace(a=xp.where((slope == 0) & (rate > 0), INF, found.a))

    def wedge(self, leader: int, together: bool) -> Array:
        """Bounds the integral of |f| where the leader is the furthest tail, or the nearest end.

        Unless they move `together`, the others roam freely, and the wedge is the whole box.
        """
        m, xp, sizes, total = self.m, self.m.xp, [], self.own[leader]
        for n, leads in enumerate(self.leads):
            follows = leads & together
            least = xp.where(follows & ~self.has_tail, 1, 0)
            most = xp.where(follows & self.has_tail, 1, INF)
            sizes.append(self._size(n, 1, 1) if n == leader else self._size(n, least, most))
            total = total if n == leader else growth.plus(m, total, self._across(n, follows))
        found, rest, most = self._envelopes(sizes), self.factors.get(None, ONE), m.array(INF)
        for form in dict.fromkeys([rest, with_squares_completed(rest, leader)]):
            size = growth.plus(m, total, found.size(form))
            size = size._replace(a=xp.where(UPPER, size.a, INF))
            size = Growth(*xp.broadcast_arrays(*size))
            ends, _ = envelope.integral(m, size, Interval(m.array(0), m.array(INF)))
            is_usable = np.True_ if form is rest else ~found.bounds[form].doubtful
            most = xp.fmin(most, xp.where(is_usable, ends.hi, INF))
        return most


def by_wedges(cells: Cells, pieces: Pieces) -> tuple[Array, ...]:
    """The integral's bounds, and its doubt and pole, with no regard to smoothness."""
    m, xp, box = cells.m, cells.m.xp, _Wedges(cells, pieces)
    parts = [
        m.array(0) if m.everywhere(~leads) else xp.where(leads, box.wedge(n, True), 0)
        for n, leads in enumerate(box.leads)
    ]
    most = xp.where(reduce(xp.logical_or, box.leads), iv.above(m, sum(parts)), INF)
    for n, leads in enumerate(box.leads):
        if not m.everywhere(~leads | box.has_tail):
            most = xp.fmin(most, xp.where(leads, box.wedge(n, False), INF))
    f, shape = box.whole(), (cells.chart.values.shape[0], 1, len(pieces.cell))
    lo, hi = xp.where(f.range.lo >= 0, 0, -most), xp.where(f.range.hi <= 0, 0, most)
    fields = lo, hi, f.doubtful, f.infinite, np.False_
    return tuple(xp.broadcast_to(field, shape)[:, 0] for field in fields)
