"""The chart of an integrand of several variables (docs/proofs.md, "Boxes").

Each variable u runs over [0, 1], [0, inf) or the whole line. The line is cut at 0, and [0, 1] is
cut in the middle if f is singular at 1. Each half is measured by a t of its own, from 0, so that
floats resolve it. A side of the region is a choice of one half for every variable that is cut.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import mul
from typing import Any

from batchquad.kernel.chart import Box, Chart, is_second_half
from batchquad.kernel.faces import faces_of
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.polynomials import Polynomial, where_defined
from batchquad.kernel.roots import switch_of
from batchquad.result import Ranges
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, apply, in_order, select, variable

_LONGEST = 160
"""The most steps in an argument that is factored."""
_UNDEFINED = graph.constant(math.nan)
Corner = tuple[int, ...]
Factors = dict[int | None, Node]
"""For each variable a function of it alone, and under None the rest."""


@lru_cache(maxsize=64)
def axes_of(output: Node) -> dict[Node, frozenset[int]]:
    """The variables on which each step depends."""
    axes: dict[Node, frozenset[int]] = {}
    for u in in_order([output]):
        own = frozenset([u.detail] if u.op == "variable" else ())
        axes[u] = own.union(*(axes[arg] for arg in u.args))
    return axes


def _factors(node: Node, args: Sequence[Factors], signed: bool) -> Factors:
    u, v, keys = args[0], args[-1], dict.fromkeys(key for arg in args for key in arg)
    match node.op:
        case "mul" | "div":
            return {k: apply(node.op, u.get(k, ONE), v.get(k, ONE)) for k in keys}
        case "neg":
            return u | {None: -u.get(None, ONE)}
        case "power":
            return {k: w**node.detail for k, w in u.items()}
        case "select" if not node.args[0].varies:
            return {k: select(node.args[0], args[1].get(k, ONE), v.get(k, ONE)) for k in keys}
        case "take":
            pairs = list(zip(args, node.args, strict=True))
            whole = {
                k: [graph.broadcast(w.get(k, ONE), arg.shape) for w, arg in pairs] for k in keys
            }
            return {k: graph.take(sources, node.detail) for k, sources in whole.items()}
        case "abs" | "sqrt" | "pow" if not (signed or any(w.varies for w in node.args[1:])):
            return {k: apply(node.op, apply("abs", w), *node.args[1:]) for k, w in u.items()}
        case "select" if not signed and node.args[1] is _UNDEFINED:
            return v
    return {None: node}


@lru_cache(maxsize=64)
def factors_of(output: Node, signed: bool) -> Factors:
    """Their product is the output. Unless it is `signed`, it has the output's modulus, wherever
    that is defined.
    """
    known: dict[Node, Factors] = {}
    for node, axes in axes_of(output).items():
        if len(axes) < 2:
            known[node] = {min(axes, default=None): node}
        else:
            known[node] = _factors(node, [known[arg] for arg in node.args], signed)
    return known[output]


def _separated(values: Node, count: int) -> tuple[Node, ...]:
    """A function of each variable whose product is `values`, if there are such."""
    factors = factors_of(values, signed=True)
    rest, own = factors.get(None, ONE), [factors.get(n, ONE) for n in range(count)]
    own[0] = rest * own[0]
    return () if rest.varies else tuple(graph.broadcast(u, values.shape) for u in own)


def _singular_place(node: Node) -> int | None:
    """The argument at whose zeros a step is not analytic."""
    g = FUNCTIONS.get(node.op)
    place = 1 if node.op == "div" else g.place % len(node.args) if g and 0 in g.singular else None
    is_plain = place is not None and node.args[place].varies and not node.args[place].shape
    return place if is_plain and len(in_order([node])) < _LONGEST else None


def _orders(polynomial: Any, dimensions: int) -> list[int]:
    """The power of each variable that divides it."""
    return [int(min(powers[n] for powers in polynomial.monoms())) for n in range(dimensions)]


def _corner_zeros(p: Polynomial, axes: frozenset[int], ranges: Ranges) -> dict[Corner, list[int]]:
    """The corners at which it vanishes whatever the parameters, each with its orders there."""
    count, zeros = len(ranges), {}
    ends = [(0, 1) if n in axes and ranges[n][1] == 1 else (0,) for n in range(count)]
    for corner in itertools.product(*ends) if p.above != 0 else ():
        if p.about(corner, [0] * count, [1] * count) == 0:
            zeros[corner] = _orders(p.about(corner, [1] * count, [1] * count), count)
    return zeros


class _Halves:
    """How each variable is written in t, given the singular steps and where they vanish."""

    def __init__(
        self, ranges: Ranges, zeros: dict[Node, dict[Corner, list[int]]], cut: set[int]
    ) -> None:
        self.count = len(ranges)
        self.is_cut = [lo < 0 or n in cut for n, (lo, _) in enumerate(ranges)]
        self.powers = [1] * self.count
        for node, corners in zeros.items():
            for corner, orders in corners.items():
                for n, order in enumerate(orders):
                    # A zero along a whole face, or at a corner of it and at no other.
                    alone = not any(orders) and (*corner[:n], 0, *corner[n + 1 :]) not in corners
                    self.is_cut[n] |= bool(corner[n] and (order or alone))
                    if node.op == "sqrt" and order % 2 and ranges[n][1] == 1:
                        self.powers[n] = 2  # The root of t^2 is analytic.
        self.is_line = [lo < 0 for lo, _ in ranges]
        self.steps = [0.5 if self.is_cut[n] and hi == 1 else 1 for n, (_, hi) in enumerate(ranges)]

    def replacements(self) -> dict[Node, Node]:
        found = {}
        for n, (step, power) in enumerate(zip(self.steps, self.powers, strict=True)):
            t, second = variable(n), is_second_half(n)
            near = step * t**power
            found[t] = select(second, 1 - near, near) if self.is_cut[n] else near
            if self.is_line[n]:  # The comparison is right but for the single point 0.
                found |= {t: (1 - 2 * second) * t, apply("abs", t): t, apply("lt", t, 0): second}
        return found

    def jacobian(self) -> Node:
        slopes = enumerate(zip(self.steps, self.powers, strict=True))
        return reduce(mul, [step * k * variable(n) ** (k - 1) for n, (step, k) in slopes])


def _factored(
    node: Node, place: int, p: Polynomial, halves: _Halves, corner: Corner, new: dict[Node, Node]
) -> Node:
    """A singular step on the side at a corner, with its argument as a product."""
    steps = [-step if far else step for step, far in zip(halves.steps, corner, strict=True)]
    above, outside = p.about(corner, steps, halves.powers), ONE
    for n, order in enumerate(_orders(above, halves.count) if node.op == "sqrt" else ()):
        if not halves.is_line[n]:  # sqrt(t^2 w) = t sqrt(w), since t > 0.
            above = above / p.ring.gen(n) ** (order - order % 2)
            outside = outside * variable(n) ** (order // 2)
    values = [new.get(u, u) for u in p.symbols]
    values[: halves.count] = [
        values[n] if line else variable(n) for n, line in enumerate(halves.is_line)
    ]
    args = [new[arg] for arg in node.args]
    args[place] = p.as_node(above, values)
    return outside * graph.rebuilt(node, args)


@lru_cache(maxsize=64)
def region_chart(output: Node, ranges: Ranges) -> Chart:
    """For a prepared output, whose variables run over `ranges`."""
    if not set(ranges) <= {(0, 1), (0, math.inf), (-math.inf, math.inf)}:
        raise ValueError(f"The kernel takes no such ranges as {ranges}.")
    count, axes = len(ranges), axes_of(output)
    places = {u: place for u in axes if (place := _singular_place(u)) is not None}
    polynomials = {u: Polynomial(u.args[place], count) for u, place in places.items()}
    zeros = {u: _corner_zeros(p, axes[u.args[places[u]]], ranges) for u, p in polynomials.items()}
    waves = faces_of(u.args[place] for u, place in places.items() if u.op != "div")
    faces = {u: own for u, own in waves.items() if ranges[own[0].axis] == (0, 1)}
    far = {face.axis for own in faces.values() for face in own if face.end}
    halves, new = _Halves(ranges, zeros, far), dict[Node, Node]()
    replacements = halves.replacements()

    def by_side(node: Node, plain: Node, corner: Corner) -> Node:
        n, p = len(corner), polynomials[node]
        if n < count:
            first = by_side(node, plain, (*corner, 0))
            if halves.steps[n] == 1 or n not in axes[node.args[places[node]]]:
                return first
            return select(is_second_half(n), by_side(node, plain, (*corner, 1)), first)
        # As written, a sum of terms that vanish at the origin is already accurate there.
        if corner not in zeros[node] or not (any(corner) or any(zeros[node][corner])):
            return plain
        needs = graph.rewrite(p.needs, lambda old, rebuilt: new.get(old, rebuilt))
        return where_defined(needs, _factored(node, places[node], p, halves, corner, new))

    def change(old: Node, rebuilt: Node) -> Node:
        for face in faces.get(old, ()):
            n = face.axis
            beside = face.beside(
                (-1) ** face.end * halves.steps[n] * variable(n) ** halves.powers[n]
            )
            second = is_second_half(n) if halves.is_cut[n] else ZERO
            rebuilt = select(second, *(beside, rebuilt)[:: 1 if face.end else -1])
        new[old] = by_side(old, rebuilt, ()) if zeros.get(old) else replacements.get(old, rebuilt)
        return new[old]

    values = graph.rewrite([output], change)[0] * halves.jacobian()
    factors = _separated(values, count)
    values = reduce(mul, factors) if factors else values
    singular = {n for u, corners in zeros.items() if corners for n in axes[u.args[places[u]]]}
    singular |= {own[0].axis for own in faces.values()}
    box = Box(
        tuple(n for n in range(count) if halves.is_cut[n]),
        tuple(hi == math.inf for _, hi in ranges),
        tuple(n in singular for n in range(count)),
        factors,
    )
    switches = tuple(_steps_in(values))
    return Chart(values, ONE, (ZERO, ONE), switches=switches, dimensions=count, box=box)


def _steps_in(values: Node) -> tuple[Node, ...]:
    """The steps of f that change branch at a value of one variable, whatever the others are."""
    steps = {u: axes for u, axes in axes_of(values).items() if len(axes) == 1}
    return tuple(u for u in steps if u.op in ("floor", "search") or switch_of(u) is not None)
