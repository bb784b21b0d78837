"""Tables with many knots, for one member and for sweeps that move the knots."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator

import batchquad as bq

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def between(f, cuts, a, b):
    """The integral by a Gauss rule between given cuts, in extended precision."""
    cuts = np.unique(np.clip([a, b, *cuts], a, b)).astype(np.longdouble)
    half = np.diff(cuts)[:, None] / 2
    x = cuts[:-1, None] + half * (1 + NODES)
    return float((f(x.astype(float)) * half * WEIGHTS).sum())


def assert_proven(r, index, exact):
    assert not r.status.any() and (r.guarantee == bq.Guarantee.PROVEN).all()
    assert (abs(r.estimate[index] - exact) <= r.error[index] + 1e-14 * np.abs(exact)).all()


@pytest.mark.parametrize("size", [3, 600])
@pytest.mark.parametrize(
    ("change", "inverse"),
    [
        (lambda x, z: x / (1 + z), lambda u, z: u * (1 + z)),
        (lambda x, z: np.log(x) + z + 1, lambda u, z: np.exp(u - z - 1)),
        (lambda x, z: 5 * z + 4 / x, lambda u, z: 4 / (u - 5 * z)),
    ],
    ids=["redshift", "logarithm", "falling"],
)
def test_knots_that_move(change, inverse, size, rng):
    knots, heights = np.sort(rng.uniform(0, 6, 150)), rng.uniform(1, 2, 150)
    z = rng.uniform(0, 0.3, size)

    def f(x, z):
        return np.interp(change(x, z), knots, heights) * np.exp(-x)

    r, index = bq.enclose(f, 1, 4, (z,)), np.arange(0, size, 1 + size // 12)
    exact = [between(lambda x, v=v: f(x, v), inverse(knots, v), 1, 4) for v in z[index]]
    assert_proven(r, index, exact)


def test_a_step_function_jumps_at_its_knots(rng):
    knots, heights = np.sort(rng.uniform(0, 1, 100)), rng.uniform(1, 9, 101)
    c = rng.uniform(0, 0.1, 400)
    r = bq.enclose(lambda x, c: heights[np.searchsorted(knots, x - c)], 0, 1, (c,))
    exact = [heights @ np.diff(np.clip([0, *(knots + v), 1], 0, 1)) for v in c]
    assert_proven(r, slice(None), exact)


def test_a_table_read_back_and_forth(rng):
    knots, heights = np.linspace(-1, 1, 60), rng.uniform(1, 2, 60)
    p = np.linspace(1, 2, 300)
    r = bq.enclose(lambda x, p: p * np.interp(np.cos(x), knots, heights), 0, 6, (p,))
    cuts = [*np.arccos(knots), *(2 * np.pi - np.arccos(knots))]
    exact = between(lambda x: np.interp(np.cos(x), knots, heights), cuts, 0, 6)
    assert_proven(r, slice(None), p * exact)


@pytest.mark.parametrize("kind", [CubicSpline, PchipInterpolator])
def test_a_spline_is_interpolated_in_a_parameter(kind):
    knots = np.linspace(0, 5, 200)
    fitted, k = kind(knots, 2 + np.sin(7 * knots)), np.linspace(0.1, 2, 4000)
    spline = bq.spline(fitted)
    r, index = bq.enclose(lambda x, k: spline(x) * np.exp(-k * x), 0, 5, (k,)), slice(0, None, 300)
    exact = [between(lambda x, v=v: fitted(x) * np.exp(-v * x), knots, 0, 5) for v in k[index]]
    assert_proven(r, index, exact)
    assert r.evaluations.mean() < len(knots)


def test_the_cost_is_linear_in_the_knots(rng):
    counts = []
    for size in (1000, 10_000):
        knots, heights = np.linspace(0, 1, size), rng.uniform(1, 2, size)
        r = bq.enclose(lambda x, k=knots, h=heights: np.interp(x, k, h), np.zeros(1), 1)
        assert_proven(r, 0, np.trapezoid(heights, knots))
        counts.append(r.evaluations[0])
    assert counts[1] < 11 * counts[0]
