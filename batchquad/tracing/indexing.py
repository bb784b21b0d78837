"""Reading and writing arrays at indices, which may depend on x."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.tracing import integers, moves, reals
from batchquad.tracing.builder import Builder, Obstacle, Shape, Value
from batchquad.tracing.complexes import Number, partwise
from batchquad.tracing.fixed import constant
from batchquad.tracing.jaxpr import Equation, ShapedArray
from batchquad.tracing.reductions import MAX_CHOICES, MAX_ENTRIES

_MODE = lax.GatherScatterMode


class Places(NamedTuple):
    """For each entry read or written, its flat index in the array and whether it is in bounds."""

    flat: Value
    inside: Value


def search(table: Value, size: int, u: Value, side: str) -> Value:
    builder = u.builder

    def apply(entries: Any, at: Any) -> Any:
        return jnp.searchsorted(entries, at, side=side).astype(builder.dtype)

    _check_size(builder, size)
    inputs = [builder.expand(builder.real(table), (size,)), builder.sharpen(builder.real(u))]
    return builder.emit("search", inputs, apply, u.shape, builder.dtype, side)


def _check_size(builder: Builder, size: int) -> None:
    limit = min(2 ** np.finfo(builder.dtype).nmant, 2**31 - 1)
    if size > limit:
        raise Obstacle(f"indexing more than {limit} entries")


def _lookup(table: Any, index: Any) -> Any:
    return jnp.take(table, lax.convert_element_type(index, np.int32), mode="clip")


def _read(table: Value, shape: Shape, flat: Value) -> Value:
    """Entries at flat indices, which are clipped to the table."""
    builder, size = table.builder, math.prod(shape)
    _check_size(builder, size)
    if not table.shape:
        return table
    table = moves.reshape(table, shape, (size,))
    if table.varies:
        if size > MAX_CHOICES:
            raise Obstacle(f"indexing by x into more than {MAX_CHOICES} entries that depend on x")
        return reals.choose(flat, [moves.take(table, (size,), n) for n in range(size)])
    inputs = [builder.expand(builder.real(table), (size,)), builder.sharpen(builder.real(flat))]
    entries = builder.emit("lookup", inputs, _lookup, flat.shape, builder.dtype)
    return entries > 0.5 if table.dtype == bool else entries


def _locate(
    builder: Builder, shape: Shape, window: Sequence[int], starts: dict[int, Value]
) -> Places:
    """The corner of a window, which is shifted to lie within the array."""
    _check_size(builder, math.prod(shape))
    flat, inside = builder.constant(0), builder.constant(True, bool)
    for axis, start in starts.items():
        last = shape[axis] - window[axis]
        flat += integers.clip(start, 0, last) * math.prod(shape[axis + 1 :])
        inside &= integers.less(builder.constant(-1), start)
        inside &= integers.less(start, builder.constant(last + 1))
    return Places(flat, inside)


def _offsets(builder: Builder, shape: Shape, result: Shape, axes: dict[int, int]) -> Value:
    """How far each entry lies from its corner. `axes` maps the result's axes to the array's."""
    grids = np.indices(result, sparse=True)
    return builder.constant(sum(grids[n] * math.prod(shape[a + 1 :]) for n, a in axes.items()))


def _window(builder: Builder, shape: Shape, window: Shape, starts: Sequence[Value]) -> Value:
    corner = _locate(builder, shape, window, dict(enumerate(starts))).flat
    return corner + _offsets(builder, shape, window, {n: n for n in range(len(shape))})


def _places(equation: Equation, indices: Value, result: Shape, numbers: Sequence[Any]) -> Places:
    """Follows a gather's dimension numbers, or a scatter's, which come in the same order."""
    window_axes, dropped, indexed, batch, index_batch = numbers
    builder, (shape, index_shape) = indices.builder, (t.shape for t in equation.in_types[:2])
    outer = [n for n in range(len(result)) if n not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch)]
    sizes = {axis: result[n] for n, axis in zip(window_axes, spanned, strict=True)}
    last = len(index_shape) - 1
    starts = {axis: moves.take(indices, index_shape, n, last) for n, axis in enumerate(indexed)}
    corner = _locate(builder, shape, [sizes.get(axis, 1) for axis in range(len(shape))], starts)
    flat, inside = (moves.spread(part, index_shape[:-1], outer, result) for part in corner)
    axes = dict(
        zip((*window_axes, *(outer[n] for n in index_batch)), (*spanned, *batch), strict=True)
    )
    return Places(flat + _offsets(builder, shape, result, axes), inside)


def dynamic_slice(builder: Builder, equation: Equation, table: Number, *starts: Value) -> Number:
    shape, window = equation.in_types[0].shape, equation.out_types[0].shape
    flat = starts[0] if window == (1,) else _window(builder, shape, window, starts)
    return partwise(partial(_read, shape=shape, flat=flat), [table])


def gather(builder: Builder, equation: Equation, table: Number, indices: Value) -> Number:
    params, kind, result = equation.params, equation.in_types[0], equation.out_types[0].shape
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    places = _places(equation, indices, result, numbers)

    def copy(part: Value) -> Value:
        function = partial(lax.gather, dimension_numbers=numbers, slice_sizes=sizes, mode="clip")
        index = indices, equation.in_types[1]
        return moves.rearrange(function, (numbers, sizes), [(part, kind.shape)], result, [index])

    read = partial(_read, shape=kind.shape, flat=places.flat) if indices.varies else copy
    entries = partwise(read, [table])
    if params["mode"] != _MODE.FILL_OR_DROP:
        return entries
    filler = constant(builder, params["fill_value"], ShapedArray((), kind.dtype))
    return partwise(places.inside.where, [entries, filler])


def _deposit(shape: Shape, places: Places, source: Shape, updates: Value) -> Value:
    """An array of zeros, with each update added at its place."""
    builder, full = updates.builder, (*source, *shape)
    if math.prod(full) > MAX_ENTRIES:
        raise Obstacle(f"an indexed update with more than {MAX_ENTRIES} pairs of entries")
    axes = range(len(source))
    flat, inside, updates = (moves.spread(v, source, axes, full) for v in (*places, updates))
    cells = builder.constant(np.arange(math.prod(shape)).reshape((1,) * len(source) + shape))
    return builder.sum((flat.apply("eq", cells) & inside).where(updates, 0), full, axes)


def _overwrite(shape: Shape, places: Places, source: Shape, old: Value, updates: Value) -> Value:
    """Right only if no two updates share a place."""
    builder = old.builder
    hit = _deposit(shape, places, source, builder.constant(1)) > 0.5
    new = _deposit(shape, places, source, builder.real(updates))
    return hit.where(new > 0.5 if old.dtype == bool else new, old)


def dynamic_update(
    builder: Builder, equation: Equation, old: Number, updates: Number, *starts: Value
) -> Number:
    shape, window = (kind.shape for kind in equation.in_types[:2])
    places = Places(_window(builder, shape, window, starts), builder.constant(True, bool))
    return partwise(partial(_overwrite, shape, places, window), [old, updates])


def scatter(
    builder: Builder, equation: Equation, old: Any, indices: Value, updates: Number
) -> Number:
    """`.at[].set`, `.add` and `.subtract`."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    shape, index_shape, source = (kind.shape for kind in equation.in_types)
    replaces = equation.name == "scatter"
    distinct = math.prod(index_shape[:-1]) == 1 or equation.params["unique_indices"]
    if replaces and equation.params["update_jaxpr"] is not None:
        raise Obstacle("at[].apply")
    if (replaces and indices.varies and not distinct) or (not replaces and _is_bool(equation)):
        raise Obstacle("an indexed update whose indices may repeat")

    def copy(base: Value, new: Value) -> Value:
        def function(array: Any, entries: Any, at: Any) -> Any:
            return lax.scatter(array, at, entries, numbers, mode=mode)

        data, index = [(base, shape), (new, source)], (indices, equation.in_types[1])
        return moves.rearrange(function, (numbers, mode), data, shape, [index])

    if not indices.varies and (replaces or distinct):
        if replaces:
            return partwise(copy, [old, updates])
        change = partwise(partial(copy, builder.constant(0)), [updates])
    else:
        places = _places(equation, indices, source, numbers)
        if mode == _MODE.CLIP:
            places = places._replace(inside=builder.constant(True, bool))
        if replaces:
            return partwise(partial(_overwrite, shape, places, source), [old, updates])
        change = partwise(partial(_deposit, shape, places, source), [updates])
    return old - change if equation.name.endswith("sub") else old + change


def _is_bool(equation: Equation) -> bool:
    return equation.out_types[0].dtype == bool


RULES: dict[str, Callable[..., Number]] = {
    "gather": gather,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update,
    **dict.fromkeys(
        ("scatter", "scatter-add", "scatter_add", "scatter-sub", "scatter_sub"), scatter
    ),
}
"""Each takes the builder, the equation and its inputs."""
