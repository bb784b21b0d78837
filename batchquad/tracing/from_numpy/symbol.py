"""The symbolic array that f is called with."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from batchquad.tracing import graph
from batchquad.tracing.from_numpy import reals
from batchquad.tracing.from_numpy.context import current, obstacle
from batchquad.tracing.graph import ZERO, Node, Shape

KINDS = ("bool", "int", "float", "complex")
_KIND_OF_CODE = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "complex"}

INDEX = "a Python index or count that is not a constant"

RULES: dict[Any, Callable[..., Any]] = {}
"""What stands for each NumPy function, and under `np.ufunc` for all ufuncs."""


def implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any) -> NoReturn:
        raise obstacle(name)

    return refuse


class Symbol(NDArrayOperatorsMixin):
    """An array whose entries are nodes. Whole numbers in it are exact, and never wrap around.

    As in NumPy, it can be written to, and slices are views. One without axes is a scalar, so that
    `+=` makes a new one.
    """

    __slots__ = ("_base", "_places", "_views", "imag_node", "kind", "real_node")

    def __init__(self, real: Node, imag: Node | None = None, kind: str = "float") -> None:
        if imag is None and kind == "complex":
            imag = ZERO
        if imag is not None and imag.shape != real.shape:
            shape = np.broadcast_shapes(real.shape, imag.shape)
            real, imag = graph.broadcast(real, shape), graph.broadcast(imag, shape)
        self.real_node, self.imag_node = real, imag
        self.kind = kind if imag is None else "complex"
        self._base: Symbol | None = None
        self._places: np.ndarray | None = None  # Of a view's entries in its base.
        self._views: tuple[Symbol, ...] = ()

    @property
    def parts(self) -> tuple[Node, ...]:
        return (self.real_node,) if self.imag_node is None else (self.real_node, self.imag_node)

    @property
    def varies(self) -> bool:
        return any(part.varies for part in self.parts)

    @property
    def shape(self) -> Shape:
        return self.real_node.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        if self.kind in ("bool", "int"):
            return np.dtype(self.kind)
        return np.result_type(current().dtype, 1j if self.kind == "complex" else 1.0)

    @property
    def real(self) -> "Symbol":
        return self if self.imag_node is None else self._part(self.real_node)

    @property
    def imag(self) -> "Symbol":
        if self.imag_node is None:
            return Symbol(_imag_node(self), kind=self.kind)
        return self._part(self.imag_node)

    def _part(self, node: Node) -> "Symbol":
        """A view with no places, which forbids writing from now on."""
        part = Symbol(node)
        part._base = self if self._base is None else self._base
        part._base._views += (part,)
        return part

    @property
    def T(self) -> "Symbol":
        return move(np.transpose, self)

    def astype(self, dtype: Any, copy: bool = True) -> "Symbol":
        dtype = np.dtype(dtype)
        if dtype.kind in "fc" and np.finfo(dtype).bits < np.finfo(current().dtype).bits:
            raise obstacle(f"a conversion to {dtype}")
        if dtype.kind in "iu" and self.kind != "bool" and (dtype.kind == "u" or dtype.itemsize < 4):
            raise obstacle(f"a conversion to {dtype}")
        return self.as_kind(kind_of(dtype))

    def as_kind(self, kind: str) -> "Symbol":
        """A copy, converted as NumPy converts."""
        if kind == "bool" and self.kind != "bool":
            return self != 0
        if self.kind == "complex" and kind != "complex":
            raise obstacle("a conversion that drops an imaginary part")
        if kind == "int" and self.kind == "float":
            return Symbol(reals.truncate(self.real_node), kind=kind)
        return Symbol(self.real_node, self.imag_node, kind)

    def copy(self) -> "Symbol":
        return self.as_kind(self.kind)

    def reshape(self, *shape: Any, **options: Any) -> "Symbol":
        return move(lambda index: index.reshape(*shape, **options), self)

    def transpose(self, *axes: Any) -> "Symbol":
        return move(lambda index: index.transpose(*axes), self)

    def flatten(self, order: Any = "C") -> "Symbol":
        return move(lambda index: index.flatten(order), self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator["Symbol"]:
        return iter([self[row] for row in range(len(self))])

    def __getitem__(self, key: Any) -> Any:
        if holds_symbol(key):
            return RULES["getitem"](self, key)
        return move(lambda index: index[key], self)

    def __setitem__(self, key: Any, value: Any) -> None:
        if holds_symbol(key):
            key, value = ..., RULES["setitem"](self, key, value)
        base = self if self._base is None else self._base
        if base._base is not None or any(view._places is None for view in base._views):
            raise obstacle("writing to a complex array whose parts have been taken")

        def written(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old.reshape(-1)[(old if base is self else self._places)[key].copy()] = new  # type: ignore[index]
            return old

        new = move(written, base.copy(), as_symbol(value).as_kind(self.kind))
        base.real_node, base.imag_node = new.real_node, new.imag_node
        for view in base._views:
            new = _taken([base], view._places)
            view.real_node, view.imag_node = new.real_node, new.imag_node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return RULES[np.ufunc](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}"
        if function not in RULES:
            raise obstacle(name)
        try:
            return RULES[function](*args, **options)
        except TypeError as error:
            raise obstacle(f"{name} with these arguments") from error

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """An array of objects, whose arithmetic comes back to its scalar Symbols."""
        if dtype is not None and np.dtype(dtype) != object:
            is_index = self.kind == "int" and np.dtype(dtype).kind == "i"
            raise obstacle(INDEX if is_index else "a conversion to a NumPy array")
        current().made_objects = True
        entries = np.empty(self.shape, object)
        for place in np.ndindex(self.shape):
            entries[place] = self[place]
        return entries

    __bool__ = _refusal("a Python if")
    __float__ = __complex__ = _refusal("float() or the math module")
    __int__ = __trunc__ = __round__ = _refusal("int() or round()")
    __index__ = _refusal(INDEX)
    item = tolist = _refusal("a conversion to a Python number")
    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<traced {self.kind} of shape {self.shape}>"


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: function(self, *args, **options)


def _in_place(name: str) -> Callable[..., Any]:
    new, same = (getattr(NDArrayOperatorsMixin, f"__{i}{name}__") for i in ("", "i"))
    return lambda self, other: (same if self.shape else new)(self, other)


for _name in (
    *("sum", "prod", "mean", "var", "std", "max", "min", "any", "all", "argmax", "argmin"),
    *("cumsum", "cumprod", "dot", "trace", "clip", "round", "conj", "conjugate", "take"),
    *("ravel", "squeeze", "swapaxes", "repeat", "diagonal", "searchsorted"),
    # A ufunc on an array of objects calls the method of its own name.
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "arctan"),
    *("arcsin", "arccos", "sinh", "cosh", "tanh"),
):
    setattr(Symbol, _name, _method(getattr(np, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Symbol, f"__i{_name}__", _in_place(_name))


def kind_of(dtype: np.dtype) -> str:
    if dtype.kind not in _KIND_OF_CODE:
        raise obstacle(f"an array of {dtype}")
    return _KIND_OF_CODE[dtype.kind]


def common_kind(symbols: Sequence[Symbol], least: str = "bool") -> str:
    return max([least, *(symbol.kind for symbol in symbols)], key=KINDS.index)


def holds_symbol(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbol, value))
    return isinstance(value, Symbol)


def _constant(value: Any, dtype: np.dtype) -> Symbol:
    array = np.asarray(value)
    kind = kind_of(array.dtype)
    if kind in ("bool", "int"):
        return Symbol(graph.constant(array), kind=kind)
    nodes = []
    for part in (array.real, array.imag) if kind == "complex" else (array,):
        with np.errstate(all="ignore"):
            rounded = part.astype(dtype)
        if isinstance(value, np.ndarray | np.generic):
            # NumPy computes with these in their own type, so they keep a size beyond the range.
            beyond = np.isinf(rounded) | (abs(rounded) < np.finfo(dtype).tiny)
            rounded = np.where(beyond, part, rounded)
        nodes.append(graph.constant(rounded))
    return Symbol(*nodes)  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def _literal(text: str, value: Any, dtype: np.dtype) -> tuple[Node, Node | None, str]:
    """The text is in the key because 0, 0.0 and -0.0 are equal."""
    if type(value) is int:
        return graph.constant(value), None, "int"
    symbol = _constant(value, dtype)
    return symbol.real_node, symbol.imag_node, symbol.kind


def as_symbol(value: Any) -> Symbol:
    """Numbers become constants, with floats rounded to the working precision."""
    cls = type(value)
    if cls is Symbol:
        return value
    if cls in (float, int, complex, bool):
        return Symbol(*_literal(repr(value), value, current().dtype))
    if cls is np.ndarray and value.dtype == object:
        return as_symbol(list(value.flat)).reshape(value.shape).copy()
    if isinstance(value, list | tuple | range):
        if all(type(entry) in (float, int) and abs(entry) < 2**63 for entry in value):
            return _constant(value, current().dtype)
        return move(lambda *rows: np.stack(rows), *value).copy()
    is_jax_array = cls.__name__ == "ArrayImpl"
    if cls in (np.ndarray, np.memmap) or isinstance(value, np.generic) or is_jax_array:
        return _constant(np.asarray(value), current().dtype)
    # A subclass of ndarray has arithmetic of its own: a mask, a unit, a matrix product.
    raise obstacle(getattr(cls, "OBSTACLE", f"a {cls.__module__}.{cls.__name__}"))


def _imag_node(symbol: Symbol) -> Node:
    return symbol.imag_node or graph.broadcast(ZERO, symbol.shape)


def _taken(symbols: Sequence[Symbol], index: Any) -> Symbol:
    kind = common_kind(symbols)
    real = graph.take([symbol.real_node for symbol in symbols], index)
    if kind != "complex":
        return Symbol(real, kind=kind)
    return Symbol(real, graph.take([_imag_node(symbol) for symbol in symbols], index))


def move(function: Callable[..., Any], *values: Any) -> Any:
    """`function(*values)`, for a function that only copies entries: it is run on their places.

    Returns a Symbol, or a list or tuple of them if the function does.
    """
    symbols, places, start = [as_symbol(value) for value in values], [], 0
    for symbol in symbols:
        places.append(np.arange(start, start + symbol.size).reshape(symbol.shape))
        start += symbol.size
    if len(symbols) == 1 and symbols[0]._places is not None:
        symbols, places = [symbols[0]._base], [symbols[0]._places]  # type: ignore[list-item]

    def moved(index: Any) -> Symbol:
        result = _taken(symbols, index)
        if len(symbols) == 1 and np.may_share_memory(index, places[0]):
            result._base, result._places = symbols[0], index
            symbols[0]._views += (result,)
        return result

    index = function(*places)
    return type(index)(map(moved, index)) if isinstance(index, list | tuple) else moved(index)


def partwise(function: Callable[..., Node], *symbols: Symbol) -> Symbol:
    """Applies a function of nodes that treats real and imaginary parts alike."""
    kind = common_kind(symbols)
    real = function(*(symbol.real_node for symbol in symbols))
    if kind != "complex":
        return Symbol(real, kind=kind)
    return Symbol(real, function(*(_imag_node(symbol) for symbol in symbols)))


def real_node(value: Any) -> Node:
    symbol = as_symbol(value)
    if symbol.imag_node is not None:
        raise obstacle("a complex number where a real one is needed")
    return symbol.real_node


@implements(np.where)
def where(condition: Any, if_true: Any, if_false: Any) -> Symbol:
    holds = as_symbol(condition).as_kind("bool").real_node
    return partwise(lambda u, v: graph.select(holds, u, v), as_symbol(if_true), as_symbol(if_false))
