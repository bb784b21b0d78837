"""One family with a closed form, and options that compile quickly."""

import jax.numpy as jnp
import numpy as np
import xarray as xr

from batchquad.rules import same_kind

QUICK = {"pair": same_kind(n=16), "check": "assume"}
K = np.array([0.5, 1.0, 2.0])
B = np.array([1.0, 3.0])


def decay(x, k):
    return jnp.exp(-k * x)


def decay_integral(k, b=1.0):
    return -np.expm1(-k * b) / k


def along(dim, values):
    return xr.DataArray(values, {dim: values})


def assert_encloses(ds, exact, name=None):
    """The bounds hold the closed form, up to its own rounding, and are tight enough to tell."""
    lower, upper = (ds[f"{name}_{side}" if name else side] for side in ("lower", "upper"))
    slack = 4 * np.finfo(float).eps * abs(exact)
    inside = (lower <= exact + slack) & (exact - slack <= upper)
    assert inside.shape == lower.shape
    assert inside.all()
    assert (upper - lower <= 1e-3 * abs(exact) + 1e-12).all()
