"""The Euler-Maclaurin scheme: from a stencil to end corrections and an exact Peano kernel.

Lengths are in steps of the grid, u = n t, in which nothing here but the right end depends on n.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from math import ceil, factorial, prod

from batchquad.rules.base import Value

Stencil = tuple[Fraction, ...]
Weights = dict[Fraction, Fraction]

FIRST_NODE = {"trapezium": Fraction(0), "midpoint": Fraction(1, 2)}
KIND = {1: "positive", -1: "negative"}


@cache
def _bernoulli_at_zero(degree: int) -> Fraction:
    if degree == 0:
        return Fraction(1)
    return -Fraction(sum(_bernoulli_at_zero(k) / factorial(degree - k + 1) for k in range(degree)))


def bernoulli(degree: int, x: Fraction) -> Fraction:
    """The Bernoulli polynomial, scaled so that its derivative is the one of the degree below."""
    value = Fraction(0)
    for k in range(degree + 1):
        value = value * x + _bernoulli_at_zero(k) / factorial(degree - k)
    return value


def _weights_with_moments(points: Stencil, moments: list[Fraction]) -> Weights:
    """Solve sum(w * u**k) = moments[k], by applying the moments to each Lagrange polynomial."""
    weights = {}
    for point in points:
        others = [other for other in points if other != point]
        lagrange = [Fraction(1)]
        for other in others:
            shifted = zip([Fraction(0), *lagrange], [*lagrange, Fraction(0)], strict=True)
            lagrange = [high - other * low for high, low in shifted]
        applied = sum(c * moment for c, moment in zip(lagrange, moments, strict=True))
        weights[point] = Fraction(applied) / prod(point - other for other in others)
    return weights


@dataclass(frozen=True, repr=False)
class Scheme(Value):
    """A family of rules, one for each n: a compound rule with corrected ends.

    Each stencil lists distances from its own end. The rules are definite for every n >= `min_n`.
    """

    name: str
    order: int
    sign: int
    base: str
    stencil: Stencil
    right_stencil: Stencil
    min_n: int

    def __hash__(self) -> int:
        # A pair is hashed on every call of a jitted function, and hashing fractions is slow.
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<{self.name}: {KIND[self.sign]} definite of order {self.order}, n >= {self.min_n}>"

    @cached_property
    def level(self) -> Fraction:
        """The extreme of the Bernoulli polynomial; subtracting it leaves a kernel of one sign."""
        extremes = [bernoulli(self.order, x) for x in FIRST_NODE.values()]
        return min(extremes) if self.sign > 0 else max(extremes)

    @cached_property
    def corrections(self) -> tuple[Weights, Weights]:
        """What is added to the base rule's weights at the left end and at the right end."""
        return self._correction(self.stencil), self._correction(self.right_stencil)

    @property
    def reach(self) -> tuple[int, int]:
        """Whole steps from each end beyond which the kernel is periodic."""
        return ceil(max(self.stencil, default=0)), ceil(max(self.right_stencil, default=0))

    def _correction(self, stencil: Stencil) -> Weights:
        # The formula's end terms are multiples of f', f''', ...; these are their values on u**k.
        moments = [
            factorial(k) * bernoulli(k + 1, FIRST_NODE[self.base]) if k % 2 else Fraction(0)
            for k in range(self.order)
        ]
        moments[-1] -= factorial(self.order - 1) * self.level
        if len(stencil) <= self.order:
            return _weights_with_moments(stencil, moments)
        # A spare point pays for cancelling the trapezium rule's weight at the end itself.
        moments[0] += Fraction(1, 2)
        return {Fraction(0): Fraction(-1, 2), **_weights_with_moments(stencil[1:], moments)}

    def changed_weights(self, n: int) -> Weights:
        """The weight of each node at which it may differ from 1, coinciding nodes merged."""
        left, right = self.corrections
        changes = [*left.items(), *((n - u, weight) for u, weight in right.items())]
        if self.base == "trapezium":
            changes += [(Fraction(end), Fraction(-1, 2)) for end in (0, n)]
        weights: Weights = {}
        for u, change in changes:
            on_grid = u % 1 == FIRST_NODE[self.base]
            weights[u] = weights.get(u, Fraction(on_grid)) + change
        return weights

    def knots(self, n: int) -> set[Fraction]:
        """The points of [0, n] between which the kernel is a polynomial. For small n only."""
        grid = (k + FIRST_NODE[self.base] for k in range(n))
        return {Fraction(0), Fraction(n), *grid, *self.changed_weights(n)}

    def kernel(self, n: int, u: Fraction, derivative: int = 0) -> Fraction:
        """A derivative from the right of n**order K(u / n); number -1 is an antiderivative."""
        degree = self.order - derivative
        value = bernoulli(degree, (u - FIRST_NODE[self.base]) % 1)
        if derivative <= 0:
            value -= self.level * u**-derivative
        if degree == 0:
            return value
        # Each correction adds truncated powers that vanish beyond its stencil. They simply add up,
        # so this holds where the two ends overlap too.
        left, right = self.corrections
        near = sum(w * (point - u) ** (degree - 1) for point, w in left.items() if point > u)
        far = sum(
            w * (point - n + u) ** (degree - 1) for point, w in right.items() if point >= n - u
        )
        return value - Fraction((-near if derivative % 2 else near) + far, factorial(degree - 1))

    def taylor(self, n: int, u: Fraction) -> list[Fraction]:
        """The coefficients of that kernel's polynomial to the right of u, lowest first."""
        return [self.kernel(n, u, k) / factorial(k) for k in range(self.order + 1)]


def smallest_pair_n(fine: Scheme, coarse: Scheme) -> int:
    """The n from which `fine` on 2n steps and `coarse` on n are both definite."""
    return max(ceil(fine.min_n / 2), coarse.min_n)
