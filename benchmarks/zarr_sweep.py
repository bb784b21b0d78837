"""Stream a sweep to Zarr on two worker processes, and report the peak memory of each.

python benchmarks/zarr_sweep.py --integrals 1e8
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import batchquad as bq

ROW = 1000
ROWS_PER_CHUNK = 500


def decay(x, k):
    return jnp.exp(-k * x)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def lazy_sweep(integrals):
    b = np.linspace(0.5, 2, max(integrals // ROW, 1))
    upper = xr.DataArray(b, {"b": b}).chunk(ROWS_PER_CHUNK)
    return bq.integrate(decay, 0, upper, {"k": np.linspace(0.1, 3, ROW)})


def count_wrong(stored):
    """Integrals whose bounds miss the closed form by more than that form's own rounding."""
    k, b = stored["k"], xr.DataArray(stored["b"].values, dims="b").chunk(ROWS_PER_CHUNK)
    exact = -np.expm1(-k * b) / k
    slack = 4 * np.finfo(float).eps * exact
    inside = (stored["lower"] <= exact + slack) & (exact - slack <= stored["upper"])
    return int((~inside).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--integrals", type=float, default=1e8)
    parser.add_argument("--directory", help="where the store goes for the length of the run")
    arguments = parser.parse_args()

    with (
        tempfile.TemporaryDirectory(dir=arguments.directory) as directory,
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        store = Path(directory) / "sweep.zarr"
        start = time.perf_counter()
        ds = lazy_sweep(int(arguments.integrals))
        ds.to_zarr(store, consolidated=False)
        seconds = time.perf_counter() - start
        peaks = client.run(peak_megabytes).values()

        count = ds["estimate"].size
        size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
        print(f"{count:,} integrals in {seconds:.1f} s ({seconds / count * 1e9:.0f} ns each)")
        print(f"store: {size / 1e6:,.0f} MB")
        print("peak resident memory of each worker:", ", ".join(f"{mb:.0f} MB" for mb in peaks))
        stored = xr.open_zarr(store, consolidated=False)
        print(stored.batchquad.summary())
        print(f"outside their bounds: {count_wrong(stored)}")


if __name__ == "__main__":
    main()
