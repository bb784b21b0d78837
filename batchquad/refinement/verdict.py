"""What refinement asks of one piece, and what it hears back."""

from typing import NamedTuple, Protocol

from array_api_compat import array_namespace

from batchquad.evaluation.bounds import Bracket
from batchquad.result import Array


class Verdict(NamedTuple):
    """One piece of each integral in a batch. Every field is [component, batch]."""

    bracket: Bracket
    truncation: Array
    """The part of the error that a shorter piece would cut."""
    noise: Array
    """The part that is rounding."""
    guarantee: Array
    fault: Array
    """`Status.OK`, or the status with which the whole integral has to end."""
    singular: Array
    """An end of the piece may be a singularity."""
    rough: Array
    """f branches inside the piece, so its width says nothing of the next one's."""
    out_of_range: Array
    """A step of f overflows or underflows, and f shows no pole and no gap in its domain."""
    spoilt: Array
    """If so, that is why the piece cannot be bounded well."""


class Vote(NamedTuple):
    """The components share one walk, in which those that have failed have no say."""

    failed: Array

    def every(self, condition: Array) -> Array:
        return array_namespace(condition).all(condition | self.failed, axis=0)

    def some(self, condition: Array) -> Array:
        return ~self.every(~condition)


class Assessor(Protocol):
    """Bounds or estimates pieces, for a batch of integrals."""

    def regular(self, lo: Array, hi: Array) -> Verdict: ...

    def probe(self, end: Array, other: Array, may_guess: Array) -> Verdict:
        """A piece with a singular or infinite `end`, unproven only where it `may_guess`."""
