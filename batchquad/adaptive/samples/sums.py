"""Values at the nodes of a piece, reduced to their weighted sums and divided differences."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.samples.arrays import as_array, epsilon, namespace, tiny
from batchquad.adaptive.samples.job import Job, Sampler
from batchquad.result import Array
from batchquad.rules.layout import Scheme

MAX_RUN = 512
"""Schemes with more nodes are evaluated a run of nodes at a time."""


class Sums(NamedTuple):
    """All that is kept of the values on one piece, scaled as if it were [0, 1]."""

    first: Array
    second: Array
    highest: Array
    doubt: Array
    """The largest error that f reported for a value."""
    slope: Array
    """The steepest slope between neighbouring nodes."""
    roughness: Array
    """The largest of the values' components along polynomials of high degree."""
    most: Array
    """The largest divided difference, each in units of its sensitivity to rounding."""
    lowest: Array
    least: Array


class _Run(NamedTuple):
    nodes: Array
    weights: Array
    inverse_gaps: Array
    stencils: Array


def inset(x: Array) -> Array:
    """At least one floating-point step at x."""
    return epsilon(x) * namespace(x).abs(x) + 4 * tiny(x)


def run_length(scheme: Scheme) -> int:
    count = scheme.count
    return count if count <= MAX_RUN else max(MAX_RUN // 2, math.isqrt(count))


def _null_rules(scheme: Scheme) -> np.ndarray:
    """Rows that give the highest coefficients in polynomials orthogonal on the nodes.

    A few long divided differences are nearly one number, which can be small by chance.
    """
    chebyshev = np.polynomial.chebyshev.chebvander(2 * scheme.nodes - 1, scheme.count - 1)
    rules = np.linalg.qr(chebyshev)[0].T[scheme.order - 2 * (scheme.order >= 8) :]
    return rules / np.abs(rules).sum(axis=1, keepdims=True)


@lru_cache(maxsize=16)
def _runs(scheme: Scheme, test: bool) -> _Run:
    """The runs, stacked. They overlap by `order` nodes, so that each difference lies in one."""
    count, length, order = scheme.count, run_length(scheme), scheme.order
    starts = np.append(np.arange(0, count - length, length - order), count - length)
    index = starts[:, None] + np.arange(length)
    fresh = index >= np.append(0, starts[:-1] + length)[:, None]
    nodes, weights = scheme.nodes[index], np.moveaxis(scheme.weights[:, index] * fresh, 0, 1)
    if not test:
        return _Run(nodes, weights, nodes[:, :0], nodes[:, :0])
    if scheme.count <= 2 * order:  # A few long stencils are quicker as rows of the one matrix.
        matrix = np.vstack([scheme.functionals, _null_rules(scheme)])
        return _Run(nodes, matrix[None], 1 / np.diff(nodes), nodes[:, :0])
    stencils = np.moveaxis(scheme.stencils[0][:, index[:, : length - order]], 0, 1)
    return _Run(nodes, weights, 1 / np.diff(nodes), stencils)


def _differences(stencils: Array, values: Array) -> Array:
    terms, count = stencils.shape
    parts = [stencils[j, :][:, None, None] * values[j : j + count, ...] for j in range(terms)]
    return sum(parts[1:], parts[0])


def sample(job: Job, f: Sampler, lo: Array, hi: Array, first: Array, last: Array) -> Sums:
    """The sums on [lo, hi], with nodes moved into [first, last]."""
    xp, loops = namespace(lo), job.loops
    lo, width, first, last = loops.store((lo, hi - lo, first, last))

    def summarise(run: _Run) -> Sums:
        x = lo + run.nodes[:, None] * width
        values, errors = f(xp.minimum(xp.maximum(x, first), last))
        rows = run.weights @ xp.reshape(values, (values.shape[0], -1))
        rows = xp.reshape(rows, (-1, *values.shape[1:]))
        slopes = differences = nulls = doubts = xp.zeros_like(rows[:1, ...])
        if not job.assume:
            slopes = xp.abs(values[1:, ...] - values[:-1, ...]) * run.inverse_gaps[:, None, None]
            if run.stencils.ndim == 1:
                end = 2 + job.scheme.count - job.scheme.order
                differences, nulls = rows[2:end, ...], xp.abs(rows[end:, ...])
            else:
                differences = _differences(run.stencils, values)
        if errors is not None:
            doubts = xp.where(xp.isnan(errors), math.inf, errors)
        # A NaN among the values shows in their sums, so it need not show in the extremes.
        highs = values, doubts, slopes, nulls, differences
        extremes = loops.extremes(highs, [values, differences])
        return Sums(rows[0, ...], rows[1, ...], *extremes)

    def add(sums: Sums, run: _Run) -> Sums:
        merges = [xp.add] * 2 + [xp.maximum] * 5 + [xp.minimum] * 2
        return Sums(*(m(u, v) for m, u, v in zip(merges, sums, summarise(run), strict=True)))

    runs = _runs(job.scheme, not job.assume)
    sums = summarise(_Run(*(as_array(part[0], lo) for part in runs)))
    if len(runs.nodes) == 1:
        return sums
    return loops.fold(add, sums, _Run(*(as_array(part[1:], lo) for part in runs)))
