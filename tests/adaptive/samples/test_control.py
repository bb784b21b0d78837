"""What refinement makes of integrands that it can only sample."""

from functools import partial

import numpy as np
import pytest
from scipy import special

import batchquad as bq

enclose = partial(bq.enclose, check="samples", backend="numpy")


def assert_honest(r, exact, share_ok=1.0):
    ok = r.status == bq.Status.OK
    assert ok.mean() >= share_ok
    assert (abs(r.estimate - exact) <= np.maximum(r.error, 1e-8 * abs(exact)))[ok].all()
    assert ((r.lower <= exact) & (exact <= r.upper)).all()


def test_powers_at_both_ends(rng):
    p, q = rng.uniform(-0.9, 1, (2, 200))
    assert_honest(
        enclose(lambda x, p, q: np.power(x, p) * (1 - x) ** q, 0, 1, (p, q)),
        special.beta(p + 1, q + 1),
    )


@pytest.mark.parametrize("b", [1e6, np.inf])
def test_bell_far_inside_a_wide_range(b, rng):
    c = 10 ** rng.uniform(1, 3, 500)
    w = c * rng.uniform(0.01, 0.05, 500)
    r = enclose(lambda x, c, w: np.exp(-(((x - c) / w) ** 2)), 0, b, (c, w))
    assert_honest(r, w * np.sqrt(np.pi))
    assert r.evaluations.max() < 20_000


def test_unnamed_singularity_is_not_passed_off(rng):
    c = rng.uniform(0, 1, 20)
    r = enclose(lambda x, c: np.abs(x - c) ** -0.5, 0, 1, (c,))
    assert_honest(r, 2 * np.sqrt(c) + 2 * np.sqrt(1 - c), share_ok=0)


def test_cancelling_with_magnified_rounding_ends_at_its_floor():
    r = enclose(lambda x: np.sin(x) ** 101, 0, 2 * np.pi)
    assert r.status == bq.Status.ROUNDING_FLOOR and r.evaluations < 20_000


@pytest.mark.parametrize("max_evals", [100, 4000, None])
@pytest.mark.parametrize(
    ("f", "a", "b"),
    [
        (lambda x: np.power(x, -2), 0, 1),
        (lambda x: np.reciprocal(x - 0.3), 0, 1),
        (lambda x: np.exp(-x) + 1e-30 / (x * np.log(x)), 2, np.inf),
        (lambda x: np.exp(-x) * np.sqrt(100 - x), 0, np.inf),
    ],
)
def test_integrals_that_do_not_exist(f, a, b, max_evals):
    r = enclose(f, a, b, max_evals=max_evals)
    assert r.status != bq.Status.OK and r.lower == -np.inf and r.upper == np.inf


@pytest.mark.parametrize("power", [0.5, 2.5])
def test_end_of_the_domain_is_not_taken_for_a_faded_tail(power):
    end = np.arange(20.0, 121)
    r = enclose(lambda x, end: np.exp(-x) * np.power(end - x, power), 0, np.inf, (end,))
    assert (r.status == bq.Status.NON_FINITE).all()


@pytest.mark.parametrize("budget", [19, 40, 100, 700, 1500])
def test_the_budget_is_kept(budget):
    a, b = np.array([[-3, -3, -np.inf, 0, 0], [5, np.inf, np.inf, np.inf, 1]])
    r = enclose(lambda x: np.abs(x) ** -0.5 * np.exp(-x * x), a, b, max_evals=budget, rtol=1e-14)
    assert (r.evaluations <= budget).all() and (r.status != bq.Status.DIVERGENT).all()


@pytest.mark.parametrize("kind", ["jump", "kink", "peak"])
def test_samples_are_not_wrong_about_what_they_see(kind, rng):
    c, w = rng.uniform(0, 1, 300), 10 ** rng.uniform(-2, -1, 300)
    f, exact = {
        "jump": (lambda x, c, w: np.where(x > c, np.exp(x), 0), np.exp(c) * np.expm1(1 - c)),
        "kink": (lambda x, c, w: np.abs(x - c), c * c - c + 0.5),
        "peak": (bell, bell_area(0, 1, c, w)),
    }[kind]
    r = enclose(f, 0, 1, (c, w))
    assert not r.status.any() and (r.guarantee < bq.Guarantee.PROVEN).all()
    assert (abs(r.estimate - exact) <= r.error + 4e-16 * exact).all()


def bell(x, c, w):
    return np.exp(-(((x - c) / w) ** 2))


def bell_area(a, b, c, w):
    return w * np.sqrt(np.pi) / 2 * (special.erf((b - c) / w) + special.erf((c - a) / w))


@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def test_swept_limits_and_bad_members(backend, rng):
    c, w = rng.uniform(0.4, 0.6, 4096), rng.uniform(0.2, 0.3, 4096)
    a, b = np.zeros(4096), rng.uniform(0.7, 3, 4096)
    a[0], b[0], b[1], c[2], w[3] = b[0], 0, np.inf, np.nan, 0.01
    r = bq.Enclosure(*map(np.asarray, enclose(bell, a, b, (c, w), backend=backend)))
    assert np.flatnonzero(r.status).tolist() == [2]
    assert (abs(r.estimate - bell_area(a, b, c, w)) <= r.error)[r.status == 0].all()
    assert (r.error <= 1e-8 * abs(r.estimate))[r.status == 0].all()


@pytest.mark.parametrize("turns", [0, 10**5, 10**7])
def test_sines_at_any_angle_inside_a_condition(turns):
    phase = 2 * np.pi * turns + np.linspace(0.5, 1.5, 64)
    r = enclose(lambda x, p: np.where(np.sin(x + p) > 0, np.log(2 + x), 0) + x, 0, 1, (phase,))
    truth = 3 * np.log(3) - 2 * np.log(2) - 0.5
    assert not r.status.any()
    assert ((r.lower <= truth) & (truth <= r.upper) & (r.upper - r.lower < 1e-7)).all()


def test_tails_that_vanish_beside_tails_that_do_not(rng):
    rate, weight = rng.uniform(0.5, 3, 600), np.resize([0, 1e-3, 1e-6], 600)
    r = enclose(lambda x, k, w: np.exp(-k * x) + w / (1 + x) ** 2, 0, np.inf, (rate, weight))
    assert not r.status.any() and (abs(r.estimate - 1 / rate - weight) <= r.error).all()


@pytest.mark.parametrize("options", [{"pair": bq.same_kind(n=32)}, {"check": "assume"}])
def test_a_refined_pair_is_conditional(options):
    p = np.array([-9.0, 0.5, 4.0])
    r = enclose(lambda x, p: np.exp(p * x), 0, 1, (p,), rtol=1e-10, **options)
    assert_honest(r, np.expm1(p.astype(np.longdouble)) / p)
    assert (r.guarantee == bq.Guarantee.CONDITIONAL).all() and (r.error <= 1e-10 * r.estimate).all()


def test_a_crude_inner_integral_keeps_the_outer_from_being_ok():
    def crude(x):
        pair = bq.same_kind("trapezium", "trapezium", n=1)
        return bq.enclose(np.exp, 0, x, pair=pair, check="assume").estimate

    r = enclose(crude, 0, 1, max_evals=2000)
    assert r.status != bq.Status.OK and abs(r.estimate - (np.e - 2)) <= r.error < 1
