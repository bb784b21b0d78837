"""Limits, arguments and break points: their library, dtype and common shape."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from batchquad.backends.options import MAX_INTEGRALS, MAX_POINTS
from batchquad.result import Array


class Inputs(NamedTuple):
    """Arrays or Python numbers that broadcast to `shape`."""

    a: Any
    b: Any
    points: tuple[Any, ...]
    args: tuple[Any, ...]
    shape: tuple[int, ...]
    arrays: tuple[Array, ...]
    """Those that came as arrays, and so have a say in the library and the dtype."""

    @property
    def values(self) -> tuple[Any, ...]:
        return self.a, self.b, *self.points, *self.args


def kind_of(value: Any) -> str:
    """NumPy's letter for the kind of a number or an array of any library."""
    if not compat.is_array_api_obj(value):
        return np.asarray(value).dtype.kind
    if compat.is_numpy_array(value):
        return value.dtype.kind
    xp = compat.array_namespace(value)
    kinds = {"b": "bool", "i": "integral", "f": "real floating", "c": "complex floating"}
    return next((letter for letter, kind in kinds.items() if xp.isdtype(value.dtype, kind)), "O")


def _checked(name: str, value: Any, kinds: str) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array. Pass {name}.filled(np.nan).")
    if isinstance(value, numbers.Real) and not isinstance(value, np.generic):
        return value if isinstance(value, int) and abs(value) < 2**63 else float(value)
    if not (compat.is_array_api_obj(value) or isinstance(value, complex)):
        try:
            value = np.asarray(value)
        except (TypeError, ValueError):
            if not isinstance(value, list | tuple) or not any(map(compat.is_jax_array, value)):
                raise TypeError(f"{name} must be a number or a rectangular array.") from None
            raise TypeError(f"{name} is a list of JAX values. Join them with jnp.stack.") from None
    if kind_of(value) not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        hint = " Close over anything else that f needs." if "c" in kinds else ""
        got = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"{name} must hold {wanted}, not {got}.{hint}")
    return value


def break_points(points: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """A sequence has one break point an item; so has an array, unless it has the batch's shape."""
    if isinstance(points, list | tuple):
        return tuple(points)
    points = _checked("points", points, "iuf")
    if tuple(getattr(points, "shape", ())) in ((), shape):
        return (points,)
    _check_count(points.shape[0])
    return tuple(points[index, ...] for index in range(points.shape[0]))


def _check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(
            f"points has {count} break points, and the most is {MAX_POINTS}. For one point that "
            f"differs between integrals, write points=[array]."
        )


def check_inputs(a: Any, b: Any, args: Sequence[Any], points: Sequence[Any]) -> Inputs:
    _check_count(len(points))
    named = [("a", a, "iuf"), ("b", b, "iuf")]
    named += [(f"points[{index}]", value, "iuf") for index, value in enumerate(points)]
    named += [(f"args[{index}]", value, "biufc") for index, value in enumerate(args)]
    values = [_checked(*item) for item in named]
    shapes = [tuple(getattr(value, "shape", ())) for value in values]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{item[0]} {s}" for item, s in zip(named, shapes, strict=True) if s)
        raise ValueError(
            f"These shapes do not broadcast together: {listed}. For a grid, give each its own "
            f"axis, as in k[:, None]; close over arrays that are not swept."
        ) from None
    if (size := int(np.prod(shape, dtype=object))) > MAX_INTEGRALS:
        raise ValueError(
            f"a, b and args broadcast to {size} integrals, and one call takes at most "
            f"{MAX_INTEGRALS}. Split the batch, or use bq.integrate with Dask."
        )
    arrays = tuple(
        value
        for value, (_, given, _) in zip(values, named, strict=True)
        if hasattr(value, "shape") and not isinstance(given, list | tuple | range)
    )
    first = 2 + len(points)
    return Inputs(
        values[0], values[1], tuple(values[2:first]), tuple(values[first:]), shape, arrays
    )


def working_dtype(inputs: Inputs, default: str) -> str:
    """The widest float among the arrays, but at least float32."""
    floats = [array for array in inputs.arrays if kind_of(array) in "fc"]
    floats = [array for array in floats if not getattr(array, "weak_type", False)]
    bits = [compat.array_namespace(array).finfo(array.dtype).bits for array in floats]
    return default if not bits else "float64" if max(bits) > 32 else "float32"
