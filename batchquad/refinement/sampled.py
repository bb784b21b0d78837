"""Pieces judged by their samples alone, in any array library."""

from dataclasses import dataclass

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import (
    Bracket,
    choose,
    codes,
    definite_bracket,
    is_spike,
    judge_samples,
    sampled_rounding,
    size,
)
from batchquad.evaluation.ends import guess_end
from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import Fold, Sampler, fold_eagerly, sample
from batchquad.refinement.verdict import Verdict
from batchquad.result import Array, Guarantee, Status


def probe_verdict(bracket: Bracket, guarantee: Array, fault: Array) -> Verdict:
    xp = array_namespace(bracket.value)
    never = xp.zeros_like(bracket.value, dtype=xp.bool)
    noise = xp.zeros_like(bracket.value)
    return Verdict(bracket, bracket.error, noise, guarantee, fault, ~never, never, never, never)


@dataclass(frozen=True)
class SampledAssessor:
    scheme: Scheme
    sampler: Sampler
    assume: bool
    """The caller vouches for the sign of the derivative."""
    fold: Fold = fold_eagerly

    def regular(self, lo: Array, hi: Array) -> Verdict:
        xp = array_namespace(lo)
        scheme = self.scheme
        sums = sample(
            scheme, self.sampler, lo, hi, test=not self.assume, inside=True, fold=self.fold
        )
        noise = sampled_rounding(scheme, sums, lo, hi)
        value, below, above = definite_bracket(scheme, sums, hi - lo, 0.0)
        backed = (sums.doubt == 0) & ~is_spike(Bracket(value, below, above), sums, hi - lo)
        if not self.assume:
            agree, guess = judge_samples(scheme, sums, lo, hi)
            # Samples can agree by chance, so the bounds make room for the guess as well.
            below, above = xp.maximum(below, guess), xp.maximum(above, guess)
            backed = backed & agree & (size(sums) > 0)
        finite = xp.isfinite(value)
        return Verdict(
            Bracket(value, below + noise, above + noise),
            truncation=xp.maximum(below, above),
            noise=noise,
            guarantee=choose(backed, Guarantee.CONDITIONAL, Guarantee.ESTIMATED),
            fault=codes(Status.OK, value),
            singular=xp.ones_like(finite),
            rough=xp.zeros_like(finite),
            out_of_range=~finite,
            spoilt=~finite,
        )

    def probe(self, end: Array, other: Array, may_guess: Array) -> Verdict:
        xp = array_namespace(end)
        value, error, persists = guess_end(self.sampler, end, other, xp.zeros_like(may_guess))
        bracket = Bracket(value, error, error)
        return probe_verdict(
            bracket,
            codes(Guarantee.ESTIMATED, value),
            choose(persists & may_guess, Status.DIVERGENT, Status.OK),
        )
