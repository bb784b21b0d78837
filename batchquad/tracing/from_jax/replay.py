"""Evaluating a traced function with JAX, so that JAX's derivative of it can be bounded.

JAX differentiates max by asking which input equals the result. Intervals can never confirm an
equality that holds on a whole region, so the forms here ask which input is larger.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.tracing.from_jax.jaxpr import CALLS, Body, Equation
from batchquad.tracing.from_jax.library import recognise, with_calls_restored
from batchquad.tracing.from_jax.wholes import GROWING, Whole, as_meant, integer

NESTED = "batchquad_enclose"

Replace = Callable[..., Sequence[Any]]

_EXTREMA = frozenset({"max", "min", "clamp", "reduce_max", "reduce_min"})
_REWRITTEN = _EXTREMA | {NESTED, "lt_to", "le_to"}  # The last two are the mark of a search.


def replay(body: Body, values: Sequence[Any], variables: int, replace: Replace | None) -> list[Any]:
    """The outputs of a body whose first inputs are the variables of integration."""
    counter = itertools.count()

    def nested(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
        if replace is None:
            return equation.bind(*inputs)
        return list(replace(next(counter), equation.bind, *inputs))

    return _evaluate(body, values, [n < variables for n in range(len(values))], nested)


def _bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    return equation.bind(*inputs)


def _evaluate(
    body: Body, inputs: Sequence[Any], varies: Sequence[bool], nested: Callable[..., Any] = _bind
) -> list[Any]:
    values = {**body.constants, **dict(zip(body.inputs, inputs, strict=True))}
    varying = set(itertools.compress(body.inputs, varies))
    for equation in with_calls_restored(body).equations:
        flags = [n in varying for n in equation.inputs]
        results = apply(equation, [values[n] for n in equation.inputs], flags, nested)
        values.update(zip(equation.outputs, results, strict=True))
        if any(flags):
            varying.update(equation.outputs)
    return [values[n] for n in body.outputs]


def _branch(body: Body, varies: Sequence[bool], inputs: Sequence[Any]) -> list[Any]:
    return list(map(integer, _evaluate(body, inputs, varies)))


def _is_rewritten(body: Body) -> bool:
    return bool(body.names & _REWRITTEN) or any(
        (equation.name in GROWING and equation.out_types[0].dtype.kind == "i")
        or any(map(_is_rewritten, equation.bodies))
        for equation in body.equations
    )


def apply(
    equation: Equation, inputs: list[Any], varies: list[bool], nested: Callable[..., Any] = _bind
) -> list[Any]:
    """The results of one equation. Whole numbers among them and the inputs may be `Whole`."""
    if (result := as_meant(equation, inputs)) is not None:
        return [result]
    name, plain = equation.name, list(map(integer, inputs))
    if name == NESTED:
        return nested(equation, plain)
    if name in _EXTREMA and any(varies) and equation.out_types[0].dtype.kind == "f":
        return [_extremum(equation, inputs)]
    doubtful = any(isinstance(value, Whole) for value in inputs)
    if not equation.bodies or not equation.bodies[0].holds_only_arrays:
        return equation.bind(*plain)
    if not doubtful and not any(map(_is_rewritten, equation.bodies)):
        return equation.bind(*plain)
    if name in CALLS:
        known = None if doubtful else recognise(equation)
        if known and known.key == "numpy.searchsorted":
            # Differentiating would change the call's body, and hide what it is.
            return equation.bind(*map(lax.stop_gradient, inputs))
        if known and known.key != "numpy.interp":  # That one holds a search.
            return equation.bind(*inputs)
        return _evaluate(equation.bodies[0], inputs, varies, nested)
    if name == "cond" and not equation.params.get("branches_platforms"):
        branches = [partial(_branch, body, varies[1:]) for body in equation.bodies]
        return lax.switch(plain[0], branches, inputs[1:])
    if name == "scan":
        return _scan(equation, inputs, varies)
    return equation.bind(*plain)


def _scan(equation: Equation, inputs: list[Any], varies: list[bool]) -> list[Any]:
    held, carried = equation.scan_counts
    flags = [flag or held <= n < held + carried for n, flag in enumerate(varies)]

    def advance(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _branch(equation.bodies[0], flags, [*inputs[:held], *carry, *items])
        return results[:carried], results[carried:]

    plain = list(map(integer, inputs))
    start, rows = plain[held : held + carried], plain[held + carried :]
    length, reverse = equation.params["length"], equation.params["reverse"]
    carry, stacked = lax.scan(advance, start, rows, length=length, reverse=reverse)
    return [*carry, *stacked]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pick(larger: bool, u: Any, v: Any) -> Any:
    return lax.max(u, v) if larger else lax.min(u, v)


@_pick.defjvp
def _pick_jvp(larger: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    u, v = primals
    return _pick(larger, u, v), jnp.where(u > v if larger else u < v, *tangents)


def _extremum(equation: Equation, inputs: list[Any]) -> Any:
    larger = equation.name.endswith("max")
    if equation.name == "clamp":
        low, u, high = inputs
        return _pick(False, _pick(True, u, low), high)
    if len(inputs) == 2:
        return _pick(larger, *inputs)
    if inputs[0].size == 0:
        return equation.bind(*inputs)[0]
    axes = equation.params["axes"]
    rows = jnp.moveaxis(inputs[0], axes, range(len(axes))).reshape(-1, *equation.out_types[0].shape)
    while len(rows) > 1:
        half = len(rows) // 2
        best = _pick(larger, rows[:half], rows[half : 2 * half])
        rows = jnp.concatenate([best, rows[-1:]]) if len(rows) % 2 else best
    return rows[0]
