"""A form without the leading terms equals its node wherever it is defined."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special as sp

import batchquad as bq
from batchquad.kernel.leading import forms_in
from batchquad.tracing import graph
from batchquad.tracing.graph import apply, select
from tests.kernel.cases import P, X, exactly
from tests.outcomes import assert_fails, assert_proven

Q = graph.operand(1)
STEP = select(apply("lt", Q, 0), -1, 1) * X
"""As in a chart, where x runs to either infinity."""


def call(name):
    return lambda *args: apply(name, *args)


exp, log, sqrt, power, atan = map(call, ("exp", "log", "sqrt", "pow", "atan"))
NODES = {
    "fractions": lambda x: 1 / (x + P) - 1 / (x + Q),
    "product": lambda x: (x + P) * (2 * x - Q) - 2 * x**2,
    "coefficients": lambda x: (P * x + 1) / (Q * x - 1) - P / Q,
    "root": lambda x: 1 - x / sqrt(x**2 + P),
    "root of a square": lambda x: sqrt((P * x) ** 2 + Q) - P * x,
    "root with a negative coefficient": lambda x: sqrt(P * x + 1) - sqrt(P * x + Q),
    "modulus": lambda x: apply("abs", P * x + Q) - P * x,
    "power": lambda x: power(x + 1, P) - power(x + Q, P),
    "power of a limit": lambda x: 1 - power(1 - exp(-x), P),
    "root of a power": lambda x: sqrt(power(x, P) + 1) - sqrt(power(x, P) + Q),
    "exponentials": lambda x: 1 - exp(P * x) / (Q + exp(P * x)),
    "logarithm": lambda x: log((x + P) / (x + Q)),
    "logarithms": lambda x: log(x**2 + P) - 2 * log(x + Q),
    "log1p": lambda x: apply("log1p", P * x) - log(P * x + Q),
    "atan": lambda x: atan(P * x) - atan(Q * x),
    "small arguments": lambda x: exp(P / x) - apply("cos", Q / x),
    "select": lambda x: select(apply("lt", x, P), 0, x / (x + Q)) - 1,
    "guard": lambda x: select(apply("lt", P, x), x / (x + Q), np.nan) - 1,
    **{
        name: lambda x, name=name: apply(name, x + P) - apply(name, 2 * x + Q)
        for name in ("erf", "tanh", "logistic")
    },
}


@pytest.mark.parametrize("x", [X, STEP], ids=["t", "either way"])
@pytest.mark.parametrize("name", NODES)
def test_a_form_equals_its_node(name, x):
    node, checked = NODES[name](x), 0
    with mp.workdps(120):
        for form in forms_in(node)[node]:
            for p in (-2, -0.7, 0, 0.3, 1, 2.5):
                for q in (-1.5, 0, 0.4, 3):
                    for t in (0.11, 0.9, 2.2, 17):
                        leaves = {X: t, P: p, Q: q}
                        found, written = exactly(form, leaves), exactly(node, leaves)
                        if mp.isfinite(found) and mp.isfinite(written):
                            checked += 1
                            assert abs(found - written) <= 1e-60 * (1 + abs(written)), leaves
    assert checked >= 10


def test_terms_that_do_not_cancel_cost_nothing():
    assert not forms_in(X**3 / (exp(X / P) - 1) + (X - P) / (1 + X**2) - log(X + 1))


A = np.array([1.5, 2.0, 3.7])


@pytest.mark.parametrize(
    ("f", "limits", "exact"),
    [
        (lambda x, a: 1 - x / np.sqrt(a * a + x * x), (0, np.inf), A),
        (lambda x, a: 1 + x / np.sqrt(a * a + x * x), (-np.inf, 0), A),
        (lambda x, a: 1 / (x + a) - 1 / (x + 1), (0, np.inf), -np.log(A)),
        (lambda x, a: 1 - (1 - np.exp(-x)) ** a, (0, np.inf), sp.digamma(A + 1) + np.euler_gamma),
        (lambda x, a: (np.arctan(a * x) - np.arctan(x)) / x, (0, np.inf), np.pi / 2 * np.log(A)),
        (
            lambda x, a: np.log((x * x + a * a) / (x * x + 1)),
            (-np.inf, np.inf),
            2 * np.pi * (A - 1),
        ),
        (lambda x, a: np.log(np.tanh(a * x)), (0, np.inf), -(np.pi**2) / 8 / A),
        (lambda x, a: sp.ndtr(x + a) - sp.ndtr(x - a), (-np.inf, np.inf), 2 * A),
        (
            lambda x, a: np.tanh(x / a) / x - 1 / np.sqrt(x * x + 1),
            (0, np.inf),
            np.log(2 / np.pi / A) + np.euler_gamma,
        ),
    ],
)
def test_tails_that_cancel(f, limits, exact):
    assert_proven(bq.enclose(f, *limits, (A,)), exact, slack=1e-14)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: 1 - x / (x + a),
        lambda x, a: 1 / (x + a) - (1 + 2.0**-50) / (x + 1),
        lambda x, a: np.arctan(x) - np.arctan(-a * x),
        lambda x, a: np.pi / 2 - np.arctan(a * x * x),
    ],
)
def test_a_rest_that_diverges(f):
    assert_fails(bq.enclose(f, 0, np.inf, (A,), max_evals=3000))
