"""The members of cells, integrated on their cells' meshes.

A member that misses its tolerance there is left to be refined on its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.evaluation.bounds import Bracket, codes, enclosure, reported_error
from batchquad.evaluation.ends import SAMPLES, guess_vanished_tail
from batchquad.evaluation.sums import epsilon, tiny
from batchquad.refinement.batch import Batch
from batchquad.refinement.mesh import MAX_PIECES, Mesh, Piece
from batchquad.refinement.proven import ProvenAssessor, is_resolved
from batchquad.refinement.sampled import SampledAssessor
from batchquad.refinement.tally import Goal, Setup, tolerance
from batchquad.refinement.verdict import Verdict
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.tracing.fusion import together


def _by_proof(assessor: ProvenAssessor, piece: Piece, lo: Array, hi: Array) -> tuple[Array, ...]:
    """A member's value, error and guarantee on its part [lo, hi] of a piece."""
    whole = jnp.abs(piece.stop - piece.start)
    share = jnp.minimum((hi - lo) / whole, 1) + tiny(lo)
    error = assessor.error_of_member(piece.value, piece.error) * share
    error = jnp.where(is_resolved(lo, hi), error + jnp.where(error == 0, 0, 4 * tiny(lo)), jnp.inf)
    value = jnp.where(piece.probed, piece.value, assessor.apply_rule(lo, hi))
    return value, jnp.where(piece.probed, piece.error, error), codes(Guarantee.PROVEN, value)


def _by_samples(
    assessor: SampledAssessor, piece: Piece, lo: Array, hi: Array, probes: bool
) -> tuple[Array, ...]:
    def summary(verdict: Verdict) -> tuple[Array, ...]:
        return together((verdict.bracket.value, verdict.bracket.error, verdict.guarantee))

    def with_probes() -> tuple[Array, ...]:
        error = guess_vanished_tail(assessor.sampler, piece.start, piece.stop)
        probes = lax.cond(
            jnp.all(~piece.probed | ((piece.value == 0) & (error < jnp.inf))),
            lambda: (nothing[0], error, nothing[2]),
            lambda: summary(assessor.probe(piece.start, piece.stop, piece.probed)),
        )
        return tuple(jnp.where(piece.probed, a, b) for a, b in zip(probes, regular, strict=True))

    if not probes:
        return summary(assessor.regular(lo, hi))
    zero = jnp.zeros_like(piece.value)
    nothing = zero, zero, codes(Guarantee.ESTIMATED, zero)
    regular = lax.cond(
        jnp.all(piece.probed), lambda: nothing, lambda: summary(assessor.regular(lo, hi))
    )
    return lax.cond(jnp.any(piece.probed), with_probes, lambda: regular)


def evaluate(
    mesh: Mesh,
    assessor_for: Callable[..., Any],
    goal: Goal,
    setup: Setup,
    block: Batch,
    cell: Array,
) -> tuple[Enclosure, Array]:
    """Results [block, component] on the cells' meshes, and which integrals they do not settle."""
    assessor, (a, b, _) = assessor_for(block.operands), block.limits
    count = mesh.count.at[cell].get(mode="fill", fill_value=MAX_PIECES + 1)
    shared = (count <= MAX_PIECES) & (a <= b)  # A NaN limit leaves its cell without pieces.
    count, eps = jnp.where(shared, count, 0), epsilon(a)

    def add_piece(row: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        total, error, guarantee, evaluations = sums
        # From the last piece back, so that the cells' tails, slow to sample, come in one round.
        place = jnp.maximum(count - 1 - row, 0) * len(mesh.count) + cell
        piece = jax.tree.map(
            lambda rows: rows.reshape(-1, *rows.shape[2:]).at[place].get(mode="clip").T, mesh.pieces
        )
        piece = piece._replace(probed=piece.probed & (row < count) & setup.probes)
        first, last = jnp.minimum(piece.start, piece.stop), jnp.maximum(piece.start, piece.stop)
        # What is known of a singular piece holds only for the whole of it.
        cut = piece.probed & ((a > first) | (b < last))
        cut, lo, hi = together((cut, jnp.maximum(first, a), jnp.minimum(last, b)))
        if isinstance(assessor, ProvenAssessor):
            value, bound, backing = _by_proof(assessor, piece, lo, hi)
        else:
            value, bound, backing = _by_samples(assessor, piece, lo, hi, setup.probes)
        used = (row < count) & (lo < hi)
        total = total + jnp.where(used, value, 0)
        bound = jnp.where(cut, jnp.inf, bound) + eps * jnp.abs(total) + eps * jnp.abs(value)
        cost = jnp.where(piece.probed, 0 if setup.proves else SAMPLES, setup.nodes)
        return together(
            (
                total,
                jnp.where(used, (error + bound) * (1 + 2 * eps), error),
                jnp.where(used, jnp.minimum(guarantee, backing), guarantee),
                evaluations + jnp.where(used, cost, 0).astype(jnp.int32),
            )
        )

    zero = jnp.zeros((mesh.pieces.value.shape[-1], block.size), a.dtype)
    best = Guarantee.PROVEN if setup.proves else Guarantee.CONDITIONAL
    start = zero, zero, codes(best, zero), jnp.zeros(block.size, jnp.int32)
    total, error, guarantee, evaluations = lax.fori_loop(
        jnp.int32(0), count.max(), add_piece, start
    )
    bracket = Bracket(total, error, error)
    met = (reported_error(bracket) <= tolerance(total, goal, setup)) & jnp.isfinite(total)
    if not setup.proves:
        met &= jnp.any(total != 0, axis=0)  # Samples that are all zero call for a closer look.
    found = enclosure(bracket, guarantee, codes(Status.OK, total), evaluations, block.flipped)
    found, left = together((block.vetted(found), ~(shared & jnp.all(met, axis=0))))
    return jax.tree.map(jnp.transpose, found), left
