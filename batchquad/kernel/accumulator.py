"""The one place that grants a proof (docs/proofs.md, "The accumulator").

A search proposes cells, paths and splits. Here it is checked that each path joins the limits, that
children tile their parent, and that a member lies in its cell; and here the pieces are bounded.
"""

from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel import waves
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF
from batchquad.kernel.piece import PieceBound, apply_rule, bound_pieces
from batchquad.kernel.rule import Rule
from batchquad.result import Array


class Mesh(NamedTuple):
    """Rows in the order of their cells. Padding belongs to a cell beyond the last."""

    pieces: Pieces
    bound: PieceBound
    value: Array
    """The rule's value, as [member, component, row]; NaN where it was not applied."""
    fresh: Array
    """The row has not been bounded yet."""
    covers: Array
    """For each cell: its rows are known to cover the range exactly once."""
    by_parts: Array | None = None
    """If f has waves, [component, row]: the value is from `waves`, and errs by `bound.radius`."""


class Split(NamedTuple):
    """For each row its children, as [child, variable, row]. Those of no volume are dropped."""

    lo: Array
    hi: Array
    logarithmic: Array


class Total(NamedTuple):
    """Fields are [member, component, cell]."""

    value: Array
    error: Array
    """Bounds the error from the pieces that have a bound."""
    proven: Array
    """Those are all the pieces, so the integral is within `error` of `value`."""


def rounded_sum(
    m: Engine, terms: Array, errors: Array, groups: Array, count: int
) -> tuple[Array, Array]:
    """Each group's sum, with a bound on its rounding and on the terms' own errors.

    Adding and subtracting a shift above all partial sums leaves the part of each term that is a
    multiple of one step. Those parts sum exactly, and the rest are tiny (Rump's extraction).
    """
    xp = m.xp
    mass, rows = (
        m.fold("sum", abs(terms), groups, count),
        m.fold("sum", xp.ones(len(groups), m.dtype), groups, count),
    )
    shift = xp.where(mass < m.largest / 8, 4 * mass, 0)[..., xp.minimum(groups, count - 1)]
    high = m.keep(m.keep(shift + terms) - shift)
    value = m.fold("sum", high, groups, count) + m.fold("sum", terms - high, groups, count)
    # Each small part is under 4 epsilons of the mass, and their sum loses `rows` half-epsilons.
    lost = xp.where(mass < m.largest / 8, 2 * (rows * m.eps) ** 2, rows * m.eps) * mass
    error = m.fold("sum", errors, groups, count) * (1 + rows * m.eps) + m.eps * abs(value) + lost
    return value, xp.where((mass == 0) & (error == 0), 0, iv.above(m, error + 4 * rows * m.tiny))


class Accumulator:
    """For some cells, a few members of each, and a rule."""

    def __init__(self, cells: Cells, members: Members, rule: Rule, capacity: int) -> None:
        self.m, self.cells, self.members, self.rule = cells.m, cells, members, rule
        self.capacity = capacity
        """The most rows."""
        self.few_radians = 64.0
        """Waves that turn by no more over a piece are left to the rule."""
        self._waves: tuple[Any, ...] = None, None, None
        """A finished mesh, other members, and their values by parts, which may be needed twice."""

    def start(self, backward: Array, wanted: Array) -> Mesh:
        """A row for each segment of the `wanted` cells, turned where `backward[segment, cell]`."""
        m, xp, cells = self.m, self.m.xp, self.cells
        path, box = cells.path, cells.chart.box
        if box:  # Each of its sides counts as a segment from edge 0 to edge 1.
            backward = xp.zeros((cells.chart.sides, cells.count), bool)
        segments = len(backward) if box else len(path) - 1
        cell, segment = xp.divmod(xp.arange(cells.count * segments, dtype=np.int32), segments)
        first, second = (path[(0 * segment if box else segment) + n, cell] for n in (0, 1))
        exists = ~cells.is_empty(first, second, cell) & wanted[cell]
        rows, valid = m.pick(exists, self.capacity)
        # Integrals between consecutive edges add up to that between the first and the last.
        known = xp.all((path >= 0) & (path < len(cells.chart.edges)), axis=0)
        covers = wanted & known & (path[0] == 0) & (path[-1] == 1)
        covers &= xp.sum(exists) <= self.capacity
        from_infinity, to_infinity = (cells.units[edge, cell] != 0 for edge in (first, second))
        covers &= (
            m.fold(
                "sum", xp.astype(exists & from_infinity & to_infinity, m.dtype), cell, cells.count
            )
            == 0
        )
        backward = from_infinity | (backward[segment, cell] & ~to_infinity)
        lo = xp.zeros((cells.chart.dimensions, len(rows)), m.dtype)
        endless = np.array(box.endless)[:, None] if box else (from_infinity | to_infinity)[rows]
        hi = xp.where(endless, INF, lo + 1)
        pieces = Pieces(
            xp.where(valid, cell[rows], cells.count), segment[rows], backward[rows], lo, hi, lo != 0
        )
        shape = cells.chart.values.shape[0], len(rows)

        def filled(value: float, *axes: int, dtype: object = m.dtype) -> Array:
            return xp.full((*axes, *shape), value, dtype)

        flags = filled(0, dtype=bool), filled(0, dtype=bool), filled(0, dtype=np.int8)
        drifts = filled(INF, len(lo), len(self.rule.radii))
        bound = PieceBound(filled(0), filled(INF), *flags, filled(INF), filled(INF), drifts)
        by_parts = cells.chart.waves and filled(0, dtype=bool)
        return Mesh(pieces, bound, filled(np.nan, self.members.count), valid, covers, by_parts)

    def split(self, mesh: Mesh, children: Split) -> tuple[Mesh, Array, Array]:
        """The finer mesh; each row's parent; and whether the capacity sufficed."""
        m, xp, cells, old = self.m, self.m.xp, self.cells, mesh.pieces
        lo, hi = children.lo, children.hi
        # Along one variable the children form a chain from one side of the parent to the other,
        # and along the rest they span it.
        chain = (lo[0] == old.lo) & (hi[-1] == old.hi) & xp.all(hi[:-1] == lo[1:], axis=0)
        spans = xp.all((lo == old.lo) & (hi == old.hi), axis=0)
        tiles = xp.all((chain | spans) & xp.all(lo <= hi, axis=0), axis=0) & (
            xp.sum(~spans, axis=0) == 1
        )
        covers = mesh.covers & (
            m.fold("sum", xp.astype(~tiles, m.dtype), old.cell, cells.count) == 0
        )
        exists = xp.all(lo < hi, axis=1) & (old.cell < cells.count)
        places, valid = m.pick(xp.reshape(exists.T, (-1,)), self.capacity)
        fits = xp.sum(exists) <= self.capacity
        parent, child = xp.divmod(places, len(lo))
        same = old.at(parent)
        lo, hi, logarithmic = (field[child, :, parent].T for field in children)
        fresh = xp.any((lo != same.lo) | (hi != same.hi), axis=0)
        logarithmic = xp.where(fresh, logarithmic, same.logarithmic)
        # The far half of a finite segment is measured from the far edge; 1 - t is exact there.
        mirrored = (lo[0] >= 0.5) & (cells.units[cells.ends(same)[1], same.cell] == 0) & fresh
        mirrored = turned = mirrored & (cells.chart.box is None)
        lo, hi = xp.where(turned, 1 - hi, lo), xp.where(turned, 1 - lo, hi)
        cell = xp.where(valid, same.cell, cells.count)
        pieces = Pieces(cell, same.segment, same.backward ^ mirrored, lo, hi, logarithmic & ~turned)
        fresh = valid & (fresh | mesh.fresh[parent])
        by_parts = None if mesh.by_parts is None else mesh.by_parts[:, parent]
        bound, value = mesh.bound.at(parent), mesh.value[..., parent]
        return Mesh(pieces, bound, value, fresh, covers & fits, by_parts), parent, fits

    def bound(self, mesh: Mesh, rows: Array, valid: Array) -> tuple[Mesh, Array]:
        """The mesh with these rows bounded, and the values of f that each takes, in rules."""
        m, xp, cells, pieces = self.m, self.m.xp, self.cells, mesh.pieces.at(rows)
        found = bound_pieces(cells, pieces, self.rule.radii)
        if mesh.by_parts is not None:
            wanted = self._gains_by_parts(mesh, pieces, found)
            found, by_parts = waves.improved(cells, pieces, self.rule, found, wanted)
        smooth, unbounded = found.by_rule(m, self.rule) < INF, ~(found.by_range(m) < INF)
        if cells.chart.box:  # There a rule costs far more than its bound.
            smooth = found.by_rule(m, self.rule) < found.by_range(m)
        # The sliver that is set apart beside a switch is left to its range.
        smooth &= (pieces.lo[0] > 0) | (pieces.hi[0] != m.eps**2)
        applied = xp.any(smooth | unbounded, axis=0) & xp.all(pieces.hi < INF, axis=0) & valid
        rules = [self.rule] * len(pieces.lo)

        def values(rows: Array) -> tuple[Array]:
            return (xp.moveaxis(apply_rule(cells, pieces.at(rows), self.members, rules), -1, 0),)

        (value,) = m.where_needed(
            applied, values, (xp.full((*mesh.value.shape[:2], 1), np.nan, m.dtype),)
        )
        if mesh.by_parts is not None:
            by_parts &= valid
            own = waves.by_parts(cells, pieces, self.members, self.rule, by_parts)
            value = xp.where(by_parts, found.centre + own, value)
            taken = waves.values_taken(cells, pieces, self.rule) / len(self.rule.nodes)
            applied = applied + xp.where(xp.any(by_parts, axis=0), taken, 0)
            mesh = mesh._replace(by_parts=m.put(mesh.by_parts, rows, by_parts, valid))
        bound = PieceBound(
            *(m.put(x, rows, y, valid) for x, y in zip(mesh.bound, found, strict=True))
        )
        fresh = m.put(mesh.fresh, rows, xp.zeros_like(valid), valid)
        return mesh._replace(
            bound=bound, value=m.put(mesh.value, rows, value, valid), fresh=fresh
        ), applied

    def _gains_by_parts(self, mesh: Mesh, pieces: Pieces, plain: PieceBound) -> Array:
        """Where a row has many periods, and an error above rounding. Any answer is sound."""
        m, xp, cells = self.m, self.m.xp, self.cells
        sizes = xp.where(xp.isfinite(mesh.value[0]), abs(mesh.value[0]), 0)
        most = m.fold("max", sizes, mesh.pieces.cell, cells.count)
        matters = plain.radius > m.eps * most[:, xp.minimum(pieces.cell, cells.count - 1)]
        resolved = plain.by_rule(m, self.rule) < 100 * plain.rounding(m, self.rule)
        slopes = waves.least_slopes(cells, pieces)
        many = slopes * (pieces.hi[0] - pieces.lo[0]) > self.few_radians
        return matters & ~resolved & xp.any(many & waves.is_fast(cells, pieces, slopes), axis=0)

    def taken_by_parts(self, mesh: Mesh) -> Array:
        """The values that each member of a cell takes in the rows that are integrated by parts."""
        m, cells = self.m, self.cells
        if mesh.by_parts is None:
            return m.xp.zeros(cells.count, m.dtype)
        taken = waves.values_taken(cells, mesh.pieces, self.rule) * m.xp.any(mesh.by_parts, axis=0)
        return m.fold("sum", m.xp.astype(taken, m.dtype), mesh.pieces.cell, cells.count)

    def by_rule(self, mesh: Mesh) -> Array:
        """Bounds the error of each row's value."""
        error = mesh.bound.by_rule(self.m, self.rule)
        if mesh.by_parts is None:
            return error
        return self.m.xp.where(mesh.by_parts, mesh.bound.radius, error)

    def total(self, mesh: Mesh) -> Total:
        """The integrals of the members whose values the mesh holds."""
        return self.add_up(mesh, self.members, mesh.value, mesh.bound.by_rule(self.m, self.rule))

    def add_up(self, mesh: Mesh, members: Members, value: Array, by_rule: Array) -> Total:
        """From a rule's values and errors, or from the range where that says more."""
        m, xp, cells, cell = self.m, self.m.xp, self.cells, mesh.pieces.cell
        by_range = mesh.bound.by_range(m)
        if mesh.by_parts is not None and not m.everywhere(~mesh.by_parts):
            if members is not self.members:
                if self._waves[0] is not mesh or self._waves[1] is not members:
                    own = waves.by_parts(cells, mesh.pieces, members, self.rule, mesh.by_parts)
                    self._waves = mesh, members, mesh.bound.centre + own
                value = xp.where(mesh.by_parts, self._waves[2], value)
            # Such a row is bounded only about its value.
            by_rule = xp.where(mesh.by_parts, by_range, by_rule)
            by_range = xp.where(mesh.by_parts, INF, by_range)
        finite = xp.isfinite(value)
        use_rule = finite & (by_rule <= by_range)
        error = xp.where(use_rule, by_rule, by_range)
        bounded = (error < INF) & ~mesh.fresh
        terms = xp.where(use_rule, value, mesh.bound.centre)
        value, error = rounded_sum(m, terms, xp.where(bounded, error, 0), cell, cells.count)
        lacking = m.fold("sum", xp.astype(~bounded, m.dtype), cell, cells.count)
        proven = (lacking == 0) & mesh.covers & cells.admits(members).T[:, None] & (error < INF)
        return Total(value, error, proven)
