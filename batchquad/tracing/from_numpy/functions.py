"""NumPy's functions that copy entries, or that work entry by entry without being ufuncs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_numpy import complexes
from batchquad.tracing.from_numpy.context import current, obstacle
from batchquad.tracing.from_numpy.symbol import (
    RULES,
    Symbol,
    as_symbol,
    common_kind,
    holds_symbol,
    implements,
    move,
    partwise,
    where,
)


def _copying(function: Callable[..., Any], many: bool, a: Any, *args: Any, **options: Any) -> Any:
    if holds_symbol([args, *options.values()]) or {"out", "dtype"} & options.keys():
        raise obstacle(f"numpy.{function.__name__} with these arguments")
    if many:
        return move(lambda *index: function(index, *args, **options), *a)
    return move(lambda index: function(index, *args, **options), a)


for _name in (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "copy"),
    *("broadcast_to", "flip", "fliplr", "flipud", "roll", "tile", "repeat", "diagonal", "delete"),
    *("split", "array_split", "unstack", "matrix_transpose"),
):
    RULES[getattr(np, _name)] = partial(_copying, getattr(np, _name), False)
for _name in ("stack", "concatenate", "hstack", "vstack", "dstack", "column_stack"):
    RULES[getattr(np, _name)] = partial(_copying, getattr(np, _name), True)
for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays):
    RULES[_function] = partial(move, _function)


def _filled(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    a, value = as_symbol(a), as_symbol(fill_value)
    value = value.as_kind(a.kind) if dtype is None else value.astype(dtype)
    return np.broadcast_to(value, a.shape if shape is None else shape).copy()


def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Symbol:
    a, b = as_symbol(a), as_symbol(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _dtypes(*values: Any) -> list[Any]:
    return [value.dtype if isinstance(value, Symbol) else value for value in values]


RULES.update(
    {
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
        np.result_type: lambda *values: np.result_type(*_dtypes(*values)),
        np.iscomplexobj: lambda x: x.kind == "complex",
        np.isrealobj: lambda x: x.kind != "complex",
        np.real: lambda val: val.real,
        np.imag: lambda val: val.imag,
        np.astype: Symbol.astype,
        np.fix: np.trunc,
        np.isposinf: lambda x: x == np.inf,
        np.isneginf: lambda x: x == -np.inf,
        np.isclose: _is_close,
        np.full_like: _filled,
        np.zeros_like: lambda a, *args, **options: _filled(a, 0, *args, **options),
        np.ones_like: lambda a, *args, **options: _filled(a, 1, *args, **options),
        np.empty_like: lambda a, *args, **options: _filled(a, np.nan, *args, **options),
        np.append: lambda arr, values, axis=None: move(partial(np.append, axis=axis), arr, values),
    }
)


@implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Symbol:
    result = as_symbol(default)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Symbol:
    """The last condition that holds decides. The pieces must work entry by entry."""
    x = as_symbol(x)
    if x.size > 1:
        raise obstacle("numpy.piecewise of an array")
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [piece(x, *args, **options) if callable(piece) else piece for piece in funclist]
    default = values.pop() if len(values) == len(conditions) + 1 else 0
    return _select(conditions[::-1], values[::-1], default).as_kind(x.kind).reshape(x.shape)


@implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = as_symbol(a).copy()
    for ufunc, limit in zip((np.maximum, np.minimum) * 2, (a_min, a_max, min, max), strict=True):
        a = a if limit is None else ufunc(a, limit)
    return a


@implements(np.round, np.around)
def _round(a: Symbol, decimals: int = 0) -> Symbol:
    scale = 10 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return Symbol(rounded.real_node, kind=a.kind)


@implements(np.sinc)
def _sinc(x: Symbol) -> Symbol:
    if x.imag_node is None:
        return Symbol(graph.apply("sinc", graph.PI * x.real_node))
    return where(x == 0, 1, np.sin(Symbol(graph.PI) * x) / (Symbol(graph.PI) * x))


@implements(np.angle)
def _angle(z: Symbol, deg: bool = False) -> Any:
    angle = Symbol(complexes.angle(complexes.Complex(*z.parts)))
    return np.rad2deg(angle) if deg else angle


@implements(np.nan_to_num)
def _nan_to_num(x: Symbol, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Symbol:
    largest = np.finfo(current().dtype).max
    values = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]

    def replaced(node: graph.Node) -> graph.Node:
        part = Symbol(node)
        return _select([np.isnan(part), part == np.inf, part == -np.inf], values, part).real_node

    return x.copy() if x.kind in ("bool", "int") else partwise(replaced, x)


@implements(np.polyval)
def _polyval(p: Any, x: Any) -> Symbol:
    x, coefficients = as_symbol(x), as_symbol(p.coeffs if isinstance(p, np.poly1d) else p)
    result = np.zeros_like(x)  # From 0 x, as NumPy starts, only if nothing else would carry a NaN.
    for k, coefficient in enumerate(coefficients):
        result = result * x + coefficient if k or len(coefficients) == 1 else coefficient
    return result.as_kind(common_kind([x, result]))


@implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Symbol:
    rows = np.moveaxis(a, axis, 0)
    for _ in range(n):
        rows = rows[1:] != rows[:-1] if a.kind == "bool" else rows[1:] - rows[:-1]
    return np.moveaxis(rows, 0, axis)


@implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Symbol:
    y = move(lambda index: np.moveaxis(index, axis, -1), y)
    if x is not None:
        x = as_symbol(x)
        dx = _diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    elif as_symbol(dx).ndim:
        raise obstacle("numpy.trapezoid with an array for dx")
    return np.sum(dx * (y[..., 1:] + y[..., :-1]) / 2, -1)
