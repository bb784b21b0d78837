"""From a traced function to a program: calls are inlined, branches selected and loops unrolled."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp

from batchquad.tracing import indexing, moves, reals
from batchquad.tracing.builder import Builder, Obstacle, Value
from batchquad.tracing.complexes import Number, Pair, partwise, split
from batchquad.tracing.dtypes import kind_of
from batchquad.tracing.fixed import constant, fixed
from batchquad.tracing.jaxpr import CALLS, Body, Equation, read
from batchquad.tracing.library import Known, recognise
from batchquad.tracing.linear import substitution
from batchquad.tracing.primitives import lower_primitive, obstacle_for
from batchquad.tracing.program import Program
from batchquad.tracing.run import prune

MAX_UNROLLED = 2000
"""The most turns of a loop that depends on x, and the most steps that it may become."""

MAX_UNROLLED_FIXED = 200
"""The same for a loop that does not depend on x; a longer one is a `fixed` step."""

_BRANCHES = frozenset(
    {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
)

Lowered = Number | Obstacle
"""An obstacle travels as a value, so that it counts only if the output needs it."""


def lower(body: Body, key: Hashable) -> Program:
    """The program of a body with x first and one output. Raises Obstacle if it has none."""
    builder = Builder([body.types[n] for n in body.inputs])
    (result,) = _inline(builder, body, [split(value) for value in builder.inputs])
    shape = body.types[body.outputs[0]].shape
    if isinstance(result, Obstacle):
        raise result
    if isinstance(result, Pair):
        result, shape = moves.stack([result.real, result.imag], shape), (2, *shape)
    output = builder.expand(builder.real(result), shape)
    program = Program(len(body.inputs) - 1, tuple(builder.steps), (output.number,), key)
    return prune(program, program.outputs)


def outline(body: Body, key: Hashable) -> tuple[Program, frozenset[int]]:
    """Every step that can be lowered, with no output, and the values that feed unseen branches."""
    builder = Builder([body.types[n] for n in body.inputs])
    _inline(builder, body, [split(value) for value in builder.inputs])
    return Program(len(body.inputs) - 1, tuple(builder.steps), (), key), builder.hidden


def _blocked(
    builder: Builder, equation: Equation, inputs: list[Any], by: Obstacle
) -> list[Lowered]:
    parts = [part for z in inputs for part in ((z.real, z.imag) if isinstance(z, Pair) else (z,))]
    sources = frozenset().union(
        *(u.sources if isinstance(u, Obstacle) else {u.number} for u in parts)
    )
    # A while loop's own test decides only when an iteration has converged.
    bodies = [read(equation.params["body_jaxpr"])] if equation.name == "while" else equation.bodies
    if _BRANCHES & {equation.name}.union(*(body.names for body in bodies)) and (
        bodies or any(kind_of(kind.dtype) == "f" for kind in equation.in_types)
    ):
        builder.hidden |= sources
    return [Obstacle(str(by), sources)] * len(equation.outputs)


def _inline(builder: Builder, body: Body, inputs: Sequence[Lowered]) -> list[Lowered]:
    if not body.holds_only_arrays:
        raise Obstacle("a mutable array reference")
    values = dict(zip(body.inputs, inputs, strict=True))
    values.update({n: constant(builder, c, body.types[n]) for n, c in body.constants.items()})
    for equation in body.equations:
        results = _lower(builder, equation, [values[n] for n in equation.inputs])
        values.update(zip(equation.outputs, results, strict=True))
    return [values[n] for n in body.outputs]


def _lower(builder: Builder, equation: Equation, inputs: list[Any]) -> Sequence[Lowered]:
    name = equation.name
    blocked = next((value for value in inputs if isinstance(value, Obstacle)), None)
    varies = blocked is not None or any(value.varies for value in inputs)
    try:
        if name in CALLS or name in ("custom_jvp_call", "custom_vjp_call"):
            known = None if blocked else recognise(equation)
            whole = known and _library_call(builder, equation, known, inputs, varies)
            hidden = builder.hidden
            results = whole or _inline(builder, equation.bodies[0], inputs)
            if name not in CALLS:  # A custom derivative vouches for the branches inside.
                builder.hidden = hidden
            return results
        if blocked:
            return _blocked(builder, equation, inputs, blocked)
        limit = MAX_UNROLLED if varies else MAX_UNROLLED_FIXED
        if name == "triangular_solve" and varies:
            return _inline(builder, substitution(equation), inputs)
        if name == "custom_linear_solve" and varies:
            lengths, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
            held = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return _inline(builder, read(solve), [*held, *inputs[sum(lengths) :]])
        if name == "cond":
            return _cond(builder, equation, inputs, varies)
        if name == "scan":
            return _scan(builder, equation, inputs, limit)
        if name == "while":
            return _while(builder, equation, inputs, limit)
        return lower_primitive(builder, equation, inputs)
    except Obstacle as obstacle:
        if varies:
            return _blocked(builder, equation, inputs, obstacle)
        return fixed(builder, equation, inputs)


def _library_call(
    builder: Builder, equation: Equation, known: Known, inputs: list[Any], varies: bool
) -> list[Number] | None:
    """The result of a function that has a step of its own, or None to inline it after all."""
    if any(isinstance(value, Pair) for value in inputs):
        return None
    types, result = equation.in_types, equation.out_types[0].dtype
    if known.name == "sinc" and result == builder.dtype:
        u = builder.real(inputs[0])
        return [builder.emit("sinc", [u], jnp.sinc, u.shape, builder.dtype)]
    if known.name == "signbit" and kind_of(types[0].dtype) == "f":
        return [reals.signbit(inputs[0])]
    if known.name == "searchsorted" and not varies:
        return fixed(builder, equation, inputs)
    if known.name == "searchsorted" and types[0].size:
        if inputs[0].varies:
            raise Obstacle("a search (searchsorted or interp) in a table that depends on x")
        return [indexing.search(inputs[0], types[0].size, inputs[1], known.options[0])]
    if known.name == "interp" and types[1].size > 1 and not (inputs[1].varies or inputs[2].varies):
        # The gap that jnp.interp takes as zero depends on the dtype in which it meets the knots.
        met = jnp.result_type(types[0].dtype, types[1].dtype)
        if met == result == builder.dtype and all(not kind.shape for kind in types[3:]):
            return [_interp(builder, types[1].shape, known.options, *inputs)]
    return None


def _interp(builder: Builder, shape: tuple[int], ends: Sequence[str], *inputs: Value) -> Value:
    u = builder.real(inputs[0])
    knots, heights = (builder.expand(builder.real(table), shape) for table in inputs[1:3])
    result = builder.emit("interp", [u, knots, heights], jnp.interp, u.shape, builder.dtype)
    for end, height in zip(ends, inputs[3:], strict=True):
        knot = moves.take(knots, shape, 0 if end == "left" else shape[0] - 1)
        result = (u < knot if end == "left" else u > knot).where(builder.real(height), result)
    return result


def _cond(builder: Builder, equation: Equation, inputs: list[Any], varies: bool) -> list[Lowered]:
    index, bodies = inputs[0], equation.bodies
    platforms = equation.params.get("branches_platforms")
    if platforms == (("mosaic",), None):  # Only Pallas kernels take the first branch.
        return _inline(builder, bodies[1], inputs[1:])
    if platforms:
        raise Obstacle("platform_dependent")
    if index.scalar is not None and 0 <= index.scalar < len(bodies):
        return _inline(builder, bodies[int(index.scalar)], inputs[1:])
    kinds = {kind_of(kind.dtype) for kind in equation.out_types}
    if "" in kinds or (not varies and "i" in kinds):
        raise obstacle_for(equation)
    if any("while" in body.names for body in bodies):
        raise Obstacle("while loop")  # It might never end in a branch that f does not take.
    results = zip(*(_inline(builder, body, inputs[1:]) for body in bodies), strict=True)
    return [_join(lambda *cases: reals.choose(index, cases), cases) for cases in results]


def _join(function: Any, values: Sequence[Any]) -> Lowered:
    blocked = next((value for value in values if isinstance(value, Obstacle)), None)
    return blocked or partwise(function, values)


def _scan(builder: Builder, equation: Equation, inputs: list[Any], limit: int) -> list[Lowered]:
    (body,), length = equation.bodies, equation.params["length"]
    held, carried = equation.scan_counts
    first_row, most = held + carried, len(builder.steps) + limit
    too_long = Obstacle(f"a loop (scan or fori_loop) of more than {limit} steps")
    if length > limit:
        raise too_long
    stacked_types = equation.out_types[carried:]
    if not all(kind_of(kind.dtype) for kind in (*equation.in_types[first_row:], *stacked_types)):
        raise Obstacle("a scan over random keys")
    if limit == MAX_UNROLLED_FIXED and any(kind_of(kind.dtype) == "i" for kind in stacked_types):
        raise Obstacle("a scan that stacks integers")  # As a fixed step it keeps them exact.
    carry, rows = inputs[held:first_row], {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        items = [
            partwise(partial(moves.take, shape=kind.shape, index=turn), [array])
            for array, kind in zip(inputs[first_row:], equation.in_types[first_row:], strict=True)
        ]
        results = _inline(builder, body, [*inputs[:held], *carry, *items])
        carry, rows[turn] = results[:carried], results[carried:]
        if len(builder.steps) > most:
            raise too_long
    for n, kind in enumerate(stacked_types):
        column = [rows[turn][n] for turn in range(length)] or [constant(builder, 0, kind)]
        carry.append(_join(lambda *row, shape=kind.shape[1:]: moves.stack(row, shape), column))
    return carry


def _while(builder: Builder, equation: Equation, inputs: list[Any], limit: int) -> list[Lowered]:
    """Unrolls a loop that only counts."""
    test, body = (read(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    tested, held = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    carry, most = inputs[tested + held :], len(builder.steps) + limit
    for _ in range(limit):
        (again,) = _inline(builder, test, [*inputs[:tested], *carry])
        if not isinstance(again, Value) or again.scalar is None or len(builder.steps) > most:
            break
        if not again.scalar:
            return carry
        carry = _inline(builder, body, [*inputs[tested : tested + held], *carry])
    raise obstacle_for(equation)
