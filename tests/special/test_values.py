"""`batchquad.special` against Arb, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from batchquad import special
from tests.special.truth import EXACT, values

ORDERED = ["jv", "yv", "iv", "ive", "kv", "kve", "spherical_jn", "expn"]
OSCILLATING = ["j0", "j1", "y0", "y1", "jv", "yv", "spherical_jn"]
OWN = [n for n in special.__all__ if n in ORDERED or hasattr(getattr(special, n), "__wrapped__")]
EDGES = [-np.inf, -30, -1, -0.3, -0.0, 0, 1e-30, 0.3, 1, 2, 4, 16, 800, np.inf, np.nan]


@pytest.fixture(autouse=True)
def both_dtypes():
    with jax.enable_x64():
        yield


def cases(quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in OWN]


def arguments(name, rng, size=150):
    x = np.concatenate([10 ** rng.uniform(-12, 1.8, size), rng.uniform(0, 20, size)])
    if name in ("ndtri", "erfinv", "ellipk", "ellipe"):
        x = np.where(rng.random(x.size) < 0.5, x / (1 + x), 1 / (1 + 1e-5 + x))
    if name in ("erfcx", "dawsn", "log_ndtr", "expi", "j1", "i1", "erfinv", "ellipk", "ellipe"):
        x = np.where((rng.random(x.size) < 0.5) & (x < 4), -x, x)
    x = np.minimum(x, 4) if name == "log_ndtr" else x
    order = rng.uniform(0, 1, x.size) * rng.choice([1, 3, 40], x.size)
    whole = name in ("expn", "spherical_jn")
    order = np.where(whole | (rng.random(x.size) < 0.3), np.round(order), order)
    return [order, x] if name in ORDERED else [x]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", cases(["j1", "k1", "erfcx", "ellipk"]))
def test_values_are_within_64_rounding_errors(name, dtype):
    args = [arg.astype(dtype) for arg in arguments(name, np.random.default_rng(1))]
    found = jax.jit(jax.vmap(getattr(special, name)))(*args)
    parts = zip(["si", "ci"], found, strict=True) if name == "sici" else [(name, found)]
    for part, value in parts:
        exact, x = values(EXACT[part], *args), args[-1]
        scale = abs(exact)
        if part in [*OSCILLATING, "ci", "expi"]:  # Beside a zero the error is absolute.
            start = args[0] if name in ORDERED else 0
            scale = np.maximum(scale, np.where(abs(x) > start + 0.3, (1 + abs(x)) ** -0.5, 0))
        limits = np.finfo(dtype)
        normal = (scale > limits.tiny * 1e8) & (scale < limits.max / 1e4)
        assert value.dtype == dtype
        assert (
            abs(np.asarray(value)[normal] - exact[normal]) <= 64 * limits.eps * scale[normal]
        ).all()


@pytest.mark.parametrize("name", cases(["j0", "y1"]))
def test_edges_of_the_domain_are_scipys(name):
    orders = [0, 1, 2, 30] if name in ("expn", "spherical_jn") else [-2, 0, 0.5, 1, 2.3, np.nan]
    args = np.meshgrid(orders, EDGES) if name in ORDERED else [np.array(EDGES)]
    expected = np.array(getattr(scipy.special, name)(*args))
    found = np.array(getattr(special, name)(*map(jnp.asarray, args)))
    # SciPy has NaN for some limits at infinity, and infinity at 0 for an order that is NaN.
    compared = ~(np.isinf(args[-1]) & np.isnan(expected)) & ~np.isnan(args[0])
    np.testing.assert_allclose(found[compared], expected[compared], rtol=1e-11, atol=1e-290)
    assert np.isnan(found[..., np.isnan(args[0])]).all()


@pytest.mark.parametrize("name", cases(["j0", "erfcx"]))
def test_derivatives_match_differences(name):
    x = np.array([0.004, 0.3, 0.8] if name[:4] in ("elli", "ndtr", "erfi") else [0.3, 1.5, 6.0])
    order = [np.array([0, 1, 3])] if name in ORDERED else []
    function, step = getattr(special, name), 1e-5 * x
    _, found = jax.jvp(lambda x: function(*order, x), (jnp.asarray(x),), (jnp.ones(3),))
    rise = np.subtract(function(*order, x + step), function(*order, x - step))
    np.testing.assert_allclose(found, rise / (2 * step), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jv", "kv"])
def test_negative_orders_and_derivatives_by_the_order(name):
    v, x = np.array([-1.3, -1, 0.5, 1, 2.3]), np.array([1, 3, 1, 0.1, 5])
    function = getattr(special, name)
    value, slope = jax.vmap(jax.value_and_grad(function))(jnp.asarray(v), jnp.asarray(x))
    np.testing.assert_allclose(value, values(EXACT[name], v, x), rtol=1e-13)
    rise = values(EXACT[name], v + 1e-5, x) - values(EXACT[name], v - 1e-5, x)
    np.testing.assert_allclose(slope, rise / 2e-5, rtol=1e-7)


@pytest.mark.slow
def test_the_largest_order_is_right_and_a_larger_one_is_nan():
    x = jnp.array([900.0, 999.5, 1001.0, 5000.0])
    np.testing.assert_allclose(special.jv(1000, x), values(EXACT["jv"], 1000, x), rtol=1e-11)
    assert jnp.isnan(special.jv(1001, x)).all()


def test_a_function_is_one_named_call_with_no_callback():
    jaxpr = jax.make_jaxpr(special.k1)(jnp.ones(3))
    assert [step.params["name"] for step in jaxpr.eqns] == ["batchquad_special_k1"]
    assert "callback" not in str(jaxpr)


def test_numpy_values_go_to_scipy_and_jax_values_stay():
    assert special.jv(2, 1.5) == scipy.special.jv(2, 1.5)
    assert special.spherical_jn(2, 1.5, derivative=True) == pytest.approx(
        scipy.special.spherical_jn(2, 1.5, derivative=True)
    )
    assert isinstance(special.gammaln(np.ones(2)), np.ndarray)
    assert isinstance(special.gammaln(jnp.ones(2)), jax.Array)
    assert special.erfcx(jnp.arange(2))[0] == pytest.approx(1)


def test_complex_jax_values_are_refused():
    with pytest.raises(TypeError, match=r"j0 takes real JAX arrays.*scipy\.special\.j0"):
        special.j0(jnp.array(1j))
