"""Two roots divided out of a sum of powers."""

import numpy as np
import pytest

from batchquad.kernel.deflation import without_roots
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.host import NumPyEngine
from batchquad.tracing.graph import constant
from tests.kernel.truth import X, formula


@pytest.mark.parametrize(
    ("text", "quotient"),
    [
        ("5 / x - 1 - 6 / x**2", lambda x: -1 / x**2),
        ("x**4 - 13 * x * x + 36", lambda x: (x + 2) * (x + 3)),
        ("-(x - 2) * (x - 3) * x**3 / 4", lambda x: -(x**3) / 4),
        ("(x - 2.5)**2 / (2 * x) - 0.125 / x", lambda x: 0.5 / x),
    ],
)
def test_the_quotient(text, quotient):
    x, node = np.array([0.3, 2, 2.5, 3, 40]), without_roots(formula(text), constant(2), constant(3))
    (values,) = evaluate(NumPyEngine(np.float64), [node], {X: x}, 1)
    np.testing.assert_allclose(values, quotient(x), rtol=1e-14)


@pytest.mark.parametrize("text", ["exp(x) - x * x", "x * x - 1 / (x + 1)", "x - 2", "x**40 - x"])
def test_anything_else_is_left(text):
    assert without_roots(formula(text), constant(2), constant(3)) is None
