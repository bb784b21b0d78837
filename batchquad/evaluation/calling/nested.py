"""Integrals inside an integrand that is not traced, and how far their errors move its value."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from array_api_compat import array_namespace

from batchquad.evaluation.sums import tiny
from batchquad.result import Array


@dataclass
class Ledger:
    """The solutions of the integrals in one call of f, in the order that f asked for them."""

    solutions: list[Any] = field(default_factory=list)
    asked: int = 0

    def next(self) -> Any | None:
        """The solution to hand back without computing, if this call of f is a replay."""
        self.asked += 1
        return self.solutions[self.asked - 1] if self.asked <= len(self.solutions) else None

    def shifted(self, which: int) -> "Ledger":
        solutions = list(self.solutions)
        found = solutions[which].enclosure
        moved = found._replace(estimate=found.estimate + found.error)
        solutions[which] = solutions[which]._replace(enclosure=moved)
        return Ledger(solutions)


open_ledger: ContextVar[Ledger | None] = ContextVar("open_ledger", default=None)


@contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def with_inner_errors(call: Callable[[], Array]) -> tuple[Array, Array | None]:
    """The value of `call`, and its error if it holds integrals. They are computed only once."""
    ledger = Ledger()
    with setting(open_ledger, ledger):
        value = call()
    if not ledger.solutions:
        return value, None
    xp = array_namespace(value)
    error = xp.zeros_like(xp.abs(value))
    for which in range(len(ledger.solutions)):
        with setting(open_ledger, ledger.shifted(which)):
            error = error + xp.abs(call() - value)
    # Any error at all marks the result as not backed by bounds.
    return value, error + tiny(error)
