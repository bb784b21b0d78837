"""Everything about a JAX computation but its arrays, and the cache of its compiled code."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.backends.options import Options
from batchquad.backends.solution import as_fields, field_dtypes, from_fields
from batchquad.refinement.batch import Batch
from batchquad.refinement.boundary import Boundary
from batchquad.refinement.integral import Build, Integral
from batchquad.refinement.jumps import Jumps
from batchquad.refinement.stepper import DEFERRED
from batchquad.refinement.tally import Goal
from batchquad.result import Array
from batchquad.tracing.jaxpr import Tracer
from batchquad.tracing.traced import Traced

MAX_COMPILED = 64


@dataclass(frozen=True)
class Task:
    """Its inputs are a, b, the points and then the operands; its results have `size` rows."""

    work: Integral | Jumps | Boundary = field(compare=False)
    options: Options
    goal: Goal
    points: int
    batched: tuple[bool, ...]
    """Which inputs have the batch as their first axis; the others are the same for all."""
    size: int
    finite: bool
    """The limits are known to be finite."""
    key: Hashable = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "key", (type(self.work), self.work.key, self.points, self.batched, self.has_sums)
        )

    @property
    def first_operand(self) -> int:
        return 2 + self.points

    @cached_property
    def has_sums(self) -> bool:
        return isinstance(self.work, Integral) and self.options.has_sums

    def result_types(self, real: Any) -> list[jax.ShapeDtypeStruct]:
        traced = self.work.traced
        value = np.result_type(real, np.complex64) if traced.is_complex else real
        dtypes = field_dtypes(np, value, real, self.has_sums)
        return [jax.ShapeDtypeStruct((self.size, *traced.shape), dtype) for dtype in dtypes]


def integral_of(traced: Traced, options: Options, dtype: str, points: int) -> Integral:
    check = options.check
    if check == "auto":
        check = "samples" if traced.program is None else "proof"
    if check == "proof" and traced.program is None:
        raise ValueError(
            f"check='proof' cannot bound {traced.obstacle}, which f uses. Write that part with "
            f"other jax.numpy functions, or use check='samples'."
        )
    once = options.pair if options.is_once else None
    return Integral(traced, check, options.scheme(check, dtype, points, compiled=True), once)


def _compute(task: Task, size: int, build: Build, goal: Goal, *inputs: Array) -> list[Array]:
    # Constants known to XLA would be folded and reassociated in ways the bounds do not allow for.
    a, b, *rest = lax.optimization_barrier(inputs)
    points, operands = rest[: task.points], rest[task.points :]
    batch = Batch(size, a, b, points, operands, task.batched[task.first_operand :])
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        enclosure, sums = task.work.compute(batch, goal, build)
        fields = as_fields(enclosure, sums if task.has_sums else None, task.work.traced.is_complex)
    return [field.reshape(size, *task.work.traced.shape) for field in fields]


class _Compiled:
    """The jitted code of the tasks last used. Keys are structural, so a new lambda adds nothing."""

    def __init__(self) -> None:
        self._functions: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._functions

    def get(self, key: Hashable, function: Callable[..., Any]) -> Any:
        with self._lock:
            if key not in self._functions:
                self._functions[key] = jax.jit(function, static_argnums=0)
            self._functions.move_to_end(key)
            if len(self._functions) > MAX_COMPILED:
                self._functions.popitem(last=False)[1].clear_cache()
            return self._functions[key]


COMPILED = _Compiled()


def _build(task: Task, platform: str) -> Build:
    """All the code that the task could need."""
    work = task.work
    if not isinstance(work, Integral) or work.once is not None:
        return Build(platform, probes=False, shares=False)
    probes = not task.finite or work.may_be_singular
    return Build(platform, probes, work.can_afford_sharing(task.goal))


def _run(task: Task, inputs: Sequence[Array], build: Build) -> list[Array]:
    dtype = inputs[0].dtype
    if task.size == 0 or 0 in task.work.traced.shape:
        return [jnp.zeros(kind.shape, kind.dtype) for kind in task.result_types(dtype)]

    def batchquad(size: int, *arguments: Any) -> list[Array]:
        return _compute(task, size, build, *arguments)

    rtol, atol, max_evals = task.goal
    goal = Goal(np.asarray(rtol, dtype), np.asarray(atol, dtype), np.int32(max_evals))
    return COMPILED.get((task.key, build), batchquad)(task.size, goal, *inputs)


def run_traced(task: Task, inputs: Sequence[Array], platform: str) -> list[Array]:
    return _run(task, inputs, _build(task, platform))


def run_now(task: Task, inputs: Sequence[Array]) -> list[Array]:
    """The same results for concrete inputs, compiling the probes only if an integral needs one."""
    placed = next((x for x in inputs if isinstance(x, jax.Array)), None)
    platform = jax.default_backend() if placed is None else next(iter(placed.devices())).platform
    build = _build(task, platform)
    if build.probes and (task.key, build) not in COMPILED and are_finite(*inputs[:2]):
        results = _run(task, inputs, build._replace(probes=False, defers=True))
        if not np.any(np.asarray(from_fields(results)[0].status) == DEFERRED):
            return results
    return _run(task, inputs, build)


def are_finite(*limits: Array) -> bool:
    """False too if that cannot be known yet."""
    return not any(isinstance(x, Tracer) or np.isinf(np.asarray(x)).any() for x in limits)
