"""What the search needs of a box: along which variable to cut it, and where f is greatest."""

import math

import numpy as np

from batchquad.adaptive import splitting
from batchquad.kernel import evaluate
from batchquad.kernel.accumulator import Accumulator
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF
from batchquad.kernel.piece import PieceBound, place_nodes
from batchquad.result import Array, Ranges
from batchquad.tracing.graph import Node, variable

_NEAR_FACES = 0.01, 0.99
_MOST_STEPS = 100
_FAR = 20
"""The greatest value is sought up to the sinh of this."""
_BY_WIDTH = 0.02
"""The share of f's size by which it is taken to change along the widest variable, at least."""


def _changes(cells: Cells, pieces: Pieces, members: Members) -> tuple[Array]:
    """How much f seems to change along each variable, from the centre to the faces."""
    m, xp, count = cells.m, cells.m.xp, len(pieces.lo)
    known = {node: x[..., :1] for node, x in cells.values(pieces, members).items()}
    for axis, own in enumerate(np.eye(count, dtype=bool)):
        shares = np.concatenate([[0.5], *(np.where(own, near, 0.5) for near in _NEAR_FACES)])
        piece = pieces.lo[axis], pieces.hi[axis], pieces.logarithmic[axis]
        known[variable(axis)] = place_nodes(m, piece, m.array(shares[:, None]))[0][..., None]
    (f,) = evaluate.run(m, [cells.chart.values], known, 3)
    f = xp.broadcast_to(f, (len(f), 1 + 2 * count, len(pieces.cell), 1))[..., 0]
    change = xp.max(abs(f[:, 1 : 1 + count] - f[:, :1]) + abs(f[:, 1 + count :] - f[:, :1]), axis=0)
    change = xp.fmin(change / (xp.max(abs(f), axis=(0, 1)) + m.tiny), 2)
    widths = (pieces.hi - pieces.lo) / xp.maximum(pieces.hi, 1)
    return (change + _BY_WIDTH * widths / xp.max(widths, axis=0),)


def aim(
    accumulator: Accumulator, pieces: Pieces, bound: PieceBound, valid: Array
) -> tuple[Array, Array, Array]:
    """The variable to cut, and a t at which f changes branch along it, with its uncertainty.

    It is the nearest tail; else one that holds a switch; else the one whose rule errs most; and
    among those that no rule resolves, the one along which f changes most.
    """
    m, xp, cells, members = accumulator.m, accumulator.m.xp, accumulator.cells, accumulator.members
    errors = xp.max(bound.truncation(m, accumulator.rule.factors[:, None, None]), axis=1)
    rough, tails = errors == INF, pieces.hi == INF
    finite = valid & ~xp.any(tails, axis=0)
    (changes,) = m.where_needed(
        finite & ((xp.sum(rough, axis=0) > 1) | xp.all(bound.noise == INF, axis=0)),
        lambda rows: _changes(cells, pieces.at(rows), members),
        (xp.zeros((len(errors), 1), m.dtype),),
    )
    rough = rough | (xp.all(bound.noise == INF, axis=0) & ~xp.any(rough, axis=0))
    # A singular face comes first, unless cuts beside it have not brought a bound.
    helps = xp.all(bound.by_range(m) < INF, axis=0) | (pieces.hi > 0.01)
    faces = np.c_[[*cells.chart.box.singular]] & (pieces.lo == 0) & helps  # type: ignore[union-attr]
    changes = xp.where(faces, 3 + pieces.hi**0.01, changes)
    score = xp.where(rough, 1e3 * (1 + changes), xp.log(errors))
    axis = xp.argmax(xp.where(tails, 1e5 - xp.log1p(pieces.lo), score), axis=0)
    unknown = xp.full(1, np.nan, m.dtype)
    switch = margin = unknown + m.array(0) * pieces.cell
    for n in range(len(errors)):
        if splitting.switches_along(cells.chart, n):
            place, doubt = m.where_needed(
                finite & rough[n],
                lambda rows, n=n: splitting.locate_switches(cells, pieces.at(rows), members, n),  # type: ignore[misc]
                (unknown, unknown),
            )
            found = 8 * (doubt + 16 * m.eps * pieces.hi[n]) < pieces.hi[n] - pieces.lo[n]
            found = found & ~xp.isnan(place)
            axis, switch = xp.where(found, n, axis), xp.where(found, place, switch)
            margin = xp.where(found, doubt, margin)
    return xp.astype(axis, np.int32), xp.astype(switch, m.dtype), xp.astype(margin, m.dtype)


def peak(m: Engine, output: Node, known: dict[Node, Array], ranges: Ranges, size: int) -> Array:
    """Roughly the greatest value of each entry over a region, as [member, *shape of the output].

    A grid follows its best point, and shrinks unless that lies on its rim. `known` holds the
    operands as [*shape, 1, 1, member].
    """
    xp, count, side = m.xp, math.prod(output.shape), 9 if len(ranges) == 2 else 5
    grid = m.array(
        np.indices([side] * len(ranges)).reshape(len(ranges), 1, -1, 1) * 2 / (side - 1) - 1
    )
    first, own = (
        m.array([-1.0 if lo else 0.0 for lo, _ in ranges])[:, None, None, None],
        np.arange(count),
    )

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, centre, reach, *_ = state
        places = xp.clip(centre + reach * grid, first + m.eps, 1 - m.eps)
        at = {
            variable(n): places[n] if hi == 1 else xp.sinh(_FAR * places[n])
            for n, (_, hi) in enumerate(ranges)
        }
        (f,) = evaluate.evaluate(m, [output], known | at, 3)
        f = xp.broadcast_to(f, (*output.shape, *places.shape[1:])).reshape(count, *places.shape[1:])
        f = xp.where(xp.isfinite(f[own, own]), f[own, own], -INF)
        best = xp.take_along_axis(places, xp.argmax(f, axis=1, keepdims=True)[None], axis=2)
        top = xp.max(f, axis=1)
        moved = xp.max(abs(best - centre), axis=0) > 0.9 * reach
        reach = xp.where(
            moved & (top > state[3])[:, None], xp.minimum(1.5 * reach, 0.5), 0.5 * reach
        )
        return steps + 1, best, reach, top, top - xp.min(f, axis=1)

    def is_steep(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_STEPS) & xp.any(~(state[4] < 16))

    nothing = xp.zeros((count, size), m.dtype)
    centre = 0.5 * (1 + first) + nothing[:, None]
    start = xp.asarray(0), centre, nothing[:, None] + 0.5, nothing - INF, nothing + INF
    top = m.loop(is_steep, step, start)[3]
    return xp.where(top > -INF, top, 0).T.reshape(size, *output.shape)
