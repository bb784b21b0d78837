"""Sweeps of one parameter, each with its exact answer."""

from numpy import arctan, cos, cosh, exp, expm1, inf, log, log1p, sin, sqrt, tanh

from benchmarks.family import Family


def _sweep(f, span, exact=None, b=1.0):
    return Family("sweep", f, lambda p: (0, b), [span], exact)


SWEEPS = {
    "cheap": _sweep(lambda x, p: exp(p * x), (0.1, 2), lambda p: expm1(p) / p),
    "distance": _sweep(lambda x, p: 1 / sqrt(p * (1 + x) ** 3 + 1 - p), (0.1, 0.9)),
    "costly": _sweep(
        lambda x, p: exp(sin(p * x)) * cos(p * x) + log(1 + p * x) + tanh(p * x),
        (0.5, 3),
        lambda p: (expm1(sin(p)) + (1 + p) * log1p(p) - p + log(cosh(p))) / p,
    ),
    "oscillating": _sweep(
        lambda x, p: exp(-3 * x) * sin(p * x),
        (10, 100),
        lambda p: (p - exp(-3) * (3 * sin(p) + p * cos(p))) / (p * p + 9),
    ),
    "peak": _sweep(
        lambda x, p: 1 / (1 + (100 * (x - p)) ** 2),
        (0.1, 0.9),
        lambda p: (arctan(100 * (1 - p)) + arctan(100 * p)) / 100,
    ),
    "kink": _sweep(lambda x, p: exp(abs(x - p)), (0.1, 0.9), lambda p: expm1(p) + expm1(1 - p)),
    "half line": _sweep(lambda x, p: x**2 * exp(-p * x), (0.5, 3), lambda p: 2 / p**3, inf),
}
