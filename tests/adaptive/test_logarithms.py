"""`log=True`, against closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import batchquad as bq


def assert_proven(r, exact):
    assert not r.status.any() and (r.guarantee == bq.Guarantee.PROVEN).all()
    assert np.all(r.error <= 1e-8)
    for lower, upper, value in zip(r.lower.ravel(), r.upper.ravel(), exact, strict=True):
        assert mpmath.mpf(float(lower)) <= value <= mpmath.mpf(float(upper))


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workdps(40):
        yield


@pytest.mark.parametrize("xp", [np, jnp])
def test_factorials_beyond_the_range_of_floats(xp):
    n = np.array([-0.5, 0, 3, 170, 1e3, 1e4, 1e5, 1e6])
    r = bq.enclose(lambda x, n: n * xp.log(x) - x, 0, np.inf, (n,), log=True)
    assert_proven(r, [mpmath.loggamma(mpmath.mpf(v) + 1) for v in n])


@pytest.mark.parametrize("n", [np.linspace(1, 60, 3000), np.append(np.linspace(1, 9, 500), 3e3)])
def test_sweeps_share_an_offset_where_they_can(n):
    r = bq.enclose(lambda x, n: n * np.log(x) - x, 0, np.inf, (n,), log=True)
    assert_proven(r, [mpmath.loggamma(mpmath.mpf(v) + 1) for v in n])


def test_a_survival_model():
    def f(x):
        return 0.3 * np.log(x) - x**1.3 - 1.1 * x**0.8 + 1.2 * x**1.4

    r = bq.enclose(f, 0, 1000, log=True)
    assert (r.status, r.guarantee) == (bq.Status.OK, bq.Guarantee.PROVEN)
    assert abs(r.estimate - np.log(4.9618750076) - 4689 * np.log(10)) < 1e-8
    assert bq.enclose(lambda x: np.exp(f(x)), 0, 1000).status == bq.Status.NON_FINITE


def test_a_binomial_likelihood_and_narrow_peaks_far_below_one():
    k = np.array([3.0, 2e3, 4e4])
    r = bq.enclose(lambda x, k: k * np.log(x) + 2 * k * np.log1p(-x), 0, 1, (k,), log=True)
    assert_proven(r, [mpmath.log(mpmath.beta(v + 1, 2 * v + 1)) for v in k])
    c = np.array([-3e4, 0.3, 77])
    r = bq.enclose(lambda x, c: -5e3 - np.square((x - c) * 64), -np.inf, np.inf, (c,), log=True)
    assert_proven(r, [mpmath.log(mpmath.sqrt(mpmath.pi) / 64) - 5000] * 3)


def test_many_observations_are_bounded_by_their_slope(rng):
    y = rng.normal(0.3, 1, 2000)
    r = bq.enclose(lambda x: -0.5 * np.sum((y - x) ** 2), np.array([-np.inf]), np.inf, log=True)
    y = [mpmath.mpf(v) for v in y]
    spread = sum(v * v for v in y) - sum(y) ** 2 / 2000
    assert_proven(r, [mpmath.log(2 * mpmath.pi / 2000) / 2 - spread / 2])
    assert r.evaluations < 1500


def test_minus_infinity_is_a_value_and_arrays_have_an_offset_each():
    def f(x):
        return np.where(x > 0.5, np.array([-2e3, 0, 2e3]) - x, -np.inf)

    r = bq.enclose(f, 0, 1, log=True)
    assert_proven(r, [v + mpmath.log(mpmath.exp(-0.5) - mpmath.exp(-1)) for v in (-2000, 0, 2000)])


def test_empty_reversed_undefined_and_divergent():
    a, b = np.array([[1, 1, -1, 1], [1, 0, 1, np.inf]])
    r = bq.enclose(lambda x: special.xlogy(0.5, x), a, b, log=True)
    assert r.estimate[0] == r.upper[0] == -np.inf and r.status[0] == bq.Status.OK
    assert r.status[1:].all() and (r.upper[1:] == np.inf).all()


@pytest.mark.slow
def test_under_jit():
    n = np.array([0.5, 400, 3e3])
    with jax.enable_x64(True):
        f = jax.jit(lambda n: bq.enclose(lambda x, n: n * jnp.log(x) - x, 0, np.inf, n, log=True))
        r = jax.tree.map(np.asarray, f(n))
    assert_proven(r, [mpmath.loggamma(v + 1) for v in n])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sweep_with_its_mass_at_a_limit_shares_proofs(sign, rng):
    c, k = rng.uniform(5, 10, 3000), rng.uniform(-1e3, 1e3, 3000)
    r = bq.enclose(lambda x, c, k: k + sign * c * x * x / 2 + np.log(x), 30, 90, (c, k), log=True)
    exact = [
        k + mpmath.log(sign * (mpmath.exp(sign * c * 4050) - mpmath.exp(sign * c * 450)) / c)
        for c, k in zip(map(mpmath.mpf, c), map(mpmath.mpf, k), strict=True)
    ]
    assert_proven(r, exact)
    assert r.evaluations.mean() < 200


def test_a_sweep_that_is_infinite_at_the_limit_with_its_mass():
    c = np.linspace(100, 2000, 300)
    r = bq.enclose(lambda x, c: c * x - 0.5 * np.log(1 - x), -np.inf, 1, (c,), log=True)
    assert_proven(r, [v + mpmath.log(mpmath.pi / v) / 2 for v in map(mpmath.mpf, c)])


def test_a_term_that_is_used_again_and_again_is_taken_apart_once():
    def compounded(x, c):
        u = c * x
        for _ in range(40):
            u = u + u / 1024
        return u

    c = np.linspace(5, 10, 300)
    rates = [mpmath.mpf(v) * (1 + mpmath.mpf(1) / 1024) ** 40 for v in c]
    r = bq.enclose(compounded, 0, 200, (c,), log=True)
    assert_proven(r, [mpmath.log(mpmath.expm1(200 * k) / k) for k in rates])
