"""A rule on [0, 1], and its error from the integrand's size on discs (docs/proofs.md, "Rules")."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from batchquad.rules import Pair
from batchquad.rules.gauss import GaussRule
from batchquad.rules.layout import from_pair


@dataclass(frozen=True, eq=False)
class Rule:
    nodes: np.ndarray
    weights: np.ndarray
    radii: tuple[float, ...]
    factors: np.ndarray
    """The rule errs by at most each of these times the drift over discs of that radius."""
    amplification: float
    """Not below the sum of the weights' sizes."""


def ellipse(radius: np.ndarray) -> np.ndarray:
    """The parameter of the Bernstein ellipse about [0, 1] whose minor semi-axis is `radius`."""
    return 2 * radius + np.sqrt(1 + 4 * radius**2)


def on_ellipse(radius: np.ndarray) -> np.ndarray:
    """On that ellipse f is within this many drifts of its value at 1/2.

    Each point is within `radius` of [0, 1], along which |f'| <= drift / radius by Cauchy.
    """
    return 1 + 0.5 / radius


def gauss_factors(count: int | np.ndarray, radii: tuple[float, ...], axis: int = 0) -> np.ndarray:
    """Chebyshev coefficients are at most 2 M rho^-k. The rule is exact for odd k and for
    k < 2 count, and on [0, 1] errs by at most 1 + 1 / (k^2 - 1) <= 4/3 for the other T_k.
    """
    radius = np.reshape(radii, (-1, *[1] * (np.ndim(count) - 1 - axis)))
    rho = ellipse(radius)
    return 1.001 * on_ellipse(radius) * 8 / 3 * rho ** (-2.0 * count) / (1 - rho**-2)


@lru_cache(maxsize=128)
def gauss(count: int, radii: tuple[float, ...]) -> Rule:
    source = GaussRule(count, closed=False)
    return Rule(source.nodes, source.weights, radii, gauss_factors(count, radii), 1.001)


@lru_cache(maxsize=16)
def of_pair(pair: Pair) -> Rule:
    """A definite rule errs by its constant times f^(r) / r!, which is at most drift / radius^r."""
    scheme, radii = from_pair(pair), (0.25, 1.0, 4.0, 16.0)
    factors = 1.001 * scheme.constant / np.array(radii) ** scheme.order
    # The blend of the two rules' weights is itself rounded.
    return Rule(scheme.nodes, scheme.blended_weights, radii, factors, 2 * scheme.amplification)
