"""Finding how a batch is spread over devices, so that each integrates its own part."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import ShapedArray, Tracer


def varying_axes(kind: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which a value of this JAX type may differ."""
    return kind.manual_axis_type.varying


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """Returns the arrays, each marked as varying along all the axes along which any does."""
    own = [varying_axes(jax.typeof(x)) if isinstance(x, Tracer) else frozenset() for x in arrays]
    every = frozenset().union(*own)
    return [
        x if axes == every else jax.lax.pcast(x, tuple(every - axes), to="varying")
        for x, axes in zip(arrays, own, strict=True)
    ]


def typed_like(model: Any, kind: jax.ShapeDtypeStruct) -> Any:
    """Returns the JAX type of a result that varies between devices as an input does."""
    if not varying_axes(model):
        return ShapedArray(kind.shape, kind.dtype)
    whole = NamedSharding(model.sharding.mesh, PartitionSpec())
    return model.update(shape=kind.shape, dtype=kind.dtype, weak_type=False, sharding=whole)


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
