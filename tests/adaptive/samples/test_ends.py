"""What samples say of ends that diverge, converge too slowly, overflow or oscillate."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import special

import batchquad as bq

INF = np.inf
enclose = partial(bq.enclose, check="samples", backend="numpy")


@pytest.mark.parametrize(
    ("f", "a", "b"),
    [
        (lambda x: 1 / x, 1, INF),
        (lambda x: 1 / x, -1, 0),
        (lambda x: x**-2, 0, 1),
        (lambda x: 1 / (1 - x * x), 0, 1),
        (lambda x: 1 + 0 * x, -INF, 0),
        (lambda x: x / np.sqrt(1 + x * x), 0, INF),  # It overflows to zero.
        (lambda x: (1 + x**8) ** -0.125, 0, INF),
    ],
)
def test_divergence_is_named(f, a, b):
    assert enclose(f, a, b).status == bq.Status.DIVERGENT


@pytest.mark.parametrize(
    ("f", "a", "b", "exact"),
    [
        (lambda x: 1 / (x * np.log(x) ** 2), 2, INF, 1 / math.log(2)),
        (lambda x: 1 / (x * np.log(x) ** 2), 0, 0.5, 1 / math.log(2)),
        (lambda x: 1 / ((1 - x) * np.log(1 - x) ** 2), 0.5, 1, 1 / math.log(2)),
        (lambda x: 1 / (x * np.log(x) ** 2.5), math.e, INF, 2 / 3),
        (lambda x: 1 / (x + 1e-30), 0, 1, math.log(1e30)),
    ],
)
def test_slow_convergence_is_not_divergence(f, a, b, exact):
    r = enclose(f, a, b)
    assert r.status in (bq.Status.OK, bq.Status.ROUNDING_FLOOR)
    assert abs(r.estimate - exact) <= min(r.error, 0.03 * exact)


def test_an_overflow_ends_soon():
    r = enclose(np.exp, 0, INF)
    assert r.status == bq.Status.NON_FINITE and r.evaluations < 20_000


def untraceable(x):
    return np.vectorize(float)(x)


def logistic(x):
    return np.exp(x) / (1 + np.exp(x)) ** 2


def debye(x):
    return x**4 * np.exp(x) / np.expm1(x) ** 2


OVERFLOWING = [
    (debye, 4 * math.pi**4 / 15),
    (logistic, 0.5),
    (lambda x: x * np.sinh(x) / np.cosh(x) ** 2, 0.5 * math.pi),
    (lambda x: np.cosh(x) * np.exp(-1.01 * x), 1.01 / (1.01**2 - 1)),
    (lambda x: 2**x / (1 + 2**x) ** 2, 0.5 / math.log(2)),
    (lambda x: np.log(np.exp(x) * np.exp(x)) * np.exp(-x / 100), 2e4),
]


@pytest.mark.parametrize(("f", "exact"), OVERFLOWING)
def test_exponentials_that_overflow_and_cancel(f, exact):
    r = enclose(f, 0, INF)
    assert r.status == bq.Status.OK and abs(r.estimate - exact) <= r.error


@pytest.mark.slow
def test_the_same_in_compiled_code():
    r = bq.Enclosure(*map(np.asarray, enclose(debye, np.zeros(1), INF, backend="jax")))
    assert r.status == bq.Status.OK and abs(r.estimate - 4 * math.pi**4 / 15) <= r.error


@pytest.mark.parametrize("opaque", [lambda x: x, untraceable], ids=["traced", "called"])
@pytest.mark.parametrize("centre", [1000, 5e4])
def test_nan_in_a_tail_does_not_hide_mass(opaque, centre):
    r = enclose(lambda x: logistic(opaque(x)) + np.exp(-((x - centre) ** 2) / 2), 0, INF)
    assert r.status != bq.Status.OK and r.error == INF


def test_a_tail_that_cannot_be_read_keeps_its_estimate():
    r = enclose(lambda x: debye(untraceable(x)), 0, INF)
    assert (r.status, r.error) == (bq.Status.ROUNDING_FLOOR, INF)
    assert r.estimate == pytest.approx(4 * math.pi**4 / 15, rel=1e-8)


@pytest.mark.slow
def test_pressure_profile():
    q = 3.16506
    r = enclose(lambda x: x**0.69 * (1 + x**1.33) ** -2.87 * np.sin(q * x) / q, 0, INF, rtol=1e-6)
    assert r.status == bq.Status.OK and abs(r.estimate - 0.03218734844013507) <= r.error


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_oscillating_tails_do_not_understate_their_error(rtol, rng):
    q, nu = rng.uniform(0.3, 4, 400), rng.uniform(1.2, 2.5, 400)
    r = enclose(
        lambda x, q, nu: np.cos(q * x) * (1 + x * x) ** (-nu - 0.5), 0, INF, (q, nu), rtol=rtol
    )
    exact = math.sqrt(math.pi) * (q / 2) ** nu * special.kv(nu, q) / special.gamma(nu + 0.5)
    assert not r.status.any() and (abs(r.estimate - exact) <= r.error).all()
