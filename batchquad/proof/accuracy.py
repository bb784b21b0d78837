"""How far the platform's elementary functions may stray: the one assumption of every proof.

Each allowance is at least twice the worst error measured with XLA on x86-64. The tests hold
every row against mpmath.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from batchquad.result import Array

FLUSHED = 8
"""Absolute allowance, in smallest normal numbers, for subnormals flushed inside a function."""


class Accuracy(NamedTuple):
    """An allowed error of `(relative * |value| + absolute) * epsilon`."""

    float64: float
    """The relative part in float64."""
    float32: float
    """The relative part in float32."""
    absolute: float = 0


ACCURACY = {
    "sqrt": Accuracy(1, 1),
    "rsqrt": Accuracy(3, 3),
    "cbrt": Accuracy(128, 20),
    "pow": Accuracy(4, 4),
    "exp": Accuracy(3, 5),
    "expm1": Accuracy(8, 8),
    "log": Accuracy(2, 3),
    "log1p": Accuracy(288, 6),
    "logistic": Accuracy(6, 6),
    "sin": Accuracy(2, 2),
    "cos": Accuracy(2, 2),
    "tan": Accuracy(3, 4),
    "asin": Accuracy(4, 4),
    "acos": Accuracy(4, 4),
    "atan": Accuracy(6, 6),
    "atan2": Accuracy(6, 6),
    "sinh": Accuracy(576, 40),
    "cosh": Accuracy(576, 40),
    "tanh": Accuracy(10, 10),
    "asinh": Accuracy(6, 6),
    "acosh": Accuracy(6, 6),
    "atanh": Accuracy(192, 6),
    "erf": Accuracy(4, 10),
    "erfc": Accuracy(1024, 80),
    "sinc": Accuracy(0, 0, absolute=4),
    # The rest have no rule in x, and may be applied to parameters only.
    "lgamma": Accuracy(32, 32, absolute=128),
    "digamma": Accuracy(32, 16, absolute=64),
    "other": Accuracy(4096, 32),
}


def _through_logarithms(*inputs: Array) -> Array:
    """The result is the exponential of a sum of terms such as a log x and lgamma(a)."""
    size = sum(jnp.abs(value) for value in inputs)
    return 256 + 16 * size * jnp.log(2 + size)


def _near_one(u: Array) -> Array:
    """The result comes from 1 - u**2, which cancels."""
    return 1 / (1 - jnp.abs(u))


EXTRA_EPSILONS: dict[str, Callable[..., Array]] = {
    "igamma": _through_logarithms,
    "igammac": _through_logarithms,
    "regularized_incomplete_beta": _through_logarithms,
    "erf_inv": _near_one,
}
"""Added to "other" for the operations on parameters whose error grows with their inputs."""

EXACT = frozenset({"copy", "rem", "sort", "top_k", "iota", "gather", "dynamic_slice", "nextafter"})
"""Operations on parameters that do not round."""


def allowed_error(function: str, value: Array) -> Array:
    """A bound on the error of a computed `value` of the function."""
    accuracy = ACCURACY[function]
    info = jnp.finfo(value.dtype)
    relative = accuracy.float64 if info.bits == 64 else accuracy.float32
    floor = max(accuracy.absolute * float(info.eps), FLUSHED * float(info.tiny))
    return jnp.abs(value) * (relative * float(info.eps)) + floor
