"""Sampled data in xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from batchquad.result import Enclosure, Guarantee, Status


def integrate(obj, coord, **options):
    return obj.batchquad.integrate(coord, **options)


def cumulative(obj, coord, **options):
    return obj.batchquad.cumulative_integrate(coord, **options)


TWINS = pytest.mark.parametrize("twin", [integrate, cumulative])


def series(values, time):
    return xr.DataArray(values, {"time": time}, "time")


@pytest.fixture
def growth():
    grid = xr.Dataset(coords={"t": np.linspace(0, 1, 33), "k": ("k", [1.0, 2, 3], {"units": "Hz"})})
    return np.exp(grid.t * grid.k).assign_coords(days=2 * grid.t, site="north")


def test_labels_are_kept_and_bounds_hold(growth):
    truth = np.expm1(growth.t * growth.k) / growth.k
    running, total = cumulative(growth, "t"), integrate(growth, "days")
    assert running.estimate.dims == ("t", "k") and set(running.coords) == set(growth.coords)
    assert ((running.lower <= truth) & (truth <= running.upper)).all()
    assert set(total.coords) == {"k", "site"} and total.k.attrs == {"units": "Hz"}
    assert tuple(total.data_vars) == Enclosure._fields and "flag_meanings" in total.status.attrs
    np.testing.assert_allclose(total.estimate, 2 * truth[-1], rtol=1e-7)


def test_float32_is_summed_in_float64_and_its_rounding_allowed_for(growth):
    result = integrate(growth.astype(np.float32).assign_coords(t=growth.t.astype("f4")), "t")
    assert result.estimate.dtype == np.float64
    assert (result.guarantee == Guarantee.CONDITIONAL).all()
    assert (abs(result.estimate - np.expm1(growth.k) / growth.k) <= result.error).all()


TEN_MINUTES = {"start": "2020-01-01", "periods": 7, "freq": "10min"}


@pytest.mark.parametrize(
    "time",
    [
        *(pd.date_range(**TEN_MINUTES, unit=unit) for unit in ("s", "ms", "us", "ns")),
        pd.date_range(**TEN_MINUTES, tz="Europe/Sofia"),
        pd.timedelta_range(0, periods=7, freq="10min"),
    ],
)
def test_times_at_any_resolution(time):
    data = series(np.full(7, 15_000_000), time)
    assert integrate(data, "time", datetime_unit="s").estimate == pytest.approx(5.4e10, rel=1e-15)
    assert integrate(data[::-1], "time", datetime_unit="h").estimate == pytest.approx(-1.5e7)


def test_the_default_unit_is_the_resolution_and_is_recorded():
    result = integrate(series(np.ones(7), pd.date_range(**TEN_MINUTES, unit="ms")), "time")
    assert (result.estimate, result.attrs["datetime_unit"]) == (3.6e6, "ms")


def test_centuries_of_nanoseconds_do_not_overflow():
    data = series([1, 1], np.array(["1700-01-01", "2100-01-01"], "M8[ns]"))
    assert integrate(data, "time", datetime_unit="D").estimate == pytest.approx(146097)


def test_other_calendars():
    pytest.importorskip("cftime")
    data = series(np.ones(13), xr.date_range("2000", periods=13, freq="MS", calendar="360_day"))
    result = integrate(data, "time", datetime_unit="D")
    assert result.estimate == pytest.approx(360) and result.guarantee == Guarantee.CONDITIONAL


def test_skipna_says_how_much_was_covered():
    data = series([1, 3, 6, np.nan, 19, 20, 13], pd.date_range("2020", periods=7, freq="h"))
    assert integrate(data, "time").status == Status.NON_FINITE
    result = integrate(data, "time", datetime_unit="h", skipna=True)
    assert result.status == Status.OK
    np.testing.assert_allclose([result.estimate, result.coverage], [42.5, 4 / 6])
    running = cumulative(data, "time", skipna=True)
    np.testing.assert_allclose(running.coverage, [1, 1, 1, 2 / 3, 2 / 4, 3 / 5, 4 / 6])


def test_a_dataset_gains_a_dimension_of_its_variables(growth):
    data = xr.Dataset({"growth": growth, "ramp": 2 * growth.t, "mass": 5 * growth.k})
    result = integrate(data, "t")
    assert result["variable"].values.tolist() == ["growth", "ramp"]
    np.testing.assert_allclose(result.estimate, [np.expm1([1, 2, 3]) / [1, 2, 3], [1, 1, 1]], 1e-7)
    np.testing.assert_array_equal(result.mass, data.mass)
    assert result.status.dtype == np.int8 and "flag_values" in result.status.attrs
    assert cumulative(data, "t").estimate.dims == ("variable", "t", "k")


def test_a_dimension_without_a_coordinate_has_unit_steps():
    assert integrate(xr.DataArray([1, 2, 3], dims="i"), "i").estimate == 4


@TWINS
@pytest.mark.parametrize("chunks", [{"k": 2}, {"t": 5, "k": 1}])
def test_chunked_input_stays_lazy(twin, chunks, growth):
    dask = pytest.importorskip("dask")
    data = growth.where((growth.t != 0.5) | (growth.k != 2))

    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    for eager in data, data.to_dataset(name="growth"):
        with dask.config.set(scheduler=refuse):
            lazy = twin(eager.chunk(chunks), "t", skipna=True)
        assert lazy.estimate.chunksizes["k"] == data.chunk(chunks).chunksizes["k"]
        xr.testing.assert_identical(lazy.compute(), twin(eager, "t", skipna=True))


def test_the_result_survives_netcdf(growth, tmp_path):
    pytest.importorskip("netCDF4")
    result = integrate(growth.to_dataset(name="growth"), "t", skipna=True)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize(
    "data, options, error, message",
    [
        (series([1, 2, 3], [0, 1, 1]), {}, ValueError, "'time' has repeated.*drop_duplicates"),
        (series([1, 2, 3], [0, 2, 1]), {}, ValueError, "'time' is unordered.*sortby"),
        (series([1, 2], np.array([0, "NaT"], "M8[s]")), {}, ValueError, "missing"),
        (series([1, 2], ["a", "b"]), {}, TypeError, "real numbers or times"),
        (series(["a", "b"], [0, 1]), {}, TypeError, "must hold numbers"),
        (series([], []), {}, ValueError, "empty"),
        (series([1, 2], [0, 1]), {"datetime_unit": "Y"}, ValueError, "datetime_unit"),
        (series([1, 2], [0, 1]), {"coord": "depth"}, ValueError, r"there are \['time'\]"),
        (series([1, 2], [0, 1]), {"coord": ["time"]}, TypeError, "one coordinate"),
        (series([1, 2], [0, 1]).assign_coords(error=1), {}, ValueError, "'error': rename"),
        (xr.Dataset(coords={"time": [0, 1]}), {}, ValueError, "nothing to integrate"),
    ],
)
def test_bad_input_is_named(data, options, error, message):
    with pytest.raises(error, match=message):
        integrate(data, **{"coord": "time", **options})
