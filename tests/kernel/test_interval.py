"""Intervals hold the exact results, by rational arithmetic, and the computed ones."""

import operator
from fractions import Fraction

import jax
import numpy as np
import pytest

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import interval as iv
from batchquad.kernel.interval import INF, Interval
from tests.kernel.truth import DTYPES, awkward_numbers, points_in, random_intervals

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
COUNT = 600
M = NumPyEngine(np.float64)
OPERATIONS = {
    "add": (iv.add, operator.add),
    "offset": (iv.offset, operator.add),
    "subtract": (iv.subtract, operator.sub),
    "multiply": (iv.multiply, operator.mul),
    "divide": (iv.divide, operator.truediv),
    "reciprocal": (lambda m, u, v: iv.reciprocal(m, v), lambda a, b: 1 / b),
    "absolute": (lambda m, u, v: iv.absolute(m, u), lambda a, b: abs(a)),
    **{
        f"power {n}": (
            lambda m, u, v, n=n: iv.power(m, u, n),
            lambda a, b, n=n: iv.whole_power(a, n),
        )
        for n in (2, 3, 14)
    },
}


def span(lo, hi):
    return Interval(np.array([lo], float), np.array([hi], float))


def ends(u):
    return u.lo.item(), u.hi.item()


def assert_holds(w, operation, a, b, computed):
    assert (w.lo <= w.hi).all()
    assert not ((computed < w.lo) | (computed > w.hi))[b != 0].any()
    for lo, hi, x, y in zip(*(column.tolist() for column in (*w, a, b)), strict=True):
        assert y == 0 or lo <= operation(Fraction(x), Fraction(y)) <= hi, (x, y)


@pytest.mark.parametrize("positive", [False, True], ids=["any sign", "positive"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_hold_exact_and_computed_values(name, dtype, positive, rng):
    m, (enclose, operation) = NumPyEngine(dtype), OPERATIONS[name]
    u, v = (random_intervals(rng, dtype, COUNT) for _ in range(2))
    if positive:
        u, v = (iv.clip(m, iv.absolute(m, w), m.tiny, INF) for w in (u, v))
    a, b = points_in(rng, u), points_in(rng, v)
    w = enclose(m, u, v)
    assert w.lo.dtype == w.hi.dtype == dtype
    assert_holds(w, operation, a, b, operation(a, b))


@pytest.mark.parametrize("name", ["add", "multiply", "divide"])
def test_operations_hold_where_subnormals_are_flushed(name, rng):
    m, (enclose, operation) = JaxEngine(np.float32), OPERATIONS[name]
    a, b = (awkward_numbers(rng, np.float32, COUNT) for _ in range(2))
    a, b = (np.where(abs(u) < m.tiny, 0, u) for u in (a, b))
    w, computed = jax.device_get(
        jax.jit(lambda a, b: (enclose(m, iv.point(a), iv.point(b)), operation(a, b)))(a, b)
    )
    assert_holds(w, operation, a, b, computed)


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_on_points_are_narrow(name):
    lo, hi = ends(OPERATIONS[name][0](M, span(-0.3, -0.3), span(1.7, 1.7)))
    assert hi - lo <= 32 * M.eps * abs(hi)


@pytest.mark.parametrize("dtype", DTYPES)
def test_rounding_outward_passes_the_neighbouring_floats(dtype, rng):
    m, u = NumPyEngine(dtype), awkward_numbers(rng, dtype, COUNT)
    assert (iv.down(m, u) <= np.nextafter(u, -INF)).all()
    assert (iv.up(m, u) >= np.nextafter(u, INF)).all()
    assert (iv.above(m, abs(u)) >= abs(u) * (1 + 1000 * m.eps) + m.tiny).all()


def test_what_overflowed_is_only_known_to_be_large():
    lo, hi = ends(iv.multiply(M, span(1e200, 1e200), span(1e200, 1e200)))
    assert 1e308 < lo < hi == INF
    assert ends(iv.add(M, span(-1e308, -1e308), span(-1e308, -1e308)))[1] > -INF


def test_signs_survive_underflow():
    small = span(1e-200, 1e-190)
    assert ends(iv.multiply(M, small, small))[0] == 0
    assert ends(iv.multiply(M, small, iv.negate(small)))[1] == 0
    assert ends(iv.power(M, iv.negate(small), 3))[1] == 0
    assert ends(iv.subtract(M, span(1, 1), span(0, 1)))[0] == 0
    assert ends(iv.offset(M, span(1, 1), small))[0] == 1
    assert ends(iv.offset(M, span(1, 1), iv.negate(small)))[1] == 1
    assert ends(iv.power(M, span(-1, 1), 2)) == (0, 1)


def test_zero_times_an_unbounded_number_is_zero():
    assert ends(iv.multiply(M, span(0, 0), span(-INF, INF))) == (0, 0)
    assert ends(iv.multiply(M, span(0, 1), span(1, INF))) == (0, INF)


@pytest.mark.parametrize(
    ("u", "expected"),
    [
        ((0.0, 2), (0.5, INF)),
        ((-0.0, 2), (0.5, INF)),
        ((-2, 0.0), (-INF, -0.5)),
        ((-1, 1), (-INF, INF)),
        ((0, 0), (-INF, INF)),
        ((2, INF), (0, 0.5)),
    ],
)
def test_reciprocals_at_zero_and_infinity(u, expected):
    assert ends(iv.reciprocal(M, span(*u))) == pytest.approx(expected, rel=1e-15, abs=0)


def test_hull_intersection_and_clipping():
    assert ends(iv.hull(M, span(0, 1), span(3, 4))) == (0, 4)
    assert ends(iv.intersect(M, span(0, 3), span(np.nan, 2))) == (0, 2)
    assert ends(iv.clip(M, span(-3, -2), 0, 1)) == (0, 0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1.0, 1e-38, 1e37])
def test_a_total_holds_the_sum_in_any_order(dtype, scale, rng):
    terms = (rng.normal(size=(40, 30)) * scale).astype(dtype)
    w = iv.total(NumPyEngine(dtype), iv.point(terms), (0,), len(terms))
    for lo, hi, column in zip(*(end.tolist() for end in w), terms.T, strict=True):
        assert lo <= sum(map(Fraction, column.tolist())) <= hi
        assert lo <= np.cumsum(np.sort(column))[-1] <= hi


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("op", ["add", "sub", "mul", "div", "sqrt"])
def test_a_result_that_is_called_exact_is_so(op, dtype, rng):
    def numbers():
        short = rng.integers(-(2**14), 2**14, COUNT) >> rng.integers(14, size=COUNT)
        return np.concatenate([awkward_numbers(rng, dtype, COUNT), short / 4]).astype(dtype)

    a, b = numbers(), numbers()
    value, exact = iv.exact_result(NumPyEngine(dtype), op, a, b)
    assert exact.sum() > 30
    for x, y, z in zip(*(map(Fraction, u[exact].tolist()) for u in (a, b, value)), strict=True):
        assert (
            z * z == x
            if op == "sqrt"
            else z == getattr(operator, op.replace("div", "truediv"))(x, y)
        )
