"""Gauss and Lobatto rules, computed in decimal arithmetic far beyond float64.

Their kernels are tiny differences of large terms, which float64 nodes could not give.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from functools import cached_property
from math import comb, cos, factorial, pi

import numpy as np
from flint import arb, ctx

from batchquad.rules.base import Floats, Rule, piecewise_polynomial, read_only

MAX_GAUSS_ORDER = 64


def _legendre(degree: int, x: Decimal) -> tuple[Decimal, Decimal, Decimal]:
    """The Legendre polynomial and its first two derivatives, for |x| < 1."""
    below, value = Decimal(1), x
    for k in range(1, degree):
        below, value = value, ((2 * k + 1) * x * value - k * below) / (k + 1)
    slope = degree * (below - x * value) / (1 - x * x)
    return value, slope, (2 * x * slope - degree * (degree + 1) * value) / (1 - x * x)


def _by_arb(n: int) -> list[tuple[float, float]]:
    """Gauss's nodes and weights. Every first proof needs some, and Arb is far quicker."""
    while True:  # Arb's precision is global, so another thread may lower it meanwhile.
        with ctx.workprec(128):
            roots = [arb.legendre_p_root(n, k, weight=True) for k in range((n + 1) // 2)]
            half = [((1 - x) / 2, (1 + x) / 2, weight / 2) for x, weight in roots]
        if all(ball.rel_accuracy_bits() > 100 for balls in half for ball in balls):
            left = [(float(x), float(weight)) for x, _, weight in half]
            return left + [(float(x), float(weight)) for _, x, weight in half[: n // 2][::-1]]


@dataclass(frozen=True, repr=False)
class GaussRule(Rule):
    """The n-point Gauss-Legendre rule or, if `closed`, the n-point Lobatto rule."""

    n: int
    closed: bool

    @property
    def name(self) -> str:
        return "lobatto" if self.closed else "gauss"

    @property
    def order(self) -> int:
        return 2 * (self.n - self.closed)

    @cached_property
    def error_constant(self) -> Fraction:
        m = self.order // 2
        gauss = Fraction(factorial(m) ** 4, (2 * m + 1) * factorial(2 * m) ** 3)
        return -gauss * (m + 1) / m if self.closed else gauss

    def __repr__(self) -> str:
        return f"<{self.n}-point {self.name.title()} rule>"

    @property
    def _digits(self) -> int:
        # The kernel's sums cancel by less than a digit for each order.
        return 40 + self.order

    def _precision(self) -> AbstractContextManager[Context]:
        return localcontext(Context(self._digits, ROUND_HALF_EVEN, -9999, 9999, traps=[]))

    def _root(self, index: int) -> Decimal:
        """A root of the Legendre polynomial (for Lobatto, of its slope), counted from -1."""
        m = self.order // 2
        angle = (index + 0.25) if self.closed else (index + 0.75)
        x = Decimal.from_float(-cos(pi * angle / (m + 0.5)))
        while True:
            value, slope, curvature = _legendre(m, x)
            step = slope / curvature if self.closed else value / slope
            x -= step
            # Newton's method doubles the digits, so this step has left none to gain.
            if abs(step) < Decimal(10) ** -(self._digits // 2 + 2):
                return x

    @cached_property
    def _precise(self) -> list[tuple[Decimal, Decimal]]:
        """Each node with its weight."""
        m = self.order // 2
        with self._precision():
            half = [(Decimal(0), 1 / Decimal(m * (m + 1)))] if self.closed else []
            for index in range(self.closed, (self.n + 1) // 2):
                x = Decimal(0) if 2 * index + 1 == self.n else self._root(index)
                value, slope, _ = _legendre(m, x)
                reciprocal = m * (m + 1) * value**2 if self.closed else (1 - x * x) * slope**2
                half.append(((1 + x) / 2, 1 / reciprocal))
            return half + [(1 - node, weight) for node, weight in reversed(half[: self.n // 2])]

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        nodes, weights = zip(*(self._precise if self.closed else _by_arb(self.n)), strict=True)
        return read_only(nodes), read_only(weights)

    def _monospline(self, t: Decimal, degree: int) -> Decimal:
        """degree! times the derivative of K that has this degree, taken from the right."""
        if degree == 0:
            return Decimal(1)
        passed = [(t - node, weight) for node, weight in self._precise if node <= t]
        powers = (weight * (gap ** (degree - 1) if degree > 1 else 1) for gap, weight in passed)
        return t**degree - degree * sum(powers)

    @cached_property
    def _left_kernel(self) -> tuple[Floats, Floats]:
        """Knots and Taylor coefficients of order! K on [0, 1/2]."""
        r = self.order
        with self._precision():
            knots = sorted({Decimal(0), *(node for node, _ in self._precise if 2 * node < 1)})
            taylor = [
                [comb(r, k) * self._monospline(t, r - k) for k in range(r + 1)] for t in knots
            ]
        return np.array(knots, dtype=np.float64), np.array(taylor, dtype=np.float64)

    def _kernel(self, t: Floats) -> Floats:
        scaled = piecewise_polynomial(*self._left_kernel, np.minimum(t, 1 - t))
        return scaled / float(factorial(self.order))

    def _kernel_primitive(self, t: Fraction) -> Fraction:
        if 2 * t > 1:  # By symmetry, which spares the worst of the cancellation.
            return self.error_constant - self._kernel_primitive(1 - t)
        with self._precision():
            scaled = self._monospline(Decimal(t.numerator) / t.denominator, self.order + 1)
        return Fraction(scaled) / factorial(self.order + 1)
