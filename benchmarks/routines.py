"""SciPy's routines and Arb, as an expert would call them.

Each takes a family, some of its members and a relative tolerance, and returns the integrals.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import flint
import numpy as np
from scipy import integrate

from benchmarks.families import FAMILIES
from benchmarks.family import Family, Members, written_in


def _one_by_one(members: Members) -> Any:
    return zip(*(p.tolist() for p in members), strict=True)


def _limits(family: Family, *p: Any) -> Any:
    """The cut limits of the special functions are for Arb: SciPy reaches their ends."""
    return (family.finite if family.finite and family.kind != "special" else family.limits)(*p)


def _on_numbers(family: Family, f: Callable[..., Any]) -> Callable[..., float]:
    """Returns f in `math`, which is quicker on numbers, and in NumPy where `math` raises."""
    quick = written_in(family.scalars, f)

    def guarded(*args: float) -> float:
        try:
            return quick(*args)
        except (ArithmeticError, ValueError):
            return f(*map(np.float64, args))

    return guarded


def quad(family: Family, members: Members, rtol: float) -> np.ndarray:
    """Is told of a weight, a pole and the knots of a table."""
    weight, f = family.weight or (None, family.elementwise or family.f)
    quick, guarded = written_in(family.scalars, f), _on_numbers(family, f)
    values = []
    for p in _one_by_one(members):
        limits, options = _limits(family, *p), {"epsabs": 0, "epsrel": rtol, "limit": 2000}
        if weight:  # On a half line, QUADPACK heeds only an absolute tolerance.
            options |= {"weight": weight, "wvar": p[0], "epsabs": rtol, "limit": 200}
        elif family.kind == "pole":
            options |= {"weight": "cauchy", "wvar": p[0]}
        elif family.kind == "table":
            options["points"] = np.unique(family.mesh(*p))[1:-1]
        try:
            values.append(integrate.quad(quick, *limits, p, **options)[0])
        except (ArithmeticError, ValueError):
            quick = guarded
            values.append(integrate.quad(quick, *limits, p, **options)[0])
    return np.array(values)


def nquad(family: Family, members: Members, rtol: float) -> np.ndarray:
    f, values = written_in(family.scalars, family.f), []
    count = len(family.limits(*members))

    def limits(pair: Any, *inner_first: float) -> list[float]:
        given = len(inner_first) - len(members)
        args = *inner_first[:given][::-1], *inner_first[given:]
        return [end(*args) if callable(end) else end for end in pair]

    innermost_first = {
        2: lambda y, x, *p: f(x, y, *p),
        3: lambda z, y, x, *p: f(x, y, z, *p),
    }[count]
    for p in _one_by_one(members):
        ranges = [partial(limits, pair) for pair in reversed(family.limits(*p))]
        values.append(integrate.nquad(innermost_first, ranges, p, {"epsabs": 0, "epsrel": rtol})[0])
    return np.array(values)


def _on_one_range(family: Family, members: Members) -> tuple[Callable[..., Any], float, float]:
    """Returns an integrand and limits that all the members share."""
    f, (a, b) = family.elementwise or family.f, _limits(family, *members)
    if np.ndim(a) == np.ndim(b) == 0:
        return lambda x: f(x, *members), a, b
    if np.all(np.isinf(b)):
        return lambda t: f(a + t, *members), 0, np.inf
    if np.all(np.isinf(a)):
        return lambda t: f(b - t, *members), 0, np.inf
    width = b - a
    return lambda t: width * f(a + width * t, *members), 0, 1


def _on_the_unit_cube(family: Family, members: Members, points: np.ndarray) -> np.ndarray:
    variables, volume = [], 1.0
    for t, pair in zip(points.T[..., None], family.limits(*members), strict=True):
        a, b = (end(*variables, *members) if callable(end) else end for end in pair)
        variables.append(a + (b - a) * t)
        volume = volume * (b - a)
    return volume * family.f(*variables, *members)


def quad_vec(family: Family, members: Members, rtol: float) -> np.ndarray:
    return integrate.quad_vec(*_on_one_range(family, members), 0, rtol, norm="max")[0]


def cubature(family: Family, members: Members, rtol: float, rule: str = "gk21") -> np.ndarray:
    if family.kind == "several":
        count = len(family.limits(*members))
        f, a, b = partial(_on_the_unit_cube, family, members), [0] * count, [1] * count
    else:
        f, *ends = _on_one_range(family, members)
        a, b = ([end] for end in ends)
    return integrate.cubature(f, a, b, rule=rule, rtol=rtol, atol=0).estimate


def tanhsinh(family: Family, members: Members, rtol: float) -> np.ndarray:
    f, limits = family.elementwise or family.f, _limits(family, *members)
    options = {"log": True, "rtol": math.log(rtol)} if family.kind == "log" else {"rtol": rtol}
    return integrate.tanhsinh(f, *limits, args=members, **options).integral.real


def _cylinder(x: Any, analytic: bool, q: Any, r: Any) -> Any:
    disc = (-((q * r * x.sin()) ** 2) / 4).hypgeom_0f1(2)  # 2 J1(z) / z, with no 0/0.
    return (disc * (q * 200 * x.cos()).sinc()) ** 2 * x.sin()


def _survival(x: Any, analytic: bool, t: Any, k: Any, p: Any) -> Any:
    if not x.real > 0:  # To the right, neither the power nor the gamma function meets its cut.
        return flint.acb("nan")
    return ((x / 2) ** p).gamma_upper(k, regularized=1)


def _inverse_gaussian(x: Any, analytic: bool, u: Any, c: Any, s: Any) -> Any:
    root = (1 + x * x).sqrt(analytic=analytic)
    return (s * x).exp() * (c * root).bessel_k(1) / root


_IN_ARB = {
    FAMILIES["scattering from a cylinder"].f: _cylinder,
    FAMILIES["neuron firing rate"].f: lambda x, *_: (x * x).exp() * x.erfc(),
    FAMILIES["generalised gamma survival"].f: _survival,
    FAMILIES["normal inverse Gaussian"].f: _inverse_gaussian,
}


def arb(family: Family, members: Members, rtol: float) -> np.ndarray:
    def one(*p: float) -> float:
        f, balls = _IN_ARB[family.f], [flint.acb(q) for q in p]
        limits = (family.finite or family.limits)(*p)
        ball = flint.acb.integral(
            lambda x, analytic: f(x, analytic, *balls), *limits, rel_tol=rtol, abs_tol=rtol * 1e-6
        )
        return float(ball.real.mid())

    return np.array([one(*p) for p in _one_by_one(members)])
