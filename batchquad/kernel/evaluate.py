"""A graph in floating point, step by step as `analysis` assumes. Batch axes come last."""

import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.interval import whole_power
from batchquad.result import Array
from batchquad.tracing.graph import Node, Shape

_OPERATORS: dict[str, Callable[..., Array]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{"div": operator.truediv, "offset": operator.add},
}


@lru_cache(maxsize=256)
def _schedule(
    outputs: tuple[Node, ...], known: frozenset[Node], decided: tuple[tuple[Node, bool], ...] = ()
) -> list[tuple[Node, list[Node]]]:
    """A `select` whose condition is `decided` needs one branch alone."""
    done, order, waiting, truths = set(known), [], list(outputs), dict(decided)

    def needs(node: Node) -> Sequence[Node]:
        is_decided = node.op == "select" and node.args[0] in truths
        return [node.args[2 - truths[node.args[0]]]] if is_decided else node.args

    while waiting:
        if waiting[-1] not in done and (
            missing := [u for u in needs(waiting[-1]) if u not in done]
        ):
            waiting += missing[::-1]
        elif (node := waiting.pop()) not in done:
            done.add(node)
            order.append(node)
    last = {arg: node for node in order for arg in needs(node) if arg not in outputs}
    return [(node, [arg for arg in set(needs(node)) if last.get(arg) is node]) for node in order]


@lru_cache(maxsize=256)
def _conditions(outputs: tuple[Node, ...], known: frozenset[Node]) -> tuple[Node, ...]:
    """Those that choose between varying branches, and do not vary themselves."""
    selects = (u for u, _ in _schedule(outputs, known) if u.op == "select" and u.varies)
    return tuple(dict.fromkeys(u.args[0] for u in selects if not u.args[0].varies))


def steps(outputs: Sequence[Node], known: Collection[Node]) -> Iterator[tuple[Node, list[Node]]]:
    """The nodes to work out, each with those that are no longer needed after it."""
    return iter(_schedule(tuple(outputs), frozenset(known)))


def filled(m: Engine, array: Array, shape: Shape, batch_ndim: int) -> Array:
    """With all of a node's own axes at full length."""
    own = np.shape(array)
    full = (*shape, *((1,) * batch_ndim + own)[len(own) :])
    if own == full:
        return array
    return (
        m.xp.reshape(array, full)
        if math.prod(own) == math.prod(full)
        else m.xp.broadcast_to(array, full)
    )


def take(m: Engine, node: Node, arrays: Sequence[Array], batch_ndim: int) -> Array:
    """The operation "take", on one array for each argument."""
    xp, pairs = m.xp, zip(arrays, node.args, strict=True)
    rows = [filled(m, array, arg.shape, batch_ndim) for array, arg in pairs]
    rows = [xp.reshape(row, (-1, *row.shape[row.ndim - batch_ndim :])) for row in rows]
    if len(rows) > 1:
        batch = np.broadcast_shapes(*(row.shape[1:] for row in rows))
        rows = [xp.concat([xp.broadcast_to(row, (len(row), *batch)) for row in rows])]
    if not m.compiled and (entries := _as_slice(node)):
        return rows[0][entries].reshape(*node.shape, *rows[0].shape[1:])
    # JAX remembers the width that it gave an index array, even when its 64-bit mode has changed.
    return rows[0][node.detail.copy() if m.compiled else node.detail]


@lru_cache(maxsize=1024)
def _as_slice(node: Node) -> slice | None:
    """The entries that it takes, if they rise evenly and so need no copy."""
    index = node.detail.ravel()
    step = index[1] - index[0] if len(index) > 1 else 1
    is_even = len(index) and step > 0 and (np.diff(index) == step).all()
    return slice(index[0], index[-1] + 1, step) if is_even else None


def lookup(m: Engine, table: Array, index: Array) -> Array:
    """Entries of `table[entry, *batch]` at whole floats, which are clipped to it."""
    xp = m.xp
    index = xp.astype(xp.fmin(xp.fmax(index, 0), len(table) - 1), xp.int32)
    if table.size == len(table):
        return xp.take(xp.reshape(table, (-1,)), index)
    return table[(index, *np.indices(table.shape[1:], sparse=True))]


def search(m: Engine, table: Array, u: Array, side: str) -> Array:
    """The operation "search", in a table that may differ from row to row."""
    xp = m.xp
    if table.size == len(table):
        return xp.astype(xp.searchsorted(xp.reshape(table, (-1,)), u, side=side), m.dtype)
    count = xp.zeros_like(u)
    for bit in reversed(range(len(table).bit_length())):
        entry = lookup(m, table, count + (2**bit - 1))
        passed = ~(entry >= u) if side == "left" else ~(entry > u)
        count = xp.where(passed & (count + 2**bit <= len(table)), count + 2**bit, count)
    return count


def _step(m: Engine, node: Node, args: list[Array], batch_ndim: int) -> Array:
    xp, op = m.xp, node.op
    if op in _OPERATORS:
        return _OPERATORS[op](*args)
    if op in FUNCTIONS:
        return FUNCTIONS[op].value(m, *args)
    match op:
        case "constant" | "pi":
            value = np.asarray(np.pi if op == "pi" else node.detail)
            return m.array(value.reshape(node.shape + (1,) * batch_ndim))
        case "power":
            return whole_power(args[0], node.detail)
        case "max" | "min":
            return (xp.maximum if op == "max" else xp.minimum)(*args)
        case "floor":
            return xp.floor(*args)
        case "lt" | "le" | "eq":
            return xp.astype(getattr(operator, op)(*args), m.dtype)
        case "undefined":
            return xp.astype(xp.isnan(*args), m.dtype)
        case "select":
            holds = args[0] != 0
            if not m.compiled and (count := np.count_nonzero(holds)) in (0, holds.size):
                return args[1] if count else args[2]
            return xp.where(holds, *args[1:])
        case "take":
            return take(m, node, args, batch_ndim)
    whole = filled(m, args[0], node.args[0].shape, batch_ndim)
    if op == "sum":
        return xp.sum(whole, axis=node.detail)
    return search(m, whole, args[1], node.detail) if op == "search" else lookup(m, whole, args[1])


def run(
    m: Engine, outputs: Sequence[Node], known: Mapping[Node, Array], batch_ndim: int
) -> list[Array]:
    """The values of expanded nodes. An axis along which one does not vary may have length 1."""
    values: dict[Node, Any] = dict(known)
    outputs, leaves, truths = tuple(outputs), frozenset(known), dict[Node, bool]()
    if not m.compiled and (conditions := _conditions(outputs, leaves)):
        for node, flags in zip(conditions, run(m, conditions, known, batch_ndim), strict=True):
            values[node], count = flags, np.count_nonzero(flags)
            truths |= {node: bool(count)} if count in (0, flags.size) else {}
    for node, finished in _schedule(outputs, frozenset(values), tuple(truths.items())):
        if node.op == "select" and node.args[0] in truths:
            values[node] = values[node.args[2 - truths[node.args[0]]]]
        else:
            values[node] = m.keep(_step(m, node, [values[arg] for arg in node.args], batch_ndim))
        for arg in finished:
            del values[arg]
    return [filled(m, values[node], node.shape, batch_ndim) for node in outputs]


@lru_cache(maxsize=64)
def _expanded(outputs: tuple[Node, ...]) -> list[Node]:
    return expanded(outputs)


def evaluate(
    m: Engine, outputs: Sequence[Node], known: Mapping[Node, Array], batch_ndim: int
) -> list[Array]:
    """The values of any nodes, given those of the leaves as [*shape, *batch]."""
    with np.errstate(all="ignore"):
        known = {node: filled(m, value, node.shape, batch_ndim) for node, value in known.items()}
        return run(m, _expanded(tuple(outputs)), known, batch_ndim)
