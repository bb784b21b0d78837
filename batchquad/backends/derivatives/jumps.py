"""What moving jumps add to the derivative of an integral (docs/derivatives.md, "Jumps").

If f jumps at x*, the integral gains (f(x*-) - f(x*+)) dx*/dp. With v the velocity of the switch
that acts there, that is the fall of the carrier H = f v across the jump. Subdivision finds zones
[l, r], a few floating-point steps wide, outside which no switch acts for any parameter near p.
The fall is then H(l) - H(r) plus the integral of H' over the zone.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from batchquad.backends.derivatives.formula import (
    Formula,
    Rows,
    X,
    flat,
    for_pending,
    gradient,
    with_last_axis,
)
from batchquad.backends.derivatives.sides import Sides, falls_at_roots, sides_of
from batchquad.backends.derivatives.switches import Switches
from batchquad.kernel import interval as iv
from batchquad.kernel.derivative import derivative, reshaped
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import EVERYTHING
from batchquad.result import Array
from batchquad.tracing import graph
from batchquad.tracing.graph import Node

MAX_JUMPS = 2**14
"""In one integral."""
_MAX_ROUNDS = 100
_CUTS = (np.arange(1, 8) + 0.1 * np.sqrt(2))[:, None, None] / 8
"""Fractions of a zone. They are irrational, so as to miss jumps that are evenly spaced."""


class Falls(NamedTuple):
    """For each member, the jumps before `start`. Sums are [component, member]."""

    pending: Array
    start: Array
    count: Array
    lo: Array
    hi: Array
    proven: Array
    on_limit: Array
    """A switch that moves sits on a limit. Its fall is taken to be 0, within the bounds."""
    left_out: Array
    """The same, where its fall has no bounds."""
    failed: Array


def _is_bounded(m: Engine, u: Interval) -> Array:
    return m.xp.all(iv.magnitude(m, u) < INF, axis=0)


def _is_sharp(m: Engine, bounds: Interval, sampled: Interval) -> Array:
    """Bounds that take in both branches on one side are true, but give no estimate."""
    blunt = bounds.hi - bounds.lo > m.eps**0.25 * iv.magnitude(m, sampled)
    return ~m.xp.any(blunt & ~iv.holds(sampled, 0), axis=0)


def _within(m: Engine, size: Array) -> Interval:
    return Interval(-iv.above(m, size), iv.above(m, size))


@dataclass(frozen=True, eq=False)
class Jumps:
    formula: Formula
    switches: Switches
    moved: tuple[int, ...]
    """The operands that the first derivative is by."""
    later: tuple[tuple[int, ...], ...] = ()
    """Those of each further derivative."""

    @property
    def key(self) -> Hashable:
        return self.formula.key, self.switches, self.moved, self.later

    @cached_property
    def _all(self) -> tuple[Any, ...]:
        return *self.switches.moving, *self.switches.still

    @cached_property
    def _picked(self) -> Node:
        """A leaf that is 1 for the switch whose velocity is used, and 0 for the others."""
        return graph.operand("picked", flat([switch.step for switch in self._all]).shape)  # type: ignore[arg-type]

    def _velocities(self, places: Sequence[int]) -> Node:
        """Returns [switch, entry]. It is undefined if JAX would have to supply a part of it."""
        formula, rows = self.formula, []
        hoisted = {u for u, inputs in formula.origin.hoisted.items() if inputs & set(places)}
        for switch in self._all:
            u = switch.position if hoisted.isdisjoint(graph.in_order([switch.position])) else None
            u = switch.position * np.nan if u is None else u
            slopes = gradient(u, formula.moving(places))
            is_still = slopes.op == "constant" and not slopes.detail.any() and u is switch.position
            rows.append(slopes if is_still else -slopes / with_last_axis(derivative(u, X)))
        return reshaped(flat(rows), (*self._picked.shape, rows[0].shape[-1]))

    def _velocity(self, places: Sequence[int]) -> Node:
        chosen = graph.select(with_last_axis(self._picked), self._velocities(places), 0)
        return graph.total(chosen, [0])

    def _carried(self, velocity: Callable[[Sequence[int]], Node]) -> Node:
        carrier = with_last_axis(self.formula.output) * velocity(self.moved)
        for places in self.later:  # The derivative along the path of the jump.
            by_x = with_last_axis(derivative(carrier, X)) * velocity(places)
            carrier = gradient(carrier, self.formula.moving(places)) + by_x
        return carrier

    @cached_property
    def _carrier(self) -> Node:
        return self._carried(self._velocity)

    @cached_property
    def _sides(self) -> Sides | None:
        """For all parameters near the given ones."""
        f, places = self.formula, sorted({*self.moved}.union(*self.later))
        if f.obstacle or any(inputs & set(places) for inputs in f.origin.hoisted.values()):
            return None

        def carrier_at(root: Node) -> Node:
            return self._carried(lambda by: gradient(root, f.moving(by)))

        try:
            sides = sides_of(f.output, self._all, carrier_at)
        except graph.Obstacle:
            return None
        return sides and Sides(*(f.with_output(node).nearby(places).output for node in sides))

    @cached_property
    def _near(self) -> dict[str, Node]:
        """The nodes whose ranges are needed, for all parameters near the given ones."""
        places = sorted({*self.moved}.union(*self.later))
        gaps = flat([switch.gap for switch in self._all])
        nodes = {
            "moving": flat([switch.step for switch in self.switches.moving]),
            "steps": flat([switch.step for switch in self._all]),
            "gaps": gaps,
            "slopes": derivative(gaps, X),
            "velocities": self._velocities(places),
        }
        if self.formula.obstacle is None:
            nodes |= {"carrier": self._carrier, "drift": derivative(self._carrier, X)}
        near = (self.formula.with_output(node).nearby(places).output for node in nodes.values())
        return dict(zip(nodes, near, strict=True))

    def followed(self) -> "Jumps":
        """The same, marked as hidden unless every derivative that is needed can be taken."""
        places = set().union(*self.later)
        hoisted = any(places & inputs for inputs in self.formula.origin.hoisted.values())
        try:
            if self.switches.hidden or (
                not hoisted and not (places and self.formula.obstacle) and self._near
            ):
                return self
        except graph.Obstacle:
            pass
        return replace(self, switches=Switches(hidden=True))

    def _acts(self, m: Engine, rows: Rows, lo: Array, hi: Array) -> Array:
        """Where a moving switch may act between `lo` and `hi`, whose last axis is the members'."""
        x = Interval(*(end.reshape(-1, end.shape[-1]) for end in (lo, hi)))
        (steps,) = rows.ranges(m, [self._near["moving"]], x)
        return m.xp.any(steps.lo != steps.hi, axis=0).reshape(lo.shape)

    def _divided(self, m: Engine, rows: Rows, zones: Interval, slots: int) -> tuple[Array, Array]:
        """The starts and the ends, ascending and padded with infinity, of smaller zones.

        A zone is cut only at points where no switch acts, so that a jump is in just one.
        """
        xp, floor, used = m.xp, m.tiny**0.5, zones.lo < INF
        lo, hi = (xp.where(used, end, 0) for end in zones)
        cuts = m.array(_CUTS)
        # Half of the cuts are even in the logarithm, which finds any scale in a few rounds.
        u, v = (xp.sign(end) * (xp.log(abs(end) + floor) - math.log(floor)) for end in (lo, hi))
        t = u + (v - u) * cuts
        wide = xp.sign(t) * (xp.exp(abs(t) + math.log(floor)) - floor)
        wide = xp.where(v - u > 2, wide, lo + (hi - lo) * (cuts - 1 / 16))
        inner = xp.sort(xp.clip(xp.concat([lo + (hi - lo) * cuts, wide]), lo, hi), axis=0)
        points = xp.concat([lo[None], inner, hi[None]])
        both = self._acts(m, rows, xp.concat([points[:-1], inner]), xp.concat([points[1:], inner]))
        joined, ends = both[len(inner) + 1 :] | (hi - lo < floor), xp.zeros_like(used)[None]
        after, before = xp.concat([ends, joined]), xp.concat([joined, ends])
        acts = used & (both[: len(inner) + 1] | after | before)
        found = (
            xp.sort(xp.where(acts & ~inside, edge, INF).reshape(-1, lo.shape[-1]), axis=0)
            for inside, edge in ((after, points[:-1]), (before, points[1:]))
        )
        return next(found)[: slots + 1], next(found)[:slots]

    def _zones(self, m: Engine, rows: Rows, start: Array, end: Array) -> tuple[Interval, Array]:
        """The first zones from `start`, as [slot, member], and how far they account for all."""
        xp, slots = m.xp, 4 if m.compiled else max(4, 2**12 // len(start))

        def divide(state: tuple[Any, ...]) -> tuple[Any, ...]:
            zones, stop, _, rounds = state
            lo, hi = self._divided(m, rows, zones, slots)
            if len(lo) > slots:
                lo, stop = lo[:slots], xp.minimum(stop, lo[slots])
            if not m.compiled:
                lo, hi = (u[: max(1, np.count_nonzero((lo < INF).any(axis=1)))] for u in (lo, hi))
            changed = len(lo) != len(zones.lo) or xp.any((lo != zones.lo) | (hi != zones.hi))
            return Interval(lo, hi), stop, changed, rounds + 1

        spare = xp.full((slots - 1 if m.compiled else 0, len(start)), INF, dtype=m.dtype)
        zones = Interval(*(xp.concat([edge[None], spare]) for edge in (start, end)))
        state = zones, end, np.True_, np.int32(0)
        return m.loop(lambda state: state[2] & (state[3] < _MAX_ROUNDS), divide, state)[:2]

    def _crossed(self, m: Engine, rows: Rows, zones: Interval) -> tuple[Array, Interval, Array]:
        """Which switches act in each zone of their own accord, their velocities, and which of
        their gaps are monotone there.

        Where only a jump of its gap makes a switch act, the gap is not 0 on either side of that.
        """
        near, count = self._near, len(zones.lo)
        x = Interval(m.xp.concat([zones.lo, *zones]), m.xp.concat([zones.hi, *zones]))
        names = "steps", "slopes", "velocities", "gaps"
        *over, gaps = rows.ranges(m, [near[name] for name in names], x)
        steps, slopes, speeds = (Interval(*(end[:, :count] for end in u)) for u in over)
        reach = iv.above(
            m, iv.magnitude(m, slopes) * (zones.hi - zones.lo)
        )  # The mean value theorem.
        least = iv.mignitude(m, gaps)
        apart = m.xp.minimum(least[:, count : 2 * count], least[:, 2 * count :]) > reach
        shape = (*near["velocities"].shape, *zones.lo.shape)
        speeds = Interval(*(end.reshape(shape) for end in speeds))
        monotone = (iv.mignitude(m, slopes) > 0) & (reach < INF)
        return (steps.lo != steps.hi) & ~apart, speeds, monotone

    def _at_roots(
        self, m: Engine, rows: Rows, zones: Interval, crossed: Array, monotone: Array
    ) -> Interval:
        """The falls in the zones that hold a solved root and no other jump; elsewhere unbounded."""
        xp, found = m.xp, EVERYTHING
        assert self._sides is not None
        places, vanishing = rows.ranges(m, self._sides[::2], iv.point(zones.lo[:1]))
        vanishes = vanishing.lo.reshape(len(places.lo), len(crossed), 1, -1) > 0
        # A monotone gap that is 0 at the root is so nowhere else in the zone.
        alone = xp.all(~crossed | (vanishes & monotone), axis=1)
        alone = alone & (zones.lo <= places.lo) & (places.hi <= zones.hi)
        for here, lo, hi in zip(alone, *falls_at_roots(m, rows, self._sides.carriers), strict=True):
            found = iv.where(m, here, Interval(lo[:, None], hi[:, None]), found)
        return found

    def _bounded(
        self, m: Engine, rows: Rows, zones: Interval, picked: Array, spread: Array
    ) -> tuple[Interval, Array]:
        """Bounds on the falls, and the width of the carrier's range.

        The jumps in one zone have velocities that agree to a relative `spread`.
        """
        near, more = self._near, {self._picked: iv.point(m.xp.concat([picked] * 3, axis=1))}
        x = Interval(m.xp.concat([zones.lo, *zones]), m.xp.concat([zones.hi, *zones]))
        (over, left, right), (drift, _, _) = (
            map(Interval, *(m.xp.split(end, 3, axis=1) for end in u))
            for u in rows.ranges(m, [near["carrier"], near["drift"]], x, more)
        )
        # No fall exceeds the carrier's range, so another velocity changes it by that share of this.
        apart = m.xp.where(spread > 0, spread * (over.hi - over.lo), 0)
        slack = iv.magnitude(m, drift) * (zones.hi - zones.lo) + apart
        return iv.add(m, iv.subtract(m, left, right), _within(m, slack)), over.hi - over.lo

    def _sampled(self, m: Engine, rows: Rows, zones: Interval, picked: Array) -> Interval:
        """The falls from values beside the zones, or NaN unless they settle on approach."""
        xp, (lo, hi) = m.xp, zones
        far = 256 * (hi - lo)
        x, more = (
            xp.concat([lo, hi, lo - far, hi + far]),
            {self._picked: xp.concat([picked] * 4, axis=1)},
        )
        if self.formula.obstacle is None:
            (values,) = rows.values(m, [self._carrier], x, more)
        else:
            (speeds,) = rows.values(m, [self._velocity(self.moved)], x, more)
            values = (self.formula.values(m, x, rows)[:, None] * speeds).reshape(-1, *x.shape)
        left, right, before, after = xp.split(values, 4, axis=1)
        fall, change = left - right, abs((before - after) - (left - right))
        noise = 16 * m.eps * (abs(left) + abs(right))
        vanishes = (abs(before - after) > 2 * abs(fall)) | (abs(fall) <= noise)
        settles = change <= m.eps**0.25 * abs(fall)
        fall = xp.where(vanishes, 0, xp.where(settles, fall, np.nan))
        error = xp.where(vanishes, 0, change / 16 + noise)
        return Interval(fall - error, fall + error)

    def _advanced(self, m: Engine, rows: Rows, a: Array, b: Array, now: Falls) -> Falls:
        xp, sizes = m.xp, [math.prod(switch.step.shape) for switch in self._all]
        is_step = np.repeat([not switch.is_pole for switch in self._all], sizes)[:, None, None]
        zones, stop = self._zones(m, rows, now.start, b)
        used = zones.lo < INF
        zones = Interval(*(xp.where(used, end, a) for end in zones))
        crossed, speeds, monotone = self._crossed(m, rows, zones)
        first = xp.arange(len(crossed))[:, None, None] == xp.argmax(crossed, axis=0)
        picked = xp.astype(first & crossed, m.dtype)

        def extreme(pick: Any, values: Array, mask: Array = crossed) -> Array:
            return pick(xp.where(mask[:, None], values, -INF if pick is xp.max else INF), axis=0)

        hull = Interval(extreme(xp.min, speeds.lo), extreme(xp.max, speeds.hi))
        own = Interval(extreme(xp.min, speeds.lo, first), extreme(xp.max, speeds.hi, first))
        parting = xp.any(extreme(xp.max, speeds.lo) > extreme(xp.min, speeds.hi), axis=0)
        # Where all the velocities are exactly 0, so is every fall.
        shares = xp.where(hull.lo < hull.hi, (hull.hi - hull.lo) / iv.mignitude(m, own), 0)
        others = xp.astype(xp.sum(crossed, axis=0), m.dtype) - 1
        spread = xp.where(others > 0, others * xp.max(shares, axis=0), 0)

        stepping = xp.any(crossed & is_step, axis=0) | ~xp.any(crossed, axis=0)
        reach = m.eps**0.5 * (iv.magnitude(m, zones) + xp.minimum(b - a, 1))
        narrow, inside = zones.hi - zones.lo <= reach, (zones.lo > a) & (zones.hi < b)
        falls, proven = self._sampled(m, rows, zones, picked), xp.zeros_like(used)
        if self.formula.obstacle is None:
            bounds, width = self._bounded(m, rows, zones, picked, spread)
            sharp = _is_sharp(m, bounds, falls)
            # A jump on a limit counts for one direction of change only, by at most that width.
            bounds = iv.where(m, inside, bounds, _within(m, width * (1 + spread)))
            proven = _is_bounded(m, bounds) & xp.where(inside, sharp, stepping)
            if self._sides is not None:
                own_bounds = self._at_roots(m, rows, zones, crossed, monotone)
                solved = inside & _is_bounded(m, own_bounds) & _is_sharp(m, own_bounds, falls)
                bounds = iv.where(m, solved, iv.intersect(m, own_bounds, bounds), bounds)
                proven = proven | solved
            falls = iv.where(m, proven, bounds, falls)
        counts = used & (proven | (inside & (narrow | stepping)))
        lost = parting | ~xp.any(crossed, axis=0) | ~(_is_bounded(m, falls) & _is_bounded(m, own))
        # A zone that stands still at a limit is a singular end, which the integral accounts for.
        left_out = used & ~counts & ~(narrow & xp.all(iv.holds(hull, 0), axis=0))

        falls = Interval(*(xp.where(counts, end, 0) for end in falls))
        total = iv.add(m, Interval(now.lo, now.hi), iv.total(m, falls, (1,), len(used)))
        total = iv.where(m, xp.any(counts, axis=0), total, Interval(now.lo, now.hi))
        count = now.count + xp.sum(used, axis=0).astype(np.int32)
        stuck = (stop < b) & (stop - now.start <= 64 * len(used) * m.eps * abs(stop) + m.tiny**0.25)
        failed = xp.any(used & ((counts & inside & lost) | (stepping & ~narrow)), axis=0)
        failed |= stuck | (count > MAX_JUMPS)
        return Falls(
            (stop < b) & ~failed,
            stop,
            count,
            *total,
            now.proven & ~xp.any(left_out | (counts & ~proven), axis=0),
            now.on_limit | xp.any(counts & ~inside, axis=0),
            now.left_out | xp.any(left_out & stepping, axis=0),
            failed,
        )

    def total(self, m: Engine, rows: Rows, a: Array, b: Array, components: int) -> Falls:
        """Returns the sum of the falls between `a` and `b`, which are ascending and [member]."""
        xp, remote = m.xp, m.largest**0.25
        zero = xp.zeros((components, len(a)), dtype=m.dtype)
        no, count = xp.zeros(len(a), dtype=bool), xp.zeros(len(a), dtype=np.int32)
        if self.switches.hidden:
            return Falls(no, a, count, zero, zero, no, no, no, ~no)
        # Beyond a remote point nothing is looked for, and so nothing is proven if anything acts.
        lo = xp.where(a == -INF, xp.minimum(-remote, 2 * b), a)
        hi = xp.where(b == INF, xp.maximum(remote, 2 * a), b)
        acts = self._acts(m, rows, xp.stack([lo, a, hi]), xp.stack([hi, lo, b]))
        proven = ~((acts[1] & (a < lo)) | (acts[2] & (hi < b)))
        pending = acts[0] & (lo < hi) & (hi - lo < INF)
        state = Falls(pending, lo + 0, count, zero, zero + 0, proven, no, no | no, no | no)

        def advance(now: Falls, places: Array) -> Falls:
            return self._advanced(m, rows.at(places), lo[places], hi[places], now)

        widest = max(math.prod(u.shape) for u in graph.in_order(self._near.values()))
        return for_pending(m, advance, state, max(1, min(256, 2**16 // widest)))
