"""Derivatives of nodes, in forward mode. They hold wherever no step function changes its value."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, Obstacle, Shape, apply, select

STEPWISE = frozenset({"lt", "le", "eq", "undefined", "floor", "search"})
"""The operations that are constant between their jumps."""


def derivative(node: Node, leaf: Node) -> Node:
    """By a variable or an operand, with the axes of `node` and then those of `leaf`.

    Raises Obstacle if a function on the way has no derivative in its record.
    """
    size = math.prod(leaf.shape)
    seed = graph.constant(np.eye(size).reshape(*leaf.shape, size)) if leaf.shape else ONE
    (slope,) = along([node], {leaf: seed}, (size,) if leaf.shape else ())
    return reshaped(slope, (*node.shape, *leaf.shape))


def reshaped(u: Node, shape: Shape) -> Node:
    return graph.take([u], np.arange(math.prod(shape)).reshape(shape))


def along(outputs: Sequence[Node], tangents: Mapping[Node, Node], extra: Shape = ()) -> list[Node]:
    """The outputs' tangents, given those of some leaves. Every tangent has `extra` as last axes."""
    found = dict(tangents)
    for node in graph.in_order(outputs):
        if node not in found and node.op not in STEPWISE:
            slopes = [found.get(arg, ZERO) for arg in node.args]
            if any(slope is not ZERO for slope in slopes):
                found[node] = _tangent(node, slopes, extra)
    return [graph.broadcast(found.get(u, ZERO), (*u.shape, *extra)) for u in outputs]


def _times(factor: Node, slope: Node) -> Node:
    """A slope of 0 beats a factor that is infinite there, as in sqrt(max(u, 0))."""
    if slope.op == "select" and ZERO in slope.args[1:]:
        return select(slope.args[0], *(_times(factor, branch) for branch in slope.args[1:]))
    return ZERO if slope is ZERO else factor * slope


def _tangent(node: Node, slopes: list[Node], extra: Shape) -> Node:
    """It may lack axes along which it is constant."""

    def lifted(u: Node) -> Node:
        return reshaped(u, u.shape + (1,) * len(extra)) if u.shape else u

    def full(place: int) -> Node:
        return graph.broadcast(slopes[place], (*node.args[place].shape, *extra))

    op, u, v, du, dv = node.op, node.args[0], node.args[-1], slopes[0], slopes[-1]
    count = math.prod(extra)
    entries = np.arange(count).reshape(extra)
    match op:
        case "add" | "offset":
            return du + dv
        case "sub":
            return du - dv
        case "neg":
            return -du
        case "abs":
            return select(lifted(apply("lt", u, 0)), -du, du)
        case "max" | "min":
            return select(lifted(apply("lt", *((v, u) if op == "max" else (u, v)))), du, dv)
        case "select":
            return select(lifted(u), slopes[1], dv)
        case "sum":
            return graph.total(full(0), node.detail)
        case "take":
            index = np.add.outer(node.detail * count, entries)
            return graph.take([full(place) for place in range(len(slopes))], index)
        case "lookup" if du is ZERO:
            return ZERO
        case "lookup":
            if not extra:
                return graph.lookup(full(0), v)
            # Entry by entry, so that a range of indices is a range of neighbours in the table.
            rows = np.arange(u.shape[0] * count).reshape(-1, count).T.ravel()
            index = apply("min", apply("max", lifted(v), 0), u.shape[0] - 1)
            index = apply("floor", index + (entries * u.shape[0] + 0.5))  # A point, if v is one.
            return graph.lookup(graph.take([full(0)], rows), index)
    terms = [
        _times(lifted(_known(partial, op)), slope)
        for partial, slope in zip(_partials(node), slopes, strict=True)
        if slope is not ZERO
    ]
    return reduce(Node.__add__, terms)


def _known(partial: Node | None, op: str) -> Node:
    if partial is None or math.isnan(partial.scalar or 0):
        raise Obstacle(f"the derivative of {op}")
    return partial


def _partials(node: Node) -> Sequence[Node | None]:
    u, v = node.args[0], node.args[-1]
    match node.op:
        case "mul":
            return v, u
        case "div":
            return 1 / v, -node / v
        case "power":
            return [node.detail * u ** (node.detail - 1)]
    record = FUNCTIONS.get(node.op)
    if record and record.derivative:
        return record.derivative(node, *node.args)
    if record and record.expansion:
        # The arguments stand in as leaves of their own, since two of them may be one node.
        leaves = [graph.operand(-1 - n, arg.shape) for n, arg in enumerate(node.args)]
        body, back = record.expansion(*leaves), dict(zip(leaves, node.args, strict=True))
        return [_by_argument(body, leaf, back) for leaf in leaves]
    return [None] * len(node.args)


def _by_argument(body: Node, leaf: Node, back: Mapping[Node, Node]) -> Node | None:
    try:
        return graph.substitute(along([body], {leaf: ONE}), back)[0]
    except Obstacle:
        return None
