"""Singular, complex, array-valued and nested integrals."""

import cmath
import math
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import batchquad as bq
from tests.outcomes import assert_proven, assert_solved, in_both, part

INF = np.inf


@in_both
def test_powers_times_exponentials_at_both_ends_and_where_they_diverge(xp):
    k, s = np.array(
        [[-0.99, -0.5, 0, 2.5, 40, -1.01, -1.001, -1, -1, 1], [1] * 5 + [0, 0, 0, 1, -1]]
    )
    a = np.where(s == 0, 1.0, 0.0)
    r = bq.enclose(lambda x, k, s: x**k * xp.exp(-s * x), a, INF, (k, s))
    assert_proven(
        part(r, slice(7)),
        np.append(special.gamma(k[:5] + 1), -1 / (k[5:7] + 1)),
    )
    assert (r.status[7:] == bq.Status.DIVERGENT).all() and np.isinf(r.upper[7:]).all()


@pytest.mark.slow
def test_finite_and_infinite_limits_in_one_batch_under_jit():
    a, b = np.array([[0, -INF, INF, -INF, 2, INF], [INF, INF, -3, -1e5, 5, INF]])
    with jax.enable_x64(True):
        r = jax.jit(lambda a, b: bq.enclose(lambda x: 1 / (1 + x**2), a, b))(a, b)
    with mpmath.workdps(40):
        exact = np.array(
            [float(mpmath.atan(t) - mpmath.atan(s)) for s, t in zip(a, b, strict=True)]
        )
    assert_proven(part(r, ...), exact)


@in_both
def test_singular_points_that_differ_between_integrals(xp):
    c = np.array([0.3, 0.5, 0.999, 0.0])
    r = bq.enclose(lambda x, c: 1 / xp.sqrt(xp.abs(x - c)), 0, 1, (c,), points=[c])
    assert_proven(r, 2 * np.sqrt(c) + 2 * np.sqrt(1 - c))


@in_both
def test_the_slowest_divergence_is_not_ok(xp):
    size = np.array([1, 1e-30])
    r = bq.enclose(lambda x, s: s / (x * xp.log(x)) + xp.exp(-x), 2, INF, (size,))
    assert r.status.all() and np.isinf([r.lower, r.upper]).all()


@in_both
def test_overflow_where_f_has_faded(xp):
    r = bq.enclose(lambda x: x**4 * xp.exp(x) / xp.expm1(x) ** 2, np.zeros(1), INF)
    assert_proven(r, 4 * math.pi**4 / 15)


@in_both
def test_a_pole_is_found_where_f_has_underflowed(xp):
    r = bq.enclose(lambda x: xp.exp(-x) / (x - 2000), np.zeros(1), INF)
    assert r.status[0] != bq.Status.OK and np.isinf([r.lower, r.upper]).all()


@in_both
def test_sums_over_two_axes_of_a_table(xp):
    rates = np.arange(1.0, 7).reshape(2, 3) * [[1], [40]]
    r = bq.enclose(lambda x: xp.sum(xp.cos(rates * x)), np.zeros(1), 1)
    assert_proven(r, np.sum(np.sin(rates) / rates))


@in_both
def test_complex_limits_reversed_too(xp):
    a, b = 12 - 10j, 12 + 39j
    r = bq.enclose(lambda t: xp.sin(a * (1 - t) + b * t), np.array([0.0, 1]), np.array([1.0, 0]))
    exact = (cmath.cos(a) - cmath.cos(b)) / (b - a) * np.array([1, -1])
    assert_proven(r, exact)


@in_both
def test_each_component_meets_the_tolerance_and_fails_alone(xp):
    def moments(x, s):
        return xp.array([1, x**30, 1e-20 * xp.cos(40 * x), xp.sqrt(x + s)])

    r = bq.enclose(moments, 0, 1, (np.array([1.0, -2.0]),))
    assert r.estimate.shape == (2, 4)
    exact = np.array([1, 1 / 31, 1e-20 * math.sin(40) / 40])
    assert_proven(part(r, np.s_[:, :3]), exact)
    assert r.status[:, 3].tolist() == [bq.Status.OK, bq.Status.NON_FINITE]


@pytest.mark.slow
def test_nested_integrals_carry_the_inner_error_and_failure():
    def slab(x, k):
        return bq.enclose(lambda y: jnp.exp(k * x * y) * x, 0, x).estimate

    with pytest.warns(bq.IntegrationWarning, match="nested integral"):
        r = bq.enclose(slab, 0, 1, (np.array([2.0, np.nan]),))
    exact = float(mpmath.quad(lambda x: mpmath.expm1(2 * x * x) / 2, [0, 1]))
    assert_solved(part(r, slice(1)), exact)
    assert r.guarantee[0] == bq.Guarantee.ESTIMATED
    assert r.status[1] == bq.Status.NON_FINITE

    def crude(x):
        pair = bq.same_kind("trapezium", "trapezium", n=1)
        return bq.enclose(jnp.exp, 0, x, pair=pair, check="assume").estimate

    r = bq.enclose(crude, np.zeros(1), 1, check="samples")
    assert r.status[0] != bq.Status.OK and abs(r.estimate[0] - (math.e - 2)) <= r.error[0] < 1


@in_both
@pytest.mark.parametrize(
    "f",
    [
        lambda xp, x, p: xp.where(x * x < p, xp.sqrt(p - x * x), 0),
        lambda xp, x, p: xp.sqrt(xp.where(p - x**2 > 0, p - x**2, 0)),
        lambda xp, x, p: xp.where((x < 0) | (x * x >= p), 0, (p - x * x) ** 0.5),
    ],
)
def test_condition_narrows_the_root_that_it_guards(xp, f):
    p = np.array([0.3, 1, 2, 3.5])
    r = bq.enclose(partial(f, xp), 0, 2, (p,))
    assert (r.status == bq.Status.OK).all() and (r.guarantee == bq.Guarantee.PROVEN).all()
    assert ((r.lower <= np.pi * p / 4) & (np.pi * p / 4 <= r.upper)).all()


@in_both
def test_condition_does_not_excuse_a_root_on_its_other_side(xp):
    r = bq.enclose(lambda x: xp.where(x * x < 2, 0, xp.sqrt(2 - x * x)), np.zeros(1), 2)
    assert r.status == bq.Status.NON_FINITE


@in_both
def test_arc_length_through_the_cusps_of_a_cycloid(xp):
    turns = np.arange(1.0, 5)
    r = bq.enclose(lambda x: xp.sqrt(2 - 2 * xp.cos(x)), 0, 2 * np.pi * turns)
    assert (r.status == bq.Status.OK).all() and (r.evaluations < 8000 * turns).all()
    assert ((r.lower <= 8 * turns) & (8 * turns <= r.upper)).all()


def test_entropy_of_a_density_that_underflows():
    width = np.array([0.3, 1, 7])
    r = bq.enclose(
        lambda x, w: jax.scipy.special.entr(jax.scipy.stats.norm.pdf(x, 0, w)),
        -np.inf,
        np.inf,
        (width,),
    )
    assert (r.status == bq.Status.OK).all()
    assert (abs(r.estimate - np.log(width * np.sqrt(2 * np.pi * np.e))) <= r.error).all()
