"""Every place at which a graph can be discontinuous, by the kind of each of its operations.

Arithmetic, abs, max, min and the functions with records are continuous, but for these: step
functions, poles (as in atan(1 / u) or u / abs(u)), the cut of atan2, and the edge of a domain if
a step function sees it. An opaque operation says itself whether it is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from batchquad.backends.derivatives.formula import Formula, Rows
from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.continuity import at_repeated_knots, searches_that_jump
from batchquad.kernel.derivative import STEPWISE
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.interval import Interval
from batchquad.kernel.ranges import EVERYTHING
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, apply, in_order, select

_FLATTENING = frozenset({"abs", "max", "min", "select", "lookup", *STEPWISE})
_WITH_CUT = ("atan2", "sqrt_imag")
_RATIONAL = frozenset({"add", "sub", "mul", "div", "neg", "power", "sum", "take", "select"})
_LARGEST = np.finfo(np.float64).max


class Switch(NamedTuple):
    step: Node
    """It is constant over any box of x and parameters in which the switch does nothing."""
    position: Node
    """The switch acts on a level set of this."""
    gap: Node
    """It is 0 where the switch acts."""
    is_pole: bool = False


def _at_zero(gap: Node, is_pole: bool) -> Switch:
    return Switch(apply("eq", gap, 0), gap, gap, is_pole)


def _factors(u: Node) -> list[Node]:
    """Nodes of which one is 0 wherever u is."""
    if u.op in ("mul", "select"):
        return [factor for arg in u.args[-2:] for factor in _factors(arg)]
    if u.op in ("div", "neg", "abs", "power", "sqrt", "expm1", "sinh", "tanh", "atan", "log1p"):
        return _factors(u.args[0])
    if u.op == "sub" and {arg.scalar or arg.op for arg in u.args} == {1, "exp"}:
        return _factors(u.args[u.args[0].op != "exp"].args[0])
    return [] if u.op in ("exp", "cosh") else [u]


def _zeros(u: Node, is_pole: bool) -> list[Switch]:
    return [_at_zero(factor, is_pole) for factor in _factors(u)]


def _is_analytic(u: Node) -> bool:
    return not any(n.varies and n.op in (*_FLATTENING, "opaque") for n in in_order([u]))


def _nearest_knot(table: Node, u: Node) -> Node:
    places = np.arange(table.shape[0])
    if len(places) == 1:
        return graph.take([table], 0)
    middles = 0.5 * (graph.take([table], places[:-1]) + graph.take([table], places[1:]))
    return graph.lookup(table, graph.search(middles, u, "left"))


def _of_step(node: Node) -> Iterator[Switch]:
    u, v = node.args[0], node.args[-1]
    if node.op == "floor":
        yield Switch(node, u, u - apply("floor", u + 0.5))
    elif node.op == "search":
        gap = v - _nearest_knot(u, v)
        yield Switch(node, gap, gap)
    elif node.op in ("lt", "le") or (node.op == "eq" and not _is_analytic(u - v)):
        yield Switch(node, u - v, u - v)  # Analytic functions are equal on a null set, if not all.


def _of_function(node: Node, is_seen: bool) -> Iterator[Switch]:
    """`is_seen` says that a step function can tell where the node is undefined."""
    record = FUNCTIONS[node.op]
    u = node.args[record.place]
    if node.op == "pow":
        if is_seen or not (node.args[1].scalar or 0) > 0:
            yield from _zeros(u, not is_seen)
        return
    if node.op in _WITH_CUT:
        y, x = node.args
        yield Switch(select(apply("le", x, 0), apply("eq", y, 0), 0), y, y)
    elif record.jumps:  # Where is not known, so it may be anywhere.
        yield Switch(node, graph.constant(np.nan) * u, ZERO)
    if callable(record.poles) or (is_seen and record.outside):
        yield Switch(apply("undefined", 0 * node), u, ZERO, not is_seen)
    for edge in record.domain if is_seen else ():
        yield from _zeros(u - edge, False) if np.isfinite(edge) else ()
    for pole in () if callable(record.poles) else record.poles:
        yield from _zeros(u - pole, True)


def _never_acts(switch: Switch) -> bool:
    """Whatever x and the operands are, as with the pole of 1 / (1 + u**2)."""
    every = Interval(np.full((1, 1), -_LARGEST), np.full((1, 1), _LARGEST))
    leaves = {u: every for u in in_order([switch.step]) if u.op in ("operand", "variable")}
    with np.errstate(all="ignore"):
        (span,) = Rows({}).ranges(NumPyEngine(np.float64), [switch.step], every, leaves)
    return bool((span.lo == span.hi).all())


def _mere_quotients(nodes: Sequence[Node]) -> set[Node]:
    """The quotients at whose poles f is meromorphic: so it is continuous, or is not integrable."""
    varying = [node for node in nodes if node.varies]
    records = [FUNCTIONS[node.op] for node in varying if node.op in FUNCTIONS]
    if any(node.op in ("abs", "max", "min", "opaque") for node in varying):
        return set()
    if any(g.singular or g.jumps or g.outside or g.domain != EVERYTHING for g in records):
        return set()
    inside = in_order(arg for node in varying if node.op not in _RATIONAL for arg in node.args)
    return {node for node in varying if node.op == "div"}.difference(inside)


def switches_of(output: Node) -> list[Switch]:
    """In the order of the operations, so that a cause comes before its effects."""
    (output,) = expanded([output])
    nodes, jumping = in_order([output]), searches_that_jump(output)
    seen = set(in_order(arg for node in nodes if node.op in STEPWISE for arg in node.args))
    found: list[Switch] = []
    quotients = _mere_quotients(nodes)
    for node in (node for node in nodes if node.varies):
        if node.op == "search" and node not in jumping:
            found += [u._replace(step=at_repeated_knots(node)) for u in _of_step(node)]
        elif node.op in STEPWISE:
            found += _of_step(node)
        elif node.op == "div" and node not in quotients:
            found += _zeros(node.args[1], True)
        elif node.op in FUNCTIONS:
            found += _of_function(node, node in seen)
    return [
        Switch(step, graph.broadcast(u, step.shape), graph.broadcast(gap, step.shape), is_pole)
        for step, u, gap, is_pole in dict.fromkeys(found)
        if step.varies
    ]


def may_jump(output: Node) -> bool:
    """False only if f has no finite jump along x, for any operands."""
    switches, nodes = switches_of(output), [u for u in in_order(expanded([output])) if u.varies]
    inside = in_order(arg for node in nodes if node.op not in _RATIONAL for arg in node.args)
    # A pole makes a finite jump inside a bounded function, or over a modulus.
    bounded = any(u.varies and u.op == "div" and u.args[1].varies for u in inside)
    moduli = any(
        u.op in ("abs", "max", "min") or (u.op in ("sqrt", "pow") and u.args[0].op == "power")
        for u in nodes
    )
    return any(not u.is_pole or bounded or moduli for u in switches if not _never_acts(u))


class Switches(NamedTuple):
    moving: tuple[Switch, ...] = ()
    """Those along x that depend on the operands in question."""
    still: tuple[Switch, ...] = ()
    """The others along x, which matter only where they meet a moving one."""
    hidden: bool = False
    """f may have a jump that moves and that cannot be followed."""


def find_switches(formula: Formula, places: Sequence[int]) -> Switches:
    """Sorts the switches of f by whether they move with the operands at `places`."""
    leaves = set(formula.moving(places))
    leaves |= {u for u, inputs in formula.origin.hoisted.items() if inputs & set(places)}
    moving: list[Switch] = []
    still: list[Switch] = []
    hidden = any(
        node.op == "opaque" and node.varies and not node.detail.is_continuous
        and not leaves.isdisjoint(in_order([node]))
        for node in formula.outline.steps
    )  # fmt: skip
    for switch in switches_of(formula.output):
        nodes = in_order([switch.step])
        moves, opaque = not leaves.isdisjoint(nodes), any(u.op == "opaque" for u in nodes)
        if opaque:  # Then f has no proof, and its poles are left to the samples to find.
            hidden |= moves and not switch.is_pole
        elif not _is_effect(switch, leaves) and not (moves and _never_acts(switch)):
            (moving if moves else still).append(switch)
    return Switches(tuple(moving), tuple(still), hidden)


def _is_effect(switch: Switch, leaves: set[Node]) -> bool:
    """Whether it acts only when another does, as a comparison of floor(x) with a whole number."""
    changing = {*leaves, *(u for u in in_order([switch.position]) if u.op == "variable")}
    for node in in_order([switch.position]):
        if node.op not in STEPWISE and not changing.isdisjoint(node.args):
            changing.add(node)
    return switch.position not in changing


def steps_of_parameters(formula: Formula, places: Sequence[int]) -> list[Node]:
    """The step functions of these operands alone, over a neighbourhood of their values.

    Where one is undecided, the integral may have no derivative.
    """
    near = {leaf: apply("nearby", leaf) for leaf in formula.moving(places)}
    steps = []
    for node in in_order(expanded([formula.output])):
        if node.op in _WITH_CUT and not node.varies:
            node = next(_of_function(node, False)).step
        elif node.op not in STEPWISE or node.varies:
            continue
        nodes = in_order([node])
        if not near.keys().isdisjoint(nodes) and all(u.op != "opaque" for u in nodes):
            steps.append(node)
    return graph.substitute(steps, near)
