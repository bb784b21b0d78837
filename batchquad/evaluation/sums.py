"""Values at the nodes, their weighted sums, and what they say of the derivative's sign.

Written against the array API. The batch is always the last axis, which is what makes the
loops over it vectorise: limits are [batch], results [component, batch], and values
[node, component, batch].
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from array_api_compat import array_namespace, device, is_jax_array

from batchquad.evaluation.scheme import Scheme
from batchquad.result import Array
from batchquad.tracing.fusion import extremes, highest, lowest, together

MAX_RUN = 512
"""Schemes with more nodes are evaluated a run of nodes at a time."""
_MAX_WRITTEN_OUT = 40


class Sampler(Protocol):
    def __call__(self, x: Array) -> tuple[Array, Array | None]:
        """Values at x[node, batch], and their errors if f knows them to exceed rounding."""


class Sums(NamedTuple):
    """All that is kept of the values on one piece, scaled as if it were [0, 1]."""

    first: Array
    second: Array
    highest: Array
    lowest: Array
    doubt: Array
    """The largest error that f reported for a value."""
    slope: Array
    """The steepest slope between neighbouring nodes."""
    most: Array
    """The largest divided difference, each in units of its size."""
    least: Array


class Table(NamedTuple):
    """A scheme's numbers for one run of nodes."""

    nodes: Array
    weights: Array
    inverse_gaps: Array
    stencils: Array


Fold = Callable[[Callable[[Table], Sums], Callable[[Sums, Sums], Sums], Table], Sums]
"""Given a map and a merge, reduces tables stacked along a first axis."""


def epsilon(like: Array) -> float:
    return float(array_namespace(like).finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(array_namespace(like).finfo(like.dtype).smallest_normal)


def as_array(values: Any, like: Array) -> Array:
    return array_namespace(like).asarray(np.array(values), dtype=like.dtype, device=device(like))


def contract(matrix: Array, values: Array) -> Array:
    """The matrix times the node axis."""
    xp = array_namespace(values)
    flat = xp.reshape(values, (values.shape[0], -1))
    return xp.reshape(matrix @ flat, (matrix.shape[0], *values.shape[1:]))


def inset(lo: Array, hi: Array) -> Array:
    """At least one floating-point step anywhere in the piece."""
    xp = array_namespace(lo)
    return epsilon(lo) * xp.maximum(xp.abs(lo), xp.abs(hi)) + 4 * tiny(lo)


def place(nodes: Array, lo: Array, hi: Array, inside: bool) -> Array:
    """Nodes on [lo, hi]; kept `inside`, they see the side of a break that the piece is on."""
    xp = array_namespace(lo)
    margin = xp.minimum(inset(lo, hi), 0.5 * (hi - lo)) if inside else 0.0
    lo, width, first, last = together((lo, hi - lo, lo + margin, hi - margin))
    x = lo + nodes[:, None] * width
    x = xp.where(x < first, first, x) if inside else x
    return xp.where(x > last, last, x)


def misplacement(scheme: Scheme, lo: Array, hi: Array) -> Array:
    """How far `place` can put a node from where it belongs."""
    xp = array_namespace(lo)
    step, width = inset(lo, hi), hi - lo
    clear = width * float(min(scheme.nodes[0], 1 - scheme.nodes[-1])) > 4 * step
    # The width, the node and their product are rounded, then the sum; moving inside adds a step.
    return 2.01 * epsilon(lo) * width + xp.where(clear, 0.51 * step, 1.51 * step)


def _run_length(scheme: Scheme) -> int:
    count = scheme.count
    return count if count <= MAX_RUN else max(MAX_RUN // 2, math.isqrt(count))


def roundings(scheme: Scheme) -> float:
    """Epsilons lost on the way from exact weights to a scaled combination of the two sums."""
    length = _run_length(scheme)
    return 0.505 * (length + scheme.count // max(length - scheme.order, 1)) + 4


def _tables(scheme: Scheme, test: bool) -> Table:
    """Runs overlap by `order` nodes, so that each difference lies whole in one."""
    count, length, order = scheme.count, _run_length(scheme), scheme.order
    starts = np.append(np.arange(0, count - length, length - order), count - length)
    index = starts[:, None] + np.arange(length)
    fresh = index >= np.append(0, starts[:-1] + length)[:, None]
    nodes, weights = scheme.nodes[index], np.moveaxis(scheme.weights[:, index] * fresh, 0, 1)
    if not test:
        return Table(nodes, weights, nodes[:, :0], nodes[:, :0])
    stencils = np.moveaxis(scheme.stencils[0][:, index[:, : length - order]], 0, 1)
    return Table(nodes, weights, 1 / np.diff(nodes), stencils)


def _differences(stencils: Array, values: Array) -> Array:
    terms, runs = stencils.shape
    xp = array_namespace(values)
    if runs > terms:
        parts = [stencils[j, :][:, None, None] * values[j : j + runs, ...] for j in range(terms)]
        return sum(parts[1:], parts[0])
    # A few long stencils are quicker as one dense matrix.
    zeros = xp.zeros_like(stencils[:, 0])
    rows = [xp.concat([zeros[:i], stencils[:, i], zeros[: runs - 1 - i]]) for i in range(runs)]
    return contract(xp.stack(rows), values)


def _extremes(highs: list[Array], lows: list[Array]) -> tuple[list[Array], list[Array]]:
    """A NaN among the values shows in their sums, so it need not show here."""
    if is_jax_array(highs[0]):
        return extremes(highs, lows)
    xp = array_namespace(highs[0])
    return [xp.max(array, axis=0) for array in highs], [xp.min(array, axis=0) for array in lows]


def _merge(u: Sums, v: Sums) -> Sums:
    xp = array_namespace(u.first)
    high, low = xp.maximum, xp.minimum
    merges = Sums(xp.add, xp.add, high, low, doubt=high, slope=high, most=high, least=low)
    return Sums(*(merge(a, b) for merge, a, b in zip(merges, u, v, strict=True)))


def fold_eagerly(
    summarise: Callable[[Table], Sums], merge: Callable[[Sums, Sums], Sums], tables: Table
) -> Sums:
    sums = summarise(Table(*(part[0, ...] for part in tables)))
    for run in range(1, tables.nodes.shape[0]):
        sums = merge(sums, summarise(Table(*(part[run, ...] for part in tables))))
    return sums


def _in_one_loop(scheme: Scheme, values: Array, errors: Array | None) -> Sums:
    """Written out node by node, so that XLA reads the values once and keeps all in registers."""
    xp, rows = array_namespace(values), list(values)
    used = scheme.functionals != 0
    used[0] |= ~used[1]  # So that a NaN at a node of no weight shows in the sums too.
    first, second, *differences = (
        reduce(operator.add, [float(line[n]) * rows[n] for n in np.flatnonzero(flags)])
        for line, flags in zip(scheme.functionals, used, strict=True)
    )
    gaps = zip(pairwise(rows), np.diff(scheme.nodes), strict=True)
    slope = highest([xp.abs(v - u) * float(1 / gap) for (u, v), gap in gaps])
    doubt = xp.zeros_like(first) if errors is None else xp.max(_doubts(errors), axis=0)
    span, bends = ((highest(each), lowest(each)) for each in (rows, differences))
    return together(Sums(first, second, *span, doubt, slope, *bends))


def _doubts(errors: Array) -> Array:
    xp = array_namespace(errors)
    return xp.where(xp.isnan(errors), math.inf, errors)


def sample(
    scheme: Scheme,
    sampler: Sampler,
    lo: Array,
    hi: Array,
    *,
    test: bool,
    inside: bool,
    fold: Fold = fold_eagerly,
) -> Sums:
    """Evaluate f on [lo, hi]. Without `test`, slopes and differences are left at zero."""
    xp = array_namespace(lo)
    short = scheme.order < scheme.count <= min(scheme.order + 3, _MAX_WRITTEN_OUT)
    if test and short and is_jax_array(lo):
        return _in_one_loop(scheme, *sampler(place(as_array(scheme.nodes, lo), lo, hi, inside)))

    def summarise(table: Table) -> Sums:
        values, errors = sampler(place(table.nodes, lo, hi, inside))
        sums = contract(table.weights, values)
        zero = xp.zeros_like(sums[0, ...])
        highs, lows = {"highest": values}, {"lowest": values}
        if test:
            rises = xp.abs(values[1:, ...] - values[:-1, ...])
            highs["slope"] = rises * table.inverse_gaps[:, None, None]
            highs["most"] = lows["least"] = _differences(table.stencils, values)
        if errors is not None:
            highs["doubt"] = _doubts(errors)
        maxima, minima = _extremes(list(highs.values()), list(lows.values()))
        found = dict(zip([*highs, *lows], [*maxima, *minima], strict=True))
        found |= {"first": sums[0, ...], "second": sums[1, ...]}
        return Sums(*(found.get(name, zero) for name in Sums._fields))

    return fold(summarise, _merge, Table(*(as_array(part, lo) for part in _tables(scheme, test))))
