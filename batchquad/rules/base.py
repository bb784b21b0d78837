"""What every definite rule offers, whatever its nodes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from batchquad.rules.checks import whole_number

Floats = NDArray[np.float64]

MAX_PANELS = 64


def read_only(values: ArrayLike) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def piecewise_polynomial(knots: Floats, taylor: Floats, x: Floats) -> Floats:
    """Evaluate the function whose Taylor coefficients right of `knots[i]` are `taylor[i]`."""
    piece = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
    offset = x - knots[piece]
    value = np.zeros_like(offset)
    for coefficients in taylor.T[::-1]:
        value = value * offset + coefficients[piece]
    return value


@dataclass(frozen=True)
class Value:
    """An immutable object that is pickled by its fields, without the arrays it has cached."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


class Rule(Value, ABC):
    """A definite quadrature rule Q on [0, 1]: I - Q = error_constant * f^(order)(xi)."""

    n: int
    """Steps of the grid; for a Gauss or Lobatto rule, its number of nodes."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the rule's family."""

    @property
    @abstractmethod
    def order(self) -> int:
        """The derivative in the remainder. Polynomials of lower degree are integrated exactly."""

    @property
    @abstractmethod
    def error_constant(self) -> Fraction:
        """The exact integral of the Peano kernel."""

    @property
    def sign(self) -> int:
        """+1 for a positive definite rule, -1 for a negative definite one."""
        return 1 if self.error_constant > 0 else -1

    @property
    def nodes(self) -> Floats:
        """The ascending nodes in [0, 1], correctly rounded and read-only."""
        return self._arrays[0]

    @property
    def weights(self) -> Floats:
        """The weights of the nodes, correctly rounded and read-only."""
        return self._arrays[1]

    def peano_kernel(self, t: ArrayLike) -> Floats:
        """Return K(t), where I - Q is the integral of K f^(order). K is 0 outside [0, 1]."""
        t = np.asarray(t, dtype=np.float64)
        inside = (t > 0) & (t < 1)
        kernel = self._kernel(np.where(inside, t, 0.0))
        # The sign is proven, so a value of the other sign is rounding next to a zero.
        kernel = np.where(inside & (self.sign * kernel > 0), kernel, 0.0)
        return np.where(np.isnan(t), np.nan, kernel)[()]

    def kernel_masses(self, panels: int) -> Floats:
        """Return the integral of K over each of `panels` equal parts of [0, 1], within 1 ulp."""
        panels = whole_number("panels", panels, 1, MAX_PANELS)
        primitive = [self._kernel_primitive(Fraction(j, panels)) for j in range(panels + 1)]
        return np.array([float(primitive[j + 1] - primitive[j]) for j in range(panels)])

    def error_bound(self, max_derivative: ArrayLike, a: ArrayLike = 0, b: ArrayLike = 1) -> Floats:
        """Bound |I - Q| on [a, b], given that |f^(order)| <= `max_derivative` there.

        This is |error_constant| * max_derivative * |b - a|^(order + 1), rounded up. The arguments
        broadcast. The rounding of f and of the rule's sum is not included.
        """
        maximum, a, b = (np.asarray(x, dtype=np.float64) for x in (max_derivative, a, b))
        if not np.all(maximum >= 0):
            raise ValueError("max_derivative bounds an absolute value, so it must be 0 or more")
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            raise ValueError("a and b must be finite")
        power = self.order + 1
        # More than the power + 4 roundings below can lose, the width's being raised to the power.
        allowance = 1 + (power + 4) * np.finfo(np.float64).eps
        with np.errstate(all="ignore"):
            # Exponents are kept apart, so that no partial product underflows.
            width, width_exponent = np.frexp(np.abs(b - a))
            size, size_exponent = np.frexp(maximum)
            mantissa = float(abs(self.error_constant)) * allowance * size * width**power
            bound = np.nextafter(np.ldexp(mantissa, size_exponent + power * width_exponent), np.inf)
        return np.where((maximum == 0) | (a == b), 0.0, bound)[()]

    def __repr__(self) -> str:
        return f"rule({self.name!r}, n={self.n})"

    @property
    @abstractmethod
    def _arrays(self) -> tuple[Floats, Floats]:
        """The nodes and the weights."""

    @abstractmethod
    def _kernel(self, t: Floats) -> Floats:
        """K(t) for t in [0, 1)."""

    @abstractmethod
    def _kernel_primitive(self, t: Fraction) -> Fraction:
        """An antiderivative of K, exact or with digits to spare for any cancellation."""
