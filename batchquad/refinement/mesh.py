"""One mesh, and one proof, shared by all the members of a cell.

The cell is walked as if it were a single integral whose parameters are intervals. What is proven
of a piece then holds for every member, on the piece and on any part of it, and members have only
to evaluate the rule. Without a proof, the walk is that of the cell's centre, and each member
judges the pieces by its own samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from batchquad.evaluation.bounds import Bracket
from batchquad.evaluation.sums import epsilon
from batchquad.refinement.stepper import Pass
from batchquad.refinement.tally import Goal, Setup
from batchquad.refinement.walk import REGULAR
from batchquad.result import Array, Guarantee, Status
from batchquad.tracing.fusion import together

MAX_PIECES = 64
MAX_STEPS = 160
_COST_ALONE = 8
"""What a piece costs an integral that is refined on its own, in pieces of a shared mesh."""


class Piece(NamedTuple):
    start: Array
    """In a probed piece, the singular end."""
    stop: Array
    probed: Array
    value: Array
    error: Array


class Mesh(NamedTuple):
    pieces: Piece
    """Each field is [piece, cell], and `value` and `error` have a last axis of components."""
    count: Array
    """Pieces in each cell; more than `MAX_PIECES` if its mesh cannot be used."""


def empty_mesh(cells: int, components: int, dtype: jnp.dtype) -> Mesh:
    edge, bound = (
        jnp.zeros((MAX_PIECES, cells), dtype),
        jnp.zeros((MAX_PIECES, cells, components), dtype),
    )
    return Mesh(Piece(edge, edge, edge != 0, bound, bound), jnp.zeros(cells, jnp.int32))


def goal_for_cells(goal: Goal, setup: Setup) -> Goal:
    """Tighter than asked, since a member's integral may be smaller than the centre's."""
    floor = jnp.minimum(goal.rtol / 8, 128 * epsilon(goal.rtol))
    return Goal(jnp.maximum(goal.rtol / 32, floor), goal.atol / 8, MAX_STEPS * setup.nodes)


def record(mesh: Mesh, before: Pass, after: Pass, bracket: Bracket, proves: bool) -> Mesh:
    """Notes the pieces that a step took."""
    walk, taken = before.walk, after.pieces > before.pieces
    probed = walk.mode != REGULAR
    start, stop = (jnp.where(probed, *ends) for ends in zip(walk.probed, walk.piece, strict=True))
    unproven = jnp.any(after.tally.guarantee != int(Guarantee.PROVEN), axis=0) & proves
    failed = jnp.any(after.fault != int(Status.OK), axis=0) | after.starved
    count = jnp.where(after.fading.skipping | unproven | failed, MAX_PIECES + 1, mesh.count + taken)
    row = jnp.where(taken, mesh.count, MAX_PIECES)
    start, stop, probed, row, count = together((start, stop, probed, row, count))
    piece = Piece(start, stop, probed, bracket.value.T, bracket.error.T)
    cells = jnp.arange(len(row), dtype=row.dtype)
    pieces = jax.tree.map(
        lambda rows, new: rows.at[row, cells].set(new, mode="drop"), mesh.pieces, piece
    )
    return Mesh(pieces, count)


def worthwhile(mesh: Mesh, members: Array) -> Mesh:
    """Gives up the longest meshes where that is quicker: a block runs as long as its longest."""
    caps = jnp.arange(MAX_PIECES + 1, dtype=jnp.int32)
    work = members.astype(jnp.float32) * jnp.minimum(mesh.count, MAX_PIECES) * _COST_ALONE
    alone = jnp.sum(jnp.where(mesh.count > caps[:, None], work, 0), axis=1)
    cap = jnp.argmin(caps * jnp.sum(members).astype(jnp.float32) + alone)
    return mesh._replace(count=jnp.where(mesh.count > cap, MAX_PIECES + 1, mesh.count))
