"""Along which variable to cut a box."""

import numpy as np

from batchquad.adaptive import splitting
from batchquad.kernel import evaluate
from batchquad.kernel.accumulator import Accumulator
from batchquad.kernel.cells import Cells, Members, Pieces
from batchquad.kernel.interval import INF
from batchquad.kernel.piece import PieceBound, place_nodes
from batchquad.result import Array
from batchquad.tracing.graph import variable

_NEAR_FACES = 0.01, 0.99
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
    rough = rough | xp.all(bound.noise == INF, axis=0)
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
