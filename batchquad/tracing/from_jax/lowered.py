"""A traced function's program, and the operands of that from the function's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_jax.jaxpr import Body
from batchquad.tracing.from_jax.lowering import Leaf, Lowering, Source, Value, computed, obstacle_in
from batchquad.tracing.from_numpy import Symbol, tracing_context
from batchquad.tracing.from_numpy.context import Names
from batchquad.tracing.graph import Obstacle, Program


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
    outline: Program
    """f's program, but for any opaque nodes in it."""
    obstacle: str | None
    """The operation that keeps f from having a program."""
    dtype: np.dtype
    leaves: tuple[Leaf, ...] = ()
    """What each of the program's operands stands for."""

    @property
    def program(self) -> Program | None:
        return self.outline if self.obstacle is None else None

    @property
    def as_computed(self) -> tuple[str, ...]:
        """The operations on parameters whose results are taken as JAX computes them."""
        return tuple(dict.fromkeys(leaf.hoisted for leaf in self.leaves if leaf.hoisted))

    @property
    def calls_jax(self) -> bool:
        """To make the program's operands."""
        return bool(self._hoisted)

    @cached_property
    def _hoisted(self) -> dict[Source, set[int]]:
        return {leaf.source: _inputs_of(leaf.source) for leaf in self.leaves if leaf.source.recipe}

    def inputs_of(self, leaf: Leaf) -> set[int]:
        """The operands of f that one of the program's is made from."""
        return self._hoisted.get(leaf.source, {leaf.source.place})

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
        for leaf in self.leaves:
            source, part, _ = leaf
            array = xp.asarray(hoisted[source] if source.recipe else values[source.place])
            array = getattr(array, part) if array.dtype.kind == "c" else array
            fits = array.dtype.itemsize < self.dtype.itemsize
            if fits or (xp is np and _holds(self.dtype, array)):
                array = array.astype(self.dtype, copy=False)
            arrays.append(array)
            swept.append(any(batched[n] for n in self.inputs_of(leaf)))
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
            value = lowering.opaque(obstacle, False, inputs, body.types[body.outputs[0]]).symbol
    is_complex = value.imag_node is not None
    output = graph.stack(value.parts) if is_complex else value.real_node
    used = sorted(
        (n for n in graph.in_order([output]) if n.op == "operand"), key=lambda n: n.detail
    )
    renumbered = {node: graph.operand(n, node.shape) for n, node in enumerate(used)}
    (output,) = graph.substitute([output], renumbered)
    leaves = tuple(lowering.leaves[node.detail] for node in used)
    found = obstacle_in([output])
    return Lowered(Program(output, is_complex), found.name if found else None, dtype, leaves)
