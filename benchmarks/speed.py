"""batchquad beside SciPy, Numba, Arb and nquad, from the first call and warm."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import batchquad as bq
from benchmarks import peers
from benchmarks.families import FAMILIES
from benchmarks.family import JAX, Family, written_in
from benchmarks.measure import (
    NO_ANSWER,
    Run,
    afresh,
    best_seconds,
    duration,
    markdown,
    peak_megabytes,
    ratio,
    seconds,
    share,
    start_jax,
)
from benchmarks.sweeps import SWEEPS

LIMIT = 20
"""Seconds after which a run of ours has no answer, with its imports."""
SLOW = 5.0
"""After a first call of more seconds than this, the warm one gets no more members."""


class Timing(NamedTuple):
    seconds: float
    """Scaled to the size that was asked for."""
    timed: int
    scaled: bool
    evaluations: float
    proven: float
    error: float
    megabytes: float

    def __str__(self) -> str:
        return duration(self.seconds) + (f" ({self.timed:,} timed)" if self.scaled else "")


def proven_share(result: bq.Enclosure) -> float:
    ok = np.asarray(result.status) == bq.Status.OK
    return float(np.mean(ok & (np.asarray(result.guarantee) == bq.Guarantee.PROVEN)))


def _timing(name: str, size: int, timed: int, warm: bool) -> Timing:
    family = (FAMILIES | SWEEPS)[name]
    members = family.draw(timed)
    before = peak_megabytes()
    if warm:
        family.enclose(family.draw(4))
    taken, result = (best_seconds if warm else seconds)(lambda: family.enclose(members))
    megabytes = peak_megabytes() - before
    return Timing(
        taken * size / timed,
        timed,
        timed < size,
        float(np.mean(result.evaluations)),
        proven_share(result),
        float(family.errors(members, result.estimate).max()),
        megabytes,
    )


def ours(name: str, size: int, warm: bool, timed: int | None = None) -> Timing | None:
    """Times a plain call in a fresh process; if that has no answer, a tenth of the members.

    A first call gets a new interpreter, since a fork must copy each page that it touches.
    """
    timed, start = timed or size, "fork" if warm else "spawn"
    measure = partial(afresh, _timing, name, size, limit=LIMIT, start=start)
    return measure(timed, warm) or (measure(timed // 10, warm) if timed >= 1000 else None)


def against(theirs: peers.Trial | None, mine: Timing | None) -> Any:
    return ratio(theirs and theirs.comparable, mine and mine.seconds)


def _quality(timing: Timing | None) -> list[Any]:
    if timing is None:
        return ["-"] * 4
    values, memory = f"{timing.evaluations:,.0f}", f"{timing.megabytes:,.0f}"
    return [values, share(timing.proven), f"{timing.error:.0e}", memory]


def _family_row(name: str, family: Family, few: int, many: int, most: int) -> list[Any]:
    small, first = ours(name, few, warm=False), ours(name, many, warm=False)
    warm = first and ours(name, most, True, first.timed if first.seconds > SLOW else most)
    scipy = afresh(peers.scipy_at, family, (few, many, most), limit=40) or {}
    row = [name]
    for size, timing in ((few, small), (many, first), (most, warm)):
        row += [timing or NO_ANSWER, against(scipy.get(size), timing)]
    row.append(scipy.get(most) or NO_ANSWER)
    if family.kind in peers.OTHER:
        start, other = afresh(peers.other_at, family, most, limit=30) or (None, None)
        cold = other and other.comparable and start + other.seconds * many / most
        row += [other or NO_ANSWER, against(other, warm), ratio(cold, first and first.seconds)]
    return row + _quality(warm or first or small)


def families(kind: str, run: Run) -> Iterator[str]:
    sizes = {"elementary": (10**4, 10**5), "several": (10**3, 10**3)}.get(kind, (10**4, 10**4))
    few, many, most = map(run.size, (100, *sizes))
    header = ["family", f"first, {few:,}", "SciPy / ours", f"first, {many:,}", "SciPy / ours"]
    header += [f"warm, {most:,}", "SciPy / ours", f"SciPy, {most:,}"]
    if other := peers.OTHER.get(kind):
        header += [f"{other.name}, {most:,}", f"{other.name} / ours, warm"]
        header.append(f"{other.name} / ours, first {many:,}")
    header += ["values of f", "proven", "true error", "peak, MB"]
    chosen = run.chosen({name: f for name, f in FAMILIES.items() if f.kind == kind})
    return markdown(header, (_family_row(*item, few, many, most) for item in chosen))


def _jitted(family: Family, size: int) -> tuple[float, float, float]:
    start_jax()
    members = jax.device_put(family.draw(size))
    solve = partial(jax.jit(partial(family.enclose, f=written_in(JAX, family.f))), members)
    first, result = seconds(solve)
    return first, best_seconds(solve)[0], proven_share(result)


def _sweep_row(name: str, sweep: Family, size: int) -> list[Any]:
    first, warm = ours(name, size, warm=False), ours(name, size, warm=True)
    compiling, jitted, proven = afresh(_jitted, sweep, size, limit=40) or (None, None, None)
    scipy = afresh(peers.quickest, sweep, size, peers.SCIPY["sweep"], limit=40)
    theirs = scipy and scipy.comparable
    quicker = min(filter(None, (jitted, warm and warm.seconds)), default=None)
    return [
        *(name, scipy or NO_ANSWER),
        *(first or NO_ANSWER, against(scipy, first), warm or NO_ANSWER, against(scipy, warm)),
        *(duration(compiling), duration(jitted), ratio(theirs, jitted), ratio(theirs, quicker)),
        "-" if proven is None else share(proven),
        *_quality(warm),
    ]


def sweeps(run: Run) -> Iterator[str]:
    size = run.size(10**5)
    header = [f"sweep of {size:,}", "SciPy", "first", "SciPy / ours", "warm", "SciPy / ours"]
    header += ["jitted, first", "jitted, warm", "SciPy / jitted", "SciPy / the quicker"]
    header += ["proven, jitted", "values of f", "proven", "true error", "peak, MB"]
    return markdown(header, (_sweep_row(*item, size) for item in run.chosen(SWEEPS)))
