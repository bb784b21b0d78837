"""Every form of limits, parameters and f lands on the right labels."""

import functools
from fractions import Fraction

import array_api_strict
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from batchquad import integrate
from tests.datasets.cases import QUICK, B, K, along, assert_encloses, decay, decay_integral


def test_scalars_give_one_integral():
    ds = integrate(decay, 0, 1, {"k": 2}, **QUICK)
    assert ds.estimate.dims == ()
    assert_encloses(ds, decay_integral(2))
    assert (ds.attrs["limits"], ds.attrs["fixed"]) == ("0 to 1", "k=2")


@pytest.mark.parametrize("form", [list, tuple, np.array, jnp.array, pd.Index])
def test_plain_vectors_make_a_grid(form):
    ds = integrate(decay, 0, form(B), {"k": form(K)}, **QUICK)
    assert ds.estimate.dims == ("b", "k")
    assert ds.estimate.dtype == np.float64
    assert_encloses(ds, decay_integral(along("k", K), along("b", B)))


def test_data_arrays_broadcast_by_name_and_keep_coordinates():
    coords = {"site": ["x", "y", "z"], "height": ("site", [5, 6, 7], {"units": "m"}), "run": 4}
    k = xr.DataArray(np.outer(K, B), coords, ("site", "day"))
    b = 1 / (k.T + 1)
    ds = integrate(decay, 0, b, {"k": k}, **QUICK)
    assert ds.estimate.dims == ("day", "site")
    xr.testing.assert_identical(ds.estimate.coords.to_dataset(), k.coords.to_dataset())
    assert_encloses(ds, decay_integral(k, b))


def test_a_scalar_coordinate_yields_to_a_dimension_of_its_name():
    ds = integrate(decay, 0, along("k", K)[1], {"k": xr.DataArray(K, dims="k")}, **QUICK)
    assert_encloses(ds, decay_integral(K))


def test_numbers_held_as_objects():
    ds = integrate(decay, 0, Fraction(1, 2), {"k": K.astype(object)}, **QUICK)
    assert_encloses(ds, decay_integral(K, 0.5))


def test_a_dataset_gives_its_variables_and_the_coordinates_that_f_takes():
    params = xr.Dataset({"c": ("unused", B)}, {"k": K, "unused": [7, 8]})
    ds = integrate(lambda x, c, k: c * decay(x, k), 0, 1, params, **QUICK)
    assert_encloses(ds, params.c * decay_integral(params.k))


def test_a_dataframe_gives_one_integral_a_row():
    table = pd.DataFrame({"k": K, "c": [3, 2, 1], "end": K + 1}, pd.Index([*"aab"], name="name"))
    ds = integrate(lambda x, c, k: c * decay(x, k), 0, table["end"], table[["k", "c"]], **QUICK)
    assert list(ds["name"].values) == [*"aab"]
    assert_encloses(ds, (table.c * decay_integral(table.k, table.end)).to_numpy())


def test_a_multiindex_stays_one_integral_a_row():
    table = pd.DataFrame({"k": K, "tag": [*"xyz"], "c": [3, 2, 1]}).set_index(["k", "tag"])
    ds = integrate(lambda x, c, k: c * decay(x, k), 0, 1, table, **QUICK)
    assert list(ds["tag"].values) == [*"xyz"]
    assert_encloses(ds, np.array([3, 2, 1]) * decay_integral(K))


def test_each_function_of_a_mapping_gets_the_parameters_it_takes():
    functions = {"decay": decay, "line": lambda x, c: c * x, "all": lambda x, **p: p["k"] * p["c"]}
    ds = integrate(functions, 0, 1, {"k": K, "c": 3}, **QUICK)
    assert ds.estimate.dims == ("function", "k")
    assert_encloses(ds.sel(function="decay"), decay_integral(K))
    assert_encloses(ds.sel(function="line"), 1.5)
    assert_encloses(ds.sel(function="all"), 3 * K)


def test_defaults_partials_and_parameters_named_like_the_limits():
    def f(t, a, *, b, c=2.0):
        return c * (a + b * t)

    ds = integrate(functools.partial(f, b=4.0), 0, 1, {"a": K}, **QUICK)
    assert_encloses(ds, 2 * (K + 2))
    assert_encloses(integrate(jnp.exp, 0, 1, **QUICK), np.e - 1)


@pytest.mark.parametrize("k", [[], along("k", K)[:0].chunk()])
def test_an_empty_batch_is_an_empty_result(k):
    ds = integrate(decay, 0, B, {"k": k})
    assert dict(ds.sizes) == {"b": 2, "k": 0}
    assert ds.batchquad.summary().startswith("0 integrals")


@pytest.mark.parametrize(
    "k", [np.ma.array(K, mask=[0, 1, 0]), pd.array([1, None, 2], "Int64"), [0.5, np.nan, 2]]
)
def test_a_missing_value_spoils_only_its_own_integral(k):
    with pytest.warns(match="1 of 3 integrals are not OK: 1 NON_FINITE"):
        ds = integrate(decay, 0, 1, {"k": k}, **QUICK)
    assert_encloses(ds.isel(k=2), decay_integral(2))


def test_torch_parameters_are_computed_in_torch():
    torch = pytest.importorskip("torch")
    k = torch.tensor(K, dtype=torch.float32, requires_grad=True)
    ds = integrate(lambda x, k: torch.exp(-k * x), 0, B, {"k": k}, **QUICK)
    assert isinstance(ds.estimate.data, np.ndarray)
    assert ds.estimate.dtype == np.float64
    assert "torch" in ds.attrs["backend"]
    assert_encloses(ds, decay_integral(along("k", K), along("b", B)))


@pytest.mark.parametrize("device", ["CPU_DEVICE", "device1"])
def test_array_api_parameters_are_computed_on_their_device(device):
    xp = array_api_strict
    k = xp.asarray(K, device=xp.Device(device))

    def f(x, k):
        assert x.device == k.device == xp.Device(device)
        return xp.exp(-k * x)

    assert_encloses(integrate(f, 0, 1, {"k": k}, **QUICK), decay_integral(K))
