"""Being called from other people's code: from a compiler, or from an f that is being traced."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line that called batchquad."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("batchquad.", "torch.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
