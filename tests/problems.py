"""Integrals on which other integrators have been seen to fail, with a few plain ones.

Values are from mpmath at 40 digits or closed forms, with float constants taken as they are.
"""

from math import inf, pi
from typing import NamedTuple


class Problem(NamedTuple):
    name: str
    f: object
    """Takes the array namespace, then x."""
    a: float
    b: float
    value: str | None
    """None if the integral does not exist."""


PROBLEMS = [
    Problem("smooth", lambda xp, x: xp.exp(x), 0.0, 1.0, "1.7182818284590452354"),
    Problem(
        "bell, not 4-convex", lambda xp, x: xp.exp(-(x**2)), -3.0, 3.0, "1.7724146965190424678"
    ),
    Problem("runge", lambda xp, x: 1 / (1 + 25 * x**2), -1.0, 1.0, "0.54936030677800634434"),
    Problem(
        "oscillating", lambda xp, x: x * xp.cos(200 * x), 0.0, 1.0, "-0.0043793067941947977609"
    ),
    Problem(
        "zero at every equispaced node",
        lambda xp, x: xp.sin(384 * pi * x) ** 2,
        0.0,
        1.0,
        "0.50000000000000001949",
    ),
    Problem(
        "needle on a slope",
        lambda xp, x: x + xp.exp(-(((x - 0.7312) / 1e-5) ** 2)) * 1e4,
        0.0,
        1.0,
        "0.67724538509055161723",
    ),
    Problem(
        "peak in a wide range",
        lambda xp, x: xp.exp(-(((x - 116) / 3.81) ** 2) / 2) / 9.550253726344112,
        0.0,
        1000000.0,
        "1.0000000000000000441",
    ),
    Problem("five decades", lambda xp, x: x**-3, 100.0, 10000000.0, "0.000049999999995"),
    Problem(
        "kink beside the middle",
        lambda xp, x: xp.exp(xp.abs(x - 0.499)),
        0.0,
        1.0,
        "1.2974441901216643873",
    ),
    Problem(
        "jump beside an end",
        lambda xp, x: xp.where(x < 1, xp.exp(x), xp.exp(2 * x)),
        0.997,
        2.0,
        "23.612689592547043031",
    ),
    Problem(
        "root at an end", lambda xp, x: xp.sqrt(x) * xp.exp(-x), 0.0, 2.0, "0.65451037345177732033"
    ),
    Problem("reversed", lambda xp, x: xp.exp(x), 1.0, 0.0, "-1.7182818284590452354"),
    Problem("empty", lambda xp, x: x, 1.0, 1.0, "0.0"),
    Problem(
        "bell, mass far from the finite end",
        lambda xp, x: xp.exp(-(x**2)),
        -inf,
        38.0,
        "1.7724538509055160273",
    ),
    Problem(
        "peak on a half line",
        lambda xp, x: xp.exp(-(((x - 116) / 3.81) ** 2) / 2) / 9.550253726344112,
        0.0,
        inf,
        "1.0000000000000000441",
    ),
    Problem(
        "narrow tail",
        lambda xp, x: xp.exp(-(((x - 0) / 0.0005) ** 2) / 2) / 0.0012533141373155,
        0.0015,
        inf,
        "0.0013498980316300947569",
    ),
    Problem("slow tail", lambda xp, x: x**-1.1, 1.0, inf, "9.9999999999999911182"),
    Problem(
        "reversed half line", lambda xp, x: xp.exp(-(x**2)), inf, 0.0, "-0.88622692545275801365"
    ),
    Problem("inverse root", lambda xp, x: 1 / xp.sqrt(x), 0.0, 4.0, "4.0"),
    Problem("logarithm", lambda xp, x: xp.log(x) * xp.cos(x), 0.0, 1.0, "-0.94608307036718301494"),
    Problem("0/0 at an end", lambda xp, x: xp.sin(x) / x, 0.0, 3.0, "1.8486525279994682564"),
    Problem("planck", lambda xp, x: x**3 / xp.expm1(x), 0.0, inf, "6.4939394022668291491"),
    Problem("diverges at an end", lambda xp, x: x**-2, 0.0, 1.0, None),
    Problem("diverges in the tail", lambda xp, x: 1 / x, 1.0, inf, None),
    Problem("pole inside", lambda xp, x: 1 / (x - 0.3), 0.0, 1.0, None),
    Problem("undefined on a part", lambda xp, x: xp.sqrt(x - 0.25), 0.0, 1.0, None),
]
