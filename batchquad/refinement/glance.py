"""The first piece of each integral, judged in few passes over the batch.

Most smooth integrals end there, and without a compiler the stepper's books would cost many
times what f does. The formulas are those of `bounds`. What they allow for rounding grows with
the size of the values, so it is worked out for values of size 1 and scaled, which errs wide.
"""

import math

import numpy as np
from array_api_compat import array_namespace

from batchquad.evaluation import bounds
from batchquad.evaluation.bounds import Bracket
from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import Sums, as_array, contract, tiny
from batchquad.result import Array, Enclosure, Status

MAX_NODES = 128


def _sums(scheme: Scheme, values: Array, zero: Array) -> Sums:
    """The range of the values stands for their slope: it is no larger, so it excuses no more."""
    xp = array_namespace(values)
    rows = contract(as_array(scheme.functionals, values), values)
    highest, lowest = xp.max(values, axis=0), xp.min(values, axis=0)
    most, least = xp.max(rows[2:, ...], axis=0), xp.min(rows[2:, ...], axis=0)
    return Sums(rows[0, ...], rows[1, ...], highest, lowest, zero, highest - lowest, most, least)


def _unit_rounding(scheme: Scheme, lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    """For the worst values of size 1: the sums' rounding, a bound's, and if a sign would show."""
    xp = array_namespace(lo)
    zero, one = xp.zeros_like(lo), xp.ones_like(lo)
    steepest = 2 / float(np.diff(scheme.nodes).min())
    worst = Sums(one, one, one, -one, zero, steepest * one, zero, zero)
    padding = bounds.reported_error(Bracket(scheme.amplification * (hi - lo), zero, zero))
    testable = bounds.judge_samples(scheme, worst, lo, hi)[0]
    return bounds.sampled_rounding(scheme, worst, lo, hi), padding, testable


def glance(
    scheme: Scheme, assume: bool, values: Array, lo: Array, hi: Array, flipped: Array
) -> tuple[Enclosure, Array]:
    """The result that `values`[node, component, batch] give, and where it may be used.

    `status` and `evaluations` are the same for all, so have length 1.
    """
    xp = array_namespace(lo)
    sums = _sums(scheme, values, xp.zeros_like(lo))
    size, width = bounds.size(sums), hi - lo
    rounding, padding, testable = _unit_rounding(scheme, lo, hi)
    value, below, above = bounds.definite_bracket(scheme, sums, width, 0.0)
    backed = xp.ones_like(size, dtype=xp.bool)
    if not assume:
        backed, guess = bounds.judge_samples(scheme, sums, lo, hi)
        below, above = xp.maximum(below, guess), xp.maximum(above, guess)
    slack = (rounding + padding) * size
    below, above = below + slack, above + slack
    error = xp.maximum(below, above) + padding * size

    if xp.any(flipped):
        value = xp.where(flipped, -value, value)
        below, above = xp.where(flipped, above, below), xp.where(flipped, below, above)
    if not xp.all(backed):
        below, above = xp.where(backed, below, math.inf), xp.where(backed, above, math.inf)
    # Zeros are not believed so soon, and near underflow rounding no longer scales with size.
    least = math.sqrt(tiny(lo)) * (1 + 1 / width)
    usable = (size > xp.where(testable | assume, least, math.inf)) & xp.isfinite(value)
    guarantee = xp.astype(backed, xp.int8)  # The codes of ESTIMATED and CONDITIONAL.
    status = bounds.codes(Status.OK, size[:, :1])
    count = xp.full_like(status, scheme.count, dtype=xp.int32)
    return Enclosure(value, value - below, value + above, error, guarantee, status, count), usable
