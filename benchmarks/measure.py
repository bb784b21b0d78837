"""Fresh processes, timing, memory and the cells of tables."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

NO_ANSWER = "no answer"


class Run(NamedTuple):
    """What the command line asked for."""

    scale: float = 1.0
    only: Sequence[str] = ()
    deadline: float = np.inf
    """On the clock of `time.monotonic`."""

    def size(self, members: int) -> int:
        return max(round(members * self.scale), min(members, 4))

    def chosen(self, named: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """Yields the items that were asked for, for as long as there is time."""
        for name, item in named.items():
            wanted = not self.only or any(word.lower() in name.lower() for word in self.only)
            if wanted and time.monotonic() < self.deadline:
                yield name, item


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_seconds(call: Callable[[], Any], patience: float = 0.4) -> tuple[float, Any]:
    """Returns the least time of as many calls as start within `patience`, and the result."""
    least, result = seconds(call)
    spent = least
    while spent < patience:
        del result  # Two results at once would count towards the peak of memory.
        taken, result = seconds(call)
        least, spent = min(least, taken), spent + taken
    return least, result


def peak_megabytes() -> float:
    """Returns the most memory that this process has held."""
    if sys.platform == "linux":  # There, ru_maxrss may start from the parent's.
        with open("/proc/self/status") as status:
            line = next(line for line in status if line.startswith("VmHWM"))
        return int(line.split()[1]) * 1024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-6


def start_jax() -> None:
    """Starts JAX in float64, which is nobody's compile time."""
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.numpy.zeros(2))


def _send(pipe: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    warnings.simplefilter("ignore")  # Results are judged by their values and codes.
    pipe.send(function(*args))


def afresh(function: Callable[..., Any], *args: Any, limit: float, start: str = "fork") -> Any:
    """Returns the result from a new process, or None if it raises or takes over `limit` seconds.

    The caller must have integrated nothing and not have started JAX, so that a fork of it is as
    cold as a process that has just done its imports.
    """
    context = multiprocessing.get_context(start)
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(sender, function, args))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:  # The child has printed its traceback.
        return None
    finally:
        child.kill()
        child.join()


class Ratio(float):
    """A cell that counts towards the geometric mean of its column."""


def ratio(top: float | None, bottom: float | None) -> Ratio | str:
    return Ratio(top / bottom) if top and bottom else "-"


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if abs(value) < 1e5 else f"{float(f'{value:.3g}'):,.0f}"


def duration(taken: float | None) -> str:
    if taken is None:
        return NO_ANSWER
    unit, name = (1, "s") if taken >= 1 else (1e-3, "ms") if taken >= 1e-3 else (1e-6, "µs")
    return f"{number(taken / unit)} {name}"


def share(part: float) -> str:
    """Rounds down, so that 100% means all."""
    return f"{np.floor(part * 1000 + 1e-9) / 10:g}%"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """Yields each line as its row comes, and then the geometric means of the ratios."""

    def line(cells: Iterable[Any]) -> str:
        return f"| {' | '.join(number(c) if isinstance(c, float) else str(c) for c in cells)} |"

    def mean(column: Sequence[Any]) -> str:
        ratios = [cell for cell in column if isinstance(cell, Ratio)]
        if not ratios:
            return ""
        missing = f" ({len(ratios)} of {len(column)})" if len(ratios) < len(column) else ""
        return f"**{number(np.exp(np.mean(np.log(ratios))))}**{missing}"

    yield line(header)
    yield line(["---"] * len(header))
    done = []
    for row in rows:
        done.append(row)
        yield line(row)
    means = [mean(column) for column in zip(*done, strict=True)]
    if any(means):
        yield line(["**geometric mean**", *means[1:]])
