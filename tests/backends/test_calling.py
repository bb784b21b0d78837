"""An f written for one point gives the same integral however it is called."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

import batchquad as bq
from tests.backends.libraries import EAGER, assert_right

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*point at a time")
enclose = partial(bq.enclose, check="samples")
torch = pytest.importorskip("torch")
TABLE = np.linspace(0.5, 2.5, 5)
SPLINE = interpolate.CubicSpline([0, 0.4, 1], [[0, 1], [1, 2], [0, 5]])


def in_place(x, p):
    p *= 2
    x += 1
    return x * p


WHOLE = {
    "constant": lambda x, p: 2,
    "free of x": lambda x, p: np.exp(p),
    "list": lambda x, p: [1.0, np.sin(x), p],
    "array of components": lambda x, p: np.array([np.sin(p * x), np.cos(x)]),
    "matrix": lambda x, p: np.array([[x, p * x], [np.exp(x), x + p]]),
    "stack": lambda x, p: np.stack([x, p * x], axis=-1),
    "powers": lambda x, p: p * x ** np.arange(5),
    "outer table": lambda x, p: np.exp(-p * x * TABLE[:, None] * TABLE[:3]),
    "sum": lambda x, p: np.sum(TABLE * np.exp(-p * TABLE * x)),
    "sum of parameters": lambda x, p: x * (p * TABLE).max(),
    "mean along an axis": lambda x, p: np.mean(np.cos(x * np.vander(TABLE, 2)), axis=0)[::-1],
    "products": lambda x, p: TABLE @ np.tanh(np.vander(TABLE) @ (x * TABLE) / 99),
    "dot": lambda x, p: np.dot(x * TABLE, p * TABLE),
    "polynomial": lambda x, p: np.polyval(TABLE, np.clip(x, -1, p + 1)),
    "special": lambda x, p: special.jv(p, x + 1) * special.sici(x + 1)[0],
    "stats": lambda x, p: stats.norm.pdf(x, scale=p),
    "stats over a table": lambda x, p: stats.norm.pdf(x, TABLE, p).sum(axis=-1),
    "spline": lambda x, p: SPLINE(x),
    "ragged list": lambda x, p: np.array([1.0, x * p]),
    "inner product": lambda x, p: np.linalg.norm(np.array([x, p])),
    "in place": in_place,
    "mixed with jnp": lambda x, p: np.exp(x) * jnp.asarray(1 + 1e-3 * p),
}  # fmt: skip
SINGLY = {
    "sum that would mix points": lambda x, p: np.sum(stats.norm.pdf(x, TABLE, p)),
    "scaled by the largest": lambda x, p: stats.norm.pdf(x) / np.max(stats.norm.pdf(x)),
    "ragged list with a density": lambda x, p: np.array([1.0, stats.norm.pdf(x * p)]),
    "quad inside": lambda x, p: integrate.quad(np.exp, 0, p * x)[0],
}


@pytest.mark.parametrize("name", [*WHOLE, *SINGLY])
def test_numpy_integrands(name):
    f, calls = {**WHOLE, **SINGLY}[name], []
    p = np.linspace(0.5, 1.5, 19 if name in WHOLE else 5)
    before = p.copy()
    found = enclose(lambda *v: calls.append(0) or f(*v), 0, 1, (p,), backend="numpy")
    np.testing.assert_array_equal(p, before)
    f = f if name != "mixed with jnp" else lambda x, p: np.exp(x) * (1 + 1e-3 * p)
    for index in (0, 3, -1):
        truth = integrate.quad_vec(lambda x, p=p[index]: np.array(f(x, p), float), 0, 1)[0]
        np.testing.assert_allclose(found.estimate[index], truth, rtol=1e-8)
    assert np.all(found.status == bq.Status.OK)
    assert (len(calls) < 40) == (name in WHOLE)


def test_points_that_mix_only_where_the_probe_did_not_look():
    def f(x, p):
        return np.vectorize(float)(x) * np.max(np.maximum(p, 1))

    p = np.ones(40)
    p[[3, 4]] = 5
    assert_right(enclose(f, 0, 1, (p,)), p / 2)


def test_a_sum_that_is_zero_at_the_probe_is_no_constant():
    def f(x):
        return np.sum(np.maximum(0.02 - np.abs(x - np.array([0.4, 0.8])), 0))

    assert_right(enclose(f, 0, 1, points=[0.38, 0.4, 0.42, 0.78, 0.8, 0.82]), 8e-4)


@pytest.mark.parametrize("library", EAGER, ids=lambda library: library.name)
def test_tables_and_constants_in_each_library(library):
    table, p = library.array(TABLE), np.linspace(1, 2, 5)
    powers = library.enclose(lambda xp, x, p: p * x ** (2 * table), 0, 1, (p,))
    assert_right(powers, p[:, None] / (2 * TABLE + 1))
    summed = library.enclose(lambda xp, x, p: xp.sum(p * table) * x, 0, 1, (p,))
    assert_right(summed, p * TABLE.sum() / 2)
    assert_right(library.enclose(lambda xp, x, p: 3, 0, p, (p,)), 3 * p)


def test_whole_numbers_stay_whole():
    n = np.arange(5)
    assert_right(enclose(lambda x, n: TABLE[n] * np.exp(x), 0, 1, (n,)), TABLE * np.expm1(1))
    found = enclose(lambda x, n: sum(np.power(x, k) for k in range(n)), 0, 1, 3, backend="numpy")
    assert_right(found, 11 / 6)


def test_np_vectorize():
    f = np.vectorize(lambda x: math.exp(x) if x > 0 else 0.0)
    assert_right(enclose(f, -1, 1, points=[0]), np.expm1(1))


def test_values_rounded_to_float32_are_not_passed_off_as_float64():
    found = enclose(lambda x: np.exp(np.float32(x)), 0, 1, backend="numpy", rtol=1e-10)
    assert found.status == bq.Status.ROUNDING_FLOOR
    assert abs(found.estimate - np.expm1(1)) <= found.error < 1e-5


@pytest.mark.parametrize("value", [None, "1", {"y": 1.0}, []])
def test_a_value_that_is_no_number(value):
    with pytest.raises(TypeError, match="f must return a number"):
        enclose(lambda x: value, 0, 1, backend="numpy")


def test_an_imaginary_part_is_never_dropped():
    with pytest.raises(TypeError, match="complex at others"):
        enclose(lambda x: np.emath.sqrt(x - 0.01), 0, 1)


def test_advice_is_in_the_library_s_names():
    with pytest.raises(TypeError, match=r"torch\.minimum"):
        enclose(lambda x: min(x, 0.5), 0, torch.ones(2))
