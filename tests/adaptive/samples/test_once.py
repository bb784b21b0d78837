"""Pairs applied once, with bounds that rest on samples or on the caller's word."""

from fractions import Fraction
from functools import partial

import mpmath
import numpy as np
import pytest
from scipy.special import erf

import batchquad as bq

PAIR = bq.same_kind("3.3.2", "3.3.1", n=32)
ESTIMATED, CONDITIONAL, _ = bq.Guarantee
ONE = np.ones(1)


@pytest.fixture(params=["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def enclose(request):
    run = partial(bq.enclose, backend=request.param, check="samples", pair=PAIR)
    return lambda *args, **options: bq.Enclosure(*map(np.asarray, run(*args, **options)))


def growth(x, p):
    return np.exp(p * x)


def holds(r, exact):
    return all(lo <= v <= hi for lo, v, hi in zip(r.lower, exact, r.upper, strict=True))


@np.vectorize(otypes=[object])
@mpmath.workdps(40)
def of_growth(p, a=0, b=1):
    p, a, b = map(mpmath.mpf, map(float, (p, a, b)))
    return mpmath.exp(p * a) * mpmath.expm1(p * (b - a)) / p


def test_opposite_kinds_give_m_and_f(enclose):
    pair = bq.opposite_kind("3.1.3", "3.3.3", n=12)
    r = enclose(growth, 0, 1, (ONE,), pair=pair, check="assume")
    assert r.estimate[0] == pytest.approx(1.71828183227, abs=1e-11)
    assert r.error[0] == pytest.approx(1.141e-7, rel=1e-3)
    assert (r.guarantee[0], r.evaluations[0]) == (CONDITIONAL, 19)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("check", ["assume", "samples"])
def test_many_blocks_with_reversed_and_equal_limits(enclose, check, dtype):
    a, b, p = np.random.default_rng(0).uniform(-3, 3, (3, 700)).astype(dtype)
    b[0] = a[0]
    r = enclose(growth, a, b, (p,), check=check)
    assert r.estimate.dtype == dtype and r.lower[0] == r.upper[0] == 0
    assert holds(r, of_growth(p, a, b))
    assert (r.guarantee == CONDITIONAL).all() and (r.status == bq.Status.OK).all()


def test_rounding_noise_is_no_contradiction(enclose):
    a = np.array([-1.0, 0.0, 1000.0])
    cubic = enclose(lambda x: x**3 - x + 0.25, a, a + 2)
    ends = [[t**4 / 4 - t**2 / 2 + t / 4 for t in (Fraction(s), Fraction(s) + 2)] for s in a]
    assert (cubic.guarantee == CONDITIONAL).all() and holds(cubic, [hi - lo for lo, hi in ends])
    p = np.array([1.0, -50.0, 30.0])
    dense = enclose(growth, 0, 1, (p,), pair=bq.same_kind(n=50_000))
    assert (dense.guarantee == CONDITIONAL).all() and holds(dense, of_growth(p))


def test_too_few_samples_test_nothing(enclose):
    r = enclose(growth, 0, 1, (ONE,), pair=bq.gauss_lobatto(order=12))
    assert r.guarantee[0] == ESTIMATED


def test_one_application_cannot_cover_an_infinite_range(enclose):
    r = enclose(
        growth, -np.inf, 0, (ONE,), pair=bq.opposite_kind("3.1.3", "3.3.3", n=12), check="assume"
    )
    assert (r.status[0], r.guarantee[0]) == (bq.Status.NON_FINITE, ESTIMATED)


def test_bells_contradict_samples(enclose):
    c, w = np.random.default_rng(1).uniform([[-1], [0.5]], [[1], [1.5]], (2, 300))
    exact = w * np.sqrt(np.pi) / 2 * (erf((3 - c) / w) + erf((3 + c) / w))
    r = enclose(lambda x, c, w: np.exp(-(((x - c) / w) ** 2)), -3, 3, (c, w))
    assert (r.guarantee == ESTIMATED).all() and np.isinf([r.lower, r.upper]).all()
    assert (abs(r.estimate - exact) <= r.error).all()
