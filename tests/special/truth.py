"""The special functions in Arb, at real or complex balls, under SciPy's names."""

import numpy as np
from flint import acb, arb, ctx


def _root(value):
    return arb(value).sqrt()


def _real_only(z, value):
    """Keeps a real argument's result real."""
    return value.real if isinstance(z, arb) else value


EXACT = {
    "j0": lambda z: z.bessel_j(0),
    "j1": lambda z: z.bessel_j(1),
    "y0": lambda z: z.bessel_y(0),
    "y1": lambda z: z.bessel_y(1),
    "i0": lambda z: z.bessel_i(0),
    "i1": lambda z: z.bessel_i(1),
    "i0e": lambda z: z.bessel_i(0, scaled=True),
    "i1e": lambda z: z.bessel_i(1, scaled=True),
    "k0": lambda z: z.bessel_k(0),
    "k1": lambda z: z.bessel_k(1),
    "k0e": lambda z: z.bessel_k(0, scaled=True),
    "k1e": lambda z: z.bessel_k(1, scaled=True),
    "jv": lambda v, z: z.bessel_j(v),
    "yv": lambda v, z: z.bessel_y(v),
    "iv": lambda v, z: z.bessel_i(v),
    "ive": lambda v, z: z.bessel_i(v, scaled=True),
    "kv": lambda v, z: z.bessel_k(v),
    "kve": lambda v, z: z.bessel_k(v, scaled=True),
    "spherical_jn": lambda n, z: z.bessel_j(n + 0.5) * (arb.pi() / 2 / z).sqrt(),
    "erfcx": lambda z: z.erfc() * (z * z).exp(),
    "dawsn": lambda z: z.erfi() * (-z * z).exp() * _root(arb.pi()) / 2,
    "ndtr": lambda z: (-z / _root(2)).erfc() / 2,
    "log_ndtr": lambda z: (
        (-(z / _root(2)).erfc() / 2).log1p() if z > 0 else ((-z / _root(2)).erfc() / 2).log()
    ),
    "ndtri": lambda z: -(2 * z).erfcinv() * _root(2),
    "erfinv": lambda z: z.erfinv(),
    "exp1": lambda z: z.expint(1),
    "expi": lambda z: z.ei(),
    "expn": lambda n, z: z.expint(n),
    "si": lambda z: z.si(),
    "ci": lambda z: z.ci(),
    "ellipk": lambda z: _real_only(z, acb(z).elliptic_k()),
    "ellipkm1": lambda z: _real_only(z, arb.pi() / 2 / acb(z).sqrt().agm()),
    "ellipe": lambda z: _real_only(z, acb(z).elliptic_e()),
    "gamma": lambda z: z.gamma(),
    "gammaln": lambda z: abs(z.gamma()).log() if z < 0 else z.lgamma(),
    "digamma": lambda z: z.digamma(),
    "betaln": lambda a, b: a.lgamma() + b.lgamma() - (a + b).lgamma(),
    "gammainc": lambda a, z: z.gamma_lower(a, regularized=1),
    "gammaincc": lambda a, z: z.gamma_upper(a, regularized=1),
    "betainc": lambda a, b, z: z.beta_lower(a, b, regularized=1),
}


def ball(function, *args):
    """The function at floats or complex numbers, to 64 bits or exactly."""
    for bits in (128, 512, 2048, 8192):
        with ctx.workprec(bits):
            value = function(*(acb(a) if isinstance(a, complex) else arb(float(a)) for a in args))
        if value.is_finite() and (value.rel_accuracy_bits() > 64 or value.rad() < arb(2) ** -1200):
            return value
    raise ArithmeticError(f"Arb has no value at {args}")


def values(function, *args):
    """The function on arrays, rounded to float64."""
    return np.array([float(ball(function, *row)) for row in np.broadcast(*args)])
