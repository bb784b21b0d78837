"""What `enclose` accepts, what it refuses, and what it keeps."""

import gc
import math
import weakref

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import batchquad as bq
from batchquad.backends import threads
from batchquad.rules.layout import with_witnesses
from tests.datasets.compilations import count_compilations

QUICK = {"pair": bq.same_kind(n=4), "check": "assume"}


def line(x, p):
    return p * x


def riemann_zeta(x):
    return jax.scipy.special.zeta(x, 1.0)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((3, 0, 1), {}, TypeError, "f must be a function"),
        ((line, 0, 1), {}, TypeError, "does not fit its signature"),
        ((lambda x: math.exp(x), 0, 1), {"backend": "jax"}, TypeError, "jnp.exp for math.exp"),
        ((lambda x: x if x > 0 else 0, 0, 1), {"backend": "jax"}, TypeError, "jnp.where"),
        ((lambda x: None, 0, 1), {}, TypeError, "f must return"),
        ((line, np.zeros(2), 1, (np.zeros(3),)), {}, ValueError, r"a \(2,\), args\[0\] \(3,\)"),
        ((line, 1j, 1, (1,)), {}, TypeError, "a must hold real numbers"),
        ((line, 0, None, (1,)), {}, TypeError, "b must hold real numbers"),
        ((line, 0, 1, ("k",)), {}, TypeError, r"args\[0\] must hold numbers"),
        ((line, np.zeros((10**5, 1)), np.zeros(10**5), (1,)), {}, ValueError, "at most"),
        ((jnp.exp, 0, 1), {"rtol": -1}, ValueError, "rtol"),
        ((jnp.exp, 0, 1), {"atol": [1, 2]}, TypeError, "atol"),
        ((jnp.exp, 0, 1), {"check": "prove"}, ValueError, "auto, proof, samples, assume"),
        ((jnp.exp, 0, 1), {"pair": "2'"}, TypeError, "bq.same_kind"),
        ((jnp.exp, 0, 1), {"max_evals": 2.5}, TypeError, "max_evals"),
        ((jnp.exp, 0, 1), {"max_evals": 9, **QUICK}, ValueError, "Raise it to 17"),
        ((jnp.exp, 0, 1), {"pair": bq.same_kind(n=5000), "rtol": 1e-3}, ValueError, "smaller n"),
        ((jnp.exp, 0, 1), {"pole": 0.5, **QUICK}, ValueError, "pole= .* neither pair="),
        ((jnp.exp, 0, 1), {"log": True, "check": "assume"}, ValueError, "log=True .* neither"),
        ((jnp.exp, 0, 1), {"pole": 0.5, "log": True}, ValueError, "do not go together"),
        ((jnp.exp, 0, 1), {"pole": 1j}, TypeError, "pole must hold real numbers"),
        ((jnp.exp, 0, 1), {"log": "yes"}, TypeError, "log must be True or False"),
        ((jnp.exp, 0, 1), {"dtype": "float16"}, ValueError, "float32 or float64"),
        ((jnp.exp, 0, 1), {"backend": "gpu"}, ValueError, "jax, numpy, torch"),
        ((jnp.exp, 0, 1), {"points": np.zeros(1000)}, ValueError, r"points=\[array\]"),
        ((riemann_zeta, 2, 3), {"check": "proof"}, ValueError, "zeta"),
        ((math.exp, 0, 1), {"check": "proof"}, ValueError, "cannot bound .* the math module"),
    ],
)
def test_bad_input_names_its_fix(arguments, options, error, words):
    with pytest.raises(error, match=words):
        bq.enclose(*arguments, **options)


def test_errors_under_jit():
    with pytest.raises(ValueError, match="enable_x64"):
        jax.jit(lambda b: bq.enclose(jnp.exp, 0, b, dtype="float64"))(1.0)
    with pytest.raises(TypeError, match="static"):
        jax.jit(lambda rtol: bq.enclose(jnp.exp, 0, 1, rtol=rtol))(1e-3)
    with pytest.raises(TypeError, match="cannot trace"):
        jax.jit(lambda b: bq.enclose(special.zeta, 2, b))(3.0)


def test_fallback_warns_and_proves_nothing():
    with pytest.warns(bq.IntegrationWarning, match="zeta"):
        r = bq.enclose(riemann_zeta, np.full((), 2.0), 3, pair=bq.same_kind(n=32))
    assert r.guarantee == bq.Guarantee.CONDITIONAL
    assert r.lower <= float(mpmath.quad(mpmath.zeta, [2, 3])) <= r.upper


def test_the_logarithm_of_gamma():
    r = bq.enclose(jax.scipy.special.gammaln, np.ones(()), 2, pair=bq.same_kind(n=32))
    assert r.guarantee >= bq.Guarantee.CONDITIONAL
    assert r.lower <= math.log(2 * math.pi) / 2 - 1 <= r.upper


def test_broadcasting_integers_constants_and_empty_batches():
    table = jnp.array([2.0, 3.0, 5.0])
    r = bq.enclose(lambda x, n: table[n], np.array([[0], [-1]]), 1, (np.arange(3),), **QUICK)
    np.testing.assert_allclose(r.estimate, [[2, 3, 5], [4, 6, 10]])
    assert r.estimate.dtype == np.float64 and r.estimate.flags.writeable
    assert {field.shape for field in bq.enclose(line, 0, 1, (np.zeros((0, 2)),))} == {(0, 2)}


def test_dtype_and_library_follow_the_inputs_and_change_no_setting():
    for p, kind, dtype in (
        (2.0, jax.Array, np.float32),
        (jnp.float32(2), jax.Array, np.float32),
        (np.float32(2), np.ndarray, np.float32),
        (np.float64(2), np.ndarray, np.float64),
    ):
        estimate = bq.enclose(line, 0, 1, (p,), **QUICK).estimate
        assert isinstance(estimate, kind) and estimate.dtype == dtype
        assert estimate == pytest.approx(1)
    assert not jax.config.jax_enable_x64


def test_a_bare_array_of_points():
    c = np.linspace(0.1, 0.9, 300)
    own = bq.enclose(lambda x, c: np.abs(x - c), 0, 1, (c,), points=c, **QUICK)
    np.testing.assert_allclose(own.estimate, c * c - c + 0.5, rtol=1e-13)
    shared = bq.enclose(lambda x, c: np.abs(x - c), 0, 1, (c,), points=c[:2], **QUICK)
    assert set(own.evaluations) == {2 * 17} and set(shared.evaluations) == {3 * 17}


def test_a_subnormal_limit_gets_no_bounds():
    r = bq.enclose(line, 0, np.array([1e-310, 1.0]), (1e300,), backend="jax", **QUICK)
    assert r.guarantee.tolist() == [bq.Guarantee.ESTIMATED, bq.Guarantee.CONDITIONAL]
    assert r.upper[0] == np.inf


def test_strict_promotion_is_no_obstacle():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(lambda p: bq.enclose(line, 0, 1, (p,), **QUICK).estimate)(2.0)
    assert slope == pytest.approx(0.5)


def test_new_lambdas_compile_nothing_leak_nothing_and_see_new_values():
    def integral(k):
        table = np.full(3, k)

        def f(x):
            return k * jnp.sum(table * x)

        return (
            bq.enclose(f, 0, 1, backend="jax", **QUICK).estimate,
            weakref.ref(f),
            weakref.ref(table),
        )

    integral(0.5)
    before = count_compilations()
    found = [integral(k) for k in (1.5, 2.5)]
    gc.collect()
    assert count_compilations() == before
    assert [float(value) for value, *_ in found] == pytest.approx([1.5**3, 1.5 * 2.5**2])
    assert [reference() for reference in found[0][1:]] == [None, None]


@pytest.mark.parametrize("cores", [1, 3])
def test_numpy_batch_is_shared_among_threads_and_keeps_its_order(cores, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: cores)
    monkeypatch.setattr(threads, "_LONGEST_CHUNK", 6)
    k, b = np.arange(1.0, 8)[:, None], np.arange(1.0, 6)
    r = bq.enclose(lambda x, k: k * x, 0, b, (k,), pair=bq.same_kind(n=4), check="assume")
    np.testing.assert_allclose(r.estimate, k * b * b / 2, rtol=1e-14)
    assert all(field.shape == (7, 5) and field.flags.writeable for field in r)


@pytest.mark.parametrize(
    ("backend", "order"), [("numpy", 16), pytest.param("jax", 32, marks=pytest.mark.slow)]
)
def test_nan_at_a_node_of_no_weight_is_not_lost(backend, order):
    node = with_witnesses(bq.gauss_lobatto(order=order)).nodes[1]

    def f(x, node):
        return jnp.where(abs(x - node) < 1e-9, jnp.nan, x)

    options = {"check": "samples", "max_evals": order + 3, "backend": backend}
    r = bq.enclose(f, 0, 1, (np.array([node, 2.0]),), **options)
    assert r.status.tolist() == [bq.Status.NON_FINITE, bq.Status.OK]
