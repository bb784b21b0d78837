"""The backend for NumPy, PyTorch and other array-API libraries: f is called, and not traced."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.backends.calling.nested import open_ledger
from batchquad.backends.calls import Call, Problem, dtype_name, fields_of, plan
from batchquad.backends.inputs import Inputs
from batchquad.backends.libraries import flat_values, name_of, working_array
from batchquad.backends.options import Method, Options, method_of
from batchquad.backends.solution import Solution, from_fields
from batchquad.result import Array


def is_nested() -> bool:
    """Whether an integrand of this backend is running, which must see the integrals inside it."""
    return open_ledger.get() is not None


def _method(call: Call, why: str | None) -> Method:
    f, like, options = call.f, call.problem.like, call.problem.options
    backend = name_of(like)
    why = why or f"proofs need an f that can be traced, and this one is called in {backend}"
    dtype = np.result_type(dtype_name(like), np.complex64 if f.is_complex else np.float32)
    check = "assume" if call.job.assume else "samples"
    fallback = why if options.check == "auto" else None
    method = method_of(options, check, backend, fallback, f.shape, dtype, call.problem.points)
    return method._replace(pointwise=f.form is None)


def _to_jax(array: np.ndarray, like: Array) -> Array:
    import jax  # The caller has, since it passed a JAX array.

    with jax.enable_x64(True):
        return jax.device_put(array, next(iter(like.devices())) if like.committed else None)


def prepare(
    f: Callable[..., Any], inputs: Inputs, options: Options, why: str | None
) -> tuple[Method, Callable[[Sequence[int | str]], Solution]]:
    """`why` says what kept JAX from the call, if it was tried."""
    ledger = open_ledger.get()
    if ledger is not None and (replayed := ledger.next()) is not None:
        return replayed.method, lambda gradient: replayed
    like = working_array(inputs, options)
    if options.check == "proof":
        raise ValueError(
            f"check='proof' needs JAX or NumPy to trace f, and here it is only called, in "
            f"{name_of(like)}. Write f with numpy or jax.numpy and pass their arrays, or use "
            f"check='samples'."
        )
    with np.errstate(all="ignore"):
        values = tuple(flat_values(inputs, like))
    goal = options.goal(dtype_name(like))
    problem = Problem(f, values, len(inputs.points), math.prod(inputs.shape), like, options, goal)
    if compat.is_torch_array(like):
        from batchquad.backends import autograd  # PyTorch is optional, and slow to import.

        call, compute_fields = autograd.prepare(problem)
    else:
        call = plan(problem)
        compute_fields = partial(fields_of, call)
    method, xp = _method(call, why), compat.array_namespace(like)
    in_jax = next(filter(compat.is_jax_array, inputs.arrays), None) if why else None

    def compute(gradient: Sequence[int | str]) -> Solution:
        if gradient:
            raise ValueError(
                f"gradient= needs JAX, and this call is computed in {method.backend}. Write f with "
                f"jax.numpy, or use PyTorch's autograd on the estimate of bq.enclose."
            )
        fields = [xp.reshape(x, (*inputs.shape, *method.shape)) for x in compute_fields()]
        fields = fields if in_jax is None else [_to_jax(field, in_jax) for field in fields]
        solution = Solution(*from_fields(fields), (), method)
        if ledger is not None:
            ledger.solutions.append(solution)
        return solution

    return method, compute
