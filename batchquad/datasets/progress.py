"""A progress bar for whoever is watching, and waits that Ctrl-C can end."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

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
        total=total,
        unit=" integrals",
        unit_scale=total > 9999,
        delay=delay,
        miniters=0,
        smoothing=0,
    ) as bar:
        yield bar.update


def _is_watched() -> bool:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return on_terminal or hasattr(shell, "kernel")


def wait_for(outcome: Future[T], advance: Advance) -> T:
    """Wait in short spells, which keep the bar's clock running and let signals through."""
    while wait([outcome], _SECONDS_BETWEEN_TICKS).not_done:
        advance(0)
    return outcome.result()
