"""How each node grows or decays towards an end of the range (docs/proofs.md, "Ends").

Sizes are held as logarithms, so a part of f may overflow or underflow. Only exact values are
bounded here: nothing is computed at nodes on the strength of an envelope.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from batchquad.kernel import evaluate, growth, leading
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.growth import UPPER, Growth
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import range_of, whole
from batchquad.tracing.graph import Node, apply

_SUMS = ("add", "sub", "offset")
_CHOICES = ("select", "max", "min")


@lru_cache(maxsize=1024)
def _forms(node: Node) -> list[Node]:
    if node.op == "pow" and node.args[1].varies:
        return [apply("exp", node.args[1] * apply("log", node.args[0]))]
    g = FUNCTIONS.get(node.op)
    return expanded(g.forms(*node.args)) if g and g.forms else []


def _terms(node: Node) -> list[Node]:
    """The arguments from whose signed bounds this node's follow."""
    varying = [arg for arg in node.args if arg.varies]
    linear = len(varying) == 1 and (node.op == "mul" or (node.op == "div" and node.args[0].varies))
    if node.op == "select":
        return [arg for arg in node.args[1:] if arg.varies]
    if node.op in (*_SUMS, *_CHOICES, "neg") or linear or (node.op == "power" and node.detail == 2):
        return varying
    return _forms(node) if varying else []


class Envelopes:
    """Ranges, and bounds on log |node| in s, the logarithm of how far a piece has gone out."""

    def __init__(
        self, m: Engine, known: Mapping[Node, Bound], sizes: Mapping[Node, Growth]
    ) -> None:
        self.m, self.bounds, self._sizes = m, dict(known), dict(sizes)
        self._known = frozenset(known)
        self._signed: dict[Node, Growth] = {}
        spans = (known[u].range for u in sizes if u.op == "variable")
        self._has_tails = not all(m.everywhere(span.hi < INF) for span in spans)
        self._leading: Mapping[Node, list[Node]] = {}

    def size(self, node: Node) -> Growth:
        """The pair for log |node|."""
        if self._has_tails and node not in self.bounds:
            self._leading = leading.forms_in(node)
        return self._size(node)

    def _size(self, node: Node) -> Growth:
        if node not in self.bounds:
            for step, _ in evaluate.steps([node], self._known):
                if step not in self.bounds:
                    self._step(step)
        if node not in self._sizes:
            self._sizes[node] = growth.of_size(self.m, self.bounds[node].range)
        return self._sizes[node]

    def _step(self, node: Node) -> None:
        m, xp = self.m, self.m.xp
        nonzero = [
            self._size(u).lane(1).a < INF if u.varies and node.varies else NO for u in node.args
        ]
        w = self.bounds[node] = range_of(m, node, [self.bounds[u] for u in node.args], nonzero)
        if not node.varies:
            return
        candidates = [found] if (found := self._structural(node, w)) else []
        for form in _forms(node) + self._leading.get(node, []):
            size, other = self._size(form), self.bounds[form]
            w.range = iv.where(m, other.doubtful, w.range, iv.intersect(m, w.range, other.range))
            candidates.append(size._replace(a=xp.where(other.doubtful, INF, size.a)))
        if not candidates:
            return
        size = growth.of_size(m, w.range)
        for candidate in candidates:
            size = growth.best(m, candidate, size)
        self._sizes[node] = size
        # A size that never rises, or never falls, narrows the range.
        ends = xp.exp(xp.where(UPPER, 1, -1).astype(m.dtype) * growth.supremum(m, size))
        most, least = iv.up(m, ends[..., :1, :], 16), iv.down(m, ends[..., 1:, :], 16)
        lo, hi = w.range
        narrow = Interval(xp.where(lo >= 0, least, -most), xp.where(hi <= 0, -least, most))
        w.range = iv.intersect(m, w.range, narrow)
        if w.infinite is not NO:
            w.infinite = w.infinite & ~(size.lane(0).a < INF)

    def _structural(self, node: Node, w: Bound) -> Growth | None:
        m, op = self.m, node.op
        if op in ("lt", "le", "eq", "floor", "search", "lookup", "undefined", "factor"):
            return None
        if op == "exp":
            return self.signed(node.args[0])
        sizes, spans = [self._size(u) for u in node.args], [self.bounds[u].range for u in node.args]
        u, v = sizes[0], sizes[-1]
        match op:
            case "neg" | "abs":
                return u
            case "mul" | "div":
                return growth.plus(m, u, v if op == "mul" else v.swapped)
            case "power" | "sqrt":
                return growth.times(m, u, iv.point(np.asarray(node.detail or 0.5, m.dtype)))
            case "pow":
                return None if node.args[1].varies else growth.times(m, u, spans[1])
            case "log":
                return growth.to_size(m, u)
            case "add" | "sub" | "offset":
                return self._of_sum(
                    u, v, spans[0], iv.negate(spans[1]) if op == "sub" else spans[1], w
                )
            case "select" | "max" | "min":
                return self._chosen(node, sizes[-2], v)
            case "take":
                return Growth(
                    *(evaluate.take(m, node, parts, 2) for parts in zip(*sizes, strict=True))
                )
            case "sum":
                return self._of_total(node, u, spans[0])
        g = FUNCTIONS[op]
        if g.slope_at_zero is None:
            return None
        # |log h| <= |u| for |u| <= 1/2.
        reach, scale = iv.magnitude(m, spans[g.place]), math.log(g.slope_at_zero)
        by = m.xp.where(UPPER, reach + scale, reach - scale) + 8 * m.eps * abs(scale)
        return growth.shifted(m, sizes[g.place], m.xp.where(reach <= 0.5, by, INF))

    def _chosen(self, node: Node, u: Growth, v: Growth) -> Growth:
        """From the pairs for its two branches, of which the ranges may rule one out."""
        m, one, other = self.m, *(self.bounds[arg].range for arg in node.args[:2])
        if node.op == "select":
            first, second = one.hi > 0, one.lo <= 0
        else:
            first, second = (one.hi > other.lo, other.hi > one.lo)[:: 1 if node.op == "max" else -1]
        between = u if m.everywhere(~(first & second)) else growth.either(m, u, v)
        return growth.where(m, first, growth.where(m, second, between, u), v)

    def _of_sum(self, u: Growth, v: Growth, one: Interval, other: Interval, w: Bound) -> Growth:
        m, xp = self.m, self.m.xp
        alike = (xp.minimum(one.lo, other.lo) >= 0) | (xp.maximum(one.hi, other.hi) <= 0)
        ratios = iv.above(m, xp.exp(growth.supremum(m, growth.plus(m, v, u.swapped))))
        first = ratios[..., :1, :] <= ratios[..., 1:, :]
        ratio = xp.min(ratios, axis=-2, keepdims=True)
        # If one term is at most `ratio` times the other, the sum is within 1 +- ratio of that one,
        # and has its sign.
        lost = xp.where(alike, 0, ratio_to_logarithm(m, ratio))
        by = iv.above(m, xp.where(UPPER, xp.log1p(ratio), lost))
        dominated, leads = growth.shifted(m, growth.where(m, first, u, v), by), ratio < 0.99
        lead = iv.where(m, first, one, other)
        w.range = iv.signed(m, w.range, leads & (lead.lo >= 0), leads & (lead.hi <= 0))
        if m.everywhere(leads):
            return dominated
        # Otherwise it is at most the sum of the sizes; and terms of one sign each bound it below.
        upper = growth.either(m, u, v)
        upper = growth.shifted(m, upper, iv.above(m, xp.log1p(xp.fmin(xp.exp(-abs(u.a - v.a)), 1))))
        lower = growth.shifted(m, growth.best(m, u, v), xp.where(alike, m.array(0), INF))
        return growth.where(m, leads, dominated, growth.where(m, UPPER, upper, lower))

    def _of_total(self, node: Node, u: Growth, span: Interval) -> Growth:
        m, xp, (source,), axes = self.m, self.m.xp, node.args, node.detail
        top = growth.highest(
            m, Growth(*(whole(m, x, source) for x in xp.broadcast_arrays(*u))), axes
        )
        lo, hi = (whole(m, end, source) for end in span)
        alike = xp.all(lo >= 0, axis=axes) | xp.all(hi <= 0, axis=axes)
        count = math.log(math.prod(source.shape[axis] for axis in axes)) * m.spare
        return growth.shifted(
            m, top, xp.where(UPPER, m.array(count), xp.where(alike, 0, m.array(INF)))
        )

    def signed(self, node: Node) -> Growth:
        """The pair for the node itself, which is that for the size of its exponential."""
        waiting = [node]
        while waiting:
            if missing := [u for u in _terms(waiting[-1]) if u not in self._signed]:
                waiting += missing
            elif (last := waiting.pop()) not in self._signed:
                self._signed[last] = self._signed_step(last)
        return self._signed[node]

    def _signed_step(self, node: Node) -> Growth:
        m, span = self.m, self.bounds[node].range
        if not node.varies:
            return growth.level(m, span.hi, span.lo)
        found = growth.from_size(m, self._size(node), span)
        for candidate in self._signed_candidates(node):
            found = growth.best(m, candidate, found)
        return found

    def _signed_candidates(self, node: Node) -> list[Growth]:
        m, xp, op, terms = self.m, self.m.xp, node.op, _terms(node)
        if op == "log":
            return [self._size(node.args[0])]
        if not terms:
            return []
        if op in FUNCTIONS:
            pairs = ((self._signed[form], self.bounds[form].doubtful) for form in terms)
            return [g._replace(a=xp.where(doubtful, INF, g.a)) for g, doubtful in pairs]
        if op in _CHOICES:
            return [self._chosen(node, *map(self.signed, node.args[-2:]))]
        if op in _SUMS:
            u, v = map(self.signed, node.args)
            return [growth.plus(m, u, v.swapped if op == "sub" else v)]
        u = self._signed[terms[0]]
        if op == "neg":
            return [u.swapped]
        if op == "power":
            # If |u| >= A + P s with A, P >= 0, then u^2 >= A^2 + 2 A P s.
            side = growth.where(m, u.lane(0).a < 0, u.lane(0), u.lane(1))
            slope = growth.rate(m, side)
            usable = (side.a < 0) & (slope < 0) & (side.a * slope + side.a**2 < m.largest**0.5)
            least = growth.level(m, INF, xp.where(usable, iv.down(m, side.a**2), -INF))
            return [least._replace(p=xp.where(usable & ~UPPER, iv.up(m, -2 * side.a * slope), 0))]
        c = self.bounds[node.args[node.args[0].varies]].range
        return [growth.times(m, u, c if op == "mul" else iv.reciprocal(m, c))]


def integral(m: Engine, size: Growth, span: Interval) -> tuple[Interval, Any]:
    """Holds the integral over s >= 0 of a quantity with this size and range; and where it diverges.

    The size lies between two exponentials E exp(r s), whose integrals are E / -r.
    """
    xp, slopes = m.xp, growth.rate(m, size)
    upper, lower, rise, fall = (
        size.lane(0).a,
        size.lane(1).a,
        slopes[..., :1, :],
        slopes[..., 1:, :],
    )
    most = iv.up(m, (xp.exp(upper) + m.tiny) / -rise, 32)
    most = xp.where(upper == -INF, 0, xp.where(rise < 0, xp.fmin(most, INF), INF))
    least = xp.where(fall > 0, xp.fmax(iv.down(m, (xp.exp(-lower) - m.tiny) / fall, 32), 0), 0)
    positive, negative = span.lo >= 0, span.hi <= 0
    ends = Interval(xp.where(positive, least, -most), xp.where(negative, -least, most))
    return ends, (positive | negative) & (lower < INF) & (fall <= 0)
