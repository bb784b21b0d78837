"""Estimates from samples in array libraries that run one operation at a time.

The batch goes a block at a time, so memory is flat. Finished integrals are taken out of their
block, so a hard one costs the others nothing. An array that is the same for all integrals may have
length 1 on its last axis, or be a scalar.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from array_api_compat import device

from batchquad.adaptive.samples import control, passes
from batchquad.adaptive.samples.arrays import codes, namespace
from batchquad.adaptive.samples.control import Pass
from batchquad.adaptive.samples.fields import enclosure
from batchquad.adaptive.samples.job import Batch, Job
from batchquad.adaptive.samples.once import apply_once
from batchquad.adaptive.samples.passes import History
from batchquad.adaptive.samples.pieces import Piece, apply_pair
from batchquad.adaptive.samples.sums import run_length
from batchquad.backends.solution import as_fields, field_dtypes
from batchquad.backends.stopping import poll
from batchquad.result import Array, Enclosure, Status

_VALUES_IN_A_BLOCK = 2**18


@cache
def _keep_freed_memory() -> None:
    """After freeing this much, untouched, glibc keeps a block's temporaries for the next block. It
    would otherwise hand them back each time, and the page faults would double the running time."""
    np.empty(30 * 2**20, np.uint8)


def is_swept(value: Any) -> bool:
    return bool(getattr(value, "ndim", 0))


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """Maps over the swept arrays in nested tuples that have one structure."""
    first = trees[0]
    if not isinstance(first, tuple):
        return function(*trees) if is_swept(first) else first
    items = [each(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else tuple(items)


def select(tree: Any, part: slice) -> Any:
    return each(lambda array: array[..., part], tree)


def batch_length(tree: Any) -> int:
    lengths = [1]
    each(lambda array: lengths.append(array.shape[-1]), tree)
    return max(lengths)


def _spread(tree: Any) -> Any:
    length = batch_length(tree)
    return each(lambda v: namespace(v).broadcast_to(v, (*v.shape[:-1], length)), tree)


def _take(tree: Any, index: Array) -> Any:
    xp = namespace(index)
    return each(lambda array: xp.take(array, index, axis=array.ndim - 1), tree)


def _merged(parts: Sequence[tuple[Array, Any]]) -> Any:
    """One tree from trees that each come with their places in it."""
    if len(parts) == 1:
        return parts[0][1]
    xp = namespace(parts[0][0])
    places, trees = zip(*parts, strict=True)
    joined = each(lambda *arrays: xp.concat(arrays, axis=-1), *trees)
    return _take(joined, xp.argsort(xp.concat(places)))


class PythonLoops:
    def fold(self, add: Callable[[Any, Any], Any], start: Any, stacked: Any) -> Any:
        for index in range(stacked[0].shape[0]):
            start = add(start, each(lambda array, index=index: array[index, ...], stacked))
        return start

    def update(self, mask: Array, compute: Callable[..., Any], inputs: Any, default: Any) -> Any:
        xp = namespace(mask)
        chosen, others = xp.nonzero(mask)[0], xp.nonzero(~mask)[0]
        if not (chosen.shape[0] and others.shape[0]):
            return compute(*inputs) if chosen.shape[0] else default
        found = compute(*_take(inputs, chosen))
        return _merged([(chosen, found), (others, _take(default, others))])

    def extremes(self, highs: Sequence[Array], lows: Sequence[Array]) -> list[Array]:
        xp = namespace(highs[0])
        return [*(xp.max(u, axis=0) for u in highs), *(xp.min(u, axis=0) for u in lows)]

    def store(self, arrays: Any) -> Any:
        return arrays


def _finish_pass(job: Job, batch: Batch, state: Pass) -> Pass:
    xp = namespace(state.over)
    places = xp.arange(state.over.shape[0], device=device(state.over))
    finished = []
    while not xp.all(state.over):
        poll()
        if xp.any(state.over):
            finished.append(_take((places, state), xp.nonzero(state.over)[0]))
            places, batch, state = _take((places, batch, state), xp.nonzero(~state.over)[0])
        state = control.step(job, batch, state)
    return _merged([*finished, (places, state)])


def _run_passes(job: Job, batch: Batch, past: History, first: Piece | None = None) -> History:
    state = passes.begin(job, batch, past)
    state = state if first is None else control.advance(job, batch, state, first)
    history, again = passes.conclude(job, _finish_pass(job, batch, state), past)
    return job.loops.update(again, partial(_run_passes, job), (batch, history), history)


def _walk(job: Job, batch: Batch, flipped: Array, first: Piece | None = None) -> Enclosure:
    return _run_passes(job, batch, History.empty(job, batch.a), first).report(flipped)


def _refine(job: Job, batch: Batch, flipped: Array) -> Enclosure:
    """Most smooth integrals end on their first piece, and are spared the walk's bookkeeping."""
    xp, (a, b, points, _) = namespace(flipped), batch
    if points or not xp.all((a < b) & xp.isfinite(b - a)):
        return _walk(job, *_spread((batch, flipped)))
    piece = apply_pair(job, job.sampler(batch), a, b, xp.zeros_like(a))[0]
    value, count = piece.bracket.value, xp.full_like(a, job.scheme.count, dtype=xp.int32)
    found = enclosure(piece.bracket, piece.backed, codes(Status.OK, value), count, flipped)
    met = xp.all((found.error <= job.tolerance(value)) & xp.isfinite(value), axis=0)
    missed = ~met | xp.all(control.is_unseen(xp.abs(value)), axis=0)
    return job.loops.update(missed, partial(_walk, job), _spread((batch, flipped, piece)), found)


def fields_of(
    job: Job, edges: Sequence[Array], args: tuple[Any, ...], size: int, has_sums: bool
) -> list[Array]:
    """The enclosure's fields and then the sums', each [batch, entry].

    `edges` are a, b and the points. They and the `args` are scalars, or have the batch last.
    """
    xp, real = namespace(edges[0]), edges[0].dtype
    value = (xp.complex64 if real == xp.float32 else xp.complex128) if job.is_complex else real
    shape = size, job.components // (1 + job.is_complex)
    dtypes = field_dtypes(xp, value, real, has_sums)
    fields = [xp.empty(shape, dtype=dtype, device=device(edges[0])) for dtype in dtypes]
    step = max(_VALUES_IN_A_BLOCK // (run_length(job.scheme) * max(job.components, 1)), 1)
    if size > step:
        _keep_freed_memory()
    for start in range(0, size if job.components else 0, step):
        poll()
        part = slice(start, min(start + step, size))
        a, b, *points = xp.broadcast_arrays(*(xp.reshape(select(x, part), (-1,)) for x in edges))
        batch = Batch(xp.minimum(a, b), xp.maximum(a, b), tuple(points), select(args, part))
        if job.once:
            found, sums = each(xp.matrix_transpose, apply_once(job, batch, a > b))
        else:
            found, sums = each(xp.matrix_transpose, _refine(job, batch, a > b)), None
        results = as_fields(found, sums if has_sums else None, job.is_complex)
        for field, result in zip(fields, results, strict=True):
            field[part, :] = result
    return fields
