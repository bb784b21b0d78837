"""The one assumption of every proof: each allowance is twice the error of the platform."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath as mp
import numpy as np
import pytest
from jax import lax

import batchquad as bq
from batchquad.proof import interval as iv
from batchquad.proof.accuracy import ACCURACY, allowed_error
from batchquad.proof.analysis import output_ranges
from batchquad.proof.ranges import RANGES
from batchquad.tracing.elementary import FUNCTIONS, MAX_ANGLE
from tests.proof.truth import (
    DTYPES,
    EXACT,
    exactly,
    hard_arguments,
    hard_pairs,
    in_jax,
    program_of,
    some,
)


def computed_both_ways(name, arguments):
    """Values from XLA's code for arrays and from its code for scalars, and their ranges."""
    function = in_jax(name)

    def both(*arrays):
        values = jnp.stack([function(*arrays), lax.map(lambda row: function(*row), arrays)])
        return values, RANGES[name](iv.point(*arrays)) if name in RANGES else None

    return jax.tree.map(np.asarray, jax.jit(both)(*arguments))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", [name for name in ACCURACY if name != "other"])
def test_allowance_is_twice_the_error_and_ranges_hold_both_values(name, dtype):
    rng, largest = np.random.default_rng(0), float(np.finfo(dtype).max)
    if name in ("pow", "atan2"):
        arguments = hard_pairs(name, dtype, rng, 20)
    else:
        arguments = (hard_arguments(name, dtype, rng, 60),)
    arguments = tuple(np.resize(column, 420) for column in arguments)
    exact = [exactly(EXACT[name], *row) for row in zip(*arguments, strict=True)]
    computed, span = computed_both_ways(name, arguments)

    # An overflow counts as the largest number, which is all that the proofs take it to mean.
    clipped = np.clip(computed, -largest, largest)
    allowed = np.asarray(allowed_error(name, jnp.asarray(clipped)))
    for (way, n), value in np.ndenumerate(clipped):
        error = abs(min(max(exact[n], -largest), largest) - float(value))
        assert 2 * error <= float(allowed[way, n]), [column[n] for column in arguments]

    if span is not None:
        lo, hi = span
        assert np.all((lo <= computed) & (computed <= hi))
        assert all(a <= v <= b for a, v, b in zip(lo.tolist(), exact, hi.tolist(), strict=True))


def _nearest_to_quarter_turns():
    """The floats with which reducing an angle cancels most."""
    with mp.workprec(200):
        step = int(mp.pi / 2 * 2**160)
    turns = [k * step for k in range(1, int(MAX_ANGLE / (np.pi / 2)))]
    floats = np.array([turn / 2**160 for turn in turns])
    gaps = [float(abs(int(u * 2.0**160) - turn)) for u, turn in zip(floats, turns, strict=True)]
    return floats[np.argsort(gaps / floats)[:300]]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_our_own_functions_keep_to_the_same_allowances(name, rng):
    u = [hard_arguments(name, np.float64, rng, 60), rng.uniform(0.5, 2.5, 3000)]
    if name == "exp":
        u = np.concatenate([*u, rng.uniform(-750, 709.78, 3000), rng.uniform(-709, -707, 300)])
        u = [u[u < 709.78]]
    if name in ("sin", "cos"):
        u = np.concatenate([*u, _nearest_to_quarter_turns(), rng.uniform(-1, 1, 3000) * MAX_ANGLE])
        u = [u[abs(u) <= MAX_ANGLE]]
    u = np.concatenate(u)
    computed = jax.jit(FUNCTIONS[name])(u)
    lo, hi = jax.jit(RANGES[name])(iv.point(u))
    assert np.all((lo <= computed) & (computed <= hi))
    allowed = allowed_error(name, computed).tolist()
    for argument, value, most in zip(u, computed.tolist(), allowed, strict=True):
        assert 2 * abs(exactly(EXACT[name], argument) - value) <= most, argument


@pytest.mark.parametrize("name", FUNCTIONS)
def test_our_own_functions_agree_with_the_platform_at_special_values(name):
    more = {"log": (1, -1, 1e-320), "exp": (709.79, 1e300, -746, -1e300)}
    u = np.array([0, np.inf, -np.inf, np.nan, *more.get(name, ())])
    np.testing.assert_array_equal(jax.jit(FUNCTIONS[name])(u), jax.jit(in_jax(name))(u))


def _regularised(function, *arguments):
    return function(*arguments, regularized=True)


def _near_the_mean(rng):
    shape = 10 ** rng.uniform(-1, 3.5, 16)
    return shape, shape * np.exp(rng.uniform(-3, 3, 16) / np.sqrt(shape))


OTHERS = {
    "i0e": (special.i0e, lambda u: mp.besseli(0, u) / mp.exp(u), lambda r: [r.uniform(0, 50, 16)]),
    "erfinv": (special.erfinv, mp.erfinv, lambda r: [np.tanh(r.uniform(-8, 8, 16))]),
    "zeta": (special.zeta, mp.zeta, lambda r: r.uniform(1.1, 10, (2, 16))),
    "gammainc": (special.gammainc, lambda a, u: _regularised(mp.gammainc, a, 0, u), _near_the_mean),
    "gammaincc": (special.gammaincc, lambda a, u: _regularised(mp.gammainc, a, u), _near_the_mean),
    "betainc": (
        special.betainc,
        lambda a, b, u: _regularised(mp.betainc, a, b, 0, u),
        lambda r: [*r.uniform(0.1, 200, (2, 16)), r.uniform(0, 1, 16)],
    ),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", some(OTHERS, ["erfinv", "gammainc"]))
def test_other_functions_of_parameters_are_enclosed(name, dtype):
    function, exact, draw = OTHERS[name]
    arguments = [column.astype(dtype) for column in draw(np.random.default_rng(1))]
    program, constants = program_of(lambda x, *rest: x * function(*rest), dtype, *arguments)
    one = iv.point(jnp.ones((), dtype))
    ((lo, hi),) = jax.jit(partial(output_ranges, program))(one, [*arguments, *constants])
    for a, b, *row in zip(lo.tolist(), hi.tolist(), *arguments, strict=True):
        assert a <= exactly(exact, *row) <= b < np.inf, row


@pytest.mark.parametrize("dtype", DTYPES)
def test_functions_are_as_accurate_in_the_code_that_a_plain_call_compiles(dtype):
    """Compiler settings matter: with 512-bit vectors, JAX 0.10 gets atan plainly wrong."""
    names = list(RANGES)
    u = np.linspace(0.05, 0.95, 64).astype(dtype)
    shifts = [int(name == "acosh") for name in names]

    def f(x, u):
        pairs = zip(names, shifts, strict=True)
        return jnp.stack([in_jax(name)(u + shift + 0 * x) for name, shift in pairs])

    r = bq.enclose(f, 0, 1, (u,), pair=bq.same_kind(n=4), check="assume")
    for name, shift, found in zip(names, shifts, r.estimate.T, strict=True):
        exact = [float(exactly(EXACT[name], value)) for value in u + shift]
        np.testing.assert_allclose(found, exact, rtol=1024 * np.finfo(dtype).eps, err_msg=name)
