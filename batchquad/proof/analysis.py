"""Runs a program on bounds in place of numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from batchquad.proof import arithmetic, piecewise, ranges
from batchquad.proof import interval as iv
from batchquad.proof.accuracy import ACCURACY, EXACT, EXTRA_EPSILONS
from batchquad.proof.bound import Bound, any_of, broadcast, derived, rearranged, stored
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet, Series
from batchquad.proof.majorant import Majorant
from batchquad.proof.smooth import Calculus
from batchquad.result import Array
from batchquad.tracing.program import Program, Step
from batchquad.tracing.run import depends_on

_ELEMENTWISE = arithmetic.RULES | piecewise.RULES


def _is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def _given(value: Array) -> Bound | None:
    """A value taken as it is; None if it is neither a float nor a bool."""
    if value.dtype == bool:
        return Bound(iv.point(value))
    if not _is_float(value.dtype):
        return None
    span = iv.given(value)
    return Bound(span, None, span.hi - span.lo, iv.point(jnp.isnan(value)))


def _converted(c: Calculus, step: Step, u: Bound | None, value: Array) -> Bound:
    if u is None:
        number = value.astype(step.dtype)
        exact = jnp.abs(number) < 1 / iv.epsilon(number)
        span = iv.where(exact, iv.point(number), Interval(iv.down(number), iv.up(number)))
        return derived(Jet(span, None), None, ())
    span = Interval(*(end.astype(step.dtype) for end in u.range))
    if u.range.lo.dtype == bool:
        return piecewise.steps(c, span, step.varies)
    if u.range.lo.dtype.itemsize > span.lo.dtype.itemsize:
        lo, hi = (lax.optimization_barrier(end).astype(u.range.lo.dtype) for end in span)
        exact = (lo == u.range.lo) & (hi == u.range.hi)
        span = iv.where(exact, span, Interval(iv.down(span.lo), iv.up(span.hi)))
    return derived(Jet(span, u.tail), u.noise if step.varies else None, (u,))


def _opaque(step: Step, inputs: Sequence[Bound | None], values: Sequence[Array]) -> Bound | None:
    """An operation on parameters that has no rule: its computed value, with an allowance."""
    value = step.apply(*values)
    if not _is_float(value.dtype):
        return _given(value)
    span = iv.given(value)
    # The inputs' own rounding is probed by moving them all down, and all up.
    floats = [u if u is not None and _is_float(u.range.lo.dtype) else None for u in inputs]
    for end in (0, 1) if any(u is not None for u in floats) else ():
        moved = [v if u is None else u.range[end] for u, v in zip(floats, values, strict=True)]
        probe = step.apply(*moved)
        span = Interval(jnp.fmin(span.lo, probe), jnp.fmax(span.hi, probe))
    if step.detail in EXACT:
        return Bound(span, None, iv.width(span), iv.point(jnp.isnan(value)))
    wide = ranges.widen(step.detail if step.detail in ACCURACY else "other", span)
    if step.detail in EXTRA_EPSILONS:
        slack = EXTRA_EPSILONS[step.detail](*values) * iv.epsilon(value) * iv.magnitude(wide)
        wide = Interval(wide.lo - slack, wide.hi + slack)
    span = iv.where(jnp.isinf(value), iv.point(value), wide)
    return Bound(span, None, iv.width(span), iv.point(jnp.isnan(value)))


def advance(c: Calculus, step: Step, inputs: list[Any], values: list[Array]) -> Bound | None:
    """The bound on a step's result; `values` are those of its inputs that do not depend on x."""
    match step.name:
        case "constant":
            return _given(jnp.asarray(step.apply()))
        case "convert":
            return _converted(c, step, inputs[0], values[0])
        case "fixed":
            return _opaque(step, inputs, values)
    if any(u is None for u in inputs[: step.detail if step.name == "move" else None]):
        return _given(step.apply(*values))
    match step.name:
        case "move":
            indices = values[step.detail :]
            return rearranged(c.series, lambda *a: step.apply(*a, *indices), inputs[: step.detail])
        case "sum":
            return arithmetic.total(c, inputs[0], tuple(step.detail))
        case "search":
            return piecewise.search(c, inputs[0], inputs[1], step.detail)
        case "lookup":
            return piecewise.lookup(c, *inputs)
        case "interp":
            return piecewise.interp(c, *inputs)
    inputs = [broadcast(c.series, u, step.shape) for u in inputs]
    match step.name:
        case "integer_pow":
            return arithmetic.integer_pow(c, inputs[0], step.detail)
        case "select":
            return piecewise.select(c, inputs[0], inputs[1], inputs[2], step.varies)
        case "round":
            return piecewise.round_(step.apply, c, inputs[0])
    return _ELEMENTWISE[step.name](c, *inputs)


def _unless_nan(u: Bound | None, value: Array) -> Bound | None:
    """A parameter's 0 / 0 or inf - inf is no accident of one node: it is NaN at every x."""
    if u is None or u.lost is False:
        return u
    maybe = any_of(u.undefined.hi, u.lost & jnp.isnan(value))
    return u._replace(undefined=Interval(u.undefined.lo, maybe), lost=False)


class Known(NamedTuple):
    """An operand that comes with its bound."""

    value: Array
    """As computed; NaN if the operand stands for a whole interval."""
    range: Interval
    noise: Array
    undefined: Interval
    stalls: Array

    @staticmethod
    def anywhere_in(span: Interval) -> "Known":
        """Any one value in the interval, held exactly unless it is subnormal."""
        single = span.lo == span.hi
        noise = jnp.where(single, 0, jnp.minimum(span.hi - span.lo, 2 * iv.tiny(span.lo)))
        value, ends_at_zero = jnp.where(single, span.lo, jnp.nan), (span.lo == 0) != (span.hi == 0)
        return Known(value, span, noise, iv.point(jnp.isnan(span.lo)), ends_at_zero)


def analyse(
    program: Program, series: Series, x: Bound | None, operands: Sequence[Array | Known]
) -> tuple[list[Any], list[Array]]:
    """A bound on each of the program's values, and the value itself if it does not depend on x.

    Without an `x`, only the second kind are bounded.
    """
    calculus = Calculus(series)
    values: list[Array] = [None, *(u.value if isinstance(u, Known) else u for u in operands)]
    bounds = [x]
    for u in operands:
        is_known = isinstance(u, Known)
        bounds.append(
            Bound(u.range, None, u.noise, u.undefined, stalls=u.stalls) if is_known else _given(u)
        )
    for step in program.steps:
        known = [values[i] for i in step.inputs]
        values.append(None if step.varies else lax.optimization_barrier(step.apply(*known)))
        skipped = step.varies and x is None
        inputs = [bounds[i] for i in step.inputs]
        bound = None if skipped else advance(calculus, step, inputs, known)
        bound = bound if step.varies else _unless_nan(bound, values[-1])
        bounds.append(bound if step.name in ("constant", "neg") else stored(bound))
    return bounds, values


def bound_fixed(program: Program, operands: Sequence[Array | Known]) -> list[Array | Known]:
    """The outputs of a program that does not depend on x, as operands for one that does."""
    bounds, values = analyse(program, Majorant(), None, operands)
    first = 1 + program.operands

    def handed(number: int) -> Array | Known:
        u, value = bounds[number], values[number]
        if number < first:
            return operands[number - 1]
        if u is None or program.steps[number - first].name == "constant":
            return value
        noise, surely, maybe, stalls = (
            jnp.broadcast_to(v, value.shape) for v in (u.noise, *u.undefined, u.stalls)
        )
        return Known(value, u.range, noise, Interval(surely, maybe), stalls)

    return list(map(handed, program.outputs))


def takes_intervals(program: Program, operands: Sequence[bool]) -> bool:
    """Whether the flagged operands reach only steps that can be bounded over an interval."""
    moved, exact = (
        depends_on(program, operands),
        {"fixed": slice(None), "search": slice(1), "interp": slice(1, 2)},
    )
    return not any(
        moved[n] for step in program.steps for n in step.inputs[exact.get(step.name, slice(0))]
    )


def may_be_singular(program: Program) -> bool:
    """Whether a step can be unbounded or undefined at some finite x."""
    varies = [True, *[False] * program.operands, *(step.varies for step in program.steps)]
    return any(
        step.name in ("pow", "tan", *ranges.DOMAINS)
        or (step.name == "div" and varies[step.inputs[1]])
        or (step.name == "integer_pow" and step.detail < 0)
        for step in program.steps
        if step.varies
    )


def checked(u: Bound) -> Bound:
    """An output, in which a range that has turned NaN counts as possibly undefined."""
    # Where a value stalls, 0 / 0 or 0 * inf can fill a whole stretch between the nodes.
    hidden = False if u.lost is False or u.stalls is False else u.lost & u.stalls
    maybe = any_of(u.undefined.hi, hidden, ~(u.range.lo <= u.range.hi))
    return u._replace(undefined=Interval(u.undefined.lo, maybe))


def bound_outputs(
    program: Program, series: Series, x: Bound, operands: Sequence[Array]
) -> list[Bound]:
    bounds, _ = analyse(program, series, x, operands)
    return [checked(bounds[i]) for i in program.outputs]


def output_ranges(
    program: Program, x: Interval, operands: Sequence[Array], is_open: bool = False
) -> list[Interval]:
    """The range of each output over an interval; the whole line where it may be NaN."""
    variable = Bound(x, jnp.zeros_like(x.lo), is_open=is_open)
    outputs = bound_outputs(program, Majorant(), variable, operands)
    return [iv.where(u.undefined.hi, Interval(-jnp.inf, jnp.inf), u.range) for u in outputs]
