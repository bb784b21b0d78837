"""Pairs with proof: applied once, and refined."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import erf

import batchquad as bq
from tests.outcomes import assert_holds, in_both

PAIR = bq.same_kind("3.3.2", "3.3.1", n=32)
ESTIMATED, _, PROVEN = bq.Guarantee
ONE = np.ones(1)


def growth(x, p):
    return jnp.exp(p * x)


def holds(r, exact):
    return all(lo <= v <= hi for lo, v, hi in zip(r.lower, exact, r.upper, strict=True))


def of_growth(p, a=0, b=1):
    with mpmath.workdps(40):
        p, a, b = ([mpmath.mpf(float(v)) for v in u] for u in np.broadcast_arrays(p, a, b))
        return [
            (mpmath.exp(q * t) - mpmath.exp(q * s)) / q for q, s, t in zip(p, a, b, strict=True)
        ]


def test_the_papers_bounds_and_the_better_estimate():
    ds = bq.integrate(growth, 0, 1, {"p": 1.0}, pair=PAIR)
    assert float(ds.fine_bound) == pytest.approx(7.082e-10, rel=1e-3)
    assert float(ds.coarse_bound) == pytest.approx(2.833e-9, rel=1e-3)
    assert float(ds.upper - ds.lower) == pytest.approx(float(ds.fine_bound), rel=1e-3)
    assert abs(ds.estimate - (math.e - 1)) < 1e-13 < 1e-10 < abs(ds.fine - (math.e - 1))
    assert (ds.guarantee, ds.status, ds.evaluations) == (PROVEN, bq.Status.OK, 73)


def test_opposite_kinds_give_m_and_f():
    pair = bq.opposite_kind("3.1.3", "3.3.3", n=12)
    r = bq.enclose(growth, 0, 1, (ONE,), pair=pair)
    assert r.estimate[0] == pytest.approx(1.71828183227, abs=1e-11)
    assert r.error[0] == pytest.approx(1.141e-7, rel=1e-3)
    assert (r.guarantee[0], r.evaluations[0]) == (PROVEN, 19)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_blocks_with_reversed_and_equal_limits(dtype):
    a, b, p = np.random.default_rng(0).uniform(-3, 3, (3, 700)).astype(dtype)
    b[0] = a[0]
    r = bq.enclose(growth, a, b, (p,), pair=PAIR)
    assert r.estimate.dtype == dtype and r.lower[0] == r.upper[0] == 0
    assert holds(r, of_growth(p, a, b))
    assert (r.guarantee == PROVEN).all() and (r.status == bq.Status.OK).all()


def bell(x, c, w):
    return jnp.exp(-(((x - c) / w) ** 2))


def test_bells_get_the_kernel_bound():
    c, w = np.random.default_rng(1).uniform([[-1], [0.5]], [[1], [1.5]], (2, 300))
    exact = w * np.sqrt(np.pi) / 2 * (erf((3 - c) / w) + erf((3 + c) / w))
    proven = bq.enclose(bell, -3, 3, (c, w), pair=PAIR)
    assert (proven.guarantee == PROVEN).all() and holds(proven, exact) and proven.error.max() < 1e-4


def test_rounding_noise_is_allowed_for():
    a = np.array([-1.0, 0.0, 1000.0])
    cubic = bq.enclose(lambda x: x**3 - x + 0.25, a, a + 2, pair=PAIR)
    ends = [[t**4 / 4 - t**2 / 2 + t / 4 for t in (Fraction(s), Fraction(s) + 2)] for s in a]
    assert (cubic.guarantee == PROVEN).all() and holds(cubic, [hi - lo for lo, hi in ends])
    p = np.array([1.0, -50.0, 30.0])
    dense = bq.enclose(growth, 0, 1, (p,), pair=bq.same_kind(n=50_000))
    assert (dense.guarantee == PROVEN).all() and holds(dense, of_growth(p))


def test_kink_between_panels_falls_to_order_zero_unless_it_is_a_point():
    c = np.array([0.5, 0.5, 0.3, np.nan])
    r = bq.enclose(
        lambda x, c: jnp.abs(x - c), 0, 1, (c,), pair=PAIR, points=[np.array([2, 0.5, 2, 2])]
    )
    assert r.status.tolist() == [0, 0, 0, bq.Status.NON_FINITE]
    assert r.error[1] < 1e-13 < 1e-3 < r.error[0]
    assert (abs(r.estimate - (c * c - c + 0.5)) <= r.error)[:3].all()


def test_one_application_cannot_cover_an_infinite_range():
    r = bq.enclose(growth, -np.inf, 0, (ONE,), pair=bq.opposite_kind("3.1.3", "3.3.3", n=12))
    assert (r.status[0], r.guarantee[0]) == (bq.Status.NON_FINITE, ESTIMATED)


def unsymmetric():
    steps = [[Fraction(k, d) for k in range(4)] for d in (1, 3)]
    mine = bq.design_rule(
        order=4, sign=-1, base="trapezium", stencil=steps[0], right_stencil=steps[1]
    )
    return bq.opposite_kind(mine, "3.3.2", n=10)


@pytest.mark.parametrize(
    ("pair", "options"),
    [
        (unsymmetric, {}),
        (lambda: bq.same_kind("M8-", "T8-", n=16), {}),
        (lambda: bq.same_kind("M8-", "T8-", n=16), {"rtol": 1e-10}),
        (lambda: bq.same_kind("3.2.1", "3.2.3", n=8), {"rtol": 1e-10}),
        (lambda: PAIR, {"rtol": 1e-10}),
        (lambda: bq.gauss_lobatto(order=12), {}),
        (lambda: bq.gauss_lobatto(order=24), {}),
    ],
)
def test_any_pair_is_proven_and_refined(pair, options):
    p = np.array([-9.0, 0.5, 4.0])
    r = bq.enclose(growth, 0, 1, (p,), pair=pair(), **options)
    assert holds(r, of_growth(p)) and (r.guarantee == PROVEN).all() and not r.status.any()
    assert (r.error <= options.get("rtol", 1e-2) * r.estimate).all()


ONE_SIGN = {
    "reciprocal": lambda xp, x: 1 / (1 + x),
    "logarithm": lambda xp, x: xp.log(1 + x),
    "root": lambda xp, x: xp.sqrt(2 + x),
    "power at an end": lambda xp, x: x**2.5,
    "sine": lambda xp, x: xp.sin(x + 0.5),
    "product": lambda xp, x: x * xp.exp(x),
    "chain": lambda xp, x: xp.exp(x * x),
    "the paper's second": lambda xp, x: -xp.exp(-x) * xp.log((1 + x) / 2) / xp.sqrt(1 + x),
}


@in_both
@pytest.mark.parametrize("name", ONE_SIGN)
def test_a_derivative_of_one_sign_gives_the_pairs_own_bracket(name, xp):
    ds = bq.integrate(lambda x, p: p * ONE_SIGN[name](xp, x), 0, 1, {"p": [1, -3]}, pair=PAIR)
    exact = float(mpmath.quad(lambda x: ONE_SIGN[name](mpmath, x), [0, 1])) * np.array([1, -3])
    assert_holds(ds, exact)
    assert (ds.guarantee == PROVEN).all()
    np.testing.assert_allclose(ds.upper - ds.lower, ds.fine_bound, rtol=1e-3, atol=1e-12)
    assert (abs(ds.fine - exact) <= ds.fine_bound).all()
    assert (abs(ds.coarse - exact) <= ds.coarse_bound).all()


def test_rules_that_agree_by_accident_do_not_fool_the_proof():
    r = bq.enclose(lambda x: np.sin(384 * np.pi * x) ** 2, 0 * ONE, 1, pair=PAIR)
    assert r.guarantee[0] == PROVEN and holds(r, [0.5])


@pytest.mark.parametrize("panel", [1, 7, 16, 31])
def test_a_jump_in_the_third_derivative_between_panels_is_seen(panel):
    c = np.array([panel / 32])
    pair = bq.gauss_lobatto(order=4)
    r = bq.enclose(lambda x, c: np.maximum(x - c, 0) ** 3, 0, 1, (c,), pair=pair)
    assert r.guarantee[0] == PROVEN and holds(r, (1 - c) ** 4 / 4)


def test_jumps_at_points_and_limits_cost_nothing():
    ds = bq.integrate(lambda x: np.floor(x) * np.exp(x), 3, 0, points=[2, 1], pair=PAIR)
    assert ds.lower <= math.e + math.e**2 - 2 * math.e**3 <= ds.upper
    assert ds.guarantee == PROVEN and ds.evaluations == 3 * 73
    assert float(ds.upper - ds.lower) == pytest.approx(float(ds.fine_bound), rel=1e-3)


def test_complex_and_array_values():
    rates = np.array([[1j, 2 - 3j, -1]])
    r = bq.enclose(lambda x, p: np.exp(p * rates * x), 0, 1, (np.array([1.0, 2]),), pair=PAIR)
    k = np.array([1.0, 2])[:, None, None] * rates
    assert r.estimate.shape == (2, 1, 3) and (r.guarantee == PROVEN).all() and r.error.max() < 1e-4
    assert_holds(r, np.expm1(k) / k)


@pytest.mark.parametrize(
    ("f", "status"),
    [
        (lambda x: 1 / (x - 0.3), bq.Status.BUDGET_SPENT),
        (lambda x: np.sqrt(x - 0.3), bq.Status.NON_FINITE),
        (lambda x: np.sqrt((x - 0.3) ** 2 - 1e-12), bq.Status.BUDGET_SPENT),
    ],
)
def test_what_has_no_bound_is_not_ok(f, status):
    r = bq.enclose(f, 0 * ONE, 1, pair=PAIR)
    assert (r.status[0], r.guarantee[0], r.error[0]) == (status, ESTIMATED, np.inf)


@pytest.mark.slow
def test_compiled():
    p = np.linspace(-3, 3, 1500, dtype=np.float32)
    r = jax.jit(lambda p: bq.enclose(growth, 0, 1, (p,), pair=PAIR, points=[0.25]))(p)
    r = jax.tree.map(np.asarray, r)
    assert (r.guarantee == PROVEN).all() and holds(r, of_growth(p)) and r.error.max() < 1e-3
