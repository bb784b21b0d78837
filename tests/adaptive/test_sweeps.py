"""Sweeps that hide a jump, a kink or a peak, alone and sharing their proofs."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import erf

import batchquad as bq
from tests.outcomes import assert_proven

ALONE, SHARED = 1000, 4096


def features(x, c, w, jump, kink, peak):
    bump = np.exp(-(((x - c) / w) ** 2))
    return np.where(x > c, jump * np.exp(x), 0) + kink * np.abs(x - c) + peak * bump


def exact(a, b, c, w, jump, kink, peak):
    """For a <= c <= b, in extended precision but for erf."""
    bump = w * np.sqrt(np.pi) / 2 * (erf((b - c) / w) + erf((c - a) / w))
    a, b, c = (np.asarray(v, np.longdouble) for v in (a, b, c))
    return (
        jump * np.exp(c) * np.expm1(b - c) + kink * ((c - a) ** 2 + (b - c) ** 2) / 2 + peak * bump
    )


def sweep(size, kind, widths=(-6, -1)):
    heights = (np.full(size, float(kind == name)) for name in ("jump", "kink", "peak"))
    rng = np.random.default_rng(7)
    return rng.uniform(0, 1, size), 10 ** rng.uniform(*widths, size), *heights


def assert_holds(r, truth):
    assert ((r.lower <= truth) & (truth <= r.upper)).all()
    assert (abs(r.estimate - truth) <= r.error).all()
    assert (r.guarantee == bq.Guarantee.PROVEN).all()


@pytest.mark.parametrize("kind", ["jump", "kink", "peak"])
def test_hidden_feature_is_proven(kind):
    args = sweep(ALONE, kind)
    r = bq.enclose(features, 0, 1, args)
    assert_holds(r, exact(0, 1, *args))
    assert np.mean((r.status == bq.Status.OK) & (r.error <= 1e-8 * r.estimate)) >= 0.99


@pytest.mark.parametrize("budget", [16, 17, 50, 200, 500])
def test_starved_bounds_stay_true(budget):
    args = sweep(ALONE, "jump")
    r = bq.enclose(features, 0, 1, args, max_evals=budget, rtol=1e-12)
    assert_holds(r, exact(0, 1, *args))
    assert r.evaluations.max() <= budget
    met = r.error <= 1e-12 * r.estimate
    assert (r.status == np.where(met, bq.Status.OK, bq.Status.BUDGET_SPENT)).all()
    assert budget > 50 or not met.any()


@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, None), (1e-12, None), (None, 1e-5)])
def test_tolerances(rtol, atol):
    args = sweep(ALONE, "kink")
    r = bq.enclose(features, 0, 1, args, rtol=rtol, atol=atol)
    assert_holds(r, exact(0, 1, *args))
    allowed = atol or rtol * r.estimate
    assert (r.status == bq.Status.OK).all() and (r.error <= allowed).all()


def test_a_looser_tolerance_costs_less():
    args = sweep(50, "peak")
    loose, tight = (bq.enclose(features, 0, 1, args, rtol=rtol) for rtol in (1e-3, 1e-12))
    assert loose.evaluations.sum() < 0.8 * tight.evaluations.sum()


def test_points_spare_the_search():
    args = sweep(ALONE, "jump")
    r = bq.enclose(features, 0, 1, (args[0], args[1], 1.0, 1.0, 0.0), points=[args[0], 7.0])
    assert_holds(r, exact(0, 1, args[0], args[1], 1, 1, 0))
    assert (r.status == bq.Status.OK).all() and r.evaluations.max() <= 32


def bell(x, c, w):
    return jnp.exp(-(((x - c) / w) ** 2))


def test_shared_meshes_with_swept_limits_and_bad_members(rng):
    c, w = rng.uniform(0.4, 0.6, SHARED), rng.uniform(0.2, 0.3, SHARED)
    a, b = np.zeros(SHARED), rng.uniform(0.7, 3, SHARED)
    a[0], b[0], b[1], c[2] = b[0], 0, np.inf, np.nan
    w[3] = 1e-5
    r = bq.enclose(bell, a, b, (c, w))
    assert np.flatnonzero(r.status != bq.Status.OK).tolist() == [2]
    truth, good = w * np.sqrt(np.pi) / 2 * (erf((b - c) / w) + erf((c - a) / w)), r.status == 0
    assert (abs(r.estimate - truth) <= r.error)[good].all()
    assert (r.error <= 1e-8 * abs(r.estimate))[good].all()
    assert (r.guarantee[good] == bq.Guarantee.PROVEN).all()


@pytest.mark.slow
def test_vmap_enlarges_the_batch_with_a_status_for_each():
    def one(k):
        return bq.enclose(lambda x: jnp.cos(k * x), 0, 1, max_evals=2000)

    k = np.array([1, 14, 1e5, np.nan, 2 * np.pi], np.float32)
    r = jax.jit(jax.vmap(one))(k)
    status = bq.Status
    floor = status.ROUNDING_FLOOR  # Of a phase of 10^5 in float32, and of an integral that is 0.
    assert r.status.tolist() == [0, 0, floor, status.NON_FINITE, floor]
    assert r.evaluations[0] == 8 and r.evaluations[4] < 500
    for n in (0, 1, 2, 4):
        assert float(r.lower[n]) <= mpmath.sin(float(k[n])) / float(k[n]) <= float(r.upper[n])


def test_shared_sines_are_right_at_any_angle_even_inside_a_condition():
    def f(x, phase):
        return jnp.where(jnp.sin(x + phase) > 0, jnp.log(2 + x), 0) + x

    for turns in (0, 10**5, 10**7):
        phase = 2 * np.pi * turns + np.linspace(0.5, 1.5, SHARED)
        r = bq.enclose(f, 0, 1, (phase,))
        truth = 3 * np.log(3) - 2 * np.log(2) - 0.5
        assert_proven(r, truth)


def test_tails_that_vanish_beside_tails_that_do_not(rng):
    rate = rng.uniform(0.5, 3, SHARED)
    heavy = np.where(np.arange(SHARED) < SHARED // 2, 0, 1e-3)
    for weight in (0 * heavy, heavy, heavy * (np.arange(SHARED) % 97 == 0) * 1e-3):
        r = bq.enclose(
            lambda x, k, w: jnp.exp(-k * x) + w / (1 + x) ** 2,
            0,
            np.inf,
            (rate, weight),
        )
        assert_proven(r, 1 / rate + weight)


def test_a_narrow_peak_that_moves_is_followed(rng):
    c, w = rng.uniform(-0.2, 1.2, 8000), 10 ** rng.uniform(-5, -4, 8000)
    r = bq.enclose(lambda x, c, w: w / ((x - c) ** 2 + w * w), 0, 1, (c, w))
    c, w = c.astype(np.longdouble), w.astype(np.longdouble)
    assert_proven(r, np.arctan2(w, w * w - c * (1 - c)))
    assert r.evaluations.mean() < 400  # Each member alone takes over a thousand.


def test_an_entry_that_is_exactly_zero_does_not_stop_the_sharing():
    p = np.linspace(1, 2, 20_000)
    r = bq.enclose(lambda x, p: np.array([0 * x, np.exp(p * x)]), 0, 1, (p,))
    assert_proven(r, np.stack([0 * p, np.expm1(p.astype(np.longdouble)) / p], -1))
    assert not r.error[:, 0].any() and r.evaluations.mean() < 4


def test_a_root_that_moves_serves_all_along_a_tail():
    r = np.geomspace(0.01, 100, 4000)
    found = bq.enclose(lambda x, r: 1 / (x * x * np.sqrt(x * x - r * r)), r, np.inf, (r,))
    assert_proven(found, 1 / r.astype(np.longdouble) ** 2)
    assert np.quantile(found.evaluations, 0.99) < 250
