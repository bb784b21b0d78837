"""Functions that are short formulas in the elementary ones."""

from batchquad.kernel.functions.record import Function
from batchquad.tracing.graph import ONE, PI, Node, apply, select

_LOG_2, _LOG_10 = apply("log", 2), apply("log", 10)


def _cbrt(u: Node) -> Node:
    return select(apply("lt", u, 0), -1, 1) * apply("pow", apply("abs", u), ONE / 3)


def _exprel(u: Node) -> Node:
    return select(apply("eq", u, 0), 1, apply("expm1", u) / u)


def _named(name: str, libraries: str) -> tuple[str, list[str]]:
    return name, [f"{library}.{name}" for library in libraries.split()]


RECORDS = [
    Function(*_named("cbrt", "numpy lax scipy.special"), _cbrt),
    Function(*_named("rsqrt", "lax"), lambda u: 1 / apply("sqrt", u)),
    Function(*_named("exp2", "numpy lax scipy.special"), lambda u: apply("exp", u * _LOG_2)),
    Function(*_named("exp10", "scipy.special"), lambda u: apply("exp", u * _LOG_10)),
    Function(*_named("exp2m1", "lax"), lambda u: apply("expm1", u * _LOG_2)),
    Function(*_named("exprel", "scipy.special"), _exprel),
    Function(*_named("log2", "numpy lax"), lambda u: apply("log", u) / _LOG_2),
    Function(*_named("log10", "numpy"), lambda u: apply("log", u) / _LOG_10),
    Function(*_named("log2p1", "lax"), lambda u: apply("log1p", u) / _LOG_2),
    Function(*_named("sinpi", "lax"), lambda u: apply("sin", u * PI)),
    Function(*_named("cospi", "lax"), lambda u: apply("cos", u * PI)),
    Function(*_named("cosm1", "scipy.special"), lambda u: -2 * apply("sin", 0.5 * u) ** 2),
    Function(*_named("one_minus_square", "lax"), lambda u: (1 - u) * (1 + u)),
]
