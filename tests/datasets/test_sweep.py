"""Long sweeps: chunks, compilation, memory, the progress bar and Ctrl-C."""

import gc
import io
import signal
import sys
import threading
import tracemalloc
import weakref

import numpy as np
import pytest

from batchquad import integrate
from batchquad.backends import threads
from batchquad.datasets import job, progress
from tests.datasets.cases import QUICK, K, assert_encloses, decay, decay_integral
from tests.datasets.compilations import count_compilations


@pytest.fixture
def chunks(monkeypatch):
    """The limits and parameters of each chunk."""
    seen, solve = [], job.Job.solve

    def spy(self, arrays):
        seen.append(arrays)
        return solve(self, arrays)

    monkeypatch.setattr(job.Job, "solve", spy)
    return seen


def test_copying_by_rows_agrees_with_flat_indexing():
    rng = np.random.default_rng(0)
    for _ in range(300):
        shape = rng.integers(1, 5, rng.integers(1, 5))
        view = np.broadcast_to(rng.random(np.where(rng.random(len(shape)) < 0.5, shape, 1)), shape)
        start, stop = np.sort(rng.choice(view.size + 1, 2, replace=False))
        out = np.empty(stop - start)
        threads._copy_flat(view, start, out)
        np.testing.assert_array_equal(out, view.flat[start:stop])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("backend", "last"), [("jax", 6), ("numpy", 5)])
def test_a_grid_is_cut_into_chunks_and_only_compiled_ones_are_padded(
    backend, last, monkeypatch, chunks
):
    monkeypatch.setattr(threads, "_LONGEST_CHUNK", 6)
    ds = integrate(decay, 0, np.linspace(1, 2, 5), {"k": np.arange(1, 8)}, backend=backend, **QUICK)
    shapes = sorted([x.shape for x in chunk] for chunk in chunks)
    assert shapes == [[(), (last,), (last,)]] + [[(), (6,), (6,)]] * 5
    assert_encloses(ds, decay_integral(ds.k, ds.b))


def test_new_values_and_new_lambdas_neither_compile_nor_stay_alive():
    def call(scale):
        f = lambda x, k: decay(x, k) * 7  # noqa: E731
        assert_encloses(
            integrate(f, 0, 1, {"k": K * scale}, backend="jax", **QUICK),
            7 * decay_integral(K * scale),
        )
        return weakref.ref(f)

    before = count_compilations()
    call(1.0)
    after = count_compilations()
    references = [call(scale) for scale in (1.1, 1.2, 1.3)]
    gc.collect()
    assert before < after == count_compilations()
    assert not any(reference() for reference in references)


def test_the_grid_of_parameters_is_never_held(monkeypatch):
    monkeypatch.setattr(threads, "_LONGEST_CHUNK", 20_000)
    values = np.linspace(1, 2, 1000)
    integrate(decay, 0, values[:20], {"k": values}, backend="jax", **QUICK)
    tracemalloc.start()
    ds = integrate(decay, 0, values, {"k": values}, backend="jax", **QUICK)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - ds.nbytes < ds.estimate.nbytes


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "asked", "shown"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_the_bar_is_shown_to_those_who_watch_or_ask(stream, asked, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    integrate(decay, 0, 1, {"k": K}, progress=asked, **QUICK)
    assert ("100%" in sys.stderr.getvalue()) if shown else not sys.stderr.getvalue()


def test_ctrl_c_does_not_wait_for_the_chunk(monkeypatch, request):
    # A process started in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(threads, "_SECONDS_TO_STOP", 0)
    release, finished = threading.Event(), threading.Event()

    def deaf_solve(*args, **options):
        """Like compiled code, this carries on through a signal."""
        try:
            signal.raise_signal(signal.SIGINT)
            release.wait(30)
        finally:
            finished.set()

    monkeypatch.setattr(job.Job, "solve", deaf_solve)
    with pytest.raises(KeyboardInterrupt):
        integrate(decay, 0, 1, {"k": K}, backend="jax", **QUICK)
    assert not finished.is_set()
    release.set()


def test_an_error_in_a_chunk_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(job.Job, "solve", lambda *args, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        integrate(decay, 0, 1, {"k": K}, **QUICK)
