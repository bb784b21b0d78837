"""Telling XLA to compute several arrays in one loop.

XLA's CPU compiler gives each result a loop of its own, and copies into it all the arithmetic
that the result needs. Interval arithmetic has many results that share nearly all their work, so
that multiplies both compile and run time. A reduction is the one operation with several results
that it does not split, so here each array is summed with a zero in one joint reduction.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

Tree = TypeVar("Tree")


def _sum(u: Any, v: Any) -> list[Any]:
    return [a | b if a.dtype == bool else a + b for a, b in zip(u, v, strict=True)]


def together(tree: Tree) -> Tree:
    """The same values. Arrays of one size are computed in one loop, and stored."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[int, list[int]] = {}
    for place, leaf in enumerate(leaves):
        groups.setdefault(np.size(leaf), []).append(place)
    for places in groups.values():
        if len(places) > 1:
            arrays = [lax.reshape(leaves[p], (1, np.size(leaves[p]))) for p in places]
            zeros = [np.array(-0.0).astype(array.dtype) for array in arrays]
            padded = [
                lax.pad(a, z, [(1, 0, 0), (0, 0, 0)]) for a, z in zip(arrays, zeros, strict=True)
            ]
            for place, result in zip(places, lax.reduce(padded, zeros, _sum, (0,)), strict=True):
                leaves[place] = result.reshape(np.shape(leaves[place]))
    return jax.tree.unflatten(structure, leaves)
