"""Families of integrals from real codes, each written as its users write it."""

import numpy as np
from numpy import (
    cos,
    exp,
    expm1,
    inf,
    interp,
    log,
    log1p,
    maximum,
    pi,
    prod,
    real,
    sin,
    sinc,
    sqrt,
)
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.special import erfcx, expit, gammainc, j0, j1, k1

import batchquad as bq
from benchmarks.family import CMATH, Family, gauss

DIFFICULTY = np.linspace(-2, 2, 20)
ANSWERS = np.where(sin(7 * DIFFICULTY) > DIFFICULTY / 2, 1.0, -1.0)
ITEMS = tuple(zip(DIFFICULTY.tolist(), ANSWERS.tolist(), strict=True))
FILTER_AT = np.linspace(4000, 5600, 161)
FILTER = sin(pi * (FILTER_AT - 4000) / 1600) ** 2 * (1 + 0.1 * sin(FILTER_AT / 17))
SPECTRUM_AT = np.geomspace(1000, 10000, 2000)
SPECTRUM = (SPECTRUM_AT / 4000) ** -1.5 * (1 + 0.3 * sin(SPECTRUM_AT**1.3 / 400))
LOG_K = np.linspace(-9, 4, 400)
_WIGGLES = 0.05 * sin(100 * exp(LOG_K)) * exp(-((exp(LOG_K) / 0.2) ** 2))
POWER_IN_SCIPY = CubicSpline(LOG_K, LOG_K - 2 * log1p((exp(LOG_K) / 0.02) ** 1.8) + _WIGGLES)
POWER = bq.spline(POWER_IN_SCIPY)
GRADED = np.geomspace(1e-30, 1, 51)
"""Edges that close in on a singular end at 0."""


def distance(x, z, m, k, w, v):
    dark = (1 - m - k) * (1 + x) ** (3 * (1 + w + v)) * exp(-3 * v * x / (1 + x))
    return 1 / sqrt(m * (1 + x) ** 3 + k * (1 + x) ** 2 + dark)


def variance(x, r, g):
    k = exp(x)
    cut = 1 + 3.89 * k / g + (16.1 * k / g) ** 2 + (5.46 * k / g) ** 3 + (6.71 * k / g) ** 4
    window = 3 * (sin(k * r) - k * r * cos(k * r)) / (k * r) ** 3
    transfer = exp(3.96 * x) * log1p(2.34 * k / g) ** 2 / (2.34 * k / g) ** 2
    return transfer / sqrt(cut) * window**2


def likelihood_by_items(x, s, m):
    value, ability = exp(-x * x / 2), s * x + m
    for difficulty, answer in ITEMS:
        value = value / (1 + exp(answer * (difficulty - ability)))
    return value


def heston(x, m, t, k, s, r):
    b = k - r * s * 1j * x
    d = sqrt(b**2 + s * s * (1j * x + x * x))
    g, decay = (b - d) / (b + d), exp(-d * t)
    mean = k * 0.04 / s**2 * ((b - d) * t - 2 * log((1 - g * decay) / (1 - g)))
    start = 0.04 / s**2 * (b - d) * (1 - decay) / (1 - g * decay)
    return real(exp(-1j * x * m) * exp(mean + start) / (1j * x))


def box(x, y, q):
    sides = sinc(q * 17.5 * sin(x) * cos(y) / pi) * sinc(q * 37.5 * sin(x) * sin(y) / pi)
    return (sides * sinc(q * 200 * cos(x) / pi)) ** 2 * sin(x)


def survival(x, n, c):
    return n * log(x) - x**1.3 - 1.1 * x**0.8 + c * x**1.4


def _black_scholes(k, s):
    d = -log(k) / s + s / 2
    return sqrt(2 * pi) * (special.ndtr(d) - k * special.ndtr(d - s))


def _photometry_knots(z):
    fixed = np.add.outer(FILTER_AT, 0 * z)
    moving = np.multiply.outer(SPECTRUM_AT, 1 + z).clip(4000, 5600)
    return np.sort(np.concatenate([fixed, moving]), axis=0)


def _pressure_along_a_ray(q):
    """Turned by 45 degrees, exp(iqx) decays; the singularities lie at 135."""
    edges = np.outer(np.geomspace(1e-12, 60, 60), exp(0.25j * pi) / q)
    return gauss(lambda x: x**0.69 * (1 + x**1.33) ** -2.87 * exp(1j * q * x), edges).imag / q


def _box_by_gauss(q):
    def across(y):
        return gauss(lambda x: box(x, y, q), np.linspace(0, pi / 2, 5))[None]

    return gauss(across, [0, pi / 2], 32)


def _peak(s, u):
    return (np.arctan((1 - u) / s) + np.arctan(u / s)) / s


def _survival_by_gauss(n, c):
    """All but exp(-70) of the mass lies within 10 of the upper limit."""
    top = survival(1000.0, n, c)
    return top + log(gauss(lambda x: exp(survival(x, n, c) - top), np.linspace(990, 1000, 21)))


FAMILIES = {
    "Planck's law": Family(
        "elementary",
        lambda x, t: x**3 / expm1(x / t),
        lambda t: (0, inf),
        [(0.5, 2)],
        lambda t: (pi * t) ** 4 / 15,
    ),
    "Fermi-Dirac": Family(
        "elementary",
        lambda x, n, eta: x**n / (exp(x - eta) + 1),
        lambda n, eta: (0, inf),
        [(-0.5, 1.5), (-20, 100)],
        mesh=lambda *_: np.r_[GRADED, 2:160:2],
        sort_by=1,
    ),
    "Debye": Family(
        "elementary", lambda x, u: x**3 / expm1(x), lambda u: (0, u), [(0.05, 100, "log")]
    ),
    "distance, five parameters": Family(
        "elementary",
        distance,
        lambda z, *_: (0, z),
        [(0.01, 10, "log"), (0.2, 0.4), (-0.05, 0.05), (-1.3, -0.7), (-0.5, 0.3)],
    ),
    "variance of matter in a sphere": Family(
        "elementary",
        variance,
        lambda r, g: (-9, 3),
        [(1, 20, "log"), (0.15, 0.25)],
        mesh=lambda *_: np.r_[-9:0:0.25, log(np.linspace(1, exp(3), 60))],
    ),
    "Abel projection": Family(
        "elementary",
        lambda x, r: 2 / ((1 + x) ** 3 * sqrt(x * x - r * r)),
        lambda r: (r, inf),
        [(0.01, 100, "log")],
        lambda r: gauss(lambda u: 2 / (1 + r * np.cosh(u)) ** 3, np.arange(26.0)),
    ),
    "radial period between turning points": Family(
        "elementary",
        lambda x, e: 1 / sqrt(2 / x - 1 - (1 - e * e) / x**2),
        lambda e: (1 - e, 1 + e),
        [(0.1, 0.9)],
        lambda e: np.full_like(e, pi),
        rtol=1e-6,
    ),
    "stable density": Family(
        "elementary",
        lambda x, alpha, u: exp(-(x**alpha)) * cos(u * x) / pi,
        lambda alpha, u: (0, inf),
        [(0.9, 1.9), (0, 6)],
        mesh=lambda *_: np.r_[GRADED, 2:60],
    ),
    "random-intercept likelihood": Family(
        "elementary",
        lambda x, s, m: exp(-x * x / 2) * prod(expit(ANSWERS * (s * x + m - DIFFICULTY))),
        lambda s, m: (-inf, inf),
        [(0.3, 2), (-1, 1)],
        mesh=lambda *_: np.linspace(-10, 10, 41),
        elementwise=likelihood_by_items,
    ),
    "allele frequencies": Family(
        "elementary",
        lambda x, p, q, s: x ** (p - 1) * (1 - x) ** (q - 1) * exp(s * x),
        lambda p, q, s: (0, 1),
        [(0.3, 4), (0.3, 4), (-20, 20)],
        lambda p, q, s: special.beta(p, q) * special.hyp1f1(p, p + q, s),
        sort_by=2,
    ),
    "Heston exercise probability": Family(
        "elementary",
        heston,
        lambda *_: (0, inf),
        [(0.1, 0.4), (0.25, 3), (1, 3), (0.2, 0.6), (-0.8, -0.2)],
        mesh=lambda *_: np.r_[0:4, 4:20:4, 20:800:20],
        scalars=CMATH,
        sort_by=1,
    ),
    "call payoff under a normal density": Family(
        "elementary",
        lambda x, k, s: maximum(exp(s * x - s * s / 2) - k, 0) * exp(-x * x / 2),
        lambda k, s: (-inf, inf),
        [(0.7, 1.4), (0.1, 0.6)],
        _black_scholes,
        finite=lambda k, s: (-8, 8),  # Far out, f is inf * 0.
    ),
    "Voigt profile": Family(
        "elementary",
        lambda x, v, a: exp(-x * x) / ((v - x) ** 2 + a * a),
        lambda v, a: (-inf, inf),
        [(0, 8), (0.01, 1, "log")],
        lambda v, a: pi / a * special.wofz(v + 1j * a).real,
    ),
    "thermonuclear rate": Family(
        "elementary",
        lambda x, b: exp(-x - b / sqrt(x)),
        lambda b: (0, inf),
        [(5, 100, "log")],
        mesh=lambda b: np.geomspace(1e-3, 120, 60),
    ),
    "pendulum period": Family(
        "elementary",
        lambda x, angle: 4 / sqrt(1 - (sin(angle / 2) * sin(x)) ** 2),
        lambda angle: (0, pi / 2),
        [(0.05, 3)],
        lambda angle: 4 * special.ellipk(sin(angle / 2) ** 2),
    ),
    "Arrhenius temperature integral": Family(
        "elementary",
        lambda x, t, e: exp(-e / x),
        lambda t, e: (300, t),
        [(400, 1200), (5000, 30000)],
        lambda t, e: t * special.expn(2, e / t) - 300 * special.expn(2, e / 300),
    ),
    "photometry through a filter": Family(
        "table",
        lambda x, z: interp(x, FILTER_AT, FILTER) * interp(x / (1 + z), SPECTRUM_AT, SPECTRUM) / x,
        lambda z: (4000, 5600),
        [(0, 2)],
        mesh=_photometry_knots,
    ),
    "spline spectrum under a window": Family(
        "table",
        lambda x, r: exp(POWER(x) + 3 * x - (r * exp(x)) ** 2),
        lambda r: (-9, 4),
        [(0.3, 30, "log")],
        mesh=lambda r: LOG_K,
        elementwise=lambda x, r: exp(POWER_IN_SCIPY(x) + 3 * x - (r * exp(x)) ** 2),
    ),
    "scattering from a cylinder": Family(
        "special",
        lambda x, q, r: (
            (2 * j1(q * r * sin(x)) / (q * r * sin(x)) * sinc(q * 200 * cos(x) / pi)) ** 2 * sin(x)
        ),
        lambda q, r: (0, pi / 2),
        [(0.001, 1, "log"), (10, 30)],
    ),
    "neuron firing rate": Family(
        "special", lambda x, u, d: erfcx(x), lambda u, d: (u, u + d), [(-2, 20), (0.5, 30)]
    ),
    "generalised gamma survival": Family(
        "special",
        lambda x, t, k, p: 1 - gammainc(k, (x / 2) ** p),
        lambda t, k, p: (0, t),
        [(1, 8), (1, 4), (1, 2)],
        mesh=lambda t, *_: np.outer(np.r_[0, np.geomspace(1e-8, 1, 20)], t),
        finite=lambda t, *_: (1e-10, t),
    ),
    "normal inverse Gaussian": Family(
        "special",
        lambda x, u, c, s: exp(s * x) * k1(c * sqrt(1 + x * x)) / sqrt(1 + x * x),
        lambda u, c, s: (-inf, u),
        [(-3, 3), (1, 5), (-0.4, 0.4)],
        mesh=lambda u, *_: np.linspace(u - 60, u, 61),
        finite=lambda u, c, s: (-4 - 24 / (c + s), u),
    ),
    "Lorentzian's cosine transform": Family(
        "oscillatory",
        lambda x, w: cos(w * x) / (1 + x * x),
        lambda w: (0, inf),
        [(0.1, 6)],
        lambda w: pi / 2 * exp(-w),
        weight=("cos", lambda x, w: 1 / (1 + x * x)),
    ),
    "pressure profile in Fourier space": Family(
        "oscillatory",
        lambda x, q: x**0.69 * (1 + x**1.33) ** -2.87 * sin(q * x) / q,
        lambda q: (0, inf),
        [(0.01, 100, "log")],
        _pressure_along_a_ray,
        weight=("sin", lambda x, q: x**0.69 * (1 + x**1.33) ** -2.87 / q),
    ),
    "Hankel transform of a slow tail": Family(
        "oscillatory",
        lambda x, k: x * j0(k * x) / (1 + x * x),
        lambda k: (0, inf),
        [(0.1, 5)],
        special.k0,
    ),
    "plasma dispersion": Family(
        "pole",
        lambda x, c: exp(-x * x),
        lambda c: (-inf, inf),
        [(0.1, 6)],
        lambda c: -2 * sqrt(pi) * special.dawsn(c),
        finite=lambda c: (-7, 7),
    ),
    "airfoil": Family(
        "pole", lambda x, c: sqrt(1 - x * x), lambda c: (-1, 1), [(0.05, 0.95)], lambda c: -pi * c
    ),
    "factorial": Family(
        "log",
        lambda x, n: n * log(x) - x,
        lambda n: (0, inf),
        [(1, 1e4, "log")],
        lambda n: special.gammaln(n + 1),
    ),
    "survival model": Family(
        "log", survival, lambda n, c: (0, 1000), [(0.1, 1), (0.8, 1.2)], _survival_by_gauss
    ),
    "scattering from a box": Family(
        "several", box, lambda q: [(0, pi / 2)] * 2, [(0.001, 0.2, "log")], _box_by_gauss
    ),
    "Gaussian over a triangle": Family(
        "several",
        lambda x, y, p: exp(-p * (x * x + y * y)),
        lambda p: [(0, 1), (0, lambda x, p: x)],
        [(0.1, 30, "log")],
        lambda p: pi / (8 * p) * special.erf(sqrt(p)) ** 2,
    ),
    "product peak in a cube": Family(
        "several",
        lambda x, y, z, s, u: (
            1 / ((s * s + (x - u) ** 2) * (s * s + (y - u) ** 2) * (s * s + (z - 0.5) ** 2))
        ),
        lambda s, u: [(0, 1)] * 3,
        [(0.15, 1), (0.1, 0.9)],
        lambda s, u: _peak(s, u) ** 2 * _peak(s, 0.5),
    ),
}
