"""What refinement makes of integrands that it can only sample."""

import numpy as np
import pytest
from scipy import special

import batchquad as bq


def assert_honest(r, exact, share_ok=1.0):
    ok = r.status == bq.Status.OK
    assert ok.mean() >= share_ok
    assert (abs(r.estimate - exact) <= np.maximum(r.error, 1e-8 * abs(exact)))[ok].all()
    assert ((r.lower <= exact) & (exact <= r.upper)).all()


def test_powers_at_both_ends(rng):
    p, q = rng.uniform(-0.9, 1, (2, 200))
    assert_honest(
        bq.enclose(lambda x, p, q: np.power(x, p) * (1 - x) ** q, 0, 1, (p, q)),
        special.beta(p + 1, q + 1),
    )


@pytest.mark.parametrize("b", [1e6, np.inf])
def test_bell_far_inside_a_wide_range(b, rng):
    c = 10 ** rng.uniform(1, 3, 2000)
    w = c * rng.uniform(0.01, 0.05, 2000)
    r = bq.enclose(lambda x, c, w: np.exp(-(((x - c) / w) ** 2)), 0, b, (c, w))
    assert_honest(r, w * np.sqrt(np.pi))
    assert r.evaluations.max() < 20_000


def test_unnamed_singularity_is_not_passed_off(rng):
    c = rng.uniform(0, 1, 100)
    r = bq.enclose(lambda x, c: np.abs(x - c) ** -0.5, 0, 1, (c,))
    assert_honest(r, 2 * np.sqrt(c) + 2 * np.sqrt(1 - c), share_ok=0)


def test_cancelling_with_magnified_rounding_ends_at_its_floor():
    r = bq.enclose(lambda x: np.sin(x) ** 101, 0, 2 * np.pi)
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
    r = bq.enclose(f, a, b, max_evals=max_evals)
    assert r.status != bq.Status.OK and r.lower == -np.inf and r.upper == np.inf


@pytest.mark.parametrize("power", [0.5, 2.5])
def test_end_of_the_domain_is_not_taken_for_a_faded_tail(power):
    end = np.arange(20.0, 121)
    r = bq.enclose(lambda x, end: np.exp(-x) * np.power(end - x, power), 0, np.inf, (end,))
    assert (r.status == bq.Status.NON_FINITE).all()
