"""A grid of integrals cut into chunks of one length, so that one compilation serves them all."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

import numpy as np

from batchquad.api.threads import Cut, in_background
from batchquad.backends.options import Method
from batchquad.datasets.job import Field, Job
from batchquad.datasets.progress import Advance, silent, wait_for

MAX_IN_MEMORY = 2**28
"""The most integrals that one call or one Dask chunk holds: about 10 GB of float64 results."""

_SHORTEST_STEP = 2**11
_EVALUATIONS_PER_PLACE = 256
"""Work for each place in a chunk beside which padding is negligible."""

_Fill = Callable[[int, int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Sweep:
    """Jobs whose integrands have one output shape, and the way each will be done."""

    jobs: Sequence[Job]
    methods: Sequence[Method]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(self.methods[0].shape)

    @property
    def dtypes(self) -> dict[Field, np.dtype]:
        return self.jobs[0].dtypes(np.result_type(*(method.dtype for method in self.methods)))

    def count(self, size: int) -> int:
        """The number of integrals that `size` parameter sets make."""
        return len(self.jobs) * size * math.prod(self.output_shape)

    def run(
        self, *inputs: np.ndarray, cut: Cut, advance: Advance = silent
    ) -> dict[Field, np.ndarray]:
        """Integrate over the inputs' broadcast shape. Results are [function, *grid, *output]."""
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        size = math.prod(shape)
        results = {
            field: np.empty((len(self.jobs), size, *self.output_shape), dtype)
            for field, dtype in self.dtypes.items()
        }
        for index, job in enumerate(self.jobs if self.count(size) else ()):
            views = [np.broadcast_to(x, shape) if np.ndim(x) else np.asarray(x) for x in inputs]
            own = {field: values[index] for field, values in results.items()}
            fill = partial(_fill, own, job, views)
            if self.methods[index].backend == "jax":
                paced = advance is not silent and not job.options.is_once
                _run_compiled(fill, size, cut, paced, advance)
            else:
                _run_eagerly(fill, size, cut.length, advance)
        final = (len(self.jobs), *shape, *self.output_shape)
        return {field: values.reshape(final) for field, values in results.items()}


def _run_eagerly(fill: _Fill, size: int, length: int, advance: Advance) -> None:
    """With nothing compiled there is no call for padding, and f stays in the caller's thread."""
    for start in range(0, size, length):
        count = min(length, size - start)
        advance(fill(start, count, count).size)


def _run_compiled(fill: _Fill, size: int, cut: Cut, paced: bool, advance: Advance) -> None:
    """Keep each thread busy with a chunk. If `paced`, costly integrals go a few at a time."""
    running: deque[Future[np.ndarray]] = deque()
    start, step = 0, _SHORTEST_STEP if paced else cut.length
    while start < size or running:
        while start < size and len(running) < cut.threads:
            count = min(step, cut.length, size - start)
            running.append(in_background(partial(fill, start, count, cut.length)))
            start += count
        evaluations = wait_for(running.popleft(), advance)
        advance(evaluations.size)
        if paced:
            affordable = cut.length * _EVALUATIONS_PER_PLACE / max(evaluations.mean(), 1)
            step = max(int(affordable), _SHORTEST_STEP)


def _fill(
    results: dict[Field, np.ndarray],
    job: Job,
    views: Sequence[np.ndarray],
    start: int,
    count: int,
    length: int,
) -> np.ndarray:
    """Solve and store one chunk, and return its counts of evaluations."""
    found = job.solve([_chunk(view, start, count, length) for view in views])
    if np.iscomplexobj(found[Field("estimate")]) and np.isrealobj(results[Field("estimate")]):
        raise TypeError("f is real for some parameters and complex for others: return f(...) + 0j")
    swept = any(view.ndim for view in views)
    for field, values in results.items():
        values[start : start + count] = found[field][:count] if swept else found[field]
    return results[Field("evaluations")][start : start + count]


def _chunk(view: np.ndarray, start: int, count: int, length: int) -> np.ndarray:
    """`count` elements of the flattened `view`, padded to `length`. A scalar stays one."""
    if not view.ndim:
        return view
    if count == length and view.flags.c_contiguous:
        return view.reshape(-1)[start : start + count]
    chunk = np.empty(length, view.dtype)
    _copy_flat(view, start, chunk[:count])
    # An integral with a NaN ends at once, while a copy of a real one may spend a whole budget.
    chunk[count:] = np.nan if view.dtype.kind in "fc" else chunk[count - 1]
    return chunk


def _copy_flat(view: np.ndarray, start: int, out: np.ndarray) -> None:
    """`out[:] = view.flat[start:][:out.size]`, by whole rows, which is many times faster."""
    if view.ndim == 1:
        out[:] = view[start : start + out.size]
        return
    row = view[0].size
    head = min(-start % row, out.size)
    whole, tail = divmod(out.size - head, row)
    first = (start + head) // row
    if head:
        _copy_flat(view[start // row], start % row, out[:head])
    out[head : out.size - tail].reshape(whole, *view.shape[1:])[...] = view[first : first + whole]
    if tail:
        _copy_flat(view[first + whole], 0, out[-tail:])
