"""Derivatives of principal values and of logarithms of integrals, in terms of other integrals."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.backends.derivatives.formula import Formula, X
from batchquad.backends.derivatives.switches import may_jump
from batchquad.backends.integral import Integral
from batchquad.backends.task import Task
from batchquad.kernel.derivative import derivative
from batchquad.kernel.functions import ALIASES
from batchquad.result import Array
from batchquad.tracing.graph import Node, apply, select

Rewritten = tuple[Task, list[Array]]
"""A task and its inputs. Its operands are some new ones, and then those that f had."""


def _rewritten(
    task: Task,
    inputs: Sequence[Array],
    new: Sequence[tuple[Array, bool]],
    change: Callable[..., Formula],
    **options: Any,
) -> Rewritten:
    """With the integrand `change(f, *new operands)`. Each of those says if it is batched."""
    first, f = task.first_operand, Formula.of(task.work.traced, getattr(task.work, "lowered", None))
    f = f.with_leading([jax.ShapeDtypeStruct(u.shape[swept:], u.dtype) for u, swept in new])
    f = change(f, *f.moving(range(len(new))))
    arrays, swept = zip(*new, strict=True)
    changed = replace(task.options, **options)
    work = Integral(f, f, replace(changed, check="proof"))
    batched = (*task.batched[:first], *swept, *task.batched[first:])
    task = replace(task, work=work, options=changed, batched=batched, ties=(None, None), known=())
    return task, [*inputs[:first], *arrays, *inputs[first:]]


def normalised(task: Task, inputs: Sequence[Array], logarithm: Array) -> Rewritten:
    """The integral of exp(f - log I). With log I held fixed, its derivatives are those of log I."""

    def integrand(f: Formula, log: Node) -> Formula:
        traced = f.origin.traced
        if not traced.has_own_rules:
            return f.with_output(apply("exp", f.output - log))
        new = traced.derive(lambda *v: jnp.exp(traced.call(*v) - v[traced.variables]))
        return Formula.of(new, new.lowered(ALIASES))

    return _rewritten(task, inputs, [(logarithm, True)], integrand, log=False)


def with_kernel(task: Task, inputs: Sequence[Array]) -> Rewritten:
    """The plain integral of f / (x - c), which has the same derivatives by the limits."""
    pole = task.first_operand - 1
    new = [(inputs[pole], task.batched[pole])]
    return _rewritten(
        task, inputs, new, lambda f, c: f.with_output(f.output / (X - c)), has_pole=False
    )


def by_pole(task: Task, inputs: Sequence[Array], also: int | None = None) -> Rewritten:
    """The principal value that is the derivative by the pole, plus that by the operand `also`.

    Take v with v(c) = 1 that vanishes at the finite limits. Integrating f v / (x - c)^2 by parts
    leaves the integrand (f v)' + f (1 - v) / (x - c). That needs an f without jumps.
    """

    def integrand(f: Formula, c: Node, *limits: Node) -> Formula:
        finite = [apply("lt", apply("abs", end), np.inf) for end in limits]
        pairs = list(zip(finite, limits, strict=True))
        u, v = (select(is_finite, (X - end) / (c - end), 1) for is_finite, end in pairs)
        du, dv = (select(is_finite, 1 / (c - end), 0) for is_finite, end in pairs)
        # (u v)' + (1 - u v) / (x - c) = du dv (x - c), since u = 1 + du (x - c), and v likewise.
        output = derivative(f.output, X) * (u * v) + f.output * (du * dv * (X - c))
        if also is not None:
            output += derivative(f.output, *f.moving([also + 3]))
            output = f.with_output(output).nearby([also + 3]).output
        return f.with_output(output * np.nan if may_jump(f.output) else output)

    places = task.first_operand - 1, 0, 1
    return _rewritten(task, inputs, [(inputs[n], task.batched[n]) for n in places], integrand)
