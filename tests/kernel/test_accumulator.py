"""Whatever a search proposes, the accumulator grants no false bound."""

from fractions import Fraction
from math import inf

import mpmath as mp
import numpy as np
import pytest

from batchquad.kernel import rule
from batchquad.kernel.accumulator import Accumulator, Split, rounded_sum
from batchquad.tracing.graph import apply
from tests.kernel.cases import P, X, cells_of, engine, members_of

RADII = (0.3, 0.65, 1.5)
DECAY = apply("exp", -P * X)
RATES = np.array([0.5, 1.0, 3.0])


def exact(a, b, p):
    with mp.workdps(40):
        return (mp.exp(-mp.mpf(p) * a) - mp.exp(-mp.mpf(p) * b)) / p


def begin(edges=(0, 2, 0.5), path=(0, 2, 1), capacity=400, backward=False, boxes=(RATES, RATES)):
    cells, members = cells_of(DECAY, edges, *boxes, path=path, lanes=len(RADII))
    accumulator = Accumulator(cells, members, rule.gauss(16, RADII), capacity)
    backward = np.broadcast_to(backward, (len(path) - 1, cells.count))
    return accumulator, accumulator.start(backward, np.ones(cells.count, bool))


def bounded(accumulator, mesh, rows=None):
    rows = np.arange(len(mesh.fresh)) if rows is None else rows
    return accumulator.bound(mesh, rows, np.ones(len(rows), bool))[0] if len(rows) else mesh


def thirds(mesh, shares=(0.25, 0.625)):
    lo, hi = mesh.pieces.lo, mesh.pieces.hi
    cuts = [np.where(hi < inf, lo + share * (hi - lo), lo + 20 * share) for share in shares]
    starts = np.stack([lo, *cuts])
    return Split(starts, np.stack([*cuts, hi]), np.zeros(starts.shape, bool))


def proven(accumulator, mesh, a=0, b=2):
    """Which cells are proven, having checked that those are right."""
    value, error, granted = (field[0, 0] for field in accumulator.total(mesh))
    for n in granted.nonzero()[0]:
        assert abs(exact(a, b, RATES[n]) - value[n]) <= error[n]
    return granted.tolist()


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("b", [2, -1, inf])
@pytest.mark.parametrize("backward", [False, True])
def test_an_honest_search_is_granted_a_tight_proof(b, backward):
    accumulator, mesh = begin((0, b, 0.5), backward=backward)
    for _ in range(3):
        mesh = accumulator.split(mesh, thirds(mesh))[0]
    mesh = bounded(accumulator, mesh)
    assert proven(accumulator, mesh, 0, b) == [True] * 3
    assert accumulator.total(mesh).error.max() < 1e-7


LIES = {
    "gap": lambda lo, hi: hi.__setitem__(0, 0.125),
    "gap of one float": lambda lo, hi: hi.__setitem__(0, np.nextafter(hi[0], 0)),
    "overlap": lambda lo, hi: lo.__setitem__(1, 0.125),
    "late start": lambda lo, hi: lo.__setitem__(0, 1e-300),
    "early start": lambda lo, hi: lo.__setitem__(0, -0.5),
    "early end": lambda lo, hi: hi.__setitem__(2, 0.9),
    "late end": lambda lo, hi: hi.__setitem__(2, inf),
    "a chain that turns back": lambda lo, hi: (hi.__setitem__(0, 0.9), lo.__setitem__(1, 0.9)),
    "a chain that leaves": lambda lo, hi: (hi.__setitem__(1, 3), lo.__setitem__(2, 3)),
    "NaN cut": lambda lo, hi: (hi.__setitem__(0, np.nan), lo.__setitem__(1, np.nan)),
    "three copies": lambda lo, hi: (lo.fill(0), hi.fill(1)),
    "no children": lambda lo, hi: (lo.fill(0), hi.fill(0)),
}


@pytest.mark.parametrize("lie", LIES)
def test_children_that_do_not_tile_forfeit_their_cell_for_good(lie):
    accumulator, mesh = begin()
    children, row = thirds(mesh), np.argmax(mesh.pieces.cell == 1)
    LIES[lie](children.lo[:, 0, row], children.hi[:, 0, row])
    mesh = accumulator.split(mesh, children)[0]
    assert proven(accumulator, bounded(accumulator, mesh)) == [True, False, True]
    mesh = accumulator.split(mesh, thirds(mesh))[0]
    assert proven(accumulator, bounded(accumulator, mesh)) == [True, False, True]


@pytest.mark.parametrize("path", [(0, 2), (2, 1), (1, 0), (1, 2, 0), (0, 0), (0, -1, 1), (0, 1, 2)])
def test_a_path_that_does_not_join_the_limits(path):
    accumulator, mesh = begin(path=path)
    assert proven(accumulator, bounded(accumulator, mesh)) == [False] * 3


@pytest.mark.parametrize("path", [(0, 2, 1), (0, 1, 0, 1), (0, 2, 2, 0, 3, 1), (0, 3, 2, 1, 1)])
def test_a_detour_is_still_the_integral(path):
    accumulator, mesh = begin((0, 2, -1, 5), path)
    assert proven(accumulator, bounded(accumulator, mesh)) == [True] * 3


@pytest.mark.parametrize("edges", [(0, 2, np.nan), (0, 2, inf), (0, 2, -inf)])
def test_a_path_through_an_edge_that_is_no_number(edges):
    accumulator, mesh = begin(edges)
    assert proven(accumulator, bounded(accumulator, mesh)) == [False] * 3


def test_the_whole_line_is_no_segment():
    cells, members = cells_of(apply("exp", -(X**2)), (-inf, inf), RATES, RATES, lanes=len(RADII))
    accumulator = Accumulator(cells, members, rule.gauss(16, RADII), 50)
    assert not accumulator.start(np.zeros((1, 3), bool), np.ones(3, bool)).covers.any()


def test_children_do_not_inherit_their_parents_bounds():
    accumulator, mesh = begin()
    mesh = bounded(accumulator, mesh)
    mesh = accumulator.split(mesh, thirds(mesh))[0]
    assert proven(accumulator, mesh) == [False] * 3
    mesh = bounded(accumulator, mesh, np.arange(1, len(mesh.fresh)))
    assert proven(accumulator, mesh) == [False, True, True]


@pytest.mark.parametrize("capacity", [5, 6, 17])
def test_rows_that_do_not_fit_are_missed(capacity):
    accumulator, mesh = begin(capacity=capacity)
    mesh = accumulator.split(mesh, thirds(mesh))[0]
    assert not proven(accumulator, bounded(accumulator, mesh))[2]


def test_members_outside_their_cell():
    accumulator, mesh = begin(boxes=(RATES, RATES + 0.25))
    mesh = bounded(accumulator, mesh)
    rates = RATES[:, None] + [0.125, 0.25, 0.2500001, -1e-9, np.nan, inf]
    others = members_of(accumulator.cells.chart, rates)
    nothing = np.full((6, *mesh.bound.radius.shape), np.nan)
    total = accumulator.add_up(mesh, others, nothing, np.full(nothing.shape[1:], inf))
    assert (total.proven[:, 0].T == [True, True, False, False, False, False]).all()
    for n, cell in np.ndindex(2, 3):
        assert abs(exact(0, 2, rates[cell, n]) - total.value[n, 0, cell]) <= total.error[n, 0, cell]


@pytest.mark.parametrize("b", [2, inf])
def test_random_searches(b, rng):
    """They cut anywhere, ask for log t anywhere, lie now and then, and leave rows unbounded."""
    granted = 0
    for _ in range(25):
        accumulator, mesh = begin((0, b, 0.5), backward=rng.random((2, 3)) < 0.5)
        for _ in range(3):
            lo, hi, flags = thirds(mesh, np.sort(rng.random(2) ** rng.choice([1, 30])))
            for ends in (lo, hi):
                wrong = rng.random(ends.shape) < 0.004
                ends[wrong] = rng.choice([0, 0.5, 1, -1, inf, np.nan], wrong.sum())
            mesh = accumulator.split(mesh, Split(lo, hi, rng.random(flags.shape) < 0.5))[0]
            rows = (mesh.fresh & (rng.random(len(mesh.fresh)) < 0.995)).nonzero()[0]
            mesh = bounded(accumulator, mesh, rng.permutation(rows))
            granted += sum(proven(accumulator, mesh, 0, b))
    assert 75 < granted < 225


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_sums_hold_the_exact_sum_and_are_tight(dtype, rng):
    info = np.finfo(dtype)
    for scale in (info.tiny, 1, info.max / 2**14, info.max / 300):
        terms = (rng.normal(size=400) * 10 ** rng.uniform(-9, 0, 400) * float(scale)).astype(dtype)
        terms[200:300] = -terms[100:200]
        groups = np.repeat([0, 1, 3], [100, 200, 100])
        value, error = rounded_sum(engine(dtype), terms, 0 * terms, groups, 4)
        for n in range(4):
            total = sum(map(Fraction, terms[groups == n].tolist()))
            assert abs(total - Fraction(float(value[n]))) <= float(error[n])
        if scale == 1:
            assert error[2] == 0 and (error <= 2 * info.eps * abs(value) + 1e7 * info.eps**2).all()
