"""What is proven of one node on a piece (docs/proofs.md, "The contract")."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array

NO = np.False_


@dataclass(slots=True)
class Bound:
    """Arrays are [*node's shape, lane, row], and may have length 1 along any axis.

    A lane is a way to disturb the inputs. Lane 0 is rounding: it compares what the machine
    computes with the exact value. Each other lane moves one input over a complex disc, and
    compares the node's analytic continuation with its value at the disc's real centre.
    """

    range: Interval
    """Holds the exact values, and the computed ones, wherever the node is defined."""
    drift: Any = 0.0
    """Bounds the modulus of the change in each lane. Infinite or NaN where nothing is known."""
    relative: Any = None
    """Bounds the modulus of the change of the logarithm. It is there if a later step needs it."""
    doubtful: Any = NO
    """The node may be undefined somewhere."""
    undefined: Any = NO
    """It is undefined everywhere."""
    infinite: Any = NO
    """It may be exactly infinite, as at a pole, and not merely too large for a float."""
    spoilt: Any = NO
    """Its computed value may stem from a NaN that overflow made; see `overflow`."""
    base_drift: Any = None
    """If the node is a square, the drift of what was squared."""

    def arrays(self) -> tuple[Any, ...]:
        flags = self.doubtful, self.undefined, self.infinite, self.spoilt
        return *self.range, self.drift, self.relative, *flags

    def map(self, function: Any) -> "Bound":
        """With `function` applied to each array that is more than a plain number."""
        lo, hi, *rest = (function(x) if np.ndim(x) else x for x in self.arrays())
        return Bound(Interval(lo, lo if self.range.lo is self.range.hi else hi), *rest)


def given(m: Engine, lo: Array, hi: Array, drift: Any = 0.0) -> Bound:
    """An input that is some float from `lo` to `hi`."""
    xp = m.xp
    if m.everywhere(xp.isfinite(lo) & xp.isfinite(hi) & ~m.flushes(lo)):
        return Bound(Interval(lo, hi), drift)
    unknown, flushed = ~(lo <= hi), m.flushes(lo) | m.flushes(hi)
    slack = xp.where(flushed, m.array(m.tiny), 0)
    span = Interval(xp.minimum(lo - slack, m.largest), xp.maximum(hi + slack, -m.largest))
    span = Interval(xp.where(unknown, -INF, span.lo), xp.where(unknown, INF, span.hi))
    undefined = xp.isnan(lo) & xp.isnan(hi)
    return Bound(span, drift + slack, None, unknown, undefined, xp.isinf(lo) | xp.isinf(hi))


def ratio_to_logarithm(m: Engine, ratio: Array) -> Array:
    """Bounds |log(1 + z)| for |z| <= ratio, by the series. The cut-off keeps 1 - ratio accurate."""
    return m.xp.where(ratio < 0.99, -m.xp.log1p(-m.xp.minimum(ratio, 0.99)), INF)


def of_average(m: Engine, spread: Array) -> Array:
    """Bounds |log| of a weighted mean of numbers exp(s z), for 0 <= s <= 1 and |z| <= spread.

    The terms' angles span at most |z|, so its derivative is at most sec(|z| / 2). That series has
    terms of at most (4 / pi) q^2n, with q = |z| / pi. Integrating divides each but the first by at
    least 3, and 4 / (3 pi) < 0.43.
    """
    square = m.xp.minimum(spread / np.pi, 0.99) ** 2
    return m.xp.where(spread < 3, spread * (0.57 + 0.43 / (1 - square)), INF)


def schwarz(m: Engine, size: Array, radius: Any, drift: Array) -> Array:
    """Bounds |g(u + d) - g(u)| for |d| <= drift, if |g| <= size within `radius` of u.

    The difference is at most 2 size on that disc and vanishes at its centre: Schwarz's lemma.
    """
    return m.xp.where(drift <= radius, 2 * size * (drift / radius), INF)


def power_drift(m: Engine, u: Bound, exponent: Any) -> Array:
    """(|u| + T)^n - |u|^n, and so by the mean value theorem n T (|u| + T)^(n - 1)."""
    whole = isinstance(exponent, int)
    if whole and exponent == 2:  # Exactly T (2 |u| + T).
        return u.drift * (2 * iv.magnitude(m, u.range) + u.drift)
    reach = iv.up(m, iv.magnitude(m, u.range) + u.drift)
    grown = iv.whole_power(reach, exponent - 1) if whole else reach ** (exponent - 1)
    return exponent * u.drift * (grown + m.tiny)
