"""The same series in every array library, and under their transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_api_compat import array_namespace

from batchquad.api.samples import cumulative_integrate_samples as cumulative
from batchquad.api.samples import integrate_samples as integrate
from batchquad.result import Guarantee, Status

X = np.linspace(0, 1, 21)
GRIDS = np.stack([X, X**1.2, X])
SERIES = np.exp(GRIDS)
SERIES[2, -1] = np.nan
TRUTH = np.expm1(np.minimum(GRIDS, [[1], [1], [X[-2]]]))


def check(result, truth):
    result = type(result)(*(np.from_dlpack(field) for field in result))
    assert np.all(abs(result.estimate - truth) <= result.error) and np.all(result.error < 1e-4)
    assert np.all((result.lower <= truth) & (truth <= result.upper))
    assert result.guarantee.reshape(3, -1)[:, -1].tolist() == [1, 0, 0]
    assert [field.dtype for field in result[4:]] == [np.int8, np.int8, np.int32]


@pytest.mark.parametrize("library", ["numpy", "array_api_strict", "torch"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_results_stay_in_the_library_and_dtype(library, dtype):
    xp = pytest.importorskip(library)
    y, x = (xp.asarray(values.astype(dtype)) for values in (SERIES, GRIDS))
    for twin, truth in (integrate, TRUTH[:, -1]), (cumulative, TRUTH):
        for grid in x, GRIDS.astype(dtype):
            result = twin(y, grid, skipna=True)
            assert array_namespace(*result) is array_namespace(y)
            assert result.estimate.dtype == y.dtype
            check(result, truth)


@pytest.mark.parametrize("library", ["array_api_strict", "torch", "jax.numpy"])
def test_integer_and_complex_data(library):
    xp = pytest.importorskip(library)
    assert float(integrate(xp.asarray([1, 3]), xp.asarray([3, 0])).estimate) == -6
    assert float(integrate(xp.asarray([True])).estimate) == 0
    result = integrate(xp.asarray((1 + 2j) * np.exp(X)), dx=0.05)
    assert int(result.guarantee) == Guarantee.CONDITIONAL
    assert abs(complex(result.estimate) - (1 + 2j) * (np.e - 1)) <= float(result.error) < 1e-4


def test_jax_eager_and_under_jit_and_vmap():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        result = integrate(jnp.asarray(SERIES[:1]), jnp.asarray(X))
    assert isinstance(result.estimate, jax.Array) and result.estimate.dtype == np.float64
    assert np.e - 1 - 1e-6 < result.lower.item() < np.e - 1 < result.upper.item() < np.e - 1 + 1e-6
    mapped = jax.jit(jax.vmap(lambda y, x: cumulative(y, x, skipna=True)))
    check(mapped(SERIES.astype(np.float32), GRIDS.astype(np.float32)), TRUTH)


def test_a_traced_grid_cannot_raise_so_it_spoils_its_series():
    result = jax.jit(integrate)(jnp.ones((2, 3)), jnp.array([[0.0, 1, 2], [0, 2, 1]]))
    assert result.status.tolist() == [Status.OK, Status.NON_FINITE]
    constant = jnp.array([0.0, 2, 1])
    with pytest.raises(ValueError, match="unordered"):
        jax.jit(lambda y: integrate(y, constant))(jnp.ones(3))


def test_jax_gradients_by_values_abscissae_and_step():
    def on_a_moving_grid(rate, x):
        return integrate(jnp.exp(rate * x), x).estimate

    gradient = jax.jit(jax.grad(on_a_moving_grid, (0, 1)))
    for x in GRIDS[:2]:
        by_rate, by_x = gradient(1.0, x)
        assert by_rate == pytest.approx(1, rel=1e-4)
        np.testing.assert_allclose(by_x[6:-6], 0, atol=1e-3)
        assert by_x @ x == pytest.approx(np.e, rel=1e-4)

    by_step = jax.jit(jax.grad(lambda dx: integrate(SERIES, dx=dx).estimate[0]))(0.05)
    assert by_step == pytest.approx(20 * (np.e - 1), rel=1e-5)


def test_torch_gradients_pass_by_a_gap():
    torch = pytest.importorskip("torch")
    y, x = (torch.tensor(values, requires_grad=True) for values in (SERIES, GRIDS))
    integrate(y, x, skipna=True).estimate.sum().backward()
    np.testing.assert_allclose((y.grad.numpy() * GRIDS**2).sum(1), [1 / 3, 1 / 3, X[-2] ** 3 / 3])
    np.testing.assert_allclose((x.grad.numpy() * GRIDS).sum(1), TRUTH[:, -1], rtol=1e-5)
    with pytest.raises(ValueError, match="repeated"):
        integrate(y, 0 * x)
    with pytest.raises(TypeError, match="one array library"):
        integrate(y, jnp.asarray(X))
