"""A guess at the piece next to a singular or infinite end, from a power law fitted to samples.

With t the distance to a finite end, or x itself towards infinity, the piece is the integral of
m = t f over the depth d = |log(t / t0)| from 0 to infinity, and a power law is m = m0 exp(-s d).
Four shallow samples fit it. Deeper ones witness that it goes on holding, or that m dies away.
"""

import math
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from batchquad.evaluation.sums import Sampler, as_array, contract, epsilon, tiny
from batchquad.result import Array

FITTED = 4
SAMPLES = 12
_STEP = math.log(2)


def _distances(end: Array, reach: Array) -> Array:
    """Each sample's t, down to a hundred floating-point steps from a finite end."""
    xp = array_namespace(reach)
    infinite = xp.isinf(end)
    deepest = xp.full_like(reach, -2 * math.log(epsilon(reach)))
    closest = 100 * (epsilon(reach) * xp.abs(end) + tiny(reach))
    deepest = xp.where(infinite, deepest, xp.minimum(deepest, xp.log(reach / closest)))
    shallow = (FITTED - 1) * _STEP
    index = np.arange(SAMPLES)[:, None]
    exponents = as_array(np.maximum(index - (FITTED - 1), 0) / (SAMPLES - FITTED), reach)
    stretch = xp.exp(exponents * xp.log(deepest / shallow))
    depths = as_array(np.minimum(index * _STEP, shallow), reach) * stretch
    depths = xp.where(deepest > 2 * shallow, depths, xp.full_like(depths, math.nan))
    return reach * xp.exp(xp.where(infinite, depths, -depths))


class _Law(NamedTuple):
    """m = height exp(-rate d + bend exp(-d)): a power of t times a smooth factor."""

    height: Array
    rate: Array
    bend: Array

    def at(self, depths: Array) -> Array:
        xp = array_namespace(depths)
        return self.height * xp.exp(self.bend * xp.exp(-depths) - self.rate * depths)

    @property
    def area(self) -> Array:
        rate, bend = self.rate, self.bend
        return self.height * (1 / rate + bend / (rate + 1) + 0.5 * bend * bend / (rate + 2))


def _fit(m: Array, depths: Array) -> tuple[_Law, Array]:
    """The law, and how far another choice of samples moves its area. No fit gives height 0."""
    xp = array_namespace(m)
    m, depths = m[:FITTED, ...], depths[:FITTED, ...]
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
    fits = xp.all(rates > 0, axis=0) & (spread < 0.25 * xp.abs(second.area))
    law = _Law(
        *(xp.where(fits, part, none) for part, none in zip(second, (0.0, 1.0, 0.0), strict=True))
    )
    return law, xp.where(fits, spread, 0.0)


def _dies_away(m: Array, depths: Array, logs: Array, usable: Array, rate: Array) -> Array:
    """Whether the last usable samples fall as the fit does, or faster than 1 / log(t)^3."""
    xp = array_namespace(m)
    fall = xp.log(xp.abs(m[:-1, ...] / m[1:, ...])) / (depths[1:, ...] - depths[:-1, ...])
    pure = xp.abs(fall - rate) < 0.01 * rate
    falls = (m[1:, ...] == 0) | pure | (fall * (1 + logs[1:, ...]) > 3)
    dies = falls[FITTED - 2, ...]
    for gap in range(FITTED - 1, SAMPLES - 1):
        dies = xp.where(usable[gap, ...] & usable[gap + 1, ...], falls[gap, ...], dies)
    return dies


def guess_vanished_tail(sampler: Sampler, end: Array, other: Array) -> Array:
    """The error in leaving out the way from `other` to an infinite `end`; NaN if m does not vanish.

    It is no less than `guess_end` gives where it finds no law, and takes no logarithms.
    """
    xp = array_namespace(end)
    shallow, deepest = np.arange(FITTED) * _STEP, -2 * math.log(epsilon(end))
    depths = np.append(shallow[:-1], np.geomspace(shallow[-1], deepest, SAMPLES - FITTED + 1))
    weights = 4 * np.convolve(np.diff(depths), [1, 1]) * np.exp(depths)
    values, errors = sampler(as_array(np.exp(depths)[:, None], end) * other)
    sizes = xp.abs(values) if errors is None else xp.abs(values) + errors
    error = xp.abs(other) * contract(as_array(weights[None], end), sizes)[0, ...]
    return xp.where(xp.isinf(end) & (end * other > 0) & (values[-1, ...] == 0), error, math.nan)


def guess_end(
    sampler: Sampler, end: Array, other: Array, strict: Array
) -> tuple[Array, Array, Array]:
    """The integral between `end` and `other`, its error, and whether m fails to die away.

    The error is infinite if the samples cannot tell.
    Samples so deep that f has probably overflowed or cancelled to 0/0 may be non-finite,
    except that a NaN is never forgiven where `strict`.
    """
    xp = array_namespace(end)
    infinite, eps = xp.isinf(end), epsilon(end)
    reach = xp.where(infinite, xp.abs(other), xp.abs(other - end))
    t = _distances(end, reach)
    placed = xp.isfinite(t)
    x = xp.where(infinite, xp.sign(end) * t, end + xp.sign(other - end) * t)
    x = xp.where(placed, x, other)
    t = xp.where(infinite, xp.abs(x), xp.abs(x - end))[:, None, :]
    values, errors = sampler(x)
    m, depths, logs = t * values, xp.abs(xp.log(t / reach)), xp.abs(xp.log(t))

    usable = xp.isfinite(m) & placed[:, None, :]
    deep = xp.where(infinite, depths > -math.log(eps), t < 8 * eps)
    forgiven = (xp.isinf(m) & ~infinite) | (deep & ~strict)
    law, spread = _fit(m, depths)
    model = law.at(depths)
    # f cannot know its distance from a finite end to better than a step.
    blur = xp.where(infinite, xp.zeros_like(end), 4 * eps * xp.abs(end)) / t
    misfit = xp.abs(m - model) - blur * xp.abs(model)
    misfit = misfit if errors is None else misfit + t * errors
    misfit = xp.where(usable & (misfit > 0), misfit, xp.zeros_like(misfit))
    gaps = xp.abs(depths[1:, ...] - depths[:-1, ...])
    unexplained = xp.sum(xp.maximum(misfit[1:, ...], misfit[:-1, ...]) * gaps, axis=0)

    sound = xp.all(usable[: FITTED + 1, ...], axis=0) & xp.all(usable | forgiven, axis=0)
    dies = _dies_away(m, depths, logs, usable, law.rate)
    return law.area, xp.where(sound & dies, 4 * (spread + unexplained), math.inf), sound & ~dies
