"""Bounds the piece next to a singular or infinite end, by running a program on power laws."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof import power_rules
from batchquad.proof import powers as pw
from batchquad.proof.analysis import advance, analyse
from batchquad.proof.bound import Bound, stored
from batchquad.proof.interval import Interval
from batchquad.proof.majorant import Majorant
from batchquad.proof.powers import Envelope, Term
from batchquad.proof.smooth import Calculus
from batchquad.result import Array
from batchquad.tracing.program import Program, Step


class EndBound(NamedTuple):
    """For each entry of the flattened output."""

    integral: Interval
    diverges: Array
    undefined: Array


def _as_envelope(u: Envelope | Bound, value: Array | None) -> Envelope:
    if isinstance(u, Envelope):
        return u
    envelope = pw.of_range(u.range, jnp.broadcast_to(u.undefined.hi, u.range.lo.shape))
    return envelope if value is None else envelope._replace(centre=value)


def _as_bound(u: Envelope | Bound) -> Bound:
    if isinstance(u, Envelope):
        return Bound(pw.range_of(u), undefined=Interval(False, u.undefined))
    return u


def _broadcast(u: Envelope, shape: tuple[int, ...]) -> Envelope:
    if u.centre.shape == shape:
        return u
    wide = pw.rearranged(lambda array: jnp.broadcast_to(array, shape), [u])
    return wide if u.term else wide._replace(term=None)


def _excess(u: Envelope, v: Envelope) -> Interval:
    """An interval with the signs that u - v can have."""
    excess = pw.sign_range(pw.as_term(pw.subtract(u, v)))
    for w, other, sign in ((u, v, 1), (v, u, -1)):
        dominates = (iv.mignitude(w.constant) == math.inf) & iv.is_bounded(other.constant)
        excess = iv.where(dominates, iv.point(sign * w.constant.lo), excess)
    return iv.where(u.undefined | v.undefined, Interval(-math.inf, math.inf), excess)


def _compare(name: str, u: Envelope, v: Envelope) -> Bound:
    lo, hi = iv.where(u.undefined, Interval(-1, 1), pw.zeros(u.centre)) if u is v else _excess(u, v)
    equal = Interval((lo == 0) & (hi == 0), iv.holds_zero(Interval(lo, hi)))
    truths = {
        "lt": Interval(hi < 0, ~(lo >= 0)),
        "le": Interval(hi <= 0, ~(lo > 0)),
        "eq": equal,
        "ne": Interval(~equal.hi, ~equal.lo),
    }
    return Bound(truths[name])


def _select(predicate: Interval, if_false: Envelope, if_true: Envelope) -> Envelope:
    """Undecided, each branch counts with a factor between 0 and 1."""
    terms = [pw.as_term(u) for u in (if_false, if_true)]
    term = pw.add_terms(
        *(Term(t.power, pw.faded(t.scale), t.log and pw.faded(t.log)) for t in terms)
    )
    assert term is not None
    either = pw.of_term(term, if_false.undefined | if_true.undefined)
    return pw.where(predicate.lo, if_true, pw.where(predicate.hi, either, if_false))


def _max(u: Envelope, v: Envelope) -> Envelope:
    excess = _excess(u, v)
    return _select(Interval(excess.lo >= 0, ~(excess.hi <= 0)), v, u)


def _abs(u: Envelope) -> Envelope:
    term = pw.as_term(u)
    sign = pw.sign_range(term)
    sizes = pw.faded(iv.absolute(term.scale)), term.log and pw.faded(iv.absolute(term.log))
    either = pw.of_term(Term(term.power, *sizes), u.undefined)
    return pw.where(sign.lo >= 0, u, pw.where(sign.hi <= 0, pw.negate(u), either))


def _total(u: Envelope, axes: tuple[int, ...], shape: tuple[int, ...]) -> Envelope:
    def part(w: Envelope, rows: slice | int) -> Envelope:
        return pw.rearranged(lambda array: array[rows], [w])

    def as_rows(array: Array) -> Array:
        rows = jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *shape)
        size = 1 << max(len(rows) - 1, 0).bit_length()
        return jnp.pad(rows, [(0, size - len(rows))] + [(0, 0)] * len(shape))

    u = pw.rearranged(as_rows, [u])
    while (half := len(u.centre) // 2) > 0:
        u = pw.add(part(u, slice(half)), part(u, slice(half, None)))
    return part(u, 0)


_RULES: dict[str, Callable[..., Envelope]] = power_rules.RULES | {
    "max": _max,
    "min": lambda u, v: pw.negate(_max(pw.negate(u), pw.negate(v))),
    "abs": _abs,
}


def _advance(step: Step, inputs: list[Any], values: list[Any]) -> Envelope | Bound | None:
    """Floats become envelopes where there is a rule; all else goes by its range alone."""

    def envelopes(first: int = 0, last: int | None = None) -> list[Envelope]:
        return [_as_envelope(u, v) for u, v in list(zip(inputs, values, strict=True))[first:last]]

    def elementwise(first: int = 0) -> list[Envelope]:
        return [_broadcast(u, step.shape) for u in envelopes(first)]

    name, is_float = step.name, step.dtype != bool
    if name in _RULES:
        return _RULES[name](*elementwise())
    if name in ("lt", "le", "eq", "ne"):
        sides = elementwise()
        return _compare(name, sides[0], sides[0] if inputs[0] is inputs[1] else sides[1])
    if name == "is_finite":
        (u,) = elementwise()
        finite = iv.is_bounded(pw.as_term(u).scale) & ~u.undefined
        return Bound(Interval(finite, jnp.ones(step.shape, bool)))
    if name == "integer_pow":
        return power_rules.integer_power(elementwise()[0], step.detail)
    if name == "select" and is_float:
        return _select(inputs[0].range, *elementwise(1))
    if name == "sum":
        return _total(envelopes()[0], tuple(step.detail), step.shape)
    if name == "move" and is_float:
        indices = values[step.detail :]
        return pw.rearranged(lambda *a: step.apply(*a, *indices), envelopes(0, step.detail))
    return advance(Calculus(Majorant()), step, [u and _as_bound(u) for u in inputs], values)


def bound_end(program: Program, end: Array, other: Array, operands: Sequence[Array]) -> EndBound:
    """The integral between `end` and `other`, taken upwards. An infinite end has other's sign."""
    infinite, never = jnp.isinf(end), jnp.zeros((), bool)
    start, zero = jnp.where(infinite, 0, end), jnp.zeros_like(end)
    # x = end + (other - end) t, or x = other / t.
    reach = iv.tight_add(iv.point(other), iv.point(-start))
    power = iv.point(jnp.where(infinite, zero - 1, zero + 1))
    x = Envelope(iv.point(start), Term(power, reach, None), start, never)

    known, values = analyse(program, Majorant(), None, operands)
    known[0] = x
    for number, step in enumerate(program.steps, 1 + program.operands):
        if step.varies:
            inputs = [known[i] for i in step.inputs]
            known[number] = stored(_advance(step, inputs, [values[i] for i in step.inputs]))
    f = _as_envelope(known[program.outputs[0]], None)

    # Towards infinity, dx = |other| t^-2 dt.
    term = pw.as_term(f)
    steeper = term._replace(power=iv.tight_add(term.power, iv.constant(-2, end)))
    area, diverges = pw.integral(pw.where(infinite, pw.of_term(steeper, f.undefined), f))
    valid = ~f.undefined & ~(infinite & (jnp.sign(other) != jnp.sign(end)))
    area = iv.where(valid, iv.multiply(area, iv.absolute(reach)), Interval(-math.inf, math.inf))
    flat = [jnp.ravel(array) for array in (*area, valid & diverges, f.undefined)]
    return EndBound(Interval(*flat[:2]), *flat[2:])
