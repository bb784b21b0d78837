"""The sweeps, each with its exact answer. No integrator is told where a peak or a kink is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

RTOL = 1e-8
SIZE = 100_000


class Sweep(NamedTuple):
    formula: str
    f: Callable[..., Any]
    """Takes a namespace (NumPy, jax.numpy or math), then x and p."""
    b: float
    span: tuple[float, float]
    exact: Callable[[Any], Any]
    in_arb: Callable[..., Any] | None = None
    """Where Arb has to be asked to watch for branch cuts: takes x, p and its `analytic` flag."""

    def parameters(self, size: int = SIZE) -> np.ndarray:
        return np.sort(np.random.default_rng(0).uniform(*self.span, size))

    def relative_errors(self, p: np.ndarray, values: np.ndarray) -> np.ndarray:
        exact = self.exact(p.astype(np.longdouble))
        return np.abs((values - exact) / exact).astype(float)


def _distance(xp: Any, x: Any, p: Any) -> Any:
    return 1 / xp.sqrt(p * (1 + x) ** 3 + 1 - p)


def _exact_distance(p: np.ndarray) -> np.ndarray:
    """There is no elementary form, but 40 Gauss nodes err by far less than rounding."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return sum(w * _distance(np, (t + 1) / 2, p) for t, w in zip(nodes, weights, strict=True)) / 2


SWEEPS = {
    "cheap": Sweep(
        "exp(px)", lambda xp, x, p: xp.exp(p * x), 1, (0.1, 2), lambda p: np.expm1(p) / p
    ),
    "distance": Sweep(
        "1/sqrt(p(1+x)^3+1-p)",
        _distance,
        1,
        (0.1, 0.9),
        _exact_distance,
        lambda x, p, analytic: (p * (1 + x) ** 3 + 1 - p).rsqrt(analytic=analytic),
    ),
    "costly": Sweep(
        "exp(sin px) cos px + log(1+px) + tanh px",
        lambda xp, x, p: xp.exp(xp.sin(p * x)) * xp.cos(p * x) + xp.log(1 + p * x) + xp.tanh(p * x),
        1,
        (0.5, 3),
        lambda p: (np.expm1(np.sin(p)) + (1 + p) * np.log1p(p) - p + np.log(np.cosh(p))) / p,
        lambda x, p, analytic: (
            (p * x).sin().exp() * (p * x).cos()
            + (1 + p * x).log(analytic=analytic)
            + (p * x).tanh()
        ),
    ),
    "oscillating": Sweep(
        "exp(-3x) sin px",
        lambda xp, x, p: xp.exp(-3 * x) * xp.sin(p * x),
        1,
        (10, 100),
        lambda p: (p - np.exp(0 * p - 3) * (3 * np.sin(p) + p * np.cos(p))) / (p * p + 9),
    ),
    "peak": Sweep(
        "1/(1+(100(x-p))^2)",
        lambda xp, x, p: 1 / (1 + (100 * (x - p)) ** 2),
        1,
        (0.1, 0.9),
        lambda p: (np.arctan(100 * (1 - p)) + np.arctan(100 * p)) / 100,
    ),
    "kink": Sweep(
        "exp(abs(x-p))",
        lambda xp, x, p: xp.exp(abs(x - p)),
        1,
        (0.1, 0.9),
        lambda p: np.expm1(p) + np.expm1(1 - p),
        lambda x, p, analytic: (x - p).real_abs(analytic=analytic).exp(),
    ),
    "half line": Sweep(
        "x^2 exp(-px)",
        lambda xp, x, p: x**2 * xp.exp(-p * x),
        math.inf,
        (0.5, 3),
        lambda p: 2 / p**3,
    ),
}
