"""Recognising calls of the jax.numpy functions that are better kept whole.

A name only says where to look: the body must also equal JAX's own trace of that function.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from batchquad.tracing.jaxpr import CALLS, Equation, stage
from batchquad.tracing.keys import body_key


class Known(NamedTuple):
    """A function, with its side (searchsorted) or the ends it was given values for (interp)."""

    name: str
    options: tuple[str, ...] = ()


def recognise(equation: Equation) -> Known | None:
    """The function that this equation calls, if it is one of those that we know."""
    if equation.name not in CALLS:
        return None
    for known, function in _candidates(equation):
        try:
            reference, _ = stage(function, equation.in_types)
        except (TypeError, ValueError, IndexError):  # JAX's function does not take these inputs.
            continue
        calls = reference.equations
        if (
            len(calls) == 1
            and calls[0].name in CALLS
            and calls[0].inputs == reference.inputs
            and body_key(calls[0].bodies[0]) == body_key(equation.bodies[0])
        ):
            return known
    return None


def _candidates(equation: Equation) -> Iterator[tuple[Known, Callable[..., Any]]]:
    name, count = equation.params.get("name"), len(equation.inputs)
    if name in ("sinc", "signbit") and count == 1:
        yield Known(name), getattr(jnp, name)
    elif name == "_interp":
        for ends in ((), ("left",), ("right",), ("left", "right")):
            if count == 3 + len(ends):
                yield Known("interp", ends), partial(_interp, ends)
    elif name == "searchsorted" and count == 2:
        for method in ("scan", "scan_unrolled", "compare_all", "sort"):
            for side in ("left", "right"):
                search: Callable[..., Any] = partial(jnp.searchsorted, side=side, method=method)
                for _ in range(1 + equation.in_types[1].ndim):
                    yield Known(name, (side,)), search
                    search = jax.vmap(search, in_axes=(None, 0))


def _interp(ends: tuple[str, ...], u: Any, knots: Any, heights: Any, *beyond: Any) -> Any:
    return jnp.interp(u, knots, heights, **dict(zip(ends, beyond, strict=True)))
