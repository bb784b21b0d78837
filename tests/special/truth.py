"""The special functions in Arb, at real or complex balls, under SciPy's names."""

import numpy as np
from flint import acb, arb, ctx


def _root(value):
    return arb(value).sqrt()


def _real_only(z, value):
    """Keeps a real argument's result real."""
    return value.real if isinstance(z, arb) else value


def _spherical_jn(n, z):
    side = 1 if z.real > 0 else -1
    return (
        (side * z).bessel_j(n + 0.5)
        * (arb.pi() / 2 / (side * z)).sqrt()
        * side ** int(n.real.unique_fmpz())
    )


def _gammaln(z):
    """Continued from log|gamma| at the real point nearest to z."""
    steps = max(0, 1 - int(float(z.real)))
    terms = (z + k for k in range(steps))
    return (z + steps).lgamma() - sum((w if w.real > 0 else -w).log() for w in terms)


def _erfcinv(z):
    """At a complex point by Newton's method, which has no error bound but converges."""
    if isinstance(z, arb):
        return z.erfcinv()
    if z.real > 1:
        return -_erfcinv(2 - z)
    w = acb(z.real.mid().erfcinv())
    for _ in range(12):
        w = (w + (w.erfc() / z).log() * EXACT["erfcx"](w) * _root(arb.pi()) / 2).mid()
    return w


def _erfinv(z):
    if isinstance(z, arb):
        return z.erfinv()
    if abs(z) > 0.1:
        return _erfcinv(1 - z)
    w = z
    for _ in range(8):
        w = (w - (w.erf() - z) * (w * w).exp() * _root(arb.pi()) / 2).mid()
    return w


def _gammainc(a, z):
    if z.real > 2 * a.real + 9:
        return 1 - z.gamma_upper(a, regularized=1)
    series = acb(z).hypgeom([1], [a + 1], n=int(3 * float(abs(z))) + ctx.prec)
    return z**a * (-z).exp() * (a + 1).rgamma() * _real_only(z, series)


def _gammaincc(a, z):
    return z.gamma_upper(a, regularized=1) if z.real > 2 * a.real + 9 else 1 - _gammainc(a, z)


def _betainc(a, b, z):
    """By its continued fraction (DLMF 8.17.22). Arb's own takes minutes at some large shapes."""
    if z.real > ((a + 1) / (a + b + 2)).real:
        return 1 - _betainc(b, a, 1 - z) if z != 1 else z
    tail = 1
    for k in range(100 + 6 * int(float(abs(a + b)) ** 0.5), 0, -1):
        tail = 1 + k * (b - k) * z / ((a + 2 * k - 1) * (a + 2 * k)) / tail
        tail = 1 - (a + k - 1) * (a + b + k - 1) * z / ((a + 2 * k - 2) * (a + 2 * k - 1)) / tail
        tail = tail.mid()
    return z**a * (1 - z) ** b * (-EXACT["betaln"](a, b)).exp() / (a * tail)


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
    "spherical_jn": _spherical_jn,
    "erfcx": lambda z: z.erfc() * (z * z).exp(),
    "dawsn": lambda z: z.erfi() * (-z * z).exp() * _root(arb.pi()) / 2,
    "ndtr": lambda z: (-z / _root(2)).erfc() / 2,
    "log_ndtr": lambda z: (
        (-(z / _root(2)).erfc() / 2).log1p() if z.real > 0 else ((-z / _root(2)).erfc() / 2).log()
    ),
    "ndtri": lambda z: -_erfcinv(2 * z) * _root(2),
    "erfinv": _erfinv,
    "exp1": lambda z: z.expint(1),
    "expi": lambda z: z.ei() if z.real > 0 else -(-z).expint(1),
    "expn": lambda n, z: z.expint(n),
    "si": lambda z: z.si(),
    "ci": lambda z: z.ci(),
    "ellipk": lambda z: _real_only(z, acb(z).elliptic_k()),
    "ellipkm1": lambda z: _real_only(z, arb.pi() / 2 / acb(z).sqrt().agm()),
    "ellipe": lambda z: _real_only(z, acb(z).elliptic_e()),
    "gamma": lambda z: z.gamma(),
    "gammaln": _gammaln,
    "digamma": lambda z: z.digamma(),
    "betaln": lambda a, b: a.lgamma() + b.lgamma() - (a + b).lgamma(),
    "gammainc": _gammainc,
    "gammaincc": _gammaincc,
    "betainc": _betainc,
}


def ball(function, *args):
    """The function at floats or complex numbers, to 64 bits or exactly."""
    kind = acb if any(isinstance(a, complex) for a in args) else lambda a: arb(float(a))
    for bits in (128, 512, 2048):
        with ctx.workprec(bits):
            value = function(*map(kind, args))
        if value.is_finite() and (value.rel_accuracy_bits() > 64 or value.rad() < arb(2) ** -1200):
            return value
    raise ArithmeticError(f"Arb has no value at {args}")


def values(function, *args):
    """The function on arrays, rounded to float64."""
    return np.array([float(ball(function, *row)) for row in np.broadcast(*args)])
