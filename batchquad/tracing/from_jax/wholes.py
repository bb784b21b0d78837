"""Arithmetic on whole numbers as a reader of the formula means it: 10**-n is 0.1, and n**2 is big.

JAX's integers wrap around. So each result is also computed in floats, and that value is used
where the integer has gone wrong. Indices, remainders and bit operations get JAX's integer.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from batchquad.tracing.from_jax.jaxpr import Equation
from batchquad.tracing.from_jax.library import Known, recognise

POWER = Known("numpy.power")
"""Of two integers, which JAX writes as a loop over bits."""

GROWING = frozenset({"add", "sub", "mul", "integer_pow", "square", "reduce_prod", "cumprod"})
_CARRYING = GROWING | {
    *("neg", "abs", "sign", "max", "min", "div", "select_n", "reduce_sum", "cumsum", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack"),
}
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})


class Whole(NamedTuple):
    integer: Any
    real: Any
    wrong: Any
    """Whether any entry of `integer` is not what was meant."""


def wraps(dtype: Any) -> bool:
    """Whether an integer type is one that people choose for its wrap-around."""
    return dtype.kind == "u" or (dtype.kind == "i" and dtype.itemsize < 4)


def integer(value: Any) -> Any:
    return value.integer if isinstance(value, Whole) else value


def _real(value: Any) -> Any:
    if isinstance(value, Whole):
        return jnp.where(value.wrong, value.real, jnp.asarray(value.integer, float))
    return jnp.asarray(value, float)


def as_meant(equation: Equation, inputs: Sequence[Any]) -> Any | None:
    """The equation's one result, or None if JAX's own is right."""
    name, doubts = equation.name, [value.wrong for value in inputs if isinstance(value, Whole)]
    if len(equation.outputs) != 1 or not isinstance(equation.out_types[0].dtype, np.dtype):
        return None
    dtype = equation.out_types[0].dtype
    signed = dtype.kind == "i" and not wraps(dtype)
    is_power = signed and recognise(equation) == POWER
    casts = name == "convert_element_type" and not wraps(dtype)
    carries = signed and name in _CARRYING
    if not (is_power or (signed and name in GROWING)) and not (
        doubts and (carries or casts or name in _COMPARISONS)
    ):
        return None
    (result,) = equation.bind(*map(integer, inputs))
    reals = list(map(_real, inputs))
    if is_power:
        real = jnp.power(*reals)
        doubts.append(jnp.any(reals[1] < 0))
    elif casts and signed:
        real = reals[0]
    else:
        (real,) = equation.bind(
            *([integer(inputs[0]), *reals[1:]] if name == "select_n" else reals)
        )
        real = jnp.trunc(real) if name == "div" else real
    if signed:
        doubts.append(jnp.any(jnp.abs(real) >= float(np.iinfo(dtype).max)))
    wrong = reduce(jnp.logical_or, doubts)
    return Whole(result, real, wrong) if signed else jnp.where(wrong, real, result)
