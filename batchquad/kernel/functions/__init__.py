"""One record for each function. Every module here lists its own in `RECORDS`."""

import pkgutil
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from batchquad.kernel.functions.record import Function
from batchquad.tracing.graph import Node, apply, rewrite

FUNCTIONS: dict[str, Function] = {
    record.name: record
    for module in pkgutil.iter_modules(__path__)
    for record in getattr(import_module(f"{__name__}.{module.name}"), "RECORDS", ())
}

ALIASES: dict[str, Callable[..., Any]] = {
    alias: record.expansion or partial(apply, record.name)
    for record in FUNCTIONS.values()
    for alias in record.aliases
}
"""What the tracers put in place of each library function."""


def expanded(outputs: Sequence[Node]) -> list[Node]:
    """With no negative power, and no function that is defined through others."""

    def expand(_: Node, node: Node) -> Node:
        if node.op == "power" and node.detail < 0:
            return 1 / node.args[0] ** -node.detail
        expansion = FUNCTIONS[node.op].expansion if node.op in FUNCTIONS else None
        return node if expansion is None else expanded([expansion(*node.args)])[0]

    return rewrite(outputs, expand)
