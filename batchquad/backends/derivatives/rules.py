"""The derivative of each kind of work, which is again a task with a derivative of its own.

So any order works, and reverse mode stores nothing but the derivatives themselves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.backends.derivatives.boundary import Boundary
from batchquad.backends.derivatives.ends import held_still, singular_ends
from batchquad.backends.derivatives.formula import Formula
from batchquad.backends.derivatives.leibniz import Derivative, withheld
from batchquad.backends.derivatives.partials import real_entries
from batchquad.backends.derivatives.product import product
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.backends.integral import Integral
from batchquad.backends.primitive import bind, enclose_p
from batchquad.backends.solution import from_fields
from batchquad.backends.task import Task, run_in_chunks
from batchquad.result import Array, Enclosure, Status
from batchquad.tracing.from_jax.jaxpr import Tracer, ad


def _formula(work: Any) -> Formula:
    return Formula.of(work.traced, getattr(work, "lowered", None))


def _by_operands(task: Task, places: tuple[int, ...], bounds: bool) -> Task:
    """It has a new last axis for the entries of the operands."""
    work: Any = task.work
    if isinstance(work, Boundary):
        return replace(task, work=replace(work, traced=work.traced.partials(places)))
    if isinstance(work, Integral):
        # Whoever vouched for f said nothing of its derivative, which may also be beyond proof.
        check = "auto" if task.options.check in ("auto", "proof") else "samples"
        check = "assume" if task.options.is_once and not bounds else check
        work = Derivative(_formula(work), replace(task.options, check=check))
    return replace(task, work=work.by(places))


def _by_limit(task: Task, at_b: bool, bounds: bool) -> Task | None:
    work = task.work
    if not isinstance(work, Boundary):
        proves = bounds and isinstance(work, Integral) and work.check == "proof"
        return replace(task, work=Boundary(_formula(work), at_b, proves))
    if work.at_b != at_b:
        return None
    return replace(task, work=replace(work, traced=work.traced.partials(None)))


def _estimate(part: Task, inputs: Sequence[Array], status: Array) -> Array:
    """NaN where the integral's own `status` would give no hint that the derivative is off."""
    result, _ = from_fields(bind(part, inputs))
    return _unless_off(result.estimate, result.status, status)


@jax.jit
def _unless_off(estimate: Array, own: Array, status: Array) -> Array:
    status = status.reshape(*status.shape, *[1] * (own.ndim - status.ndim))
    unfinished = (own == Status.BUDGET_SPENT) & (status == Status.OK)
    return jnp.where(unfinished | (status >= Status.NON_FINITE), jnp.nan, estimate)


def _change(task: Task, inputs: Sequence[Array], tangents: Sequence[Any], value: Enclosure) -> Any:
    """The tangent of the estimate, or None if it is 0."""
    estimate, first = value.estimate, task.first_operand
    moving = [n for n, t in enumerate(tangents) if not isinstance(t, ad.Zero | None) and t.size]

    def spread(place: int, tangent: Array) -> Array:
        """To the shape [batch or 1, 1 for each axis of f, entry]."""
        rows = task.size if task.batched[place] else 1
        return tangent.reshape(rows, *[1] * (estimate.ndim - 1), -1).astype(estimate.dtype)

    if task.options.has_pole and first - 1 in moving:
        raise ValueError("An integral cannot be differentiated by its pole.")
    terms = []
    for place in moving:
        if place < 2 and (part := _by_limit(task, place == 1, bounds=False)):
            slope = _estimate(part, inputs, value.status)
            terms.append(product(slope, spread(place, tangents[place])[..., 0]))
    # Break points only guide the refinement; a jump moves with what f is given.
    if places := [place for place in moving if place >= first]:
        part = _by_operands(task, tuple(place - first for place in places), bounds=False)
        slopes, start = _estimate(part, inputs, value.status), 0
        for step in [spread(p, entry) for p in places for entry in real_entries(tangents[p])]:
            terms.append(product(slopes[..., start : start + step.shape[-1]], step).sum(-1))
            start += step.shape[-1]
    return reduce(jnp.add, terms) if terms else None


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, task: Task) -> tuple[Any, Any]:
    results = bind(task, inputs)
    if ends := singular_ends(task):
        first, (task, inputs) = task.first_operand, held_still(task, inputs, ends, jnp)
        far = None if len(ends) == 2 else tangents[1 - min(ends)]
        tangents = [*[None] * first, far, None, *tangents[first:]]
    change = _change(task, inputs, tangents, from_fields(results)[0])
    changes = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if change is not None:
        changes[:3] = [change] * 3  # The bounds move with the estimate.
    return results, changes


ad.primitive_jvps[enclose_p] = _jvp


def _with_ties(task: Task, inputs: Sequence[Array], place: int) -> Task:
    """Ties to a parameter each limit that equals it, if f is there infinite or 0.

    If it is infinite, the parameter cannot move alone. If it is 0, the limit adds nothing.
    """

    def is_tied(end: int) -> bool:
        if not np.array_equal(inputs[end], inputs[place]):
            return False
        at_end = replace(task, work=Boundary(_formula(task.work), end == 1, False))
        value = run_in_chunks(at_end, list(map(np.asarray, inputs)), (task.size,))[0]
        return bool(((value == 0) | ~np.isfinite(value)).all())

    if any(isinstance(array, Tracer) for array in inputs):
        return replace(task, ties=(None, None))
    a, b = (place - task.first_operand if is_tied(end) else None for end in (0, 1))
    return replace(task, ties=(a, b))


def enclose_partial(task: Task, inputs: Sequence[Array], place: int, status: Array) -> Enclosure:
    """The derivative by one real scalar input, with its own bounds, given the integral's status."""
    in_memory = all(isinstance(array, np.ndarray) for array in inputs)
    if place < 2:
        part = _by_limit(task, place == 1, bounds=True)
    else:
        if ends := singular_ends(tied := _with_ties(task, inputs, place)):
            (task, inputs), place = (
                held_still(tied, inputs, ends, np if in_memory else jnp),
                place + 2,
            )
        part = _by_operands(task, (place - task.first_operand,), bounds=True)
    assert part is not None
    fields = run_in_chunks(part, inputs, (task.size,)) if in_memory else bind(part, inputs)
    found = Enclosure(*(field.reshape(status.shape) for field in from_fields(fields)[0]))
    engine = (NumPyEngine if in_memory else JaxEngine)(inputs[0].dtype)
    # An integral that does not exist has no derivative.
    return withheld(engine, found, status >= Status.NON_FINITE, status, np.nan)
