"""Tells a pole from a 0/0 on a narrow piece where intervals cannot bound f, by counting powers.

With t the distance to the point at fault, each value goes as some t^order. Values of f cannot
tell: a pole between two floats may be too weak to show in any of them. This is no proof, so it
only ever withholds a result.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof.analysis import analyse
from batchquad.proof.bound import Bound
from batchquad.proof.interval import Interval
from batchquad.proof.majorant import Majorant
from batchquad.result import Array
from batchquad.tracing.program import Program, Step

_EXPONENTS = {"square": 2.0, "sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}
_LINEAR = ("add", "sub", "neg", "abs", "max", "min", "select", "move", "sum", "convert")
_LOGARITHMIC = ("log", "log1p", "asinh", "acosh", "atanh")
_LOGARITHM, _EXPONENTIAL = 1 / 64, 1e6
"""The orders that stand for slower and for faster than any power."""


class Pole(NamedTuple):
    """For each entry of the flattened output: whether f grows as 1/t or faster."""

    if_simple: Array
    """So it does if all roots are simple and no poles cancel."""
    regardless: Array


class _Growth(NamedTuple):
    order: Array
    doubtful: Array
    """The order may be higher."""


def _of_product(u: _Growth, v: _Growth) -> _Growth:
    opposed = u.order * v.order < 0
    return _Growth(u.order + v.order, u.doubtful | v.doubtful | opposed)


def _of_power(step: Step, inputs: list[_Growth], bounds: list[Bound]) -> _Growth | None:
    """None unless the step multiplies, divides or raises to a power."""
    u, v = inputs[0], inputs[-1]
    if step.name in ("mul", "div"):
        return _of_product(u, v if step.name == "mul" else v._replace(order=-v.order))
    if step.name == "pow":
        return u._replace(order=u.order * bounds[1].range.hi)
    exponent = step.detail if step.name == "integer_pow" else _EXPONENTS.get(step.name)
    return None if exponent is None else u._replace(order=u.order * exponent)


def _of_function(step: Step, inputs: list[_Growth], span: Interval, root: Array) -> _Growth:
    """`root` is the order of a root that this step is the first to have."""
    if step.name in ("move", "sum", "search", "lookup", "interp"):
        inputs = [_Growth(jnp.min(u.order, initial=jnp.inf), jnp.any(u.doubtful)) for u in inputs]
    orders = [u.order for u in inputs]
    if step.name == "select":  # As in a bump, whose exponential is guarded where it would grow.
        orders = [jnp.where(order < -_EXPONENTIAL / 64, 0, order) for order in orders[1:]]
    least, bounded = reduce(jnp.minimum, orders), iv.is_bounded(span)
    poles = sum(order < 0 for order in orders)
    doubtful = reduce(jnp.logical_or, [u.doubtful for u in inputs], poles > 1)
    if step.name in _LINEAR:
        growing, doubtful = least, doubtful | ((least < 0) & (step.name == "sum"))
    elif step.name in _LOGARITHMIC:
        growing = -_LOGARITHM
    else:
        growing = -root if step.name == "tan" else jnp.where(least < 0, -_EXPONENTIAL, 0)
    # A range that holds zero only because it has underflowed has no root.
    fresh = jnp.where(iv.magnitude(span) > iv.tiny(span.lo) ** 0.5, root, 0)
    dying = _EXPONENTIAL if step.name in ("exp", "erfc", "logistic") else 0
    vanishing = jnp.where(least > 0, least, jnp.where(least < 0, dying, fresh))
    return _Growth(jnp.where(bounded, vanishing, growing), doubtful | (bounded & (least < 0)))


def find_pole(program: Program, piece: Interval, operands: Sequence[Array]) -> Pole:
    bounds, _ = analyse(program, Majorant(), Bound(piece), operands)
    zero, never = jnp.zeros_like(piece.lo), jnp.zeros((), bool)
    growths = [_Growth(zero, never)] * len(bounds)
    growths[0], root = _Growth(jnp.where(iv.holds_zero(piece), 1, zero), never), zero + 1
    for number, step in enumerate(program.steps, 1 + program.operands):
        if not step.varies or step.dtype == bool:
            continue
        inputs, span = [growths[n] for n in step.inputs], bounds[number].range
        order, doubtful = _of_power(step, inputs, [bounds[n] for n in step.inputs]) or (
            _of_function(step, inputs, span, root)
        )
        tame = jnp.where(iv.holds_zero(span), jnp.maximum(order, 0), 0)
        growths[number] = _Growth(jnp.where(iv.is_bounded(span), tame, order), doubtful)
        # After sqrt(t), a root such as that of exp(sqrt(t)) - 1 may be as gentle.
        root = jnp.minimum(root, jnp.min(tame, where=tame > 0, initial=1))
    order, doubtful = growths[program.outputs[0]]
    steep = jnp.broadcast_to(order < -0.999, bounds[program.outputs[0]].range.lo.shape)
    return Pole(jnp.ravel(steep), jnp.ravel(steep & ~doubtful))
