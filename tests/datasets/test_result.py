"""What the Dataset holds, and that it comes back from a file."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import special

from batchquad import Enclosure, Guarantee, IntegrationWarning, Status, integrate
from batchquad.rules import opposite_kind
from tests.datasets.cases import QUICK, B, K, along, assert_encloses, decay, decay_integral

pytestmark = pytest.mark.filterwarnings("error::batchquad.IntegrationWarning")


def wave(x, k):
    return jnp.exp(1j * k * x)


def moments(x, k):
    return k * x ** jnp.arange(3)


def step(x, c):
    return jnp.where(x > c, 1.0, 0.0)


def test_the_default_is_proven_in_float64_and_changes_no_setting():
    before = jax.config.jax_enable_x64
    ds = integrate(decay, 0, B, {"k": K})
    assert jax.config.jax_enable_x64 == before
    assert list(ds) == list(Enclosure._fields)
    assert (ds.guarantee == Guarantee.PROVEN).all()
    assert (ds.error <= 1e-8 * ds.estimate).all()
    assert_encloses(ds, decay_integral(ds.k, ds.b))
    assert (ds.attrs["check"], ds.attrs["rtol"], ds.attrs["backend"]) == ("proof", 1e-8, "numpy")


def test_the_stored_format_is_pinned():
    ds = integrate(decay, 0, 1, {"k": K}, gradient="k", **QUICK)
    assert {name: str(ds[name].dtype) for name in ds} == {
        **dict.fromkeys(["estimate", "lower", "upper", "error"], "float64"),
        **dict.fromkeys(["fine", "coarse", "fine_bound", "coarse_bound"], "float64"),
        **dict.fromkeys(["d_k", "d_k_lower", "d_k_upper", "d_k_error"], "float64"),
        **dict.fromkeys(["guarantee", "status", "d_k_guarantee", "d_k_status"], "int8"),
        "evaluations": "int32",
    }
    assert ds.attrs["batchquad_format"] == 1
    for prefix in ("", "d_k_"):
        guarantee, status = ds[prefix + "guarantee"], ds[prefix + "status"]
        assert guarantee.flag_meanings == "estimated conditional proven"
        assert status.flag_meanings == "ok budget_spent rounding_floor non_finite divergent"
        assert guarantee.flag_values.tolist() == [0, 1, 2]
        assert status.flag_values.tolist() == [0, 1, 2, 3, 4]


def test_only_a_same_kind_pair_applied_once_adds_its_sums():
    ds = integrate(decay, 0, 1, {"k": K}, **QUICK)
    assert (abs(ds.fine - decay_integral(K)) <= ds.fine_bound).all()
    assert (abs(ds.coarse - decay_integral(K)) <= ds.coarse_bound).all()
    assert (ds.fine_bound < ds.coarse_bound).all()
    pair = opposite_kind("3.1.3", "3.3.3", n=12)
    assert "fine" not in integrate(decay, 0, 1, {"k": K}, pair=pair, check="assume")
    assert "fine" not in integrate(decay, 0, 1, {"k": []}, rtol=1e-6, **QUICK)


def test_float32():
    ds = integrate(decay, 0, 1, {"k": K}, dtype="float32", **QUICK)
    assert ds.estimate.dtype == ds.error.dtype == np.float32
    assert_encloses(ds, decay_integral(K))


@pytest.mark.parametrize(
    ("output_dims", "name"), [(None, "component"), ("n", "n"), (["n"], "n"), ({"n": [*"abc"]}, "n")]
)
def test_output_dimensions(output_dims, name):
    ds = integrate(moments, 0, 1, {"k": B}, output_dims=output_dims, **QUICK)
    assert ds.estimate.dims == ds.evaluations.dims == ("k", name)
    assert_encloses(ds, np.outer(B, [1, 1 / 2, 1 / 3]))
    assert list(ds[name].values) == ([*"abc"] if isinstance(output_dims, dict) else [0, 1, 2])


def test_a_matrix_valued_integrand_with_nothing_swept():
    table = np.arange(1.0, 7).reshape(2, 3)
    ds = integrate(lambda x: table * x, 0, 1, **QUICK)
    assert ds.estimate.dims == ("component_0", "component_1")
    assert_encloses(ds, table / 2)


def test_derivatives_have_their_own_proven_bounds():
    ds = integrate(decay, 0, B, {"k": K}, gradient=["k", "b", "a"])
    k, b = ds.k, ds.b
    assert_encloses(ds, (b * np.exp(-k * b) - decay_integral(k, b)) / k, "d_k")
    assert_encloses(ds, np.exp(-k * b), "d_b")
    assert_encloses(ds, -1.0, "d_a")
    assert (ds.d_k_guarantee == Guarantee.PROVEN).all()


def test_gradient_takes_a_parameter_before_the_limit_of_that_name():
    ds = integrate(lambda x, b: b * x, 0, 1, {"b": 3}, gradient="b", **QUICK)
    assert_encloses(ds, 0.5, "d_b")


@pytest.mark.parametrize("points", ["c", ["c"], along("c", K / 4), [along("c", K / 4), 0.9]])
def test_a_break_point_for_each_integral(points):
    ds = integrate(step, 0, 1, {"c": K / 4}, points=points, **QUICK)
    assert_encloses(ds, 1 - K / 4)


@pytest.mark.parametrize("points", [K / 4, list(K / 4)])
def test_a_plain_array_is_several_break_points(points):
    ds = integrate(step, 0, 1, {"c": K / 4}, points=points, **QUICK)
    assert ds.estimate.dims == ("c",)
    assert_encloses(ds, 1 - K / 4)


def test_a_named_break_point_moves_with_its_parameter():
    ds = integrate(step, 0, 1, {"c": K / 4}, points="c", gradient="c", **QUICK)
    np.testing.assert_allclose(ds.d_c, -1)


def test_one_warning_counts_failures_of_integrals_and_derivatives():
    with pytest.warns(IntegrationWarning) as caught:
        integrate(decay, 0, B, {"k": [1, np.nan, 2]}, gradient=["k", "b", "a"])
    (warning,) = caught
    assert warning.filename == __file__
    assert "2 of 6 integrals are not OK: 2 NON_FINITE" in str(warning.message)
    assert "2 of 6 derivatives by k" in str(warning.message)
    assert Status.NON_FINITE.advice in str(warning.message)


def test_a_fallback_from_proof_warns_unless_samples_were_asked_for():
    def bessel(x, k):
        return k * np.vectorize(lambda u: special.j1(float(u)))(x)

    with pytest.warns(IntegrationWarning, match="rest on samples"):
        ds = integrate(bessel, 0, 1, {"k": K})
    assert (ds.attrs["backend"], ds.attrs["check"]) == ("numpy", "samples")
    np.testing.assert_allclose(ds.estimate, K * (1 - special.j0(1)), rtol=1e-8)
    integrate(bessel, 0, 1, {"k": K}, check="samples")


def through_netcdf(ds, path):
    options = {"auto_complex": True} if ds.estimate.dtype.kind == "c" else {}
    ds.to_netcdf(path, **options)
    return xr.load_dataset(path, **options)


def through_zarr(ds, path, zarr_format=3):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ds.to_zarr(path, consolidated=False, zarr_format=zarr_format)
    return xr.open_zarr(path, consolidated=False).load()


def through_zarr_2(ds, path):
    return through_zarr(ds, path, 2)


@pytest.mark.parametrize("through", [through_netcdf, through_zarr, through_zarr_2])
@pytest.mark.parametrize("f", [{"decay": decay}, {"decay": decay, "wave": wave}])
def test_a_result_survives_a_file(f, through, tmp_path):
    with pytest.warns(IntegrationWarning):
        ds = integrate(f, 0, 1, {"k": [1, np.nan, 2]}, **QUICK)
    stored = through(ds, tmp_path / "result")
    xr.testing.assert_equal(stored, ds)
    assert stored.attrs == ds.attrs
    assert [stored[name].dtype for name in ds] == [ds[name].dtype for name in ds]
    assert list(stored.status.flag_values) == list(ds.status.flag_values)
    assert stored.batchquad.summary() == ds.batchquad.summary()


def test_complex_results_bound_each_part():
    ds = integrate({"decay": decay, "wave": wave}, 0, 1, {"k": K / 2}, **QUICK)
    exact = np.array([decay_integral(K / 2), decay_integral(-1j * K / 2)])
    assert ds.error.dtype == np.float64
    assert_encloses(ds.real, exact.real)
    assert_encloses(ds.imag, exact.imag)
