"""Integrable singularities at simple zeros that have no formula (docs/proofs.md, "Crossings")."""

from collections.abc import Mapping
from functools import lru_cache

from batchquad.kernel import envelope, growth
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.chart import Chart
from batchquad.kernel.continuity import has_no_steps
from batchquad.kernel.derivative import derivative
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.growth import UPPER
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.roots import X, vanishing_factors
from batchquad.result import Array
from batchquad.tracing.graph import Node, Obstacle, in_order

_MOST = 3


@lru_cache(maxsize=64)
def crossings_of(chart: Chart) -> list[tuple[Node, Node]]:
    """The sums at whose zeros f is singular, with their slopes, if a modulus was not solved."""
    if not any(node.op == "abs" for node in chart.switches):
        return []
    records = ((node, FUNCTIONS.get(node.op)) for node in in_order([chart.values]))
    waiting = [(node.args[g.place], False) for node, g in records if g and 0 in g.singular]
    seen, found = set(), {}
    while waiting:
        u, in_modulus = item = waiting.pop()
        if u.varies and not u.shape and item not in seen:
            seen.add(item)
            factors = vanishing_factors(u)
            waiting += [(v, in_modulus or u.op == "abs") for v in factors]
            if in_modulus and u.op in ("add", "sub") and has_no_steps(u):
                try:
                    found[u] = expanded([derivative(u, X)])[0]
                except Obstacle:
                    continue
    return list(found.items())[:_MOST]


def across(
    m: Engine, chart: Chart, integrand: Node, volume: Node, known: Mapping[Node, Bound]
) -> tuple[Interval, Array]:
    """Holds the integral over each piece; and where that rests on a crossing.

    The `integrand` has the factor `volume`, which stands for |dt / ds|.
    """
    xp, (lo, hi) = m.xp, known[X].range
    width = iv.subtract(m, iv.point(hi), iv.point(lo))
    plain, ends = envelope.Envelopes(m, known, {}), Interval(m.array(-INF), m.array(INF))
    falls = m.array(xp.where(UPPER, -1, 1))
    for u, slope in crossings_of(chart):
        steps = [v for v in in_order([u]) if v.varies and v is not X]
        whole, _ = plain.size(u), plain.size(slope)
        rate = plain.bounds[slope]
        smooth = (hi < INF) & ~rate.doubtful & ~plain.bounds[u].doubtful
        for v in steps:  # A pole on the way may leave a jump, as in atan(1 / v).
            smooth = smooth & ~plain.bounds[v].infinite
        # With |u'| >= c, |u| >= c |t - t0| for the t0 at which |u| is least. On each side of that,
        # |t - t0| = width exp(-s) for some s >= 0, and |dt| is the same times ds.
        least = growth.of_size(m, iv.multiply(m, rate.range, width))._replace(p=falls)
        sizes = {
            u: growth.where(m, UPPER, whole, least),
            volume: growth.of_size(m, width)._replace(p=falls),
        }
        own = {u: plain.bounds[u], volume: Bound(Interval(0 * width.hi, width.hi))}
        found = envelope.Envelopes(m, {**known, **own}, sizes)
        size, w = found.size(integrand), found.bounds[integrand]
        side, _ = envelope.integral(m, size, w.range)
        # A side need not take in all s, so only its sign is kept of the lower bound on its size.
        both = Interval(2 * xp.minimum(side.lo, 0), 2 * xp.maximum(side.hi, 0))
        ends = iv.where(m, smooth & ~w.doubtful, iv.intersect(m, ends, both), ends)
    return ends, ends.hi - ends.lo < INF
