"""The nodes that are formulas in one other node, and their zeros and poles by exact series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from flint import fmpq_series

from batchquad.kernel import quotients
from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, Node, apply, in_order, select

PRODUCTS = ("mul", "div", "neg", "power")
_DEEPEST = 12
"""The most steps from u to a formula in u."""
_BEFORE_OVERFLOW = 20
"""A common denominator is used for |u| below this, since a product of exponentials may overflow."""


class Zero(NamedTuple):
    """A node is a formula in `base` that vanishes where that is `at`."""

    node: Node
    base: Node
    at: int = 0
    cancels: bool = False
    """As written, it loses its relative accuracy there."""

    @property
    def u(self) -> Node:
        return self.base - self.at

    @property
    def formula(self) -> Node:
        return graph.substitute([self.node], {self.base: quotients.U + self.at})[0]

    @property
    def needs_series(self) -> bool:
        """A polynomial is left as it is, so that its other roots can be solved for."""
        return self.cancels and any(
            step.op in FUNCTIONS or (step.op == "div" and step.args[1].varies)
            for step in in_order([self.formula])
        )


class Formulas:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.steps = in_order(outputs)
        self._series: dict[tuple[Node, Node, int], Any] = {}
        # For each node, those that it is a formula in, nearest first, with their depths below it.
        # A rational number is a formula in any node, and has no entry.
        self._bases: dict[Node, dict[Node, int]] = {}
        for node in self.steps:
            below = [self._bases[arg] for arg in node.args if arg in self._bases]
            usable = quotients.has_series(node)
            if node.scalar is None and (below or not usable):
                shared = [u for u in below[0] if all(u in each for each in below)] if usable else []
                depths = {u: 1 + max(each[u] for each in below) for u in shared}
                self._bases[node] = {node: 0} | {u: n for u, n in depths.items() if n < _DEEPEST}

    def _bases_of(self, node: Node) -> list[Node]:
        return list(self._bases[node])[1:] if node.varies and node.op not in PRODUCTS else []

    def _series_of(self, node: Node, u: Node, at: int) -> Any:
        if node is u:
            return fmpq_series([at, 1])
        if (node, u, at) not in self._series:
            args = (self._series_of(arg, u, at) for arg in node.args)
            self._series[node, u, at] = quotients.series_of(node, *args)
        return self._series[node, u, at]

    def _order(self, node: Node, u: Node, at: int = 0) -> int:
        """Of the zero, as far as a few terms show it; -1 if there is no rational series."""
        series = self._series_of(node, u, at)
        return -1 if series is None else series.valuation() % (series.prec + 1)

    def zeros(self) -> dict[Node, Zero]:
        """The varying sums and functions that vanish at 0, or at 1 and more than simply."""
        found = {}
        for node in self.steps:
            if node.varies and node.op in FUNCTIONS and FUNCTIONS[node.op].over_argument:
                found[node] = Zero(node, node.args[0])
                continue
            bases = self._bases_of(node)
            for at, u in ((at, u) for at in range(1 + (len(node.args) > 1)) for u in bases):
                if (order := self._order(node, u, at)) > at:
                    least = min(self._order(arg, u, at) for arg in node.args)
                    found[node] = Zero(node, u, at, order > least)
                    break
        return found

    def _fraction(self, node: Node, u: Node) -> tuple[Node, Node]:
        """A numerator and a denominator, with the divisions by what vanishes with u undone."""
        if node.op not in (*PRODUCTS, "add", "sub") or self._order(node, u) >= 0:
            return node, ONE
        (a, b), *rest = (self._fraction(arg, u) for arg in node.args)
        if not rest:
            return (-a, b) if node.op == "neg" else (a**node.detail, b**node.detail)
        ((c, d),) = rest
        if node.op in PRODUCTS:
            return (a * c, b * d) if node.op == "mul" else (a * d, b * c)
        return (apply(node.op, a, c), b) if b is d else (apply(node.op, a * d, c * b), b * d)

    def over_common_denominators(self) -> dict[Node, Node]:
        """Quotients for the sums whose terms have poles that cancel, such as 1 / u - cot u."""
        found = {}
        for node in (node for node in self.steps if node.op in ("add", "sub")):
            for u in (u for u in self._bases_of(node) if self._order(node, u) < 0):
                above, below = self._fraction(node, u)
                if 0 < self._order(below, u) <= self._order(above, u):
                    found[node] = above / below
                    inside = set(in_order([below])) - set(in_order([u]))
                    if any(step.op in FUNCTIONS for step in inside):
                        near = apply("lt", apply("abs", u), _BEFORE_OVERFLOW)
                        found[node] = select(near, found[node], node)
                    break
        return found
