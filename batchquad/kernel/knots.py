"""Pieces that hold many knots of a table, on the host (docs/proofs.md, "Tables").

With its index held fixed, a table's entry is a constant. So one analysis bounds every branch that
a piece can take, for a whole cell, and each member applies the rule between its own knots.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.derivative import derivative
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import expanded
from batchquad.kernel.interval import INF
from batchquad.kernel.rule import Rule
from batchquad.tracing.graph import Node, Obstacle, in_order, operand, variable

PARTS = 8
"""Each piece is also cut into this many equal parts, so its discs may be that much smaller."""
_MOST_KNOTS = 64
_SECANT_STEPS = 8
T = variable(0)
ANCHOR, LENGTH = operand(-1), operand(-2000)
"""Their ratio says how finely floats in x resolve t."""


class Table(NamedTuple):
    search: Node
    slope: Node
    """Of the search's argument, by t."""


def tables_of(output: Node) -> list[Table]:
    """The searches for a scalar that itself reads no table."""
    found = []
    for node in in_order([output]):
        if node.op == "search" and node.varies and not node.shape:
            u = node.args[1]
            try:
                plain = not any(v.op in ("search", "lookup") and v.varies for v in in_order([u]))
                found += [Table(node, *expanded([derivative(u, T)]))] if plain else []
            except Obstacle:
                continue
    return found


def hold_indices(
    lanes: Lanes, tables: list[Table], known: Mapping[Node, Bound], dt: Bound
) -> tuple[dict[Node, Bound], np.ndarray, np.ndarray]:
    """Each search as a constant; the share of a piece on which it may be wrong; and its knots.

    `dt` is the derivative of t in the rule's coordinate.
    """
    m, held, slivers, knots = lanes.m, {}, lanes.m.array(0), lanes.m.array(0)
    t, anchor, length = (known[node].range for node in (T, ANCHOR, LENGTH))
    beyond = iv.magnitude(m, anchor) / iv.mignitude(m, length)
    for search, slope in tables:
        index, u, du = lanes.analyse([search, search.args[1], slope], known)
        count, noise = index.range.hi - index.range.lo, m.array(u.drift * lanes.unit).max(axis=0)
        # A knot's place is found to within this much of the argument, whose slope is at least that.
        chord = iv.magnitude(m, du.range) + 2 * noise / (t.hi - t.lo)
        size = iv.above(m, iv.magnitude(m, u.range) + chord * (t.hi + beyond))
        shift = (noise + _tolerance(m, size)) / iv.mignitude(m, du.range)
        usable = (count <= _MOST_KNOTS) & (noise < INF) & ~(u.doubtful | du.doubtful)
        sliver = np.where(usable, np.where(count == 0, 0, count * shift / dt.range.lo), INF)
        held[search] = Bound(index.range, 0.0, None, index.doubtful, index.undefined)
        slivers, knots = slivers + np.where(sliver >= 0, sliver, INF), knots + count
    return held, iv.above(m, slivers), knots


def _tolerance(m: Engine, size: np.ndarray) -> np.ndarray:
    """How near to a knot the computed argument must come."""
    return 4 * m.eps * size + m.tiny


def with_slivers(
    lanes: Lanes, weighted: Bound, slivers: np.ndarray, knots: np.ndarray, radius: float
) -> Bound:
    """With the further error of a rule that is applied between knots, as rounding.

    On a sliver the wrong branch is integrated, which differs from f by at most the range's width.
    The parts are summed, and each node is misplaced by 2 more epsilons, where the slope is at most
    drift / radius; that of lane 1.
    """
    m, (lo, hi) = lanes.m, weighted.range
    drift = np.broadcast_to(
        weighted.drift, np.broadcast_shapes(np.shape(weighted.drift), lanes.unit.shape)
    )
    summing = m.eps * (
        (knots + PARTS + 2) * iv.magnitude(m, weighted.range) + 2 * drift[..., 1:2, :] / radius
    )
    extra = iv.above(m, np.where(slivers < INF, slivers * (hi - lo), INF) + summing)
    return replace(weighted, drift=np.where(lanes.rounding, drift + extra, drift))


Placement = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From s as [..., row, member] to t and dt/ds."""


def _crossings(
    m: Engine, search: Node, known: Mapping[Node, np.ndarray], place: Placement
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index at s = 0, NaN if a knot was not found; and each knot's s and step of the index."""
    table = evaluate.filled(m, known[search.args[0]], search.args[0].shape, 3)
    t, dt = place(m.array([0, 1])[:, None, None])
    stretch = np.log(dt[-1] / dt[0])

    def coordinate(share: np.ndarray) -> np.ndarray:
        """The s at a share of the way in t, in which the argument is more nearly linear."""
        if not stretch.any():
            return share
        bent = np.log1p(share * np.expm1(stretch)) / stretch
        return np.where(stretch == 0, share, np.minimum(bent, 1))

    def argument(t: np.ndarray) -> np.ndarray:
        return evaluate.run(m, [search.args[1]], {**known, T: t}, 3)[0]

    u = argument(t)
    first, last = evaluate.search(m, table, u, search.detail)
    count, rises = abs(last - first), last > first
    order = m.array(np.arange(min(count.max(), _MOST_KNOTS)))[:, None, None]
    level = evaluate.lookup(m, table, np.where(rises, first + order, first - 1 - order))
    reach = abs(u[1] - u[0]) / (t[1] - t[0]) * (t[1] + abs(known[ANCHOR] / known[LENGTH])[0])
    crossed, tolerance = order < count, _tolerance(m, abs(u).max(axis=0) + reach)
    before, gap_before = m.array(0), u[0] - level
    share = np.where(crossed, np.clip(gap_before / (u[0] - u[1]), 0, 1), 1)
    for _ in range(_SECANT_STEPS):
        s = coordinate(share)
        gap = argument(place(s)[0]) - level
        if (near := (abs(gap) <= tolerance) | ~crossed).all():
            break
        step = np.where(near | (gap == gap_before), 0, gap * (share - before) / (gap - gap_before))
        before, gap_before, share = share, gap, np.clip(share - step, 0, 1)
    first = np.where(near.all(axis=0) & (count <= _MOST_KNOTS), first, np.nan)
    return first, s, np.where(rises, m.array(1), -1) * crossed


def between_knots(
    m: Engine,
    output: Node,
    tables: list[Table],
    known: Mapping[Node, np.ndarray],
    place: Placement,
    rule: Rule,
) -> np.ndarray:
    """The rule's value as [component, row, member]; NaN where a knot was not found."""
    starts, cuts, steps = zip(
        *(_crossings(m, table.search, known, place) for table in tables), strict=True
    )
    even = m.array(np.arange(PARTS + 1) / PARTS)[:, None, None]
    batch = np.broadcast_shapes(*(cut.shape[1:] for cut in cuts))
    s = np.concatenate([np.broadcast_to(cut, (len(cut), *batch)) for cut in (even, *cuts)])
    ranks = np.argsort(s, axis=0, kind="stable")
    s, offset = np.take_along_axis(s, ranks, axis=0), len(even)
    known = {node: x[..., None, :, :] if np.ndim(x) > 2 else x for node, x in known.items()}
    for table, start, step in zip(tables, starts, steps, strict=True):
        own = np.zeros(s.shape, m.dtype)
        own[offset : (offset := offset + len(step))] = step
        passed = np.cumsum(np.take_along_axis(own, ranks[:-1], axis=0), axis=0)
        known[table.search] = (start + passed)[None]
    widths = np.diff(s, axis=0)
    t, dt = place(s[:-1] + widths * m.array(rule.nodes[:, None, None, None]))
    values = evaluate.run(m, [output], {**known, T: t}, 4)[0] * dt
    values = np.broadcast_to(values, (len(values), len(rule.nodes), *values.shape[2:]))
    total = (np.einsum("cn...,n->c...", values, m.array(rule.weights)) * widths).sum(axis=1)
    return np.where(np.isnan(sum(starts)), np.nan, total)
