"""A file that release 0.1.0 wrote still opens whole."""

from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr

import batchquad as bq
from tests.datasets.cases import assert_encloses, decay, decay_integral

FILE = Path(__file__).parent / "data" / "format_1.nc"
"""`decay` by same_kind(n=16) applied once, with gradient=["k", "b"], and a NaN among the k."""


def test_it_opens_summarises_and_plots():
    matplotlib.use("agg")
    ds = xr.load_dataset(FILE)
    sound = ds.isel(k=slice(3))
    assert_encloses(sound, decay_integral(sound.k, sound.b))
    assert (abs(sound.fine - decay_integral(sound.k, sound.b)) <= sound.fine_bound).all()
    summary = ds.batchquad.summary()
    assert summary.count("6 PROVEN, 2 ESTIMATED") == summary.count("6 OK, 2 NON_FINITE") == 3
    for options in ({}, {"derivative": "k"}):
        figure = ds.isel(k=[0, 3]).sel(k=0.5).batchquad.plot(**options)
        drawn = sound.sel(k=0.5)["d_k" if options else "estimate"]
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), drawn)
    assert sound.batchquad.plot().axes


def test_today_s_result_has_the_same_variables_and_attributes():
    old = xr.load_dataset(FILE).isel(k=slice(3))
    options = {"pair": bq.same_kind(n=16), "gradient": ["k", "b"]}
    new = bq.integrate(decay, 0, old.b, {"k": old.k}, **options)
    assert set(new) == set(old) and new.attrs | {"backend": "jax"} == old.attrs
    for name in old:
        assert (new[name].dims, new[name].dtype) == (old[name].dims, old[name].dtype)
        np.testing.assert_equal(new[name].attrs, old[name].attrs)
    for name in ("estimate", "fine", "coarse", "fine_bound", "d_k", "d_b"):
        np.testing.assert_allclose(new[name], old[name], rtol=1e-5)
