"""Which array library an untraced call computes in, and its inputs as arrays of that library."""

from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.backends.inputs import Inputs, kind_of, working_dtype
from batchquad.backends.options import Options
from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Tracer


def _torch_zero() -> Array:
    try:
        import torch
    except ImportError:
        raise ImportError(
            "backend='torch' needs PyTorch. Install it with: pip install 'batchquad[torch]'"
        ) from None
    return torch.zeros(())


def name_of(array: Array) -> str:
    return compat.array_namespace(array).__name__.removeprefix("array_api_compat.")


def working_array(inputs: Inputs, options: Options) -> Array:
    """A scalar of the library, device and dtype to compute in."""
    if any(isinstance(array, Tracer) for array in inputs.arrays):
        raise TypeError(
            "Under jit, vmap or grad only JAX can compute. Pass JAX or NumPy arrays, and leave "
            "backend unset."
        )
    own = [x for x in inputs.arrays if not (compat.is_numpy_array(x) or compat.is_jax_array(x))]
    if len(names := sorted({name_of(array) for array in own})) > 1:
        raise TypeError(f"a, b, args and points mix arrays of {' and '.join(names)}. Use one.")
    if options.backend == "torch" and names != ["torch"]:
        own = [_torch_zero()]
    # A scalar tensor may lie on the CPU beside a batch that does not.
    first = max(own, key=lambda x: x.ndim) if own and options.backend != "numpy" else np.zeros(())
    xp = compat.array_namespace(first)
    dtype = getattr(xp, options.dtype or working_dtype(inputs, "float64"))
    return xp.zeros((), dtype=dtype, device=compat.device(first))


def complex_dtype(like: Array) -> Any:
    xp = compat.array_namespace(like)
    return xp.complex64 if like.dtype == xp.float32 else xp.complex128


def _cast(value: Any, like: Array, is_limit: bool) -> Any:
    """Floats take the working dtype. Whole-number arguments stay whole, to serve as indices."""
    xp, device = compat.array_namespace(like), compat.device(like)
    kind = "f" if is_limit else kind_of(value)
    dtype = {"f": like.dtype, "c": complex_dtype(like)}.get(kind)
    if compat.is_torch_array(value) and compat.is_torch_array(like):
        return value.to(device=device, dtype=dtype)
    if dtype is None and isinstance(value, int) and not compat.is_torch_array(like):
        return value  # The array API lets a Python int, but no array of them, meet floats.
    if compat.is_numpy_array(like):
        return np.asarray(value, dtype)
    if not compat.is_array_api_obj(value) or compat.array_namespace(value) is not xp:
        value = np.array(value)
    array = xp.asarray(value, device=device)
    return array if dtype is None else xp.astype(array, dtype, copy=False)


def flat_values(inputs: Inputs, like: Array) -> list[Any]:
    """a, b, the points and the arguments: each a scalar, or one value for each integral."""
    xp, first_arg = compat.array_namespace(like), 2 + len(inputs.points)

    def flat(array: Any) -> Any:
        if isinstance(array, int):
            return array
        if compat.size(array) == 1:
            return xp.reshape(array, ())[()]
        return xp.reshape(xp.broadcast_to(array, inputs.shape), (-1,))

    return [flat(_cast(v, like, index < first_arg)) for index, v in enumerate(inputs.values)]
