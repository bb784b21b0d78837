"""Outward-rounded interval arithmetic.

An interval holds the exact result for every choice of points in its inputs, and also what the
machine computes from those points. An infinite end means "unbounded". A truth value is an
interval of bools: `lo` is "surely" and `hi` is "possibly".

XLA gives no control of the rounding mode and flushes subnormals, so each result is moved out by
epsilon times its size, which is at least one step, plus the smallest normal number.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from batchquad.result import Array


class Interval(NamedTuple):
    lo: Array
    hi: Array


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def largest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max)


def down(value: Array, steps: float = 1, slack: Any = None) -> Array:
    """A number not above anything that `steps` epsilons of error turn into `value`."""
    value = jnp.minimum(value, largest(value))  # What overflowed is only known to be large.
    slack = tiny(value) if slack is None else slack
    return value - (jnp.abs(value) * (steps * epsilon(value)) + slack)


def up(value: Array, steps: float = 1, slack: Any = None) -> Array:
    """A number not below anything that `steps` epsilons of error turn into `value`."""
    value = jnp.maximum(value, -largest(value))
    slack = tiny(value) if slack is None else slack
    return value + (jnp.abs(value) * (steps * epsilon(value)) + slack)


def point(value: Array) -> Interval:
    return Interval(value, value)


def constant(value: float, like: Array) -> Interval:
    """A number that the dtype of `like` holds exactly."""
    return point(jnp.asarray(value, like.dtype))


def around(value: float, like: Array) -> Interval:
    """A number known to an epsilon of the dtype of `like`, such as pi."""
    rounded = jnp.asarray(value, like.dtype)
    return Interval(down(rounded, 2), up(rounded, 2))


def is_subnormal(value: Array) -> Array:
    """Read from the bits, since arithmetic takes a subnormal for zero."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, f"uint{info.bits}") << 1
    return (bits != 0) & (bits < (1 << (info.nmant + 1)))


def given(value: Array) -> Interval:
    """An input, taken as it is."""
    flushed = is_subnormal(value)
    return Interval(jnp.where(flushed, -tiny(value), value), jnp.where(flushed, tiny(value), value))


def magnitude(u: Interval) -> Array:
    """The largest absolute value."""
    return jnp.maximum(-u.lo, u.hi)


def mignitude(u: Interval) -> Array:
    """The smallest absolute value."""
    return jnp.maximum(jnp.maximum(u.lo, -u.hi), 0)


def width(u: Interval) -> Array:
    return jnp.where(u.lo == u.hi, 0, up(u.hi - u.lo))


def holds_zero(u: Interval) -> Array:
    return ~((u.lo > 0) | (u.hi < 0))


def is_bounded(u: Interval) -> Array:
    return magnitude(u) < jnp.inf


def where(condition: Array, u: Interval, v: Interval) -> Interval:
    return Interval(jnp.where(condition, u.lo, v.lo), jnp.where(condition, u.hi, v.hi))


def hull(u: Interval, v: Interval) -> Interval:
    return Interval(jnp.minimum(u.lo, v.lo), jnp.maximum(u.hi, v.hi))


def intersect(u: Interval, v: Interval) -> Interval:
    """Of two enclosures of one quantity; an end that is NaN says nothing."""
    return Interval(jnp.fmax(u.lo, v.lo), jnp.fmin(u.hi, v.hi))


def clip(u: Interval, lo: Any, hi: Any) -> Interval:
    return Interval(jnp.clip(u.lo, lo, hi), jnp.clip(u.hi, lo, hi))


def negate(u: Interval) -> Interval:
    return Interval(-u.hi, -u.lo)


def absolute(u: Interval) -> Interval:
    return Interval(mignitude(u), magnitude(u))


def add(u: Interval, v: Interval) -> Interval:
    def slack(a: Array, b: Array) -> Array:
        # An exact zero stays one, so that sqrt(x - a) is defined from x = a on.
        return jnp.where(a == -b, jnp.zeros((), a.dtype), tiny(a))

    return Interval(
        down(u.lo + v.lo, slack=slack(u.lo, v.lo)), up(u.hi + v.hi, slack=slack(u.hi, v.hi))
    )


def subtract(u: Interval, v: Interval) -> Interval:
    return add(u, negate(v))


def _keep_sign(w: Interval, u: Interval, v: Interval) -> Interval:
    """Cut a product or quotient at zero where the signs of `u` and `v` decide its own.

    Zero times anything stays exactly zero, which the tail of cos(x) exp(-x) needs.
    """
    u_up, u_down, v_up, v_down = u.lo >= 0, u.hi <= 0, v.lo >= 0, v.hi <= 0
    return Interval(
        jnp.where((u_up | v_down) & (u_down | v_up), jnp.maximum(w.lo, 0), w.lo),
        jnp.where((u_up | v_up) & (u_down | v_down), jnp.minimum(w.hi, 0), w.hi),
    )


def multiply(u: Interval, v: Interval) -> Interval:
    ends_u, ends_v = (w[:1] if w.lo is w.hi else w for w in (u, v))
    # Zero times an unbounded number is zero.
    corners = [jnp.where((a == 0) | (b == 0), 0, a * b) for a in ends_u for b in ends_v]
    product = Interval(down(reduce(jnp.minimum, corners)), up(reduce(jnp.maximum, corners)))
    return _keep_sign(product, u, v)


def square(u: Interval) -> Interval:
    least, most = mignitude(u), magnitude(u)
    hi = up(most * most)
    # Keeping squares up to 1 there leaves sqrt(1 - u**2) defined.
    return Interval(
        jnp.maximum(down(least * least), 0), jnp.where(most <= 1, jnp.minimum(hi, most), hi)
    )


def reciprocal(u: Interval) -> Interval:
    """An end at zero is approached from inside."""
    lo = jnp.where((u.lo < 0) & (u.hi >= 0) | (u.hi == 0), -jnp.inf, down(1 / u.hi))
    hi = jnp.where((u.hi > 0) & (u.lo <= 0) | (u.lo == 0), jnp.inf, up(1 / u.lo))
    return Interval(
        jnp.where((u.lo >= 0) & (u.hi > 0), jnp.maximum(lo, 0), lo),
        jnp.where((u.hi <= 0) & (u.lo < 0), jnp.minimum(hi, 0), hi),
    )


def divide(u: Interval, v: Interval) -> Interval:
    return multiply(u, reciprocal(v))


def total(u: Interval, axes: tuple[int, ...]) -> Interval:
    """A sum in any order: n terms err by under n half-epsilons of the sum of their sizes."""
    count = u.lo.size // max(jnp.sum(u.lo, axes).size, 1)

    def slack(end: Array) -> Array:
        size = jnp.sum(jnp.abs(end), axes)
        return jnp.where(size == 0, 0, count * (size * epsilon(end) + tiny(end)))

    lo, hi = jnp.minimum(u.lo, largest(u.lo)), jnp.maximum(u.hi, -largest(u.hi))
    return Interval(
        down(jnp.sum(lo, axes), slack=slack(lo)), up(jnp.sum(hi, axes), slack=slack(hi))
    )


def _is_moderate(value: Array) -> Array:
    """Far enough from underflow and overflow for the tests of exactness below."""
    size = jnp.abs(value)
    return (size == 0) | ((size > tiny(value) ** 0.4) & (size < largest(value) ** 0.4))


def _is_short(value: Array) -> Array:
    """At most half the mantissa is used, so that a product of two such numbers is exact."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, f"uint{info.bits}")
    return _is_moderate(value) & (bits & ((1 << (info.nmant // 2 + 1)) - 1) == 0)


def _where_exact(exact: Array, value: Array, u: Interval, v: Interval, w: Interval) -> Interval:
    return where(exact & (u.lo == u.hi) & (v.lo == v.hi), point(value), w)


def tight_add(u: Interval, v: Interval) -> Interval:
    """As `add`, but a point when two points have an exact sum, such as an exponent `k - 1`."""
    a, b = lax.optimization_barrier((u.lo, v.lo))
    value = lax.optimization_barrier(a + b)
    # Subtracting the larger term from a sum is exact (Dekker).
    exact = (value - a == b) & (value - b == a) & _is_moderate(a) & _is_moderate(b)
    return _where_exact(exact, value, u, v, add(u, v))


def tight_multiply(u: Interval, v: Interval) -> Interval:
    """As `multiply`, but a point when two points have a product that is plainly exact."""
    a, b = u.lo, v.lo
    exact = (_is_short(a) & _is_short(b)) | (jnp.abs(a) == 1) | (jnp.abs(b) == 1)
    return _where_exact(exact, a * b, u, v, multiply(u, v))


def tight_divide(u: Interval, v: Interval) -> Interval:
    """As `divide`, but a point when two points have a quotient that is plainly exact."""
    value = lax.optimization_barrier(u.lo / v.lo)
    exact = _is_short(value) & _is_short(v.lo) & (value * v.lo == u.lo)
    exact &= u.lo * lax.optimization_barrier(1 / v.lo) == value  # XLA may compute it this way.
    return _where_exact(exact, value, u, v, divide(u, v))
