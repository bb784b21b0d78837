"""The formulas that turn sums into bounds, written once for every array library."""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import Sums, epsilon, misplacement, roundings, tiny
from batchquad.result import Array, Enclosure, Guarantee, Status

CAUTION = 4
"""An error guessed from sampled differences is multiplied by this."""


class Bracket(NamedTuple):
    """An integral that lies in [value - below, value + above]."""

    value: Array
    below: Array
    above: Array

    @property
    def error(self) -> Array:
        return array_namespace(self.value).maximum(self.below, self.above)


def codes(code: int | Array, like: Array) -> Array:
    """An array of a `Status` or a `Guarantee`."""
    xp = array_namespace(like)
    return xp.full_like(like, int(code), dtype=xp.int8) if isinstance(code, int) else code


def choose(condition: Array, if_true: int | Array, otherwise: int | Array) -> Array:
    xp = array_namespace(condition)
    return xp.where(condition, codes(if_true, condition), codes(otherwise, condition))


def size(sums: Sums) -> Array:
    return array_namespace(sums.first).maximum(sums.highest, -sums.lowest)


def rounding(scheme: Scheme, width: Array, largest: Array, noise: Array) -> Array:
    """Bounds the rounding in a piece's sums, given the largest value and the values' own error."""
    xp = array_namespace(width)
    flushed = tiny(width) * (2 * scheme.count * width + 2 + 4 * largest)
    per_value = roundings(scheme) * epsilon(width) * largest + noise
    total = scheme.amplification * (width * per_value + flushed)
    return xp.where((largest == 0) & (noise == 0), xp.zeros_like(total), total)


def sampled_rounding(scheme: Scheme, sums: Sums, lo: Array, hi: Array) -> Array:
    """`rounding`, with the values' error taken to be a few epsilons and the misplaced nodes'."""
    # A function whose fourth derivative keeps one sign crosses its range at most four times.
    variation = 4 * (sums.highest - sums.lowest)
    own = 4 * epsilon(lo) * size(sums) + sums.doubt
    return rounding(scheme, hi - lo, size(sums), own) + variation * misplacement(scheme, lo, hi)


def definite_bracket(scheme: Scheme, sums: Sums, width: Array, slack: Array) -> Bracket:
    """Holds if f^(order) keeps one sign. `slack` covers rounding."""
    xp = array_namespace(width)
    gap = width * (sums.first - sums.second)
    one, other = ((k - scheme.blend) * gap for k in scheme.bracket)
    value = width * sums.first + scheme.blend * gap
    return Bracket(value, slack - xp.minimum(one, other), slack + xp.maximum(one, other))


def judge_samples(scheme: Scheme, sums: Sums, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Whether the samples test the sign of f^(order) and agree on it, and a guess at the error."""
    xp = array_namespace(lo)
    width, largest, eps = hi - lo, size(sums), epsilon(lo)
    shift = misplacement(scheme, lo, hi) / (width + tiny(lo))
    noise = (scheme.order + 8) * (eps * largest + tiny(lo)) + shift * sums.slope + sums.doubt
    agree = (sums.least >= -noise) | (sums.most <= noise)
    # Where rounding hides this much, the differences test nothing.
    tested = shift * sums.slope + sums.doubt <= 16 * math.sqrt(eps) * largest
    excess = xp.maximum(sums.most, -sums.least) - noise
    scale = CAUTION * scheme.constant * float(scheme.stencils[1].max())
    guess = xp.where(excess < 0, xp.zeros_like(excess), excess) * (scale * width)
    spread = sums.highest - sums.lowest
    guess = xp.where(tested | (2 * spread < largest), guess, guess + width * spread)
    return agree & tested & scheme.tests_sign, guess


def is_spike(bracket: Bracket, sums: Sums, width: Array) -> Array:
    """Whether one value outweighs the rest, as one does that was moved off a singular end."""
    xp = array_namespace(width)
    return bracket.error > xp.maximum(0.25 * xp.abs(bracket.value), 1e-6 * width * size(sums))


def padded(bracket: Bracket) -> Bracket:
    """Widened so that the bounds, worked out in floating point, still hold."""
    xp = array_namespace(bracket.value)
    value, eps = bracket.value, epsilon(bracket.value)
    exact = (value == 0) & (bracket.error == 0)
    pad = xp.where(exact, xp.zeros_like(value), 1.01 * eps * xp.abs(value) + 2 * tiny(value))
    return Bracket(value, bracket.below * (1 + 4 * eps) + pad, bracket.above * (1 + 4 * eps) + pad)


def reported_error(bracket: Bracket) -> Array:
    """The `error` that `enclosure` will give: it reaches both bounds after their rounding."""
    return padded(padded(bracket)).error


def enclosure(
    bracket: Bracket, guarantee: Array, status: Array, evaluations: Array, flipped: Array
) -> Enclosure:
    """The result as users see it, negated where the limits were `flipped`."""
    xp = array_namespace(bracket.value)
    error = reported_error(bracket)
    value, below, above = padded(bracket)
    failed = (status == int(Status.NON_FINITE)) | (status == int(Status.DIVERGENT))
    unknown = failed | ~(error < math.inf)
    guarantee = choose(unknown, Guarantee.ESTIMATED, guarantee)
    backed = guarantee != int(Guarantee.ESTIMATED)
    infinity = xp.full_like(value, math.inf)
    estimate = xp.where(flipped, 0.0 - value, value)
    return Enclosure(
        estimate=xp.where(failed, xp.full_like(value, math.nan), estimate),
        lower=xp.where(backed, estimate - xp.where(flipped, above, below), -infinity),
        upper=xp.where(backed, estimate + xp.where(flipped, below, above), infinity),
        error=xp.where(unknown, infinity, error),
        guarantee=guarantee,
        status=status,
        evaluations=xp.broadcast_to(evaluations, value.shape),
    )


def as_complex(parts: Enclosure) -> Enclosure:
    """Joins real parts, the first half of the last axis, to imaginary parts, the second."""
    xp = array_namespace(parts.estimate)
    half = parts.estimate.shape[-1] // 2
    re = Enclosure(*(field[..., :half] for field in parts))
    im = Enclosure(*(field[..., half:] for field in parts))
    guarantee = xp.minimum(re.guarantee, im.guarantee)
    backed = guarantee != int(Guarantee.ESTIMATED)
    lower, upper = (
        join(*(xp.where(backed, getattr(part, name), limit) for part in (re, im)))
        for name, limit in (("lower", -math.inf), ("upper", math.inf))
    )
    error = xp.hypot(re.error, im.error) * (1 + 4 * epsilon(re.error))
    status = xp.maximum(re.status, im.status)
    return Enclosure(
        join(re.estimate, im.estimate), lower, upper, error, guarantee, status, re.evaluations
    )


def join(real: Array, imag: Array) -> Array:
    """real + 1j * imag, without the NaN that 1j * inf would leave in the real part."""
    xp = array_namespace(real)
    dtype = xp.complex64 if real.dtype == xp.float32 else xp.complex128
    joined = xp.astype(real, dtype) + 1j * xp.astype(xp.where(xp.isinf(imag), 0.0, imag), dtype)
    for infinity in (-math.inf, math.inf):
        step = xp.full_like(joined, complex(0, infinity))
        joined = joined + xp.where(imag == infinity, step, xp.zeros_like(step))
    return joined
