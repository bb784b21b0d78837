"""`integrate_nd`: names, labels, derivatives and Dask."""

import numpy as np
import pytest
import xarray as xr

import batchquad as bq

TRIANGLE = {"x": (0, 1), "y": (0, lambda x: x)}


def assert_proven(ds, exact, prefix=""):
    slack = 1e-14 * abs(exact)
    assert (ds[f"{prefix}guarantee"] == bq.Guarantee.PROVEN).all()
    assert (ds[f"{prefix}status"] == bq.Status.OK).all()
    assert ((ds[f"{prefix}lower"] - slack <= exact) & (exact <= ds[f"{prefix}upper"] + slack)).all()


def test_each_function_takes_what_it_names():
    ranges = {"x": (0, [1.0, 2.0]), "y": (0, lambda slope, x: slope * x), "z": ("k", 3)}
    ds = bq.integrate_nd(lambda y, k: y**k, ranges, {"k": [0, 1, 2], "slope": 0.5})
    assert set(ds.estimate.dims) == {"k", "x_upper"}
    k = ds.k
    assert_proven(ds, (3 - k) * 0.5 ** (k + 1) * ds.x_upper ** (k + 2) / ((k + 1) * (k + 2)))
    assert ds.attrs["limits"] == "x from 0 to varying, y from 0 to a function, z from k to 3"


def test_variables_by_position_and_several_functions():
    ds = bq.integrate_nd({"first": lambda u, v: u, "second": lambda y, x: y}, TRIANGLE)
    assert_proven(ds, xr.DataArray([1 / 3, 1 / 6], dims="function"))


def test_gradient_by_a_parameter_and_a_limit():
    ranges = {"x": (0, 2.0), "y": (lambda x: x, np.inf)}
    ds = bq.integrate_nd(
        lambda x, y, k: np.exp(-k * y), ranges, {"k": [0.5, 2.0]}, gradient=["k", "x_upper"]
    )
    k, fall = ds.k, np.exp(-2 * ds.k)
    assert_proven(ds, (1 - fall) / k**2)
    assert_proven(ds, 2 * fall / k**2 - 2 * (1 - fall) / k**3, "d_k_")
    assert_proven(ds, fall / k, "d_x_upper_")


def test_gradient_of_a_logarithm():
    ranges = dict.fromkeys("xy", (0, np.inf))
    ds = bq.integrate_nd(
        lambda x, y, k: 900 - k * (x + y), ranges, {"k": 2.0}, log=True, gradient="k"
    )
    assert_proven(ds, 900 - 2 * np.log(2))
    assert float(ds.d_k) == pytest.approx(-1, 1e-7)


def test_dask_with_a_limit_that_is_infinite_in_one_chunk():
    pytest.importorskip("dask")
    top, slope = xr.DataArray([1.0, 2.0, 3.0, np.inf], dims="top"), np.array([1.0])
    ranges = {"x": (0, top.chunk(2)), "y": (0, lambda x: slope[0] * x)}
    ds = bq.integrate_nd(lambda x, y: np.exp(-x), ranges)
    slope[0] = 5
    assert ds.estimate.chunks
    assert_proven(ds.compute(), 1 - (1 + top.clip(max=99)) * np.exp(-top))


def test_a_shortfall_warns():
    with pytest.warns(bq.IntegrationWarning, match="max_evals"):
        bq.integrate_nd(lambda x, y: abs(x - 2 * y * y), TRIANGLE, max_evals=5000)


@pytest.mark.parametrize(
    ("f", "ranges", "params", "message"),
    [
        (lambda x, y: 1, [(0, 1), (0, 1)], None, "must map"),
        (lambda **v: 1, dict.fromkeys("abcde", (0, 1)), None, "quasi-Monte Carlo"),
        (lambda x, y, k: 1, TRIANGLE, None, "missing a required argument: 'k'"),
        (lambda x, y: 1, TRIANGLE, {"k": 1}, "neither f nor any limit"),
        (lambda x, y: 1, TRIANGLE, {"y": 1}, "names a variable"),
        (lambda x, y: 1, {"x": (0, lambda y: y), "y": (0, 1)}, None, "x_upper cannot be called"),
        (lambda x, y: 1, {"x": (0, 1), "y": (0, "x")}, None, "lambda x: x"),
    ],
)
def test_bad_input(f, ranges, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bq.integrate_nd(f, ranges, params)


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_counts_every_integral(progress, capsys):
    # Members with an infinite limit are solved apart from the others.
    ranges = {"x": (0, [1.0, np.inf]), "y": (0, 1)}
    bq.integrate_nd(lambda x, y, k: np.exp(-k * x - y), ranges, {"k": [1, 2, 3]}, progress=progress)
    shown = capsys.readouterr().err
    assert "6/6" in shown.rsplit("\r", 1)[-1] if progress else not shown
