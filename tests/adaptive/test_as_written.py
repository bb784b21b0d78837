"""Kinds of integrand that are proven as their users write them, with no hints."""

from functools import partial
from math import inf, pi, sqrt

import jax.scipy.stats
import numpy as np
import pytest
import scipy.special as sp

import batchquad as bq
from tests.outcomes import assert_proven, in_both

P = np.array([0.3, 1.0, 1.7, 2.9])


def series(coefficient):
    """The integral from 0 to p of the sum of coefficient(k) x^(2 k)."""
    return lambda p: sum(coefficient(k) * p ** (2 * k + 1) / (2 * k + 1) for k in range(20))


def entropy(xp, x, p):
    density = xp.exp(-((x / p) ** 2) / 2) / (p * sqrt(2 * pi))
    return -density * xp.log(density)


def factorial(n):
    return sp.factorial(n, exact=False)


BUMP = 0.44399381616807943782
"""The integral of exp(-1 / (1 - x^2)) over [-1, 1]."""

# Each row: f(xp, x, p), the limits from p, and the integral from p.
MOVING_ENDS = {
    "Abel": (
        lambda xp, x, p: 1 / (x * xp.sqrt(x * x - p * p)),
        lambda p: (p, inf),
        lambda p: pi / 2 / p,
    ),
    "Abel of a bell": (
        lambda xp, x, p: 2 * x * xp.exp(-(x**2)) / xp.sqrt(x**2 - p**2),
        lambda p: (p, inf),
        lambda p: sqrt(pi) * np.exp(-p * p),
    ),
    "both ends": (lambda xp, x, p: (p**2 - x**2) ** -0.5, lambda p: (-p, p), lambda p: pi + 0 * p),
    "as a quotient": (
        lambda xp, x, p: 1 / xp.sqrt(1 - (x / p) ** 2),
        lambda p: (0, p),
        lambda p: pi / 2 * p,
    ),
    "as factors": (
        lambda xp, x, p: 1 / xp.sqrt((x - p) * (4 - x)),
        lambda p: (p, 4),
        lambda p: pi + 0 * p,
    ),
    "quartic": (
        lambda xp, x, p: 1 / xp.sqrt(p**4 - x**4),
        lambda p: (0, p),
        lambda p: sp.beta(0.25, 0.5) / 4 / p,
    ),
}
TAILS = {
    "call payoff": (
        lambda xp, x, p: xp.maximum(xp.exp(x - 0.5) - p, 0) * xp.exp(-x * x / 2) / sqrt(2 * pi),
        lambda p: (-inf, inf),
        lambda p: sp.ndtr(0.5 - np.log(p)) - p * sp.ndtr(-0.5 - np.log(p)),
    ),
    "Fermi-Dirac": (
        lambda xp, x, p: 1 / (xp.exp(x - 300 * p) + 1),
        lambda p: (0, inf),
        lambda p: np.logaddexp(0, 300 * p),
    ),
    "logistic density": (
        lambda xp, x, p: xp.exp(p * x) / (1 + xp.exp(p * x)) ** 2,
        lambda p: (-inf, inf),
        lambda p: 1 / p,
    ),
    "entropy": (entropy, lambda p: (-inf, inf), lambda p: np.log(p * sqrt(2 * pi * np.e))),
    "entropy on a wide range": (
        entropy,
        lambda p: (-500, 900),
        lambda p: np.log(p * sqrt(2 * pi * np.e)),
    ),
    "cosh over cosh": (
        lambda xp, x, p: xp.cosh(p * x) / xp.cosh(4 * x),
        lambda p: (0, inf),
        lambda p: pi / 8 / np.cos(pi * p / 8),
    ),
    "Gumbel": (lambda xp, x, p: xp.exp(p * x - xp.exp(x)), lambda p: (-inf, inf), sp.gamma),
    "log-normal": (
        lambda xp, x, p: xp.exp(-((xp.log(x) / p) ** 2) / 2),
        lambda p: (0, inf),
        lambda p: p * sqrt(2 * pi) * np.exp(p * p / 2),
    ),
    "high power": (
        lambda xp, x, p: x**60 * xp.exp(-p * x),
        lambda p: (0, inf),
        lambda p: factorial(60) / p**61,
    ),
}
FAR_MASS = {
    "narrow sech": (
        lambda xp, x, p: xp.exp(-9 * x) + 1 / xp.cosh(5000 * p * (x - 0.3)),
        lambda p: (0, 1),
        lambda p: -np.expm1(-9) / 9 + pi / (5000 * p),
    ),
    "far bell": (
        lambda xp, x, p: xp.exp(-((x - 1e6 * p) ** 2) / 2),
        lambda p: (-inf, inf),
        lambda p: sqrt(2 * pi) + 0 * p,
    ),
    "far Lorentzian": (
        lambda xp, x, p: 1 / (1 + (x + 1e5 * p) ** 2),
        lambda p: (-inf, inf),
        lambda p: pi + 0 * p,
    ),
    "two far bells": (
        lambda xp, x, p: xp.exp(-((x - 3e4 * p) ** 2)) + xp.exp(-((x + 700) ** 2) * 1e4),
        lambda p: (-inf, inf),
        lambda p: 1.01 * sqrt(pi) + 0 * p,
    ),
}
CANCELLING = {
    "third order": (
        lambda xp, x, p: (x - xp.sin(x)) / x**3,
        lambda p: (0, p),
        series(lambda k: (-1) ** k / factorial(2 * k + 3)),
    ),
    "third order, inside": (
        lambda xp, x, p: (xp.sinh(x) - x) / x**3 / 2,
        lambda p: (-p, p),
        series(lambda k: 1 / factorial(2 * k + 3)),
    ),
    "fourth order": (
        lambda xp, x, p: (xp.cos(x) - 1 + x**2 / 2) / x**4,
        lambda p: (0, p),
        series(lambda k: (-1) ** k / factorial(2 * k + 4)),
    ),
    "top hat": (
        lambda xp, x, p: 3 * (xp.sin(p * x) - p * x * xp.cos(p * x)) / (p * x) ** 3,
        lambda p: (0, 1),
        lambda p: series(lambda k: (-1) ** k * (6 * k + 6) / factorial(2 * k + 3))(p) / p,
    ),
    "away from zero": (
        lambda xp, x, p: (1 - xp.cos(x - p)) / (x - p) ** 2,
        lambda p: (0, 3),
        lambda p: series(lambda k: (-1) ** k / factorial(2 * k + 2))(np.array([p, 3 - p])).sum(
            axis=0
        ),
    ),
    "exp(u) - 1": (
        lambda xp, x, p: xp.exp(1e-20 * p * x) - 1,
        lambda p: (0, 1),
        lambda p: 0.5e-20 * p,
    ),
    "Planck with exp(u) - 1": (
        lambda xp, x, p: x / (xp.exp(x / p) - 1),
        lambda p: (0, inf),
        lambda p: (pi * p) ** 2 / 6,
    ),
    "log(1 + u)": (
        lambda xp, x, p: p * xp.log(1 + x) / x,
        lambda p: (0, 1),
        lambda p: p * pi**2 / 12,
    ),
    "log(x) / (x - 1)": (
        lambda xp, x, p: p * xp.log(x) / (x - 1),
        lambda p: (0, 1),
        lambda p: p * pi**2 / 6,
    ),
}
COMPLEX = {
    "root": (
        lambda xp, x, p: xp.exp(-xp.sqrt(p + 1j * x)) / xp.sqrt(p + 1j * x),
        lambda p: (0, inf),
        lambda p: -2j * np.exp(-np.sqrt(p)),
    ),
    "logarithm": (
        lambda xp, x, p: xp.log(p + 1j * x) / (p + 1j * x) ** 2,
        lambda p: (0, 1e4),
        lambda p: 1j * ((np.log(p + 1e4j) + 1) / (p + 1e4j) - (np.log(p) + 1) / p),
    ),
    "across the cut": (
        lambda xp, x, p: xp.sqrt(-1 + 1j * (x - p)),
        lambda p: (0, 3),
        lambda p: -2j / 3 * ((-1 + 1j * (3 - p)) ** 1.5 - (-1 - 1j * p) ** 1.5 + 2j),
    ),
}
GUARDED = {
    "lognormal by its quantiles": (
        lambda xp, x, p: xp.exp(0.5 * p * bq.special.ndtri(x)),
        lambda p: (0, 1),
        lambda p: np.exp(p * p / 8),
    ),
    "outgoing wave": (
        lambda xp, x, p: xp.cos(p * abs(x - 0.25)) / (1 + x * x),
        lambda p: (-inf, inf),
        lambda p: pi * np.exp(-p) * np.cos(0.25 * p),
    ),
    "bump": (
        lambda xp, x, p: xp.where(abs(x) < p, xp.exp(-1 / (1 - (x / p) ** 2)), 0),
        lambda p: (-3, 3),
        lambda p: BUMP * p,
    ),
    "bump by its square": (
        lambda xp, x, p: xp.where(x**2 < p**2, xp.exp(-(p**2) / (p**2 - x**2)), 0),
        lambda p: (-inf, inf),
        lambda p: BUMP * p,
    ),
    "taper": (
        lambda xp, x, p: xp.where(
            x < p, 1, xp.where(x < 2 * p, xp.cos(pi / 2 * (x / p - 1)) ** 2, 0)
        ),
        lambda p: (0, 6),
        lambda p: 1.5 * p,
    ),
    "half disc": (
        lambda xp, x, p: xp.where(abs(x) <= p, xp.sqrt(1 - (x / p) ** 2), 0),
        lambda p: (-3, 3),
        lambda p: pi / 2 * p,
    ),
    "x log x": (
        lambda xp, x, p: xp.where(x > 0, x * xp.log(x), 0),
        lambda p: (-1, p),
        lambda p: p * p * (np.log(p) / 2 - 0.25),
    ),
    "sinc": (
        lambda xp, x, p: xp.where(x == 0, 1, xp.sin(x) / x),
        lambda p: (-p, p),
        lambda p: 2 * sp.sici(p)[0],
    ),
}
INSIDE = {
    "inverse root": (
        lambda xp, x, p: 1 / xp.sqrt(abs(x - p)),
        lambda p: (0, 3),
        lambda p: 2 * np.sqrt(p) + 2 * np.sqrt(3 - p),
    ),
    "logarithm": (
        lambda xp, x, p: xp.log(abs(x - p)),
        lambda p: (0, 3),
        lambda p: p * np.log(p) + (3 - p) * np.log(3 - p) - 3,
    ),
    "at an irrational point": (
        lambda xp, x, p: abs(x * x - p) ** -0.5,
        lambda p: (0, 2),
        lambda p: pi / 2 + np.arccosh(2 / np.sqrt(p)),
    ),
    "strong": (
        lambda xp, x, p: abs(3 * x - p) ** -0.875,
        lambda p: (0, 1),
        lambda p: 8 / 3 * (p**0.125 + (3 - p) ** 0.125),
    ),
    "cube root": (
        lambda xp, x, p: 1 / xp.cbrt(x - p),
        lambda p: (0, 3),
        lambda p: 1.5 * (np.cbrt(3 - p) ** 2 - np.cbrt(p) ** 2),
    ),
}
CASES = {
    f"{kind}: {name}": case
    for kind, cases in {
        "moving end": MOVING_ENDS,
        "tail": TAILS,
        "mass": FAR_MASS,
        "0/0": CANCELLING,
        "complex": COMPLEX,
        "guard": GUARDED,
        "inside": INSIDE,
    }.items()
    for name, case in cases.items()
}


@in_both
@pytest.mark.parametrize("name", CASES)
def test_proven(name, xp):
    f, limits, exact = CASES[name]
    assert_proven(bq.enclose(partial(f, xp), *limits(P), (P,)), exact(P), slack=1e-13)


@pytest.mark.parametrize("cdf", [sp.ndtr, jax.scipy.stats.norm.cdf], ids=["scipy", "jax"])
def test_the_normal_distribution_function(cdf):
    r = bq.enclose(lambda x, p: cdf(x - p), -inf, 0, (P,))
    assert_proven(r, np.exp(-P * P / 2) / sqrt(2 * pi) - P * sp.ndtr(-P), slack=1e-13)


@in_both
def test_the_derivative_of_abels_projection(xp):
    def f(x, r):
        return 2 * x * xp.exp(-(x**2)) / xp.sqrt(x**2 - r**2)

    with jax.enable_x64(True):
        slope = jax.grad(lambda r: bq.enclose(f, r, inf, (r,)).estimate.sum())(P)
    np.testing.assert_allclose(slope, -2 * sqrt(pi) * P * np.exp(-P * P), rtol=1e-7)


def share(u):
    """Close to 1 for a large u, where the machine computes inf / inf."""
    return np.exp(u) / (1 + np.exp(u))


HIDDEN_NAN = {
    "of x": lambda x, p: share(x) >= 0,
    "of a parameter": lambda x, p: share(p) >= 0,
    "in a bounded function": lambda x, p: np.tanh(share(p)) > -1,
    "beside x": lambda x, p: np.tanh(share(p)) < x,
    "in a flat term": lambda x, p: x + np.exp(-100 - share(x)) > 0,
    "in a branch not taken": lambda x, p: np.maximum(np.tanh(share(x)), x) > 0,
    "times zero": lambda x, p: np.tanh(np.exp(-p) * np.exp(p)) > -1,
    "in a sine": lambda x, p: np.sin(np.exp(x)) < 2,
    "in a table": lambda x, p: np.searchsorted([-3.0, 5.0], np.tanh(share(p))) == 1,
}


@pytest.mark.parametrize("name", HIDDEN_NAN)
def test_a_branch_that_a_nan_from_overflow_takes_is_never_proven(name):
    def f(x, p):
        return np.where(HIDDEN_NAN[name](x, p), np.sin(x), 5)

    for size in (2, 400):
        r = bq.enclose(f, 800, 810, (np.linspace(800, 801, size),), max_evals=1024)
        exact = np.cos(800) - np.cos(810)
        assert ((r.lower <= exact) & (exact <= r.upper)).all()
        assert r.status.all() or np.allclose(r.estimate, exact)


def test_a_parameter_that_overflows_harmlessly_keeps_its_proof():
    r = bq.enclose(lambda x, p: np.cos(x) + x / (1 + np.exp(p)), 0, 1, (np.array([800.0, 900]),))
    assert_proven(r, np.sin(1))
