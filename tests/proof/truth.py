"""The elementary functions in mpmath, and arguments that reach the corners of their domains."""

import bisect
import math
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax import lax

from batchquad.tracing.traced import trace

DIGITS = 50
WIDTH = 24
"""Tests that run step by step share one array length, and so their compiled operations."""
DTYPES = ["float64", "float32"]


def _erfc(u):
    """mpmath cannot take huge arguments, where erfc is far beyond any float's reach."""
    return mp.erfc(max(min(u, 1000), -1000))


EXACT = {
    **{
        name: getattr(mp, name)
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "erf", "digamma", "atan2")
    },
    **{name: getattr(mp, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(mp, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "rsqrt": lambda u: 1 / mp.sqrt(u),
    "cbrt": lambda u: mp.sign(u) * mp.cbrt(abs(u)),
    "logistic": lambda u: 1 / (1 + mp.exp(-u)),
    "erfc": _erfc,
    "sinc": mp.sincpi,
    "pow": mp.power,
    "lgamma": lambda u: mp.re(mp.loggamma(u)),
}


def some(names, quick):
    """The `quick` cases, or all of them if the environment sets BATCHQUAD_THOROUGH."""
    return list(names if os.environ.get("BATCHQUAD_THOROUGH") else quick)


def in_jax(name):
    return jnp.sinc if name == "sinc" else getattr(lax, name)


def exactly(function, *numbers):
    with mp.workdps(DIGITS):
        return function(*(mp.mpf(float(number)) for number in numbers))


def hard_arguments(name, dtype, rng, count):
    """About `count` normal numbers from each region where the function is apt to go wrong."""
    info = np.finfo(dtype)
    top, bottom = math.log(info.max), math.log(info.tiny)

    def even(lo, hi):
        return rng.uniform(lo, hi, count)

    def decades(lo=bottom, hi=top):
        return np.exp(even(lo, hi))

    def both(values):
        return values * rng.choice([-1, 1], len(values))

    small, near = decades(hi=0), decades(math.log(info.eps), 0)
    line = [both(decades()), even(-1, 1), even(-10, 10), both(decades(-12, 4))]
    positive = [decades(), even(0, 4), 1 + both(near), decades(top - 2), decades(hi=bottom + 2)]
    unit = [even(-1, 1), both(small), both(1 - near), both(even(0.40, 0.43)), even(0.15, 0.19)]
    growing = [*line[1:], both(small), even(-top, top), both(even(top - 3, top + 1))]
    waves = [*line, np.round(decades(0, 14)) * (math.pi / 2)]
    tail = math.sqrt(-bottom)
    regions = {
        **dict.fromkeys(("sqrt", "rsqrt", "log"), positive),
        **dict.fromkeys(("asin", "acos", "atanh"), unit),
        **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "logistic"), growing),
        **dict.fromkeys(("sin", "cos", "tan"), waves),
        "log1p": [*unit, decades(), even(-0.4143, -0.41)],
        "acosh": [1 + near, 1 + decades(), even(1, 4), decades(top - 2)],
        "tanh": [*line, even(-22, 22)],
        "erfc": [*line, even(0, tail), even(tail - 2, tail + 0.5)],
        "sinc": [*line[1:], both(decades(hi=top - 2))],
        "lgamma": [*positive[:3], even(0, 30), even(-20, 0), -np.ceil(even(0, 9)) + both(near)],
        "digamma": [*positive[:3], even(0, 30), even(-20, 0), -np.ceil(even(0, 9)) + both(near)],
    }
    with np.errstate(over="ignore"):
        values = np.concatenate(regions.get(name, line)).astype(dtype)
    values = values[np.isfinite(values) & (np.abs(values) >= info.tiny)]
    poles = (values <= 0) & (values == np.round(values))
    return values[~poles] if name in ("lgamma", "digamma", "log1p") else values


def hard_pairs(name, dtype, rng, count):
    """Arguments for pow and atan2."""
    if name == "atan2":
        y = hard_arguments("atan", dtype, rng, count)
        return np.concatenate([y, y]), np.concatenate([rng.permutation(y), np.roll(y, 1)])
    base = hard_arguments("log", dtype, rng, count)
    base = base[base != 1]
    logarithms = rng.uniform(-1, 1, len(base)) * math.log(np.finfo(dtype).max)
    modest, whole = rng.uniform(-4, 4, len(base)), rng.integers(-9, 9, len(base))
    exponents = np.concatenate([logarithms / np.log(base.astype(float)), modest, whole])
    return np.concatenate([base, base, -base]), exponents.astype(dtype)


JAX = SimpleNamespace(
    **{name: in_jax(name) for name in EXACT if name != "pow"},
    **{name: getattr(jnp, name) for name in ("floor", "ceil", "round", "sign", "where", "power")},
    max=jnp.maximum,
    min=jnp.minimum,
    interp=lambda u, *tables: jnp.interp(u, *(jnp.asarray(t, u.dtype) for t in tables)),
    lookup=lambda u, knots, table: jnp.asarray(table, u.dtype)[
        jnp.searchsorted(jnp.asarray(knots, u.dtype), u)
    ],
    mixture=lambda g, weights, u: jnp.sum(g(jnp.asarray(weights, u.dtype) * u)),
)


def _interp(u, knots, heights):
    u = min(max(u, knots[0]), knots[-1])
    right = min(bisect.bisect_right(knots, u), len(knots) - 1)
    share = (u - mp.mpf(knots[right - 1])) / (knots[right] - knots[right - 1])
    return heights[right - 1] * (1 - share) + heights[right] * share


MPMATH = SimpleNamespace(
    **EXACT,
    **{name: getattr(mp, name) for name in ("floor", "ceil", "sign", "power")},
    round=mp.nint,
    where=lambda condition, u, v: u if condition else v,
    max=max,
    min=min,
    interp=_interp,
    lookup=lambda u, knots, table: mp.mpf(table[bisect.bisect_left(knots, u)]),
    mixture=lambda g, weights, u: mp.fsum(g(weight * u) for weight in weights),
)
"""With `JAX`, lets a function be written once and run in either library."""


def program_of(f, dtype, *args):
    """The program of f(x, *args), and the operands that follow `args`."""
    kinds = [jax.ShapeDtypeStruct(np.shape(value), dtype) for value in (0, *args)]
    traced, constants = trace(f, kinds[0], kinds[1:])
    assert traced.program is not None, traced.obstacle
    return traced.program, [jnp.asarray(value) for value in constants]
