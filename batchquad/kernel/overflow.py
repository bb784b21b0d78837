"""Where the machine may compute NaN for a node that has a value (docs/proofs.md, "Discs").

Such a NaN does no harm while it reaches the integrand, whose value is then not used. But a
comparison or a table would swallow it, and take a branch that the ranges had ruled out.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.interval import INF
from batchquad.kernel.ranges import allowance, any_of, both, settled, whole
from batchquad.tracing.graph import Node, in_order

_SWALLOWING = ("lt", "le", "eq", "undefined", "search", "lookup")


@lru_cache(maxsize=256)
def watched(outputs: tuple[Node, ...]) -> frozenset[Node]:
    """The nodes whose NaN may be swallowed: here, or for parameters in some later analysis."""
    steps = in_order(outputs)
    inside = in_order(u for u in steps if u.op in _SWALLOWING)
    return frozenset([*inside, *(u for u in steps if not u.varies)])


def _made(m: Engine, node: Node, args: Sequence[Bound], w: Bound) -> Any:
    """By inf - inf, 0 inf, inf / inf, or a function that has no limit, of what overflowed."""

    def large(u: Bound) -> Any:
        return settled(m, iv.magnitude(m, u.range) == INF)

    u, v, g = args[0], args[-1], FUNCTIONS.get(node.op)
    if node.op in ("add", "sub", "offset", "sum"):
        return settled(m, (w.range.lo == -INF) & (w.range.hi == INF))
    if node.op == "div":
        return both(large(v), lambda: large(u))
    if node.op == "mul":
        first = both(large(u), lambda: iv.holds(v.range, 0))
        return any_of(first, both(large(v), lambda: iv.holds(u.range, 0)))
    found = any_of(*map(large, args)) if g and not g.has_limits else NO
    if g and g.allowance:  # Where a library's accuracy is not vouched for, it may give anything.
        steps, slack = allowance(m, g, [arg.range for arg in args])
        found = any_of(
            found, settled(m, ~(m.array(steps * m.eps) < 0.25) | ~(m.array(slack) < INF))
        )
    return found


def _inherited(m: Engine, node: Node, args: Sequence[Bound]) -> Any:
    flags = [u.spoilt for u in args]
    if all(flag is NO for flag in flags):
        return NO
    match node.op:
        case "select":
            lo, hi = args[0].range
            return flags[0] | (flags[1] & (hi > 0)) | (flags[2] & (lo <= 0))
        case "take":
            return evaluate.take(m, node, flags, 2)
        case "sum":
            return m.xp.any(whole(m, flags[0], node.args[0]), axis=node.detail)
        case "search" | "lookup":
            return m.xp.any(whole(m, flags[0], node.args[0]), axis=0) | flags[1]
    return any_of(*flags)


def spoilt(m: Engine, node: Node, args: Sequence[Bound], w: Bound, is_watched: bool) -> Any:
    """Whether the computed node may stem from such a NaN. An undefined one is NaN by right."""
    found = any_of(_made(m, node, args, w) if is_watched else NO, _inherited(m, node, args))
    return settled(m, both(found, lambda: ~w.undefined))
