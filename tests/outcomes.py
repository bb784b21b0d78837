"""What the tests of whole integrals assert of a result."""

import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq

in_both = pytest.mark.parametrize(
    "xp", [pytest.param(np, id="numpy"), pytest.param(jnp, id="jax.numpy", marks=pytest.mark.slow)]
)
"""Runs a test with f written in each library."""


def part(r, index):
    return bq.Enclosure(*(np.asarray(field)[index] for field in r))


def assert_holds(r, exact, slack=4e-16):
    """Whatever is claimed is true. `slack` is the relative error of `exact`."""
    exact = np.asarray(exact)
    margin = slack * abs(exact)
    for side in (np.real, np.imag):
        assert (side(r.lower) <= side(exact) + margin).all()
        assert (side(exact) - margin <= side(r.upper)).all()
    claimed = (r.status == bq.Status.OK) | (r.guarantee == bq.Guarantee.PROVEN)
    assert (abs(r.estimate - exact) <= r.error + margin)[claimed].all()


def assert_solved(r, exact, rtol=1e-8, slack=4e-16):
    """OK and right, with or without a proof."""
    assert_holds(r, exact, slack)
    assert np.unique(r.status).tolist() == [bq.Status.OK]
    assert np.all(r.error <= rtol * abs(r.estimate))


def assert_proven(r, exact, rtol=1e-8, slack=4e-16):
    assert_solved(r, exact, rtol, slack)
    assert np.unique(r.guarantee).tolist() == [bq.Guarantee.PROVEN]


def assert_fails(r):
    """As an integral that does not exist must."""
    assert np.all(r.status != bq.Status.OK) and np.all(r.guarantee == bq.Guarantee.ESTIMATED)
    assert np.all(r.lower == -np.inf) and np.all(r.upper == np.inf)
