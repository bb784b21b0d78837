"""A cell's members from a few of its integrals (docs/proofs.md, "Interpolation").

Discs about the parameters show that the integral is analytic in them. Then a Chebyshev interpolant
has a known remainder, and each member costs the value of a polynomial, however hard its integral.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Mesh, Total
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.members import VALUES_AT_ONCE, Parts, joined, ruled_sums
from batchquad.kernel.piece import analyse
from batchquad.tracing.graph import Node

RADII = np.array([0.02, 0.2, 0.45, 1.0, 2.5, 8.0])
"""Of the discs about a parameter, in widths of its cell."""
_ROWS_AT_ONCE = 2**11
_LARGEST_PRODUCT = 2**17
"""Of matrices, in multiplications. For larger ones BLAS starts threads, which cost more here."""


def sensitivity(
    accumulator: Accumulator, mesh: Mesh, parts: Parts, moving: Sequence[Node]
) -> np.ndarray:
    """The drift of each ruled piece's integral, as [parameter, radius, component, row]."""
    m, cells, count = accumulator.m, accumulator.cells, len(moving) * len(RADII)
    drifts = {}
    for own, node in zip(np.eye(len(moving)), moving, strict=True):
        radii = m.array(np.append(0, np.outer(own, RADII))[:, None])
        drifts[node] = radii * (cells.boxes[node].hi - cells.boxes[node].lo) * m.spare
    lanes = Lanes(m, count, of_parameters=True)
    # Knots that move with a parameter leave the integral piecewise analytic at best.
    still = [table for table in cells.tables if not cells.moves(table.search, moving)]
    moved = Cells(cells.chart, cells.boxes, cells.path, accumulator.members, lanes, drifts, still)
    used = np.flatnonzero(parts.ruled.any(axis=0))
    found = np.zeros((len(parts.ruled), 1 + count, len(mesh.fresh)), m.dtype)
    step = max(_ROWS_AT_ONCE // cells.chart.width, 1)
    for start in range(0, len(used), step):
        rows = used[start : start + step]
        weighted = analyse(moved, mesh.pieces.at(rows), [0] * count, moves=False)[1]
        found[..., rows] = np.fmin(weighted.drift, INF)
    # The change of an integral over [0, 1] is at most that of its integrand.
    found = np.where(parts.ruled[:, None], found[:, 1:], 0)
    return np.moveaxis(found.reshape(len(found), len(moving), len(RADII), -1), 0, 2)


def lebesgue(points: Sequence[int]) -> float:
    """Interpolation at so many Chebyshev zeros in each parameter magnifies errors at most so."""
    return math.prod(1.001 + 2 / math.pi * math.log(count) for count in points)


def _remainder_factors(points: int) -> np.ndarray:
    """The error is at most twice the sum of the coefficients left out, each below 2 M rho^-k."""
    radius = RADII[:, None, None]
    rho = rules.ellipse(radius)
    return 1.001 * rules.on_ellipse(radius) * 4 * rho**-points / (1 - 1 / rho)


def remainder(drift: np.ndarray, points: int) -> np.ndarray:
    """Bounds the error of interpolation in one parameter, from `drift[radius, ...]`."""
    return np.min(drift * _remainder_factors(points), axis=0)


def points_needed(drift: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The fewest for which the `remainder` is within what is allowed; infinite if none."""
    first, second = (_remainder_factors(count) for count in (0, 1))
    needed = np.log(np.where(drift == 0, 0, drift * first / allowed)) / np.log(first / second)
    return np.maximum(np.ceil(np.fmin.reduce(needed, initial=INF)), 2)


def _chebyshev(s: np.ndarray, points: int) -> np.ndarray:
    """T_j(s) as [cell, j, member]."""
    basis = np.empty((points, *s.shape), s.dtype)
    basis[0], basis[1], twice = 1, s, 2 * s
    for j in range(2, points):
        np.multiply(twice, basis[j - 1], out=basis[j])
        basis[j] -= basis[j - 2]
    return np.moveaxis(basis, 0, 1)


def _coefficients(m: Engine, values: np.ndarray, points: Sequence[int]) -> np.ndarray:
    """Of the interpolant to `values[component, cell, node]`."""
    found = values.reshape(*values.shape[:2], *points)
    for axis, count in enumerate(points, 2):
        # Whole turns are taken out of the angles exactly.
        quarters = np.outer(2 * np.arange(count) + 1, np.arange(count)) % (4 * count)
        transform = (
            np.cos(np.pi / (2 * count) * quarters) * np.where(np.arange(count), 2, 1) / count
        )
        found = np.moveaxis(np.moveaxis(found, axis, -1) @ m.array(transform), -1, axis)
    return found


def _values(coefficients: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """The polynomials at `places[parameter][cell, member]`, as [component, cell, member]."""
    components, cells, first, *rest = coefficients.shape
    size, others = places[0].shape[1], math.prod(rest)
    values = np.empty((components, cells, size), coefficients.dtype)
    matrices = np.swapaxes(coefficients.reshape(components, cells, first, others), 2, 3)
    length = min(size, max(_LARGEST_PRODUCT // (first * others), 1))
    step = max(VALUES_AT_ONCE // (length * max(first, components * others)), 1)
    for cell, member in itertools.product(range(0, cells, step), range(0, size, length)):
        some = slice(cell, cell + step), slice(member, member + length)
        found = matrices[:, some[0]] @ _chebyshev(places[0][some], first)
        for s, count in zip(places[1:], rest, strict=True):
            found = found.reshape(*found.shape[:2], count, -1, found.shape[-1])
            found = np.einsum("kcjrs,cjs->kcrs", found, _chebyshev(s[some], count))
        values[:, *some] = found[:, :, 0]
    return values


def _rounding(m: Engine, spread: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Bounds the rounding from values of size `spread` at the nodes to those at the members."""
    points = coefficients.shape[2:]
    # In each parameter a coefficient is a sum of n terms whose weights add up to at most 2, with
    # cosines that are off by under 8 epsilons.
    each = 2 ** len(points) * (1 + sum(0.5 * count + 10 for count in points)) * spread
    # T_j is off by under 6 j^2 epsilons, the rounding of its argument included, and each last sum
    # loses n half-epsilons.
    losses = (6 * np.indices(points) ** 2).sum(axis=0) + sum(points)
    in_values = (abs(coefficients) * losses).reshape(*spread.shape, -1).sum(axis=-1)
    return m.eps * (math.prod(points) * each + in_values) + 4 * math.prod(points) ** 2 * m.tiny


def by_interpolation(
    accumulator: Accumulator,
    mesh: Mesh,
    members: Members,
    parts: Parts,
    drifts: dict[Node, np.ndarray],
    points: Sequence[int],
    chosen: np.ndarray,
) -> Total:
    """The `chosen` rows are interpolated, and the others take the rule for each member.

    `drifts` has the `sensitivity` to each parameter that is not one number in its cell.
    """
    m, cells, own = accumulator.m, accumulator.cells, parts.only(chosen)

    def by_cell(errors: np.ndarray) -> np.ndarray:
        """Interpolation is linear, so the rows' errors add."""
        total = m.fold("sum", np.where(own.ruled, errors, 0), mesh.pieces.cell, cells.count)
        return iv.above(m, total * (1 + len(chosen) * m.eps))

    grid, places, extra, misplaced = dict(members.operands), [], m.array(0), m.array(0)
    nodes = np.indices(points).reshape(len(points), -1)
    for axis, ((node, drift), count) in enumerate(zip(drifts.items(), points, strict=True)):
        lo, hi = (end[:, None] for end in cells.boxes[node])
        shares = m.array(0.5 + 0.5 * np.cos(np.pi * (nodes[axis] + 0.5) / count))
        grid[node] = np.clip(lo + (hi - lo) * shares, lo, hi)
        scale = np.where(lo < hi, 2 / (hi - lo), 0)
        places.append(np.clip((members.operands[node] - lo) * scale - 1, -1, 1))
        # A node is misplaced by under 4 epsilons of the width and one of itself, and by Cauchy the
        # slope is at most drift / radius.
        shift = m.eps * (4 + iv.magnitude(m, Interval(lo, hi)) * scale) + m.tiny * scale
        misplaced = misplaced + by_cell(np.min(drift / RADII[:, None, None], axis=0)) * shift[:, 0]
        # The remainder in one parameter passes through the interpolation in those before it.
        extra = extra + lebesgue(points[:axis]) * by_cell(remainder(drift, count))
    sums = ruled_sums(accumulator, mesh, Members(m, cells.chart, grid), own)
    offset = sums[..., :1]
    coefficients = _coefficients(m, sums - offset, points)
    values = _values(coefficients, places) + offset
    if (parts.ruled & ~chosen).any():
        values += ruled_sums(accumulator, mesh, members, parts.only(~chosen))
    # The offset and the other rows are added to a value of at most this many times the sums.
    at_nodes = by_cell(parts.by_rule) + misplaced + 2 * m.eps * abs(sums).max(axis=-1)
    extra = extra + lebesgue(points) * at_nodes
    extra += _rounding(m, abs(sums - offset).max(axis=-1), coefficients)
    return joined(accumulator, mesh, members, parts, values, extra.astype(m.dtype))
