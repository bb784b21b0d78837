"""The integrand in the coordinate of a piece (docs/proofs.md, "Segments").

The range is a path through some edges: the limits, break points, zero and roots. On the segment
from edge A to edge B, x = A + (B - A) t for t from 0 to 1, or x = A +- t for all t >= 0 if B is
infinite. A piece may measure t from either end, so that floats resolve both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from batchquad.kernel.functions import expanded
from batchquad.kernel.roots import Root, X, factored, guarded, solve, switch_of
from batchquad.kernel.series import without_cancellation
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, Program, apply, in_order, operand, select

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

    @cached_property
    def edge_table(self) -> Node:
        return graph.stack(self.edges)

    @cached_property
    def by_cell(self) -> list[Node]:
        """The nodes of the parameters alone that the rest needs."""
        by_row: set[Node] = set()
        needed: dict[Node, None] = {}
        for node in in_order([self.values, self.scale, *self.switches]):
            leaf = node.op == "variable" or (node.op == "operand" and node.detail < 0)
            if leaf or not by_row.isdisjoint(node.args):
                by_row.add(node)
                needed |= {arg: None for arg in node.args if arg not in by_row}
        return [*needed, *({self.values, self.scale} - by_row - set(needed))]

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
def chart_of(output: Node, given: Sequence[Node], roots: Sequence[Root]) -> Chart:
    """For a prepared output, between the limits and break points that are `given`."""
    step = SCALE * X
    x = graph.variable(-2)  # Stands for x while distances, which hold t, are put in.
    near, distances = {}, {}
    for index, (root, *_) in enumerate(roots):
        gap = select(is_anchor(index), ZERO, ANCHOR - expanded([root])[0])
        near[root] = is_near(index)
        distances[root] = X if root is ZERO else apply("offset", gap, SCALE * x)
    unsolved = [
        node
        for node in in_order([output])
        if (node.varies and node.op in ("floor", "search"))
        or ((switch := switch_of(node)) is not None and not solve(switch, ZERO))
    ]
    outputs = [factored(output, distances, near), *unsolved]
    values, *switches = graph.substitute(outputs, {X: apply("offset", ANCHOR, step), x: X})
    edges = (*given, *expanded([root.place for root in roots]))
    return Chart(values, SCALE * SIGN, edges, tuple(roots), tuple(switches))
