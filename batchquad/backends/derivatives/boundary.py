"""The derivative of an integral by a limit: the integrand's value there (Leibniz)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from batchquad.adaptive.samples.fields import as_complex
from batchquad.adaptive.samples.sums import inset
from batchquad.backends.derivatives.formula import Formula, Rows
from batchquad.backends.inputs import Batch
from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array, Enclosure, Guarantee, Status


def code(m: Engine, condition: Array, if_true: Array, if_false: Array) -> Array:
    """Picks among statuses or guarantees."""
    return m.xp.where(condition, *(m.xp.asarray(u, dtype=np.int8) for u in (if_true, if_false)))


def from_components(m: Engine, parts: Enclosure, formula: Formula) -> Enclosure:
    """Returns fields of shape [member, *value] from real ones that are [component, member]."""
    parts = Enclosure(*(field.T for field in m.xp.broadcast_arrays(*parts)))
    fields = as_complex(parts) if formula.is_complex else parts
    return Enclosure(*(field.reshape(len(field), *formula.shape) for field in fields))


@dataclass(frozen=True, eq=False)
class Boundary:
    """f(b) or -f(a), approached from between the limits; zero at an infinite limit."""

    traced: Formula
    at_b: bool
    proves: bool

    @property
    def key(self) -> Hashable:
        return self.traced.key, self.at_b, self.proves

    @property
    def on_host(self) -> bool:
        return self.traced.program is not None

    @property
    def calls_jax(self) -> bool:
        return self.traced.calls_jax

    def compute(self, m: Engine, batch: Batch) -> tuple[Enclosure, None]:
        xp, rows = m.xp, Rows.of(m, self.traced, batch)
        ends = (batch.b, batch.a) if self.at_b else (batch.a, batch.b)
        limit, other = (xp.broadcast_to(end, (batch.size,)) for end in ends)
        step = xp.where(other == limit, 0, xp.sign(other - limit)) * inset(limit)
        x = xp.stack([limit, limit + step, limit + 2 * step])
        on, inside, farther = xp.moveaxis(self.traced.values(m, x, rows), 1, 0)
        # From just inside, a 0/0 has a value, and a jump on the limit shows its inner side.
        near = abs(inside - on) <= 4 * abs(farther - inside)
        value = xp.where(near | xp.isinf(on), on, inside)
        error = 4 * (abs(farther - inside) + m.eps * abs(value))
        span, proven = Interval(-INF, INF), np.False_
        if self.proves:
            edges = limit + m.array([[0], [2], [4]]) * xp.where(step == 0, inset(limit), step)
            pieces = Interval(xp.minimum(edges[:2], edges[1:]), xp.maximum(edges[:2], edges[1:]))
            (found,) = rows.ranges(m, [self.traced.output], pieces)
            first, widths = Interval(found.lo[:, 0], found.hi[:, 0]), found.hi - found.lo
            # The range takes in both sides of a jump on the limit, and is then of no use.
            proven = (widths[:, 0] < 16 * widths[:, 1] + m.tiny) & iv.holds(first, value)
            span = iv.where(m, proven, first, span)
            error = xp.where(proven, iv.above(m, widths[:, 0]), error)
        endless = xp.isinf(limit)
        value, lo, hi, error = (xp.where(endless, 0, u) for u in (value, *span, error))
        proven, finite = xp.where(endless, self.proves, proven), xp.isfinite(value)
        span = iv.where(m, proven, Interval(lo, hi), Interval(-INF, INF))
        parts = Enclosure(
            value if self.at_b else 0 - value,
            *(span if self.at_b else iv.negate(span)),
            xp.where(finite, error, INF),
            code(m, proven, Guarantee.PROVEN, Guarantee.ESTIMATED),
            code(m, finite, Status.OK, Status.NON_FINITE),
            np.int32(3),
        )
        return from_components(m, parts, self.traced), None
