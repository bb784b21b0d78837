"""The slowly varying amplitudes of Bessel functions (docs/proofs.md, "Hankel's expansion").

J_v(u) + i Y_v(u) = sqrt(2 / (pi u)) (P + i Q) exp(i (u - v pi / 2 - pi / 4)), where P + i Q has the
expansion 1 + i a_1 / u - a_2 / u^2 - ... and a_k = a_(k-1) (4 v^2 - (2 k - 1)^2) / (8 k).
The records are P - 1 and u Q - a_1, both taken as even in u.
"""

from typing import Any

from flint import arb

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply

_TERMS = 16
_START = 16
"""From |u| = max(this, v^2) on, each of the terms is at most half of the one before."""


def amplitude(v: Node, u: Node) -> tuple[Node, Node]:
    """P and Q."""
    return 1 + apply("hankel_p", v, u), ((v**2 - 0.25) / 2 + apply("hankel_q", v, u)) / u


def is_far(v: Node, u: Node) -> Node:
    """Where the amplitudes are known, with a margin."""
    return apply("lt", 1.01 * v**2 + (_START + 2), apply("abs", u))


def _remainder(m: Engine, count: int, odd: int, v: Array, u: Array, real: bool = False) -> Array:
    """Bounds |z|^odd times the remainder after `count` terms, for orders of modulus up to v and
    |z| >= u in the right half-plane (DLMF 10.17.14 and 15, where chi(k) <= k + 1).
    """
    size = 2 * (count + 1) * m.xp.exp(1.58 * (v**2 + 0.25) / u)
    for k in range(1, count + 1):
        most = m.xp.maximum(v**2, (k - 0.5) ** 2) if real else v**2 + (k - 0.5) ** 2
        size = size * (most / (2 * k) / (u if k > odd else 1))
    return iv.above(m, size)


def _record(name: str, odd: int) -> Function:
    def value(m: Engine, v: Array, u: Array) -> Array:
        ratios = [(v * v - (k - 0.5) ** 2) / (2 * k) for k in range(_TERMS + odd) if k]
        square, total = 1 / (u * u), 0.0
        for k in range(_TERMS - 4 + odd, odd - 1, -2):
            total = (total + 1) * square * (-ratios[k] * ratios[k + 1])
        return total * ratios[0] if odd else total

    def size(m: Engine, v: Array, u: Array) -> Array:
        return _remainder(m, 2 + odd, odd, v, u)

    def enclose(m: Engine, v: Interval, u: Interval) -> Interval:
        most = size(m, iv.magnitude(m, v), iv.mignitude(m, u))
        return Interval(-most, most)

    def allowance(m: Engine, v: Interval, u: Interval) -> tuple[Any, Any]:
        # A term is rounded under 5 times for each of its k ratios, and is at most 2^-k (1 + v^2).
        most = iv.magnitude(m, v)
        left_out = _remainder(m, _TERMS + odd, odd, most, iv.mignitude(m, u), real=True)
        return 0.0, 16 * (1 + odd * most**2) + left_out / m.eps

    def drift(m: Engine, _: Interval, v: Bound, u: Bound) -> Array:
        # Schwarz's lemma, with the order moved by up to 1/2 and log u by up to `reach` < pi / 2.
        xp = m.xp
        reach = xp.maximum(u.relative, 0.25)
        most = size(m, iv.magnitude(m, v.range) + 0.5, iv.mignitude(m, u.range) * xp.exp(-reach))
        share = xp.maximum(u.relative / reach, 2 * v.drift)
        return xp.where((reach < 1.57) & (share <= 1), 2 * most * share, INF)

    def outside(m: Engine, v: Interval, u: Interval) -> tuple[Array, Array]:
        return ~(iv.mignitude(m, u) >= m.xp.maximum(iv.magnitude(m, v) ** 2, _START)), NO

    def exact(v: arb, u: arb) -> arb:
        u = abs(u)
        sine, cosine = (u - (v / 2 + 0.25) * arb.pi()).sin_cos()
        j, y = ((arb.pi() * u / 2).sqrt() * g(v) for g in (u.bessel_j, u.bessel_y))
        return (
            u * (y * cosine - j * sine) - (v * v - 0.25) / 2 if odd else j * cosine + y * sine - 1
        )

    return Function(
        name,
        value=value,
        accuracy=dict.fromkeys(("numpy", "jax"), Accuracy(0, 0)),
        exact=exact,
        samples=[(0, 1, 0.3, 2.5, 4), (16, 21.5, -40, 1e3)],
        allowance=allowance,
        range=enclose,
        drift=drift,
        uses_relative=True,
        outside=outside,
    )


RECORDS = [_record("hankel_p", 0), _record("hankel_q", 1)]
