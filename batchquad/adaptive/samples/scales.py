"""Finding the scales of f: the distances from a segment's origin at which its mass lies.

The mass in each octave of the distance t is about m = t |f|. A scan samples m at distances that
step through all the exponents that floats have. While it finds only zeros it is repeated between
its own samples, until it has seen every power of two.
"""

import math
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.samples.arrays import as_array, epsilon, huge, namespace
from batchquad.adaptive.samples.ends import closest
from batchquad.adaptive.samples.job import Sampler
from batchquad.adaptive.samples.walk import Walk
from batchquad.result import Array


class Scales(NamedTuple):
    nearest: Array
    """The distance of the first peak of m; infinite if there is none."""
    farthest: Array
    """That of the last; 0 if there is none."""
    seen: Array
    """Some value was neither zero nor NaN."""


def octaves(like: Array) -> int:
    """Between the samples of one scan; and so, the most scans of one segment."""
    return namespace(like).finfo(like.dtype).bits // 4


def scan_length(like: Array) -> int:
    return 2 * round(math.log2(huge(like))) // octaves(like)


def scan(f: Sampler, walk: Walk) -> Scales:
    xp, origin = namespace(walk.lo), walk.origin
    step, count = octaves(origin), scan_length(origin)
    top = xp.where(walk.endless, 2.0 ** (step * (count // 2 - 1)), 0.5 * (walk.stop - origin))
    offset = xp.astype(7 * walk.scans % step, origin.dtype)  # Each lies far from those before it.
    root = as_array(2.0 ** (step // 2 * np.arange(1.0 - count, 1))[:, None], origin)
    t = top * 2.0**-offset * root * root
    placed = t > closest(origin)
    x = origin + xp.where(placed, t, top)
    t = t[:, None, :]
    m = t * xp.abs(f(xp.where(walk.backward, -x, x))[0])
    m = xp.where(placed[:, None, :], m, math.nan)

    # Beyond the last sample a finite segment holds nothing, and an endless one may hold anything.
    beyond = xp.where(walk.endless, math.inf, xp.zeros_like(m[:1, ...]))
    before, here, after = m[:-1, ...], m[1:, ...], xp.concat([m[2:, ...], beyond])
    peaks = (here > 1.001 * before) & ~(after > 1.001 * here) & (here < math.inf)
    highest = xp.max(xp.where(peaks, here, 0.0), axis=0)
    peaks = peaks & (here > epsilon(m) * highest)
    return Scales(
        nearest=xp.min(xp.where(peaks, t[1:, ...], math.inf), axis=(0, 1)),
        farthest=xp.max(xp.where(peaks, t[1:, ...], 0.0), axis=(0, 1)),
        seen=xp.any(m > 0, axis=(0, 1)),
    )
