"""batchquad beside SciPy, quadax and Arb."""

import signal
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.integrators import INTEGRATORS, SCIPY, Solver
from benchmarks.measure import (
    afresh,
    best_seconds,
    geometric_mean,
    peak_megabytes,
    print_table,
    seconds,
)
from benchmarks.sweeps import RTOL, SIZE, SWEEPS, Sweep

PATIENCE = 0.5
"""Seconds for one timing of a slow peer, which sets the size of its subsample."""
RUN = 1000
"""A subsample is made of runs of neighbours, as dense as in the whole sweep."""


class Row(NamedTuple):
    setting: Any
    count: int
    sorted: float
    shuffled: float
    """Nanoseconds for each integral."""
    error: float
    wrong: int
    """Reported as a success, and off by more than the tolerance."""
    missed: bool
    compiling: float
    megabytes: float

    @property
    def first_call(self) -> float:
        return self.compiling + self.sorted * 1e-9 * SIZE


def _subsample(p: np.ndarray, count: int, run: int) -> np.ndarray:
    runs = max(count // run, 1)
    starts = (np.arange(runs) + 0.5) * (len(p) - run) / runs
    return p if count >= len(p) else p[(starts.astype(int)[:, None] + np.arange(run)).ravel()]


def _measure(sweep: Sweep, solve: Solver, setting: Any, p: np.ndarray, before: float) -> Row:
    first, (values, ok) = seconds(lambda: solve(p))
    mixed = np.random.default_rng(1).permutation(p)
    in_order = best_seconds(lambda: solve(p)) if first < 0.2 or _compiles(setting) else first
    shuffled, (others, also_ok) = seconds(lambda: solve(mixed))
    if shuffled < 0.2 or _compiles(setting):
        shuffled = best_seconds(lambda: solve(mixed), 0.3)
    errors = [sweep.relative_errors(q, np.asarray(v)) for q, v in ((p, values), (mixed, others))]
    claims = [np.broadcast_to(claim, p.shape) for claim in (ok, also_ok)]
    return Row(
        setting,
        len(p),
        in_order / len(p) * 1e9,
        shuffled / len(p) * 1e9,
        float(np.max(errors)),
        max(int(np.sum(claim & ~(e <= RTOL))) for claim, e in zip(claims, errors, strict=True)),
        not np.all(np.less_equal(errors, RTOL)),
        first - in_order if _compiles(setting) else 0.0,
        peak_megabytes() - before,
    )


def _compiles(setting: Any) -> bool:
    return isinstance(setting, str | tuple)


def _within(limit: float, call: Callable[[], Any]) -> float:
    """Its time, or infinity if it takes longer than the limit."""

    def stop(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return seconds(call)[0]
    except TimeoutError:
        return np.inf
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _run_compiled(sweep_name: str, name: str, setting: Any) -> Row:
    sweep = SWEEPS[sweep_name]
    p = sweep.parameters()
    p = p if name.startswith("batchquad") else _subsample(p, 5 * RUN, RUN)
    return _measure(sweep, INTEGRATORS[name][0](sweep, setting), setting, p, peak_megabytes())


def _run_interpreted(sweep_name: str, name: str) -> Row:
    """Picks the quickest setting by one run of each, and times as many as patience allows."""
    sweep, (make, settings) = SWEEPS[sweep_name], INTEGRATORS[name]
    p, pace = sweep.parameters(), {}
    for setting in settings:
        trial, solve = _subsample(p, setting or 100, setting or 1), make(sweep, setting)
        limit = min(2 * min(pace.values(), default=1) * len(trial) + 0.05, 2)
        time = _within(limit, partial(solve, trial))
        pace[setting] = min(
            time, _within(limit, partial(solve, trial)) if time < 0.1 else time
        ) / len(trial)
    best = min(pace, key=lambda setting: pace[setting])
    return afresh(
        _run_one, sweep_name, name, best, max(int(PATIENCE / pace[best]), 3 * (best or 100))
    )


def _run_one(sweep_name: str, name: str, setting: Any, count: int) -> Row:
    sweep = SWEEPS[sweep_name]
    p = _subsample(sweep.parameters(), count, setting or 1)
    return _measure(sweep, INTEGRATORS[name][0](sweep, setting), setting, p, peak_megabytes())


def _best(rows: list[Row]) -> Row:
    """The fastest that meets the tolerance; if none does, the fastest all the same."""
    return min(rows, key=lambda row: (row.missed, row.sorted))


def _run(sweep_name: str, name: str, found: dict[str, Row]) -> Row:
    settings = INTEGRATORS[name][1]
    if not _compiles(settings[0]):
        return _run_interpreted(sweep_name, name)
    settings = [found["quadax"].setting] if name == "quadax, chunked" else settings
    return _best([afresh(_run_compiled, sweep_name, name, setting) for setting in settings])


def _ratios(rows: dict[str, Row]) -> list[float]:
    ours, samples = rows["batchquad"], rows["batchquad, samples"]
    scipy = _best([rows[name] for name in SCIPY])
    return [
        scipy.sorted / ours.sorted,
        rows["quadax"].sorted / ours.sorted,
        rows["quadax, chunked"].sorted / ours.sorted,
        rows["Arb"].sorted / ours.sorted,
        scipy.sorted / samples.sorted,
        ours.shuffled / ours.sorted,
        ours.first_call / rows["quadax"].first_call,
    ]


def main() -> None:
    ratios = {}
    for title, sweep in SWEEPS.items():
        rows: dict[str, Row] = {}
        for name in INTEGRATORS:
            rows[name] = _run(title, name, rows)
        ratios[title] = _ratios(rows)
        header = ["", "setting", "timed on", "sorted, ns", "shuffled, ns", "worst error"]
        print_table(
            f"{title}: {sweep.formula} on [0, {sweep.b}], p in {list(sweep.span)}",
            [*header, "silently wrong", "compile, s", "peak, MB"],
            [
                [
                    name + " (misses)" * r.missed,
                    " ".join(map(str, r.setting))
                    if isinstance(r.setting, tuple)
                    else r.setting or "",
                    *(r.count, r.sorted, r.shuffled, f"{r.error:.0e}", r.wrong),
                    *(round(r.compiling, 1), round(r.megabytes)),
                ]
                for name, r in rows.items()
            ],
        )
    means = [geometric_mean(column) for column in zip(*ratios.values(), strict=True)]
    header = [
        "sweep",
        "SciPy / ours",
        "quadax / ours",
        "chunked quadax / ours",
        "Arb / ours",
        "SciPy / samples",
    ]
    print_table(
        "Ratios of times",
        [*header, "shuffled / sorted", "first call, ours / quadax"],
        [*([name, *row] for name, row in ratios.items()), ["geometric mean", *means]],
    )
