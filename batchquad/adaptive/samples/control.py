"""One step of a pass: take or reject the piece on trial, and choose the next.

A pass walks the whole range, sharing out an absolute target among the pieces as it goes. The
components of f share one walk, in which those that have failed have no say.
"""

import math
from functools import partial
from typing import NamedTuple

from batchquad.adaptive.samples import ends, scales
from batchquad.adaptive.samples import walk as walks
from batchquad.adaptive.samples.arrays import (
    at_least,
    choose,
    epsilon,
    huge,
    namespace,
    tiny,
    where,
)
from batchquad.adaptive.samples.fields import Bracket, Total
from batchquad.adaptive.samples.job import Batch, Job
from batchquad.adaptive.samples.pieces import Piece, apply_pair
from batchquad.adaptive.samples.walk import REGULAR, SCAN, Walk
from batchquad.result import Array, Status

MAX_GROWTH, BLIND_GROWTH = 16.0, 4.0
BLIND_PIECES = 32
"""Samples that are all zero are believed only on pieces this many to the segment."""


class Pass(NamedTuple):
    """The fields from `total` to `fault` are [component, batch], and the others [batch]."""

    walk: Walk
    total: Total
    target: Array
    known: Array
    """The mass that the last pass found."""
    density: Array
    """The error for each unit of width on the last piece tried."""
    faded: Array
    """f was negligible by far on the last piece taken."""
    fault: Array
    """`Status.OK`, or the status with which the component has ended."""
    evaluations: Array
    pieces: Array
    number: Array
    """Passes before this one."""
    rejected: Array
    starved: Array
    over: Array


def plan(job: Job, batch: Batch, state: Pass, suspect: Array | bool = False) -> Pass:
    """Fits the next step to the budget, keeping enough values back to finish the walk.

    It is a scan on an endless segment, and where the piece at the origin is `suspect`.
    """
    xp, walk, budget = namespace(state.pieces), state.walk, job.goal.max_evals
    left = xp.astype(budget - state.evaluations, batch.a.dtype)
    later = walks.segments_after(walk, batch)
    pieces = xp.floor((left + 0.5) * (1 / max(job.scheme.count, ends.SAMPLES))) - later
    tight = state.evaluations > budget - budget // 4
    walk, stretched = walks.paced(walk, xp.minimum(pieces, pieces / (1 + later) + 1), tight)
    wanted = ~walk.scanned & (walk.endless | suspect) & (walk.lo == walk.origin)
    affordable = ~stretched & (left >= (4 + later) * scales.scan_length(left))
    cost = xp.where(walk.mode == REGULAR, job.scheme.count, xp.full_like(left, ends.SAMPLES))
    spent = ~state.over & (left < cost)
    return state._replace(
        walk=walk._replace(mode=choose(wanted & affordable, SCAN, walk.mode)),
        total=state.total._replace(above=xp.where(spent, math.inf, state.total.above)),
        starved=state.starved | (stretched & ~state.over),
        over=state.over | spent,
    )


def _target(job: Job, state: Pass, bracket: Bracket) -> Array:
    """Follows the largest estimate seen, once that is more than the last pass knew of."""
    xp = namespace(bracket.value)
    size = xp.abs(state.total.value + bracket.value)
    # An unresolved piece is only a hint, and one that has misled the first pass if there was one.
    size = at_least(size - bracket.error, xp.where(state.number == 0, size / 16, 0.0))
    hoped = job.tolerance(xp.where(size < math.inf, size, 0.0))
    return xp.where(size >= 2 * state.known, at_least(hoped, state.target), state.target)


def _allowance(state: Pass, target: Array) -> Array:
    """A shrinking share of what is left of the target, so that no number of pieces spends it."""
    xp, total = namespace(target), state.total
    left = at_least(0.9 * target - xp.maximum(total.below, total.above), target / 16)
    share = left / xp.astype(6 + state.pieces, left.dtype)
    return at_least(share, 0.5 * epsilon(target) * total.mass)


def _growth(job: Job, piece: Piece, acceptable: Array, failed: Array) -> Array:
    """By how much the next piece can be wider, if the error goes as the width to the order."""
    xp, order, truncation = namespace(failed), job.scheme.order, piece.bracket.error - piece.noise
    ratio = truncation / (acceptable + tiny(acceptable))
    # Sums that agree to rounding say only that there is room to spare.
    ratio = xp.where(truncation <= piece.noise, BLIND_GROWTH**-order, ratio)
    ratio = xp.max(xp.where(failed | ~(ratio > 0), 0.0, ratio), axis=0)
    growth = at_least(xp.exp(xp.log(ratio) * (-1 / order)), 1.0)
    return xp.where(growth < MAX_GROWTH, growth, MAX_GROWTH)


def _out_of_reach(state: Pass, piece: Piece) -> tuple[Array, Array]:
    """Where no shorter piece would bound the integral, and where there is evidence of divergence.

    Besides an end at which f persists, that is so in a tail where the formula of f overflows: to
    NaN after f has faded, which could hide anything, or to zero, as x / (1 + x^2) does.
    """
    xp, walk, mass = namespace(piece.noise), state.walk, state.total.mass
    value, largest = piece.bracket.value, huge(mass)
    # Once a faded tail is given up, there is no need to walk the rest of it.
    given_up = (state.total.above == math.inf) & (walk.hi == math.inf)
    hidden = walk.endless & state.faded & (~xp.isfinite(value) | given_up)
    far_out = walk.endless & (walk.lo > max(0.5 * largest**0.125, 1 / epsilon(mass)))
    lost = walk.lo * piece.drop
    cut_off = far_out & (2**16 * (walk.hi - walk.lo) < walk.lo) & (lost > epsilon(mass) * mass)
    # For 1 / x the mass so far is `lost` times a logarithm of x.
    diverges = (piece.diverges & walk.remote) | (cut_off & (lost * math.log(largest) > mass))
    return hidden | cut_off | (piece.persists & walk.remote), diverges


def is_unseen(mass: Array) -> Array:
    return mass < tiny(mass) ** 0.9


def _widest_blind_piece(walk: Walk) -> Array:
    """What is missed most often is mass near zero in a very wide range."""
    xp = namespace(walk.lo)
    near = xp.where(walk.farthest > 0, walk.unit, 1.0) + xp.abs(walk.lo)
    return xp.minimum(near, (walk.stop - walk.origin) / BLIND_PIECES)


def advance(job: Job, batch: Batch, state: Pass, piece: Piece) -> Pass:
    """The pass after the trial of `piece`."""
    xp, walk, eps = namespace(piece.noise), state.walk, epsilon(piece.noise)
    width, regular = walk.hi - walk.lo, walk.mode == REGULAR
    unreachable, diverges = _out_of_reach(state, piece)
    finite = xp.isfinite(piece.bracket.value)
    bracket = Bracket(
        xp.where(unreachable & ~finite, 0.0, piece.bracket.value),
        *(xp.where(unreachable, math.inf, side) for side in piece.bracket[1:]),
    )
    value, error, grown = bracket.value, bracket.error, state.total.plus(bracket, piece.backed)
    fault = choose(diverges & (state.fault == int(Status.OK)), Status.DIVERGENT, state.fault)
    failed = fault != int(Status.OK)

    def every(condition: Array) -> Array:
        return xp.all(condition | failed, axis=0)

    # Is the piece good enough?
    target = _target(job, state, bracket)
    allowance, density = _allowance(state, target), error / width
    final = (walk.hi >= walk.stop) & (walk.end >= batch.b)
    finishes = final & (grown.bracket.reported_error <= job.tolerance(grown.value))
    # Samples do not tell how much f's own rounding is magnified. It may be all that is left if
    # halving the piece gained little, or the piece is no worse than the last one taken.
    floor = at_least(eps**0.75 * xp.abs(value), piece.noise)
    steady = xp.where(state.rejected, 16 * density >= state.density, density <= 16 * state.density)
    enough = (error <= allowance) | finishes | ((error - piece.noise <= floor) & steady)
    fits = unreachable | (finite & (error < math.inf) & (enough | walk.indivisible))
    unseen = every(is_unseen(grown.mass))
    blind = unseen & (walk.hi < math.inf) & (width > 1.3 * _widest_blind_piece(walk))
    # Values that are non-finite within a hair of one point have shown all that they can.
    broken = ~every(finite | unreachable)
    cornered = broken & regular & (width < eps**2 * walk.extent)
    accepted = (every(fits) & ~blind) | walk.forced | cornered

    # Choose the next.
    growth = _growth(job, piece, at_least(floor, allowance), failed)
    growth = xp.where(unseen & (growth > 2), 2.0, growth)
    now_and_then = state.pieces % 4 == 3
    quiet = every(16 * xp.abs(value) <= grown.mass) | now_and_then
    # The target follows hints of mass in rejected pieces, which a sampled tail could pass over.
    hinted = ~every(~(64 * job.tolerance(grown.mass) < target))
    try_tail = quiet & (~(unseen | hinted) | walk._replace(lo=walk.hi, hi=walk.stop).remote)
    following = where(
        accepted,
        walks.after_acceptance(walk, batch, growth, try_tail, now_and_then),
        walks.after_rejection(walk),
    )
    suspect = ~accepted & (walk.lo >= 0) & (blind | broken | walk.short | ~every(piece.drop == 0))

    # Count it. Pieces that close in on the end of f's domain may be faint only for a root there.
    faint = xp.abs(value) * (walk.hi / width) < huge(value) ** -0.2 * grown.mass
    faded = faint & (state.faded | (1024 * width >= walk.hi))
    overflows = regular & ~(error < math.inf) & ~unreachable & ~state.starved
    fault = choose(accepted & ~failed & (overflows | ~xp.isfinite(value)), Status.NON_FINITE, fault)
    cost = xp.where(regular, job.scheme.count, xp.full_like(state.evaluations, ends.SAMPLES))
    state = state._replace(
        walk=following,
        total=where(accepted, grown, state.total),
        target=xp.where(regular | accepted, target, state.target),  # A rejected law is no hint.
        density=xp.where(regular, density, state.density),
        faded=xp.where(accepted, faded, state.faded),
        fault=fault,
        evaluations=state.evaluations + cost,
        pieces=state.pieces + xp.astype(accepted, xp.int32),
        rejected=~accepted,
        over=(accepted & final) | xp.all(fault != int(Status.OK), axis=0),
    )
    return plan(job, batch, state, suspect)


def _try_piece(job: Job, batch: Batch, state: Pass) -> Pass:
    def by_pair(batch: Batch, walk: Walk) -> Piece:
        return apply_pair(job, job.sampler(batch), *walk.piece, walk.clearance)[0]

    def by_law(batch: Batch, walk: Walk) -> Piece:
        return job.loops.store(ends.extrapolate(job.sampler(batch), *walk.singular_end))

    inputs, regular = (batch, state.walk), state.walk.mode == REGULAR
    piece = Piece.plain(Bracket(state.target, state.target, state.target))
    piece = job.loops.update(regular, by_pair, inputs, piece)
    piece = job.loops.update(
        ~regular & (state.walk.mode != SCAN) & ~state.over, by_law, inputs, piece
    )
    return job.loops.store(advance(job, batch, state, piece))


def _scan(job: Job, batch: Batch, state: Pass) -> Pass:
    """The pass after a scan. Its next piece ends no later than the first scale found."""
    xp, walk = namespace(state.pieces), state.walk
    nearest, farthest, seen = scales.scan(job.sampler(batch), walk)
    found, scans = farthest > 0, walk.scans + 1
    # The rejected piece may do after all, with its nodes kept clear of zero.
    hi = xp.where(walk.endless, walk.hi, walk.wall)
    shorter = found & (walk.endless | (2 * nearest < hi - walk.origin))
    walk = walk._replace(
        # Not at a power of two, where a jump by overflow would fall between two pieces.
        hi=xp.where(shorter, walk.origin + 0.9 * nearest, hi),
        mode=xp.zeros_like(walk.mode) + REGULAR,
        unit=xp.where(found, nearest, walk.unit),
        farthest=farthest,
        scans=scans,
        scanned=seen | (scans == scales.octaves(hi)),
    )
    evaluations = state.evaluations + scales.scan_length(hi)
    # A value taken right beside a singular end has been a false hint of the integral's size.
    target = xp.where(state.number == 0, job.tolerance(state.total.value), state.target)
    state = state._replace(walk=walk, evaluations=evaluations, target=target, rejected=scans < 0)
    return job.loops.store(plan(job, batch, state, suspect=True))


def step(job: Job, batch: Batch, state: Pass) -> Pass:
    """Each pass one step on. Those that are over stay as they are."""
    scanning, inputs = state.walk.mode == SCAN, (batch, state)
    after = job.loops.update(~state.over & ~scanning, partial(_try_piece, job), inputs, state)
    return job.loops.update(~state.over & scanning, partial(_scan, job), inputs, after)
