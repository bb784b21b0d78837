"""One mesh for all the members of a cell, on the host (docs/proofs.md, "Shared proofs").

A piece's bounds hold for every parameter in its cell. So a member needs only the rule's value,
and where the integral is analytic in the parameters, only the value of a polynomial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Mesh, Total
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.interval import INF
from batchquad.kernel.piece import analyse, apply_rule
from batchquad.tracing.graph import Node

RADII = (0.25, 0.6, 1.5, 4.0)
"""Of the discs about a parameter, in widths of its cell."""
_VALUES_AT_ONCE = 2**15
_ROWS_AT_ONCE = 2**11


class Parts(NamedTuple):
    """A cell's integral: some pieces count by their range, and the others by a rule."""

    counts: np.ndarray
    """[variable, row]: the nodes of each row's Gauss rule, or 0 if it needs none."""
    ruled: np.ndarray
    """[component, row]"""
    by_rule: np.ndarray
    """[component, row]: the error of the rule's value, and 0 where none is used."""


def parts_of(accumulator: Accumulator, mesh: Mesh, counts: np.ndarray) -> Parts:
    m, bound, cell = accumulator.m, mesh.bound, mesh.pieces.cell
    factors = rules.gauss_factors(counts[:, None, None, :], accumulator.rule.radii, axis=1)
    # Gauss's weights are positive and sum to 1. The values of a cell's rows are summed as well.
    terms = 0.5 * counts.prod(axis=0) + 2 * len(counts) + np.bincount(cell)[cell]
    rounding = bound.noise + terms * (m.eps * bound.size + m.tiny)
    error = iv.above(m, 1.01 * (bound.truncation(m, factors).sum(axis=0) + rounding)).astype(
        m.dtype
    )
    ruled = (error < bound.by_range(m)) & (counts > 0).all(axis=0)
    return Parts(counts * ruled.any(axis=0), ruled, np.where(ruled, error, 0))


def _ruled_sums(accumulator: Accumulator, mesh: Mesh, members: Members, parts: Parts) -> np.ndarray:
    """The sum of the rule's values, as [component, cell, member]."""
    m, cells, radii = accumulator.m, accumulator.cells, accumulator.rule.radii
    used = parts.ruled.any(axis=0).nonzero()[0]
    pieces, counts = mesh.pieces.at(used), parts.counts[:, used]
    sums = np.zeros((len(parts.ruled), cells.count, members.count), m.dtype)
    # Rows with one rule, anchor and kind go together, so that most choices in f are made once.
    kinds = np.vstack([counts, pieces.logarithmic, *cells.ends(pieces)])
    keys = np.ravel_multi_index(kinds, kinds.max(axis=1, initial=0) + 1)
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(used) else ():
        own = [rules.gauss(int(count), radii) for count in counts[:, group[0]]]
        each = int(counts[:, group[0]].prod()) * members.count * cells.chart.width
        step = max(_VALUES_AT_ONCE // each, 1)
        for start in range(0, len(group), step):
            m.poll()
            rows = group[start : start + step]
            values = apply_rule(cells, pieces.at(rows), members, own)
            if len(sums) > 1:
                values = np.where(parts.ruled[:, used[rows], None], values, 0)
            cell = pieces.cell[rows]
            first = np.flatnonzero(np.diff(cell, prepend=-1))
            sums[:, cell[first]] += (
                values if len(first) == len(cell) else np.add.reduceat(values, first, axis=1)
            )
    return sums


def _joined(
    accumulator: Accumulator,
    mesh: Mesh,
    members: Members,
    parts: Parts,
    sums: np.ndarray,
    extra: np.ndarray | float = 0,
) -> Total:
    """The accumulator's total of the other pieces and of all errors, plus the `sums`."""
    m = accumulator.m
    nothing = np.where(parts.ruled, m.array(0), np.nan)[None]
    rest = accumulator.add_up(mesh, members, nothing, np.where(parts.ruled, parts.by_rule, INF))
    value = rest.value + np.moveaxis(sums, -1, 0)
    error = iv.above(m, rest.error + extra) + m.eps * abs(value)
    return Total(value, error, rest.proven & (error < INF))


def by_rule(accumulator: Accumulator, mesh: Mesh, members: Members, parts: Parts) -> Total:
    return _joined(
        accumulator, mesh, members, parts, _ruled_sums(accumulator, mesh, members, parts)
    )


def sensitivity(
    accumulator: Accumulator, mesh: Mesh, parts: Parts, moving: Sequence[Node]
) -> np.ndarray:
    """The drift of the ruled pieces' integral, as [parameter, radius, component, cell]."""
    m, cells = accumulator.m, accumulator.cells
    lanes = Lanes(m, len(moving) * len(RADII), of_parameters=True)
    drifts = {}
    for own, node in zip(np.eye(len(moving)), moving, strict=True):
        radii = m.array(np.append(0, np.outer(own, RADII))[:, None])
        drifts[node] = radii * (cells.boxes[node].hi - cells.boxes[node].lo) * m.spare
    moved = Cells(cells.chart, cells.boxes, cells.path, accumulator.members, lanes, drifts)
    used = parts.ruled.any(axis=0).nonzero()[0]
    shape = len(parts.ruled), 1 + len(moving) * len(RADII)
    found = np.zeros((*shape, len(mesh.fresh)), m.dtype)
    step = max(_ROWS_AT_ONCE // cells.chart.width, 1)
    for start in range(0, len(used), step):
        rows = used[start : start + step]
        weighted = analyse(moved, mesh.pieces.at(rows), [0] * (shape[1] - 1), moves=False)[1]
        found[..., rows] = np.fmin(weighted.drift, INF)
    found = m.fold("sum", np.where(parts.ruled[:, None], found, 0), mesh.pieces.cell, cells.count)
    found = iv.above(m, found[:, 1:] * (1 + len(mesh.fresh) * m.eps))
    return np.moveaxis(found.reshape(shape[0], len(moving), len(RADII), -1), 0, 2)


def lebesgue(points: int) -> float:
    """Interpolation at this many zeros of a Chebyshev polynomial magnifies errors by at most this."""
    return 1.001 + 2 / np.pi * np.log(points)


def remainder(drifts: np.ndarray, points: int) -> np.ndarray:
    """Bounds the error of interpolation at `points` nodes in each parameter: [component, cell].

    It is at most twice the sum of the coefficients left out, each below 2 M rho^-k.
    """
    radius = np.array(RADII)[:, None, None]
    rho = rules.ellipse(radius)
    each = np.min(drifts * (rules.on_ellipse(radius) * 4 * rho**-points / (1 - 1 / rho)), axis=1)
    return 1.001 * lebesgue(points) ** (len(drifts) - 1) * each.sum(axis=0)


def _chebyshev(s: np.ndarray, points: int) -> np.ndarray:
    """T_j(s) as [cell, j, member]."""
    basis = np.empty((points, *s.shape), s.dtype)
    basis[0], basis[1], twice = 1, s, 2 * s
    for j in range(2, points):
        np.multiply(twice, basis[j - 1], out=basis[j])
        basis[j] -= basis[j - 2]
    return np.moveaxis(basis, 0, 1)


def by_interpolation(
    accumulator: Accumulator,
    mesh: Mesh,
    members: Members,
    parts: Parts,
    moving: Sequence[Node],
    drifts: np.ndarray,
    points: int,
) -> Total:
    """`drifts` are the `sensitivity` to the `moving` parameters, which are all that are swept."""
    m, cells, count = accumulator.m, accumulator.cells, len(moving)
    angles = np.pi * (np.arange(points) + 0.5) / points
    boxes = [iv.Interval(*(end[:, None] for end in cells.boxes[node])) for node in moving]
    shares = m.array(0.5 + 0.5 * np.cos(angles))[np.indices([points] * count).reshape(count, -1)]
    grid = {
        node: np.clip(lo + (hi - lo) * share, lo, hi)
        for node, (lo, hi), share in zip(moving, boxes, shares, strict=True)
    }
    sums = _ruled_sums(
        accumulator, mesh, Members(m, cells.chart, dict(members.operands) | grid), parts
    )
    offset = sums[..., :1]
    transform = 2 / points * np.cos(np.outer(np.arange(points), angles))
    transform[0] /= 2
    coefficients = (sums - offset).reshape(*sums.shape[:2], *[points] * count)
    for axis in range(2, 2 + count):
        coefficients = np.moveaxis(
            np.moveaxis(coefficients, axis, -1) @ m.array(transform.T), -1, axis
        )

    values = np.empty((len(sums), cells.count, members.count), m.dtype)
    step = max(4 * _VALUES_AT_ONCE // (members.count * points ** max(count - 1, 1)), 1)
    for start in range(0, cells.count, step):
        some = slice(start, start + step)
        found = coefficients[:, some]
        for axis, (node, (lo, hi)) in enumerate(zip(moving, boxes, strict=True)):
            scale = np.where(lo < hi, 2 / (hi - lo), 0)[some]
            basis = _chebyshev(
                np.clip((members.operands[node][some] - lo[some]) * scale - 1, -1, 1), points
            )
            if axis:
                found = np.einsum(
                    "kcjrs,cjs->kcrs",
                    found.reshape(*found.shape[:2], points, -1, members.count),
                    basis,
                )
            else:
                found = np.swapaxes(found.reshape(*found.shape[:3], -1), 2, 3) @ basis
        values[:, some] = found[:, :, 0] + offset[:, some]

    # A node is misplaced by under 4 epsilons of its box's size, where the slope is at most drift / radius.
    slopes = np.min(drifts / np.array(RADII)[:, None, None], axis=1)
    shifts = [
        np.where(lo < hi, (4 * m.eps * iv.magnitude(m, box) + m.tiny) / (hi - lo), 0)[:, 0]
        for box in boxes
        for lo, hi in [box]
    ]
    misplaced = sum(slope * shift for slope, shift in zip(slopes, shifts, strict=True))
    at_nodes = (
        m.fold("sum", parts.by_rule, mesh.pieces.cell, cells.count) * (1 + len(mesh.fresh) * m.eps)
        + misplaced
    )
    # Each coefficient is a sum of `points` terms in each parameter, with cosines that are off by
    # up to 4 `points` epsilons of their angle. T_j is off by under 6 j^2 epsilons, its argument's
    # rounding included, and the last sums lose `points` epsilons in each parameter.
    spread, degrees = abs(sums - offset).max(axis=-1), np.indices([points] * count)
    in_coefficients = (2 * points) ** count * count * 6 * points * spread
    in_values = (
        (abs(coefficients) * (6 * degrees**2 + points).sum(axis=0))
        .reshape(*spread.shape, -1)
        .sum(axis=-1)
    )
    rounding = (
        m.eps * (in_coefficients + in_values + spread + 2 * abs(offset[..., 0]))
        + points**count * 4 * m.tiny
    )
    extra = remainder(drifts, points) + lebesgue(points) ** count * at_nodes + rounding
    return _joined(accumulator, mesh, members, parts, values, extra.astype(m.dtype))
