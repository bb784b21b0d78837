"""Bounds on a sum whose terms all but cancel, as a log-likelihood's do near its peak.

Ranges and drifts add up the terms' sizes. The mean value theorem sees them cancel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.interval import INF, Interval
from batchquad.tracing.graph import Node, variable


def centred(lanes: Lanes, derivatives: Sequence[Node], known: Mapping[Node, Bound]) -> Bound:
    """The bound on the first of `derivatives`, each of which is that of the one before by t."""
    m, xp, t = lanes.m, lanes.m.xp, known[variable(0)]
    middle = m.keep(0.5 * t.range.lo + 0.5 * t.range.hi)
    middle = xp.minimum(xp.maximum(middle, t.range.lo), t.range.hi)
    steps = iv.subtract(m, t.range, iv.point(middle))
    *bounds, slope = lanes.analyse(derivatives, known)
    at_middle = lanes.analyse(derivatives[:-1], {**known, variable(0): Bound(iv.point(middle))})
    for u, centre in zip(bounds[::-1], at_middle[::-1], strict=True):
        # Finite rounding shows that no step jumps, so u is the integral of its derivative. The
        # range must hold the computed values too.
        noise = xp.max(xp.where(lanes.rounding, u.drift, 0), axis=-2, keepdims=True)
        usable = (noise < INF) & (t.range.hi < INF) & ~(u.doubtful | slope.doubtful)
        span = iv.add(m, centre.range, iv.multiply(m, slope.range, steps))
        span = iv.where(m, usable, iv.add(m, span, Interval(-noise, noise)), u.range)
        # On a disc where u is analytic, it moves by at most the radius times its largest slope.
        drift = iv.above(m, t.drift * (iv.magnitude(m, slope.range) + slope.drift))
        by_slope = usable & ~lanes.rounding & (u.drift < INF) & (not lanes.of_parameters)
        drift = xp.where(by_slope, xp.fmin(u.drift, drift), u.drift)
        slope = replace(u, range=iv.intersect(m, u.range, span), drift=drift)
    return slope
