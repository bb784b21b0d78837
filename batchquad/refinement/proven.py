"""Pieces bounded by proof."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.evaluation.bounds import Bracket, choose, codes, rounding
from batchquad.evaluation.ends import guess_end
from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import (
    Sampler,
    as_array,
    contract,
    epsilon,
    inset,
    misplacement,
    place,
    roundings,
)
from batchquad.evaluation.traced import over_batch
from batchquad.proof import interval as iv
from batchquad.proof.analysis import Known, bound_fixed, may_be_singular
from batchquad.proof.envelope import bound_end
from batchquad.proof.interval import Interval
from batchquad.proof.poles import Pole, find_pole
from batchquad.proof.remainder import survey
from batchquad.refinement.sampled import probe_verdict
from batchquad.refinement.verdict import Verdict
from batchquad.result import Array, Guarantee, Status
from batchquad.tracing.fusion import together
from batchquad.tracing.program import Program
from batchquad.tracing.run import depends_on, split


def distance(lower: Array, upper: Array) -> Array:
    """Not below `upper - lower`, and exact where they are equal."""
    return iv.width(Interval(lower, upper))


def within(value: Array, bounds: Interval) -> Bracket:
    """A value moved inside its bounds, which replace it if it is NaN."""
    middle = 0.5 * bounds.lo + 0.5 * bounds.hi
    value = jnp.where(jnp.isfinite(value), jnp.clip(value, bounds.lo, bounds.hi), middle)
    return Bracket(value, distance(bounds.lo, value), distance(value, bounds.hi))


def times_width(span: Interval, lo: Array, hi: Array) -> Interval:
    width = hi - lo
    return iv.multiply(span, Interval(jnp.maximum(iv.down(width), 0), iv.up(width)))


def is_resolved(lo: Array, hi: Array) -> Array:
    """Whether the piece is wide enough for nodes to lie strictly inside it."""
    return hi - lo > 4 * inset(lo, hi)


@dataclass(frozen=True)
class ProvenAssessor:
    scheme: Scheme
    sampler: Sampler
    """Must compute the program step by step as it is written."""
    program: Program
    operands: Sequence[Array | Known]
    batched: Sequence[bool]

    @staticmethod
    def of(
        scheme: Scheme,
        sampler: Sampler,
        program: Program,
        operands: Sequence[Array | Known],
        batched: Sequence[bool],
    ) -> "ProvenAssessor":
        """Bounds now, once for all pieces, the steps that do not depend on x."""
        fixed, varying = split(program)
        swept = depends_on(fixed, batched)
        handed = [swept[number] for number in fixed.outputs]
        bound = partial(bound_fixed, fixed)
        if any(batched):
            in_axes, out_axes = ([0 if flag else None for flag in f] for f in (batched, handed))
            bound = jax.vmap(bound, (in_axes,), out_axes)
        return ProvenAssessor(scheme, sampler, varying, bound(list(operands)), handed)

    def apply_rule(self, lo: Array, hi: Array) -> Array:
        values, _ = self.sampler(place(as_array(self.scheme.nodes, lo), lo, hi, inside=True))
        return (hi - lo) * contract(as_array(self.scheme.blended_weights[None], lo), values)[0]

    def error_of_member(self, value: Array, error: Array) -> Array:
        """From a regular verdict on intervals of operands, a bound for any operands inside them.

        Times the share of the width, it also holds on any part of the piece. A bound from the
        remainder needs a factor 3, the most by which a node on a part is worse placed. A bound
        from the range needs a factor 2 to reach from one end of the range to the other, and
        the rounding of a sum of values in that range.
        """
        lost = roundings(self.scheme) * epsilon(value)
        return self.scheme.amplification * ((3 + 4 * lost) * error + lost * jnp.abs(value))

    def regular(self, lo: Array, hi: Array) -> Verdict:
        scheme, width = self.scheme, hi - lo
        of_piece = partial(survey, self.program, scheme.order, scheme.constant)
        shift = misplacement(scheme, lo, hi)
        f = together(over_batch(of_piece, self.operands, self.batched, Interval(lo, hi), shift))
        value = self.apply_rule(lo, hi)

        truncation = iv.up(width * f.remainder, 2)
        noise = rounding(scheme, width, iv.magnitude(f.range), f.noise)
        smooth = (truncation + noise < jnp.inf) & is_resolved(lo, hi)
        error = jnp.where(smooth, iv.up(truncation + noise), jnp.inf)
        # Where f is not smooth, the bound of order zero remains: width times range.
        crude = within(value, times_width(f.range, lo, hi))
        crude = crude._replace(value=jnp.where(jnp.isfinite(value), crude.value, value))
        # A value moved into the crude bounds comes nearer to the integral, never farther.
        known = jnp.isfinite(value) & ~f.undefined.hi
        below, above = (jnp.where(known, jnp.fmin(side, error), jnp.inf) for side in crude[1:])
        bracket = Bracket(crude.value, below, above)
        by_rule = error < crude.error
        out_of_range = f.overflows | f.underflows
        unexplained = jnp.isnan(value) & is_resolved(lo, hi) & ~out_of_range
        doomed = f.undefined.lo | (f.undefined.hi & unexplained)
        singular = ~(bracket.error < jnp.inf)
        # Leaving the floats' range counts only if it spoils the bound, however short the piece.
        spoilt = singular & (f.overflows | (width < 2.0**-16 * jnp.abs(lo)))
        spoilt |= noise >= 0.25 * bracket.error
        return Verdict(
            bracket,
            truncation=jnp.where(by_rule & known, truncation, bracket.error),
            noise=jnp.where(smooth, noise, 0),
            guarantee=codes(Guarantee.PROVEN, value),
            fault=choose(doomed, Status.NON_FINITE, Status.OK),
            singular=singular,
            rough=jnp.isnan(f.remainder),
            out_of_range=out_of_range & ~f.off_domain,
            spoilt=spoilt,
        )

    def _pole(self, end: Array, other: Array) -> Pole:
        if not may_be_singular(self.program):
            return Pole(*[jnp.zeros_like(end, bool)] * 2)
        piece = Interval(jnp.minimum(end, other), jnp.maximum(end, other))
        pole = over_batch(partial(find_pole, self.program), self.operands, self.batched, piece)
        return Pole(*(flag & jnp.isfinite(end) for flag in together(pole)))

    def probe(self, end: Array, other: Array, may_guess: Array) -> Verdict:
        of_end = partial(bound_end, self.program)
        piece = together(over_batch(of_end, self.operands, self.batched, end, other))
        proven = iv.is_bounded(piece.integral)
        bracket = within(jnp.full_like(piece.integral.lo, jnp.nan), piece.integral)
        # A multiple root would leave f unbounded on far more than a sliver.
        pole, sliver = self._pole(end, other), jnp.abs(other - end) <= 2 * inset(end, other)
        diverges = piece.diverges | (~proven & sliver & pole.if_simple)
        guessing = may_guess & ~proven & ~diverges & ~pole.regardless
        unknown = bracket.value, bracket.value, jnp.zeros_like(proven)
        value, error, persists = lax.cond(
            jnp.any(guessing),
            lambda: guess_end(self.sampler, end, other, piece.undefined),
            lambda: unknown,
        )
        value, error = jnp.where(guessing, value, 0), jnp.where(guessing, error, jnp.inf)
        guess = Bracket(value, error, error)
        return probe_verdict(
            Bracket(*(jnp.where(proven, a, b) for a, b in zip(bracket, guess, strict=True))),
            choose(proven, Guarantee.PROVEN, Guarantee.ESTIMATED),
            choose(diverges | (guessing & persists), Status.DIVERGENT, Status.OK),
        )
