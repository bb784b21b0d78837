"""A traced function's program, and the operands of that from the function's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_jax.jaxpr import Body
from batchquad.tracing.from_jax.lowering import Leaf, Lowering, Source, Value, computed
from batchquad.tracing.from_numpy import Symbol, tracing_context
from batchquad.tracing.from_numpy.context import Names
from batchquad.tracing.graph import Node, Obstacle, Program


def _inputs_of(source: Source) -> set[int]:
    """The operands of f that a value is computed from."""
    seen, waiting = set(), [source]
    while waiting:
        if (source := waiting.pop()) not in seen:
            seen.add(source)
            waiting += source.recipe.inputs if source.recipe else ()
    return {source.place for source in seen if source.recipe is None}


@dataclass(frozen=True, eq=False)
class Lowered:
    program: Program | None
    obstacle: str | None
    """The operation that keeps f from having a program."""
    dtype: np.dtype
    leaves: tuple[Leaf, ...] = ()
    """What each of the program's operands stands for."""

    @property
    def as_computed(self) -> tuple[str, ...]:
        """The operations on parameters whose results are taken as JAX computes them."""
        return tuple(dict.fromkeys(leaf.hoisted for leaf in self.leaves if leaf.hoisted))

    @cached_property
    def _hoisted(self) -> dict[Source, set[int]]:
        return {leaf.source: _inputs_of(leaf.source) for leaf in self.leaves if leaf.source.recipe}

    @property
    def hoisted_from(self) -> set[int]:
        """The operands of f that reach the program through a hoisted operation."""
        return set().union(*self._hoisted.values())

    def leaf(self, place: int, part: str, shape: graph.Shape) -> Node | None:
        """The node for the "real" or "imag" part of an operand of f, if the program reads it."""
        leaf = Leaf(Source(None, place), part)
        return graph.operand(self.leaves.index(leaf), shape) if leaf in self.leaves else None

    @cached_property
    def _compiled(self) -> dict[tuple[bool, ...], Callable[..., Any]]:
        return {}

    def _compute(self, values: Sequence[Any], batched: tuple[bool, ...]) -> dict[Source, Any]:
        """Hoisted values. Those that need no swept operand are computed once."""
        if batched not in self._compiled:
            function: Any = partial(computed, list(self._hoisted))
            swept = [any(batched[n] for n in inputs) for inputs in self._hoisted.values()]
            if any(swept):
                in_axes, out_axes = (
                    [0 if flag else None for flag in flags] for flags in (batched, swept)
                )
                function = jax.vmap(function, tuple(in_axes), out_axes)
            self._compiled[batched] = jax.jit(function) if self.as_computed else function
        return dict(zip(self._hoisted, self._compiled[batched](*values), strict=True))

    def operands(
        self, values: Sequence[Any], batched: Sequence[bool], xp: Any
    ) -> tuple[tuple[Any, ...], tuple[bool, ...]]:
        """The program's operands as arrays of `xp`, and which have a first axis for the batch.

        One that the working dtype may not hold exactly keeps its own wider dtype.
        """
        hoisted = self._compute(values, tuple(batched)) if self._hoisted else {}
        arrays, swept = [], []
        for source, part, _ in self.leaves:
            array = xp.asarray(hoisted[source] if source.recipe else values[source.place])
            array = getattr(array, part) if array.dtype.kind == "c" else array
            fits = array.dtype.itemsize < self.dtype.itemsize
            if fits or (xp is np and _holds(self.dtype, array)):
                array = array.astype(self.dtype, copy=False)
            arrays.append(array)
            swept.append(any(batched[n] for n in self._hoisted.get(source, [source.place])))
        return tuple(arrays), tuple(swept)


def _holds(dtype: np.dtype, array: np.ndarray) -> bool:
    if array.dtype.kind in "iu":
        return bool((abs(array.astype(float)) < 2 ** (np.finfo(dtype).nmant + 1)).all())
    with np.errstate(over="ignore"):
        return array.dtype == dtype or np.array_equal(array.astype(dtype), array, equal_nan=True)


def lower(body: Body, variables: int, names: Names) -> Lowered:
    """Of a body with one output, whose first inputs are the variables of integration."""
    types, lowering = [body.types[n] for n in body.inputs], Lowering()
    dtype = np.dtype(types[0].dtype)
    with tracing_context(dtype, names):
        inputs = [Value(Symbol(graph.variable(n))) for n in range(variables)]
        inputs += [lowering.operand(Source(None, n), t) for n, t in enumerate(types[variables:])]
        try:
            value = lowering.inline(body, inputs)[0].symbol
        except Obstacle as obstacle:
            value = obstacle
    if isinstance(value, Obstacle):
        return Lowered(None, str(value), dtype)
    is_complex = value.imag_node is not None
    output = graph.stack(value.parts) if is_complex else value.real_node
    used = sorted(
        (n for n in graph.in_order([output]) if n.op == "operand"), key=lambda n: n.detail
    )
    renumbered = {node: graph.operand(n, node.shape) for n, node in enumerate(used)}
    (output,) = graph.substitute([output], renumbered)
    leaves = tuple(lowering.leaves[node.detail] for node in used)
    return Lowered(Program(output, is_complex), None, dtype, leaves)
