"""The state of the trace that is under way."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from batchquad.tracing.graph import Node, Obstacle

Names: TypeAlias = Mapping[str, Callable[..., Any]]


@dataclass
class Tracing:
    dtype: np.dtype
    """The working precision, a real type."""
    names: Names
    hoist: Callable[..., Any] | None = None
    """Makes operands of a function of parameters that has no node, or returns None."""
    obstacle: Obstacle | None = None
    """The first one met. It is kept because f, or NumPy, may catch the exception."""
    made_objects: bool = False
    made_complex: bool = False
    results: dict[Any, tuple[Node, Node | None, str]] = field(default_factory=dict)
    """Of the ufunc calls so far, since formulas repeat their parts."""


_CURRENT: ContextVar[Tracing] = ContextVar("tracing")


@contextmanager
def tracing_context(dtype: Any, names: Names) -> Iterator[Tracing]:
    """Inside it, NumPy's functions work on Symbols."""
    tracing = Tracing(np.finfo(dtype).dtype, names)
    token = _CURRENT.set(tracing)
    try:
        yield tracing
    finally:
        _CURRENT.reset(token)


def current() -> Tracing:
    tracing = _CURRENT.get(None)
    if tracing is None:
        raise Obstacle("a value that f kept from an earlier call, or gave to another thread")
    return tracing


def obstacle(name: str) -> Obstacle:
    """The exception to raise, which also spoils the trace if it is caught."""
    tracing, error = current(), Obstacle(name)
    tracing.obstacle = tracing.obstacle or error
    return error
