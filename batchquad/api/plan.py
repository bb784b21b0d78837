"""Chooses, once for a call, how f is read, what backs the bounds and which library computes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import array_api_compat as compat
import jax
import numpy as np

from batchquad.api.called import CalledPlan
from batchquad.api.checks import check_function
from batchquad.api.hosts import tracing_with
from batchquad.api.plain import with_plain_value
from batchquad.api.probes import probes_of
from batchquad.api.reading import (
    InJax,
    InNumPy,
    Misreading,
    read_with_jax,
    read_with_numpy,
)
from batchquad.api.traced import Precision, TracedPlan
from batchquad.backends import eager
from batchquad.backends.calling.advice import against_branches, against_numbers
from batchquad.backends.calling.nested import setting
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.backends.inputs import Inputs, kind_of, working_dtype
from batchquad.backends.integral import Integral, require_proof, settled
from batchquad.backends.options import Options, enclosing_rtol, method_of
from batchquad.backends.task import is_on_cpu, platform_of
from batchquad.kernel.check import failure
from batchquad.kernel.functions import ALIASES
from batchquad.tracing.from_jax.jaxpr import Tracer, is_tracing
from batchquad.tracing.graph import Obstacle, Program

Plan: TypeAlias = TracedPlan | CalledPlan


class _UntraceableError(Exception):
    """Neither tracer can read f, though it may well run on numbers."""

    def __init__(self, in_numpy: Exception, in_jax: Exception | None) -> None:
        self.in_numpy, self.in_jax = in_numpy, in_jax

    @property
    def obstacle(self) -> str:
        if isinstance(self.in_numpy, Obstacle):
            return str(self.in_numpy)
        if isinstance(self.in_jax, jax.errors.TracerBoolConversionError):
            return "a Python if"
        return f"something that cannot be traced ({type(self.in_jax).__name__})"

    def for_jax(self) -> Exception:
        """Returns the error for a call that only JAX could compute."""
        error = self.in_jax
        if isinstance(error, jax.errors.TracerBoolConversionError):
            return TypeError(against_branches("jnp"))
        numbers = jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError
        if isinstance(error, numbers):
            return TypeError(against_numbers("jnp"))
        if error is None or isinstance(error, jax.errors.TracerArrayConversionError):
            return TypeError(
                f"f uses {self.obstacle}, which JAX cannot trace. Use jax.numpy, jax.scipy or "
                "bq.special. Outside jit, vmap and grad, check='samples' with no backend takes f "
                "as it is."
            )
        return error


def plan(
    f: Callable[..., Any], inputs: Inputs, options: Options, gradient: Sequence[int | str] = ()
) -> Plan:
    """Returns how to integrate f. It checks f, and computes no integral.

    `gradient` holds "a", "b" or places in `args`.
    """
    check_function(f, len(inputs.args), options.variables)
    if any(kind_of(inputs.args[by]) == "c" for by in gradient if isinstance(by, int)):
        raise ValueError("gradient names a complex parameter. Sweep its two parts instead.")
    foreign = not all(compat.is_jax_array(x) or compat.is_numpy_array(x) for x in inputs.arrays)
    if options.backend == "torch" or (foreign and options.backend is None):
        if gradient:
            raise ValueError(
                "gradient needs NumPy or JAX arrays. In PyTorch, use autograd on bq.enclose."
            )
        return _called(f, inputs, options)
    f, transformed = with_plain_value(f), any(isinstance(x, Tracer) for x in inputs.arrays)
    if (eager.is_nested() and options.backend != "jax") or (
        transformed and options.backend == "numpy"
    ):
        return _called(f, inputs, options)
    try:
        return _Reader(f, inputs, options, gradient).plan()
    except _UntraceableError as error:
        untraceable = error
    inside_jax = transformed or is_tracing() or tracing_with.get() == "jax"
    if options.backend == "jax" or (inside_jax and options.backend is None):
        raise untraceable.for_jax() from untraceable.in_jax
    if options.ranges:
        settled(options, untraceable.obstacle)
    called = CalledPlan(f, inputs, _on_samples(options), _uses(untraceable.obstacle))
    settled(options, untraceable.obstacle)  # Only now, so that a mistake in f has had its say.
    if gradient:
        raise ValueError(
            f"gradient needs an f that can be traced, and f uses {untraceable.obstacle}. Write "
            "that part with numpy, jax.numpy or bq.special."
        )
    return called


def _called(f: Callable[..., Any], inputs: Inputs, options: Options) -> CalledPlan:
    if options.ranges:
        require_proof(options, "f is called on its library's own arrays, and not traced")
    return CalledPlan(f, inputs, options, None)


def _uses(obstacle: str) -> str:
    return f"f uses {obstacle}, which cannot be bounded"


def _on_samples(options: Options) -> Options:
    return replace(options, check="samples") if options.check == "proof" else options


class _Reader:
    """Traces f with as little as the call needs: NumPy's tracer is the quicker.

    The kind of f also decides the results' type. With plain numbers for inputs, an f that JAX can
    trace gives JAX's arrays in JAX's default dtype, and any other gives NumPy's in float64.
    """

    def __init__(
        self, f: Callable[..., Any], inputs: Inputs, options: Options, gradient: Sequence[int | str]
    ) -> None:
        self.f, self.inputs, self.options, self.gradient = f, inputs, options, gradient
        self.concrete = options.backend == "numpy" or not is_tracing()
        self.concrete &= not any(isinstance(x, Tracer) for x in inputs.arrays)
        only_numpy = bool(inputs.arrays) and all(map(compat.is_numpy_array, inputs.arrays))
        self.as_numpy = options.backend == "numpy" or (only_numpy and options.backend is None)
        self.precision = self._precision(only_numpy or options.backend == "numpy")

    def _precision(self, in_numpy: bool) -> Precision:
        """Concrete inputs are computed in their own dtype, whatever JAX's global setting is."""
        default, asked = jax.dtypes.canonicalize_dtype(np.float64).name, self.options.dtype
        if self.concrete:
            dtype = asked or working_dtype(self.inputs, "float64" if in_numpy else default)
            return Precision(dtype, dtype == "float64")
        if asked == "float64" and default != "float64":
            raise ValueError(
                "dtype='float64' under jit, vmap or grad needs JAX's 64-bit mode. Put "
                "`with jax.enable_x64(True):` around the outermost transformation."
            )
        dtype = asked or min(working_dtype(self.inputs, default), default)
        return Precision(dtype, default == "float64")

    def _types(self, precision: Precision) -> list[np.dtype]:
        """The dtypes of x and of each argument."""
        args = enumerate(self.inputs.args)
        types = [precision.type_of(value, place in self.gradient) for place, value in args]
        return [np.dtype(precision.dtype), *types]

    def _read(self, read: Callable[..., Any], precision: Precision, *rest: Any) -> Any:
        rtol = self.options.goal(precision.dtype).rtol
        with jax.enable_x64(precision.x64), setting(enclosing_rtol, rtol):
            return read(self.f, self.options.variables, self._types(precision), *rest)

    def _on_host(self, consts: Sequence[Any]) -> bool:
        backend, arrays = self.options.backend, [*self.inputs.arrays, *consts]
        at_hand = backend == "numpy" or (backend is None and all(map(is_on_cpu, arrays)))
        return self.concrete and at_hand

    def plan(self) -> TracedPlan:
        as_in_jax, probes = self.precision, probes_of(self.inputs, variables=self.options.variables)
        undecided = self.concrete and self.options.backend is None and not self.as_numpy
        as_in_numpy = self._precision(in_numpy=True) if undecided else as_in_jax
        found = self._read(read_with_numpy, as_in_numpy, probes)
        suffices = self._on_host(()) and not self.gradient
        in_jax = None
        if not isinstance(found, Misreading) and not (
            isinstance(found, InNumPy) and suffices and (found.needs_numpy or not undecided)
        ):
            in_jax = self._read(read_with_jax, as_in_jax)
        if isinstance(in_jax, InJax):
            return self._from_jax(in_jax)
        if isinstance(found, Exception) and in_jax is not None:  # f may mix the two libraries.
            found = self._read(read_with_numpy, as_in_numpy, probes, True)
        if isinstance(found, Exception):
            raise _UntraceableError(found, in_jax)
        self.precision = as_in_numpy
        self.as_numpy |= undecided and not any(map(compat.is_jax_array, self.inputs.arrays))
        if suffices:
            return self._planned(found.program, found, None, [])
        if tracing_with.get() == "jax":  # Then the outer integral is better off in NumPy.
            raise _UntraceableError(Obstacle("a nested integral"), in_jax)
        try:
            with jax.enable_x64(self.precision.x64):
                traced, consts = found.in_jax(self.options.variables, self._types(self.precision))
        except Obstacle as obstacle:
            raise _UntraceableError(obstacle, in_jax) from None
        return self._planned(traced, found, None, consts)

    def _from_jax(self, found: InJax) -> TracedPlan:
        if self.concrete and any(isinstance(x, Tracer) for x in found.consts):
            if self.options.backend == "numpy":
                raise TypeError(
                    "Under jit, vmap or grad only JAX can compute. Leave backend unset."
                )
            self.concrete = False
            self.precision = self._precision(in_numpy=False)
            return self.plan()
        lowered = found.traced.lowered(ALIASES)
        if lowered.program is None and self.options.backend == "numpy":
            raise _UntraceableError(Obstacle(lowered.obstacle), None)
        return self._planned(found.traced, lowered, lowered.obstacle, found.consts)

    def _planned(
        self, traced: Any, lowered: Any, obstacle: str | None, consts: Sequence[Any]
    ) -> TracedPlan:
        inputs, dtype = self.inputs, self.precision.dtype
        on_host = lowered.program is not None and self._on_host(consts)
        options = settled(self.options, obstacle)
        why = _uses(obstacle) if obstacle and self.options.check == "auto" else None
        if options.check == "proof":
            why = self._doubt(lowered.program, on_host, consts)
            if why:
                require_proof(self.options, why)
            options = _on_samples(options) if why else options
        value = np.result_type(dtype, np.complex64 if traced.is_complex else np.float32)
        backend = "numpy" if on_host else "jax"
        points = len(inputs.points)
        method = method_of(options, options.check, backend, why, traced.shape, value, points)
        # A copy, since the result may be computed after the user has written to an array.
        consts = [np.array(x) if isinstance(x, np.ndarray) else x for x in consts]
        return TracedPlan(
            Integral(traced, lowered, options),
            consts,
            options if why and not obstacle else self.options,
            options.goal(dtype),
            self.precision,
            self._types(self.precision)[1:],
            method,
            self.concrete,
            self.as_numpy and self.concrete,
        )

    def _doubt(self, program: Program, on_host: bool, consts: Sequence[Any]) -> str | None:
        """Why a proof could not be believed, though f has a program."""
        dtype = np.dtype(self.precision.dtype)
        if name := self.inputs.rounded.get(dtype.name):
            return f"{name} holds a whole number that {dtype} rounds; write it as a float"
        if on_host:
            return failure(NumPyEngine(dtype), program)
        if not self.concrete:
            return None  # The device is checked when it is known.
        with jax.enable_x64(self.precision.x64):
            return failure(JaxEngine(dtype, platform_of([*self.inputs.arrays, *consts])), program)
