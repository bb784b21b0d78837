"""Inputs that lie between the prover's mechanisms: whole numbers, rounded steps, extreme scales."""

from fractions import Fraction
from functools import partial
from math import floor, inf, log, pi, sqrt

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import batchquad as bq
from tests.outcomes import assert_fails, assert_holds, assert_proven, assert_solved, in_both, part

SHARED = 4096
RATES = np.array([1.0, 300.0])


def by_cond(x, p):
    y, i = lax.cond(p > 0.5, lambda: (x, 1), lambda: (x, 0))
    return 2 + jnp.cos(jnp.take(RATES, i, mode="clip") * y)


BRANCHES = {
    "cond": by_cond,
    "switch": lambda x, p: (
        2 + lax.switch((p > 0.5).astype(int), [jnp.cos, lambda y: jnp.cos(300 * y)], x)
    ),
    "index": lambda x, p: 2 + jnp.cos(jnp.asarray(RATES)[(p > 0.5).astype(int)] * x),
    "argmax": lambda x, p: 2 + jnp.cos(jnp.asarray(RATES)[jnp.argmax(jnp.array([0.5, p]))] * x),
    "where": lambda x, p: 2 + np.cos(np.where(p > 0.5, 300, 1) * x),
    "select": lambda x, p: 2 + np.cos(np.select([p > 0.5], [300], 1) * x),
    "round": lambda x, p: 2 + np.cos((1 + 299 * np.round(p)) * x),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_shared_proof_covers_every_branch_and_index(name):
    p = np.linspace(0, 1, SHARED)
    rate = np.where(p > 0.5, 300, 1)
    assert_proven(bq.enclose(BRANCHES[name], 0, 1, (p,)), 2 + np.sin(rate) / rate)


def test_a_branch_that_one_member_takes():
    p = np.linspace(0, 1, SHARED)
    odd_one = p[1234]
    r = bq.enclose(lambda x, p: np.exp(p * x) + np.where(p == odd_one, x**40, 0), 0, 1, (p,))
    assert_proven(
        part(r, slice(1, None)), (np.expm1(p) / np.where(p, p, 1) + (p == odd_one) / 41)[1:]
    )


@in_both
@pytest.mark.parametrize(
    "f",
    [
        lambda xp, x, p: xp.log1p(xp.sqrt(x - xp.where(p > 0.5, 1e-12, 0.0))),
        lambda xp, x, p: 1 + 0 * xp.sqrt(x - 1e-12 * (p - 0.5)),
        lambda xp, x, p: xp.arcsin(x + xp.where(p > 0.5, 1e-12, 0.0)),
        lambda xp, x, p: x + 0 * xp.sqrt(0.5 - p),
        lambda xp, x, p: xp.sqrt((x - 0.3) ** 2 + 1e-20 * (0.5 - p)),
    ],
)
def test_members_that_are_undefined_on_a_sliver_fail_whatever_their_neighbours(f, xp):
    p = np.linspace(0.001, 1, SHARED // 4)
    r = bq.enclose(partial(f, xp), 0, 1, (p,))
    assert_fails(part(r, p > 0.5))
    assert (r.status[p < 0.5] == bq.Status.OK).all()
    assert (r.guarantee[p < 0.5] == bq.Guarantee.PROVEN).all()


# Each row: a step function of u = 0.1 t and v = 1 / w, and the same on exact numbers.
STEPS = {
    "%": (lambda xp, u, v: u % v, lambda u, v: u % v),
    "fmod": (lambda xp, u, v: xp.fmod(-u, v), lambda u, v: -(u % v)),
    "//": (lambda xp, u, v: u // v, lambda u, v: u // v),
    "floor": (lambda xp, u, v: xp.floor(u * 10), lambda u, v: floor(u * 10)),
    "ceil": (lambda xp, u, v: xp.ceil(u / v), lambda u, v: -floor(-u / v)),
    "round": (lambda xp, u, v: xp.round(u * 5), lambda u, v: round(u * 5)),
    "sign": (lambda xp, u, v: xp.sign(u - 5 * v), lambda u, v: 1 if u > 5 * v else -1),
    "==": (lambda xp, u, v: xp.where(u * 10 == 5, 1, 2), lambda u, v: 2),
    "astype": (lambda xp, u, v: (50 - u * 10).astype(int), lambda u, v: int(50 - u * 10)),
}


@in_both
@pytest.mark.parametrize("name", STEPS)
def test_steps_of_rounded_parameters_hold_the_exact_value(name, xp):
    step, exactly = STEPS[name]
    t = np.arange(1.0, 1001)
    r = bq.enclose(lambda x, t, w: x * step(xp, 0.1 * t, 1 / w), 0, 1, (t, np.full(1000, 10.0)))
    assert (r.guarantee == bq.Guarantee.PROVEN).all()
    for n, lower, upper in zip(t, r.lower, r.upper, strict=True):
        exact = exactly(Fraction(0.1) * Fraction(n), Fraction(1, 10))
        assert Fraction(lower) <= Fraction(exact) / 2 <= Fraction(upper), n


@in_both
def test_decay_at_any_scale(xp):
    scale = 10.0 ** np.array([-290, -150, -80, -20, 20, 80, 150, 290])
    assert_proven(bq.enclose(lambda x, s: xp.exp(-x / s), 0, inf, (scale,)), scale)
    assert_proven(
        bq.enclose(lambda x, s: xp.exp(-((x / s) ** 2)), -inf, inf, (scale,)), sqrt(pi) * scale
    )


@in_both
def test_a_fermi_occupation_in_joules(xp):
    r = bq.enclose(
        lambda x: 1 / (xp.exp((x - 1.602e-19) / 4.142e-21) + 1), np.array([1.442e-19]), inf
    )
    assert_proven(r, 1.60861123494e-20, slack=1e-11)


@in_both
def test_mass_beyond_an_overflow(xp):
    def f(x, centre):
        return xp.exp(x) / (1 + xp.exp(x)) ** 2 + xp.exp(-((x - centre) ** 2) / 2)

    r = bq.enclose(f, 0, inf, (np.array([400, 1000, 1e5]),))
    assert (r.guarantee == bq.Guarantee.PROVEN).all()
    assert_holds(r, 0.5 + sqrt(2 * pi))


@in_both
def test_plancks_law_by_wavelength(xp):
    r = bq.enclose(lambda x: x**-5 / (xp.exp(2.5e-6 / x) - 1), 0, np.array([2e10, 1, inf]))
    assert_solved(r, 1.66244848698e23, slack=1e-11)


@in_both
@pytest.mark.parametrize("power", [2, 3, 1.5])
def test_slow_convergence_is_not_divergence(power, xp):
    r = bq.enclose(
        lambda x: 1 / (x * abs(xp.log(x)) ** power), np.array([2, 0]), np.array([inf, 0.5])
    )
    assert (r.status != bq.Status.DIVERGENT).all()
    assert_holds(r, log(2) ** (1 - power) / (power - 1))


@pytest.mark.parametrize(
    ("f", "b", "exact"),
    [
        (lambda x: np.log(np.exp(-x)), 600, -180000),
        (lambda x: np.log(np.exp(-x * x)) / x, 20, -200),
        (lambda x: np.log(1 / (1 + x)), 1e20, 1e20 - 1e20 * log(1e20)),
    ],
)
def test_the_logarithm_of_what_decays_from_one(f, b, exact):
    assert_solved(bq.enclose(f, 0, b), exact, slack=1e-14)


@in_both
def test_a_divisor_that_overflows_before_its_numerator(xp):
    def window(x, mu):
        u = xp.exp((x - mu) / 0.125)
        return u / (u + 1) ** 2

    mu = np.linspace(0, 8, 17)
    r = bq.enclose(window, 0, inf, (mu,))
    assert_solved(r, 0.125 / (1 + np.exp(-8 * mu)), slack=1e-14)
    assert (r.evaluations < 2000).all()
