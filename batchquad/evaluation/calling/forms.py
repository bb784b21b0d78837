"""The ways to call f on many points, from the quickest to the one that is always right.

Each takes x[node, batch] and arguments that are [batch] or scalars; the batch axis of x may have
length 1. Each gives [node, batch, *value], where again an axis may have length 1.
"""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.evaluation.calling.nested import with_inner_errors
from batchquad.evaluation.calling.pointwise import map_points
from batchquad.result import Array

Values = tuple[Array, Array | None]
"""Values of f, and their errors if it holds integrals."""
Form = Callable[[Array, Sequence[Any]], Values]


def is_swept(arg: Any) -> bool:
    return bool(getattr(arg, "ndim", 0))


def batch_length(x: Array, args: Sequence[Any]) -> int:
    return max([x.shape[1], *(arg.shape[0] for arg in args if is_swept(arg))])


def _fresh(value: Any) -> Any:
    """A value that f may change in place."""
    if compat.is_torch_array(value):
        return value.clone()
    if isinstance(value, numbers.Number | np.generic):
        return value
    return compat.array_namespace(value).asarray(value, copy=True)


def _flat(x: Array, args: Sequence[Any]) -> tuple[list[Any], tuple[int, int]]:
    """x and the swept arguments with one entry a point, and the grid that the points form."""
    xp, grid = compat.array_namespace(x), (x.shape[0], batch_length(x, args))
    flat = [xp.reshape(xp.broadcast_to(v, grid), (-1,)) if is_swept(v) else v for v in (x, *args)]
    return flat, grid


def _on_grid(found: Values, grid: tuple[int, int]) -> Values:
    values, errors = found
    xp, shape = compat.array_namespace(values), (*grid, *values.shape[1:])
    return xp.reshape(values, shape), None if errors is None else xp.reshape(errors, shape)


@dataclass(frozen=True)
class Caller:
    f: Callable[..., Any]
    like: Array
    """An array of the working library, device and dtype."""

    def as_array(self, value: Any, constant_shape: tuple[int, ...] = ()) -> Array:
        """What f returned, as floats. Python numbers are spread over `constant_shape`."""
        xp, device = compat.array_namespace(self.like), compat.device(self.like)
        if isinstance(value, list | tuple) and value:
            items = [self.as_array(item, constant_shape) for item in value]
            dtype = xp.result_type(*items)
            return xp.stack([xp.astype(item, dtype) for item in items])
        if type(value) in (bool, int, float):
            return xp.full(constant_shape, float(value), dtype=self.like.dtype, device=device)
        if type(value) is complex:
            return xp.full(constant_shape, value, dtype=xp.complex128, device=device)
        if isinstance(value, np.ma.MaskedArray):
            value = (value * 1.0).filled(np.nan)
        is_array = compat.is_array_api_obj(value)
        if not is_array or (compat.is_numpy_array(value) and value.dtype.kind not in "biufc"):
            got = f"an array of {value.dtype}" if is_array else f"a {type(value).__name__}"
            raise TypeError(
                "f must return a number, one numeric array, or a list or tuple of scalars, but it "
                f"returned {'None' if value is None else got}."
            )
        if compat.is_numpy_array(self.like) or compat.array_namespace(value) is not xp:
            value = xp.asarray(np.asarray(value), device=device)
        is_float = xp.isdtype(value.dtype, ("real floating", "complex floating"))
        return value if is_float else xp.astype(value, self.like.dtype)

    def call(self, values: Sequence[Any], constant_shape: tuple[int, ...] = ()) -> Array:
        return self.as_array(self.f(*map(_fresh, values)), constant_shape)

    def numpy_mapped(self, sizes: set[int], x: Array, args: Sequence[Any]) -> Values:
        return with_inner_errors(lambda: self.as_array(map_points(self.f, sizes, x, args)))

    def torch_mapped(self, x: Array, args: Sequence[Any]) -> Values:
        import torch

        flat, grid = _flat(x, args)
        axes = tuple(0 if is_swept(value) else None for value in flat)
        mapped = torch.vmap(lambda *values: self.call(values), axes)
        return _on_grid(with_inner_errors(lambda: mapped(*flat)), grid)

    def whole(
        self, shape: tuple[int, ...], spare: int, leading: bool, x: Array, args: Sequence[Any]
    ) -> Values:
        """f on plain arrays, which is right only if it treats their entries one by one.

        The points have `spare` axes of length 1 after their own, for tables to broadcast along.
        In the result, their axis is either `leading` or last.
        """
        xp = compat.array_namespace(x)
        flat, grid = _flat(x, args)
        count = grid[0] * grid[1]
        flat = [xp.reshape(v, (count, *[1] * spare)) if is_swept(v) else v for v in flat]

        def call() -> Array:
            values = self.call(flat, (count,))
            if tuple(values.shape) != ((count, *shape) if leading else (*shape, count)):
                raise ValueError("f does not give one value for each point")
            return values if leading else xp.moveaxis(values, -1, 0)

        return _on_grid(with_inner_errors(call), grid)

    def one_by_one(self, x: Array, args: Sequence[Any]) -> Values:
        xp = compat.array_namespace(x)
        flat, grid = _flat(x, args)

        def at(index: int) -> Values:
            point = [value[index] if is_swept(value) else value for value in flat]
            return with_inner_errors(lambda: self.call(point))

        found = [at(index) for index in range(grid[0] * grid[1])]
        shapes = {tuple(value.shape) for value, _ in found}
        if len(shapes) > 1:
            raise ValueError(f"f must return one shape at every x, not {sorted(shapes)}.")
        values, errors = xp.stack([value for value, _ in found]), None
        if any(error is not None for _, error in found):
            errors = xp.stack([xp.zeros_like(xp.abs(v)) if e is None else e for v, e in found])
        return _on_grid((values, errors), grid)
