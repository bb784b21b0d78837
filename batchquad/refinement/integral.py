"""A batch of integrals of one traced integrand, computed in JAX."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import MAX_RUN
from batchquad.evaluation.traced import fold_in_loop, sampler_of
from batchquad.proof.analysis import may_be_singular, takes_intervals
from batchquad.refinement import mesh, once
from batchquad.refinement.batch import Batch, in_blocks
from batchquad.refinement.lanes import Refiner
from batchquad.refinement.once import SameKindSums
from batchquad.refinement.once_proven import apply_with_proof
from batchquad.refinement.proven import ProvenAssessor
from batchquad.refinement.sampled import SampledAssessor
from batchquad.refinement.tally import Goal, Setup
from batchquad.result import Array, Enclosure, Guarantee
from batchquad.rules import Pair
from batchquad.tracing.elementary import quickened
from batchquad.tracing.fusion import together
from batchquad.tracing.program import Program
from batchquad.tracing.traced import Traced

# Lanes, integrals in a block, and the most numbers in any one array. A CPU's arrays have to stay
# in cache, where rows a power of two long would evict each other; an accelerator has to be filled.
_SIZES = {"cpu": (272, 2064, 2**18)}
_ACCELERATOR_SIZES = (2**15, 2**15, 2**25)


def block_size(platform: str, numbers_each: int) -> int:
    _, most, numbers = _SIZES.get(platform, _ACCELERATOR_SIZES)
    return max(min(most, numbers // max(numbers_each, 1)), 1)


def lane_count(platform: str, block: int) -> int:
    return min(_SIZES.get(platform, _ACCELERATOR_SIZES)[0], block)


class Build(NamedTuple):
    """What goes into the compiled code. Parts that are not needed are slow to compile."""

    platform: str
    probes: bool
    shares: bool
    defers: bool = False


@dataclass(frozen=True, eq=False)
class Integral:
    traced: Traced
    check: str
    scheme: Scheme
    once: Pair | None
    """The pair, if it is to be applied once."""

    @cached_property
    def key(self) -> Hashable:
        """Equal for integrals that compile to the same code."""
        return self.traced.key, self.check, self.scheme, self.once

    @property
    def components(self) -> int:
        return math.prod(self.traced.shape) * (2 if self.traced.is_complex else 1)

    @property
    def program(self) -> Program | None:
        """What the proofs run on; None if there are to be none."""
        return self.traced.program if self.check == "proof" else None

    @property
    def may_be_singular(self) -> bool:
        """Whether an integral between finite limits could need a probe."""
        return self.program is None or may_be_singular(self.program)

    def can_afford_sharing(self, goal: Goal) -> bool:
        return goal.max_evals >= 4 * mesh.MAX_PIECES * self.scheme.count

    def compute(
        self, batch: Batch, goal: Goal, build: Build
    ) -> tuple[Enclosure, SameKindSums | None]:
        """Real results of shape [batch, component]."""
        nodes, proves = self.scheme.count, self.program is not None
        block = block_size(build.platform, min(nodes, 4 * MAX_RUN) * self.traced.widest)
        if self.once is not None:
            return in_blocks(batch, block, partial(self._apply_once, self.once))
        setup = Setup(
            self.scheme.order, nodes, proves, build.probes, self.traced.is_complex, build.defers
        )
        assessor, lanes = partial(self._assessor, batch.batched), lane_count(build.platform, block)
        for_members = partial(assessor, quick=build.platform == "cpu")
        refiner = Refiner(assessor, for_members, self.components, goal, setup, lanes, block)
        return refiner.refine(batch, build.shares and self._has_neighbours(batch)), None

    def _has_neighbours(self, batch: Batch) -> bool:
        """Whether the integrals differ only by real numbers that an interval can stand for."""
        numbers = all(x.ndim == 1 and x.dtype == batch.a.dtype for x in batch.swept)
        provable = self.program is None or takes_intervals(self.program, batch.batched)
        return numbers and provable and not any(point.ndim for point in batch.points)

    def _assessor(
        self,
        batched: Sequence[bool],
        operands: Sequence[Array],
        hulls: Sequence[Any] | None = None,
        quick: bool = False,
    ) -> ProvenAssessor | SampledAssessor:
        """A `quick` one may give NaN where f is sound."""
        quicker = quickened(self.traced.program) if quick and self.traced.program else None
        sampler = sampler_of(quicker or self.program or self.traced, operands, batched)
        if self.program is None:
            return SampledAssessor(self.scheme, sampler, self.check == "assume", fold_in_loop)
        return ProvenAssessor.of(self.scheme, sampler, self.program, hulls or operands, batched)

    def _apply_once(self, pair: Pair, block: Batch) -> tuple[Enclosure, SameKindSums]:
        assessor, limits = self._assessor(block.batched, block.operands), block.limits

        def apply(ends: tuple[Array, Array]) -> once.Application:
            lo, hi = once.unless_endless(*ends)
            if isinstance(assessor, ProvenAssessor):
                return apply_with_proof(pair, assessor, lo, hi)
            return once.apply_by_samples(assessor, lo, hi, inside=bool(limits.points))

        cuts = once.edges(limits)
        if limits.points:
            parts = jax.lax.map(apply, (cuts[:-1], cuts[1:]))
        else:
            parts = jax.tree.map(partial(jnp.expand_dims, axis=0), apply((limits.a, limits.b)))
        best = Guarantee.CONDITIONAL if self.program is None else Guarantee.PROVEN
        found, sums = once.combine(parts, cuts, self.scheme.count, best, block.flipped)
        return jax.tree.map(jnp.transpose, together((block.vetted(found), sums)))
