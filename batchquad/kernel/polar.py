"""Bounds on complex numbers, by modulus and angle (docs/proofs.md, "Complex numbers").

A product of pairs holds each part twice, so the parts' ranges and drifts grow with every step.
Moduli, angles and relative drifts do not.
"""

from typing import Any, NamedTuple

import numpy as np

from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import EVERYTHING, allowance
from batchquad.result import Array

FUNCTIONS_USED = ("sin", "cos", "atan2")
_BELOW_PI = 3.14


class Polar(NamedTuple):
    """Of the exact z = u + i v. In each lane the drifts hold for u + i v and for u - i v."""

    real: Interval
    imag: Interval
    size: Interval
    angle: Interval
    """z = size exp(i angle), for some numbers in these two."""
    drift: Any = INF
    ratio: Any = INF
    """z moves by at most this times |z|."""
    relative: Any = INF
    """It is multiplied by exp(s), with |s| at most this."""
    left: Any = INF
    right: Any = INF
    """Once it has moved, its real part is at least -left and at most right."""


def _values(m: Engine, name: str, *args: Interval) -> Interval:
    """The exact range of a function that has a record."""
    g = FUNCTIONS[name]
    steps, slack = allowance(m, g, args)
    return iv.intersect(m, iv.widened(m, g.range(m, *args), steps + 1, slack), Interval(*g.limits))


def _least(m: Engine, z: Polar) -> Array:
    return iv.mignitude(m, z.size)


def _rotated(m: Engine, angle: Interval, quarters: Any) -> Interval:
    """Plus at most 3 quarter turns, which are off by under 8 epsilons."""
    by = m.array(quarters * (np.pi / 2))
    return iv.widened(m, Interval(angle.lo + by, angle.hi + by), 1, 8 * m.eps * by + m.tiny)


def _of_rectangle(m: Engine, real: Interval, imag: Interval, *drifts: Any) -> Polar:
    sizes = zip(iv.absolute(m, real), iv.absolute(m, imag), strict=True)
    size = iv.widened(m, Interval(*(m.xp.hypot(u, v) for u, v in sizes)), 8, 4 * m.tiny)
    # Half a turn takes the left half-plane off the cut of atan2.
    left = real.hi < 0
    angle = _values(m, "atan2", *(iv.where(m, left, iv.negate(u), u) for u in (imag, real)))
    size = Interval(m.xp.maximum(size.lo, 0), size.hi)
    return Polar(real, imag, size, _rotated(m, angle, 2 * m.xp.astype(left, m.dtype)), *drifts)


def _of_sector(m: Engine, size: Interval, angle: Interval, *drifts: Any) -> Polar:
    real, imag = (iv.multiply(m, size, _values(m, name, angle)) for name in ("cos", "sin"))
    return Polar(real, imag, size, angle, *drifts)


def closed(m: Engine, z: Polar) -> Polar:
    """With what each of its drifts implies for the others, and with their rounding."""
    # A drift that underflowed must be raised before it is divided.
    xp, drift, relative = m.xp, iv.above(m, m.array(z.drift)), m.array(z.relative)
    ratio = xp.fmin(xp.fmin(z.ratio, drift / _least(m, z)), xp.expm1(relative * m.spare))
    ratio = iv.above(m, ratio)
    return z._replace(
        drift=xp.fmin(drift, iv.above(m, ratio * z.size.hi)),
        ratio=ratio,
        relative=iv.above(m, xp.fmin(relative, ratio_to_logarithm(m, ratio))),
    )


def meet(m: Engine, z: Polar, w: Polar) -> Polar:
    """Of two bounds on one number. Their angles may differ by turns, so the narrower is taken."""
    spans = (iv.intersect(m, u, v) for u, v in zip(z[:3], w[:3], strict=True))
    angle = iv.where(m, w.angle.hi - w.angle.lo < z.angle.hi - z.angle.lo, w.angle, z.angle)
    drifts = (m.xp.fmin(m.array(u), v) for u, v in zip(z[4:], w[4:], strict=True))
    return Polar(*spans, angle, *drifts)  # type: ignore[call-arg]


def within(m: Engine, z: Polar, u: Bound, v: Bound) -> Polar:
    """With what is known of its parts."""
    real, imag = iv.intersect(m, z.real, u.range), iv.intersect(m, z.imag, v.range)
    return z._replace(real=real, imag=imag, drift=m.xp.fmin(z.drift, u.drift + v.drift))


def only_where(m: Engine, valid: Array, z: Polar) -> Polar:
    if m.everywhere(valid):
        return z
    nothing = EVERYTHING, EVERYTHING, Interval(0, INF), Interval(-4, 4)
    spans = (iv.where(m, valid, u, v) for u, v in zip(z[:4], nothing, strict=True))
    return Polar(*spans, *(m.xp.where(valid, m.array(x), INF) for x in z[4:]))


def _ratio_of_sum(m: Engine, total: Polar, cosine: Any, *terms: tuple[Array, ...]) -> Array:
    """From each term's largest size, drift and ratio. Their angle has at least this cosine.

    The change over the sum is at most s A + t B, for the ratios A and B and the shares s and t of
    the terms in the sum. By the law of sines s and t are at most 1 / sin of an obtuse angle (or 1
    if it is not), and s + t is at most 1 / cos of half the angle.
    """
    xp, least, obtuse = m.xp, _least(m, total), m.xp.minimum(cosine, 0)
    each, both = 1 / xp.sqrt((1 - obtuse) * (1 + obtuse)), xp.sqrt(2 / (1 + cosine))
    (s, a, d), (t, b, e) = (
        (xp.fmin(size / least + m.tiny, each), ratio, drift / least) for size, drift, ratio in terms
    )
    apart = xp.fmin(s * a, d) + xp.fmin(t * b, e)
    return xp.fmin(apart, xp.minimum(a, b) * both + abs(a - b) * xp.where(a > b, s, t))


def of_parts(m: Engine, u: Bound, v: Bound) -> Polar:
    z = _of_rectangle(m, u.range, v.range, u.drift + v.drift)
    if u.relative is None or v.relative is None:
        return z
    terms = ((iv.magnitude(m, w.range), w.drift, m.xp.expm1(w.relative)) for w in (u, v))
    return z._replace(ratio=_ratio_of_sum(m, z, m.array(0), *terms))


def of_real(m: Engine, u: Bound) -> Polar:
    xp = m.xp
    angle = Interval(*(xp.where(end < 0, m.array(np.pi), 0) for end in u.range[::-1]))
    size, relative = iv.absolute(m, u.range), INF if u.relative is None else u.relative
    return Polar(u.range, iv.point(m.array(0)), size, iv.widened(m, angle), u.drift, INF, relative)


def turned(m: Engine, z: Polar, quarters: int, conjugate: bool) -> Polar:
    """i^quarters times z, or times its conjugate."""
    real, imag = z.real, iv.negate(z.imag) if conjugate else z.imag
    for _ in range(quarters):
        real, imag = iv.negate(imag), real
    angle = _rotated(m, iv.negate(z.angle) if conjugate else z.angle, quarters)
    left, right = (INF, INF) if quarters % 2 else (z.right, z.left) if quarters else z[-2:]
    return z._replace(real=real, imag=imag, angle=angle, left=left, right=right)


def _reach(m: Engine, z: Polar) -> Interval:
    """Holds the real part once z has moved."""
    own = iv.widened(m, Interval(z.real.lo - z.drift, z.real.hi + z.drift))
    return iv.intersect(m, iv.intersect(m, own, Interval(-z.left, z.right)), EVERYTHING)


def add(m: Engine, z: Polar, w: Polar) -> Polar:
    total = _of_rectangle(m, iv.add(m, z.real, w.real), iv.add(m, z.imag, w.imag))
    cosine = _values(m, "cos", iv.subtract(m, z.angle, w.angle)).lo
    ratio = _ratio_of_sum(m, total, cosine, *((u.size.hi, u.drift, u.ratio) for u in (z, w)))
    lo, hi = iv.add(m, _reach(m, z), _reach(m, w))
    return total._replace(drift=z.drift + w.drift, ratio=ratio, left=-lo, right=hi)


def _product(m: Engine, z: Polar, w: Polar) -> tuple[Any, ...]:
    """Its size, angle and drifts, by (z + d)(w + e) - z w = d (w + e) + z e."""
    drift = z.drift * (w.size.hi + w.drift) + z.size.hi * w.drift
    drifts = drift, z.ratio * (1 + w.ratio) + w.ratio, z.relative + w.relative
    return iv.multiply(m, z.size, w.size), iv.add(m, z.angle, w.angle), *drifts


def multiply(m: Engine, z: Polar, w: Polar) -> Polar:
    return _of_sector(m, *_product(m, z, w))


def scale(m: Engine, z: Polar, w: Polar) -> Polar:
    """For a real w. Once moved, the product is (z + d) w + (z + d) e."""
    lo, hi = iv.multiply(m, _reach(m, z), w.real)
    more = iv.above(m, w.drift * (z.size.hi + z.drift))
    real, imag = (iv.multiply(m, part, w.real) for part in z[:2])
    found = Polar(real, imag, *_product(m, z, w))
    return found._replace(left=iv.up(m, more - lo), right=iv.up(m, more + hi))


def divide(m: Engine, z: Polar, w: Polar) -> Polar:
    """1 / w has the same relative drift as w, and a ratio of at most expm1 of that."""
    size, grown = iv.divide(m, z.size, w.size), m.xp.expm1(w.relative)
    drift = size.hi * grown + z.drift / _least(m, w) * (1 + grown)
    drifts = drift, z.ratio * (1 + grown) + grown, z.relative + w.relative
    found = _of_sector(m, size, iv.subtract(m, z.angle, w.angle), *drifts)
    return only_where(m, w.size.lo > 0, found)


def reflection(m: Engine, t: Polar, shifted: Polar) -> Polar:
    """g = (1 - t) / (1 + t), given 1 + t too. With t = r exp(i a), r and a occur once in each of

    |g|^2 = 2 / (1 + 2 cos a / (r + 1 / r)) - 1,   arg g = atan2(-2 sin a, 1 / r - r).
    """
    xp, (one, two) = m.xp, (iv.point(m.array(n)) for n in (1, 2))
    # r + 1 / r is convex, and least at 1.
    places = (*t.size, xp.minimum(xp.maximum(t.size.lo, 1), t.size.hi))
    first, last, least = (iv.add(m, r, iv.reciprocal(m, r)) for r in map(iv.point, places))
    total = Interval(least.lo, xp.maximum(first.hi, last.hi))
    cos, sin = (iv.multiply(m, two, _values(m, name, t.angle)) for name in ("cos", "sin"))
    below = iv.clip(m, iv.add(m, one, iv.divide(m, cos, total)), 0, INF)
    square = iv.clip(m, iv.subtract(m, iv.divide(m, two, below), one), 0, INF)
    along = iv.subtract(m, iv.reciprocal(m, t.size), t.size)
    angle = _of_rectangle(m, along, iv.negate(sin)).angle
    drift = 2 / _least(m, shifted) * xp.expm1(shifted.relative)  # g = 2 / (1 + t) - 1.
    found = _of_sector(m, _values(m, "sqrt", square), angle, drift)
    return only_where(m, (t.size.lo > 0) & (shifted.size.lo > 0), found)


def is_off_cut(z: Polar) -> Array:
    return (z.imag.lo > 0) | (z.imag.hi < 0) | (z.real.lo > 0)


def sqrt(m: Engine, z: Polar) -> Polar:
    """An angle within half a turn of 0 is the principal one."""
    own = _values(m, "atan2", z.imag, z.real)
    angle = iv.where(m, iv.magnitude(m, z.angle) < _BELOW_PI, iv.intersect(m, z.angle, own), own)
    half = iv.widened(m, Interval(0.5 * angle.lo, 0.5 * angle.hi))
    relative = m.xp.where(is_off_cut(z), 0.5 * z.relative, INF)
    # By the binomial series, |sqrt(1 + d) - 1| <= 1 - sqrt(1 - |d|) = |d| / (1 + sqrt(1 - |d|)).
    ratio = m.xp.where(is_off_cut(z) & (z.ratio < 0.99), z.ratio, INF)
    size, share = _values(m, "sqrt", z.size), 1 / (1 + m.xp.sqrt(1 - ratio))
    drift = share * z.drift / iv.mignitude(m, size)
    return _of_sector(m, size, half, drift, share * ratio, relative)


def exp(m: Engine, z: Polar) -> Polar:
    """The change is at most min(drift, 2) times the largest modulus on the way."""
    xp = m.xp
    # Re (z + d) <= |z| (cos angle + ratio), which sees that a large z also starts far to the left.
    slope = iv.up(m, _values(m, "cos", z.angle).hi + z.ratio)
    top = xp.fmin(slope * xp.where(slope < 0, z.size.lo, z.size.hi), _reach(m, z).hi)
    drift = (xp.exp(iv.up(m, top, 2)) + m.tiny) * xp.minimum(z.drift, 2)
    # The change is also at most ratio |z| exp(slope |z|), which is greatest at |z| = -1 / slope.
    peak = xp.maximum(z.size.lo, -1 / slope)
    falling = z.ratio * peak * (xp.exp(iv.up(m, slope * peak)) + m.tiny)
    drift = xp.fmin(drift, xp.where(slope < 0, falling, INF))
    return _of_sector(m, _values(m, "exp", z.real), z.imag, drift, INF, z.drift)


def log(m: Engine, z: Polar) -> Polar:
    real, imag = _values(m, "log", z.size), _values(m, "atan2", z.imag, z.real)
    return _of_rectangle(m, real, imag, m.xp.where(is_off_cut(z), z.relative, INF))
