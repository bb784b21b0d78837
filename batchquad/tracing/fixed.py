"""Values that do not depend on x and are outside the vocabulary: constants and `fixed` steps."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.tracing.builder import Builder, Obstacle, Value
from batchquad.tracing.complexes import Number, Pair, split
from batchquad.tracing.dtypes import conform, kind_of, unconverted
from batchquad.tracing.exact import UNROUNDED
from batchquad.tracing.jaxpr import Equation
from batchquad.tracing.keys import operation_key

_ON_INTEGERS = {
    **UNROUNDED,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "sign": np.sign,
    "clamp": lambda low, u, high: np.minimum(np.maximum(u, low), high),
    "select_n": lambda index, *cases: np.choose(index.astype(int), cases, mode="clip"),
}


def constant(builder: Builder, value: Any, kind: Any) -> Number:
    """A literal, or an array that a nested function closes over."""
    if not kind_of(kind.dtype) or kind.dtype.kind == "V":
        apply = partial(jnp.asarray, value, kind.dtype) if kind_of(kind.dtype) else lambda: value
        return builder.emit("fixed", (), apply, kind.shape, kind.dtype, "copy", id(value))
    array = np.asarray(value).astype(kind.dtype)
    if array.dtype.kind != "c":
        return builder.constant(array, array.dtype)
    return Pair(*(builder.constant(part, part.dtype) for part in (array.real, array.imag)))


def fold(builder: Builder, equation: Equation, inputs: Sequence[Number]) -> Value | None:
    """Works out counters and indices now, so that they can serve as exponents and cost nothing."""
    arrays = [value.known for value in inputs if isinstance(value, Value)]
    if len(arrays) < len(inputs) or any(array is None for array in arrays):
        return None
    name, result = equation.name, equation.out_types[0]
    if name == "iota" and result.dtype.kind in "iuf":
        axis = equation.params["dimension"]
        sizes = [size if n == axis else 1 for n, size in enumerate(result.shape)]
        return builder.constant(np.arange(sizes[axis]).reshape(sizes), result.dtype)
    if not all(kind.dtype.kind in "biu" for kind in equation.in_types):
        return None
    arrays = [a.astype(kind.dtype) for a, kind in zip(arrays, equation.in_types, strict=True)]
    with np.errstate(over="ignore"):
        if name == "convert_element_type" and result.dtype.kind in "biu":
            return builder.constant(arrays[0].astype(result.dtype), result.dtype)
        if name in _ON_INTEGERS and equation.params.get("out_dtype") is None:
            return builder.constant(_ON_INTEGERS[name](*arrays), result.dtype)
    return None


def fixed(builder: Builder, equation: Equation, inputs: Sequence[Number]) -> list[Number]:
    """One step for each result of an equation, which JAX evaluates as it stands."""
    types = equation.in_types
    values: list[Value] = []
    for z, kind in zip(inputs, types, strict=True):
        values += [z.real, z.imag] if isinstance(z, Pair) else [_intact(z, kind.dtype)]

    def apply(output: int, *arrays: Any) -> Any:
        parts = iter(arrays)
        return equation.bind(*(_assemble(parts, kind) for kind in types))[output]

    key = operation_key(equation), tuple((kind.shape, kind.dtype) for kind in types)
    steps = (
        builder.emit("fixed", values, partial(apply, n), t.shape, t.dtype, equation.name, (key, n))
        for n, t in enumerate(equation.out_types)
    )
    return [split(step) for step in steps]


def _intact(value: Value, dtype: Any) -> Value:
    """Refuses an integer that has been held in a float too narrow for it."""
    value = unconverted(value, dtype)
    if kind_of(dtype) == "i" and kind_of(value.dtype) == "f":
        limit = 2 ** (np.finfo(value.dtype).nmant + 1)
        if value.span is None or max(map(abs, value.span)) > limit:
            raise Obstacle("a large integer that comes out of a cond or a scan")
    return value


def _assemble(parts: Any, kind: Any) -> Any:
    if kind_of(kind.dtype) != "c":
        return conform(next(parts), kind)
    part = jax.ShapeDtypeStruct(kind.shape, np.finfo(kind.dtype).dtype)
    return lax.complex(conform(next(parts), part), conform(next(parts), part))
