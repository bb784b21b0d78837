"""A lazy result is that of f, and of the precision, at the time of the call."""

import functools
import pickle
import sys
import threading
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from batchquad import integrate

K = xr.DataArray([1.0, 2.0], dims="row").chunk(1)
SCALE = 1.0
settings = types.ModuleType("settings")
READERS = {"numpy": np.positive, "jax": jnp.positive, "called": lambda x: np.asarray(x, float)}


def scale():
    return SCALE


class Model:
    shared = 1.0

    def __init__(self, one):
        self.one, self.table = one, np.ones(2)

    def __call__(self, x, k):
        return self.table[0] * self.shared * k * self.one(x)


def lazily(f, **options):
    return integrate(f, 0, 1, {"k": K}, check="samples", **options)


def computed(ds, sent):
    return (pickle.loads(cloudpickle.dumps(ds)) if sent else ds).estimate.values


@pytest.mark.parametrize("sent", [False, True], ids=["here", "on a worker"])
@pytest.mark.parametrize("one", READERS.values(), ids=READERS)
def test_later_changes_do_not_reach_it(one, sent, monkeypatch):
    table, model, runs = np.ones(2), Model(one), []
    functions = {
        "closure": lambda x, k: s * k * one(x),
        "global": lambda x, k: SCALE * k * one(x),
        "global of a helper": lambda x, k: scale() * k * one(x),
        "module": lambda x, k: settings.scale * k * one(x),
        "array": lambda x, k: (table * k * one(x)[..., None]).sum(-1) / 2,
        "default": lambda x, k, table=table: table[0] * k * one(x),
        "partial": functools.partial(lambda table, x, k: table[0] * k * one(x), table),
        "object": model,
        "method": model.__call__,
    }
    for s in (1.0, 10.0):
        monkeypatch.setattr(sys.modules[__name__], "SCALE", s)
        settings.scale = table[:] = model.table[:] = s
        runs.append(lazily(functions))
    for run, factor in zip(runs, (1, 10), strict=True):
        np.testing.assert_allclose(computed(run, sent), [factor * K / 2] * len(functions))
    np.testing.assert_allclose(runs[1].estimate / runs[0].estimate, 10)


def test_the_precision_is_that_of_the_call_and_is_in_the_keys():
    def f(x, k):
        return jnp.asarray(0.1) * k * x

    wide, narrow = lazily(f), lazily(f, dtype="float32")
    with jax.enable_x64(False):
        both = xr.Dataset({"wide": wide.estimate, "narrow": narrow.estimate}).compute()
    np.testing.assert_allclose(both.wide, K / 20, rtol=1e-14)
    assert (both.wide.dtype, both.narrow.dtype) == (np.float64, np.float32)


def test_what_cannot_be_copied_is_refused_unless_a_trace_holds_all_of_f():
    lock = threading.Lock()

    def guarded(one, x, k):
        with lock:
            return k * one(x)

    with pytest.raises(TypeError, match="cannot be copied"):
        lazily(functools.partial(guarded, READERS["called"]))
    np.testing.assert_allclose(lazily(functools.partial(guarded, np.positive)).estimate, K / 2)


def test_a_change_that_no_copy_escapes_is_an_error(monkeypatch):
    traced, called = (lazily(Model(READERS[name])) for name in ("numpy", "called"))
    monkeypatch.setattr(Model, "shared", 10.0)
    np.testing.assert_allclose(traced.estimate, K / 2)
    with pytest.raises(RuntimeError, match="no longer what it was"):
        called.compute()
