"""A formula rewritten so that its exponentials cannot overflow before they cancel.

Far out, x^4 exp(x) / expm1(x)^2 is inf / inf in floating point. Here each value is held as
u exp(s), and only the result is multiplied out.
"""

from functools import lru_cache

from batchquad.tracing.graph import ONE, ZERO, Node, apply, broadcast, in_order, rebuilt, select

Scaled = tuple[Node, Node]
"""u and s."""


def _plain(value: Scaled) -> Node:
    u, s = value
    return u if s is ZERO else u * apply("exp", s)


def _sum(op: str, left: Scaled, right: Scaled) -> Scaled:
    s = apply("max", left[1], right[1])
    return apply(op, *(u * apply("exp", own - s) for u, own in (left, right))), s


def _exponential(op: str, v: Node) -> Scaled:
    size, positive = apply("abs", v), apply("lt", 0, v)
    if op == "expm1":
        return select(positive, -1, 1) * apply("expm1", -size), apply("max", v, 0)
    if op == "sinh":
        return select(positive, -0.5, 0.5) * apply("expm1", -2 * size), size
    return (0.5 + 0.5 * apply("exp", -2 * size), size) if op == "cosh" else (ONE, v)


def _scaled(node: Node, args: list[Scaled]) -> Scaled:
    op, (u, s), (v, t) = node.op, args[0], args[-1]
    if op in ("exp", "expm1", "sinh", "cosh"):
        return _exponential(op, _plain(args[0]))
    if op == "pow" and node.args[1].varies:
        return ONE, _plain(args[1]) * (apply("log", u) + s)
    if any(scale is not ZERO for _, scale in args):
        match op:
            case "mul" | "div":
                return apply(op, u, v), s + t if op == "mul" else s - t
            case "neg" | "abs":
                return apply(op, u), s
            case "power":
                return u**node.detail, s * node.detail
            case "sqrt":
                return apply(op, u), 0.5 * s
            case "pow":
                return apply(op, u, _plain(args[1])), s * _plain(args[1])
            case "log" | "log1p":
                u, s = (u, s) if op == "log" else _sum("add", (ONE, ZERO), (u, s))
                return apply("log", u) + s, ZERO
            case "select":
                return select(u, args[1][0], v), select(u, args[1][1], t)
            case "add" | "sub":
                u, s = _sum(op, *args)
                if all(arg.varies for arg in node.args):
                    # Samples have shown nothing of a term that another's NaN has hidden.
                    alike = apply("eq", *(apply("undefined", arg) for arg in node.args))
                    u = select(alike, u, float("nan"))
                return u, s
    pairs = zip(args, node.args, strict=True)
    return rebuilt(node, [broadcast(_plain(new), old.shape) for new, old in pairs]), ZERO


@lru_cache(maxsize=64)
def without_overflow(output: Node) -> Node | None:
    """The same function, for where `output` is not finite; None if no exponentials can cancel."""
    values: dict[Node, Scaled] = {}
    cancels = False
    for node in in_order([output]):
        if not (node.varies and node.args):
            values[node] = node, ZERO
            continue
        args = [values[arg] for arg in node.args]
        values[node] = _scaled(node, args)
        if node.op in ("mul", "div", "log", "log1p"):
            cancels |= all(s is not ZERO for _, s in args)
    return broadcast(_plain(values[output]), output.shape) if cancels else None
