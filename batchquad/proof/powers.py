"""Arithmetic on power laws, which bound a function near a singular or infinite end.

The piece is mapped to t in (0, 1] with the end at t = 0. An `Envelope` says that at each t the
value is c + t^p (a + l log(1/t)) for some c, p, a and l in four intervals. Keeping c apart lets
x - x0 cancel exactly, and keeping both ends of a makes the bound on the integral tight.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.result import Array

Tree = TypeVar("Tree")

_LOG_POWER = 1 / 16
"""The power of t given up to bound a logarithm."""


class Term(NamedTuple):
    """t^power (scale + log * log(1/t))."""

    power: Interval
    scale: Interval
    log: Interval | None
    """None where the program has no logarithm so far, which saves compiling its arithmetic."""


class Envelope(NamedTuple):
    constant: Interval
    term: Term | None
    centre: Array
    """The constant as floating point computes it; NaN if its width is more than rounding."""
    undefined: Array
    """The value may be NaN somewhere."""


def zeros(like: Array) -> Interval:
    return iv.point(jnp.zeros_like(like))


def is_zero(u: Interval) -> Array:
    return (u.lo == 0) & (u.hi == 0)


def vanishes(term: Term) -> Array:
    return is_zero(term.scale) if term.log is None else is_zero(term.scale) & is_zero(term.log)


def faded(u: Interval) -> Interval:
    """Times a factor between 0 and 1."""
    return Interval(jnp.minimum(u.lo, 0), jnp.maximum(u.hi, 0))


def filled(u: Envelope, with_log: bool) -> Envelope:
    """The same envelope with zeros written out."""
    zero = zeros(u.constant.lo)
    term = u.term or Term(zero, zero, None)
    return u._replace(term=term._replace(log=zero) if with_log and term.log is None else term)


def has_log(*envelopes: Envelope) -> bool:
    return any(u.term is not None and u.term.log is not None for u in envelopes)


def _where(condition: Array, u: Tree, v: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), u, v)


def where(condition: Array, u: Envelope, v: Envelope) -> Envelope:
    return _where(condition, *(filled(w, has_log(u, v)) for w in (u, v)))


def _under_power(log: Interval, power: Array) -> Interval:
    """log * log(1/t) t^power, whose last two factors are at most 1 / (e power)."""
    reach = jnp.where(power > 0, iv.up(0.368 / power), jnp.inf)
    return iv.multiply(log, Interval(jnp.zeros_like(reach), reach))


def term_range(term: Term) -> Interval:
    one = jnp.ones_like(term.power.lo)
    factor = Interval(one * (term.power.hi <= 0), jnp.where(term.power.lo >= 0, one, jnp.inf))
    span = iv.multiply(term.scale, factor)
    return span if term.log is None else iv.add(span, _under_power(term.log, term.power.lo))


def range_of(u: Envelope) -> Interval:
    return u.constant if u.term is None else iv.add(u.constant, term_range(u.term))


def sign_range(term: Term) -> Interval:
    """The term divided by its power of t."""
    if term.log is None:
        return term.scale
    return iv.add(term.scale, _under_power(term.log, jnp.zeros_like(term.log.lo)))


def add_terms(u: Term | None, v: Term | None) -> Term | None:
    """The lower power leads; the other term differs by a factor between 0 and 1."""
    if u is None or v is None:
        return u or v
    if (u.log is None) != (v.log is None):
        u, v = (w._replace(log=w.log or zeros(w.scale.lo)) for w in (u, v))
    first = vanishes(v) | (~vanishes(u) & (u.power.lo <= v.power.lo))
    lead, other = _where(first, u, v), _where(first, v, u)
    apart = vanishes(other) | (lead.power.hi <= other.power.lo)
    equal = lead.power.lo == other.power.hi
    power = Interval(lead.power.lo, jnp.where(apart, lead.power.hi, lead.power.lo))

    def both(one: Interval, two: Interval) -> Interval:
        return iv.add(iv.where(apart, one, faded(one)), iv.where(equal, two, faded(two)))

    scale = both(lead.scale, other.scale)
    if lead.log is None or other.log is None:
        return Term(power, scale, None)
    gap, zero = iv.down(other.power.lo - power.hi), zeros(scale.lo)
    absorbed = gap > 0.2
    scale = iv.add(scale, iv.where(absorbed, _under_power(other.log, gap), zero))
    return Term(power, scale, both(lead.log, iv.where(absorbed, zero, other.log)))


def as_term(u: Envelope) -> Term:
    term = add_terms(Term(zeros(u.constant.lo), u.constant, None), u.term)
    assert term is not None
    return term


def without_log(term: Term) -> Term:
    if term.log is None:
        return term
    power, scale, log = term.power, term.scale, term.log
    # With a and l of one sign, a + l log(1/t) lies between a and a t^(-l/a).
    alike = ((scale.lo > 0) & (log.lo >= 0)) | ((scale.hi < 0) & (log.hi <= 0))
    rate = iv.up(iv.magnitude(log) / iv.mignitude(scale))
    between = Term(Interval(iv.down(power.lo - rate), power.hi), scale, None)
    lost = iv.constant(_LOG_POWER, scale.lo)
    under = Term(iv.subtract(power, lost), iv.add(faded(scale), _under_power(log, lost.lo)), None)
    return _where(is_zero(log), Term(power, scale, None), _where(alike, between, under))


def scaled(term: Term | None, factor: Interval) -> Term | None:
    if term is None:
        return None
    log = None if term.log is None else iv.multiply(term.log, factor)
    return Term(term.power, iv.multiply(term.scale, factor), log)


def multiply_terms(u: Term | None, v: Term | None) -> Term | None:
    if u is None or v is None:
        return None
    if u is v and u.log is None:
        return Term(iv.tight_add(u.power, u.power), iv.square(u.scale), None)
    if u.log is None:
        u, v = v, u
    elif v.log is not None:
        u, v = _where(is_zero(u.log), (v, u), (u, v))
    v = without_log(v)
    return scaled(u._replace(power=iv.tight_add(u.power, v.power)), v.scale)


def add(u: Envelope, v: Envelope) -> Envelope:
    constant = iv.tight_add(u.constant, v.constant)
    return Envelope(
        constant, add_terms(u.term, v.term), u.centre + v.centre, u.undefined | v.undefined
    )


def negate(u: Envelope) -> Envelope:
    term = u.term and Term(
        u.term.power, iv.negate(u.term.scale), u.term.log and iv.negate(u.term.log)
    )
    return Envelope(iv.negate(u.constant), term, -u.centre, u.undefined)


def subtract(u: Envelope, v: Envelope) -> Envelope:
    return add(u, negate(v))


def multiply(u: Envelope, v: Envelope) -> Envelope:
    if u is v:
        size = iv.absolute(u.constant)
        constant = iv.tight_multiply(size, size)
        cross = scaled(u.term, iv.add(u.constant, u.constant))
    else:
        constant = iv.tight_multiply(u.constant, v.constant)
        cross = add_terms(scaled(u.term, v.constant), scaled(v.term, u.constant))
    term = add_terms(cross, multiply_terms(u.term, v.term))
    centre = jax.lax.optimization_barrier(u.centre * v.centre)
    return Envelope(constant, term, centre, u.undefined | v.undefined)


def of_term(term: Term, undefined: Array) -> Envelope:
    zero = jnp.zeros_like(term.scale.lo)
    return Envelope(iv.point(zero), term, zero, undefined)


def of_range(span: Interval, undefined: Array) -> Envelope:
    return Envelope(span, None, jnp.where(span.lo == span.hi, span.lo, math.nan), undefined)


def number(value: float, like: Envelope) -> Envelope:
    array = jnp.full_like(like.centre, value)
    return Envelope(iv.point(array), None, array, jnp.zeros_like(like.undefined))


def rearranged(move: Callable[..., Array], inputs: list[Envelope]) -> Envelope:
    inputs = [filled(u, has_log(*inputs)) for u in inputs]
    inputs = [u._replace(undefined=u.undefined.astype(u.centre.dtype)) for u in inputs]
    moved = jax.tree.map(move, *inputs)
    return moved._replace(undefined=moved.undefined != 0)


def integral(u: Envelope) -> tuple[Interval, Array]:
    """Bounds on the integral over (0, 1], and whether it surely diverges."""
    if u.term is None:
        return u.constant, jnp.zeros_like(u.undefined)
    term = u.term
    share = iv.reciprocal(iv.add(term.power, iv.constant(1, u.centre)))
    area = iv.multiply(term.scale, share)
    if term.log is not None:
        area = iv.add(area, iv.multiply(term.log, iv.square(share)))
    area = iv.where(term.power.lo > -1, area, Interval(-math.inf, math.inf))
    area = iv.where(vanishes(term), zeros(u.centre), area)
    diverges = (term.power.hi <= -1) & ~iv.holds_zero(sign_range(term)) & iv.is_bounded(u.constant)
    return iv.add(u.constant, area), diverges
