"""The integral over one piece by the pair, with its error: the one place that judges samples."""

import math
from typing import NamedTuple

from batchquad.adaptive.samples.arrays import at_least, epsilon, namespace, tiny
from batchquad.adaptive.samples.fields import Bracket
from batchquad.adaptive.samples.job import Job, Sampler
from batchquad.adaptive.samples.sums import Sums, inset, run_length, sample
from batchquad.result import Array
from batchquad.rules.layout import Scheme

CAUTION = 4
"""An error guessed from divided differences is multiplied by this."""
_UNRESOLVED = 3e-3
"""Roughness above this share of the values' range shows that the nodes do not follow f."""


class Piece(NamedTuple):
    """One piece of each integral in a batch. Every field is [component, batch]."""

    bracket: Bracket
    noise: Array
    """The part of the error that is rounding."""
    backed: Array
    """The bracket holds if the pair's derivative keeps one sign, and no sample denies that."""
    drop: Array
    """The largest value, if f is also exactly zero somewhere on the piece; else 0."""
    persists: Array
    """Towards a singular or infinite end, f is too large to integrate as far as floats reach."""
    diverges: Array
    """It is even as large as 1 / t there."""

    @staticmethod
    def plain(bracket: Bracket) -> "Piece":
        zero = namespace(bracket.value).zeros_like(bracket.value)
        never = zero != 0
        return Piece(bracket, zero, never, zero, never, never)


def _misplacement(scheme: Scheme, lo: Array, hi: Array) -> Array:
    """How far a node can be from where it belongs."""
    xp = namespace(lo)
    step, width = xp.maximum(inset(lo), inset(hi)), hi - lo
    clear = width * float(min(scheme.nodes[0], 1 - scheme.nodes[-1])) > 4 * step
    # The width, the node and their product are rounded, then the sum; moving inside adds a step.
    return 2.01 * epsilon(lo) * width + xp.where(clear, 0.51 * step, 1.51 * step)


def _rounding(scheme: Scheme, sums: Sums, size: Array, width: Array, shift: Array) -> Array:
    """A bound on the rounding of the nodes and the sums, with 4 epsilons in each value of f."""
    length = run_length(scheme)
    # A run is summed in any order, then the runs in turn; weights, scaling and blending add 4.
    epsilons = 0.505 * (length + scheme.count // max(length - scheme.order, 1)) + 4 + 4
    flushed = tiny(width) * (2 * scheme.count * width + 2 + 4 * size)
    total = width * (epsilons * epsilon(width) * size + sums.doubt) + flushed
    total = namespace(width).where((size == 0) & (sums.doubt == 0), 0.0, total)
    # A function whose fourth derivative keeps one sign crosses its range at most four times.
    return scheme.amplification * total + (sums.highest - sums.lowest) * (4 * shift)


def _test_sign(
    job: Job, sums: Sums, size: Array, width: Array, shift: Array
) -> tuple[Array, Array]:
    """Whether the samples test the sign of f^(order) and agree on it, and a guess at the error."""
    xp, scheme, eps = namespace(width), job.scheme, epsilon(width)
    blur = shift / (width + tiny(width)) * sums.slope + sums.doubt
    noise = (scheme.order + 8) * (eps * size + tiny(width)) + blur
    agree = (sums.least >= -noise) | (sums.most <= noise)
    tested = blur <= 16 * math.sqrt(eps) * size  # Else rounding hides what differences would show.
    excess = at_least(xp.maximum(sums.most, -sums.least) - noise, 0.0)
    guess = excess * (CAUTION * scheme.constant * float(scheme.stencils[1].max()))
    # Nodes that do not follow f, as on many waves, say only that its mean is within their range.
    spread = sums.highest - sums.lowest
    lost = ~tested & (2 * spread >= size)
    if not job.once:
        lost = lost | (xp.maximum(sums.roughness - noise, excess) > _UNRESOLVED * spread)
    return agree & tested & scheme.tests_sign, width * xp.where(lost, guess + spread, guess)


def apply_pair(
    job: Job, f: Sampler, lo: Array, hi: Array, clearance: Array | None
) -> tuple[Piece, Sums]:
    """The piece [lo, hi], and the sums that it rests on.

    With a `clearance`, nodes stay at least that far inside, and at least one floating-point step,
    so that they see the side of a break that the piece is on.
    """
    xp, scheme, width = namespace(lo), job.scheme, hi - lo
    first, last = lo, hi
    if clearance is not None:
        first = lo + xp.minimum(xp.maximum(inset(lo), clearance), 0.5 * width)
        last = hi - xp.minimum(xp.maximum(inset(hi), clearance), 0.5 * width)
    sums = sample(job, f, lo, hi, first, last)
    size, shift = xp.maximum(sums.highest, -sums.lowest), _misplacement(scheme, lo, hi)

    # If f^(order) keeps one sign, the integral is first + k gap for a k in the scheme's bracket.
    gap = width * (sums.first - sums.second)
    one, other = ((k - scheme.blend) * gap for k in scheme.bracket)
    value = width * sums.first + scheme.blend * gap
    below, above = -xp.minimum(one, other), xp.maximum(one, other)
    backed = sums.doubt == 0
    if clearance is not None:  # A value that was moved off a singular end outweighs the rest.
        spike = xp.maximum(below, above) > xp.maximum(0.25 * xp.abs(value), 1e-6 * width * size)
        backed = backed & ~spike
    if not job.assume:
        agree, guess = _test_sign(job, sums, size, width, shift)
        if job.once:
            guess = xp.where(agree, 0.0, guess)
        else:  # Samples can agree by chance, so the guess stands; zeros show nothing at all.
            agree = agree & (size > 0)
        below, above, backed = xp.maximum(below, guess), xp.maximum(above, guess), backed & agree

    noise = _rounding(scheme, sums, size, width, shift)
    drop = xp.where((sums.highest == 0) | (sums.lowest == 0), size, 0.0)
    piece = Piece.plain(Bracket(value, below + noise, above + noise))
    return job.loops.store(piece._replace(noise=noise, backed=backed, drop=drop)), sums
