"""Bessel functions of orders 0 and 1, from Chebyshev series (DLMF 10.8, 10.17, 10.31, 10.40)."""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
from flint import arb
from jax import Array, lax

from batchquad.special.bessel_orders import iv, ive, jv, times_exp
from batchquad.special.dispatch import special
from batchquad.special.fits import fit

_FAR = 4  # Where J and Y change from series in x**2 to Hankel's form.


@cache
def _ordinary(n: int) -> Callable[[Array], tuple[Array, Array]]:
    """J_n and Y_n at x >= 0."""

    def regular_part(x: arb) -> arb:
        return (x.bessel_y(n) - 2 / arb.pi() * x.log() * x.bessel_j(n)) * x**n

    def hankel(x: arb) -> tuple[arb, arb]:
        """p and q, where sqrt(x) (J + iY) = (p + iq/x) exp(ix) (1 - i) (-i)**n."""
        sin, cos = (x - (2 * n + 1) * arb.pi() / 4).sin_cos()
        j, y = (x / 2).sqrt() * x.bessel_j(n), (x / 2).sqrt() * x.bessel_y(n)
        return j * cos + y * sin, x * (y * cos - j * sin)

    near_j = fit(lambda u: (_FAR * u.sqrt()).bessel_j(n) / (_FAR * u.sqrt()) ** n)
    near_y = fit(lambda u: regular_part(_FAR * u.sqrt()))
    far_p = fit(lambda u: hankel(_FAR / u.sqrt())[0])
    far_q = fit(lambda u: hankel(_FAR / u.sqrt())[1])

    def both(x: Array) -> tuple[Array, Array]:
        is_near = x < _FAR
        near, far = jnp.minimum(x, _FAR), jnp.clip(x, _FAR, jnp.finfo(x.dtype).max)
        u = (near / _FAR) ** 2
        j = near_j(u) * near**n
        y = near_y(u) / near**n + 2 / math.pi * j * jnp.log(jnp.where(j == 0, 1, near))
        u, sin, cos = (_FAR / far) ** 2, jnp.sin(far), jnp.cos(far)
        p, q, root = far_p(u), far_q(u) / far, jnp.sqrt(x)
        cos, sin = (sin - cos, -sin - cos) if n else (sin + cos, sin - cos)
        return (
            jnp.where(is_near, j, (p * cos - q * sin) / root),
            jnp.where(is_near, y, (p * sin + q * cos) / root),
        )

    return both


@cache
def _scaled_k(n: int) -> Callable[[Array], Array]:
    def regular_part(x: arb) -> arb:
        return (x.bessel_k(n) + (-1) ** n * x.log() * x.bessel_i(n)) * x**n

    near_i = fit(lambda u: u.sqrt().bessel_i(n) / u.sqrt() ** n)
    near_k = fit(lambda u: regular_part(u.sqrt()))
    far_k = fit(lambda u: (1 / u).bessel_k(n, scaled=True) / u.sqrt())

    def scaled(x: Array) -> Array:
        near = jnp.minimum(x, 1)
        i = near_i(near**2) * (-near) ** n
        k = near_k(near**2) / near**n - i * jnp.log(jnp.where(i == 0, 1, near))
        return jnp.where(x < 1, k * jnp.exp(near), far_k(1 / jnp.maximum(x, 1)) / jnp.sqrt(x))

    return scaled


@special(lambda x: -j1(x))
def j0(x: Array) -> Array:
    """The Bessel function of the first kind of order 0."""
    return _ordinary(0)(abs(x))[0]


@special(lambda x: (j0(x) - jv(2, x)) / 2)
def j1(x: Array) -> Array:
    """The Bessel function of the first kind of order 1."""
    return jnp.sign(x) * _ordinary(1)(abs(x))[0]


@special(lambda x: -y1(x))
def y0(x: Array) -> Array:
    """The Bessel function of the second kind of order 0, for x >= 0."""
    return _ordinary(0)(x)[1]


@special(lambda x: y0(x) - y1(x) / x)
def y1(x: Array) -> Array:
    """The Bessel function of the second kind of order 1, for x >= 0."""
    return jnp.where(x < 0, jnp.nan, _ordinary(1)(abs(x))[1])


@special(lambda x: i1(x))
def i0(x: Array) -> Array:
    """The modified Bessel function of the first kind of order 0."""
    return times_exp(lax.bessel_i0e(x), abs(x))


@special(lambda x: (i0(x) + iv(2, x)) / 2)
def i1(x: Array) -> Array:
    """The modified Bessel function of the first kind of order 1."""
    return times_exp(lax.bessel_i1e(x), abs(x))


@special(lambda x: i1e(x) - jnp.sign(x) * i0e(x))
def i0e(x: Array) -> Array:
    """exp(-|x|) i0(x)."""
    return lax.bessel_i0e(x)


@special(lambda x: (i0e(x) + ive(2, x)) / 2 - jnp.sign(x) * i1e(x))
def i1e(x: Array) -> Array:
    """exp(-|x|) i1(x)."""
    return lax.bessel_i1e(x)


@special(lambda x: -k1(x))
def k0(x: Array) -> Array:
    """The modified Bessel function of the second kind of order 0, for x >= 0."""
    return _scaled_k(0)(x) * jnp.exp(-x)


@special(lambda x: -k0(x) - k1(x) / x)
def k1(x: Array) -> Array:
    """The modified Bessel function of the second kind of order 1, for x >= 0."""
    return k1e(x) * jnp.exp(-x)


@special(lambda x: k0e(x) - k1e(x))
def k0e(x: Array) -> Array:
    """exp(x) k0(x)."""
    return _scaled_k(0)(x)


@special(lambda x: k1e(x) - k0e(x) - k1e(x) / x)
def k1e(x: Array) -> Array:
    """exp(x) k1(x)."""
    return jnp.where(x < 0, jnp.nan, _scaled_k(1)(abs(x)))
