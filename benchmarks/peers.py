"""Finds the quickest way to get a family right with a peer, and its time."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import routines
from benchmarks.family import Family, Members
from benchmarks.kronrod import kronrod
from benchmarks.measure import duration, seconds, share

RIGHT = 0.99
"""The share of members within the tolerance that makes a routine right."""
LIMIT = 1.5
"""Seconds after which a trial is stopped."""
TIGHTER = (1, 1e-2, 1e-4)
"""A routine that misses is asked again for these multiples of the tolerance."""


class Routine(NamedTuple):
    name: str
    solve: Callable[[Family, Members, float], np.ndarray]
    chunks: tuple[int, ...]
    sorts: bool = True
    """Whether a chunk shares one mesh, so that neighbours are best."""
    patience: float = 0.12
    """Seconds after which a trial that has three chunks starts no more."""


QUAD = Routine("quad", routines.quad, (10,), sorts=False)
QUAD_VEC = Routine("quad_vec", routines.quad_vec, (100, 1000, 10_000, 100_000))
CUBATURE = Routine("cubature", routines.cubature, (100, 1000, 10_000))
TANHSINH = Routine("tanhsinh", routines.tanhsinh, (500, 5000), sorts=False)
NQUAD = Routine("nquad", routines.nquad, (1,), sorts=False, patience=1.0)
ARB = Routine("Arb", routines.arb, (1,), sorts=False, patience=1.0)
NUMBA = Routine("Numba", kronrod, (4096,), sorts=False)

_GENERAL = (QUAD, QUAD_VEC, CUBATURE, TANHSINH)
SCIPY = {
    "sweep": _GENERAL,
    "elementary": _GENERAL,
    "special": _GENERAL,
    "table": (QUAD._replace(chunks=(1,)), QUAD_VEC, CUBATURE),
    "oscillatory": (QUAD._replace(chunks=(2,)),),
    "pole": (QUAD,),
    "log": (TANHSINH,),
    "several": tuple(
        Routine(f"cubature {rule}", partial(routines.cubature, rule=rule), (10, 100, 1000))
        for rule in ("gk21", "gk15")
    ),
}
OTHER = {"elementary": NUMBA, "special": ARB, "several": NQUAD}


class Trial(NamedTuple):
    routine: str
    chunk: int | None
    rtol: float | None
    """If tighter than the family's."""
    seconds: float
    """Scaled to all the members."""
    timed: int
    right: float

    @property
    def rank(self) -> tuple[float, float]:
        """The least is the quickest that is right or, if none is, the one most often right."""
        return -min(self.right, RIGHT), self.seconds

    @property
    def comparable(self) -> float | None:
        """The time, unless the routine is mostly wrong."""
        return self.seconds if self.right >= 0.5 else None

    def __str__(self) -> str:
        notes = [self.routine]
        notes += [f"chunks of {self.chunk:,}"] if self.chunk else []
        notes += [f"rtol {self.rtol:.0e}"] if self.rtol else []
        notes += [f"{self.timed:,} timed"]
        notes += [f"**only {share(self.right)} right**"] if self.right < RIGHT else []
        return f"{duration(self.seconds)} ({', '.join(notes)})"


@contextmanager
def _at_most(limit: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _trial(
    family: Family, members: Members, routine: Routine, chunk: int, rtol: float, to_beat: float
) -> Trial | None:
    """Times chunks from all over the batch; None if none ends, or if it is far behind `to_beat`."""
    size = len(members[0])
    sorts = routine.sorts and chunk < size
    sorting, order = seconds(lambda: np.argsort(members[family.sort_by]) if sorts else None)
    starts = np.arange(0, size, chunk)
    # In the order of the golden sequence, any first few chunks are evenly spread.
    spread = (0.5 + np.arange(len(starts)) * 0.6180339887) % 1
    done, spent = [], 0.0
    limit = min(LIMIT, routine.patience + 6 * to_beat * chunk / size)
    with suppress(TimeoutError), _at_most(limit):
        for start in starts[spread.argsort().argsort()]:
            part = order[start : start + chunk] if sorts else slice(start, start + chunk)
            some = tuple(p[part] for p in members)
            taken, values = seconds(partial(routine.solve, family, some, rtol))
            done.append((*some, values))
            spent += taken
            if spent > routine.patience and len(done) >= 3:
                break
    if not done:
        return None
    *timed, values = map(np.concatenate, zip(*done, strict=True))
    scaled = spent * size / len(values) + sorting * sorts
    if scaled > 10 * to_beat and not routine.sorts:
        return None
    right = float(np.mean(family.errors(tuple(timed), values) <= family.rtol))
    tighter = rtol if rtol < family.rtol else None
    return Trial(routine.name, chunk if sorts else None, tighter, scaled, len(values), right)


def quickest(family: Family, size: int, among: Sequence[Routine]) -> Trial | None:
    """Returns the best trial of the routines, over lengths of chunk and tolerances."""
    members, trials, to_beat = family.draw(size), [], np.inf
    for routine in among:
        tolerances, previous = [family.rtol * factor for factor in TIGHTER], np.inf
        for chunk in sorted({min(chunk, size) for chunk in routine.chunks}):
            while trial := _trial(family, members, routine, chunk, tolerances[0], to_beat):
                trials.append(trial)
                if trial.right >= RIGHT or trial.seconds > to_beat or len(tolerances) == 1:
                    break
                tolerances.pop(0)
            if trial and trial.right >= RIGHT:
                to_beat = min(to_beat, trial.seconds)
            # A longer chunk saves only overhead: at most tenfold, and nothing once it stops paying.
            if not trial or trial.seconds > min(previous, 10 * to_beat):
                break
            previous = trial.seconds
    return min(trials, key=lambda trial: trial.rank, default=None)


def scipy_at(family: Family, sizes: Sequence[int]) -> dict[int, Trial | None]:
    """Returns SciPy's best at each size. The smaller ones try the largest's winner and `quad`."""
    among, found = SCIPY[family.kind], {}
    for size in sorted(set(sizes), reverse=True):
        best = found[size] = quickest(family, size, among)
        if best:
            among = [r for r in among if r.name == best.routine or r is QUAD]
    return found


def other_at(family: Family, size: int) -> tuple[float, Trial | None]:
    """Returns the time of the other peer's first integral, which may compile, and its trial."""
    routine = OTHER[family.kind]
    first = seconds(partial(routine.solve, family, family.draw(1), family.rtol))[0]
    return first, quickest(family, size, [routine])
