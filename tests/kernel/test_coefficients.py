"""Taylor coefficients, against mpmath's."""

import mpmath as mp
import numpy as np
import pytest

from batchquad.kernel import coefficients
from batchquad.kernel.bound import Bound
from batchquad.kernel.interval import Interval
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, apply, select
from tests.kernel.cases import P, X, engine, exactly

U = 0.25 + X * (X + P) / 2
NAMES = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "atan", "sinh", "cosh", "tanh")
NODES = {
    **{name: apply(name, U) for name in (*NAMES, "asinh", "erf", "erfc", "logistic", "sinc")},
    "quotient": (1 + X**5) / U,
    "pow": apply("pow", U, P),
    "varying power": apply("pow", U, X),
    "atan2": apply("atan2", U, X - 2),
    "branches": apply("max", apply("abs", -U) ** 4, X - 9) + select(apply("lt", X, 0), X, U**3),
}


def enclosed(node, degree, lo, hi):
    known = {X: Interval(np.array([[lo]]), np.array([[hi]])), P: Interval(*np.full((2, 1, 1), 0.7))}
    top = coefficients.coefficient(node, X, graph.constant(-0.5), degree)
    with np.errstate(all="ignore"):
        found = coefficients.enclose(engine(), top, {u: Bound(x) for u, x in known.items()})
    return [end.item() for end in found]


@pytest.mark.parametrize("degree", [1, 4, 7])
@pytest.mark.parametrize("name", NODES)
def test_a_coefficient_is_enclosed_and_tight_at_a_point(name, degree):
    with mp.workdps(40):
        exact = mp.taylor(lambda s: exactly(NODES[name], {X: 0.75 - s / 2, P: 0.7}), 0, degree)[-1]
    lo, hi = enclosed(NODES[name], degree, 0.75, 0.75)
    assert lo <= exact <= hi < lo + 1e-9
    lo, hi = enclosed(NODES[name], degree, 0.74, 0.77)
    assert -np.inf < lo <= exact <= hi < np.inf


def test_arrays_and_their_sums():
    rates = np.array([1.0, -2, 3])
    lo, hi = enclosed(graph.total(apply("exp", rates * X) * X, [0]), 4, 0, 0)
    assert lo <= sum(rates**3) / 6 / 16 <= hi < lo + 1e-13


def test_a_polynomial_has_no_coefficient_above_its_degree():
    assert coefficients.coefficient((X - P) ** 3 / 3 + X * P, X, P, 4) is ZERO


def test_nothing_is_said_where_a_node_may_be_undefined():
    assert enclosed(apply("exp", apply("sqrt", X)), 1, -1, 1) == [-np.inf, np.inf]
