"""From f to its program, and from f's arguments to the program's operands."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_numpy.context import Names, Tracing, tracing_context
from batchquad.tracing.from_numpy.stand_ins import StandIns
from batchquad.tracing.from_numpy.symbol import INDEX, Symbol, as_symbol, kind_of
from batchquad.tracing.graph import Node, Obstacle, Program

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "abs": np.abs, "sqrt": np.sqrt},
}


class _Hoisted(NamedTuple):
    """A call of a ufunc on parameters alone."""

    name: str
    ufunc: np.ufunc
    inputs: list[Symbol]


def _computed(symbol: Symbol, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The value of an input to a hoisted call, in double precision."""
    values: dict[Node, Any] = {}
    for node in graph.in_order(symbol.parts):
        args = [values[arg] for arg in node.args]
        if node.op in _ARITHMETIC:
            values[node] = _ARITHMETIC[node.op](*args)
        elif node.op == "power":
            values[node] = args[0] ** node.detail
        else:
            values[node] = operands[node.detail] if node.op == "operand" else node.detail
    real, *imag = np.broadcast_arrays(*(values[part] for part in symbol.parts))
    if imag:
        return np.stack([real, *imag], -1).view(complex)[..., 0]
    return real.astype(float if symbol.kind == "float" else "long")


def _parts(array: np.ndarray, is_complex: bool) -> list[np.ndarray]:
    return [np.real(array), np.imag(array)] if is_complex else [array]


@dataclass(frozen=True)
class NumPyTraced:
    program: Program
    dtype: np.dtype
    arg_dtypes: tuple[np.dtype, ...]
    hoisted: tuple[_Hoisted, ...]

    @property
    def as_computed(self) -> tuple[str, ...]:
        """The functions of parameters whose values are taken as their library computes them."""
        return tuple(dict.fromkeys(call.name for call in self.hoisted))

    def operands(self, values: Sequence[Any]) -> list[np.ndarray]:
        """The program's operands in the working precision, from f's arguments after x.

        Each is 0-d or [size], as the arguments are. A complex number gives two.
        """
        operands = [
            np.asarray(part, self.dtype)
            for value, dtype in zip(values, self.arg_dtypes, strict=True)
            for part in _parts(value, dtype.kind == "c")
        ]
        for _, ufunc, inputs in self.hoisted:
            doubles = [np.asarray(operand, float) for operand in operands]
            with np.errstate(all="ignore"):
                results = ufunc(*(_computed(symbol, doubles) for symbol in inputs))
                for result in results if ufunc.nout > 1 else [results]:
                    parts = _parts(result, np.iscomplexobj(result))
                    operands += [np.asarray(part, self.dtype) for part in parts]
        return operands


def _new_operand(dtype: np.dtype, made: list[Node]) -> Symbol:
    parts = [graph.operand(len(made) + k) for k in range(1 + (dtype.kind == "c"))]
    made += parts
    return Symbol(*parts, kind=kind_of(dtype))  # type: ignore[misc, arg-type]


def _hoist(
    calls: list[_Hoisted], made: list[Node], name: str, ufunc: np.ufunc, inputs: Sequence[Symbol]
) -> Any:
    """Operands for the call's results, if its inputs are plain arithmetic on scalar parameters."""
    nodes = graph.in_order(part for symbol in inputs for part in symbol.parts)
    plain = (*_ARITHMETIC, "power", "operand", "constant")
    if any(node.shape or node.op not in plain for node in nodes):
        return None
    types = {"bool": "long", "int": "long", "float": float, "complex": complex}
    results = ufunc(*(np.empty(0, types[symbol.kind]) for symbol in inputs))
    calls.append(_Hoisted(name, ufunc, [symbol.copy() for symbol in inputs]))
    if ufunc.nout == 1:
        return _new_operand(results.dtype, made)
    return tuple(_new_operand(result.dtype, made) for result in results)


def _culprit(error: Exception, tracing: Tracing) -> Obstacle | None:
    """What to blame, unless f would have raised the error on numbers too."""
    if tracing.obstacle is None and not tracing.made_objects:
        return None
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "").split(".")
        if module[0] == "scipy":  # The user knows this call, and not what it does inside.
            scope = frame.f_locals
            name = type(scope["self"]).__name__ if "self" in scope else frame.f_code.co_name
            name = getattr(scope.get("fun"), "__name__", name)  # Inside a decorator.
            return Obstacle(".".join([*module[:2], name]))
    return tracing.obstacle or Obstacle("a conversion to a NumPy array")


def trace(
    f: Callable[..., Any], variables: int, args: Sequence[Any], dtype: Any, names: Names
) -> NumPyTraced:
    """Traces f(*variables, *args), for scalar arguments of the dtypes `args`.

    Raises `Obstacle` for what has no node. Errors of f's own pass through.
    """
    try:
        return _traced(f, variables, args, dtype, names)
    except Obstacle as error:
        met = error
    for tables in (False, True):
        if tables and str(met) != INDEX:
            break
        try:
            return _traced(partial(StandIns(tables).call, f), variables, args, dtype, names)
        except Obstacle as error:
            met = error
        except Exception:  # f uses more of an array or a module than its stand-in has.
            break
    raise met


def _traced(
    f: Callable[..., Any], variables: int, args: Sequence[Any], dtype: Any, names: Names
) -> NumPyTraced:
    arg_dtypes, made, calls = tuple(map(np.dtype, args)), list[Node](), list[_Hoisted]()
    with tracing_context(dtype, names) as tracing:
        tracing.hoist = partial(_hoist, calls, made)
        symbols = [Symbol(graph.variable(k)) for k in range(variables)]
        symbols += [_new_operand(arg, made) for arg in arg_dtypes]
        try:
            value = as_symbol(f(*symbols))
        except Exception as error:
            culprit = _culprit(error, tracing)
            if culprit is None or culprit is error:
                raise
            raise culprit from error
    if tracing.obstacle:
        raise tracing.obstacle
    is_complex = value.imag_node is not None
    any_complex = is_complex or tracing.made_complex or any(arg.kind == "c" for arg in arg_dtypes)
    if tracing.made_objects and any_complex:
        # NumPy takes an array of objects to be real: its `.imag` is 0, whatever it holds.
        raise Obstacle("a conversion of complex numbers to a NumPy array")
    output = graph.stack(value.parts) if is_complex else value.real_node
    return NumPyTraced(Program(output, is_complex), tracing.dtype, arg_dtypes, tuple(calls))


def agrees(own: Any, lower: Any, upper: Any, dtype: Any) -> bool:
    """Whether f's own values at some points could be those of its program.

    `lower` and `upper` enclose the program's values there, or are both its computed values. A
    point where either side is not finite says nothing, unless one is NaN and the other a number.
    """
    own, lower, upper = map(np.asarray, (own, lower, upper))
    if own.shape != lower.shape or np.iscomplexobj(own) != np.iscomplexobj(lower):
        return False
    if (np.isfinite(own) & np.isnan(lower) | np.isnan(own) & np.isfinite(lower)).any():
        return False
    finite = np.isfinite(own) & np.isfinite(lower) & np.isfinite(upper)
    own, lower, upper = own[finite], lower[finite], upper[finite]
    slack = np.sqrt(np.finfo(dtype).eps) * np.maximum(abs(lower), abs(upper)) + np.finfo(dtype).tiny
    return all(
        ((part(lower) - slack <= part(own)) & (part(own) <= part(upper) + slack)).all()
        for part in (np.real, np.imag)
    )
