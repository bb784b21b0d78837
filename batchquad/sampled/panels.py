"""Any grid, with gaps: correct each trapezium by the cubic through the four nearest samples."""

from functools import reduce
from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.result import Array
from batchquad.sampled.sums import pad

_MARGIN = 4
"""Missing samples put at each end, which makes an end just another gap."""
_MILD_RATIO = 3.0
"""A panel this many times as wide as a neighbour begins to magnify the neighbour's noise."""
# The next term of Newton's series is the error for smooth data. These multiples of it cover a jump
# anywhere in a panel, inside a run of samples and at its end, where only one difference sees it.
_SAFETY = 6.0
_END_SAFETY = 36.0


class Correction(NamedTuple):
    """What to add to the trapezium rule, and an estimate of the error that then remains."""

    value: Array
    error: Array


class _Differences(NamedTuple):
    """Divided differences of one order, by the first sample of their window."""

    scaled: Array
    """Times `span ** order`, so that no unit of x makes them overflow."""
    span: Array
    whole: Array
    """No sample of the window is missing."""


def panel_corrections(y: Array, present: Array, steps: Array) -> Correction:
    """A correction for each panel, which is zero where a sample at its ends is not `present`."""
    xp = array_namespace(y)
    table = _Table(y, present, xp.abs(steps))
    excess, reach, mild, fitted = _cubic(table)
    doubt = reach * table.largest(4)
    # Five samples have one fourth difference, which may be small by chance.
    tested = reduce(
        xp.logical_or, (table.whole(4, k) & table.whole(4, k + 1) for k in range(-4, 1))
    )
    doubt = xp.where(tested, doubt, doubt + table.largest(2) + table.largest(3))
    lone = ~(table.whole(2, -1) | table.whole(2, 0))
    doubt = xp.where(lone, table.largest(1) / 2, doubt)

    trusted = fitted & (mild | (tested & (doubt < xp.abs(excess))))
    doubt = xp.where(trusted, doubt, doubt + xp.abs(excess))
    # Differences over nearly coincident samples are all noise; the values still say something.
    ceiling = xp.minimum(_swing(table), _spread(y, present))
    doubt = xp.where(doubt < ceiling, doubt, ceiling)
    return Correction(
        steps * xp.where(trusted, excess, 0.0),
        xp.abs(steps) * xp.where(table.whole(1, 0), doubt, 0.0),
    )


class _Table:
    """Newton's table to order 4, read from each panel: `start` counts from its first sample."""

    def __init__(self, y: Array, present: Array, widths: Array) -> None:
        self.xp = xp = array_namespace(y)
        self._panels = widths.shape[-1]
        y, present = pad(y, _MARGIN, _MARGIN), pad(present, _MARGIN, _MARGIN)
        ends = [widths[..., :1]] * _MARGIN, [widths[..., -1:]] * _MARGIN
        widths = xp.concat([*ends[0], widths, *ends[1]], axis=-1)
        last = _Differences(y[..., 1:] - y[..., :-1], widths, present[..., 1:] & present[..., :-1])
        self._orders = {1: last}
        for order in (2, 3, 4):
            span = last.span[..., :-1] + widths[..., order - 1 :]
            left = last.scaled[..., :-1] * (span / last.span[..., :-1]) ** (order - 1)
            right = last.scaled[..., 1:] * (span / last.span[..., 1:]) ** (order - 1)
            last = _Differences(right - left, span, last.whole[..., 1:] & last.whole[..., :-1])
            self._orders[order] = last

    def whole(self, order: int, start: int) -> Array:
        return self._from(self._orders[order].whole, start)

    def width(self, start: int) -> Array:
        """The width of a nearby panel, in units of this one's."""
        widths = self._orders[1].span
        return self._from(widths, start) / self._from(widths, 0)

    def difference(self, order: int, start: int) -> Array:
        """A divided difference, with this panel's width as the unit of x."""
        return self._from(self._orders[order].scaled, start) * self._unit(order, start)

    def largest(self, order: int) -> Array:
        """The largest modulus among the differences whose windows hold this panel."""
        scaled, _, whole = self._orders[order]
        sizes = self.xp.where(whole, self.xp.abs(scaled), 0.0)
        windows = (self._from(sizes, k) * self._unit(order, k) for k in range(1 - order, 1))
        return reduce(self.xp.maximum, windows)

    def largest_rise(self) -> Array:
        """The largest change of value over this panel or the two on each side."""
        rises, _, whole = self._orders[1]
        sizes = self.xp.where(whole, self.xp.abs(rises), 0.0)
        return reduce(self.xp.maximum, (self._from(sizes, start) for start in range(-2, 3)))

    def _unit(self, order: int, start: int) -> Array:
        ratio = self._from(self._orders[1].span, 0) / self._from(self._orders[order].span, start)
        return ratio**order

    def _from(self, values: Array, start: int) -> Array:
        return values[..., _MARGIN + start : _MARGIN + start + self._panels]


class _Cubic(NamedTuple):
    excess: Array
    """Its mean over the panel, less the chord's."""
    reach: Array
    """The error of that mean for a fourth divided difference of 1, with the safety factor."""
    mild: Array
    fitted: Array
    """There were four samples in a row to fit it to."""


def _cubic(table: _Table) -> _Cubic:
    """The most central cubic that each panel has samples for.

    With the panel as [-1/2, 1/2] and further nodes c and d, its mean exceeds the chord's by
    (c f[a,b,c,d] - f[a,b,c]) / 6, and the node polynomial's mean is -(c d + 1/20) / 6.
    """
    xp = table.xp
    far_left, left, right, far_right = (table.width(start) for start in (-2, -1, 1, 2))
    before, after = -0.5 - left, 0.5 + right

    def fit(second: int, third: int, c: Array, d: Array, narrowest: Array, safety: float) -> _Cubic:
        excess = (c * table.difference(3, third) - table.difference(2, second)) / 6
        reach = safety * xp.abs(c * d + 1 / 20) / 6
        return _Cubic(excess, reach, narrowest * _MILD_RATIO >= 1, table.whole(3, third))

    central = fit(-1, -1, before, after, xp.minimum(left, right), _SAFETY)
    opening = fit(0, 0, after, after + far_right, xp.minimum(right, far_right), _END_SAFETY)
    closing = fit(-1, -2, before, before - far_left, xp.minimum(left, far_left), _END_SAFETY)
    fields = (
        xp.where(central.fitted, middle, xp.where(opening.fitted, first, last))
        for middle, first, last in zip(central, opening, closing, strict=True)
    )
    excess, reach, mild, fitted = fields
    return _Cubic(xp.where(fitted, excess, 0.0), reach, mild, fitted)


def _swing(table: _Table) -> Array:
    """How far the function may stray in a panel, going by the rises over the five nearest."""
    around = sum(table.width(start) for start in (-2, -1, 1, 2))
    return table.largest_rise() * (1 + 2 / around)


def _spread(y: Array, present: Array) -> Array:
    xp = array_namespace(y)
    highest = xp.max(xp.where(present, y, -xp.inf), axis=-1, keepdims=True)
    return highest - xp.min(xp.where(present, y, xp.inf), axis=-1, keepdims=True)
