"""A singular end that moves with a parameter, held still by a change of variable.

With f singular at x = r and r a limit too, the derivatives by the limit and by the parameter may
be infinite, though their sum is not. After x = r + s t only the parameter is left.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from batchquad.backends.derivatives.formula import Formula, X
from batchquad.backends.integral import Integral
from batchquad.backends.task import Task
from batchquad.kernel.functions import expanded
from batchquad.kernel.roots import factored, find_roots
from batchquad.result import Array
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, Node, apply, select


def singular_ends(task: Task) -> dict[int, Node]:
    """For each limit (0 or 1) that is an operand at which f is singular, that operand's node."""
    if task.ties == (None, None) or not isinstance(task.work, Integral) or task.options.special:
        return {}
    f = Formula.of(task.work.traced, task.work.lowered)
    if f.obstacle or f.origin.traced.has_own_rules:
        return {}
    roots = {root.place for root in find_roots(*expanded([f.output])) if root.singular}
    leaves = {end: f.origin.leaves[tie][0] for end, tie in enumerate(task.ties) if tie is not None}
    return {end: leaf for end, leaf in leaves.items() if leaf in roots}


def held_still(
    task: Task, inputs: Sequence[Array], ends: dict[int, Node], xp: Any
) -> tuple[Task, list[Array]]:
    """Returns the same integrals over t from 0, and their inputs.

    The operands gain two first ones: the far limit, and its sign if it is infinite or else 0.
    """
    work: Any = task.work
    f, first, dtype = Formula.of(work.traced, work.lowered), task.first_operand, inputs[0].dtype
    f, near = f.with_leading([jax.ShapeDtypeStruct((), dtype)] * 2), min(ends)
    far, unit = f.moving([0, 1])
    t, root = graph.variable(-2), ends[near]
    scale = select(apply("eq", unit, 0), ends.get(1 - near, far) - root, unit)
    # What vanishes at an end is written as a multiple of the distance, so that it cannot cancel.
    distances = {leaf: scale * (t if end == near else t - 1) for end, leaf in ends.items()}
    output = factored(expanded([f.output])[0], distances, dict.fromkeys(distances, ONE))
    (output,) = graph.substitute([output], {X: root + scale * X, t: X})
    moved = f.with_output(output * (-scale if near else scale))

    limit, other = inputs[near], inputs[1 - near]
    endless = xp.isinf(other)
    sign = xp.where(endless, xp.where(other > 0, 1, -1), 0).astype(dtype)
    top = xp.where(endless, np.inf, 1).astype(dtype)
    with np.errstate(all="ignore"):
        points = [(u - limit) / xp.where(endless, sign, other - limit) for u in inputs[2:first]]
    edges = [xp.zeros((), dtype), top, *points, xp.where(endless, 0, other), sign]
    batched = (*(bool(edge.ndim) for edge in edges), *task.batched[first:])
    work = Integral(moved, moved, work.options)
    still = replace(task, work=work, batched=batched, ties=(None, None), known=())
    return still, [*map(xp.asarray, edges), *inputs[first:]]
