"""A pair applied once to each segment, with proof (docs/proofs.md, "A pair applied once").

A sliver of a few floats is set apart at each end of a segment, so that a jump there does no harm.
Between them t = inset + (1 - 2 inset) s, and the pair is applied in s. Each half of the segment is
measured from its own edge.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import coefficients, evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.chart import SIGN, Chart
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.roots import X
from batchquad.result import Array
from batchquad.rules import Pair
from batchquad.rules.layout import from_pair
from batchquad.tracing import graph
from batchquad.tracing.graph import Node, Obstacle

PANELS = 32
HIGHEST_SIGNED_ORDER = 16
"""Above it, only the size of the derivative is bounded."""
_RADII = (1 / 32, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_LENGTH = graph.operand(2**30)
"""1 - 2 inset."""


class Application(NamedTuple):
    """Fields are [component, segment]."""

    sums: Array
    """The two rules' values, along a further first axis."""
    integral: Interval
    """It is the whole line where nothing is proven."""
    undefined: Array


@lru_cache(maxsize=32)
def _top_coefficient(chart: Chart, order: int) -> tuple[Node, dict[Node, Node]] | None:
    """The integrand's coefficient of s^order, and the leaves that stand in it for known nodes."""
    if order > HIGHEST_SIGNED_ORDER:
        return None
    inner = [u for u in chart.by_cell if u.args]
    leaves = {u: graph.operand(2**30 + n, u.shape) for n, u in enumerate(inner, 1)}
    (integrand,) = graph.substitute([chart.values * chart.scale], leaves)
    try:
        return coefficients.coefficient(integrand, X, SIGN * _LENGTH, order), leaves
    except Obstacle:
        return None


def radii(chart: Chart, pair: Pair) -> tuple[float, ...]:
    """Of the discs in t. The first is a share of t, and only shows that f is analytic."""
    return (2.0**-10, *(_RADII if _top_coefficient(chart, pair.order) is None else ()))


@lru_cache(maxsize=16)
def _runs(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Distances from the nearer end, [run, node, half]; and weights, [run, rule, node, half]."""
    far = pair.nodes > 0.5
    longest = max(far.sum(), (~far).sum())
    length = min(longest, max(64, math.isqrt(longest)))
    count = -(-longest // length) * length
    nodes, weights = np.full((count, 2), 0.5), np.zeros((2, count, 2))
    for half, (mask, distance) in enumerate(((~far, pair.nodes), (far, 1 - pair.nodes))):
        if mask.any():
            nodes[:, half] = np.resize(distance[mask], count)
            weights[:, : mask.sum(), half] = pair.weights[:, mask]
    return nodes.reshape(-1, length, 2), np.moveaxis(weights.reshape(2, -1, length, 2), 1, 0)


def _rows(m: Engine, cell: Array, segment: Array, each: int) -> Pieces:
    """Rows in the order [segment, half, one of `each`]. Each stands for its whole half."""
    backward = m.xp.tile(np.repeat([False, True], each), len(cell))
    cell, segment = (m.xp.repeat(x, 2 * each) for x in (cell, segment))
    lo = m.xp.zeros((1, len(cell)), m.dtype)
    return Pieces(cell, segment, backward, lo, lo + 0.5, lo != 0)


def _sums(cells: Cells, members: Members, pair: Pair, rows: Pieces, inset: Array) -> Array:
    """Both rules in s, as [rule, component, segment]."""
    m, xp, chart, known = cells.m, cells.m.xp, cells.chart, cells.values(rows, members)
    nodes, weights = (m.array(x) for x in _runs(pair))
    shape = chart.values.shape[0], nodes.shape[1], len(inset), 2

    def add_run(state: tuple[Any, Array]) -> tuple[Any, Array]:
        run, sums = state
        t = inset[:, None] + (1 - 2 * inset[:, None]) * nodes[run][:, None]
        t = m.keep(xp.reshape(t, (len(t), -1, 1)))
        (values,) = evaluate.run(m, [chart.values * chart.scale], known | {X: t}, 3)
        values = xp.reshape(xp.broadcast_to(values, (shape[0], *t.shape)), shape)
        return run + 1, sums + xp.sum(weights[run][:, None, :, None] * values, axis=2)

    start = xp.asarray(0), xp.zeros((2, shape[0], *shape[2:]), m.dtype)
    return xp.sum(m.loop(lambda state: state[0] < len(nodes), add_run, start)[1], axis=-1)


def _panels(m: Engine, pair: Pair, inset: Array, discs: tuple[float, ...]) -> Bound:
    """t on the sliver and on each panel of both halves.

    Neighbours overlap, so a kink cannot hide between them, and each holds its misplaced nodes.
    """
    xp, inset = m.xp, m.xp.repeat(inset, 2)[:, None]
    marks = inset + (1 - 2 * inset) * m.array(np.arange(1, PANELS // 2 + 1) / PANELS)
    lo = xp.concat([0 * inset, inset, marks[:, :-1] - 8 * m.eps], axis=1)
    hi = xp.concat([inset, marks + 8 * m.eps], axis=1)
    lo, hi = m.keep((xp.reshape(lo, (1, -1)), xp.reshape(hi, (1, -1))))
    # A node is off by a quarter of a float64 epsilon, unless it is an end. Four roundings follow.
    nodes = _runs(pair)[0]
    ratio = 3 * m.eps + 2.0**-53 / nodes[nodes > 0].min()
    misplaced = xp.minimum(ratio * hi, 2 * m.eps)
    drift = xp.concat([misplaced, discs[0] * lo, *(xp.full_like(lo, r) for r in discs[1:])])
    relative = ratio_to_logarithm(m, xp.concat([xp.full_like(lo, ratio), drift[1:] / lo]))
    return Bound(Interval(lo, hi), drift, iv.above(m, relative))


def _derivative(cells: Cells, pair: Pair, known: dict[Node, Bound], drift: Array) -> Interval:
    """Holds the integrand's coefficient of s^order, on each panel on which it is analytic."""
    m, xp = cells.m, cells.m.xp
    if found := _top_coefficient(cells.chart, pair.order):
        top, leaves = found
        return coefficients.enclose(m, top, known | {leaf: known[u] for u, leaf in leaves.items()})
    # Cauchy's estimate. A step in s is no longer than one in t.
    factors = xp.maximum(m.array(np.array(_RADII)[:, None] ** -pair.order), m.tiny)
    size = iv.above(m, xp.min(xp.fmin(drift[:, 2:] * factors, INF), axis=1, keepdims=True))
    return Interval(-size, size)


def _about(m: Engine, centre: Array, radius: Array) -> Interval:
    return iv.add(m, iv.point(centre), Interval(-radius, radius))


def _by_pair(m: Engine, pair: Pair, sums: Array, slack: Array, top: Interval) -> Interval:
    """The integral in s, from the coefficient `top[component, segment, half, panel]`."""
    xp, (first, second) = m.xp, sums
    # Where the derivative keeps one sign, so does the remainder of each definite rule.
    one_sign = xp.all(top.lo >= 0, axis=(2, 3)) | xp.all(top.hi <= 0, axis=(2, 3))
    own = iv.hull(
        m, *(_about(m, first + k * (first - second), slack) for k in from_pair(pair).bracket)
    )
    # The first rule's remainder is the integral of the derivative times a kernel of one sign.
    masses = _masses(pair)
    terms = iv.multiply(m, top, iv.widened(m, iv.point(m.array(masses)), 4))
    by_kernel = iv.add(m, _about(m, first, slack), iv.total(m, terms, (2, 3), PANELS))
    return iv.where(m, one_sign, own, by_kernel)


@lru_cache(maxsize=16)
def _masses(pair: Pair) -> np.ndarray:
    """order! times the kernel's integral over each panel, as [half, panel]."""
    masses = pair.rules[0].kernel_masses(PANELS) * float(math.factorial(pair.order))
    return np.stack([masses[: PANELS // 2], masses[::-1][: PANELS // 2]])


def apply_pair(
    cells: Cells, members: Members, pair: Pair, cell: Array, segment: Array
) -> Application:
    """On finite segments of cells that are single members, with a lane for each of `radii`."""
    m, xp, chart = cells.m, cells.m.xp, cells.chart
    a, b = (cells.places[cells.path[segment + n, cell], cell] for n in (0, 1))
    inset = m.keep(xp.fmin(4 * m.eps * (xp.maximum(abs(a), abs(b)) / abs(b - a)), 2.0**-7))
    length = iv.subtract(m, iv.point(xp.ones_like(inset)), iv.point(2 * inset))
    sums = _sums(cells, members, pair, _rows(m, cell, segment, 1), inset)

    each, count = PANELS // 2 + 1, chart.values.shape[0]
    known = cells.bounds(_rows(m, cell, segment, each))
    known[X] = _panels(m, pair, inset, radii(chart, pair))
    known[_LENGTH] = Bound(Interval(*(xp.repeat(end, 2 * each)[None] for end in length)))
    (w,) = cells.lanes.analyse([chart.values * chart.scale], known)
    drift = xp.broadcast_to(xp.fmin(w.drift, INF), (count, *known[X].drift.shape))

    def by_panel(array: Array) -> Array:
        array = xp.broadcast_to(array, (count, 1, drift.shape[-1]))
        return xp.reshape(array, (count, len(cell), 2, each))

    def anywhere(flag: Array) -> Array:
        return xp.any(by_panel(flag), axis=(2, 3))

    span = Interval(*(by_panel(end)[..., 1:] for end in w.range))
    slivers = iv.total(m, Interval(*(by_panel(end)[..., 0] for end in w.range)), (2,), 2)
    slivers = iv.multiply(m, slivers, iv.point(inset))
    top = Interval(*(by_panel(end)[..., 1:] for end in _derivative(cells, pair, known, drift)))
    noise, moved = (xp.max(by_panel(drift[:, n : n + 1])[..., 1:], axis=(2, 3)) for n in (0, 1))
    # Each term is rounded with its weight, in its run, among the runs, and in joining the sums.
    runs, nodes, _ = _runs(pair)[0].shape
    summing = (0.505 * (runs + nodes) + 4) * m.eps * xp.max(iv.magnitude(m, span), axis=(2, 3))
    slack = iv.above(
        m, from_pair(pair).amplification * (noise + summing + 4 * runs * nodes * m.tiny)
    )
    smooth = (moved < INF) & (slack < INF) & xp.all(xp.isfinite(sums), axis=0)

    # The mean over each panel lies in the range there.
    mean = iv.total(m, iv.multiply(m, span, iv.point(m.array(1 / PANELS))), (2, 3), PANELS)
    mean = iv.where(m, smooth, iv.intersect(m, mean, _by_pair(m, pair, sums, slack, top)), mean)
    integral = iv.add(m, iv.multiply(m, mean, length), slivers)
    integral = iv.where(m, anywhere(w.doubtful), Interval(-INF, INF), integral)
    beside = 0.5 * slivers.lo + 0.5 * slivers.hi
    sums = sums * (1 - 2 * inset) + xp.where(xp.isfinite(beside), beside, 0)
    return Application(sums, integral, anywhere(w.undefined))
