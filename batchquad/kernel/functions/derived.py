"""Functions that are short formulas in the elementary ones."""

import numpy as np

from batchquad.kernel.functions.record import Function
from batchquad.tracing.graph import ONE, ZERO, Node, apply, select

_LOG_2, _LOG_10 = apply("log", 2), apply("log", 10)


def _cbrt(u: Node) -> Node:
    return select(apply("lt", u, 0), -1, 1) * apply("pow", apply("abs", u), ONE / 3)


def _entropy(u: Node) -> Node:
    inside = select(apply("eq", u, 0), 0, -(u * apply("log", u)))
    return select(apply("lt", u, 0), -np.inf, inside)


def _divergence(u: Node, v: Node, at_zero: Node, extra: Node) -> Node:
    """u log(u / v) + extra, with SciPy's values on the edges of the quadrant and outside it."""
    inside = select(apply("eq", u, 0), at_zero, u * apply("log", u / v) + extra)
    value = select(apply("lt", apply("min", u, v), 0), np.inf, inside)
    return select(apply("undefined", v), np.nan, value) if at_zero is ZERO else value


def _named(name: str, libraries: str) -> tuple[str, list[str]]:
    return name, [f"{library}.{name}" for library in libraries.split()]


RECORDS = [
    Function(*_named("cbrt", "numpy lax scipy.special"), _cbrt),
    Function(*_named("exp2", "numpy lax scipy.special"), lambda u: apply("exp", u * _LOG_2)),
    Function(*_named("exp10", "scipy.special"), lambda u: apply("exp", u * _LOG_10)),
    Function(*_named("log2", "numpy lax"), lambda u: apply("log", u) / _LOG_2),
    Function(*_named("log10", "numpy"), lambda u: apply("log", u) / _LOG_10),
    Function(*_named("cosm1", "scipy.special"), lambda u: -2 * apply("sin", 0.5 * u) ** 2),
    Function(*_named("entr", "scipy.special"), _entropy),
    Function(*_named("rel_entr", "scipy.special"), lambda u, v: _divergence(u, v, ZERO, ZERO)),
    Function(*_named("kl_div", "scipy.special"), lambda u, v: _divergence(u, v, v, v - u)),
]
