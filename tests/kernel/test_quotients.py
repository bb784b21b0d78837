"""The step g(u) / u^j, against the written formula in Arb's precision."""

import jax
import numpy as np
import pytest
from flint import ctx

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import quotients
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import FUNCTIONS
from tests.kernel.truth import DTYPES, X, assert_contract, ends, formula, on, on_disc, value_at

ZEROS = {
    "x - sin(x)": (3, 1 / 6),
    "expm1(x) - x": (2, 1 / 2),
    "x - log1p(x)": (2, 1 / 2),
    "tan(x) - x": (3, 1 / 3),
    "log(cos(x))": (2, -1 / 2),
    "sqrt(4 + x) - 2": (1, 1 / 4),
    "pow(1 + x, 1.5) - 1": (1, 3 / 2),
    "1 - 1 / (1 + x)": (1, 1),
    "sin(x) - x + x**3 / 6": (5, 1 / 120),
    "sin(100 * x) - 100 * sin(x)": (3, -999900 / 6),
}


def step(text, j):
    g = formula(text)
    return quotients.divided(quotients.expansion_of(g), j, X, g)


@pytest.mark.parametrize("text", ZEROS)
def test_the_order_and_the_first_term(text):
    h = quotients.expansion_of(formula(text))
    assert (h.order, h.terms[0]) == ZEROS[text]
    assert ctx.cap == 10


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("text", ZEROS)
def test_range_rounding_and_discs(text, dtype, rng):
    order = ZEROS[text][0]
    for j in {0, order // 2, order}:
        written = formula(text) / X**j
        assert assert_contract(step(text, j), dtype, rng, 100, truth=written) > 0.15


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_bounds_hold_when_compiled(dtype, rng):
    with jax.enable_x64():
        written = formula("(x - sin(x)) / x**2")
        assert_contract(step("x - sin(x)", 2), dtype, rng, truth=written, m=JaxEngine(dtype))


@pytest.mark.parametrize("text", ZEROS)
def test_values_are_accurate_on_both_sides_of_the_radius(text):
    order, first = ZEROS[text]
    radius = quotients.expansion_of(formula(text)).radius
    x = radius * np.array([0, 1e-8, -1e-3, 0.5, -0.999, 0.999, 1, -1, 1.3])
    (found,) = evaluate(NumPyEngine(np.float64), [step(text, order)], {X: x}, 1)
    true = [first] + [float(value_at(formula(text) / X**order, u)) for u in x[1:]]
    np.testing.assert_allclose(found, true, rtol=2e-14)


def test_a_record_lives_as_long_as_its_nodes():
    node = step("x - sinh(x)", 2)
    name = node.op
    quotients._entry.cache_clear()
    assert name in FUNCTIONS
    del node
    assert name not in FUNCTIONS


def test_one_disc_covers_zero_and_the_radius():
    found = on(step("x - sin(x)", 3), (-4, 4), 1.0)
    assert on_disc(found.drift) < 10
    assert not found.doubtful.any()
    np.testing.assert_allclose(ends(on(step("x - sin(x)", 3), (0, 1e-9))), 1 / 6, rtol=1e-13)


def test_a_disc_that_reaches_a_singularity_has_no_bound():
    assert on_disc(on(step("x - log1p(x)", 2), (0, 0), 0.5).drift) < 1
    assert not on_disc(on(step("x - log1p(x)", 2), (0, 0), 1.0).drift) < np.inf


@pytest.mark.parametrize(
    "text",
    [
        "cos(x)",
        "sin(x)**2 + cos(x)**2 - 1",
        "sqrt(2 + x) - 1",
        "sin(x) / x - 1",
        "sin(1e9 * x) - 1e9 * x",
        "1e-30 * (x - sin(x))",
        "expm1(x) - 0.99999999 * x",
    ],
)
def test_no_expansion_without_a_zero_of_known_order_and_a_useful_radius(text):
    assert quotients.expansion_of(formula(text)) is None
