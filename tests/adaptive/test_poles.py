"""Principal values, against closed forms."""

from functools import partial
from math import inf, pi, sqrt

import numpy as np
import pytest
import scipy.special as sp

import batchquad as bq
from tests.outcomes import assert_fails, assert_holds, assert_proven, in_both, part

INNER = np.array([-0.999, -0.5, 1e-9, 0.3, 0.95])
ANYWHERE = np.array([-7.5, -0.25, 1e-6, 0.7, 40])
POSITIVE = np.array([1e-5, 0.3, 1.1, 25])
KNOTS = np.linspace(-1, 1, 33)
HEIGHTS = np.arange(33) ** 2 % 7 / 4


def log_ratio(a, b, c):
    return np.log(abs((b - c) / (a - c)))


def of_exponential(a, b, c):
    return np.exp(c) * (sp.expi(b - c) - sp.expi(a - c))


def of_table(c):
    """The logarithms of the pieces, gathered by knot so that the pole may be one."""
    slopes = np.diff(HEIGHTS) / np.diff(KNOTS)
    gaps = c[:, None] - KNOTS
    bends = sp.xlogy(gaps, abs(gaps)) @ np.diff(slopes, prepend=0, append=0)
    return HEIGHTS[-1] * (1 + np.log(1 - c)) - HEIGHTS[0] * (1 + np.log(1 + c)) - bends


# Each row: f(xp, x), the limits, the poles, and the principal value from the pole.
CASES = {
    "plasma": (
        lambda xp, x: xp.exp(-x * x),
        -inf,
        inf,
        ANYWHERE[[0, 1, 3, 4]],
        lambda c: -2 * sqrt(pi) * sp.dawsn(c),
    ),
    "Lorentzian": (
        lambda xp, x: 1 / (1 + x * x),
        -inf,
        inf,
        ANYWHERE[[0, 1, 3, 4]],
        lambda c: -pi * c / (1 + c * c),
    ),
    "airfoil": (lambda xp, x: xp.sqrt(1 - x * x), -1, 1, INNER[[0, 1, 3, 4]], lambda c: -pi * c),
    "singular ends": (lambda xp, x: x / xp.sqrt(1 - x * x), -1, 1, INNER, lambda c: pi + 0 * c),
    "inside or outside": (lambda xp, x: xp.exp(x), -1, 1, ANYWHERE, partial(of_exponential, -1, 1)),
    "reversed": (lambda xp, x: xp.exp(x), 1, -1, ANYWHERE, partial(of_exponential, 1, -1)),
    "half line": (lambda xp, x: xp.exp(-x), 0, inf, ANYWHERE, lambda c: -np.exp(-c) * sp.expi(c)),
    "half line, reversed": (
        lambda xp, x: xp.exp(x),
        0,
        -inf,
        ANYWHERE,
        lambda c: -np.exp(c) * sp.expi(-c),
    ),
    "power on a half line": (lambda xp, x: x**-0.25, 0, inf, POSITIVE, lambda c: pi * c**-0.25),
    "logarithm": (
        lambda xp, x: xp.log(x) / (1 + x),
        0,
        inf,
        POSITIVE,
        lambda c: (pi**2 - np.log(c) ** 2) / (2 * (1 + c)),
    ),
    "jump elsewhere": (
        lambda xp, x: xp.where(x > 0.25, 1, 0),
        -1,
        1,
        INNER,
        partial(log_ratio, 0.25, 1),
    ),
    "kink at the pole": (
        lambda xp, x: 1 + abs(x - 0.3),
        -1,
        1,
        np.array([0.3]),
        lambda c: log_ratio(-1, 1, c) - 0.6,
    ),
    "table": (lambda xp, x: xp.interp(x, KNOTS, HEIGHTS), -1, 1, INNER, of_table),
    "complex": (lambda xp, x: 1 / (x - 1j), -inf, inf, ANYWHERE, lambda c: -1j * pi / (c - 1j)),
    "array": (
        lambda xp, x: x ** np.array([0, 1]),
        -1,
        2,
        INNER,
        lambda c: np.transpose([log_ratio(-1, 2, c), 3 + c * log_ratio(-1, 2, c)]),
    ),
    "a zero of f on an end": (
        lambda xp, x: xp.sin(x),
        0,
        3,
        np.zeros(1),
        lambda c: sp.sici(3)[0] + c,
    ),
}


@in_both
@pytest.mark.parametrize("name", CASES)
def test_proven(name, xp):
    f, a, b, c, exact = CASES[name]
    assert_proven(bq.enclose(partial(f, xp), a, b, pole=c), exact(c), slack=1e-12)


@pytest.mark.parametrize("name", ["plasma", "airfoil", "half line"])
def test_a_large_batch(name, rng):
    f, a, b, _, exact = CASES[name]
    c = rng.uniform(0.05, 0.95, 2000) * (1 if b == 1 else 6) + (0.5 if a == 0 else 0)
    assert_proven(bq.enclose(partial(f, np), a, b, pole=c), exact(c), slack=1e-12)


def test_swept_limits_on_either_side_of_the_pole(rng):
    a, b, c = rng.uniform(-2, 2, (3, 400))
    r = bq.enclose(np.exp, a, b, pole=c)
    assert (r.guarantee == bq.Guarantee.PROVEN).all()
    assert_holds(r, of_exponential(a, b, c), slack=1e-11)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.where(x < 0.5, 1, 2),
        lambda x: np.where(x <= 0.5, 1, 1 + 1e-30 * x),
        lambda x: 1 + np.floor(2 * x),
        lambda x: 1 + 1e-30 * np.sign(x - 0.5),
        lambda x: 1 + 1e-30 * np.arctan(1 / (x - 0.5)),
        lambda x: 1 + 1e-30 * np.tanh(1 / (x - 0.5)),
        lambda x: np.angle(-1 + 1j * (x - 0.5)),
        lambda x: 1 + 1e-30 / (x - 0.5),
        lambda x: 1 + 1e-30 / (x - 0.75),
        lambda x: np.sqrt(x - 0.25),
    ],
)
def test_a_jump_or_another_pole_leaves_no_principal_value(f):
    assert_fails(bq.enclose(f, 0, 1, pole=np.array([0.5]), max_evals=5000))


def test_a_pole_on_an_end_or_that_is_no_number():
    r = bq.enclose(np.exp, 0, 1, pole=np.array([0, 1, np.nan, 0.5]))
    assert_fails(part(r, slice(3)))
    assert_proven(part(r, 3), of_exponential(0, 1, 0.5), slack=1e-14)


def test_a_tail_that_diverges_on_one_side():
    assert_fails(bq.enclose(lambda x: 1 + 0 * x, 0, inf, pole=np.ones(1)))


@in_both
def test_waves_on_the_whole_line(xp):
    c = np.array([-2.5, 0.01, 0.7, 40])
    r = bq.enclose(lambda x: xp.cos(3 * x), -inf, inf, pole=c)
    assert_proven(r, -pi * np.sin(3 * c), slack=1e-13)
    r = bq.enclose(lambda x: xp.cos(3 * x) / (1 + x * x), -inf, inf, pole=c)
    assert_proven(r, -pi * (np.sin(3 * c) + c * np.exp(-3)) / (1 + c * c), slack=1e-13)


def test_a_pole_on_a_repeated_knot_is_on_a_jump():
    r = bq.enclose(lambda x: np.interp(x, [-1, 0.25, 0.25, 1], [1, 1, 2, 2]), -1, 1, pole=0.25)
    assert r.status != bq.Status.OK and r.guarantee != bq.Guarantee.PROVEN
