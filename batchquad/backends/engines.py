"""The two ways to run the prover: NumPy at once, and JAX compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.backends.machine.engine import interpreted, is_subnormal
from batchquad.kernel.engine import Engine
from batchquad.kernel.host import NumPyEngine as NumPyEngine
from batchquad.result import Array

T = TypeVar("T")


class JaxEngine(Engine):
    """Arrays have fixed lengths, and loops are XLA's."""

    name, xp, compiled = "jax", jnp, True

    def __init__(self, dtype: Any, platform: str = "cpu") -> None:
        super().__init__(dtype)
        self.platform = platform

    def keep(self, values: T) -> T:
        return lax.optimization_barrier(values)

    def elementwise(self, function: Callable[..., Array], *arrays: Any) -> Array:
        return function(*(jnp.asarray(array, self.dtype) for array in arrays))

    def routine(self, function: Callable[[Engine, Any], T], arrays: Any) -> T:
        if self.platform == "cpu":  # On a device each instruction would be a launch of its own.
            with suppress(NotImplementedError):
                return interpreted(self.dtype, function, arrays)
        return function(self, arrays)

    def run_now(self, function: Callable[[Any], T], arrays: Any) -> T:
        with (
            jax.core.eval_context(),
            jax.disable_jit(False),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
        ):
            arrays = jax.device_put(arrays, jax.local_devices(backend=self.platform)[0])
            return jax.device_get(jax.jit(function)(arrays))

    def everywhere(self, condition: Array) -> bool:
        return isinstance(condition, np.ndarray | np.generic) and bool(condition.all())

    def running_sum(self, values: Array) -> Array:
        return lax.associative_scan(jnp.add, values)

    def flushes(self, values: Array) -> Array:
        return is_subnormal(jnp.asarray(values, self.dtype))

    def loop(self, again: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return lax.while_loop(again, step, state)

    def pick(self, mask: Array, most: int) -> tuple[Array, Array]:
        ranks = self.running_sum(mask.astype(np.int32))
        every = jnp.arange(len(mask), dtype=np.int32)
        places = (
            jnp.zeros(most, np.int32).at[jnp.where(mask, ranks - 1, most)].set(every, mode="drop")
        )
        return places, jnp.arange(most) < ranks[-1]

    def put(self, target: Array, places: Array, values: Array, valid: Array) -> Array:
        return target.at[..., jnp.where(valid, places, target.shape[-1])].set(values, mode="drop")

    def fold(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        folded = jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., groups]
        return (folded.add if kind == "sum" else folded.max)(values, mode="drop")

    def where_needed(self, mask: Array, function: Callable[[Any], T], otherwise: T) -> T:
        full = tuple(jnp.broadcast_to(x, (*x.shape[:-1], len(mask))) for x in otherwise)  # type: ignore[attr-defined]

        def merged() -> tuple[Array, ...]:
            pairs = zip(function(slice(None)), full, strict=True)  # type: ignore[call-overload]
            return tuple(jnp.where(mask, new, old).astype(old.dtype) for new, old in pairs)

        return lax.cond(mask.any(), merged, lambda: full)
