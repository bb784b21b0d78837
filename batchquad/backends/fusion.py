"""Telling XLA to compute several arrays in one loop.

XLA's CPU compiler gives each result a loop of its own, and copies into it all the arithmetic
that the result needs. Where many results share nearly all their work, that multiplies both compile
and run time. A reduction is the one operation with several results that it does not split, so here
each array is doubled, and all are reduced to their maxima jointly. Doubling by a broadcast leaves
no branch in the loop, so that it vectorises however long it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

Tree = TypeVar("Tree")

_FOLDED = 8


def _larger(u: Any, v: Any) -> list[Any]:
    return [a | b if a.dtype == bool else lax.max(a, b) for a, b in zip(u, v, strict=True)]


def _least_of_type(dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "b":
        return np.array(False)
    return np.array(np.iinfo(dtype).min if dtype.kind in "iu" else -np.inf, dtype)


def in_one_loop(tree: Tree) -> Tree:
    """The same values. Arrays of one shape are computed in one loop, and stored."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[tuple[int, ...], list[int]] = {}
    for place, leaf in enumerate(leaves):
        groups.setdefault(tuple(size for size in np.shape(leaf) if size != 1), []).append(place)
    for shape, places in groups.items():
        if len(places) > 1:
            twice = [lax.broadcast(lax.reshape(leaves[place], shape), (2,)) for place in places]
            start = [_least_of_type(array.dtype) for array in twice]
            for place, result in zip(places, lax.reduce(twice, start, _larger, (0,)), strict=True):
                leaves[place] = result.reshape(np.shape(leaves[place]))
    return jax.tree.unflatten(structure, leaves)


def extremes(highs: Sequence[Any], lows: Sequence[Any]) -> list[Any]:
    """Maxima of `highs` and minima of `lows` over the first axis, in which NaN may be lost.

    A reduction for each would take a slow pass of its own. Here the rows of all are folded onto
    each other together, a few at a time, by elementwise loops that vectorise.
    """
    arrays, orders = [*highs, *lows], [lax.gt] * len(highs) + [lax.lt] * len(lows)
    while (longest := max(map(len, arrays))) > 1:
        kept = 1 if longest <= _FOLDED + 4 else -(-longest // _FOLDED)
        arrays = in_one_loop(
            [_folded(a, kept, beats) for a, beats in zip(arrays, orders, strict=True)]
        )
    return [a[0] for a in arrays]


def _folded(array: Any, kept: int, beats: Callable[[Any, Any], Any]) -> Any:
    best = array[:kept]
    for start in range(kept, len(array), kept):
        rows = array[-kept:] if start + kept > len(array) else array[start : start + kept]
        best = lax.select(beats(rows, best), rows, best)
    return best
