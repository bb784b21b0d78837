"""The refinement loop in JAX: a fixed number of lanes, each refilled when its integral is done.

A hard integral so holds up one lane and not its batch, and memory does not grow with the batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.refinement import stepper
from batchquad.refinement.stepper import Goal, Outcome, Pass, Setup
from batchquad.refinement.verdict import Assessor, Verdict
from batchquad.refinement.walk import REGULAR, Limits
from batchquad.result import Array, Enclosure


class Batch(NamedTuple):
    """A batch's inputs. Limits, points and `batched` operands have it as their first axis."""

    size: int
    a: Array
    b: Array
    points: Sequence[Array]
    operands: Sequence[Array]
    batched: Sequence[bool]

    def take(self, pick: Callable[[Array], Array], count: int) -> tuple[Limits, Array, list[Array]]:
        """Ascending limits, whether they were flipped, and operands, for `count` integrals.

        A limit or point that is the same for all may be a scalar.
        """
        a, b, *points = (
            pick(edge) if edge.ndim else jnp.broadcast_to(edge, (count,))
            for edge in (self.a, self.b, *self.points)
        )
        pairs = zip(self.operands, self.batched, strict=True)
        operands = [pick(operand) if flag else operand for operand, flag in pairs]
        return Limits(jnp.minimum(a, b), jnp.maximum(a, b), tuple(points)), a > b, operands


class _Lanes(NamedTuple):
    index: Array
    """Each lane's place in the batch; one past its end if the lane is idle."""
    fresh: Array
    state: Pass
    best: Outcome
    issued: Array
    results: Enclosure


def _where(condition: Array, if_true: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, otherwise)


def _assess(assessor: Assessor, state: Pass, setup: Setup) -> Verdict:
    walk = state.walk
    verdict = assessor.regular(*walk.piece)
    if not setup.probes:
        return verdict
    probing = (walk.mode != REGULAR) & ~state.over

    def with_probes() -> Verdict:
        return _where(probing, assessor.probe(*walk.probed, probing & walk.remote), verdict)

    return lax.cond(jnp.any(probing), with_probes, lambda: verdict)


def refine(
    batch: Batch,
    assessor_for: Callable[[list[Array]], Assessor],
    components: int,
    goal: Goal,
    setup: Setup,
    lanes: int,
) -> Enclosure:
    """Every field of the result is [batch, component]."""
    size, lanes = batch.size, min(lanes, batch.size)

    def turn(now: _Lanes) -> _Lanes:
        busy = now.index < size
        place = jnp.minimum(now.index, size - 1)
        limits, flipped, operands = batch.take(
            lambda array: array.at[place].get(mode="promise_in_bounds"), lanes
        )
        new = stepper.begin(limits, components, goal, setup)
        state, best = _where(now.fresh, new, (now.state, now.best))
        state = state._replace(over=state.over | ~busy)
        assessor = assessor_for(operands)

        # Refilling costs about a step, so it waits until a share of the lanes are free.
        patience = jnp.where(now.issued < size, lanes - max(lanes // 4, 1), 0)
        state = lax.while_loop(
            lambda state: jnp.sum(~state.over, dtype=jnp.int32) > patience,
            lambda state: stepper.advance(
                state, _assess(assessor, state, setup), limits, goal, setup
            ),
            state,
        )

        outcome, next_pass, again = stepper.conclude(state, best, limits, goal, setup)
        done = busy & state.over & ~again
        found = stepper.report(outcome, state.evaluations, flipped)
        rows = jnp.where(done, now.index, size)
        results = jax.tree.map(
            lambda field, values: field.at[rows].set(values.T, mode="drop"), now.results, found
        )
        queue = jnp.cumsum(done, dtype=jnp.int32)
        return _Lanes(
            index=jnp.where(done, jnp.minimum(now.issued + queue - 1, size), now.index),
            fresh=done,
            state=_where(state.over, next_pass, state),
            best=_where(state.over, outcome, best),
            issued=jnp.minimum(now.issued + queue[-1], size),
            results=results,
        )

    dtype = batch.a.dtype
    placeholder = Limits(*[jnp.zeros(lanes, dtype)] * 2, ())
    shapes = jax.eval_shape(lambda: stepper.begin(placeholder, components, goal, setup))
    state, best = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    kinds = [dtype] * 4 + [jnp.int8, jnp.int8, jnp.int32]
    results = Enclosure(*(jnp.zeros((size, components), kind) for kind in kinds))
    index = jnp.arange(lanes, dtype=jnp.int32)
    start = _Lanes(index, jnp.ones(lanes, bool), state, best, jnp.int32(lanes), results)
    return lax.while_loop(lambda now: jnp.any(now.index < size), turn, start).results


def in_blocks(
    batch: Batch, block: int, compute: Callable[[Limits, Array, list[Array]], Any]
) -> Any:
    """Runs `compute`, whose results are [component, block], over consecutive blocks."""
    size, block = batch.size, min(block, batch.size)

    def at(start: Array | int) -> Any:
        found = compute(
            *batch.take(lambda array: lax.dynamic_slice_in_dim(array, start, block), block)
        )
        return jax.tree.map(jnp.transpose, found)

    if block == size:
        return at(0)
    traced_once = jax.jit(at)

    def store(count: Array, results: Any) -> Any:
        start = jnp.minimum(count * block, size - block)  # The last block overlaps its neighbour.
        return jax.tree.map(
            lambda field, part: lax.dynamic_update_slice_in_dim(field, part, start, 0),
            results,
            traced_once(start),
        )

    shapes = traced_once.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda like: jnp.zeros((size, *like.shape[1:]), like.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-size // block)), store, empty)
