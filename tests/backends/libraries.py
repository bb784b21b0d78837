"""The array libraries that the shared suite runs on."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import array_api_strict as strict
import jax
import jax.numpy as jnp
import numpy as np

import batchquad as bq

# Arrays on this device refuse to meet others or to become NumPy's, as a GPU's would.
FAR_DEVICE = strict.Device("device1")


def to_numpy(array: Any) -> np.ndarray:
    if getattr(array, "device", None) == FAR_DEVICE:
        array = array.to_device(strict.Device("CPU_DEVICE"))
    return np.asarray(array)


def _enclose(f, xp, options, a, b, args, points):
    return bq.enclose(lambda *values: f(xp, *values), a, b, args, points=points, **dict(options))


_jitted = jax.jit(_enclose, static_argnums=(0, 1, 2))


@dataclass(frozen=True)
class Library:
    name: str
    xp: Any
    array: Callable[[np.ndarray], Any]

    def enclose(self, f, a, b, args=(), points=(), dtype="float64", **options) -> bq.Enclosure:
        """Integrates `f(xp, x, *args)`, checks the result's library, and gives it in NumPy."""

        options = {"check": "samples", **options}
        options["backend"] = "numpy" if self.name == "numpy" else None
        run = _jitted if self.name == "jit" else _enclose

        def native(value):
            return self.array(np.array(value, dtype))

        with jax.enable_x64(True):
            inputs = native(a), native(b), tuple(map(native, args)), tuple(map(native, points))
            result = run(f, self.xp, tuple(options.items()), *inputs)
        for field in result:
            assert type(field) is type(inputs[0]) and field.device == inputs[0].device
        return bq.Enclosure(*map(to_numpy, result))


EAGER = [
    Library("numpy", np, np.asarray),
    Library("strict", strict, lambda values: strict.asarray(values, device=FAR_DEVICE)),
]
if find_spec("torch"):
    import array_api_compat.torch as torch_api

    EAGER.append(Library("torch", torch_api, torch_api.asarray))
ALL = [Library("jax", jnp, jnp.asarray), Library("jit", jnp, jnp.asarray), *EAGER]


def assert_right(result: bq.Enclosure, truth: Any, rtol: float = 1e-8) -> None:
    assert result.estimate.shape == np.shape(truth)
    np.testing.assert_array_equal(result.status, bq.Status.OK)
    np.testing.assert_allclose(result.estimate, truth, rtol=rtol, atol=0)
    assert np.all(result.error <= rtol * np.abs(result.estimate))
    for part in (np.real, np.imag):
        assert np.all((part(result.lower) <= part(truth)) & (part(truth) <= part(result.upper)))
