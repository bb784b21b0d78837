"""The refinement loop in JAX: a fixed number of lanes, each refilled when its integral is done.

A hard integral so holds up one lane and not its batch, and memory does not grow with the batch.
A large batch takes two rounds of the same loop, so that it is compiled once: in the first the
lanes hold cells of integrals, and in the second the integrals that their cells did not settle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof.analysis import Known
from batchquad.refinement import members, passes, stepper
from batchquad.refinement import mesh as meshes
from batchquad.refinement.batch import Batch, in_blocks
from batchquad.refinement.cells import Cells, group
from batchquad.refinement.mesh import Mesh
from batchquad.refinement.passes import History
from batchquad.refinement.stepper import Pass
from batchquad.refinement.tally import Goal, Setup
from batchquad.refinement.verdict import Assessor, Verdict
from batchquad.refinement.walk import REGULAR, Limits
from batchquad.result import Array, Enclosure
from batchquad.tracing.fusion import together

MIN_MEMBERS, MAX_MEMBERS = 7, 512
"""Integrals to a cell, on average. Fewer would not repay its proof; more would only take memory."""


class _Queue(NamedTuple):
    rows: Array | None
    """The places in the batch to work on; None for all, in order."""
    length: Array
    results: Enclosure
    mesh: Mesh | None


class _Lanes(NamedTuple):
    ticket: Array
    """Each lane's place in the queue; beyond its end if the lane is idle."""
    fresh: Array
    state: Pass
    history: History
    issued: Array
    results: Enclosure
    mesh: Mesh | None


def _where(condition: Array, if_true: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, otherwise)


def _gather(rows: Array, array: Array) -> Array:
    return array.at[rows].get(mode="clip")


@dataclass(frozen=True)
class Refiner:
    assessor_for: Callable[..., Assessor]
    """Takes the operands, and optionally intervals that a proof is to cover in their place."""
    for_members: Callable[..., Assessor]
    """The same on a shared mesh, where a NaN only sends an integral to the lanes."""
    components: int
    goal: Goal
    setup: Setup
    lanes: int
    block: int
    """Members evaluated at a time on their cells' meshes."""

    def refine(self, batch: Batch, share: bool) -> Enclosure:
        """Every field of the result is [batch, component]."""
        if share and batch.size >= MIN_MEMBERS * self.lanes:
            return in_blocks(batch, MAX_MEMBERS * self.lanes, self._refine_in_cells)
        queue = _Queue(None, jnp.int32(batch.size), self._no_results(batch), None)
        return self._work_through(queue, batch, None, False).results

    def _no_results(self, batch: Batch) -> Enclosure:
        kinds = [batch.a.dtype] * 4 + [jnp.int8, jnp.int8, jnp.int32]
        return Enclosure(*(jnp.zeros((batch.size, self.components), kind) for kind in kinds))

    def _refine_in_cells(self, batch: Batch) -> Enclosure:
        cells = group(batch, self.lanes)
        everyone = jnp.arange(batch.size, dtype=jnp.int32)

        def share(queue: _Queue) -> _Queue:
            assert queue.mesh is not None
            mesh = meshes.worthwhile(queue.mesh, cells.members)
            on_mesh = partial(members.evaluate, mesh, self.for_members, self.goal, self.setup)
            results, left = in_blocks(batch, self.block, on_mesh, cells.member_of)

            def listed() -> Array:
                places = jnp.where(left, jnp.cumsum(left, dtype=jnp.int32) - 1, batch.size)
                return everyone.at[places].set(everyone, mode="drop")

            length = jnp.sum(left, dtype=jnp.int32)
            return _Queue(lax.cond(length > 0, listed, lambda: everyone), length, results, mesh)

        def run_round(carry: tuple[Array, _Queue]) -> tuple[Array, _Queue]:
            planning = carry[0] == 0
            queue = self._work_through(carry[1], batch, cells, planning)
            return carry[0] + 1, lax.cond(planning, share, lambda queue: queue, queue)

        mesh = meshes.empty_mesh(self.lanes, self.components, batch.a.dtype)
        start = jnp.int32(0), _Queue(everyone, jnp.int32(self.lanes), self._no_results(batch), mesh)
        rounds = lax.while_loop(lambda c: (c[0] < 2) & (c[1].length > 0), run_round, start)
        return rounds[1].results

    def _load(
        self, held: Batch, cells: Cells | None, planning: Array | bool
    ) -> tuple[Limits, Goal, Assessor]:
        """What the lanes work on: the integrals `held`, or the cells when planning."""
        if cells is None:
            return held.limits, self.goal, self.assessor_for(held.operands)
        centres, hulls = list(held.operands), list(held.operands)
        for place, hull in enumerate(cells.hulls):
            if hull is not None:
                centre = jnp.where(planning, 0.5 * hull.lo + 0.5 * hull.hi, centres[place])
                hull = iv.where(planning, hull, iv.given(centres[place]))
                centres[place], hulls[place] = together((centre, Known.anywhere_in(hull)))
        goal = _where(planning, meshes.goal_for_cells(self.goal, self.setup), self.goal)
        return _where(planning, cells.limits, held.limits), goal, self.assessor_for(centres, hulls)

    def _assess(self, assessor: Assessor, state: Pass) -> Verdict:
        walk = state.walk
        verdict = together(assessor.regular(*together(walk.piece)))
        if not self.setup.probes:
            return verdict
        probing = (walk.mode != REGULAR) & ~state.over

        def with_probes() -> Verdict:
            probe = assessor.probe(*together((*walk.probed, probing & walk.remote)))
            return together(_where(probing, probe, verdict))

        return lax.cond(jnp.any(probing), with_probes, lambda: verdict)

    def _walk(
        self, state: Pass, mesh: Mesh | None, work: tuple[Limits, Goal, Assessor], patience: Array
    ) -> tuple[Pass, Mesh | None]:
        """Steps until no more than `patience` lanes are still walking."""
        limits, goal, assessor = work

        def step(carry: tuple[Pass, Mesh | None]) -> tuple[Pass, Mesh | None]:
            before, mesh = carry
            verdict = self._assess(assessor, before)
            after = together(stepper.advance(before, verdict, limits, goal, self.setup))
            if mesh is not None:
                mesh = meshes.record(mesh, before, after, verdict.bracket, self.setup.proves)
            return after, mesh

        def crowded(carry: tuple[Pass, Mesh | None]) -> Array:
            return jnp.sum(~carry[0].over, dtype=jnp.int32) > patience

        return lax.while_loop(crowded, step, (state, mesh))

    def _work_through(
        self, queue: _Queue, batch: Batch, cells: Cells | None, planning: Array | bool
    ) -> _Queue:
        lanes, setup = min(self.lanes, batch.size), self.setup
        zero = jnp.zeros(lanes, batch.a.dtype)
        blank = Limits(zero, zero, ())
        new = passes.no_history(blank, self.components)

        def turn(now: _Lanes) -> _Lanes:
            busy = now.ticket < queue.length
            rows = now.ticket if queue.rows is None else _gather(now.ticket, queue.rows)
            held = batch.select(partial(_gather, rows), lanes)
            limits, goal, assessor = self._load(held, cells, planning)
            spent = 0 if cells is None else _gather(rows, now.results.evaluations)[:, 0]
            past = _where(now.fresh, new._replace(evaluations=new.evaluations + spent), now.history)
            state = _where(now.state.over, passes.begin(past, limits, goal, setup), now.state)
            state, past, limits = together((state._replace(over=state.over | ~busy), past, limits))

            # Refilling costs about a step, so it waits until a share of the lanes are free.
            patience = jnp.where(now.issued < queue.length, lanes - max(lanes // 4, 1), 0)
            state, mesh = self._walk(state, now.mesh, (limits, goal, assessor), patience)

            history, again = passes.conclude(state, past, goal, setup)
            done = busy & state.over & (planning | ~again)
            rows = jnp.where(done & jnp.logical_not(planning), rows, batch.size)
            found, history = (
                held.vetted(history.report(held.flipped)),
                _where(state.over, history, past),
            )
            history, found, done, rows = together((history, found, done, rows))
            results = jax.tree.map(
                lambda field, values: field.at[rows].set(values.T, mode="drop"), now.results, found
            )
            tickets = now.issued + jnp.cumsum(done, dtype=jnp.int32)
            ticket = jnp.where(done, tickets - 1, now.ticket)
            return _Lanes(ticket, done, state, history, tickets[-1], results, mesh)

        shapes = jax.eval_shape(lambda: passes.begin(new, blank, self.goal, setup))
        over = jax.tree.map(lambda like: jnp.ones(like.shape, like.dtype), shapes)
        ticket, fresh = jnp.arange(lanes, dtype=jnp.int32), jnp.ones(lanes, bool)
        start = _Lanes(ticket, fresh, over, new, jnp.int32(lanes), queue.results, queue.mesh)
        end = lax.while_loop(lambda now: jnp.any(now.ticket < queue.length), turn, start)
        return queue._replace(results=end.results, mesh=end.mesh)
