"""The summary, the plots and the accessor, on results whose contents are known."""

import matplotlib
import numpy as np
import pytest
import xarray as xr

from batchquad import Enclosure, Guarantee, Status
from batchquad.datasets.dataset import DERIVATIVE_FIELDS, assemble, to_variable, variable_name

matplotlib.use("agg")


@pytest.fixture
def ds():
    """Twenty integrals, of which three spent their budget and one is NaN."""
    k, t = np.arange(1.0, 6), np.geomspace(1, 1000, 4)
    estimate = np.outer(k, [1.0, 2, 3, 4])
    error, status = np.full((5, 4), 1e-9), np.zeros((5, 4), np.int8)
    error[2:, 1], status[2:, 1] = [0.1, 0.5, 0.2], Status.BUDGET_SPENT
    estimate[0, 3], error[0, 3], status[0, 3] = np.nan, np.nan, Status.NON_FINITE
    guarantee = np.where(np.isnan(error), Guarantee.ESTIMATED, Guarantee.PROVEN).astype(np.int8)
    fields = estimate, estimate - error, estimate + error, error, guarantee, status, status + 9
    named = zip(Enclosure._fields, fields, strict=True)
    variables = {name: to_variable(name, values, ("k", "t")) for name, values in named}
    yield assemble(variables, {"k": k, "t": t}, {})
    from matplotlib import pyplot

    pyplot.close("all")


def with_derivative(ds):
    return ds.assign({variable_name(f, "k"): ds[f].roll(t=1) for f in DERIVATIVE_FIELDS})


def test_the_summary_counts_and_locates(ds):
    summary = ds.batchquad.summary()
    assert repr(summary) == str(summary)
    assert [line.strip() for line in summary.splitlines()] == [
        "20 integrals over k (5) x t (4)",
        "guarantee:   19 PROVEN, 1 ESTIMATED",
        "status:      16 OK, 3 BUDGET_SPENT, 1 NON_FINITE",
        "worst error: 5.0e-01 at k = 4, t = 10; worst relative error: 6.2e-02",
        "BUDGET_SPENT at k = 3, 4, 5; t = 10",
        Status.BUDGET_SPENT.advice,
        "NON_FINITE at k = 1; t = 1000",
        Status.NON_FINITE.advice,
    ]
    assert ds.chunk(k=2, t=3).batchquad.summary() == summary


def test_the_summary_of_slices_and_derivatives(ds):
    assert "1 integral\n" in ds.isel(k=0, t=3).batchquad.summary()
    assert "k position = 3" in ds.drop_vars("k").batchquad.summary()
    _, derivative = with_derivative(ds).batchquad.summary().split("derivative by k")
    assert "BUDGET_SPENT at k = 3, 4, 5; t = 100" in derivative


def test_a_newer_format_is_refused(ds):
    with pytest.raises(ValueError, match="upgrade"):
        ds.assign_attrs(batchquad_format=2).batchquad.summary()


def test_a_curve_has_its_band_and_its_failures(ds):
    top, bottom = ds.isel(t=1, k=[4, 0, 2, 1, 3]).batchquad.plot().axes
    curve, marks = top.lines
    np.testing.assert_array_equal(curve.get_ydata(), ds.estimate[:, 1])
    assert list(marks.get_xdata()) == [3, 4, 5]
    assert {(4, 7.5), (4, 8.5)} <= set(map(tuple, top.collections[0].get_paths()[0].vertices))
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), ds.error[:, 1])


def test_maps_show_estimate_error_and_failures(ds):
    figure = ds.batchquad.plot()
    figure.canvas.draw()
    for ax, name in zip(figure.axes, ["estimate", "error"], strict=False):
        np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), ds[name])
        assert {*map(tuple, ax.lines[0].get_xydata())} == {(1000, 1), (10, 3), (10, 4), (10, 5)}
        assert ax.get_xscale() == "log"


def test_names_and_complex_parts_get_a_curve_each(ds):
    named = ds.assign_coords(t=[*"wxyz"])
    labels = named.batchquad.plot().axes[0].get_legend_handles_labels()[1]
    assert labels == ["t = w", "t = x", "t = y", "t = z", "4 not OK"]
    rotated = ds.isel(t=0).assign(estimate=lambda ds: ds.estimate * (1 + 2j))
    real, imaginary = rotated.batchquad.plot().axes[0].lines
    np.testing.assert_array_equal(2 * real.get_ydata(), imaginary.get_ydata())


def test_a_derivative_on_given_axes(ds):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots()
    assert with_derivative(ds).isel(t=[0]).batchquad.plot(derivative="k", ax=ax) is figure
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), ds.estimate[:, 3])


def test_what_cannot_be_plotted_says_why(ds):
    with pytest.raises(ValueError, match=r"isel\(run=0\)"):
        ds.expand_dims(run=2).batchquad.plot()
    with pytest.raises(ValueError, match="x must be one of"):
        ds.batchquad.plot("q")
    with pytest.raises(ValueError, match="derivative must be one of"):
        ds.batchquad.plot(derivative="k")
    with pytest.raises(ValueError, match="along a dimension"):
        ds.isel(k=0, t=0).batchquad.plot()


def test_the_accessor_integrates_samples():
    time = np.datetime64("2020-01-01") + np.arange(5) * np.timedelta64(1, "h")
    data = xr.DataArray([2, 2, 2, 2, np.nan], {"time": time}, name="rate")
    options = {"datetime_unit": "h", "skipna": True}
    for obj in (data, data.to_dataset()):
        np.testing.assert_allclose(obj.batchquad.integrate("time", **options).estimate, 6)
        running = obj.batchquad.cumulative_integrate("time", **options)
        np.testing.assert_allclose(running.estimate.squeeze(), [0, 2, 4, 6, 6])
        assert running.batchquad.summary().startswith("5 integrals")
