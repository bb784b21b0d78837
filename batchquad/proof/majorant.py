"""Taylor arithmetic on majorants: all orders at the price of one.

The tail of u is one number T, not below the sum over k >= 1 of |u^(k)(x)| rho^k / k! at any x in
the piece, for a radius rho that the caller picks. So |u^(r)| / r! <= T / rho^r for every r.
If g has coefficients g_k about any value of u, then g(u) has a tail of at most sum |g_k| T^k.
A tail is infinite where the radius is too large, and NaN where u branches.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.result import Array


def _above(value: Array) -> Array:
    """Covers the rounding of a short formula whose terms are all positive."""
    return value * (1 + 16 * iv.epsilon(value)) + 4 * iv.tiny(value)


def _expm1(t: Array) -> Array:
    return jnp.exp(t) * jnp.minimum(t, 1)


def _grown(t: Array, logarithm: Array) -> Array:
    """Above exp(logarithm) expm1(t), in one exponential since either may be out of range."""
    return _above(_above(jnp.exp(iv.up(logarithm + t))) * jnp.minimum(t, 1))


def _geometric(t: Array, radius: Array | float) -> Array:
    """The sum over k >= 1 of (t / radius)^k."""
    return jnp.where(t >= radius, jnp.inf, _above(t / (radius - t)))


def _filled(tail: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if tail is None else tail


class Majorant:
    """The `Series` of majorants."""

    def rearrange(
        self, move: Callable[..., Array], tails: Sequence[Array | None], like: Sequence[Array]
    ) -> Array:
        return move(*map(_filled, tails, like))

    def where(self, condition: Array, u: Array | None, v: Array | None, like: Array) -> Array:
        return jnp.where(condition, _filled(u, like), _filled(v, like))

    def smooth_where(self, smooth: Array, u: Array | None, like: Array) -> Array:
        return jnp.where(smooth, _filled(u, like), jnp.nan)

    def add(self, u: Array, v: Array) -> Array:
        return _above(u + v)

    def negate(self, u: Array) -> Array:
        return u

    def total(self, u: Array, axes: tuple[int, ...]) -> Array:
        return iv.total(iv.point(u), axes).hi

    def multiply(self, u: Jet, v: Jet) -> Array:
        if u.tail is None:
            u, v = v, u
        if v.tail is None:
            return self.chain(u, v)
        return _above(self.chain(u, v) + iv.magnitude(u.range) * v.tail)

    def chain(self, u: Jet, derivative: Jet) -> Array:
        size = iv.magnitude(derivative.range)
        if derivative.tail is None:  # Zero times a function is smooth, whatever the function.
            return jnp.where(size == 0, 0, _above(u.tail * size))
        return _above(u.tail * (size + derivative.tail))

    def exp(self, u: Jet, value: Interval) -> Array:
        return _grown(u.tail, u.range.hi)

    def logistic(self, u: Jet, value: Interval, slope: Callable[[], Interval]) -> Array:
        # s(u + d) - s(u) = s' e / (1 + s e) with e = expm1(d). By symmetry s may be taken as the
        # smaller of s and 1 - s, which like s' is at most exp(-|u|).
        share = jnp.minimum(-iv.mignitude(u.range), -0.69)
        by_addition = _geometric(_grown(u.tail, share), 1.0)
        # Cauchy's estimate: |s| < 6 up to 0.9 of the way to the poles at +-i pi.
        return _above(jnp.minimum(by_addition, 6 * _geometric(u.tail, 2.8)))

    def reciprocal(self, u: Jet, value: Interval) -> Array:
        return self.power(u, value, -1.0)

    def power(self, u: Jet, value: Interval, exponent: Interval | float) -> Array:
        # With q = T / |u|, the sum is below (1 - q)^-|a| - 1, which is at most |a| q / (1 - q)
        # for |a| <= 1, and at most expm1 of that for any a.
        ratio = _geometric(u.tail, iv.mignitude(u.range))
        if isinstance(exponent, Interval):
            relative = _expm1(_above(iv.magnitude(exponent) * ratio))
        else:
            assert abs(exponent) <= 1
            relative = abs(exponent) * ratio
        return _above(iv.magnitude(value) * relative)

    def wave(self, u: Jet, value: Interval, slope: Callable[[], Interval], sign: int) -> Array:
        if sign > 0:  # sinh and cosh differ in size by at most 1.
            return self.bounded(u, iv.magnitude(value) + 1)
        # The sum is at most cosh(T) - 1 + |slope| sinh(T), so it is small near a crest.
        least = iv.mignitude(value)
        steepest = jnp.sqrt(_above((1 - least) * (1 + least)))
        return self.bounded(u, jnp.minimum(_above(steepest + 0.5 * u.tail), 1))

    def bounded(self, u: Jet, amplitude: Array) -> Array:
        return _above(amplitude * _expm1(u.tail))


class Tails(NamedTuple):
    """A majorant for each radius."""

    each: tuple[Array, ...]


def _at_radius(argument: Any, index: int) -> Any:
    if isinstance(argument, Jet):
        return Jet(argument.range, _at_radius(argument.tail, index))
    if isinstance(argument, list):
        return [_at_radius(item, index) for item in argument]
    return argument.each[index] if isinstance(argument, Tails) else argument


class Majorants:
    """The `Series` whose tail is `Tails`.

    As an array axis, the radii would make XLA work out the ranges again for each of them.
    """

    def __init__(self, radii: int) -> None:
        self.radii = radii

    def __getattr__(self, name: str) -> Any:
        method = getattr(Majorant(), name)
        return lambda *arguments: Tails(
            tuple(method(*_at_radius(list(arguments), index)) for index in range(self.radii))
        )
