"""The one scheduler: a batch is cut into chunks, and the chunks are shared among threads.

Neighbours in a chunk share proofs, so where the cuts fall can change the last bits of a result.
They depend on the size of the batch alone, never on the machine or on a clock.
"""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchquad.backends.stopping import abandoned, poll
from batchquad.result import Array

Advance = Callable[[int], object]
"""Is told each count of finished integrals."""

_LONGEST_CHUNK = 2**17
_MOST_THREADS = 8
_SECONDS_BETWEEN_TICKS = 0.2
_SECONDS_TO_STOP = 1.0


def silent(count: int) -> None:
    """Reports progress to nobody."""


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_length(size: int, value_shape: tuple[int, ...]) -> int:
    """The length that shares `size` members evenly among the fewest chunks."""
    longest = max(_LONGEST_CHUNK // max(math.prod(value_shape), 1), 1)
    return max(math.ceil(size / max(math.ceil(size / longest), 1)), 1)


class Schedule(NamedTuple):
    """How to run the chunks of a batch."""

    length: int
    threads: int
    """With 0, all runs in the caller's thread."""
    padded: bool = False
    """Short chunks are filled up, so that one compilation serves all."""

    @staticmethod
    def of(size: int, value_shape: tuple[int, ...], compiled: bool) -> "Schedule":
        """Returns the schedule that uses the machine's cores, unless they are in use already."""
        nested = abandoned.get() is not None
        threads = 0 if nested else min(usable_cores(), _MOST_THREADS)
        return Schedule(chunk_length(size, value_shape), threads, compiled)


def fill(
    results: Sequence[np.ndarray],
    compute: Callable[[list[Array], int], Sequence[Array]],
    inputs: Sequence[Array],
    swept: Sequence[bool],
    shape: tuple[int, ...],
    schedule: Schedule,
    advance: Advance = silent,
) -> None:
    """Stores `compute(chunk of the inputs, its length)` in the rows of `results`, chunk by chunk.

    The inputs that are `swept` have `shape` as their leading axes, and may be broadcast views.
    """
    size, (length, threads, padded) = math.prod(shape), schedule

    def store(start: int) -> int:
        count = min(length, size - start)
        rows = length if padded else count
        pairs = zip(inputs, swept, strict=True)
        chunk = [_chunk(x, len(shape), start, count, rows) if flag else x for x, flag in pairs]
        for result, found in zip(results, compute(chunk, rows), strict=True):
            result[start : start + count] = np.asarray(found)[:count]
        return results[0][start : start + count].size

    starts = range(0, size, length)
    # Python handles no signal inside compiled code, so even one chunk of that gets a thread.
    if threads and (len(starts) > 1 or padded or advance is not silent):
        _in_threads([partial(store, start) for start in starts], threads, advance)
    else:
        for start in starts:
            advance(store(start))


def each(function: Callable[[Any], Any], items: Sequence[Any], fewest: int = 2) -> list[Any]:
    """The function of each item, with the items shared among the cores that no chunk is using."""
    threads = Schedule.of(1, (), compiled=False).threads if len(items) >= fewest else 0
    results, places = [None] * len(items), iter(range(len(items)))

    def work() -> int:
        for place in places:
            poll()
            results[place] = function(items[place])
        return 0

    threads = min(threads, len(items))
    _in_threads([work] * threads, threads, silent) if threads > 1 else work()
    return results


def _in_threads(jobs: Sequence[Callable[[], int]], threads: int, advance: Advance) -> None:
    """Runs `threads` jobs at a time. On an error or Ctrl-C, those under way are told to stop."""
    waiting, stop = deque(jobs), threading.Event()
    running: set[Future[int]] = set()
    try:
        while waiting or running:
            while waiting and len(running) < threads:
                running.add(_start(waiting.popleft(), stop))
            # Short waits let signals through, and keep the clock of a progress bar running.
            done, running = wait(running, _SECONDS_BETWEEN_TICKS, "FIRST_COMPLETED")
            advance(sum(outcome.result() for outcome in done))
    finally:
        stop.set()
        wait(running, _SECONDS_TO_STOP)


def _start(job: Callable[[], int], stop: threading.Event) -> Future[int]:
    """The thread is a daemon, as no executor's are, since compiled code cannot be stopped."""
    outcome: Future[int] = Future()
    device, x64 = jax.default_device.value, jax.enable_x64.value  # JAX keeps these per thread.

    def run() -> None:
        abandoned.set(stop)
        try:
            with jax.default_device(device), jax.enable_x64(x64):
                outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return outcome


def _chunk(view: np.ndarray, axes: int, start: int, count: int, rows: int) -> np.ndarray:
    """`count` rows of `view` with its first `axes` axes merged, padded to `rows`."""
    each = view.shape[axes:]
    if count == rows and view.flags.c_contiguous:
        return view.reshape(math.prod(view.shape[:axes]), *each)[start : start + count]
    chunk = np.empty((rows, *each), view.dtype)
    _copy_flat(view, start * math.prod(each), chunk[:count].reshape(-1))
    # An integral with a NaN ends at once, while a copy of a real one may spend a whole budget.
    chunk[count:] = np.nan if view.dtype.kind in "fc" else chunk[count - 1]
    return chunk


def _copy_flat(view: np.ndarray, start: int, out: np.ndarray) -> None:
    """`out[:] = view.flat[start:][:out.size]`, by whole rows, which is many times faster."""
    if view.ndim == 1:
        out[:] = view[start : start + out.size]
        return
    row = view[0].size
    head = min(-start % row, out.size)
    whole, tail = divmod(out.size - head, row)
    first = (start + head) // row
    if head:
        _copy_flat(view[start // row], start % row, out[:head])
    out[head : out.size - tail].reshape(whole, *view.shape[1:])[...] = view[first : first + whole]
    if tail:
        _copy_flat(view[first + whole], 0, out[-tail:])
