"""How work in another thread learns that nobody is waiting for it any more."""

import threading
from contextvars import ContextVar

abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""Set by the scheduler, in each of its threads, to an event that fires on Ctrl-C or an error."""


def poll() -> None:
    """Raises if the call that this thread works for has ended. Loops call it once a round."""
    event = abandoned.get()
    if event is not None and event.is_set():
        raise KeyboardInterrupt
