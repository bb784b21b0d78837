"""A sweep over chunked inputs, as one Dask task for each block of the grid."""

import math
import uuid
from functools import partial
from operator import itemgetter
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.datasets.extras import require
from batchquad.datasets.inputs import Grid
from batchquad.datasets.job import Field
from batchquad.datasets.sweep import MAX_IN_MEMORY, Sweep
from batchquad.result import Array

_INTEGRALS_PER_BLOCK = 2**20
"""What a block is cut down to, as far as the dimensions that the caller left unchunked allow."""


def run_lazily(sweep: Sweep, grid: Grid) -> dict[Field, Array]:
    """`Sweep.run` as Dask arrays. Nothing is computed or compiled."""
    da = require("dask.array", "dask")
    chunks = _block_sizes(sweep, grid)
    largest = math.prod(map(max, chunks))
    if sweep.count(largest) > MAX_IN_MEMORY:
        raise ValueError(
            f"the chunks of the inputs multiply to {sweep.count(largest):,} integrals a block, "
            f"and the limit is {MAX_IN_MEMORY:,}: chunk them so that a block has about a million"
        )
    axes = tuple(f"grid {i}" for i in range(len(chunks)))
    operands: list[Any] = []
    for array in grid.arrays:
        own = tuple(c if sum(c) == n else (n,) for c, n in zip(chunks, array.shape, strict=False))
        operands += [_chunked(array, own), axes[: array.ndim]]
    blocks = da.blockwise(
        partial(sweep.run, largest_block=largest),
        axes,
        *operands,
        # No hash of f covers all that its values depend on, so no two calls share a key.
        name=f"integrate-{uuid.uuid4().hex}",
        align_arrays=False,
        adjust_chunks=dict(zip(axes, chunks, strict=True)),
        meta=np.empty((0,) * len(axes), object),
    )
    outputs = {f"output {i}": size for i, size in enumerate(sweep.output_shape)}
    result_axes = ("function", *axes, *outputs)
    return {
        field: da.blockwise(
            itemgetter(field),
            result_axes,
            *(blocks, axes),
            new_axes={"function": len(sweep.jobs), **outputs},
            name=f"{field.name}-{uuid.uuid4().hex}",
            meta=np.empty((0,) * len(result_axes), dtype),
        )
        for field, dtype in sweep.dtypes.items()
    }


def _block_sizes(sweep: Sweep, grid: Grid) -> tuple[tuple[int, ...], ...]:
    """Along each dimension, the finest chunks given, or else even ones that keep blocks small."""
    da = require("dask.array", "dask")
    shape = tuple(grid.sizes.values())
    lazy = [array for array in grid.arrays if compat.is_dask_array(array) and array.ndim]
    wanted = [
        max((a.chunks[axis] for a in lazy if a.shape[axis] == size), key=len, default="auto")
        for axis, size in enumerate(shape)
    ]
    limit = max(_INTEGRALS_PER_BLOCK // max(sweep.count(1), 1), 1)
    return da.core.normalize_chunks(tuple(wanted), shape, limit=limit, dtype=np.int8)


def _chunked(array: Array, chunks: tuple[tuple[int, ...], ...]) -> Array:
    if compat.is_dask_array(array):
        return array.rechunk(chunks)
    return require("dask.array", "dask").from_array(array, chunks)
