"""One mesh for all the members of a cell, on the host (docs/proofs.md, "Shared proofs").

A piece's bounds hold for every parameter in its cell. So a member needs only the rule's value.
"""

from typing import NamedTuple

import numpy as np

from batchquad.kernel import evaluate, knots
from batchquad.kernel import interval as iv
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator, Mesh, Total
from batchquad.kernel.cells import Members
from batchquad.kernel.interval import INF
from batchquad.kernel.piece import apply_rule

VALUES_AT_ONCE = 2**16
_STEPS_AT_ONCE = 128
_WORTH_THREADS = 2**13


class Parts(NamedTuple):
    """A cell's integral: some pieces count by their range, and the others by a rule."""

    counts: np.ndarray
    """[variable, row]: the nodes of each row's Gauss rule, or 0 if it needs none."""
    ruled: np.ndarray
    """[component, row]"""
    by_rule: np.ndarray
    """[component, row]: the error of the rule's value, and 0 where none is used."""

    def only(self, rows: np.ndarray) -> "Parts":
        return Parts(self.counts * rows, self.ruled & rows, np.where(rows, self.by_rule, 0))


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


def parts_in(accumulator: Accumulator, mesh: Mesh) -> np.ndarray:
    """On about how many parts of each row the rule is applied."""
    cells, pieces = accumulator.cells, mesh.pieces
    if not cells.tables:
        return np.ones(len(pieces.cell), int)
    known = cells.values(pieces, accumulator.members)
    known[knots.T] = np.stack([pieces.lo[0], pieces.hi[0]])[..., None]
    indices = evaluate.run(cells.m, [table.search for table in cells.tables], known, 3)
    return sum(abs(u[1] - u[0]).max(axis=-1).astype(int) for u in indices) + np.asarray(knots.PARTS)


def ruled_sums(accumulator: Accumulator, mesh: Mesh, members: Members, parts: Parts) -> np.ndarray:
    """The sum of the rule's values, as [component, cell, member]."""
    m, cells, radii = accumulator.m, accumulator.cells, accumulator.rule.radii
    used, width = np.flatnonzero(parts.ruled.any(axis=0)), cells.chart.width
    pieces, counts = mesh.pieces.at(used), parts.counts[:, used]
    sums = np.zeros((len(parts.ruled), cells.count, members.count), m.dtype)
    # Rows with one rule, anchor and kind go together, so that most choices in f are made once.
    kinds = np.vstack([counts, pieces.logarithmic, pieces.segment, *cells.ends(pieces)])
    keys = np.ravel_multi_index(kinds, kinds.max(axis=1, initial=0) + 1)
    work, sizes = [], cells.chart.cost(counts) * parts_in(accumulator, mesh)[used]
    keys = 64 * keys + np.log2(sizes).astype(int)  # Rows with knots are padded to the longest.
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(used) else ():
        step = max(VALUES_AT_ONCE // (sizes[group].max() * members.count * width), 1)
        work += [group[start : start + step] for start in range(0, len(group), step)]

    def by_cell(rows: np.ndarray) -> np.ndarray:
        own = [rules.gauss(int(count), radii) for count in counts[:, rows[0]]]
        values = apply_rule(cells, pieces.at(rows), members, own)
        if len(sums) > 1:
            values = np.where(parts.ruled[:, used[rows], None], values, 0)
        first = np.flatnonzero(np.diff(pieces.cell[rows], prepend=-1))
        return values if len(first) == len(rows) else np.add.reduceat(values, first, axis=1)

    # Threads gain only while NumPy works on long arrays, and lets go of Python's lock.
    fewest = (
        2 if sizes.sum() * members.count * width > _WORTH_THREADS * len(work) else len(work) + 1
    )
    # They are added in one order, whichever threads work them out.
    for start in range(0, len(work), _STEPS_AT_ONCE):
        some = work[start : start + _STEPS_AT_ONCE]
        for rows, values in zip(some, m.each(by_cell, some, fewest), strict=True):
            sums[:, np.unique(pieces.cell[rows])] += values
    return sums


def joined(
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
    # Where no rule was applied the sums are 0, and an integral that is exactly 0 stays exact.
    unruled = m.fold("max", parts.ruled, mesh.pieces.cell, accumulator.cells.count) == 0
    if unruled.any():
        value, error = np.where(unruled, rest.value, value), np.where(unruled, rest.error, error)
    return Total(value, error, rest.proven & (error < INF))


def by_rule(accumulator: Accumulator, mesh: Mesh, members: Members, parts: Parts) -> Total:
    return joined(accumulator, mesh, members, parts, ruled_sums(accumulator, mesh, members, parts))
