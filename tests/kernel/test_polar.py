"""Each bound on a complex step, against Arb, at the corners of its arguments and their discs."""

import operator
from typing import NamedTuple

import numpy as np
import pytest
from flint import acb, arb, ctx

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel import polar
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.interval import Interval
from tests.kernel.truth import DTYPES, awkward_numbers, points_in

ROWS = 250
UNIT = acb(0, 1)


class Number(NamedTuple):
    """In each row a value, the continuation of u + i v, and the conjugate of that of u - i v."""

    bound: polar.Polar
    rows: list[tuple[acb, acb, acb]]


def part(m, rng, wild):
    size = awkward_numbers(rng, m.dtype, ROWS) if wild else rng.normal(size=ROWS) ** 3
    other = np.nan_to_num(
        size * (1 + rng.choice([0, 1e-3, 0.3, 2, -1, -1.5], ROWS) * rng.random(ROWS) ** 0.1)
    )
    ends = np.nan_to_num(m.array([size, other]))
    span = Interval(ends.min(axis=0), ends.max(axis=0))
    point, ratio = points_in(rng, span), rng.choice([0, m.tiny**0.6, 1e-3, 0.05, 0.3], ROWS)
    turn = np.where(rng.random(ROWS) < 0.7, rng.integers(4, size=ROWS), 4 * rng.random(ROWS))
    moved = [
        acb(float(x)) * (1 + acb(0.9999 * r * 1j**t))
        for x, r, t in zip(point, ratio, turn, strict=True)
    ]
    drift = m.array(ratio * abs(ends).max(axis=0)) + m.tiny
    relative = np.where(rng.random(ROWS) < 0.8, ratio_to_logarithm(m, m.array(ratio)), np.inf)
    return Bound(span, drift, relative), [acb(float(x)) for x in point], moved


def leaf(m, rng, wild=False):
    (u, *real), (v, *imag) = part(m, rng, wild), part(m, rng, wild)
    rows = [
        (a + UNIT * b, c + UNIT * d, (c - UNIT * d).conjugate())
        for a, c, b, d in zip(*real, *imag, strict=True)
    ]
    return Number(polar.closed(m, polar.of_parts(m, u, v)), rows)


def real_leaf(m, rng, wild=False):
    u, points, moved = part(m, rng, wild)
    rows = [(a, c, c.conjugate()) for a, c in zip(points, moved, strict=True)]
    return Number(polar.closed(m, polar.of_real(m, u)), rows)


def stepped(m, function, exact, *args):
    rows = [tuple(map(exact, *each)) for each in zip(*(z.rows for z in args), strict=True)]
    return Number(polar.closed(m, function(m, *(z.bound for z in args))), rows)


def continued(m, function, exact, z):
    """A root or a logarithm. The branch is lost in a row whose argument may turn by too much."""
    lost = np.broadcast_to(~(z.bound.relative < 3), ROWS)
    rows = [
        tuple(
            acb("nan") if gone and n else exact(row[0], w / row[0] if n else acb(1))
            for n, w in enumerate(row)
        )
        for row, gone in zip(z.rows, lost, strict=True)
    ]
    return Number(polar.closed(m, function(m, z.bound)), rows)


def turned(m, z, quarters, conjugate):
    rows = [[w.conjugate() for w in row] if conjugate else row for row in z.rows]
    rows = [tuple(w * UNIT**quarters for w in row) for row in rows]
    return Number(polar.turned(m, z.bound, quarters, conjugate), rows)


def reflected(m, t):
    one = Bound(Interval(m.array(1), m.array(1)), m.array(0), m.array(0))
    shifted = polar.closed(m, polar.add(m, polar.closed(m, polar.of_real(m, one)), t.bound))
    return stepped(m, lambda m, t: polar.reflection(m, t, shifted), lambda t: (1 - t) / (1 + t), t)


def met(m, z, w):
    total = stepped(m, polar.add, operator.add, z, w)
    again = stepped(m, polar.add, operator.add, total, turned(m, w, 2, False))
    return Number(polar.meet(m, again.bound, z.bound), z.rows)


STEPS = {
    "leaf": lambda m, new, real: new(),
    "real": lambda m, new, real: real(),
    "add": lambda m, new, real: stepped(m, polar.add, operator.add, new(), new()),
    "multiply": lambda m, new, real: stepped(m, polar.multiply, operator.mul, new(), new()),
    "scale": lambda m, new, real: stepped(m, polar.scale, operator.mul, new(), real()),
    "divide": lambda m, new, real: stepped(m, polar.divide, operator.truediv, new(), new()),
    "exp": lambda m, new, real: stepped(m, polar.exp, acb.exp, new()),
    "sqrt": lambda m, new, real: continued(m, polar.sqrt, lambda z, r: z.sqrt() * r.sqrt(), new()),
    "log": lambda m, new, real: continued(m, polar.log, lambda z, r: z.log() + r.log(), new()),
    "negative": lambda m, new, real: turned(m, new(), 2, False),
    "swapped": lambda m, new, real: turned(m, new(), 1, True),
    "clockwise": lambda m, new, real: turned(m, new(), 3, False),
    "reflection": lambda m, new, real: reflected(m, new()),
    "meet": lambda m, new, real: met(m, new(), new()),
}


def assert_claims(m, z):
    """Returns the share of rows with a finite drift. A comparison with NaN is false."""
    fields = [*(end for span in z.bound[:4] for end in span), *z.bound[4:]]
    assert {np.result_type(field, m.dtype) for field in fields} == {m.dtype}
    table = np.array([np.broadcast_to(field, ROWS) for field in fields], float).T
    for (value, *moved), row in zip(z.rows, table.tolist(), strict=True):
        if not value.is_finite():
            continue
        case, (drift, ratio, relative, left, right) = (value, moved, row), map(arb, row[8:])
        for n, x in enumerate((value.real, value.imag, abs(value))):
            assert not (x < row[2 * n] or x > row[2 * n + 1]), case
        lo, hi = map(arb, row[6:8])
        if hi - lo < 6 and abs(value) > 0:
            assert not abs((value * (-UNIT * (lo + hi) / 2).exp()).arg()) > (hi - lo) / 2, case
        for w in moved:
            assert not (abs(w - value) > drift or abs(w - value) > ratio * abs(value)), case
            assert not abs((w / value).log()) > relative, case
            assert not (w.real < -left or w.real > right), case
    return np.mean(table[:, 8] < np.inf)


@pytest.fixture(autouse=True)
def _arithmetic():
    with np.errstate(all="ignore"), ctx.workprec(900):
        yield


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.parametrize("name", STEPS)
def test_one_step(name, wild, dtype, rng):
    m = NumPyEngine(dtype)
    z = STEPS[name](m, lambda: leaf(m, rng, wild), lambda: real_leaf(m, rng, wild))
    assert assert_claims(m, z) > 0.3


@pytest.mark.parametrize("outer", list(STEPS)[2:])
def test_each_step_of_each_other(outer, rng):
    for inner, dtype in zip(STEPS.values(), DTYPES * len(STEPS), strict=False):
        m = NumPyEngine(dtype)

        def real(m=m):
            return real_leaf(m, rng)

        def new(m=m, inner=inner):
            return inner(m, lambda: leaf(m, rng), real)

        assert_claims(m, STEPS[outer](m, new, real))
