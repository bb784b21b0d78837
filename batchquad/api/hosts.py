"""Being called from other people's code: from a compiler, or from an f that is being traced."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

tracing_with: ContextVar[str | None] = ContextVar("tracing_with", default=None)
"""The tracer that is running f, for an integral inside f to see: "numpy" or "jax".

It is not "jax" under the user's own transformation, where nothing but JAX could compute."""


def outside_torch_compile(function: Callable[P, T]) -> Callable[P, T]:
    """Returns `function` as a graph break. `torch.compile` would trace even its NumPy calls."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if "torch._dynamo" in sys.modules:
            return sys.modules["torch"].compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def see_through(wrapper: Any) -> Any:
    """Returns a wrapper of f with globals of its own, so that it passes for the user's function.

    NumPy's tracer looks inside those for the calls that it must replace, and inside no library's.
    """
    scope = dict(wrapper.__globals__)
    return FunctionType(wrapper.__code__, scope, wrapper.__name__, None, wrapper.__closure__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line that called batchquad."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("batchquad.", "torch.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
