"""Pairs applied once, and refined."""

import math
from fractions import Fraction

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import erf

import batchquad as bq

PAIR = bq.same_kind("3.3.2", "3.3.1", n=32)
ESTIMATED, CONDITIONAL, PROVEN = bq.Guarantee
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
    r = bq.enclose(growth, 0, 1, (ONE,), pair=pair, check="assume")
    assert r.estimate[0] == pytest.approx(1.71828183227, abs=1e-11)
    assert r.error[0] == pytest.approx(1.141e-7, rel=1e-3)
    assert (r.guarantee[0], r.evaluations[0]) == (CONDITIONAL, 19)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("check", ["assume", "samples"])
def test_many_blocks_with_reversed_and_equal_limits(check, dtype):
    a, b, p = np.random.default_rng(0).uniform(-3, 3, (3, 700)).astype(dtype)
    b[0] = a[0]
    r = bq.enclose(growth, a, b, (p,), pair=PAIR, check=check)
    assert r.estimate.dtype == dtype and r.lower[0] == r.upper[0] == 0
    assert holds(r, of_growth(p, a, b))
    assert (r.guarantee == CONDITIONAL).all() and (r.status == bq.Status.OK).all()


def bell(x, c, w):
    return jnp.exp(-(((x - c) / w) ** 2))


def test_bells_contradict_samples_and_get_the_kernel_bound_by_proof():
    c, w = np.random.default_rng(1).uniform([[-1], [0.5]], [[1], [1.5]], (2, 300))
    exact = w * np.sqrt(np.pi) / 2 * (erf((3 - c) / w) + erf((3 + c) / w))
    sampled, proven = (
        bq.enclose(bell, -3, 3, (c, w), pair=PAIR, check=k) for k in ("samples", "proof")
    )
    assert (sampled.guarantee == ESTIMATED).all() and np.isinf([sampled.lower, sampled.upper]).all()
    assert (abs(sampled.estimate - exact) <= sampled.error).all()
    assert (proven.guarantee == PROVEN).all() and holds(proven, exact) and proven.error.max() < 1e-4


def test_rounding_noise_is_no_contradiction():
    a = np.array([-1.0, 0.0, 1000.0])
    cubic = bq.enclose(lambda x: x**3 - x + 0.25, a, a + 2, pair=PAIR, check="samples")
    ends = [[t**4 / 4 - t**2 / 2 + t / 4 for t in (Fraction(s), Fraction(s) + 2)] for s in a]
    assert (cubic.guarantee == CONDITIONAL).all() and holds(cubic, [hi - lo for lo, hi in ends])
    p = np.array([1.0, -50.0, 30.0])
    dense = bq.enclose(growth, 0, 1, (p,), pair=bq.same_kind(n=50_000), check="samples")
    assert (dense.guarantee == CONDITIONAL).all() and holds(dense, of_growth(p))


def test_too_few_samples_test_nothing():
    r = bq.enclose(growth, 0, 1, (ONE,), pair=bq.gauss_lobatto(order=12), check="samples")
    assert r.guarantee[0] == ESTIMATED


def test_kink_between_panels_falls_to_order_zero_unless_it_is_a_point():
    c = np.array([0.5, 0.5, 0.3, np.nan])
    r = bq.enclose(
        lambda x, c: jnp.abs(x - c), 0, 1, (c,), pair=PAIR, points=[np.array([2, 0.5, 2, 2])]
    )
    assert r.status.tolist() == [0, 0, 0, bq.Status.NON_FINITE]
    assert r.error[1] < 1e-13 < 1e-3 < r.error[0]
    assert (abs(r.estimate - (c * c - c + 0.5)) <= r.error)[:3].all()


def test_one_application_cannot_cover_an_infinite_range():
    r = bq.enclose(
        growth, -np.inf, 0, (ONE,), pair=bq.opposite_kind("3.1.3", "3.3.3", n=12), check="assume"
    )
    assert (r.status[0], r.guarantee[0]) == (bq.Status.NON_FINITE, ESTIMATED)


def unsymmetric():
    steps = [[Fraction(k, d) for k in range(4)] for d in (1, 3)]
    mine = bq.design_rule(
        order=4, sign=-1, base="trapezium", stencil=steps[0], right_stencil=steps[1]
    )
    return bq.opposite_kind(mine, "3.3.2", n=10)


@pytest.mark.parametrize(
    ("pair", "options", "guarantee"),
    [
        (unsymmetric, {}, PROVEN),
        (lambda: bq.same_kind("M8-", "T8-", n=16), {}, PROVEN),
        (lambda: bq.same_kind("M8-", "T8-", n=16), {"rtol": 1e-10}, PROVEN),
        (lambda: bq.same_kind("3.2.1", "3.2.3", n=8), {"rtol": 1e-10}, PROVEN),
        (lambda: PAIR, {"rtol": 1e-10, "check": "samples"}, CONDITIONAL),
        (lambda: None, {"rtol": 1e-10, "check": "assume"}, CONDITIONAL),
    ],
)
@pytest.mark.slow
def test_any_pair_is_proven_and_refined(pair, options, guarantee):
    p = np.array([-9.0, 0.5, 4.0])
    r = bq.enclose(growth, 0, 1, (p,), pair=pair(), **options)
    assert holds(r, of_growth(p)) and (r.guarantee == guarantee).all() and not r.status.any()
    assert (r.error <= options.get("rtol", 1e-2) * r.estimate).all()
