"""A function's Taylor series about every point of a piece at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from batchquad.proof.interval import Interval
from batchquad.result import Array

Tail = Any
"""What a `Series` knows of the terms of degree 1 and above."""


class Jet(NamedTuple):
    range: Interval
    tail: Tail
    """None for a value that does not depend on x."""


class Series(Protocol):
    """Arithmetic on tails. Each method takes the ranges it needs, already worked out."""

    def rearrange(
        self, move: Callable[..., Array], tails: Sequence[Tail | None], like: Sequence[Array]
    ) -> Tail:
        """Copy entries as `move` does for arrays shaped as `like`."""

    def where(self, condition: Array, u: Tail | None, v: Tail | None, like: Array) -> Tail: ...

    def smooth_where(self, smooth: Array, u: Tail | None, like: Array) -> Tail:
        """`u` where the function is analytic on the piece, and unbounded elsewhere."""

    def add(self, u: Tail, v: Tail) -> Tail: ...

    def negate(self, u: Tail) -> Tail: ...

    def total(self, u: Tail, axes: tuple[int, ...]) -> Tail: ...

    def multiply(self, u: Jet, v: Jet) -> Tail: ...

    def chain(self, u: Jet, derivative: Jet) -> Tail:
        """Of g(u), given g'(u)."""

    def exp(self, u: Jet, value: Interval) -> Tail:
        """`value` is the range of exp(u)."""

    def logistic(self, u: Jet, value: Interval, slope: Callable[[], Interval]) -> Tail: ...

    def reciprocal(self, u: Jet, value: Interval) -> Tail: ...

    def power(self, u: Jet, value: Interval, exponent: Interval | float) -> Tail: ...

    def wave(self, u: Jet, value: Interval, slope: Callable[[], Interval], sign: int) -> Tail:
        """Of g(u) where g'' = sign * g: sin or cos for -1, sinh or cosh for +1."""

    def bounded(self, u: Jet, amplitude: Array) -> Tail:
        """Of g(u) where no derivative of g exceeds `amplitude`."""
