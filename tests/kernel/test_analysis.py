"""Drifts under rounding and over discs, for each operation that is no function's record."""

import numpy as np
import pytest
from flint import acb, arb

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, of_average, ratio_to_logarithm, schwarz
from batchquad.kernel.interval import Interval
from batchquad.tracing import graph
from tests.kernel.truth import DTYPES, X, Y, assert_contract, ends, formula, on, on_disc

M = NumPyEngine(np.float64)
FORMULAS = [
    *("x + y", "x - y", "offset(x, y)", "x * y", "x / y", "-x", "x**2", "x**7", "x**-2"),
    *("abs(x)", "max(x, y)", "min(x, y)", "floor(x)", "le(x, y)", "eq(x, y)", "x * 0.1 + pi"),
    "select(lt(x, y), x, exp(y))",
    # Exponentials have a relative drift of their own, from which these take theirs.
    *("exp(x) + exp(y)", "exp(x) - exp(y)", "y - exp(x)", "exp(x) * exp(y)", "exp(x) / exp(y)"),
    *("-exp(x)**3", "abs(y * exp(x))", "x * (1 / (3 + sqrt(2)))"),
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("text", FORMULAS)
def test_operations(text, dtype, rng):
    assert assert_contract(formula(text), dtype, rng, 250) > 0.15


@pytest.mark.parametrize("dtype", DTYPES)
def test_sums_and_entries_of_arrays(dtype, rng):
    rows = graph.stack([X, Y, X * Y, graph.ONE])
    assert_contract(graph.total(rows, [0]), dtype, rng, truth=X + Y + X * Y + 1)
    assert_contract(graph.take([rows * 3], 2), dtype, rng, truth=X * Y * 3)


def test_a_table_that_is_searched_is_a_step_function(rng):
    index = graph.search(graph.constant([0.5, 2.0]), X, "left")
    node = graph.lookup(graph.constant([0.1, -3.0, 7.0]), index) * X
    steps = formula("select(le(x, 0.5), 0.1, select(le(x, 2), -3, 7)) * x")
    for dtype in DTYPES:
        assert assert_contract(node, dtype, rng, truth=steps) > 0.5
    assert on_disc(on(node, (0.4, 0.6), 1e-9).drift) == np.inf


@pytest.mark.parametrize("text", ["abs(x)", "max(x, 0)", "min(0, x)", "floor(x)", "lt(x, 0) * 2"])
def test_nothing_is_analytic_across_a_switch(text):
    assert not on_disc(on(formula(text), (-0.5, 0.5), 1e-9).drift) < np.inf
    assert on_disc(on(formula(text), (0.25, 0.5), 10).drift) < 10.001


def test_a_decided_branch_is_not_trusted_if_its_condition_is_computed_from_nan():
    node = formula("select(le(0, exp(x) / (1 + exp(x))), sin(x), 5)")
    assert not on(node, (800, 810)).drift[0] < np.inf
    assert on(node, (80, 81)).drift[0] < 1e-12


def test_a_kink_does_not_magnify_rounding():
    assert on(formula("max(x * 3, 0) + abs(x * 3)"), (-1, 1)).drift[0] < 10 * M.eps


def test_a_sum_of_exponentials_keeps_a_relative_bound():
    assert on_disc(on(formula("1 + exp(x)"), (-500, 500), 1).relative) < 1.2
    assert on_disc(on(formula("exp(x) - 1"), (50, 500), 20).relative) < 20.1


@pytest.mark.parametrize("of_parameters", [False, True])
def test_a_parameter_moves_only_in_discs_about_parameters(of_parameters):
    p = graph.operand(0)
    known = {p: Bound(Interval(np.ones((1, 1)), np.ones((1, 1))), np.array([[0], [0.5]]))}
    with np.errstate(all="ignore"):
        square, step = Lanes(M, 1, of_parameters).analyse([p**2, graph.apply("floor", p)], known)
    assert square.drift[0] == 0
    assert 1.25 <= square.drift[1] < 1.6 if of_parameters else square.drift[1] == 0
    assert ends(step) == (1, 1)


def test_the_logarithm_of_a_ratio(rng):
    for ratio in rng.uniform(0, 0.98, 20):
        assert abs((1 - arb(ratio)).log()) < ratio_to_logarithm(M, ratio) * M.spare
    assert ratio_to_logarithm(M, np.array([1.0, np.nan])).tolist() == [np.inf, np.inf]


def test_the_logarithm_of_a_mean(rng):
    for size in rng.uniform(0, 3, 300):
        z = acb(complex(size * np.exp(2j * np.pi * rng.random())))
        for weight in (0.5, rng.random(), 0.999):
            assert abs((1 - weight + weight * z.exp()).log()) < of_average(M, size)
    assert of_average(M, np.array(np.pi)) == np.inf


def test_schwarz_lemma_is_nearly_attained():
    # (z + a) / (1 + a z) is at most 1 on the unit disc, and changes by 1 + a from 0 to -1.
    a, steps = 0.99, np.array([0.1, 0.9, 1.0])
    changes = a - (a - steps) / (1 - a * steps)
    assert (changes <= schwarz(M, 1.0, 1.0, steps)).all()
    assert changes[-1] > 0.99 * schwarz(M, 1.0, 1.0, steps)[-1]
    assert schwarz(M, 1.0, 1.0, np.array(1.01)) == np.inf


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("text", ["x**2 + 0.25", "y + x**2", "x**2 + y**2", "exp(y) + (x - y)**2"])
def test_a_square_beside_another_term(text, dtype, rng):
    assert assert_contract(formula(text), dtype, rng, 250) > 0.15


def test_a_lorentzian_is_analytic_up_to_its_poles():
    near, beyond = (on_disc(on(formula("x**2 + 1"), (0, 3), r).relative) for r in (0.9, 1.01))
    assert near < 4.7 and beyond == np.inf


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("text", ["exp(-exp(x))", "exp(-x**2)", "exp(-abs(y) / x)"])
def test_an_exponential_that_decays_in_a_sector(text, dtype, rng):
    assert assert_contract(formula(text), dtype, rng, 250) > 0.15


def test_a_double_exponential_is_small_up_to_a_right_angle():
    inside, beyond = (on_disc(on(formula("exp(-exp(x))"), (3, 9), r).drift) for r in (1, 1.6))
    assert abs(np.exp(-np.exp(3 + 1j))) < inside < 0.1 and beyond > 1e100
