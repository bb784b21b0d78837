"""Where floating point and XLA part from real arithmetic."""

import math
import operator
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof.analysis import Known, bound_outputs
from batchquad.proof.bound import Bound
from batchquad.proof.interval import Interval
from batchquad.proof.majorant import Majorant
from tests.proof.truth import DTYPES, program_of

ARITHMETIC = {
    operator.add: (iv.add, iv.tight_add),
    operator.mul: (iv.multiply, iv.tight_multiply),
    operator.truediv: (iv.divide, iv.tight_divide),
}


def over(f, lo, hi, *args, dtype="float64"):
    """The bound on f over the open piece; an argument may be a pair that holds a cell's values."""
    program, constants = program_of(f, dtype, *[0] * len(args))
    lo, hi, zero = (jnp.asarray(value, dtype) for value in (lo, hi, 0))
    args = [jnp.asarray(value, dtype) for value in args]
    args = [Known.anywhere_in(Interval(*value)) if value.ndim else value for value in args]
    x = Bound(Interval(lo, hi), hi - lo, zero, is_open=True)
    return bound_outputs(program, Majorant(), x, [*args, *constants])[0]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("exact", ARITHMETIC)
def test_arithmetic_survives_overflow_and_underflow(exact, dtype):
    info = np.finfo(dtype)
    sizes = [info.smallest_subnormal, info.tiny, 1.5 * info.tiny, info.tiny / info.eps, info.eps]
    sizes += [info.tiny**0.5, 1 / 3, 1, 1 + info.eps, 3, 49, info.max**0.5, info.max / 3, info.max]
    numbers = np.array(sizes + [-size for size in sizes], dtype)
    u, v = (array.ravel() for array in np.meshgrid(numbers, numbers))
    compute = jax.jit(lambda u, v: [op(iv.given(u), iv.given(v)) for op in ARITHMETIC[exact]])
    for lo, hi in compute(u, v):
        for a, b, least, most in zip(*(array.tolist() for array in (u, v, lo, hi)), strict=True):
            assert least <= exact(Fraction(a), Fraction(b)) <= most, (a, b)


@pytest.mark.parametrize("divisor", [1.0 + 2.0**-9 + 2.0**-30, 49.0, 1e308])
def test_noise_allows_for_division_through_a_reciprocal(divisor):
    x = np.random.default_rng(3).uniform(0.99, 1, 2000) * divisor
    bound = over(lambda x, k: x / k, x.min(), x.max(), divisor)
    computed = jax.jit(lambda x, k: x * lax.optimization_barrier(1 / k))(x, divisor)
    errors = (
        abs(Fraction(a) / Fraction(divisor) - Fraction(b))
        for a, b in zip(x.tolist(), computed.tolist(), strict=True)
    )
    assert max(errors) <= bound.noise.item()


def test_a_quotient_of_parameters_is_exact_only_if_both_ways_give_it():
    assert over(lambda x, j, k: j / k, 0, 1, 49, 49).noise >= 1 - 49 * (1 / 49)
    assert over(lambda x, j, k: j / k, 0, 1, 3, 4).noise == 0


@pytest.mark.parametrize(
    ("f", "hull"),
    [
        (lambda x, k: jnp.copysign(1.0, jnp.minimum(x, 0)), (1, 1)),
        (lambda x, k: jnp.copysign(1.0, jnp.floor(x)), (1, 1)),
        (lambda x, k: jnp.arctan(1 / jnp.where(x < 0, -1.0, 0.0)), (1, 1)),
        (lambda x, k: jnp.arctan(1 / -jnp.where(x < 0, -1.0, 0.0)), (1, 1)),
        (lambda x, k: jnp.copysign(1.0, k * (x + 2)), (-1, 0)),
        (lambda x, k: jnp.copysign(1.0, k - 2), (1, 2)),
    ],
)
def test_a_zero_that_is_taken_may_have_either_sign(f, hull):
    lo, hi = over(f, -1, 1, hull).range
    assert lo <= -1 and hi >= 1


def test_a_zero_that_is_only_approached_keeps_its_side():
    assert over(lambda x: jnp.exp(-1 / jnp.abs(x)), -1, 1).range.hi < 0.4


@pytest.mark.parametrize(
    ("f", "k"),
    [
        (lambda x, k: jnp.where(x < 1e-30, k / k, 1.0), 0),
        (lambda x, k: jnp.where(x < 1e-30, jnp.tanh(k - k), 1.0), math.inf),
        (lambda x, k: k / jnp.maximum(x - 1e-30, 0), 0),
        (lambda x, k: jnp.exp(-k * jnp.maximum(x - 1e-30, 0)), math.inf),
    ],
)
def test_nan_on_a_stretch_between_the_nodes_is_noticed(f, k):
    assert jnp.isnan(f(jnp.asarray(1e-31), jnp.asarray(k, float)))
    assert over(f, 0, 1, k).undefined.hi


def test_floor_keeps_whole_numbers_that_no_float_holds():
    assert over(jnp.floor, 2**24, 2**24 + 2, dtype="float32").range.hi.item() >= 2**24 + 1


def test_interp_rounds_on_its_last_knot():
    def f(x):
        return jnp.interp(jnp.minimum(x, 1), jnp.array([0.0, 1.0]), jnp.array([1.0, 1e-10]))

    error = abs(f(jnp.asarray(2.5)) - 1e-10)
    assert 0 < error <= over(f, 2, 3).noise < 1e-14
