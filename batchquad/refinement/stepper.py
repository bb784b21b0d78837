"""One step of a pass: take or reject the piece on trial, and choose the next.

A pass walks the whole range, sharing out an absolute target among the pieces as it goes. All of
it is elementwise and written against the array API; a driver supplies the loop.
"""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import Bracket, choose, reported_error
from batchquad.evaluation.ends import SAMPLES
from batchquad.evaluation.sums import epsilon, tiny
from batchquad.refinement import walk as walks
from batchquad.refinement.fading import Fading, squaring
from batchquad.refinement.tally import Goal, Setup, Tally, at_least, tolerance
from batchquad.refinement.verdict import Verdict, Vote
from batchquad.refinement.walk import REGULAR, Limits, Walk
from batchquad.result import Array, Guarantee, Status

DEFERRED = 100
"""In place of a status: the integral needs a probe, and this run has none."""

MAX_GROWTH, BLIND_GROWTH = 16.0, 4.0
BLIND_PIECES = 32
"""Samples that are all zero are believed only on pieces this many to the segment."""


class Pass(NamedTuple):
    """`target`, `density` and `fault` are [component, batch]; the counts and flags are [batch]."""

    walk: Walk
    tally: Tally
    target: Array
    known: Array
    """The mass that the last pass found."""
    density: Array
    """The error for each unit of width on the last piece tried."""
    fault: Array
    evaluations: Array
    pieces: Array
    number: Array
    """Passes before this one."""
    rejected: Array
    fading: Fading
    starved: Array
    over: Array


def within_budget(state: Pass, limits: Limits, goal: Goal, setup: Setup) -> Pass:
    """Keeps enough values back to finish the walk, so that bounds are true at any budget."""
    xp = array_namespace(state.pieces)
    left = xp.astype(goal.max_evals - state.evaluations, limits.a.dtype)
    later = walks.segments_after(state.walk, limits)
    pieces = xp.floor((left + 0.5) * (1 / max(setup.nodes, SAMPLES))) - later
    tight = state.evaluations > goal.max_evals - goal.max_evals // 4
    walk, stretched = walks.paced(state.walk, xp.minimum(pieces, pieces / (1 + later) + 1), tight)
    return state._replace(walk=walk, starved=state.starved | (stretched & ~state.over))


def _target(state: Pass, bracket: Bracket, goal: Goal, setup: Setup) -> Array:
    """Follows the largest estimate seen, once that is more than the last pass knew of."""
    xp = array_namespace(bracket.value)
    size = xp.abs(state.tally.total + bracket.value)
    # An unresolved piece is only a hint, and one that has misled the first pass if there was one.
    size = at_least(size - bracket.error, xp.where(state.number == 0, size / 16, 0.0))
    hoped = tolerance(xp.where(size < math.inf, size, 0.0), goal, setup)
    return xp.where(size >= 2 * state.known, at_least(hoped, state.target), state.target)


def _allowance(state: Pass, target: Array) -> Array:
    """A shrinking share of what is left of the target, so that no number of pieces spends it."""
    xp = array_namespace(target)
    tally = state.tally
    left = at_least(0.9 * target - xp.maximum(tally.below, tally.above), target / 16)
    return at_least(
        left / xp.astype(6 + state.pieces, left.dtype), 0.5 * epsilon(target) * tally.mass
    )


def _noise_level(verdict: Verdict, setup: Setup) -> Array:
    """The truncation error below which rounding may be all that is left."""
    if setup.proves:
        return verdict.noise
    # Samples do not tell how much f's own rounding is magnified.
    value = verdict.bracket.value
    return at_least(epsilon(value) ** 0.75 * array_namespace(value).abs(value), verdict.noise)


def _is_steady(state: Pass, density: Array, setup: Setup) -> Array:
    """Whether halving the piece gained nothing, or it is no worse than the last one taken."""
    factor = 1.7 if setup.proves else 16.0
    before = state.density
    return array_namespace(density).where(
        state.rejected, factor * density >= before, density <= factor * before
    )


def _last_resort(state: Pass, verdict: Verdict) -> tuple[Bracket, Array, Array]:
    """What to add, with its guarantee and fault, even if the piece has to be taken unbounded."""
    xp = array_namespace(verdict.noise)
    value = verdict.bracket.value
    unbounded = ~(verdict.bracket.error < math.inf)
    # A sliver whose values are no larger than f's elsewhere is a 0/0, not a pole.
    harmless = state.walk.indivisible & (xp.abs(value) <= 1e3 * epsilon(value) * state.tally.mass)
    guess = xp.where(harmless, 16 * xp.abs(value), math.inf)
    below, above = (xp.where(unbounded, guess, side) for side in verdict.bracket[1:])
    fault = choose(unbounded & ~harmless & ~state.starved, Status.DIVERGENT, Status.OK)
    return (
        Bracket(value, below, above),
        choose(unbounded, Guarantee.ESTIMATED, verdict.guarantee),
        choose(xp.isfinite(value), fault, Status.NON_FINITE),
    )


def _widest_blind_piece(walk: Walk) -> Array:
    """What is missed most often is mass near the origin of a very wide range."""
    xp = array_namespace(walk.lo)
    near = 1 + xp.minimum(xp.abs(walk.lo), xp.abs(walk.hi))
    return xp.where(walk.endless, near, xp.minimum(near, walk.length / BLIND_PIECES))


def _growth(verdict: Verdict, acceptable: Array, vote: Vote, setup: Setup) -> Array:
    """By how much the next piece can be wider, if the error goes as the width to the order."""
    xp = array_namespace(acceptable)
    ratio = verdict.truncation / (acceptable + tiny(acceptable))
    if not setup.proves:  # Sums that agree to rounding say only that there is room to spare.
        ratio = xp.where(verdict.truncation <= verdict.noise, BLIND_GROWTH**-setup.order, ratio)
    ratio = xp.max(xp.where(vote.failed | ~(ratio > 0), 0.0, ratio), axis=0)
    return xp.clip(xp.exp(xp.log(ratio) * (-1 / setup.order)), 1.0, MAX_GROWTH)


def advance(state: Pass, verdict: Verdict, limits: Limits, goal: Goal, setup: Setup) -> Pass:
    """Passes that are over stay so, and keep their tally."""
    xp = array_namespace(verdict.noise)
    walk, active, dead = state.walk, ~state.over, state.fault != int(Status.OK)
    vote = Vote(dead | (verdict.fault != int(Status.OK)))
    width, regular, error = walk.hi - walk.lo, walk.mode == REGULAR, verdict.bracket.error
    bracket, guarantee, fault = _last_resort(state, verdict)
    grown, finite = state.tally.plus(bracket, guarantee), xp.isfinite(bracket.value)

    # Is the piece good enough?
    target = _target(state, verdict.bracket, goal, setup)
    allowance, level, density = (
        _allowance(state, target),
        _noise_level(verdict, setup),
        error / width,
    )
    final = (walk.hi >= walk.goal) & (walk.end >= limits.b)
    finishes = final & (reported_error(grown.bracket) <= tolerance(grown.total, goal, setup))
    at_floor = (verdict.truncation <= level) & _is_steady(state, density, setup)
    fits = (
        (error < math.inf)
        & finite
        & ((error <= allowance) | finishes | at_floor | walk.indivisible)
    )
    unseen = vote.every(grown.mass < tiny(width) ** 0.9) & (not setup.proves)
    blind = unseen & (walk.hi < math.inf) & (width > 1.3 * _widest_blind_piece(walk))
    # Values that are non-finite within a hair of one point have shown all that they can.
    cornered = vote.some(~finite) & regular & (width < epsilon(width) ** 2 * walk.length)
    small = finite & (error <= allowance)
    skipped = active & state.fading.skips(walk, verdict, state.tally.mass, small, vote)
    accepted = ((vote.every(fits) & ~blind) | walk.forced | cornered) & ~skipped
    fading = state.fading.after(walk, bracket.value, grown.mass, accepted, skipped, vote)

    # Choose the next.
    growth = _growth(verdict, at_least(level, allowance), vote, setup)
    growth = xp.where(unseen, xp.clip(growth, 1.0, 2.0), growth)
    growth = xp.where(fading.skipping, squaring(walk), growth)
    now_and_then = state.pieces % 4 == 3
    quiet = vote.every(16 * xp.abs(bracket.value) <= grown.mass) | now_and_then
    # The target follows hints of mass in rejected pieces, which a sampled tail could pass over.
    hinted = vote.some(64 * tolerance(grown.mass, goal, setup) < target) & (not setup.proves)
    try_tail = quiet & ~fading.skipping & (~(unseen | hinted) | walks.tail_from(walk).remote)
    singular = vote.some(verdict.singular & ~fits) & (setup.probes or setup.defers)
    following = walks.where(
        accepted | skipped,
        walks.after_acceptance(walk, limits, growth, try_tail, now_and_then),
        walks.after_rejection(walk, singular, vote.some(verdict.rough)),
    )

    # Count it.
    taken = active & accepted
    tally = Tally(*(xp.where(taken, new, old) for new, old in zip(grown, state.tally, strict=True)))
    unbacked = xp.broadcast_to(skipped, dead.shape)
    fault = choose(taken & (verdict.fault == int(Status.OK)), fault, verdict.fault)
    fault = xp.where(dead | state.over | skipped, state.fault, fault)
    arrived = (accepted | skipped) & final
    cost = xp.where(regular, setup.nodes, xp.full_like(state.evaluations, SAMPLES))
    state = state._replace(
        walk=following,
        tally=tally._replace(guarantee=choose(unbacked, Guarantee.ESTIMATED, tally.guarantee)),
        target=xp.where(active, target, state.target),
        density=xp.where(regular, density, state.density),
        fault=fault,
        evaluations=state.evaluations + xp.where(active, cost, 0),
        pieces=state.pieces + xp.astype(taken, xp.int32),
        rejected=~accepted,
        fading=fading,
        over=state.over | arrived | xp.all(fault != int(Status.OK), axis=0),
    )
    state = within_budget(state, limits, goal, setup)
    return _deferred(state) if setup.defers else state


def _deferred(state: Pass) -> Pass:
    xp = array_namespace(state.over)
    stuck = ~state.over & (state.walk.mode != REGULAR)
    fault = choose(xp.broadcast_to(stuck, state.fault.shape), DEFERRED, state.fault)
    return state._replace(fault=fault, over=state.over | stuck)
