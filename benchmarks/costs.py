"""What particular uses cost, each against its own yardstick."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from scipy import integrate

import batchquad as bq
from benchmarks.families import FAMILIES
from benchmarks.family import JAX, Family, written_in
from benchmarks.measure import (
    NO_ANSWER,
    Run,
    afresh,
    best_seconds,
    duration,
    markdown,
    number,
    peak_megabytes,
    seconds,
    share,
    start_jax,
)
from benchmarks.speed import proven_share
from benchmarks.sweeps import SWEEPS

Rows = list[list[Any]]


def _row(what: str, ours: float, yardstick: str, theirs: float) -> list[Any]:
    return [what, duration(ours), yardstick, duration(theirs), ours / theirs]


def _work(result: bq.Enclosure) -> str:
    return f"{share(proven_share(result))} proven, {np.mean(result.evaluations):,.0f} values"


def _pair_of(what: str, call: Any, yardstick: str, easier: Any) -> Rows:
    """Compares two calls of ours. The easier runs first, and warms up for both."""
    (theirs, easy), (ours, hard) = best_seconds(easier), best_seconds(call)
    return [_row(f"{what} ({_work(hard)})", ours, f"{yardstick} ({_work(easy)})", theirs)]


def one_integral(_: Run) -> Rows:
    rows = []
    for what, f in (
        ("first call, `np.exp(p*x)`", lambda x, p: np.exp(p * x)),
        ("then a second f, `np.exp(-p*x*x)`", lambda x, p: np.exp(-p * x * x)),
    ):
        ours, result = seconds(partial(bq.enclose, f, 0, 1, (1.5,)))
        theirs = seconds(partial(integrate.quad, f, 0, 1, (1.5,)))[0]
        rows.append(_row(f"one integral, {what} ({_work(result)})", ours, "`quad`", theirs))
    return rows


def upper_limits(f: Callable[..., Any], name: str, top: float, run: Run) -> Rows:
    b = top * np.exp(np.random.default_rng(0).uniform(-7, 0, run.size(10**6)))
    ours, result = best_seconds(partial(bq.enclose, f, 0, b))
    what = f"{len(b):,} upper limits, {name} ({_work(result)})"
    return [_row(what, ours, "one value of f for each", best_seconds(partial(f, b), 0.1)[0])]


def tolerance(name: str, size: int, run: Run) -> Rows:
    family = (SWEEPS | FAMILIES)[name]
    solve = partial(family.enclose, family.draw(run.size(size)))
    what = f"rtol 1e-12, {run.size(size):,} of {name}"
    return _pair_of(what, partial(solve, rtol=1e-12), "rtol 1e-8", solve)


def knots(run: Run) -> Rows:
    p = np.linspace(0.5, 2, run.size(1000))

    def through(count: int) -> Any:
        at = np.linspace(0, 1, run.size(count))
        table = 2 + np.sin(40 * at) + np.random.default_rng(0).uniform(0, 0.1, len(at))
        return partial(
            bq.enclose, lambda x, p: np.interp(x, at, table) * np.exp(-p * x), 0, 1, (p,)
        )

    what = f"a table of {run.size(10**4):,} knots, {len(p):,} members"
    return _pair_of(what, through(10**4), f"{run.size(10**3):,} knots", through(10**3))


def frequency(run: Run) -> Rows:
    w = np.linspace(1, 1.1, run.size(1000))
    solve = partial(bq.enclose, lambda x, w: np.exp(x) * np.cos(w * x), 0, 1)
    what = f"`exp(x)*cos(w*x)`, {len(w):,} members, w near 10^6"
    return _pair_of(what, partial(solve, (1e6 * w,)), "w near 100", partial(solve, (100 * w,)))


def pair_applied_once(name: str, run: Run) -> Rows:
    start_jax()
    pair, f = bq.same_kind("3.3.2", "3.3.1", n=32), written_in(JAX, SWEEPS[name].f)
    p = jax.device_put(SWEEPS[name].draw(run.size(10**6))[0])

    def warm(function: Callable[..., Any]) -> float:
        call = partial(jax.jit(function), p)
        seconds(call)
        return best_seconds(call)[0]

    theirs = warm(jax.vmap(lambda p: f(pair.nodes, p) @ pair.weights[0]))
    return [
        _row(
            f"a pair applied once, jitted, {check}, {len(p):,} of {name}",
            warm(lambda p, check=check: bq.enclose(f, 0, 1, (p,), pair=pair, check=check)),
            "`jit(vmap(f(x, p) @ w))`",
            theirs,
        )
        for check in ("assume", "samples")
    ]


def _extra_megabytes(size: int) -> float:
    before, members = peak_megabytes(), SWEEPS["cheap"].draw(size)
    stored = sum(array.nbytes for array in (*members, *SWEEPS["cheap"].enclose(members)))
    return peak_megabytes() - before - stored * 1e-6


def memory(run: Run) -> Rows | None:
    sizes = run.size(10**7), run.size(10**6)
    large, small = (afresh(_extra_megabytes, size, limit=20) for size in sizes)
    if large is None or small is None:
        return None
    what = f"memory beyond inputs and outputs, {sizes[0]:,} of cheap"
    return [[what, f"{number(large)} MB", f"{sizes[1]:,}", f"{number(small)} MB", large / small]]


def _distance(x: Any) -> Any:
    return 1 / np.sqrt(0.3 * (1 + x) ** 3 + 0.7)


JOBS: dict[str, Callable[[Run], Rows | None]] = {
    "one integral": one_integral,
    "upper limits, Debye": partial(upper_limits, lambda x: x**3 / np.expm1(x), "Debye", 100),
    "upper limits, distance": partial(upper_limits, _distance, "distance", 10),
    **{f"rtol, {n}": partial(tolerance, n, 10**5) for n in ("cheap", "distance", "oscillating")},
    **{f"rtol, {n}": partial(tolerance, n, 10**4) for n in ("Planck's law", "Fermi-Dirac")},
    "knots": knots,
    "frequency": frequency,
    "memory": memory,
    **{f"pair, {name}": partial(pair_applied_once, name) for name in ("cheap", "distance")},
}


def costs(run: Run) -> Iterator[str]:
    def rows() -> Iterator[list[Any]]:
        for name, job in run.chosen(JOBS):
            # The page faults of a fork would show in a figure of a few milliseconds.
            found = afresh(job, run, limit=45, start="spawn" if job is one_integral else "fork")
            yield from found or [[name, NO_ANSWER, "-", "-", "-"]]

    return markdown(["what", "ours", "yardstick", "its cost", "ours / yardstick"], rows())


def _damped_wave(x, p, q=3.0, r=1.0, s=1.0, t=1.0, u=1.0):
    return np.exp(-p * x) * (2 + np.cos(q * x + r)) / (1 + s * x + t * x * x) ** u


_WAVE_RANGES = [(0.5, 2), (1, 10), (0, 3), (0, 2), (0.5, 2), (0.5, 1.5)]


def _warm(count: int, size: int) -> tuple[float, float]:
    family = Family("sweep", _damped_wave, lambda *_: (0, 2), _WAVE_RANGES[:count])
    family.enclose(family.draw(1))
    taken, result = best_seconds(partial(family.enclose, family.draw(size)), 0.1)
    return taken, proven_share(result)


def _scaling_row(name: str, count: int, sizes: list[int]) -> list[Any]:
    found: list[tuple[float, float]] = []
    while len(found) < len(sizes) and (one := afresh(_warm, count, sizes[len(found)], limit=20)):
        found.append(one)
    times = [taken for taken, _ in found]
    cells = [*map(duration, times), *[NO_ANSWER] * (len(sizes) - len(times))]
    steepest = max((after / before for before, after in pairwise(times)), default="-")
    return [name, *cells, steepest, share(min((proven for _, proven in found), default=0))]


def scaling(run: Run) -> Iterator[str]:
    sizes = [10**n for n in range(7) if 10**n <= run.size(10**6)]
    header = ["members", *(f"{size:,}" for size in sizes), "steepest step", "least proven"]
    counts = {"1 parameter": 1} | {f"{count} parameters": count for count in (2, 3, 6)}
    return markdown(header, (_scaling_row(*item, sizes) for item in run.chosen(counts)))
