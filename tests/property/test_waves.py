"""Bounds on random oscillatory integrals hold, whatever the tolerance, the budget and the dtype."""

from itertools import cycle

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import batchquad as bq

NAMES = vars(special) | vars(np)


def power_wave(a, b, w, p):
    """The integral of x^-p exp(i w x)."""
    ends = [mp.gammainc(1 - p, -1j * w * x) if x < np.inf else 0 for x in (a, b)]
    return (ends[0] - ends[1]) * (-1j * w) ** (p - 1)


def damped(a, b, w, p):
    rate = 1j * w - p / 8
    return ((mp.exp(rate * b) if b < np.inf else 0) - mp.exp(rate * a)) / rate


def between(antiderivative):
    """For an antiderivative that vanishes at infinity."""
    return lambda a, b, *p: (antiderivative(b, *p) if b < np.inf else 0) - antiderivative(a, *p)


FAMILIES = {
    "cos(w * x + 1) * x**-p": lambda a, b, w, p: (mp.expj(1) * power_wave(a, b, w, p)).real,
    "sin(w * x) / (x + p)": lambda a, b, w, p: (
        (mp.expj(-w * p) * power_wave(a + p, b + p, w, mp.mpf(1))).imag
    ),
    "exp(-p / 8 * x) * sin(w * x)": lambda a, b, w, p: damped(a, b, w, p).imag,
    "sin(w * x) * cos(p * w * x) / sqrt(x)": lambda a, b, w, p: (
        sum(power_wave(a, b, w * (1 + s * p), mp.mpf(0.5)).imag for s in (1, -1)) / 2
    ),
    "sin(w * x) ** 2 / (x + p) ** 2": lambda a, b, w, p: (
        (1 / (a + p) - 1 / (b + p)) / 2
        - (mp.expj(-2 * w * p) * power_wave(a + p, b + p, 2 * w, mp.mpf(2))).real / 2
    ),
    "j1(w * x + p)": between(lambda x, w, p: -mp.besselj(0, w * x + p) / w),
    "p * y1(abs(w) * x)": between(lambda x, w, p: -p * mp.bessely(0, abs(w) * x) / abs(w)),
    "p * j0(w * x) * j1(w * x)": between(lambda x, w, p: -p * mp.besselj(0, w * x) ** 2 / (2 * w)),
    "p * jv(3.5, abs(w) * x) / x**2.5": between(
        lambda x, w, p: -p * mp.besselj(2.5, abs(w) * x) / x**2.5 / abs(w)
    ),
}


def check(source, arrays, places, **options):
    """The share of the members at `places` that are proven; each such bound must hold."""
    a, b, w, p = arrays
    f = eval(f"lambda x, w, p: {source}", dict(NAMES))
    found = bq.enclose(f, a, b, args=(w, p), **options)
    proven = [n for n in places if found.guarantee[n] == bq.Guarantee.PROVEN]
    assert (found.evaluations <= options["max_evals"]).all()
    assert (found.status != bq.Status.DIVERGENT).all()
    with mp.workdps(30):
        for n in proven:
            member = [float(x[n]) for x in np.broadcast_arrays(*arrays)]
            truth = FAMILIES[source](*map(mp.mpf, member))
            assert float(found.lower[n]) <= truth <= float(found.upper[n]), (member, options)
    return len(proven) / len(places)


def one_by_one(source, dtype, rng, count):
    shares = []
    for max_evals in (1100, 50000):
        a = 10 ** rng.uniform(-2, 2, count)
        b = np.where(rng.random(count) < 0.5, np.inf, a * (1 + 10 ** rng.uniform(-2, 3, count)))
        # Many start near the fewest periods that are integrated by parts, where errors are largest.
        w = rng.choice([-1, 1], count) * 10 ** (1.5 + 4 * rng.random(count) ** 3) / a
        arrays = [x.astype(dtype) for x in (a, b, w, rng.uniform(0.1, 3, count))]
        rtol = 10 ** rng.uniform(-12 if dtype == "float64" else -5, -1)
        shares.append(check(source, arrays, range(count), rtol=rtol, max_evals=max_evals))
    return shares[-1]


@pytest.mark.parametrize(("source", "dtype"), list(zip(FAMILIES, cycle(["float64", "float32"]))))
def test_bounds_hold(source, dtype, rng):
    assert one_by_one(source, dtype, rng, 12) >= 0.9


@pytest.mark.parametrize("source", list(FAMILIES)[::4])
def test_shared_bounds_hold(source, rng):
    w, p = rng.uniform(40, 90, 800), rng.uniform(1.2, 1.3, 800)
    arrays = np.float64(1), np.float64(np.inf), w, p
    assert check(source, arrays, range(0, 800, 50), rtol=1e-5, max_evals=50000) == 1


@pytest.mark.slow
@pytest.mark.parametrize("source", FAMILIES)
def test_bounds_hold_in_many_trials(source, rng):
    for dtype in ["float32", "float64"] * 2:
        assert one_by_one(source, dtype, rng, 40) >= 0.9
