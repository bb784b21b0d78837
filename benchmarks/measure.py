"""Timing, memory and tables."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_seconds(call: Callable[[], Any], patience: float = 0.6) -> float:
    """The least of two calls or more, the first of which may compile."""
    times = [seconds(call)[0], seconds(call)[0]]
    while sum(times[1:]) < patience and len(times) < 200:
        times.append(seconds(call)[0])
    return min(times)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # There, ru_maxrss starts from the parent's.
        with open("/proc/self/status") as status:
            return (
                next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-6
            )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-6


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.numpy.zeros(2))  # Starting JAX is nobody's compile time.
    return function(*args)


def afresh(function: Callable[..., Any], *args: Any) -> Any:
    """Runs in a new process, so that nothing is compiled yet and the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, function, *args).result()


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if abs(value) < 1e6 else f"{value:,.0f}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (number(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
