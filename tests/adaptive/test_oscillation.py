"""Fourier and Hankel integrals, with no hint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import e, exp, inf, log, pi, sqrt
from scipy import special

import batchquad as bq
from batchquad.adaptive import batch

NAMES = vars(special) | vars(np)


def enclose(source, a, b, *args, **options):
    f = eval(f"lambda x, w=None: {source}", dict(NAMES))
    return bq.enclose(f, np.float64(a), b, args=args, **{"rtol": 1e-8} | options)


def assert_proven(found, truth):
    assert np.all(found.status == bq.Status.OK)
    assert np.all(found.guarantee == bq.Guarantee.PROVEN)
    for part in (np.real, np.imag):
        slack = 8 * np.finfo(float).eps * np.abs(truth)
        assert np.all(part(found.lower) - slack <= part(truth))
        assert np.all(part(truth) <= part(found.upper) + slack)


@pytest.mark.parametrize(
    ("source", "a", "truth"),
    [
        ("sin(x) / x", 0, pi / 2),
        ("sin(1e-9 * x) / x", 0, pi / 2),
        ("sin(-1e9 * x) / x", 0, -pi / 2),
        ("sin(x) / sqrt(x)", 0, sqrt(pi / 2)),
        ("sinc(x)", -inf, 1),
        ("sin(x) ** 2 / x**2", 0, pi / 2),
        ("sin(x) ** 3 / x**3", -inf, 3 * pi / 4),
        ("(1 - cos(x)) / x**2", 0, pi / 2),
        ("(cos(x) - cos(2 * x)) / x", 0, log(2)),
        ("x * sin(x) / (x * x + 2 * x + 5)", -inf, (pi * exp(-2 - 1j) * (1j - 0.5)).imag),
        ("exp(1j * x) / (x - 1j)", -inf, 2j * pi / e),
        ("log(x) * sin(x) / x", 0, -pi / 2 * np.euler_gamma),
        ("(1 - exp(-x)) * sin(x) / x", 0, pi / 4),
        ("cos(x - arctan(x)) / sqrt(1 + x * x)", 0, pi / e),
        ("exp(-1e-4 * x) * sin(x)", 0, 1 / (1 + 1e-8)),
        ("cos(array([0.0, 1.0, 2.0]) * x) / (1 + x * x)", 0, pi / 2 * exp(-np.arange(3))),
        ("j0(-2 * x)", 0, 0.5),
        ("j1(x) / x", -inf, 2),
        ("j1(x) ** 2 / x", 0, 0.5),
        ("j0(x) * j1(x)", 0, 0.5),
        ("j0(0.7 * x) * j1(x)", 0, 1),
        ("y0(x) / (1 + x * x)", 0, -special.k0(1)),
        ("jv(2.3, x)", 0, 1),
        ("jv(20, x) / x", 0, 0.05),
        ("spherical_jn(2, x) ** 2", 0, pi / 10),
    ],
)
def test_slow_tails_are_proven(source, a, truth):
    found = enclose(source, a, inf)
    assert_proven(found, truth)
    assert np.all(found.evaluations < 4000)


@pytest.mark.parametrize(
    "source",
    ["sin(x)", "x * cos(x)", "x * sin(x) / (1 + x)", "sin(x) ** 2 / x", "x * j0(x)", "exp(1j * x)"],
)
def test_waves_that_never_settle_diverge(source):
    assert enclose(source, 0, inf).status == bq.Status.DIVERGENT


@pytest.mark.parametrize(
    "source",
    [
        "sin(x) + cos(3 * x)",
        "abs(sin(x)) / x",
        "sin(x) * sin(abs(x)) / x",
        "sin(x) / (x - 1e4)",
        "sin(x) * sqrt(1e5 - x) / (1 + x) ** 2",
        "sin(x) / x + 0 * sqrt(1e5 - x) * cos(x)",
        "cos(x * x)",
    ],
)
def test_what_does_not_exist_or_is_not_recognised_is_not_ok(source):
    found = enclose(source, 0, inf, max_evals=4000)
    assert found.status != bq.Status.OK
    assert found.guarantee != bq.Guarantee.PROVEN


def test_frequencies_may_vanish_or_cancel():
    w = np.array([0, 1e-12, -0.5, 1 - 1e-9, 1, 1 + 1e-9])
    found = enclose("sin(x) * cos(w * x) / x", 0, inf, w, atol=1e-9)
    assert_proven(found, pi / 4 * (1 + np.sign(1 - w)))
    assert_proven(enclose("cos(w * x) / (1 + x * x)", 0, inf, w), pi / 2 * exp(-abs(w)))
    status = enclose("sin(x) * sin(w * x) / x", 0, inf, np.array([0.5, 1.0]), max_evals=4000).status
    assert status[0] == bq.Status.OK != status[1]


def test_a_peak_far_along_the_tail_counts():
    found = enclose("cos(x) / (1 + (x - 3000) ** 2)", -inf, inf)
    assert_proven(found, pi / e * np.cos(3000))


@pytest.mark.parametrize(
    ("source", "truth"),
    [
        ("exp(x) * cos(w * x)", lambda w: ((exp(1 + 0j) * exp(1j * w) - 1) / (1 + 1j * w)).real),
        ("sin(w * x) ** 2", lambda w: 0.5 - np.sin(2 * w) / (4 * w)),
        ("cos(w * x) / sqrt(x)", lambda w: sqrt(2 * pi / w) * special.fresnel(sqrt(2 * w / pi))[1]),
        ("x * j0(w * x)", lambda w: special.jv(1, w) / w),
    ],
)
def test_the_cost_does_not_grow_with_the_frequency(source, truth):
    slow, fast = (enclose(source, 0, 1, w) for w in (100.0, 1e6))
    assert_proven(slow, truth(100.0))
    assert_proven(fast, truth(1e6))
    assert fast.evaluations <= 3 * slow.evaluations


@pytest.mark.parametrize(
    ("source", "truth"),
    [
        ("cos(w * x) / (1 + x * x)", lambda w: pi / 2 * exp(-w)),
        ("x * j0(w * x) / (1 + x * x)", special.k0),
        ("sin(x) * sin(w * x) / x**2", lambda w: pi / 2 * np.minimum(w, 1)),
    ],
)
def test_a_sweep_shares_its_proofs(source, truth, rng):
    w = rng.uniform(0.1, 5, 3000)
    assert_proven(enclose(source, 0, inf, w), truth(w))


def test_the_pressure_profile():
    q = np.array([3.16506, 38.8021, 12.669, 0.0795845])
    truth = [
        0.03218734844013507,
        2.5050659100187215e-05,
        0.0006834989573637457,
        0.43936965896763003,
    ]
    found = enclose("x**0.69 * (1 + x**1.33) ** -2.87 * sin(w * x) / w", 0, inf, q)
    assert (found.status == bq.Status.OK).all()
    assert (abs(found.estimate - truth) <= found.error + 1e-11 * np.abs(truth)).all()


@pytest.mark.slow
def test_compiled_with_a_derivative():
    def transform(w):
        return bq.enclose(lambda x, w: jnp.cos(w * x) / (1 + x * x), 0, inf, args=(w,), rtol=1e-8)

    with jax.enable_x64(True):
        w = jnp.array([0.3, 2.0])
        truth = pi / 2 * exp(-np.asarray(w))
        assert_proven(jax.jit(jax.vmap(transform))(w), truth)
        slopes = jax.jit(jax.vmap(jax.grad(lambda w: transform(w).estimate)))(w)
        np.testing.assert_allclose(slopes, -truth, rtol=1e-7)


@pytest.mark.parametrize(("decay", "sought"), [(0.5, False), (1e-3, True)])
def test_a_complex_amplitude_that_soon_dies_is_left_to_the_rule(decay, sought, monkeypatch):
    seek, found = batch.waves_to_seek, []
    monkeypatch.setattr(batch, "waves_to_seek", lambda *a: found.append(seek(*a)) or found[-1])
    result = enclose(f"exp(3j * x) * exp(-{decay} * x) / (1 + 1j * x) ** 2", 0, inf)
    assert result.guarantee == bq.Guarantee.PROVEN
    assert (found[-1] is not None) == sought


def test_a_slow_tail_with_a_complex_root():
    # With x = i (1 - s^2) it is 2 i exp(-1) times the integral of exp(s^2) from i infinity to 1.
    truth = sqrt(pi) / e * (1 + 1j * special.erfi(1))
    assert_proven(enclose("exp(1j * x) / sqrt(1 + 1j * x)", 0, inf), truth)
