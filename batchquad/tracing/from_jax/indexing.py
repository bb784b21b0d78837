"""JAX's primitives that copy entries, to places that are constants or are themselves Symbols."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from batchquad.tracing import graph
from batchquad.tracing.from_jax.jaxpr import Equation
from batchquad.tracing.from_numpy import Symbol, as_symbol, move
from batchquad.tracing.from_numpy.reductions import FEW
from batchquad.tracing.from_numpy.tables import lookup
from batchquad.tracing.graph import Obstacle, Shape

MAX_ENTRIES = 2**20
"""The most products in a dot product, and pairs of an entry and a place that it might go to."""


def _spread(u: Any, shape: Shape, broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, u.shape, strict=True))
    u = np.transpose(u, np.argsort(broadcast_dimensions).tolist())
    return np.broadcast_to(u.reshape([sizes.get(n, 1) for n in range(len(shape))]), shape)


def _slice(u: Any, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Any:
    return u[(*map(slice, start_indices, limit_indices, strides or [1] * u.ndim), ...)]


def _pad(u: Any, filler: Any, padding_config: Sequence[Shape]) -> Any:
    for axis, (low, high, gap) in enumerate(padding_config):
        rows = np.moveaxis(u, axis, 0)
        places = low + np.arange(len(rows)) * (gap + 1)
        size = low + high + len(rows) + max(len(rows) - 1, 0) * gap
        padded, kept = np.full((size, *rows.shape[1:]), filler), (places >= 0) & (places < size)
        padded[places[kept]] = rows[kept]
        u = np.moveaxis(padded, 0, axis)
    return u


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _spread,
    "reshape": lambda u, new_sizes, dimensions, **_: np.reshape(
        u if dimensions is None else u.transpose(dimensions), new_sizes
    ),
    "squeeze": lambda u, dimensions: np.squeeze(u, dimensions),
    "transpose": lambda u, permutation: u.transpose(permutation),
    "rev": lambda u, dimensions: np.flip(u, dimensions),
    "tile": lambda u, reps: np.tile(u, reps),
    "slice": _slice,
    "pad": _pad,
    "split": lambda u, sizes, axis: np.split(u, np.cumsum(sizes[:-1], dtype=int), axis),
    "unstack": lambda u, axis: list(np.moveaxis(u, axis, 0)),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
"""Each takes arrays of the places of its inputs' entries, and the primitive's parameters."""


def moved(equation: Equation, *inputs: Symbol) -> Any:
    return move(partial(MOVES[equation.name], **equation.params), *inputs)


def _plain(index: Symbol) -> Any:
    """A constant as a NumPy array, so that the same code works out where entries go at once."""
    node = index.real_node
    return np.clip(node.detail, -(2**62), 2**62).astype(int) if node.op == "constant" else index


def sharpened(whole: graph.Node) -> graph.Node:
    """A whole number, in a form whose range is a point again after rounded arithmetic."""
    is_rounded = whole.varies and whole.op in ("add", "sub", "mul", "power", "sum")
    return graph.apply("floor", whole + 0.5) if is_rounded else whole


def _corner(shape: Shape, window: Sequence[int], starts: dict[int, Any]) -> tuple[Any, Any]:
    """The flat place of a window shifted to lie within the array, and whether it lay there."""
    flat, inside = np.int64(0), np.True_
    for axis, start in starts.items():
        last = shape[axis] - window[axis]
        flat = flat + np.clip(start, 0, last) * math.prod(shape[axis + 1 :])
        inside = inside & (start > -0.5) & (start < last + 0.5)
    return flat, inside


def _shifted(corner: Any, shape: Shape, result: Shape, axes: dict[int, int]) -> Any:
    """The place of each entry, from its corner's. `axes` maps the result's axes to the array's."""
    grids = np.indices(result, sparse=True)
    steps = (grids[n] * math.prod(shape[axis + 1 :]) for n, axis in axes.items())
    offsets = sum(steps, np.zeros(result, int))
    return corner + offsets if np.any(offsets) else np.broadcast_to(corner, result)


def _window(shape: Shape, window: Shape, starts: Sequence[Symbol]) -> Any:
    corner, _ = _corner(shape, window, dict(enumerate(map(_plain, starts))))
    return _shifted(corner, shape, window, {n: n for n in range(len(shape))})


def _places(shape: Shape, indices: Symbol, result: Shape, numbers: Any) -> tuple[Any, Any]:
    """Follows a gather's dimension numbers, or a scatter's, which come in the same order."""
    window_axes, dropped, indexed, batch, index_batch = numbers
    outer = [n for n in range(len(result)) if n not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch)]
    sizes = {axis: result[n] for n, axis in zip(window_axes, spanned, strict=True)}
    starts = {axis: _plain(indices[..., n]) for n, axis in enumerate(indexed)}
    flat, inside = (
        _spread(np.broadcast_to(part, indices.shape[:-1]), result, outer)
        for part in _corner(shape, [sizes.get(axis, 1) for axis in range(len(shape))], starts)
    )
    axes = zip((*window_axes, *(outer[n] for n in index_batch)), (*spanned, *batch), strict=True)
    return _shifted(flat, shape, result, dict(axes)), inside


def _matches(flat: Symbol, size: int) -> Any:
    """Along a new last axis, whether the place is 0, 1, 2 and so on."""
    if flat.size * size > MAX_ENTRIES:
        raise Obstacle(f"indexing with more than {MAX_ENTRIES} pairs of entry and place")
    return abs(flat[..., None] - np.arange(size)) < 0.5


def _read(table: Symbol, flat: Any) -> Any:
    table = table.flatten()
    if not isinstance(flat, Symbol):
        return table[flat]
    if table.varies and table.size > FEW:
        return np.sum(np.where(_matches(flat, table.size), table, 0), -1)
    return lookup(table, sharpened(flat.real_node))


def _deposit(shape: Shape, flat: Any, updates: Any) -> Any:
    """An array of zeros, with each update added at its place. The place -1 is nowhere."""
    flat, updates, size = np.ravel(flat), as_symbol(updates).flatten(), math.prod(shape)
    if isinstance(flat, Symbol):
        return np.sum(np.where(_matches(flat, size), updates[:, None], 0), 0).reshape(shape)
    order = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
    turn = np.arange(order.size) - np.searchsorted(flat[order], flat[order])
    index = np.full((turn.max(initial=0) + 1, size), flat.size)
    index[turn, flat[order]] = order
    rows = np.append(updates, 0)[index]
    return (rows[0] if len(rows) == 1 else np.sum(rows, 0)).reshape(shape)


def _overwrite(old: Symbol, flat: Any, updates: Symbol) -> Any:
    if isinstance(flat, Symbol):  # Right only if no two updates share a place.
        hit = np.any(_matches(flat.flatten(), old.size), 0).reshape(old.shape)
        return np.where(hit, _deposit(old.shape, flat, updates), old)

    def written(places: np.ndarray, new: np.ndarray) -> np.ndarray:
        places = np.append(places, 0)
        places[flat] = new
        return places[:-1].reshape(old.shape)

    return move(written, old, updates)


def _gather(equation: Equation, table: Symbol, indices: Symbol) -> Any:
    params, result = equation.params, equation.out_types[0]
    flat, inside = _places(table.shape, indices, result.shape, params["dimension_numbers"])
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return _read(table, flat)
    if isinstance(inside, np.ndarray) and inside.all():
        return _read(table, flat)
    return np.where(inside, _read(table, flat), np.asarray(params["fill_value"], result.dtype))


def _scatter(equation: Equation, old: Symbol, indices: Symbol, updates: Symbol) -> Any:
    """`.at[].set`, `.add` and `.subtract`."""
    params = equation.params
    flat, inside = _places(old.shape, indices, updates.shape, params["dimension_numbers"])
    if params["mode"] != lax.GatherScatterMode.CLIP:
        flat = np.where(inside, flat, -1)
    if equation.name != "scatter":
        change = _deposit(old.shape, flat, updates)
        return old - change if equation.name.endswith("sub") else old + change
    if params["update_jaxpr"] is not None:
        raise Obstacle("at[].apply")
    distinct = math.prod(indices.shape[:-1]) == 1 or params["unique_indices"]
    if isinstance(flat, Symbol) and not distinct:
        raise Obstacle("an indexed update whose indices may repeat")
    return _overwrite(old, flat, updates)


def _dot(equation: Equation, left: Symbol, right: Symbol) -> Any:
    """Lays both factors out over (batch, left's own, right's own, contracted) axes."""
    (contracted, batch), kept = equation.params["dimension_numbers"], equation.out_types[0].shape
    full = (*kept, *(left.shape[axis] for axis in contracted[0]))
    if math.prod(full) > MAX_ENTRIES:
        raise Obstacle(f"a dot product with more than {MAX_ENTRIES} terms")
    free, factors = iter(range(len(batch[0]), len(kept))), []
    for side, factor in enumerate((left, right)):
        places = {axis: n for n, axis in enumerate(batch[side])}
        places |= {axis: n for n, axis in enumerate(contracted[side], len(kept))}
        axes = [places[n] if n in places else next(free) for n in range(factor.ndim)]
        shape = tuple(size if n in axes else 1 for n, size in enumerate(full))
        factors.append(move(partial(_spread, shape=shape, broadcast_dimensions=axes), factor))
    return np.sum(factors[0] * factors[1], tuple(range(len(kept), len(full))))


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(MOVES, moved),
    "gather": _gather,
    "dynamic_slice": lambda equation, table, *starts: _read(
        table, _window(table.shape, equation.out_types[0].shape, starts)
    ),
    "dynamic_update_slice": lambda _, old, updates, *starts: _overwrite(
        old, _window(old.shape, updates.shape, starts), updates
    ),
    **{f"scatter{end}": _scatter for end in ("", "-add", "_add", "-sub", "_sub")},
    "dot_general": _dot,
}
"""Each takes the equation and its inputs."""
