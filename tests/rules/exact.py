"""Peano kernels straight from their definition, with SymPy: the package's own go another way."""

from fractions import Fraction
from itertools import pairwise
from math import comb, factorial

import sympy

T = sympy.Symbol("t")


def exact_weights(rule) -> dict[Fraction, Fraction]:
    """The rule as {node: weight}, ascending."""
    n = rule.n
    first = Fraction(1, 2) if rule.scheme.base == "midpoint" else Fraction(0)
    steps = {k + first: Fraction(1) for k in range(n)} | rule.scheme.changed_weights(n)
    return {u / n: weight / n for u, weight in sorted(steps.items()) if weight}


def combination(pair, c) -> dict[Fraction, Fraction]:
    """(c + 1) Q' - c Q''."""
    fine, coarse = map(exact_weights, pair.rules)
    return {x: (c + 1) * fine.get(x, 0) - c * coarse.get(x, 0) for x in fine | coarse}


def remainder(weights, degree: int) -> Fraction:
    """I - Q for x**degree."""
    return Fraction(1, degree + 1) - sum(w * x**degree for x, w in weights.items())


def kernel(weights, order: int, t: Fraction, integrated: bool = False) -> Fraction:
    degree = order + integrated
    powers = sum(w * (t - x) ** (degree - 1) for x, w in weights.items() if x < t)
    return (t**degree - degree * powers) / factorial(degree)


def definite_sign(weights, order: int) -> int:
    """+1 or -1 if the rule is definite of this order, else 0."""
    if any(remainder(weights, degree) for degree in range(order)):
        return 0
    coefficients = [Fraction(1)] + [Fraction(0)] * order
    seen = set()
    for start, end in pairwise(sorted({Fraction(0), Fraction(1), *weights})):
        for k in range(order):
            coefficients[k + 1] -= (
                order * weights.get(start, 0) * comb(order - 1, k) * (-start) ** k
            )
        piece = sympy.Poly.from_list(coefficients, T, domain=sympy.QQ)
        scale, factors = piece.sqf_list()
        sign = sympy.sign(scale)
        for factor in (factor for factor, multiplicity in factors if multiplicity % 2):
            at_ends = sum(factor.eval(x) == 0 for x in (start, end))
            if factor.count_roots(start, end) > at_ends:
                return 0
            sign *= sympy.sign(factor.eval((start + end) / 2))
        seen.add(int(sign))
    return seen.pop() if len(seen) == 1 else 0
