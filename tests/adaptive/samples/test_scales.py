"""Samples find mass at any scale that floats hold."""

import math
from functools import partial

import numpy as np
import pytest

import batchquad as bq

INF = np.inf
enclose = partial(bq.enclose, check="samples", backend="numpy")

SHAPES = {
    "decay": (lambda u: np.exp(-u), 0, INF, 1),
    "zero at the end": (lambda u: u**3 * np.exp(-u), 0, INF, 6),
    "singular": (lambda u: np.exp(-u) / np.sqrt(u), 0, INF, math.sqrt(math.pi)),
    "heavy tails": (lambda u: 1 / (1 + u * u), -INF, INF, math.pi),
    "negative side": (lambda u: np.exp(u), -INF, -1, math.exp(-1)),
    "bell off the end": (lambda u: np.exp(-((30 * u - 40) ** 2)), 0, INF, math.sqrt(math.pi) / 30),
    "wien": (lambda u: u**-5 / np.expm1(1 / u), 0, INF, math.pi**4 / 15),
}


def assert_right(r, exact, rtol=1e-8):
    r = bq.Enclosure(*map(np.asarray, r))
    assert not r.status.any()
    assert np.all(abs(r.estimate - exact) <= r.error + 1e-11 * abs(exact))
    assert np.all(r.error <= rtol * abs(r.estimate))


@pytest.mark.parametrize("name", SHAPES)
def test_any_scale(name, rng):
    f, a, b, exact = SHAPES[name]
    s = 10 ** rng.uniform(-280, 280, 100)
    assert_right(enclose(lambda x, s: f(x / s), a * s, b * s, (s,)), exact * s)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dtype", "decades", "rtol"), [("f4", 25, 1e-4), ("f8", 280, 1e-8)])
def test_any_scale_in_each_dtype_and_backend(backend, dtype, decades, rtol):
    s = np.logspace(-decades, decades, 41).astype(dtype)
    assert_right(enclose(lambda x, s: np.exp(-x / s), 0, INF, (s,), backend=backend), s, rtol)


@pytest.mark.parametrize(
    ("a", "b", "sides", "background"), [(0, 1, 1, 0), (0, 1, 1, 1), (-5, 0, 1, 1), (-1, 3, 2, 0)]
)
def test_mass_beside_zero_in_a_finite_range(a, b, sides, background):
    s = np.logspace(-150, -10, 15)
    r = enclose(lambda x, s: background + np.exp(-abs(x) / s) / s, a, b, (s,))
    assert_right(r, sides + background * (b - a))


def test_two_scales_far_apart():
    s = np.array([1e-100, 1e-20, 1e40, 1e100])
    assert_right(enclose(lambda x, s: np.exp(-x) + np.exp(-x / s) / s, 0, INF, (s,)), 2)


def test_a_plateau_of_one_over_x_that_ends():
    assert_right(
        enclose(lambda x: np.exp(-x / 1e40) / (1 + x), 0, INF), math.log(1e40) - np.euler_gamma
    )


def test_si_units():
    fermi = enclose(lambda x: 1 / (np.exp((x - 1.602e-19) / 4.142e-21) + 1), 1.442e-19, INF)
    assert_right(fermi, 4.142e-21 * math.log1p(math.exp(1.6e-20 / 4.142e-21)))
    planck = enclose(lambda x: x**-5 / (np.exp(2.5e-6 / x) - 1), 0, 2e10)
    assert_right(planck, math.pi**4 / 15 / 2.5e-6**4)


@pytest.mark.parametrize("f", [np.cos, np.sqrt, lambda u: np.exp(-u * u)])
@pytest.mark.parametrize(("a", "b"), [(0, 30), (1, 70)])
def test_a_finite_range_scales_by_powers_of_two(f, a, b):
    s = 2.0 ** np.array([0, -600, -40, 70, 600])
    r = enclose(lambda x, s: f(x / s), a * s, b * s, (s,))
    assert not r.status.any() and (r.guarantee == r.guarantee[0]).all()
    np.testing.assert_allclose(r.estimate / s, r.estimate[0], rtol=1e-12)
    np.testing.assert_allclose(r.error / s, r.error[0], rtol=0.25)


@pytest.mark.parametrize("b", [1, INF])
def test_zero_is_still_an_answer(b):
    r = enclose(lambda x: 0 * x, 0, b)
    assert (r.estimate, r.error, r.status) == (0, 0, bq.Status.OK) and r.evaluations < 4000
