"""Writing a program one step at a time, and never the same step twice.

A value may be smaller than the array it stands for (a scalar, or with axes of length one), and is
broadcast only when a step needs it whole.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.tracing import exact
from batchquad.tracing.exact import Span
from batchquad.tracing.program import Step

Shape = tuple[int, ...]

_PREDICATES = frozenset({"lt", "le", "eq", "ne", "is_finite", "and", "or", "not"})
_LOGIC: dict[str, Any] = {"and": lax.bitwise_and, "or": lax.bitwise_or, "not": lax.bitwise_not}
_SYMMETRIC = frozenset({"add", "mul", "max", "min", "eq", "ne", "and", "or"})


class Obstacle(Exception):
    """An operation outside the vocabulary. The message is its name as users know it."""

    def __init__(self, name: str, sources: frozenset[int] = frozenset()) -> None:
        super().__init__(name)
        self.sources = sources
        """The values of the program that go into it."""


@dataclass(frozen=True, eq=False)
class Value:
    """A numbered value of the program being built, with what is known of it."""

    builder: "Builder"
    number: int
    shape: Shape
    dtype: Any
    varies: bool
    name: str = "input"
    inputs: tuple["Value", ...] = ()
    detail: Any = None
    span: Span | None = None
    """The range of a value whose entries are whole numbers (or NaN), in exact arithmetic."""
    computed: bool = False

    @property
    def known(self) -> Any:
        """The NumPy value of a constant, else None."""
        return self.detail if self.name == "constant" else None

    @property
    def scalar(self) -> Any:
        """The Python value of a scalar constant, else None."""
        return self.detail.item() if self.name == "constant" and not self.shape else None

    def apply(self, name: str, *others: "Value | float") -> "Value":
        """The elementwise step of this name, with this value as its first input."""
        return self.builder.elementwise(name, self, *others)

    def __add__(self, other: "Value | float") -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.apply("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.apply("div", other)

    def __neg__(self) -> "Value":
        return self.apply("neg")

    def __abs__(self) -> "Value":
        return self.apply("abs")

    def __lt__(self, other: "Value | float") -> "Value":
        return self.apply("lt", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.builder.elementwise("lt", other, self)

    def __and__(self, other: "Value") -> "Value":
        return self.apply("and", other)

    def __or__(self, other: "Value") -> "Value":
        return self.apply("or", other)

    def __invert__(self) -> "Value":
        return self.apply("not")

    def within(self, low: float, high: float) -> "Value":
        """The same value, which the caller knows to be whole and in this range."""
        return replace(self, span=(low, high))

    def where(self, if_true: "Value | float", if_false: "Value | float") -> "Value":
        return self.builder.select(self, if_false, if_true)


class Builder:
    """The steps so far. Arithmetic is all in the dtype of x, the first input."""

    def __init__(self, types: Sequence[Any]) -> None:
        self.dtype = np.dtype(types[0].dtype)
        self.inputs = [Value(self, n, t.shape, t.dtype, n == 0) for n, t in enumerate(types)]
        self.steps: list[Step] = []
        self.stacked: dict[int, list[Value]] = {}
        """The scalars that a vector was made from, by the vector's number."""
        self.hidden: frozenset[int] = frozenset()
        """The values that go into a branch which an obstacle keeps out of the program."""
        self._seen: dict[Hashable, Value] = {}

    def emit(
        self,
        name: str,
        inputs: Sequence[Value],
        apply: Callable[..., Any],
        shape: Shape,
        dtype: Any,
        detail: Any = None,
        identity: Hashable = None,
    ) -> Value:
        """Adds a step. `identity` tells apart steps whose `detail` does not say what they do."""
        numbers = tuple(value.number for value in inputs)
        order = tuple(sorted(numbers)) if name in _SYMMETRIC else numbers
        key = name, order, shape, dtype, detail if identity is None else identity
        if key not in self._seen:
            number = len(self.inputs) + len(self.steps)
            varies = any(value.varies for value in inputs)
            facts = exact.span(name, inputs, detail), exact.is_computed(name, inputs)
            self.steps.append(Step(name, numbers, apply, shape, dtype, varies, detail))
            self._seen[key] = Value(
                self, number, shape, dtype, varies, name, tuple(inputs), detail, *facts
            )
        return self._seen[key]

    def constant(self, value: Any, dtype: Any = None) -> Value:
        array = np.array(value, self.dtype if dtype is None else dtype)
        if array.size and array.tobytes() == array.flat[0].tobytes() * array.size:
            array = np.array(array.flat[0])
        array.flags.writeable = False
        apply = partial(jnp.asarray, array)
        return self.emit("constant", (), apply, array.shape, array.dtype, array, array.tobytes())

    def real(self, value: Value | float) -> Value:
        """The same number in the working dtype."""
        if not isinstance(value, Value):
            return self.constant(value)
        if value.dtype == self.dtype:
            return value
        if value.known is not None and exact.fits(value.known, self.dtype):
            return self.constant(value.known)
        apply = partial(lax.convert_element_type, new_dtype=self.dtype)
        return self.emit("convert", [value], apply, value.shape, self.dtype)

    def entries(self, value: Value | float) -> Value:
        """The value as a bool if it is one, and otherwise in the working dtype."""
        return value if isinstance(value, Value) and value.dtype == bool else self.real(value)

    def elementwise(self, name: str, *operands: Value | float, detail: Any = None) -> Value:
        inputs = [self.entries(v) if name in _LOGIC else self.real(v) for v in operands]
        if name in ("lt", "le", "eq", "ne", "sign"):
            inputs = [self.sharpen(value) for value in inputs]
        simpler = exact.simplify(self, name, inputs)
        if simpler is not None:
            return simpler
        apply = _LOGIC.get(name) or getattr(lax, name)
        if name == "integer_pow":
            apply = partial(apply, y=detail)
        elif name == "round":
            apply = partial(apply, rounding_method=detail)
        dtype = np.dtype(bool) if name in _PREDICATES else self.dtype
        inputs, shape = self._align(inputs)
        return self.emit(name, inputs, apply, shape, dtype, detail)

    def sharpen(self, value: Value) -> Value:
        """Rounds a computed whole number: no change, but its interval becomes a point again."""
        if value.span is None or not value.computed:
            return value
        nearest = lax.RoundingMethod.TO_NEAREST_EVEN
        apply = partial(lax.round, rounding_method=nearest)
        return self.emit("round", [value], apply, value.shape, self.dtype, nearest)

    def select(self, predicate: Value, if_false: Value | float, if_true: Value | float) -> Value:
        no, yes = self.entries(if_false), self.entries(if_true)
        if predicate.name == "not":
            predicate, no, yes = predicate.inputs[0], yes, no
        if no is yes or predicate.scalar is not None:
            return yes if predicate.scalar else no
        inputs, shape = self._align([predicate, no, yes])
        return self.emit("select", inputs, _select, shape, no.dtype)

    def move(
        self,
        apply: Callable[..., Any],
        data: Sequence[Value],
        shape: Shape,
        identity: Hashable,
        indices: Sequence[Value] = (),
    ) -> Value:
        """Rearranges values that already have the shapes `apply` expects."""
        data = [self.entries(value) for value in data]
        return self.emit(
            "move", [*data, *indices], apply, shape, data[0].dtype, len(data), identity
        )

    def expand(self, value: Value, shape: Shape) -> Value:
        if value.shape == shape:
            return value
        return self.move(partial(jnp.broadcast_to, shape=shape), [value], shape, "broadcast")

    def sum(self, value: Value, shape: Shape, axes: Sequence[int]) -> Value:
        """Sums over axes of the array of this shape that the value stands for."""
        count = math.prod(shape[axis] for axis in axes)
        if count == 0:
            return self.constant(0)
        if not value.shape:
            return value * self.constant(count, np.int32)
        value, axes = self.expand(self.real(value), shape), tuple(sorted(axes))
        if not axes:
            return value
        kept = tuple(size for axis, size in enumerate(shape) if axis not in axes)
        if count == 1:
            return self.move(partial(lax.squeeze, dimensions=axes), [value], kept, "reshape")
        return self.emit("sum", [value], partial(lax.reduce_sum, axes=axes), kept, self.dtype, axes)

    def _align(self, inputs: Sequence[Value]) -> tuple[list[Value], Shape]:
        shape = np.broadcast_shapes(*(value.shape for value in inputs))
        return [self.expand(value, shape) if value.shape else value for value in inputs], shape


def _select(predicate: Any, if_false: Any, if_true: Any) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, (predicate, if_false, if_true)))
    cases = (v if np.shape(v) == shape else lax.broadcast(v, shape) for v in (if_false, if_true))
    return lax.select_n(predicate, *cases)
