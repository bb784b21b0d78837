"""Random expression trees T(s) on [-1, 1], each with its derivative.

The integrand is T', so its exact integral is a difference of values of T, which Arb gives in
microseconds. A kink in T is a jump in T'. Jumps of T itself lie at known `breaks`, and are left
out of the difference. Every constant is a short binary fraction, which both dtypes hold exactly.
"""

import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from tests.property.libraries import ARB, HEIGHTS, KNOTS, SLOPES

WEIGHTS = [-2.0, 0.5, 3.0]


class At(NamedTuple):
    """Where a tree is evaluated. Its jumps are decided by `side`, which in f is s itself."""

    m: SimpleNamespace
    s: Any
    side: Any
    p: Any
    q: Any
    n: Any
    """A whole number from 1 to 4."""


class Tree(NamedTuple):
    text: str
    value: Callable[[At], Any]
    slope: Callable[[At], Any]
    size: float
    """Not below |value| for s, p and q in [-1, 1]."""
    breaks: Callable[[Any], list] = lambda p: []


def _bell(m, u):
    return 2 * m.rsqrt(m.pi(u)) * m.exp(-(u**2))


def _named(name):
    return lambda m, u: getattr(m, name)(u)


# Each row: the centre and the radius of the arguments used, the derivative, and the function.
SMOOTH = {
    "sqrt": (1.0625, 1, lambda m, u: 0.5 / m.sqrt(u)),
    "rsqrt": (1.25, 1, lambda m, u: -0.5 * m.rsqrt(u) / u),
    "cbrt": (1.125, 1, lambda m, u: m.cbrt(u) / (3 * u)),
    "exp": (0, 2, lambda m, u: m.exp(u)),
    "expm1": (0, 2, lambda m, u: m.expm1(u) + 1),
    "log": (1.0625, 1, lambda m, u: 1 / u),
    "log1p": (0.125, 1, lambda m, u: 1 / (1 + u)),
    "logistic": (0, 32, lambda m, u: m.logistic(u) * m.logistic(-u)),
    "erf": (0, 8, _bell),
    "erfc": (2, 4, lambda m, u: -_bell(m, u)),
    "sin": (0, 16, lambda m, u: m.cos(u)),
    "cos": (1, 8, lambda m, u: -m.sin(u)),
    "tan": (0.25, 1, lambda m, u: 1 + m.tan(u) ** 2),
    "asin": (0.4375, 0.5, lambda m, u: m.rsqrt(1 - u**2)),
    "acos": (-0.4375, 0.5, lambda m, u: -m.rsqrt(1 - u**2)),
    "atan": (0, 256, lambda m, u: 1 / (1 + u**2)),
    "sinh": (0, 2, lambda m, u: m.cosh(u)),
    "cosh": (0, 2, lambda m, u: m.sinh(u)),
    "tanh": (0, 8, lambda m, u: 1 - m.tanh(u) ** 2),
    "asinh": (0, 16, lambda m, u: m.rsqrt(1 + u**2)),
    "acosh": (2.125, 1, lambda m, u: m.rsqrt(u**2 - 1)),
    "atanh": (-0.375, 0.5, lambda m, u: 1 / (1 - u**2)),
    "sinc": (2.5, 2, lambda m, u: (m.cos(m.pi(u) * u) - m.sinc(u)) / u),
    "cube": (0, 1, lambda m, u: 3 * u**2, lambda m, u: u * u * u),
    "inverse square": (1.5, 1, lambda m, u: -2 * u**-3, lambda m, u: u**-2),
    "power": (1.25, 1, lambda m, u: 1.75 * m.power(u, 0.75), lambda m, u: m.power(u, 1.75)),
    "mixture": (
        0,
        2,
        lambda m, u: m.mixture(lambda v: v * m.cos(v), WEIGHTS, u + 3) / (u + 3),
        lambda m, u: m.mixture(m.sin, WEIGHTS, u + 3),
    ),
}
SPECIAL = {
    "j0": (1, 16, lambda m, u: -m.j1(u)),
    "y0": (4.25, 4, lambda m, u: -m.y1(u)),
    "i0": (0, 2, lambda m, u: m.i1(u)),
    "k0": (2.125, 2, lambda m, u: -m.k1(u)),
    "erfcx": (7.5, 8, lambda m, u: 2 * u * m.erfcx(u) - 2 * m.rsqrt(m.pi(u))),
    "dawsn": (0, 4, lambda m, u: 1 - 2 * u * m.dawsn(u)),
    "ndtr": (-1, 4, lambda m, u: m.exp(-(u**2) / 2) * m.rsqrt(2 * m.pi(u))),
    "expi": (1.125, 1, lambda m, u: m.exp(u) / u),
    "exp1": (4.125, 4, lambda m, u: -m.exp(-u) / u),
    "gammaln": (2.25, 2, lambda m, u: m.digamma(u)),
    "gammainc": (4.25, 4, lambda m, u: u**2 * m.exp(-u) / 2, lambda m, u: m.gammainc(3.0, u)),
}
KINKED = {
    "abs": (0.125, 1, lambda m, u: m.sign(u), lambda m, u: abs(u)),
    "interp": (
        0,
        2,
        lambda m, u: m.lookup(u, KNOTS, SLOPES),
        lambda m, u: m.interp(u, KNOTS, HEIGHTS),
    ),
    "spline": (0, 1, lambda m, u: m.spline_slope(u)),
}
UNARY = SMOOTH | SPECIAL | KINKED


def _shrunk(u: Tree, centre: float, radius: float) -> Tree:
    scale = 2.0 ** math.floor(math.log2(radius / u.size))
    return Tree(
        f"{centre} + {scale} {u.text}",
        lambda at: centre + scale * u.value(at),
        lambda at: scale * u.slope(at),
        abs(centre) + radius,
        u.breaks,
    )


def unary(name: str, u: Tree) -> Tree:
    centre, radius, derivative, function = (*UNARY[name], _named(name))[:4]
    u = _shrunk(u, centre, radius)
    grid = np.linspace(centre - radius, centre + radius, 257).tolist()
    return Tree(
        f"{name}({u.text})",
        lambda at: function(at.m, u.value(at)),
        lambda at: derivative(at.m, u.value(at)) * u.slope(at),
        1.1 * max(abs(float(function(ARB, arb(point)))) for point in grid),
        u.breaks,
    )


# Each row: the function, its derivative from (u, u', v, v'), and its size for u, v in [1/2, 3/2].
BINARY = {
    "mul": (lambda m, u, v: (u - 1) * v, lambda m, u, du, v, dv: du * v + (u - 1) * dv, 0.75),
    "div": (lambda m, u, v: u / v, lambda m, u, du, v, dv: (du - u / v * dv) / v, 3),
    "pow": (
        lambda m, u, v: m.power(u, v),
        lambda m, u, du, v, dv: m.power(u, v) * (dv * m.log(u) + v * du / u),
        2,
    ),
    "atan2": (
        lambda m, u, v: m.atan2(u, v - 1) * u,
        lambda m, u, du, v, dv: (
            ((v - 1) * du - u * dv) / (u**2 + (v - 1) ** 2) * u + m.atan2(u, v - 1) * du
        ),
        4,
    ),
    "max": (
        lambda m, u, v: m.max(u, v) ** 2,
        lambda m, u, du, v, dv: 2 * m.max(u, v) * m.where(u > v, du, dv),
        2.25,
    ),
    "min": (
        lambda m, u, v: m.min(u, v) ** 2,
        lambda m, u, du, v, dv: 2 * m.min(u, v) * m.where(u <= v, du, dv),
        2.25,
    ),
}


def binary(name: str, u: Tree, v: Tree) -> Tree:
    function, derivative, size = BINARY[name]
    u, v = _shrunk(u, 1, 0.5), _shrunk(v, 1, 0.5)
    return Tree(
        f"{name}({u.text}, {v.text})",
        lambda at: function(at.m, u.value(at), v.value(at)),
        lambda at: derivative(at.m, u.value(at), u.slope(at), v.value(at), v.slope(at)),
        size,
        lambda p: u.breaks(p) + v.breaks(p),
    )


def _stairs(name: str, offset: float) -> Tree:
    return Tree(
        f"(s {name}(s + p))",
        lambda at: at.s * getattr(at.m, name)(at.side + at.p),
        lambda at: getattr(at.m, name)(at.side + at.p),
        2,
        lambda p: [k + offset - p for k in range(-2, 3)],
    )


def _blurred(at: At):
    """p itself, but for the rounding of floating point."""
    return (at.p + 32) - 32


def _sloped(text: str, slope: Callable[[At], Any], size: float) -> Tree:
    """A line whose slope is a step function of the parameters."""
    return Tree(f"(s ({text}))", lambda at: at.s * slope(at), slope, size)


def _of_whole(at: At):
    return at.m.real(2**-at.n, at.p) + at.m.real(at.n // 3 - at.n % 2, at.p)


def _shifted(text: str, value: Callable, slope: Callable, size: float) -> Tree:
    """A continuous function of d = s - p."""
    return Tree(
        f"[{text}]",
        lambda at: value(at.m, at.s - at.p),
        lambda at: slope(at.m, at.s - at.p),
        size,
    )


LEAVES = {
    "shift": Tree("(s - p)", lambda at: at.s - at.p, lambda at: 1, 2),
    "scale": Tree("(s (p + 2))", lambda at: at.s * (at.p + 2), lambda at: at.p + 2, 3),
    "blur": Tree("(s ((p + 32) - 32))", lambda at: at.s * _blurred(at), _blurred, 1),
    "where": Tree(
        "where(s < p, s^2, p - s)",
        lambda at: at.m.where(at.side < at.p, at.s * at.s, at.p - at.s),
        lambda at: at.m.where(at.side < at.p, 2 * at.s, -1),
        2,
        lambda p: [p],
    ),
    "floor": _stairs("floor", 0),
    "ceil": _stairs("ceil", 0),
    "round": _stairs("round", 0.5),
    "line": Tree("(s (q + 2) - p)", lambda at: at.s * (at.q + 2) - at.p, lambda at: at.q + 2, 4),
    "whole power": Tree(
        "(s^n - p)", lambda at: at.s**at.n - at.p, lambda at: at.n * at.s ** (at.n - 1), 2
    ),
    "whole arithmetic": _sloped("2^-n + n // 3 - n % 2", _of_whole, 2),
    "index": _sloped("table[2 p + 2]", lambda at: at.m.take(HEIGHTS, 2 * at.p + 2), 1),
    "whole index": _sloped("table[n]", lambda at: at.m.take(HEIGHTS, at.n, like=at.p), 1),
    "remainder of p": _sloped("3 p % 0.25", lambda at: at.m.mod(3 * at.p, 0.25), 0.25),
    "remainder": Tree(
        "((s + p) % 0.75)^2",
        lambda at: (at.s + at.p - 0.75 * at.m.floor((at.side + at.p) / 0.75)) ** 2,
        lambda at: 2 * at.m.mod(at.s + at.p, 0.75),
        0.75,
        lambda p: [0.75 * k - p for k in range(-3, 4)],
    ),
    "cond": Tree(
        "cond(p > q, sin(8 s), s p)",
        lambda at: at.m.cond(at.p > at.q, lambda: at.m.sin(8 * at.s), lambda: at.s * at.p),
        lambda at: at.m.cond(at.p > at.q, lambda: 8 * at.m.cos(8 * at.s), lambda: at.p),
        1,
    ),
    "guard": _shifted(
        "where(d > 0, d^1.5, 0)",
        lambda m, d: m.where(d > 0, d * m.sqrt(d), 0),
        lambda m, d: m.where(d > 0, 1.5 * m.sqrt(d), 0),
        3,
    ),
    "guarded square": Tree(
        "where(s^2 < p, (p - s^2)^1.5, 0)",
        lambda at: at.m.power(at.m.max(at.p - at.s**2, 0), 1.5),
        lambda at: at.m.where(at.s**2 < at.p, -3 * at.s * at.m.sqrt(at.p - at.s**2), 0),
        1,
    ),
    "bump": _shifted(
        "where(|d| < 1, exp(-1 / (1 - d^2)), 0)",
        lambda m, d: m.where(abs(d) < 1, m.exp(-1 / (1 - d**2)), 0),
        lambda m, d: m.where(abs(d) < 1, -2 * d * m.exp(-1 / (1 - d**2)) / (1 - d**2) ** 2, 0),
        0.5,
    ),
    "inverse root": _shifted(
        "sign(d) |d|^0.5",
        lambda m, d: m.sign(d) * m.sqrt(abs(d)),
        lambda m, d: 0.5 / m.sqrt(abs(d)),
        1.5,
    ),
    "logarithm": _shifted(
        "d log|d|",
        lambda m, d: m.where(d == 0, 0, d * m.log(abs(d))),
        lambda m, d: m.log(abs(d)) + 1,
        1.5,
    ),
    "0/0": _shifted(
        "sin(d) / d",
        lambda m, d: m.where(d == 0, 1, m.sin(d) / d),
        lambda m, d: (d * m.cos(d) - m.sin(d)) / d**2,
        1,
    ),
}


class Dealer:
    """Deals names from shuffled decks, so that a few dozen trees use every one."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self._decks = rng, {}

    def deal(self, names):
        names = tuple(names)
        shuffles = (self.rng.permutation(len(names)) for _ in itertools.count())
        return names[next(self._decks.setdefault(names, itertools.chain.from_iterable(shuffles)))]

    def tree(self, functions: int) -> Tree:
        """With this many functions of one argument in it."""
        if functions == 0:
            return LEAVES[self.deal(LEAVES)]
        if functions == 1 or self.rng.random() < 0.3:
            return unary(self.deal(UNARY), self.tree(functions - 1))
        left = int(self.rng.integers(1, functions))
        return binary(self.deal(BINARY), self.tree(left), self.tree(functions - left))
