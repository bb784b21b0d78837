"""A batch of integrals as the kernel takes it: a chart, and parameters for its operands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.oscillation import waves_to_seek
from batchquad.adaptive.peaks import moving_peaks
from batchquad.kernel import evaluate
from batchquad.kernel.chart import Chart, chart_of, prepared
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import expanded
from batchquad.kernel.host import NumPyEngine
from batchquad.kernel.poles import without_pole
from batchquad.kernel.regions import region_chart
from batchquad.kernel.roots import Root, find_roots
from batchquad.kernel.rounded_ends import snapped
from batchquad.result import Array, Goal, Ranges
from batchquad.rules import Pair
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, Program

_MOST_ROOTS = {True: 6, False: 32}
"""In compiled code, and on the host. The search finds switches beyond these by itself."""
FEWEST_SHARING = 200
"""Fewer members than this are proven one by one."""


class Problem(NamedTuple):
    program: Program
    a: Array
    b: Array
    points: Sequence[Array]
    """The limits and each break point are 0-d or [size]."""
    operands: Sequence[Array]
    swept: Sequence[bool]
    """Which operands have the members as their first axis."""
    size: int
    goal: Goal
    pair: Pair | None = None
    pole: Array | None = None
    log: bool = False
    centred: bool = False
    """The program is exp(g), and g is worth bounding by its derivatives."""
    ranges: Ranges = ()
    """Those of several variables. They stand in for `a` and `b`, and there are no points."""


class Outcome(NamedTuple):
    """Fields are [component, member]."""

    value: Array
    error: Array
    proven: Array
    status: Array
    """What to report if the error is above the tolerance."""
    evaluations: Array
    """[member]"""


@dataclass(frozen=True)
class Batch:
    m: Engine
    problem: Problem
    chart: Chart
    swept: dict[Node, Array]
    """As [*shape, member]."""
    shared: dict[Node, Array]
    output: Node | None = None
    """f's components as functions of x."""
    moved: Mapping[int, Array] = field(default_factory=dict)
    """For a limit, the members for which a root of f was moved onto it."""
    short: Mapping[int, Array] = field(default_factory=dict)
    """And those for which it is a rounded root, though f was left as it is."""

    @property
    def knots(self) -> int:
        """Of all the tables that x is looked up in."""
        return sum(node.args[0].shape[0] for node in self.chart.switches if node.op == "search")

    def operands_at(self, index: Array) -> dict[Node, Array]:
        """As [*shape, cell, member], for `index[cell, member]`."""
        shared = {node: x[..., None, None] for node, x in self.shared.items()}
        return shared | {node: x[..., index] for node, x in self.swept.items()}

    @property
    def plain_zero(self) -> int | None:
        """The number of the edge 0, if it is there only because floats are finest about it."""
        edges, roots = self.chart.edges, self.chart.roots
        return len(edges) - len(roots) if roots[:1] == (Root(ZERO, False, False),) else None

    def paths(self, edges: Array, count: int, spare_zero: bool = False) -> Array:
        """For `edges[edge, member]`, the numbers of those from a to b, padded with that of b."""
        xp = self.m.xp
        a, b, inner = edges[0], edges[1], edges[2:]
        inside = (xp.minimum(a, b) < inner) & (inner < xp.maximum(a, b))
        for side in self.moved:  # The root that was moved onto it is still known by its formula.
            inside &= ~(abs(inner - edges[side]) < 256 * self.m.eps * abs(edges[side]))
        if spare_zero and self.plain_zero:  # Unless it alone parts two infinite limits.
            alone = xp.isinf(a) & xp.isinf(b) & (xp.sum(inside, axis=0) == 1)
            inside &= alone | (np.arange(2, len(edges))[:, None] != self.plain_zero)
        keys = xp.where(inside, xp.where(a < b, inner, -inner), np.inf)
        order = (
            xp.argsort(keys, axis=0, stable=True) if len(inner) > 1 else xp.zeros(keys.shape, int)
        )
        keys = xp.take_along_axis(keys, order, axis=0)
        # Of edges that coincide the last is kept, since roots come last.
        twin = xp.concat([keys[:-1] == keys[1:], keys[:1] != keys[:1]])
        rank = np.arange(len(inner))[:, None] + len(inner) * (twin | (keys == np.inf))
        kept = xp.argsort(rank, axis=0) if len(inner) > 1 else xp.zeros(keys.shape, int)
        order, rank = (xp.take_along_axis(x, kept, axis=0) for x in (order, rank))
        first = xp.zeros((1, edges.shape[1]), np.int32)
        path = xp.concat(
            [first, xp.astype(xp.where(rank < len(inner), order + 2, 1), np.int32), first + 1]
        )
        return xp.broadcast_to(path, (len(path), count))


def _is_known(value: Array) -> bool:
    return isinstance(value, np.ndarray | np.generic | float | int)


def _in_range(
    host: Engine, roots: Sequence[Root], limits: Sequence[Node], known: dict[Node, Array]
) -> list[Root]:
    """The roots that some member may have in its range, or at an end of it."""
    kept = []
    for root in roots:
        nodes = expanded([root.place, *limits])
        if any(u.op == "operand" and u not in known for u in graph.in_order(nodes[:1])):
            kept.append(root)
            continue
        (place,) = evaluate.run(host, nodes[:1], known, 1)
        inside = np.isfinite(place)
        if all(u.op == "constant" or u in known for u in limits):
            a, b = evaluate.run(host, limits, known, 1)
            margin = host.eps**0.5 * abs(place)
            inside = (
                inside & (np.minimum(a, b) <= place + margin) & (place - margin <= np.maximum(a, b))
            )
        if inside.any():
            kept.append(root)
    return kept


def batch_of(m: Engine, problem: Problem) -> Batch:
    """Numbers that all members share become constants, and equal parameters become one."""
    xp, program = m.xp, problem.program
    leaves = [node for node in program.steps if node.op == "operand"]
    given = [problem.a, problem.b, *problem.points]
    count = len(given)
    if (c := problem.pole) is not None:
        a, b = problem.a, problem.b
        given += [c, (a < c) & (c < b) | (b < c) & (c < a), (abs(a) == np.inf) | (abs(b) == np.inf)]
    names = [graph.operand(len(problem.operands) + n) for n in range(len(given))]
    inputs = [(u, problem.operands[u.detail], problem.swept[u.detail]) for u in leaves]
    inputs += [(u, x, np.ndim(x) > 0) for u, x in zip(names, given, strict=True)]
    replaced: dict[Node, Node] = {}
    swept: dict[Node, Array] = {}
    shared: dict[Node, Array] = {}
    for node, value, is_swept in inputs:
        is_known = _is_known(value)
        value = np.asarray(value) if is_known else value
        value = value.astype(m.dtype) if value.dtype == bool else value
        if (
            is_known
            and value.dtype != m.dtype
            and (value.astype(m.dtype).astype(value.dtype) == value).all()
        ):
            value = value.astype(m.dtype)
        if is_swept and is_known and (value[-1] == value[0]).all() and (value == value[0]).all():
            value, is_swept = np.asarray(value[0]), False
        exact = is_known and (value.dtype.kind == "f" or abs(value).max(initial=0) < 2**53)
        if not is_swept and not node.shape and exact:
            replaced[node] = graph.constant(value)
        elif not is_swept:
            shared[node] = value
        elif is_known and (twin := _twin(node, value, swept)):
            replaced[node] = twin
        else:
            swept[node] = xp.moveaxis(value, 0, -1) if node.shape else value
    output, *edges = graph.substitute([program.output, *names], replaced)
    if problem.pole is not None:
        output = without_pole(output, edges[count], *edges[:2], *edges[count + 1 :])
    written, output, edges = output, prepared(Program(output)), edges[:count]
    if problem.ranges:
        swept, shared = ({u: xp.asarray(x) for u, x in some.items()} for some in (swept, shared))
        return Batch(m, problem, region_chart(output, problem.ranges), swept, shared)
    values = swept | {node: x[..., None] for node, x in shared.items()}
    moved, short = dict[int, Array](), dict[int, Array]()
    if problem.pair is None:
        output, flags, moved, short = snapped(m, output, edges[:2], values, names[-1].detail + 1)
        swept, values = swept | flags, values | flags
    roots = find_roots(output)
    roots = [
        next((r for r in roots if r.place is ZERO), Root(ZERO, False, False)),
        *(r for r in roots if r.place is not ZERO),
    ]
    host, known = NumPyEngine(m.dtype), {node: x for node, x in values.items() if _is_known(x)}
    if not m.compiled and problem.size >= FEWEST_SHARING:
        places = {root.place for root in roots}
        roots += [peak for peak in moving_peaks(host, output, values) if peak.place not in places]
    roots = _in_range(host, roots, edges[:2], known)[: _MOST_ROOTS[m.compiled]]
    if problem.goal.max_evals < 64 * (len(edges) + len(roots)):  # Every edge adds a segment.
        roots = roots[:1] if problem.goal.max_evals >= 16 * (len(edges)) else []
    waves = None
    if problem.pair is None and problem.goal.max_evals >= 256 * (len(edges) + len(roots)):
        waves = waves_to_seek(host, written, edges[:2], known)
    chart = chart_of(output, tuple(edges), tuple(roots), waves, problem.centred)
    swept, shared = ({node: xp.asarray(x) for node, x in some.items()} for some in (swept, shared))
    return Batch(m, problem, chart, swept, shared, output, moved, short)


def _twin(node: Node, value: np.ndarray, swept: dict[Node, Array]) -> Node | None:
    for other, known in swept.items():
        if not (node.shape or other.shape) and _is_known(known):
            if known[0] == value[0] and (known == value).all():
                return other
            if known.dtype.kind == "f" and -known[0] == value[0] and (-known == value).all():
                return -other
    return None
