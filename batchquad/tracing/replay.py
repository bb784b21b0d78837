"""Evaluating a traced function so that JAX's derivative of it can be bounded.

JAX differentiates max by asking which input equals the result. Intervals can never confirm an
equality that holds on a whole region, so the forms here ask which input is larger.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.tracing.jaxpr import CALLS, Body, Equation
from batchquad.tracing.library import recognise

NESTED = "batchquad_enclose"

Replace = Callable[..., Sequence[Any]]

_EXTREMA = frozenset({"max", "min", "clamp", "reduce_max", "reduce_min"})
_REWRITTEN = _EXTREMA | {NESTED, "lt_to", "le_to"}  # The last two are the mark of a search.


def replay(body: Body, values: Sequence[Any], replace: Replace | None) -> list[Any]:
    """The outputs of a body whose first input is x."""
    counter = itertools.count()

    def nested(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
        if replace is None:
            return equation.bind(*inputs)
        return list(replace(next(counter), equation.bind, *inputs))

    return _evaluate(body, values, [n == 0 for n in range(len(values))], nested)


def _bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    return equation.bind(*inputs)


def _evaluate(
    body: Body, inputs: Sequence[Any], varies: Sequence[bool], nested: Callable[..., Any] = _bind
) -> list[Any]:
    values = {**body.constants, **dict(zip(body.inputs, inputs, strict=True))}
    varying = set(itertools.compress(body.inputs, varies))
    for equation in body.equations:
        flags = [n in varying for n in equation.inputs]
        results = _apply(equation, [values[n] for n in equation.inputs], flags, nested)
        values.update(zip(equation.outputs, results, strict=True))
        if any(flags):
            varying.update(equation.outputs)
    return [values[n] for n in body.outputs]


def _apply(
    equation: Equation, inputs: list[Any], varies: list[bool], nested: Callable[..., Any]
) -> list[Any]:
    name = equation.name
    if name == NESTED:
        return nested(equation, inputs)
    if name in _EXTREMA and any(varies) and equation.out_types[0].dtype.kind == "f":
        return [_extremum(equation, inputs)]
    if not any(body.names & _REWRITTEN for body in equation.bodies):
        return equation.bind(*inputs)
    if name in CALLS:
        known = recognise(equation) if any(varies) else None
        if known and known.name == "searchsorted":
            # Differentiating would change the call's body, and hide what it is.
            return equation.bind(*map(lax.stop_gradient, inputs))
        if known and known.name == "interp" and not varies[1] and len(inputs[1]) > 1:
            ends = dict(zip(known.options, inputs[3:], strict=True))
            return [_interp(equation.out_types[0].dtype, *inputs[:3], **ends)]
        return _evaluate(equation.bodies[0], inputs, varies, nested)
    if name == "cond" and any(varies) and not equation.params.get("branches_platforms"):
        branches = [partial(_evaluate, body, varies=varies[1:]) for body in equation.bodies]
        return lax.switch(inputs[0], branches, inputs[1:])
    if name == "scan" and any(varies):
        return _scan(equation, inputs, varies)
    return equation.bind(*inputs)


def _scan(equation: Equation, inputs: list[Any], varies: list[bool]) -> list[Any]:
    held, carried = equation.scan_counts
    flags = [flag or held <= n < held + carried for n, flag in enumerate(varies)]

    def advance(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _evaluate(equation.bodies[0], [*inputs[:held], *carry, *items], flags)
        return results[:carried], results[carried:]

    start, rows = inputs[held : held + carried], inputs[held + carried :]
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


def _interp(dtype: Any, u: Any, knots: Any, heights: Any, **ends: Any) -> Any:
    """`jnp.interp`, with the division by the gaps done before x chooses a gap."""
    real = jnp.result_type(u, knots, float)
    u, knots, heights = jnp.asarray(u, real), jnp.asarray(knots, real), jnp.asarray(heights, dtype)
    gaps = knots[1:] - knots[:-1]
    flat = jnp.abs(gaps) <= np.spacing(np.finfo(real).eps)  # JAX's own threshold.
    slopes = jnp.where(flat, 0, (heights[1:] - heights[:-1]) / jnp.where(flat, 1, gaps))
    above = jnp.searchsorted(lax.stop_gradient(knots), lax.stop_gradient(u), side="right")
    gap = jnp.clip(above - 1, 0, len(knots) - 2)
    inside = heights[gap] + (u - knots[gap]) * slopes[gap]
    inside = jnp.where(u < knots[0], ends.get("left", heights[0]), inside)
    return jnp.where(u > knots[-1], ends.get("right", heights[-1]), inside).astype(dtype)
