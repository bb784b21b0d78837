"""Leaving out the part of an infinite tail where f, long since negligible, turns into inf/inf.

That part is still walked, in a few very long pieces, so that a pole in it is not passed over.
"""

from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.refinement.verdict import Verdict, Vote
from batchquad.refinement.walk import Walk
from batchquad.result import Array


class Fading(NamedTuple):
    """Both fields are [batch]."""

    faded: Array
    """f was so small on the last piece taken that an overflow after it does not matter."""
    skipping: Array
    """Such an overflow has come."""

    def skips(self, walk: Walk, verdict: Verdict, mass: Array, small: Array, vote: Vote) -> Array:
        """Whether to leave out the piece, whose error may be `small` enough to keep."""
        xp, value = array_namespace(small), verdict.bracket.value
        lost = ~small & (_is_faint(walk, value, mass) | ~xp.isfinite(value)) & verdict.out_of_range
        starts = self.faded & vote.some(lost & verdict.spoilt)
        goes_on = self.skipping & vote.some(lost) & vote.every(lost | small)
        return walk.endless & (
            ((starts | goes_on) & ~walk.forced) | (self.skipping & walk.at_horizon)
        )

    def after(
        self, walk: Walk, value: Array, mass: Array, accepted: Array, skipped: Array, vote: Vote
    ) -> "Fading":
        faded = vote.every(_is_faint(walk, value, mass)) & vote.some(mass > 0)
        # Pieces that close in on the end of f's domain may be faint only for a root there.
        closing_in = (walk.wall > walk.lo) & (1024 * (walk.hi - walk.lo) < walk.hi)
        faded = faded & (self.faded | ~closing_in)
        faded = array_namespace(mass).where(accepted, faded, self.faded)
        ended = (accepted | skipped) & (walk.hi >= walk.goal)
        return Fading(faded, (skipped | self.skipping) & faded & ~ended)


def _is_faint(walk: Walk, value: Array, mass: Array) -> Array:
    xp = array_namespace(value)
    beyond = xp.abs(value) * (walk.hi / (walk.hi - walk.lo))
    return beyond <= float(xp.finfo(value.dtype).max) ** -0.2 * mass


def squaring(walk: Walk) -> Array:
    """The growth that squares the ratio of a piece's ends, and so soon reaches the horizon."""
    xp, width = array_namespace(walk.lo), walk.hi - walk.lo
    ratio = 1 + width / (1 + xp.abs(walk.lo))
    return xp.minimum(ratio * (1 + ratio), 1e-3 * float(xp.finfo(width.dtype).max) / width)
