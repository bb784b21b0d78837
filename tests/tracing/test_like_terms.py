"""Collected polynomials are the same functions, and are no less accurate."""

import pytest

from batchquad.tracing import graph
from batchquad.tracing.like_terms import collected, remainder
from tests.kernel.truth import X, ends, formula, on, value_at

P = graph.operand(0)


def with_parameter(text):
    return graph.substitute([formula(text)], {formula("y"): P})[0]


def in_y(node):
    return graph.substitute([node], {P: formula("y")})[0]


@pytest.mark.parametrize(
    "text",
    [
        "1 - (y * 0.7 * x)**2 + y * y * x**2",
        "0.1 * (0.3 * x) + 0.7 * x * y - x * (x + y)",
        "2 * exp(x) - y * (1 + exp(x))",
        "-(y - 2) * (x - 1) + x",
    ],
)
def test_the_function_is_unchanged(text):
    node = with_parameter(text)
    assert collected(node) is not node
    for x, y in ((0.3, -1.7), (-2.1, 0.9)):
        assert abs(value_at(in_y(collected(node)), x, y) - value_at(in_y(node), x, y)) < 1e-100


def test_each_power_and_each_common_factor_occurs_once():
    node = in_y(collected(with_parameter("(y * x)**2 - (0.5 * y * x)**2")))
    assert ends(on(node, (1, 2), y=(1, 2))) == pytest.approx((0.75, 12))


@pytest.mark.parametrize(
    "text", ["(x - 1e8)**2 - y", "(x - y) * (x + y) + x**2", "x * 1e-300 * 1e-300 + x"]
)
def test_what_would_cancel_or_underflow_is_left(text):
    node = with_parameter(text)
    assert collected(node) is node


def test_terms_that_cancel_stay_undefined():
    assert not value_at(collected(formula("1 + log(x) - log(x)")), -1.0).is_finite()


def test_a_remainder_is_found_only_if_it_is_short():
    square = with_parameter("(y - 0.1 - 0.3 * x)**2")
    found = remainder(collected(square + P * X + X), square)
    assert abs(value_at(in_y(found), 0.75, 3.0) - 3) < 1e-100
    assert remainder(X, square) is None
