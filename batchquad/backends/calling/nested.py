"""Integrals inside an integrand that is not traced, and how far their errors move its value."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from batchquad.adaptive.samples.arrays import namespace, tiny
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

    def error(self, call: Callable[[], Array], value: Array) -> Array:
        """How far the errors of these integrals move the `value` of `call`, which is replayed."""
        xp = namespace(value)
        # Any error at all marks the result as not backed by bounds.
        error = xp.zeros_like(xp.abs(value)) + tiny(value)
        for which, solution in enumerate(self.solutions):
            solutions, found = list(self.solutions), solution.enclosure
            moved = found._replace(estimate=found.estimate + found.error)
            solutions[which] = solution._replace(enclosure=moved)
            with setting(open_ledger, Ledger(solutions)):
                error = error + xp.abs(call() - value)
        return error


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
    return value, ledger.error(call, value) if ledger.solutions else None
