"""The integrand in the coordinate of a piece (docs/proofs.md, "Segments").

The range is a path through some edges: the limits, break points, zero and roots. On the segment
from edge A to edge B, x = A + (B - A) t for t from 0 to 1, or x = A +- t for all t >= 0 if B is
infinite. A piece may measure t from either end, so that floats resolve both.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from batchquad.kernel.derivative import derivative
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.knots import Table, tables_of
from batchquad.kernel.phases import Waves
from batchquad.kernel.precise import gap_to
from batchquad.kernel.roots import Root, X, factored, guarded, solve, switch_of, unguarded
from batchquad.kernel.series import without_cancellation
from batchquad.kernel.slopes import PREFIX as QUOTIENT
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, Obstacle, Program, apply, in_order, operand, select

ANCHOR, FAR = operand(-1), operand(-2)
"""The edge from which a piece measures t, and the other edge of its segment."""
UNIT = operand(-3)
"""The sign of a far edge that is infinite, and otherwise 0."""
SIGN = operand(-4)
"""-1 if the anchor is the segment's second edge, and otherwise 1."""
SCALE = select(apply("eq", UNIT, 0), FAR - ANCHOR, UNIT)


def is_anchor(root: int) -> Node:
    return operand(-5 - 2 * root)


def is_near(root: int) -> Node:
    """Chooses between two equal forms of f, and so need not be trusted."""
    return operand(-6 - 2 * root)


def is_second_half(axis: int) -> Node:
    return operand(-2000 - axis)


class Box(NamedTuple):
    """The ranges of several variables in t. Each is [0, 1], or [0, inf) if it is `endless`."""

    cut: tuple[int, ...]
    """The variables with two halves. The bits of a piece's `segment` say which it lies in."""
    endless: tuple[bool, ...]
    singular: tuple[bool, ...]
    """f may be singular where that t is 0."""
    factors: tuple[Node, ...]
    """If any, a function of each variable. The chart's values are then their product."""


class WaveChart(NamedTuple):
    """The waves in f as functions of t. The last two axes are [wave, component]."""

    amplitudes: Node
    """Their real and imaginary parts."""
    slopes: Node
    """Of the phases."""
    turns: Node
    """The cosine and sine of each phase, times the chart's scale over the slope."""
    is_fast: Node
    """An operand that says which waves a row integrates by parts."""
    rest: Node | None
    """[component]: f less those waves; None if f is a single wave."""


@dataclass(frozen=True)
class Chart:
    values: Node
    """The real components of f along one axis, as functions of each variable's t."""
    scale: Node
    """Times the volume in t, it gives the oriented volume in x. No variable moves it."""
    edges: tuple[Node, ...]
    """The two limits, the break points, and last the roots."""
    roots: tuple[Root, ...] = ()
    switches: tuple[Node, ...] = ()
    """Steps of f that change branch at places that are no edges."""
    dimensions: int = 1
    waves: WaveChart | None = None
    exponent: tuple[Node, ...] = ()
    """A node that is to be bounded in centred form, and its first derivatives by t."""
    box: Box | None = None

    @property
    def sides(self) -> int:
        """The number of boxes that make up a region of several variables."""
        return 2 ** len(self.box.cut) if self.box else 1

    def cost(self, counts: np.ndarray) -> np.ndarray:
        """The values that a product rule takes on the host, from its `counts[variable, ...]`."""
        return counts.sum(axis=0) if self.box and self.box.factors else counts.prod(axis=0)

    @cached_property
    def edge_table(self) -> Node:
        return graph.stack(self.edges)

    @cached_property
    def root_flags(self) -> list[tuple[int, Node, Node, np.ndarray]]:
        """For each root that the formulas ask about: its number, its flags and its edges."""
        used, found = set(in_order(self._outputs)), []
        for index, root in enumerate(self.edges[len(self.edges) - len(self.roots) :]):
            same = np.array([[n] for n, edge in enumerate(self.edges) if edge is root])
            flags = is_anchor(index), is_near(index)
            found += [] if used.isdisjoint(flags) else [(index, *flags, same)]
        return found

    @cached_property
    def _outputs(self) -> list[Node]:
        outputs = [self.values, self.scale, *filter(None, self.waves or ()), *self.exponent]
        return [*outputs, *(table.slope for table in self.tables), *self.switches]

    @cached_property
    def by_cell(self) -> list[Node]:
        """The nodes of the parameters alone that the rest needs."""
        by_row: set[Node] = set()
        needed: dict[Node, None] = {}
        for node in in_order(self._outputs):
            leaf = node.op == "variable" or (node.op == "operand" and node.detail < 0)
            if leaf or not by_row.isdisjoint(node.args):
                by_row.add(node)
                needed |= {arg: None for arg in node.args if arg not in by_row}
            if node.op.startswith(QUOTIENT):  # Its form reads the parameters afresh.
                leaves = (u for u in in_order(FUNCTIONS[node.op].forms(X, X)) if u.op == "operand")  # type: ignore[misc]
                needed |= dict.fromkeys(leaves)
            elif node.op == "sqrt_real":  # So does that of a difference from a complex root.
                needed |= {u: None for u in in_order([node]) if u.op == "operand" and u.detail >= 0}
        return [*needed, *(set(self._outputs) - by_row - set(needed))]

    @cached_property
    def tables(self) -> list[Table]:
        return tables_of(self.values) if self.dimensions == 1 and not self.waves else []

    @cached_property
    def width(self) -> int:
        """The most entries in a node that varies."""
        return max(
            math.prod(u.shape) for u in in_order([self.values]) if u.varies or u is self.values
        )


@lru_cache(maxsize=64)
def prepared(program: Program) -> Node:
    """The program's components along one axis, in the form in which they are bounded."""
    output = guarded(*without_cancellation(expanded([program.output])))
    return graph.take([output], np.arange(math.prod(output.shape)))


@lru_cache(maxsize=64)
def chart_of(
    output: Node,
    given: Sequence[Node],
    roots: Sequence[Root],
    waves: Waves | None = None,
    centred: bool = False,
) -> Chart:
    """For a prepared output, between the limits and break points that are `given`."""
    step = SCALE * X
    x = graph.variable(-2)  # Stands for x while distances, which hold t, are put in.
    near, distances = {}, {}
    for index, (root, _, singular) in enumerate(roots):
        (place,) = expanded([root])
        gap = gap_to(ANCHOR, place) if singular else ANCHOR - place
        for other, twin in enumerate(roots):  # Roots with one formula are one number, if defined.
            if other != index and unguarded(twin.place) is unguarded(root):
                gap = select(is_anchor(other), select(apply("undefined", place), np.nan, 0), gap)
        gap = select(is_anchor(index), ZERO, gap)
        near[root] = is_near(index)
        distances[root] = X if root is ZERO else apply("offset", gap, SCALE * x)
    unsolved = [
        node
        for node in in_order([output])
        if (node.varies and node.op in ("floor", "search"))
        or ((switch := switch_of(node)) is not None and not solve(switch, ZERO))
    ]
    outputs = [factored(output, distances, near), *unsolved]
    in_t = {X: apply("offset", ANCHOR, step), x: X}
    values, *switches = graph.substitute(outputs, in_t)
    edges = (*given, *expanded([root.place for root in roots]))
    of_waves = waves and _wave_chart(
        waves, lambda u: graph.substitute([factored(u, distances, near)], in_t)[0]
    )
    exponent = _exponent(output) if centred else []
    exponent = [factored(u, distances, near) for u in exponent[:1]] + exponent[1:]
    by_t = tuple(u * SCALE**n for n, u in enumerate(graph.substitute(exponent, in_t)))
    return Chart(
        values, SCALE * SIGN, edges, tuple(roots), tuple(switches), waves=of_waves, exponent=by_t
    )


def _exponent(output: Node) -> list[Node]:
    """The g of an output exp(g) with its two derivatives, if g has terms that could cancel."""
    u = output.args[0] if output.op == "take" else output
    steps = [node for node in in_order([u]) if node.varies]
    sums = (
        v.op == "sum" or (v.op in ("add", "sub") and all(w.varies for w in v.args)) for v in steps
    )
    if u.op != "exp" or not any(sums):
        return []
    try:
        first = derivative(u.args[0], X)
        return [u.args[0], *expanded([first, derivative(first, X)])]
    except Obstacle:
        return []


def _wave_chart(waves: Waves, in_t: Callable[[Node], Node]) -> WaveChart:
    amplitudes, phases = in_t(waves.amplitudes), in_t(waves.phases)
    turns = graph.stack([apply("cos", phases), apply("sin", phases)])
    is_fast, rest = operand(-1000, phases.shape), None
    if waves.smooth is not None or phases.shape[0] > 1:
        terms = amplitudes * turns * np.array([1, -1])[:, None, None]
        rest = graph.total(select(is_fast, 0, terms), (0, 1))
        rest = rest if waves.smooth is None else in_t(waves.smooth) + rest
    return WaveChart(
        amplitudes, waves.frequencies * SCALE, turns * (SIGN / waves.frequencies), is_fast, rest
    )
