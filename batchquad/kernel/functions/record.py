"""All that the prover knows of one function. docs/proofs.md has the contract of each field."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply

FLUSHED = 8
"""Absolute allowance, in smallest normal numbers, for subnormals lost inside a function."""


class Accuracy(NamedTuple):
    """A computed value errs by at most `(relative * |value| + absolute) * epsilon`."""

    float64: float
    """The relative part in float64."""
    float32: float
    absolute: float = 0


@dataclass(frozen=True, eq=False)
class Function:
    """Either an `expansion`, or a `value` with all that is needed to bound it.

    Arguments come in the library's order. `domain`, `poles` and all that is about ends, roots and
    series speak of the argument numbered `place`; any others are orders or exponents.
    """

    name: str
    aliases: Sequence[str] = ()
    """Its names in the libraries, such as "numpy.exp", "scipy.special.erf" and "lax.erf"."""
    expansion: Callable[..., Any] | None = None
    """Nodes to a node: the function, exactly, in terms of others. Nothing below is then needed."""

    value: Callable[..., Array] = field(default=lambda m, *u: NotImplemented)
    """(engine, *arrays): the function in floating point, with NaN outside its domain."""
    accuracy: Mapping[str, Accuracy] = field(default_factory=dict)
    """Of `value`, for each engine's name: at least twice the worst error measured."""
    exact: Callable[..., Any] | None = None
    """(*`flint.arb`): the true value, for `check`. By default Arb's method of the same name."""
    samples: Sequence[Sequence[float]] = ()
    """Values of each argument for `check`, repeated as needed. By default spread over `domain`."""
    allowance: Callable[..., tuple[Any, Any]] | None = None
    """(engine, *intervals): further epsilons of error, relative and absolute, that vary with the
    arguments."""
    range: Callable[..., Interval] = field(default=lambda m, *u: NotImplemented)
    """(engine, *intervals within the domain): the least and greatest value, each as accurate as
    `value` is. The kernel rounds them outward, and takes a NaN for "unbounded"."""
    limits: tuple[float, float] = (-INF, INF)
    """No value, exact or computed, lies outside these."""
    drift: Callable[..., Array] = field(default=lambda m, value, *u: NotImplemented)
    """(engine, the result's interval, *bounds): bounds |g(u + d) - g(u)| for real u in their
    ranges and complex |d| up to their drifts. It is infinite or NaN unless g is analytic there.
    The kernel allows for the rounding of a short formula of positive terms."""
    relative: Callable[..., Array] | None = None
    """The same for |log(g(u + d) / g(u))|, where more can be said than `drift` implies."""
    uses_relative: bool = False
    """`drift` reads the `relative` of the argument at `place`. `relative` always may."""
    other_relatives: Sequence[int] = ()
    """The further arguments whose `relative` is read whenever that at `place` is."""
    place: int = -1
    domain: tuple[float, float] = (-INF, INF)
    """Outside this closed interval the function is undefined."""
    outside: Callable[..., tuple[Array, Array]] | None = None
    """(engine, *intervals): where it may be undefined and where it surely is, beyond `domain`."""
    poles: Sequence[float] | Callable[..., Array] = ()
    """Where it is infinite; or (engine, *intervals), which says whether it may be."""
    has_limits: bool = False
    """At an argument that is exactly infinite it has its limit, and is not undefined."""
    jumps: bool = False
    """It is discontinuous somewhere inside its domain."""
    singular: Sequence[float] = ()
    """The arguments at which it is not analytic. They become break points."""

    derivative: Callable[..., Sequence[Node]] | None = None
    """(the result's node, *nodes): the partial derivatives."""
    slope_at_zero: float | None = None
    """c > 0 such that g(z) = c z h(z), with h(0) = 1 and |h' / h| <= 1 for complex |z| <= 1/2."""
    forms: Callable[..., Sequence[Node]] | None = None
    """(*nodes): exactly equal expressions that show how it grows or decays; see `factor`. Where
    one is undefined or unbounded, it is passed over."""
    inverse: Callable[..., Sequence[Node]] | None = None
    """(level, *nodes): arguments at which it is exactly `level`, each undefined if it is not."""
    difference: Callable[..., Node] | None = None
    """(u0, d, *nodes): g(u0 + d) - g(u0), in a form that does not cancel for small d."""
    series: Callable[[Any], Any] | None = None
    """g of a `flint.fmpq_series`, exactly. It raises ValueError if the result is not rational."""
    over_argument: Callable[[Node], Node] | None = None
    """g(u) / u, continued through a zero of g at 0, if there is a better way than its `series`."""
    between: Callable[[Node, Node, Node], Node] | None = None
    """(u, v, u - v): g(u) - g(v), in a form that neither cancels nor overflows before that does."""
    minus: Mapping[float, Callable[..., Node]] = field(default_factory=dict)
    """For a level that g comes close to, (*nodes): g - level, in a form that does not cancel."""


def factor(enclose: Callable[..., Interval], *args: Node) -> Node:
    """For `forms`: a quantity that is only known to lie in `enclose(engine, *intervals)`.

    So erfc(u) is `exp(-u**2) * factor(...)`. The function rounds outward itself, gives (-inf, inf)
    where it knows nothing, and is defined once, at the top of a module.
    """
    return apply("factor", *args, detail=enclose)


def increasing(value: Callable[..., Array]) -> Callable[[Engine, Interval], Interval]:
    """The `range` of an increasing function."""
    return lambda m, u: Interval(value(m, u.lo), value(m, u.hi))


def decreasing(value: Callable[..., Array]) -> Callable[[Engine, Interval], Interval]:
    return lambda m, u: Interval(value(m, u.hi), value(m, u.lo))
