"""The identity, with an allowance: whatever is proven of it holds for all values that near."""

from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.tracing.graph import ONE


def _margin(name: str, accuracy: Accuracy) -> Function:
    return Function(
        name,
        value=lambda m, u: u,
        accuracy={"numpy": accuracy, "jax": accuracy},
        range=lambda m, u: u,
        drift=lambda m, value, u: u.drift,
        has_limits=True,
        exact=lambda u: u,
        derivative=lambda w, u: [ONE],
    )


RECORDS = [
    # A parameter that a derivative is taken by, which must be dominated in a neighbourhood.
    _margin("nearby", Accuracy(1, 1)),
    # The result of an operation on parameters that has no record.
    _margin("as_computed", Accuracy(4096, 32)),
]
