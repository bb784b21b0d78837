"""A pair of rules laid out as the float arrays that evaluation needs."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from batchquad.rules import Pair, Rule, SameKind, gauss_lobatto

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Scheme:
    """Two sums S and T on [0, 1]; the estimate is S + blend (S - T)."""

    source: Pair | Rule
    order: int
    count: int
    nodes: Floats = field(compare=False, repr=False)
    weights: Floats = field(compare=False, repr=False)
    """A row for S and a row for T."""
    blend: float
    bracket: tuple[float, float]
    """If f^(order) keeps one sign, the integral is S + k (S - T) for a k between these."""
    constant: float
    """The estimate errs by at most this times the largest |f^(order)| / order!."""

    @property
    def name(self) -> str:
        return (
            f"the {self.count}-point Gauss rule"
            if isinstance(self.source, Rule)
            else str(self.source)
        )

    @cached_property
    def blended_weights(self) -> Floats:
        first, second = self.weights
        return first + self.blend * (first - second)

    @cached_property
    def amplification(self) -> float:
        """How much errors in the values can grow in the estimate or an end of the bracket."""
        first, second = np.abs(self.weights).sum(axis=1)
        sizes = (abs(1 + k) * first + abs(k) * second for k in (self.blend, *self.bracket))
        return 1.001 * float(max(sizes))

    @property
    def tests_sign(self) -> bool:
        """One divided difference always has a sign, and two are too few to trust."""
        return self.count >= self.order + 3

    @cached_property
    def stencils(self) -> tuple[Floats, Floats]:
        """Divided differences over each run of order + 1 nodes, and their sizes.

        Entry [j, i] multiplies the value at node i + j. Each run is divided by its size, the sum
        of its coefficients' absolute values, so that all runs are equally sensitive to rounding.
        """
        runs = self.count - self.order
        places = [self.nodes[j : j + runs] for j in range(self.order + 1)]
        coefficients = np.ones((self.order + 1, runs))
        for j, row in enumerate(coefficients):
            for other in places[:j] + places[j + 1 :]:
                row /= places[j] - other
        sizes = np.abs(coefficients).sum(axis=0)
        return coefficients / sizes, sizes

    @cached_property
    def functionals(self) -> Floats:
        """A dense row for each of the two sums, and one for each divided difference."""
        stencils = self.stencils[0].T
        rows = [np.pad(row, (run, len(stencils) - 1 - run)) for run, row in enumerate(stencils)]
        return np.vstack([self.weights, *rows])


def _rounded_up(value: Fraction) -> float:
    return math.nextafter(float(value), math.inf)


def _scheme(pair: Pair, nodes: Floats, weights: Floats) -> Scheme:
    if isinstance(pair, SameKind):
        blend, bracket = pair.extrapolation, (0.0, _rounded_up(pair.constant))
    else:
        blend, bracket = Fraction(-1, 2), (-1.0, 0.0)
    first, second = (abs(rule.error_constant) for rule in pair.rules)
    constant = (abs(1 + blend) * first + abs(blend) * second) * math.factorial(pair.order)
    return Scheme(
        pair, pair.order, len(nodes), nodes, weights, float(blend), bracket, _rounded_up(constant)
    )


@lru_cache(maxsize=16)
def from_pair(pair: Pair) -> Scheme:
    return _scheme(pair, pair.nodes, pair.weights)


@lru_cache(maxsize=16)
def with_witnesses(pair: Pair) -> Scheme:
    """The pair, with a node of no weight added near each end if its own cannot test the sign."""
    if from_pair(pair).tests_sign:
        return from_pair(pair)
    nodes = pair.nodes
    added = [(2 * nodes[0] + nodes[1]) / 3, (2 * nodes[-1] + nodes[-2]) / 3]
    places = [1, len(nodes) - 1]
    return _scheme(pair, np.insert(nodes, places, added), np.insert(pair.weights, places, 0, 1))


@lru_cache(maxsize=16)
def gauss(order: int) -> Scheme:
    """The Gauss rule alone: with a proven derivative it needs no partner."""
    rule = gauss_lobatto(order=order).rules[0]
    constant = _rounded_up(rule.error_constant * math.factorial(order))
    weights = np.stack([rule.weights, rule.weights])
    return Scheme(rule, order, order // 2, rule.nodes, weights, 0, (0, 0), constant)
