"""A family of integrals: its formula, how its members are drawn and what their values are."""

import cmath
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

import batchquad as bq

Members = tuple[np.ndarray, ...]
"""One array for each parameter."""

_IN_ALL = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")
JAX = (
    {name: getattr(jnp, name) for name in (*_IN_ALL, "interp", "maximum", "prod", "real", "sinc")}
    | {name: getattr(jax.scipy.special, name) for name in ("expit", "gammainc")}
    | {name: getattr(bq.special, name) for name in ("erfcx", "j0", "j1", "k1")}
)
MATH = {name: getattr(math, name) for name in _IN_ALL} | {
    "maximum": max,
    "sinc": lambda x: math.sin(math.pi * x) / (math.pi * x),
}
CMATH = {name: getattr(cmath, name) for name in ("exp", "log", "sqrt")}


def written_in(names: dict[str, Any], f: Any) -> Callable[..., Any]:
    """Returns f as if its module had imported `names` in place of NumPy's and SciPy's."""
    return FunctionType(f.__code__, f.__globals__ | names)


def gauss(f: Callable[..., Any], edges: Any, count: int = 20) -> np.ndarray:
    """Returns Gauss's sum over the pieces between `edges`, which is [edge] or [edge, member]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    edges = np.reshape(edges, (len(edges), -1))
    half = np.diff(edges, axis=0) / 2
    terms = (w * half * f(edges[:-1] + half * (1 + t)) for t, w in zip(nodes, weights, strict=True))
    return sum(terms).sum(axis=0)


class Family(NamedTuple):
    kind: str
    f: Callable[..., Any]
    """Of the variables and the parameters, in NumPy and `scipy.special`."""
    limits: Callable[..., Any]
    """From the parameters: a pair, or for several variables the `ranges` of `bq.enclose_nd`."""
    ranges: list[tuple[Any, ...]]
    """Of each parameter, which is drawn evenly, or evenly in the logarithm if there is a "log"."""
    exact: Callable[..., Any] | None = None
    """The reference, from the parameters. Without it, that is Gauss's rule on `mesh`."""
    mesh: Callable[..., Any] | None = None
    """Edges, from the parameters; by default those of 64 equal pieces."""
    rtol: float = 1e-8
    # The rest is help for the peers, of which batchquad sees nothing.
    elementwise: Callable[..., Any] | None = None
    """f with no axis of its own, where it has one."""
    scalars: dict[str, Any] = MATH
    """The quickest functions of single numbers."""
    sort_by: int = 0
    """The parameter that moves the mesh most."""
    weight: tuple[str, Callable[..., Any]] | None = None
    """QUADPACK's weight, whose `wvar` is the first parameter, and the rest of the integrand."""
    finite: Callable[..., Any] | None = None
    """Limits that leave out a negligible part, for routines that cannot reach an end."""

    def draw(self, size: int, rng: np.random.Generator | None = None) -> Members:
        rng = rng or np.random.default_rng(0)
        return tuple(
            np.exp(rng.uniform(*np.log([lo, hi]), size)) if log else rng.uniform(lo, hi, size)
            for lo, hi, *log in self.ranges
        )

    def enclose(self, members: Members, f: Any = None, **options: Any) -> bq.Enclosure:
        """Returns batchquad's result, with no option but those that state the problem."""
        f, limits = f or self.f, self.limits(*members)
        options = {"rtol": self.rtol} | options
        if self.kind == "several":
            return bq.enclose_nd(f, limits, members, **options)
        pole = members[0] if self.kind == "pole" else None
        return bq.enclose(f, *limits, members, pole=pole, log=self.kind == "log", **options)

    def reference(self, members: Members) -> np.ndarray:
        """Returns the integrals, by no adaptive routine and nothing of batchquad's prover."""
        if self.exact:
            return self.exact(*members)
        edges = self.mesh(*members) if self.mesh else np.linspace(*self.limits(*members), 65)
        f = self.elementwise or self.f
        return gauss(lambda x: f(x, *members), edges, 6 if self.kind == "table" else 20)

    def errors(self, members: Members, values: Any, count: int = 200) -> np.ndarray:
        """Returns the relative errors of `count` evenly spread members; infinite for a NaN."""
        chosen = np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)
        exact = self.reference(tuple(p[chosen] for p in members))
        errors = np.abs(np.asarray(values)[chosen] - exact)
        errors = errors if self.kind == "log" else errors / np.abs(exact)
        return np.where(np.isnan(errors), np.inf, errors)
