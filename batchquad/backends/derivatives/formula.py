"""An integrand in both its forms, a graph and a function that JAX has traced."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from batchquad.backends.derivatives.partials import jacobian, real_entries
from batchquad.backends.engines import JaxEngine
from batchquad.backends.inputs import Batch
from batchquad.backends.programs import batch_last
from batchquad.kernel import evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, given
from batchquad.kernel.derivative import STEPWISE, derivative, reshaped
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import ALIASES, expanded
from batchquad.kernel.interval import Interval
from batchquad.kernel.ranges import EVERYTHING, range_of
from batchquad.result import Array
from batchquad.tracing import graph
from batchquad.tracing.from_jax.lowered import Lowered
from batchquad.tracing.from_jax.traced import Traced
from batchquad.tracing.graph import Node, Obstacle, Program

X = graph.variable()

MAX_FORWARD = 64
"""By more entries than this, JAX differentiates, since it can do so in reverse mode."""


class _Transparent(JaxEngine):
    """Puts no barriers between operations, so that the trace can be read and differentiated."""

    def keep(self, values: Any) -> Any:
        return values


class Origin(NamedTuple):
    """What the operands of a graph stand for."""

    traced: Traced
    operands: Callable[..., tuple[Sequence[Array], Sequence[bool]]]
    size: int
    """How many operands that gives."""
    leaves: Sequence[Sequence[Node]]
    """For each operand of `traced`, the node of its real part and any imaginary part."""
    hoisted: Mapping[Node, set[int]]
    """The graph's other operands, and which of `traced` each is computed from."""


@dataclass(frozen=True, eq=False)
class Formula:
    """It serves an `Integral` both as `traced` and as `lowered`."""

    outline: Program
    obstacle: str | None
    origin: Origin
    is_origin: bool = False
    """Whether it is the very function that JAX traced."""

    @staticmethod
    def of(traced: Any, lowered: Any) -> "Formula":
        if isinstance(traced, Formula):
            return traced
        parts = [
            (n, part, kind.shape)
            for n, kind in enumerate(traced.operands)
            for part in ("real", "imag")[: 1 + (kind.dtype.kind == "c")]
        ]
        numbers, hoisted = {part[:2]: k for k, part in enumerate(parts)}, {}
        if isinstance(lowered, Lowered):  # NumPy's tracer numbers the parts in order.
            own = enumerate(lowered.leaves)
            numbers = {(u.source.place, u.part): k for k, u in own if u.source.recipe is None}
            for node in lowered.outline.steps:
                if node.op == "operand" and node.detail not in numbers.values():
                    hoisted[node] = lowered.inputs_of(lowered.leaves[node.detail])
        leaves: list[list[Node]] = [[] for _ in traced.operands]
        for k, (n, part, shape) in enumerate(parts):
            leaves[n].append(graph.operand(numbers.get((n, part), f"unused {k}"), shape))  # type: ignore[arg-type]
        size = len(lowered.leaves if isinstance(lowered, Lowered) else parts)
        origin = Origin(traced, lowered.operands, size, leaves, hoisted)
        outline = lowered.program or lowered.outline
        return Formula(outline, getattr(lowered, "obstacle", None), origin, True)

    @property
    def output(self) -> Node:
        return self.outline.output

    @property
    def program(self) -> Program | None:
        return self.outline if self.obstacle is None else None

    @property
    def shape(self) -> graph.Shape:
        return self.outline.shape

    @property
    def is_complex(self) -> bool:
        return self.outline.is_complex

    @property
    def key(self) -> Hashable:
        return self.origin.traced.key, self.outline, self.is_origin

    @property
    def calls_jax(self) -> bool:
        return bool(self.origin.hoisted)

    @property
    def nested(self) -> bool:
        return self.is_origin and self.origin.traced.nested

    @property
    def widest(self) -> int:
        sizes = (math.prod(step.shape) for step in self.outline.steps if step.varies)
        return max([1, math.prod(self.shape), *sizes])

    def lowered(self, names: Any) -> "Formula":
        return self

    def operands(self, values: Sequence[Array], swept: Sequence[bool], xp: Any) -> Any:
        return self.origin.operands(values, swept, xp)

    def call(self, *inputs: Array) -> Array:
        return self.in_jax.call(*inputs)

    def call_replacing(self, *inputs: Any) -> Array:
        return self.in_jax.call_replacing(*inputs)

    @cached_property
    def in_jax(self) -> Traced:
        def function(*inputs: Array) -> Array:
            m, count = _Transparent(inputs[0].dtype), self.origin.traced.variables
            xs, values = {graph.variable(n): inputs[n] for n in range(count)}, inputs[count:]
            operands, _ = self.operands(values, [False] * len(values), m.xp)
            known = {graph.operand(n, u.shape): m.array(u) for n, u in enumerate(operands)}
            (value,) = evaluate.evaluate(m, [self.output], xs | known, 0)
            return jax.lax.complex(*value) if self.is_complex else value

        return self.origin.traced if self.is_origin else self.origin.traced.derive(function)

    def with_output(self, output: Node) -> "Formula":
        return replace(self, outline=Program(output, self.is_complex), is_origin=False)

    def with_leading(self, types: Sequence[jax.ShapeDtypeStruct]) -> "Formula":
        """With real operands before those of f. In the graph they come after the others."""
        old, count, first = self.origin, len(types), self.origin.traced.variables

        def operands(values: Sequence[Array], swept: Sequence[bool], xp: Any) -> Any:
            arrays, flags = old.operands(values[count:], swept[count:], xp)
            return [*arrays, *values[:count]], [*flags, *swept[:count]]

        origin = Origin(
            old.traced.derive(lambda *v: old.traced.call(*v[:first], *v[first + count :]), types),
            operands,
            old.size + count,
            [*([graph.operand(old.size + n, u.shape)] for n, u in enumerate(types)), *old.leaves],
            {node: {place + count for place in inputs} for node, inputs in old.hoisted.items()},
        )
        return replace(self, origin=origin)

    def moving(self, places: Sequence[int]) -> list[Node]:
        """The graph's operands for these of f, part by part."""
        return [leaf for place in places for leaf in self.origin.leaves[place]]

    def partials(self, places: Sequence[int] | None) -> "Formula":
        """By some operands, with a last axis for the entries of their parts; or else by x."""
        leaves = [X] if places is None else self.moving(places)
        hoisted = any(set(places or ()) & inputs for inputs in self.origin.hoisted.values())
        many = sum(math.prod(leaf.shape) for leaf in leaves) > MAX_FORWARD
        many &= not any(step.op == "search" for step in self.outline.steps)
        own_rules = self.is_origin and self.origin.traced.has_own_rules
        if not (self.obstacle or hoisted or many or own_rules):
            try:
                by = derivative(self.output, X) if places is None else gradient(self.output, leaves)
                return self.with_output(by)
            except Obstacle:
                pass  # JAX may know the derivative that a record lacks.
        inputs = [0] if places is None else [self.in_jax.variables + place for place in places]
        function, entries = jacobian(self.in_jax, inputs), 0 if places is None else slice(None)
        traced = self.in_jax.derive(lambda *values: function(*values)[..., entries])
        return Formula.of(traced, traced.lowered(ALIASES))

    def nearby(self, places: Sequence[int]) -> "Formula":
        """With these operands known only to lie in a neighbourhood of their values.

        A branch that depends on parameters alone stays the one that is taken at their values.
        """
        leaves = self.moving(places)

        def widened(old: Node, new: Node) -> Node:
            if old.op in STEPWISE and not old.varies:
                return old
            return graph.apply("nearby", old) if old in leaves else new

        return self.with_output(graph.rewrite([self.output], widened)[0])

    def values(self, m: Engine, x: Array, rows: "Rows") -> Array:
        """Returns [component, lane, row], given x[lane, row]."""
        if self.obstacle is None:
            return rows.values(m, [self.output], x)[0]
        pairs = zip(rows.given, rows.swept, strict=True)
        operands = [u if swept else u[..., 0] for u, swept in pairs]
        on_row = jax.vmap(self.call, (0, *[None] * len(operands)), -1)
        values = jax.vmap(on_row, (1, *(-1 if swept else None for swept in rows.swept)), -1)
        return m.xp.stack(real_entries(values(x, *operands))).reshape(-1, *x.shape)


def flat(nodes: Sequence[Node]) -> Node:
    """All the entries, as one vector."""
    return graph.take(nodes, np.arange(sum(math.prod(node.shape) for node in nodes)))


def gradient(node: Node, leaves: Sequence[Node]) -> Node:
    """The derivatives by the entries of all the leaves, along a last axis."""
    blocks, places, start = [derivative(node, leaf) for leaf in leaves], [], 0
    for block, leaf in zip(blocks, leaves, strict=True):
        size = math.prod(block.shape)
        places.append(start + np.arange(size).reshape(*node.shape, math.prod(leaf.shape)))
        start += size
    return graph.take(blocks, np.concatenate(places, -1))


def with_last_axis(node: Node) -> Node:
    return reshaped(node, (*node.shape, 1))


class Rows(NamedTuple):
    """Operands with the members of a batch along their last axis, which may have length 1."""

    leaves: Mapping[Node, Array]
    given: Sequence[Array] = ()
    """Those of f itself, where only JAX can evaluate it."""
    swept: Sequence[bool] = ()

    @staticmethod
    def of(m: Engine, formula: Formula, batch: Batch) -> "Rows":
        arrays = batch_last(m.xp, *formula.operands(batch.operands, batch.swept, m.xp))
        leaves = {graph.operand(n, u.shape[:-1]): u for n, u in enumerate(arrays)}
        if formula.obstacle is None:
            return Rows(leaves)
        return Rows(leaves, batch_last(m.xp, batch.operands, batch.swept), batch.swept)

    def at(self, places: Array) -> "Rows":
        leaves = {n: u if u.shape[-1] == 1 else u[..., places] for n, u in self.leaves.items()}
        pairs = zip(self.given, self.swept, strict=True)
        return Rows(leaves, [u[..., places] if swept else u for u, swept in pairs], self.swept)

    def values(self, m: Engine, nodes: Sequence[Node], x: Array, more: Any = ()) -> list[Array]:
        """Returns each node as [entry, lane, row]. `more` maps further leaves to such arrays."""
        known = {node: m.array(u)[..., None, :] for node, u in self.leaves.items()}
        found = evaluate.evaluate(m, nodes, {X: x, **known, **dict(more)}, 2)
        return [_by_entry(m, u, node, x) for u, node in zip(found, nodes, strict=True)]

    def enclosed(self, m: Engine, needed: Collection[Node]) -> dict[Node, Interval]:
        """The leaves that are needed, as [*shape, 1, row]."""
        leaves = self.leaves.items()
        return {node: _enclosed(m, u[..., None, :]) for node, u in leaves if node in needed}

    def ranges(
        self, m: Engine, nodes: Sequence[Node], x: Interval, more: Any = ()
    ) -> list[Interval]:
        """Returns the nodes' ranges likewise. One that may be undefined is unbounded."""
        outputs = expanded(nodes)
        needed = set(graph.in_order(outputs))
        others = {u: span for u, span in {X: x, **dict(more)}.items() if u in needed}
        leaves = self.enclosed(m, needed) | others

        def enclose(m: Engine, spans: list[Interval]) -> list[Interval]:
            bounds = {node: given(m, *span) for node, span in zip(leaves, spans, strict=True)}
            if X in bounds:  # An infinite end of x means "unbounded", and is not attained.
                bounds[X] = Bound(bounds[X].range)
            for node, finished in evaluate.steps(outputs, bounds):
                bounds[node] = range_of(m, node, [bounds[arg] for arg in node.args])
                for arg in finished:
                    del bounds[arg]
            return [iv.where(m, bounds[u].doubtful, EVERYTHING, bounds[u].range) for u in outputs]

        spans = m.routine(enclose, list(leaves.values()))
        return [
            Interval(*(_by_entry(m, end, node, x.lo) for end in span))
            for span, node in zip(spans, nodes, strict=True)
        ]


def _by_entry(m: Engine, array: Array, node: Node, x: Array) -> Array:
    whole = m.xp.broadcast_to(m.xp.asarray(array, m.dtype), (*node.shape, *x.shape))
    return whole.reshape(math.prod(node.shape), *x.shape)


def _enclosed(m: Engine, operand: Array) -> Interval:
    held = iv.point(m.array(operand))
    if operand.dtype == m.dtype:
        return held
    rounded = held.lo.astype(operand.dtype) != operand
    if operand.dtype.kind in "iu":  # The cast back may saturate, and so hide the rounding.
        rounded = rounded | (abs(held.lo) * m.eps > 1)
    return iv.where(m, rounded, iv.widened(m, held), held)


def for_pending(m: Engine, step: Callable[..., Any], state: Any, most: int) -> Any:
    """Applies `step(state, places)` to blocks of members, until none is `pending`.

    The state is a named tuple of arrays with the members along their last axis.
    """

    def on_block(state: Any) -> Any:
        places, valid = m.pick(state.pending, min(most, len(state.pending)))
        new = step(type(state)(*(field[..., places] for field in state)), places)
        return type(state)(
            *(m.put(old, places, u, valid) for old, u in zip(state, new, strict=True))
        )

    return m.loop(lambda state: state.pending.any(), on_block, state)
