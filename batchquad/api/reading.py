"""Reading f with either tracer, and checking that what was read is what f computes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.api.hosts import see_through, tracing_with
from batchquad.api.plain import own_arithmetic
from batchquad.api.probes import Probe, own_value
from batchquad.backends.calling.nested import setting
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import coefficients
from batchquad.kernel.bound import given
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import ALIASES, expanded
from batchquad.result import Array
from batchquad.tracing import from_numpy, graph
from batchquad.tracing.from_jax.jaxpr import is_tracing
from batchquad.tracing.from_jax.traced import Traced, trace
from batchquad.tracing.from_numpy.context import current
from batchquad.tracing.graph import Obstacle, Program

_NO_OPERATORS = (np.exp, np.expm1, np.log, np.log1p, np.sin, np.cos, np.tanh, np.cosh, np.arctan)
"""Common ufuncs that no operator or method of an array calls."""


class Misreading(Obstacle):
    """What a tracer reads is not what f computes on numbers."""


class _Transparent(JaxEngine):
    """Puts no barriers between operations, so that the trace can be read and differentiated."""

    def keep(self, values: Any) -> Any:
        return values


class InJax(NamedTuple):
    traced: Traced
    consts: list[Array]
    """What f closes over. They follow its arguments among the operands."""


@dataclass(frozen=True)
class InNumPy:
    """What NumPy's tracer read, in the form that an `Integral` takes."""

    traced: from_numpy.NumPyTraced
    needs_numpy: bool
    """If true, f surely calls a function of NumPy's on x or a parameter, as JAX cannot.

    Asking JAX would take as long as a small integral."""

    calls_jax = False

    @property
    def program(self) -> Program:
        return self.traced.program

    def operands(
        self, values: Sequence[Array], swept: Sequence[bool], xp: Any
    ) -> tuple[list, list]:
        """Returns the program's operands, and which are swept. Whole numbers stay exact."""
        args, operands = values[: len(self.traced.arg_dtypes)], []
        for value in args:
            operands += [xp.real(value), xp.imag(value)] if value.dtype.kind == "c" else [value]
        operands = [x.astype(self.traced.dtype) if x.dtype == bool else x for x in operands]
        if self.traced.hoisted:
            operands += self.traced.operands(args)[len(operands) :]
        return operands, [bool(x.ndim) for x in operands]

    def values(self, engine: Any, xs: Sequence[Array], args: Sequence[Array]) -> Array:
        """Returns f at `xs`, which are 0-d or a batch. The batch's axis comes last."""
        x, (operands, _) = xs[0], self.operands(args, (), engine.xp)
        leaves = {graph.operand(k): value.astype(x.dtype) for k, value in enumerate(operands)}
        (value,) = evaluate(engine, [self.program.output], leaves | _variables(xs), x.ndim)
        value = engine.xp.broadcast_to(value, (*self.program.output.shape, *x.shape))
        return value[0] + 1j * value[1] if self.program.is_complex else value

    def holds(self, own: np.ndarray, probe: Probe) -> bool:
        """Whether a value of f is within the program's range, which allows for all rounding."""
        m, output = NumPyEngine(np.float64), self.program.output
        operands, _ = self.operands(list(map(np.asarray, probe.args)), (), np)
        leaves = {graph.operand(k): value for k, value in enumerate(operands)}
        leaves |= _variables((probe.x, *probe.inner))
        points = {u: m.array([[x]]) for u, x in leaves.items()}
        with np.errstate(all="ignore"):
            known = {leaf: given(m, x, x) for leaf, x in points.items()}
            span = coefficients.enclose(m, expanded([output])[0], known)
        lower, upper = (np.broadcast_to(end, (*output.shape, 1, 1))[..., 0, 0] for end in span)
        own = np.stack([own.real, own.imag]) if self.program.is_complex else own
        is_finite = np.isfinite([lower, upper]).all()
        return bool(is_finite) and from_numpy.agrees(own, lower, upper, self.traced.dtype)

    def in_jax(self, variables: int, types: Sequence[np.dtype]) -> InJax:
        """Returns the program as a function that JAX has traced, so can differentiate."""
        if self.traced.hoisted:
            raise Obstacle(self.traced.as_computed[0])
        engine = _Transparent(self.traced.dtype)

        def f(*inputs: Array) -> Array:
            return self.values(engine, [*map(jnp.asarray, inputs[:variables])], inputs[variables:])

        found = read_with_jax(f, variables, types)
        if isinstance(found, Exception):
            raise found
        return found


def _variables(values: Sequence[Any]) -> dict[graph.Node, Any]:
    return {graph.variable(axis): value for axis, value in enumerate(values)}


def read_with_jax(
    f: Callable[..., Any], variables: int, types: Sequence[np.dtype]
) -> InJax | Exception:
    """Returns f traced on scalars of these dtypes, or else the error that it raised."""
    failures: list[Exception] = []
    tracer = tracing_with.get() if is_tracing() else "jax"

    def guarded(*inputs: Array) -> Any:
        # An error that passes through JAX costs milliseconds of traceback filtering.
        try:
            with setting(tracing_with, tracer):
                return f(*inputs)
        except Exception as error:
            failures.append(error)
            return 0.0

    x, *args = (jax.ShapeDtypeStruct((), dtype) for dtype in types)
    try:
        found = InJax(*trace(guarded, (x,) * variables, args))
    except TypeError as error:  # The value of f is of no use to JAX.
        return error
    return failures[0] if failures else found


def read_with_numpy(
    f: Callable[..., Any],
    variables: int,
    types: Sequence[np.dtype],
    probes: Sequence[Probe],
    runs_jax: bool = False,
) -> InNumPy | Exception:
    """Returns f traced on scalars of these dtypes, or else the error that stopped the trace.

    Unless it `runs_jax`, even `jnp.exp(1.0)` stops it. Running that would compile, and would round
    a constant that JAX's tracer reads exactly.
    """
    called: set[np.ufunc] = set()
    outcomes: list[InNumPy | Exception] = []

    @see_through
    def watched(*symbols: Any) -> Any:
        value = f(*symbols)
        called.update(ufunc for ufunc, *_ in current().results)
        return value

    def read() -> None:
        try:
            with setting(tracing_with, "numpy"):
                traced = from_numpy.trace(watched, variables, types[1:], types[0], ALIASES)
            outcomes.append(InNumPy(traced, not called.isdisjoint(_NO_OPERATORS)))
        except Exception as error:
            outcomes.append(error)

    read() if runs_jax else jax.eval_shape(read)
    (found,) = outcomes
    if isinstance(found, Exception):
        # JAX would take such an array for a plain one, and drop its unit or its mask.
        met = {f"a {kind.__module__}.{kind.__name__}" for kind in own_arithmetic()}
        return Misreading(str(found)) if str(found) in met else found
    if _agrees(f, found, types, probes):
        return found
    return Misreading("something that gives other values when it is traced")


def _agrees(
    f: Callable[..., Any], found: InNumPy, types: Sequence[np.dtype], probes: Sequence[Probe]
) -> bool:
    """Whether the program gives f's own values. Both are computed in double precision."""
    xs = list(np.array([(probe.x, *probe.inner) for probe in probes], np.float64).T)
    args = [np.array(column) for column in zip(*(probe.args for probe in probes), strict=True)]
    with np.errstate(all="ignore"):
        values = np.moveaxis(found.values(NumPyEngine(np.dtype(np.float64)), xs, args), -1, 0)
    for probe, value in zip(probes, values, strict=True):
        own = own_value(f, probe)
        if own is None or from_numpy.agrees(own, value, value, types[0]):
            continue
        # Beside a step, or after cancellation, two ways to round can differ by much.
        if not found.holds(own, probe):
            return False
    return True
