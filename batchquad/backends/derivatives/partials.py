"""JAX's partial derivatives of a traced function, which follow its custom rules."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from batchquad.tracing.from_jax.traced import Traced


def real_entries(array: Any) -> list[Any]:
    """The real numbers that an operand, or its tangent, stands for."""
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def jacobian(traced: Traced, places: Sequence[int]) -> Callable[..., Any]:
    """By the inputs at `places`, where x is 0. The new last axis runs over their `real_entries`."""
    first = traced.variables
    entries = sum(math.prod(traced.operands[p - first].shape) if p else 1 for p in places)
    many = entries > 4 * math.prod(traced.shape) + 4
    backward = traced.uses("custom_vjp_call") or (many and not traced.uses("while"))

    def derivative(*inputs: Any) -> Any:
        def of_parts(parts: Sequence[Any]) -> list[Any]:
            moved, rest = list(inputs), iter(parts)
            for place in places:
                is_complex = jnp.iscomplexobj(inputs[place])
                moved[place] = lax.complex(next(rest), next(rest)) if is_complex else next(rest)
            return real_entries(traced.call(*moved))

        parts = [part for place in places for part in real_entries(inputs[place])]

        def by_part(index: int) -> list[Any]:
            def of_one(part: Any) -> list[Any]:
                return of_parts([*parts[:index], part, *parts[index + 1 :]])

            if parts[index].ndim:
                return jax.jacfwd(of_one)(parts[index])
            return jax.jvp(of_one, (parts[index],), (jnp.ones_like(parts[index]),))[1]

        # Forward mode is preferred: backwards, a NaN in a branch not taken spoils the result.
        blocks = (
            jax.jacrev(of_parts)(parts)
            if backward
            else zip(*map(by_part, range(len(parts))), strict=True)
        )
        joined = [
            jnp.concatenate([block.reshape(*traced.shape, -1) for block in row], -1)
            for row in blocks
        ]
        return lax.complex(*joined) if traced.is_complex else joined[0]

    return derivative
