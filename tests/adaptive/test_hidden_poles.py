"""Integrals that fail to exist for a reason that shows in no value of f, and their sound kin."""

from functools import partial

import mpmath
import numpy as np
import pytest

import batchquad as bq
from tests.outcomes import in_both

P = np.array([2.0, 2.5, 3.0])
FAR = np.array([2000.0, 1e6 + 0.5, 1e30])


def debye(xp, x):
    return x**4 * xp.exp(x) / xp.expm1(x) ** 2


@in_both
@pytest.mark.parametrize(
    ("f", "b", "p"),
    [
        (lambda xp, x, p: 1 + 1e-40 / (x * x - p), np.array([[2, 2, 2], np.sqrt(P) + 3e-16]), P),
        (lambda xp, x, p: 1 + 1e-30 * xp.tan(p * x), 2, P),
        (lambda xp, x, p: 1 + 1e-40 * xp.sin(x * x - p) / (x * x - p) ** 2, 2, P),
        (lambda xp, x, p: 1 + xp.sum(xp.where(x > 1, 1e-30 / (x * x - p * P / 2), 0)), 2, P),
        (lambda xp, x, p: xp.exp(-x * x) / (x * x - p), np.inf, 1000 * P),
        (lambda xp, x, p: debye(xp, x) / (x - p), np.inf, FAR),
        (lambda xp, x, p: debye(xp, x) * xp.sqrt(p - x), np.inf, FAR),
    ],
)
def test_is_never_ok(xp, f, b, p):
    r = bq.enclose(partial(f, xp), 0, b, (p,))
    assert np.isin(r.status, [bq.Status.DIVERGENT, bq.Status.NON_FINITE]).all()
    assert np.isinf(r.lower).all() and np.isinf(r.upper).all()


@in_both
@pytest.mark.parametrize(
    ("f", "b", "exact"),
    [
        (
            lambda xp, x, p: xp.sin(x * x - p) / (x * x - p),
            2,
            lambda p: mpmath.quad(lambda x: mpmath.sinc(x * x - p), [0, 2]),
        ),
        (
            lambda xp, x, p: xp.where(x * x < p, xp.exp(-1 / (1 - x * x / p)), 0),
            2,
            lambda p: p**0.5 * mpmath.quad(lambda t: mpmath.exp(-1 / (1 - t * t)), [0, 1]),
        ),
        (
            lambda xp, x, p: p * (1 / xp.log(x) + 1 / (1 - x)),
            1,
            lambda p: p * mpmath.euler,
        ),
        (
            lambda xp, x, p: debye(xp, x) / (x * x - x + p),
            np.inf,
            lambda p: mpmath.quad(
                lambda x: x**4 / (2 * mpmath.sinh(x / 2)) ** 2 / (x * x - x + p), [0, 1, 10, 200]
            ),
        ),
        (
            lambda xp, x, p: xp.exp(-2 * p * x) / (xp.exp(-p * x) + xp.exp(-1.5 * p * x)),
            np.inf,
            lambda p: (2 - 2 * mpmath.log(2)) / p,
        ),
    ],
)
def test_what_only_looks_like_a_pole(xp, f, b, exact):
    r = bq.enclose(partial(f, xp), 0, b, (P,))
    assert (r.status == bq.Status.OK).all()
    assert (abs(r.estimate - [float(exact(p)) for p in P]) <= r.error).all()
