"""Derivatives of nodes against central differences."""

import numpy as np
import pytest

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.derivative import derivative
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import ALIASES
from batchquad.tracing import graph
from batchquad.tracing.from_numpy import Symbol, tracing_context

X, W = graph.variable(), graph.operand(0, (4,))
XS, WEIGHTS = np.array([0.15, 0.7, 1.3]), np.array([0.4, -1.1, 0.9, 2.0])

CASES = {
    "arithmetic": lambda x, w: (x * w[0] - w[1]) / (w[2] + x**3) + -(x**-2),
    "kinks": lambda x, w: abs(x - w) + np.maximum(x, w[2]) * np.minimum(x * x, w[0]),
    "steps": lambda x, w: np.where(x > w[0], x % w[2], np.floor(3 * x) * w[3]),
    "arrays": lambda x, w: np.outer(np.sin(x * w), w[::-2]).sum(0) @ np.stack([x, w[1]]),
    "table": lambda x, w: np.interp(x * np.array([1, 0.5]), [0, 0.5, 1, 2], w),
    "knots": lambda x, w: np.interp(x, np.cumsum(w**2) - 0.3, [1, 3, 2, 7]),
    "functions": lambda x, w: np.arctan2(x, w[1]) + x ** w[0] + np.tan(x * w[2]) * np.exp(x),
    "flat root": lambda x, w: np.sqrt(np.maximum(x - w[2], 0)),
}


def values(node, x, w):
    (found,) = evaluate(NumPyEngine(np.float64), [node], {X: x, W: w[:, None]}, 1)
    return np.broadcast_to(found, (*node.shape, len(x)))


@pytest.mark.parametrize("name", CASES)
def test_by_a_variable_and_by_an_array(name):
    with tracing_context(np.float64, ALIASES):
        node = CASES[name](Symbol(X), Symbol(W)).real_node

    def slope(dx, dw):
        return (values(node, XS + dx, WEIGHTS + dw) - values(node, XS - dx, WEIGHTS - dw)) / 2e-6

    by_entries = np.stack([slope(0, 1e-6 * unit) for unit in np.eye(4)], -2)
    np.testing.assert_allclose(values(derivative(node, X), XS, WEIGHTS), slope(1e-6, 0), 1e-7, 1e-8)
    np.testing.assert_allclose(values(derivative(node, W), XS, WEIGHTS), by_entries, 1e-7, 1e-8)


def test_an_operation_with_no_derivative_is_named():
    with pytest.raises(graph.Obstacle, match="the derivative of unknown"):
        derivative(graph.apply("unknown", X), X)
    assert derivative(graph.apply("unknown", W) * X, X) is graph.apply("unknown", W)
