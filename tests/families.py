"""Families of integrals from real codes, each written as its users write it.

The known values are from closed forms, mpmath or a fine Gauss mesh, and are good to 1e-11.
"""

from collections.abc import Callable
from functools import partial
from math import inf, pi
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from scipy.interpolate import CubicSpline

import batchquad as bq

ACCURACY = 1e-11


class Family(NamedTuple):
    f: Callable
    """Takes the array namespace, x and the parameters."""
    limits: Callable
    """From the parameters."""
    ranges: list[tuple]
    """Of each parameter, which is drawn evenly, or evenly in the logarithm if there is a "log"."""
    known: list[tuple[tuple[float, ...], float]]
    rtol: float = 1e-8
    proven: bool = True

    def draw(self, rng, size):
        """The parameters of `size` members, of which the first are those with known values."""
        drawn = [
            np.exp(rng.uniform(*np.log([lo, hi]), size)) if log else rng.uniform(lo, hi, size)
            for lo, hi, *log in self.ranges
        ]
        known = np.transpose([at for at, _ in self.known])
        return tuple(np.hstack([known, drawn])[:, :size])

    def enclose(self, xp, args, **options):
        options = {"rtol": self.rtol} | options
        return bq.enclose(partial(self.f, xp), *self.limits(*args), args, **options)


_FROM_JAX = SimpleNamespace(
    expit=jax.scipy.special.expit,
    gammainc=jax.scipy.special.gammainc,
    **{name: getattr(bq.special, name) for name in ("erfcx", "j1", "k1")},
)


def special(xp):
    return _FROM_JAX if xp is jnp else scipy.special


DIFFICULTY = np.linspace(-2, 2, 20)
ANSWERS = np.where(np.sin(7 * DIFFICULTY) > DIFFICULTY / 2, 1.0, -1.0)
FILTER_AT = np.linspace(4000, 5600, 161)
FILTER = np.sin(pi * (FILTER_AT - 4000) / 1600) ** 2 * (1 + 0.1 * np.sin(FILTER_AT / 17))
SPECTRUM_AT = np.geomspace(1000, 10000, 2000)
SPECTRUM = (SPECTRUM_AT / 4000) ** -1.5 * (1 + 0.3 * np.sin(SPECTRUM_AT**1.3 / 400))


def _power_spectrum():
    lk = np.linspace(-9, 4, 400)
    k = np.exp(lk)
    wiggles = 0.05 * np.sin(100 * k) * np.exp(-((k / 0.2) ** 2))
    return bq.spline(CubicSpline(lk, lk - 2 * np.log1p((k / 0.02) ** 1.8) + wiggles))


POWER = _power_spectrum()


def variance(xp, x, r, g):
    k = xp.exp(x)
    cut = 1 + 3.89 * k / g + (16.1 * k / g) ** 2 + (5.46 * k / g) ** 3 + (6.71 * k / g) ** 4
    window = 3 * (xp.sin(k * r) - k * r * xp.cos(k * r)) / (k * r) ** 3
    transfer = xp.exp(3.96 * x) * xp.log1p(2.34 * k / g) ** 2 / (2.34 * k / g) ** 2
    return transfer / xp.sqrt(cut) * window**2


def heston(xp, x, m, t, k, s, r):
    b = k - r * s * 1j * x
    d = xp.sqrt(b**2 + s * s * (1j * x + x * x))
    g, decay = (b - d) / (b + d), xp.exp(-d * t)
    mean = k * 0.04 / s**2 * ((b - d) * t - 2 * xp.log((1 - g * decay) / (1 - g)))
    start = 0.04 / s**2 * (b - d) * (1 - decay) / (1 - g * decay)
    return xp.real(xp.exp(-1j * x * m) * xp.exp(mean + start) / (1j * x))


def distance(xp, x, z, m, k, w, v):
    dark = (1 - m - k) * (1 + x) ** (3 * (1 + w + v)) * xp.exp(-3 * v * x / (1 + x))
    return 1 / xp.sqrt(m * (1 + x) ** 3 + k * (1 + x) ** 2 + dark)


def cylinder(xp, x, q, r):
    disc = 2 * special(xp).j1(q * r * xp.sin(x)) / (q * r * xp.sin(x))
    return (disc * xp.sinc(q * 200 * xp.cos(x) / pi)) ** 2 * xp.sin(x)


FAMILIES = {
    "Planck's law": Family(
        lambda xp, x, t: x**3 / xp.expm1(x / t),
        lambda t: (0, inf),
        [(0.5, 2)],
        [
            ((1.43764,), 27.74015113943467),
            ((1.84582,), 75.38164686440543),
            ((1.66353,), 49.73141095382056),
            ((0.837811,), 3.199576248120295),
        ],
    ),
    "Fermi-Dirac": Family(
        lambda xp, x, n, eta: x**n / (xp.exp(x - eta) + 1),
        lambda n, eta: (0, inf),
        [(-0.5, 1.5), (-20, 100)],
        [
            ((0.750191, 16.02), 73.95180917728361),
            ((1.29443, 84.8264), 11601.106358911728),
            ((1.05137, -19.3682), 3.9654773097896364e-09),
            ((-0.0495856, 78.5474), 66.56441186368056),
        ],
    ),
    "Debye": Family(
        lambda xp, x, u: x**3 / xp.expm1(x),
        lambda u: (0, u),
        [(0.05, 100, "log")],
        [
            ((5.78667,), 5.465067432616126),
            ((45.7825,), 6.493939402266828),
            ((18.1774,), 6.493848688109905),
            ((0.27694,), 0.006371887276559992),
        ],
    ),
    "distance, five parameters": Family(
        distance,
        lambda z, m, k, w, v: (0, z),
        [(0.01, 10, "log"), (0.2, 0.4), (-0.05, 0.05), (-1.3, -0.7), (-0.5, 0.3)],
        [
            ((0.750389, 0.260033, 0.0297069, -1.14708, 0.2964), 0.6382534512138014),
            ((4.91633, 0.374711, -0.0032065, -1.03295, 0.13413), 1.6772460224829995),
            ((2.12352, 0.201053, -0.0196968, -0.997271, -0.00225662), 1.3935549513295031),
            ((0.0473829, 0.364246, -0.0221574, -0.967902, 0.291168), 0.046752552853863226),
        ],
    ),
    "variance of matter in a sphere": Family(
        variance,
        lambda r, g: (-9, 3),
        [(1, 20, "log"), (0.15, 0.25)],
        [
            ((6.50531, 0.180017), 7.683382021025012e-06),
            ((14.6995, 0.237355), 4.238853057542896e-06),
            ((10.2139, 0.150527), 2.614500222036172e-06),
            ((1.96337, 0.232123), 6.174799329946966e-05),
        ],
    ),
    "Abel projection": Family(
        lambda xp, x, r: 2 / ((1 + x) ** 3 * xp.sqrt(x * x - r * r)),
        lambda r: (r, inf),
        [(0.01, 100, "log")],
        [
            ((3.16506,), 0.0245925713662292),
            ((38.8021,), 2.5200507437693203e-05),
            ((12.669,), 0.0006365520841029032),
            ((0.0795845,), 3.5305561192110013),
        ],
    ),
    "radial period between turning points": Family(
        lambda xp, x, e: 1 / xp.sqrt(2 / x - 1 - (1 - e * e) / x**2),
        lambda e: (1 - e, 1 + e),
        [(0.1, 0.9)],
        [
            ((0.600076,), 3.141592653589793),
            ((0.817771,), 3.141592653589793),
            ((0.720549,), 3.141592653589793),
            ((0.280166,), 3.141592653589793),
        ],
        rtol=1e-06,
        proven=False,
    ),
    "stable density": Family(
        lambda xp, x, alpha, u: xp.exp(-(x**alpha)) * xp.cos(u * x) / pi,
        lambda alpha, u: (0, inf),
        [(0.9, 1.9), (0, 6)],
        [
            ((1.5251, 1.801), 0.10414901555176594),
            ((1.79721, 5.24132), 0.002721152156338219),
            ((1.67569, 0.0315918), 0.28421220796139),
            ((1.12521, 4.92737), 0.011569337212663827),
        ],
    ),
    "random-intercept likelihood": Family(
        lambda xp, x, s, m: (
            xp.exp(-x * x / 2) * xp.prod(special(xp).expit(ANSWERS * (s * x + m - DIFFICULTY)))
        ),
        lambda s, m: (-inf, inf),
        [(0.3, 2), (-1, 1)],
        [
            ((1.36266, -0.399667), 4.5946890486703015e-05),
            ((1.82526, 0.747107), 3.39447159998739e-05),
            ((1.61867, -0.989469), 3.456688572635085e-05),
            ((0.682852, 0.642457), 6.122278367229288e-05),
        ],
    ),
    "allele frequencies": Family(
        lambda xp, x, p, q, s: x ** (p - 1) * (1 - x) ** (q - 1) * xp.exp(s * x),
        lambda p, q, s: (0, 1),
        [(0.3, 4), (0.3, 4), (-20, 20)],
        [
            ((2.61285, 1.41062, 11.8828), 3209.570062072932),
            ((3.61969, 3.53215, -1.2826), 0.007318306121766667),
            ((3.17004, 0.319482, -7.8787), 0.005584620222243651),
            ((1.13327, 3.33855, -8.86298), 0.05916064196411918),
        ],
    ),
    "Heston exercise probability": Family(
        heston,
        lambda m, t, k, s, r: (0, inf),
        [(0.1, 0.4), (0.25, 3), (1, 3), (0.2, 0.6), (-0.8, -0.2)],
        [
            ((0.287529, 1.07546, 2.59414, 0.301948, -0.2027), -1.382437589146846),
            ((0.369164, 2.65227, 1.93587, 0.378031, -0.324403), -1.3105407408080723),
            ((0.332706, 0.26448, 1.60606, 0.401819, -0.426692), -1.5699739287780976),
            ((0.167562, 2.50838, 1.55685, 0.421399, -0.206624), -0.8257339926965686),
        ],
    ),
    "call payoff under a normal density": Family(
        lambda xp, x, k, s: xp.maximum(xp.exp(s * x - s * s / 2) - k, 0) * xp.exp(-x * x / 2),
        lambda k, s: (-inf, inf),
        [(0.7, 1.4), (0.1, 0.6)],
        [
            ((1.13757, 0.250083), 0.12857756927871533),
            ((1.32805, 0.536777), 0.2878505661216223),
            ((1.24298, 0.102633), 0.0017567427017089342),
            ((0.857645, 0.510614), 0.6681381167652352),
        ],
    ),
    "photometry through a filter": Family(
        lambda xp, x, z: (
            xp.interp(x, FILTER_AT, FILTER) * xp.interp(x / (1 + z), SPECTRUM_AT, SPECTRUM) / x
        ),
        lambda z: (4000, 5600),
        [(0, 2)],
        [
            ((1.25019,), 0.4352681764301489),
            ((1.79443,), 0.5991842033986379),
            ((1.55137,), 0.5261927098572357),
            ((0.450414,), 0.2250235692258652),
        ],
    ),
    "spline spectrum under a window": Family(
        lambda xp, x, r: xp.exp(POWER(x) + 3 * x - (r * xp.exp(x)) ** 2),
        lambda r: (-9, 4),
        [(0.3, 30, "log")],
        [
            ((5.33718,), 3.8936547021382937e-07),
            ((18.6874,), 9.689531012863598e-08),
            ((10.6781,), 1.975265133133862e-07),
            ((0.846322,), 1.3484428975410801e-06),
        ],
    ),
    "scattering from a cylinder": Family(
        cylinder,
        lambda q, r: (0, pi / 2),
        [(0.001, 1, "log"), (10, 30)],
        [
            ((0.0750389, 16.0033), 0.07131125989797125),
            ((0.491633, 27.4711), 9.905655424240516e-07),
            ((0.212352, 10.1053), 0.010249604366780424),
            ((0.00473829, 26.4246), 0.904605595119785),
        ],
    ),
    "neuron firing rate": Family(
        lambda xp, x, u, d: special(xp).erfcx(x),
        lambda u, d: (u, u + d),
        [(-2, 20), (0.5, 30)],
        [
            ((11.7521, 9.35491), 0.32967463121779256),
            ((17.7387, 26.2698), 0.512267506817563),
            ((15.0651, 0.655326), 0.023972819599417036),
            ((2.95456, 24.7262), 1.2475179231505862),
        ],
    ),
    "generalised gamma survival": Family(
        lambda xp, x, t, k, p: 1 - special(xp).gammainc(k, (x / 2) ** p),
        lambda t, k, p: (0, t),
        [(1, 8), (1, 4), (1, 2)],
        [
            ((5.37567, 1.9005, 1.79707), 2.674170910975776),
            ((7.2805, 3.62066, 1.46793), 4.59389899979358),
            ((6.4298, 1.0158, 1.30303), 1.8596820605943412),
            ((2.57645, 3.46369, 1.27843), 2.51915210654436),
        ],
    ),
    "normal inverse Gaussian": Family(
        lambda xp, x, u, c, s: (
            xp.exp(s * x) * special(xp).k1(c * xp.sqrt(1 + x * x)) / xp.sqrt(1 + x * x)
        ),
        lambda u, c, s: (-inf, u),
        [(-3, 3), (1, 5), (-0.4, 0.4)],
        [
            ((0.750573, 2.20067, 0.237656), 0.13594963626835055),
            ((2.38328, 4.49421, -0.025652), 0.007810935557338803),
            ((1.65411, 1.02106, -0.157574), 1.0877414011364093),
            ((-1.64876, 4.28491, -0.17726), 1.9267899846170068e-05),
        ],
    ),
}
