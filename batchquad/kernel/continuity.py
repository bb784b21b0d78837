"""Which steps of f leave it continuous."""

import numpy as np

from batchquad.kernel.derivative import STEPWISE
from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing import graph
from batchquad.tracing.graph import Node, apply, select


def has_no_steps(u: Node) -> bool:
    """Then it is the integral of its derivative, wherever its parts are defined and finite."""
    return not any(
        v.op in STEPWISE
        or (v.op == "select" and v.args[0].varies)
        or (v.op in FUNCTIONS and FUNCTIONS[v.op].jumps)
        for v in graph.in_order([u])
        if v.varies
    )


def _is_interpolant(line: Node) -> bool:
    """Whether it is h + (h' - h) / (k' - k) * (u - k) between neighbouring knots, as in interp."""
    try:
        heights, (slopes, (u, _)) = line.args[0], (line.args[1].args[0], line.args[1].args[1].args)
        (low, count), (rise, width) = heights.args, slopes.args[0].args
        high, (table, _) = rise.args[0], count.args
        start = np.clip(np.arange(table.shape[0] + 1) - 1, 0, table.shape[0] - 2)
        left, right = graph.take([table], start), graph.take([table], start + 1)
        inner = np.arange(1, table.shape[0] - 1)
        expected = graph.lookup(low, count) + graph.lookup((high - low) / width, count) * (
            u - graph.lookup(left, count)
        )
        return (
            line is expected
            and count is graph.search(table, u, "right")
            and width in (right - left, select(apply("lt", left, right), right - left, 1))
            and all(graph.take([column], start + 1) is column for column in (low, high))
            and graph.take([high], inner) is graph.take([low], inner + 1)
        )
    except (IndexError, ValueError):  # It has another form.
        return False


def searches_that_jump(output: Node) -> set[Node]:
    """Those that the output needs other than for interpolation, which is continuous."""
    seen, waiting = set(), [output]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if node.op == "add" and node.args[0].op == "lookup" and _is_interpolant(node):
                waiting += node.args[0].args[1].args
            else:
                waiting += node.args
    return {node for node in seen if node.op == "search"}


def at_repeated_knots(search: Node) -> Node:
    """The search, or 0 if its table repeats no knot: only there can an interpolant jump."""
    table = search.args[0]
    places = np.arange(table.shape[0])
    repeats = apply("le", graph.take([table], places[1:]), graph.take([table], places[:-1]))
    return select(apply("lt", graph.total(repeats, [0]), 0.5), 0, search)
