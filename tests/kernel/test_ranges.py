"""Where each operation is defined, and the ranges of those that are not arithmetic."""

import numpy as np
import pytest

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.bound import given
from batchquad.kernel.functions.record import factor
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import range_of
from batchquad.tracing import graph
from tests.kernel.truth import X, Y, ends, formula

NAN = np.nan
P = graph.operand(0)


def bound(node, x=(0, 0), y=(0, 0), dtype=np.float64, nonzero=False):
    m = NumPyEngine(dtype)
    node = formula(node) if isinstance(node, str) else node
    with np.errstate(all="ignore"):
        spans = {X: x, Y: y, P: y}
        known = {u: given(m, *np.array(s, dtype).reshape(2, 1, 1)) for u, s in spans.items()}
        for step in (step for step in graph.in_order([node]) if step not in known):
            flags = [np.array([[nonzero and arg is X]]) for arg in step.args]
            known[step] = range_of(m, step, [known[arg] for arg in step.args], flags)
    return known[node]


def state(found):
    names = ("undefined", "doubtful", "infinite")
    return next((name for name in names if np.any(getattr(found, name))), "finite")


@pytest.mark.parametrize(
    ("text", "x", "y", "expected"),
    [
        ("sqrt(x)", (0, 1), (0, 0), "finite"),
        ("sqrt(x)", (-1, 1), (0, 0), "doubtful"),
        ("0 * sqrt(x) + 1", (-2, -1), (0, 0), "undefined"),
        ("log(x)", (0, 1), (0, 0), "infinite"),
        ("log1p(x)", (-1, 1), (0, 0), "infinite"),
        ("exp(x)", (0, 1e9), (0, 0), "finite"),
        ("exp(-1 / x)", (0, 1), (0, 0), "finite"),
        ("sin(1 / x)", (0, 1), (0, 0), "doubtful"),
        ("1 / x", (0, 1), (0, 0), "infinite"),
        ("y / x", (0, 1), (0, 1), "doubtful"),
        ("y * (1 / x)", (0, 1), (0, 1), "doubtful"),
        ("(1 / x) * (y + 0.5)", (0, 1), (0, 1), "infinite"),
        ("1 / x - 1 / y", (0, 1), (0, 1), "doubtful"),
        ("1 / x + 1 / y", (0, 1), (0, 1), "infinite"),
        ("(1 / x) / (1 / y)", (0, 1), (0, 1), "doubtful"),
        ("x + y", (NAN, NAN), (0, 1), "undefined"),
        ("x + y", (INF, INF), (0, 1), "infinite"),
        ("x + nan", (0, 1), (0, 1), "undefined"),
        ("x * inf", (0, 1), (0, 1), "doubtful"),
        ("max(x, y)", (NAN, NAN), (0, 1), "undefined"),
        ("pow(x, y)", (0, 1), (-1, -0.5), "infinite"),
        ("pow(x, y)", (-2, -1), (3, 3), "finite"),
        ("pow(x, y)", (NAN, NAN), (1, 2), "undefined"),
        ("pow(x, y)", (NAN, NAN), (0, 0), "doubtful"),
        ("pow(x, y)", (1, 1), (NAN, NAN), "doubtful"),
        ("pow(x, y)", (2, 3), (NAN, NAN), "undefined"),
        ("pow(x, 1 / y)", (1, 2), (0, 1), "doubtful"),
        ("select(lt(0, y), sqrt(x), 1)", (-2, -1), (-2, -1), "finite"),
        ("select(lt(0, y), sqrt(x), 1)", (-2, -1), (-1, 1), "doubtful"),
        ("select(lt(0, y), sqrt(x), 1)", (-2, -1), (1, 2), "undefined"),
        ("select(lt(0, y), 1, 1 / x)", (0, 1), (-1, 1), "infinite"),
    ],
)
def test_where_a_node_is_defined(text, x, y, expected):
    assert state(bound(text, x, y)) == expected


@pytest.mark.parametrize("text", ["1 / x", "log(x)", "pow(x, -0.25)", "x * inf"])
def test_a_zero_that_is_never_reached_does_no_harm(text):
    expected = "infinite" if "inf" in text else "finite"
    assert state(bound(text, (0, 1), nonzero=True)) == expected


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("lt(x, 1)", (0, 0.5), (1, 1)),
        ("lt(x, 1)", (0, 1), (0, 1)),
        ("lt(x, 1)", (1, 2), (0, 0)),
        ("le(x, 1)", (0, 1), (1, 1)),
        ("le(x, 1)", (1, 2), (0, 1)),
        ("eq(x, 1)", (1, 1), (1, 1)),
        ("eq(x, 1)", (1, 2), (0, 1)),
        ("eq(x, 1)", (2, 3), (0, 0)),
        ("le(0, sqrt(x))", (-1, 1), (0, 1)),
        ("le(0, sqrt(x))", (-2, -1), (0, 0)),
        ("undefined(sqrt(x))", (0, 1), (0, 0)),
        ("undefined(sqrt(x))", (-1, 1), (0, 1)),
        ("undefined(sqrt(x))", (-2, -1), (1, 1)),
        ("select(lt(x, 1), 5, 7)", (0, 2), (5, 7)),
    ],
)
def test_truth_values(text, x, expected):
    assert ends(bound(text, x)) == expected


@pytest.mark.parametrize(("text", "truth"), [("lt(0, x)", 1), ("le(x, 0)", 0), ("eq(x, 0)", 0)])
def test_a_number_that_is_never_zero_is_on_one_side_of_it(text, truth):
    assert ends(bound(text, (0, 1), nonzero=True)) == (truth, truth)


@pytest.mark.parametrize(
    ("text", "x"), [("sin(x)", (0, 0.1)), ("log(x)", (1, 2)), ("pow(x, 0.3)", (0, 1))]
)
def test_a_function_keeps_its_sign_at_its_zero(text, x):
    assert ends(bound(text, x))[0] == 0


@pytest.mark.parametrize("value", [0.1, 1e-42, 1e-60, 1e60])
def test_a_constant_that_float32_cannot_hold_is_enclosed(value):
    lo, hi = ends(bound(graph.constant(value), dtype=np.float32))
    assert lo < value < hi


def test_pi_is_not_its_nearest_float():
    lo, hi = ends(bound(graph.PI))
    assert lo < np.pi < hi


def test_exact_arithmetic_on_parameters_stays_a_point():
    node = graph.apply("sqrt", ((P - 1) * 3 / 2) ** 2)
    assert ends(bound(node, y=(5, 5))) == (6, 6)
    for y in ((0.1, 0.1), (5, 6)):
        lo, hi = ends(bound(node, y=y))
        assert lo < 1.5 * abs(y[0] - 1) < hi


def test_arrays_pass_on_what_is_undefined_entry_by_entry():
    rows = graph.stack([formula("sqrt(x)"), Y])
    assert bound(rows, (-2, -1), (3, 4)).undefined.ravel().tolist() == [True, False]
    assert state(bound(graph.total(rows, [0]), (-2, -1), (3, 4))) == "undefined"
    poles = graph.total(graph.stack([1 / X, -1 / Y]), [0])
    assert state(bound(poles, (0, 1), (0, 1))) == "doubtful"
    assert state(bound(poles, (0, 1), (1, 2))) == "infinite"


@pytest.mark.parametrize(
    ("table", "x", "side", "expected"),
    [
        ([1, 2, 3], (2, 2), "left", (1, 1)),
        ([1, 2, 3], (2, 2), "right", (2, 2)),
        ([1, 2, 3], (1.5, 9), "left", (1, 3)),
        ([1, 2, 3], (NAN, NAN), "left", (0, 3)),
        ([1, 3, 2], (0, 0), "left", (0, 3)),
        ([1, NAN, 3], (0, 0), "left", (0, 3)),
    ],
)
def test_searching_a_table(table, x, side, expected):
    assert ends(bound(graph.search(graph.constant(table), X, side), x)) == expected


@pytest.mark.parametrize(
    ("index", "least", "most"), [((1, 1), -5, -5), ((2, 3), 2, 4), ((0, 2), -5, 2), ((7, 7), 4, 4)]
)
def test_looking_up_a_range_of_entries(index, least, most):
    lo, hi = ends(bound(graph.lookup(graph.constant([1, -5, 2, 4]), X), index))
    assert -5 <= lo <= least
    assert most <= hi <= 4
    assert index[1] - index[0] > 1 or (lo, hi) == (least, most)


def test_only_the_entries_that_are_looked_up_must_be_defined():
    node = graph.lookup(graph.constant([1, NAN, INF]), X)
    states = [state(bound(node, x)) for x in ((0, 0), (0, 1), (1, 1), (2, 2))]
    assert states == ["finite", "doubtful", "undefined", "infinite"]


def test_a_factor_is_what_its_function_says():
    node = factor(lambda m, u: Interval(u.lo / 2, u.hi * NAN), X)
    assert ends(bound(node, (1, 2))) == (0.5, INF)
