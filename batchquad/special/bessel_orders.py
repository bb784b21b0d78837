"""Bessel functions of any real order, by Temme's method (J. Comput. Phys. 19 (1975) 324).

K is found at an order in [-1/2, 1/2] and the next. At an imaginary argument that gives J and Y.
Recurrence carries them up to the order wanted, and a Wronskian gives the solution that it loses.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from batchquad.special.dispatch import special
from batchquad.special.fits import fit
from batchquad.tracing.from_numpy import Symbol, call_named

MAX_ORDER = 1000
"""Beyond this the result is NaN. The work grows with the largest order in an array."""

# The odd and even parts of 1 / Gamma(1 - mu), the first divided by mu, at u = 4 mu**2.
_ODD = fit(lambda u: ((1 - u.sqrt() / 2).rgamma() - (1 + u.sqrt() / 2).rgamma()) / u.sqrt())
_EVEN = fit(lambda u: ((1 - u.sqrt() / 2).rgamma() + (1 + u.sqrt() / 2).rgamma()) / 2)
_SINHC = fit(lambda u: u.sqrt().sinh() / u.sqrt())


def times_exp(factor: Array, x: Array) -> Array:
    """factor exp(x), which overflows only if the product does. exp(inf) outgrows the factor."""
    half = jnp.exp(x / 2)
    return jnp.where(jnp.isinf(half) & (factor == 0), half, factor * half * half)


def repeat(count: int, step: Any, state: Any, dtype: Any) -> Any:
    """Applies step(k, state) for k = count, ..., 1, with k a float."""
    return lax.fori_loop(0, count, lambda i, old: step(jnp.asarray(count - i, dtype), old), state)


def _k_near(mu: Array, x: Array, turn: complex) -> tuple[Array, Array]:
    """K_mu(z) and z K_(mu+1)(z) at z = turn x, for x <= 2, by Temme's series."""
    odd, even = _ODD(4 * mu**2), _EVEN(4 * mu**2)
    log = math.log(2) - jnp.log(x) + (0 if turn == 1 else 0.5j * math.pi)
    power, square = jnp.exp(mu * log), (mu * log) ** 2
    is_small = abs(square) < 1
    sinh = jnp.where(
        is_small,
        log * _SINHC(jnp.where(is_small, square, 0)),
        (power - 1 / power) / jnp.where(is_small, 1, 2 * mu),
    )
    p, q = power / (2 * (even - mu * odd)), 1 / (2 * power * (even + mu * odd))
    f = (odd * (power + 1 / power) / 2 + even * sinh) / (even**2 - (mu * odd) ** 2)

    def step(left: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        f, p, q, first, second = state
        k = 15 - left
        scale = (turn**2).real * x**2 / (4 * k * (k**2 - mu**2))
        f, p, q = (k * f + p + q) * scale, p * (scale * (k + mu)), q * (scale * (k - mu))
        return f, p, q, first + f, second + 2 * (p - k * f)

    return repeat(14, step, (f, p, q, f, 2 * p), x.dtype)[3:]


def _k_far(mu: Array, x: Array, turn: complex) -> tuple[Array, Array]:
    """The same times exp(z), for x >= 2, by Miller's recurrence for Tricomi's function."""
    z = turn * x

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio, total = state
        ratio = ((k - 0.5) ** 2 - mu**2) / k / (2 * (k + z) - (k + 1) * ratio)
        return ratio, ratio * (1 + total)

    count = (96 if turn == 1 else 176) // (1 if x.dtype.itemsize == 8 else 4)
    ratio, total = repeat(count, step, (jnp.zeros_like(z), jnp.zeros_like(z)), x.dtype)
    first = (math.pi / 2 / turn) ** 0.5 / jnp.sqrt(x) / (1 + total)
    return first, first * (z + mu + 0.5 - ratio)


def _raised(v: Array, x: Array, turn: complex) -> tuple[Array, Array]:
    """F_v(x) and x F_(v+1)(x) for v >= 0. F is exp(x) K if `turn` is 1, and J + iY if it is -i."""
    steps = jnp.round(jnp.where(v <= MAX_ORDER, v, 0))
    mu = jnp.where(v <= MAX_ORDER, v - steps, jnp.nan)
    small, large = jnp.minimum(x, 2), jnp.maximum(x, 2)
    near, far = jnp.stack(_k_near(mu, small, turn)), jnp.stack(_k_far(mu, large, turn))
    if turn == 1:
        pair = jnp.where(x < 2, near * jnp.exp(small)[None], far)
    else:  # DLMF 10.27.8. The parts are kept apart, since Y may overflow.
        pair = jnp.where(x < 2, near, far * lax.complex(jnp.cos(x), jnp.sin(x))[None])
        pair *= (-2j / math.pi * jnp.exp(-0.5j * math.pi * mu))[None]
        pair, x, mu = jnp.stack([pair.real, pair.imag], 1), x[None], mu[None]

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value = state[1] / x
        beyond = 2 * (mu + k.astype(x.dtype)) * value + (turn**2).real * x * state[0]
        beyond = jnp.where(jnp.isinf(value), value, beyond)
        return jnp.where(k <= steps, value, state[0]), jnp.where(k <= steps, beyond, state[1])

    steps = steps.astype(jnp.int32).reshape(mu.shape)
    return lax.fori_loop(jnp.int32(1), steps.max(initial=0) + 1, step, (pair[0], pair[1]))


def _cos_sin_pi(v: Array) -> tuple[Array, Array]:
    """cos(pi v) and sin(pi v), with exact zeros."""
    whole = jnp.round(v)
    sign, rest = 1 - 2 * (whole % 2), v - whole
    cos = jnp.where(abs(rest) < 0.25, jnp.cos(math.pi * rest), jnp.sin(math.pi * (0.5 - abs(rest))))
    return sign * cos, sign * jnp.sin(math.pi * rest)


def _times(weight: Array, value: Array) -> Array:
    return weight * jnp.where((weight == 0) & jnp.isinf(value), 0, value)


def _continued(v: Array, x: Array, value: Array) -> Array:
    """J or I from its value at |x|. It is real at x < 0 only for whole orders."""
    return jnp.where(x < 0, jnp.where(v % 1 == 0, 1 - 2 * (v % 2), jnp.nan) * value, value)


def _with_limits(v: Array, x: Array, value: Array, at_zero: Any) -> Array:
    limit = jnp.where(abs(v) <= MAX_ORDER, jnp.where(x == 0, at_zero, 0), jnp.nan)
    return jnp.where((x == 0) | (x == jnp.inf), limit, value)


def _ordinary(v: Array, x: Array) -> tuple[Array, Array]:
    """J_v and Y_v at x >= 0."""
    order = jnp.where(v < 0, -v, v)
    (j, y), (_, beyond) = _raised(order, x, -1j)
    low = jnp.minimum(x, order + 2)
    # x J_(v+1) / J_v by its continued fraction (DLMF 10.10.1), and the Wronskian (10.5.2).
    ratio = repeat(88, lambda k, r: low**2 / (2 * (order + k) - r), jnp.zeros_like(x), x.dtype)
    minimal = jnp.where(jnp.isinf(beyond), 0, 2 / math.pi / (ratio * y - beyond))
    j = _with_limits(v, x, jnp.where(x < jnp.maximum(order, 2), minimal, j), v == 0)
    y = _with_limits(v, x, y, -jnp.inf)
    cos, sin = _cos_sin_pi(jnp.where(v < 0, order, 0))  # DLMF 10.4.7
    return cos * j - _times(sin, y), sin * j + _times(cos, y)


@special(lambda v, x: (jv(v - 1, x) - jv(v + 1, x)) / 2)
def jv(v: Array, x: Array) -> Array:
    """The Bessel function of the first kind of real order v; for x < 0, of whole order."""
    return _continued(v, x, _ordinary(v, abs(x))[0])


@special(lambda v, x: (yv(v - 1, x) - yv(v + 1, x)) / 2)
def yv(v: Array, x: Array) -> Array:
    """The Bessel function of the second kind of real order v, for x >= 0."""
    return _ordinary(v, x)[1]


@special(lambda v, x: (ive(v - 1, x) + ive(v + 1, x)) / 2 - jnp.sign(x) * ive(v, x))
def ive(v: Array, x: Array) -> Array:
    """exp(-|x|) iv(v, x)."""
    order, size = jnp.where(v < 0, -v, v), abs(x)
    k, beyond = _raised(order, size, 1)

    def perron(n: Array, tail: Array) -> Array:
        return (2 * order + 2 * n + 1) * (size / (2 * order + 2 + n + 2 * size - tail))

    # I_(v+1) / I_v by Perron's continued fraction, and the Wronskian (DLMF 10.28.2).
    ratio = size / (2 * order + 2 + size - repeat(56, perron, jnp.zeros_like(x), x.dtype))
    i = _with_limits(v, size, jnp.where(jnp.isinf(k), 0, 1 / (beyond + size * ratio * k)), v == 0)
    k = _with_limits(v, size, _times(jnp.exp(-size), _times(jnp.exp(-size), k)), jnp.inf)
    sin = _cos_sin_pi(jnp.where(v < 0, order, 0))[1]  # DLMF 10.27.2
    return _continued(v, x, i + 2 / math.pi * _times(sin, k))


@special(lambda v, x: (iv(v - 1, x) + iv(v + 1, x)) / 2)
def iv(v: Array, x: Array) -> Array:
    """The modified Bessel function of the first kind of real order v; for x < 0, of whole order."""
    return times_exp(ive.__wrapped__(v, x), abs(x))  # type: ignore[attr-defined]


@special(lambda v, x: kve(v, x) - (kve(v - 1, x) + kve(v + 1, x)) / 2)
def kve(v: Array, x: Array) -> Array:
    """exp(x) kv(v, x)."""
    return _with_limits(v, x, _raised(abs(v), x, 1)[0], jnp.inf)


@special(lambda v, x: -(kv(v - 1, x) + kv(v + 1, x)) / 2)
def kv(v: Array, x: Array) -> Array:
    """The modified Bessel function of the second kind of real order v, for x >= 0."""
    return times_exp(kve.__wrapped__(v, x), -x)  # type: ignore[attr-defined]


def _spherical_slope(n: Any, x: Any) -> Any:
    """DLMF 10.51.2. At n = 0 the first term vanishes, whatever its order."""
    n = n // 1
    return (n * spherical_jn(abs(n - 1), x) - (n + 1) * spherical_jn(n + 1, x)) / (2 * n + 1)


@special(_spherical_slope)
def _spherical_jn(n: Array, x: Array) -> Array:
    n, size = jnp.floor(n), abs(x)
    value = _ordinary(n + 0.5, size)[0] * math.sqrt(math.pi / 2) / jnp.sqrt(size)
    # J underflows before j does. There the series' first term, x**n / (2n + 1)!!, is enough.
    first = size**n * jnp.exp(lax.lgamma(n + 1) - lax.lgamma(2 * n + 2) + n * math.log(2))
    value = jnp.where(size < jnp.finfo(x.dtype).eps, jnp.where(n == 0, 1, first), value)
    return jnp.where(n >= 0, _continued(n, x, value), jnp.nan)


def spherical_jn(n: Any, z: Any, derivative: bool = False) -> Any:
    """The spherical Bessel function of the first kind of whole order n >= 0, or its derivative."""
    if derivative:
        return _spherical_slope(n, z)
    if isinstance(n, Symbol) or isinstance(z, Symbol):  # SciPy's is no ufunc, so cannot be traced.
        return call_named("scipy.special.spherical_jn", n, z)
    return _spherical_jn(n, z)
