"""The value of a scalar node at one point, in Arb's ball arithmetic."""

import operator
from collections.abc import Mapping

from flint import arb

from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing.graph import Node, in_order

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
