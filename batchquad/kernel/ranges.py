"""The range of each operation, and where it is defined (docs/proofs.md, "Ranges")."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, given
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.functions.record import FLUSHED, Function
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node

EVERYTHING = Interval(-INF, INF)
STEPS = ("lt", "le", "eq", "undefined", "floor", "search")

_ARITHMETIC: dict[str, Callable[..., Interval]] = {
    "add": iv.add,
    "offset": iv.offset,
    "sub": iv.subtract,
    "mul": iv.multiply,
    "div": iv.divide,
    "neg": lambda m, u: iv.negate(u),
    "abs": iv.absolute,
    "max": lambda m, u, v: Interval(m.xp.maximum(u.lo, v.lo), m.xp.maximum(u.hi, v.hi)),
    "min": lambda m, u, v: Interval(m.xp.minimum(u.lo, v.lo), m.xp.minimum(u.hi, v.hi)),
    "floor": lambda m, u: Interval(m.xp.floor(u.lo), m.xp.floor(u.hi)),
}


def any_of(*flags: Any) -> Any:
    return reduce(operator.or_, [flag for flag in flags if flag is not NO] or [NO])


def both(flag: Any, condition: Callable[[], Array]) -> Any:
    """`flag & condition()`, at no cost where the flag is known to be off."""
    return NO if flag is NO else flag & condition()


def settled(m: Engine, flag: Any) -> Any:
    return NO if flag is NO or m.everywhere(~flag) else flag


def whole(m: Engine, array: Array, node: Node) -> Array:
    return evaluate.filled(m, array, node.shape, 2)


def _constant(m: Engine, node: Node) -> Bound:
    exact = np.asarray(np.pi if node.op == "pi" else node.detail).reshape((*node.shape, 1, 1))
    held = exact.astype(m.dtype)
    if node.op != "pi" and ((held == exact) & ((abs(held) >= m.tiny) | (exact == 0))).all():
        if np.isfinite(held).all():
            return Bound(iv.point(m.array(held)))
        return given(m, m.array(held), m.array(held))
    u = given(m, m.array(held), m.array(held))
    rounded = (held != exact) | (node.op == "pi")
    u.range = iv.where(m, rounded, iv.widened(m, u.range), u.range)
    u.drift = INF  # No step of x reaches a constant, and its rounding is within its range.
    return u


def _truth(m: Engine, surely: Array, possibly: Array) -> Bound:
    return Bound(Interval(m.xp.astype(surely, m.dtype), m.xp.astype(possibly, m.dtype)))


def _comparison(m: Engine, op: str, u: Bound, v: Bound, apart: Any) -> Bound:
    (a, b), (c, d) = u.range, v.range
    if op == "eq":
        surely, possibly = (b <= c) & (d <= a), (a <= d) & (c <= b) & ~apart
    elif op == "lt":
        surely, possibly = (b < c) | (apart & (b <= c)), a < d
    else:
        surely, possibly = b <= c, (a < d) | (~apart & (a <= d))
    return _truth(m, surely & ~(u.doubtful | v.doubtful), possibly & ~(u.undefined | v.undefined))


def _select(m: Engine, condition: Bound, u: Bound, v: Bound) -> Bound:
    first, second = condition.range.hi > 0, condition.range.lo <= 0
    span = iv.where(m, first, iv.where(m, second, iv.hull(m, u.range, v.range), u.range), v.range)
    doubtful, infinite = (
        settled(m, any_of(both(a, lambda: first), both(b, lambda: second)))
        for a, b in ((u.doubtful, v.doubtful), (u.infinite, v.infinite))
    )
    undefined = both(doubtful, lambda: (u.undefined | ~first) & (v.undefined | ~second))
    return Bound(span, 0.0, None, any_of(doubtful, condition.doubtful), undefined, infinite)


def _take(m: Engine, node: Node, args: Sequence[Bound]) -> Bound:
    def moved(*arrays: Any) -> Any:
        return NO if all(x is NO for x in arrays) else evaluate.take(m, node, arrays, 2)

    lo, hi = (moved(*ends) for ends in zip(*(u.range for u in args), strict=True))
    flags = zip(*((u.doubtful, u.undefined, u.infinite) for u in args), strict=True)
    return Bound(Interval(lo, hi), 0.0, None, *(moved(*each) for each in flags))


def _sum(m: Engine, node: Node, u: Bound) -> Bound:
    (source,), axes = node.args, node.detail
    count = math.prod(source.shape[axis] for axis in axes)
    span = iv.total(m, Interval(*(whole(m, end, source) for end in u.range)), axes, count)
    doubtful, undefined, infinite = (
        flag if flag is NO else m.xp.any(whole(m, flag, source), axis=axes)
        for flag in (u.doubtful, u.undefined, u.infinite)
    )
    opposed = both(infinite, lambda: (span.lo == -INF) & (span.hi == INF))
    return Bound(span, 0.0, None, any_of(doubtful, opposed), undefined, infinite)


def _search(m: Engine, node: Node, table: Bound, u: Bound) -> Bound:
    xp = m.xp
    lo, hi = (whole(m, end, node.args[0]) for end in table.range)
    first, last = (
        evaluate.search(m, *pair, node.detail) for pair in ((hi, u.range.lo), (lo, u.range.hi))
    )
    unordered = xp.any((lo[1:] < lo[:-1]) | (hi[1:] < hi[:-1]), axis=0)
    if table.doubtful is not NO:
        unordered = unordered | (xp.any(whole(m, table.doubtful, node.args[0]), axis=0))
    # NaN is sorted to the end, so the result is then any count.
    lost = any_of(settled(m, unordered), u.doubtful)
    return Bound(Interval(xp.where(lost, 0, first), xp.where(lost, len(lo), last)))


def looked_up(m: Engine, node: Node, entries: Any, index: Interval, pick: str) -> Array:
    """The "min" or "max" of a table over a range of indices; in compiled code, maybe over all."""
    xp, table = m.xp, whole(m, entries, node.args[0])
    first = evaluate.lookup(m, table, index.lo)
    if m.everywhere(index.lo == index.hi):
        return first
    ends = getattr(xp, f"{pick}imum")(first, evaluate.lookup(m, table, index.hi))
    if not m.compiled and table.size == len(table):
        spans = np.stack(np.broadcast_arrays(*iv.clip(m, index, 0, len(table) - 1)), axis=-1)
        between = getattr(np, f"{pick}imum").reduceat(table.ravel(), spans.astype(int).ravel())
        return getattr(np, f"{pick}imum")(ends, between[::2].reshape(spans.shape[:-1]))
    return xp.where(index.hi - index.lo <= 1, ends, getattr(xp, pick)(table, axis=0))


def _lookup(m: Engine, node: Node, table: Bound, index: Bound) -> Bound:
    def over(entries: Any, pick: str) -> Any:
        return NO if entries is NO else looked_up(m, node, entries, index.range, pick)

    span = Interval(over(table.range.lo, "min"), over(table.range.hi, "max"))
    doubtful = any_of(over(table.doubtful, "max"), index.doubtful)
    return Bound(
        span, 0.0, None, doubtful, over(table.undefined, "min"), over(table.infinite, "max")
    )


def allowance(m: Engine, g: Function, args: Sequence[Interval]) -> tuple[Any, Any]:
    """How far a computed value of g may stray: in epsilons of itself, and absolutely."""
    accuracy = g.accuracy[m.name]
    steps, slack = (
        accuracy.float64 if m.dtype.itemsize == 8 else accuracy.float32,
        accuracy.absolute,
    )
    if g.allowance is not None:
        relative, absolute = g.allowance(m, *args)
        steps, slack = steps + relative, slack + absolute
    return steps, slack * m.eps + FLUSHED * m.tiny


def _function(m: Engine, g: Function, args: Sequence[Bound], nonzero: Any) -> Bound:
    xp, spans = m.xp, [u.range for u in args]
    u, (start, end) = spans[g.place], g.domain
    doubtful, undefined = g.outside(m, *spans) if g.outside else (NO, NO)
    if g.domain != EVERYTHING:
        doubtful = doubtful | ((u.lo < start) | (u.hi > end))
        undefined = undefined | ((u.hi < start) | (u.lo > end))
        spans[g.place] = iv.clip(m, u, start, end)
    # Twice the allowance: once for the ends as computed here, and once for a value computed inside.
    steps, slack = allowance(m, g, spans)
    found = g.range(m, *spans)
    span = iv.widened(m, found, 2 * steps + 1, 2 * slack)
    if g.allowance is not None:  # The relative error of one point may be that of the largest.
        span = iv.where(
            m, steps * m.eps < 0.25, span, Interval(found.lo * np.nan, found.hi * np.nan)
        )
    span = iv.intersect(m, span, Interval(*g.limits))
    if g.slope_at_zero is not None:  # Near 0 it has the sign of its argument.
        near = (u.lo >= -0.5) & (u.hi <= 0.5)
        span = iv.signed(m, span, near & (u.lo >= 0), near & (u.hi <= 0))
    if g.name == "pow":
        span = iv.signed(m, span, u.lo >= 0, NO)
    if g.name == "log":
        span = iv.signed(m, span, u.lo >= 1, u.hi <= 1)
    if callable(g.poles):
        infinite = g.poles(m, *spans) & ~(nonzero & (g.name == "pow"))
    else:
        infinite = any_of(*(iv.holds(u, pole) & ~(nonzero & (pole == 0)) for pole in g.poles))
    inherited = any_of(*(v.infinite for v in args))
    if g.name == "pow":  # An infinite base has its limit; 1 to an infinite power need not.
        doubtful = any_of(doubtful, args[1].infinite)
    elif not g.has_limits:
        doubtful = any_of(doubtful, inherited)
    infinite = both(
        settled(m, any_of(infinite, inherited)), lambda: iv.magnitude(m, span) == xp.inf
    )
    return Bound(span, 0.0, None, settled(m, doubtful), settled(m, undefined), infinite)


def _arithmetic(m: Engine, node: Node, args: Sequence[Bound], nonzero: Sequence[Any]) -> Bound:
    op, u, v = node.op, args[0], args[-1]
    spans = [w.range for w in args]
    span = iv.power(m, u.range, node.detail) if op == "power" else _ARITHMETIC[op](m, *spans)
    doubtful, infinite = NO, any_of(u.infinite, v.infinite)

    def vanishes(place: int) -> Array:
        return iv.holds(spans[place], 0) & ~nonzero[place]

    if op in ("add", "sub", "offset"):  # inf - inf
        doubtful = both(u.infinite, lambda: v.infinite & (span.lo == -INF) & (span.hi == INF))
    elif op == "mul":  # 0 inf
        doubtful = any_of(
            both(u.infinite, lambda: vanishes(1)), both(v.infinite, lambda: vanishes(0))
        )
    elif op == "div":  # 0 / 0 and inf / inf
        pole = settled(m, vanishes(1))
        doubtful = any_of(both(pole, lambda: vanishes(0)), both(u.infinite, lambda: v.infinite))
        infinite = any_of(u.infinite, both(pole, lambda: ~vanishes(0)))
    infinite = both(infinite, lambda: iv.magnitude(m, span) == INF)
    return Bound(span, 0.0, None, settled(m, doubtful), NO, settled(m, infinite))


@lru_cache(maxsize=4096)
def is_stepwise(node: Node, depth: int = 12) -> bool:
    """Whether the node is seen to vary through step functions alone."""
    if not node.varies or node.op in STEPS:
        return True
    return bool(depth and node.args) and all(is_stepwise(arg, depth - 1) for arg in node.args)


def _sharpened(m: Engine, node: Node, args: Sequence[Bound], span: Interval) -> Interval:
    """A point, where points give an exact result: an exponent n - 1 must stay a whole number."""
    op, u, v = "mul" if node.op == "power" else node.op, args[0].range, args[-1].range
    points = (u.lo == u.hi) & (v.lo == v.hi)
    if m.everywhere(~points):
        return span
    value, exact = iv.exact_result(m, op, u.lo, v.lo)
    return iv.where(m, points & exact, iv.point(value), span)


def range_of(m: Engine, node: Node, args: Sequence[Bound], nonzero: Sequence[Any] = ()) -> Bound:
    """A bound with no drift yet. `nonzero` says where each argument is known never to be 0."""
    op, nonzero = node.op, nonzero or [NO] * len(args)
    match op:
        case "constant" | "pi":
            return _constant(m, node)
        case "lt" | "le" | "eq":
            zeros = [arg.scalar == 0 for arg in node.args]
            return _comparison(m, op, *args, nonzero[zeros[0]] if any(zeros) else NO)  # type: ignore[call-arg]
        case "undefined":
            flags = args[0].undefined, args[0].doubtful
            return _truth(m, *(m.xp.reshape(x, np.shape(x) or (1, 1)) for x in flags))
        case "select":
            return _select(m, *args)
        case "take":
            return _take(m, node, args)
        case "sum" | "search" | "lookup":
            return {"sum": _sum, "search": _search, "lookup": _lookup}[op](m, node, *args)  # type: ignore[operator]
        case "factor":
            w = Bound(iv.intersect(m, node.detail(m, *(u.range for u in args)), EVERYTHING))
        case _ if op in FUNCTIONS:
            w = _function(m, FUNCTIONS[op], args, nonzero[FUNCTIONS[op].place])
        case _:
            w = _arithmetic(m, node, args, nonzero)
    if (op in ("add", "sub", "mul", "div", "sqrt") or node.detail == 2) and is_stepwise(node):
        w.range = _sharpened(m, node, args, w.range)
    w.doubtful = any_of(w.doubtful, *(u.doubtful for u in args))
    if op != "pow":  # NaN to the power 0 is 1.
        w.undefined = any_of(w.undefined, *(u.undefined for u in args))
    else:
        w.undefined = any_of(
            w.undefined, both(args[0].undefined, lambda: ~iv.holds(args[1].range, 0))
        )
        w.undefined = any_of(
            w.undefined, both(args[1].undefined, lambda: ~iv.holds(args[0].range, 1))
        )
    return w
