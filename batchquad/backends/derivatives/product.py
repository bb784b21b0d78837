"""A product in which zero beats NaN and infinity.

A derivative that does not exist must not spoil those that do. With an ordinary product it would,
since autodiff multiplies it by the zero tangents and cotangents of all the others.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from batchquad.backends.shards import typed_like, varying_alike
from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Primitive, ad, batching, mlir

_product_p = Primitive("batchquad_product")


def product(u: Array, v: Array) -> Array:
    """Of arrays of one dtype."""
    return _product_p.bind(*varying_alike(jnp.broadcast_arrays(u, v)))


def _evaluate(u: Array, v: Array) -> Array:
    return jnp.where((u == 0) | (v == 0), 0, u * v)


def _mapped(axis: Any, inputs: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, Any]:
    if all(dim is None for dim in dims):
        return product(*inputs), None
    pairs = zip(inputs, dims, strict=True)
    return product(*(u[None] if dim is None else jnp.moveaxis(u, dim, 0) for u, dim in pairs)), 0


def _transposed(cotangent: Any, u: Any, v: Any) -> tuple[Any, Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(u):
        return product(cotangent, v), None
    return None, product(u, cotangent)


_product_p.def_impl(_evaluate)
_product_p.def_abstract_eval(lambda u, v: typed_like(u, u))
mlir.register_lowering(_product_p, mlir.lower_fun(_evaluate, multiple_results=False))
batching.fancy_primitive_batchers[_product_p] = _mapped
ad.defjvp(_product_p, lambda t, u, v: product(t, v), lambda t, u, v: product(u, t))
ad.primitive_transposes[_product_p] = _transposed
