"""The bounds on a rule's error, against functions that come close to them."""

import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from batchquad.kernel import rule

RADII = (0.2, 0.65, 1.5, 20.0)


def error_of(found, f, exact):
    """The nodes and weights are floats, so this is good to an epsilon of f's variation."""
    with mp.workdps(30):
        pairs = zip(found.nodes.tolist(), found.weights.tolist(), strict=True)
        return float(abs(mp.fsum(w * f(mp.mpf(x)) for x, w in pairs) - exact))


@pytest.mark.parametrize("radius", RADII)
def test_the_ellipse_lies_within_the_radius_of_the_interval(radius):
    w = rule.ellipse(radius) * np.exp(1j * np.linspace(0, np.pi, 1001))
    z = 0.5 + (w + 1 / w) / 4
    assert abs(z - np.clip(z.real, 0, 1)).max() == pytest.approx(radius, rel=1e-12)
    # f(z) = z drifts by the radius.
    assert abs(z - 0.5).max() <= rule.on_ellipse(radius) * radius


@pytest.mark.parametrize("count", [1, 2, 3, 8, 16, 32])
def test_gauss_errs_on_chebyshev_polynomials_as_is_assumed(count):
    found, degree = rule.gauss(count, RADII), np.arange(2, 300)
    sums = np.cos(degree[:, None] * np.arccos(2 * found.nodes - 1)) @ found.weights
    errors = abs(sums - np.where(degree % 2, 0, 1 / (1 - degree**2)))
    assert errors[(degree < 2 * count) | (degree % 2 == 1)].max() < 1e-12
    assert errors.max() <= 4 / 3 + 1e-12
    assert (found.weights > 0).all() and found.weights.sum() <= found.amplification


RULES = {
    **{f"Gauss {count}": lambda count=count: rule.gauss(count, RADII) for count in (1, 2, 5, 8)},
    "same kind": lambda: rule.of_pair(bq.same_kind(n=16)),
    "opposite kinds": lambda: rule.of_pair(bq.opposite_kind("3.1.3", "3.3.3", n=12)),
    "Gauss-Lobatto": lambda: rule.of_pair(bq.gauss_lobatto(order=6)),
}


@pytest.mark.parametrize("name", RULES)
def test_errors_on_waves_and_beside_poles(name):
    found, shares = RULES[name](), []
    assert abs(found.weights).sum() <= found.amplification
    for radius, factor in zip(found.radii, found.factors, strict=True):
        for k in np.geomspace(0.5, 30, 12) / radius:
            error = error_of(found, lambda x, k=k: mp.expj(k * x), mp.expm1(1j * k) / (1j * k))
            shares.append((error - 1e-15) / (factor * np.expm1(k * radius)))
        for height in radius * np.array([1.02, 1.1, 2]):
            pole = mp.mpc(0.5, height)
            error = error_of(found, lambda x, z=pole: 1 / (x - z), mp.log(1 - 1 / pole))
            shares.append((error - 1e-15) / (factor * (1 / (height - radius) - 1 / height)))
    assert 1e-3 < max(shares) <= 1
