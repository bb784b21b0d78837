"""The pieces of one integral, and why any of them has no bound. Nothing here backs a proof."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.batch import Batch, Problem, batch_of
from batchquad.adaptive.logarithms import prove_logarithm
from batchquad.adaptive.prove import plan_of, prove, search_each
from batchquad.adaptive.search import State, tolerance
from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.accumulator import Accumulator
from batchquad.kernel.bound import Bound, given
from batchquad.kernel.cells import Cells, Pieces
from batchquad.kernel.engine import Engine
from batchquad.kernel.roots import X
from batchquad.result import Array, Enclosure, Status
from batchquad.tracing.graph import Node, in_order

_MOST_DIAGNOSED = 64
_NAMES = {"div": "a division", "pow": "a power", "power": "a power", "mul": "a product"}
_NAMES |= dict.fromkeys(("add", "sub", "sum", "offset"), "a sum")


class Partition(NamedTuple):
    """Arrays over the pieces, in the order of x, for one entry of f."""

    lower: Array
    upper: Array
    width: Array
    """A piece beside a singular point can be narrower than the floats there."""
    value: Array
    error: Array
    method: Array
    cause: Array
    """What is wrong with the piece, or ""."""
    focus: Array
    """The end of the piece at which the integral diverges, or NaN."""
    integrand: Callable[[Array], Array]


def partition(m: Engine, problem: Problem, entry: int) -> Partition:
    """Returns the pieces that the search ends with, for a problem of one member."""
    with np.errstate(all="ignore"):
        batch = batch_of(m, _of_exponential(m, problem) if problem.log else problem)
        operands = batch.operands_at(np.zeros((1, 1), int)).values()
        found = search_each(batch, plan_of(m, batch, 1), operands, np.ones(1, bool))
        return _read(batch, *found, entry)


def _of_exponential(m: Engine, problem: Problem) -> Problem:
    """The scaled integral from which a logarithm is taken in the end."""
    tried = []

    def recorded(m: Engine, scaled: Problem) -> Enclosure:
        tried.append(scaled)
        return prove(m, scaled)

    prove_logarithm(m, problem, recorded)
    return tried[-1]


def _read(batch: Batch, accumulator: Accumulator, state: State, entry: int) -> Partition:
    m, cells, mesh, problem = batch.m, accumulator.cells, state.mesh, batch.problem
    bound, pieces, is_complex = mesh.bound, mesh.pieces, problem.program.is_complex
    parts = [entry, entry + len(bound.radius) // 2] if is_complex else [entry]

    def joined(values: Array) -> Array:
        return values[entry] + 1j * values[parts[1]] if is_complex else values[entry]

    by_rule = np.where(np.isfinite(mesh.value[0]), accumulator.by_rule(mesh), np.inf)
    by_range = bound.by_range(m)
    errors, ruled = np.fmin(by_rule, by_range), by_rule <= by_range
    values = np.where(ruled, mesh.value[0], bound.centre)
    error, is_ruled = np.hypot.reduce(errors[parts]), ruled[parts].any(axis=0)

    lo, hi, (anchor, far) = pieces.lo[0], pieces.hi[0], cells.ends(pieces)
    start, unit = cells.places[anchor, 0], cells.units[far, 0]
    scale = np.where(unit == 0, cells.places[far, 0] - start, unit)
    ends = np.sort([start + scale * lo, start + scale * hi], axis=0)
    methods = {
        "none": ~(error < np.inf),
        "by parts": np.False_ if mesh.by_parts is None else mesh.by_parts[parts].any(axis=0),
        "rule in log x": is_ruled & pieces.logarithmic[0],
        "rule": is_ruled,
        "decay": hi == np.inf,
    }
    method = np.select(list(methods.values()), list(methods), "range")

    fault = bound.fault[parts].max(axis=0)
    fault = fault if fault.any() else np.where(method == "none", Status.BUDGET_SPENT, 0)
    cause = np.full(len(lo), "", object)
    if fault.any():
        rows = np.flatnonzero(fault)
        cause[rows] = "f has no bound"
        rows = rows[np.argsort((hi - lo)[rows])[:_MOST_DIAGNOSED]]
        cause[rows] = _causes(batch, cells, pieces.at(rows), fault[rows])
    else:
        allowed = tolerance(m, accumulator.total(mesh).value[0], problem.goal, is_complex)[entry, 0]
        if error.sum() > allowed:
            noisy = error <= 3 * bound.rounding(m, accumulator.rule)[parts].sum(axis=0)
            large = error >= max(0.1 * error.max(), allowed / len(error))
            spent = "the budget ran out" if state.starved[0] else "floats are too coarse"
            cause[large] = np.where(noisy & is_ruled, "rounding sets the error", spent)[large]
    for side, moved in (*batch.moved.items(), *batch.short.items()):
        if moved.any() and len(lo):
            nearest = np.lexsort((hi - lo, abs(ends - cells.places[side, 0]).min(axis=0)))[0]
            cause[nearest] = cause[nearest] or "f's singular point is a limit only up to rounding"

    def integrand(x: Array) -> Array:
        assert batch.output is not None
        known = {node: u[..., None].astype(m.dtype) for node, u in batch.shared.items()}
        with np.errstate(all="ignore"):
            (found,) = evaluate.run(m, [batch.output], known | {X: m.array(x)}, 1)
            return np.broadcast_to(joined(found), x.shape)

    focus = np.where((fault == Status.DIVERGENT) & (hi < np.inf), start, np.nan)
    # Slivers that are one float in x are put in order by their distance from the anchor.
    order = np.lexsort((np.sign(scale) * lo, start, ends[1], ends[0]))
    columns = *ends, abs(scale) * (hi - lo), joined(values), error, method, cause, focus
    return Partition._make([*(column[order] for column in columns), integrand])


def _causes(batch: Batch, cells: Cells, pieces: Pieces, faults: Array) -> list[str]:
    """For pieces without a bound, the step of f at which the trouble begins."""
    m, output = cells.m, cells.chart.values
    known = {node: u for node, u in cells.bounds(pieces).items() if node.op == "operand"}
    for leaf, x in batch.shared.items():
        known[leaf] = given(m, *[x[..., None, None].astype(m.dtype)] * 2)
    known[X] = Bound(iv.Interval(pieces.lo, pieces.hi))
    steps = in_order([output])
    bounds = dict(zip(steps, cells.lanes.analyse(steps, known), strict=True))
    causes = []
    for row, fault in enumerate(faults):
        origin, is_tail = partial(_origin, output, bounds, row), pieces.hi[0, row] == np.inf
        if fault == Status.DIVERGENT:
            causes.append("the integral diverges")
        elif node := origin(lambda u: u.undefined):
            causes.append(f"{_name(node)} is {'undefined' if node.args else 'NaN'}")
        elif is_tail:
            causes.append("f is not shown to decay fast enough")
        elif node := origin(lambda u: u.doubtful):
            causes.append(f"{_name(node)} may be {'0/0' if node.op == 'div' else 'undefined'}")
        elif node := origin(lambda u: u.infinite):
            causes.append(f"{_name(node)} {'may be' if node.args else 'is'} infinite")
        elif node := origin(lambda u: iv.magnitude(m, u.range) > m.largest / 4):
            causes.append(f"{_name(node)} overflows")
        else:
            causes.append("the integral overflows")
    return causes


def _origin(
    output: Node, bounds: Mapping[Node, Bound], row: int, flag: Callable[[Bound], Array]
) -> Node | None:
    """The step that has the flag from none of its arguments, and hands it on to the output."""

    def has_flag(node: Node) -> bool:
        flags = np.atleast_1d(flag(bounds[node]))
        return bool(flags[..., min(row, flags.shape[-1] - 1)].any())

    found, waiting = None, [output]
    while node := next(filter(has_flag, waiting), None):
        found, waiting = node, list(node.args)
    return found


def _name(node: Node) -> str:
    if not node.args:
        is_edge = node.op == "operand" and node.detail < 0
        return "a limit" if is_edge else "a parameter or a constant"
    return _NAMES.get(node.op, "a quotient" if " " in node.op else node.op)
