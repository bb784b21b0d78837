"""One name for SciPy's function on NumPy values and ours on JAX values."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Function = Callable[..., Any]


def _from_library(module: str, name: str) -> Function:
    """Imported only when called, which is slow. JAX requires SciPy, so both are installed."""
    return getattr(importlib.import_module(module), name)


def borrowed(name: str) -> Function:
    """A public function that is JAX's own on JAX values."""

    def public(*args: Any, **named: Any) -> Any:
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((args, named)))
        return _from_library("jax.scipy.special" if in_jax else "scipy.special", name)(
            *args, **named
        )

    public.__name__ = public.__qualname__ = name
    public.__module__ = "batchquad.special"
    public.__doc__ = f"`jax.scipy.special.{name}` on JAX arrays, else `scipy.special.{name}`."
    return public


def special(slope: Function) -> Callable[[Function], Function]:
    """Makes a public function of JAX code that takes float32 or float64 arrays of one shape.

    `slope` gives the derivative by the last argument. It is written with public functions, so that
    derivatives can be proven too. A jaxpr holds one call, named `batchquad_special_<name>`.
    """

    def decorate(compute: Function) -> Function:
        name, signature = compute.__name__.lstrip("_"), inspect.signature(compute)

        def entrywise(*args: jax.Array) -> Any:
            return compute(*jnp.broadcast_arrays(*args))

        rule = jax.custom_jvp(entrywise)

        def call(*args: jax.Array) -> Any:
            return rule(*args)

        call.__name__ = call.__qualname__ = f"batchquad_special_{name}"
        compiled = jax.jit(call)

        def jvp(args: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            value, terms = compiled(*args), []
            if not isinstance(tangents[-1], SymbolicZero):
                terms.append(jax.tree.map(lambda part: part * tangents[-1], slope(*args)))
            if len(args) == 2 and not isinstance(tangents[0], SymbolicZero):
                # The derivative by the order has no closed form, so the algorithm's is taken.
                _, by_order = jax.jvp(
                    lambda order: entrywise(order, args[1]), args[:1], (jnp.ones_like(args[0]),)
                )
                terms.append(by_order * tangents[0])
            return value, sum(terms[1:], terms[0])

        rule.defjvp(jvp, symbolic_zeros=True)

        @functools.wraps(compute)
        def public(*args: Any, **named: Any) -> Any:
            args = signature.bind(*args, **named).args
            if not any(isinstance(arg, jax.Array) for arg in args):
                return _from_library("scipy.special", name)(*args)
            dtype = jnp.result_type(float, *args)
            if jnp.issubdtype(dtype, jnp.complexfloating):
                raise TypeError(
                    f"batchquad.special.{name} takes real JAX arrays, not {dtype}. "
                    f"For complex values call scipy.special.{name} on NumPy arrays."
                )
            working = dtype if dtype.itemsize >= 4 else jnp.float32
            value = compiled(*(jnp.asarray(arg, working) for arg in args))
            return jax.tree.map(lambda part: part.astype(dtype), value)

        return public

    return decorate
