"""The engine that runs at once, in NumPy. It also works out what is known before compiling."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from batchquad.kernel.bound import NO
from batchquad.kernel.engine import Engine
from batchquad.result import Array

T = TypeVar("T")


class NumPyEngine(Engine):
    """Arrays are as long as the work is. `poll` is called in each round, and may raise."""

    name, xp, compiled = "numpy", np, False

    def __init__(
        self, dtype: Any, poll: Callable[[], None] = lambda: None, each: Any = None
    ) -> None:
        super().__init__(dtype)
        self.poll, self.each = poll, each or self.each  # type: ignore[method-assign]

    def array(self, values: Any) -> Array:
        return np.asarray(values, self.dtype)

    def everywhere(self, condition: Array) -> bool:
        return bool(np.count_nonzero(condition) == condition.size)

    def flushes(self, values: Array) -> Array:
        return NO

    def loop(self, again: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while again(state):
            self.poll()
            state = step(state)
        return state

    def pick(self, mask: Array, most: int) -> tuple[Array, Array]:
        places = mask.nonzero()[0][:most]
        return places, np.ones(len(places), bool)

    def put(self, target: Array, places: Array, values: Array, valid: Array) -> Array:
        target[..., places] = values
        return target

    def fold(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        starts = groups.searchsorted(np.arange(count + 1, dtype=groups.dtype))
        used = (starts[:-1] < starts[1:]).nonzero()[0]
        ufunc = np.add if kind == "sum" else np.maximum
        if count and len(used) == count:
            return ufunc.reduceat(values, starts[:-1], axis=-1, dtype=values.dtype)
        folded = np.zeros((*values.shape[:-1], count), values.dtype)
        if len(used):
            folded[..., used] = ufunc.reduceat(values, starts[used], axis=-1)
        return folded

    def where_needed(self, mask: Array, function: Callable[[Any], T], otherwise: T) -> T:
        rows = mask.nonzero()[0]
        if not len(rows):
            return otherwise
        found = function(rows)
        results = []
        for rest, values in zip(otherwise, found, strict=True):  # type: ignore[call-overload]
            results.append(np.empty((*rest.shape[:-1], len(mask)), rest.dtype))
            results[-1][...] = rest
            results[-1][..., rows] = values
        return tuple(results)  # type: ignore[return-value]
