"""Reading tables at places that are not known beforehand: interpolation, search and indexing."""

from typing import Any

import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_numpy import reals
from batchquad.tracing.from_numpy.context import obstacle
from batchquad.tracing.from_numpy.reductions import FEW
from batchquad.tracing.from_numpy.symbol import (
    Symbol,
    as_symbol,
    common_kind,
    holds_symbol,
    implements,
    move,
    partwise,
    real_node,
    where,
)
from batchquad.tracing.from_numpy.ufuncs import Masked, unmasked
from batchquad.tracing.graph import Node


def search(table: Any, u: Any, side: str) -> Node:
    """How many entries of an ascending table lie before u."""
    knots, node = real_node(table), real_node(u)
    if len(knots.shape) != 1 or side not in ("left", "right"):
        raise ValueError("a search needs a table with one axis, and side 'left' or 'right'")
    if knots.varies:
        raise obstacle("a table whose knots depend on the variable of integration")
    if knots.op == "constant" and not (knots.detail[:-1] <= knots.detail[1:]).all():
        raise obstacle("a table whose knots do not ascend")
    if knots.shape == (0,):
        return graph.broadcast(graph.ZERO, node.shape)
    return graph.search(knots, node, side)


def lookup(table: Any, index: Node) -> Symbol:
    """Entries of a table with one axis, at an index that is clipped to it."""
    table = as_symbol(table)
    if not table.varies and index.op != "constant":
        return partwise(lambda part: graph.lookup(part, index), table)
    if index.op == "constant":
        return table[np.clip(index.detail, 0, len(table) - 1).astype(int)]
    if len(table) > FEW:
        raise obstacle("a long table whose entries depend on the variable of integration")
    result: Any = np.broadcast_to(table[-1], index.shape)
    for k in reversed(range(len(table) - 1)):
        result = where(Symbol(index) < k + 0.5, table[k], result)
    return result


@implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Symbol:
    count = Symbol(search(a, v, side), kind="int")
    return where(np.isnan(as_symbol(v)), len(a), count)  # NumPy sorts NaN last.


@implements(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Symbol:
    bins, side = as_symbol(bins), "left" if right else "right"
    if bins.real_node.op != "constant":
        raise obstacle("numpy.digitize with bins that are not constants")
    if bins.real_node.detail[0] > bins.real_node.detail[-1]:
        return len(bins) - _searchsorted(bins[::-1], x, side)
    return _searchsorted(bins, x, side)


def _one_period(xp: Symbol, fp: Symbol, period: Symbol) -> tuple[Symbol, Symbol]:
    """The table over [0, period], with a knot beyond each end."""
    if xp.real_node.op != "constant" or period.real_node.op != "constant":
        raise obstacle("numpy.interp with a period, on knots that are not constants")
    knots, length = xp.real_node.detail % period.real_node.detail, period.real_node.detail
    order = np.argsort(knots)
    knots = np.concatenate([knots[order[-1:]] - length, knots[order], knots[order[:1]] + length])
    return as_symbol(knots), fp[np.concatenate([order[-1:], order, order[:1]])]


@implements(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Symbol:
    x, xp, fp = as_symbol(x), as_symbol(xp), as_symbol(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("xp and fp must have one axis, of the same positive length")
    if any(node.op == "constant" and np.isinf(node.detail).any() for node in xp.parts + fp.parts):
        raise obstacle("numpy.interp on a table with infinite entries")
    fp = fp.as_kind(common_kind([fp], "float"))
    if period is not None:
        period = abs(as_symbol(period))
        x, (xp, fp), left, right = x % period, _one_period(xp, fp, period), None, None
    count, result = search(xp, x, "right"), fp[-1]
    if len(xp) > 1:
        # The tables are laid out by the count itself, which so meets no arithmetic.
        start = np.clip(np.arange(len(xp) + 1) - 1, 0, len(xp) - 2)
        near, far = xp[start], xp[start + 1]
        width = far - near
        if xp.real_node.op != "constant" or not np.diff(xp.real_node.detail).all():
            width = where(near < far, width, 1)  # A repeated knot is a jump, with no slope.
        slope = lookup((fp[start + 1] - fp[start]) / width, count)
        line = lookup(fp[start], count) + slope * (x - lookup(near, count))
        result = where(x >= xp[-1], result, line)
    if right is not None:
        result = where(x > xp[-1], right, result)
    return where(x < xp[0], fp[0] if left is None else left, result)


def _gather(a: Symbol, indices: list[Symbol], mode: str = "raise") -> Symbol:
    """`a[*indices]`. Where NumPy would raise an IndexError, the result is undefined."""
    if any(index.kind != "int" for index in indices) or len(indices) > a.ndim or not a.size:
        raise obstacle("an index that is not a whole number within the table")
    flat, inside = as_symbol(0), as_symbol(True)
    for index, size in zip(indices, a.shape, strict=False):
        if mode == "raise":
            inside = inside & (index >= -size) & (index < size)
            index = where(index < 0, index + size, index)
        elif mode == "wrap":
            index = index % size
        flat = flat * size + index
    rest = a.shape[len(indices) :]
    columns = a.reshape(-1, int(np.prod(rest))).T
    if len(columns) > FEW:
        raise obstacle(f"indexing that takes more than {FEW} entries at once")
    entries = [
        where(inside, lookup(column, flat.real_node), Symbol(reals.NAN, kind=a.kind))
        for column in columns
    ]
    return move(lambda *index: np.stack(index, -1).reshape(flat.shape + rest), *entries)


@implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Symbol:
    if not holds_symbol(indices):
        return move(lambda index: np.take(index, indices, axis, mode=mode), a)  # type: ignore[call-overload]
    a, index = as_symbol(a), as_symbol(indices)
    a, axis = (a.flatten(), 0) if axis is None else (a, range(a.ndim)[axis])
    result: Any = _gather(np.moveaxis(a, axis, 0), [index], mode)
    return np.moveaxis(result, range(index.ndim), range(axis, axis + index.ndim))


def _is_mask(a: Symbol, key: Any) -> bool:
    return isinstance(key, Symbol) and key.kind == "bool" and key.shape == a.shape


@implements("getitem")
def _getitem(a: Symbol, key: Any) -> Symbol | Masked:
    if _is_mask(a, key):
        return Masked(a.copy(), key.real_node)
    keys = list(key) if isinstance(key, tuple) else [key]
    if len(keys) == 2 and keys[0] is ...:
        return _take(a, keys[1], -1)
    while isinstance(keys[-1], slice) and keys[-1] == slice(None):
        keys.pop()
    if all(isinstance(k, slice) and k == slice(None) for k in keys[:-1]):
        return _take(a, keys[-1], len(keys) - 1)
    return _gather(a, [as_symbol(k) for k in keys])


@implements("setitem")
def _after_writing(a: Symbol, key: Any, value: Any) -> Symbol:
    if not _is_mask(a, key):
        raise obstacle("writing at an index that is not a constant")
    return where(key, unmasked(value, key.real_node).as_kind(a.kind), a)
