"""What is to be integrated, and what a backend supplies to do it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

from batchquad.adaptive.samples.arrays import at_least, namespace
from batchquad.result import Array, Goal
from batchquad.rules.layout import Scheme

Values = tuple[Array, Array | None]
"""Values of f, and their errors if f knows them to exceed rounding."""
Sampler = Callable[[Array], Values]
"""Gives f at x[node, batch]."""


class Batch(NamedTuple):
    """Ascending limits, break points in any order, and whatever else differs between integrals."""

    a: Array
    b: Array
    points: tuple[Array, ...]
    args: tuple[Any, ...]


class Loops(Protocol):
    """The operations that a compiler and an interpreter each do in their own way."""

    def fold(self, add: Callable[[Any, Any], Any], start: Any, stacked: Any) -> Any:
        """Reduces a tuple of arrays along their first axis."""

    def update(self, mask: Array, compute: Callable[..., Any], inputs: Any, default: Any) -> Any:
        """`compute(*inputs)` for the integrals in `mask`, and `default` for the others."""

    def extremes(self, highs: Sequence[Array], lows: Sequence[Array]) -> list[Array]:
        """The maxima of `highs` and then the minima of `lows`, over the first axis."""

    def store(self, arrays: Any) -> Any:
        """The same tuple of arrays. A compiler is to compute them once, in one loop."""


@dataclass(frozen=True)
class Job:
    sample: Callable[[tuple[Any, ...], Array], Values]
    """A `Sampler`, once given a batch's `args`."""
    components: int
    is_complex: bool
    """The first half of the components are real parts, and the second half imaginary."""
    scheme: Scheme
    assume: bool
    """The caller vouches for the sign of the derivative."""
    once: bool
    """The pair is applied once to each segment."""
    goal: Goal
    loops: Loops

    def sampler(self, batch: Batch) -> Sampler:
        return partial(self.sample, batch.args)

    def tolerance(self, value: Array) -> Array:
        """The error allowed in each component."""
        xp, (rtol, atol, _) = namespace(value), self.goal
        if not self.is_complex:
            return at_least(rtol * xp.abs(value), atol)
        half = self.components // 2
        modulus = xp.hypot(value[:half, ...], value[half:, ...])
        return 0.707 * at_least(rtol * xp.concat([modulus, modulus]), atol)
