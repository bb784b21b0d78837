"""An untraced call in any array library: probe f, then fill the results a block at a time."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from batchquad.adaptive.samples.arrays import as_array
from batchquad.adaptive.samples.job import Job
from batchquad.backends import blocks
from batchquad.backends.blocks import PythonLoops, each
from batchquad.backends.calling.nested import setting
from batchquad.backends.calling.vectorize import Vectorized, vectorize
from batchquad.backends.options import Options, enclosing_rtol
from batchquad.result import Array, Goal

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
    f: Vectorized
    job: Job


def dtype_name(like: Array) -> str:
    return f"float{compat.array_namespace(like).finfo(like.dtype).bits}"


@contextmanager
def running(like: Array, rtol: Any) -> Iterator[None]:
    """The settings, all local to the thread, under which f and the formulas run."""
    with ExitStack() as stack:
        # Non-finite values are expected at far nodes, and are reported through the status.
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(setting(enclosing_rtol, rtol))
        if dtype_name(like) == "float64" and (jax := sys.modules.get("jax")):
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


def fields_of(call: Call) -> list[Array]:
    """The enclosure's fields and then the sums', each [batch, *value]."""
    problem, f, job = call
    xp, edges = compat.array_namespace(problem.like), problem.values[: 2 + problem.points]
    with running(problem.like, job.goal.rtol):
        fields = blocks.fields_of(job, edges, problem.args, problem.size, problem.options.has_sums)
    return [xp.reshape(field, (problem.size, *f.shape)) for field in fields]


def plan(problem: Problem, widest: int = 1) -> Call:
    """`widest` is the size of the largest array in f, if that is known."""
    check = "assume" if problem.options.check == "assume" else "samples"
    scheme = problem.options.scheme(check, dtype_name(problem.like), problem.points)
    with running(problem.like, problem.goal.rtol):
        f = vectorize(problem.f, *probe_points(problem), widest)
    method = scheme, check == "assume", problem.options.is_once
    job = Job(f.sample, f.components, f.is_complex, *method, problem.goal, PythonLoops())
    return Call(problem, f, job)
