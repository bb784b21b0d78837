"""SciPy's piecewise polynomials as functions that can be traced."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from batchquad.tracing.from_numpy import Symbol, tables


@dataclass(frozen=True, eq=False)
class Spline:
    """A polynomial in x - knots[i] on each [knots[i], knots[i + 1]). Made by `spline`."""

    knots: np.ndarray
    coefficients: np.ndarray
    """[power, piece, *shape of a value], from the highest power down."""
    extrapolate: bool | str
    axis: int
    """Where the axes of x go among those of a value."""
    mirrored: bool = False
    """The pieces are those of -x, because SciPy's knots descended."""

    def __call__(self, x: Any) -> Any:
        knots, coefficients, jax = self.knots, self.coefficients, sys.modules.get("jax")
        xp: Any = np
        if jax and isinstance(x, jax.Array):
            xp, dtype = jax.numpy, jax.numpy.result_type(x, 1.0)
            number = xp.result_type(dtype, 1j) if coefficients.dtype.kind == "c" else dtype
            knots, coefficients = xp.asarray(knots, dtype), xp.asarray(coefficients, number)
        elif not isinstance(x, Symbol):
            x = np.asarray(x)
        x = -1.0 * x if self.mirrored else x
        if self.extrapolate == "periodic":
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        if isinstance(x, Symbol):
            piece, read = tables.search(knots[1:-1], x, "right"), tables.lookup
        else:
            piece, read = xp.searchsorted(knots[1:-1], x, side="right"), xp.take
        offset, shape = x - read(knots, piece), coefficients.shape[2:]
        components = []
        for component in np.ndindex(shape):
            first, *rest = (read(row, piece) for row in coefficients[:, :, *component])
            value = first if rest else xp.where(xp.isnan(x), np.nan, first)
            for coefficient in rest:
                value = value * offset + coefficient
            if not self.extrapolate:
                value = xp.where((x < knots[0]) | (x > knots[-1]), np.nan, value)
            components.append(value)
        if not shape:
            return components[0]
        values = xp.stack(components, -1).reshape(x.shape + shape)
        axes = tuple(range(x.ndim))
        return xp.moveaxis(values, axes, tuple(self.axis + k for k in axes))


def spline(s: Any) -> Spline:
    """Returns a SciPy piecewise polynomial as a function that can be traced and proven.

    The function takes NumPy and JAX arrays, can be differentiated by JAX, and can be pickled. It
    holds a copy of the pieces' coefficients in powers of x. A `BSpline` or `BPoly` is converted to
    those, which changes its values by rounding.

    Args:
        s: A `CubicSpline`, `PchipInterpolator`, `Akima1DInterpolator`, `PPoly`, `BPoly` or
            `BSpline`. Its `extrapolate` and `axis` are followed. Values may be arrays or complex.

    Returns:
        A function of x, to integrate or to call inside an integrand.

    Example:
        >>> from scipy.interpolate import CubicSpline
        >>> cube = bq.spline(CubicSpline([0, 1, 2, 3], [0, 1, 8, 27]))
        >>> print(cube([0.5, 1.5]).round(12))
        [0.125 3.375]
    """
    if isinstance(s, Spline):
        return s
    scipy: Any = sys.modules.get("scipy.interpolate")
    if scipy is None or not isinstance(s, scipy.PPoly | scipy.BPoly | scipy.BSpline):
        raise TypeError(
            f"s must be a SciPy CubicSpline, PchipInterpolator, Akima1DInterpolator, PPoly, BPoly "
            f"or BSpline, not {type(s).__name__}. Pass one, such as CubicSpline(x, y)."
        )
    if isinstance(s, scipy.BSpline):
        knots = np.unique(s.t[s.k : len(s.t) - s.k])
        taylor = [s(knots[:-1], nu=k) / math.factorial(k) for k in range(s.k, -1, -1)]
        coefficients = np.moveaxis(np.stack(taylor), s.axis + 1, 1)
    else:
        powers = s if isinstance(s, scipy.PPoly) else scipy.PPoly.from_bernstein_basis(s)
        knots, coefficients = np.array(powers.x), np.array(powers.c)
    mirrored = bool(knots[0] > knots[-1])
    if mirrored:
        knots = -knots
        coefficients[-2::-2] *= -1  # The odd powers.
    return Spline(knots, coefficients, s.extrapolate, s.axis, mirrored)
