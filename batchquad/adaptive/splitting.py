"""Where to cut a piece."""

from typing import NamedTuple

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.accumulator import Split
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.chart import Chart
from batchquad.kernel.engine import Engine
from batchquad.kernel.regions import axes_of
from batchquad.kernel.roots import switch_of
from batchquad.result import Array
from batchquad.tracing.graph import Node, variable

_SECANT_STEPS = 5
_LOGARITHMIC_RATIO = 3.5
"""A piece whose ends are further apart than this is integrated in log t."""


class Surroundings(NamedTuple):
    """What lies at the ends of each row's segment."""

    switch: Array
    singular: Array
    """Of its anchor."""
    far_root: Array
    resolution: Array
    """The step in t that moves x by one float at the anchor."""


def surroundings(cells: Cells, pieces: Pieces, axis: Array) -> Surroundings:
    xp, roots, cell = cells.m.xp, cells.chart.roots, pieces.cell
    if box := cells.chart.box:
        singular = xp.any((np.arange(len(pieces.lo))[:, None] == axis) & np.c_[[*box.singular]], 0)
        return Surroundings(cell < 0, singular & (cell >= 0), cell < 0, cells.m.array(0))
    anchor, far = cells.ends(pieces)
    start, finite = cells.places[anchor, cell], cells.units[far, cell] == 0
    resolution = (
        cells.m.eps * abs(start) / xp.where(finite, abs(cells.places[far, cell] - start), 1)
    )
    kinds = np.array([root[1:] for root in roots], bool).reshape(-1, 2, 1)
    if not kinds.any():
        return Surroundings(cell < 0, cell < 0, cell < 0, resolution)
    far_root = xp.any(cells.near(far, cell) & kinds.any(axis=1), axis=0) & finite
    switch, singular = xp.any(cells.near(anchor, cell)[:, None] & kinds, axis=0)
    return Surroundings(switch, singular, far_root, resolution)


def switches_along(chart: Chart, axis: int) -> list[Node]:
    return [u for u in chart.switches if not chart.box or axis in axes_of(chart.values)[u]]


def locate_switches(
    cells: Cells, pieces: Pieces, members: Members, axis: int = 0
) -> tuple[Array, Array]:
    """A t at which f changes branch, with its uncertainty, by the secant method; or NaN.

    Among many knots of a table it is the middle one.
    """
    m, xp, nodes = cells.m, cells.m.xp, switches_along(cells.chart, axis)
    known = {node: x[..., :1] for node, x in cells.values(pieces, members).items()}
    arguments = [switch_of(node) or node.args[-1] for node in nodes]
    rows = len(pieces.cell)

    def at(t: Array) -> list[Array]:
        found = evaluate.run(m, arguments, known | {variable(axis): t[..., None]}, 3)
        return [xp.broadcast_to(u, (*u.shape[:-3], len(t), rows, 1)) for u in found]

    def flat(arrays: list[Array]) -> Array:
        return xp.concat([xp.reshape(u, (-1, *u.shape[-3:-1])) for u in arrays])

    lo, hi = pieces.lo[axis], pieces.hi[axis]
    ends, levels = at(xp.stack([lo, hi])), []
    for node, u in zip(nodes, ends, strict=True):
        if node.op == "search":
            table = evaluate.filled(m, known[node.args[0]], node.args[0].shape, 3)
            counts = evaluate.search(m, table, u, node.detail)
            level = evaluate.lookup(
                m, table, xp.floor(xp.mean(counts, axis=-3, keepdims=True) - 0.25)
            )
        else:
            level = xp.round(xp.mean(u, axis=-3, keepdims=True)) * (node.op == "floor")
        levels.append(level)
    gaps = flat(ends) - (level := flat(levels))
    crosses = xp.sign(gaps[:, 0]) != xp.sign(gaps[:, 1])
    which, every = xp.argmax(crosses, axis=0), xp.arange(rows)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t0, t1, g0, g1 = state
        t = xp.where(g0 == g1, t1, xp.clip(t1 - g1 * (t1 - t0) / (g1 - g0), lo, hi))
        return count + 1, t1, t, g1, (flat(at(t[None])) - level)[which, 0, every]

    def again(state: tuple[Array, ...]) -> Array:
        return (state[0] < _SECANT_STEPS) & xp.any(abs(state[2] - state[1]) > 4 * m.eps * hi)

    start = xp.asarray(0), lo, hi, gaps[which, 0, every], gaps[which, 1, every]
    _, before, t, _, gap = m.loop(again, step, start)
    # Small steps alone do not show convergence: the secant also creeps where the gap is steep.
    converged = abs(gap) <= 0.1 * xp.minimum(abs(start[3]), abs(start[4])) + 64 * m.eps * abs(
        start[3] - start[4]
    )
    return xp.where(xp.any(crosses, axis=0) & converged, t, np.nan), abs(t - before)


class Cuts(NamedTuple):
    places: Array
    """[cut, row], in ascending order. Some may coincide, or lie at the piece's upper end."""
    graded: Array
    """Children that are wide go over to log t."""

    def where(self, m: Engine, chosen: Array, *places: Array) -> "Cuts":
        """With these few places in the `chosen` rows."""
        own = m.xp.stack(m.xp.broadcast_arrays(*places, chosen)[:-1])
        own = own[np.minimum(np.arange(len(self.places)), len(places) - 1)]
        return self._replace(places=m.xp.where(chosen, own, self.places))


def _even_cuts(
    m: Engine, piece: tuple[Array, ...], rough: Array, excess: Array, most: int
) -> Array:
    """Into as many equal parts as are likely to do. Halving a piece gains some four digits."""
    xp, (lo, hi, logarithmic) = m.xp, piece
    rank = m.array(np.arange(1, most)[:, None])
    if most > 3:
        ways = xp.minimum(2 + xp.floor(xp.log10(excess) / 4), most)
        ways = xp.where(rough & ~((excess > 1e12) & (excess < np.inf)), 4, ways)
        ways = xp.where(logarithmic, xp.minimum(ways, 3), ways)
    else:
        ways = xp.where(rough & (lo > 0) & ~logarithmic, m.array(3), 2)
    share = xp.minimum(rank / ways, 1)
    # The shorter parts of a piece in log t are those next to t = 1, where f has most to say.
    skewed = xp.where(hi <= 1, xp.sqrt(share), 1 - xp.sqrt(1 - share))
    in_log = lo * (hi / lo) ** xp.where(hi > 1e3 * lo, skewed, share)
    places = xp.where(share < 1, xp.where(logarithmic, in_log, lo + (hi - lo) * share), hi)
    if most > 3:  # Trouble beside an end is most often at it.
        halved = hi * 0.5 ** xp.maximum(ways - rank, 0)
        return xp.where((lo == 0) & (hi < 0.5) & rough, halved, places)
    return places


def _graded_cuts(m: Engine, hi: Array, singular: Array, excess: Array, most: int) -> Array:
    """Of a piece from 0, so that the children shrink ever faster towards it."""
    xp, count = m.xp, min(most - 1, 4)
    depth = xp.where(singular, xp.fmin(excess**-2, hi), hi)
    depth = xp.clip(xp.where(excess < np.inf, depth, xp.minimum(hi, m.eps**0.4)), m.eps, 1e-3)
    deep = xp.maximum(hi * xp.where(singular, depth, xp.maximum(hi, depth)), 2**32 * m.tiny)
    shallow = xp.where(hi > 1e-4, hi * xp.where(singular, 0.125, m.array(0.5)), deep)
    powers = (np.maximum(count - np.arange(1, most), 0)[:, None] / (count - 1)) ** 2
    return xp.where(deep < shallow, shallow * (deep / shallow) ** m.array(powers), deep)


def cut_points(
    m: Engine, piece: tuple[Array, ...], at: Surroundings, rough: Array, excess: Array, most: int
) -> Cuts:
    """For at most so many children, which is 3 or 6.

    A piece is `rough` if no rule resolves it, and its error is `excess` times too large.
    """
    xp, (lo, hi, logarithmic) = m.xp, piece
    places = _even_cuts(m, piece, rough, excess, most)
    # Towards an end that is singular, or has failed again and again, the pieces shrink fast.
    failed = hi < (0.01 if most > 3 else 0.1)
    graded = (lo == 0) & (hi < np.inf) & ((at.singular & rough) | failed)
    if not m.everywhere(~graded):
        places = xp.where(graded, _graded_cuts(m, hi, at.singular, excess, most), places)
    # So do those that all but reach it.
    beside = (lo > 0) & (hi > 1e3 * lo) & ~logarithmic & (rough | (hi < 0.1))
    places = xp.where(beside, hi * 0.125, places)
    # A tail moves out faster the further out it is.
    if not m.everywhere(~(tail := hi == np.inf)):
        steps = m.array(np.minimum(np.arange(1, most), 3)[:, None])
        rungs = xp.minimum(lo * xp.clip(lo**0.35, 3, 1e12) ** steps, m.largest / 64)
        places = xp.where(tail, xp.where(lo == 0, first_rungs(m, most), rungs), places)
    return Cuts(places, graded | beside | tail | logarithmic)


def first_rungs(m: Engine, most: int) -> Array:
    """Where a whole tail is cut."""
    return m.array(np.array([1, 8] if most < 6 else [1, 3, 8, 24, 72])[:, None])


def children_of(m: Engine, pieces: Pieces, axis: Array, cuts: Cuts, wanted: Array) -> Split:
    """Rows that are not `wanted` stay whole, as their own first child."""
    xp, along = m.xp, np.arange(len(pieces.lo))[:, None] == axis
    inside = xp.minimum(xp.maximum(cuts.places[:, None], pieces.lo), pieces.hi)
    inside = xp.where(wanted, inside, pieces.hi)
    lo = xp.where(along, xp.concat([pieces.lo[None], inside]), pieces.lo)
    hi = xp.where(along, xp.concat([inside, pieces.hi[None]]), pieces.hi)
    wide = cuts.graded & (lo > 0) & (hi < np.inf) & (hi > _LOGARITHMIC_RATIO * lo)
    return Split(lo, hi, xp.where(along, wide, pieces.logarithmic))
