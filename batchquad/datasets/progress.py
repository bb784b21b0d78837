"""A progress bar for whoever is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from batchquad.backends.threads import Advance, silent

_SECONDS_BEFORE_BAR = 1.0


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
