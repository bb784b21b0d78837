"""One set of names in NumPy, JAX and Arb, so that a formula is written once and run in each."""

import bisect
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from flint import arb
from jax import lax
from scipy.interpolate import CubicHermiteSpline

import batchquad as bq

KNOTS = [-1.0, -0.5, -0.25, 0.25, 0.75, 1.0]
HEIGHTS = [0.5, -1.0, 0.75, 0.125, 1.0, -0.25]
SLOPES = [0.0, *(np.diff(HEIGHTS) / np.diff(KNOTS)).tolist(), 0.0]
# Its data are so short that its coefficients are exact in both dtypes.
_SPLINE = CubicHermiteSpline(np.linspace(-1, 1, 17), *(np.arange(34).reshape(2, 17) ** 2 % 7 / 8))

_SAME = ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
_SPECIAL = (
    "j0",
    "j1",
    "y0",
    "y1",
    "i0",
    "i1",
    "k0",
    "k1",
    "erfcx",
    "dawsn",
    "ndtr",
    "expi",
    "exp1",
)


def _library(xp, common, special, cond):
    def table(values, like):
        return xp.asarray(values, like.dtype)

    # NumPy cannot index an array of its own by a traced value, so there these are choices.
    def take(values, u, like=None):
        entries = table(values, u if like is None else like)
        if xp is jnp:
            return entries[u.astype(np.int32)]
        return np.select([u < n + 1 for n in range(len(values))], list(entries))

    def lookup(u, knots, values):
        return take(values, xp.searchsorted(table(knots, u), u), u)

    return SimpleNamespace(
        **{name: getattr(xp, name) for name in (*_SAME, "floor", "ceil", "round", "sign", "mod")},
        **{name: getattr(xp, name) for name in ("cbrt", "sinc", "power", "where", "stack")},
        **{f"a{name}": getattr(xp, f"arc{name}") for name in _INVERSES},
        **{name: getattr(special, name) for name in _SPECIAL},
        **{name: getattr(common, name) for name in ("erf", "erfc", "gammaln", "digamma")},
        gammainc=lambda a, u: common.gammainc(table(a, u), u),
        logistic=common.expit,
        rsqrt=lambda u: 1 / xp.sqrt(u),
        max=xp.maximum,
        min=xp.minimum,
        pi=lambda like: 4 * xp.arctan(xp.ones_like(like)),
        cond=cond,
        table=table,
        real=lambda whole, like: whole.astype(like.dtype),
        take=take,
        interp=lambda u, *tables: xp.interp(u, *(table(t, u) for t in tables)),
        lookup=lookup,
        mixture=lambda g, weights, u: xp.sum(g(table(weights, u) * u)),
        spline=bq.spline(_SPLINE),
        spline_slope=bq.spline(_SPLINE.derivative()),
    )


LIBRARIES = {
    "numpy": _library(np, scipy.special, scipy.special, lambda c, u, v: np.where(c, u(), v())),
    "jax.numpy": _library(jnp, jax.scipy.special, bq.special, lax.cond),
}


def _interp(u, knots, heights):
    ramps = zip(knots, np.diff(SLOPES).tolist(), strict=True)
    return heights[0] + sum(bend * (u - knot).max(0) for knot, bend in ramps)


def _piecewise(spline, u):
    piece = min(max(bisect.bisect(spline.x.tolist(), u.mid()) - 1, 0), len(spline.x) - 2)
    terms = enumerate(spline.c[::-1, piece].tolist())
    return sum(c * (u - float(spline.x[piece])) ** k for k, c in terms if k) + float(
        spline.c[-1, piece]
    )


def _power(u, a):
    return u if u == 0 else u**a


ARB = SimpleNamespace(
    **{name: getattr(arb, name) for name in (*_SAME, "rsqrt", "erf", "erfc", "digamma")},
    **{name: getattr(arb, name) for name in ("floor", "ceil", "max", "min")},
    **{f"a{name}": getattr(arb, f"a{name}") for name in _INVERSES},
    **{
        f"{kind}{order}": partial(lambda name, n, u: getattr(u, name)(n), f"bessel_{kind}", order)
        for kind in "jyik"
        for order in (0, 1)
    },
    erfcx=lambda u: (u * u).exp() * u.erfc(),
    dawsn=lambda u: arb.pi().sqrt() / 2 * (-u * u).exp() * u.erfi(),
    ndtr=lambda u: (-u / arb(2).sqrt()).erfc() / 2,
    expi=arb.ei,
    exp1=lambda u: u.expint(1),
    gammaln=arb.lgamma,
    gammainc=lambda a, u: u.gamma_lower(a, regularized=1),
    cbrt=lambda u: u.root(3),
    logistic=lambda u: 1 / (1 + (-u).exp()),
    sinc=arb.sinc_pi,
    sign=arb.sgn,
    round=lambda u: (u + 0.5).floor(),
    mod=lambda u, v: u - v * (u / v).floor(),
    power=_power,
    where=lambda condition, u, v: arb(u if condition else v),
    cond=lambda condition, u, v: u() if condition else v(),
    real=lambda whole, like: arb(whole),
    take=lambda values, u, like=None: values[int(arb(u).floor().unique_fmpz())],
    interp=_interp,
    mixture=lambda g, weights, u: sum(g(weight * u) for weight in weights),
    spline=partial(_piecewise, _SPLINE),
)
