"""Polynomials with their like terms collected, so that a range counts each power of x once."""

import math
from collections import Counter
from fractions import Fraction
from functools import reduce
from operator import add, and_, mul
from typing import TypeAlias

from batchquad.tracing.graph import ONE, ZERO, Node, constant

_MOST_TERMS = 32
_DEEPEST = 12

Term: TypeAlias = tuple[Fraction, Counter[Node]]
"""A number, and other factors with their exponents."""


def _terms(u: Node, fully: bool, depth: int = _DEEPEST) -> list[Term]:
    """Unless `fully`, sums of parameters and products of sums stay whole, as they may cancel."""
    if u.scalar is not None and math.isfinite(u.scalar):
        return [(Fraction(u.scalar), Counter())]
    is_sum = u.op in ("add", "sub") and (fully or u.varies)
    if depth and (is_sum or u.op in ("neg", "mul") or (u.op == "power" and u.detail == 2)):
        first, last = (_terms(v, fully, depth - 1) for v in (u.args[0], u.args[-1]))
        last = [(-c, factors) for c, factors in last] if u.op in ("neg", "sub") else last
        if is_sum or u.op == "neg":
            terms = first * is_sum + last
        else:
            terms = [(c * d, v + w) for c, v in first for d, w in last]
        if len(terms) <= _MOST_TERMS and (fully or len(terms) < len(first + last) + is_sum):
            return terms
    return [(Fraction(1), Counter({u: 1}))]


def _number(c: Fraction) -> Node:
    """Exactly, as a sum of floats. It raises OverflowError if there is none."""
    if c and not float(c):
        raise OverflowError
    return constant(float(c)) + _number(c - Fraction(float(c))) if c else ZERO


def _product(factors: Counter[Node]) -> Node:
    return reduce(mul, [u**n for u, n in factors.items()], ONE)


def _by_powers(terms: list[Term]) -> list[list[Term]]:
    groups: dict[frozenset[tuple[Node, int]], list[Term]] = {}
    for term in terms:
        groups.setdefault(frozenset(i for i in term[1].items() if i[0].varies), []).append(term)
    return list(groups.values())


def _sum(terms: list[Term]) -> Node | None:
    """Common factors are taken out of each coefficient. No factor is dropped."""
    total = ZERO
    for group in _by_powers(terms):
        common = reduce(and_, [factors for _, factors in group])
        try:
            rest = reduce(add, [_number(c) * _product(factors - common) for c, factors in group])
        except OverflowError:
            return None
        varying = Counter({u: n for u, n in common.items() if u.varies})
        total += _product(common - varying) * rest * _product(varying)
    return total


def collected(u: Node) -> Node:
    """The same function, with one term for each power of x if it had more."""
    terms = _terms(u, False)
    repeats = (any(v.varies for v in group[0][1]) for group in _by_powers(terms) if group[1:])
    return (any(repeats) and _sum(terms)) or u


def remainder(u: Node, v: Node) -> Node | None:
    """u - v where both are finite, if that takes no more terms than u has."""
    sums: dict[frozenset[tuple[Node, int]], Fraction] = {}
    order = {}  # A set has none, and the order of factors decides their rounding.
    for sign, node in ((1, u), (-1, v)):
        known = len(sums)
        for c, factors in _terms(node, True):
            key = frozenset(factors.items())
            sums[key], order[key] = sums.get(key, 0) + sign * c, factors
    terms = [(c, order[key]) for key, c in sums.items() if c]
    return _sum(terms) if len(terms) <= known else None
