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
    """At the lower and at the upper end. A tail has the first one twice."""
    xp, lo, hi = m.xp, pieces.lo[0], pieces.hi[0]
    first = Interval(lo, m.keep(xp.where(lo > 0, xp.minimum(lo * _RATIO, hi), hi)))
    last = Interval(m.keep(xp.where(lo > 0, xp.maximum(hi * (1 / _RATIO), lo), lo)), hi)
    return [first, iv.where(m, hi < INF, last, first)]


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


def is_fast(cells: Cells, pieces: Pieces) -> Array:
    """Which waves are integrated by parts, as [wave, component, row]."""
    m, waves, lanes = cells.m, _waves(cells), Lanes(cells.m, 0)
    (slope,) = lanes.analyse([waves.slopes], _known(cells, pieces, lanes))
    lo, hi = _windows(m, pieces)[0]
    radians = m.keep(iv.mignitude(m, slope.range)[..., 0, :] * m.keep(hi - lo))
    fast = (
        (radians >= FEWEST_RADIANS[m.dtype.name]) & (radians < m.largest) & (hi - lo > m.tiny**0.5)
    )
    return m.xp.broadcast_to(fast, (*waves.slopes.shape, len(lo)))


def _waves(cells: Cells) -> WaveChart:
    assert cells.chart.waves is not None
    return cells.chart.waves


class _Rest(Cells):
    """The same cells, for f less the waves that are fast in each row."""

    def __init__(self, cells: Cells) -> None:
        vars(self).update(vars(cells), chart=replace(cells.chart, values=_waves(cells).rest))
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


def _remainder(m: Engine, size: Array, radians: Array) -> Array:
    """Bounds |C^(n) / nu^n| by Cauchy's estimate, from discs whose radius spans `radians`."""
    count = NODES[m.dtype.name]
    ratio = math.factorial(count) ** (1 / count) / radians
    return iv.above(m, size * (iv.whole_power(ratio, count) + m.tiny))


def _on_tail(cells: Cells, pieces: Pieces, slope: Array) -> tuple[Array]:
    """Bounds the remainder's integral, and is finite only if G vanishes at infinity."""
    m, xp, node, start = cells.m, cells.m.xp, _waves(cells).amplitudes, pieces.lo
    sector = Sector(m, cells.bounds(pieces), start, _TAIL_SHARE)
    size = sector.size(node).lane(0)
    decays = ((growth.rate(m, size) < 0) | (size.a == -INF)) & ~sector.line.bounds[node].doubtful
    most = xp.where(decays, iv.up(m, xp.exp(size.a), 16), INF)
    most = xp.sum(evaluate.filled(m, most, node.shape, 2), axis=0)
    # The integral of (start / t)^n from `start` on is start / (n - 1).
    found = _remainder(m, most, _TAIL_SHARE * start * slope) * start / (NODES[m.dtype.name] - 1)
    return (iv.above(m, found)[..., 0, :],)


def _errors(cells: Cells, pieces: Pieces) -> tuple[Array, Array]:
    """Each wave's error as [wave, component, row], and the part that no split would lessen."""
    m, xp, waves, rows = cells.m, cells.m.xp, _waves(cells), len(pieces.cell)
    count, lanes = NODES[m.dtype.name], Lanes(m, len(_RADII))
    lo, hi, (first, last) = pieces.lo[0], pieces.hi[0], _windows(m, pieces)
    finite = hi < INF

    # Three blocks of rows: the two windows, and the whole piece if it is finite.
    known = _known(cells, pieces.at(np.tile(np.arange(rows), 3)), lanes)
    whole = Interval(lo, xp.where(finite, hi, first.hi))
    span = Interval(*(xp.concat(ends)[None] for ends in zip(first, last, whole, strict=True)))
    widths = [m.keep(window.hi - window.lo) for window in (first, last, first)]
    width, radii = xp.concat(widths)[None], m.array(np.append(0, _RADII)[:, None])
    # A node's product with the width and the sum are rounded. Beyond the first window the
    # discs about the whole piece grow in proportion to t.
    reach = iv.above(m, xp.where(lanes.rounding, m.eps * (width + 0.5 * span.hi), radii * width))
    one = xp.ones_like(lo)
    stretch = xp.concat([one, one, xp.where(first.hi < whole.hi, whole.hi / lo, 1)])
    relative = iv.above(m, ratio_to_logarithm(m, reach / span.lo))
    (c,) = lanes.analyse(
        [waves.amplitudes], known | {X: Bound(span, iv.above(m, reach * stretch), relative)}
    )
    ends = iv.point(xp.concat([lo, last.hi, lo])[None])
    outputs = [waves.turns, waves.slopes, cells.chart.scale]
    turn, slope, scale = lanes.analyse(outputs, known | {X: Bound(ends)})

    def of_parts(values: Array, u: Bound) -> Array:
        """Summed over the real and imaginary parts."""
        values = xp.where(u.doubtful | u.infinite, INF, values)
        return xp.sum(xp.broadcast_to(values, (*waves.turns.shape, len(radii), 3 * rows)), axis=0)

    def blocks(values: Array) -> list[Array]:
        """The least over the lanes."""
        values = xp.broadcast_to(
            xp.min(xp.fmin(values, INF), axis=-2), (*waves.slopes.shape, 3 * rows)
        )
        return xp.split(values, 3, axis=-1)

    drift, shift = of_parts(c.drift, c), of_parts(turn.drift, turn)[..., :1, :]
    noise = drift[..., :1, :] + 64 * m.tiny
    size, spread = (
        of_parts(x, c)[..., :1, :] for x in (iv.magnitude(m, c.range), c.range.hi - c.range.lo)
    )
    least = iv.mignitude(m, slope.range)
    length = iv.above(m, iv.magnitude(m, scale.range) / least)
    q, rule = iv.above(m, 1 / (least * width)), stencil(count)
    gain = _polynomial(
        m, abs(rule.weights).sum(axis=1, keepdims=True) * (np.arange(count) > 0)[:, None], q
    )
    # Each factor q is off by 3 epsilons and the slope's error; each sum adds half an epsilon.
    lost = count * (5 * m.eps + (slope.drift * xp.ones_like(radii))[..., :1, :] / least)
    lost = xp.where(lost < 0.1, 1.1 * lost, INF)
    products = 2 * waves.slopes.shape[0] + 4
    floor = length * noise + (products * m.eps * length + shift) * (size + 1.1 * gain * spread)
    truncation = drift[..., 1:, :] * _polynomial(m, rule.errors, q)
    at_ends = floor + length * (gain * (noise + lost * spread) + truncation)

    # With discs that grow, the integral of (lo / t)^n is at most lo / (n - 1), and that under `width`.
    inside = blocks(_remainder(m, drift[..., 1:, :], radii[1:] * width * least) * width)[2]
    least = blocks(least)[0][..., None, :]
    if any(edge.scalar in (None, -INF, INF) for edge in cells.chart.edges[:2]):
        (inside,) = m.where_needed(
            ~finite, lambda some: _on_tail(cells, pieces.at(some), least[..., some]), (inside,)
        )
    error, floor = (x[0] + xp.where(finite, x[1], 0) for x in map(blocks, (at_ends, floor)))
    return xp.fmin(error + inside * blocks(iv.magnitude(m, scale.range))[0], INF), floor


def _bounds(cells: Cells, pieces: Pieces, rule: Rule) -> tuple[Array, ...]:
    """As [component, row]: the error of `by_parts` plus a centre; the rounding in it; that
    centre, which is the rest's on a tail; and where the integral diverges.
    """
    m, xp, fast = cells.m, cells.m.xp, is_fast(cells, pieces)
    error, rounding = (xp.sum(xp.where(fast, x, 0), axis=0) for x in _errors(cells, pieces))
    error = xp.where(xp.any(fast, axis=0), error, INF)
    if _waves(cells).rest is None:
        return iv.above(m, error), rounding, xp.zeros_like(error), xp.zeros(error.shape, bool)
    rest, tail = bound_pieces(_Rest(cells), pieces, rule.radii), pieces.hi[0] == INF
    # If the waves converge and the rest diverges, then so does f.
    diverges = (error < INF) & (rest.fault == Status.DIVERGENT)
    added = m.eps * xp.where(tail, abs(rest.centre), rule.amplification * rest.size)
    error = error + added + xp.where(tail, rest.by_range(m), rest.by_rule(m, rule))
    rounding = rounding + added + xp.where(tail, 0, rest.rounding(m, rule))
    return iv.above(m, error), rounding, xp.where(tail, rest.centre, 0), diverges


def improved(
    cells: Cells, pieces: Pieces, rule: Rule, plain: PieceBound
) -> tuple[PieceBound, Array]:
    """Bounds by parts where they are better than the `plain` ones, and where that is.

    There no rule applies, `radius` is the error of `centre` plus `by_parts`, and `noise` its rounding.
    """
    m, xp, by_rule = cells.m, cells.m.xp, plain.by_rule(cells.m, rule)
    # Only where f is defined is it the sum of its waves.
    wanted = ~plain.doubtful & ~plain.infinite & ~(by_rule < 100 * plain.rounding(m, rule))
    wanted &= xp.any(is_fast(cells, pieces), axis=0)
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


def by_parts(cells: Cells, pieces: Pieces, members: Members, rule: Rule) -> Array:
    """The integral of the fast waves, and on a finite piece of the rest: [member, component, row]."""
    m, rows = cells.m, len(pieces.cell)
    each = members.count * max(math.prod(_waves(cells).turns.shape), cells.chart.width)
    step = rows if m.compiled else max(_AT_ONCE // each, 1)
    found = [
        _values(cells, pieces.at(slice(n, n + step)), members, rule) for n in range(0, rows, step)
    ]
    return m.xp.moveaxis(m.xp.concat(found, axis=1), -1, 0)


def _values(cells: Cells, pieces: Pieces, members: Members, rule: Rule) -> Array:
    m, xp, waves, finite = cells.m, cells.m.xp, _waves(cells), pieces.hi[0] < INF
    known, table = cells.values(pieces, members), stencil(NODES[m.dtype.name])
    windows = _windows(m, pieces)[: 1 if m.everywhere(~finite) else 2]
    # Each window's nodes start from the piece's end. Their axis is [node, window], flattened.
    nodes = [
        xp.clip(end + m.keep(other - end) * m.array(table.nodes[:, None]), *window)
        for window, (end, other) in zip(windows, (windows[0], windows[-1][::-1]), strict=False)
    ]
    t = m.keep(xp.stack(nodes, axis=1))[..., None]
    (c,) = evaluate.run(m, [waves.amplitudes], known | {X: xp.reshape(t, (-1, *t.shape[2:]))}, 3)
    turn, slope = evaluate.run(m, [waves.turns, waves.slopes], known | {X: t[0]}, 3)
    c = xp.broadcast_to(c, (*c.shape[:3], math.prod(t.shape[:2]), *t.shape[2:3], c.shape[-1]))
    c = xp.moveaxis(xp.reshape(c, (*c.shape[:3], *t.shape[:3], -1)), 3, 0)
    changes, weights = m.keep(c - c[0]), m.array(table.weights)
    derivatives: Any = xp.tensordot(
        weights, changes, 1, **({"precision": "highest"} if m.compiled else {})
    )
    q = 1 / (slope * m.keep(t[-1] - t[0]))
    re, im = derivatives[-1]
    for k in range(len(weights) - 2, -1, -1):
        term = derivatives[k] if k else c[0]
        re, im = term[0] - q * im, term[1] + q * re
    ends = turn[0] * im + turn[1] * re
    found = xp.where(finite[:, None], ends[:, :, -1], 0) - ends[:, :, 0]
    found = xp.sum(xp.where(is_fast(cells, pieces)[..., None], found, 0), axis=0)
    if waves.rest is None or len(windows) == 1:
        return found
    return found + xp.where(finite[:, None], apply_rule(_Rest(cells), pieces, members, [rule]), 0)
