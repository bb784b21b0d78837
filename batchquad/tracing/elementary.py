"""exp, log, sin and cos in float64, as plain arithmetic that a CPU runs on many values at once.

XLA calls the C library once for each sine, cosine or logarithm, which costs three to five times
as much, and its exponential is not fused with the steps after it. These are held to the same rows
of the table of accuracy as the platform's own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.result import Array
from batchquad.tracing.from_jax.keys import Key
from batchquad.tracing.program import Program, Step

MAX_ANGLE = 2.0**20
"""Beyond this a sine or cosine is wrong."""

_MAX_REPLACED, _MAX_STEPS = 8, 256
"""Longer programs would lose in compiling what they gain in running."""

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436")
_SHIFT = 1.5 * 2**52
"""Added to a small whole number, leaves it in the last bits of the float."""


def _parts(value: Fraction, *places: int) -> list[float]:
    """Floats that sum to the value, cut at these binary places to keep their multiples exact."""
    heads = [Fraction(round(value * 2**place), 2**place) for place in places]
    return [float(b - a) for a, b in pairwise([Fraction(0), *heads, value])]


def _polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """Even and odd powers apart, which halves the chain of steps that wait on each other."""
    square = t * t

    def horner(terms: Sequence[float]) -> Array:
        return terms[0] + square * horner(terms[1:]) if len(terms) > 1 else terms[0]

    return horner(coefficients[::2]) + t * horner(coefficients[1::2])


def _nearest(u: Array) -> Array:
    return lax.round(u, lax.RoundingMethod.TO_NEAREST_EVEN)


def _bits(u: Array) -> Array:
    return lax.bitcast_convert_type(u, np.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def exp(u: Array) -> Array:
    """2^k exp(r), with |r| <= log(2) / 2."""
    u = jnp.where(u < -708.5, -708.5, jnp.where(u > 710, 710, u))
    k, (head, rest) = _nearest(u * float(1 / _LOG_2)), _parts(_LOG_2, 40)
    r = (u - k * head) - k * rest
    twice = 2 + r * (2 + r * _polynomial([2 / math.factorial(n) for n in range(2, 14)], r))
    return twice * _float(_bits(k + (_SHIFT + 1022)) << 52)  # 2^k itself could overflow.


def log(u: Array) -> Array:
    """k log(2) + log(1 + d), where log(1 + d) = 2 atanh(s) and s = d / (2 + d) is below 0.18."""
    bits = _bits(u)
    exponent = (bits - int(np.float64(math.sqrt(0.5)).view(np.int64))) >> 52
    d = _float(bits - (exponent << 52)) - 1
    k = exponent.astype(np.int32).astype(u.dtype)
    s, half_square = d / (2 + d), 0.5 * d * d
    excess = s * s * _polynomial([2 / n for n in range(3, 23, 2)], s * s)
    head, rest = _parts(_LOG_2, 40)
    value = k * head + (d - (half_square - (s * (half_square + excess) + k * rest)))
    value = jnp.where(u < math.inf, value, u)
    return jnp.where(u > 0, value, jnp.where(u == 0, -math.inf, math.nan))


def _wave(u: Array, quarters: int) -> Array:
    """sin(u + quarters pi / 2), from u = k pi / 2 + r + lost with |r| <= pi / 4."""
    k = _nearest(u * float(2 / _PI))
    first, second, third, last = _parts(_PI / 2, 32, 53, 86)
    exact = (u - k * first) - k * second
    r = exact - k * third
    lost = ((exact - r) - k * third) - k * last
    t = r * r
    odd = _polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)], t)
    even = _polynomial([(-1) ** n / math.factorial(2 * n) for n in range(2, 9)], t)
    sine = r + (lost + t * (r * odd - 0.5 * lost))
    lead = 1 - 0.5 * t
    cosine = lead + (((1 - lead) - 0.5 * t) + (t * t * even - r * lost))
    turn = _bits(k + (_SHIFT + quarters))
    return _float(_bits(jnp.where(turn & 1 == 0, sine, cosine)) ^ ((turn & 2) << 62))


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": exp,
    "log": log,
    "sin": partial(_wave, quarters=0),
    "cos": partial(_wave, quarters=1),
}


def _unless_too_far(value: Array, *angles: Array) -> Array:
    """Applied to the result, since a NaN on the way there could be lost in a comparison."""
    for angle in angles:
        value = jnp.where(jnp.any(jnp.abs(angle) > MAX_ANGLE), math.nan, value)
    return value


def quickened(program: Program) -> Program | None:
    """The program with these functions, only to be run; None if they would gain nothing.

    It gives NaN where an angle is too large for them.
    """
    slow = [s for s in program.steps if s.varies and s.name in FUNCTIONS and s.dtype == np.float64]
    if not 0 < len(slow) <= _MAX_REPLACED or len(program.steps) > _MAX_STEPS:
        return None
    steps = [replace(s, apply=FUNCTIONS[s.name]) if s in slow else s for s in program.steps]
    angles, result = [s.inputs[0] for s in slow if s.name in ("sin", "cos")], program.outputs[0]
    last = program.steps[result - 1 - program.operands]
    steps.append(Step("guard", (result, *angles), _unless_too_far, last.shape, last.dtype, True))
    outputs, key = (program.operands + len(steps),), Key(program.key, "quickened")
    return Program(program.operands, tuple(steps), outputs, key)
