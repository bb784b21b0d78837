"""A copy of f that later changes to its variables do not reach, for results that are lazy."""

import builtins
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import jax

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def capture(f: Callable[..., Any]) -> Callable[..., Any]:
    """Returns f with copies of all that it reads: closures, globals, defaults and attributes.

    Classes and installed libraries are shared with the original.
    """
    try:
        return _Copier().copy(f)
    except (pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"A lazy result needs a copy of f as it is now, and f uses something that cannot be "
            f"copied ({error}). Read what f needs into arrays first, or load the chunked inputs."
        ) from error


def _is_installed(namespace: dict[str, Any]) -> bool:
    """Whether these are the globals of a library, as opposed to those of the user's own code."""
    name, file = namespace.get("__name__") or "", namespace.get("__file__") or ""
    known = name.partition(".")[0] in (*sys.stdlib_module_names, "batchquad")
    return name != "__main__" and (known or file.startswith(_INSTALLED))


def _is_exported(thing: Any) -> bool:
    """Whether an installed library has it under its own name, as with `np.exp`."""
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    name = getattr(thing, "__name__", None)
    found = isinstance(name, str) and getattr(module, name, None) is thing
    return found and _is_installed(vars(module))


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class _Writer(pickle.Pickler):
    """Leaves out each object for which `substitute` has another, and keeps that in a list."""

    def __init__(self, stream: io.BytesIO, substitute: Callable[[Any], Any]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._substitute = substitute
        self.kept: list[Any] = []

    def persistent_id(self, thing: Any) -> int | None:
        if (found := self._substitute(thing)) is None:
            return None
        self.kept.append(found)
        return len(self.kept) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, kept: list[Any]) -> None:
        super().__init__(stream)
        self._kept = kept

    def persistent_load(self, place: int) -> Any:
        return self._kept[place]


class _Copier:
    """Copies data by pickling it, and steps in for what pickle would only name."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        """The original, which is kept so that its id is not used again, and its copy."""

    def copy(self, thing: Any) -> Any:
        if id(thing) not in self._copies:
            stream = io.BytesIO()
            writer = _Writer(stream, self._substitute)
            writer.dump(thing)
            copy = _Reader(io.BytesIO(stream.getvalue()), writer.kept).load()
            self._copies.setdefault(id(thing), (thing, copy))
        return self._copies[id(thing)][1]

    def _substitute(self, thing: Any) -> Any:
        """What stands for `thing` in the copy, or None if it is to be pickled."""
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        shared = isinstance(thing, type | ModuleType | jax.Array)
        if shared or (callable(thing) and _is_exported(thing)):
            return thing
        return self._function(thing) if isinstance(thing, FunctionType) else None

    def _function(self, f: FunctionType) -> FunctionType:
        installed = _is_installed(f.__globals__)
        scope = f.__globals__ if installed else {"__builtins__": builtins}
        cells = tuple(CellType() for _ in f.__closure__ or ())
        copy = FunctionType(f.__code__, scope, f.__name__, None, cells)
        self._copies[id(f)] = f, copy  # Before its parts, since it may call itself.
        names = set(_names(f.__code__))
        if not installed:
            scope |= self._variables(f.__globals__, {*names, "__name__", "__package__"}, ())
        for cell, original in zip(cells, f.__closure__ or (), strict=True):
            if original != CellType():  # An empty cell is a variable that is not bound yet.
                cell.cell_contents = self._variable(original.cell_contents, names, ())
        copy.__defaults__ = self.copy(f.__defaults__)
        copy.__kwdefaults__ = self.copy(f.__kwdefaults__)
        copy.__dict__.update(self.copy(f.__dict__))
        return copy

    def _variables(
        self, namespace: dict[str, Any], names: set[str], inside: tuple[ModuleType, ...]
    ) -> dict[str, Any]:
        return {
            name: self._variable(namespace[name], names, inside) for name in names & {*namespace}
        }

    def _variable(self, value: Any, names: set[str], inside: tuple[ModuleType, ...]) -> Any:
        """Of the user's own module, such as one of settings, only the `names` are copied."""
        if not isinstance(value, ModuleType) or value in inside or _is_installed(vars(value)):
            return self.copy(value)
        module = ModuleType(f"{value.__name__} (captured)")
        vars(module).update(self._variables(vars(value), names - {"__name__"}, (*inside, value)))
        return module
