"""Limits, arguments and break points: their library, dtype and common shape."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import array_api_compat as compat
import jax.numpy as jnp
import numpy as np

from batchquad.result import Array, Goal


class Inputs(NamedTuple):
    """Arrays or Python numbers that broadcast to `shape`."""

    a: Any
    b: Any
    points: tuple[Any, ...]
    args: tuple[Any, ...]
    shape: tuple[int, ...]
    arrays: tuple[Array, ...]
    """Those that came as arrays, and so have a say in the library and the dtype."""
    rounded: Mapping[str, str] = {}
    """For a dtype, the name of an input that holds a whole number which it would round."""

    @property
    def values(self) -> tuple[Any, ...]:
        return self.a, self.b, *self.points, *self.args


class Batch(NamedTuple):
    """The arrays of `size` integrals, as every kind of work takes them."""

    a: Array
    b: Array
    points: Sequence[Array]
    operands: Sequence[Array]
    swept: Sequence[bool]
    """Which operands have the batch as their first axis. Limits and points are 0-d or [size]."""
    size: int
    goal: Goal


def kind_of(value: Any) -> str:
    """NumPy's letter for the kind of a number or an array of any library."""
    if not compat.is_array_api_obj(value):
        return np.asarray(value).dtype.kind
    if compat.is_numpy_array(value):
        return value.dtype.kind
    if compat.is_jax_array(value):  # Asking for its namespace would compile.
        return (
            "f" if jnp.issubdtype(value.dtype, jnp.floating) else getattr(value.dtype, "kind", "O")
        )
    xp = compat.array_namespace(value)
    kinds = {"b": "bool", "i": "integral", "f": "real floating", "c": "complex floating"}
    return next((letter for letter, kind in kinds.items() if xp.isdtype(value.dtype, kind)), "O")


def _bits(floats: Array) -> int:
    """Asking for the namespace of NumPy's or JAX's arrays would import or compile for long."""
    is_native = compat.is_numpy_array(floats) or compat.is_jax_array(floats)
    return (jnp if is_native else compat.array_namespace(floats)).finfo(floats.dtype).bits


def working_dtype(inputs: Inputs, default: str) -> str:
    """The widest float among the arrays, but at least float32."""
    floats = [array for array in inputs.arrays if kind_of(array) in "fc"]
    floats = [array for array in floats if not getattr(array, "weak_type", False)]
    bits = [_bits(array) for array in floats]
    return default if not bits else "float64" if max(bits) > 32 else "float32"
