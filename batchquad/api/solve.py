"""Checks a call and sends it to the backend that suits its arrays and its integrand."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import array_api_compat as compat
import jax

from batchquad.evaluation.calling.vectorize import against_branches, against_numbers
from batchquad.backends import eager
from batchquad.backends.inputs import Inputs, check_inputs, kind_of
from batchquad.backends.options import Method, Options
from batchquad.backends.solution import Solution

Compute = Callable[[Sequence[int | str]], Solution]


def _check_function(f: Any, count: int) -> None:
    if not callable(f):
        raise TypeError(
            f"f must be a function of x, such as lambda x: x**2, not {type(f).__name__}."
        )
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(1 + count))
    except TypeError as error:
        raise TypeError(
            f"f is called as f(x, *args) with {count} in args, which does not fit its signature "
            f"{signature}: {error}."
        ) from None


def _prepare(f: Callable[..., Any], inputs: Inputs, options: Options) -> tuple[Method, Compute]:
    _check_function(f, len(inputs.args))
    foreign = not all(compat.is_jax_array(x) or compat.is_numpy_array(x) for x in inputs.arrays)
    if options.backend not in (None, "jax") or (
        (foreign or eager.is_nested()) and options.backend is None
    ):
        return eager.prepare(f, inputs, options, None)
    from batchquad.api import staged

    try:
        call = staged.stage(f, inputs, options)
    except staged.CallsNumPyError:
        if (
            staged.has_tracers(inputs.arrays)
            or options.backend == "jax"
            or options.check == "proof"
        ):
            raise
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(against_branches("jnp")) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(against_numbers("jnp")) from error
    else:
        return call.method, partial(staged.compute, call)
    return eager.prepare(f, inputs, options, "f calls NumPy or SciPy, which JAX cannot trace")


def describe(
    f: Callable[..., Any], a: Any, b: Any, args: Sequence[Any], options: Options
) -> Method:
    """How `solve` would compute. It checks f, and compiles nothing."""
    return _prepare(f, check_inputs(a, b, args, ()), options)[0]


def solve(
    f: Callable[..., Any],
    a: Any,
    b: Any,
    args: Sequence[Any],
    options: Options,
    points: Sequence[Any] = (),
    gradient: Sequence[int | str] = (),
) -> Solution:
    """`gradient` holds "a", "b" or places in `args`."""
    inputs = check_inputs(a, b, args, points)
    varied = list(inputs.args)
    for place in (by for by in gradient if isinstance(by, int)):
        if kind_of(varied[place]) == "c":
            raise ValueError("gradient names a complex parameter. Sweep its two parts instead.")
        varied[place] = varied[place] * 1.0
    return _prepare(f, inputs._replace(args=tuple(varied)), options)[1](gradient)
