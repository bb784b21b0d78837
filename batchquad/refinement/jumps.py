"""What moving jumps add to the derivative of an integral.

If f jumps at x*, the integral gains (f(x*-) - f(x*+)) dx*/dp. With v the velocity of the switch
that is zero there, that is the fall of the carrier H = f v across the jump. Bisection on the
switches' ranges finds each zone [l, r], a few floating-point steps wide, outside which no branch
changes. The fall is then H(l) - H(r) plus the integral of H' over the zone.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.evaluation.bounds import choose, enclosure
from batchquad.evaluation.traced import as_components, over_batch
from batchquad.proof import interval as iv
from batchquad.proof.analysis import output_ranges
from batchquad.proof.interval import Interval
from batchquad.refinement.batch import Batch, in_blocks
from batchquad.refinement.integral import Build, block_size
from batchquad.refinement.proven import times_width, within
from batchquad.refinement.tally import Goal
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.tracing.partials import jacobian, velocities
from batchquad.tracing.switches import Switches
from batchquad.tracing.traced import Traced

MAX_STEPS = 2**17
"""Of bisection for one integral; a jump takes about 80."""


class _Search(NamedTuple):
    """All up to `lo` is accounted for, and no switch is in doubt at `lo` itself."""

    lo: Array
    hi: Array
    wall: Array
    blur: Array
    """How wide the switch's rounding has proved to be."""
    found: Array
    steps: Array
    proven: Array


def _ranges(traced: Traced, x: Interval, operands: Sequence[Array]) -> Interval:
    assert traced.program is not None
    return output_ranges(traced.program, x, operands)[0]


def _flat(u: Interval) -> Interval:
    return Interval(u.lo.reshape(-1), u.hi.reshape(-1))


@dataclass(frozen=True, eq=False)
class Jumps:
    traced: Traced
    """The carrier, whose first operand picks the switch."""
    switches: Switches
    moved: tuple[int, ...]
    """The operands that the derivative is by."""

    @cached_property
    def key(self) -> Hashable:
        return self.traced.key, self.switches.values.key, self.switches[1:], self.moved

    def compute(self, batch: Batch, goal: Goal, build: Build) -> tuple[Enclosure, None]:
        size = block_size(build.platform, max(self.traced.widest, self.switches.values.widest))

        def on_block(block: Batch) -> Enclosure:
            a, b, _ = block.limits
            total, proven, failed = over_batch(self._total, block.operands, block.batched, a, b)
            failed = failed | ~iv.is_bounded(total)
            result = enclosure(
                within(jnp.full_like(total.lo, jnp.nan), total),
                choose(
                    jnp.broadcast_to(proven, failed.shape), Guarantee.PROVEN, Guarantee.ESTIMATED
                ),
                choose(failed, Status.DIVERGENT, Status.OK),
                jnp.zeros(block.size, jnp.int32),
                block.flipped,
            )
            return jax.tree.map(jnp.transpose, block.vetted(result))

        return in_blocks(batch, size, on_block), None

    def _crossed(self, x: Interval, operands: Sequence[Array]) -> tuple[Array, Array]:
        """Which switches may change a branch inside x, and which may do so from its very end."""
        g, flat = _ranges(self.switches.values, x, operands), np.array(self.switches.flat)
        zero = (g.lo == 0) & (g.hi == 0)
        inside = jnp.where(flat, iv.holds_zero(g) & ~zero, (g.lo < 0) & (g.hi > 0))
        return inside, inside | (zero & ~flat)

    def _bisect(self, a: Array, b: Array, operands: Sequence[Array], now: _Search) -> _Search:
        lo, hi, eps = now.lo, now.hi, iv.epsilon(a)
        both = Interval(jnp.stack([lo, hi]), jnp.stack([hi, hi]))
        inside, at_end = jax.vmap(partial(self._crossed, operands=operands))(both)
        moving = np.array(self.switches.moving)
        crossed, in_doubt = jnp.any(inside[0] & moving), jnp.any(at_end[1] & moving) & (hi < b)

        size = jnp.maximum(*(jnp.where(jnp.isinf(end), 0, jnp.abs(end)) for end in (lo, hi)))
        blur = jnp.maximum(now.blur, 2 * eps * jnp.maximum(size, eps * jnp.minimum(b - a, 1)))
        endless = jnp.isinf(hi - lo)
        remote = endless & (size > iv.largest(a) ** 0.25)
        clean = ~in_doubt & (~crossed | remote)
        found = ~in_doubt & ~clean & (hi - lo <= 4 * blur)
        middle = jnp.select(
            [jnp.isinf(lo) & jnp.isinf(hi), jnp.isinf(hi), jnp.isinf(lo)],
            [jnp.zeros_like(lo), lo + 1 + size, hi - 1 - size],
            0.5 * lo + 0.5 * hi,
        )
        onward = jnp.where(now.wall > hi, now.wall, b)
        return _Search(
            lo=jnp.where(clean, hi, lo),
            hi=jnp.select(
                [in_doubt, clean, found], [jnp.minimum(hi + blur, b), onward, hi], middle
            ),
            wall=jnp.where(in_doubt | clean | found, now.wall, hi),
            blur=jnp.where(in_doubt & (hi - lo <= 8 * blur), 2 * blur, now.blur),
            found=found,
            steps=now.steps + 1,
            proven=now.proven & ~(remote & crossed),
        )

    @cached_property
    def _velocities(self) -> Traced:
        return self.switches.values.derive(velocities(self.switches.values, self.moved))

    @cached_property
    def _slope(self) -> Traced:
        return self.traced.derive(jacobian(self.traced, [0]))

    def _fall(self, zone: Interval, operands: Sequence[Array]) -> tuple[Interval, Array, Array]:
        """The carrier's fall, whether it is proven, and whether jumps that part ways meet here."""
        crossed, _ = self._crossed(zone, operands)
        speeds = _ranges(self._velocities, zone, operands)
        fastest = jnp.where(crossed[:, None], speeds.lo, -jnp.inf).max(axis=0)
        slowest = jnp.where(crossed[:, None], speeds.hi, jnp.inf).min(axis=0)
        pick = jnp.argmax(crossed & np.array(self.switches.moving)).astype(jnp.int32)
        inputs, ends = [pick, *operands], jnp.stack(zone)

        values = jax.vmap(lambda x: as_components(self.traced.call(x, *inputs)))(ends)
        fall, proven = iv.point(values[0] - values[1]), jnp.asarray(False)
        if self.traced.program is not None and self._slope.program is not None:
            sides = jax.vmap(lambda x: _flat(_ranges(self.traced, iv.point(x), inputs)))(ends)
            left, right = (Interval(sides.lo[n], sides.hi[n]) for n in (0, 1))
            drift = times_width(_flat(_ranges(self._slope, zone, inputs)), *zone)
            bounds = iv.add(iv.subtract(left, right), drift)
            proven = jnp.all(iv.is_bounded(bounds))
            fall = iv.where(proven, bounds, fall)
        return fall, proven, jnp.any(fastest > slowest)

    def _total(self, a: Array, b: Array, operands: Sequence[Array]) -> tuple[Any, ...]:
        """For one integral: the sum of the falls, whether it is proven, and whether it failed."""
        zero = iv.point(
            jnp.zeros(math.prod(self.traced.shape) * (1 + self.traced.is_complex), a.dtype)
        )
        if self.switches.hidden or self._velocities.program is None:
            return zero, jnp.asarray(False), jnp.asarray(True)

        def unfinished(search: _Search) -> Array:
            return (search.lo < b) & (search.steps < MAX_STEPS)

        def add_next(state: tuple[_Search, Interval, Array]) -> tuple[_Search, Interval, Array]:
            search, total, failed = state
            search = lax.while_loop(
                lambda s: unfinished(s) & ~s.found, partial(self._bisect, a, b, operands), search
            )
            fall, proven, parting = self._fall(Interval(search.lo, search.hi), operands)
            # A jump on a limit belongs to neither side, so it is left out and nothing is claimed.
            counts = search.found & (search.lo > a) & (search.hi < b)
            blurred = search.blur > iv.epsilon(a) ** 0.5 * (
                jnp.abs(search.hi) + jnp.minimum(b - a, 1)
            )
            failed |= (counts & parting) | blurred | (search.steps >= MAX_STEPS)
            proven = search.proven & (~search.found | (counts & proven))
            lo = jnp.where(failed, b, search.hi)
            search = search._replace(lo=lo, hi=b, blur=0 * search.blur, found=never, proven=proven)
            return search, iv.where(counts, iv.add(total, fall), total), failed

        never = jnp.asarray(False)
        start = _Search(a, b, a, jnp.zeros_like(a), never, jnp.int32(0), ~never)
        search, total, failed = lax.while_loop(
            lambda s: unfinished(s[0]), add_next, (start, zero, never)
        )
        return total, search.proven, failed
