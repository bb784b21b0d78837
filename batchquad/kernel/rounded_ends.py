"""Limits that are roots of a part of f only up to rounding, as turning points are.

That part is rewritten to vanish at the limit itself. If it did so exactly, f is unchanged. If not,
it has moved by a rounding error, and the result is an estimate that allows for the sliver between.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import given
from batchquad.kernel.deflation import without_roots
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.host import NumPyEngine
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
    short: dict[int, Array]
    """And those for which it stops just short of a wave's root, as `np.pi / 2` does."""


def _is_singular(node: Node) -> bool:
    """At the zeros of an argument. A complex root is defined on both sides of them."""
    g = FUNCTIONS.get(node.op)
    return node.op == "div" or bool(g and 0 in g.singular and not node.op.startswith("sqrt_"))


def _radicands(output: Node, only_divisors: bool) -> list[Node]:
    """The sums whose zeros are singular points of f; or only those under a root in a divisor."""
    waiting, found = [], {}
    for node in in_order([output]):
        g = FUNCTIONS.get(node.op)
        if only_divisors and node.varies:
            roots = [u for u in in_order(node.args[1:]) if u.op == "sqrt" and node.op == "div"]
            waiting += roots or ([node] if node.op == "pow" else [])
        elif node.varies and _is_singular(node):
            waiting.append(node.args[g.place if g else 1])
    while waiting:
        node = waiting.pop()
        if node.varies and node not in found:
            found[node] = node.op in ("add", "sub") and not node.shape
            waiting += vanishing_factors(node)
    return [node for node, is_sum in found.items() if is_sum]


def _has_opposed_terms(u: Node) -> bool:
    sums = {u}
    for node in reversed(in_order([u])):
        if node in sums:
            sums.update(v for v in node.args if v.varies and v.op in ("add", "sub", "neg"))
    return any(node.op != "add" for node in sums)


def _waves(output: Node) -> dict[Node, list[Node]]:
    """The sines and cosines at whose zeros some steps are singular, with those steps."""
    found: dict[Node, list[Node]] = {}
    for node in (node for node in in_order([output]) if node.varies and not node.shape):
        g = FUNCTIONS.get(node.op)
        waiting, seen = [node.args[g.place if g else 1]] if _is_singular(node) else [], set()
        while waiting:
            if (u := waiting.pop()).varies and u not in seen:
                seen.add(u)
                if u.op in ("sin", "cos"):
                    found.setdefault(u, []).append(node)
                else:
                    waiting += vanishing_factors(u)
    return found


def _wave_slope(u: Node, limit: Node) -> Node | None:
    """u / (x - limit), for a wave g that vanishes there: g(v + d) = g'(v) d sinc(d)."""
    (angle,), (start,) = u.args, graph.substitute(u.args, {X: limit})
    if (rate := slope(angle, limit)) is None:
        return None
    turn = apply("cos", start) if u.op == "sin" else -apply("sin", start)
    # The identity "nearby" keeps the other zeros of the sinc from becoming edges.
    return turn * rate * apply("nearby", apply("sinc", rate * (X - limit)))


def _as_rows(m: Engine, values: Mapping[Node, Array]) -> dict[Node, Array]:
    return {node: m.xp.astype(m.xp.asarray(x), m.dtype)[..., None, :] for node, x in values.items()}


def _vanishes(m: Engine, u: Node, limit: Node, values: Mapping[Node, Array]) -> Array:
    """For each member: whether u is 0 at the limit up to rounding, and whether it is exactly."""
    xp, known = m.xp, _as_rows(m, values)
    (at,), (end,) = graph.substitute([u], {X: limit}), evaluate.run(m, [limit], known, 2)
    beside = [evaluate.run(m, [u], known | {X: end * (1 + n * m.eps)}, 2)[0] for n in (-64, 64)]
    (bound,) = Lanes(m, 0).analyse([at], {node: given(m, x, x) for node, x in known.items()})
    lo, hi = bound.range
    slack = xp.fmax(abs(beside[1] - beside[0]) * (_FLOATS / 128), 0)
    exact = (lo == 0) & (hi == 0)
    rounded = (
        (lo < hi) & (lo <= slack) & (-slack <= hi) & (hi - lo < 256 * slack) & xp.isfinite(end)
    )
    found = (exact | rounded) & ~bound.doubtful
    # An operand that came in a wider type may have been rounded onto the root.
    for node in (node for node in in_order([at]) if node in values):
        if (x := values[node]).dtype != m.dtype:
            fits = (abs(known[node]) * m.eps <= 1) & (x.dtype.kind in "iub")
            exact = exact & xp.all(fits, axis=tuple(range(len(node.shape))))
    return xp.concat(xp.broadcast_arrays(found, exact))


def _fails_inside(
    m: Engine, nodes: Sequence[Node], ends: Sequence[Node], values: Mapping[Node, Array]
) -> Array:
    """Whether a wave's root may lie just inside the first end, and spoil f there.

    The nodes are the wave, f, and the steps that are singular at the root.
    """
    xp, known, (wave, output, *steps) = m.xp, _as_rows(m, values), nodes
    end, far = evaluate.run(m, ends, known, 2)
    inside = end + xp.sign(far - end) * (2 * _FLOATS * m.eps) * abs(end)
    lanes, bounds = Lanes(m, 0), {node: given(m, x, x) for node, x in known.items()}
    (at,) = lanes.analyse(graph.substitute([wave], {X: ends[0]}), bounds)
    (before,) = evaluate.run(m, [wave], known | {X: inside}, 2)
    beyond = xp.where(before > 0, at.range.lo > 0, at.range.hi < 0)
    bounds[X] = given(m, xp.minimum(end, inside), xp.maximum(end, inside))
    f, *found = lanes.analyse([output, *steps], bounds)
    fails = xp.any(evaluate.filled(m, f.doubtful | f.infinite, output.shape, 2), axis=0)
    # A quotient that is 0 / 0 there has no pole, and would gain one if its divisor alone moved.
    pairs = zip(steps, found, strict=True)
    causes = (w.infinite | (w.doubtful & (u.op != "div")) for u, w in pairs)
    return (fails & ~beyond & reduce(or_, causes))[0]


def snapped(
    m: Engine, output: Node, limits: Sequence[Node], values: Mapping[Node, Array], first: int
) -> Snapped:
    """`values` are the operands as [*shape, member]. New ones are numbered from `first`."""
    flags: dict[Node, Array] = {}
    moved: dict[int, Array] = {}
    short: dict[int, Array] = {}
    forms = {}
    few = {node: x[..., :: max(x.shape[-1] // _TRIED, 1)] for node, x in values.items()}
    waves = _waves(output)
    for u in [*_radicands(output, m.compiled), *waves]:
        is_fixed = u in waves and all(v.op != "operand" for v in in_order([u]))
        sides, roots = [u, u], {s.root for s in solve(u, ZERO)}
        used: list[Node] = []
        for side, limit in enumerate(limits):
            if (
                limit is ZERO
                or limit in roots
                or (limit.op == "constant" and np.isinf(limit.detail))
                or (limit.op == "constant" and m.compiled and not is_fixed)
            ):
                continue
            # Compiled code cannot look first. It prepares for a well, with its two turning points.
            if not m.compiled:
                likely = _vanishes(m, u, limit, few)[0].any()
            elif is_fixed and limit.op == "constant":
                likely = _vanishes(NumPyEngine(m.dtype), u, limit, {})[0].any()
            else:
                likely = u not in waves and (
                    len(roots) > 1 or (not roots and _has_opposed_terms(u))
                )
            if likely and (rest := (_wave_slope if u in waves else slope)(u, limit)) is not None:
                found, exact = _vanishes(m, u, limit, values)
                if u in waves:  # A root just beyond the limit is left there, for a proof.
                    ends = limit, limits[1 - side]
                    short[side] = short.get(side, False) | (found & ~exact)
                    found = found & _fails_inside(m, [u, output, *waves[u]], ends, values)
                    if m.everywhere(~found):
                        continue
                flag = graph.ONE if m.everywhere(found) else graph.operand(first + len(flags))
                flags |= {} if flag is graph.ONE else {flag: m.xp.astype(found, m.dtype)}
                sides[side] = select(flag, (X - limit) * rest, u)
                used.append(flag)
                if not m.everywhere(exact | ~found):
                    moved[side] = moved.get(side, False) | (found & ~exact)
        if sides != [u, u]:
            a, b = limits
            nearer = apply("lt", (X - (a + b) * 0.5) / (b - a), 0)
            # A wave may have another zero at the far limit, which only its written form shows.
            alone = u in sides and u not in waves
            forms[u] = sides[sides[0] is u] if alone else select(nearer, *sides)
            # Towards the other root a divided difference cancels, so both are divided out.
            if len(used) == 2 and (rest := without_roots(u, a, b)):
                forms[u] = select(select(used[0], used[1], 0), (X - a) * (X - b) * rest, forms[u])
    return Snapped(graph.substitute([output], forms)[0] if forms else output, flags, moved, short)


def sliver(
    m: Engine,
    output: Node,
    limit: Node,
    other: Node,
    values: Mapping[Node, Array],
    least: Array = 0,
) -> Array:
    """A guess at the integral of |f| between a limit and the true root: [component, member].

    It is 0 where f times the distance is no more than `least`.
    """
    xp, known = m.xp, _as_rows(m, values)
    end, far = evaluate.run(m, [limit, other], known, 2)
    step = _FLOATS * m.eps * abs(end)
    x = end + xp.sign(far - end) * step * m.array([[16], [256]])
    f = abs(evaluate.run(m, [output], known | {X: x}, 2)[0]) * abs(x - end)
    near, further = f[:, 0], f[:, 1]
    # A power law t^(r - 1) through the two values.
    rate = xp.log(further / near) / np.log(16)
    return xp.where(near <= least, 0, xp.where(rate > 0.01, 2 * near * 16**-rate / rate, np.inf))
