"""Pieces that hold many periods, integrated by parts (docs/proofs.md, "Waves").

The integral of C(t) exp(i phase) is G(hi) - G(lo) and a remainder, where G is exp(i phase) / (i nu)
times the sum of (i / nu)^k C^(k), and nu is the phase's slope. The derivatives of C are those of a
polynomial through its values in a window at that end of the piece. Towards infinity G vanishes.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import evaluate, growth
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.chart import WaveChart
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.piece import PieceBound, apply_rule, bound_pieces
from batchquad.kernel.roots import X
from batchquad.kernel.rule import Rule
from batchquad.kernel.sector import Sector
from batchquad.result import Array, Status
from batchquad.tracing.graph import Node

NODES = {"float32": 8, "float64": 16}
FEWEST_RADIANS = {"float32": 12, "float64": 20}
"""In a window. A slower wave counts as part of the smooth rest."""
_RATIO = 1.35
"""Of a window's ends, unless it is the whole piece."""
_RADII = np.array([0.6, 1.2, 2.2])
"""In widths of a window."""
_TAIL_SHARE = 0.42
"""The radius of the discs along a tail, over t."""
_AT_ONCE = 2**14
"""Entries of a node for each of a window's nodes, on the host."""


class Stencil(NamedTuple):
    """For the window [0, 1]. Its first node is 0, and its nodes are symmetric."""

    nodes: np.ndarray
    weights: np.ndarray
    """[k, node]: they give the k-th derivative at 0 of the polynomial through the values."""
    errors: np.ndarray
    """[k, radius]: that errs by at most this times the drift over discs of that radius."""


@lru_cache(maxsize=2)
def stencil(count: int) -> Stencil:
    """Chebyshev's extreme points as whole multiples of a step, so that only quotients round."""
    steps = 2**12
    half = [round(steps * math.sin(math.pi / 2 * j / (count - 1)) ** 2) for j in range(count // 2)]
    places = half + [steps - place for place in half[::-1]]

    def derivatives(roots: list[int], divisor: int) -> list[float]:
        """At 0, of the product of (steps s - root), over the divisor."""
        terms = [1]
        for root in roots:
            terms = [steps * b - root * a for a, b in zip([*terms, 0], [0, *terms], strict=True)]
        return [math.factorial(k) * term / divisor for k, term in enumerate(terms)]

    others = [[other for other in places if other != place] for place in places]
    weights = [
        derivatives(rest, math.prod(place - other for other in rest))
        for place, rest in zip(places, others, strict=True)
    ]
    # The error is the nodes' polynomial times a divided difference, and one of order N is at most
    # drift / radius^N by Cauchy's estimate. The rest is Leibniz's rule.
    nodal = np.abs(derivatives(places, steps**count))
    errors = [
        sum(math.perm(k, k - j) * nodal[j] / _RADII ** (count + k - j) for j in range(k + 1))
        for k in range(count)
    ]
    return Stencil(np.array(places) / steps, np.array(weights).T, 1.001 * np.array(errors))


def _windows(m: Engine, pieces: Pieces) -> list[Interval]:
    """At the lower end, and at the upper end if that is finite."""
    xp, lo, hi = m.xp, pieces.lo[0], pieces.hi[0]
    first = Interval(lo, m.keep(xp.where(lo > 0, xp.minimum(lo * _RATIO, hi), hi)))
    return [first, Interval(m.keep(xp.where(lo > 0, xp.maximum(hi * (1 / _RATIO), lo), lo)), hi)]


def _known(cells: Cells, pieces: Pieces, lanes: Lanes) -> dict[Node, Bound]:
    """What does not vary, for other lanes than the cell's own."""

    def relaid(u: Bound) -> Bound:
        drift = (
            cells.m.xp.where(lanes.rounding, u.drift[..., :1, :], 0)
            if np.ndim(u.drift)
            else u.drift
        )
        return replace(u, drift=drift, relative=None)

    return {node: relaid(u) for node, u in cells.bounds(pieces).items()}


def least_slopes(cells: Cells, pieces: Pieces) -> Array:
    """The least that each phase turns for a unit of t, as [wave, component, row]."""
    m, node, lanes = cells.m, _waves(cells).slopes, Lanes(cells.m, 0)
    (slope,) = lanes.analyse([node], _known(cells, pieces, lanes))
    return m.keep(evaluate.filled(m, iv.mignitude(m, slope.range)[..., 0, :], node.shape, 1))


def is_fast(cells: Cells, pieces: Pieces, slopes: Array | None = None) -> Array:
    """Which waves are integrated by parts, as [wave, component, row]."""
    m, (lo, hi) = cells.m, _windows(cells.m, pieces)[0]
    turned = (least_slopes(cells, pieces) if slopes is None else slopes) * m.keep(hi - lo)
    return (turned >= FEWEST_RADIANS[m.dtype.name]) & (turned < m.largest) & (hi - lo > m.tiny**0.5)


def _waves(cells: Cells) -> WaveChart:
    assert cells.chart.waves is not None
    return cells.chart.waves


class _Rest(Cells):
    """The same cells, for f less the waves that are fast in each row."""

    def __init__(self, cells: Cells, rest: Node) -> None:
        vars(self).update(vars(cells), chart=replace(cells.chart, values=rest))
        self._whole = cells

    def _fast(self, pieces: Pieces) -> Array:
        return self.m.xp.astype(is_fast(self._whole, pieces), self.m.dtype)[:, :, None]

    def bounds(self, pieces: Pieces) -> dict[Node, Bound]:
        flag = _waves(self).is_fast
        return self._whole.bounds(pieces) | {flag: Bound(iv.point(self._fast(pieces)))}

    def values(self, pieces: Pieces, members: Members) -> dict[Node, Array]:
        flag = _waves(self).is_fast
        return self._whole.values(pieces, members) | {flag: self._fast(pieces)[..., None]}


def _polynomial(m: Engine, coefficients: np.ndarray, q: Array) -> Array:
    """Not below the sum of coefficients[k, lane] q^k, all of whose terms are positive."""
    total = m.array(0)
    for row in coefficients[::-1]:
        total = total * q + m.array(row[:, None])
    return iv.above(m, total)


class _Analysis:
    """The errors of integration by parts in some rows, as [wave, component, row]."""

    def __init__(self, cells: Cells, pieces: Pieces) -> None:
        m, self.waves = cells.m, _waves(cells)
        self.m, self.lanes, self.count = m, Lanes(m, len(_RADII)), NODES[m.dtype.name]
        self.known = _known(cells, pieces, self.lanes)
        self.slope, scale = self.lanes.analyse([self.waves.slopes, cells.chart.scale], self.known)
        self.least, self.scale = iv.mignitude(m, self.slope.range), iv.magnitude(m, scale.range)
        self.lo, self.hi = pieces.lo, pieces.hi

    def _amplitudes(self, span: Interval, width: Array, stretch: Any = 1) -> Bound:
        """On discs of `_RADII` widths at the span's start, which grow by `stretch` with t."""
        m, xp = self.m, self.m.xp
        # A node's product with the width and the sum are rounded; the width is exact (Sterbenz).
        discs = m.array(np.append(0, _RADII)[:, None]) * width
        reach = iv.above(m, xp.where(self.lanes.rounding, m.eps * (width + span.hi / 2), discs))
        relative = iv.above(m, ratio_to_logarithm(m, reach / span.lo))
        t = Bound(span, iv.above(m, reach * stretch), relative)
        return self.lanes.analyse([self.waves.amplitudes], self.known | {X: t})[0]

    def _of_parts(self, values: Array, u: Bound) -> Array:
        """Summed over the real and imaginary parts."""
        values = self.m.xp.where(u.doubtful | u.infinite, INF, values)
        return self.m.xp.sum(evaluate.filled(self.m, values, self.waves.turns.shape, 2), axis=0)

    def _rounding(self, u: Bound) -> Array:
        drift = self.m.xp.where(self.lanes.rounding, u.drift, 0)[..., :1, :]
        return self.m.xp.fmin(drift, u.range.hi - u.range.lo)

    def _drifts(self, c: Bound) -> Array:
        return self._of_parts(self.m.xp.where(self.lanes.rounding, 0, c.drift), c)[..., 1:, :]

    def _best(self, errors: Array) -> Array:
        """Over the lanes, which leaves [wave, component, row]."""
        m, xp = self.m, self.m.xp
        return evaluate.filled(m, xp.min(xp.fmin(errors, INF), -2), self.waves.slopes.shape, 1)

    def at_end(self, window: Interval, end: Array) -> tuple[Array, Array]:
        """The error in the computed G, and the part of it that no split would lessen."""
        m, xp, table, width = self.m, self.m.xp, stencil(self.count), window.hi - window.lo
        c = self._amplitudes(Interval(window.lo[None], window.hi[None]), width)
        (turn,) = self.lanes.analyse(
            [self.waves.turns], self.known | {X: Bound(iv.point(end[None]))}
        )
        noise = self._of_parts(self._rounding(c), c) + 64 * m.tiny
        size = self._of_parts(iv.magnitude(m, c.range), c)
        spread = self._of_parts(c.range.hi - c.range.lo, c)
        length, q = iv.above(m, self.scale / self.least), iv.above(m, 1 / (self.least * width))
        # What the derivatives make of a change in the values.
        gain = _polynomial(m, np.append(0, abs(table.weights[1:]).sum(axis=1))[:, None], q)
        # Each factor q is off by 3 epsilons and the slope's error, and each sum adds half of one.
        lost = self.count * (5 * m.eps + self._rounding(self.slope) / self.least)
        lost = xp.where(lost < 0.1, 1.1 * lost, INF)
        # Then come a product with the turn, and the sums over parts, ends, waves and the rest.
        shift = self._of_parts(self._rounding(turn), turn)
        shift = shift + (2 * self.waves.slopes.shape[0] + 4) * m.eps * (length + shift)
        floor = length * noise + shift * (size + 1.1 * gain * spread)
        truncation = self._drifts(c) * _polynomial(m, table.errors, q)
        noise = length * (noise + lost * spread)
        error = floor + gain * noise + length * truncation
        # A rule in its place would lose about 1 / q^2 times the noise, through the phase.
        return self._best(error), self._best(floor + xp.minimum(gain, 4 / (q * q)) * noise)

    def _remainder(self, size: Array, radius: Array, width: Array) -> Array:
        """Bounds `width` times |C^(n) / nu^n| by Cauchy's estimate, with the chart's scale."""
        m, ratio = self.m, math.factorial(self.count) ** (1 / self.count) / (radius * self.least)
        found = iv.above(m, size * (iv.whole_power(ratio, self.count) + m.tiny))
        return iv.above(m, iv.above(m, found * width) * self.scale)

    def inside(self, window: Interval) -> Array:
        """The remainder on a finite piece. Beyond its first window the discs grow as t does."""
        m, width = self.m, window.hi - window.lo
        stretch = m.xp.where(window.hi < self.hi, self.hi / self.lo, 1)
        c = self._amplitudes(Interval(self.lo, self.hi), width, stretch)
        # The integral of (lo / t)^n is then at most lo / (n - 1), which is less than the width.
        return self._best(self._remainder(self._drifts(c), m.array(_RADII[:, None]) * width, width))

    def on_tail(self) -> tuple[Array, Array]:
        """The remainder, which is finite only if G tends to 0; and where G surely has no limit."""
        m, xp, node = self.m, self.m.xp, self.waves.amplitudes
        sector = Sector(m, self.known, self.lo, _TAIL_SHARE)
        upper, lower = sector.size(node).lane(0), sector.line.size(node).lane(1)
        known = (upper.a < INF) & ~sector.line.bounds[node].doubtful
        rise = xp.where(known, xp.where(upper.a > -INF, growth.rate(m, upper), -INF), INF)
        fall = xp.where(lower.a < INF, growth.rate(m, lower), INF)
        size, rise, fall = (
            evaluate.filled(m, x, node.shape, 2)
            for x in (iv.up(m, xp.exp(upper.a), 16), rise, fall)
        )
        size, rise, fall = xp.sum(size, axis=0), xp.max(rise, axis=0), xp.min(fall, axis=0)
        # The integral of (lo / t)^n from lo on is lo / (n - 1).
        found = self._remainder(size, _TAIL_SHARE * self.lo, self.lo / (self.count - 1))
        # If C does not fall and outgrows its derivatives, G swings, while the remainder converges.
        swings = (fall <= 0) & (rise + fall < 0.99) & (rise < self.count - 2)
        return self._best(xp.where(rise < 0, found, INF)), swings[..., 0, :]


def _errors(cells: Cells, pieces: Pieces) -> tuple[Array, Array, Array]:
    """As [wave, component, row]: the error, the part that no split lessens, and divergence."""
    m, xp, finite = cells.m, cells.m.xp, pieces.hi[0] < INF

    def if_finite(rows: Any) -> tuple[Array, Array]:
        found, (first, last) = _Analysis(cells, pieces.at(rows)), _windows(m, pieces.at(rows))
        error, floor = found.at_end(last, last.hi)
        return error + found.inside(first), floor

    first = _windows(m, pieces)[0]
    error, floor = _Analysis(cells, pieces).at_end(first, first.lo)
    nothing = xp.zeros((*error.shape[:2], 1), m.dtype)
    beyond, rounding = m.where_needed(finite, if_finite, (nothing + INF, nothing))
    swings = nothing != 0
    if any(edge.scalar in (None, -INF, INF) for edge in cells.chart.edges[:2]):
        beyond, swings = m.where_needed(
            ~finite, lambda rows: _Analysis(cells, pieces.at(rows)).on_tail(), (beyond, swings)
        )
    return error + beyond, floor + rounding, swings


def _bounds(cells: Cells, pieces: Pieces, rule: Rule) -> tuple[Array, ...]:
    """As [component, row]: the error of `by_parts` plus a centre; the rounding in it; that
    centre, which is the rest's on a tail; and where the integral diverges.
    """
    m, xp, fast = cells.m, cells.m.xp, is_fast(cells, pieces)
    *errors, swings = _errors(cells, pieces)
    error, rounding = (xp.sum(xp.where(fast, x, 0), axis=0) for x in errors)
    error = xp.where(xp.any(fast, axis=0), error, INF)
    if (node := _waves(cells).rest) is None:
        return iv.above(m, error), rounding, xp.zeros_like(error), swings[0] & fast[0]
    rest, tail = bound_pieces(_Rest(cells, node), pieces, rule.radii), pieces.hi[0] == INF
    # If the waves converge and the rest diverges, then so does f.
    diverges = (error < INF) & (rest.fault == Status.DIVERGENT)
    added = m.eps * xp.where(tail, abs(rest.centre), rule.amplification * rest.size)
    error = error + added + xp.where(tail, rest.by_range(m), rest.by_rule(m, rule))
    rounding = rounding + added + xp.where(tail, 0, rest.rounding(m, rule))
    return iv.above(m, error), rounding, xp.where(tail, rest.centre, 0), diverges


def improved(
    cells: Cells, pieces: Pieces, rule: Rule, plain: PieceBound, wanted: Array
) -> tuple[PieceBound, Array]:
    """Bounds by parts where they are `wanted` and beat the `plain` ones; and where that is.

    There no rule applies. `radius` is the error of `centre` plus `by_parts`, `noise` its rounding.
    """
    m, xp, by_rule = cells.m, cells.m.xp, plain.by_rule(cells.m, rule)
    # Only where f is defined is it the sum of its waves.
    wanted = wanted & ~plain.doubtful & ~plain.infinite
    unknown = xp.full(wanted.shape, INF, m.dtype)
    error, rounding, centre, diverges = m.where_needed(
        xp.any(wanted, axis=0),
        lambda rows: _bounds(cells, pieces.at(rows), rule),
        (unknown, unknown, unknown, xp.zeros_like(wanted)),
    )
    better = wanted & (error < xp.minimum(by_rule, plain.radius))
    changed = {"centre": centre, "radius": error, "noise": rounding, "size": 0, "drifts": INF}
    fields = {name: xp.where(better, new, getattr(plain, name)) for name, new in changed.items()}
    fault = xp.where(wanted & diverges, np.int8(Status.DIVERGENT), plain.fault)
    return plain._replace(fault=fault, **fields), better


def values_taken(cells: Cells, pieces: Pieces, rule: Rule) -> Array:
    """By `by_parts`, in each row."""
    count, rest = NODES[cells.m.dtype.name], len(rule.nodes) * (_waves(cells).rest is not None)
    return cells.m.xp.where(pieces.hi[0] < INF, 2 * count + rest, count)


def _antiderivative(
    cells: Cells, pieces: Pieces, members: Members, end: Array, other: Array
) -> Array:
    """G at one `end` of each window, as [member, wave, component, row]."""
    m, xp, waves = cells.m, cells.m.xp, _waves(cells)
    known, table = cells.values(pieces, members), stencil(NODES[m.dtype.name])
    width = m.keep(other - end)
    # Rounding is monotonic, and the width exact, so no node leaves the window.
    t = m.keep(end + width * m.array(table.nodes[:, None]))[..., None]
    (c,) = evaluate.run(m, [waves.amplitudes], known | {X: t}, 3)
    turn, slope = evaluate.run(m, [waves.turns, waves.slopes], known | {X: end[None, :, None]}, 3)
    c = xp.moveaxis(xp.broadcast_to(c, (*c.shape[:3], *t.shape[:2], c.shape[-1])), 3, 0)
    weights, changes = m.array(table.weights[1:]), m.keep(c - c[0])
    if m.compiled:  # An accelerator may multiply matrices in a lower precision.
        derivatives = xp.sum(xp.reshape(weights, (*weights.shape, 1, 1, 1, 1, 1)) * changes, axis=1)
    else:
        derivatives = np.tensordot(weights, changes, 1)
    q, (re, im) = m.keep(1 / (slope[:, :, 0] * width[:, None])), derivatives[-1]
    for term in (c[0], *derivatives[:-1])[::-1]:
        re, im = term[0] - q * im, term[1] + q * re
    return xp.moveaxis(turn[0, :, :, 0] * im + turn[1, :, :, 0] * re, -1, 0)


def _integrals(cells: Cells, pieces: Pieces, members: Members, rule: Rule) -> Array:
    m, xp, waves, finite = cells.m, cells.m.xp, _waves(cells), pieces.hi[0] < INF
    (first, last), fast = _windows(m, pieces), is_fast(cells, pieces)

    def at(rows: Any, end: Array, other: Array) -> Array:
        found = _antiderivative(cells, pieces.at(rows), members, end[rows], other[rows])
        return xp.sum(xp.where(fast[..., rows], found, 0), axis=1)

    def if_finite(rows: Any) -> tuple[Array]:
        found = at(rows, last.hi, last.lo)
        if waves.rest is None:
            return (found,)
        rest = apply_rule(_Rest(cells, waves.rest), pieces.at(rows), members, [rule])
        return (found + xp.moveaxis(rest, -1, 0),)

    nothing = xp.zeros((members.count, fast.shape[1], 1), m.dtype)
    return m.where_needed(finite, if_finite, (nothing,))[0] - at(slice(None), *first)


def by_parts(cells: Cells, pieces: Pieces, members: Members, rule: Rule, wanted: Array) -> Array:
    """The fast waves' integral, and on a finite piece the rest's: [member, component, row]."""
    m, xp = cells.m, cells.m.xp
    each = members.count * max(math.prod(_waves(cells).turns.shape), cells.chart.width)

    def integrals(rows: Any) -> tuple[Array]:
        if m.compiled:
            return (_integrals(cells, pieces.at(rows), members, rule),)
        groups = np.array_split(rows, min(len(rows) * each // _AT_ONCE + 1, len(rows)))
        found = [_integrals(cells, pieces.at(group), members, rule) for group in groups]
        return (np.concat(found, axis=-1),)

    nothing = xp.zeros((members.count, len(wanted), 1), m.dtype)
    return m.where_needed(xp.any(wanted, axis=0), integrals, (nothing,))[0]
