"""What the kernel and the search ask of an array library beyond the array API."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from batchquad.result import Array

T = TypeVar("T")


class Engine(ABC):
    """An array namespace, a dtype, and a way to loop. Rows are always the last axis."""

    name: str
    xp: Any
    compiled: bool
    """Shapes are fixed beforehand, and values cannot be looked at."""
    platform = "cpu"

    def __init__(self, dtype: Any) -> None:
        info = np.finfo(dtype)
        self.dtype = np.dtype(dtype)
        self.eps, self.tiny, self.largest = float(info.eps), float(info.tiny), float(info.max)
        self.spare = 1 + (2.0**-30 if info.bits == 64 else 2.0**-12)
        """A factor that covers the rounding of a short formula of positive terms, with one exp."""

    def array(self, values: Any) -> Array:
        """In the working dtype, and hidden from a compiler's algebra."""
        return self.keep(self.xp.asarray(values, dtype=self.dtype))

    def keep(self, values: T) -> T:
        """The same arrays, which a compiler may not merge with the arithmetic around them."""
        return values

    def elementwise(self, function: Callable[..., Array], *arrays: Any) -> Array:
        """A function of the engine's own library, of at most three real arrays."""
        return function(*arrays)

    def routine(self, function: Callable[["Engine", Any], T], arrays: Any) -> T:
        """`function(engine, arrays)`, on the engine that best runs a long computation."""
        return function(self, arrays)

    def run_now(self, function: Callable[[Any], T], arrays: Any) -> T:
        """`function(arrays)` as NumPy arrays, computed as proofs are, even inside a trace."""
        return function(arrays)

    def running_sum(self, values: Array) -> Array:
        return self.xp.cumsum(values)

    def each(self, function: Callable[[Any], T], items: Sequence[Any], fewest: int = 2) -> list[T]:
        """The function of each item. From `fewest` items on, threads may share them."""
        return [function(item) for item in items]

    def poll(self) -> None:  # noqa: B027
        """Raises if the caller has given up."""

    @abstractmethod
    def everywhere(self, condition: Array) -> bool:
        """True only if the condition is known to hold in every entry. It selects shortcuts."""

    @abstractmethod
    def flushes(self, values: Array) -> Array:
        """Where arithmetic takes a subnormal number for zero."""

    @abstractmethod
    def loop(self, again: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        """Applies `step` while `again` holds."""

    @abstractmethod
    def pick(self, mask: Array, most: int) -> tuple[Array, Array]:
        """The first places where `mask` holds, and which of them are not padding."""

    @abstractmethod
    def put(self, target: Array, places: Array, values: Array, valid: Array) -> Array:
        """`target` with the `valid` rows of `values` at `places`. It may change in place."""

    @abstractmethod
    def fold(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        """The "sum" or "max" of the rows in each of `count` ascending groups, or 0 for none."""

    @abstractmethod
    def where_needed(self, mask: Array, function: Callable[[Any], T], otherwise: T) -> T:
        """Arrays with `function(rows)` in the rows where `mask` holds; `rows` indexes those."""
