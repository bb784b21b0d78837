"""An even grid: a negative and a positive definite rule, one on each side of the integral.

Both are the trapezium rule with its five weights at each end changed, in the same way for every
n >= 4 (where the ends overlap, the changes add). So each entry of a running integral costs O(1).
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

from array_api_compat import array_namespace, device

from batchquad.result import Array
from batchquad.rules import rule
from batchquad.sampled.grid import Grid
from batchquad.sampled.panels import Correction, panel_corrections
from batchquad.sampled.sums import pad, running_sum

FEWEST_SAMPLES = 8
"""These have four fourth differences, which noise seldom leaves all of one sign."""
_NEGATIVE, _POSITIVE = "3.1.1", "S45"
_FEWEST_PANELS = 4
"""The smallest n at which both rules are definite."""
_SAMPLE_ULPS = 4
"""The rounding allowed to each sample, in units of eps times the largest of its series."""
_END_RATIO = 32
"""The most that an end difference may exceed the next: sqrt(x) at 0 has 15, a jump any amount."""


class Bracket(NamedTuple):
    """Corrections to the trapezium rule, for each entry."""

    best: Correction
    lower: Array
    upper: Array
    holds: Array
    """The fourth differences of the series test their sign and keep it."""


class _EndRule(NamedTuple):
    """A rule for unit steps."""

    changes: tuple[float, ...]
    """Its first weights, less the trapezium rule's."""
    remainder: tuple[float, float]
    """(a, b), where a n + b is its error over n panels for a fourth derivative of 1."""


@cache
def _end_rule(name: str) -> _EndRule:
    n = 16  # Keeps the ends apart, and as a power of two scales the weights exactly.
    built = rule(name, n=n)
    nodes = (round(node * n) for node in built.nodes.tolist())
    weights = dict(zip(nodes, (n * built.weights).tolist(), strict=True))
    changes = (weights.get(k, 0.0) - (1.0 if k else 0.5) for k in range(_FEWEST_PANELS + 1))
    here, further = (rule(name, n=k).error_constant * k**5 for k in (n, n + 1))
    return _EndRule(tuple(changes), (float(further - here), float(here - n * (further - here))))


def bracket(y: Array, present: Array, grid: Grid, eps: float, cumulative: bool) -> Bracket:
    """Bracket series of `FEWEST_SAMPLES` or more, whose values are rounded to `eps`."""
    xp = array_namespace(y)
    panels = y.shape[-1] - 1
    first = _FEWEST_PANELS if cumulative else panels
    lengths = xp.arange(first, panels + 1, dtype=y.dtype, device=device(y))
    lengths = xp.reshape(lengths, (1,) * (y.ndim - 1) + (-1,))
    rules = _end_rule(_NEGATIVE), _end_rule(_POSITIVE)
    negative, positive = (
        grid.step * (_opening(each, y, 0, 1) + _closing(each, y, first, panels + 1))
        for each in rules
    )
    # This mean of the two cancels their leading errors: it is exact for quintics.
    over, under = (a * lengths + b for a, b in (each.remainder for each in rules))
    value = negative + over / (over - under) * (positive - negative)

    rises = y[..., 1:] - y[..., :-1]
    fourth = xp.diff(rises, n=3, axis=-1)
    noise = _sample_noise(y, rises, grid, eps)
    best = Correction(value, xp.abs(grid.step) * _roughness(xp.abs(fourth), cumulative))
    lower, upper = _hull(negative, positive, noise * xp.abs(grid.step) * lengths)
    body = Bracket(best, lower, upper, _keeps_sign(fourth, noise))
    return _with_head(body, y, present, grid, noise) if cumulative else body


def _opening(end_rule: _EndRule, y: Array, start: int, stop: int) -> Array:
    """The change at the left end, for integrals that begin at samples `start` to `stop - 1`."""
    return sum(c * y[..., start + k : stop + k] for k, c in enumerate(end_rule.changes))


def _closing(end_rule: _EndRule, y: Array, start: int, stop: int) -> Array:
    """The change at the right end, for integrals that end at those samples."""
    return sum(c * y[..., start - k : stop - k] for k, c in enumerate(end_rule.changes))


def _hull(one: Array, other: Array, noise_area: Array) -> tuple[Array, Array]:
    xp = array_namespace(one)
    # The moduli of the weights have a mean of at most 5/3, and taking the trapezia over the
    # actual steps moves the sum by at most one more `noise_area`.
    return xp.minimum(one, other) - 3 * noise_area, xp.maximum(one, other) + 3 * noise_area


def _sample_noise(y: Array, rises: Array, grid: Grid, eps: float) -> Array:
    """How far rounding may have put a sample from the function's value on the even grid."""
    xp = array_namespace(y)
    largest, steepest = (xp.max(xp.abs(each), axis=-1, keepdims=True) for each in (y, rises))
    flushed = float(xp.finfo(y.dtype).smallest_normal)
    return _SAMPLE_ULPS * (eps * largest + flushed) + grid.jitter * steepest


def _keeps_sign(fourth: Array, noise: Array) -> Array:
    xp = array_namespace(fourth)
    floor = 16 * noise  # 1 + 4 + 6 + 4 + 1
    ends = [fourth[..., k, None] for k in (0, 1, 2)], [fourth[..., k, None] for k in (-1, -2, -3)]
    # A difference speaks for the middle of its five samples. A parabola through three of them
    # speaks for the end, two steps further out; the moduli of its weights add up to 17.
    beyond = [(6 * outer - 8 * middle + 3 * inner) / 17 for outer, middle, inner in ends]
    extremes = (pick(fourth, axis=-1, keepdims=True) for pick in (xp.min, xp.max))
    seen = xp.concat([*extremes, *beyond], axis=-1)
    holds = xp.all(seen >= -floor, axis=-1) | xp.all(seen <= floor, axis=-1)
    # A jump or kink near an end shows in one or two differences, too few to change sign.
    for end in ends:
        for outer, inner in pairwise(end):
            holds = holds & (xp.abs(outer) <= _END_RATIO * xp.abs(inner) + floor)[..., 0]
    return holds[..., None]


def _roughness(sizes: Array, cumulative: bool) -> Array:
    """An estimate of the error for unit steps, from the moduli of the fourth differences.

    A unit jump costs up to 1/2 and makes moduli that add up to 8. In an end panel it costs up
    to 3/4 and makes a single 1. Smooth data and noise cost less for the same differences.
    """
    xp = array_namespace(sizes)
    inside = xp.cumulative_sum(sizes, axis=-1) if cumulative else running_sum(sizes, False)
    return inside / 12 + 0.75 * (sizes[..., :1] + (sizes if cumulative else sizes[..., -1:]))


def _with_head(body: Bracket, y: Array, present: Array, grid: Grid, noise: Array) -> Bracket:
    """Put the entries that are too short for the rules before `body`.

    Entry k is bounded as the integral over [0, k + 4] less that over [k, k + 4].
    """
    xp = array_namespace(y)
    few, start = _FEWEST_PANELS, slice(FEWEST_SAMPLES)
    rules = _end_rule(_NEGATIVE), _end_rule(_POSITIVE)
    ends = [_closing(each, y, few + 1, 2 * few) for each in rules]
    longer = [_opening(each, y, 0, 1) + end for each, end in zip(rules, ends, strict=True)]
    surplus = [_opening(each, y, 1, few) + end for each, end in zip(rules, ends, strict=True)]
    lower, upper = _hull(
        grid.step * (longer[0] - surplus[1]),
        grid.step * (longer[1] - surplus[0]),
        noise * xp.abs(grid.step) * 3 * few,
    )
    panels = panel_corrections(
        y[..., start], present[..., start], grid.steps[..., : FEWEST_SAMPLES - 1]
    )
    value, error = (xp.cumulative_sum(each[..., : few - 1], axis=-1) for each in panels)

    def join(head: Array, rest: Array) -> Array:
        return xp.concat([pad(head, 1, 0), rest], axis=-1)

    best = Correction(join(value, body.best.value), join(error, body.best.error))
    lower, upper = xp.minimum(lower, value), xp.maximum(upper, value)
    return Bracket(best, join(lower, body.lower), join(upper, body.upper), body.holds)
