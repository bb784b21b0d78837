"""An integrand as plain data: a graph of operations on real numbers.

A node stands for an exact real array, or for "undefined" where floating point has NaN. Truth
values are 0 and 1, whole numbers are reals, and complex numbers are pairs of nodes. Equal nodes
are one object. Operations broadcast as NumPy's do.

    variable    `detail` numbers the variable of integration
    operand     `detail` numbers a parameter, or something that f closes over
    constant    `detail` is a read-only float64 array, taken exactly; it may hold NaN or infinity
    pi
    add sub mul div neg abs max min floor
    power       a whole power; `detail` is the exponent
    lt le eq    1 where true and 0 where false, which includes where an argument is undefined
    select      (condition, if 1, if 0); the branch not taken may be undefined
    take        entries of its arguments, flattened and joined, at the integer array `detail`
    sum         over the axes in `detail`
    search      (table, u): how many entries of an ascending 1-D table are below u (`detail` is
                "left") or not above it ("right"); the table depends on no variable
    lookup      (table, index): entries of a 1-D table that depends on no variable, at a whole
                number that is clipped to the table
    any other   a function with a record in `batchquad.kernel.functions`, such as exp or pow
"""

import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
Operand: TypeAlias = "Node | float | np.ndarray"


class Node:
    """Made by the functions of this module, never directly."""

    __slots__ = ("__weakref__", "args", "detail", "op", "shape", "varies")
    __array_ufunc__ = None  # So that `array * node` is left to the node.

    def __init__(self, op: str, args: tuple["Node", ...], detail: Any, shape: Shape) -> None:
        self.op, self.args, self.detail, self.shape = op, args, detail, shape
        self.varies: bool = op == "variable" or True in [arg.varies for arg in args]

    @property
    def scalar(self) -> float | None:
        """The value of a scalar constant."""
        return float(self.detail) if self.op == "constant" and not self.shape else None

    def __add__(self, other: Operand) -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Node":
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> "Node":
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __pow__(self, exponent: int) -> "Node":
        return apply("power", self, detail=exponent)

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.detail, self.shape)

    def __repr__(self) -> str:
        return f"<{self.op}{'' if self.detail is None else f' {self.detail}'}>"


_NODES: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def _intern(op: str, args: tuple[Node, ...], detail: Any, shape: Shape) -> Node:
    ids = sorted(map(id, args)) if op in ("add", "mul") else map(id, args)
    key = op, tuple(ids), detail.tobytes() if isinstance(detail, np.ndarray) else detail, shape
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Node(op, args, detail, shape)
    return node


def variable(index: int = 0) -> Node:
    return _intern("variable", (), index, ())


def operand(index: int, shape: Shape = ()) -> Node:
    return _intern("operand", (), index, tuple(shape))


def constant(value: Any) -> Node:
    array = np.array(value, np.float64)
    array.flags.writeable = False
    return _intern("constant", (), array, array.shape)


PI = _intern("pi", (), None, ())
ZERO, ONE = constant(0), constant(1)


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else constant(value)


def apply(op: str, *operands: Operand, detail: Any = None) -> Node:
    """An operation that works entry by entry."""
    args = tuple(map(as_node, operands))
    shapes = {arg.shape for arg in args}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    simpler = _simplified(op, args, detail)
    if simpler is not None and simpler.shape == shape:
        return simpler
    return _intern(op, args, detail, shape)


def select(condition: Operand, if_true: Operand, if_false: Operand) -> Node:
    return apply("select", condition, if_true, if_false)


def take(sources: Sequence[Node], index: Any) -> Node:
    """Every copy to places that are known beforehand: slices, stacks, transposes, broadcasts."""
    index = np.array(index, np.int64)
    index.flags.writeable = False
    if all(source.op == "constant" for source in sources):
        return constant(np.concatenate([source.detail.ravel() for source in sources])[index])
    starts = np.cumsum([0, *(math.prod(source.shape) for source in sources)])
    if index.size and len(sources) > 1:
        first, last = np.searchsorted(starts, [index.min(), index.max()], "right") - 1
        if first == last:
            return take([sources[first]], index - starts[first])
    if len(sources) == 1:
        (source,) = sources
        if source.op == "take":
            return take(source.args, source.detail.ravel()[index])
        if index.shape == source.shape and (index.ravel() == np.arange(index.size)).all():
            return source
    return _intern("take", tuple(sources), index, index.shape)


def broadcast(u: Node, shape: Shape) -> Node:
    return take([u], np.broadcast_to(np.arange(math.prod(u.shape)).reshape(u.shape), shape))


def stack(rows: Sequence[Node]) -> Node:
    """Along a new first axis."""
    shape = np.broadcast_shapes(*(row.shape for row in rows))
    index = np.arange(len(rows) * math.prod(shape)).reshape(len(rows), *shape)
    return take([broadcast(row, shape) for row in rows], index)


def total(u: Node, axes: Iterable[int]) -> Node:
    axes = tuple(sorted(axes))
    kept = tuple(size for axis, size in enumerate(u.shape) if axis not in axes)
    if 0 in u.shape:
        return constant(np.zeros(kept))
    return _intern("sum", (u,), axes, kept) if axes else u


def search(table: Node, u: Node, side: str) -> Node:
    return _intern("search", (table, u), side, u.shape)


def lookup(table: Node, index: Node) -> Node:
    return _intern("lookup", (table, index), None, index.shape)


_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq")},
    **{"div": operator.truediv, "abs": abs, "max": max, "min": min, "floor": math.floor},
}


def _folded(op: str, values: list[Any], detail: Any) -> Node | None:
    """The result on scalar constants, if a float holds it exactly."""
    try:
        numbers = list(map(Fraction, values))
        exact = numbers[0] ** detail if op == "power" else _EXACT[op](*numbers)
        return constant(float(exact)) if float(exact) == exact else None
    except (ArithmeticError, ValueError):  # A constant is not finite, or the result is not.
        return None


def is_norm(u: Node) -> bool:
    """Whether it is a sum of two squares."""
    return u.op == "add" and all(v.op == "power" and v.detail == 2 for v in u.args)


def _simplified(op: str, args: tuple[Node, ...], detail: Any) -> Node | None:
    """Only identities that also keep what is undefined so: 0 u and u - u are left as they are."""
    values, u, v = [arg.scalar for arg in args], args[0], args[-1]
    if op == "power" and detail in (0, 1):
        return u if detail else broadcast(ONE, u.shape)
    if None not in values and (op in _EXACT or op == "power"):
        return _folded(op, values, detail)
    match op:
        case "add" if 0 in values:
            return v if values[0] == 0 else u
        case "sub" if 0 in values:
            return u if values[1] == 0 else -v
        case "mul" | "div" if values[1] in (1, -1):
            return u if values[1] == 1 else -u
        case "mul" if values[0] in (1, -1):
            return v if values[0] == 1 else -v
        case "mul" if u is v:
            return u**2
        case "power" if detail % 2 == 0 and u.op == "sqrt" and is_norm(u.args[0]):
            return u.args[0] ** (detail // 2)  # Unlike |z|, this is analytic where z is 0.
        case "neg" if u.op == "neg":
            return u.args[0]
        case "pow" if values[1] is not None and values[1] % 1 == 0 and abs(values[1]) <= 1024:
            return u ** int(values[1])
        case "pow" if values[1] in (0.5, -0.5):
            return apply("sqrt", u) if values[1] == 0.5 else 1 / apply("sqrt", u)
        case "select" if values[0] is not None or args[1] is v:
            return args[1] if values[0] else v
    return None


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """All that the outputs need, each after its arguments."""
    done: dict[Node, None] = {}
    waiting = list(outputs)[::-1]
    while waiting:
        for arg in waiting[-1].args:
            if arg not in done:
                waiting.append(arg)
                break
        else:
            done[waiting.pop()] = None
    return list(done)


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments of the same shapes."""
    if tuple(args) == node.args:
        return node
    if node.op == "take":
        return take(args, node.detail)
    if node.op in ("sum", "search", "lookup"):
        return _intern(node.op, tuple(args), node.detail, node.shape)
    return apply(node.op, *args, detail=node.detail)


def rewrite(outputs: Sequence[Node], change: Callable[[Node, Node], Node]) -> list[Node]:
    """Replaces each node by `change(node, the node on its replaced arguments)`."""
    new: dict[Node, Node] = {}
    for node in in_order(outputs):
        new[node] = change(node, rebuilt(node, [new[arg] for arg in node.args]))
    return [new[node] for node in outputs]


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    return rewrite(outputs, lambda old, new: replacements.get(old, new))


@dataclass(frozen=True)
class Program:
    """Programs that compute the same thing in the same way are equal."""

    output: Node
    """Of the shape of f's value; if that is complex, with a first axis for its two parts."""
    is_complex: bool = False

    @cached_property
    def steps(self) -> list[Node]:
        return in_order([self.output])

    @property
    def shape(self) -> Shape:
        """That of f's value."""
        return self.output.shape[self.is_complex :]


class Obstacle(Exception):
    """f holds something that has no node. The message is its name as users know it."""
