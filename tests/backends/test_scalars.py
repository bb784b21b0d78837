"""An f written with `math` or a Python `if` runs a point at a time."""

import math
from functools import partial
from math import exp

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq
from tests.backends.libraries import assert_right

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*point at a time")
INF = math.inf


def occupation(x):
    return 1 / (exp(x) - 1)


class Planck:
    def __call__(self, x):
        return x**3 * occupation(x)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_one_warning_and_the_inputs_array_type(array):
    k = array([1.0, 2.0, -3.0])
    with pytest.warns(bq.IntegrationWarning, match="point at a time") as caught:
        found = bq.enclose(lambda x, k: math.exp(k * x) if k > 0 else 1, 0, 1, (k,))
    assert len(caught) == 1 and type(found.estimate) is type(k) and found.estimate.dtype == k.dtype
    np.testing.assert_allclose(found.estimate, [math.e - 1, math.expm1(2) / 2, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("f", "b", "truth"),
    [
        (lambda x: x**3 / (math.exp(x) - 1), INF, math.pi**4 / 15),
        (Planck(), INF, math.pi**4 / 15),
        (partial(lambda n, x: x**n * occupation(x), 1), 1e6, math.pi**2 / 6),
        (lambda x: 1 / math.cosh(x), INF, math.pi / 2),
        (lambda x: math.pow(x, -5) / math.expm1(1 / x), INF, math.pi**4 / 15),
        (lambda x: -math.log(1 - math.exp(-x)), INF, math.pi**2 / 6),
        (lambda x: 1 / math.sqrt(1 - x * x), 1, math.pi / 2),
        (lambda x: [math.exp(-x), 1 / (1 + math.exp(x))], INF, [1, math.log(2)]),
    ],
)
def test_range_errors_at_extreme_nodes_act_as_in_numpy(f, b, truth):
    assert_right(bq.enclose(f, 0, b), truth)
    assert exp is math.exp


def test_through_integrate():
    with pytest.warns(bq.IntegrationWarning, match="point at a time") as caught:
        ds = bq.integrate(lambda x, t: x * occupation(x / t), 0, INF, {"t": [1.0, 2.0]})
    assert len(caught) == 1 and not ds.status.any()
    np.testing.assert_allclose(ds.estimate, np.array([1, 4]) * math.pi**2 / 6, rtol=1e-8)


def test_a_domain_error_in_the_range_is_a_status():
    found = bq.enclose(lambda x, c: math.sqrt(x - c), 0, 1, (np.array([0.25, -1.0]),))
    assert found.status.tolist() == [bq.Status.NON_FINITE, bq.Status.OK]


@pytest.mark.parametrize(
    ("f", "error"),
    [
        (lambda x: math.exp(x) + 1 / 0, ZeroDivisionError),
        (lambda x: math.log(-1 - x), ValueError),
        (lambda x: math.exp(x) if x < 0.999 else float("one"), ValueError),
        (lambda x: math.exp(x) if x < 0.999 else [][0], IndexError),
        (lambda x: math.expo(x), AttributeError),
    ],
)
def test_mistakes_surface_as_themselves(f, error):
    with pytest.raises(error):
        bq.enclose(f, 0, 1)


def test_under_jit_it_is_an_error():
    with pytest.raises(TypeError, match=r"jnp\.exp for math\.exp"):
        jax.jit(lambda b: bq.enclose(math.exp, 0, b))(1.0)
