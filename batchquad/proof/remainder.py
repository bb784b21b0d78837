"""From bounds on f's derivatives to bounds on a rule's remainder.

A definite rule's remainder is the integral of its Peano kernel, which keeps one sign, times
f^(r). Each function here handles one piece of one integral; callers map them over a batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.proof import interval as iv
from batchquad.proof import taylor
from batchquad.proof.analysis import analyse, bound_outputs, checked
from batchquad.proof.bound import Bound, any_of, stored
from batchquad.proof.interval import Interval
from batchquad.proof.majorant import Majorants, Tails
from batchquad.result import Array
from batchquad.tracing.program import Program

MAX_RADII = 8
_GROWING = ("exp", "expm1", "mul", "square", "integer_pow", "pow", "sinh", "cosh")
_DIVIDING = {"div": 1, "integer_pow": 0, "pow": 0, "rsqrt": 0, "tan": 0}
"""The steps that can have a pole, and the input that makes it."""
_WHOLE_RADII = np.geomspace(0.25, 8, 6)


class Survey(NamedTuple):
    """What is proven of f on a piece, for each entry of its flattened output."""

    range: Interval
    noise: Array
    undefined: Interval
    off_domain: Array
    """f may be undefined, and not just by an accident of floating point such as 0 * inf."""
    remainder: Array
    """Bounds the rule's error over the piece's width: infinite if unknown, NaN if f branches."""
    overflows: Array
    underflows: Array
    """Some step does so all over the piece, and none has a pole."""


def _flat(array: Array, u: Bound) -> Array:
    return jnp.broadcast_to(array, u.range.lo.shape).reshape(-1)


def _flattened(u: Bound) -> tuple[Interval, Array, Interval]:
    span, undefined = (Interval(*(_flat(end, u) for end in v)) for v in (u.range, u.undefined))
    return span, _flat(u.noise, u), undefined


def radii(order: int, constant: float, eps: float) -> np.ndarray:
    """Radii in units of the piece's width, for errors from the usual tolerance to below rounding.

    A small radius stays clear of nearby singularities; a large one gives a smaller remainder.
    """
    least, most = ((constant / error) ** (1 / order) for error in (eps**0.7, 1e-3 * eps))
    least /= 1 if order > 8 else 4
    count = min(1 + math.ceil(math.log2(most / least) - 0.05), MAX_RADII)
    return np.geomspace(least, most, max(count, 2))


def _least_tail(u: Bound, factors: np.ndarray) -> Array:
    """The least of the majorants, each times its factor."""
    tails = u.tail.each if u.tail else [jnp.zeros_like(u.range.lo)]
    factors = np.maximum(1.001 * factors, iv.tiny(u.range.lo))
    least, *others = (tail * float(k) for tail, k in zip(tails, factors, strict=False))
    for other in others:
        least = jnp.where(other < least, other, least)
    return _flat(iv.up(least), u)


def _out_of_range(program: Program, bounds: Sequence[Bound], u: Bound) -> list[Array]:
    big, small = 0.5 * iv.largest(u.range.lo), iv.tiny(u.range.lo) ** 0.5
    over, under, poles = [], [], []
    for step, w in zip(program.steps, bounds[1 + program.operands :], strict=True):
        if step.varies and step.name in _GROWING:
            over.append(jnp.any(iv.mignitude(w.range) > big))
            under.append(jnp.any(iv.magnitude(w.range) < small))
        if step.varies and step.name in _DIVIDING:
            v = bounds[step.inputs[_DIVIDING[step.name]]].range
            unexplained = ~iv.is_bounded(w.range) & iv.is_bounded(v) & (iv.magnitude(v) > small)
            poles.append(jnp.any(unexplained & (iv.holds_zero(v) | (step.name == "tan"))))
    no_pole = jnp.logical_not(any_of(*poles))
    return [_flat(no_pole & any_of(*flags), u) for flags in (over, under)]


def survey(
    program: Program,
    order: int,
    constant: float,
    piece: Interval,
    misplacement: Array,
    operands: Sequence[Array],
) -> Survey:
    """For a rule that errs on [0, 1] by at most `constant` times the largest |f^(r)| / r!."""
    width = iv.width(piece)
    ladder = radii(order, constant, iv.epsilon(width))
    x = Bound(piece, _steps(ladder, width), misplacement, is_open=True)
    bounds, _ = analyse(program, Majorants(len(ladder)), x, operands)
    u = checked(bounds[program.outputs[0]])
    remainder = _least_tail(u, constant / ladder**order)
    off_domain = _flat(bounds[program.outputs[0]].undefined.hi, u)
    return Survey(*_flattened(u), off_domain, remainder, *_out_of_range(program, bounds, u))


def _steps(ladder: np.ndarray, width: Array) -> Tails:
    return Tails(tuple(iv.up(float(radius) * width, 2) for radius in ladder))


def _top_coefficient(
    program: Program, order: int, x: Bound, width: Interval, operands: Sequence[Array]
) -> tuple[Bound, Interval]:
    """f, and f^(r) / r! in units of `width`. At high orders, only its size is bounded."""
    if order > taylor.MAX_ORDER:
        x = x._replace(tail=_steps(_WHOLE_RADII, width.hi))
        (u,) = bound_outputs(program, Majorants(len(_WHOLE_RADII)), x, operands)
        size = _least_tail(u, _WHOLE_RADII**-order)
        return u, Interval(-size, size)
    x = x._replace(tail=(taylor.Ball.around(width),))
    (u,) = bound_outputs(program, taylor.Taylor(order), x, operands)
    tail: taylor.Coefficients = u.tail or ()
    top = tail[-1].interval if len(tail) == order else iv.constant(0, width.lo)
    return u, Interval(_flat(top.lo, u), _flat(top.hi, u))


class Panels(NamedTuple):
    """What is proven of f on an interval cut into panels."""

    range: Interval
    mean: Interval
    """Holds the mean of f."""
    noise: Array
    undefined: Interval
    derivative: Interval
    """Holds f^(r) / r! in the coordinate that runs from 0 to 1; NaN unless f is smooth."""
    remainder: Interval
    """Holds the rule's remainder over the interval's width."""


def _panel(whole: Interval, index: Array, count: int) -> Interval:
    """Neighbours overlap, so that a kink cannot hide on the line between them."""
    width = iv.subtract(iv.point(whole.hi), iv.point(whole.lo))
    share = Interval(iv.down(index / count, 2), iv.up((index + 1) / count, 2))
    part = iv.add(iv.point(whole.lo), iv.multiply(width, share))
    return iv.intersect(part, whole)


def survey_panels(
    program: Program,
    order: int,
    masses: np.ndarray,
    whole: Interval,
    misplacement: Array,
    operands: Sequence[Array],
) -> Panels:
    """The kernel bound, given the integral of a rule's kernel over each of some equal panels."""
    count, dtype = len(masses), whole.lo.dtype
    width = iv.subtract(iv.point(whole.hi), iv.point(whole.lo))

    def on_panel(index: Array, mass: Array) -> Panels:
        # A misplaced node may lie in the next panel.
        panel = _panel(whole, index, count)
        panel = stored(iv.intersect(iv.add(panel, Interval(-misplacement, misplacement)), whole))
        x = Bound(panel, None, misplacement, is_open=True)
        u, top = _top_coefficient(program, order, x, width, operands)
        span, noise, undefined = _flattened(u)
        share = iv.multiply(span, iv.around(1 / count, mass))
        remainder = iv.multiply(top, Interval(iv.down(mass, 4), iv.up(mass, 4)))
        return Panels(span, share, noise, undefined, top, remainder)

    def merge(u: Panels, inputs: tuple[Array, Array]) -> tuple[Panels, None]:
        v = on_panel(*inputs)
        merged = Panels(
            iv.hull(u.range, v.range),
            iv.add(u.mean, v.mean),
            jnp.maximum(u.noise, v.noise),
            Interval(*(a | b for a, b in zip(u.undefined, v.undefined, strict=True))),
            iv.hull(u.derivative, v.derivative),
            iv.add(u.remainder, v.remainder),
        )
        return stored(merged), None

    made = program.outputs[0] - 1 - program.operands
    shape = (
        program.steps[made].shape if made >= 0 else jnp.shape((0, *operands)[program.outputs[0]])
    )
    zero = jnp.zeros(math.prod(shape), dtype)
    empty, nothing = Interval(zero + jnp.inf, zero - jnp.inf), iv.point(zero)
    start = Panels(empty, nothing, zero, iv.point(zero != 0), empty, nothing)
    scaled = jnp.asarray(masses * float(math.factorial(order)), dtype)
    return jax.lax.scan(merge, start, (jnp.arange(count, dtype=dtype), scaled))[0]
