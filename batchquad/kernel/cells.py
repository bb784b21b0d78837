"""Cells of parameters, and what a piece reads from its cell (docs/proofs.md, "Cells")."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import chart as charts
from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, given
from batchquad.kernel.chart import Chart
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import Interval
from batchquad.kernel.knots import Table
from batchquad.result import Array
from batchquad.tracing.graph import Node, in_order


class Pieces(NamedTuple):
    """Rows, each a cell times a box in t. The limits are [variable, row]."""

    cell: Array
    segment: Array
    backward: Array
    """With one variable, its t is measured from the segment's second edge."""
    lo: Array
    hi: Array
    logarithmic: Array
    """The rule is applied in log t."""

    def at(self, rows: Any) -> "Pieces":
        return Pieces(*(field[..., rows] for field in self))


def _rows_of(array: Any, cell: Array, axis: int = -1) -> Any:
    """The entries for each row's cell, unless they are the same for all."""
    if np.ndim(array) < -axis or array.shape[axis] == 1:
        return array
    return array[..., cell] if axis == -1 else array[..., cell, :]


def _edge(m: Engine, table: Any, edge: Array, cell: Array) -> Any:
    """table[edge, :, cell] for each row. The table has axes of length 1 where it is constant."""
    if np.ndim(table) < 3:
        return _rows_of(table, cell)
    picked = m.xp.asarray(table)[
        edge if len(table) > 1 else 0 * edge, :, cell * (table.shape[2] > 1)
    ]
    return picked.T


def enclosed(m: Engine, box: Interval, drift: Any = 0.0) -> Bound:
    """A parameter, which is enclosed if it came in a wider type than the working one."""
    lo, hi = (m.xp.astype(end[..., None, :], m.dtype) for end in box)
    u = given(m, lo, lo if box.lo is box.hi else hi, drift)
    if box.lo.dtype != m.dtype:
        rounded = m.xp.astype(lo, box.lo.dtype) != box.lo[..., None, :]
        rounded |= (box.lo != box.hi)[..., None, :]
        if box.lo.dtype.kind in "iu":  # The cast back may saturate, and so hide the rounding.
            rounded |= abs(lo) * m.eps > 1
        u.range = iv.where(m, rounded, iv.widened(m, u.range), u.range)
        u.drift = u.drift + m.xp.where(rounded, iv.above(m, m.eps * iv.magnitude(m, u.range)), 0)
    return u


class Members:
    """Parameters as [*shape, cell, member], and all that depends on them alone."""

    def __init__(self, m: Engine, chart: Chart, operands: Mapping[Node, Array]) -> None:
        self.operands = operands
        self.count = max((x.shape[-1] for x in operands.values()), default=1)
        known = {node: m.xp.astype(x[..., None, :, :], m.dtype) for node, x in operands.items()}
        self.edges, *values = evaluate.run(m, [chart.edge_table, *chart.by_cell], known, 3)
        self.values = dict(zip(chart.by_cell, values, strict=True))


class Cells:
    """Boxes of parameters, as [*shape, cell], each with a path of edges [step, cell]."""

    def __init__(
        self,
        chart: Chart,
        boxes: Mapping[Node, Interval],
        path: Array,
        members: Members,
        lanes: Lanes,
        drifts: Mapping[Node, Array] | None = None,
        tables: Sequence[Table] = (),
    ) -> None:
        self.tables = list(tables)
        """Those whose knots are not cut out of the pieces."""
        m, xp = lanes.m, lanes.m.xp
        self.m, self.chart, self.boxes, self.path, self.lanes = m, chart, boxes, path, lanes
        self.count = path.shape[1]
        known = {
            node: enclosed(m, box, (drifts or {}).get(node, 0.0)) for node, box in boxes.items()
        }
        self._edges, *bounds = lanes.analyse([chart.edge_table, *chart.by_cell], known)
        self._bounds = dict(zip(chart.by_cell, bounds, strict=True))
        self.places = xp.broadcast_to(members.edges[:, 0, :, 0], (len(chart.edges), self.count))
        """Each edge as the cell's first member has it."""
        is_limit = np.arange(len(chart.edges))[:, None] < 2
        self.units = xp.where(is_limit & xp.isinf(self.places), xp.sign(self.places), 0)
        """The sign of each edge that is an infinite limit."""

    def moves(self, node: Node, parameters: Sequence[Node]) -> bool:
        """Whether a node, as a function of t, depends on some parameters."""
        edges = [self.chart.edges[edge] for edge in np.unique(self.path)]
        return not set(parameters).isdisjoint(in_order([node, *edges]))

    def admits(self, members: Members) -> Array:
        """Which members lie in their cell, and have its infinite limits."""
        xp, limits = self.m.xp, members.edges[:2, 0]
        inside = xp.all(
            xp.where(xp.isinf(limits), xp.sign(limits), 0) == self.units[:2, :, None], axis=0
        )
        for node, (lo, hi) in self.boxes.items():
            x, lo, hi = members.operands[node], lo[..., None], hi[..., None]
            fits = ((lo <= x) & (x <= hi)) | (xp.isnan(x) & xp.isnan(lo))
            inside = inside & xp.all(fits, axis=tuple(range(len(node.shape))))
        return inside

    def is_empty(self, first: Array, second: Array, cell: Array) -> Array:
        """Whether two edges are one and the same number, for every member."""
        (lo, hi), (other_lo, other_hi) = (
            [_edge(self.m, end, edge, cell)[0] for end in self._edges.range]
            for edge in (first, second)
        )
        unit = self.units[first, cell]
        equal = (hi <= other_lo) & (other_hi <= lo)
        return (first == second) | equal | ((unit != 0) & (unit == self.units[second, cell]))

    def ends(self, pieces: Pieces) -> tuple[Array, Array]:
        """The numbers of each piece's anchor, and of its far edge."""
        segment = 0 * pieces.segment if self.chart.box else pieces.segment
        steps = segment + pieces.backward, segment + ~pieces.backward
        return self.path[steps[0], pieces.cell], self.path[steps[1], pieces.cell]

    def near(self, edge: Array, cell: Array) -> Array:
        """Which roots lie at or beside an edge: [root, row]."""
        roots = self.places[len(self.chart.edges) - len(self.chart.roots) :, cell]
        place = self.places[edge, cell]
        return abs(roots - place) <= self.m.eps**0.5 * abs(place)

    def _flags(self, pieces: Pieces, anchor: Array, far: Array) -> dict[Node, Array]:
        m = self.m
        flags = {charts.UNIT: self.units[far, pieces.cell], charts.SIGN: 1 - 2 * pieces.backward}
        if self.chart.root_flags:
            near = self.near(anchor, pieces.cell) & (self.units[anchor, pieces.cell] == 0)
            # Either form of a root is exact. In a whole tail the written one has the better bound.
            near &= (pieces.lo[0] < 1) | (pieces.hi[0] < np.inf)
        for index, is_anchor, is_near, same in self.chart.root_flags:
            flags[is_anchor], flags[is_near] = m.xp.any(anchor == same, axis=0), near[index]
        for bit, axis in enumerate(self.chart.box.cut if self.chart.box else ()):
            flags[charts.is_second_half(axis)] = m.xp.divmod(pieces.segment // 2**bit, 2)[1]
        return {node: m.xp.astype(flag, m.dtype) for node, flag in flags.items()}

    def bounds(self, pieces: Pieces) -> dict[Node, Bound]:
        """Bounds on all that does not vary, for each row."""
        cell, (anchor, far) = pieces.cell, self.ends(pieces)
        known = {node: u.map(lambda x: _rows_of(x, cell)) for node, u in self._bounds.items()}
        for node, edge in ((charts.ANCHOR, anchor), (charts.FAR, far)):
            known[node] = self._edges.map(lambda x, edge=edge: _edge(self.m, x, edge, cell))
        flags = self._flags(pieces, anchor, far)
        return known | {node: Bound(iv.point(flag[None])) for node, flag in flags.items()}

    def values(self, pieces: Pieces, members: Members) -> dict[Node, Array]:
        """The same in floating point, as [*shape, 1, row, member]."""
        cell, (anchor, far) = pieces.cell, self.ends(pieces)
        known = {node: _rows_of(x, cell, -2) for node, x in members.values.items()}
        for node, edge in ((charts.ANCHOR, anchor), (charts.FAR, far)):
            known[node] = members.edges[edge, 0, cell * (members.edges.shape[2] > 1)][None]
        flags = self._flags(pieces, anchor, far)
        return known | {node: flag[None, :, None] for node, flag in flags.items()}
