"""Bounds next to a singular or infinite end, against closed forms and mpmath."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from batchquad.proof.envelope import bound_end
from batchquad.proof.ranges import DOMAINS, RANGES
from tests.proof.truth import JAX, MPMATH, WIDTH, program_of, some

INF = math.inf


def near(f, end, other, *args):
    program, constants = program_of(f, "float64", *args)
    end, other, *args = (jnp.asarray(value, "float64") for value in (end, other, *args))
    bound = partial(bound_end, program)
    # Run step by step, a sum would compile every operation again for each of its shapes.
    has_sum = any(step.name == "sum" for step in program.steps)
    return (jax.jit(bound) if has_sum else bound)(end, other, [*args, *constants])


def laws(name):
    """Rows (c, s, q, r) for g(c + s x^q) x^r at 0; a negative q takes g out to infinity."""
    first, last = DOMAINS.get(name, (-INF, INF))
    inside = 1.5 if name == "acosh" else 0.5
    rows = [(inside, 1, 1, -0.5), (inside, -1, 0.5, 0), (max(first, 0), 1, 1, -0.25)]
    if last == INF and name not in ("sin", "cos", "tan", "sinc"):
        far = -1 if name in ("exp", "expm1") else 1
        if name not in ("sinh", "cosh"):
            side = far if first > -INF or name == "asinh" else -1
            rows += [(2, far, -1, 0.5), (0.25, side, -0.5, 0)]
    return rows


@pytest.mark.parametrize("name", some(RANGES, ["cbrt", "log1p", "tanh", "acosh", "erfc"]))
@mp.workdps(30)
def test_every_function_of_a_power_law(name):
    def f(m, x, c, s, q, r):
        return getattr(m, name)(c + s * x**q) * x**r

    rows, reach = laws(name), 2.0**-6
    lo, hi = near(partial(f, JAX), 0, reach, *np.resize(rows, (WIDTH, 4)).T).integral
    for n, row in enumerate(rows):
        # With x = t^8 the integrand is smooth enough for the quadrature to reach 20 digits.
        exact = mp.quad(
            lambda t, row=row: 8 * t**7 * reach * f(MPMATH, reach * t**8, *row), [0, 1], maxdegree=4
        )
        assert -INF < float(lo[n]) <= exact <= float(hi[n]) < INF, row
        assert n > 1 or float(hi[n] - lo[n]) < 2 * abs(exact)


CONVERGENT = {
    "Gaussian": (lambda x: jnp.exp(-(x**2)), -INF, -3, lambda: mp.sqrt(mp.pi) / 2 * mp.erfc(3)),
    "gamma": (lambda x: x**3 * jnp.exp(-x), INF, 20, lambda: mp.gammainc(4, 20)),
    "Cauchy": (lambda x: 1 / (1 + x**2), INF, 64, lambda: mp.acot(64)),
    "sech": (lambda x: 1 / jnp.cosh(x), INF, 8, lambda: 2 * mp.atan(mp.exp(-8))),
    "sinc": (
        lambda x: jnp.sinc(x) ** 2,
        INF,
        8,
        lambda: 0.5 - mp.si(16 * mp.pi) / mp.pi,
    ),
    "damped wave": (
        lambda x: jnp.cos(x) * jnp.exp(-x),
        INF,
        8,
        lambda: mp.exp(-8) * (mp.cos(8) - mp.sin(8)) / 2,
    ),
    "log": (lambda x: jnp.log(x - 1), 1, 1.5, lambda: (mp.log(0.5) - 1) / 2),
    "log squared": (lambda x: jnp.log(x) ** 2, 0, 1, lambda: 2),
    "log and power": (lambda x: jnp.log(x) / x**2, INF, 4, lambda: (1 + mp.log(4)) / 4),
    "upper end": (lambda x: 1 / jnp.sqrt(1 - x * x), 1, 0.875, lambda: mp.acos(0.875)),
    "removable": (lambda x: jnp.sin(x) / x, 0, 0.25, lambda: mp.si(0.25)),
    "moving exponent": (lambda x: x**x, 0, 1, lambda: -mp.nsum(lambda n: (-n) ** -n, [1, INF])),
    "undecided where": (lambda x: jnp.where(x < 8, 1.0, -3.0) / x**2, INF, 4, lambda: -0.25),
    "kinks": (lambda x: jnp.abs(x - 8) / jnp.maximum(x, 2) ** 3, INF, 4, lambda: 0.125),
    "sum": (lambda x: jnp.sum(jnp.stack([x**-2, x**-3, x**-5])), INF, 1, lambda: 1.75),
    "floor": (lambda x: jnp.floor(4 * x) / jnp.sqrt(x), 0, 0.5, lambda: mp.sqrt(2) - 1),
}


@pytest.mark.parametrize("name", some(CONVERGENT, sorted(set(CONVERGENT) - {"sum"})))
@mp.workdps(30)
def test_convergent_ends_are_enclosed(name):
    f, end, other, exact = CONVERGENT[name]
    found = near(f, end, other)
    lo, hi = (side.item() for side in found.integral)
    assert -INF < lo <= exact() <= hi < INF
    assert not found.diverges.item()


def _ramp(x):
    return jnp.maximum(4 - x, 0)


NO_INTEGRAL = {
    "pole": (lambda x, k: 1 / x, 0, 1),
    "slow tail": (lambda x, k: 1 / (x * jnp.log(x)), INF, 8),
    "slow end": (lambda x, k: 1 / (x * jnp.log(x)), 0, 0.5),
    "faint floor": (lambda x, k: jnp.exp(-x) + 1e-200, INF, 8),
    "late growth": (lambda x, k: jnp.exp(-x + 1e-30 * x * x), INF, 8),
    "wave": (lambda x, k: jnp.sin(x), INF, 8),
    "undefined sliver": (lambda x, k: jnp.sqrt(x - 1e-200), 0, 1),
    "undefined far out": (lambda x, k: jnp.exp(-x) * jnp.sqrt(1e30 - x), INF, 8),
    "0/0 in a parameter": (lambda x, k: (k / k) * jnp.exp(-x), INF, 8),
    "0/0 all over": (lambda x, k: _ramp(x) / _ramp(x) * jnp.exp(-x), INF, 8),
    "infinite test": (lambda x, k: jnp.where(jnp.isfinite(jnp.log(_ramp(x))), 0.0, 1.0), INF, 8),
}


@pytest.mark.parametrize("name", NO_INTEGRAL)
def test_an_end_without_an_integral_gets_no_finite_bounds(name):
    lo, hi = near(*NO_INTEGRAL[name], 0).integral
    assert not (jnp.isfinite(lo) & jnp.isfinite(hi)).item()
