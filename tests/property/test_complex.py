"""Bounds on integrals with complex steps hold, alone and in cells, against mpmath."""

import warnings

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from batchquad.adaptive import prove


def affine(m, u, t, k, s, r):
    b = k - r * s * 1j * u
    d = m.sqrt(b**2 + s * s * (1j * u + u * u))
    g, decay = (b - d) / (b + d), m.exp(-d * t)
    mean = k * 0.04 / s**2 * ((b - d) * t - 2 * m.log((1 - g * decay) / (1 - g)))
    return m.exp(mean + 0.04 / s**2 * (b - d) * (1 - decay) / (1 - g * decay))


def reflectance(m, x, a, b):
    e, c = a + 1j * b, m.cos(x)
    root = m.sqrt(e - m.sin(x) ** 2)
    return abs((e * c - root) / (e * c + root)) ** 2 * m.sin(2 * x)


TAIL = [0, 1, 4, 16, 40, 80, 160, 320, 640, np.inf]
# The integrand, the ranges of its parameters, and the pieces for mpmath.
FAMILIES = {
    "Heston": (
        lambda m, x, *p: (m.exp(-0.2j * x) * affine(m, x, *p) / (1j * x)).real,
        [(1, 2), (1, 2), (0.25, 0.45), (-0.7, 0.3)],
        lambda *_: TAIL,
    ),
    "Lewis": (
        lambda m, x, t, k: (
            (m.exp(0.1j * x) * affine(m, x - 0.5j, t, k, 0.5, 0.5)).real / (x * x + 0.25)
        ),
        [(1, 3), (0.125, 2)],
        lambda *_: TAIL,
    ),
    "CGMY": (
        lambda m, x, g, y: m.exp(-((5 - 1j * x) ** y + (g + 1j * x) ** y - 5**y - g**y)),
        [(2, 8), (0.7, 0.8)],
        lambda *_: [*TAIL[:-1], 1500, np.inf],
    ),
    "Fresnel": (reflectance, [(-3, 6), (0.05, 2)], lambda *_: np.linspace(0, 1.5, 16)),
    "across the cut": (
        lambda m, x, c, a: m.sqrt(a + 1j * (x - c)) * m.log(2 - m.exp(1j * x)),
        [(0.25, 1.75), (-2, 0.5)],
        lambda c, a: [0, c - 0.125, c, c + 0.125, 2],
    ),
    "along the cut": (
        lambda m, x, c, b: m.exp(2j * m.sqrt(c - x + 0j * b)) / (1 + 1j * b * x),
        [(0.5, 1.5), (-2, 2)],
        lambda c, b: [0, c, 2],
    ),
}


def check(name, rng, size, dtype, library=np, **options):
    """Returns the share of all members that are proven. Some of those are held against mpmath."""
    f, ranges, pieces = FAMILIES[name]
    args = [rng.uniform(*span, size).astype(dtype) for span in ranges]
    end = float(pieces(*(p[0] for p in args))[-1])
    with warnings.catch_warnings(), jax.enable_x64():
        warnings.simplefilter("ignore", bq.IntegrationWarning)
        found = bq.enclose(lambda x, *p: f(library, x, *p), 0, end, args, **options)
    proven = np.flatnonzero(np.asarray(found.guarantee) == bq.Guarantee.PROVEN)
    with mp.workdps(25):
        for n in rng.permutation(proven)[:2]:
            member = [mp.mpf(float(p[n])) for p in args]
            truth = mp.quad(lambda x: f(mp, x, *member), pieces(*member), method=method(name))  # noqa: B023
            for part in (mp.re, mp.im):
                lower, upper = (part(complex(side[n])) for side in (found.lower, found.upper))
                assert lower <= part(truth) <= upper, (member, options)
    return len(proven) / size


def method(name):
    """The first copes with a root at an end, and the second keeps away from a 0 / 0."""
    return "tanh-sinh" if "cut" in name else "gauss-legendre"


@pytest.mark.parametrize("name", FAMILIES)
def test_members_alone(name, rng):
    assert check(name, rng, 4, np.float64, rtol=1e-11) == 1
    assert check(name, rng, 4, np.float32, rtol=1e-3) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_members_in_cells_or_on_a_small_budget(name, rng):
    assert check(name, rng, 1500, np.float64, rtol=10 ** rng.uniform(-9, -3)) == 1
    check(name, rng, 24, np.float64, max_evals=int(rng.integers(64, 400)))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_written_in_jax(backend, rng):
    assert check("Heston", rng, 4, np.float64, jnp, backend=backend) == 1


@pytest.mark.slow
@pytest.mark.parametrize("library", [np, jnp])
def test_cells_share_a_characteristic_function(library, rng, monkeypatch):
    f, ranges, _ = FAMILIES["Heston"]
    alone = []
    monkeypatch.setattr(
        prove, "_one_by_one", lambda m, batch, chosen, out: alone.extend(chosen) or out
    )
    with warnings.catch_warnings(), jax.enable_x64():
        warnings.simplefilter("ignore", bq.IntegrationWarning)
        args = [rng.uniform(*span, 3000) for span in ranges]
        found = bq.enclose(lambda x, *p: f(library, x, *p), 0, np.inf, args, rtol=1e-8)
    assert len(alone) < 300
    assert np.mean(found.evaluations) < 800


@pytest.mark.parametrize(
    ("f", "end"),
    [
        (lambda x: np.sqrt(np.cos(x) + 0.5j), np.pi / 2),
        (lambda x: np.sqrt(2 - x * x + 0.5j), 2**0.5),
    ],
)
def test_a_real_part_that_vanishes_at_a_limit_is_no_turning_point(f, end):
    assert bq.enclose(f, 0, np.float64(end)).guarantee == bq.Guarantee.PROVEN
