"""Grouping members into cells that share a proof, on the host."""

import math
from collections.abc import Iterator

import numpy as np

from batchquad.adaptive.batch import Batch, Outcome
from batchquad.adaptive.search import Effort, Search, tolerance
from batchquad.kernel import evaluate, members as shared
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Mesh
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.interval import Interval

_FEWEST = 200
"""Fewer members than this are proven one by one."""
_SMALLEST_CELL = 12
_RADII = (0.2, 0.4, 0.8, 1.8, 5.0, 20.0)
_COUNTS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32])
_POINTS = (6, 8, 10, 12, 14, 16, 20, 24, 32)
_SAMPLED = (0.0, 0.35, 0.65, 1.0)
"""The members whose integrals guide the search, as shares of the way through their cell."""
_MARGIN = 1 / 64
"""Of the tolerance, for a cell's mesh: its smallest integral is not known yet."""
_MOST_PATTERNS = 16


def _patterns(batch: Batch, index: np.ndarray) -> list[np.ndarray]:
    """Groups of members whose edges come in one order."""
    known = {node: x[..., 0] for node, x in batch.operands_at(index[:, None]).items()}
    edges = evaluate.run(batch.m, batch.chart.edges, known, 1)
    a, b = edges[:2]
    inner = [np.fmin(np.fmax(edge, np.minimum(a, b)), np.maximum(a, b)) for edge in edges[2:]]
    key = np.isinf(a) + 2 * np.isinf(b) + 4 * (a < b) + 8 * (a > b)
    for n, edge in enumerate(inner):
        for other in (a, b, *inner[max(n - 8, 0) : n]):
            key = key * 31 + (edge < other) + 2 * (edge > other)
    if (key == key[0]).all():
        return [index]
    values, counts = np.unique(key, return_counts=True)
    return [index[key == value] for value in values[np.argsort(-counts)[:_MOST_PATTERNS]]]


def _cells(batch: Batch, groups: list[np.ndarray], size: int, weights: np.ndarray) -> np.ndarray:
    """Members as [cell, member], cut at the quantiles of each parameter. A few come twice."""
    plans = []
    for index in groups:
        wanted, bins = max(len(index) / size, 1), np.ones(len(weights), int)
        while bins.prod() * (1 + 0.5 / bins[choice := np.argmax(weights / bins)]) < wanted:
            bins[choice] += 1
        plans.append((index, bins))
    size = max(-(-len(index) // bins.prod()) for index, bins in plans)
    found = []
    for index, bins in plans:
        count = bins.prod() * size
        order = index[np.arange(count) * len(index) // count][None]
        for values, parts in zip(batch.swept.values(), bins, strict=True):
            if parts > 1 or len(bins) == 1:
                ranks = np.argsort(values[order], axis=1)
                order = np.take_along_axis(order, ranks, axis=1).reshape(len(order) * parts, -1)
        found.append(order)
    return np.concatenate(found)


def _counts(accumulator: Accumulator, mesh: Mesh, allowed: np.ndarray) -> np.ndarray:
    """The fewest nodes with which each row keeps to its share of the error `allowed` in its cell."""
    m, bound, cell = accumulator.m, mesh.bound, mesh.pieces.cell
    share = (allowed / np.maximum(np.bincount(cell, minlength=accumulator.cells.count), 1))[:, cell]
    counts = _COUNTS[: np.searchsorted(_COUNTS, len(accumulator.rule.nodes), "right")]
    errors = np.stack(
        [bound.truncation(m, rules.gauss_factors(n, _RADII)[:, None, None]) for n in counts]
    )
    negligible = bound.by_range(m) <= share
    enough = (
        (errors * len(bound.drifts) <= np.maximum(share, 0.1 * bound.noise)) | negligible
    ).all(axis=2)
    chosen = counts[np.where(enough.any(axis=0), enough.argmax(axis=0), -1)]
    return chosen * ~negligible.all(axis=0)


def _prove_cells(batch: Batch, index: np.ndarray, effort: Effort, outcome: Outcome) -> np.ndarray:
    """Records the members of `index[cell, member]` that meet their tolerance, and returns them."""
    m, chart, goal, size = batch.m, batch.chart, effort.goal, index.shape[1]
    operands = batch.operands_at(index)
    sampled = (np.array(_SAMPLED) * (size - 1)).astype(int)
    few = Members(m, chart, batch.operands_at(index[:, sampled]))
    boxes = {node: Interval(x.min(axis=-1), x.max(axis=-1)) for node, x in operands.items()}
    lanes = Lanes(m, chart.dimensions * len(_RADII))
    cells = Cells(chart, boxes, batch.paths(few.edges[:, 0, :, 0], len(index)), few, lanes)
    rule = rules.gauss(
        {1: 32, 2: 24, 3: 16}.get(chart.dimensions, 10) // (8 // m.dtype.itemsize), _RADII
    )
    accumulator = Accumulator(cells, few, rule, len(index) * (effort.rows + 3))
    strict = goal._replace(rtol=goal.rtol * _MARGIN, atol=goal.atol / 8)
    mesh = Search(accumulator, effort._replace(goal=strict)).run(np.ones(len(index), bool)).mesh
    total = accumulator.total(mesh)
    tolerances = tolerance(m, total.value, goal, effort.is_complex)
    usable = (total.proven & (total.error <= tolerances)).any(axis=0).all(axis=0)
    if not usable.any():
        return index[:0, 0]
    # The wider the sampled integrals are spread, the smaller the smallest member's may be.
    least, most = tolerances.min(axis=0), tolerances.max(axis=0)
    changes_sign = (
        (total.value.min(axis=0) < 0) & (total.value.max(axis=0) > 0) & (least > goal.atol)
    )
    allowed = 0.4 * least * np.where(changes_sign, 1e-3, np.fmin(least / most, 1))
    allowed = np.where(usable, allowed, np.inf)

    def parts_for(allowed: np.ndarray) -> shared.Parts:
        return shared.parts_of(
            accumulator, mesh, _counts(accumulator, mesh, allowed) * usable[mesh.pieces.cell]
        )

    done, moving = [], list(batch.swept)

    def record(total: shared.Total, evaluations: np.ndarray) -> np.ndarray:
        error = total.error + 4 * m.eps * abs(total.value) + 4 * m.tiny
        met = (
            (total.proven & (error <= tolerance(m, total.value, goal, effort.is_complex)))
            .all(axis=1)
            .T
        )
        every = met.all()
        places = index.ravel() if every else index[met]
        for field, found in ((outcome.value, total.value), (outcome.error, total.error)):
            found = np.moveaxis(found, 0, -1)
            field[:, places] = found.reshape(len(found), -1) if every else found[:, met]
        outcome.proven[:, places] = True
        outcome.evaluations[places] = np.repeat(np.ceil(evaluations), met.sum(axis=1))
        done.append(places)
        return met

    members = Members(m, chart, operands)
    if size > 1.5 * _POINTS[1] ** len(moving) and all(
        x.dtype == m.dtype for x in batch.swept.values()
    ):
        parts = parts_for(allowed / (2 * shared.lebesgue(16) ** len(moving)))
        drifts = shared.sensitivity(accumulator, mesh, parts, moving)
        nodes = np.bincount(mesh.pieces.cell, parts.counts.prod(axis=0), len(index))
        # Fewer points cost less, and leave more cells to the rule.
        options = [n for n in _POINTS if n ** len(moving) < size]
        fitting = [
            usable & (shared.remainder(drifts, n) <= 0.5 * allowed).all(axis=0) for n in options
        ]
        costs = [
            (nodes * np.where(fits, n ** len(moving), size)).sum()
            for n, fits in zip(options, fitting, strict=True)
        ]
        points, fits = options[np.argmin(costs)], fitting[np.argmin(costs)]
        if fits.any():
            own = shared.parts_of(accumulator, mesh, parts.counts * fits[mesh.pieces.cell])
            found = shared.by_interpolation(accumulator, mesh, members, own, moving, drifts, points)
            met = record(
                found._replace(proven=found.proven & fits), nodes * points ** len(moving) / size
            )
            usable = usable & (met.mean(axis=1) < 0.9)
    if usable.any():
        parts = parts_for(allowed)
        found = shared.by_rule(accumulator, mesh, members, parts)
        record(
            found._replace(proven=found.proven & usable),
            np.bincount(mesh.pieces.cell, parts.counts.prod(axis=0), len(index)),
        )
    return np.concatenate(done)


def _weights(batch: Batch, index: np.ndarray) -> np.ndarray:
    """How finely each parameter is cut, beside the others."""
    weights = []
    for values in batch.swept.values():
        some = values[index[:: max(len(index) // 512, 1)]]
        spread = np.log(abs(some).max() / abs(some).min()) if some.min() * some.max() > 0 else 2.0
        weights.append(np.clip(spread, 0.3, 4) if some.min() < some.max() else 1e-3)
    return np.array(weights, float)


def _sizes(count: int, parameters: int) -> Iterator[int]:
    """Members in a cell, for each attempt."""
    cells = {1: 48, 2: 128}.get(parameters, 1024)
    size = max(count // cells, min(96, count // 16))
    while size >= _SMALLEST_CELL:
        yield size
        size //= 4 if parameters == 1 else 6


def prove_shared(batch: Batch, effort: Effort, outcome: Outcome) -> np.ndarray:
    """Records all the members that can share a proof, and returns the others."""
    problem, swept = batch.problem, batch.swept
    left = np.ones(problem.size, bool)
    if (
        problem.size < _FEWEST
        or problem.pair
        or not swept
        or any(node.shape for node in swept)
        or problem.goal.max_evals < 1024
    ):
        return left.nonzero()[0]
    finite = np.all([np.isfinite(x) for x in swept.values()], axis=0)
    for size in _sizes(problem.size, len(swept)):
        index = (left & finite).nonzero()[0]
        if len(index) < _FEWEST:
            break
        groups = [group for group in _patterns(batch, index) if 4 * len(group) >= size]
        if groups:
            cells = _cells(batch, groups, min(size, len(index) // 4), _weights(batch, index))
            rows = min(effort.rows, 64 * batch.chart.dimensions**2 + 4 * batch.knots + 2 * size)
            step = max(2**18 // (math.prod(batch.chart.values.shape) * size), 1)
            for start in range(0, len(cells), step):
                left[
                    _prove_cells(
                        batch, cells[start : start + step], effort._replace(rows=rows), outcome
                    )
                ] = False
    return left.nonzero()[0]
