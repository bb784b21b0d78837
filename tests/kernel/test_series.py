"""The rewritten graph is the written function, accurate at its zeros and undefined where it is."""

import mpmath
import numpy as np
import pytest

from batchquad.adaptive.prove import Problem, prove
from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.series import without_cancellation
from batchquad.result import Goal, Guarantee, Status
from batchquad.tracing import graph
from tests.kernel.truth import X, Y, formula, on, on_disc, value_at

P = graph.operand(0)
M = NumPyEngine(np.float64)

SMOOTH_THROUGH_ZERO = [
    "(x - sin(x)) / x**3",
    "(x - sin(x)) / x / x / x",
    "(x - sin(x)) / x**2",
    "(3 * (sin(y * x) - y * x * cos(y * x)) / (y * x)**3)**2",
    "(sin(y * x) - y * x * cos(y * x)) / x**3 * exp(x)",
    "x**3 / expm1(x / y)",
    "x**3 / (exp(x) - 1)",
    "-x / (1 - exp(-y * x))",
    "sin(y * x) / x",
    "sin(x)**2 / x",
    "sin(x) / sin(y * x)",
    "sin(y * sin(x)) / sin(x)",
    "log1p(y * x) / x",
    "log(1 - x) / x",
    "x / sinh(y * x)",
    "atan(x) / x",
    "(asin(x) - x) / x**3",
    "(1 - cos(y * x)) / x**2",
    "(exp(x) - 1 - x) / x**2",
    "(exp(x) + exp(-x) - 2) / x**2",
    "(1 - exp(-x) * (1 + x)) / x**2",
    "(tan(x) - x) / (x - sin(x))",
    "(sqrt(1 + x**2) - 1) / x**2",
    "((1 + x)**3 - 1) / x",
    "(sin(x) - x + x**3 / 6) / x**5",
    "log(cos(x)) / x**2",
    "(1 - sin(x) / x) / x**2",
    "sin(y * x) / (y * x)**2 - cos(y * x) / (y * x)",
    "((3 / x**3 - 1 / x) * sin(x) - 3 * cos(x) / x**2) / x**2",
]
POLES_THAT_CANCEL = [
    "1 / x - 1 / expm1(x)",
    "1 / tanh(y * x) - 1 / (y * x)",
    "1 / sin(x)**2 - 1 / x**2",
    "-(1 / log1p(x)) + 1 / x",
]


def written(text):
    return graph.substitute([formula(text)], {Y: P})[0]


def computed(node, x, p=1.25):
    known = {X: np.array(x, float), P: np.array([p], float)}
    return evaluate(M, without_cancellation([node]), known, 1)[0]


def assert_accurate(text, points):
    true = [float(value_at(formula(text), x, 1.25)) for x in points]
    np.testing.assert_allclose(computed(written(text), points), true, rtol=3e-13)


@pytest.mark.parametrize("text", SMOOTH_THROUGH_ZERO + POLES_THAT_CANCEL)
def test_a_quotient_is_accurate_and_smooth_through_zero(text):
    assert_accurate(text, [-0.7, -1e-3, 1e-12, 1e-5, 0.3, 0.9])
    (node,) = graph.substitute(without_cancellation([written(text)]), {P: graph.constant(1.25)})
    found = on(node, (-0.05, 0.05), 0.05)
    assert on_disc(found.drift) < np.inf
    assert not np.any(found.doubtful)


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("x - sin(x)", [1e-9, 1, 3, 1e200]),
        ("exp(y * x) - 1", [1e-30, 5]),
        ("1 - 1 / (1 + exp(-x))", [-800, -3, 50, 200]),
        ("1 - tanh(x)", [-40, 0.3, 40]),
        ("0.5 + tanh(x) / 2", [-40, 0.3, 40]),
        ("1 - tanh(x)**2", [-40, 0.3, 40]),
        ("0.5 * (1 + erf(x))", [-12, 0.3]),
        ("2 - 2 * erf(x)", [12, 0.3]),
        ("logistic(x) - 1", [100, -3]),
        ("log(1 + exp(-x))", [100, -3]),
        ("log(x) / (1 - x)", [1 + 1e-12, 1e-9, 50]),
        ("log(x / y) / (x / y - 1)", [2, 0.1]),
        ("(x * log(x) - x + 1) / (x - 1)**2", [1 + 1e-12, 1e-30, 50]),
        ("x - 1 - log(x)", [1 + 1e-12, 1e-30, 50]),
        ("1 / x - 1 / expm1(x)", [-1000, 19, 21, 1000]),
        ("(exp(-x) - exp(-y * x)) / x", [-400, -1e-12, 1e-12, 1, 600, 5000]),
        ("(cos(x) - cos(y * x)) / x**2", [-1e-12, 1e-12, 1]),
        ("x / (sin(x / y) - sin(x))", [-1e-12, 1e-12, 1]),
        ("sqrt(x**2 + y**2) - y", [1e-12, 1, 1e100]),
        ("sqrt((-y)**2 + x) - (-y)", [1e-12, 1]),
        ("sin(1 - x) / (x - 1)", [1 + 1e-12, 50]),
    ],
)
def test_what_cancels_as_written_keeps_its_digits(text, points):
    assert_accurate(text, points)


@pytest.mark.parametrize(
    "text",
    [
        "exp(y * x) * sin(x) / (1 + x**2)",
        "sin(x) * x / y",
        "1 - (1 - x)**2",
        "3 - tanh(x) + y * exp(x) - 1",
        "log(2 + x) / x",
        "1 - sqrt(x)",
        "sqrt(x + y) - y",
        "exp(-x) - exp(-y * x)",
        "(exp(x**2) - exp(y * x)) / x",
        "1 / x + 1 / sin(x)",
        "sin(x**2) / x",
        "sin(x)**2 + cos(x)**2 - 1",
    ],
)
def test_other_graphs_are_left_alone(text):
    assert without_cancellation([written(text)]) == [written(text)]


@pytest.mark.parametrize("text", SMOOTH_THROUGH_ZERO)
def test_a_second_rewrite_changes_nothing(text):
    once = without_cancellation([written(text)])
    assert without_cancellation(once) == once


@pytest.mark.parametrize(
    ("text", "p"),
    [
        ("sin(y * x) / (y * x)", 0),
        ("expm1(y * x) / (y * x)", -np.inf),
        ("sin(sin(y * x)) / sin(y * x)", 0),
        ("(x + y) / expm1(x + y)", np.inf),
        ("sin(pow(x, y) - 1) / (pow(x, y) - 1)", 0),
        ("sin(pow(y, x) - 1) / (pow(y, x) - 1)", 1),
        ("sin(max(x - y, 0)) / max(x - y, 0)", 0.5),
        ("1 / sin(y * x) - 1 / (y * x)", 0),
        ("sin(floor(x)) / floor(x)", 0),
        ("sin(x - x) / (x - x)", 0),
        ("sin(sqrt(x - y)) / sqrt(x - y)", 0.5),
    ],
)
def test_what_is_undefined_on_a_stretch_stays_so(text, p):
    assert np.isnan(computed(written(text), [0.25], p))
    assert integral(text, 0, 1, p).guarantee != Guarantee.PROVEN


def test_a_factor_that_is_not_cancelled_may_be_zero():
    assert computed(written("sin(y * x) / x"), [0.25], 0) == 0


def test_arrays_keep_their_shape():
    scales = np.array([[1.0], [2.0]])
    u = X * scales
    node = np.array([1.0, 2.0, 3.0]) * (u - graph.apply("sin", u)) / X**3
    np.testing.assert_allclose(
        computed(node, [1e-9])[..., 0], [1, 2, 3] * scales**3 / 6, rtol=1e-14
    )


def integral(text, a, b, p=1.25):
    """Beside another member, so that p is not taken for a constant."""
    limits, goal = np.array([a, b], float), Goal(1e-11, 0.0, 4000)
    program = graph.Program(written(text))
    found = prove(M, Problem(program, *limits, [], [np.array([p, 0.75])], [True], 2, goal))
    return type(found)(*(field[0] for field in found))


@pytest.mark.parametrize(
    ("text", "a", "b", "true"),
    [
        ("x**3 / expm1(x / y)", 0, np.inf, lambda: (mpmath.pi * 1.25) ** 4 / 15),
        ("sin(y * x) / x", -4, 8, lambda: mpmath.si(10) + mpmath.si(5)),
        ("log(x) / (1 - x)", 0, 1, lambda: -mpmath.zeta(2)),
        ("1 - 1 / (1 + exp(-x))", 0, np.inf, lambda: mpmath.log(2)),
        ("(1 / (1 - exp(-x)) - 1 / x) * exp(-x)", 0, np.inf, lambda: +mpmath.euler),
        ("(exp(-x) - exp(-y * x)) / x", 0, np.inf, lambda: mpmath.log(1.25)),
        ("(pow(x, y) - 1) / log(x)", 0, 1, lambda: mpmath.log(2.25)),
        ("1 - tanh(x)**2", -np.inf, np.inf, lambda: 2),
        ("(x - log1p(x)) / x**2", -1, 1, lambda: 2 * mpmath.log(2)),
        ("log(cos(x))", 0, 1e-6, lambda: -(mpmath.mpf(1e-6) ** 3) / 6 - mpmath.mpf(1e-6) ** 5 / 60),
        (
            "(x - sin(x)) / pow(x, 3.5)",
            0,
            1,
            lambda: mpmath.fsum(
                (-1) ** k / mpmath.factorial(2 * k + 3) / (2 * k + 0.5) for k in range(20)
            ),
        ),
    ],
)
def test_integrals_are_proven(text, a, b, true):
    found = integral(text, a, b)
    assert (found.status, found.guarantee) == (Status.OK, Guarantee.PROVEN)
    with mpmath.workdps(30):
        assert found.lower.item() <= true() <= found.upper.item()
