"""Adding up pieces with allowance for rounding, and the fields that users see."""

import math
from typing import NamedTuple

from batchquad.adaptive.samples.arrays import choose, epsilon, namespace, tiny
from batchquad.result import Array, Enclosure, Guarantee, Status


class Bracket(NamedTuple):
    """An integral that lies in [value - below, value + above]."""

    value: Array
    below: Array
    above: Array

    @property
    def error(self) -> Array:
        return namespace(self.value).maximum(self.below, self.above)

    def padded(self) -> "Bracket":
        """Widened so that it still holds after one more rounding of its value or its bounds."""
        xp, eps = namespace(self.value), epsilon(self.value)
        exact = (self.value == 0) & (self.error == 0)
        pad = xp.where(exact, 0.0, 1.6 * eps * xp.abs(self.value) + 2 * tiny(self.value))
        return Bracket(self.value, *(side * (1 + 4 * eps) + pad for side in self[1:]))

    @property
    def reported_error(self) -> Array:
        """The `error` of `enclosure`, which reaches both bounds after their rounding."""
        return self.padded().padded().error


class Total(NamedTuple):
    """A compensated sum of pieces."""

    value: Array
    carry: Array
    """What the value lost to rounding."""
    below: Array
    above: Array
    mass: Array
    """The sum of the pieces' absolute values."""
    backed: Array
    """Every piece has bounds that hold if the pair's derivative keeps one sign on it."""

    @staticmethod
    def empty(zero: Array) -> "Total":
        return Total(zero, zero, zero, zero, zero, zero == 0)

    @property
    def bracket(self) -> Bracket:
        """The rounding of this last addition is allowed for by `Bracket.padded`."""
        return Bracket(self.value + self.carry, self.below, self.above)

    def plus(self, bracket: Bracket, backed: Array) -> "Total":
        xp, term, eps = namespace(self.value), bracket.value, epsilon(self.value)
        value = self.value + term
        kept = value - self.value
        carry = self.carry + ((self.value - (value - kept)) + (term - kept))
        # Knuth's two-sum is exact but for the carry's sum, a fused multiply in `term` and flushing.
        slack = eps * (xp.abs(carry) + xp.abs(term)) + xp.where(term == 0, term, 8 * tiny(term))
        below = (self.below + bracket.below + slack) * (1 + 2 * eps)
        above = (self.above + bracket.above + slack) * (1 + 2 * eps)
        return Total(value, carry, below, above, self.mass + xp.abs(term), self.backed & backed)


def enclosure(
    bracket: Bracket, backed: Array, status: Array, evaluations: Array, flipped: Array
) -> Enclosure:
    """The result, negated where the limits were `flipped`."""
    xp = namespace(bracket.value)
    value, below, above = padded = bracket.padded()
    error = padded.padded().error
    failed = (status == int(Status.NON_FINITE)) | (status == int(Status.DIVERGENT))
    known = ~failed & (error < math.inf)
    backed = backed & known
    estimate = xp.where(flipped, 0.0 - value, value)
    return Enclosure(
        estimate=xp.where(failed, math.nan, estimate),
        lower=xp.where(backed, estimate - xp.where(flipped, above, below), -math.inf),
        upper=xp.where(backed, estimate + xp.where(flipped, below, above), math.inf),
        error=xp.where(known, error, math.inf),
        guarantee=choose(backed, Guarantee.CONDITIONAL, Guarantee.ESTIMATED),
        status=status,
        evaluations=xp.broadcast_to(evaluations, value.shape),
    )


def as_complex(parts: Enclosure) -> Enclosure:
    """Joins real parts, the first half of the last axis, to imaginary parts, the second."""
    xp = namespace(parts.estimate)
    half = parts.estimate.shape[-1] // 2
    re = Enclosure(*(field[..., :half] for field in parts))
    im = Enclosure(*(field[..., half:] for field in parts))
    guarantee = xp.minimum(re.guarantee, im.guarantee)
    backed = guarantee != int(Guarantee.ESTIMATED)
    lower, upper = (
        join(*(xp.where(backed, getattr(part, name), limit) for part in (re, im)))
        for name, limit in (("lower", -math.inf), ("upper", math.inf))
    )
    error = xp.hypot(re.error, im.error) * (1 + 4 * epsilon(re.error))
    status = xp.maximum(re.status, im.status)
    return Enclosure(
        join(re.estimate, im.estimate), lower, upper, error, guarantee, status, re.evaluations
    )


def join(real: Array, imag: Array) -> Array:
    """real + 1j * imag, without the NaN that 1j * inf would leave in the real part."""
    xp = namespace(real)
    dtype = xp.complex64 if real.dtype == xp.float32 else xp.complex128
    joined = xp.astype(real, dtype) + 1j * xp.astype(xp.where(xp.isinf(imag), 0.0, imag), dtype)
    for infinity in (-math.inf, math.inf):
        step = xp.full_like(joined, complex(0, infinity))
        joined = joined + xp.where(imag == infinity, step, xp.zeros_like(step))
    return joined
