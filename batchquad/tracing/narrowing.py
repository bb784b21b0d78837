"""Telling a branch what its condition has shown, as in where(u > 0, sqrt(u), 0).

Around the root of u the condition is undecided, and an interval for u reaches below zero. So in
that branch the square root is taken of max(u, 0), which is the same wherever the branch counts.
"""

from functools import cache

from batchquad.tracing.builder import Value

_DEPTH = 12
"""How many steps back from a branch's result its roots are looked for."""
_OPAQUE = ("move", "sum", "search", "lookup", "interp", "fixed", "convert")


def _orderings(predicate: Value, holds: bool, depth: int) -> list[tuple[Value, ...]]:
    """Pairs whose first is not above their second, given that the predicate `holds` or not."""
    if predicate.name in ("lt", "le"):
        return [predicate.inputs if holds else predicate.inputs[::-1]]
    if depth and predicate.name in ("not", "and" if holds else "or"):
        holds ^= predicate.name == "not"
        return [pair for part in predicate.inputs for pair in _orderings(part, holds, depth - 1)]
    return []


def _is_gap(u: Value, low: Value, high: Value) -> bool:
    if u.name == "sub" and [v.number for v in u.inputs] == [high.number, low.number]:
        return True
    if u.name == "neg" and u.inputs[0].number == low.number:
        return high.scalar == 0
    return u.number == high.number and low.scalar == 0


def narrowed(branch: Value, predicate: Value, holds: bool) -> Value:
    """The same value wherever the predicate `holds`, or wherever it does not."""
    builder, orderings = branch.builder, _orderings(predicate, holds, 4)
    if not (orderings and predicate.varies):
        return branch

    def clipped(u: Value) -> Value | None:
        known = u.varies and u.span is None and any(_is_gap(u, *pair) for pair in orderings)
        return u.apply("max", 0) if known else None

    @cache
    def rebuilt(u: Value, depth: int) -> Value:
        if not (depth and u.varies and u.inputs) or u.name in _OPAQUE:
            return u
        inputs = [rebuilt(v, depth - 1) for v in u.inputs]
        if u.name in ("sqrt", "pow"):
            inputs[0] = clipped(u.inputs[0]) or inputs[0]
        if all(new is old for new, old in zip(inputs, u.inputs, strict=True)):
            return u
        step = builder.steps[u.number - len(builder.inputs)]
        return builder.emit(u.name, inputs, step.apply, u.shape, u.dtype, u.detail)

    return clipped(branch) or rebuilt(branch, _DEPTH)
