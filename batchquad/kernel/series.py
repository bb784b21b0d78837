"""Forms of a graph that do not cancel near a zero."""

from collections.abc import Sequence

from batchquad.tracing.graph import Node


def without_cancellation(outputs: Sequence[Node]) -> list[Node]:
    """Expanded nodes that equal the outputs almost everywhere."""
    return list(outputs)
