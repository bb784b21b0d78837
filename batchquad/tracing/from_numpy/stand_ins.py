"""A copy of f in which functions that NumPy's protocols cannot reach are replaced.

`numpy.asarray`, `numpy.zeros`, indexing and SciPy's Python wrappers never ask their arguments what
to do. So the copy has globals and closures of its own, with stand-ins for them. Neither f nor any
module is changed.
"""

import dis
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from batchquad.tracing.from_numpy.context import current, obstacle
from batchquad.tracing.from_numpy.symbol import RULES, as_symbol, holds_symbol, move, where
from batchquad.tracing.from_numpy.ufuncs import call_named

_LIBRARIES = {"numpy", "scipy", "jax", "torch", "batchquad", *sys.stdlib_module_names}


def _array(value: Any, dtype: Any = None, *, copy: bool | None, ndmin: int = 0) -> Any:
    symbol = as_symbol(value)
    if dtype is not None and np.dtype(dtype) != symbol.dtype:
        symbol = symbol.astype(dtype)
    return move(partial(np.array, copy=copy, ndmin=ndmin), symbol) if copy or ndmin else symbol


def _log_sum_exp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = as_symbol(a) if b is None else where(as_symbol(b) == 0, -np.inf, a)
    shift = np.max(a, axis, keepdims=True)
    shift = where(np.isfinite(shift), shift, 0)
    terms = np.exp(a - shift) if b is None else np.exp(a - shift) * b
    result = shift + np.log(np.sum(terms, axis, keepdims=True))
    return result if keepdims or not a.ndim else np.squeeze(result, axis)


def _recorded(name: str, *args: Any, **options: Any) -> Any:
    if options or len(args) != 2:
        raise obstacle(f"{name} with these arguments")
    return call_named(name, *args)


def _on_symbols(rule: Callable[..., Any], original: Any, *args: Any, **options: Any) -> Any:
    return (rule if holds_symbol([args, *options.values()]) else original)(*args, **options)


def _writable(original: Any, *args: Any, **options: Any) -> Any:
    return as_symbol(original(*args, **options))


def _library_stand_in(value: Any, package: str) -> Any:
    name = getattr(value, "__name__", "")
    if package == "numpy" and value is getattr(np, name, None):
        if name in ("array", "asarray", "asanyarray"):
            return partial(_on_symbols, partial(_array, copy=name == "array" or None), value)
        if name == "take":
            return partial(_on_symbols, RULES[np.take], value)
        if name in ("zeros", "ones", "empty"):
            return partial(_writable, np.zeros if name == "empty" else value)
    if package == "scipy" and value is getattr(sys.modules.get("scipy.special"), name, None):
        if name == "logsumexp":
            return partial(_on_symbols, _log_sum_exp, value)
        if isinstance(value, FunctionType) and f"scipy.special.{name}" in current().names:
            return partial(_on_symbols, partial(_recorded, f"scipy.special.{name}"), value)
    return value


def _package(value: Any) -> str:
    """A function made by `eval` in a copy of a module's names is not that module's."""
    if not isinstance(value, FunctionType):
        return (getattr(value, "__module__", None) or "").partition(".")[0]
    name = value.__globals__.get("__name__", "")
    is_own = getattr(sys.modules.get(name), "__dict__", None) is value.__globals__
    return name.partition(".")[0] if is_own else ""


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


class StandIns:
    """Replaces what a function finds by name. With `tables`, arrays become Symbols to index."""

    def __init__(self, tables: bool) -> None:
        self.tables = tables
        self.copies: dict[int, tuple[Any, Any]] = {}  # The original is kept, to keep its id.

    def call(self, f: Callable[..., Any], *args: Any) -> Any:
        return self.of(f)(*args)

    def of(self, value: Any) -> Any:
        if id(value) not in self.copies:
            self.copies[id(value)] = value, value  # What a function finds if it calls itself.
            self.copies[id(value)] = value, self._made(value)
        return self.copies[id(value)][1]

    def _made(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return _Module(value, self)
        if type(value) is np.ndarray and self.tables and value.dtype.kind in "iufc":
            return as_symbol(value)
        if type(value) is partial:
            return partial(self.of(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.of(value.__func__), value.__self__)
        if not callable(value):
            return value
        if _package(value) in _LIBRARIES:
            return _library_stand_in(value, _package(value))
        return self._copied(value) if isinstance(value, FunctionType) else value

    def _copied(self, f: FunctionType) -> FunctionType:
        steps = [step for step in _instructions(f.__code__) if step.opname.endswith("_GLOBAL")]
        if any(step.opname != "LOAD_GLOBAL" for step in steps):
            return f  # A copy would write to its own globals, where no other function looks.
        scope, cells = dict(f.__globals__), []
        for name in {step.argval for step in steps} & scope.keys():
            scope[name] = self.of(scope[name])
        for cell in f.__closure__ or ():
            new = self.of(cell.cell_contents)
            cells.append(cell if new is cell.cell_contents else CellType(new))
        copy = FunctionType(f.__code__, scope, f.__name__, f.__defaults__, tuple(cells))
        copy.__kwdefaults__, copy.__dict__ = f.__kwdefaults__, f.__dict__
        return copy


class _Module:
    def __init__(self, module: ModuleType, stand_ins: StandIns) -> None:
        self.__module, self.__stand_ins = module, stand_ins

    def __getattr__(self, name: str) -> Any:
        return self.__stand_ins.of(getattr(self.__module, name))
