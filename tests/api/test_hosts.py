"""Calls from inside other people's machinery, and Ctrl-C."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import batchquad as bq
from batchquad.backends import task, threads

P = np.array([0.5, 2.0], np.float32)
EXACT, SLOPE = np.expm1(P) / P, (np.exp(P) * (P - 1) + 1) / P**2
QUICK = {"pair": bq.same_kind(n=8), "check": "assume"}
METHODS = [pytest.param(QUICK, id="once"), pytest.param({}, id="proof", marks=pytest.mark.slow)]


def growth(x, p):
    return jnp.exp(p * x)


@pytest.mark.parametrize("options", METHODS)
def test_inside_shard_map(options):
    mesh, rows = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), PartitionSpec("i")

    def shard(p, scale):
        return bq.enclose(lambda x, p: scale * growth(x, p), 0, 1, (p,), **options).estimate

    mapped = jax.shard_map(shard, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)
    np.testing.assert_allclose(mapped(P, 1.0), EXACT, 1e-4)
    by_p, by_scale = jax.jit(jax.grad(lambda *v: mapped(*v).sum(), (0, 1)))(P, 1.0)
    np.testing.assert_allclose(by_p, SLOPE, 1e-4)
    np.testing.assert_allclose(by_scale, EXACT.sum(), 1e-4)


@pytest.mark.parametrize("options", METHODS)
def test_under_the_search_for_nans(options):
    def estimate(p):
        return bq.enclose(growth, 0, 1, (p,), **options).estimate

    with jax.debug_nans(True):
        for run in (estimate, jax.jit(estimate), jax.vmap(estimate)):
            np.testing.assert_allclose(run(jnp.array(P)), EXACT, 1e-4)
        np.testing.assert_allclose(jax.grad(estimate)(P[0]), SLOPE[0], 1e-4)
        ds = bq.integrate(growth, 0, 1, {"p": P}, gradient=["p", "b"], **options)
        np.testing.assert_allclose(ds.d_p, SLOPE, 1e-4)
        assert bq.integrate_samples(jnp.arange(9.0)).estimate == 32


def test_padding_is_not_taken_for_a_nan(monkeypatch, request):
    monkeypatch.setattr(threads, "_LONGEST_CHUNK", 2)
    jax.config.update("jax_debug_nans", True)  # For all threads, as JAX_DEBUG_NANS=1 does.
    request.addfinalizer(lambda: jax.config.update("jax_debug_nans", False))
    ds = bq.integrate(growth, 0, 1, {"p": [*P, P[0]]}, backend="jax", gradient="p", **QUICK)
    np.testing.assert_allclose(ds.estimate[:2], EXACT, 1e-4)


@pytest.mark.slow
def test_inside_torch_compile():
    torch = pytest.importorskip("torch")

    @torch.compile(backend="eager")
    def doubled(p):
        found = bq.enclose(lambda x, p: torch.exp(p * x), 0, 1, (p / 2,)).estimate
        return 2 * found + 0 * bq.integrate_samples(p).estimate

    p = torch.tensor(2 * P, dtype=torch.float64, requires_grad=True)
    found = doubled(p)
    np.testing.assert_allclose(found.detach(), 2 * EXACT, 1e-6)
    np.testing.assert_allclose(torch.autograd.grad(found.sum(), p)[0], SLOPE, 1e-5)


@pytest.fixture
def interruptible():
    # A process started in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("labelled", [False, True])
def test_ctrl_c_stops_the_workers_and_leaves_the_process_usable(
    labelled, monkeypatch, interruptible
):
    workers, once, poll = set(), threading.Lock(), task.poll

    def interrupting_poll():
        workers.add(threading.current_thread())
        if once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threads.abandoned.get().wait(30)
        poll()
        pytest.fail("a worker went on")

    def wave(x, w):
        return np.cos(w * x * x)

    w = np.linspace(100, 1000, 10**6)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(task, "poll", interrupting_poll)
        bq.integrate(wave, 0, 3, {"w": w}) if labelled else bq.enclose(wave, 0, 3, (w,))
    for worker in workers:
        worker.join(30)
    assert 0 < len(workers) <= 8 and not any(worker.is_alive() for worker in workers)
    assert bq.enclose(wave, 0, 3, (0.0,)).estimate == pytest.approx(3)
