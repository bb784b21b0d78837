"""Mistakes are named before any integral is computed."""

import math
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from batchquad import integrate
from batchquad.datasets import job
from batchquad.datasets.extras import require
from tests.datasets.cases import B, K, along, decay


def pair_of_values(x, k):
    return jnp.stack([x, k])


def anything(x, **params):
    return x


HUGE = np.arange(1e5)
MISTAKES = [
    ({"params": {"k": K, "q": 1}}, TypeError, "'q', which f does not take.*takes 'k'"),
    ({"params": None}, TypeError, "f needs 'k'"),
    ({"params": {"k": K, "x": 1}}, TypeError, "variable of integration"),
    ({"params": (K,)}, TypeError, "params must be a mapping"),
    ({"params": pd.DataFrame(np.ones((2, 1)))}, TypeError, "named by strings"),
    ({"params": {"k": np.ones((2, 2))}}, ValueError, r"k has shape \(2, 2\).*DataArray"),
    ({"params": {"k": [[1], [1, 2]]}}, ValueError, "k is not an array of numbers"),
    ({"params": {"k": ["one"]}}, TypeError, "k must hold numbers"),
    ({"b": None}, TypeError, "b must hold numbers, not NoneType"),
    ({"b": along("k", B)}, ValueError, "b and k have lengths 2 and 3 along 'k'"),
    ({"b": along("k", K + 1)}, ValueError, "b and k have different coordinates along 'k'"),
    ({"b": along("status", B)}, ValueError, "'status' is the name of a variable"),
    ({"f": anything, "params": {"error": 1}}, ValueError, "'error' is the name of a variable"),
    ({"f": anything, "params": {"k": 1, "d_k": B}, "gradient": "k"}, ValueError, "'d_k' is the"),
    ({"f": anything, "b": B, "params": {"b": B}}, ValueError, "the limit b and the parameter"),
    ({"f": 3}, TypeError, "f must be a function"),
    ({"f": {}}, ValueError, "empty mapping"),
    ({"f": lambda: 1}, TypeError, "first argument"),
    ({"f": lambda x, k, /: x}, TypeError, "by name"),
    ({"f": {"one": decay, "two": pair_of_values}}, ValueError, "values of shapes"),
    ({"f": {"one": decay}, "b": along("function", B)}, ValueError, "adds the dimension"),
    ({"f": lambda x, k: math.exp(x), "backend": "jax"}, TypeError, "jnp|jax.numpy"),
    ({"f": lambda x, k: x if x > k else k, "backend": "jax"}, TypeError, "where"),
    ({"gradient": ["q"]}, ValueError, r"gradient must be names from \['k', 'a', 'b'\]"),
    ({"gradient": True}, ValueError, "gradient must be names"),
    ({"points": "q"}, ValueError, "points names 'q'"),
    ({"pole": "q"}, ValueError, "pole names 'q'"),
    ({"points": [K]}, ValueError, "each of points must be a scalar"),
    ({"points": np.ones((2, 2))}, ValueError, "each of points must be a scalar"),
    ({"output_dims": "n"}, ValueError, r"shape \(\), so output_dims must be 0"),
    ({"f": pair_of_values, "output_dims": 2}, TypeError, "output_dims must be a name"),
    ({"f": pair_of_values, "output_dims": "k"}, ValueError, "already in use"),
    ({"f": pair_of_values, "output_dims": {"n": K}}, ValueError, "must have 2 labels"),
    ({"f": lambda x, k: math.exp(x), "gradient": "k"}, ValueError, "gradient needs an f that can"),
    ({"progress": "no"}, TypeError, "progress must be"),
    ({"check": "hope"}, ValueError, "check"),
    ({"b": HUGE, "params": {"k": HUGE}}, ValueError, "10,000,000,000 integrals.*chunk"),
]


@pytest.mark.parametrize(("change", "kind", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_mistake(change, kind, message, monkeypatch):
    monkeypatch.setattr(job.Job, "solve", lambda *args, **kwargs: pytest.fail("work was started"))
    with pytest.raises(kind, match=message):
        integrate(**{"f": decay, "a": 0, "b": 1, "params": {"k": K}} | change)


def test_a_mistake_inside_f_surfaces_as_itself():
    with pytest.raises(KeyError, match="absent"):
        integrate(lambda x: {}["absent"], 0, 1)


def test_an_imaginary_part_that_appears_late_is_not_dropped():
    def f(x, k):
        return np.emath.sqrt(k) * x

    with pytest.raises(TypeError, match="complex"):
        integrate(f, 0, 1, {"k": [1.0, -1.0, 1.0, 1.0, 1.0]}, check="samples")
    ds = integrate(f, 0, 1, {"k": [1.0, -1.0]}, check="samples")
    np.testing.assert_allclose(ds.estimate, [0.5, 0.5j])


def test_chunks_that_multiply_to_a_huge_block_are_refused():
    with pytest.raises(ValueError, match="chunks of the inputs multiply"):
        integrate(decay, 0, along("b", HUGE).chunk(), {"k": along("k", HUGE).chunk()})


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match=r"'plot' extra.*pip install matplotlib"):
        require("matplotlib.pyplot", "plot")


def test_a_dataset_that_is_no_result_is_refused():
    with pytest.raises(ValueError, match="not a result"):
        xr.Dataset({"estimate": 1.0}).batchquad.summary()
