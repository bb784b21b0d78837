"""The parts p and q of sqrt(a + i b), as functions of (b, a) (docs/proofs.md, "Complex numbers").

Their formulas branch at a = 0, but they are analytic there. On the cut they take the value from
above.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from flint import acb

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions.circular import distance
from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply, select


def _sizes(m: Engine, b: Array, a: Array) -> tuple[Array, Array]:
    """The larger of |p| and |q| is a root of positive terms, and 2 p q = b: so neither cancels."""
    xp, b, a = m.xp, abs(b), abs(a)
    scale = m.keep(xp.clip(xp.maximum(a, b), m.tiny, 1 / m.tiny))
    u, v = m.keep((a / scale, b / scale))
    large = m.keep(xp.sqrt(scale)) * m.keep(xp.sqrt(0.5 * (xp.sqrt(u * u + v * v) + u)))
    return large, b / m.keep(xp.maximum(2 * large, m.tiny))


def _real(m: Engine, b: Array, a: Array) -> Array:
    return m.xp.where(a > 0, *_sizes(m, b, a))


def _imag(m: Engine, b: Array, a: Array) -> Array:
    size = _real(m, b, -a)
    return m.xp.where(b < 0, -size, size)


def _real_range(m: Engine, b: Interval, a: Interval) -> Interval:
    """p rises with a and with |b|."""
    return Interval(*(_real(m, *corner) for corner in zip(iv.absolute(m, b), a, strict=True)))


def _imag_range(m: Engine, b: Interval, a: Interval) -> Interval:
    """q rises with b, and |q| falls with a."""
    corners = m.xp.where(b.lo < 0, a.lo, a.hi), m.xp.where(b.hi < 0, a.hi, a.lo)
    return Interval(*(_imag(m, *corner) for corner in zip(b, corners, strict=True)))


def _crosses_cut(b: Interval, a: Interval) -> Array:
    return (b.lo < 0) & (b.hi >= 0) & (a.lo <= 0)


def _change(m: Engine, b: Bound, a: Bound) -> Array:
    """Bounds the changes of p + i q and p - i q, and so of their mean and half difference.

    By the binomial series, |sqrt(z + d) - sqrt(z)| <= sqrt |z| - sqrt(|z| - |d|).
    """
    xp, moved = m.xp, a.drift + b.drift
    least = distance(m, iv.mignitude(m, b.range), iv.mignitude(m, a.range))
    found = iv.above(m, moved / (xp.sqrt(least) * (1 + xp.sqrt(1 - moved / least))))
    return xp.where((moved < 0.99 * least) & ~_crosses_cut(b.range, a.range), found, INF)


def _other_size(m: Engine, sign: int, b: Bound, a: Bound) -> Array:
    """Not above the least |q| if `sign` is -1, or the least p if it is 1."""
    least = _real(m, iv.mignitude(m, b.range), a.range.lo if sign > 0 else -a.range.hi)
    return m.xp.where(least > m.tiny**0.4, least / m.spare, 0)


def _drift(sign: int, m: Engine, value: Interval, b: Bound, a: Bound) -> Array:
    # A small part moves little: from 2 p q = b, (p + dp) dq = db / 2 - q dp.
    change, other = _change(m, b, a), _other_size(m, sign, b, a)
    small = iv.above(m, 0.5 * b.drift + iv.magnitude(m, value) * change) / (other - change)
    return m.xp.fmin(change, m.xp.where(change < 0.99 * other, small, INF))


def _by_halves(b: Node, a: Node) -> tuple[Node, Node]:
    """In real steps, whose growth can be followed along a tail. It is undefined at 0."""
    size = apply("sqrt", (apply("sqrt", a**2 + b**2) + apply("abs", a)) * 0.5)
    small, right = b / (2 * size), apply("lt", 0, a)
    signed = select(apply("lt", b, 0), -size, size)
    return select(right, size, apply("abs", small)), select(right, small, signed)


def _derivative(b: Node, a: Node) -> tuple[Node, Node]:
    """The real part and minus the imaginary part of 1 / (2 sqrt z)."""
    p, q = apply("sqrt_real", b, a), apply("sqrt_imag", b, a)
    return p / (2 * (p**2 + q**2)), q / (2 * (p**2 + q**2))


def _exact(part: str, b: Any, a: Any) -> Any:
    return getattr(acb(a, b).sqrt(), part)


def _part(part: str, value: Callable[..., Array], **fields: Any) -> Function:
    return Function(
        f"sqrt_{part}",
        value=value,
        accuracy={"numpy": Accuracy(6, 6), "jax": Accuracy(8, 8)},
        exact=partial(_exact, part),
        samples=[(0.3, -1.7, 2e-5, -41.0, 5.5), (1.1, -0.9, 7.3e3, -2e-3)],
        singular=[0],
        forms=lambda b, a: [_by_halves(b, a)[part == "imag"]],
        **fields,
    )


RECORDS = [
    _part(
        "real",
        _real,
        range=_real_range,
        limits=(0, INF),
        drift=partial(_drift, -1),
        derivative=lambda w, b, a: _derivative(b, a)[::-1],
    ),
    _part(
        "imag",
        _imag,
        range=_imag_range,
        drift=partial(_drift, 1),
        jumps=True,
        derivative=lambda w, b, a: (_derivative(b, a)[0], -_derivative(b, a)[1]),
    ),
]
