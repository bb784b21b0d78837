"""Where f switches or is singular, solved for x exactly (docs/proofs.md, "Roots").

A root is an expression in the parameters, so it moves with them and is not rounded. Beside it,
each node that vanishes there is rewritten as a multiple of the distance to it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, apply, in_order, select

X = graph.variable(0)
DISTANCE = graph.variable(-1)
"""Stands for x minus the root."""
_DEEPEST = 40
_MOST_SOLUTIONS = 24
_LONGEST_POWER = 16
_POLYNOMIAL = ("variable", "add", "sub", "offset", "neg", "mul", "power")


class Solution(NamedTuple):
    root: Node
    """The node equals the level at this x, exactly, wherever this is defined."""
    difference: Node | None
    """The node minus the level, in terms of `DISTANCE`. None where its factors show the zero."""


def linear_slope(u: Node, depth: int = 6) -> Node | None:
    """The slope of a node that is linear in x."""
    if u is X or not u.varies:
        return ONE if u is X else ZERO
    if not depth or u.op not in ("add", "sub", "neg", "mul", "div"):
        return None
    slopes = [linear_slope(arg, depth - 1) for arg in u.args]
    if u.op in ("mul", "div"):
        if u.args[1].varies and (u.op == "div" or u.args[0].varies):
            return None
        slopes = [s if arg.varies else arg for s, arg in zip(slopes, u.args, strict=True)]
    return None if None in slopes else apply(u.op, *slopes)  # type: ignore[arg-type]


def _coefficients(u: Node, depth: int) -> list[Node] | None:
    """Those of 1, x and x^2, as far as they go, if a node is a polynomial of no higher degree."""
    if u is X or not u.varies:
        return [ZERO, ONE] if u is X else [u]
    if not depth or u.op not in ("add", "sub", "neg", "mul", "div", "power"):
        return None
    first, last = (_coefficients(arg, depth - 1) for arg in (u.args[0], u.args[-1]))
    if first is None or last is None or (u.detail or 2) != 2:
        return None
    if u.op in ("neg", "div"):
        divisor = -ONE if u.op == "neg" else u.args[1]
        return None if divisor.varies else [c if c is ZERO else c / divisor for c in first]
    if u.op in ("add", "sub"):
        return [apply(u.op, a, b) for a, b in zip_longest(first, last, fillvalue=ZERO)]
    found = [ZERO] * (len(first) + len(last) - 1)
    for (i, a), (j, b) in product(enumerate(first), enumerate(last)):
        found[i + j] += ZERO if ZERO in (a, b) else a * b
    return found if len(found) <= 3 else None


def _quadratic_roots(u: Node) -> list[tuple[Node, Node]]:
    """Each with the node in terms of `DISTANCE`: at a root the slope is +-sqrt(b^2 - 4 a c)."""
    found = _coefficients(u, 6)
    if found is None or len(found) < 3:
        return []
    c, b, a = found
    width = apply("sqrt", b**2 - 4 * a * c)
    # This adds terms of one sign. If a is 0 the first root is infinite, and the second remains.
    slope = select(apply("lt", b, 0), width, -width)
    q = (slope - b) * 0.5
    return [(q / a, DISTANCE * (a * DISTANCE + slope)), (c / q, DISTANCE * (a * DISTANCE - slope))]


def _whole_roots(level: Node, n: int) -> list[Node]:
    if level.op == "power" and level.detail == n:
        root = level.args[0]
    elif level is ONE or (n == 2 and (level.scalar or 0) > 0 and _is_square(level.scalar)):
        root = graph.constant(math.sqrt(level.scalar or 0))
    else:
        root = apply("sqrt", level) if n == 2 else apply("pow", level, ONE / n)
    return [root] if n % 2 else [root, -root]


def _is_square(value: float | None) -> bool:
    return (graph.constant(math.sqrt(value or 0)) ** 2).scalar == value


def _inner_levels(u: Node, level: Node, place: int) -> list[tuple[Node, Callable[[Node], Node]]]:
    """Values of the varying argument that give u this level, each with u's change for its own."""
    v, c = u.args[place], u.args[-1 - place]
    match u.op:
        case "add":
            return [(level - c, lambda d: d)]
        case "sub":
            return [(c - level, lambda d: -d)] if place else [(level + c, lambda d: d)]
        case "neg":
            return [(-level, lambda d: -d)]
        case "mul" if c in (level, -level) and c.scalar is None:
            # An infinite c has no root, and leaves the difference undefined.
            return [(ONE if c is level else -ONE, lambda d: d * (c + 0 * c))]
        case "mul":
            return [(level if level is ZERO else level / c, lambda d: d * c)]
        case "div" if not place:
            # A divisor of 0 or infinity leaves the root or the difference undefined.
            return [(level if level is ZERO else level * c, lambda d: d / c)]
        case "div":
            return [] if level is ZERO else [(c / level, lambda d: -level * d / v)]
        case "abs":
            root = (
                select(apply("lt", 0, level), level, np.nan) if (level.scalar or 0) <= 0 else level
            )
            return [(r, lambda d, r=r: d * (v + r) / (u + level)) for r in (root, -root)]  # type: ignore[misc]
        case "power" if u.detail <= _LONGEST_POWER:
            n = u.detail
            return [
                (r, lambda d, r=r: d * sum((v**i * r ** (n - 1 - i) for i in range(n)), ZERO))  # type: ignore[misc]
                for r in _whole_roots(level, n)
            ]
    g = FUNCTIONS.get(u.op)
    if g is None or g.inverse is None or g.difference is None or place != g.place % len(u.args):
        return []
    difference = g.difference
    return [(r, lambda d, r=r: difference(r, d, *u.args)) for r in g.inverse(level, *u.args)]  # type: ignore[misc]


def vanishing_factors(u: Node) -> list[Node]:
    g = FUNCTIONS.get(u.op)
    if u.op in ("mul", "neg", "abs", "power", "sqrt"):
        return list(u.args)
    if u.op == "select":
        return list(u.args[1:])
    passes_zero = u.op in ("div", "pow") or (g and g.slope_at_zero and not g.inverse)
    return [u.args[g.place if g else 0]] if passes_zero else []


@lru_cache(maxsize=4096)
def solve(u: Node, level: Node, depth: int = _DEEPEST) -> tuple[Solution, ...]:
    """Some x at which a scalar node equals a level that does not depend on x."""
    if u is X:
        return (Solution(level, DISTANCE),)
    places = [place for place, arg in enumerate(u.args) if arg.varies]
    if not (depth and places) or any(arg.shape for arg in u.args):
        return ()
    if u.op == "abs" and level is ZERO and not solve(u.args[0], ZERO, depth - 1):
        return tuple(Solution(r, apply("abs", d)) for r, d in _quadratic_roots(u.args[0]))
    factors = vanishing_factors(u) if level is ZERO else []
    if factors:
        return tuple(Solution(s.root, None) for v in factors for s in solve(v, ZERO, depth - 1))
    if len(places) > 1:
        slope = linear_slope(u)
        if slope is None or slope is ZERO:
            return ()
        (start,) = graph.substitute([u], {X: ZERO})
        return (Solution((level - start) / slope, slope * DISTANCE),)
    v, found = u.args[places[0]], []
    for inner, change in _inner_levels(u, level, places[0]):
        # Where the argument's own factors show its zero, it is its own difference.
        found += [Solution(s.root, change(s.difference or v)) for s in solve(v, inner, depth - 1)]
    return tuple(found[:_MOST_SOLUTIONS])


def unguarded(root: Node, depth: int = 8) -> Node:
    """Equal to the root where that is defined, but without the conditions for it to be so."""
    if root.op == "select" and math.isnan(root.args[2].scalar or 0) and not root.shape:
        return unguarded(root.args[1], depth)
    if depth and root.op in ("add", "sub", "mul", "div", "neg"):
        return graph.rebuilt(root, [unguarded(arg, depth - 1) for arg in root.args])
    return root


def switch_of(node: Node) -> Node | None:
    """The node whose sign decides a comparison or a kink."""
    if node.varies and node.op in ("lt", "le", "eq", "max", "min"):
        return node.args[0] - node.args[1]
    return node.args[0] if node.varies and node.op == "abs" else None


class Root(NamedTuple):
    place: Node
    switches: bool
    """A branch changes there."""
    singular: bool
    """A division, a root or the like is not analytic there."""


@lru_cache(maxsize=64)
def find_roots(output: Node) -> list[Root]:
    switches: dict[Node, None] = {}
    singular: dict[Node, None] = {}
    for node in in_order([output]):
        if (switch := switch_of(node)) is not None:
            switches |= {s.root: None for s in solve(switch, ZERO)}
        elif node.op == "div" and node.varies:
            singular |= {s.root: None for s in solve(node.args[1], ZERO)}
        elif (g := FUNCTIONS.get(node.op)) and node.varies:
            for level in map(graph.constant, g.singular):
                singular |= {s.root: None for s in solve(node.args[g.place], level)}
            if node.op == "sqrt_imag":  # It may cross its cut there. Zero is an edge in any case.
                switches |= {s.root: None for s in solve(node.args[0], ZERO) if s.root is not ZERO}
    return [Root(root, root in switches, root in singular) for root in singular | switches]


def factored(output: Node, distances: Mapping[Node, Node], near: Mapping[Node, Node]) -> Node:
    """The same function. Where the flag in `near` is set, a root's `distances` show its zeros."""
    done: dict[Node, Node] = {}

    def beside_roots(old: Node, new: Node, then: Callable[[Node], Node] = lambda u: u) -> Node:
        """`new`, which is `then(old)`, with `old` as a multiple of the distance to a root."""
        for root, difference in solve(old, ZERO):
            if difference is not None and root in distances:
                # A difference with no distance in it rests on the factors of an inner node.
                inner = {DISTANCE: distances[root]} if DISTANCE in in_order([difference]) else done
                (form,) = graph.substitute(expanded([difference]), inner)
                if difference in (DISTANCE, -DISTANCE):  # x - c needs no root to exist.
                    return then(form)
                new = select(_is_usable(form, near[root]), then(form), new)
        return new

    def change(old: Node, new: Node) -> Node:
        if not old.varies or old.shape or old is X:
            return new
        switch, g = switch_of(old), FUNCTIONS.get(old.op)
        if switch is None or old.op == "abs":
            if g and g.forms and any(g.singular):
                new = _through_form(old, new, g.forms(*old.args), distances, near)
            return beside_roots(old, new)
        if old.op in ("lt", "le", "eq"):
            return beside_roots(switch, new, lambda sign: apply(old.op, sign, ZERO))
        low, high = new.args[:: -1 if old.op == "max" else 1]
        # An undefined argument makes `sign` so too, and must reach the result.
        otherwise = select(apply("undefined", low), low, high)
        return beside_roots(switch, new, lambda sign: select(apply("lt", sign, 0), low, otherwise))

    def noted(old: Node, new: Node) -> Node:
        return done.setdefault(old, change(old, new))

    return graph.rewrite([output], noted)[0]


def _is_usable(form: Node, near: Node) -> Node:
    """A form stands for a node only where it is defined: that of u^a - c is not, for u < 0."""
    is_polynomial = all(u.op in _POLYNOMIAL for u in in_order([form]) if u.varies)
    return near if is_polynomial else select(near, select(apply("undefined", form), 0, 1), 0)


def _through_form(
    old: Node,
    new: Node,
    forms: Sequence[Node],
    distances: Mapping[Node, Node],
    near: Mapping[Node, Node],
) -> Node:
    """A function that is singular away from 0, such as log1p, as a form that can be factored."""
    g = FUNCTIONS[old.op]
    levels = [graph.constant(level) for level in g.singular if level]
    roots = [s.root for level in levels for s in solve(old.args[g.place], level) if s.root in near]
    form = next((f for f in expanded(forms) if all(u.op != "factor" for u in in_order([f]))), None)
    for root in roots if form else ():
        beside = factored(form, distances, near)  # type: ignore[arg-type]
        new = select(_is_usable(beside, near[root]), beside, new)
    return new


def guarded(output: Node) -> Node:
    """In where(u > 0, sqrt(u), 0), the root is taken of max(u, 0): the same wherever it counts."""

    def positives(condition: Node, holds: bool, depth: int) -> list[Node]:
        """Differences that are not negative where the condition `holds`, or where it does not."""
        if condition.op in ("lt", "le"):
            u, v = condition.args
            return [v - u if holds else u - v]
        if condition.op == "select" and depth:  # As "not", "and" and "or" are written.
            c, yes, no = condition.args
            for value, other, branch in ((no, yes, True), (yes, no, False)):
                if value.scalar == (not holds):
                    return positives(c, branch, depth - 1) + positives(other, holds, depth - 1)
        return []

    def narrowed(branch: Node, known: list[Node]) -> Node:
        def clip(old: Node, new: Node) -> Node:
            if old.op in ("take", "sum") and any(u.shape for u in known):
                return old  # The condition on one entry says nothing of another.
            if new.op in ("sqrt", "pow") and old.args[0] in known:
                return graph.rebuilt(new, [apply("max", new.args[0], 0), *new.args[1:]])
            return new

        return apply("max", branch, 0) if branch in known else graph.rewrite([branch], clip)[0]

    def change(old: Node, new: Node) -> Node:
        if new.op != "select" or not new.args[0].varies:
            return new
        condition, *branches = new.args
        for place, holds in enumerate((True, False)):
            if known := [u for u in positives(condition, holds, 3) if not solve(u, ZERO)]:
                branches[place] = narrowed(branches[place], known)
        return select(condition, *branches)

    has_roots = any(node.op in ("sqrt", "pow") and node.varies for node in in_order([output]))
    return graph.rewrite([output], change)[0] if has_roots else output
