"""Taylor arithmetic on signed interval coefficients, which can prove a derivative's sign.

A tail is an interval of arrays whose first axis runs over degrees 1, 2, ...; degrees that are
known to be zero are left off the end. A NaN coefficient means that nothing is known.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.result import Array

State = TypeVar("State")


def _each(function: Callable[..., Array], *intervals: Interval) -> Interval:
    return Interval(*(function(*ends) for ends in zip(*intervals, strict=True)))


def _padded(u: Interval, length: int) -> Interval:
    widths = [(0, length - len(u.lo))] + [(0, 0)] * (u.lo.ndim - 1)
    return _each(lambda end: jnp.pad(end, widths), u)


def _degrees(u: Interval) -> Interval:
    degrees = np.arange(1, len(u.lo) + 1, dtype=u.lo.dtype)
    return iv.point(jnp.asarray(degrees.reshape(-1, *[1] * (u.lo.ndim - 1))))


def _leading(value: Interval) -> Interval:
    return _each(lambda end: end[None], value)


def _whole(u: Jet) -> Interval:
    """All coefficients, from degree 0."""
    if u.tail is None:
        return _leading(u.range)
    return _each(
        lambda first, rest: jnp.concatenate([jnp.broadcast_to(first, rest.shape[1:])[None], rest]),
        u.range,
        u.tail,
    )


def _product(u: Interval, v: Interval) -> Interval:
    """Unlike an unbounded number, an unknown one is not cancelled by zero."""
    unknown = jnp.isnan(u.lo) | jnp.isnan(u.hi) | jnp.isnan(v.lo) | jnp.isnan(v.hi)
    return iv.where(unknown, Interval(jnp.nan, jnp.nan), iv.multiply(u, v))


def _convolve(u: Interval, v: Interval, length: int) -> Interval:
    """The first `length` coefficients of a product of polynomials."""
    if len(u.lo) > len(v.lo):
        u, v = v, u
    terms = len(u.lo)
    length = min(length, terms + len(v.lo) - 1)
    if terms == 1:
        return _product(u, _each(lambda end: end[:length], v))

    def shifts(end: Array) -> Array:
        wide = jnp.pad(end, [(terms, length)] + [(0, 0)] * (end.ndim - 1))
        return jnp.stack([wide[terms - j : terms - j + length] for j in range(terms)])

    return iv.total(_product(_each(lambda end: end[:, None], u), _each(shifts, v)), (0,))


class Taylor:
    """The `Series` of interval coefficients up to a fixed degree."""

    def __init__(self, order: int) -> None:
        self.order = order

    def _aligned(self, tails: Sequence[Interval | None], like: Sequence[Array]) -> list[Interval]:
        length = max((len(tail.lo) for tail in tails if tail is not None), default=1)
        return [
            _padded(_leading(iv.point(jnp.zeros_like(array))) if tail is None else tail, length)
            for tail, array in zip(tails, like, strict=True)
        ]

    def _solve(self, step: Callable[[State], State], start: State) -> State:
        """Picard iteration: each round makes one more degree right, from the lower ones alone."""
        if self.order == 1:
            return step(start)
        return lax.fori_loop(0, self.order, lambda _, state: step(state), start)

    def _solve_for(self, u: Jet, value: Interval, derivative: Callable[[Jet], Jet]) -> Interval:
        """The tail of w = g(u), where g'(u) = derivative(w)."""
        return self._solve(lambda tail: self.chain(u, derivative(Jet(value, tail))), self._zero(u))

    def _zero(self, u: Jet) -> Interval:
        return iv.point(jnp.zeros((self.order, *u.tail.lo.shape[1:]), u.tail.lo.dtype))

    def rearrange(
        self, move: Callable[..., Array], tails: Sequence[Interval | None], like: Sequence[Array]
    ) -> Interval:
        return _each(jax.vmap(move), *self._aligned(tails, like))

    def where(
        self, condition: Array, u: Interval | None, v: Interval | None, like: Array
    ) -> Interval:
        return iv.where(condition[None], *self._aligned([u, v], [like, like]))

    def smooth_where(self, smooth: Array, u: Interval | None, like: Array) -> Interval:
        tail = _padded(self._aligned([u], [like])[0], self.order)
        return iv.where(smooth[None], tail, Interval(jnp.nan, jnp.nan))

    def add(self, u: Interval, v: Interval) -> Interval:
        return iv.add(*self._aligned([u, v], [u.lo, v.lo]))

    def negate(self, u: Interval) -> Interval:
        return iv.negate(u)

    def total(self, u: Interval, axes: tuple[int, ...]) -> Interval:
        return iv.total(u, tuple(axis + 1 for axis in axes))

    def multiply(self, u: Jet, v: Jet) -> Interval:
        if u.tail is None:
            u, v = v, u
        if v.tail is None:
            return _product(u.tail, _leading(v.range))
        return _each(lambda end: end[1:], _convolve(_whole(u), _whole(v), self.order + 1))

    def chain(self, u: Jet, derivative: Jet) -> Interval:
        slope = _convolve(_product(u.tail, _degrees(u.tail)), _whole(derivative), self.order)
        return _product(slope, iv.reciprocal(_degrees(slope)))

    def exp(self, u: Jet, value: Interval) -> Interval:
        return self._solve_for(u, value, lambda w: w)

    def logistic(self, u: Jet, value: Interval, slope: Callable[[], Interval]) -> Interval:
        rest, first = iv.subtract(iv.constant(1, value.lo), value), slope()
        return self._solve_for(
            u, value, lambda w: Jet(first, self.multiply(w, Jet(rest, iv.negate(w.tail))))
        )

    def reciprocal(self, u: Jet, value: Interval) -> Interval:
        slope = iv.negate(iv.square(value))
        tail = self._solve_for(u, value, lambda w: Jet(slope, iv.negate(self.multiply(w, w))))
        return self.smooth_where(~iv.holds_zero(u.range), tail, value.lo)

    def power(self, u: Jet, value: Interval, exponent: Interval | float) -> Interval:
        if not isinstance(exponent, Interval):
            exponent = iv.around(exponent, value.lo)
        # w' = a w u' / u. Multiplying by u first would mix signs and lose tightness.
        inverse = iv.reciprocal(u.range)
        logarithm = self.chain(u, Jet(inverse, self.reciprocal(u, inverse)))
        return self.exp(Jet(value, _product(logarithm, _leading(exponent))), value)

    def wave(self, u: Jet, value: Interval, slope: Callable[[], Interval], sign: int) -> Interval:
        first = slope()

        def step(tails: tuple[Interval, Interval]) -> tuple[Interval, Interval]:
            turned = self.chain(u, Jet(value, tails[0]))
            return self.chain(u, Jet(first, tails[1])), turned if sign > 0 else iv.negate(turned)

        return self._solve(step, (self._zero(u), self._zero(u)))[0]

    def bounded(self, u: Jet, amplitude: Array) -> Interval:
        size = iv.magnitude(u.tail)
        return self.exp(Jet(u.range, Interval(-size, size)), Interval(-amplitude, amplitude))
