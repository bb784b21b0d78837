"""A grid of integrals cut into chunks of one length, so that one compilation serves them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from batchquad.frontdoor.options import MAX_INTEGRALS, Method
from batchquad.labels.job import Field, Job
from batchquad.labels.progress import Advance, interruptibly, silent

MAX_IN_MEMORY = 2**28
"""The most integrals that one call or one Dask chunk holds: about 10 GB of float64 results."""

_LONGEST_CHUNK = min(2**17, MAX_INTEGRALS)
_SHORTEST_STEP = 2**11
_EVALUATIONS_PER_PLACE = 256
"""Work for each place in a chunk beside which padding is negligible."""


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

    def chunk_length(self, size: int) -> int:
        """The length that cuts `size` parameter sets into few chunks with the least padding."""
        longest = max(_LONGEST_CHUNK // max(math.prod(self.output_shape), 1), 1)
        return math.ceil(size / math.ceil(size / longest)) if size else 1

    def run(
        self, *inputs: np.ndarray, length: int, advance: Advance = silent
    ) -> dict[Field, np.ndarray]:
        """Integrate over the inputs' broadcast shape. Results are [function, *grid, *output]."""
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        size = math.prod(shape)
        results = {
            field: np.empty((len(self.jobs), size, *self.output_shape), dtype)
            for field, dtype in self.dtypes.items()
        }
        views = [np.broadcast_to(x, shape) if np.ndim(x) else np.asarray(x) for x in inputs]
        for index in range(len(self.jobs) if self.count(size) else 0):
            rows = {field: values[index] for field, values in results.items()}
            _fill(rows, self.jobs[index], self.methods[index], views, length, advance)
        final = (len(self.jobs), *shape, *self.output_shape)
        return {field: values.reshape(final) for field, values in results.items()}


def _fill(
    results: dict[Field, np.ndarray],
    job: Job,
    method: Method,
    views: Sequence[np.ndarray],
    length: int,
    advance: Advance,
) -> None:
    """Work through the grid. Under a progress bar, costly integrals go a few at a time."""
    evaluations = results[Field("evaluations")]
    compiled = method.backend == "jax"
    paced = advance is not silent and not job.options.is_once
    start, step = 0, min(length, _SHORTEST_STEP) if paced else length
    while start < len(evaluations):
        count = min(step, len(evaluations) - start)
        chunk = [_chunk(view, start, count, length if compiled else count) for view in views]
        work = partial(job.solve, chunk)
        found = interruptibly(work, advance) if compiled else work()
        rows = slice(start, start + count)
        for field, values in results.items():
            values[rows] = found[field][:count] if _is_swept(views) else found[field]
        advance(evaluations[rows].size)
        if paced:
            affordable = length * _EVALUATIONS_PER_PLACE / max(evaluations[rows].mean(), 1)
            step = min(length, max(_SHORTEST_STEP, int(affordable)))
        start += count


def _is_swept(views: Sequence[np.ndarray]) -> bool:
    return any(view.ndim for view in views)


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
