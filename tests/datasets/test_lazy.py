"""Chunked inputs, on Dask's threads and on a cluster of worker processes."""

import os
import signal

import dask
import dask.array
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Event, LocalCluster, Variable
from scipy.interpolate import RegularGridInterpolator

from batchquad import integrate
from batchquad.datasets import job
from tests.datasets.cases import QUICK, B, K, along, assert_encloses, decay, decay_integral
from tests.datasets.compilations import count_compilations

RATES = along("k", np.linspace(0.5, 2, 31))


def test_nothing_is_computed_until_asked(monkeypatch):
    monkeypatch.setattr(job.Job, "solve", lambda *args, **kwargs: pytest.fail("work was started"))
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("an input was read")):
        ds = integrate(decay, 0, B, {"k": RATES.chunk(3)})
    assert dict(ds.chunks) == {"b": (2,), "k": (3,) * 10 + (1,)}


def test_unchunked_dimensions_are_cut_to_keep_blocks_small():
    k = xr.DataArray(dask.array.ones(10**6, chunks=10**4), dims="row")
    ds = integrate(decay, 0, np.arange(10.0**4), {"k": k})
    assert ds.estimate.size == 10**10
    assert ds.chunks["row"] == k.chunks[0]
    assert 10**5 < np.prod(ds.estimate.data.chunksize) < 2 * 10**6


def test_each_block_is_solved_once_at_one_length(monkeypatch, tmp_path):
    lengths, solve = [], job.Job.solve

    def spy(self, arrays):
        lengths.append(tuple(x.shape for x in arrays))
        return solve(self, arrays)

    monkeypatch.setattr(job.Job, "solve", spy)
    ds = integrate(decay, 0, B, {"k": RATES.chunk(3)}, backend="jax", **QUICK)
    for use in (ds.compute, ds.batchquad.summary, lambda: ds.to_zarr(tmp_path, consolidated=False)):
        lengths.clear()
        use()
        assert lengths == [((), (6,), (6,))] * 11


def test_functions_components_derivatives_and_unequal_chunks_match_the_eager_result():
    functions = {"real": lambda x, k: jnp.stack([k * x, x]), "both": lambda x: jnp.stack([x, 1j])}
    k, b = RATES[:7], RATES[:7] + along("shift", B)
    eager = integrate(functions, 0, b[3:6], {"k": k[3:6]}, gradient="b", **QUICK)
    lazy = integrate(functions, 0, b.chunk(k=4), {"k": k.chunk(3)}, gradient="b", **QUICK)
    computed = lazy.compute()
    xr.testing.assert_allclose(computed.isel(k=slice(3, 6)), eager, rtol=1e-13, atol=1e-13)
    assert all(lazy[name].dtype == computed[name].dtype == eager[name].dtype for name in eager)


@pytest.mark.parametrize("chunks", [{"b": 1}, {"b": 2}, {"k": 2}, {"k": 3}])
def test_either_dimension_of_a_grid_may_be_the_chunked_one(chunks):
    k, b = (x.chunk(chunks) if x.dims[0] in chunks else x for x in (along("k", K), along("b", B)))
    ds = integrate(decay, 0, b, {"k": k}, **QUICK)
    assert_encloses(ds.compute(), decay_integral(ds.k, ds.b))


@pytest.mark.parametrize("chunked", [False, True])
def test_an_untraceable_f_is_tried_only_where_it_is_defined(chunked):
    table = RegularGridInterpolator([[5.0, 9.0]], [5.0, 9.0])
    a, b = along("row", [5.0, 6.0]), along("row", [5.0, 6.0]) + 2
    limits = (a.chunk(), b.chunk()) if chunked else (a, b)
    ds = integrate(lambda x: table(np.asarray(x)[..., None]).reshape(np.shape(x)), *limits, **QUICK)
    assert_encloses(ds.compute(), (b**2 - a**2) / 2)


def test_a_lazy_scalar_and_a_plain_dask_array():
    ds = integrate(decay, 0, RATES.chunk().max(), {"k": dask.array.from_array(K, 2)}, **QUICK)
    assert ds.chunks["k"] == (2, 1)
    assert_encloses(ds.compute(), decay_integral(K, 2))
    assert_encloses(integrate(decay, 0, 1, {"k": RATES.chunk().max()}, **QUICK), decay_integral(2))


def test_sweeps_that_differ_only_in_a_closed_over_value_are_kept_apart():
    def scaled(c):
        return integrate(lambda x, k: c * decay(x, k), 0, 1, {"k": RATES[:3].chunk()}, **QUICK)

    np.testing.assert_allclose(scaled(6.0).estimate / scaled(2.0).estimate, 3)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_compile_once_and_agree_with_the_eager_result(client, tmp_path):
    before = client.run(count_compilations)
    with dask.config.set(scheduler=client):
        lazy = integrate(decay, 0, B, {"k": RATES.chunk(3)}, backend="jax", **QUICK)
        lazy.to_zarr(tmp_path, consolidated=False)
    compiled = [count - before[worker] for worker, count in client.run(count_compilations).items()]
    assert max(compiled) == 1
    stored = xr.open_zarr(tmp_path, consolidated=False).load()
    assert stored.estimate.dtype == np.float64
    assert_encloses(stored, decay_integral(stored.k, stored.b))
    eager = integrate(decay, 0, B, {"k": RATES[:3]}, **QUICK)
    np.testing.assert_allclose(stored.estimate[:, :3], eager.estimate, rtol=1e-14)


def test_killing_a_worker_in_mid_run_loses_nothing(client):
    def held_at_the_end(block):
        if block[-1] == RATES[-1]:
            Variable("victim").set(os.getpid())
            Event("killed").wait(60)
        return block

    k = RATES.copy(data=RATES.chunk(3).data.map_blocks(held_at_the_end, meta=np.empty(0)))
    running = client.persist(integrate(decay, 0, B, {"k": k}, **QUICK))
    victim = Variable("victim", client).get(60)
    assert victim in [nanny.pid for nanny in client.cluster.workers.values()]
    os.kill(victim, signal.SIGKILL)
    Event("killed", client).set()
    ds = client.compute(running).result(120)
    assert_encloses(ds, decay_integral(ds.k, ds.b))
