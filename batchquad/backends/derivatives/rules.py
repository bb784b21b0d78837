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
from batchquad.backends.derivatives.variants import by_pole, normalised, with_kernel
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.backends.integral import Integral
from batchquad.backends.primitive import bind, enclose_p
from batchquad.backends.solution import from_fields
from batchquad.backends.task import Task, run_in_chunks
from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import Interval
from batchquad.kernel.ranges import EVERYTHING
from batchquad.result import Array, Enclosure, Goal, Guarantee, Status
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

    terms = []
    for place in moving:
        part, own = None, inputs
        if place < 2:
            plain, own = with_kernel(task, inputs) if task.options.has_pole else (task, inputs)
            part = _by_limit(plain, place == 1, bounds=False)
        elif task.options.has_pole and place == first - 1:
            part, own = by_pole(task, inputs)
        if part is not None:
            slope = _estimate(part, own, value.status)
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
    if task.options.log:
        first, (task, inputs) = task.first_operand, normalised(task, inputs, results[0])
        tangents = [*tangents[:first], None, *tangents[first:]]
    elif ends := singular_ends(task):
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


def _is_pole(task: Task, inputs: Sequence[Array], place: int) -> bool:
    """Whether a parameter is also the pole."""
    pole, f = task.first_operand - 1, _formula(task.work)
    if not task.options.has_pole or not np.array_equal(inputs[pole], inputs[place]):
        return False
    if not task.batched[place] and f.moving([place - pole - 1])[0] in f.outline.steps:
        raise ValueError(
            "gradient names a parameter of f whose one value is that of the pole, so it is unclear "
            "whether the pole moves. Sweep two values, or use jax.grad."
        )
    return True


def enclose_partial(task: Task, inputs: Sequence[Array], place: int, status: Array) -> Enclosure:
    """The derivative by one real scalar input, with its own bounds, given the integral's status."""
    in_memory, first = all(isinstance(array, np.ndarray) for array in inputs), task.first_operand
    m, goal = (NumPyEngine if in_memory else JaxEngine)(inputs[0].dtype), task.goal

    def run(part: Any, inputs: Sequence[Array]) -> Enclosure:
        fields = run_in_chunks(part, inputs, (task.size,)) if in_memory else bind(part, inputs)
        return Enclosure(*(field.reshape(status.shape) for field in from_fields(fields)[0]))

    if task.options.log:
        finer = replace(task, goal=goal._replace(rtol=goal.rtol / 4, atol=goal.atol / 4))
        log = run(finer, inputs)
        found = enclose_partial(
            *normalised(finer, inputs, log.estimate), place + (place >= first), status
        )
        with np.errstate(all="ignore"):
            return _over_integral(m, found, log, goal)
    if place < 2:
        plain, inputs = with_kernel(task, inputs) if task.options.has_pole else (task, inputs)
        found = run(_by_limit(plain, place == 1, bounds=True), inputs)
    elif _is_pole(task, inputs, place):
        found = run(*by_pole(task, inputs, place - first))
    elif not task.options.has_pole and (
        ends := singular_ends(tied := _with_ties(task, inputs, place))
    ):
        still, inputs = held_still(tied, inputs, ends, m.xp)
        found = run(_by_operands(still, (place - first + 2,), bounds=True), inputs)
    else:
        found = run(_by_operands(task, (place - first,), bounds=True), inputs)
    # An integral that does not exist has no derivative.
    return withheld(m, found, status >= Status.NON_FINITE, status, np.nan)


def _over_integral(m: Engine, found: Enclosure, log: Enclosure, goal: Goal) -> Enclosure:
    """Divides by the integral of exp(f - log I), which is within a factor exp(log.error) of 1."""
    xp = m.xp
    slack = iv.above(m, (abs(found.estimate) + found.error) * xp.expm1(log.error))
    error, guarantee = iv.up(m, found.error + slack), xp.minimum(found.guarantee, log.guarantee)
    span = iv.add(m, Interval(found.lower, found.upper), Interval(-slack, slack))
    span = iv.where(m, guarantee == int(Guarantee.PROVEN), span, EVERYTHING)
    met = error <= xp.maximum(goal.atol, goal.rtol * abs(found.estimate))
    status = xp.where(found.status == int(Status.OK), np.int8(Status.ROUNDING_FLOOR), found.status)
    status = xp.where(met, np.int8(Status.OK), status)
    return Enclosure(
        found.estimate,
        *span,
        xp.where(error >= 0, error, np.inf),
        guarantee,
        status,
        found.evaluations,
    )
