"""Taylor arithmetic on signed coefficients, which can prove a derivative's sign.

A tail is a tuple of coefficients for degrees 1, 2, ...; those known to be zero are left off the
end. Each is an interval held as midpoint and radius, whose products need no comparisons. A
coefficient that is NaN or infinite means that nothing is known.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof.bound import stored
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.result import Array

MAX_ORDER = 16
"""The code grows as the square of the order."""


class Ball(NamedTuple):
    middle: Array
    radius: Array

    @staticmethod
    def around(u: Interval) -> "Ball":
        middle = 0.5 * u.lo + 0.5 * u.hi
        return Ball(middle, iv.up(jnp.maximum(u.hi - middle, middle - u.lo)))

    @property
    def interval(self) -> Interval:
        return Interval(iv.down(self.middle - self.radius), iv.up(self.middle + self.radius))

    @property
    def negated(self) -> "Ball":
        return Ball(-self.middle, self.radius)


Coefficients = tuple[Ball, ...]


def _settled(middle: Array, radius: Array, size: Array, roundings: int) -> Ball:
    """Allows for the rounding of sums whose terms add up to `size` in absolute value."""
    lost = (roundings + 4) * iv.epsilon(middle)
    return Ball(middle, radius + (radius + size) * lost + 4 * roundings * iv.tiny(middle))


def _dot(terms: Sequence[tuple[float, Ball, Ball]]) -> Ball:
    """The sum of products, each with a weight no larger than 1."""
    middles = [weight * (u.middle * v.middle) for weight, u, v in terms]
    radii = [
        abs(weight) * (jnp.abs(u.middle) * v.radius + u.radius * (jnp.abs(v.middle) + v.radius))
        for weight, u, v in terms
    ]
    sums = (reduce(jnp.add, parts) for parts in (middles, radii, map(jnp.abs, middles)))
    return _settled(next(sums), next(sums), next(sums), len(terms))


def _whole(u: Jet) -> Coefficients:
    """All coefficients, from degree 0."""
    return (Ball.around(u.range), *(u.tail or ()))


def _product_at(degree: int, u: Sequence[Ball], v: Sequence[Ball]) -> Ball:
    places = range(max(degree - len(v) + 1, 0), min(degree, len(u) - 1) + 1)
    return _dot([(1.0, u[j], v[degree - j]) for j in places])


def _integral_at(degree: int, tail: Coefficients, factor: Sequence[Ball]) -> Ball:
    """A coefficient of the integral of u' times a factor, given the tail of u."""
    places = range(max(degree - len(factor) + 1, 1), min(degree, len(tail)) + 1)
    return _dot([(j / degree, tail[j - 1], factor[degree - j]) for j in places])


def _aligned(
    tails: Sequence[Coefficients | None], like: Sequence[Array], least: int = 1
) -> list[tuple[Ball, ...]]:
    """For each degree, the coefficient of each tail."""
    length = max(least, *(len(tail or ()) for tail in tails))
    zeros = [Ball(jnp.zeros_like(array), jnp.zeros_like(array)) for array in like]
    padded = [
        (*(tail or ()), *[zero] * length)[:length] for tail, zero in zip(tails, zeros, strict=True)
    ]
    return list(zip(*padded, strict=True))


def _each(function: Callable[..., Array], balls: Sequence[Ball]) -> Ball:
    return Ball(function(*(u.middle for u in balls)), function(*(u.radius for u in balls)))


class Taylor:
    """The `Series` of signed coefficients up to a fixed degree."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.degrees = range(1, order + 1)

    def rearrange(
        self,
        move: Callable[..., Array],
        tails: Sequence[Coefficients | None],
        like: Sequence[Array],
    ) -> Coefficients:
        return tuple(_each(move, balls) for balls in _aligned(tails, like))

    def where(
        self, condition: Array, u: Coefficients | None, v: Coefficients | None, like: Array
    ) -> Coefficients:
        return self.rearrange(lambda a, b: jnp.where(condition, a, b), [u, v], [like, like])

    def smooth_where(self, smooth: Array, u: Coefficients | None, like: Array) -> Coefficients:
        balls = (ball for (ball,) in _aligned([u], [like], self.order))
        return tuple(Ball(ball.middle, jnp.where(smooth, ball.radius, jnp.nan)) for ball in balls)

    def add(self, u: Coefficients, v: Coefficients) -> Coefficients:
        sums = (
            _settled(
                a.middle + b.middle, a.radius + b.radius, jnp.abs(a.middle) + jnp.abs(b.middle), 1
            )
            for a, b in zip(u, v, strict=False)
        )
        return (*sums, *u[len(v) :], *v[len(u) :])

    def negate(self, u: Coefficients) -> Coefficients:
        return tuple(ball.negated for ball in u)

    def total(self, u: Coefficients, axes: tuple[int, ...]) -> Coefficients:
        return tuple(Ball.around(iv.total(ball.interval, axes)) for ball in u)

    def multiply(self, u: Jet, v: Jet) -> Coefficients:
        one, other = _whole(u), _whole(v)
        return tuple(_product_at(k, one, other) for k in self.degrees[: len(one) + len(other) - 2])

    def chain(self, u: Jet, derivative: Jet) -> Coefficients:
        factor = _whole(derivative)
        degrees = self.degrees[: len(u.tail) + len(factor) - 1]
        return tuple(_integral_at(k, u.tail, factor) for k in degrees)

    def exp(self, u: Jet, value: Interval) -> Coefficients:
        w = [Ball.around(value)]
        for k in self.degrees:
            w.append(_integral_at(k, u.tail, w))
        return tuple(w[1:])

    def logistic(self, u: Jet, value: Interval, slope: Callable[[], Interval]) -> Coefficients:
        # w' = w (1 - w) u'.
        w, slopes = [Ball.around(value)], [Ball.around(slope())]
        rest = [Ball.around(iv.subtract(iv.constant(1, value.lo), value))]
        for k in self.degrees:
            w.append(_integral_at(k, u.tail, slopes))
            rest.append(w[k].negated)
            slopes.append(_product_at(k, w, rest))
        return tuple(w[1:])

    def reciprocal(self, u: Jet, value: Interval) -> Coefficients:
        # The coefficients of u w vanish beyond degree 0.
        w = [Ball.around(value)]
        for k in self.degrees:
            w.append(_dot([(-1.0, w[0], _product_at(k - 1, u.tail, w))]))
        return stored(tuple(w[1:]))

    def power(self, u: Jet, value: Interval, exponent: Interval | float) -> Coefficients:
        if not isinstance(exponent, Interval):
            exponent = iv.around(exponent, value.lo)
        # u w' = a u' w, so k w_k is the sum of (a j - (k - j)) (u_j / u) w_(k - j).
        inverse, a = Ball.around(iv.reciprocal(u.range)), Ball.around(exponent)
        ratios = [_dot([(1.0, inverse, ball)]) for ball in u.tail]

        def factor(j: int, k: int) -> Ball:
            weight = _settled(a.middle * (j / k) - (k - j) / k, a.radius, jnp.abs(a.middle) + 1, 1)
            return _dot([(1.0, weight, ratios[j - 1])])

        w = [Ball.around(value)]
        for k in self.degrees:
            w.append(
                _dot([(1.0, factor(j, k), w[k - j]) for j in self.degrees[: min(k, len(ratios))]])
            )
        return tuple(w[1:])

    def wave(
        self, u: Jet, value: Interval, slope: Callable[[], Interval], sign: int
    ) -> Coefficients:
        w, slopes = [Ball.around(value)], [Ball.around(slope())]
        for k in self.degrees:
            turned = _integral_at(k, u.tail, w)
            w.append(_integral_at(k, u.tail, slopes))
            slopes.append(turned if sign > 0 else turned.negated)
        return tuple(w[1:])

    def bounded(self, u: Jet, amplitude: Array) -> Coefficients:
        sizes = tuple(Ball(0 * ball.middle, iv.magnitude(ball.interval)) for ball in u.tail)
        return self.exp(Jet(u.range, sizes), Interval(-amplitude, amplitude))
