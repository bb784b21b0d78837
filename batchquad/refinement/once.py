"""A pair applied once to each segment, with no refinement."""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import (
    Bracket,
    choose,
    codes,
    definite_bracket,
    enclosure,
    is_spike,
    judge_samples,
    sampled_rounding,
)
from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import Sums, epsilon, sample
from batchquad.refinement.sampled import SampledAssessor
from batchquad.refinement.walk import Limits
from batchquad.result import Array, Enclosure, Guarantee, Status


class SameKindSums(NamedTuple):
    """The two rules of a same-kind pair, and the paper's bounds on their errors."""

    fine: Array
    coarse: Array
    fine_bound: Array
    coarse_bound: Array


class Application(NamedTuple):
    """One segment of each integral. Every field is [component, batch]."""

    bracket: Bracket
    guarantee: Array
    status: Array
    sums: SameKindSums


def both_sums(scheme: Scheme, sums: Sums, width: Array) -> SameKindSums:
    gap, c = width * array_namespace(width).abs(sums.first - sums.second), scheme.bracket[1]
    return SameKindSums(width * sums.first, width * sums.second, c * gap, (c + 1) * gap)


def apply_by_samples(f: SampledAssessor, lo: Array, hi: Array, *, inside: bool) -> Application:
    xp, scheme, assume = array_namespace(lo), f.scheme, f.assume
    sums = sample(scheme, f.sampler, lo, hi, test=not assume, inside=inside, fold=f.fold)
    slack = sampled_rounding(scheme, sums, lo, hi)
    bracket, backed = definite_bracket(scheme, sums, hi - lo, slack), sums.doubt == 0
    if inside:
        backed = backed & ~is_spike(bracket, sums, hi - lo)
    if not assume:
        agree, guess = judge_samples(scheme, sums, lo, hi)
        error = xp.maximum(bracket.error, guess + slack)
        bracket = Bracket(bracket.value, *(xp.where(agree, side, error) for side in bracket[1:]))
        backed = backed & agree
    return Application(
        bracket,
        choose(backed, Guarantee.CONDITIONAL, Guarantee.ESTIMATED),
        choose(xp.isfinite(bracket.value), Status.OK, Status.NON_FINITE),
        both_sums(scheme, sums, hi - lo),
    )


def edges(limits: Limits) -> Array:
    """The limits and the points between them, ascending along the first axis."""
    xp = array_namespace(limits.a)
    inner = [xp.where((limits.a < p) & (p < limits.b), p, limits.b) for p in limits.points]
    inner = list(xp.unstack(xp.sort(xp.stack(inner), axis=0))) if len(inner) > 1 else inner
    return xp.stack([limits.a, *inner, limits.b])


def combine(
    parts: Application, cuts: Array, nodes: int, best: Guarantee, flipped: Array
) -> tuple[Enclosure, SameKindSums]:
    """Add up applications stacked along a first axis, one for each gap between `cuts`."""
    xp = array_namespace(cuts)
    count = cuts.shape[0] - 1
    empty = (cuts[:-1, ...] == cuts[1:, ...])[:, None, :]

    def reduced(name: str, values: Array, if_empty: Array) -> Array:
        values = xp.where(empty, if_empty, values)
        return values[0, ...] if count == 1 else getattr(xp, name)(values, axis=0)

    def total(values: Array) -> Array:
        return reduced("sum", values, xp.zeros_like(values))

    value, below, above = parts.bracket
    slack = (count - 1) * epsilon(cuts) * (xp.abs(value) + below + above) if count > 1 else 0.0
    bracket = Bracket(total(value), total(below + slack), total(above + slack))
    guarantee = reduced("min", parts.guarantee, codes(best, value))
    status = reduced("max", parts.status, codes(Status.OK, value))
    status = choose(xp.isfinite(bracket.value), status, Status.NON_FINITE)
    evaluations = nodes * xp.sum(xp.astype(~empty, xp.int32), axis=0, dtype=xp.int32)
    fine, coarse, *bounds = map(total, parts.sums)
    fine, coarse = (xp.where(flipped, 0.0 - q, q) for q in (fine, coarse))
    result = enclosure(bracket, guarantee, status, evaluations, flipped)
    return result, SameKindSums(fine, coarse, *bounds)


def unless_endless(lo: Array, hi: Array) -> tuple[Array, Array]:
    """One application cannot cover an infinite range: NaN limits make it say so."""
    xp = array_namespace(lo)
    return xp.where(xp.isfinite(lo), lo, math.nan), xp.where(xp.isfinite(hi), hi, math.nan)
