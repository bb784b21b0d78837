"""The bound on one box that has tails or singular faces, against its exact integral."""

import mpmath as mp
import numpy as np
import pytest

from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.host import NumPyEngine
from batchquad.kernel.polynomials import Polynomial, with_squares_completed
from batchquad.kernel.regions import region_chart
from batchquad.kernel.wedges import by_wedges
from batchquad.tracing.graph import apply, operand, stack, variable

M, INF = NumPyEngine(np.float64), np.inf
X, Y, Z = map(variable, range(3))


def exp(u):
    return apply("exp", u)


def power(u, a):
    return apply("pow", u, a)


def bound(f, lo, hi):
    chart = region_chart(stack([f]), ((0, INF),) * len(lo))
    members, zero = Members(M, chart, {}), np.zeros(1, int)
    cells = Cells(chart, {}, np.array([[0], [1]]), members, Lanes(M, 0))
    lo, hi = np.c_[lo].astype(float), np.c_[hi].astype(float)
    with np.errstate(all="ignore"):
        return by_wedges(cells, Pieces(zero, zero, zero > 0, lo, hi, lo < 0))[1].item()


@pytest.mark.parametrize(
    ("f", "lo", "hi", "exact", "loss"),
    [
        (1 / (X**2 * Y**3), [2, 3], [INF, INF], 1 / 36, 4),  # Own factors that fall.
        (1 / (X + Y) ** 3, [2, 2], [INF, INF], 1 / 8, 20),  # A follower's volume rises.
        (
            exp(Y) * exp(-(X**2) - Y**2),
            [4, 4],
            [INF, INF],
            mp.pi / 4 * mp.exp(0.25) * mp.erfc(4) * mp.erfc(3.5),
            100,
        ),
        (exp(-X - Y), [8, 1], [INF, 2], mp.exp(-9) - mp.exp(-10), 3),  # A plain width.
        (exp(-X) * power(Y, -0.75), [8, 0], [INF, 1], 4 * mp.exp(-8), 1.2),  # A tail and an end.
        (power(X + Y, -1.5), [0, 0], [1, 1], 8 - 4 * 2**0.5, 2),  # The nearest end leads.
        (power(X, -0.75) + Y, [0, 0], [1, 1], 4.5, 2),  # One end leads alone.
        (1 / (X + Y + Z) ** 4, [1, 1, 1], [INF] * 3, 1 / 18, 60),
    ],
)
def test_it_is_above_the_integral_and_not_far(f, lo, hi, exact, loss):
    assert exact <= bound(f, lo, hi) <= loss * exact


@pytest.mark.parametrize(
    ("f", "lo", "hi"),
    [
        (1 / (X + Y) ** 2, [1, 1], [INF, INF]),
        (1 / (X**2 * Y), [1, 1], [INF, INF]),
        (exp(-X * Y), [1, 0], [INF, 1]),
        (exp(-(X**2) + 2 * X * Y - Y**2), [9, 9], [INF, INF]),
        (1 / (X + Y) ** 2, [0, 0], [1, 1]),
        (1 / X + Y, [0, 0], [1, 1]),
    ],
)
def test_it_is_infinite_if_the_integral_is(f, lo, hi):
    assert bound(f, lo, hi) == INF


def test_rewritten_polynomials_keep_their_values(rng):
    p = operand(0)
    known = {u: rng.uniform(0.1, 0.5, 20) for u in (X, Y, Z, p)}
    quadratic = exp(-(X**2) + p * X * Y - 0.3 * (Y - Z) ** 2 + Z / p - 2 * Z**2)
    radicand = 0.1 - X**2 / p - (apply("sqrt", 1 - X**2 / p**2 + 25) * (2 * Y - 0.3)) ** 2
    polynomial = Polynomial(radicand, 3)
    pairs = [(quadratic, with_squares_completed(quadratic, last)) for last in range(3)]
    for old, new in [*pairs, (radicand, polynomial.as_node(polynomial.above, polynomial.symbols))]:
        assert new is not old
        assert np.allclose(*evaluate(M, [old, new], known, 1), 1e-12, 0)
