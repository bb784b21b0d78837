"""Starting a pass, and judging it when it is over.

The first pass takes its target from the running estimate. If the integral turns out smaller, as
one that cancels does, another pass follows with a target that fits.
"""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import Bracket, choose, codes, enclosure, reported_error
from batchquad.evaluation.sums import epsilon
from batchquad.refinement.fading import Fading
from batchquad.refinement.stepper import Pass, within_budget
from batchquad.refinement.tally import Goal, Setup, Tally, at_least, tolerance
from batchquad.refinement.walk import Limits, segment_from
from batchquad.result import Array, Enclosure, Guarantee, Status

MAX_PASSES = 12


class History(NamedTuple):
    """The best result so far, and what the next pass is to start from."""

    bracket: Bracket
    guarantee: Array
    status: Array
    target: Array
    mass: Array
    evaluations: Array
    passes: Array

    def report(self, flipped: Array) -> Enclosure:
        return enclosure(self.bracket, self.guarantee, self.status, self.evaluations, flipped)


def no_history(limits: Limits, components: int) -> History:
    xp = array_namespace(limits.a)
    zero = xp.broadcast_to(xp.zeros_like(limits.a), (components, *limits.a.shape))
    count = xp.zeros_like(limits.a, dtype=xp.int32)
    unknown = Bracket(zero, zero + math.inf, zero + math.inf)
    estimated, fine = codes(Guarantee.ESTIMATED, zero), codes(Status.OK, zero)
    return History(unknown, estimated, fine, zero, zero, count, count)


def begin(history: History, limits: Limits, goal: Goal, setup: Setup) -> Pass:
    xp = array_namespace(history.target)
    zero, never = xp.zeros_like(history.target), xp.zeros_like(limits.a, dtype=xp.bool)
    best = Guarantee.PROVEN if setup.proves else Guarantee.CONDITIONAL
    invalid = xp.broadcast_to(~(limits.a <= limits.b), zero.shape)
    state = Pass(
        walk=segment_from(limits.a, limits),
        tally=Tally(zero, zero, zero, zero, zero, codes(best, zero)),
        target=history.target,
        known=history.mass,
        density=zero,
        fault=choose(invalid, Status.NON_FINITE, Status.OK),
        evaluations=history.evaluations,
        pieces=xp.zeros_like(history.passes),
        number=history.passes,
        rejected=never,
        fading=Fading(never, never),
        starved=never,
        over=~(limits.a < limits.b),
    )
    return within_budget(state, limits, goal, setup)


def conclude(state: Pass, past: History, goal: Goal, setup: Setup) -> tuple[History, Array]:
    """For passes that are over: the history with them added, and whether to run another."""
    xp = array_namespace(state.target)
    bracket, mass, faulty = state.tally.bracket, state.tally.mass, state.fault != int(Status.OK)
    error, before, size = reported_error(bracket), past.bracket.error, xp.abs(bracket.value)
    met = error <= tolerance(bracket.value, goal, setup)

    floor = epsilon(error) * mass
    # Samples may find far more than an earlier pass saw, whose error then means nothing.
    gained = (error < 0.5 * before) | (mass > 2 * past.mass)
    hopeful = ~met & ~faulty & gained & (state.target > floor)
    spent = xp.astype(state.evaluations, error.dtype) / xp.astype(state.number + 1, error.dtype)
    affordable = xp.astype(goal.max_evals - state.evaluations, error.dtype) >= spent
    again = xp.any(hopeful, axis=0) & affordable & ~state.starved & (state.number < MAX_PASSES)
    target = tolerance(at_least(size - error, size / 1024), goal, setup)
    target = at_least(xp.minimum(target, state.target / 4), floor)

    short = state.starved | (hopeful & ~affordable)
    status = choose(met, Status.OK, choose(short, Status.BUDGET_SPENT, Status.ROUNDING_FLOOR))
    status = choose(faulty, state.fault, choose(size < math.inf, status, Status.NON_FINITE))
    overturned = xp.abs(bracket.value - past.bracket.value) > error + before
    better = met | faulty | overturned | (state.number == 0) | (bracket.error <= before)
    history = History(
        Bracket(*(xp.where(better, a, b) for a, b in zip(bracket, past.bracket, strict=True))),
        xp.where(better, state.tally.guarantee, past.guarantee),
        xp.where(~better & (past.status == int(Status.OK)), past.status, status),
        xp.where(met, state.target, target),
        mass,
        state.evaluations,
        state.number + 1,
    )
    return history, again
