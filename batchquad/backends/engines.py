"""The two ways to run the prover: NumPy at once, and JAX compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.kernel.bound import NO
from batchquad.kernel.engine import Engine
from batchquad.result import Array

T = TypeVar("T")


class NumPyEngine(Engine):
    """Arrays are as long as the work is. `poll` is called in each round, and may raise."""

    name, xp, compiled = "numpy", np, False

    def __init__(self, dtype: Any, poll: Callable[[], None] = lambda: None) -> None:
        super().__init__(dtype)
        self.poll = poll  # type: ignore[method-assign]

    def array(self, values: Any) -> Array:
        return np.asarray(values, self.dtype)

    def everywhere(self, condition: Array) -> bool:
        return bool(np.count_nonzero(condition) == condition.size)

    def flushes(self, values: Array) -> Array:
        return NO

    def loop(self, again: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while again(state):
            self.poll()
            state = step(state)
        return state

    def pick(self, mask: Array, most: int) -> tuple[Array, Array]:
        places = mask.nonzero()[0][:most]
        return places, np.ones(len(places), bool)

    def put(self, target: Array, places: Array, values: Array, valid: Array) -> Array:
        target[..., places] = values
        return target

    def fold(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        starts = np.searchsorted(groups, np.arange(count + 1))
        used = (starts[:-1] < starts[1:]).nonzero()[0]
        folded = np.zeros((*values.shape[:-1], count), values.dtype)
        if len(used):
            ufunc = np.add if kind == "sum" else np.maximum
            folded[..., used] = ufunc.reduceat(values, starts[used], axis=-1)
        return folded

    def where_needed(self, mask: Array, function: Callable[[Any], T], otherwise: T) -> T:
        rows = mask.nonzero()[0]
        if not len(rows):
            return otherwise
        found = function(rows)
        results = [np.array(np.broadcast_to(x, (*x.shape[:-1], len(mask)))) for x in otherwise]  # type: ignore[attr-defined]
        for result, values in zip(results, found, strict=True):  # type: ignore[call-overload]
            result[..., rows] = values
        return tuple(results)  # type: ignore[return-value]


class JaxEngine(Engine):
    """Arrays have fixed lengths, and loops are XLA's."""

    name, xp, compiled = "jax", jnp, True

    def __init__(self, dtype: Any, platform: str = "cpu") -> None:
        super().__init__(dtype)
        self.platform = platform

    def keep(self, values: T) -> T:
        return lax.optimization_barrier(values)

    def run_now(self, function: Callable[[Any], T], arrays: Any) -> T:
        with jax.core.eval_context(), jax.disable_jit(False), jax.debug_nans(False):
            with jax.debug_infs(False), jax.transfer_guard("allow"):
                arrays = jax.device_put(arrays, jax.local_devices(backend=self.platform)[0])
                return jax.device_get(jax.jit(function)(arrays))

    def everywhere(self, condition: Array) -> bool:
        return isinstance(condition, np.ndarray | np.generic) and bool(condition.all())

    def running_sum(self, values: Array) -> Array:
        return lax.associative_scan(jnp.add, values)

    def flushes(self, values: Array) -> Array:
        # Read from the bits, since comparisons too take a subnormal for zero.
        info = np.finfo(self.dtype)
        bits = lax.bitcast_convert_type(jnp.asarray(values), f"uint{info.bits}") << 1
        return (bits != 0) & (bits < (1 << (info.nmant + 1)))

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
