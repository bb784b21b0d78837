"""Traces an f that is written with NumPy, `scipy.special` or plain operators."""

# These three fill the tables that a Symbol dispatches on.
from batchquad.tracing.from_numpy import functions, reductions, tables  # noqa: F401
from batchquad.tracing.from_numpy.context import tracing_context
from batchquad.tracing.from_numpy.symbol import Symbol, as_symbol, move
from batchquad.tracing.from_numpy.traced import NumPyTraced, agrees, trace
from batchquad.tracing.from_numpy.ufuncs import call_named

__all__ = [
    "NumPyTraced",
    "Symbol",
    "agrees",
    "as_symbol",
    "call_named",
    "move",
    "trace",
    "tracing_context",
]
