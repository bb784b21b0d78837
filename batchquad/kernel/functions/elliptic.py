"""The complete elliptic integrals, as functions of p = 1 - m.

They are integrals of (cos^2 t + p sin^2 t)^(-1/2) and of its reciprocal. A step in p changes the
logarithm of that base by no more than the logarithm of a mean of 1 and z / p.
"""

import math
from typing import Any

from flint import acb

from batchquad.kernel.bound import Bound, of_average
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import special_bounds as sb
from batchquad.kernel.functions.record import Accuracy, Function, decreasing, factor, increasing
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply

_first_kind, _ellipe = sb.library("ellipkm1"), sb.library("ellipe")


def _second_kind(m: Engine, p: Array) -> Array:
    return _ellipe(m, 1 - p)


def _growth(m: Engine, p: Bound) -> tuple[Any, Any]:
    return 0.0, 0.5 * m.xp.fmin(sb.shrinkage(m, p), of_average(m, p.relative))


def _logarithm_rest(m: Engine, p: Interval) -> Interval:
    """K + log(p) / 2 for p <= 1, which rises from log 4 by less than sqrt(p) (DLMF 19.9.2)."""
    return sb.within(m, (p.lo >= 0) & (p.hi <= 1), math.log(4), math.log(4) + m.xp.sqrt(p.hi))


def _second_factor(m: Engine, p: Interval) -> Interval:
    """E / sqrt(p) for p >= 1. The integrand is from sqrt(p) sin t to that plus cos t."""
    return sb.within(m, p.lo >= 1, 1, 1 + 1 / m.xp.sqrt(p.lo))


def _first_forms(p: Node) -> list[Node]:
    """K(p) = K(1 / p) / sqrt(p) gives the second."""
    half = 0.5 * apply("log", p)
    return [
        factor(_logarithm_rest, p) - half,
        (factor(_logarithm_rest, 1 / p) + half) / apply("sqrt", p),
    ]


def _complement(m: Node) -> Node:
    """1 - m, in a form that shows where it vanishes."""
    if m.op == "power" and m.detail == 2 and m.args[0].op in ("sin", "cos"):
        return apply("cos" if m.args[0].op == "sin" else "sin", *m.args[0].args) ** 2
    return (m.args[1] - m.args[0]) / m.args[1] if m.op == "div" and m.args[1].varies else 1 - m


_SHARED: dict[str, Any] = {**sb.transform(_growth), "domain": (0, INF), "singular": [0]}

RECORDS = [
    Function("ellipk", sb.names("ellipk"), lambda m: apply("ellipkm1", _complement(m))),
    Function("ellipe", sb.names("ellipe"), lambda m: apply("ellipem1", _complement(m))),
    Function(
        "ellipkm1",
        sb.names("ellipkm1"),
        value=_first_kind,
        accuracy=sb.accuracy(8, 12),
        range=decreasing(_first_kind),
        limits=(0, INF),
        **_SHARED,
        poles=[0],
        derivative=lambda w, p: [(w - apply("ellipem1", p) / p) / (2 * (1 - p))],
        forms=_first_forms,
        exact=lambda p: acb(1 - p).elliptic_k().real,
    ),
    Function(
        "ellipem1",
        value=_second_kind,
        accuracy={"numpy": Accuracy(32, 16), "jax": Accuracy(64, 32)},
        # The arithmetic-geometric mean gives E as a difference of terms as large as K E.
        allowance=lambda m, p: (
            sb.epsilons(m, 0, 2) * m.xp.log1p(m.xp.clip(p.hi, 0, m.largest)),
            0.0,
        ),
        range=increasing(_second_kind),
        limits=(0.5, INF),
        **_SHARED,
        derivative=lambda w, p: [(apply("ellipkm1", p) - w) / (2 * (1 - p))],
        forms=lambda p: [apply("sqrt", p) * factor(_second_factor, p)],
        exact=lambda p: acb(1 - p).elliptic_e().real,
    ),
]
