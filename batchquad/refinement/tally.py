"""What was asked of an integral, and the running sums of its pieces."""

from typing import NamedTuple

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import Bracket
from batchquad.evaluation.sums import epsilon, tiny
from batchquad.result import Array


class Goal(NamedTuple):
    """What the caller asked for. The numbers may be traced."""

    rtol: Array
    atol: Array
    max_evals: Array


class Setup(NamedTuple):
    """What is fixed when the loop is compiled."""

    order: int
    nodes: int
    proves: bool
    probes: bool
    is_complex: bool
    """The first half of the components are real parts, and the second half imaginary."""
    defers: bool = False
    """Without `probes`, give up an integral that wants one, for a later run to take."""


class Tally(NamedTuple):
    """The pieces taken so far in a pass. Every field is [component, batch]."""

    total: Array
    carry: Array
    """What the total lost to rounding."""
    below: Array
    above: Array
    mass: Array
    """The sum of the pieces' absolute values."""
    guarantee: Array

    @property
    def bracket(self) -> Bracket:
        xp = array_namespace(self.total)
        value = self.total + self.carry
        slack = 0.51 * epsilon(value) * xp.abs(value)
        return Bracket(value, self.below + slack, self.above + slack)

    def plus(self, bracket: Bracket, guarantee: Array) -> "Tally":
        xp = array_namespace(self.total)
        value, eps = bracket.value, epsilon(bracket.value)
        total = self.total + value
        kept = total - self.total
        carry = self.carry + ((self.total - (total - kept)) + (value - kept))
        # The carry is exact (Knuth) but for its own sum, a fused multiply in `value`, and flushing.
        slack = eps * (xp.abs(carry) + xp.abs(value)) + xp.where(value == 0, value, 8 * tiny(value))
        below = (self.below + bracket.below + slack) * (1 + 2 * eps)
        above = (self.above + bracket.above + slack) * (1 + 2 * eps)
        mass = self.mass + xp.abs(value)
        return Tally(total, carry, below, above, mass, xp.minimum(self.guarantee, guarantee))


def at_least(value: Array, least: Array | float) -> Array:
    """Unlike `maximum`, takes NaN for nothing."""
    return array_namespace(value).where(value > least, value, least)


def tolerance(value: Array, goal: Goal, setup: Setup) -> Array:
    """The error allowed in each component."""
    xp = array_namespace(value)
    if not setup.is_complex:
        return at_least(goal.rtol * xp.abs(value), goal.atol)
    half = value.shape[0] // 2
    modulus = xp.hypot(value[:half, ...], value[half:, ...])
    return 0.707 * at_least(goal.rtol * xp.concat([modulus, modulus]), goal.atol)
