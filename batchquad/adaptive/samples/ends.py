"""The piece next to a singular or infinite end, from a power law fitted to samples.

With t the distance to a finite end, or x itself towards infinity, the piece is the integral of
m = t f over the depth d = |log(t / t0)| from 0 to infinity, and a power law is m = m0 exp(-s d).
Four shallow samples fit it. The others witness that it goes on holding, or that m dies away.
Two more, where floats end, tell a divergent integral from one whose scale is not yet reached.
"""

import math
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.samples.arrays import as_array, epsilon, huge, namespace, tiny
from batchquad.adaptive.samples.fields import Bracket
from batchquad.adaptive.samples.job import Sampler
from batchquad.adaptive.samples.pieces import CAUTION, Piece
from batchquad.result import Array

_SHALLOW = (0.0, 0.07, 0.19, 0.37, 0.61, 0.94, 1.33, 2.07)
"""Depths whose distances are in no whole ratio, lest a wave have one phase at all of them."""
_FITTED = (0, 4, 6, 7)
_DEEP = len(_SHALLOW) + 8
SAMPLES = _DEEP + 2


def closest(end: Array) -> Array:
    """The least distance from a finite end at which f is believed: a hundred steps."""
    return 100 * (epsilon(end) * namespace(end).abs(end) + tiny(end))


def _distances(end: Array, reach: Array) -> Array:
    """Each sample's t; NaN if there is no room for them."""
    xp, infinite = namespace(reach), namespace(reach).isinf(end)
    extreme = xp.where(infinite, huge(end) ** 0.97, closest(end))
    room = xp.where(infinite, math.log(huge(end) / 4) - xp.log(reach), xp.log(reach / extreme))
    deepest, shallow = -2 * math.log(epsilon(reach)), _SHALLOW[-1]
    deepest = xp.where(room < deepest, room, deepest)
    index = np.arange(_DEEP)[:, None]
    exponents = as_array(np.maximum(index + 1 - len(_SHALLOW), 0) / (_DEEP - len(_SHALLOW)), reach)
    stretch = xp.exp(exponents * xp.log(deepest / shallow))
    depths = as_array(np.take(_SHALLOW, index, mode="clip"), reach) * stretch
    t = reach * xp.exp(xp.where(infinite, depths, -depths))
    extreme = xp.where(infinite & (extreme < 2 * t[-1, ...]), math.nan, extreme)
    before = xp.where(
        infinite, extreme**0.75 * t[-1, ...] ** 0.25, xp.minimum(extreme * 2**12, reach)
    )
    t = xp.concat([t, xp.stack([before, extreme])])
    return xp.where(deepest > 2 * shallow, t, math.nan)


class _Law(NamedTuple):
    """m = height exp(-rate d + bend exp(-d)): a power of t times a smooth factor."""

    height: Array
    rate: Array
    bend: Array

    def at(self, depths: Array) -> Array:
        xp = namespace(depths)
        return self.height * xp.exp(self.bend * xp.exp(-depths) - self.rate * depths)

    @property
    def area(self) -> Array:
        rate, bend = self.rate, self.bend
        return self.height * (1 / rate + bend / (rate + 1) + 0.5 * bend * bend / (rate + 2))


def _fit(m: Array, depths: Array) -> tuple[_Law, Array]:
    """The law, and how far another choice of samples moves its area. No fit gives height 0."""
    xp = namespace(m)
    m, depths = (xp.stack([array[n, ...] for n in _FITTED]) for array in (m, depths))
    near, gaps = xp.exp(-depths), depths[1:, ...] - depths[:-1, ...]
    falls, closings = (
        xp.log(m[:-1, ...] / m[1:, ...]) / gaps,
        (near[:-1, ...] - near[1:, ...]) / gaps,
    )
    bends = (falls[:-1, ...] - falls[1:, ...]) / (closings[:-1, ...] - closings[1:, ...])
    rates = falls[1:, ...] - bends * closings[1:, ...]
    heights = m[2:, ...] * xp.exp(rates * depths[2:, ...] - bends * near[2:, ...])
    first, second = (_Law(heights[n, ...], rates[n, ...], bends[n, ...]) for n in (0, 1))
    spread = xp.abs(first.area - second.area) + xp.abs(second.height * second.bend**3)
    fits = xp.all(rates > epsilon(m) ** 0.5, axis=0) & (spread < 0.25 * xp.abs(second.area))
    law = _Law(
        *(xp.where(fits, part, none) for part, none in zip(second, (0.0, 1.0, 0.0), strict=True))
    )
    return law, xp.where(fits, spread, 0.0)


def _at_deepest(usable: Array, flags: Array) -> Array:
    """Of flags for the gaps between samples, that of the last gap with both its ends usable."""
    xp, both = namespace(usable), usable[1:, ...] & usable[:-1, ...]
    found = flags[0, ...]
    for gap in range(1, flags.shape[0]):
        found = xp.where(both[gap, ...], flags[gap, ...], found)
    return found


def extrapolate(f: Sampler, end: Array, other: Array) -> Piece:
    """The piece between `end` and `other`. Its error is infinite if the samples cannot tell.

    Samples so deep that f has probably overflowed or cancelled to 0/0 may be non-finite.
    """
    xp = namespace(end)
    infinite, eps = xp.isinf(end), epsilon(end)
    reach = xp.where(infinite, xp.abs(other), xp.abs(other - end))
    t = _distances(end, reach)
    placed = xp.isfinite(t)
    x = xp.where(
        placed, xp.where(infinite, xp.sign(end) * t, end + xp.sign(other - end) * t), other
    )
    t = xp.where(infinite, xp.abs(x), xp.abs(x - end))[:, None, :]
    values, errors = f(x)
    m = t * values
    usable, sizes = xp.isfinite(m) & placed[:, None, :], xp.abs(m)
    # f cannot know its distance from a finite end to better than a step.
    blur = xp.where(infinite, 0.0, 4 * eps * xp.abs(end)) / t

    # What m does where floats end, or as near to there as f is finite.
    # A sample says nothing where f would underflow even if m had kept its size.
    telling = usable & ~(xp.maximum(sizes, sizes[_DEEP - 1, ...]) / t < tiny(t) / eps)
    holds = sizes[1:, ...] >= sizes[:-1, ...] * (1 - 64 * eps - blur[1:, ...])
    survives = _at_deepest(telling, sizes[1:, ...] > eps * sizes[0, ...])
    diverges = _at_deepest(telling, holds)

    m, t, usable, blur = (array[:_DEEP, ...] for array in (m, t, usable, blur))
    depths = xp.abs(xp.log(t / reach))
    gaps = xp.abs(depths[1:, ...] - depths[:-1, ...])
    law, spread = _fit(m, depths)
    model = law.at(depths)
    misfit = xp.abs(m - model) - blur * xp.abs(model)
    misfit = misfit if errors is None else misfit + t * errors[:_DEEP, ...]
    misfit = xp.where(usable & (misfit > 0), misfit, 0.0)
    unexplained = xp.sum(xp.maximum(misfit[1:, ...], misfit[:-1, ...]) * gaps, axis=0)
    # A wave may be near zero at several samples, so the largest stands for all the first ones.
    unexplained = unexplained + 0.5 * xp.max(misfit[: _FITTED[1] + 1, ...], axis=0)
    # A law that the next samples belie has fitted by chance, and its area means nothing.
    belied = xp.any((misfit > 0.25 * xp.abs(model))[: len(_SHALLOW) + 3, ...], axis=0)
    unexplained = unexplained + xp.where(belied, xp.abs(law.area), 0.0)

    forgiven = (depths > -math.log(eps)) | (~infinite & (xp.isinf(m) | (t < 8 * eps)))
    sound = xp.all(usable[: len(_SHALLOW) + 1, ...], axis=0) & xp.all(usable | forgiven, axis=0)
    # m dies away if it falls as the fit does, or faster than 1 / depth^3.
    fall = xp.log(xp.abs(m[:-1, ...] / m[1:, ...])) / gaps
    steep = fall * (6 + depths[1:, ...]) > 3
    dies = _at_deepest(
        usable, (m[1:, ...] == 0) | (xp.abs(fall - law.rate) < 0.01 * law.rate) | steep
    )
    error = xp.where(sound & dies, CAUTION * (spread + unexplained), math.inf)
    # Growth at no steady power may be the flank of a peak that floats are too sparse to show.
    steady = xp.abs(fall[1:, ...] - fall[:-1, ...]) < 0.25 * xp.abs(fall[1:, ...]) + 0.05
    diverges = diverges & (infinite | _at_deepest(usable[1:, ...], steady))
    persists = sound & ~dies & survives
    return Piece.plain(Bracket(law.area, error, error))._replace(
        persists=persists, diverges=persists & diverges
    )
