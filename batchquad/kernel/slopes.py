"""Divided differences: (u(x) - u(e)) / (x - e), written so that they do not cancel at x = e."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

from batchquad.kernel import interval as iv
from batchquad.kernel.continuity import at_repeated_knots, searches_that_jump
from batchquad.kernel.derivative import STEPWISE, derivative
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.functions.record import Accuracy, Function, factor
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.roots import X
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, Obstacle, apply, in_order

PREFIX = "quotient "
_NUMBERS = count()
_LONGEST_POWER = 16


def _step(node: Node, at: Sequence[Node], slopes: Sequence[Node], distance: Node) -> Node | None:
    """From the node's value and its arguments' at e, and the arguments' slopes."""
    (w0, u0, *_), (u, v), (du, dv) = at, (node.args[0], node.args[-1]), (slopes[0], slopes[-1])

    def times(slope: Node, other: Node) -> Node:
        return ZERO if slope is ZERO else slope * other

    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *slopes)
        case "mul":  # u v - u0 v0 = (u - u0) v + u0 (v - v0).
            return times(du, v) + times(dv, u0)
        case "div":  # u / v - w0 = ((u - u0) - w0 (v - v0)) / v.
            return (du - times(dv, w0)) / v
        case "power" if node.detail <= _LONGEST_POWER:
            return du * sum((u**i * u0 ** (node.detail - 1 - i) for i in range(node.detail)), ZERO)
        case "sqrt":
            return du / (node + w0)
    g = FUNCTIONS.get(node.op)
    if g is None or g.difference is None or sum(arg.varies for arg in node.args) > 1:
        return None
    if not node.args[g.place].varies:
        return None
    return g.difference(at[1:][g.place], slopes[g.place] * distance, *node.args) / distance


def slope(u: Node, e: Node) -> Node | None:
    """The divided difference of a scalar node, if each of its steps has one."""
    steps = in_order([u])
    if any(node.shape for node in steps):
        return None
    at = dict(zip(steps, graph.substitute(steps, {X: e}), strict=True))
    slopes: dict[Node, Node] = {X: ONE}
    for node in steps:
        if node.varies and node is not X:
            values = [at[node], *(at[arg] for arg in node.args)]
            found = _step(node, values, [slopes.get(arg, ZERO) for arg in node.args], X - e)
            if found is None:
                return None
            slopes[node] = found
    return expanded([slopes.get(u, ZERO)])[0]


def _between(m: Engine, u: Interval, v: Interval) -> Interval:
    return iv.hull(m, u, v)


def _zero_unless_jump(m: Engine, u: Interval) -> Interval:
    """Steps jump by whole numbers, and an angle by a turn."""
    return Interval(*(m.xp.where(u.hi - u.lo < 1, m.array(0), far) for far in (-INF, INF)))


@lru_cache(maxsize=64)
def difference_quotient(f: Node, c: Node) -> Node:
    """f(x) / (x - c), for an f that is exactly 0 at c. It is computed as written.

    Next to c its bounds come from the mean value theorem: it is an average of f' between c and x,
    provided that no step of f jumps there.
    """
    quotient = f / (X - c)
    jumps = [
        node
        for node in in_order([f])
        if node.varies
        and (node.op in STEPWISE or (node.op in FUNCTIONS and FUNCTIONS[node.op].jumps))
    ]
    try:
        bound = expanded([derivative(f, X)])[0]
    except Obstacle:
        return quotient
    jumping = searches_that_jump(f)
    for node in jumps:
        step = at_repeated_knots(node) if node.op == "search" and node not in jumping else node
        if node.op == "sqrt_imag":  # Its jump may be small, but is where the angle's is.
            step = apply("atan2", *node.args)
        bound += graph.total(factor(_zero_unless_jump, step), range(len(node.shape)))
    name = f"{PREFIX}{next(_NUMBERS)}"
    FUNCTIONS[name] = Function(
        name,
        value=lambda m, q, x: q,
        accuracy=dict.fromkeys(("numpy", "jax"), Accuracy(0, 0)),
        range=lambda m, q, x: q,
        drift=lambda m, value, q, x: q.drift,
        place=0,
        has_limits=True,
        forms=lambda q, x: [q, *graph.substitute([bound], {X: factor(_between, x, c)})],
    )
    return apply(name, quotient, X)
