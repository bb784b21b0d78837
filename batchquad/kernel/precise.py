"""The value of a scalar node at one point, in Arb's ball arithmetic."""

import operator
from collections.abc import Mapping

from flint import arb, ctx

from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing.graph import Node, apply, in_order

_OPERATORS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")}
_OPERATORS["div"] = operator.truediv


def precisely(node: Node, leaves: Mapping[Node, float]) -> arb:
    """For a node that has a `slope`, at Arb's present precision."""
    values = {leaf: arb(value) for leaf, value in leaves.items()}
    for step in (step for step in in_order([node]) if step not in values):
        args = [values[arg] for arg in step.args]
        if step.op in ("constant", "pi"):
            values[step] = arb.pi() if step.op == "pi" else arb(step.scalar)
        elif step.op == "power":
            values[step] = args[0] ** step.detail
        elif step.op in FUNCTIONS:
            values[step] = (FUNCTIONS[step.op].exact or getattr(arb, step.op))(*args)
        else:
            values[step] = _OPERATORS[step.op](*args) if step.op in _OPERATORS else arb.nan()
    return values[node]


def is_number(node: Node) -> bool:
    """Whether it is made of scalar constants and pi by arithmetic."""
    return all(not u.shape and u.op in (*_OPERATORS, "constant", "pi") for u in in_order([node]))


def as_float(number: Node) -> float | None:
    """A float within an epsilon of it, so that the step "nearby" holds it. None for 0."""
    with ctx.workprec(200):
        exact = precisely(number, {})
        nearest = float(exact)
        return nearest if abs(exact - nearest) < abs(arb(nearest)) * (0.75 * 2.0**-52) else None


def gap_to(anchor: Node, root: Node) -> Node:
    """anchor - root, to all its digits if the root is a number such as pi / 2.

    The root is taken off as a float, which is exact for an anchor beside it, and a rest.
    """
    nearest = as_float(root) if is_number(root) else None
    rest = nearest and as_float(root - nearest)
    return (anchor - nearest) - apply("nearby", rest) if nearest and rest else anchor - root
