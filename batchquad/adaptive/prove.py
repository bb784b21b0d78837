"""From a batch of integrals to their enclosures, a block of members at a time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from batchquad.adaptive.batch import Batch, Outcome, Problem, batch_of
from batchquad.adaptive.logarithms import prove_logarithm
from batchquad.adaptive.samples.fields import as_complex
from batchquad.adaptive.search import Effort, Search, State, fault_of, tolerance
from batchquad.adaptive.sharing import prove_shared
from batchquad.kernel import interval as iv
from batchquad.kernel import rule as rules
from batchquad.kernel.accumulator import Accumulator
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.engine import Engine
from batchquad.kernel.rounded_ends import sliver
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.tracing.graph import in_order

__all__ = ["Problem", "box_nodes", "plan_of", "prove", "search_each"]

NODES = {"float32": (8, 8, 8, 6), "float64": (16, 16, 16, 12)}
_RADII = (0.3, 0.65, 1.5)
_BOX_RADII = (0.3, 0.4, 0.55, 1.0)
"""Closer together, since a piece that is too short costs more in several variables."""
MOST_PIECES = 2**18
"""For one integral in NumPy. A compiled pool is set aside beforehand, and has at most an eighth."""
_SMALL_POOL = 256
_LONG_PROGRAM = 150
"""With more steps, clearing a pool costs little beside the bounds, and compiling two costs much."""

Plan = tuple[rules.Rule, Effort, int]


def box_nodes(dtype: str, variables: int, budget: int) -> int:
    """The nodes of Gauss's rule in each variable, if one piece may take `budget` values."""
    return max(min(NODES[dtype][variables - 1], int(budget ** (1 / variables) + 1e-9)), 1)


def plan_of(m: Engine, batch: Batch, size: int) -> Plan:
    """The rule, the effort for each member, and the rows in the pool."""
    problem, chart = batch.problem, batch.chart
    budget, segments = int(problem.goal.max_evals), len(chart.edges) - 2 + chart.sides
    nodes = box_nodes(m.dtype.name, chart.dimensions, budget // (len(problem.points) + chart.sides))
    radii = _BOX_RADII if chart.box else _RADII
    rule = rules.gauss(nodes, radii) if problem.pair is None else rules.of_pair(problem.pair)
    cost = len(rule.nodes) ** chart.dimensions
    most = MOST_PIECES
    if m.compiled:
        most = min(most // 8, max(2 * most // chart.values.shape[0], 512))
    rows = min(budget // cost + 2 * batch.knots + 256, most) + segments
    chunk = max(2**19 // (chart.width * max(cost if m.compiled else len(rule.nodes), 32)), 1)
    if m.compiled:
        chunk = min(chunk, 512) if m.platform == "cpu" else min(chunk, 8 * size, 2**15)
    else:
        chunk = min(chunk, 2**12)
    capacity = max(rows, 16 * chunk) if m.compiled else max(rows, 2**18 // chart.values.shape[0])
    return rule, Effort(problem.goal, problem.program.is_complex, rows, chunk), capacity


def search_each(batch: Batch, plan: Plan, given: Any, wanted: Array) -> tuple[Accumulator, State]:
    """The meshes of some members, each a cell of its own."""
    m, (rule, effort, capacity) = batch.m, plan
    operands = dict(zip((*batch.shared, *batch.swept), given, strict=True))
    members = Members(m, batch.chart, operands)
    boxes = {node: iv.point(x[..., 0]) for node, x in operands.items()}
    lanes = Lanes(m, batch.chart.dimensions * len(rule.radii))
    paths = batch.paths(members.edges[:, 0, :, 0], len(wanted))
    cells = Cells(batch.chart, boxes, paths, members, lanes)
    accumulator = Accumulator(cells, members, rule, capacity)
    return accumulator, Search(accumulator, effort).run(wanted)


def _block(batch: Batch, plan: Plan, m: Engine, arrays: Any) -> tuple[Outcome, Array, Array]:
    """Some members' outcome, the rows that they used, and whether the pool held them."""
    accumulator, found = search_each(replace(batch, m=m), plan, *arrays)
    xp, cells = m.xp, accumulator.cells
    total, fault = accumulator.total(found.mesh), fault_of(accumulator, found)
    error = total.error[0] + xp.where(
        total.proven[0], 0, xp.where(found.guess > 0, found.guess, np.inf)
    )
    shortfall = xp.where(
        found.starved | (error == np.inf),
        np.int8(Status.BUDGET_SPENT),
        np.int8(Status.ROUNDING_FLOOR),
    )
    status = xp.where(fault > 0, fault, shortfall)
    new = Outcome(
        total.value[0], error, total.proven[0], status, xp.astype(found.evaluations, np.int32)
    )
    return new, xp.sum(found.mesh.pieces.cell < cells.count), found.fits


def _in_pool(batch: Batch, plan: Plan, arrays: Any) -> tuple[Outcome, Array, Array]:
    """`_block`. Compiled code clears its whole pool, so a few members try a small one first."""
    m, (rule, effort, capacity) = batch.m, plan
    likely = 16**batch.chart.dimensions * len(arrays[1]) + 3 * batch.knots
    if not m.compiled or m.platform != "cpu" or likely > _SMALL_POOL // 2:
        return m.routine(partial(_block, batch, plan), arrays)
    few = effort._replace(chunk=min(effort.chunk, _SMALL_POOL // 16))
    if len(in_order([batch.chart.values])) > _LONG_PROGRAM:
        return m.routine(partial(_block, batch, (rule, few, capacity)), arrays)
    first = m.routine(partial(_block, batch, (rule, few, _SMALL_POOL)), arrays)

    def again(state: Any) -> Any:
        return False, m.routine(partial(_block, batch, plan), arrays)

    return m.loop(lambda state: state[0], again, (~first[2], first))[1]


def _one_by_one(m: Engine, batch: Batch, chosen: Array, outcome: Outcome) -> Outcome:
    """Proves the `chosen` members, each as a cell of its own."""
    xp, size = m.xp, len(chosen)
    *_, capacity = plan = plan_of(m, batch, size)
    longest = min(size, max(capacity // (4 * len(batch.chart.edges)), 1))

    def step(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        start, length, outcome = state
        places = start + xp.arange(longest if m.compiled else min(length, size - start))
        wanted = places < xp.minimum(start + length, size)
        index = chosen[xp.minimum(places, size - 1)]
        operands = [*batch.operands_at(index[:, None]).values()]
        new, used, fits = _in_pool(batch, plan, (operands, wanted))
        outcome = Outcome(*(m.put(x, index, y, wanted) for x, y in zip(outcome, new, strict=True)))
        # A block that outgrows the pool is done again in smaller ones.
        fitting = xp.clip(xp.astype(0.6 * capacity / (used + 1) * length, np.int32), 1, longest)
        done = fits | (length == 1)
        return (
            start + done * length,
            xp.where(fits, fitting, xp.maximum(length // 4, 1)),
            outcome,
        )

    first = xp.asarray(
        min(longest, max(capacity // (16**batch.chart.dimensions + 3 * batch.knots), 1)), np.int32
    )
    return m.loop(lambda state: state[0] < size, step, (xp.asarray(0, np.int32), first, outcome))[2]


def _with_slivers(batch: Batch, outcome: Outcome) -> Outcome:
    """Where a root was moved onto a limit, the proof is of a slightly different integral.

    Nor is an integral OK that lacks much because its limit was rounded short of a singularity.
    """
    m, xp, output, edges = batch.m, batch.m.xp, batch.output, batch.chart.edges
    if output is None:
        return outcome
    values = batch.swept | {node: x[..., None] for node, x in batch.shared.items()}
    for side, moved in batch.moved.items():
        added = xp.where(moved, sliver(m, output, edges[side], edges[1 - side], values), 0)
        outcome = outcome._replace(error=outcome.error + added, proven=outcome.proven & ~moved)
    for side, short in batch.short.items():
        least = m.eps * abs(outcome.value)
        beyond = xp.where(short, sliver(m, output, edges[side], edges[1 - side], values, least), 0)
        goal, is_complex = batch.problem.goal, batch.problem.program.is_complex
        # The guess is for a gap of several floats, and is some ten times too large.
        matters = outcome.proven & (beyond > 16 * tolerance(m, outcome.value, goal, is_complex))
        outcome = outcome._replace(
            error=xp.where(matters, outcome.error + beyond, outcome.error),
            status=xp.where(
                matters & (beyond == np.inf), np.int8(Status.DIVERGENT), outcome.status
            ),
        )
    return outcome


def _enclosure(m: Engine, problem: Problem, outcome: Outcome) -> Enclosure:
    """The outcome as users see it."""
    xp, (value, error, proven, status, evaluations) = m.xp, outcome
    failed = (status >= Status.NON_FINITE) | ~xp.isfinite(value)
    proven = proven & ~failed
    exact = error == 0
    lower, upper = iv.down(m, value - error), iv.up(m, value + error)
    reach = iv.up(m, xp.maximum(upper - value, value - lower))
    if m.everywhere(proven & ~exact):
        error = reach
    else:
        lower = xp.where(proven, xp.where(exact, value, lower), -np.inf)
        upper = xp.where(proven, xp.where(exact, value, upper), np.inf)
        error = xp.where(proven & ~exact, reach, error)
    met = error <= tolerance(m, value, problem.goal, problem.program.is_complex)
    status = xp.where(
        failed,
        xp.maximum(status, np.int8(Status.NON_FINITE)),
        xp.where(met, np.int8(Status.OK), status),
    )
    guarantee = xp.where(proven, np.int8(Guarantee.PROVEN), np.int8(Guarantee.ESTIMATED))
    value, error = xp.where(failed, np.nan, value), xp.where(failed, np.inf, error)
    fields = (
        value,
        lower,
        upper,
        error,
        guarantee,
        status,
        xp.broadcast_to(evaluations, value.shape),
    )
    found = Enclosure(*(field.T for field in fields))
    found = as_complex(found) if problem.program.is_complex else found
    return Enclosure(
        *(xp.reshape(field, (problem.size, *problem.program.shape)) for field in found)
    )


def prove(m: Engine, problem: Problem) -> Enclosure:
    """Each field is [member, *shape of f]."""
    xp, size = m.xp, problem.size
    with np.errstate(all="ignore"):
        if problem.log and size and 0 not in problem.program.shape:
            return prove_logarithm(m, problem, prove)
        shape = math.prod(problem.program.output.shape), size
        value, error, proven = (xp.zeros(shape, kind) for kind in (m.dtype, m.dtype, bool))
        status = xp.full(shape, np.int8(Status.ROUNDING_FLOOR))
        outcome = Outcome(value, error, proven, status, xp.zeros(size, np.int32))
        if math.prod(shape):
            batch = batch_of(m, problem)
            if m.compiled:
                outcome = _one_by_one(m, batch, xp.arange(size), outcome)
            elif len(rest := prove_shared(batch, plan_of(m, batch, size)[1], outcome)):
                outcome = _one_by_one(m, batch, rest, outcome)
            outcome = _with_slivers(batch, outcome)
        return _enclosure(m, problem, outcome)
