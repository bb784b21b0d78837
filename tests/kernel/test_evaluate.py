"""Graphs in floating point, against NumPy's own operations."""

import jax
import numpy as np
import pytest

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel.evaluate import evaluate
from batchquad.tracing import graph
from tests.kernel.truth import X, Y, formula

M = NumPyEngine(np.float64)
VALUES = np.array([-2.5, -1, 0, 0.5, 2, 3, np.inf, np.nan])
TABLE = graph.operand(0, (5,))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x + offset(y, pi) * x - abs(x) / y", lambda x, y: -x + (y + np.pi) * x - abs(x) / y),
        ("x**5 + y**-2", lambda x, y: x**5 + y**-2),
        (
            "max(x, y) - min(floor(x), y)",
            lambda x, y: np.maximum(x, y) - np.minimum(np.floor(x), y),
        ),
        (
            "lt(x, y) + 2 * le(x, y) + 4 * eq(x, y)",
            lambda x, y: (x < y) + 2 * (x <= y) + 4 * (x == y),
        ),
        ("undefined(log(x))", lambda x, y: np.isnan(np.log(x))),
        ("select(lt(x, y), tan(x), y)", lambda x, y: np.where(x < y, np.tan(x), y)),
    ],
)
def test_operations(text, expected):
    x, y = np.meshgrid(VALUES, VALUES)
    (found,) = evaluate(M, [formula(text)], {X: x, Y: y}, 2)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, expected(x, y), rtol=1e-15)


@pytest.mark.parametrize("p", [[1, 1], [0, 0], [0, 1]])
def test_a_choice_by_the_parameters(p):
    node, x = graph.select(graph.operand(0), X, -X), np.array([2.0, 3.0])
    (found,) = evaluate(M, [node], {X: x, graph.operand(0): np.array(p, float)}, 1)
    np.testing.assert_array_equal(found, np.where(p, x, -x))


def test_arrays_come_before_the_batch():
    rows = graph.stack([X, graph.ONE, X * X])
    outputs = [rows, graph.total(rows * np.array([[1], [2]]), [1]), graph.take([rows + 1], [2, 0])]
    found = evaluate(M, outputs, {X: np.array([2.0, 3.0])}, 1)
    expected = [[[2, 3], [1, 1], [4, 9]], [[7, 13], [14, 26]], [[5, 10], [3, 4]]]
    assert [array.tolist() for array in found] == expected


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("columns", [1, len(VALUES)], ids=["one table", "a table for each row"])
def test_tables(side, columns, rng):
    tables = np.sort(rng.integers(-3, 4, (5, columns)), axis=0).astype(float)
    count = graph.search(TABLE, X, side)
    found = evaluate(M, [count, graph.lookup(TABLE, count - 1)], {X: VALUES, TABLE: tables}, 1)
    for row, x in enumerate(VALUES):
        table = tables[:, row % columns]
        place = np.searchsorted(table, x, side)
        assert (found[0][row], found[1][row]) == (place, table[max(place - 1, 0)])


def test_compiled_steps_are_not_merged():
    m, node = JaxEngine(np.float32), (X + 1e9) - 1e9
    found = jax.jit(lambda x: evaluate(m, [node], {X: x}, 1)[0])(np.ones(64, np.float32))
    assert not np.any(found)
