"""Which tracer reads f, which library computes, and what the results' types are."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import batchquad as bq
from batchquad.api import plan
from batchquad.backends import task, threads
from tests.datasets.compilations import count_compilations

pytestmark = pytest.mark.filterwarnings("error::batchquad.IntegrationWarning")

PROVEN = bq.Guarantee.PROVEN
KINDS = {
    "numpy": lambda x, p: np.exp(p * x),
    "jax": lambda x, p: jnp.exp(p * x),
    "operators": lambda x, p: math.e ** (p * x),
}


def assert_proven(found, p):
    exact = np.expm1(np.asarray(p, float)) / np.asarray(p, float)
    assert np.all((np.asarray(found.lower) <= exact) & (exact <= np.asarray(found.upper)))
    assert np.all(np.asarray(found.guarantee) == PROVEN) and not np.any(np.asarray(found.status))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("p", "backend", "library", "dtype"),
    [
        (2.0, None, None, None),
        ([1.0, 2.0], None, None, None),
        (np.float32(2), None, np.ndarray, "float32"),
        (np.array([1, 2]), None, np.ndarray, "float64"),
        (jnp.array([1.0, 2.0]), None, jax.Array, "float32"),
        (2.0, "numpy", np.ndarray, "float64"),
        (jnp.array([1.0, 2.0]), "numpy", np.ndarray, "float32"),
    ],
)
def test_concrete_inputs_are_proven_with_nothing_compiled(kind, p, backend, library, dtype):
    if library is None:
        library, dtype = (np.ndarray, "float64") if kind == "numpy" else (jax.Array, "float32")
    before = count_compilations()
    found = bq.enclose(KINDS[kind], 0, 1, (p,), backend=backend)
    assert count_compilations() == before
    assert all(isinstance(field, library) and field.shape == np.shape(p) for field in found)
    assert [field.dtype for field in found] == [dtype] * 4 + ["int8", "int8", "int32"]
    assert_proven(found, p)


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_and_grad_without_jit_run_in_numpy(kind, monkeypatch):
    monkeypatch.setattr(task.COMPILED, "get", lambda *_: pytest.fail("the prover was compiled"))
    p = jnp.array([1.0, 2.0])
    assert_proven(jax.vmap(lambda p: bq.enclose(KINDS[kind], 0, 1, (p,)))(p), p)
    slope = jax.grad(lambda p: bq.enclose(KINDS[kind], 0, 1, (p,)).estimate)(1.0)
    assert slope == pytest.approx(1, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numpy", "jax"])
def test_jit_and_the_jax_backend_prove_too(kind):
    p = jnp.array([1.0, 2.0])
    assert_proven(jax.jit(lambda p: bq.enclose(KINDS[kind], 0, 1, (p,)))(p), p)
    found = bq.enclose(KINDS[kind], 0, 1, (np.asarray(p),), backend="jax")
    assert isinstance(found.estimate, jax.Array)
    assert_proven(found, p)


def test_the_gradient_of_a_numpy_integrand_is_proven():
    ds = bq.integrate(KINDS["numpy"], 0, 1, {"p": 1}, gradient=["p", "b"])
    assert ds.d_p_lower <= 1 <= ds.d_p_upper and ds.d_b_lower <= np.e <= ds.d_b_upper
    assert ds.d_p_guarantee == PROVEN and ds.attrs["backend"] == "numpy"


def test_jax_on_constants_is_read_exactly_and_compiles_nothing():
    before = count_compilations()
    found = bq.enclose(lambda x: x * (jnp.exp(1e-10) - 1), 0, np.float64(1), atol=1e-12)
    assert count_compilations() == before
    assert found.lower <= math.expm1(1e-10) / 2 <= found.upper and found.guarantee == PROVEN
    assert_proven(bq.enclose(lambda x: np.exp(x * jnp.sqrt(4.0)), 0, 1), 2.0)


def test_constructors_tables_and_scipy_s_wrappers_are_traced_through_both_functions():
    table = np.array([2.0, 3.0])

    def f(x, i):
        return special.logsumexp(np.array([x, x - 2], float)) * table[i]

    for found in (bq.enclose(f, 0, 1, (np.arange(2),)), bq.integrate(f, 0, 1, {"i": [0, 1]})):
        np.testing.assert_allclose(found.estimate, table * (0.5 + np.log1p(np.exp(-2))))
        assert (found.guarantee == PROVEN).all()


def test_a_step_that_rounding_moves_is_no_misreading():
    found = bq.enclose(lambda x, u, v: x * (u % v), 0, 1, (np.array([1.0]), 0.1))
    assert found.lower <= (1.0 % 0.1) / 2 <= found.upper and found.guarantee == PROVEN


def test_complex_and_boolean_parameters():
    z, flag = np.array([1j, 2 - 1j]), np.array([True, False])
    found = bq.enclose(lambda x, z, flag: np.where(flag, 1, 2) * np.exp(z * x), 0, 1, (z, flag))
    np.testing.assert_allclose(found.estimate, [1, 2] * np.expm1(z) / z)
    assert (found.guarantee == PROVEN).all()


def test_what_cannot_be_traced_is_named():
    def f(x):
        return special.airy(x)[0]

    with pytest.warns(bq.IntegrationWarning, match=r"scipy\.special\.airy") as caught:
        found = bq.enclose(f, 0, 30)
    assert [warning.filename for warning in caught] == [__file__]
    assert found.estimate == pytest.approx(1 / 3) and found.guarantee != PROVEN
    with pytest.warns(bq.IntegrationWarning):
        assert "airy" in bq.integrate(f, 0, 1).attrs["fallback"]
    with pytest.raises(ValueError, match=r"cannot bound scipy\.special\.airy"):
        bq.enclose(f, 0, 1, check="proof")


@pytest.mark.parametrize(
    ("f", "exact"), [(math.exp, math.e - 1), (lambda x: x if x > -1 else 0.0, 0.5)]
)
def test_python_numbers_run_a_point_at_a_time_with_one_warning(f, exact):
    for call in (bq.enclose, bq.integrate):
        with pytest.warns(bq.IntegrationWarning, match="one point at a time.*np.where") as caught:
            assert float(call(f, 0, 1).estimate) == pytest.approx(exact)
        assert len(caught) == 1


def test_a_trace_that_is_not_what_f_computes_proves_nothing():
    def f(x):
        return x if isinstance(x, np.ndarray | float) else 2 * x

    with pytest.warns(bq.IntegrationWarning, match="other values when it is traced"):
        found = bq.enclose(f, 0, np.float64(1))
    assert found.estimate == pytest.approx(0.5) and found.guarantee != PROVEN


@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=pytest.mark.slow)])
def test_an_inner_integral_may_close_over_the_outer_variable(xp):
    def inner(x):
        return bq.enclose(lambda y: xp.exp(x + y), 0, x).estimate

    with pytest.warns(bq.IntegrationWarning, match="a nested integral") as caught:
        found = bq.enclose(inner, 0, 1)
    assert len(caught) == 1 and isinstance(found.estimate, np.ndarray if xp is np else jax.Array)
    assert found.estimate == pytest.approx((np.e - 1) ** 2 / 2, 1e-4)


def test_a_library_that_fails_its_check_proves_nothing(monkeypatch):
    monkeypatch.setattr(plan, "failure", lambda *_: "atan is wrong here")
    with pytest.warns(bq.IntegrationWarning, match="atan is wrong here"):
        found = bq.enclose(np.exp, 0, 1)
    assert found.guarantee != PROVEN and found.estimate == pytest.approx(np.e - 1)
    with pytest.raises(ValueError, match="atan is wrong here"):
        bq.enclose(np.exp, 0, 1, check="proof")


@pytest.mark.slow
def test_nor_does_a_device_under_jit(monkeypatch):
    monkeypatch.setattr(task, "failure", lambda *_: "atan is wrong here")
    with pytest.warns(bq.IntegrationWarning, match="atan is wrong here"):
        found = jax.jit(lambda b: bq.enclose(jnp.exp, 0, b))(1.0)
    assert found.guarantee == bq.Guarantee.ESTIMATED and found.upper == np.inf
    with pytest.raises(ValueError, match="atan is wrong here"):
        jax.jit(lambda b: bq.enclose(jnp.exp, 0, b, check="proof"))(1.0)


def test_the_bits_depend_neither_on_the_cores_nor_on_the_bar(monkeypatch):
    monkeypatch.setattr(threads, "_LONGEST_CHUNK", 700)
    p, results = np.linspace(0.1, 30, 2000), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        results.append(bq.enclose(KINDS["numpy"], 0, 1, (p,)))
        with warnings.catch_warnings(action="error"):
            results.append(bq.integrate(KINDS["numpy"], 0, 1, {"p": p}, progress=cores == 1))
    for found in results[1:]:
        np.testing.assert_array_equal([found.lower, found.upper], results[0][1:3])
