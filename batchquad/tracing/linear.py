"""Small triangular solves, written out in primitives that have steps."""

from typing import Any

import jax.numpy as jnp

from batchquad.tracing.builder import Obstacle
from batchquad.tracing.jaxpr import Body, Equation, stage

MAX_UNKNOWNS = 16
"""The largest system whose right-hand side or matrix may depend on x."""


def substitution(equation: Equation) -> Body:
    """A body that computes what this `triangular_solve` does."""
    params, size = equation.params, equation.in_types[0].shape[-1]
    if not 0 < size <= MAX_UNKNOWNS:
        raise Obstacle(f"a linear solve with more than {MAX_UNKNOWNS} unknowns")
    # Solving X A = B is solving A' X' = B'.
    flipped = params["transpose_a"] == params["left_side"]
    order = range(size) if params["lower"] != flipped else range(size - 1, -1, -1)

    def solve(matrix: Any, sides: Any) -> Any:
        matrix = matrix.conj() if params["conjugate_a"] else matrix
        matrix = matrix.mT if flipped else matrix
        sides = sides if params["left_side"] else sides.mT
        found: dict[int, Any] = {}
        for i in order:
            rest = sides[..., i, :]
            for j, unknown in found.items():
                rest -= matrix[..., i, j : j + 1] * unknown
            found[i] = rest if params["unit_diagonal"] else rest / matrix[..., i, i : i + 1]
        return jnp.stack([found[i] for i in range(size)], -2 if params["left_side"] else -1)

    return stage(solve, equation.in_types)[0]
