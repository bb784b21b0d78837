"""How large a node is on discs whose radii grow with t along a tail (docs/proofs.md, "Sectors")."""

import math
from collections.abc import Mapping

import numpy as np

from batchquad.kernel import evaluate, growth
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.envelope import Envelopes
from batchquad.kernel.growth import UPPER, Growth
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.roots import X
from batchquad.result import Array
from batchquad.tracing.graph import Node

_LEVELLING = {"exp": 1, "expm1": 1, "tanh": 1, "logistic": 1, "erf": 2, "erfc": 2}
"""Functions that near a limit as fast as exp(-|u|^p), each with its p."""


class Sector(Lanes):
    """One lane, in which each t >= `start` moves by up to `share` times itself."""

    def __init__(self, m: Engine, known: Mapping[Node, Bound], start: Array, share: float) -> None:
        super().__init__(m, 0)
        self.rounding = ~self.rounding
        span, self._known = Interval(start, m.xp.full_like(start, INF)), {*known, X}
        size = growth.of_size(m, iv.point(start))._replace(p=m.array(np.where(UPPER, 1, -1)))
        self.line = Envelopes(m, {**known, X: Bound(span)}, {X: size})
        nothing = m.xp.zeros((1, 1), m.dtype)
        self._moved = {node: Bound(u.range, nothing, nothing) for node, u in known.items()}
        self._moved[X] = Bound(span, nothing + INF, nothing - math.log1p(-share) * m.spare)
        self._sizes: dict[Node, Growth] = {}

    def size(self, node: Node) -> Growth:
        """Its upper half bounds log |node| on the discs, and is finite only if it is analytic."""
        self.line.size(node)
        for step, _ in evaluate.steps([node], self._known):
            self._moved[step] = self._move(step)
        return self._on_discs(node)

    def _move(self, node: Node) -> Bound:
        m, xp, span = self.m, self.m.xp, self.line.bounds[node].range
        if not node.varies:
            return Bound(span, *[xp.zeros((1, 1), m.dtype)] * 2)
        args = [self._moved[arg] for arg in node.args]
        w = Bound(span, iv.above(m, self._drift(node, args, span)))
        if node.op in _LEVELLING:
            w.drift = xp.fmin(w.drift, _levelled(m, node.op, args[0]))
        candidates = [self._relative(node, args, span)]
        if node.op in ("add", "sub", "offset"):
            # As in `_of_sum`, with each term's share of the sum from the envelopes.
            grown, total = xp.expm1(args[0].relative + args[1].relative), self.line.size(node)
            for base, other in zip(args, node.args[::-1], strict=True):
                ratio = growth.supremum(m, growth.plus(m, self.line.size(other), total.swapped))
                weight = iv.above(m, xp.exp(ratio[..., :1, :]))
                candidates.append(base.relative + ratio_to_logarithm(m, weight * grown))
        w.relative = self._implied(w)
        for found in candidates:
            w.relative = w.relative if found is None else xp.fmin(w.relative, found)
        w.relative = w.relative * m.spare
        w.drift = xp.fmin(w.drift, iv.above(m, iv.magnitude(m, span) * xp.expm1(w.relative)))
        return w

    def _on_discs(self, node: Node) -> Growth:
        """Sums and products are bounded term by term, so that they may have zeros."""
        if node not in self._sizes:
            self._sizes[node] = self._from_terms(node) or self._as_a_whole(node)
        return self._sizes[node]

    def _as_a_whole(self, node: Node) -> Growth:
        m, u = self.m, self._moved[node]
        if not node.varies:
            return self.line.size(node)
        flat = growth.logarithm(m, m.xp.fmin(iv.up(m, iv.magnitude(m, u.range) + u.drift), INF))
        moved = growth.shifted(m, self.line.size(node), u.relative)
        return growth.best(m, moved, growth.level(m, flat, -INF))

    def _from_terms(self, node: Node) -> Growth | None:
        m, args = self.m, node.args
        match node.op if node.varies else None:
            case "neg":
                return self._on_discs(args[0])
            case "add" | "sub":
                return growth.shifted(m, growth.either(m, *map(self._on_discs, args)), 0.7)
            case "mul":
                return growth.plus(m, *map(self._on_discs, args))
            case "div":
                least = growth.shifted(m, self.line.size(args[1]), self._moved[args[1]].relative)
                return growth.plus(m, self._on_discs(args[0]), least.swapped)
            case "select":
                (lo, hi), (u, v) = self._moved[args[0]].range, map(self._on_discs, args[1:])
                unknown = m.xp.where((lo == hi) | (not args[0].varies), m.array(0), INF)
                either = growth.where(m, lo > 0, u, growth.either(m, u, v))
                return growth.shifted(m, growth.where(m, hi > 0, either, v), unknown)
            case "take":
                parts = zip(*map(self._on_discs, args), strict=True)
                return Growth(*(evaluate.take(m, node, part, 2) for part in parts))
        return None


def _levelled(m: Engine, op: str, u: Bound) -> Array:
    """A drift from the nearness to a limit, which holds however far u moves within a sector.

    With E = exp(-Re z^p) for z = +-u, exp and erfc are within E of their limit, and tanh and
    logistic within 2 E / (1 - E). The change is at most twice that.
    """
    xp, power = m.xp, _LEVELLING[op]
    angle = power * u.relative
    nearness = xp.exp(-0.99 * iv.mignitude(m, u.range) ** power * xp.exp(-angle) * xp.cos(angle))
    valid = u.range.hi <= 0 if op.startswith("exp") else nearness < 0.5
    return xp.where(valid & (angle < 1.5), iv.above(m, 8 * nearness), INF)
