"""A batch of integrals of one traced integrand, computed in JAX."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import MAX_RUN
from batchquad.evaluation.traced import fold_in_loop, sampler_of
from batchquad.refinement import once
from batchquad.refinement.lanes import Batch, in_blocks, refine
from batchquad.refinement.once import SameKindSums
from batchquad.refinement.once_proven import apply_with_proof
from batchquad.refinement.proven import ProvenAssessor
from batchquad.refinement.sampled import SampledAssessor
from batchquad.refinement.stepper import Goal, Setup
from batchquad.refinement.verdict import Assessor
from batchquad.refinement.walk import Limits
from batchquad.result import Array, Enclosure, Guarantee
from batchquad.rules import Pair
from batchquad.tracing.traced import Traced

# Integrals at a time, and the most numbers in any one array: a CPU's block has to stay in cache,
# and an accelerator's has to fill it.
_BLOCKS = {"cpu": (256, 2**18)}
_ACCELERATOR_BLOCK = (2**15, 2**25)


def block_size(platform: str, numbers_each: int) -> int:
    most, numbers = _BLOCKS.get(platform, _ACCELERATOR_BLOCK)
    return max(min(most, numbers // max(numbers_each, 1)), 1)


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

    def compute(
        self, batch: Batch, goal: Goal, probes: bool, platform: str
    ) -> tuple[Enclosure, SameKindSums | None]:
        """Real results of shape [batch, component]."""
        nodes = self.scheme.count
        block = block_size(platform, min(nodes, 4 * MAX_RUN) * self.traced.widest)
        if self.once is not None:
            return in_blocks(batch, block, partial(self._apply_once, batch))
        setup = Setup(
            self.scheme.order, nodes, self.check == "proof", probes, self.traced.is_complex
        )
        return refine(
            batch, partial(self._assessor, batch), self.components, goal, setup, block
        ), None

    def _assessor(self, batch: Batch, operands: list[Array]) -> Assessor:
        sampler = sampler_of(self.traced, self.check == "proof", operands, batch.batched)
        if self.check != "proof":
            return SampledAssessor(self.scheme, sampler, self.check == "assume", fold_in_loop)
        assert self.traced.program is not None
        return ProvenAssessor(self.scheme, sampler, self.traced.program, operands, batch.batched)

    def _apply_once(
        self, batch: Batch, limits: Limits, flipped: Array, operands: list[Array]
    ) -> Any:
        proves = self.check == "proof"
        sampler = sampler_of(self.traced, proves, operands, batch.batched)

        def apply(ends: tuple[Array, Array]) -> once.Application:
            lo, hi = once.unless_endless(*ends)
            if not proves:
                return once.apply_by_samples(
                    self.scheme, sampler, lo, hi,
                    assume=self.check == "assume", inside=bool(limits.points), fold=fold_in_loop,
                )  # fmt: skip
            assert self.once is not None and self.traced.program is not None
            return apply_with_proof(
                self.once,
                sampler,
                self.traced.program,
                operands,
                batch.batched,
                fold_in_loop,
                lo,
                hi,
            )

        cuts = once.edges(limits)
        if limits.points:
            parts = jax.lax.map(apply, (cuts[:-1], cuts[1:]))
        else:
            parts = jax.tree.map(partial(jnp.expand_dims, axis=0), apply((limits.a, limits.b)))
        best = Guarantee.PROVEN if proves else Guarantee.CONDITIONAL
        return once.combine(parts, cuts, self.scheme.count, best, flipped)
