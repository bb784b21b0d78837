"""How far each node moves under rounding and over complex discs (docs/proofs.md, "Discs")."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from batchquad.kernel import complex_steps, evaluate, overflow
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, of_average, power_drift, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import STEPS, allowance, is_stepwise, looked_up, range_of, whole
from batchquad.result import Array
from batchquad.tracing.graph import Node, in_order

_SUMS = ("add", "sub", "offset")
_ROUNDINGS = {**dict.fromkeys((*_SUMS, "mul"), 0.5), "div": 1.0}
"""In epsilons. A compiler may divide by multiplying with the reciprocal."""
_FACTORS = (*_SUMS, "mul", "div", "neg", "abs", "power", "select", "take")


@lru_cache(maxsize=256)
def _needing_relative(outputs: tuple[Node, ...], wanted: tuple[Node, ...]) -> frozenset[Node]:
    """The `wanted` nodes, and those whose relative drift a division, root or logarithm reads."""
    needed = set(wanted)
    for node in reversed(in_order(outputs)):
        g = FUNCTIONS.get(node.op)
        if g is not None:
            if g.uses_relative or (node in needed and (g.relative or g.slope_at_zero)):
                needed.update(node.args[place] for place in (g.place, *g.other_relatives))
        elif node in needed and node.op in _FACTORS:
            needed.update(node.args[node.op == "select" :])
        elif node.op == "div":
            needed.add(node.args[1])
    return frozenset(needed)


class Lanes:
    """The lanes of one analysis: rounding, then discs about variables or about parameters."""

    def __init__(self, m: Engine, count: int, of_parameters: bool = False) -> None:
        self.m = m
        self.rounding = np.arange(1 + count)[:, None] == 0
        self.unit = self.rounding.astype(m.dtype)
        self.of_parameters = of_parameters

    def analyse(
        self, outputs: Sequence[Node], known: Mapping[Node, Bound], sets_aside: bool = False
    ) -> list[Bound]:
        """Bounds on expanded nodes, given those of the leaves.

        If it `sets_aside` negligible terms, the bounds are those of a nearby function, and lane 0
        bounds the distance from that of both the computed and the exact value.
        """
        m, bounds = self.m, dict(known)
        plan = complex_steps.plan_of(tuple(outputs), frozenset(known))
        needed = _needing_relative((*outputs, *plan.nodes), plan.leaves)
        watched = overflow.watched(tuple(outputs))
        tightening = complex_steps.Tightening(m, self.rounding, plan)
        for node, u in known.items():
            if node in needed and u.relative is None:
                bounds[node] = u = u.map(lambda array: array)
                u.relative = iv.above(m, self._implied(u))
        for node, finished in evaluate.steps([*outputs, *plan.nodes], known):
            args = [bounds[arg] for arg in node.args]
            is_free = sets_aside and node not in plan.inside
            if is_free and node.op in ("add", "sub") and all(arg.varies for arg in node.args):
                args = [self._set_aside(*args), self._set_aside(*args[::-1])]
            w = bounds[node] = self._step(node, args, node in needed)
            if args:
                w.spoilt = overflow.spoilt(m, node, args, w, node in watched)
            if w.spoilt is not NO:  # Lane 0 then claims nothing, whatever the ranges say.
                lost = m.xp.where(self.rounding & w.spoilt, m.array(INF), 0)
                w.drift = w.drift + lost
                w.relative = None if w.relative is None else w.relative + lost
            tightening.advance(bounds)
            for arg in finished:
                del bounds[arg]
        return [bounds[node] for node in outputs]

    def _set_aside(self, u: Bound, other: Bound) -> Bound:
        """A term that varies by less than its sum is rounded counts as a constant in its range."""
        m, xp, width = self.m, self.m.xp, u.range.hi - u.range.lo
        size = xp.minimum(iv.magnitude(m, other.range), m.largest)
        flat = (width <= 0.25 * m.eps * size) & (iv.mignitude(m, other.range) >= 1e-6 * size)
        flat = flat | (width == 0)
        if m.everywhere(~flat):
            return u
        fixed = replace(u, drift=xp.where(self.rounding, width * m.spare, 0))
        relative = None if u.relative is None else xp.where(flat, self._implied(fixed), u.relative)
        return replace(u, drift=xp.where(flat, fixed.drift, u.drift), relative=relative)

    def _implied(self, u: Bound) -> Array:
        """The relative drift that the absolute one implies. Zero that stays zero has none."""
        ratio = u.drift / iv.mignitude(self.m, u.range)
        return ratio_to_logarithm(self.m, self.m.xp.where(u.drift == 0, 0, ratio))

    def _step(self, node: Node, args: list[Bound], with_relative: bool) -> Bound:
        m, xp = self.m, self.m.xp
        w = range_of(m, node, args)
        steps, slack = self._rounding(node, args, w)
        if args:
            w.drift = self._drift(node, args, w.range)
        if node.op == "power" and node.detail == 2 and node.varies:
            w.base_drift = args[0].drift
        if steps is not None:
            own = iv.magnitude(m, w.range) * (steps * m.eps) + slack
            w.drift = iv.above(m, w.drift + self.unit * own)
            if node.varies and is_stepwise(node):
                # Arguments that stay put give the exact value, and a point leaves no room to round.
                still = (w.range.lo == w.range.hi) & (sum(u.drift for u in args) == 0)
                w.drift = xp.where(still, 0, w.drift)
        if not node.varies and (args or np.ndim(w.drift) or w.drift):
            # The computed and the exact value both lie in the range, and no variable moves them.
            width = (w.range.hi - w.range.lo) * m.spare
            moved = w.drift if self.of_parameters and args else 0
            w.drift = xp.where(self.rounding, xp.fmin(w.drift, width), moved)
        if with_relative:
            w.relative = self._implied(w)
            if (found := self._relative(node, args, w.range)) is not None:
                if steps is not None:
                    # A value that underflows or overflows loses its relative accuracy.
                    own = ratio_to_logarithm(m, steps * m.eps + slack / iv.mignitude(m, w.range))
                    own = xp.where(iv.magnitude(m, w.range) < INF, own, INF)
                    found = found + xp.where(self.rounding, own, 0)
                w.relative = xp.fmin(w.relative, found)
            w.relative = w.relative * m.spare
        return w

    def _rounding(self, node: Node, args: list[Bound], w: Bound) -> tuple[Any, Any]:
        """The step's own error: in epsilons of its result, and absolutely. None if it is exact."""
        m = self.m
        if node.op in FUNCTIONS:
            return allowance(m, FUNCTIONS[node.op], [u.range for u in args])
        if node.op == "power":
            return 0.5 * node.detail, m.tiny
        if node.op == "sum":
            count = math.prod(node.args[0].shape[axis] for axis in node.detail)
            sizes = m.xp.sum(whole(m, iv.magnitude(m, args[0].range), node.args[0]), node.detail)
            return 0, count * (0.5 * m.eps * sizes + m.tiny)
        if node.op == "div":  # A reciprocal may underflow, where the quotient does not.
            lost = m.xp.where(
                iv.magnitude(m, args[1].range) * m.tiny < 1, 0, iv.magnitude(m, args[0].range)
            )
            return _ROUNDINGS["div"], m.tiny * (1 + lost)
        return _ROUNDINGS.get(node.op), m.tiny

    def _chosen(self, first: Array, second: Array, u: Any, v: Any, between: Any) -> Array:
        """`u` or `v`, where only the `first` or the `second` can be taken."""
        xp = self.m.xp
        return xp.where(first, xp.where(second, between, u), v)

    def _drift(self, node: Node, args: list[Bound], value: Interval) -> Any:
        m, xp, op, u, v = self.m, self.m.xp, node.op, args[0], args[-1]
        if op in _SUMS:
            return u.drift + v.drift
        if op in FUNCTIONS:
            return FUNCTIONS[op].drift(m, value, *args)
        if op in STEPS:
            # A step function that is decided is a constant. One that is not stays put only in the
            # lanes in which its arguments do.
            moved = True if node.varies or op == "search" else u.drift + v.drift != 0
            return xp.where((value.lo != value.hi) & moved, m.array(INF), 0)
        match op:
            case "mul":  # (u + d)(v + e) - u v = d (v + e) + u e.
                size = iv.magnitude(m, u.range)
                return u.drift * (iv.magnitude(m, v.range) + v.drift) + size * v.drift
            case "div":  # With v + e = v exp(z), the change is (u / v) expm1(-z) + (d / v) exp(-z).
                grown = xp.expm1(v.relative)
                return iv.magnitude(m, value) * grown + u.drift / iv.mignitude(m, v.range) * (
                    1 + grown
                )
            case "power":
                return power_drift(m, u, node.detail)
            case "neg":
                return u.drift
            case "abs":  # Across a kink nothing is analytic, but rounding is not magnified.
                return xp.where((u.range.lo < 0) & (u.range.hi > 0) & ~self.rounding, INF, u.drift)
            case "max" | "min":
                first, second = u.range.hi > v.range.lo, v.range.hi > u.range.lo
                first, second = (first, second) if op == "max" else (second, first)
                kink = xp.where(self.rounding, xp.maximum(u.drift, v.drift), INF)
                return self._chosen(first, second, u.drift, v.drift, kink)
            case "select":
                return self._selected(u, args[1].drift, v.drift)
            case "take":
                return evaluate.take(m, node, [m.array(w.drift) for w in args], 2)
            case "sum":
                count = math.prod(node.args[0].shape[axis] for axis in node.detail)
                return xp.sum(whole(m, m.array(u.drift), node.args[0]), node.detail) * (
                    1 + count * m.eps
                )
        entries = u.drift if np.ndim(u.drift) == 0 else looked_up(m, node, u.drift, v.range, "max")
        return xp.where((v.range.lo != v.range.hi) & (v.drift != 0), m.array(INF), entries)

    def _selected(self, condition: Bound, u: Any, v: Any) -> Array:
        xp, (lo, hi) = self.m.xp, condition.range
        between = xp.where(condition.drift == 0, xp.maximum(u, v), self.m.array(INF))
        return self._chosen(hi > 0, lo <= 0, u, v, between)

    def _relative(self, node: Node, args: list[Bound], value: Interval) -> Any:
        """The relative drift that the step's structure gives, before its own rounding."""
        m, xp, op = self.m, self.m.xp, node.op
        if g := FUNCTIONS.get(op):
            found, u = g.relative and g.relative(m, value, *args), args[g.place]
            if g.slope_at_zero is not None:  # log g = log u + log h, and |h' / h| <= 1 near 0.
                near = iv.magnitude(m, u.range) + u.drift < 0.49
                linear = xp.where(near, u.relative + u.drift, INF)
                return linear if found is None else xp.fmin(found, linear)
            return found
        if op not in _FACTORS:
            return None
        u, v = args[0], args[-1]
        match op:
            case "mul" | "div":
                return u.relative + v.relative
            case "power":
                return node.detail * u.relative
            case "neg":
                return u.relative
            case "abs":
                return xp.where((u.range.lo < 0) & (u.range.hi > 0), INF, u.relative)
            case "select":
                return self._selected(u, args[1].relative, v.relative)
            case "take":
                return evaluate.take(m, node, [w.relative for w in args], 2)
        found = self._of_sum(u, v, op == "sub", value)
        for square, other in ((u, v), (v, u)) if op == "add" else ():
            if square.base_drift is not None:
                found = xp.fmin(found, self._beside_square(square.base_drift, other, value))
        return found

    def _beside_square(self, drift: Array, other: Bound, value: Interval) -> Array:
        """With c >= 0, u^2 + c is the product of u +- i sqrt(c), and both have the modulus R.

        So if u moves by q R, it changes by two factors 1 + z with |z| <= q, and stays above
        (1 - q)^2 R^2 in size. A change of c is a third such factor. Lane 0 also rounds the square.
        """
        m, xp = self.m, self.m.xp
        least = iv.mignitude(m, value)
        q = iv.above(m, drift / xp.sqrt(least))
        found = 2 * ratio_to_logarithm(m, q)
        if not m.everywhere(xp.asarray(other.drift == 0)):
            found = found + ratio_to_logarithm(m, iv.above(m, other.drift / least / (1 - q) ** 2))
        return xp.where((other.range.lo >= 0) & ~self.rounding, found, INF)

    def _of_sum(self, u: Bound, v: Bound, opposed: bool, value: Interval) -> Array:
        """With the terms changed by exp(a) and exp(b), the sum is changed by exp(a) times
        1 + w expm1(b - a), where w = v / (u + v); and likewise with the terms swapped.
        """
        m, xp = self.m, self.m.xp
        spans = u.range, iv.negate(v.range) if opposed else v.range
        alike = (xp.minimum(spans[0].lo, spans[1].lo) >= 0) | (
            xp.maximum(spans[0].hi, spans[1].hi) <= 0
        )
        spread, least = u.relative + v.relative, iv.mignitude(m, value)
        # Terms of one sign have 0 <= w <= 1, which makes the second factor a mean.
        found = xp.where(alike, xp.minimum(u.relative, v.relative) + of_average(m, spread), INF)
        grown = xp.expm1(spread)
        for base, other in ((u, v), (v, u)):
            size = iv.magnitude(m, other.range)
            weight = size / least + m.tiny
            absent = (size == 0) & (other.drift == 0)
            found = xp.fmin(
                found, base.relative + xp.where(absent, 0, ratio_to_logarithm(m, weight * grown))
            )
        return found
