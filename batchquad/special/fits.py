"""Chebyshev series of smooth functions, computed with Arb when they are first used."""

import threading
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from flint import acb, arb, ctx
from jax import Array

_NODES = 64
_PRECISION = threading.Lock()  # Arb's precision is shared by all threads.


def fit(function: Callable[[arb], arb]) -> Callable[[Array], Array]:
    """The function on [0, 1], to a rounding error of its mean. It is not sampled at the ends."""

    @cache
    def coefficients(bits: int = 256) -> np.ndarray:
        with _PRECISION, ctx.workprec(bits):
            angles = [arb(2 * k + 1) / (2 * _NODES) for k in range(_NODES)]
            values = [function((1 + angle.cos_pi()) / 2) for angle in angles]
            spectrum = acb.dft(values + values[::-1])
            turned = [spectrum[k] * (acb(-k) / (2 * _NODES)).exp_pi_i() for k in range(_NODES)]
        if not all(term.real.rad() < 2.0**-70 for term in turned):
            return coefficients(2 * bits)
        return np.array([float(term.real) / _NODES for term in turned])

    def clenshaw(u: Array) -> Array:
        series = coefficients()
        needed = np.abs(series) > np.abs(series).max() * float(jnp.finfo(u.dtype).eps) / 16
        first, *middle, last = series[: np.flatnonzero(needed)[-1] + 1].tolist()
        twice = 4 * u - 2
        newer, older = last, 0.0
        for coefficient in reversed(middle):
            newer, older = twice * newer + (coefficient - older), newer
        return twice / 2 * newer + (first / 2 - older)

    return clenshaw
