"""Comoving distance in a flat universe, over 1000 redshifts x 1000 matter densities.

Prints a summary, holds the bounds against SciPy at sample points, and saves a netCDF file.
"""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.integrate import quad

import batchquad as bq

HUBBLE_DISTANCE = 299792.458 / 70.0  # c / H0 in Mpc, for H0 = 70 km/s/Mpc


def distance_per_redshift(z, omega_m, sqrt=jnp.sqrt):
    return HUBBLE_DISTANCE / sqrt(omega_m * (1 + z) ** 3 + 1 - omega_m)


def distances(size):
    z = xr.DataArray(np.linspace(0.01, 10, size), dims="z", attrs={"long_name": "redshift"})
    params = {"omega_m": np.linspace(0.1, 0.9, size)}
    ds = bq.integrate(distance_per_redshift, 0, z.assign_coords(z=z), params)
    for name in ("estimate", "lower", "upper", "error"):
        ds[name].attrs["units"] = "Mpc"
    return ds


def compare_with_scipy(ds, count=200, shown=5):
    """Whether SciPy's value, give or take its own error, is within the bounds at random points."""
    rng = np.random.default_rng(0)
    sample = ds.isel(
        {dim: ("point", rng.integers(size, size=count)) for dim, size in ds.sizes.items()}
    )
    table = sample[["lower", "estimate", "upper"]].to_dataframe().set_index(["z", "omega_m"])
    table["scipy"], slack = np.transpose(
        [
            quad(distance_per_redshift, 0, z, (omega_m, np.sqrt), epsabs=0, epsrel=1e-13)
            for z, omega_m in table.index
        ]
    )
    inside = table["scipy"].between(table["lower"] - slack, table["upper"] + slack)
    difference = abs(table["estimate"] / table["scipy"] - 1).max()
    print(f"\nDistances in Mpc:\n{table.head(shown).to_string(float_format='{:.7f}'.format)}")
    print(f"\nSciPy's quad is within the bounds at {inside.sum()} of {count} random points;")
    print(f"the largest relative difference from the estimate is {difference:.1e}.")
    return inside.all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="points along each dimension")
    parser.add_argument("--output", type=Path, default=Path("comoving_distance.nc"))
    arguments = parser.parse_args()

    start = time.perf_counter()
    ds = distances(arguments.size)
    print(f"Integrated in {time.perf_counter() - start:.1f} s, compiling included.\n")
    print(ds.batchquad.summary())
    if not compare_with_scipy(ds):
        raise SystemExit("SciPy disagrees with the bounds.")
    ds.to_netcdf(arguments.output)
    print(f"\nSaved {arguments.output}; read it with xarray.open_dataset.")


if __name__ == "__main__":
    main()
