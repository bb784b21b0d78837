"""Singularities at zeros that have no formula."""

import numpy as np
import pytest

import batchquad as bq
from batchquad.kernel import crossings
from batchquad.kernel.bound import Bound
from batchquad.kernel.chart import Chart
from batchquad.kernel.interval import Interval
from batchquad.tracing.graph import ONE, apply, variable
from tests.kernel.cases import DTYPES, X, engine
from tests.outcomes import assert_fails, assert_holds, assert_proven, in_both

A = np.array([0.25, 0.6, 1.0])
END = 2 - A * np.cos(2)


def across(u, power, lo, hi, dtype):
    """Of |u|^power over each piece."""
    m, modulus, volume = engine(dtype), apply("abs", u), variable(-3)
    f = apply("pow", modulus, power)
    chart, known = (
        Chart(f, ONE, (), switches=(modulus,)),
        {X: Bound(Interval(*m.array([[lo], [hi]])))},
    )
    with np.errstate(all="ignore"):
        (lower, upper), _ = crossings.across(m, chart, f * volume, volume, known)
    return lower.ravel(), upper.ravel()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("power", [-0.875, -0.25, 0.5])
def test_the_bound_holds_wherever_the_zero_lies(power, dtype):
    lo = np.array([0.5, 0.75, 0.875, 1, 1.25])
    lower, upper = across(3 - 3 * X, power, lo, lo + 0.25, dtype)
    ends = [np.sign(t) * abs(3 * t) ** (power + 1) / (3 * power + 3) for t in (lo - 1, lo - 0.75)]
    exact = ends[1] - ends[0]
    assert (lower <= exact).all() and (exact <= upper).all()
    assert upper[2] < 6 * exact[2]


@pytest.mark.parametrize(
    "u",
    [
        X**3 - 3 * X**2 + 3 * X - 1,
        X - apply("floor", 4 * X) * 0.25,
        X + apply("atan", 1e-3 / (1 - X)) - 1,
    ],
    ids=["flat", "steps", "a jump at a pole"],
)
def test_there_is_none_without_a_continuous_slope(u):
    assert across(u, -0.5, [0.75], [1.25], np.float64)[1] == np.inf


@in_both
def test_a_logarithm(xp):
    def f(x, a):
        return xp.log(abs(x - a * xp.cos(x))) * (1 + a * xp.sin(x))

    exact = END * np.log(END) - END + A * np.log(A) - A
    assert_proven(bq.enclose(f, 0, 2, (A,)), exact, slack=1e-14)


@pytest.mark.parametrize("p", [0.25, 0.5, 0.75, 1])
def test_a_power(p):
    r = bq.enclose(lambda x, a: abs(x - a * np.cos(x)) ** -p * (1 + a * np.sin(x)), 0, 2, (A,))
    if p == 1:
        return assert_fails(r)
    exact = (END ** (1 - p) + A ** (1 - p)) / (1 - p)
    (assert_proven if p < 0.5 else assert_holds)(r, exact, slack=1e-14)


def test_a_quadratic_is_solved():
    s = np.array([2.5, 4.0, 19.0])
    r = bq.enclose(lambda x, s: 1 / np.sqrt(abs(x * x - s * x + 1)), 0, 1, (s,))
    width = np.sqrt(s * s - 4)
    assert_proven(r, np.arccosh(s / width) + np.arccos((s - 2) / width), slack=1e-14)
