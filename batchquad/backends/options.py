"""The options of `enclose` and `integrate`, checked once, and the method that they select."""

import math
import numbers
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from batchquad.adaptive.prove import box_nodes
from batchquad.result import Goal, Ranges
from batchquad.rules import Pair, Rule, SameKind, gauss_lobatto, same_kind
from batchquad.rules import layout as schemes
from batchquad.rules.layout import Scheme

CHECKS = ("auto", "proof", "samples", "assume")
BACKENDS = ("jax", "numpy", "torch")

MAX_INTEGRALS = 2**30
"""In one call of `enclose`, counting each entry of an array-valued f."""
MAX_POINTS = 256
MAX_EVALS = 2**30
MAX_REFINED_NODES = 4096
DEFAULT_EVALS = 200_000
"""For one variable. Each further one makes it ten times as many."""

_DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-8}
_NESTED_SHARE = {"float32": 1 / 8, "float64": 1 / 32}
_SAMPLES_ORDER = {"float32": 8, "float64": 16}
"""Doubled in compiled code, where a node costs little beside a step."""

enclosing_rtol: ContextVar[float | None] = ContextVar("enclosing_rtol", default=None)
"""The rtol of the integral whose integrand is being run, which a nested one has to beat."""


def _tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    try:
        if isinstance(value, bool | str) or np.ndim(value) != 0:
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(
            f"{name} must be one plain number, not {type(value).__name__}. "
            f"Under jax.jit, close over it or make it a static argument."
        ) from None
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, such as 1e-8, not {value!r}.")
    return number


def _budget(value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"max_evals must be a whole number, such as 10_000, not {value!r}.")
    if not 1 <= float(value) <= MAX_EVALS:
        raise ValueError(f"max_evals must be from 1 to {MAX_EVALS}, not {value!r}.")
    return int(float(value))


def _dtype_name(value: Any) -> str | None:
    if value is None:
        return None
    try:
        name = np.dtype(value).name
    except TypeError:
        name = str(value).rsplit(".", 1)[-1]  # As in torch.float32.
    if name not in _DEFAULT_RTOL:
        raise ValueError(
            f"dtype must be float32 or float64, not {value!r}. A complex f needs no complex dtype."
        )
    return name


@dataclass(frozen=True)
class Options:
    rtol: float | None = None
    atol: float | None = None
    pair: Pair | None = None
    check: str = "auto"
    max_evals: int | None = None
    dtype: Any = None
    backend: str | None = None
    sums: bool = True
    """Whether the two rules of a same-kind pair applied once are wanted too."""
    has_pole: bool = False
    """Whether the last break point is a pole, at which the principal value is taken."""
    log: bool = False
    ranges: Ranges = ()
    """Those of f's variables, if it has several. Only a proof can then compute its integral."""

    def __post_init__(self) -> None:
        checked = {
            "rtol": _tolerance("rtol", self.rtol),
            "atol": _tolerance("atol", self.atol),
            "max_evals": _budget(self.max_evals),
            "dtype": _dtype_name(self.dtype),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not (isinstance(self.check, str) and self.check in CHECKS):
            raise ValueError(f"check must be one of {', '.join(CHECKS)}, not {self.check!r}.")
        if self.backend is not None and self.backend not in BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {self.backend!r}.")
        if not isinstance(self.log, bool | np.bool_):
            raise TypeError(f"log must be True or False, not {self.log!r}.")
        if self.special and (self.pair is not None or self.check == "assume"):
            raise ValueError(
                f"{self.special} needs rules of its own, so it takes neither pair= nor "
                f"check='assume'. Leave those out."
            )
        if self.has_pole and self.log:
            raise ValueError(
                "pole= and log=True do not go together: f(x) / (x - pole) changes sign, so it has "
                "no logarithm. Return f itself."
            )
        if self.pair is not None and not isinstance(self.pair, Pair):
            got = "a single rule" if isinstance(self.pair, Rule) else repr(self.pair)
            raise TypeError(
                f"pair must come from bq.same_kind, bq.opposite_kind or bq.gauss_lobatto, such as "
                f"bq.same_kind('3.3.2', '3.3.1', n=32), but it is {got}. "
                f"bq.catalogue() lists the rules and pairs."
            )

    @property
    def special(self) -> str | None:
        """The option, if any, by which this is not the plain integral of f."""
        return "pole=" if self.has_pole else "log=True" if self.log else None

    @property
    def variables(self) -> int:
        return len(self.ranges) or 1

    @property
    def is_once(self) -> bool:
        return self.pair is not None and self.rtol is None and self.atol is None

    @property
    def has_sums(self) -> bool:
        return self.sums and self.is_once and isinstance(self.pair, SameKind)

    def goal(self, dtype: str) -> Goal:
        budget = self.max_evals or DEFAULT_EVALS * 10 ** (self.variables - 1)
        if self.rtol is not None or self.atol is not None:
            return Goal(self.rtol or 0.0, self.atol or 0.0, budget)
        outer = enclosing_rtol.get()
        rtol = _DEFAULT_RTOL[dtype]
        return Goal(rtol if outer is None else (outer or rtol) * _NESTED_SHARE[dtype], 0.0, budget)

    def scheme(self, check: str, dtype: str, points: int, compiled: bool = False) -> Scheme:
        """The rule for a `check` that is no longer "auto"."""
        if self.special and check != "proof":
            raise ValueError(f"{self.special} needs an f that can be proven, and check='auto'.")
        budget = (self.max_evals or MAX_EVALS) // (points + 1)
        pair = self.pair
        if pair is None and check == "proof":
            scheme = schemes.gauss(2 * box_nodes(dtype, self.variables, budget))
        elif pair is None and check == "samples":
            order = max(min(_SAMPLES_ORDER[dtype] * (1 + compiled), (budget - 3) // 2 * 2), 2)
            scheme = schemes.with_witnesses(gauss_lobatto(order=order))
        else:
            # What a caller can vouch for is the paper's fourth derivative.
            pair = pair or same_kind(n=32 if budget > 256 else 4)
            witnessed = check == "samples" and not self.is_once
            scheme = schemes.with_witnesses(pair) if witnessed else schemes.from_pair(pair)
        nodes = scheme.count
        if nodes > budget:
            raise ValueError(
                f"max_evals={self.max_evals} is less than one application of {scheme.name} to "
                f"each segment needs. Raise it to {nodes * (points + 1)} or more."
            )
        if nodes > MAX_REFINED_NODES and not self.is_once:
            raise ValueError(
                f"pair has {nodes} nodes, and refinement takes at most {MAX_REFINED_NODES}. "
                f"Use a smaller n, or give no tolerance to apply it once."
            )
        return scheme


class Method(NamedTuple):
    """How a call is computed."""

    check: str
    backend: str
    pair: str
    fallback: str | None
    """Why "auto" could not prove."""
    rtol: float | None
    atol: float | None
    max_evals: int | None
    shape: tuple[int, ...]
    """Of one value of f."""
    dtype: np.dtype
    pointwise: bool = False
    """Whether f is called on one point at a time."""

    @property
    def fallback_note(self) -> str:
        """The warning for a call that has a `fallback`."""
        note = f"Nothing is proven, because {self.fallback}. The bounds rest on samples"
        if self.pointwise:
            note += (
                ", and f is called one point at a time, which is slow. For speed and proofs write "
                "it with numpy or jax.numpy: np.exp for math.exp, np.where for if"
            )
        return f"{note}. Pass check='samples' to accept that."


def method_of(
    options: Options,
    check: str,
    backend: str,
    fallback: str | None,
    shape: tuple[int, ...],
    dtype: np.dtype,
    points: int,
) -> Method:
    real = np.finfo(dtype).dtype.name
    rtol, atol, max_evals = (
        (None, None, options.max_evals) if options.is_once else options.goal(real)
    )
    scheme = options.scheme(check, real, points, compiled=backend == "jax")
    return Method(check, backend, scheme.name, fallback, rtol, atol, max_evals, shape, dtype)
