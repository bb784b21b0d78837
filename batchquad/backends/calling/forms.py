"""The ways to call f on many points, from the quickest to the one that is always right.

Each takes x[node, batch] and arguments that are [batch] or scalars; the batch axis of x may have
length 1. Each gives [node, batch, *value], where again an axis may have length 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.adaptive.samples.job import Values
from batchquad.backends.blocks import batch_length, is_swept
from batchquad.backends.calling.nested import Ledger, open_ledger, setting, with_inner_errors
from batchquad.backends.calling.scalars import is_range_error, with_quiet_math
from batchquad.backends.stopping import poll
from batchquad.result import Array

Form = Callable[[Array, Sequence[Any]], Values]


def _fresh(value: Any) -> Any:
    """A value that f may change in place."""
    if isinstance(value, np.generic | int):
        return value
    if compat.is_torch_array(value):
        return value.clone()
    return compat.array_namespace(value).asarray(value, copy=True)


def _flat(x: Array, args: Sequence[Any]) -> tuple[list[Any], tuple[int, int]]:
    """x and the swept arguments with one entry a point, and the grid that the points form."""
    xp, grid = compat.array_namespace(x), (x.shape[0], batch_length((x, *args)))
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
    shape: tuple[int, ...] = ()
    """That of f's value, once it is known."""
    range_errors: list[Exception] = field(default_factory=list)
    """Those that f raised in the last call of `one_by_one`, and that stand for infinity or NaN."""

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

    def torch_mapped(self, x: Array, args: Sequence[Any]) -> Values:
        import torch

        flat, grid = _flat(x, args)
        axes = tuple(0 if is_swept(value) else None for value in flat)
        mapped = torch.vmap(lambda *values: self.call(values), axes)
        return _on_grid(with_inner_errors(lambda: mapped(*flat)), grid)

    def whole(self, spare: int, leading: bool, x: Array, args: Sequence[Any]) -> Values:
        """f on plain arrays, which is right only if it treats their entries one by one.

        The points have `spare` axes of length 1 after their own, for tables to broadcast along.
        In the result, their axis is either `leading` or last.
        """
        xp = compat.array_namespace(x)
        flat, grid = _flat(x, args)
        count, shape = grid[0] * grid[1], self.shape
        flat = [xp.reshape(v, (count, *[1] * spare)) if is_swept(v) else v for v in flat]

        def call() -> Array:
            values = self.call(flat, (count,))
            if tuple(values.shape) != ((count, *shape) if leading else (*shape, count)):
                raise ValueError("f does not give one value for each point")
            return values if leading else xp.moveaxis(values, -1, 0)

        return _on_grid(with_inner_errors(call), grid)

    @cached_property
    def _quiet(self) -> Callable[..., Any]:
        return with_quiet_math(self.f)

    def _at(self, point: Sequence[Any]) -> Any:
        """f at one point; None if it has no value there."""
        try:
            value = self.f(*map(_fresh, point))
        except (ArithmeticError, ValueError) as error:
            if not is_range_error(error):
                raise
            self.range_errors.append(error)
            with setting(open_ledger, None):
                try:
                    value = self._quiet(*map(_fresh, point))
                except (ArithmeticError, ValueError):
                    return None
        return value if isinstance(value, float) else self.as_array(value)

    def one_by_one(self, x: Array, args: Sequence[Any]) -> Values:
        xp, (flat, grid) = compat.array_namespace(x), _flat(x, args)
        count, ledger, found, inner = grid[0] * grid[1], Ledger(), [], {}
        columns = [
            map(v.__getitem__, range(count)) if is_swept(v) else repeat(v, count) for v in flat
        ]
        self.range_errors.clear()
        with setting(open_ledger, ledger):
            for index, point in enumerate(zip(*columns, strict=True)):
                poll()
                found.append(value := self._at(point))
                if ledger.solutions and value is not None:
                    inner[index] = ledger.error(partial(self.call, point), self.as_array(value))
                ledger.solutions, ledger.asked = [], 0
        values, errors = self._stacked(found), None
        if inner:
            none = xp.zeros_like(xp.abs(values[0, ...]))
            errors = xp.stack([inner.get(index, none) for index in range(count)])
        return _on_grid((values, errors), grid)

    def _stacked(self, values: list[Any]) -> Array:
        xp = compat.array_namespace(self.like)
        shapes = {tuple(getattr(value, "shape", ())) for value in values if value is not None}
        if len(shapes) > 1:
            raise ValueError(f"f must return one shape at every x, not {sorted(shapes)}.")
        shape = shapes.pop() if shapes else self.shape
        if not shape and compat.is_numpy_array(self.like):
            return np.array([np.nan if value is None else value for value in values])
        arrays = [self.as_array(np.nan, shape) if v is None else self.as_array(v) for v in values]
        dtype = xp.result_type(*{array.dtype for array in arrays})
        return xp.stack([xp.astype(array, dtype, copy=False) for array in arrays])
