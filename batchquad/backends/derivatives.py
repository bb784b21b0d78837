"""Derivatives of integrals, each an integral in its own right.

By an operand, the derivative is the integral of f's partial derivative plus what f's moving jumps
add. By a limit, it is f's value there. Each of these is a task with a derivative of its own, so
any order works, and reverse mode stores nothing but the derivatives themselves.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.evaluation.bounds import join
from batchquad.backends.primitive import bind, enclose_p
from batchquad.backends.product import product
from batchquad.backends.solution import from_fields
from batchquad.backends.task import Task, integral_of
from batchquad.proof import interval as iv
from batchquad.refinement.boundary import Boundary
from batchquad.refinement.integral import Integral
from batchquad.refinement.jumps import Jumps
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.tracing.jaxpr import ad
from batchquad.tracing.partials import jacobian, real_entries, velocities
from batchquad.tracing.switches import Switches, find_switches
from batchquad.tracing.traced import Traced

_PICK = jax.ShapeDtypeStruct((), np.int32)


def _velocity(switches: Switches, operands: Sequence[int]) -> Callable[..., Array]:
    """That of the picked switch alone, so that the others cannot make it NaN."""
    picked = switches.values.derive(lambda x, pick, *v: switches.values.call(x, *v)[pick], [_PICK])
    return velocities(picked, [1 + place for place in operands])


def _times(value: Array, velocity: Array) -> Array:
    return value * velocity.astype(value.dtype)


def _integral_of_partials(task: Task, operands: tuple[int, ...], dtype: str, bounds: bool) -> Task:
    traced = task.work.traced
    partials = traced.derive(jacobian(traced, [1 + place for place in operands]))
    # Whoever vouched for f said nothing of its derivative, which may also be beyond proof.
    check = "auto" if task.options.check in ("auto", "proof") else "samples"
    if task.options.is_once and not bounds:
        check = "assume"
    options = replace(task.options, check=check)
    return replace(task, work=integral_of(partials, options, dtype, task.points))


def _by_operands(task: Task, operands: tuple[int, ...], dtype: str, bounds: bool) -> list[Task]:
    """Tasks whose results add up to the derivative, with a new last axis for the operands."""
    work, traced = task.work, task.work.traced
    if isinstance(work, Boundary):
        partials = traced.derive(jacobian(traced, [1 + place for place in operands]))
        return [replace(task, work=replace(work, traced=partials))]
    if isinstance(work, Jumps):
        velocity, by_x = _velocity(work.switches, operands), jacobian(traced, [0])
        by_operands = jacobian(traced, [2 + place for place in operands])
        carrier = traced.derive(lambda *v: by_operands(*v) + _times(by_x(*v), velocity(*v)))
        return [replace(task, work=Jumps(carrier, work.switches, tuple({*work.moved, *operands})))]
    integral = _integral_of_partials(task, operands, dtype, bounds)
    switches = find_switches(traced, frozenset(operands))
    if switches is None:
        return [integral]
    velocity = _velocity(switches, operands)
    carrier = traced.derive(
        lambda x, pick, *v: _times(traced.call(x, *v)[..., None], velocity(x, pick, *v)), [_PICK]
    )
    # The two parts may partly cancel.
    goal = task.goal._replace(rtol=task.goal.rtol / 8, atol=task.goal.atol / 2)
    return [replace(integral, goal=goal), replace(task, work=Jumps(carrier, switches, operands))]


def _by_limit(task: Task, at_b: bool, bounds: bool) -> Task | None:
    work, traced = task.work, task.work.traced
    if isinstance(work, Integral):
        return replace(task, work=Boundary(traced, at_b, bounds and work.check == "proof"))
    if isinstance(work, Boundary) and work.at_b == at_b:
        slope: Traced = traced.derive(lambda *v: jacobian(traced, [0])(*v)[..., 0])
        return replace(task, work=replace(work, traced=slope))
    return None


def _estimate(part: Task, inputs: Sequence[Array], status: Array) -> Array:
    """NaN where the integral's own `status` would give no hint that the derivative is off."""
    result, _ = from_fields(bind(part, inputs))
    status = status.reshape(*status.shape, *[1] * (result.status.ndim - status.ndim))
    unfinished = (result.status == Status.BUDGET_SPENT) & (status == Status.OK)
    return jnp.where(unfinished | (status >= Status.NON_FINITE), jnp.nan, result.estimate)


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, task: Task) -> tuple[Any, Any]:
    results = bind(task, inputs)
    value, _ = from_fields(results)
    estimate, first = value.estimate, task.first_operand
    moving = [n for n, t in enumerate(tangents) if not isinstance(t, ad.Zero) and t.size]

    def spread(place: int, tangent: Array) -> Array:
        """To the shape [batch or 1, 1 for each axis of f, entry]."""
        rows = task.size if task.batched[place] else 1
        return tangent.reshape(rows, *[1] * (estimate.ndim - 1), -1).astype(estimate.dtype)

    terms = []
    for place in moving:
        if place < 2 and (part := _by_limit(task, place == 1, bounds=False)):
            slope = _estimate(part, inputs, value.status)
            terms.append(product(slope, spread(place, tangents[place])[..., 0]))
    # Break points only guide the refinement; a jump moves with what f is given.
    if places := [place for place in moving if place >= first]:
        parts = _by_operands(task, tuple(p - first for p in places), inputs[0].dtype.name, False)
        slopes = reduce(jnp.add, [_estimate(part, inputs, value.status) for part in parts])
        start = 0
        for step in [spread(p, entry) for p in places for entry in real_entries(tangents[p])]:
            terms.append(product(slopes[..., start : start + step.shape[-1]], step).sum(-1))
            start += step.shape[-1]

    changes = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if terms:
        changes[:3] = [reduce(jnp.add, terms)] * 3  # The bounds move with the estimate.
    return results, changes


ad.primitive_jvps[enclose_p] = _jvp


def _outward_sum(u: Array, v: Array, end: str) -> Array:
    """Rounded towards the `end` "lo" or "hi", in each part if complex."""
    pairs = zip(real_entries(u), real_entries(v), strict=True)
    parts = [getattr(iv.add(iv.point(a), iv.point(b)), end) for a, b in pairs]
    return join(*parts) if len(parts) == 2 else parts[0]


def _sum(task: Task, u: Enclosure, v: Enclosure) -> Enclosure:
    """An integral of partial derivatives, plus its jumps."""
    lower, upper = _outward_sum(u.lower, v.lower, "lo"), _outward_sum(u.upper, v.upper, "hi")
    estimate, guarantee = u.estimate + v.estimate, jnp.minimum(u.guarantee, v.guarantee)
    error = _outward_sum(u.error + v.error, 4 * iv.epsilon(u.error) * jnp.abs(estimate), "hi")
    met = error <= jnp.maximum(task.goal.atol, task.goal.rtol * jnp.abs(estimate))
    status = jnp.maximum(u.status, v.status)
    if not task.options.is_once:
        unmet = jnp.where(status == Status.OK, np.int8(Status.ROUNDING_FLOOR), status)
        status = jnp.where(met, np.int8(Status.OK), unmet)
    return Enclosure(estimate, lower, upper, error, guarantee, status, u.evaluations)


def enclose_partial(task: Task, inputs: Sequence[Array], place: int, status: Array) -> Enclosure:
    """The derivative by one real scalar input, with its own bounds, given the integral's status."""
    if place < 2:
        part = _by_limit(task, place == 1, bounds=True)
        assert part is not None
        return _unless_failed(from_fields(bind(part, inputs))[0], status)
    parts = _by_operands(task, (place - task.first_operand,), inputs[0].dtype.name, bounds=True)
    results = [from_fields(bind(part, inputs))[0] for part in parts]
    result = results[0] if len(results) == 1 else _sum(task, *results)
    return _unless_failed(jax.tree.map(lambda field: field[..., 0], result), status)


@jax.jit
def _unless_failed(partial: Enclosure, status: Array) -> Enclosure:
    """An integral that does not exist has no derivative."""
    failed = status >= Status.NON_FINITE
    infinity = complex(np.inf, np.inf) if jnp.iscomplexobj(partial.upper) else np.inf
    estimated = np.int8(Guarantee.ESTIMATED)
    none = Enclosure(np.nan, -infinity, infinity, np.inf, estimated, status, partial.evaluations)
    return jax.tree.map(lambda a, b: jnp.where(failed, a, b), none, partial)
