"""Each claim about a piece, against antiderivatives in mpmath."""

from math import inf

import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from batchquad.kernel import piece, rule
from batchquad.kernel.cells import Pieces
from batchquad.tracing.graph import apply
from tests.kernel.cases import DTYPES, P, X, cells_of, engine, exactly, members_of

RADII = (0.3, 0.65, 1.5)
ROWS = 40
# Each row: f, its antiderivative, and the segment.
CASES = {
    "decay": (apply("exp", -P * X), lambda x, p: -mp.exp(-p * x) / p, (0.1, inf)),
    "power": (apply("pow", X, P - 1), lambda x, p: x**p / p, (0, 3)),
    "algebraic tail": (P / (P * P + X * X), lambda x, p: mp.atan(x / p), (-0.7, -inf)),
    "wave far out": (apply("cos", 9 * P * X), lambda x, p: mp.sin(9 * p * x) / (9 * p), (301, 300)),
    "kink": (apply("abs", X - P), lambda x, p: (x - p) * abs(x - p) / 2, (0, 2)),
    "logarithm": (apply("log", P * X), lambda x, p: x * mp.log(p * x) - x if x else 0, (0, 0.3)),
    "cancelling": ((X + 1000 * P) - 1000 * P, lambda x, p: x * x / 2, (0.1, 0.2)),
}


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"), mp.workdps(80):
        yield


def drawn(rng, dtype, endless):
    """Pieces of all widths, at the ends and inside, in t and in log t."""
    hi = 10 ** -rng.exponential(1.5, ROWS) * (30 if endless else 1)
    lo = hi * np.choose(
        rng.integers(0, 4, ROWS), [0, 1e-3, 0.5, 1 - 10 ** rng.uniform(-5, -1, ROWS)]
    )
    hi = np.where(endless & (rng.random(ROWS) < 0.2), inf, hi)
    backward, zero = (rng.random(ROWS) < 0.4) & (not endless), np.zeros(ROWS, int)
    return Pieces(zero, zero, backward, *np.array([[lo], [hi]], dtype), rng.random((1, ROWS)) < 0.5)


def mapped(edges, pieces, row):
    """x from t for a row, and dx/dt up to the row's direction."""
    a, b = map(mp.mpf, edges[::-1] if pieces.backward[row] else edges)
    scale = mp.sign(b) if mp.isinf(b) else b - a
    return lambda t: a + scale * mp.mpf(t), -scale if pieces.backward[row] else scale


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spread", [0, 0.01])
@pytest.mark.parametrize("name", CASES)
def test_range_and_rule_hold_for_every_member(name, spread, dtype, rng):
    m, (f, antiderivative, edges) = engine(dtype), CASES[name]
    p = m.array([[0.6, 0.6 + spread]])
    cells, _ = cells_of(f, edges, *p.T, lanes=len(RADII))
    pieces = drawn(rng, dtype, np.isinf(edges[1]))
    found = piece.bound_pieces(cells, pieces, RADII)
    claims = [(np.repeat(found.centre[0, :, None], 2, 1), found.by_range(m)[0])]
    for count in (2, 16):
        gauss = rule.gauss(count, RADII)
        values = piece.apply_rule(cells, pieces, members_of(cells.chart, p), [gauss])
        claims.append((values[0], found.by_rule(m, gauss)[0]))
    assert not found.fault.any()
    assert all(np.mean(error < inf) > 0.3 for _, error in claims)
    for row, member in np.ndindex(ROWS, 2):
        x, _ = mapped(edges, pieces, row)
        ends = [x(float(t[0, row])) for t in (pieces.lo, pieces.hi)]
        first, last = (antiderivative(end, mp.mpf(float(p[0, member]))) for end in ends)
        exact = first - last if pieces.backward[row] else last - first
        for value, error in claims:
            assert error[row] == inf or abs(exact - float(value[row, member])) <= float(error[row])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", CASES)
def test_noise_covers_misplaced_nodes_and_rounded_values(name, dtype, rng):
    m, (f, _, edges) = engine(dtype), CASES[name]
    p = m.array([0.6])
    cells, members = cells_of(f, edges, p, p, lanes=len(RADII))
    pieces = drawn(rng, dtype, np.isinf(edges[1]))
    found = piece.bound_pieces(cells, pieces, RADII)
    assert np.mean(found.noise < inf) > 0.3
    for s in (0.013, 0.37, 0.999):
        alone = rule.Rule(np.array([s]), np.ones(1), RADII, np.zeros(3), 1)
        values = piece.apply_rule(cells, pieces, members, [alone])[0, :, 0]
        for row in (found.noise[0] < inf).nonzero()[0]:
            lo, hi = (mp.mpf(float(t[0, row])) for t in (pieces.lo, pieces.hi))
            t = lo * (hi / lo) ** s if pieces.logarithmic[0, row] else lo + (hi - lo) * s
            slope = t * mp.log(hi / lo) if pieces.logarithmic[0, row] else hi - lo
            x, scale = mapped(edges, pieces, row)
            exact = exactly(f, {X: x(t), P: float(p[0])}) * slope * scale
            assert abs(exact) <= float(found.size[0, row])
            assert abs(exact - float(values[row])) <= float(found.rounding(m, alone)[0, row])


@pytest.mark.parametrize(
    ("f", "b", "limits", "fault"),
    [
        (1 / X, 1, (0, 0.5), bq.Status.DIVERGENT),
        (P / (1 + X), inf, (9, inf), bq.Status.DIVERGENT),
        (apply("sqrt", X - P), 1, (0.1, 0.2), bq.Status.NON_FINITE),
        (apply("sqrt", X - P), 1, (0.1, 0.9), 0),
        (1 / (X - P), 1, (0.1, 0.9), 0),
        (1 / (X * apply("log", X) ** 2), 1, (0, 0.5), 0),
        (apply("sin", X) / X, inf, (9, inf), 0),
    ],
)
def test_a_piece_without_a_bound_has_a_fault_only_on_evidence(f, b, limits, fault):
    p, zero = np.array([0.6]), np.zeros(1, int)
    cells, _ = cells_of(f, (0, b), p, p, lanes=len(RADII))
    pieces = Pieces(zero, zero, zero > 0, *np.array(limits, float)[:, None, None], zero[None] > 0)
    found = piece.bound_pieces(cells, pieces, RADII)
    assert found.fault.item() == fault and found.by_range(engine()).item() == inf
    assert found.by_rule(engine(), rule.gauss(16, RADII)).item() == inf
