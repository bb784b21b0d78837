"""Sharing a batch among threads, in chunks of one length so that one compilation serves all.

XLA keeps a second core busy only for the largest arrays, and refinement has many small ones.
"""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np


T = TypeVar("T")

_LONGEST_CHUNK = 2**17
_LEAST_FOR_A_THREAD = 2**14
_MOST_THREADS = 8


class Cut(NamedTuple):
    """The length of every chunk, and how many are computed at once."""

    length: int
    threads: int

    @staticmethod
    def of(size: int, shape: tuple[int, ...], cores: int) -> "Cut":
        """Shares `size` values of this shape evenly among few chunks, so that little is padding."""
        components = max(math.prod(shape), 1)
        threads = max(min(cores, _MOST_THREADS, size * components // _LEAST_FOR_A_THREAD), 1)
        rounds = max(math.ceil(size / (threads * max(_LONGEST_CHUNK // components, 1))), 1)
        return Cut(math.ceil(size / (threads * rounds)), threads)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start `work` in another thread, since Python handles no signal inside compiled code.

    The thread is a daemon, as no executor's are, so that after Ctrl-C nothing waits for it.
    """
    outcome: Future[T] = Future()
    device = jax.default_device.value  # JAX keeps this for each thread.

    def run() -> None:
        try:
            with jax.default_device(device):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return outcome
