"""Whether to take a piece, and when an integral is finished.

A pass walks the whole range, sharing out an absolute target among the pieces as it goes. The
first pass takes its target from the running estimate. If the integral turns out smaller, as
one that cancels does, another pass follows with a target that fits. All of it is elementwise
and written against the array API; a driver supplies the loop.
"""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import Bracket, choose, codes, enclosure, reported_error
from batchquad.evaluation.ends import SAMPLES
from batchquad.evaluation.sums import epsilon, tiny
from batchquad.refinement import walk as walks
from batchquad.refinement.verdict import Verdict
from batchquad.refinement.walk import REGULAR, Limits, Walk
from batchquad.result import Array, Enclosure, Guarantee, Status

DEFERRED = 100
"""In place of a status: the integral needs a probe, and this run has none."""

MAX_PASSES = 12
MAX_GROWTH = 16.0
BLIND_PIECES = 32
"""Samples that are all zero are believed only on pieces this many to the segment."""


class Goal(NamedTuple):
    """What the caller asked for. The numbers may be traced."""

    rtol: Array | float
    atol: Array | float
    max_evals: Array | int


class Setup(NamedTuple):
    """What is fixed when the loop is compiled."""

    order: int
    nodes: int
    proves: bool
    probes: bool
    is_complex: bool
    """The first half of the components are real parts, and the second half imaginary."""
    defers: bool = False
    """Without `probes`, give up an integral that wants one, for a later run to take."""


class Tally(NamedTuple):
    """The pieces taken so far in a pass. Every field is [component, batch]."""

    total: Array
    carry: Array
    """What the total lost to rounding."""
    below: Array
    above: Array
    mass: Array
    """The sum of the pieces' absolute values."""
    target: Array
    density: Array
    """Rounding noise for each unit of width on the last piece tried."""
    guarantee: Array
    fault: Array

    @property
    def bracket(self) -> Bracket:
        xp = array_namespace(self.total)
        value = self.total + self.carry
        slack = 0.51 * epsilon(value) * xp.abs(value)
        return Bracket(value, self.below + slack, self.above + slack)


class Pass(NamedTuple):
    walk: Walk
    tally: Tally
    evaluations: Array
    pieces: Array
    number: Array
    """Passes before this one."""
    rejected: Array
    faded: Array
    """f has become so small that an overflow in it from here on does not matter."""
    starved: Array
    over: Array


class Outcome(NamedTuple):
    """The best pass so far."""

    bracket: Bracket
    guarantee: Array
    status: Array


def _at_least(value: Array, least: Array | float) -> Array:
    """Unlike `maximum`, takes NaN for nothing."""
    return array_namespace(value).where(value > least, value, least)


def tolerance(value: Array, goal: Goal, setup: Setup) -> Array:
    """The error allowed in each component."""
    xp = array_namespace(value)
    if not setup.is_complex:
        return _at_least(goal.rtol * xp.abs(value), goal.atol)
    half = value.shape[0] // 2
    modulus = xp.hypot(value[:half, ...], value[half:, ...])
    return 0.707 * _at_least(goal.rtol * xp.concat([modulus, modulus]), goal.atol)


def _within_budget(state: Pass, limits: Limits, goal: Goal, setup: Setup) -> Pass:
    """Keeps enough values back to finish the walk, so that bounds are true at any budget."""
    xp = array_namespace(state.pieces)
    left = xp.astype(goal.max_evals - state.evaluations, state.pieces.dtype)
    later = walks.segments_after(state.walk, limits)
    pieces = xp.floor(left / max(setup.nodes, SAMPLES)) - later
    tight = state.evaluations > goal.max_evals - goal.max_evals // 4
    walk, stretched = walks.paced(state.walk, xp.minimum(pieces, pieces / (1 + later) + 1), tight)
    return state._replace(walk=walk, starved=state.starved | (stretched & ~state.over))


def _first_piece(
    limits: Limits, target: Array, evaluations: Array, number: Array, goal: Goal, setup: Setup
) -> Pass:
    xp = array_namespace(target)
    zero, never = xp.zeros_like(target), xp.zeros_like(limits.a, dtype=xp.bool)
    best = Guarantee.PROVEN if setup.proves else Guarantee.CONDITIONAL
    invalid = xp.broadcast_to(~(limits.a <= limits.b), target.shape)
    fault = choose(invalid, Status.NON_FINITE, Status.OK)
    tally = Tally(zero, zero, zero, zero, zero, target, zero, codes(best, zero), fault)
    walk, pieces = walks.segment_from(limits.a, limits), xp.zeros_like(limits.a)
    over = ~(limits.a < limits.b)
    state = Pass(walk, tally, evaluations, pieces, number, never, never, never, over)
    return _within_budget(state, limits, goal, setup)


def begin(limits: Limits, components: int, goal: Goal, setup: Setup) -> tuple[Pass, Outcome]:
    xp = array_namespace(limits.a)
    zero = xp.broadcast_to(xp.zeros_like(limits.a), (components, *limits.a.shape))
    count = xp.zeros_like(limits.a, dtype=xp.int32)
    unknown = Bracket(zero, zero + math.inf, zero + math.inf)
    outcome = Outcome(unknown, codes(Guarantee.ESTIMATED, zero), codes(Status.OK, zero))
    return _first_piece(limits, zero, count, count, goal, setup), outcome


def _added(tally: Tally, bracket: Bracket, guarantee: Array) -> Tally:
    xp = array_namespace(tally.total)
    value, eps = bracket.value, epsilon(bracket.value)
    total = tally.total + value
    kept = total - tally.total
    carry = tally.carry + ((tally.total - (total - kept)) + (value - kept))
    # The carry is exact (Knuth) but for its own sum, a fused multiply in `value`, and flushing.
    slack = eps * (xp.abs(carry) + xp.abs(value)) + xp.where(value == 0, value, 8 * tiny(value))
    return tally._replace(
        total=total,
        carry=carry,
        below=(tally.below + bracket.below + slack) * (1 + 2 * eps),
        above=(tally.above + bracket.above + slack) * (1 + 2 * eps),
        mass=tally.mass + xp.abs(value),
        guarantee=xp.minimum(tally.guarantee, guarantee),
    )


def _target(state: Pass, bracket: Bracket, goal: Goal, setup: Setup) -> Array:
    """In the first pass, follows the largest estimate seen, discounted if that was a wild one."""
    xp = array_namespace(bracket.value)
    size = xp.abs(state.tally.total + bracket.value)
    size = _at_least(size - bracket.error, size / 16)
    hoped = tolerance(xp.where(size < math.inf, size, xp.zeros_like(size)), goal, setup)
    return xp.where(state.number == 0, _at_least(hoped, state.tally.target), state.tally.target)


def _allowance(state: Pass, target: Array) -> Array:
    """A shrinking share of what is left of the target, so that no number of pieces spends it."""
    xp = array_namespace(target)
    tally = state.tally
    left = _at_least(0.9 * target - xp.maximum(tally.below, tally.above), target / 16)
    return _at_least(left / (6 + state.pieces), 0.5 * epsilon(target) * tally.mass)


def _at_noise_floor(state: Pass, verdict: Verdict, density: Array) -> Array:
    """Rounding dominates, and a shorter piece would not bound it more tightly."""
    xp = array_namespace(density)
    before = state.tally.density
    steady = xp.where(state.rejected, density >= 0.6 * before, density <= 2 * before)
    return (verdict.truncation <= verdict.noise) & (verdict.noise < math.inf) & steady


def _last_resort(state: Pass, verdict: Verdict) -> tuple[Bracket, Array, Array]:
    """What to add, with its guarantee and fault, for a piece that has to be taken unbounded."""
    xp = array_namespace(verdict.noise)
    value, walk = verdict.bracket.value, state.walk
    unbounded = ~(verdict.bracket.error < math.inf)
    # A sliver whose values are no larger than f's elsewhere is a 0/0, not a pole.
    harmless = walk.indivisible & (xp.abs(value) <= 1e3 * epsilon(value) * state.tally.mass)
    guess = xp.where(harmless, 16 * xp.abs(value), xp.full_like(value, math.inf))
    below, above = (xp.where(unbounded, guess, side) for side in verdict.bracket[1:])
    fault = choose(unbounded & ~harmless & ~state.starved, Status.DIVERGENT, Status.OK)
    return (
        Bracket(value, below, above),
        choose(unbounded, Guarantee.ESTIMATED, verdict.guarantee),
        choose(xp.isfinite(value), fault, Status.NON_FINITE),
    )


def _widest_blind_piece(walk: Walk) -> Array:
    xp = array_namespace(walk.lo)
    return xp.where(walk.endless, 1 + xp.abs(walk.lo), walk.length / BLIND_PIECES)


def advance(state: Pass, verdict: Verdict, limits: Limits, goal: Goal, setup: Setup) -> Pass:
    """Take or reject the piece on trial, and choose the next. Passes that are over stay so."""
    xp = array_namespace(verdict.noise)
    walk, tally, active = state.walk, state.tally, ~state.over
    width, regular = walk.hi - walk.lo, walk.mode == REGULAR
    error, dead = verdict.bracket.error, tally.fault != int(Status.OK)

    def every(condition: Array) -> Array:
        """Components that have failed have no say."""
        return xp.all(condition | dead | (verdict.fault != int(Status.OK)), axis=0)

    def some(condition: Array) -> Array:
        return ~every(~condition)

    # Is the piece good enough?
    target = _target(state, verdict.bracket, goal, setup)
    allowance, density = _allowance(state, target), verdict.noise / width
    bracket, guarantee, forced_fault = _last_resort(state, verdict)
    grown = _added(tally, bracket, guarantee)
    final = (walk.hi >= walk.goal) & (walk.end >= limits.b)
    finishes = final & (reported_error(grown.bracket) <= tolerance(grown.total, goal, setup))
    bounded = (error < math.inf) & xp.isfinite(bracket.value)
    fits = (error <= allowance) | finishes | _at_noise_floor(state, verdict, density)
    fits = bounded & (fits | walk.indivisible)
    unseen = every(grown.mass == 0) & (not setup.proves)
    blind = unseen & regular & (width > 1.3 * _widest_blind_piece(walk))
    # Values that are non-finite only within 1e-30 of a point have shown all that they can.
    cornered = (
        some(~xp.isfinite(bracket.value)) & regular & (width < epsilon(width) ** 2 * walk.length)
    )
    accepted = (every(fits) & ~blind) | walk.forced | cornered
    closed = ~accepted & walk.endless & state.faded & some(verdict.overflows)

    # Count it.
    taken = active & accepted
    fault = choose(taken & (verdict.fault == int(Status.OK)), forced_fault, verdict.fault)
    tally = Tally(*(xp.where(taken, new, old) for new, old in zip(grown, tally, strict=True)))
    tally = tally._replace(
        target=xp.where(active, target, tally.target),
        density=xp.where(regular, density, tally.density),
        guarantee=choose(xp.broadcast_to(active & closed, dead.shape), 0, tally.guarantee),
        fault=xp.where(dead | state.over | closed, tally.fault, fault),
    )

    # Choose the next.
    ratio = verdict.truncation / _at_least(verdict.noise, allowance + tiny(width))
    ratio = xp.max(xp.where(dead | ~(ratio > 0), xp.zeros_like(ratio), ratio), axis=0)
    growth = xp.clip(xp.exp(xp.log(ratio) * (-1 / setup.order)), 1.0, MAX_GROWTH)
    growth = xp.where(unseen, xp.minimum(growth, _widest_blind_piece(walk) / width * 1.2), growth)
    quiet = every(16 * xp.abs(bracket.value) <= grown.mass) | (state.pieces % 4 == 3)
    try_tail = quiet & (~unseen | walks.tail_from(walk).remote)
    singular = some(verdict.singular & ~fits) & (setup.probes or setup.defers)
    left = walk._replace(hi=xp.where(closed, walk.goal, walk.hi))
    walk = walks.where(
        accepted | closed,
        walks.after_acceptance(left, limits, growth, try_tail),
        walks.after_rejection(walk, singular, some(verdict.rough)),
    )
    faint = float(xp.finfo(width.dtype).max) ** -0.2
    faded = every(xp.abs(bracket.value) * (left.hi / width) <= faint * grown.mass) & some(
        grown.mass > 0
    )
    over = (accepted | closed) & (left.hi >= left.goal) & (left.end >= limits.b)
    cost = xp.where(regular, setup.nodes, xp.full_like(state.evaluations, SAMPLES))
    state = state._replace(
        walk=walk,
        tally=tally,
        evaluations=state.evaluations + xp.where(active, cost, xp.zeros_like(cost)),
        pieces=state.pieces + xp.astype(taken, width.dtype),
        rejected=~accepted,
        faded=xp.where(accepted, faded, state.faded),
        over=state.over | over | xp.all(tally.fault != int(Status.OK), axis=0),
    )
    return _deferring(_within_budget(state, limits, goal, setup), setup)


def _deferring(state: Pass, setup: Setup) -> Pass:
    if not setup.defers:
        return state
    xp = array_namespace(state.over)
    stuck = ~state.over & (state.walk.mode != REGULAR)
    fault = choose(xp.broadcast_to(stuck, state.tally.fault.shape), DEFERRED, state.tally.fault)
    return state._replace(tally=state.tally._replace(fault=fault), over=state.over | stuck)


def conclude(
    state: Pass, best: Outcome, limits: Limits, goal: Goal, setup: Setup
) -> tuple[Outcome, Pass, Array]:
    """For passes that are over: the best outcome so far, the next pass, and whether to run it."""
    xp = array_namespace(limits.a)
    tally = state.tally
    bracket, faulty = tally.bracket, tally.fault != int(Status.OK)
    error, before = reported_error(bracket), best.bracket.error
    met = error <= tolerance(bracket.value, goal, setup)
    size = _at_least(xp.abs(bracket.value) - error, xp.abs(bracket.value) / 1024)
    target = xp.minimum(tolerance(size, goal, setup), tally.target / 4)
    floor = epsilon(error) * tally.mass
    hopeful = ~met & ~faulty & (error < 0.5 * before) & (tally.target > floor)
    affordable = goal.max_evals - state.evaluations >= state.evaluations // (state.number + 1)
    again = xp.any(hopeful, axis=0) & affordable & ~state.starved & (state.number < MAX_PASSES)

    unmet = choose(
        state.starved | (hopeful & ~affordable), Status.BUDGET_SPENT, Status.ROUNDING_FLOOR
    )
    status = choose(faulty, tally.fault, choose(met, Status.OK, unmet))
    status = choose(xp.isfinite(bracket.value) | faulty, status, Status.NON_FINITE)
    better = met | faulty | (state.number == 0) | (bracket.error <= before)
    settled = (state.number > 0) & (best.status == int(Status.OK)) & ~better
    outcome = Outcome(
        Bracket(*(xp.where(better, a, b) for a, b in zip(bracket, best.bracket, strict=True))),
        xp.where(better, tally.guarantee, best.guarantee),
        xp.where(settled, best.status, status),
    )
    target = xp.where(met, tally.target, _at_least(target, floor))
    return (
        outcome,
        _first_piece(limits, target, state.evaluations, state.number + 1, goal, setup),
        again,
    )


def report(outcome: Outcome, evaluations: Array, flipped: Array) -> Enclosure:
    return enclosure(outcome.bracket, outcome.guarantee, outcome.status, evaluations, flipped)
