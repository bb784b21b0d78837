"""The search for a mesh: each round splits the pieces that err most, and bounds their children."""

from typing import NamedTuple

import numpy as np

from batchquad.adaptive import boxes, splitting
from batchquad.kernel.accumulator import Accumulator, Mesh, Split
from batchquad.kernel.engine import Engine
from batchquad.result import Array, Goal, Status

INF = np.inf
_MOST_ROUNDS = 400
_FEW_PARENTS = 400


class Effort(NamedTuple):
    goal: Goal
    is_complex: bool
    rows: int
    """The most pieces for one cell."""
    chunk: int
    """Rows that are bounded at once."""
    blind: int | None = None
    """A cell is given up if more of its rows than this admit no rule: it is too wide."""


class Notes(NamedTuple):
    """What the search remembers of each row."""

    before: Array
    """Its share of its parent's error, for each component."""
    switch: Array
    margin: Array
    """f was seen to change branch within this of `switch`."""
    axis: Array
    """The variable along which to cut it."""


class State(NamedTuple):
    mesh: Mesh
    notes: Notes
    proposal: Split
    wanted: Array
    evaluations: Array
    starved: Array
    guess: Array
    """For each component and cell, a guess at the error of the pieces that have no bound."""
    rounds: Array
    fits: Array


def tolerance(m: Engine, value: Array, goal: Goal, is_complex: bool) -> Array:
    """The error allowed in each component of `value[..., component, cell]`."""
    xp, size = m.xp, abs(value)
    if is_complex:
        size = xp.concat([xp.hypot(*xp.split(value, 2, axis=-2))] * 2, axis=-2)
        return xp.fmax(goal.rtol * size, goal.atol) * 0.707
    return xp.fmax(goal.rtol * size, goal.atol)


class Search:
    def __init__(self, accumulator: Accumulator, effort: Effort) -> None:
        self.accumulator, self.effort = accumulator, effort
        self.m, self.cells = accumulator.m, accumulator.cells
        self.cost = len(accumulator.rule.nodes) ** self.cells.chart.dimensions

    def run(self, wanted: Array) -> State:
        """Refines the `wanted` cells, unless their rows outgrow the pool."""
        return self.m.loop(self._goes_on, self._round, self._opening(wanted))

    def _goes_on(self, state: State) -> Array:
        busy = self.m.xp.any(state.wanted | state.mesh.fresh)
        return busy & state.fits & (state.rounds < _MOST_ROUNDS)

    def _sum(self, mesh: Mesh, values: Array) -> Array:
        return self.m.fold(
            "sum", self.m.xp.astype(values, self.m.dtype), mesh.pieces.cell, self.cells.count
        )

    def _by_row(self, mesh: Mesh, values: Array) -> Array:
        return values[..., self.m.xp.minimum(mesh.pieces.cell, self.cells.count - 1)]

    def _opening(self, wanted: Array) -> State:
        """Each segment is measured from the end that needs it, and cut where it is sure to fail."""
        m, xp, cells = self.m, self.m.xp, self.cells
        every = xp.arange(cells.count)
        special = np.array(
            [1 + root.switches + root.singular for root in cells.chart.roots], np.int32
        )
        marks = [
            xp.max(cells.near(edges, every) * special[:, None], axis=0, initial=0)
            for edges in cells.path[:2]
        ]
        if len(cells.path) > 2:
            flat = cells.near(xp.reshape(cells.path, (-1,)), xp.tile(every, len(cells.path)))
            marks = xp.reshape(xp.max(flat * special[:, None], axis=0, initial=0), cells.path.shape)
        marks = xp.asarray(marks)
        mesh = self.accumulator.start(marks[1:] > marks[:-1], wanted)
        pieces, at = mesh.pieces, splitting.surroundings(cells, mesh.pieces, 0)
        tail = pieces.hi[0] == INF
        # A branch that changes at the anchor is in doubt there, so a sliver is set apart.
        rungs = splitting.first_rungs(m, self._most_children(xp.sum(mesh.fresh), 0))
        cuts = splitting.Cuts(xp.where(tail, rungs, 0.5), tail & ~at.switch)
        cuts = cuts.where(
            m, at.switch & ~tail, m.array(m.eps**2), xp.where(at.far_root, 0.5, m.array(1))
        )
        after_sliver = xp.concat([m.array([[m.eps**2]]), rungs[:-1]])
        cuts = cuts._replace(places=xp.where(at.switch & tail, after_sliver, cuts.places))
        nothing = xp.zeros(cells.count, m.dtype)
        unknown = xp.full(len(tail), np.nan, m.dtype)
        before = xp.full(mesh.bound.radius.shape, INF, m.dtype)
        notes = Notes(before, unknown, unknown + 0, xp.zeros(len(tail), np.int32))
        wanted = (tail | at.switch | at.far_root) & mesh.fresh
        proposal, wanted, _ = self._proposal(
            mesh, 0, cuts, wanted, self.cost * self._sum(mesh, mesh.fresh)
        )
        guess = xp.zeros((len(notes.before), cells.count), m.dtype)
        return State(
            mesh,
            notes,
            proposal,
            wanted,
            nothing,
            nothing != 0,
            guess,
            xp.asarray(0),
            xp.asarray(True),
        )

    def _most_children(self, parents: Array, spent: Array) -> int:
        """A round in NumPy costs as much as hundreds of rows, so a few parents are cut finely."""
        # Boxes multiply, and the rows of tables and of waves on a finite range take many values.
        cells = self.cells
        if self.m.compiled or cells.chart.box or (cells.chart.waves and not cells.units.any()):
            return 3
        if parents > _FEW_PARENTS // (6 if cells.tables else 1):
            return 3
        return 6 if 8 * (np.max(spent) + 64 * self.cost) < self.effort.goal.max_evals else 3

    def _proposal(
        self, mesh: Mesh, axis: Array, cuts: splitting.Cuts, wanted: Array, spent: Array
    ) -> tuple[Split, Array, Array]:
        """The first of the `wanted` splits that each cell's budget covers, and who lacks more."""
        m, xp = self.m, self.m.xp
        proposal = splitting.children_of(m, mesh.pieces, axis, cuts, wanted)
        children = wanted * xp.sum(xp.all(proposal.lo < proposal.hi, axis=1), axis=0)
        asked = self._sum(mesh, children)
        rows = self._sum(mesh, xp.ones_like(wanted))
        cost = self.cost * (4 if self.cells.chart.waves else 1)  # Two windows, the rest, and f.
        room = xp.minimum((self.effort.goal.max_evals - spent) / cost, self.effort.rows - rows)
        if m.everywhere(asked <= room):
            return proposal, wanted, asked > room
        rank = m.running_sum(xp.astype(children, m.dtype)) - self._by_row(
            mesh, xp.cumsum(asked) - asked
        )
        wanted = wanted & (rank <= self._by_row(mesh, room))
        return splitting.children_of(m, mesh.pieces, axis, cuts, wanted), wanted, asked > room

    def _round(self, state: State) -> State:
        m, xp = self.m, self.m.xp
        if not m.everywhere(~state.wanted):
            state = self._split(state)
        fits = state.fits
        mesh, notes, evaluations = m.loop(
            lambda s: fits & xp.any(s[0].fresh),
            self._bound_some,
            (state.mesh, state.notes, state.evaluations),
        )
        state = state._replace(mesh=mesh, notes=notes, evaluations=evaluations)
        return self._judged(state._replace(rounds=state.rounds + 1))

    def _split(self, state: State) -> State:
        m, xp, mesh = self.m, self.m.xp, state.mesh
        error = xp.minimum(mesh.bound.by_rule(m, self.accumulator.rule), mesh.bound.by_range(m))
        children = xp.sum(xp.all(state.proposal.lo < state.proposal.hi, axis=1), axis=0)
        share = xp.where(error <= 3 * mesh.bound.rounding(m, self.accumulator.rule), error, INF)
        share = xp.where(mesh.bound.noise < INF, share / xp.astype(children, m.dtype), INF)
        before = xp.where(state.wanted, share, state.notes.before)
        mesh, parent, fits = self.accumulator.split(mesh, state.proposal)
        notes = Notes(*(field[..., parent] for field in state.notes._replace(before=before)))
        return state._replace(mesh=mesh, notes=notes, fits=fits)

    def _bound_some(self, state: tuple[Mesh, Notes, Array]) -> tuple[Mesh, Notes, Array]:
        m, xp, cells, (mesh, notes, evaluations) = self.m, self.m.xp, self.cells, state
        rows, valid = m.pick(mesh.fresh, self.effort.chunk)
        mesh, applied = self.accumulator.bound(mesh, rows, valid)
        pieces = mesh.pieces.at(rows)
        cell = xp.where(valid, pieces.cell, cells.count)
        evaluations = evaluations + self.cost * m.fold(
            "sum", xp.astype(applied, m.dtype), cell, cells.count
        )
        if cells.chart.box:
            axis, *found = boxes.aim(self.accumulator, pieces, mesh.bound.at(rows), valid)
            pairs = zip(notes[1:], (*found, axis), strict=True)
            notes = Notes(notes.before, *(m.put(x, rows, y, valid) for x, y in pairs))
        elif len(cells.chart.switches) > len(cells.tables):
            rough = (
                valid
                & (pieces.hi[0] < INF)
                & xp.any(mesh.bound.drifts[0, 0][:, rows] == INF, axis=0)
            )
            unknown = xp.full(1, np.nan, m.dtype)
            switch, margin = m.where_needed(
                rough,
                lambda some: splitting.locate_switches(
                    cells, pieces.at(some), self.accumulator.members
                ),
                (unknown, unknown),
            )
            notes = Notes(
                notes.before,
                m.put(notes.switch, rows, switch, valid),
                m.put(notes.margin, rows, margin, valid),
                notes.axis,
            )
        return mesh, notes, evaluations

    def _judged(self, state: State) -> State:
        """Chooses the rows to split, and where."""
        m, xp, mesh, rule = self.m, self.m.xp, state.mesh, self.accumulator.rule
        bound, pieces, goal = mesh.bound, mesh.pieces, self.effort.goal
        by_rule, by_range, rounding = (
            self.accumulator.by_rule(mesh),
            bound.by_range(m),
            bound.rounding(m, rule),
        )
        error = xp.minimum(by_rule, by_range)
        axis = state.notes.axis
        at = splitting.surroundings(self.cells, pieces, axis)
        if self.cells.chart.box:  # Beside a limit that is not 0, a doubt may be one of rounding.
            rounded = xp.any(bound.doubtful, axis=0) & ~at.singular
            at = at._replace(resolution=m.eps * xp.astype(rounded, m.dtype))
        piece = tuple(
            x[0] if len(x) == 1 else xp.take_along_axis(x, axis[None], axis=0)[0]
            for x in pieces[3:]
        )
        lo, hi, _ = piece

        # Which rows can gain nothing from a split?
        blurred = xp.any(bound.doubtful, axis=0) | ~(at.switch | at.singular) | (hi < 1.25 * lo)
        step = m.eps * hi + xp.where(blurred, at.resolution, 0)
        narrow = xp.where(
            hi == INF, lo > m.largest / 1e3, (hi - lo <= 4 * step) | (hi < 2**34 * m.tiny)
        )
        noisy = (by_rule <= 3 * rounding) & (by_rule < INF) & (error > 0.6 * state.notes.before)
        lost = self._lost_in_rounding(mesh, by_rule, rounding) & (error == INF)
        stuck = narrow | noisy | lost | (error < 1e4 * m.tiny)

        # What may the others contribute?
        believed = xp.where(
            xp.isfinite(mesh.value),
            mesh.value,
            xp.where(2 * error < abs(bound.centre), bound.centre, 0),
        )
        target = 0.9 * xp.min(
            tolerance(m, self._sum(mesh, believed), goal, self.effort.is_complex), axis=0
        )
        known = xp.where(error < INF, error, 0)
        floor, loose = self._sum(mesh, xp.where(stuck, known, 0)), xp.where(stuck, 0, error)
        allowed = xp.where(floor < 0.9 * target, target - floor, 0.1 * floor)
        failed = self._sum(mesh, bound.fault) > 0
        if self.effort.blind is not None:
            excess = error / self._by_row(mesh, target)
            # So is one whose ranges are so loose that rounding alone is far above the target.
            blind = (by_rule <= 3 * rounding) & (state.notes.before < INF) & (excess > 1e8)
            blind |= (bound.noise == INF) & (excess > 1)
            failed |= self._sum(mesh, blind) > self.effort.blind
        unmet = ~(self._sum(mesh, loose) <= allowed) & ~failed
        worst = m.fold("max", xp.where(stuck, 0, known), pieces.cell, self.cells.count)
        share = self._by_row(mesh, allowed / self._sum(mesh, loose > 0))
        # While the mass has not been found the target is far too small, so the worst go first.
        guilty = (
            self._by_row(mesh, unmet)
            & (loose >= xp.maximum(share, 1e-6 * self._by_row(mesh, worst)))
            & ~stuck
        )
        wanted = xp.any(guilty, axis=0) & (pieces.cell < self.cells.count)

        guess = self._guess(mesh, error, narrow, lost, by_rule)
        if m.everywhere(~wanted):
            return state._replace(wanted=wanted, starved=state.starved & False, guess=guess)
        rough = xp.any(guilty & ~(by_rule < by_range), axis=0)
        excess = xp.max(xp.where(guilty, error / share, 1), axis=0)
        most = self._most_children(xp.sum(wanted), state.evaluations)
        cuts = splitting.cut_points(m, piece, at, rough, excess, most)
        cuts = self._at_switches(state.notes, piece, at, cuts)
        proposal, wanted, starved = self._proposal(mesh, axis, cuts, wanted, state.evaluations)
        return state._replace(proposal=proposal, wanted=wanted, starved=starved, guess=guess)

    def _at_switches(
        self,
        notes: Notes,
        piece: tuple[Array, ...],
        at: splitting.Surroundings,
        cuts: splitting.Cuts,
    ) -> splitting.Cuts:
        """A sliver is cut out around a switch, or beside one at the anchor."""
        m, xp, (lo, hi, _) = self.m, self.m.xp, piece
        sliver = at.switch & (lo == 0) & (hi > m.eps) & (hi < INF)
        margin = 2 * notes.margin + 16 * (m.eps * hi + at.resolution)
        found = (4 * margin < hi - lo) & ~xp.isnan(notes.switch) & ~sliver
        if m.everywhere(~(sliver | found)):
            return cuts
        cuts = cuts.where(m, found, notes.switch - margin, notes.switch + margin)
        return cuts.where(m, sliver, m.array(m.eps**2))._replace(graded=cuts.graded & ~sliver)

    def _neighbour(self, mesh: Mesh, values: Array) -> Array:
        """For a piece at an end, the entry of the row that adjoins it; that row is next to it."""
        xp, pieces = self.m.xp, mesh.pieces
        tail = pieces.hi[0] == INF
        return xp.where(tail, xp.roll(values, 1, axis=-1), xp.roll(values, -1, axis=-1))

    def _lost_in_rounding(self, mesh: Mesh, by_rule: Array, rounding: Array) -> Array:
        """Ends beside which the values of f are nothing but rounding, as where two poles cancel."""
        m, xp, (lo, hi) = self.m, self.m.xp, (mesh.pieces.lo[0], mesh.pieces.hi[0])
        if self.cells.chart.box or m.everywhere(by_rule < INF):
            return xp.zeros_like(mesh.bound.doubtful)
        garbage = (abs(mesh.value[0]) <= 8 * rounding) & (rounding < INF)
        return self._neighbour(mesh, garbage) & (lo == 0) & (hi < m.eps**0.5)

    def _guess(self, mesh: Mesh, error: Array, narrow: Array, lost: Array, by_rule: Array) -> Array:
        """Slivers that may hold a 0/0 count as f does elsewhere. Poles and tails get no guess."""
        m, xp, bound, pieces = self.m, self.m.xp, mesh.bound, mesh.pieces
        if m.everywhere(error < INF):
            return xp.zeros((len(error), self.cells.count), m.dtype)
        value = xp.where(xp.isfinite(mesh.value[0]), abs(mesh.value[0]), 0)
        mass = self._by_row(mesh, self._sum(mesh, xp.where(error < INF, value, 0)))
        harmless = narrow & bound.doubtful & ~bound.infinite & xp.all(pieces.hi < INF, axis=0)
        harmless &= value <= 1e4 * m.eps * mass
        guess = xp.where(harmless, 16 * value + m.eps * mass, INF)
        guess = xp.where(narrow & (bound.radius < INF), bound.radius + value, guess)
        guess = xp.where(lost, 4 * self._neighbour(mesh, by_rule), guess)
        return self._sum(mesh, xp.where(error < INF, 0, guess))


def fault_of(accumulator: Accumulator, state: State) -> Array:
    """The status with which each component of each cell has failed, or 0."""
    m, xp, mesh, count = accumulator.m, accumulator.m.xp, state.mesh, accumulator.cells.count
    bound, cell = mesh.bound, xp.minimum(mesh.pieces.cell, count - 1)
    # A piece without a bound, in which f was seen to be undefined or may be infinite.
    hopeless = (
        (state.guess == INF)[:, cell] & ~(bound.by_range(m) < INF) & xp.all(mesh.pieces.hi < INF, 0)
    )
    seen = ~xp.isfinite(mesh.value[0]) | (
        bound.infinite & ~state.starved[cell] & xp.all(mesh.pieces.lo > 0, axis=0)
    )
    fault = xp.where(hopeless & seen & (bound.fault == 0), np.int8(Status.NON_FINITE), bound.fault)
    return m.fold("max", fault, mesh.pieces.cell, count)
