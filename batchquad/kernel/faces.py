"""Sines and cosines that vanish at or just beyond a face of a box (docs/proofs.md, "Boxes")."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from batchquad.kernel.precise import as_float, is_number
from batchquad.kernel.roots import X, linear_slope, vanishing_factors
from batchquad.tracing import graph
from batchquad.tracing.graph import PI, ZERO, Node, apply, constant, in_order, variable

_NEAR = 1e-12


class Face(NamedTuple):
    """The wave is sign * sin(gap + slope * (u - end)), where u is the variable of this axis."""

    axis: int
    end: int
    sign: int
    gap: Node
    slope: Node

    def beside(self, distance: Node) -> Node:
        """The wave where u - end is this."""
        step = self.slope * distance
        return self.sign * apply(
            "sin", step if self.gap is ZERO else apply("offset", self.gap, step)
        )


def _faces(wave: Node) -> list[Face]:
    axes = [u.detail for u in in_order([wave]) if u.op == "variable"]
    (angle,) = graph.substitute(wave.args, {variable(axes[0]): X})
    slope = linear_slope(angle) if len(axes) == 1 and not wave.shape else None
    found = []
    for end in (0, 1) if slope is not None else ():
        (start,) = graph.substitute([angle], {X: constant(end)})
        start = start + PI * 0.5 if wave.op == "cos" else start
        if is_number(start) and abs(turns := (as_float(start) or 0) / math.pi) < 2**20:
            # sin(k pi + d) = (-1)^k sin d.
            k = round(turns)
            gap = start - PI * k if k else start
            value = 0.0 if gap is ZERO else as_float(gap)
            if slope is not None and value is not None and abs(value) < _NEAR:
                gap = gap if gap is ZERO else apply("nearby", value)
                found.append(Face(axes[0], end, (-1) ** (k % 2), gap, slope))
    return found


def faces_of(arguments: Iterable[Node]) -> dict[Node, list[Face]]:
    """For the waves that are factors of some singular steps' arguments."""
    found: dict[Node, list[Face]] = {}
    waiting = list(arguments)
    while waiting:
        if (u := waiting.pop()).varies and u not in found:
            found[u] = _faces(u) if u.op in ("sin", "cos") else []
            waiting += vanishing_factors(u)
    return {u: faces for u, faces in found.items() if faces}
