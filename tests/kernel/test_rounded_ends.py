"""Limits that are roots of a radicand only up to rounding."""

from math import pi

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special as sp

import batchquad as bq
from tests.outcomes import assert_fails, assert_solved

P = np.linspace(0.11, 0.93, 24)
# Each row: f, the limits from p, and the integral between the true roots.
CASES = {
    "Kepler": (
        lambda x, e: (2 / x - 1 - (1 - e * e) / x**2) ** -0.5,
        lambda e: (1 - e, 1 + e),
        lambda e: pi + 0 * e,
    ),
    "oscillator": (
        lambda x, p: 1 / np.sqrt(p - x * x),
        lambda p: (-np.sqrt(p), np.sqrt(p)),
        lambda p: pi + 0 * p,
    ),
    "quartic": (
        lambda x, p: 1 / np.sqrt(p - x**4),
        lambda p: (0, p**0.25),
        lambda p: sp.beta(0.25, 0.5) / 4 / p**0.25,
    ),
    "pendulum": (
        lambda x, p: 1 / np.sqrt(np.cos(x) - p),
        lambda p: (0, np.arccos(p)),
        lambda p: np.sqrt(2) * sp.ellipk((1 - p) / 2),
    ),
    "Morse": (
        lambda x, p: 1 / np.sqrt(p * p - (1 - np.exp(-x)) ** 2),
        lambda p: (-np.log1p(p), -np.log1p(-p)),
        lambda p: pi / np.sqrt(1 - p * p),
    ),
    "area, reversed": (
        lambda x, p: np.sqrt(p - x * x),
        lambda p: (np.sqrt(p), 0),
        lambda p: -pi * p / 4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_solved(name):
    f, limits, exact = CASES[name]
    r = bq.enclose(f, *limits(P), (P,), rtol=1e-6)
    assert (r.status == bq.Status.OK).all()
    # A proof is of the integral to the rounded limit, which may stop short of the root.
    proven = r.guarantee == bq.Guarantee.PROVEN
    assert (abs(r.estimate - exact(P)) <= r.error + 1e-7 * proven).all()


def test_a_proof_is_of_the_limit_as_it_was_given():
    b = np.sqrt(P)
    r = bq.enclose(lambda x, p: 1 / np.sqrt(p - x * x), 0, b, (P,), rtol=1e-6)
    for n in (r.guarantee == bq.Guarantee.PROVEN).nonzero()[0]:
        with mp.workdps(40):
            assert mp.mpf(b[n]) ** 2 <= P[n]
            assert r.lower[n] <= mp.asin(b[n] / mp.sqrt(P[n])) <= r.upper[n]
    assert (r.status == bq.Status.OK).all()


def test_a_limit_that_is_plainly_not_the_root():
    def f(x, p):
        return 1 / np.sqrt(p - x * x)

    assert_fails(bq.enclose(f, 0, np.sqrt(P) * (1 + 1e-12), (P,)))
    short = bq.enclose(f, 0, np.sqrt(P) * (1 - 1e-10), (P,), rtol=1e-6)
    assert_solved(short, np.arcsin(1 - 1e-10), 1e-6, slack=1e-10)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_pole_at_a_rounded_root_is_not_ok(power):
    r = bq.enclose(lambda x, p: (p - x * x) ** -power, 0, np.sqrt(P), (P,), rtol=1e-6)
    assert (r.status != bq.Status.OK).all()


@pytest.mark.slow
def test_under_jit():
    def to_turning_point(p, share):
        b = share * jnp.sqrt(p)
        return bq.enclose(lambda x, p: 1 / jnp.sqrt(p - x * x), 0, b, (p,), rtol=1e-6)

    with jax.enable_x64():
        compiled = jax.jit(to_turning_point)
        whole, part = (jax.device_get(compiled(P, share)) for share in (1.0, 0.5))
    assert not whole.status.any() and (abs(whole.estimate - pi / 2) <= whole.error).all()
    assert not part.status.any() and (part.guarantee == bq.Guarantee.PROVEN).all()
    assert (abs(part.estimate - pi / 6) <= part.error + 1e-15).all()


def test_a_parameter_that_only_rounds_to_a_root_is_not_taken_for_one():
    n, b = np.array([16, 2**24 + 1]), np.array([4, 4096])
    r = bq.enclose(lambda x, n: 1 / np.sqrt(n - x * x), 0, b, (n,), dtype="float32")
    exact = np.arcsin(b / np.sqrt(n))
    assert ((r.lower <= exact) & (exact <= r.upper)).all()
    assert r.guarantee[0] == bq.Guarantee.PROVEN


@pytest.mark.parametrize("size", [pytest.param(24, marks=pytest.mark.slow), 2000])
def test_an_orbit_under_jit(size):
    (f, limits, _), e = CASES["Kepler"], np.linspace(0.1, 0.9, size)
    with jax.enable_x64():
        r = jax.device_get(jax.jit(lambda e: bq.enclose(f, *limits(e), (e,), rtol=1e-6))(e))
    assert_solved(r, pi, 1e-6)
    assert r.evaluations.mean() < 400
