"""Proofs that the members of a cell share, on the host."""

import math
from dataclasses import replace

import numpy as np

from batchquad.adaptive import grouping
from batchquad.adaptive.batch import FEWEST_SHARING, Batch, Outcome
from batchquad.adaptive.search import Effort, Search, tolerance
from batchquad.kernel import interpolation
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Total
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.interval import Interval
from batchquad.kernel.knots import Table
from batchquad.kernel.members import Parts, by_rule, parts_in, parts_of
from batchquad.tracing.graph import in_order

_SMALLEST_CELL = 12
_MANY_KNOTS = 48
_NODES = {1: 32, 2: 24, 3: 24, 4: 14}
_RADII = (0.2, 0.32, 0.5, 0.85, 1.8, 5.0)
_TABLE_RADII = (0.4, 1.2, 4.0, 12.0, 40.0, 160.0)
"""Of the parts between knots, which are short beside all that f does."""
_BOX_RADII = (0.2, 0.28, 0.42, 0.8, 1.8, 6.0)
_COUNTS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 21, 24, 28, 32])
_MOST_POINTS = 32
_SERVED = np.array([0.3, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 1.0])
"""The shares of the rows that a choice of points is tried for."""
_SAMPLED = np.array([0.0, 0.35, 0.65, 1.0])
"""The members whose integrals guide the search, as shares of the way through their cell."""
_MARGIN = 1 / 64
"""Of the tolerance, for a cell's mesh: its smallest integral is not known yet."""
_VALUES_IN_A_CALL = 25_000
"""NumPy's overhead in applying a rule costs as much as this many values of f."""
_STEPS_IN_A_PROOF = 600
"""A piece's bounds cost about as much as this many values of f."""


def _tables(batch: Batch) -> list[Table]:
    """Those whose knots each member finds for itself, in place of the search."""
    affordable = _MANY_KNOTS <= batch.knots <= batch.problem.goal.max_evals // 8
    return batch.chart.tables if affordable else []


def _cheapest_points(needed: np.ndarray, nodes: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Points in each parameter, and the values that they take, from each row's `needed` points.

    A row that needs more takes the rule for each of `size` members.
    """
    possible = needed[:, (needed <= _MOST_POINTS).all(axis=0)]
    if not possible.size:
        return np.zeros(len(needed), int), np.inf
    levels = np.sort(possible)[:, (_SERVED * (possible.shape[1] - 1)).astype(int)].astype(int)
    choices = levels.T if len(needed) != 2 else np.reshape(np.meshgrid(*levels), (2, -1)).T
    served = (needed <= choices[..., None]).all(axis=1) @ nodes
    costs = 1.3 * choices.prod(axis=1, dtype=float) * served + size * (nodes.sum() - served)
    return choices[np.argmin(costs)], costs.min()


class _SharedProof:
    """One mesh for each cell of `index[cell, member]`."""

    def __init__(self, batch: Batch, index: np.ndarray, effort: Effort, outcome: Outcome) -> None:
        m, chart, goal = batch.m, batch.chart, effort.goal
        self.m, self.batch, self.index, self.effort, self.outcome = m, batch, index, effort, outcome
        self.operands = batch.operands_at(index)
        boxes = {node: Interval(x.min(-1), x.max(-1)) for node, x in self.operands.items()}
        tables = _tables(batch)
        sampled = index[:, (_SAMPLED[:: 3 if tables else 1] * (index.shape[1] - 1)).astype(int)]
        few = Members(m, chart, batch.operands_at(sampled))
        paths = batch.paths(few.edges[:, 0, :, 0], len(index), spare_zero=True)
        radii = _BOX_RADII if chart.box else _TABLE_RADII if tables else _RADII
        lanes = Lanes(m, chart.dimensions * len(radii))
        cells = Cells(chart, boxes, paths, few, lanes, tables=tables)
        self.most_nodes = 8 if tables else _NODES[chart.dimensions] * m.dtype.itemsize // 8
        floats = all(x.dtype == m.dtype for x in batch.swept.values())
        self.interpolates = floats and index.shape[1] > 4 * 10 ** len(batch.swept)
        # Shorter pieces leave room for wider discs about the parameters.
        rule = rules.gauss(
            self.most_nodes // (1 + bool((self.interpolates and not chart.box) or tables)), radii
        )
        # The sampled values only guide the search, so half the nodes will do.
        if not (chart.waves or tables):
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
        self.allowed = 0.5 * least * margin
        self.missed = np.full_like(least, np.inf)
        """The least tolerance among each cell's members that were tried, and did not meet it."""

    def _parts(self, allowed: np.ndarray, cells: np.ndarray, members: int) -> Parts:
        """With few nodes that keep each row of some cells to its share of the error."""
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
        used, chart = cells[cell] & ~negligible.all(axis=0), self.batch.chart
        each = members * chart.width * parts_in(self.accumulator, self.mesh)

        def cost(chosen: np.ndarray) -> float:
            """Each different rule is a call of its own."""
            calls = len(np.unique(64 ** np.arange(len(chosen)) @ chosen))
            return (chart.cost(chosen) * each).sum() + _VALUES_IN_A_CALL * calls

        choices = (counts[::-step][::-1] for step in (1, 2, 4))
        chosen = min((some[np.searchsorted(some, needed)] * used for some in choices), key=cost)
        return parts_of(self.accumulator, self.mesh, chosen)

    def _nodes(self, parts: Parts) -> np.ndarray:
        counts = self.batch.chart.cost(parts.counts) * parts_in(self.accumulator, self.mesh)
        return np.bincount(self.mesh.pieces.cell, counts, len(self.index))

    def _record(
        self, total: Total, index: np.ndarray, cells: np.ndarray, evaluations: np.ndarray
    ) -> None:
        """Keeps the members that meet their tolerance, and closes the cells in which most do."""
        m, outcome, effort = self.m, self.outcome, self.effort
        value, error, proven = (field.transpose(1, 2, 0) for field in total)
        allowed = tolerance(m, value.reshape(len(value), -1), effort.goal, effort.is_complex)
        allowed = allowed.reshape(value.shape) - (4 * m.eps * abs(value) + 4 * m.tiny)
        met = (proven & ((error <= allowed) | (error == 0))).all(axis=0) & cells[:, None]
        chosen = slice(None) if met.all() else met
        places, counts = index[chosen].ravel(), np.count_nonzero(met, axis=1)
        for field, found in (outcome.value, value), (outcome.error, error):
            for row, values in zip(field, found, strict=True):
                row[places] = values[chosen].ravel()
        for row in outcome.proven:
            row[places] = True
        evaluations = evaluations + self.accumulator.taken_by_parts(self.mesh)
        outcome.evaluations[places] = np.repeat(np.ceil(evaluations).astype(np.int32), counts)
        self.open &= counts < 0.9 * met.shape[1]
        short = cells & (counts < met.shape[1])
        self.missed = np.where(cells, np.inf, self.missed)
        near = proven[:, short] & (error[:, short] > 0) & ~met[short]
        self.missed[:, short] = np.where(near, allowed[:, short], np.inf).min(axis=-1)

    def _by_rule(self, index: np.ndarray, members: Members, allowed: np.ndarray) -> None:
        parts = self._parts(allowed, self.open, members.count)
        found = by_rule(self.accumulator, self.mesh, members, parts)
        self._record(found, index, self.open.copy(), self._nodes(parts))

    def _interpolate(self, members: Members, may_defer: bool) -> None:
        """Where that is cheaper than the rule, for some or all of a cell's rows."""
        m, moving, (count, size) = self.m, list(self.batch.swept), self.index.shape
        cell, spread = self.mesh.pieces.cell, interpolation.lebesgue([12] * len(moving))
        parts = self._parts(self.allowed / (1 + spread), self.open, 12 ** len(moving))
        drifts = interpolation.sensitivity(self.accumulator, self.mesh, parts, moving)
        nodes = self.batch.chart.cost(parts.counts) * parts_in(self.accumulator, self.mesh)
        rows = np.maximum(np.bincount(cell, nodes > 0, count), 1)
        allowed = (self.allowed / rows / (len(moving) * spread ** (1 - 1 / len(moving))))[:, cell]
        needed = np.array([interpolation.points_needed(d, allowed).max(axis=0) for d in drifts])
        points, cost = _cheapest_points(needed[:, nodes > 0], nodes[nodes > 0], size)
        served = (needed <= points[:, None]).all(axis=0) & (nodes > 0)
        each = np.bincount(cell, nodes * np.where(served, points.prod() / size, 1), count)
        # Narrower cells may interpolate, at less cost than the rule for each member here.
        later = _STEPS_IN_A_PROOF * np.bincount(cell, minlength=count)
        later = 4 * (later + np.bincount(cell, nodes, count) * 16 * 7 ** (len(moving) - 1))
        analytic = m.fold("sum", drifts[:, 0].sum(axis=(0, 1)), cell, count) < np.inf
        deferred = self.open & analytic & (size * each > later)
        if may_defer and (size * each - later)[deferred].sum() > 5000 * _STEPS_IN_A_PROOF:
            self.open &= ~deferred
        # The rule alone needs fewer nodes, since nothing magnifies its error.
        cells = self.open & (each <= 0.8 * np.bincount(cell, nodes, count))
        if cost < np.inf and cells.any():
            own = parts_of(self.accumulator, self.mesh, parts.counts * cells[cell])
            plan = dict(zip(moving, drifts, strict=True)), points.tolist(), served
            found = interpolation.by_interpolation(self.accumulator, self.mesh, members, own, *plan)
            self._record(found, self.index, cells, each)

    def record(self, may_defer: bool) -> None:
        if not self.open.any():
            return
        members = Members(self.m, self.batch.chart, self.operands)
        if self.interpolates:
            self._interpolate(members, may_defer)
        if self.open.any():
            self._by_rule(self.index, members, self.allowed)
        # Now that the smallest integrals are known, more nodes on the same mesh may serve them.
        self.open = (self.missed < np.inf).any(axis=0) & (self.missed > 0).all(axis=0)
        if self.open.any():
            done = self.outcome.proven[0, self.index] | ~self.open[:, None]
            ranks = np.argsort(done, axis=1, kind="stable")[:, : (~done).sum(axis=1).max()]
            rest = np.take_along_axis(self.index, ranks, axis=1)
            if rest.size:
                members = Members(self.m, self.batch.chart, self.batch.operands_at(rest))
                self._by_rule(rest, members, 0.5 * self.missed)


def _first_size(batch: Batch, members: int, knots: int) -> int:
    """Members for each cell. A wide cell has loose bounds, and a narrow one costs as much."""
    count, least = {1: (64, 240), 2: (80, 160)}.get(len(batch.swept), (192, 160))
    moving = set(in_order([*batch.chart.edges, *(table.search for table in _tables(batch))]))
    if _tables(batch):  # Knots that stay put need one long mesh, however wide a cell is.
        count, least = (count // 3, 3 * least) if moving.isdisjoint(batch.swept) else (count, 120)
    return max(members // (count // (1 + min(knots // 256, 9))), min(least, members // 16))


def prove_shared(batch: Batch, effort: Effort, outcome: Outcome) -> np.ndarray:
    """Records all the members that can share a proof, and returns the others."""
    problem, swept, chart = batch.problem, batch.swept, batch.chart
    scalars = swept and not any(node.shape for node in swept)
    too_small = problem.size < FEWEST_SHARING or problem.goal.max_evals < 1024
    if too_small or problem.pair or not scalars:
        return np.arange(problem.size)
    finite = np.all([np.isfinite(x) for x in swept.values()], axis=0)
    index = finite.nonzero()[0]
    knots = batch.knots // (16 if _tables(batch) else 1)  # That the search has to cut at.
    size, fewest = _first_size(batch, len(index), knots), FEWEST_SHARING
    while len(index) >= fewest and size >= _SMALLEST_CELL:
        size = min(size, len(index) // 8)
        groups = [group for group in grouping.patterns(batch, index) if 4 * len(group) >= size]
        if not groups:
            break
        cells = grouping.cells(batch, groups, size, grouping.influences(batch, index))
        rows = min(effort.rows, 64 * chart.dimensions**3 * chart.sides + 4 * knots + 2 * size)
        blind = (
            (4 if chart.box else 8) * len(chart.edges) * chart.dimensions**3 * chart.sides
            + 3 * knots
            + 32 * bool(chart.switches)
        )
        step = max(2**19 // (math.prod(chart.values.shape) * size), 1)
        may_defer = size >= 25 * 10 ** len(swept)
        for start in range(0, len(cells), step):
            limits = effort._replace(rows=rows, blind=blind)
            _SharedProof(batch, cells[start : start + step], limits, outcome).record(may_defer)
        index, size = (finite & ~outcome.proven[0]).nonzero()[0], size // 4
        fewest = 2 * FEWEST_SHARING  # Those that are left are the less likely to share.
    return (~outcome.proven[0]).nonzero()[0]
