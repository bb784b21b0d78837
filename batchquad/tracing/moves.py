"""Steps that copy entries to places that do not depend on x.

Each function is told the shape of the array that a value stands for.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from batchquad.tracing.builder import Shape, Value
from batchquad.tracing.dtypes import conform, kind_of, unconverted
from batchquad.tracing.jaxpr import Equation
from batchquad.tracing.keys import operation_key

MAX_LISTED = 32
"""The entries of a vector stacked from at most this many scalars are used without a step."""

DATA_INPUTS: dict[str, int | None] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), 1),
    **dict.fromkeys(("slice", "dynamic_slice", "split", "unstack"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
"""For each primitive that only copies, how many inputs hold entries (None for all)."""


def rearrange(
    function: Callable[..., Any],
    identity: Hashable,
    data: Sequence[tuple[Value, Shape]],
    shape: Shape,
    indices: Sequence[tuple[Value, Any]] = (),
) -> Value:
    """A move by a function of whole arrays. Each index comes with the type it must have."""
    values, shapes = zip(*data, strict=True)
    types = tuple(kind for _, kind in indices)
    if not values[0].shape and all(value.number == values[0].number for value in values):
        return values[0]

    def apply(*arrays: Any) -> Any:
        whole = map(jnp.broadcast_to, arrays, shapes)
        return function(*whole, *map(conform, arrays[len(shapes) :], types))

    places = [unconverted(value, kind.dtype) for value, kind in indices]
    key = identity, shapes, tuple((kind.shape, kind.dtype) for kind in types)
    return values[0].builder.move(apply, values, shape, key, places)


def copy(equation: Equation, output: int, indices: Sequence[Value], *data: Value) -> Value:
    """One result of a primitive in `DATA_INPUTS`."""
    name, shape = equation.name, equation.out_types[output].shape
    shapes = [kind.shape for kind in equation.in_types[: len(data)]]
    keeps_order = name in ("broadcast_in_dim", "slice") or (
        name == "reshape" and equation.params["dimensions"] is None
    )
    if keeps_order and shapes[0] == shape:
        return data[0]
    if name == "slice" and shape == (1,):
        return take(data[0], shapes[0], equation.params["start_indices"][0])
    if name == "squeeze" and shapes[0] == (1,):
        return take(data[0], (1,), 0)
    if name == "unstack":
        return take(data[0], shapes[0], output, equation.params["axis"])
    if name in ("concatenate", "stack") and len(shape) == 1 and 0 < shape[0] <= MAX_LISTED:
        parts = [listed(value, math.prod(size)) for value, size in zip(data, shapes, strict=True)]
        if None not in parts:
            return stack([entry for part in parts for entry in part or ()], ())
    return rearrange(
        lambda *arrays: equation.bind(*arrays)[output],
        (operation_key(equation), output),
        list(zip(data, shapes, strict=True)),
        shape,
        list(zip(indices, equation.in_types[len(data) :], strict=True)),
    )


def listed(vector: Value, size: int) -> list[Value] | None:
    """The entries of a vector as scalars, where that takes no move."""
    builder = vector.builder
    if not vector.shape:
        return [vector] * size
    if vector.name == "convert":
        entries = listed(vector.inputs[0], size)
        return entries and [builder.real(entry) for entry in entries]
    return builder.stacked.get(vector.number) if vector.shape == (size,) else None


def stack(rows: Sequence[Value], shape: Shape) -> Value:
    """Stacks arrays of one shape along a new first axis."""
    data = [(row, shape) for row in rows]
    result = rearrange(lambda *arrays: jnp.stack(arrays), "stack", data, (len(rows), *shape))
    if not shape and result.shape:
        result.builder.stacked[result.number] = list(rows)
    return result


def take(value: Value, shape: Shape, index: int, axis: int = 0) -> Value:
    """The slice at one index of an axis, without that axis."""
    if not value.shape:
        return value
    if value.known is not None:
        row = value.known.take(min(index, value.shape[axis] - 1), axis)
        return value.builder.constant(row, value.dtype)
    entries = listed(value, shape[0]) if len(shape) == 1 else None
    if entries:
        return entries[index]
    function = partial(lax.index_in_dim, index=index, axis=axis, keepdims=False)
    rest = shape[:axis] + shape[axis + 1 :]
    if kind_of(value.dtype) == "i":  # A move would put it in the working dtype.
        function = partial(function, index=min(index, value.shape[axis] - 1))
        rest = value.shape[:axis] + value.shape[axis + 1 :]
        return value.builder.emit(
            "fixed", [value], function, rest, value.dtype, "slice", (index, axis)
        )
    return rearrange(function, ("take", index, axis), [(value, shape)], rest)


def cut(value: Value, shape: Shape, start: int, stop: int, axis: int = 0) -> Value:
    function = partial(lax.slice_in_dim, start_index=start, limit_index=stop, axis=axis)
    result = (*shape[:axis], stop - start, *shape[axis + 1 :])
    return rearrange(function, ("cut", start, stop, axis), [(value, shape)], result)


def spread(value: Value, shape: Shape, axes: Sequence[int], target: Shape) -> Value:
    """Broadcasts to the target shape, in which the value's axes become `axes`, in any order."""
    if shape == target and list(axes) == sorted(axes):
        return value
    order = sorted(range(len(axes)), key=axes.__getitem__)

    def function(array: Any) -> Any:
        return lax.broadcast_in_dim(lax.transpose(array, order), target, sorted(axes))

    return rearrange(function, ("spread", tuple(axes)), [(value, shape)], target)


def reshape(value: Value, shape: Shape, target: Shape, first: Sequence[int] = ()) -> Value:
    """Reshapes, after bringing the axes in `first` to the front."""
    order = (*first, *(axis for axis in range(len(shape)) if axis not in first))
    if shape == target and list(order) == sorted(order):
        return value
    function = partial(lax.reshape, new_sizes=target, dimensions=order)
    return rearrange(function, ("reshape", order), [(value, shape)], target)
