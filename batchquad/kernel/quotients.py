"""A function near its zero at 0, by its Taylor series (docs/proofs.md, "Cancellation").

A formula g(u) has a zero of order n at 0, so g(u) = u^n h(u) with h(0) not 0. The step made here
is g(u) / u^j for some j <= n, and takes u and g(u) as written for its two arguments. It is one
analytic function, computed from h's polynomial for |u| < r and from the written formula beyond.
"""

import itertools
import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from flint import ctx, fmpq, fmpq_series

from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.kernel.host import NumPyEngine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import ZERO, Node, apply, in_order, variable

PREFIX = "series "
"""Begins the names under which these steps are added to `FUNCTIONS`."""
U = variable(0)
"""The argument in a formula."""

_TERMS = 64
_HIGHEST_ORDER = 32
_MOST_COMPUTED = 26
"""The terms of h that a value may cost."""
_PER_OCTAVE, _OCTAVES = 8, 20
_RADII = 2.0 ** (np.arange(-_OCTAVES * _PER_OCTAVE, _OCTAVES * _PER_OCTAVE + 1) / _PER_OCTAVE)
_SAFE = 1 + 2.0**-20
"""Covers the rounding of the tables, which are sums of positive terms, also to float32."""
_LOCK = threading.Lock()
_NUMBERS = itertools.count()
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda s, t: s + t,
    "sub": lambda s, t: s - t,
    "mul": lambda s, t: s * t,
    "neg": lambda s: -s,
    "div": lambda s, t: s * t.inv(),  # Unlike a quotient, this refuses 0 / 0.
    "pow": lambda s, t: (s.log() * t).exp(),
}


def has_series(node: Node) -> bool:
    if node.op in _ARITHMETIC or node.op == "power":
        return True
    return len(node.args) == 1 and node.op in FUNCTIONS and FUNCTIONS[node.op].series is not None


def series_of(node: Node, *args: Any) -> Any:
    """A node's exact series from those of its arguments; None if it has no rational one."""
    if any(s is None for s in args):
        return None
    try:
        if node.op == "constant":
            return fmpq_series([fmpq(*float(node.detail).as_integer_ratio())])
        if node.op == "power":
            return args[0] ** node.detail
        return (_ARITHMETIC.get(node.op) or FUNCTIONS[node.op].series)(*args)  # type: ignore[misc]
    except (ValueError, ArithmeticError):
        return None


def _coefficients(formula: Node) -> list[Any]:
    """The first of them, exactly. FLINT cuts every series at a length that is global."""
    with _LOCK:
        cap, ctx.cap = ctx.cap, _TERMS + _HIGHEST_ORDER
        try:
            known = {U: fmpq_series([0, 1])}
            for node in in_order([formula]):
                if node is not U:
                    known[node] = series_of(node, *(known[arg] for arg in node.args))
        finally:
            ctx.cap = cap
    found = known[formula]
    return [] if found is None else [found[k] for k in range(found.prec)]


def _sizes_on_discs(formula: Node) -> Array:
    """Bounds |g| on the disc of each radius. Where the bound is finite, g is analytic there."""
    centre = Bound(iv.point(np.zeros((1, 1))), np.stack([0 * _RADII, _RADII]))
    (found,) = Lanes(NumPyEngine(np.float64), 1).analyse([formula], {U: centre})
    sizes = np.broadcast_to(found.drift, (2, len(_RADII)))[1]
    return np.where(found.doubtful | found.infinite | np.isnan(sizes), INF, sizes).ravel()


@dataclass(frozen=True, eq=False)
class Expansion:
    """h near 0. Within `radius`, it differs from h(0) by less than three quarters of that."""

    order: int
    radius: float
    terms: Array
    """h's coefficients in u / radius."""
    tail: float
    """Within the radius, bounds the sum over all later terms of k^2 times their size."""
    slopes: Array
    """Bounds |h'| on the disc of each of `_RADII`."""

    def kept(self, eps: float) -> Array:
        """Enough terms to leave out less than eps |h(0)| / 8."""
        rest = np.cumsum(abs(self.terms[::-1]))[::-1] + self.tail
        return self.terms[: np.count_nonzero(rest * _SAFE > eps * abs(self.terms[0]) / 8)]

    def moment(self, weights: Callable[[Array], Array]) -> float:
        """Bounds the sum of the terms' sizes times `weights(k)`, which are at most k^2 far out."""
        return float(weights(np.arange(_TERMS)) @ abs(self.terms) + self.tail) * _SAFE

    @property
    def least(self) -> float:
        """Bounds |h| below within the radius."""
        return (abs(float(self.terms[0])) - self.moment(np.sign)) / _SAFE**2


@lru_cache(maxsize=256)
def expansion_of(formula: Node) -> Expansion | None:
    """For a formula in `U` that vanishes at 0. None if no useful radius is proven."""
    exact = _coefficients(formula)
    order = next((k for k, c in enumerate(exact) if c), 0)
    if not order or len(exact) < order + _TERMS:
        return None
    try:
        terms = np.array([int(c.p) / int(c.q) for c in exact[order : order + _TERMS]])
    except OverflowError:
        return None
    if not 1e-20 < abs(terms[0]) < 1e20:
        return None
    with np.errstate(all="ignore"):
        # Cauchy: h's coefficients are at most M / R^k, with M = max |g| / R^n. With q = t / R,
        # those from the Nth on have sum k^2 |c_k| t^k <= M N^2 q^N / (1 - q)^3.
        logs = np.log(_sizes_on_discs(formula)) - order * np.log(_RADII)
        gaps = np.arange(1, 3 * _PER_OCTAVE)[:, None]
        q = 2.0 ** (-gaps / _PER_OCTAVE)
        larger = np.append(logs, np.full(len(gaps), INF))[np.arange(len(_RADII)) + gaps]
        tails = np.exp((larger + np.log(_TERMS**2 * q**_TERMS / (1 - q) ** 3)).min(axis=0)) + 1e-300
        k = np.arange(_TERMS)
        sizes = (abs(terms) + 1e-300) * (_RADII[:, None] ** k + 1e-300)
        slopes = (sizes @ k + tails / _TERMS) / _RADII * _SAFE
        left_out = sizes[:, _MOST_COMPUTED:].sum(axis=1) + tails
        is_flat = sizes[:, 1:].sum(axis=1) < 0.74 * abs(terms[0])
        usable = is_flat & (left_out < 2.0**-56 * abs(terms[0]))
    # The radius is a power of two, so that scaling by it is exact.
    places = [i for i in range(0, (_OCTAVES + 2) * _PER_OCTAVE, _PER_OCTAVE) if usable[i]]
    if not places:
        return None
    radius = float(_RADII[places[-1]])
    return Expansion(order, radius, terms * radius**k, tails[places[-1]] * _SAFE, slopes)


@dataclass(frozen=True)
class _Step:
    """g / u^j, which is u^(n - j) h."""

    h: Expansion
    j: int

    def _polynomial(self, m: Engine, u: Array) -> Array:
        terms, v = self.h.kept(m.eps), u * (1 / self.h.radius)
        if not terms[1::2].any():
            terms, v = terms[::2], v * v
        value = m.xp.full_like(v, terms[-1])
        for term in terms[-2::-1].tolist():
            value *= v
            value += term
        return value

    def _near(self, m: Engine, u: Array) -> Array:
        value = self._polynomial(m, u)
        for _ in range(self.h.order - self.j):
            value = value * u
        return value

    def value(self, m: Engine, u: Array, g: Array) -> Array:
        near = abs(u) < self.h.radius
        if m.everywhere(near):
            return self._near(m, u)
        for _ in range(self.j):  # One at a time, since u^j may overflow.
            g = m.keep(g / u)
        if m.compiled:
            return m.xp.where(near, self._near(m, u), g)
        u, g, near = np.broadcast_arrays(u, g, near)
        if near.any():
            g = g.copy()
            g[near] = self._near(m, u[near])
        return g

    def accuracy(self) -> Accuracy:
        # In Horner's rule the kth term is rounded at most 2 k + 2 times, by half an epsilon.
        horner = self.h.moment(lambda k: k + 1.0) + abs(self.h.terms[0]) / 8
        epsilons = float(1.01 * horner / self.h.least + self.h.order)
        return Accuracy(epsilons, epsilons)

    def _over_power(self, m: Engine, g: Interval, u: Interval) -> Interval:
        inverse = iv.reciprocal(m, u) if self.j else u
        for _ in range(self.j):
            g = iv.multiply(m, g, inverse)
        return g

    def range(self, m: Engine, u: Interval, g: Interval) -> Interval:
        xp, h, r = m.xp, self.h, self.h.radius
        inner = iv.clip(m, u, -r, r)
        ends = self._polynomial(m, xp.stack(xp.broadcast_arrays(*inner)))
        # h is within max |h''| w^2 / 8 of its chord, and stays between its two bounds.
        bend = ((inner.hi - inner.lo) / r) ** 2 * (h.moment(lambda k: k * (k - 1.0)) / 8)
        near = Interval(xp.min(ends, axis=0) - bend, xp.max(ends, axis=0) + bend)
        near = iv.widened(m, near, 0, self.accuracy().float64 * m.eps * h.moment(np.ones_like))
        bounds = np.sign(h.terms[0]) * np.array([h.least, h.moment(np.ones_like)])
        near = iv.intersect(m, near, Interval(*sorted(bounds.tolist())))
        if h.order > self.j:
            near = iv.multiply(m, near, iv.power(m, inner, h.order - self.j))
        lo, hi = (xp.where((u.lo < r) & (u.hi > -r), end, np.nan) for end in near)
        for beyond, side in ((u.hi >= r, (r, INF)), (u.lo <= -r, (-INF, -r))):
            if not m.everywhere(~beyond):
                far = self._over_power(m, g, iv.clip(m, u, *side))
                lo = xp.fmin(lo, xp.where(beyond, xp.fmax(far.lo, -INF), INF))
                hi = xp.fmax(hi, xp.where(beyond, xp.fmin(far.hi, INF), -INF))
        return Interval(lo, hi)

    def _slope(self, m: Engine, reach: Array) -> Array:
        """Bounds |h'| within `reach` of 0, from the next radius in the table."""
        xp = m.xp
        place = xp.ceil(xp.log(reach) * (_PER_OCTAVE / math.log(2)) + 0.01) + _OCTAVES * _PER_OCTAVE
        place = xp.astype(xp.maximum(xp.fmin(place, len(_RADII)), 0), xp.int32)
        with np.errstate(over="ignore"):
            return xp.take(np.append(self.h.slopes + m.tiny, INF).astype(m.dtype), place)

    def drift(self, m: Engine, value: Interval, u: Bound, g: Bound) -> Array:
        xp, h, kept = m.xp, self.h, self.h.order - self.j
        moved = u.drift + xp.zeros(np.broadcast_shapes(np.shape(g.drift), (1, 1)), m.dtype)
        least, most = iv.absolute(m, u.range)
        # Centres up to `inner` are bounded by the series, and those from `outer` as written. For a
        # disc any one place will do. Rounding may carry u across the radius, so there they overlap.
        rounding = np.arange(moved.shape[-2])[:, None] == 0
        place = xp.where(rounding | (u.relative < 1), h.radius, xp.maximum(2 * moved, h.radius))
        inner = xp.minimum(xp.where(rounding, iv.up(m, place + moved), place), most)
        outer = xp.maximum(xp.where(rounding, iv.down(m, place - moved), place), least)
        step = xp.fmin(moved, inner * xp.expm1(u.relative) + m.tiny)
        reach = iv.up(m, inner + step)
        slope = self._slope(m, reach)
        if kept:  # (u^k h)' = u^(k - 1) (k h + u h'), and |h| <= |h(0)| + |u| max |h'|.
            slope = kept * abs(float(h.terms[0])) + (kept + 1) * reach * slope
            slope = slope * (iv.whole_power(reach, kept - 1) + m.tiny if kept > 1 else 1) + m.tiny
        far = self._far_drift(m, value, u, g, outer) if self.j else g.drift
        return xp.maximum(xp.where(least >= place, 0, step * slope), xp.where(most < place, 0, far))

    def _far_drift(self, m: Engine, value: Interval, u: Bound, g: Bound, least: Array) -> Array:
        # With u + d = u exp(z), the change is (g / u^j) expm1(-j z) + (e / u^j) exp(-j z).
        xp = m.xp
        grown = xp.expm1(self.j * xp.fmin(u.relative, ratio_to_logarithm(m, u.drift / abs(least))))
        size, moved = iv.magnitude(m, g.range), g.drift
        for _ in range(self.j):
            size, moved = (x / abs(least) + m.tiny for x in (size, moved))
        return xp.fmin(size, iv.magnitude(m, value)) * grown + moved * (1 + grown)

    def relative(self, m: Engine, value: Interval, u: Bound, g: Bound) -> Array:
        xp, h, kept = m.xp, self.h, self.h.order - self.j
        least, most = iv.absolute(m, u.range)
        near = ratio_to_logarithm(m, u.drift * self._slope(m, most + u.drift) / h.least)
        near = near + kept * u.relative if kept else near
        far = g.relative + self.j * u.relative if self.j else g.relative
        return xp.where(most < h.radius, near, xp.where(least >= h.radius, far, INF))


class _Entry:
    """The `detail` of a step's nodes. Its record stays in `FUNCTIONS` for as long as they live."""

    def __init__(self, name: str) -> None:
        self.name = name
        weakref.finalize(self, FUNCTIONS.pop, name)


@lru_cache(maxsize=256)
def _entry(h: Expansion, j: int) -> _Entry:
    step, name, kept = _Step(h, j), f"{PREFIX}{next(_NUMBERS)}", h.order - j

    def forms(u: Node, g: Node) -> list[Node]:
        return [g / u**j, *([u**kept * divided(h, h.order, u, g)] if kept else [])]

    FUNCTIONS[name] = Function(
        name,
        value=step.value,
        accuracy=dict.fromkeys(("numpy", "jax"), step.accuracy()),
        range=step.range,
        drift=step.drift,
        relative=step.relative,
        uses_relative=True,
        other_relatives=[1],
        place=0,
        has_limits=not j,
        derivative=lambda w, u, g: [-j * w / u if j else ZERO, 1 / u**j],
        forms=forms,
        inverse=lambda level, u, g: [ZERO] if kept and level is ZERO else [],
        difference=lambda u0, d, u, g: divided(h, j, d, g),  # u0 is its zero at 0.
    )
    return _Entry(name)


def divided(h: Expansion, j: int, u: Node, g: Node) -> Node:
    """g / u^j, continued through 0. The node g is the formula of the expansion, applied to u."""
    entry = _entry(h, j)
    return apply(entry.name, u, g, detail=entry)
