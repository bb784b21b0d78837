"""Everything about a computation but its arrays, and running it in NumPy or as compiled code."""

import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.backends.inputs import Batch
from batchquad.backends.integral import Integral
from batchquad.backends.options import MAX_INTEGRALS, Options
from batchquad.backends.solution import field_dtypes
from batchquad.backends.stopping import poll
from batchquad.backends.threads import Schedule, each, fill
from batchquad.kernel.check import failure
from batchquad.result import Array, Enclosure, Goal, Guarantee, IntegrationWarning, SameKindSums
from batchquad.tracing.from_jax.jaxpr import Tracer

MAX_COMPILED = 64
_SMALL = 512


class Work(Protocol):
    """An integral, or one of the terms of its derivative."""

    @property
    def key(self) -> Hashable: ...

    @property
    def traced(self) -> Any: ...

    @property
    def on_host(self) -> bool: ...

    @property
    def calls_jax(self) -> bool: ...

    def compute(self, engine: Any, batch: Batch) -> tuple[Enclosure, SameKindSums | None]: ...


class Known(NamedTuple):
    """An input whose value is at hand while JAX compiles, in a form that can be hashed."""

    place: int
    dtype: np.dtype
    shape: tuple[int, ...]
    data: bytes

    @staticmethod
    def of(place: int, array: np.ndarray) -> "Known":
        return Known(place, array.dtype, array.shape, array.tobytes())

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


@dataclass(frozen=True)
class Task:
    """Its inputs are a, b, the points and then the operands; its results have `size` rows."""

    work: Work = field(compare=False)
    options: Options
    goal: Goal
    points: int
    batched: tuple[bool, ...]
    """Which inputs have the batch as their first axis; the others are the same for all."""
    size: int
    ties: tuple[int | None, int | None] = (None, None)
    """For a and for b, the place of an operand that is the very same traced value, if one is."""
    known: tuple[Known, ...] = field(default=(), repr=False)
    """The prover compiles less if it can see these, as it leaves out what is out of range."""
    key: Hashable = field(init=False, repr=False)

    def __post_init__(self) -> None:
        work, layout = self.work, (self.points, self.batched, self.has_sums, self.known)
        object.__setattr__(self, "key", (type(work), work.key, self.goal.max_evals, *layout))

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

    def check_size(self) -> None:
        total = self.size * max(math.prod(self.work.traced.shape), 1)
        if total > MAX_INTEGRALS:
            raise ValueError(
                f"One call takes at most {MAX_INTEGRALS} integrals, counting each entry of f and "
                f"of a derivative, but this one has {total}. Split the batch, or use bq.integrate."
            )

    def compute(self, engine: Any, goal: Goal, inputs: Sequence[Array]) -> list[Array]:
        """Returns the fields of the enclosure, and then those of the sums."""
        (a, b, *points), first = inputs[: self.first_operand], self.first_operand
        batch = Batch(a, b, points, inputs[first:], self.batched[first:], self.size, goal)
        enclosure, sums = self.work.compute(engine, batch)
        return [*enclosure, *(sums if sums and self.has_sums else ())]


def is_on_cpu(value: Any) -> bool:
    """Whether an input is at hand in the host's memory, in one piece."""
    if not isinstance(value, jax.Array):
        return True
    return not isinstance(value, Tracer) and [d.platform for d in value.devices()] == ["cpu"]


def platform_of(inputs: Sequence[Any]) -> str:
    """Returns the kind of device, such as "cpu", on which JAX would compute with these."""
    placed = next((x for x in inputs if isinstance(x, jax.Array)), None)
    return jax.default_backend() if placed is None else next(iter(placed.devices())).platform


def _distrust(task: Task, engine: Any) -> str | None:
    """Why the engine cannot be trusted with the task's proofs, if it has any."""
    integral = task.work if isinstance(task.work, Integral) else None
    if (integral or task.options).check not in ("auto", "proof"):
        return None
    if engine.compiled and not _is_here(engine.platform):
        return f"this machine has no {engine.platform} device on which to check the arithmetic"
    return failure(engine, (integral.lowered if integral else task.work.traced).program)


def _is_here(platform: str) -> bool:
    try:
        return bool(jax.devices(platform))
    except RuntimeError:
        return False


def is_trusted_on_host(task: Task, dtype: Any) -> bool:
    return _distrust(task, NumPyEngine(dtype)) is None


def runs_on_host(task: Task, inputs: Sequence[Array]) -> bool:
    """Whether NumPy computes the task. That depends on no clock, and on no earlier call."""
    if task.options.backend == "jax" or not task.work.on_host or not all(map(is_on_cpu, inputs)):
        return False
    return is_trusted_on_host(task, inputs[0].dtype)


def _goal(task: Task, dtype: Any) -> Goal:
    rtol, atol, max_evals = task.goal
    return Goal(np.asarray(rtol, dtype), np.asarray(atol, dtype), max_evals)


def run_in_chunks(
    task: Task, inputs: Sequence[np.ndarray], shape: tuple[int, ...]
) -> list[np.ndarray]:
    """Returns the results as new NumPy arrays. The batched inputs have the leading axes `shape`."""
    task.check_size()
    dtype, on_host = inputs[0].dtype, runs_on_host(task, inputs)
    results = [np.empty(kind.shape, kind.dtype) for kind in task.result_types(dtype)]

    def compute(chunk: list[Array], size: int) -> list[Array]:
        part = task if size == task.size else replace(task, size=size)
        if not on_host:
            return run_compiled(part, chunk, platform_of(chunk))
        with np.errstate(all="ignore"):  # What is not finite is reported through the status.
            return part.compute(NumPyEngine(dtype, poll, each), _goal(task, dtype), chunk)

    if on_host and task.size > _SMALL:
        # glibc returns freed memory to the system, to be faulted in again by the next temporary,
        # unless it has seen a block as large as this one freed. Its pages are never touched.
        np.empty(2**24, np.uint8)
    if results[0].size:
        schedule = Schedule.of(task.size, task.work.traced.shape, compiled=not on_host)
        fill(results, compute, inputs, task.batched, shape, schedule)
    return results


class _Compiled:
    """The jitted code of the tasks last used. Keys are structural, so a new lambda adds nothing."""

    def __init__(self) -> None:
        self._functions: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, function: Callable[..., Any]) -> Any:
        with self._lock:
            if key not in self._functions:
                self._functions[key] = jax.jit(function, static_argnums=0)
            self._functions.move_to_end(key)
            if len(self._functions) > MAX_COMPILED:
                self._functions.popitem(last=False)[1].clear_cache()
            return self._functions[key]


COMPILED = _Compiled()


def run_compiled(task: Task, inputs: Sequence[Array], platform: str) -> list[Array]:
    """Returns the results as JAX arrays. The inputs may be traced."""
    dtype = inputs[0].dtype
    if task.size == 0 or 0 in task.work.traced.shape:
        return [jnp.zeros(kind.shape, kind.dtype) for kind in task.result_types(dtype)]
    engine = JaxEngine(dtype, platform)

    def batchquad(size: int, rtol: Array, atol: Array, *inputs: Array) -> list[Array]:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            # XLA would fold and reassociate constants in ways that the bounds do not allow for.
            hidden = list(lax.optimization_barrier(inputs))
            for known in task.known:
                hidden[known.place] = known.array
            goal = Goal(rtol, atol, task.goal.max_evals)
            return replace(task, size=size).compute(engine, goal, hidden)

    # A NaN among the results is an answer, which comes with its status.
    with jax.debug_nans(False), jax.debug_infs(False):
        compiled = COMPILED.get((task.key, platform), batchquad)
        results = compiled(task.size, *_goal(task, dtype)[:2], *inputs)
        reason = _distrust(task, engine)
        return results if reason is None else _withheld(task, results, reason)


def _withheld(task: Task, results: list[Array], reason: str) -> list[Array]:
    """The results without their proofs. Under a transformation, the device is known only now."""
    if task.options.check == "proof":
        raise ValueError(f"check='proof' cannot be met, because {reason}.")
    warnings.warn(f"Nothing is proven, because {reason}.", IntegrationWarning, stacklevel=1)
    found = Enclosure(*results[: len(Enclosure._fields)])
    infinity = complex(np.inf, np.inf) if task.work.traced.is_complex else np.inf
    found = found._replace(
        lower=jnp.full_like(found.lower, -infinity),
        upper=jnp.full_like(found.upper, infinity),
        guarantee=jnp.full_like(found.guarantee, Guarantee.ESTIMATED),
    )
    return [*found, *results[len(found) :]]
