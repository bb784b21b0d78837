"""A scheme's rule for one n, as dense arrays."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from batchquad.rules.base import Floats, Rule, piecewise_polynomial, read_only
from batchquad.rules.scheme import FIRST_NODE, Scheme

MAX_N = 10**7


@dataclass(frozen=True, repr=False)
class CompoundRule(Rule):
    """The trapezium or midpoint rule on n steps, with corrected ends."""

    scheme: Scheme
    n: int

    @property
    def name(self) -> str:
        return self.scheme.name

    @property
    def order(self) -> int:
        return self.scheme.order

    @cached_property
    def error_constant(self) -> Fraction:
        return self._kernel_primitive(Fraction(1)) - self._kernel_primitive(Fraction(0))

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        n, first = self.n, FIRST_NODE[self.scheme.base]
        changed = self.scheme.changed_weights(n)
        left, right = self.scheme.reach
        # Grid nodes from number `start` up to `stop` lie strictly between the two end zones.
        start = min(left + 1, n)
        stop = max(start, n - right - 1)
        near_ends = {k + first: Fraction(1) for k in (*range(start), *range(stop, n))} | changed
        exact = sorted((u, weight) for u, weight in near_ends.items() if weight)
        ends = np.array([(float(u / n), float(weight / n)) for u, weight in exact])
        split = sum(u < start + first for u, _ in exact)

        nodes = np.arange(float(first + start - split), float(first + stop - split + len(exact)))
        nodes /= n
        weights = np.full(len(nodes), 1 / n)
        for array, values in zip((nodes, weights), ends.T, strict=True):
            array[:split], array[split + stop - start :] = values[:split], values[split:]
        return read_only(nodes), read_only(weights)

    @cached_property
    def _short_kernel(self) -> tuple[int, Floats, Floats]:
        """Steps, knots and Taylor coefficients of the kernel with its repeats of a period cut."""
        steps = min(self.n, sum(self.scheme.reach) + 1)
        knots = sorted(self.scheme.knots(steps))[:-1]
        taylor = [self.scheme.taylor(steps, u) for u in knots]
        return steps, np.array(knots, dtype=np.float64), np.array(taylor, dtype=np.float64)

    def _kernel(self, t: Floats) -> Floats:
        n = self.n
        steps, knots, taylor = self._short_kernel
        repeats = np.clip(np.floor(n * t) - self.scheme.reach[0], 0, n - steps)
        # n times 24 bits of t is exact, so the place within a step keeps its digits for large n.
        high = np.floor(t * 2**24) / 2**24
        u = (n * high - repeats) + n * (t - high)
        return piecewise_polynomial(knots, taylor, u) / float(n**self.order)

    def _kernel_primitive(self, t: Fraction) -> Fraction:
        return self.scheme.kernel(self.n, self.n * t, -1) / self.n ** (self.order + 1)
