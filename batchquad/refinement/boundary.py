"""The derivative of an integral by a limit: the integrand's value there (Leibniz)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp

from batchquad.evaluation.bounds import Bracket, choose, enclosure
from batchquad.evaluation.sums import epsilon, inset
from batchquad.evaluation.traced import over_batch, sampler_of
from batchquad.proof import interval as iv
from batchquad.proof.analysis import output_ranges
from batchquad.proof.interval import Interval
from batchquad.refinement.batch import Batch, in_blocks
from batchquad.refinement.integral import Build, block_size
from batchquad.refinement.proven import within
from batchquad.refinement.tally import Goal
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.tracing.traced import Traced


@dataclass(frozen=True, eq=False)
class Boundary:
    """f(b) or -f(a), approached from between the limits; zero at an infinite limit."""

    traced: Traced
    at_b: bool
    proves: bool

    @cached_property
    def key(self) -> Hashable:
        return self.traced.key, self.at_b, self.proves

    def compute(self, batch: Batch, goal: Goal, build: Build) -> tuple[Enclosure, None]:
        return in_blocks(
            batch, block_size(build.platform, self.traced.widest), self._on_block
        ), None

    def _range(self, x: Interval, operands: Sequence[Array]) -> Interval:
        assert self.traced.program is not None
        (span,) = output_ranges(self.traced.program, x, operands, is_open=True)
        return Interval(span.lo.reshape(-1), span.hi.reshape(-1))

    def _on_block(self, block: Batch) -> Enclosure:
        ends = (block.b, block.a) if self.at_b else (block.a, block.b)
        limit, other = (jnp.broadcast_to(end, (block.size,)) for end in ends)
        step = jnp.where(other == limit, 0, jnp.sign(other - limit)) * inset(limit, limit)
        sampler = sampler_of(self.traced, block.operands, block.batched)
        values, errors = sampler(jnp.stack([limit, limit + step, limit + 2 * step]))
        on, inside, farther = values
        # From just inside, a 0/0 has a value, and a jump on the limit shows its inner side.
        near = jnp.abs(inside - on) <= 4 * jnp.abs(farther - inside)
        value = jnp.where(near | jnp.isinf(on), on, inside)
        guess = 4 * (jnp.abs(farther - inside) + epsilon(value) * jnp.abs(value))
        guess = guess if errors is None else guess + errors[1]
        bracket, proven = Bracket(value, guess, guess), jnp.zeros(value.shape, bool)
        if self.proves:
            beside = jnp.where(step == 0, limit + inset(limit, limit), limit + 2 * step)
            piece = Interval(jnp.minimum(limit, beside), jnp.maximum(limit, beside))
            span = over_batch(self._range, block.operands, block.batched, piece)
            proven = iv.is_bounded(span) & jnp.isfinite(value)
            bracket = jax.tree.map(
                lambda a, b: jnp.where(proven, a, b), within(value, span), bracket
            )
        endless = jnp.isinf(limit)
        bracket = Bracket(*(jnp.where(endless, 0, field) for field in bracket))
        result = enclosure(
            bracket,
            choose(proven | (endless & self.proves), Guarantee.PROVEN, Guarantee.ESTIMATED),
            choose(jnp.isfinite(bracket.value), Status.OK, Status.NON_FINITE),
            jnp.full(block.size, 3, jnp.int32),
            jnp.full(block.size, not self.at_b),
        )
        infinite = jnp.isinf(bracket.value)
        signed = bracket.value if self.at_b else -bracket.value
        result = result._replace(estimate=jnp.where(infinite, signed, result.estimate))
        return jax.tree.map(jnp.transpose, block.vetted(result))
