"""Recognising calls of library functions, whose insides are often bad for intervals.

A name only says where to look: the body must also equal the library's own trace of that function.
"""

import sys
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from batchquad.tracing.from_jax.jaxpr import CALLS, CUSTOM, Body, Equation, stage
from batchquad.tracing.from_jax.keys import LIBRARY_RULE, body_key, data_key, operation_key

_AS_IN_NUMPY = frozenset(
    {"sinc", "hypot", "logaddexp", "logaddexp2", "remainder", "floor_divide", "signbit", "i0"}
)
_OURS = "batchquad_special_"


class Known(NamedTuple):
    key: str
    """Such as "numpy.sinc" or "jax.scipy.special.ndtr"."""
    options: tuple[str, ...] = ()
    """The side of a search, or the ends for which interp was given values."""
    held: int = 0
    """How many of the call's first inputs are the library's own coefficients, and no arguments."""


_KNOWN: weakref.WeakKeyDictionary[Body, Known | None] = weakref.WeakKeyDictionary()


def recognise(equation: Equation) -> Known | None:
    """The library function that an equation calls, if any."""
    if equation.name not in CALLS | CUSTOM:
        return None
    (body,) = equation.bodies
    if body not in _KNOWN:
        found = (
            known
            for known, function in _candidates(equation)
            if _calls(equation, function, known.held)
        )
        _KNOWN[body] = next(found, None)
    return _KNOWN[body]


def _candidates(equation: Equation) -> Iterator[tuple[Known, Callable[..., Any]]]:
    name, count = equation.callee, len(equation.inputs)
    plain = name.strip("_").removesuffix("_impl").removesuffix("_real")
    found: list[tuple[Known, Any, tuple[int, ...]]] = []  # The last lists the inputs with tables.
    if name in _AS_IN_NUMPY:
        found.append((Known(f"numpy.{name}"), getattr(jnp, name), ()))
    elif name == "_interp":
        for ends in ((), ("left",), ("right",), ("left", "right")):
            if count == 3 + len(ends):
                found.append((Known("numpy.interp", ends), partial(_interp, ends), (1, 2)))
    elif name == "searchsorted":
        for method in ("scan", "scan_unrolled", "compare_all", "sort"):
            for side in ("left", "right"):
                search = partial(jnp.searchsorted, side=side, method=method)
                found.append((Known("numpy.searchsorted", (side,)), search, (0,)))
    module, plain = ("jax.scipy.special", plain)
    if name.startswith(_OURS):
        module, plain = "batchquad.special", name.removeprefix(_OURS)
    for public in (plain, "gammainccinv") if plain == "gammaincinv" else (plain,):
        if function := getattr(sys.modules.get(module), public, None):  # Imported, if f calls it.
            is_library = LIBRARY_RULE.search(equation.source)
            for held in {0, equation.params.get("num_consts", 0) if is_library else 0}:
                found.append((Known(f"{module}.{public}", (), held), function, ()))
    for known, function, tables in found:
        types = enumerate(equation.in_types[known.held :])
        axes = tuple(0 if kind.shape and n not in tables else None for n, kind in types)
        for _ in range(1 + equation.out_types[0].ndim if equation.outputs else 0):
            yield known, function
            function = jax.vmap(function, axes)


def _interp(ends: tuple[str, ...], u: Any, knots: Any, heights: Any, *beyond: Any) -> Any:
    return jnp.interp(u, knots, heights, **dict(zip(ends, beyond, strict=True)))


def _calls(equation: Equation, function: Callable[..., Any], held: int) -> bool:
    """Whether the function does nothing but hand its arguments on to the equation's body."""
    types = equation.in_types[held:]
    try:
        body, _ = stage(function, types)
    except (TypeError, ValueError, IndexError, NotImplementedError):  # It takes no such inputs.
        return False
    while body_key(body) != body_key(equation.bodies[0]):
        if not body.equations:
            return False
        *before, call = body.equations
        if call.name not in CALLS | CUSTOM or not all(map(_changes_nothing, before)):
            return False
        source = {step.outputs[0]: step.inputs[0] for step in before}
        if tuple(source.get(n, n) for n in call.inputs[held:]) != body.inputs[: len(types)]:
            return False
        if call.outputs != body.outputs:
            return False
        body = call.bodies[0]
    return True


def _changes_nothing(equation: Equation) -> bool:
    casts = equation.name in ("convert_element_type", "stop_gradient")
    return casts and equation.in_types[0].dtype == equation.out_types[0].dtype


_INLINED: dict[tuple[str, ...], tuple[str, tuple[tuple[int, int], ...]]] = {
    ("eq", "ne", "and", "jit"): ("numpy.power", ((0, 0), (1, 0))),
    ("gt", "sub", "jit", "eq"): ("jax.scipy.special.ndtri", ((0, 0),)),
    ("mul", "abs", "lt", "erf"): ("jax.scipy.special.ndtr", ((0, 0),)),
    ("min", "max", "lgamma", "lgamma"): ("jax.scipy.special.betaln", ((0, 0), (0, 1))),
    ("jit", "lgamma", "exp", "mul"): ("jax.scipy.special.gamma", ((0, 0),)),
}
"""Functions that leave no call in a trace, by their first primitives. For each argument: the
equation that it first enters, and its place among the inputs of that."""

_RESTORED: weakref.WeakKeyDictionary[Body, Body | None] = weakref.WeakKeyDictionary()


def with_calls_restored(body: Body) -> Body:
    """The same body, with one call in place of each run of equations that is in `_INLINED`."""
    if body not in _RESTORED:
        equations, start = list(body.equations), 0
        while start < len(equations):
            _restore(body, equations, start)
            start += 1
        changed = len(equations) < len(body.equations)
        _RESTORED[body] = replace(body, equations=tuple(equations)) if changed else None
    return _RESTORED[body] or body


@lru_cache(maxsize=64)
def _reference(key: str, types: tuple[Any, ...]) -> Equation:
    module = sys.modules["jax.numpy" if key == "numpy.power" else "jax.scipy.special"]
    function = getattr(module, key.rpartition(".")[2])
    (call,) = stage(jax.jit(lambda *values: function(*values)), types)[0].equations
    _KNOWN[call.bodies[0]], _RESTORED[call.bodies[0]] = Known(key), None
    return call


def _restore(body: Body, equations: list[Equation], start: int) -> None:
    first = tuple(equation.name.replace("pjit", "jit") for equation in equations[start : start + 4])
    key, places = _INLINED.get(first, ("", ()))
    if not key or (key != "numpy.power" and "jax.scipy.special" not in sys.modules):
        return
    inputs = tuple(equations[start + step].inputs[place] for step, place in places)
    call = _reference(key, tuple(body.types[n] for n in inputs))
    pattern = call.bodies[0]
    stop = start + len(pattern.equations)

    def identity(owner: Body, n: int) -> Hashable:
        return (data_key(owner.constants[n]),) if n in owner.constants else n

    same: dict[int, Any] = {n: identity(pattern, n) for n in pattern.constants}
    same |= {n: identity(body, m) for n, m in zip(pattern.inputs, inputs, strict=True)}
    if stop > len(equations):
        return
    for expected, found in zip(pattern.equations, equations[start:stop], strict=True):
        if [same[n] for n in expected.inputs] != [identity(body, n) for n in found.inputs]:
            return
        if operation_key(expected) != operation_key(found):
            return
        same.update(zip(expected.outputs, found.outputs, strict=True))
    outputs = tuple(same[n] for n in pattern.outputs)
    inner = {n for equation in equations[start:stop] for n in equation.outputs}
    later = {n for equation in equations[stop:] for n in equation.inputs}.union(body.outputs)
    if inner & later <= set(outputs):
        equations[start:stop] = [replace(call, inputs=inputs, outputs=outputs)]
