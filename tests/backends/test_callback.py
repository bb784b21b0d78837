"""Large batches under `jit`, which compiled code hands to NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq
from batchquad.backends import callback
from tests.outcomes import assert_proven

P = np.linspace(0.5, 2, 1000)
GROWTH = np.expm1(P.astype(np.longdouble)) / P


def growth(p, **options):
    return bq.enclose(lambda x, p: jnp.exp(p * x), 0, 1, (p,), **options)


def calls_back(function, *args):
    return "cpu_callback" in jax.jit(function).lower(*args).as_text()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["batch", "vmap"])
def test_a_jitted_sweep_has_the_bits_of_a_plain_one(wrap):
    with jax.enable_x64():  # For this thread alone, and not for the one that XLA calls back on.
        jitted, plain = jax.device_get((jax.jit(wrap(growth))(P), growth(jnp.asarray(P))))
    assert_proven(jitted, GROWTH)
    assert jitted.evaluations.max() < 16  # Proofs were shared.
    for ours, theirs in zip(jitted, plain, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_complex_arrays(dtype):
    def waves(p):
        return bq.enclose(lambda x, p: jnp.exp(1j * p * x * jnp.arange(1, 3)), 0, 1, (p,))

    p = P.astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        r = jax.device_get(jax.jit(waves)(p))
    w = p.astype(float)[:, None] * [1, 2]
    assert r.estimate.dtype == np.result_type(dtype, np.complex64)
    assert_proven(r, np.expm1(1j * w) / (1j * w), 1e-4, slack=1e-15)


def test_gradients_in_a_scan():
    def step(scale, _):
        return scale + 1, jax.grad(lambda p: growth(p).estimate.sum())(scale * P)

    with jax.enable_x64():
        slopes = np.asarray(jax.jit(lambda: jax.lax.scan(step, 1.0, length=2)[1])())
    p = np.outer([1, 2], P)
    np.testing.assert_allclose(slopes, (np.exp(p) * (p - 1) + 1) / p**2, rtol=1e-8)


def test_subnormal_numbers_are_not_flushed_on_the_way():
    p = np.full(200, 5e-324) * np.arange(1, 201)
    with jax.enable_x64():
        r = jax.jit(lambda p: bq.enclose(lambda x, p: jnp.where(p > 0, x, -x), 0, 1, (p,)))(p)
    assert_proven(jax.device_get(r), 0.5)


@pytest.mark.slow
def test_who_gets_a_callback():
    few = P[: callback.FEWEST_MEMBERS - 1]
    assert calls_back(growth, P) and not calls_back(growth, few)
    assert not calls_back(lambda p: growth(p, backend="jax"), P)
    assert not calls_back(lambda p: growth(p, check="samples"), P)

    def with_a_part_for_jax(x, p):
        return x * jax.scipy.special.zeta(1 + p, 1.0)

    assert not calls_back(lambda p: bq.enclose(with_a_part_for_jax, 0, 1, (p,)), P)


@pytest.mark.slow
def test_exported_code_stands_alone():
    p = P.astype(np.float32)
    exported = jax.export.export(jax.jit(lambda p: growth(p).estimate))(p)
    assert "cpu_callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(p), GROWTH.astype(float), rtol=1e-4)
