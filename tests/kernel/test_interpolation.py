"""The inequalities behind interpolation in the parameters, and behind the centred form."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev

import batchquad as bq
from batchquad.kernel import interpolation
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.centred import centred
from batchquad.kernel.derivative import derivative
from batchquad.kernel.host import NumPyEngine
from batchquad.kernel.interval import Interval
from batchquad.tracing.graph import apply, select, variable

GRID = np.linspace(-1, 1, 2001)


def zeros(points):
    return np.cos(np.pi * (np.arange(points) + 0.5) / points)


@pytest.mark.parametrize("points", [2, 5, 16, 32])
def test_lebesgue_constant(points):
    cardinals = chebyshev.chebval(
        GRID, chebyshev.chebfit(zeros(points), np.eye(points), points - 1)
    )
    worst = abs(cardinals).sum(axis=0).max()
    assert worst <= interpolation.lebesgue([points]) < 1.2 * worst


@pytest.mark.parametrize("points", [2, 4, 8, 12])
@pytest.mark.parametrize("pole", [1.3, 2.2, 12])
def test_remainder_of_a_function_with_a_pole(pole, points):
    """1 / (pole - p) on [0, 1], which drifts most at 1."""
    radii, gap = interpolation.RADII, pole - 1
    drift = np.where(radii < gap, 1 / (gap - radii) - 1 / gap, np.inf)[:, None, None]
    fit = chebyshev.chebfit(zeros(points), 1 / (pole - 0.5 - zeros(points) / 2), points - 1)
    worst = abs(chebyshev.chebval(GRID, fit) - 1 / (pole - 0.5 - GRID / 2)).max()
    assert worst <= interpolation.remainder(drift, points).item() + 1e-15


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("points", [[32], [7, 12], [4, 5, 6]])
def test_rounding_from_nodes_to_members(points, dtype, rng):
    """Random values are the worst case, as no coefficient is small."""
    m, values = NumPyEngine(dtype), rng.uniform(-1, 1, (1, 1, np.prod(points))).astype(dtype)
    places = [rng.choice([-1, 1, 0.999, 0.3], (1, 64)).astype(dtype) for _ in points]
    coefficients = interpolation._coefficients(m, values, points)
    exact = values.reshape(points).astype(np.longdouble)[..., None]
    for count, s in zip(points, places, strict=True):
        nodes = np.cos(np.arccos(np.longdouble(-1)) * (np.arange(count) + 0.5) / count)
        others = [np.delete(nodes, j)[:, None] for j in range(count)]
        cardinals = [
            ((s - rest) / (x - rest)).prod(0) for x, rest in zip(nodes, others, strict=True)
        ]
        exact = sum(row * cardinal for row, cardinal in zip(exact, cardinals, strict=True))
    error = abs(interpolation._values(coefficients, places) - exact).max()
    assert error <= interpolation._rounding(m, abs(values).max(axis=-1), coefficients)


@pytest.mark.parametrize("rtol", [1e-3, 1e-8, 1e-12])
def test_interpolated_members_are_enclosed(rtol, rng):
    p, q = rng.uniform(1, 1.5, (2, 100_000))
    r = bq.enclose(lambda x, p: 1 / (p + x), 0, q, (p,), rtol=rtol)
    exact = np.log1p(q.astype(np.longdouble) / p)
    assert not r.status.any() and ((r.lower <= exact) & (exact <= r.upper)).all()
    assert rtol < 1e-8 or r.evaluations.mean() < 4  # The rule alone would take 10.


def test_a_kink_in_the_parameter_is_not_interpolated_over():
    p = np.linspace(-1, 1.1, 20_000)
    r = bq.enclose(lambda x, p: np.exp(x * np.abs(p)) + (p > 0.5), 0, 1, (p,))
    exact = np.expm1(abs(p).astype(np.longdouble)) / abs(p) + (p > 0.5)
    assert not r.status.any() and ((r.lower <= exact) & (exact <= r.upper)).all()


@pytest.mark.parametrize("jump", [0, 5])
def test_centred_form_holds_on_discs_and_sees_terms_cancel(jump):
    m, t, radius = NumPyEngine(np.float64), variable(), 3.0
    g = 1000 * apply("log", t) - t
    g = g + select(apply("lt", 1001, t), jump, 0) if jump else g
    first = derivative(g, t)
    known = {t: Bound(Interval(m.array([[990]]), m.array([[1010]])), m.array([[0], [radius]]))}
    with np.errstate(all="ignore"):
        found = centred(Lanes(m, 1), [g, first, derivative(first, t)], known)
    x = np.linspace(990, 1010, 41)[:, None]
    z = x + radius * np.exp(2j * np.pi * np.arange(16) / 16)
    values = 1000 * np.log(x) - x
    assert found.range.lo <= values.min() and (values + jump * (x > 1001)).max() <= found.range.hi
    assert abs(1000 * np.log(z) - z - values).max() <= found.drift[1]
    assert (found.range.hi - found.range.lo < 0.3 and found.drift[1] < 0.05) == (not jump)


@pytest.mark.parametrize("points", [3, 9, 20])
def test_the_points_needed_meet_the_remainder(points):
    drift = np.where(interpolation.RADII < 2, np.exp(5 * interpolation.RADII), np.inf)[
        :, None, None
    ]
    allowed = interpolation.remainder(drift, points) * 1.001
    assert interpolation.points_needed(drift, allowed) == points


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_some_rows_are_interpolated_and_others_take_the_rule(rtol, rng, monkeypatch):
    """Only the rows about the edge change quickly with its place."""
    shares, original = [], interpolation.by_interpolation

    def watched(*args):
        shares.append(args[-1][args[3].ruled[0]].mean())
        return original(*args)

    monkeypatch.setattr(interpolation, "by_interpolation", watched)
    p, q = rng.uniform([[0], [0.7]], [[100], [1.5]], (2, 40_000))
    r = bq.enclose(lambda x, p, q: 1 / (np.exp((x - p) / q) + 1), 0, np.inf, (p, q), rtol=rtol)
    exact = q * np.logaddexp(0, p.astype(np.longdouble) / q)
    assert not r.status.any() and ((r.lower <= exact) & (exact <= r.upper)).all()
    assert 0 < shares[0] < 1
