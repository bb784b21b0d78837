"""A progress bar for whoever is watching, and waits that Ctrl-C can end."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

import jax
from tqdm import tqdm

T = TypeVar("T")
Advance = Callable[[int], object]

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_TICKS = 0.2


def silent(count: int) -> None:
    """Report progress to nobody."""


@contextmanager
def progress_bar(total: int, progress: bool | None) -> Iterator[Advance]:
    """Yield a function to call with each count of finished integrals."""
    if not (_is_watched() if progress is None else progress):
        yield silent
        return
    delay = 0 if progress else _SECONDS_BEFORE_BAR
    with tqdm(
        total=total, unit=" integrals", unit_scale=True, delay=delay, miniters=0, smoothing=0
    ) as bar:
        yield bar.update


def _is_watched() -> bool:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return on_terminal or hasattr(shell, "kernel")


def interruptibly(work: Callable[[], T], advance: Advance) -> T:
    """Do `work` in another thread, since Python handles no signal inside compiled code.

    The thread is a daemon, so that after Ctrl-C neither the prompt nor the exit waits for it.
    """
    outcome: Future[T] = Future()
    device = jax.default_device.value  # JAX keeps this for each thread.

    def run() -> None:
        try:
            with jax.default_device(device):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
    thread.start()
    while not outcome.done():
        thread.join(_SECONDS_BETWEEN_TICKS)
        advance(0)
    return outcome.result()
