"""Sums, products and other reductions of Symbols, and the linear algebra made of them."""

import math
import string
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from batchquad.tracing import graph
from batchquad.tracing.from_numpy.context import obstacle
from batchquad.tracing.from_numpy.symbol import (
    RULES,
    Symbol,
    as_symbol,
    common_kind,
    implements,
    move,
    partwise,
    where,
)

_LOGICAL = (np.logical_and, np.logical_or, np.logical_xor)
_ASSOCIATIVE = (np.add, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logaddexp)
FEW = 64
"""The most entries to go through one at a time."""


def _axes(a: Symbol, axis: Any) -> tuple[int, ...]:
    if axis is None or (not a.ndim and axis in (0, -1)):
        return tuple(range(a.ndim))
    return normalize_axis_tuple(axis, a.ndim)


def _terms(ufunc: np.ufunc, a: Any, dtype: Any) -> Symbol:
    """In the kind of number that NumPy combines them in."""
    a = as_symbol(a)
    if ufunc in _LOGICAL:
        return a.as_kind("bool")
    if ufunc not in _ASSOCIATIVE or (dtype is not None and np.dtype(dtype).kind == "b"):
        raise obstacle(f"a reduction with {ufunc.__name__}")
    if dtype is not None:
        return a.astype(dtype)
    return a.as_kind(common_kind([a], "int" if ufunc in (np.add, np.multiply) else "bool"))


@implements("reduce")
def _reduce(
    ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False, **options: Any
) -> Any:
    a = _terms(ufunc, a, dtype)
    axes, initial = _axes(a, axis), options.pop("initial", None)
    if "where" in options and ufunc.identity is not None:
        a = where(options.pop("where"), a, as_symbol(ufunc.identity).as_kind(a.kind))
    if any(option is not None for option in options.values()):
        raise obstacle(f"a reduction with {', '.join(options)}")
    kept = tuple(size for k, size in enumerate(a.shape) if k not in axes)
    count = math.prod(a.shape[k] for k in axes)
    if ufunc is np.add:
        result = partwise(lambda node: graph.total(node, axes), a)
    elif not count:
        result = as_symbol(ufunc.reduce(np.zeros((0, *kept), a.dtype)))
    else:
        rows = move(lambda index: np.moveaxis(index, axes, range(len(axes))), a)
        rows, odd = rows.reshape(count, *kept), []
        while len(rows) > 1:  # In pairs, so that the nodes number the logarithm of the count.
            half = len(rows) // 2
            odd += [rows[-1]] * (len(rows) % 2)
            rows = ufunc(rows[:half], rows[half : 2 * half])
        result = reduce(ufunc, odd, rows[0])
    result = result if initial is None else ufunc(result, as_symbol(initial).as_kind(a.kind))
    return np.expand_dims(result, axes) if keepdims else result


@implements("accumulate")
def _accumulate(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None) -> Symbol:
    a = _terms(ufunc, a, dtype)
    a, axis = (np.ravel(a), 0) if axis is None else (a, axis)
    rows, step = np.moveaxis(a, axis, 0), 1
    while step < len(rows):  # Each row holds the `step` terms that end at it.
        rows, step = np.concatenate([rows[:step], ufunc(rows[:-step], rows[step:])]), 2 * step
    return np.moveaxis(rows, 0, axis)


def _over_all(rule: Any, ufunc: np.ufunc, a: Any, axis: Any = None, *args: Any, **rest: Any) -> Any:
    return rule(ufunc, a, axis, *args, **rest)


for _name, _ufunc in {
    **{"sum": "add", "prod": "multiply", "any": "logical_or", "all": "logical_and"},
    **{"max": "maximum", "amax": "maximum", "nanmax": "fmax"},
    **{"min": "minimum", "amin": "minimum", "nanmin": "fmin"},
}.items():
    RULES[getattr(np, _name)] = partial(_over_all, _reduce, getattr(np, _ufunc))
RULES[np.cumsum] = partial(_over_all, _accumulate, np.add)
RULES[np.cumprod] = partial(_over_all, _accumulate, np.multiply)
RULES[np.nansum] = lambda a, *args, **rest: np.sum(where(np.isnan(a), 0, a), *args, **rest)
RULES[np.trace] = lambda a, *args, **rest: np.sum(np.diagonal(a, *args, **rest), -1)


@implements(np.mean)
def _mean(a: Symbol, axis: Any = None, *, keepdims: bool = False) -> Symbol:
    return np.sum(a, axis, keepdims=keepdims) / math.prod(a.shape[k] for k in _axes(a, axis))


def _squared_modulus(a: Symbol) -> Symbol:
    return a**2 if a.imag_node is None else a.real**2 + a.imag**2


@implements(np.var)
def _variance(a: Symbol, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Symbol:
    squares = _squared_modulus(a - _mean(a, axis, keepdims=True))
    count = math.prod(a.shape[k] for k in _axes(a, axis))
    return np.sum(squares, axis, keepdims=keepdims) / max(count - ddof, 0)


RULES[np.std] = lambda *args, **options: np.sqrt(_variance(*args, **options))


@implements(np.linalg.norm)
def _norm(x: Symbol, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Symbol:
    x, options = x.as_kind(common_kind([x], "float")), {"axis": axis, "keepdims": keepdims}
    of_vectors = len(_axes(x, axis)) == 1
    if ord is None or ord == (2 if of_vectors else "fro"):
        return np.sqrt(np.sum(_squared_modulus(x), **options))
    if not of_vectors or ord == 0:
        raise obstacle(f"numpy.linalg.norm of order {ord}")
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), **options)
    return np.sum(abs(x) ** ord, **options) ** (1 / as_symbol(ord))


def _place_of_best(beats: np.ufunc, a: Any, axis: int | None = None) -> Any:
    """The first of equals, or the first that is undefined."""
    rows = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    if len(rows) > FEW:
        raise obstacle(f"numpy.argmax or argmin of more than {FEW} entries")
    best, place = rows[0], np.zeros_like(rows[0], int)
    for k in range(1, len(rows)):
        better = beats(rows[k], best) | (np.isnan(rows[k]) & ~np.isnan(best))
        best, place = where(better, rows[k], best), where(better, k, place)
    return place


RULES[np.argmax] = partial(_place_of_best, np.greater)
RULES[np.argmin] = partial(_place_of_best, np.less)


def _sum_of_products(factors: list[Any], axes: Any) -> Symbol:
    product = reduce(np.multiply, factors)
    return np.any(product, axes) if product.kind == "bool" else np.sum(product, axes)


@implements(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Symbol:
    a, b = as_symbol(a), as_symbol(b)
    of_a, of_b = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    of_a, of_b = normalize_axis_tuple(of_a, a.ndim), normalize_axis_tuple(of_b, b.ndim)
    if [a.shape[k] for k in of_a] != [b.shape[k] for k in of_b]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
    count = len(of_a)
    a, b = np.moveaxis(a, of_a, range(-count, 0)), np.moveaxis(b, of_b, range(count))
    summed = tuple(range(a.ndim - count, a.ndim))
    return _sum_of_products([a.reshape(a.shape + (1,) * (b.ndim - count)), b], summed)


def _dot(a: Any, b: Any, axis_of_b: int) -> Symbol:
    a, b = as_symbol(a), as_symbol(b)
    return _tensordot(a, b, (-1, max(axis_of_b, -b.ndim))) if a.ndim and b.ndim else a * b


RULES[np.dot] = partial(_dot, axis_of_b=-2)
RULES[np.inner] = partial(_dot, axis_of_b=-1)
RULES[np.outer] = lambda a, b: _tensordot(as_symbol(a).flatten(), as_symbol(b).flatten(), 0)
RULES[np.vdot] = lambda a, b: np.vecdot(as_symbol(a).flatten(), as_symbol(b).flatten())


@implements(np.matmul)
def _matmul(a: Symbol, b: Symbol) -> Symbol:
    if min(a.ndim, b.ndim) == 1:
        return _dot(a, b, -2)
    if min(a.ndim, b.ndim) == 0 or a.shape[-1] != b.shape[-2]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
    return _sum_of_products([a[..., None], b[..., None, :, :]], -2)


@implements(np.vecdot)
def _vecdot(a: Symbol, b: Symbol) -> Symbol:
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
    return _sum_of_products([a if a.imag_node is None else np.conj(a), b], -1)


@implements(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Symbol:
    if not isinstance(subscripts, str):
        raise obstacle("numpy.einsum with lists of axes")
    symbols = [as_symbol(operand) for operand in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    terms, dots = [], ""
    for term, symbol in zip(inputs.split(","), symbols, strict=True):
        letters = spare[: symbol.ndim - len(term) + 3][::-1] if "..." in term else ""
        terms.append(term.replace("...", letters))
        dots = max(dots, letters, key=len)
    output = output.replace("...", dots)
    order = "".join(dict.fromkeys(output + "".join(terms)))

    def aligned(term: str, index: np.ndarray) -> np.ndarray:
        index = np.einsum(f"{term}->{''.join(c for c in order if c in term)}", index)
        return np.expand_dims(index, [k for k, c in enumerate(order) if c not in term])

    factors = [move(partial(aligned, term), s) for term, s in zip(terms, symbols, strict=True)]
    return _sum_of_products(factors, tuple(range(len(output), len(order))))
