"""Between the dtypes that values had in f, and those they have in the program."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.tracing.builder import Value


def kind_of(dtype: Any) -> str:
    """One of "b", "i", "f" and "c", or "" for any other dtype, such as a random key's."""
    kinds = {"b": np.bool_, "i": jnp.integer, "f": jnp.floating, "c": jnp.complexfloating}
    return next((kind for kind, base in kinds.items() if jnp.issubdtype(dtype, base)), "")


def unconverted(value: Value, dtype: Any) -> Value:
    """The value before its conversion to the working dtype, if it then had this dtype."""
    return value.inputs[0] if value.name == "convert" and value.inputs[0].dtype == dtype else value


def conform(array: Any, kind: Any) -> Any:
    """The whole array that a value stands for, in the dtype that it had in f."""
    if getattr(array, "dtype", None) != kind.dtype:
        array = lax.convert_element_type(array, kind.dtype)
    return array if array.shape == kind.shape else jnp.broadcast_to(array, kind.shape)
