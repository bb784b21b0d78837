"""Estimates from samples in compiled code.

Refinement runs on a fixed number of slots, each refilled when its integral is done. A hard
integral so holds up one slot and not its batch, and memory does not grow with the batch.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.adaptive.samples import control, passes
from batchquad.adaptive.samples.arrays import where
from batchquad.adaptive.samples.control import Pass
from batchquad.adaptive.samples.job import Batch, Job, Values
from batchquad.adaptive.samples.once import apply_once
from batchquad.adaptive.samples.overflow import without_overflow
from batchquad.adaptive.samples.passes import History
from batchquad.adaptive.samples.sums import run_length
from batchquad.backends import fusion
from batchquad.backends.engines import JaxEngine
from batchquad.backends.fusion import in_one_loop
from batchquad.backends.options import Options
from batchquad.backends.programs import batch_last, values_of
from batchquad.backends.solution import as_fields, from_fields
from batchquad.kernel.functions import ALIASES
from batchquad.result import Array, Enclosure, Goal, Guarantee, SameKindSums
from batchquad.tracing.from_jax.traced import Traced

# Slots, integrals in a block, and the most numbers in any one array. A CPU's arrays have to stay
# in cache, where rows a power of two long would evict each other; an accelerator has to be filled.
_SIZES = {"cpu": (272, 2064, 2**18)}
_ACCELERATOR_SIZES = (2**15, 2**15, 2**25)
_ESTIMATE, _ERROR = (Enclosure._fields.index(name) for name in ("estimate", "error"))

Load = Callable[[Array], tuple[Batch, Array]]
"""Gives the integrals at some places in the batch, and which have their limits reversed."""


class CompiledLoops:
    def fold(self, add: Callable[[Any, Any], Any], start: Any, stacked: Any) -> Any:
        return lax.scan(lambda so_far, item: (add(so_far, item), None), start, stacked)[0]

    def update(self, mask: Array, compute: Callable[..., Any], inputs: Any, default: Any) -> Any:
        def computed() -> Any:
            return in_one_loop(where(mask, compute(*inputs), default))

        return lax.cond(jnp.any(mask), computed, lambda: default)

    extremes = staticmethod(fusion.extremes)
    store = staticmethod(in_one_loop)


def over_batch(
    function: Callable[..., Any], operands: Sequence[Array], batched: Sequence[bool], *arrays: Any
) -> Any:
    """Maps `function(*arrays, operands)` over the batch, which becomes the last axis."""
    axes = (*[0] * len(arrays), [0 if flag else None for flag in batched])
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*arrays, list(operands))


def as_components(value: Array) -> Array:
    """Flattened, with real parts before imaginary ones."""
    return jnp.ravel(jnp.stack([value.real, value.imag]) if jnp.iscomplexobj(value) else value)


def _at_point(traced: Traced, x: Array, operands: Sequence[Array]) -> Values:
    """f, and how far the errors of the integrals inside it can move it."""
    if not traced.nested:
        return as_components(traced.call(x, *operands)), None
    inner: list[list[Array]] = []

    def record(index: int, bind: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
        inner.append(bind(*inputs))
        return inner[index]

    def shifted(which: int) -> Array:
        def replace(index: int, *_: Any) -> list[Array]:
            fields = list(inner[index])
            if index == which:
                fields[_ESTIMATE] = fields[_ESTIMATE] + fields[_ERROR]
            return fields

        return traced.call_replacing(replace, x, *operands)

    value = traced.call_replacing(record, x, *operands)
    error = sum(
        (jnp.abs(shifted(which) - value) for which in range(len(inner))), 0 * jnp.abs(value)
    )
    # Any error at all marks the result as not backed by bounds.
    error = jnp.ravel(error) + jnp.finfo(x.dtype).tiny
    return as_components(value), jnp.tile(error, 2 if traced.is_complex else 1)


def _sample(traced: Traced, batched: Sequence[bool], operands: Sequence[Array], x: Array) -> Values:
    values, errors = jax.vmap(partial(over_batch, partial(_at_point, traced), operands, batched))(x)
    lowered = traced.lowered(ALIASES)
    if lowered.program is None or (rewritten := without_overflow(lowered.program.output)) is None:
        return values, errors

    def repaired() -> Array:
        inputs = batch_last(jnp, *lowered.operands(operands, batched, jnp))
        others = values_of(JaxEngine(x.dtype), rewritten, inputs, x)
        return jnp.where(jnp.isfinite(values), values, others)

    return lax.cond(jnp.isfinite(values).all(), lambda: values, repaired), errors


class _Slots(NamedTuple):
    row: Array
    """Each slot's place in the batch; beyond its end if the slot is idle."""
    fresh: Array
    state: Pass
    history: History
    issued: Array
    results: Enclosure


def _refine(job: Job, load: Load, size: int, slots: int) -> Enclosure:
    """Every field of the result is [batch, component]."""
    row = jnp.arange(slots, dtype=jnp.int32)
    first, flipped = load(row)
    new = History.empty(job, first.a)

    def turn(now: _Slots) -> _Slots:
        (batch, flipped), busy = load(now.row), now.row < size
        past = where(now.fresh, new, now.history)
        state = where(now.state.over, passes.begin(job, batch, past), now.state)
        state, past = in_one_loop((state._replace(over=state.over | ~busy), past))

        # Refilling costs about a step, so it waits until a share of the slots are free.
        patience = jnp.where(now.issued < size, slots - max(slots // 4, 1), 0)
        state = lax.while_loop(
            lambda state: jnp.sum(~state.over, dtype=jnp.int32) > patience,
            partial(control.step, job, batch),
            state,
        )

        history, again = passes.conclude(job, state, past)
        done = busy & state.over & ~again
        rows, found = jnp.where(done, now.row, size), history.report(flipped)
        history, found, done, rows = in_one_loop(
            (where(state.over, history, past), found, done, rows)
        )
        results = jax.tree.map(
            lambda field, values: field.at[rows].set(values.T, mode="drop"), now.results, found
        )
        issued = now.issued + jnp.cumsum(done, dtype=jnp.int32)
        row = jnp.where(done, issued - 1, now.row)
        return _Slots(row, done, state, history, issued[-1], results)

    states, fields = jax.eval_shape(lambda: (passes.begin(job, first, new), new.report(flipped)))
    over = jax.tree.map(lambda like: jnp.ones(like.shape, like.dtype), states)
    results = jax.tree.map(lambda like: jnp.zeros((size, job.components), like.dtype), fields)
    start = _Slots(row, jnp.ones(slots, bool), over, new, jnp.int32(slots), results)
    return lax.while_loop(lambda now: jnp.any(now.row < size), turn, start).results


def _apply_in_blocks(job: Job, load: Load, size: int, most: int) -> tuple[Enclosure, SameKindSums]:
    count = -(-size // most)
    length = most if count > 16 else -(-size // count)
    rows = jnp.arange(length, dtype=jnp.int32)

    def apply(start: Array) -> Any:
        return jax.tree.map(jnp.transpose, apply_once(job, *load(start + rows)))

    found = lax.map(apply, length * jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda field: field.reshape(-1, job.components)[:size], found)


def estimate(
    traced: Traced,
    options: Options,
    a: Array,
    b: Array,
    points: Sequence[Array],
    operands: Sequence[Array],
    batched: Sequence[bool],
    size: int,
    goal: Goal,
    platform: str,
) -> tuple[Enclosure, SameKindSums | None]:
    """Returns fields of shape [size, *traced.shape], and the sums if the options want them.

    Limits and points are scalars or [size]; `batched` operands have the batch as their first axis.
    """
    scheme = options.scheme(options.check, a.dtype.name, len(points), compiled=True)
    components = math.prod(traced.shape) * (1 + traced.is_complex)
    sample, assume = partial(_sample, traced, batched), options.check == "assume"
    job = Job(
        sample,
        components,
        traced.is_complex,
        scheme,
        assume,
        options.is_once,
        goal,
        CompiledLoops(),
    )

    def load(rows: Array) -> tuple[Batch, Array]:
        def pick(x: Array, swept: bool) -> Array:
            return jnp.asarray(x).at[rows].get(mode="clip") if swept else x

        u, v, *inner = (jnp.broadcast_to(pick(x, x.ndim > 0), rows.shape) for x in (a, b, *points))
        args = tuple(map(pick, operands, batched))
        return Batch(jnp.minimum(u, v), jnp.maximum(u, v), tuple(inner), args), u > v

    slots, block, numbers = _SIZES.get(platform, _ACCELERATOR_SIZES)
    most = max(min(block, numbers // (run_length(scheme) * max(traced.widest, components))), 1)
    if job.once:
        found, sums = _apply_in_blocks(job, load, size, most)
    else:
        found, sums = _refine(job, load, size, min(slots, most, size)), None
    flushes = JaxEngine(a.dtype).flushes  # With a subnormal limit, XLA computed another integral.
    moved = (flushes(a) | flushes(b)).reshape(-1, 1)
    found = found._replace(
        lower=jnp.where(moved, -jnp.inf, found.lower),
        upper=jnp.where(moved, jnp.inf, found.upper),
        guarantee=jnp.where(moved, jnp.int8(Guarantee.ESTIMATED), found.guarantee),
    )
    fields = as_fields(found, sums if options.has_sums else None, traced.is_complex)
    return from_fields([field.reshape(size, *traced.shape) for field in fields])
