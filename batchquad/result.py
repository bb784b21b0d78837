"""What every layer hands upward: an enclosure and its two codes."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

Array: TypeAlias = Any
"""An array of any library that follows the array API."""

Ranges: TypeAlias = tuple[tuple[float, float], ...]
"""For each of several variables (0, 1), (0, inf) or (-inf, inf); empty for one variable."""


class _Code(IntEnum):
    @classmethod
    def _missing_(cls, value: Any) -> "_Code | None":
        """A 0-d array names a member too."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None


class Guarantee(_Code):
    """Why the bounds can be believed, from weakest to strongest. The codes are stored in files."""

    ESTIMATED = 0
    """No bounds; `error` is a careful guess."""
    CONDITIONAL = 1
    """The bounds hold if the pair's derivative keeps one sign on each piece."""
    PROVEN = 2
    """The exact integral lies between the bounds, rounding included."""


class Status(_Code):
    """Whether the tolerance was met, or why not. The codes are stored in files."""

    OK = 0
    BUDGET_SPENT = 1
    ROUNDING_FLOOR = 2
    NON_FINITE = 3
    DIVERGENT = 4

    @property
    def advice(self) -> str:
        """What the status means and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "nothing to do",
    Status.BUDGET_SPENT: (
        "raise max_evals, loosen rtol, or name the break points in points; an oscillating tail "
        "needs a phase that is linear in x, so substitute (u = x**2 in cos(x**2))"
    ),
    Status.ROUNDING_FLOOR: (
        "rounding allows no better: set atol if the integral is near zero, loosen rtol, "
        "or use float64; or a singular end or a tail may reach beyond the range of floats"
    ),
    Status.NON_FINITE: (
        "a value, a limit or a parameter is NaN or infinite: check the domain of f, "
        "return its logarithm with log=True if it overflows, or pass skipna=True for sampled data"
    ),
    Status.DIVERGENT: "it seems not to exist: if it does, name its singularities in points",
}


class Enclosure(NamedTuple):
    """Integrals with their bounds: an immutable pytree of arrays of one shape."""

    estimate: Array
    """The best value; it lies in `[lower, upper]`."""
    lower: Array
    """A lower bound, or `-inf` where nothing backs one."""
    upper: Array
    """An upper bound, or `+inf` where nothing backs one."""
    error: Array
    """A bound on `abs(integral - estimate)` where there are bounds, else an estimate of it."""
    guarantee: Array
    """Codes of `Guarantee` (int8)."""
    status: Array
    """Codes of `Status` (int8)."""
    evaluations: Array
    """Values of the integrand used (int32)."""


class IntegrationWarning(UserWarning):
    """Some integrals missed their tolerance, or could not be proven."""


class Goal(NamedTuple):
    """What the caller asked for. The tolerances may be traced."""

    rtol: Array
    atol: Array
    max_evals: Array


class SameKindSums(NamedTuple):
    """The two rules of a same-kind pair, and the paper's bounds on their errors."""

    fine: Array
    coarse: Array
    fine_bound: Array
    coarse_bound: Array
