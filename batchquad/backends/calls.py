"""An untraced call in any array library: probe f, then fill the results a block at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import array_api_compat as compat
import jax
import numpy as np

from batchquad.evaluation.calling.nested import setting
from batchquad.evaluation.calling.vectorize import select, vectorize
from batchquad.evaluation.sums import MAX_RUN, as_array
from batchquad.backends.libraries import complex_dtype
from batchquad.backends.options import Options, enclosing_rtol
from batchquad.backends.solution import as_fields, field_dtypes
from batchquad.refinement.blocks import Block, Driver, each
from batchquad.refinement.tally import Goal
from batchquad.refinement.walk import Limits
from batchquad.result import Array

_VALUES_IN_A_BLOCK = 2**19
_SCRATCH_BYTES = 30 * 2**20
"""After freeing this much, untouched, glibc keeps a block's temporaries for the next block. It
would otherwise hand them back each time, and the page faults would double the running time."""
_PROBED = (0.5377, 0.0913, 0.9261, 0.2819, 0.7043)
"""Where f is first tried, as shares of the range, each in another integral of the batch."""


class Problem(NamedTuple):
    f: Callable[..., Any]
    values: tuple[Any, ...]
    """a, b, the points and the arguments: each a scalar, or flat with one entry an integral."""
    points: int
    size: int
    like: Array
    """A zero of the working library, device and dtype."""
    options: Options
    goal: Goal

    @property
    def args(self) -> tuple[Any, ...]:
        return self.values[2 + self.points :]


class Call(NamedTuple):
    """A problem whose f has been probed."""

    problem: Problem
    driver: Driver


def dtype_name(like: Array) -> str:
    return f"float{compat.array_namespace(like).finfo(like.dtype).bits}"


@contextmanager
def running(like: Array, rtol: Any) -> Iterator[None]:
    """The settings, all local to the thread, under which f and the formulas run."""
    with ExitStack() as stack:
        # Non-finite values are expected at far nodes, and are reported through the status.
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(setting(enclosing_rtol, rtol))
        if dtype_name(like) == "float64":
            stack.enter_context(jax.enable_x64(True))  # Or jnp inside f would round to float32.
        yield


def probe_points(problem: Problem) -> tuple[Array, tuple[Any, ...]]:
    """x[1, few] and its arguments, from all over the batch and inside the limits."""
    like, size = problem.like, problem.size
    xp, few = compat.array_namespace(like), len(_PROBED)
    index = xp.asarray(
        [k * (size - 1) // (few - 1) for k in range(few)], device=compat.device(like)
    )

    def some(array: Array) -> Array:
        if not size:
            return xp.ones(few, dtype=array.dtype, device=compat.device(like))
        return xp.take(array, index, axis=0)

    a, b, args = each(some, (*problem.values[:2], problem.args))
    lo, hi = xp.minimum(a, b), xp.maximum(a, b)
    lo = xp.where(xp.isfinite(lo), lo, xp.where(xp.isfinite(hi), hi - 1, like))
    hi = xp.where(xp.isfinite(hi), hi, lo + 1)
    return (lo + as_array(_PROBED, like) * (hi - lo))[None, :], args


def _solve_block(call: Call, part: slice) -> list[Array]:
    problem, driver = call
    xp, edges = compat.array_namespace(problem.like), problem.values[: 2 + problem.points]
    a, b, *points = xp.broadcast_arrays(*(xp.reshape(edge, (-1,)) for edge in select(edges, part)))
    limits = Limits(xp.minimum(a, b), xp.maximum(a, b), tuple(points))
    block = Block(limits, tuple(select(problem.args, part)))
    once = problem.options.is_once
    parts = driver.apply_once(block, a > b) if once else (driver.refine(block, a > b), None)
    found, sums = each(xp.matrix_transpose, parts)
    return as_fields(found, sums if problem.options.has_sums else None, driver.f.is_complex)


def fields_of(call: Call) -> list[Array]:
    """The enclosure's fields and then the sums', each [batch, *value]."""
    f, like, size = call.driver.f, call.problem.like, call.problem.size
    xp, real = compat.array_namespace(like), like.dtype
    value = complex_dtype(like) if f.is_complex else real
    dtypes = field_dtypes(xp, value, real, call.problem.options.has_sums)
    shape = size, math.prod(f.shape)
    fields = [xp.empty(shape, dtype=dtype, device=compat.device(like)) for dtype in dtypes]
    values_each = min(call.driver.scheme.count, MAX_RUN) * max(f.components, 1)
    step = max(_VALUES_IN_A_BLOCK // values_each, 1)
    if size > step:
        np.empty(_SCRATCH_BYTES, np.uint8)
    with running(like, call.driver.goal.rtol):
        for start in range(0, size if f.components else 0, step):
            part = slice(start, min(start + step, size))
            for field, found in zip(fields, _solve_block(call, part), strict=True):
                field[part, :] = found
    return [xp.reshape(field, (size, *f.shape)) for field in fields]


def plan(problem: Problem, widest: int = 1) -> Call:
    """`widest` is the size of the largest array in f, if that is known."""
    check = "assume" if problem.options.check == "assume" else "samples"
    scheme = problem.options.scheme(check, dtype_name(problem.like), problem.points)
    with running(problem.like, problem.goal.rtol):
        f = vectorize(problem.f, *probe_points(problem), widest)
    return Call(problem, Driver(f, scheme, check == "assume", problem.goal))
