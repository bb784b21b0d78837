"""Limits that are roots of a part of f only up to rounding, as turning points are.

That part is rewritten to vanish at the limit itself. If it did so exactly, f is unchanged. If not,
it has moved by a rounding error, and the result is an estimate that allows for the sliver between.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import given
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.roots import X, solve, vanishing_factors
from batchquad.kernel.slopes import slope
from batchquad.result import Array
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, apply, in_order, select

_FLOATS = 4
"""How far a limit may be from the root, in epsilons of itself."""
_TRIED = 16


class Snapped(NamedTuple):
    output: Node
    flags: dict[Node, Array]
    """New operands: for each member, whether a part is rewritten."""
    moved: dict[int, Array]
    """For a limit, the members whose f has changed there."""


def _radicands(output: Node, only_divisors: bool) -> list[Node]:
    """The sums whose zeros are singular points of f; or only those under a root in a divisor."""
    waiting, found = [], {}
    for node in in_order([output]):
        g = FUNCTIONS.get(node.op)
        if only_divisors and node.varies:
            roots = [u for u in in_order(node.args[1:]) if u.op == "sqrt" and node.op == "div"]
            waiting += roots or ([node] if node.op == "pow" else [])
        elif node.varies and (node.op == "div" or (g and 0 in g.singular)):
            if node.op.startswith("sqrt_"):  # A complex root is defined on both sides.
                continue
            waiting.append(node.args[g.place if g else 1])
    while waiting:
        node = waiting.pop()
        if node.varies and node not in found:
            found[node] = node.op in ("add", "sub") and not node.shape
            waiting += vanishing_factors(node)
    return [node for node, is_sum in found.items() if is_sum]


def _as_rows(m: Engine, values: Mapping[Node, Array]) -> dict[Node, Array]:
    return {node: m.xp.astype(m.xp.asarray(x), m.dtype)[..., None, :] for node, x in values.items()}


def _vanishes(m: Engine, u: Node, limit: Node, values: Mapping[Node, Array]) -> Array:
    """For each member: whether u is 0 at the limit up to rounding, and whether it is exactly."""
    xp, known = m.xp, _as_rows(m, values)
    (at,), (end,) = graph.substitute([u], {X: limit}), evaluate.run(m, [limit], known, 2)
    beside = [evaluate.run(m, [u], known | {X: end * (1 + n * m.eps)}, 2)[0] for n in (-64, 64)]
    lo, hi = Lanes(m, 0).analyse([at], {node: given(m, x, x) for node, x in known.items()})[0].range
    slack = xp.fmax(abs(beside[1] - beside[0]) * (_FLOATS / 128), 0)
    exact = (lo == 0) & (hi == 0)
    rounded = (
        (lo < hi) & (lo <= slack) & (-slack <= hi) & (hi - lo < 256 * slack) & xp.isfinite(end)
    )
    found = exact | rounded
    # An operand that came in a wider type may have been rounded onto the root.
    for node in (node for node in in_order([at]) if node in values):
        if (x := values[node]).dtype != m.dtype:
            fits = (abs(known[node]) * m.eps <= 1) & (x.dtype.kind in "iub")
            exact = exact & xp.all(fits, axis=tuple(range(len(node.shape))))
    return xp.concat(xp.broadcast_arrays(found, exact))


def snapped(
    m: Engine, output: Node, limits: Sequence[Node], values: Mapping[Node, Array], first: int
) -> Snapped:
    """`values` are the operands as [*shape, member]. New ones are numbered from `first`."""
    flags: dict[Node, Array] = {}
    moved: dict[int, Array] = {}
    forms = {}
    few = {node: x[..., :: max(x.shape[-1] // _TRIED, 1)] for node, x in values.items()}
    for u in _radicands(output, m.compiled):
        sides, roots = [u, u], {s.root for s in solve(u, ZERO)}
        for side, limit in enumerate(limits):
            if (
                limit is ZERO
                or limit in roots
                or (limit.op == "constant" and (m.compiled or np.isinf(limit.detail)))
            ):
                continue
            # Compiled code cannot look first. It prepares for a well, with its two turning points.
            likely = len(roots) > 1 if m.compiled else _vanishes(m, u, limit, few)[0].any()
            if likely and (rest := slope(u, limit)) is not None:
                found, exact = _vanishes(m, u, limit, values)
                flag = graph.ONE if m.everywhere(found) else graph.operand(first + len(flags))
                flags |= {} if flag is graph.ONE else {flag: m.xp.astype(found, m.dtype)}
                sides[side] = select(flag, (X - limit) * rest, u)
                if not m.everywhere(exact | ~found):
                    moved[side] = moved.get(side, False) | (found & ~exact)
        if sides != [u, u]:
            a, b = limits
            nearer = apply("lt", (X - (a + b) * 0.5) / (b - a), 0)
            forms[u] = sides[sides[0] is u] if u in sides else select(nearer, *sides)
    return Snapped(graph.substitute([output], forms)[0] if forms else output, flags, moved)


def sliver(
    m: Engine, output: Node, limit: Node, other: Node, values: Mapping[Node, Array]
) -> Array:
    """A guess at the integral of |f| between a limit and the true root: [component, member]."""
    xp, known = m.xp, _as_rows(m, values)
    end, far = evaluate.run(m, [limit, other], known, 2)
    step = _FLOATS * m.eps * abs(end)
    x = end + xp.sign(far - end) * step * m.array([[16], [256]])
    f = abs(evaluate.run(m, [output], known | {X: x}, 2)[0]) * abs(x - end)
    near, further = f[:, 0], f[:, 1]
    # A power law t^(r - 1) through the two values.
    rate = xp.log(further / near) / np.log(16)
    return xp.where(near == 0, 0, xp.where(rate > 0.01, 2 * near * 16**-rate / rate, np.inf))
