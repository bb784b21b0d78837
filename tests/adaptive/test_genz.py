"""Genz's six families over the unit cube, with random parameters, against their closed forms."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from tests.outcomes import assert_holds, assert_proven


def dot(x, a):
    return sum(u * v for u, v in zip(x, a, strict=True))


def each(g, *columns):
    return math.prod(map(g, *columns))


def corner_peak(a, u):
    corners = itertools.product((0, 1), repeat=len(a))
    total = sum((-1) ** sum(corner) / (1 + dot(corner, a)) for corner in corners)
    return total / math.factorial(len(a)) / math.prod(a)


FAMILIES = {  # The sum of the a, which sets the difficulty; f; and its integral.
    "oscillatory": (
        9,
        lambda x, a, u: np.cos(6 * u[0] + dot(x, a)),
        lambda a, u: mp.cos(6 * u[0] + sum(a) / 2) * each(lambda a: mp.sinc(a / 2), a),
    ),
    "product peak": (
        7.25,
        lambda x, a, u: each(lambda x, a, u: 1 / (a**-2 + (x - u) ** 2), x, a, u),
        lambda a, u: each(lambda a, u: a * (mp.atan(a * (1 - u)) + mp.atan(a * u)), a, u),
    ),
    "corner peak": (1.85, lambda x, a, u: (1 + dot(x, a)) ** -(len(x) + 1), corner_peak),
    "Gaussian": (
        7.03,
        lambda x, a, u: np.exp(-sum(map(lambda x, a, u: (a * (x - u)) ** 2, x, a, u))),
        lambda a, u: each(
            lambda a, u: mp.sqrt(mp.pi) / (2 * a) * (mp.erf(a * (1 - u)) + mp.erf(a * u)), a, u
        ),
    ),
    "kinks": (
        20.4,
        lambda x, a, u: np.exp(-sum(map(lambda x, a, u: a * abs(x - u), x, a, u))),
        lambda a, u: each(lambda a, u: (2 - mp.exp(-a * u) - mp.exp(a * (u - 1))) / a, a, u),
    ),
    "jumps": (
        4.3,
        lambda x, a, u: np.where((x[0] > u[0]) | (x[1] > u[1]), 0, np.exp(dot(x, a))),
        lambda a, u: each(lambda a, u: mp.expm1(a * u) / a, a, [*u[:2], 1, 1]),
    ),
}


def drawn(name, count, members, rng):
    """Returns f, its arguments and the exact integrals."""
    difficulty, f, exact = FAMILIES[name]
    a, u = rng.uniform(0.05, 1, (2, count, members))
    a *= difficulty / a.sum(axis=0)
    with mp.workdps(40):
        rows = ([list(map(mp.mpf, v)) for v in pair] for pair in zip(a.T, u.T, strict=True))
        truth = np.array([float(exact(*row)) for row in rows])
    return lambda *v: f(v[:count], v[count : 2 * count], v[2 * count :]), (*a, *u), truth


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("name", FAMILIES)
def test_proven(name, count, rng):
    f, args, truth = drawn(name, count, {2: 12, 3: 3, 4: 2}[count], rng)
    rtol = 1e-6 if count == 4 else 1e-8
    assert_proven(bq.enclose_nd(f, [(0, 1)] * count, args, rtol=rtol), truth, rtol)


@pytest.mark.parametrize("name", FAMILIES)
def test_starved(name, rng):
    f, args, truth = drawn(name, 3, 4, rng)
    for budget in (1, 30, 5000):
        found = bq.enclose_nd(f, [(0, 1)] * 3, args, rtol=1e-12, max_evals=budget)
        assert_holds(found, truth)
        assert (found.evaluations <= budget).all()


def scattering(x, y, q):
    sides = 17.5 * np.sin(x) * np.cos(y), 37.5 * np.sin(x) * np.sin(y), 200 * np.cos(x)
    return math.prod(np.sinc(q * side / np.pi) for side in sides) ** 2 * np.sin(x)


def by_gauss(f, top, *args):
    nodes, weights = np.polynomial.legendre.leggauss(120)
    t, w = (nodes + 1) / 2, weights / 2
    return np.array(
        [w @ f(top * t[:, None], top * t, *row) @ w * top**2 for row in zip(*args, strict=True)]
    )


def test_a_sweep_of_orientation_averages(rng):
    q = np.exp(rng.uniform(np.log(0.001), np.log(0.2), 300))
    found = bq.enclose_nd(scattering, [(0, np.pi / 2)] * 2, (q,))
    assert_proven(found, by_gauss(scattering, np.pi / 2, q), slack=1e-12)


def test_a_sweep_over_a_triangle(rng):
    p = np.exp(rng.uniform(np.log(0.1), np.log(30), 2000))
    ranges = [(0, 1), (0, lambda x, p: x)]
    found = bq.enclose_nd(lambda x, y, p: np.exp(-p * (x * x + y * y)), ranges, (p,))
    assert_proven(found, np.pi / (8 * p) * np.vectorize(math.erf)(np.sqrt(p)) ** 2, slack=1e-14)


def test_a_sweep_of_peaks_in_a_cube(rng):
    s, u = rng.uniform(0.4, 1, 200), rng.uniform(0.1, 0.9, 200)

    def f(x, y, z, s, u):
        return each(lambda x, u: 1 / (s * s + (x - u) ** 2), (x, y, z), (u, u, 0.5))

    exact = each(lambda u: (np.arctan((1 - u) / s) + np.arctan(u / s)) / s, (u, u, 0.5))
    assert_proven(bq.enclose_nd(f, [(0, 1)] * 3, (s, u)), exact, slack=1e-14)
