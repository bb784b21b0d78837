"""One suite for all libraries. Tests share integrands and shapes, so that JAX compiles few."""

import math

import numpy as np
import pytest
from scipy import special

import batchquad as bq
from tests.backends.libraries import ALL, assert_right

pytestmark = [
    pytest.mark.parametrize(
        "library",
        [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.name == "jit")) for x in ALL],
    ),
    pytest.mark.filterwarnings("error"),
]
INF = np.inf


def gamma_density(xp, x, power, rate):
    return x**power * xp.exp(-rate * x)


def four(library, a, b, power, rate, point=np.nan, budget=300):
    a, b, power, rate, point = (np.broadcast_to(v, 4) for v in (a, b, power, rate, point))
    return library.enclose(gamma_density, a, b, (power, rate), [point], max_evals=budget)


def test_infinite_limits_and_singular_ends(library):
    power, b = np.array([-0.5, 0.5, 3.0, -0.75]), np.array([INF, INF, INF, 2.0])
    truth = special.gamma(power + 1) * special.gammainc(power + 1, b)
    assert_right(four(library, 0, b, power, 1, budget=4000), truth)


def test_reversed_equal_and_backward_ranges(library):
    found = four(library, [1, 2, -INF, INF], [0, 2, 0, 0], 0, [1, 1, -2, 4], [0.5, 2, -1, 7], 4000)
    assert_right(found, [np.expm1(-1), 0, 0.5, -0.25])


def test_a_bad_element_spoils_no_other(library):
    found = four(library, [0, np.nan, 0, 0], 1, [1, 1, np.nan, 2], 0)
    assert list(found.status) == [0, bq.Status.NON_FINITE, bq.Status.NON_FINITE, 0]
    np.testing.assert_allclose(found.estimate, [1 / 2, np.nan, np.nan, 1 / 3], rtol=1e-12)


def test_a_divergent_tail_is_not_ok(library):
    found = four(library, [1, 1, 0, 0], [INF, INF, INF, 1], [-0.5, -1, 0, 0], 0)
    assert list(found.status != bq.Status.OK) == [True, True, True, False]
    assert np.all(found.upper[:3] == INF) and np.all(found.evaluations <= 300)


def test_complex_array_valued_grid_in_float32(library):
    k, b = np.array([[1.0], [2.0], [2.5]]), np.array([1.0, 2.0])

    def f(xp, x, k):
        wave = xp.exp(1j * xp.astype(k * x, xp.complex64))
        return xp.stack([wave, 2 * wave])

    found = library.enclose(f, 0, b, (k,), dtype="float32", pair=bq.same_kind(n=32))
    assert (found.estimate.dtype, found.error.dtype) == (np.complex64, np.float32)
    assert_right(found, ((np.exp(1j * k * b) - 1) / (1j * k))[..., None] * [1, 2], rtol=1e-3)


def test_pair_applied_once_across_a_jump(library):
    c, pair = np.array([0.25, 0.6]), bq.same_kind(n=8)

    def f(xp, x, c):
        return xp.where(x < c, xp.exp(x), xp.exp(2 * x))

    found = library.enclose(f, 0, 1, (c,), [c], pair=pair)
    truth = np.expm1(c) + (np.exp(2) - np.exp(2 * c)) / 2
    assert np.all((found.lower <= truth) & (truth <= found.upper) & (found.error < 1e-4))
    assert np.all(found.guarantee == bq.Guarantee.CONDITIONAL)
    assert np.all(found.evaluations == 2 * len(pair.nodes))


def test_empty_batch(library):
    found = library.enclose(lambda xp, x, k: [x * k, x], 0, 1, (np.zeros((0, 3)),))
    assert {field.shape for field in found} == {(0, 3, 2)}
    assert (found.status.dtype, found.evaluations.dtype) == (np.int8, np.int32)


def test_a_mistake_in_f_is_itself(library):
    with pytest.raises(KeyError, match="rate"):
        library.enclose(lambda xp, x: xp.exp(x) * {}["rate"], 0, 1)


def test_python_branches_and_numbers_run_on_numbers_or_get_advice(library):
    if library.name in ("numpy", "jax"):
        with pytest.warns(bq.IntegrationWarning, match="point at a time"):
            found = library.enclose(lambda xp, x: math.exp(x) if x > 0 else 0, 0, 1, check="auto")
        return assert_right(found, math.e - 1)
    with pytest.raises(TypeError, match=r"Python `if`.*\.where"):
        library.enclose(lambda xp, x: x if x > 0.5 else -x, 0, 1)
    with pytest.raises(TypeError, match=r"\.exp for math\.exp"):
        library.enclose(lambda xp, x: math.exp(x), 0, 1)
