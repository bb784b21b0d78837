"""Derivatives across a guard at whose edge f is singular, and with operands that are rounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq
from batchquad.backends.derivatives.formula import Rows
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel.interval import point
from batchquad.tracing import graph
from tests.outcomes import in_both

K = np.array([0.7, 1.0, 1.3])
BUMP = 0.44399381616807943782
"""The integral of exp(-1 / (1 - x^2)) over [-1, 1]."""


def bump(xp, u, outside=0.0):
    return xp.where(abs(u) < 1, xp.exp(-1 / (1 - u**2)), outside)


def twice_guarded(xp, x, k):
    return xp.where(abs(x) < k, xp.exp(-1 / xp.where(abs(x) < k, 1 - (x / k) ** 2, 1)), 0)


# Each row: f(xp, x, k) on [-3, 3], and the derivative of its integral.
CASES = {
    "width": (lambda xp, x, k: bump(xp, x / k), BUMP),
    "place": (lambda xp, x, k: x * bump(xp, x - k), BUMP),
    "with a jump": (lambda xp, x, k: bump(xp, x / k, 1 + x * x), BUMP - 2 - 2 * K * K),
    "modulus": (lambda xp, x, k: xp.where(abs(x) < k, xp.exp(-1 / (1 - (x / k) ** 2)), 0), BUMP),
    "two guards": (twice_guarded, BUMP),
    "disc": (lambda xp, x, k: xp.where(abs(x) < k, 1 + xp.sqrt(k * k - x * x), 0), 2 + np.pi * K),
    "one side": (
        lambda xp, x, k: xp.where(x > k, xp.exp(-1 / (x - k)), x),
        K - np.exp(1 / (K - 3)),
    ),
}


def by_k(f, k=K):
    return bq.integrate(f, -3, 3, {"k": k}, gradient="k")


def assert_holds(ds, exact):
    slack = 1e-14 * abs(exact)
    assert ((ds.d_k_lower - slack <= exact) & (exact <= ds.d_k_upper + slack)).all()


@in_both
@pytest.mark.parametrize("name", CASES)
def test_proven(name, xp):
    f, exact = CASES[name]
    ds = by_k(lambda x, k: f(xp, x, k))
    assert (ds.d_k_guarantee == bq.Guarantee.PROVEN).all() and not ds.d_k_status.any()
    assert_holds(ds, exact)


@pytest.mark.filterwarnings("ignore::batchquad.IntegrationWarning")
def test_another_jump_beside_the_root_is_not_lost():
    def f(x, k):
        return np.where(x > k, np.exp(-1 / (x - k)), 0) + np.where(x + x**3 > k + k**3, 1, 0)

    assert_holds(by_k(f), -1 - np.exp(1 / (K - 3)))


def test_the_second_derivative():
    def integral(k):
        return bq.enclose(lambda x, k: x * x * bump(jnp, x / k, 1.0), -3, 3, (k,)).estimate

    with jax.enable_x64(True):  # The integral is 18 + c k^3.
        found, value = jax.grad(jax.grad(integral))(1.25), integral(1.25)
    np.testing.assert_allclose(found, 6 * (value - 18) / 1.25**2, rtol=1e-6)


@pytest.mark.slow
def test_compiled():
    f, exact = CASES["with a jump"]
    ds = bq.integrate(lambda x, k: f(jnp, x, k), -3, 3, {"k": K}, gradient="k", backend="jax")
    assert (ds.d_k_guarantee == bq.Guarantee.PROVEN).all()
    assert_holds(ds, exact)


@pytest.mark.parametrize("engine", [NumPyEngine, JaxEngine])
def test_a_whole_number_that_is_rounded_is_enclosed(engine):
    m, leaf, wholes = engine(np.float32), graph.operand(0), [2**31 - 1, 2**24 + 1, -(2**24) - 1]
    rows = Rows({leaf: m.xp.asarray(wholes, np.int32)})
    with np.errstate(all="ignore"):
        (span,) = rows.ranges(m, [leaf], point(m.xp.zeros((1, 3), np.float32)))
    for lo, n, hi in zip(span.lo.ravel().tolist(), wholes, span.hi.ravel().tolist(), strict=True):
        assert lo <= n <= hi


@pytest.mark.parametrize("by", ["k", "b"])
@pytest.mark.filterwarnings("ignore::batchquad.IntegrationWarning")
def test_a_rounded_parameter_is_not_taken_as_exact(by):
    def f(x, k, n):
        return np.where(x > k, n - 2**24, 0.0)

    params = {"k": 1.0, "n": np.array([2**24 + 1, 2**24 + 3])}
    ds, exact = bq.integrate(f, 0, 2, params, gradient=by, dtype="float32"), np.array([1, 3])
    exact = exact if by == "b" else -exact
    assert ((ds[f"d_{by}_lower"] <= exact) & (exact <= ds[f"d_{by}_upper"])).all()
