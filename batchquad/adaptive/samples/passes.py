"""Starting a pass, and judging it when it is over.

The first pass takes its target from the running estimate. If the integral turns out smaller, as
one that cancels does, another pass follows with a target that fits.
"""

import math
from typing import NamedTuple

from batchquad.adaptive.samples.arrays import at_least, choose, codes, epsilon, namespace, where
from batchquad.adaptive.samples.control import Pass, plan
from batchquad.adaptive.samples.fields import Bracket, Total, enclosure
from batchquad.adaptive.samples.job import Batch, Job
from batchquad.adaptive.samples.walk import segment_from
from batchquad.result import Array, Enclosure, Status

MAX_PASSES = 12


class History(NamedTuple):
    """The best result so far, and what the next pass is to start from."""

    bracket: Bracket
    backed: Array
    status: Array
    target: Array
    mass: Array
    evaluations: Array
    passes: Array

    @staticmethod
    def empty(job: Job, a: Array) -> "History":
        xp = namespace(a)
        zero = xp.broadcast_to(xp.zeros_like(a), (job.components, *a.shape))
        count = xp.zeros_like(a, dtype=xp.int32)
        unknown = Bracket(zero, zero + math.inf, zero + math.inf)
        return History(unknown, zero != 0, codes(Status.OK, zero), zero, zero, count, count)

    def report(self, flipped: Array) -> Enclosure:
        return enclosure(self.bracket, self.backed, self.status, self.evaluations, flipped)


def begin(job: Job, batch: Batch, history: History) -> Pass:
    xp = namespace(history.target)
    zero, never = xp.zeros_like(history.target), xp.zeros_like(batch.a, dtype=xp.bool)
    invalid = xp.broadcast_to(~(batch.a <= batch.b), zero.shape)
    state = Pass(
        walk=segment_from(batch.a, batch),
        total=Total.empty(zero),
        target=history.target,
        known=history.mass,
        density=zero,
        faded=zero != 0,
        fault=choose(invalid, Status.NON_FINITE, Status.OK),
        evaluations=history.evaluations,
        pieces=xp.zeros_like(history.passes),
        number=history.passes,
        rejected=never,
        starved=never,
        over=~(batch.a < batch.b),
    )
    return plan(job, batch, state)


def conclude(job: Job, state: Pass, past: History) -> tuple[History, Array]:
    """For passes that are over: the history with them added, and whether to run another."""
    xp = namespace(state.target)
    bracket, mass, faulty = state.total.bracket, state.total.mass, state.fault != int(Status.OK)
    error, before, size = bracket.reported_error, past.bracket.error, xp.abs(bracket.value)
    met = error <= job.tolerance(bracket.value)

    floor = epsilon(error) * mass
    # Samples may find far more than an earlier pass saw, whose error then means nothing.
    gained = (error < 0.5 * before) | ((mass > 2 * past.mass) & (error < math.inf))
    hopeful = ~met & ~faulty & gained & (state.target > floor)
    spent = xp.astype(state.evaluations, error.dtype) / xp.astype(state.number + 1, error.dtype)
    affordable = xp.astype(job.goal.max_evals - state.evaluations, error.dtype) >= spent
    again = xp.any(hopeful, axis=0) & affordable & ~state.starved & (state.number < MAX_PASSES)
    target = job.tolerance(at_least(size - error, size / 1024))
    target = at_least(xp.minimum(target, state.target / 4), floor)

    short = state.starved | (hopeful & ~affordable)
    status = choose(met, Status.OK, choose(short, Status.BUDGET_SPENT, Status.ROUNDING_FLOOR))
    status = choose(faulty, state.fault, choose(size < math.inf, status, Status.NON_FINITE))
    overturned = xp.abs(bracket.value - past.bracket.value) > error + before
    better = met | faulty | overturned | (state.number == 0) | (bracket.error <= before)
    history = History(
        where(better, bracket, past.bracket),
        xp.where(better, state.total.backed, past.backed),
        xp.where(~better & (past.status == int(Status.OK)), past.status, status),
        xp.where(met, state.target, target),
        mass,
        state.evaluations,
        state.number + 1,
    )
    return history, again
