"""Random integrands of two and three variables: bounds hold whatever the budget.

Each is a sum of products of functions of one variable, seen through a shear that mixes the
variables and moves the inner limits. So its integral is known in closed form.
"""

import math

import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from tests.outcomes import assert_holds

FINITE = [  # Functions of u and c, each with an antiderivative.
    (lambda u, c: np.exp(c * u), lambda u, c: mp.exp(c * u) / c),
    (lambda u, c: np.cos(9 * c * u), lambda u, c: mp.sin(9 * c * u) / (9 * c)),
    (lambda u, c: c / (c * c + 64 * u * u), lambda u, c: mp.atan(8 * u / c) / 8),
    (lambda u, c: abs(u - c), lambda u, c: (u - c) * abs(u - c) / 2),
    (lambda u, c: np.where(u > c, 1.0, 0.0), lambda u, c: max(u - c, 0)),
    (lambda u, c: abs(u) ** c, lambda u, c: u * abs(u) ** c / (c + 1)),
]
DECAYING = [
    (lambda u, c: np.exp(-((u - c) ** 2)), lambda u, c: mp.sqrt(mp.pi) / 2 * mp.erf(u - c)),
    (lambda u, c: c / (c * c + u * u), lambda u, c: mp.atan(u / c)),
    (lambda u, c: np.exp(-c * abs(u)), lambda u, c: -mp.sign(u) * mp.expm1(-c * abs(u)) / c),
    (lambda u, c: (1 + abs(u)) ** -(1 + c), lambda u, c: mp.sign(u) * (1 - (1 + abs(u)) ** -c) / c),
]


def drawn(rng, count):
    """Returns f, its ranges and its integral. All numbers are short, so sums of them are exact."""
    ends = rng.choice(
        [0, 1, -0.5, 2.25, 0.75, np.inf, -np.inf], (count, 2), p=[0.15] * 5 + [0.125] * 2
    )
    shears = rng.choice([0, 0, 0.5, -1], count)
    kinds = [DECAYING if np.isinf(pair).any() else FINITE + DECAYING for pair in ends]
    terms = [
        [(*kind[rng.integers(len(kind))], rng.integers(2, 16) / 8) for kind in kinds]
        for _ in range(rng.integers(1, 3))
    ]

    def f(*x):
        us = [v - shears[n] * x[n - 1] if n and shears[n] else v for n, v in enumerate(x)]
        products = (math.prod(g(u, c) for u, (g, _, c) in zip(us, t, strict=True)) for t in terms)
        return sum((-0.5) ** n * product for n, product in enumerate(products))

    def limit(n, end):
        return (lambda *x: end + shears[n] * x[-1]) if n and shears[n] and np.isfinite(end) else end

    def integral(term):
        pairs = zip(term, ends, strict=True)
        return math.prod(
            G(mp.mpf(b), mp.mpf(c)) - G(mp.mpf(a), mp.mpf(c)) for (_, G, c), (a, b) in pairs
        )

    with mp.workdps(40):
        exact = float(sum((-0.5) ** n * integral(term) for n, term in enumerate(terms)))
    return f, [[limit(n, end) for end in pair] for n, pair in enumerate(ends)], exact


def trial(seed):
    """Checks one integral, and returns whether it was proven."""
    rng = np.random.default_rng(seed)
    count, dtype = rng.choice([2, 2, 3]), rng.choice(["float64", "float64", "float32"])
    f, ranges, exact = drawn(rng, count)
    budget = int(10 ** rng.uniform(0, 3.5 + 0.7 * count))
    rtol = 10 ** -rng.uniform(1, 12)
    found = bq.enclose_nd(f, ranges, rtol=rtol, max_evals=budget, dtype=dtype, backend="numpy")
    assert_holds(bq.Enclosure(*(np.float64(field) for field in found)), exact)
    return found.guarantee == bq.Guarantee.PROVEN


def test_bounds_hold():
    assert sum(map(trial, range(30))) >= 12


@pytest.mark.slow
def test_bounds_hold_for_many():
    assert sum(map(trial, range(30, 300))) >= 120
