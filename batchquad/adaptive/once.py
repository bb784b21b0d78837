"""A batch of integrals by one application of a pair to each segment, a block at a time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from batchquad.adaptive.batch import Batch, Problem, batch_of
from batchquad.adaptive.samples.fields import as_complex, join
from batchquad.kernel import interval as iv
from batchquad.kernel import pairs
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array, Enclosure, Guarantee, SameKindSums, Status
from batchquad.rules import Pair
from batchquad.rules.layout import from_pair

_ENTRIES = {"cpu": 2**15, "accelerator": 2**20}
"""In one array of a block's panels."""


class _Totals(NamedTuple):
    """Over the segments of each member, as [component, member]."""

    first: Array
    second: Array
    gap: Array
    """The sum of the distances between the two rules."""
    lower: Array
    upper: Array
    segments: Array


def _block(batch: Batch, pair: Pair, count: int, m: Engine, given: list[Array]) -> _Totals:
    xp, chart, batch = m.xp, batch.chart, replace(batch, m=m)
    operands = dict(zip((*batch.shared, *batch.swept), given, strict=True))
    members = Members(m, chart, operands)
    # The pair is applied between the edges that the caller named, and so not between roots.
    path = batch.paths(members.edges[: 2 + len(batch.problem.points), 0, :, 0], count)
    boxes = {node: iv.point(x[..., 0]) for node, x in operands.items()}
    cells = Cells(chart, boxes, path, members, Lanes(m, len(pairs.radii(chart, pair))))
    cell, segment = xp.divmod(xp.arange(count * (len(path) - 1)), len(path) - 1)
    start, end = path[segment, cell], path[segment + 1, cell]
    used = ~cells.is_empty(start, end, cell)
    found = pairs.apply_pair(cells, members, pair, cell, segment)
    # One application cannot cover an infinite range.
    failed = found.undefined | (cells.units[start, cell] != 0) | (cells.units[end, cell] != 0)
    first, second = xp.where(failed, np.nan, found.sums)

    def by_member(values: Array) -> Array:
        return xp.reshape(xp.where(used, values, 0), (len(first), count, len(path) - 1))

    integral = Interval(*map(by_member, found.integral))
    if len(path) > 2:
        integral = Interval(*(x[..., None] for x in iv.total(m, integral, (2,), len(path) - 1)))
    terms = *map(by_member, (first, second, abs(first - second))), *integral
    return _Totals(*(xp.sum(x, axis=2) for x in (*terms, by_member(xp.ones_like(first)))))


def _totals(m: Engine, problem: Problem, pair: Pair) -> _Totals:
    xp, size = m.xp, problem.size
    shape = math.prod(problem.program.output.shape), size
    totals = _Totals(*(xp.zeros(shape, m.dtype) for _ in _Totals._fields))
    if not math.prod(shape):
        return totals
    batch = batch_of(m, problem)
    each = batch.chart.width * (len(problem.points) + 1) * pairs.PANELS
    device = "cpu" if getattr(m, "platform", "cpu") == "cpu" else "accelerator"
    length = min(max(_ENTRIES[device] // each, 1), size)

    def step(state: tuple[Any, _Totals]) -> tuple[Any, _Totals]:
        start, totals = state
        places = start + xp.arange(length if m.compiled else min(length, size - start))
        index = xp.minimum(places, size - 1)
        operands = [*batch.operands_at(index[:, None]).values()]
        found = m.routine(partial(_block, batch, pair, len(index)), operands)
        both = zip(totals, found, strict=True)
        return start + length, _Totals(*(m.put(x, index, y, places < size) for x, y in both))

    return m.loop(lambda state: state[0] < size, step, (xp.asarray(0), totals))[1]


def _enclosure(m: Engine, pair: Pair, totals: _Totals) -> Enclosure:
    xp, (first, second, _, lower, upper, segments) = m.xp, totals
    value = first + from_pair(pair).blend * (first - second)
    failed = ~xp.isfinite(value)
    proven = (lower > -INF) & (upper < INF) & ~failed
    lower, upper = xp.where(proven, lower, -INF), xp.where(proven, upper, INF)
    value = xp.where(failed, np.nan, xp.clip(value, lower, upper))
    error = xp.fmin(iv.up(m, xp.maximum(upper - value, value - lower)), INF)
    # One application is the whole budget, so that is what has run out if nothing is bounded.
    status = xp.where(proven, np.int8(Status.OK), np.int8(Status.BUDGET_SPENT))
    return Enclosure(
        value,
        lower,
        upper,
        xp.where(lower == upper, 0, error),
        xp.where(proven, np.int8(Guarantee.PROVEN), np.int8(Guarantee.ESTIMATED)),
        xp.where(failed, np.int8(Status.NON_FINITE), status),
        xp.astype(segments, np.int32) * len(pair.nodes),
    )


def prove_once(m: Engine, problem: Problem) -> tuple[Enclosure, SameKindSums]:
    """The result and the two rules' sums. Each field is [member, *shape of f]."""
    xp, pair, program = m.xp, problem.pair, problem.program
    assert pair is not None
    with np.errstate(all="ignore"):
        totals = _Totals(*(field.T for field in _totals(m, problem, pair)))
        found, (first, second, gap) = _enclosure(m, pair, totals), totals[:3]
        if program.is_complex:
            found, gap = as_complex(found), xp.hypot(*xp.split(gap, 2, axis=1))
            first, second = (join(*xp.split(x, 2, axis=1)) for x in (first, second))
        c = from_pair(pair).bracket[1]
        fields = *found, first, second, c * gap, (c + 1) * gap
    shaped = [xp.reshape(field, (problem.size, *program.shape)) for field in fields]
    return Enclosure(*shaped[:-4]), SameKindSums(*shaped[-4:])
