"""A grid of integrals, computed chunk by chunk without ever building the grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from batchquad.backends.threads import Advance, Schedule, chunk_length, fill, silent
from batchquad.datasets.job import Field, Job

MAX_IN_MEMORY = 2**28
"""The most integrals that one call or one Dask chunk holds: about 10 GB of float64 results."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """Jobs whose integrands have one output shape."""

    jobs: Sequence[Job]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(self.jobs[0].method.shape)

    @cached_property
    def dtypes(self) -> dict[Field, np.dtype]:
        return self.jobs[0].setup.dtypes(np.result_type(*(job.method.dtype for job in self.jobs)))

    def count(self, size: int) -> int:
        """The number of integrals that `size` parameter sets make."""
        return len(self.jobs) * size * math.prod(self.output_shape)

    def run(
        self, *inputs: np.ndarray, largest_block: int | None = None, advance: Advance = silent
    ) -> dict[Field, np.ndarray]:
        """Integrate over the inputs' broadcast shape. Results are [function, *grid, *output].

        `largest_block` says that this is one of Dask's blocks, and how large those get.
        """
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        size, swept = math.prod(shape), [bool(np.ndim(x)) for x in inputs]
        views = [np.broadcast_to(x, shape) if np.ndim(x) else np.asarray(x) for x in inputs]
        results = {
            field: np.empty((len(self.jobs), size, *self.output_shape), dtype)
            for field, dtype in self.dtypes.items()
        }
        for index, job in enumerate(self.jobs if self.count(size) else ()):
            plan = job.unchanged_plan()
            schedule = Schedule.of(size, self.output_shape, plan.is_compiled)
            if largest_block is not None:  # Dask shares out the cores, and one length serves all.
                length = chunk_length(largest_block, self.output_shape)
                schedule = schedule._replace(length=length, threads=1)
            if plan.calls_f:  # It may not be safe in threads.
                schedule = schedule._replace(threads=0)
            own = [values[index] for values in results.values()]
            fill(own, partial(self._solve, job), views, swept, shape, schedule, advance)
        final = (len(self.jobs), *shape, *self.output_shape)
        return {field: values.reshape(final) for field, values in results.items()}

    def _solve(self, job: Job, chunk: list[np.ndarray], size: int) -> list[np.ndarray]:
        found, estimate = job.solve(chunk), Field("estimate")
        if np.iscomplexobj(found[estimate]) and self.dtypes[estimate].kind != "c":
            raise TypeError("f is real for some parameters and complex for others: return f() + 0j")
        return [found[field].reshape(size, *self.output_shape) for field in self.dtypes]
