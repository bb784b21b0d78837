"""Proofs that the members of a cell share, on the host."""

import math
from dataclasses import replace

import numpy as np

from batchquad.adaptive import grouping
from batchquad.adaptive.batch import Batch, Outcome
from batchquad.adaptive.search import Effort, Search, tolerance
from batchquad.kernel import interpolation
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Total
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.interval import Interval
from batchquad.kernel.knots import Table
from batchquad.kernel.members import Parts, by_rule, parts_in, parts_of

_FEWEST = 200
"""Fewer members than this are proven one by one."""
_SMALLEST_CELL = 12
_MANY_KNOTS = 48
_NODES = {1: 32, 2: 24, 3: 24, 4: 14}
_RADII = (0.2, 0.4, 0.8, 1.8, 5.0, 20.0)
_BOX_RADII = (0.2, 0.28, 0.42, 0.8, 1.8, 6.0)
_COUNTS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32])
_POINTS = np.array([2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32])
_SAMPLED = (0.0, 0.35, 0.65, 1.0)
"""The members whose integrals guide the search, as shares of the way through their cell."""
_MARGIN = 1 / 64
"""Of the tolerance, for a cell's mesh: its smallest integral is not known yet."""
_STEPS_IN_A_PROOF = 600
"""A piece's bounds cost about as much as this many values of f."""


def _tables(batch: Batch) -> list[Table]:
    """Those whose knots each member finds for itself, in place of the search."""
    affordable = _MANY_KNOTS <= batch.knots <= batch.problem.goal.max_evals // 8
    return batch.chart.tables if affordable else []


class _SharedProof:
    """One mesh for each cell of `index[cell, member]`."""

    def __init__(self, batch: Batch, index: np.ndarray, effort: Effort, outcome: Outcome) -> None:
        m, chart, goal = batch.m, batch.chart, effort.goal
        self.m, self.batch, self.index, self.effort, self.outcome = m, batch, index, effort, outcome
        self.operands = batch.operands_at(index)
        boxes = {node: Interval(x.min(-1), x.max(-1)) for node, x in self.operands.items()}
        sampled = index[:, (np.array(_SAMPLED) * (index.shape[1] - 1)).astype(int)]
        few = Members(m, chart, batch.operands_at(sampled))
        paths = batch.paths(few.edges[:, 0, :, 0], len(index), spare_zero=True)
        radii = _BOX_RADII if chart.box else _RADII
        lanes = Lanes(m, chart.dimensions * len(radii))
        tables = _tables(batch)
        cells = Cells(chart, boxes, paths, few, lanes, tables=tables)
        self.most_nodes = 8 if tables else _NODES[chart.dimensions] * m.dtype.itemsize // 8
        floats = all(x.dtype == m.dtype for x in batch.swept.values())
        self.interpolates = floats and index.shape[1] > 4 * 10 ** len(batch.swept)
        # Shorter pieces leave room for wider discs about the parameters.
        rule = rules.gauss(
            self.most_nodes // (1 + bool((self.interpolates and not chart.box) or tables)), radii
        )
        if chart.box:  # The sampled values only guide the search, so half the nodes will do.
            rule = replace(rules.gauss(len(rule.nodes) // 2, radii), factors=rule.factors)
        self.accumulator = Accumulator(cells, few, rule, len(index) * (effort.rows + 3))
        # Pieces integrated by parts cost values of f for each member, and cannot be interpolated.
        self.accumulator.few_radians += index.shape[1] / 2
        strict = goal._replace(rtol=goal.rtol * _MARGIN, atol=goal.atol / 8)
        search = Search(self.accumulator, effort._replace(goal=strict))
        self.mesh = search.run(np.ones(len(index), bool)).mesh
        total = self.accumulator.total(self.mesh)
        tolerances = tolerance(m, total.value, goal, effort.is_complex)
        self.open = (total.proven & (total.error <= tolerances)).any(axis=0).all(axis=0)
        """The cells whose members may yet meet their tolerance on this mesh."""
        # The wider the sampled integrals are spread, the smaller the smallest member's may be.
        least, most = tolerances.min(axis=0), tolerances.max(axis=0)
        both_signs = (total.value.min(axis=0) < 0) & (total.value.max(axis=0) > 0)
        margin = np.where(both_signs & (least > goal.atol), 1e-3, np.fmin(least / most, 1))
        self.allowed = 0.3 * least * margin

    def _parts(self, allowed: np.ndarray, cells: np.ndarray) -> Parts:
        """With the fewest nodes that keep each row of some cells to its share of the error."""
        m, bound, cell = self.m, self.mesh.bound, self.mesh.pieces.cell
        share = (allowed / np.maximum(np.bincount(cell, minlength=len(cells)), 1))[:, cell]
        radii = self.accumulator.rule.radii
        counts = _COUNTS[: np.searchsorted(_COUNTS, self.most_nodes, "right")]
        # A rule's error falls by the same factor with each node.
        first, second = (rules.gauss_factors(n, radii)[:, None, None] for n in (0, 1))
        target = np.maximum(share, 0.1 * bound.noise) / len(bound.drifts)
        needed = np.fmin.reduce(np.log(bound.drifts * first / target) / np.log(first / second), 1)
        negligible = bound.by_range(m) <= share
        needed = np.where(negligible, 0, np.fmin(needed, counts[-1])).max(axis=1)
        chosen = counts[np.searchsorted(counts, needed)] * (cells[cell] & ~negligible.all(axis=0))
        return parts_of(self.accumulator, self.mesh, chosen)

    def _nodes(self, parts: Parts) -> np.ndarray:
        counts = parts.counts.prod(axis=0) * parts_in(self.accumulator, self.mesh)
        return np.bincount(self.mesh.pieces.cell, counts, len(self.index))

    def _record(self, total: Total, cells: np.ndarray, evaluations: np.ndarray) -> None:
        """Keeps the members that meet their tolerance, and closes the cells in which most do."""
        m, outcome, effort = self.m, self.outcome, self.effort
        value, error, proven = (np.moveaxis(field, 0, -1) for field in total)
        allowed = tolerance(m, value.reshape(len(value), -1), effort.goal, effort.is_complex)
        slack = 4 * m.eps * abs(value) + 4 * m.tiny
        met = (proven & (error + slack <= allowed.reshape(value.shape))).all(axis=0) & cells[
            :, None
        ]
        chosen = slice(None) if met.all() else met
        places = self.index[chosen].ravel()
        for field, found in (
            (outcome.value, value),
            (outcome.error, error),
            (outcome.proven, proven),
        ):
            for row, values in zip(field, found, strict=True):
                row[places] = values[chosen].ravel()
        counts = np.count_nonzero(met, axis=1)
        evaluations = evaluations + self.accumulator.taken_by_parts(self.mesh)
        outcome.evaluations[places] = np.repeat(np.ceil(evaluations).astype(np.int32), counts)
        self.open &= counts < 0.9 * met.shape[1]

    def _interpolate(self, members: Members, may_defer: bool) -> None:
        moving, size = list(self.batch.swept), self.index.shape[1]
        spread = interpolation.lebesgue([12] * len(moving))
        parts = self._parts(self.allowed / (1 + spread), self.open)
        drifts = interpolation.sensitivity(self.accumulator, self.mesh, parts, moving)
        allowed = self.allowed / (len(moving) * spread ** (1 - 1 / len(moving)))
        fits = [
            [(interpolation.remainder(d, n) <= allowed).all(axis=0) for n in _POINTS]
            for d in drifts
        ]
        needed = np.where(np.any(fits, axis=1), _POINTS[np.argmax(fits, axis=1)], size)
        # Each cell's own need is a choice for all: fewer points leave more cells to the rule.
        nodes, choices = self._nodes(parts), np.unique(needed[:, self.open], axis=1).T
        choices = np.vstack([choices, np.where(needed < size, needed, 2).max(axis=1)])
        served = (needed <= choices[..., None]).all(axis=1) & (needed < size).all(axis=0)
        costs = np.where(served, 1.3 * choices.prod(axis=1, dtype=float)[:, None], size) @ nodes
        points, cells = choices[np.argmin(costs)], served[np.argmin(costs)] & self.open
        if costs.min() < size * nodes.sum() and cells.any():
            own = parts_of(self.accumulator, self.mesh, parts.counts * cells[self.mesh.pieces.cell])
            drift_of = dict(zip(moving, drifts, strict=True))
            found = interpolation.by_interpolation(
                self.accumulator, self.mesh, members, own, drift_of, points.tolist()
            )
            self._record(found, cells, nodes * points.prod() / size)
        # Narrower cells may interpolate, at less cost than the rule for each member here.
        rows = np.bincount(self.mesh.pieces.cell, minlength=len(nodes))
        later = 4 * (_STEPS_IN_A_PROOF * rows + nodes * 16 * 7 ** (len(moving) - 1))
        analytic = self.open & np.isfinite(drifts[:, 0]).any(axis=(0, 1))
        if may_defer and (size * nodes - later)[analytic].sum() > 5000 * _STEPS_IN_A_PROOF:
            self.open &= ~analytic

    def record(self, may_defer: bool) -> None:
        if not self.open.any():
            return
        members = Members(self.m, self.batch.chart, self.operands)
        if self.interpolates:
            self._interpolate(members, may_defer)
        if self.open.any():
            parts = self._parts(self.allowed, self.open)
            found = by_rule(self.accumulator, self.mesh, members, parts)
            self._record(found, self.open.copy(), self._nodes(parts))


def prove_shared(batch: Batch, effort: Effort, outcome: Outcome) -> np.ndarray:
    """Records all the members that can share a proof, and returns the others."""
    problem, swept, chart = batch.problem, batch.swept, batch.chart
    scalars = swept and not any(node.shape for node in swept)
    if problem.size < _FEWEST or problem.pair or not scalars or problem.goal.max_evals < 1024:
        return np.arange(problem.size)
    finite = np.all([np.isfinite(x) for x in swept.values()], axis=0)
    index = finite.nonzero()[0]
    knots = batch.knots // (16 if _tables(batch) else 1)  # That the search has to cut at.
    size = len(index) // ({1: 128, 2: 96}.get(len(swept), 192) // (1 + min(knots // 256, 9)))
    size = max(size, min(160, len(index) // 16))
    while len(index) >= _FEWEST and size >= _SMALLEST_CELL:
        size = min(size, len(index) // 8)
        groups = [group for group in grouping.patterns(batch, index) if 4 * len(group) >= size]
        if not groups:
            break
        cells = grouping.cells(batch, groups, size, grouping.influences(batch, index))
        rows = min(effort.rows, 64 * chart.dimensions**3 * chart.sides + 4 * knots + 2 * size)
        blind = (
            4 * len(chart.edges) * chart.dimensions**3 * chart.sides
            + 3 * knots
            + 32 * bool(chart.switches)
        )
        step = max(2**19 // (math.prod(chart.values.shape) * size), 1)
        may_defer = size >= 25 * 10 ** len(swept)
        for start in range(0, len(cells), step):
            limits = effort._replace(rows=rows, blind=blind)
            _SharedProof(batch, cells[start : start + step], limits, outcome).record(may_defer)
        index, size = (finite & ~outcome.proven[0]).nonzero()[0], size // 4
    return (~outcome.proven[0]).nonzero()[0]
