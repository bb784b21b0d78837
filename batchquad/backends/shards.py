"""Finding how a batch is spread over devices, so that each integrates its own part."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Tracer


class Layout(NamedTuple):
    mesh: Any
    spec: PartitionSpec
    """For the axes of the batch."""

    def map(self, function: Callable[..., Any], batched: Sequence[bool]) -> Callable[..., Any]:
        specs = tuple(self.spec if flag else PartitionSpec() for flag in batched)
        on_shards = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=self.spec, check_vma=False
        )
        if not self.mesh.explicit_axes:
            return on_shards
        shardings = tuple(NamedSharding(self.mesh, spec) for spec in specs)
        return lambda *arrays: on_shards(*jax.sharding.reshard(arrays, shardings))


def find_layout(arrays: Sequence[Array], shape: tuple[int, ...]) -> Layout | None:
    """That of the first sharded array. Each has `shape` as its leading axes."""
    for array in arrays:
        if not isinstance(array, jax.Array):
            continue
        traced = isinstance(array, Tracer)
        sharding = jax.typeof(array).sharding if traced else array.sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size < 2:
            continue
        mesh, spec = sharding.mesh, tuple(sharding.spec)[: len(shape)]
        if mesh.manual_axes:
            return None
        if any(spec):
            return Layout(mesh, PartitionSpec(*spec))
        # The layout of a traced array on an automatic mesh is not known yet: take the likely one.
        even = [axis for axis, size in enumerate(shape) if size % mesh.size == 0]
        if traced and not mesh.explicit_axes and even:
            return Layout(mesh, PartitionSpec(*[None] * even[0], mesh.axis_names))
    return None
