"""What is proven of the integral over each piece, and the rule's value there."""

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import envelope, evaluate, growth, knots
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.centred import centred
from batchquad.kernel.chart import Chart
from batchquad.kernel.crossings import across, crossings_of
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.regions import axes_of
from batchquad.kernel.rule import Rule
from batchquad.kernel.wedges import by_wedges
from batchquad.result import Array, Status
from batchquad.tracing.graph import Node, variable

VOLUME = variable(-3)
"""The volume in t for each unit of volume in the rule's own coordinates."""
_SMALLEST = 2.0**30
"""In smallest normal numbers. No rule is applied to a piece whose t or width is below this."""
_AT_ONCE = 2**18
"""Values of f, in boxes on the host."""


class PieceBound(NamedTuple):
    """Fields are [component, row], and hold for every member of the row's cell."""

    centre: Array
    radius: Array
    """Unless f is `doubtful`, the integral is within this of `centre`. It needs no value of f."""
    doubtful: Array
    infinite: Array
    """f may have a pole in the piece."""
    fault: Array
    """A `Status` with which the whole integral must end, or 0."""
    noise: Array
    """Bounds the error of each value of the integrand. Infinite unless a rule may be applied."""
    size: Array
    drifts: Array
    """[variable, radius, component, row]"""

    def at(self, rows: Any) -> "PieceBound":
        return PieceBound(*(field[..., rows] for field in self))

    def rounding(self, m: Engine, rule: Rule) -> Array:
        """Bounds the rounding in a rule's value. Summing n terms loses n half-epsilons."""
        dimensions, count = len(self.drifts), len(rule.nodes)
        summing = dimensions * (0.5 * count + 2) * m.eps * self.size + count**dimensions * m.tiny
        return iv.above(m, rule.amplification**dimensions * (self.noise + summing))

    def truncation(self, m: Engine, factors: Array) -> Array:
        """Bounds a rule's own error in each variable, from `factors[radius, ...]`."""
        errors = self.drifts * m.xp.maximum(m.array(factors), m.tiny)
        return iv.above(m, m.xp.min(m.xp.fmin(errors, INF), axis=1))

    def by_rule(self, m: Engine, rule: Rule) -> Array:
        """Bounds the whole error of a rule's value. In a product rule the variables' errors add."""
        truncation = m.xp.sum(self.truncation(m, rule.factors[:, None, None]), axis=0)
        return iv.above(
            m, rule.amplification ** (len(self.drifts) - 1) * truncation + self.rounding(m, rule)
        )

    def by_range(self, m: Engine) -> Array:
        return m.xp.where(self.doubtful, INF, self.radius)


def _stretch(m: Engine, lo: Array, hi: Array, logarithmic: Array) -> Array:
    """The piece's width in t, or in log t."""
    return m.keep(m.xp.where(logarithmic, m.xp.log(hi / lo), hi - lo))


def _coordinate(m: Engine, piece: Sequence[Array], radii: np.ndarray) -> tuple[Bound, Bound]:
    """t = lo + w s or lo exp(w s), and dt/ds, for s in [0, 1] and on discs about it."""
    xp, (lo, hi, logarithmic) = m.xp, (x[None] for x in piece)
    width, rounding = _stretch(m, lo, hi, logarithmic), (np.arange(len(radii)) == 0)[:, None]
    # The width in log t is off by an epsilon for the quotient, and 8 of itself for the logarithm.
    lost = m.eps * xp.where(logarithmic, 8 * width + 1, width)
    reach = iv.above(m, (width + lost) * m.array(radii[:, None]))
    # The node, its product with the width and the sum are rounded; or an exponential and a product.
    linear = xp.where(rounding, iv.above(m, m.eps * (2 * width + 0.5 * hi)), reach)
    span = iv.widened(m, iv.point(width), 1, lost + m.tiny)
    if m.everywhere(~logarithmic):
        return Bound(Interval(lo, hi), linear), Bound(span, xp.where(rounding, lost, 0))
    relative = xp.where(rounding, iv.above(m, lost + m.eps * (width + 10)), reach)
    drift = xp.where(logarithmic, iv.above(m, hi * xp.expm1(relative)), linear)
    implied = iv.above(m, ratio_to_logarithm(m, linear / lo))
    t = Bound(Interval(lo, hi), drift, xp.where(logarithmic, relative, implied))
    slope = iv.where(m, logarithmic, iv.multiply(m, span, t.range), span)
    own = xp.where(rounding, lost + m.eps * width, 0)
    return t, Bound(
        slope, iv.above(m, xp.where(logarithmic, (span.hi + own) * drift + own * hi, own))
    )


def _slopes(dimensions: int) -> list[Node]:
    return [variable(dimensions + axis) for axis in range(dimensions)]


class _BoxLanes(Lanes):
    """A node stays where it is in the lanes of each variable that it does not depend on."""

    def __init__(self, m: Engine, chart: Chart, radii: int) -> None:
        super().__init__(m, chart.dimensions * radii)
        self._axes = axes_of(chart.values)
        self._owners = np.repeat(np.arange(chart.dimensions), radii)

    def _step(self, node: Node, args: list[Bound], with_relative: bool) -> Bound:
        w, axes = super()._step(node, args, with_relative), self._axes.get(node)
        if axes and len(axes) <= self._owners[-1]:
            moved = np.array([True, *(owner in axes for owner in self._owners)])[:, None]
            w.drift = self.m.xp.where(moved, self.m.array(w.drift), 0)
            w.relative = None if w.relative is None else self.m.xp.where(moved, w.relative, 0)
        return w


def analyse(
    cells: Cells, pieces: Pieces, radii: Sequence[float], moves: bool = True
) -> tuple[Bound, Bound]:
    """f, and the integrand in the rule's coordinates. Each variable `moves` in lanes of its own."""
    m, chart, known = cells.m, cells.chart, cells.bounds(pieces)
    radii = [radius / knots.PARTS for radius in radii] if cells.tables else radii
    for axis, slope in enumerate(_slopes(chart.dimensions)):
        own = np.eye(chart.dimensions if moves else 1)[axis * moves] * moves
        lanes = np.append(0, np.outer(own, radii))
        piece = pieces.lo[axis], pieces.hi[axis], pieces.logarithmic[axis]
        known[variable(axis)], known[slope] = _coordinate(m, piece, lanes)
    if cells.tables:
        known[knots.LENGTH] = cells.lanes.analyse([chart.scale], known)[0]
        held, slivers, crossed = knots.hold_indices(cells.lanes, cells.tables, known, known[slope])
        known |= held
    elif chart.exponent:
        known[chart.exponent[0]] = centred(cells.lanes, chart.exponent, known)
    weight = reduce(mul, _slopes(chart.dimensions), chart.scale)
    analysis = _BoxLanes(m, chart, len(radii)) if chart.box and moves else cells.lanes
    f, weighted = analysis.analyse([chart.values, chart.values * weight], known, sets_aside=True)
    if cells.tables and moves:
        weighted = knots.with_slivers(cells.lanes, weighted, slivers, crossed, radii[0])
    return f, weighted


def _by_envelope(cells: Cells, pieces: Pieces) -> tuple[Array, ...]:
    """The integral's bounds, and its doubt, pole and divergence, with no regard to smoothness."""
    m, xp, chart = cells.m, cells.m.xp, cells.chart
    lo, hi, t = pieces.lo, pieces.hi, variable(0)
    tail, end = hi == INF, (lo == 0) & (hi < INF)
    # Towards infinity t = lo exp(s), and towards 0 t = hi exp(-s). Either way |dt| = t ds.
    start = iv.where(m, tail, iv.point(lo), iv.where(m, end, iv.point(hi), Interval(lo, hi)))
    slope = xp.where(growth.UPPER, 1, -1) * (xp.astype(tail, m.dtype) - xp.astype(end, m.dtype))
    size = growth.of_size(m, start)._replace(p=xp.astype(slope, m.dtype))
    size = size._replace(a=xp.where(tail & (lo == 0), INF, size.a))
    width = iv.where(m, tail | end, Interval(lo, hi), iv.subtract(m, iv.point(hi), iv.point(lo)))
    known = cells.bounds(pieces) | {t: Bound(Interval(lo, hi)), VOLUME: Bound(width)}
    of_width = growth.where(m, tail | end, size, growth.of_size(m, width))
    found = envelope.Envelopes(m, known, {t: size, VOLUME: of_width})
    node = chart.values * (chart.scale * VOLUME)
    size, w = found.size(node), found.bounds[node]
    ends, diverges = envelope.integral(m, size, w.range)
    ends = iv.where(m, tail | end, ends, w.range)
    shape = chart.values.shape[0], 1, lo.shape[1]
    fields = *ends, w.doubtful, w.infinite, diverges & (tail | end) & ~w.doubtful
    if crossings_of(chart):
        span, bounded = across(m, chart, node, VOLUME, known)
        span = iv.intersect(m, ends, span)
        fields = *span, w.doubtful & ~bounded, w.infinite & ~bounded, fields[-1]
    return tuple(xp.broadcast_to(field, shape)[:, 0] for field in fields)


def bound_pieces(cells: Cells, pieces: Pieces, radii: Sequence[float]) -> PieceBound:
    m, xp, chart = cells.m, cells.m.xp, cells.chart
    count, rows = chart.values.shape[0], len(pieces.cell)

    def flat(array: Any, lanes: int = 1) -> Array:
        shape = count, lanes, rows
        if not m.compiled and np.size(array) == math.prod(shape):
            return np.reshape(array, shape).swapaxes(0, 1)
        return xp.moveaxis(xp.broadcast_to(array, shape), 1, 0)

    f, weighted = analyse(cells, pieces, radii)
    drifts = xp.fmin(flat(weighted.drift, 1 + chart.dimensions * len(radii)), INF)
    lo, hi, doubtful, undefined, infinite, values = (
        flat(x)[0]
        for x in (
            *weighted.range,
            weighted.doubtful,
            weighted.undefined,
            f.infinite,
            iv.magnitude(m, f.range),
        )
    )
    size = xp.maximum(-lo, hi)
    # The logarithm of a piece that reaches 0 is no coordinate.
    least = xp.where(pieces.logarithmic, pieces.lo, pieces.hi - pieces.lo)
    proper = xp.all((pieces.hi < INF) & ((pieces.lo > 0) | ~pieces.logarithmic), axis=0)
    usable = proper & xp.all(least > _SMALLEST * m.tiny, axis=0) & ~doubtful & ~infinite
    noise = xp.where(
        usable, iv.above(m, 2 * drifts[0] + 64**chart.dimensions * m.tiny * values), INF
    )
    # The mean of the integrand lies in its range.
    vanishes = values == 0
    lo, hi = (xp.where(vanishes, 0, xp.where(proper, x, far)) for x, far in ((lo, -INF), (hi, INF)))
    diverges = xp.zeros_like(doubtful)
    if chart.box:
        reaches = xp.any((pieces.lo == 0) | (pieces.hi == INF), axis=0)
        needed = xp.any((doubtful | ~(hi - lo < INF)) & ~undefined, axis=0) & reaches
    else:
        # Envelopes are kept in logarithms, so they see through underflow and overflow.
        underflows = (values < _SMALLEST * m.tiny) & (size > _SMALLEST**2 * m.tiny)
        swamped = ~(drifts[0] < 0.1 * size) & (size > m.tiny**0.5)
        swamped &= xp.minimum(abs(lo), abs(hi)) < m.tiny**0.5
        inner = (least[0] > 1e-4 * pieces.hi[0]) & (pieces.lo[0] > 0)
        rough = underflows | (swamped & inner)
        needed = xp.any((rough | doubtful | ~(hi - lo < INF)) & ~undefined, axis=0)
        if not any(root.singular or root.switches for root in chart.roots):
            # With no root to blame, it is mostly its width that leaves a wide piece in doubt.
            wide = (pieces.hi[0] - pieces.lo[0] > 0.1) & (pieces.hi[0] <= 1)
            needed &= ~(wide & (xp.any(doubtful, axis=0) | bool(cells.tables)))
    plain = lo, hi, doubtful, infinite, diverges
    by_size = by_wedges if chart.box else _by_envelope
    found = m.where_needed(needed, lambda rows: by_size(cells, pieces.at(rows)), plain)
    # Each holds wherever f is defined, so either may show that it is.
    lo, hi = xp.maximum(lo, found[0]), xp.minimum(hi, found[1])
    doubtful, infinite, diverges = doubtful & found[2], infinite & found[3], found[4]
    centre = m.keep(0.5 * lo + 0.5 * hi)
    radius = xp.where(lo == hi, 0, xp.fmin(iv.up(m, xp.maximum(hi - centre, centre - lo)), INF))
    radius = xp.where((centre == lo) | (radius > 0), radius, m.tiny)
    overflows = ((lo > 0.25 * m.largest) | (hi < -0.25 * m.largest)) & ~doubtful
    fault = xp.where(undefined | overflows, np.int8(Status.NON_FINITE), np.int8(0))
    fault = xp.where(diverges, np.int8(Status.DIVERGENT), fault)
    drifts = xp.reshape(drifts[1:], (chart.dimensions, len(radii), count, rows))
    centre = xp.where(radius < INF, centre, 0)
    return PieceBound(centre, radius, doubtful, infinite, fault, noise, size, drifts)


def place_nodes(m: Engine, piece: Sequence[Array], nodes: Array) -> tuple[Array, Array]:
    """t and dt/ds at `nodes[node, row or 1]`, as `_coordinate` assumes."""
    xp, (lo, hi, logarithmic) = m.xp, piece
    width = _stretch(m, lo, hi, logarithmic)
    if m.everywhere(~logarithmic):
        return xp.minimum(lo + width * nodes, hi), width[None]
    t = xp.where(logarithmic, lo * xp.exp(width * nodes), lo + width * nodes)
    t = m.keep(xp.maximum(xp.minimum(t, hi), lo))
    return t, xp.where(logarithmic, width * t, width)


def _summed(
    m: Engine, node: Node, known: dict[Node, Array], nodes: dict[int, tuple[Array, Array]]
) -> Array:
    """The weighted sum of a node's values, given t and the weights of each of its variables.

    Each variable has an axis of its own, so a part of f costs only the nodes that it depends on.
    """
    xp, count = m.xp, len(nodes)
    more = (..., *[None] * (count - 1), slice(None), slice(None))
    known = {u: x[more] if np.ndim(x) > 2 else x for u, x in known.items()}
    for place, (axis, (t, _)) in enumerate(nodes.items()):
        known[variable(axis)] = t[*[None] * place, :, *[None] * (count - 1 - place), :, None]
    (values,) = evaluate.run(m, [node], known, 2 + count)
    for _, weight in nodes.values():
        shape = len(values), len(weight), *values.shape[2:-2], weight.shape[1], values.shape[-1]
        values = xp.broadcast_to(values, shape)
        if m.compiled or (values.shape[-1] == 1 and count == 1):
            values = xp.sum(values * weight[:, *[None] * (values.ndim - 4), :, None], axis=1)
        else:
            values = xp.einsum("cn...rs,nr->c...rs", values, weight)
    return values


def _summed_on_host(
    cells: Cells, known: dict[Node, Array], nodes: dict[int, tuple[Array, Array]], members: int
) -> Array:
    """`_summed` for boxes, in blocks of rows and members that fit the cache."""
    m, chart, rows = cells.m, cells.chart, nodes[0][0].shape[1]
    if factors := chart.box and chart.box.factors:
        # The product of the sums is the sum of the products, unless something leaves the range.
        sums = [_summed(m, u, known, {n: nodes[n]}) for n, u in enumerate(factors)]
        if all(((abs(u) > m.tiny**0.2) & (abs(u) < m.largest**0.2)).all() for u in sums):
            return reduce(mul, sums)
    most = max(_AT_ONCE // (math.prod(len(t) for t, _ in nodes.values()) * chart.width), 1)
    found = np.empty((chart.values.shape[0], rows, members), m.dtype)
    length, step = min(most, members), max(most // members, 1)
    for row, member in itertools.product(range(0, rows, step), range(0, members, length)):
        m.poll()
        some = slice(row, row + step), slice(member, member + length)
        own = {
            u: x[
                ..., *(s if n > 1 else slice(None) for s, n in zip(some, x.shape[-2:], strict=True))
            ]
            for u, x in known.items()
        }
        at = {n: (t[:, some[0]], weight[:, some[0]]) for n, (t, weight) in nodes.items()}
        found[:, *some] = _summed(m, chart.values, own, at)
    return found


def apply_rule(cells: Cells, pieces: Pieces, members: Members, rules: Sequence[Rule]) -> Array:
    """The product of one rule for each variable, as [component, row, member]."""
    m, chart, known, nodes = cells.m, cells.chart, cells.values(pieces, members), {}
    (scale,) = evaluate.run(m, [chart.scale], known, 3)
    if cells.tables:
        ends = pieces.lo[0, :, None], pieces.hi[0, :, None], pieces.logarithmic[0, :, None]
        known[knots.LENGTH], place = scale, partial(place_nodes, m, ends)
        return knots.between_knots(m, chart.values, cells.tables, known, place, *rules) * scale[0]
    for axis, rule in enumerate(rules):
        piece = pieces.lo[axis], pieces.hi[axis], pieces.logarithmic[axis]
        t, slope = place_nodes(m, piece, m.array(rule.nodes[:, None]))
        nodes[axis] = t, slope * m.array(rule.weights[:, None])
    if chart.box and not m.compiled:
        return _summed_on_host(cells, known, nodes, members.count) * scale[0]
    return _summed(m, chart.values, known, nodes) * scale[0]
