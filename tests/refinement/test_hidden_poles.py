"""Integrals that fail to exist for a reason that shows in no value of f, and their sound kin."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import batchquad as bq

P = np.array([2.0, 2.5, 3.0])
FAR = np.array([2000.0, 1e6 + 0.5, 1e30])
slow = pytest.mark.slow


def debye(x):
    return x**4 * jnp.exp(x) / jnp.expm1(x) ** 2


@pytest.mark.parametrize(
    ("f", "b", "p"),
    [
        (lambda x, p: 1 + 1e-40 / (x * x - p), np.array([[2, 2, 2], np.sqrt(P) + 3e-16]), P),
        pytest.param(lambda x, p: 1 + 1e-30 * jnp.tan(p * x), 2, P, marks=slow),
        pytest.param(
            lambda x, p: 1 + 1e-40 * jnp.sin(x * x - p) / (x * x - p) ** 2, 2, P, marks=slow
        ),
        pytest.param(
            lambda x, p: 1 + jnp.sum(jnp.where(x > 1, 1e-30 / (x * x - p * P / 2), 0)),
            2,
            P,
            marks=slow,
        ),
        pytest.param(lambda x, p: jnp.exp(-x * x) / (x * x - p), np.inf, 1000 * P, marks=slow),
        pytest.param(lambda x, p: debye(x) / (x - p), np.inf, FAR, marks=slow),
        pytest.param(lambda x, p: debye(x) * jnp.sqrt(p - x), np.inf, FAR, marks=slow),
    ],
)
def test_is_never_ok(f, b, p):
    r = bq.enclose(f, 0, b, (p,))
    assert np.isin(r.status, [bq.Status.DIVERGENT, bq.Status.NON_FINITE]).all()
    assert np.isinf(r.lower).all() and np.isinf(r.upper).all()


@pytest.mark.parametrize(
    ("f", "b", "exact"),
    [
        (
            lambda x, p: jnp.sin(x * x - p) / (x * x - p),
            2,
            lambda p: mpmath.quad(lambda x: mpmath.sinc(x * x - p), [0, 2]),
        ),
        (
            lambda x, p: jnp.where(x * x < p, jnp.exp(-1 / (1 - x * x / p)), 0),
            2,
            lambda p: p**0.5 * mpmath.quad(lambda t: mpmath.exp(-1 / (1 - t * t)), [0, 1]),
        ),
        (
            lambda x, p: p * (1 / jnp.log(x) + 1 / (1 - x)),
            1,
            lambda p: p * mpmath.euler,
        ),
        (
            lambda x, p: debye(x) / (x * x - x + p),
            np.inf,
            lambda p: mpmath.quad(
                lambda x: x**4 / (2 * mpmath.sinh(x / 2)) ** 2 / (x * x - x + p), [0, 1, 10, 200]
            ),
        ),
        (
            lambda x, p: jnp.exp(-2 * p * x) / (jnp.exp(-p * x) + jnp.exp(-1.5 * p * x)),
            np.inf,
            lambda p: (2 - 2 * mpmath.log(2)) / p,
        ),
    ],
)
@slow
def test_what_only_looks_like_a_pole(f, b, exact):
    r = bq.enclose(f, 0, b, (P,))
    assert (r.status == bq.Status.OK).all()
    assert (abs(r.estimate - [float(exact(p)) for p in P]) <= r.error).all()
