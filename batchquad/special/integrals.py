"""Error functions, exponential integrals and complete elliptic integrals."""

import math

import jax.numpy as jnp
import jax.scipy.special
from flint import arb
from jax import Array, lax

from batchquad.special.bessel_orders import repeat, times_exp
from batchquad.special.dispatch import special
from batchquad.special.fits import fit

_ROOT_PI, _ROOT_2 = math.sqrt(math.pi), math.sqrt(2)


def _exact_erfcx(x: arb) -> arb:
    return x.erfc() * (x * x).exp()


def _exact_dawsn(x: arb) -> arb:
    return x.erfi() * (-x * x).exp() * arb.pi().sqrt() / 2


_ERFCX = fit(lambda u: _exact_erfcx(4 / u - 4) * (4 / u - 3))
_DAWSN_NEAR = fit(lambda u: _exact_dawsn(4 * u) * (1 + 16 * u * u) / (4 * u))
_DAWSN_FAR = fit(lambda u: _exact_dawsn(4 / u.sqrt()) * 4 / u.sqrt())
# Ei(x) - log|x| on [-1, 1], and x exp(-x) Ei(x) on the rest of the line.
_EI_NEAR = fit(lambda u: (2 * u - 1).ei() - abs(2 * u - 1).log())
_EI_BELOW = fit(lambda u: -(-1 / u).ei() * (1 / u).exp() / u)
_EI_MIDDLE = fit(lambda u: (16**u).ei() * (-(16**u)).exp() * 16**u)
_EI_ABOVE = fit(lambda u: (16 / u).ei() * (-16 / u).exp() * 16 / u)


@special(lambda x: 2 * x * erfcx(x) - 2 / _ROOT_PI)
def erfcx(x: Array) -> Array:
    """exp(x**2) erfc(x)."""
    value = _ERFCX(4 / (4 + abs(x))) / (1 + abs(x))
    return jnp.where(x < 0, 2 * jnp.exp(jnp.minimum(x, 0) ** 2) - value, value)


@special(lambda x: 1 - 2 * x * dawsn(x))
def dawsn(x: Array) -> Array:
    """Dawson's integral: exp(-x**2) times the integral of exp(t**2) from 0 to x."""
    near, far = jnp.clip(x, -4, 4), jnp.where(abs(x) < 4, 4, x)
    inner = _DAWSN_NEAR(abs(near) / 4) * near / (1 + near**2)
    return jnp.where(abs(x) < 4, inner, _DAWSN_FAR((4 / far) ** 2) / far)


@special(lambda x: _ROOT_2 / _ROOT_PI / erfcx(-x / _ROOT_2))
def log_ndtr(x: Array) -> Array:
    """The logarithm of the standard normal distribution function."""
    scaled = erfcx(abs(x) / _ROOT_2) / 2
    return jnp.where(x < 0, jnp.log(scaled) - x / 2 * x, jnp.log1p(-scaled * jnp.exp(-x / 2 * x)))


@special(lambda p: _ROOT_2 * _ROOT_PI * jnp.exp(ndtri(p) ** 2 / 2))
def ndtri(p: Array) -> Array:
    """The inverse of the standard normal distribution function."""
    return jnp.where((p < 0) | (p > 1), jnp.nan, jax.scipy.special.ndtri(p))


@special(lambda y: _ROOT_PI / 2 * jnp.exp(erfinv(y) ** 2))
def erfinv(y: Array) -> Array:
    """The inverse of erf. Unlike XLA's, it keeps its digits near 1 and -1."""
    outer = -jnp.sign(y) * ndtri((1 - abs(y)) / 2) / _ROOT_2
    return jnp.where(abs(y) < 0.5, lax.erf_inv(y), outer)


def _scaled_expi(x: Array) -> Array:
    """exp(-x) expi(x)."""
    near, size = jnp.clip(x, -1, 1), jnp.maximum(abs(x), 1)
    middle = _EI_MIDDLE(jnp.log(jnp.minimum(size, 16)) / math.log(16))
    above = jnp.where(x < 16, middle, _EI_ABOVE(16 / jnp.maximum(size, 16)))
    far = jnp.where(x < 0, -_EI_BELOW(1 / size), above) / size
    inner = (_EI_NEAR((near + 1) / 2) + jnp.log(abs(near))) * jnp.exp(-near)
    return jnp.where(abs(x) < 1, inner, far)


@special(lambda x: jnp.exp(x) / x)
def expi(x: Array) -> Array:
    """The exponential integral Ei."""
    return times_exp(_scaled_expi(x), x)


@special(lambda x: -jnp.exp(-x) / x)
def exp1(x: Array) -> Array:
    """The exponential integral E_1, for x >= 0."""
    return jnp.where(x < 0, jnp.nan, -_scaled_expi(-abs(x)) * jnp.exp(-x))


def _expn_slope(n: Array, x: Array) -> Array:
    return -jnp.where(n < 1, expn(0, x) * (1 + 1 / x), expn(abs(n - 1), x))


@special(_expn_slope)
def expn(n: Array, x: Array) -> Array:
    """The exponential integral E_n of whole order n >= 0, for x >= 0."""
    n, near, far = jnp.floor(n), jnp.minimum(x, 1), jnp.clip(x, 1, 1e30)
    far = jnp.where(n > 24, jnp.minimum(x, 1e30), far)

    def raised(left: Array, value: Array) -> Array:  # DLMF 8.19.12, which is stable for x <= 1.
        k = 24 - left
        return jnp.where(k < n, (1 - jnp.where(near == 0, 0, near * value)) / k, value)

    def fraction(k: Array, tail: Array) -> Array:  # The even part of DLMF 8.19.17.
        return k * (n + k - 1) / (far + n + 2 * k - tail)

    inner = repeat(23, raised, -_scaled_expi(-near), x.dtype)
    outer = 1 / (far + n - repeat(112, fraction, jnp.zeros_like(x), x.dtype))
    scaled = jnp.where(n == 0, 1 / abs(x), jnp.where((x < 1) & (n <= 24), inner, outer))
    return jnp.where((x >= 0) & (n >= 0), scaled * jnp.exp(-x), jnp.nan)


@special(lambda x: (jnp.sinc(x / math.pi), jnp.cos(x) / x))
def sici(x: Array) -> tuple[Array, Array]:
    """The sine and cosine integrals Si(x) and Ci(|x|)."""
    si, ci = jax.scipy.special.sici(abs(x))
    return jnp.sign(x) * si, ci


def _elliptic(p: Array) -> tuple[Array, Array]:
    """K and E at m = 1 - p, by the arithmetic-geometric mean (DLMF 19.8.5 and 19.8.6)."""

    def step(left: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, weight, total = state
        gap = jnp.where(abs(a - b) < 4 * jnp.finfo(p.dtype).eps * a, 0, (a - b) / 2)
        return (a + b) / 2, jnp.sqrt(a) * jnp.sqrt(b), 2 * weight, total - weight * gap**2

    one = jnp.ones_like(p)
    mean, _, _, total = repeat(13, step, (one, jnp.sqrt(p), one, (1 + p) / 2), p.dtype)
    k = jnp.where(p == 0, jnp.inf, math.pi / 2 / mean)
    return k, jnp.where(p == 0, 1, jnp.where(p == jnp.inf, p, k * total))


def _elliptic_slope(m: Array, p: Array, second_kind: bool) -> Array:
    """dK/dm or dE/dm (DLMF 19.4.1). Near m = 0, where these forms cancel, its series."""
    is_small = abs(m) < float(jnp.finfo(m.dtype).eps) ** (1 / 8)
    small, m, p = (
        jnp.where(is_small, m, 0),
        jnp.where(is_small, 0.5, m),
        jnp.where(is_small, 0.5, p),
    )
    series = jnp.zeros_like(m)
    for k in range(9, 0, -1):
        term = k * (math.comb(2 * k, k) / 4**k) ** 2 / (1 - 2 * k if second_kind else 1)
        series = series * small + math.pi / 2 * term
    closed = ((ellipe(m) if second_kind else ellipe(m) / p) - ellipkm1(p)) / (2 * m)
    return jnp.where(is_small, series, closed)


@special(lambda m: _elliptic_slope(m, 1 - m, False))
def ellipk(m: Array) -> Array:
    """The complete elliptic integral of the first kind, for a parameter m <= 1."""
    return _elliptic(1 - m)[0]


@special(lambda p: -_elliptic_slope(1 - p, p, False))
def ellipkm1(p: Array) -> Array:
    """ellipk(1 - p), without rounding 1 - p."""
    return _elliptic(p)[0]


@special(lambda m: _elliptic_slope(m, 1 - m, True))
def ellipe(m: Array) -> Array:
    """The complete elliptic integral of the second kind, for a parameter m <= 1."""
    return _elliptic(1 - m)[1]
