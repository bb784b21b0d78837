"""From a jaxpr to a program: calls are inlined, branches selected and loops unrolled.

An operation that has no node, on values that do not depend on x, is hoisted: JAX computes it
beforehand, and its result is one more operand, "taken as computed". That is refused where a
rounding error in its inputs could make the result jump. Any other becomes an "opaque" node, which
stops a proof only if the output needs it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_jax import indexing, replay
from batchquad.tracing.from_jax.jaxpr import CALLS, CUSTOM, Body, Equation, read
from batchquad.tracing.from_jax.library import recognise, with_calls_restored
from batchquad.tracing.from_jax.primitives import (
    IDENTITIES,
    choose,
    kind_of,
    lower_known,
    lower_primitive,
    name_of,
)
from batchquad.tracing.from_jax.wholes import POWER, integer, wraps
from batchquad.tracing.from_numpy import Symbol
from batchquad.tracing.from_numpy.symbol import partwise
from batchquad.tracing.graph import Node, Obstacle

MAX_UNROLLED = 2000
"""The most turns of a loop that depends on x, and the most operations that it may become."""
MAX_UNROLLED_FIXED = 200
"""The same for a loop that does not depend on x; a longer one is hoisted."""

_STEPWISE = frozenset({"floor", "ceil", "round", "rem", "remainder", "floor_divide"})
_JUMPING = _STEPWISE | {"while", "bitcast_convert_type", "nextafter", "reduce_precision"}
_BRANCHING = _STEPWISE | {"lt", "le", "gt", "ge", "sign", "argmax", "argmin", "atan2"}
_UNROUNDED = (IDENTITIES | _JUMPING | set(indexing.MOVES)) - {"while", "remainder"} | {
    *("neg", "abs", "sign", "max", "min", "clamp", "select_n", "reduce_max", "reduce_min"),
    *("sort", "top_k", "gather", "dynamic_slice", "iota", "real", "imag", "convert_element_type"),
}
_ON_WHOLE_NUMBERS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "abs": np.abs},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "floor": np.floor},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "select": np.where},
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """How JAX computes values that do not depend on x, from f's operands."""

    function: Callable[..., Sequence[Any]]
    inputs: tuple["Source", ...]
    serial: int
    """Greater than those of its inputs."""


class Source(NamedTuple):
    recipe: Recipe | None
    """None for an operand of f."""
    place: int


class Leaf(NamedTuple):
    """What a node of the kind "operand" stands for."""

    source: Source
    part: str
    """Is "real" or "imag"."""
    hoisted: str = ""


class Opaque(NamedTuple):
    """The `detail` of an opaque node, whose one argument depends on all that the operation does."""

    name: str
    is_continuous: bool
    serial: int


class Value(NamedTuple):
    symbol: Any
    source: Source | None = None
    """None if it depends on x, or if floating point may have put it on the wrong side of a jump."""
    exact: bool = False
    """Whether JAX computes it without rounding."""
    hashed: bool = False
    """Whether it is an integer that is probably meant to have wrapped around."""


def computed(sources: Sequence[Source], *operands: Any) -> list[Any]:
    """The values at these sources."""
    needed, waiting = set(), [source.recipe for source in sources]
    while waiting:
        if (recipe := waiting.pop()) and recipe not in needed:
            needed.add(recipe)
            waiting += [source.recipe for source in recipe.inputs]
    results: dict[Recipe | None, Sequence[Any]] = {None: operands}
    for recipe in sorted(needed, key=lambda recipe: recipe.serial):
        results[recipe] = recipe.function(*(results[r][place] for r, place in recipe.inputs))
    return [integer(results[recipe][place]) for recipe, place in sources]


def _folded(node: Node) -> Node:
    """Works out counters and indices now. Floats hold whole numbers below 2**52 exactly."""

    def fold(_: Node, new: Node) -> Node:
        if new.op not in _ON_WHOLE_NUMBERS or any(arg.op != "constant" for arg in new.args):
            return new
        with np.errstate(all="ignore"):
            value = _ON_WHOLE_NUMBERS[new.op](*(arg.detail for arg in new.args))
        return new if (np.isfinite(value) & (abs(value) >= 2**52)).any() else graph.constant(value)

    return node if node.op == "constant" else graph.rewrite([node], fold)[0]


def _typed(symbol: Symbol, kind: Any) -> Symbol:
    parts = [
        part if part.shape == kind.shape else graph.broadcast(part, kind.shape)
        for part in symbol.parts
    ]
    if kind.dtype == bool and symbol.kind != "bool":
        return Symbol(parts[0]) > 0.5
    return Symbol(*parts, kind=kind_of(kind.dtype))  # type: ignore[misc, arg-type]


def _joined(function: Callable[..., Any], values: Sequence[Value]) -> Value:
    symbol = function(*(value.symbol for value in values))
    exact, hashed = all(u.exact for u in values), any(u.hashed for u in values)
    return Value(symbol, None, exact, hashed)


def obstacle_in(nodes: Sequence[Node]) -> Opaque | None:
    """The first opaque operation that the nodes need."""
    return next((node.detail for node in graph.in_order(nodes) if node.op == "opaque"), None)


def _is_continuous(equation: Equation) -> bool:
    """Whether the floats that an opaque operation gives are continuous in its inputs."""
    if equation.name in CUSTOM or equation.name == replay.NESTED or recognise(equation):
        return True
    # A while loop's own test decides only when an iteration has converged.
    bodies = [read(equation.params["body_jaxpr"])] if equation.name == "while" else equation.bodies
    names = {equation.name}.union(*(body.names for body in bodies))
    return not (names & _BRANCHING or (equation.name == "sort" and len(equation.inputs) > 1))


class Lowering:
    """The state of one lowering, inside a `tracing_context`."""

    def __init__(self) -> None:
        self.leaves: list[Leaf] = []
        self._recipes = self._operations = self._opaque = 0

    def opaque(self, name: Any, continuous: bool, inputs: Sequence[Value], kind: Any) -> Value:
        parts = (part for value in inputs for part in value.symbol.parts)
        every = sum((graph.total(part, range(len(part.shape))) for part in parts), graph.ZERO)
        every, nodes = graph.broadcast(every, getattr(kind, "shape", ())), []
        sort = kind_of(kind.dtype) or "float"
        for _ in range(1 + (sort == "complex")):
            self._opaque += 1
            detail = Opaque(str(name), continuous and sort in ("float", "complex"), self._opaque)
            nodes.append(graph.apply("opaque", every, detail=detail))
        return Value(Symbol(*nodes, kind=sort))  # type: ignore[misc, arg-type]

    def operand(self, source: Source, kind: Any, hoisted: str = "") -> Value:
        if not kind_of(kind.dtype):
            return Value(
                self.opaque(f"an array of {kind.dtype}", True, (), kind).symbol, source, True
            )
        parts = []
        for part in ("real", "imag") if kind_of(kind.dtype) == "complex" else ("real",):
            parts.append(graph.operand(len(self.leaves), kind.shape))
            self.leaves.append(Leaf(source, part, hoisted))
        return Value(Symbol(*parts, kind=kind_of(kind.dtype)), source, True)  # type: ignore[misc, arg-type]

    def _recipe(self, function: Callable[..., Any], inputs: Sequence[Value]) -> Recipe | None:
        sources = tuple(value.source for value in inputs if value.source)
        self._recipes += 1
        return Recipe(function, sources, self._recipes) if len(sources) == len(inputs) else None

    def _constant(self, value: Any, kind: Any) -> Value:
        name = kind_of(kind.dtype)
        array = np.asarray(value).astype(kind.dtype) if name else value
        source = Source(self._recipe(lambda: [array], ()), 0)
        if not name or (name == "int" and (abs(array.astype(float)) > 2**53).any()):
            return self.operand(source, kind)
        parts = map(graph.constant, (array.real, array.imag) if name == "complex" else (array,))
        return Value(Symbol(*parts, kind=name), source, True)  # type: ignore[misc, arg-type]

    def inline(self, body: Body, inputs: Sequence[Value]) -> list[Value]:
        if not body.holds_only_arrays:
            raise Obstacle("a mutable array reference")
        values = dict(zip(body.inputs, inputs, strict=True))
        values.update({n: self._constant(c, body.types[n]) for n, c in body.constants.items()})
        for equation in with_calls_restored(body).equations:
            results = self._equation(equation, [values[n] for n in equation.inputs])
            values.update(zip(equation.outputs, results, strict=True))
        return [values[n] for n in body.outputs]

    def _equation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        if equation.name in IDENTITIES or not equation.outputs:
            return inputs[: len(equation.outputs)]
        flags = [False] * len(inputs)
        recipe = self._recipe(lambda *v: replay.apply(equation, list(v), flags), inputs)
        before, outputs = self._opaque, range(len(equation.outputs))
        try:
            results = self._results(equation, inputs, recipe)
        except Obstacle as why:
            return [self._unexpressed(equation, inputs, recipe, n, why) for n in outputs]
        if not equation.bodies or equation.name in CALLS:
            return results
        for n, value in enumerate(results):
            # A loop or a function with a custom derivative is hoisted, or is opaque, as a whole.
            found = obstacle_in(value.symbol.parts) if self._opaque > before else None
            if found and (recipe or equation.name in CUSTOM):
                results[n] = self._unexpressed(equation, inputs, recipe, n, found.name)
            elif recipe and (value.source or not self._may_jump(equation, inputs)):
                results[n] = value._replace(source=Source(recipe, n))
        return results

    @staticmethod
    def _may_jump(equation: Equation, inputs: Sequence[Value]) -> bool:
        if all(value.exact for value in inputs) or equation.name in CUSTOM:
            return False  # A custom derivative vouches for a smooth function.
        if equation.name == "convert_element_type":
            return True
        return bool(_JUMPING & {equation.name}.union(*(body.names for body in equation.bodies)))

    def _unexpressed(
        self, equation: Equation, inputs: list[Value], recipe: Recipe | None, place: int, why: Any
    ) -> Value:
        """One result of an equation that has no nodes: hoisted if that is safe, or else opaque."""
        kind, exact = equation.out_types[place], all(value.exact for value in inputs)
        is_float = kind_of(kind.dtype) in ("float", "complex")
        if is_float:  # Only library functions come here as calls.
            jumps = equation.name not in CALLS and self._may_jump(equation, inputs)
        else:  # Whichever pivots lu takes, its results are a factorisation.
            jumps = not exact and equation.name not in ("lu", "lu_pivots_to_permutation")
        if recipe is None or jumps or equation.name == replay.NESTED:
            return self.opaque(why, _is_continuous(equation), inputs, kind)
        value = self.operand(Source(recipe, place), kind, name_of(equation))
        if not is_float or equation.name in _UNROUNDED:
            return value._replace(exact=exact or not is_float)
        return Value(partwise(partial(graph.apply, "as_computed"), value.symbol), value.source)

    def _results(
        self, equation: Equation, inputs: list[Value], recipe: Recipe | None
    ) -> list[Value]:
        name, limit = equation.name, MAX_UNROLLED if recipe is None else MAX_UNROLLED_FIXED
        if name in CALLS | CUSTOM:
            return self._call(equation, inputs, recipe)
        if name == "cond":
            return self._cond(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs, limit)
        if name == "while":
            return self._while(equation, inputs, limit)
        if name == "custom_linear_solve" and recipe is None:
            lengths, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
            held = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.inline(read(solve), [*held, *inputs[sum(lengths) :]])
        if name == "triangular_solve" and recipe is not None:
            raise Obstacle(name)  # Intervals would grow at each row.
        if name in ("rem", "and", "div") and any(value.hashed for value in inputs):
            raise Obstacle("a product of large integers")
        return self._applied(partial(lower_primitive, equation), name, equation, inputs, recipe)

    def _applied(
        self, rule: Any, name: str, equation: Equation, inputs: list[Value], recipe: Recipe | None
    ) -> list[Value]:
        symbols = [value.symbol for value in inputs]
        if not all(kind_of(kind.dtype) for kind in (*equation.in_types, *equation.out_types)):
            raise Obstacle(name_of(equation))
        results = rule(symbols)
        results = results if isinstance(results, list | tuple) else [results]
        exact = all(value.exact for value in inputs)
        known = all(u.kind in ("bool", "int") and u.real_node.op == "constant" for u in symbols)
        hashed = any(value.hashed for value in inputs) or (
            name == "mul" and any(abs(u.real_node.scalar or 0) > 2**16 for u in symbols)
        )
        values = []
        for n, (result, kind) in enumerate(zip(results, equation.out_types, strict=True)):
            symbol = _typed(result, kind)
            counts = symbol.kind in ("bool", "int")
            if counts and known and name != "power":
                symbol = Symbol(_folded(symbol.real_node), kind=symbol.kind)
            if symbol.kind == "int":
                symbol = Symbol(indexing.sharpened(symbol.real_node), kind="int")
            is_constant = all(part.op == "constant" for part in symbol.parts)
            self._operations += not is_constant and not counts and name not in _UNROUNDED
            jumps = name in _STEPWISE or (name == "convert_element_type" and symbol.kind == "int")
            source = Source(recipe, n) if recipe and (exact or not jumps) else None
            unrounded = exact and (counts or is_constant or name in _UNROUNDED)
            values.append(Value(symbol, source, unrounded, hashed and symbol.kind == "int"))
        return values

    def _call(self, equation: Equation, inputs: list[Value], recipe: Recipe | None) -> list[Value]:
        known, exact = recognise(equation), all(value.exact for value in inputs)
        if recipe and equation.callee == "expm":
            raise Obstacle("expm")  # It counts its squarings, and is smooth all the same.
        if known == POWER and wraps(equation.out_types[0].dtype):
            known = None
        # Only JAX knows the sign of a parameter that is zero.
        if known and not (known.key == "numpy.signbit" and recipe and exact):
            name = known.key.rpartition(".")[2]
            try:
                return self._applied(partial(lower_known, known), name, equation, inputs, recipe)
            except Obstacle:
                if recipe and not known.key.startswith("numpy."):
                    raise
        return self.inline(equation.bodies[0], inputs)

    def _cond(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        index, bodies = inputs[0].symbol, equation.bodies
        platforms = equation.params.get("branches_platforms")
        if platforms == (("mosaic",), None):  # Only Pallas kernels take the first branch.
            return self.inline(bodies[1], inputs[1:])
        if platforms:
            raise Obstacle("platform_dependent")
        if index.real_node.scalar is not None:
            return self.inline(bodies[int(index.real_node.scalar)], inputs[1:])
        if any("while" in body.names for body in bodies):
            raise Obstacle("while loop")  # It might never end in a branch that f does not take.
        results = zip(*(self.inline(body, inputs[1:]) for body in bodies), strict=True)
        return [_joined(choose, [inputs[0], *cases]) for cases in results]

    def _row(self, array: Value, turn: int) -> Value:
        recipe = self._recipe(lambda u: [jax.tree.map(lambda a: a[turn], integer(u))], [array])
        symbol = array.symbol[turn].copy()
        return array._replace(symbol=symbol, source=Source(recipe, 0) if recipe else None)

    def _scan(self, equation: Equation, inputs: list[Value], limit: int) -> list[Value]:
        (body,), length = equation.bodies, equation.params["length"]
        held, carried = equation.scan_counts
        too_long = Obstacle(f"a loop (scan or fori_loop) of more than {limit} steps")
        carry, rows, most = inputs[held : held + carried], {}, self._operations + limit
        for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
            if length > limit or self._operations > most:
                raise too_long
            items = [self._row(array, turn) for array in inputs[held + carried :]]
            results = self.inline(body, [*inputs[:held], *carry, *items])
            carry, rows[turn] = results[:carried], results[carried:]
        for n, kind in enumerate(equation.out_types[carried:]):
            column = [rows[turn][n] for turn in range(length)]
            if column:
                carry.append(_joined(lambda *row: np.stack(row), column))
            else:
                carry.append(self._constant(np.zeros(kind.shape), kind))
        return carry

    def _while(self, equation: Equation, inputs: list[Value], limit: int) -> list[Value]:
        """Unrolls a loop that only counts."""
        test, body = (read(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        tested, held = equation.params["cond_nconsts"], equation.params["body_nconsts"]
        carry, most = inputs[tested + held :], self._operations + limit
        for _ in range(limit):
            again = self.inline(test, [*inputs[:tested], *carry])[0].symbol
            if again.real_node.scalar is None:
                break
            if not again.real_node.scalar:
                return carry
            if self._operations > most:
                break
            carry = self.inline(body, [*inputs[tested : tested + held], *carry])
        raise Obstacle("while loop")
