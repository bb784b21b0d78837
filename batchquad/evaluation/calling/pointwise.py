"""What `vmap` is to JAX, for the commonest NumPy functions.

f is handed values that look like one point's and hold many points'. A sum over a table then
stays a sum over that table, and nothing can broadcast one point against another. Whatever is not
known here raises, and f is called in another way.
"""

from collections.abc import Callable, Sequence
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

_HIDDEN = 2
"""The leading axes, node and batch, that f does not see."""


class Pointwise(NDArrayOperatorsMixin):
    """`sizes`, shared by all values of one call, collects how many entries each has a point."""

    def __init__(self, points: np.ndarray, sizes: set[int]) -> None:
        self.points, self.sizes = points, sizes
        self.shape, self.dtype = points.shape[_HIDDEN:], points.dtype
        self.ndim = len(self.shape)
        sizes.add(points[0, 0].size)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or (ufunc.signature and ufunc is not np.matmul):
            return NotImplemented
        found = _dot(*inputs) if ufunc is np.matmul else _elementwise(ufunc, *inputs)
        if isinstance(found, tuple):
            return tuple(Pointwise(part, self.sizes) for part in found)
        return Pointwise(found, self.sizes)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in _RULES:
            return NotImplemented
        return Pointwise(_RULES[function](*args, **options), self.sizes)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("many points cannot become one point's array")

    def __bool__(self) -> NoReturn:
        raise TypeError("the truth value of many points is ambiguous")

    def __float__(self) -> NoReturn:
        raise TypeError("many points cannot be converted to Python scalars")

    __int__ = __complex__ = __float__

    def __getitem__(self, index: Any) -> "Pointwise":
        index = index if isinstance(index, tuple) else (index,)
        if not all(item is None or item is ... or type(item) in (int, slice) for item in index):
            raise TypeError("only basic indexing keeps the points' axes in front")
        return Pointwise(self.points[:, :, *index], self.sizes)

    def _apply(self, function: Any, *args: Any, **options: Any) -> Any:
        return function(self, *args, **options)

    def _rebind(self, _: Any) -> Any:
        """`x += 1` makes a new value, as it does of a scalar."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imod__ = _rebind
    sum, prod = partialmethod(_apply, np.sum), partialmethod(_apply, np.prod)
    max, min = partialmethod(_apply, np.max), partialmethod(_apply, np.min)
    any, all = partialmethod(_apply, np.any), partialmethod(_apply, np.all)
    mean, dot = partialmethod(_apply, np.mean), partialmethod(_apply, np.dot)
    real, imag = property(np.real), property(np.imag)


def _rank(value: Any) -> int:
    return value.ndim if isinstance(value, Pointwise) else np.ndim(value)


def _aligned(values: Sequence[Any]) -> list[Any]:
    """Arrays that broadcast as the values of one point would."""
    rank = max(map(_rank, values))
    return [
        value.points[:, :, *[None] * (rank - value.ndim)] if isinstance(value, Pointwise) else value
        for value in values
    ]


def _elementwise(function: Callable[..., Any], *values: Any) -> Any:
    return function(*_aligned(values))


def _where(condition: Any, if_true: Any, otherwise: Any) -> np.ndarray:
    return _elementwise(np.where, condition, if_true, otherwise)


def _of_first(function: Callable[..., Any], value: Pointwise, *rest: Any, **options: Any) -> Any:
    if any(isinstance(other, Pointwise) for other in (*rest, *options.values())):
        raise TypeError("only the first argument may vary")
    return function(value.points, *rest, **options)


def _reduce(function: Any, value: Pointwise, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = range(value.ndim) if axis is None else normalize_axis_tuple(axis, value.ndim)
    return function(value.points, axis=tuple(_HIDDEN + k for k in axes), keepdims=keepdims)


def _dot(left: Any, right: Any) -> np.ndarray:
    ranks = _rank(left), _rank(right)
    if not set(ranks) <= {1, 2}:
        raise TypeError("only vectors and matrices are multiplied")
    if not isinstance(right, Pointwise):
        return left.points @ right
    rows, columns = "i" * (ranks[0] - 1), "k" * (ranks[1] - 1)
    left = left.points if isinstance(left, Pointwise) else left
    return np.einsum(f"...{rows}j,...j{columns}->...{rows}{columns}", left, right.points)


def _stack(values: Sequence[Any], axis: int = 0) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*_aligned(values)), axis + _HIDDEN * (axis >= 0))


_RULES: dict[Any, Callable[..., np.ndarray]] = {
    np.where: _where,
    np.clip: partial(_elementwise, np.clip),
    np.dot: _dot,
    np.stack: _stack,
    np.polyval: lambda coefficients, x: np.polyval(np.asarray(coefficients), x.points),
    **{
        function: partial(_of_first, function)
        for function in (np.real, np.imag, np.angle, np.sinc, np.i0, np.interp, np.round)
    },
    **{function: partial(_of_first, function) for function in (np.ones_like, np.zeros_like)},
    **{
        function: partial(_reduce, function)
        for function in (np.sum, np.prod, np.mean, np.max, np.min, np.any, np.all)
    },
}


def map_points(
    f: Callable[..., Any], sizes: set[int], x: np.ndarray, args: Sequence[Any]
) -> np.ndarray:
    """f at x[node, batch], as [node, batch, *value] with 1 for an axis that f does not vary on."""
    mapped = [Pointwise(arg[None, :], sizes) if np.ndim(arg) else arg for arg in args]
    value = f(Pointwise(x, sizes), *mapped)
    if isinstance(value, list | tuple) and any(isinstance(item, Pointwise) for item in value):
        return _stack(value)
    return value.points if isinstance(value, Pointwise) else np.asarray(value)[None, None]
