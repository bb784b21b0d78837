"""Cells of one parameter, built without a search, and graphs in mpmath."""

import operator

import mpmath as mp
import numpy as np

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import Cells, Members
from batchquad.kernel.chart import chart_of, prepared
from batchquad.kernel.interval import Interval
from batchquad.tracing import graph

X, P = graph.variable(0), graph.operand(0)
DTYPES = [np.float32, np.float64]


def engine(dtype=np.float64):
    return NumPyEngine(np.dtype(dtype))


def members_of(chart, p):
    """From `p[cell, member]`."""
    return Members(engine(p.dtype), chart, {P: p})


def cells_of(f, edges, lo, hi, path=(0, 1), lanes=0):
    """A cell for each interval of P, and its lower end as its one member."""
    chart = chart_of(prepared(graph.Program(f)), tuple(map(graph.constant, edges)), ())
    members = members_of(chart, lo[:, None])
    paths = np.repeat(np.array(path)[:, None], len(lo), axis=1)
    return Cells(
        chart, {P: Interval(lo, hi)}, paths, members, Lanes(engine(lo.dtype), lanes)
    ), members


_EXACT = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "pow")},
    **{"div": operator.truediv, "offset": operator.add, "max": max, "min": min},
    "logistic": lambda u: 1 / (1 + mp.exp(-u)),
    "log_logistic": lambda u: -mp.log1p(mp.exp(-u)),
    "nearby": lambda u: u,
    "exprel": lambda u: mp.expm1(u) / u if u else 1,
}


def _step(node, args):
    if node.op in ("constant", "pi"):
        return +mp.pi if node.op == "pi" else mp.mpf(node.scalar)
    if node.op == "select":
        return args[1] if args[0] else args[2]
    if node.op == "undefined":
        return int(mp.isnan(args[0]))
    if node.op in ("lt", "le", "eq"):
        return int(getattr(operator, node.op)(*args))
    if any(map(mp.isnan, args)):
        return mp.nan
    try:
        if node.op == "power":
            return args[0] ** node.detail
        value = (_EXACT.get(node.op) or getattr(mp, node.op))(*args)
    except ZeroDivisionError:
        return mp.nan
    return mp.nan if isinstance(value, mp.mpc) else value


def exactly(node, leaves):
    """A scalar node at mpmath's working precision; NaN where it is undefined or has a pole."""
    values = {leaf: mp.mpf(value) for leaf, value in leaves.items()}
    for step in graph.in_order([node]):
        if step not in values:
            values[step] = _step(step, [values[arg] for arg in step.args])
    return values[node]
