"""Estimates from samples of an f that has a program."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from batchquad.adaptive.samples.job import Job, Values
from batchquad.adaptive.samples.overflow import without_overflow
from batchquad.backends import blocks
from batchquad.backends.calling.vectorize import in_slices
from batchquad.backends.engines import NumPyEngine
from batchquad.backends.options import Options
from batchquad.backends.solution import from_fields
from batchquad.kernel.engine import Engine
from batchquad.kernel.evaluate import evaluate
from batchquad.result import Array, Enclosure, Goal, SameKindSums
from batchquad.tracing import graph
from batchquad.tracing.graph import Node, Program


def batch_last(xp: Any, operands: Sequence[Array], swept: Sequence[bool]) -> list[Array]:
    """Operands as [*shape, batch], where the batch has length 1 unless they are swept."""
    pairs = zip(map(xp.asarray, operands), swept, strict=True)
    return [xp.moveaxis(value, 0, -1) if flag else value[..., None] for value, flag in pairs]


def values_of(engine: Engine, output: Node, operands: Sequence[Array], x: Array) -> Array:
    """Returns [node, component, batch], given x[node, batch] and operands with the batch last."""
    xp, known = engine.xp, {graph.variable(): x}
    for index, value in enumerate(operands):
        known[graph.operand(index, value.shape[:-1])] = engine.array(value)[..., None, :]
    grid = len(x), blocks.batch_length((x, *operands))
    values = xp.broadcast_to(evaluate(engine, [output], known, 2)[0], (*output.shape, *grid))
    return xp.moveaxis(xp.reshape(values, (-1, *grid)), 0, 1)


def estimate(
    program: Program,
    options: Options,
    a: Array,
    b: Array,
    points: Sequence[Array],
    operands: Sequence[Array],
    swept: Sequence[bool],
    size: int,
    goal: Goal,
) -> tuple[Enclosure, SameKindSums | None]:
    """What `jax_samples.estimate` returns, computed at once in NumPy."""
    edges = [np.asarray(edge) for edge in (a, b, *points)]
    engine, operands = NumPyEngine(edges[0].dtype), batch_last(np, operands, swept)
    widest = max([1, *(math.prod(step.shape) for step in program.steps if step.varies)])
    rewritten = without_overflow(program.output)

    def at(x: Array, args: Sequence[Array]) -> Values:
        given = iter(args)
        now = [next(given) if flag else value for value, flag in zip(operands, swept, strict=True)]
        values = values_of(engine, program.output, now, x)
        if rewritten is None or (finite := np.isfinite(values)).all():
            return values, None
        return np.where(finite, values, values_of(engine, rewritten, now, x)), None

    scheme = options.scheme(options.check, edges[0].dtype.name, len(points))
    method = scheme, options.check == "assume", options.is_once, goal, blocks.PythonLoops()
    components = math.prod(program.output.shape)
    job = Job(partial(in_slices, at, widest), components, program.is_complex, *method)
    args = tuple(value for value, flag in zip(operands, swept, strict=True) if flag)
    with np.errstate(all="ignore"):
        fields = blocks.fields_of(job, edges, args, size, options.has_sums)
    return from_fields([field.reshape(size, *program.shape) for field in fields])
