"""A pair applied once, with a proof of its bounds."""

from functools import partial

import jax.numpy as jnp

from batchquad.evaluation.bounds import Bracket, choose, codes, definite_bracket, rounding
from batchquad.evaluation.sums import misplacement, sample
from batchquad.evaluation.traced import fold_in_loop, over_batch
from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.proof.remainder import survey_panels
from batchquad.refinement.once import Application, both_sums
from batchquad.refinement.proven import ProvenAssessor, is_resolved, times_width, within
from batchquad.result import Array, Guarantee, Status
from batchquad.rules import Pair

PANELS = 32


def apply_with_proof(pair: Pair, proof: ProvenAssessor, lo: Array, hi: Array) -> Application:
    """The pair's own bracket where f^(r) is shown to keep one sign, else the kernel bound."""
    scheme, width = proof.scheme, hi - lo
    masses = pair.rules[0].kernel_masses(PANELS)
    of_interval = partial(survey_panels, proof.program, pair.order, masses)
    shift = misplacement(scheme, lo, hi)
    f = over_batch(of_interval, proof.operands, proof.batched, Interval(lo, hi), shift)
    sums = sample(scheme, proof.sampler, lo, hi, test=False, inside=True, fold=fold_in_loop)
    slack = rounding(scheme, width, iv.magnitude(f.range), f.noise)
    definite = definite_bracket(scheme, sums, width, slack)

    smooth = iv.is_bounded(f.derivative) & (slack < jnp.inf) & is_resolved(lo, hi)
    first = iv.add(iv.point(width * sums.first), Interval(-slack, slack))
    by_kernel = iv.add(first, times_width(f.remainder, lo, hi))
    crude = times_width(f.mean, lo, hi)
    general = within(definite.value, iv.where(smooth, iv.intersect(by_kernel, crude), crude))
    one_sign = smooth & ((f.derivative.lo >= 0) | (f.derivative.hi <= 0))
    bracket = Bracket(*(jnp.where(one_sign, a, b) for a, b in zip(definite, general, strict=True)))

    finite = jnp.isfinite(definite.value) & ~f.undefined.lo
    bounded = (bracket.error < jnp.inf) & ~f.undefined.hi
    # One application is the whole budget, so that is what has run out if nothing is bounded.
    status = choose(finite, choose(bounded, Status.OK, Status.BUDGET_SPENT), Status.NON_FINITE)
    sides = (jnp.where(bounded, side, jnp.inf) for side in bracket[1:])
    bracket = Bracket(jnp.where(bounded, bracket.value, definite.value), *sides)
    return Application(
        bracket, codes(Guarantee.PROVEN, status), status, both_sums(scheme, sums, width)
    )
