"""An f written with `math`, where that raises and NumPy would give infinity or NaN.

That 1 / (math.exp(x) - 1) is 0 at x = 1000 cannot be read from its OverflowError. So f is called
again as a copy that sees a `math` whose functions do not raise. Nothing of the user's is changed.
"""

import contextlib
import copy
import math
import re
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

_DOMAIN = re.compile("math domain error|expected a.* (input|number)|cannot convert float NaN")
_DEPTH = 6
"""How many wrappers and helpers deep `math` is looked for."""
_LIBRARIES = ("batchquad", "numpy", "scipy", "jax")


def is_range_error(error: Exception) -> bool:
    """Whether floating point has an infinity or a NaN for what went wrong."""
    is_domain = type(error) is ValueError and bool(_DOMAIN.match(str(error)))
    return is_domain or isinstance(error, OverflowError | ZeroDivisionError)


def _quiet(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        value = function(*args, **options)
    except (OverflowError, ValueError) as error:
        name = {"pow": "power", "atanh": "arctanh"}.get(function.__name__, function.__name__)
        if isinstance(ufunc := getattr(np, name, None), np.ufunc) and len(args) == ufunc.nin:
            return ufunc(*map(np.float64, args))
        return np.float64(math.inf if isinstance(error, OverflowError) else math.nan)
    return np.float64(value) if type(value) is float else value


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


def with_quiet_math(thing: Any, depth: int = _DEPTH) -> Any:
    """A copy of a callable, or of `math`, in which the functions of `math` do not raise."""
    if thing is math:
        return types.SimpleNamespace(**{k: with_quiet_math(v) for k, v in vars(math).items()})
    if isinstance(thing, types.BuiltinFunctionType) and thing.__self__ is math:
        return partial(_quiet, thing)
    inner = partial(with_quiet_math, depth=depth - 1)
    if not (depth and callable(thing)) or isinstance(thing, type):
        return thing
    if isinstance(thing, partial):
        return partial(inner(thing.func), *map(inner, thing.args), **thing.keywords)
    if isinstance(thing, types.MethodType):
        return types.MethodType(inner(thing.__func__), thing.__self__)
    if isinstance(thing, types.FunctionType):
        return _copy_function(thing, inner)
    if type(thing).__module__.startswith("batchquad.") and hasattr(thing, "__dict__"):
        wrapper = copy.copy(thing)
        vars(wrapper).update({name: inner(value) for name, value in vars(thing).items()})
        return wrapper
    call = type(thing).__call__
    return partial(inner(call), thing) if _is_users(call) else thing


def _is_users(f: Any) -> bool:
    is_python = isinstance(f, types.FunctionType)
    return is_python and f.__globals__.get("__name__", "").partition(".")[0] not in _LIBRARIES


def _copy_function(f: types.FunctionType, change: Callable[[Any], Any]) -> types.FunctionType:
    """f with `change` applied to its free variables, and to the globals that it names."""
    scope, cells = dict(f.__globals__), list(f.__closure__ or ())
    if _is_users(f):
        scope |= {name: change(scope[name]) for name in _names(f.__code__) & scope.keys()}
    for place, cell in enumerate(cells):
        with contextlib.suppress(ValueError):  # The variable is not bound yet.
            if (changed := change(cell.cell_contents)) is not cell.cell_contents:
                cells[place] = types.CellType(changed)
    twin = types.FunctionType(f.__code__, scope, f.__name__, f.__defaults__, tuple(cells))
    twin.__kwdefaults__ = f.__kwdefaults__
    return twin
