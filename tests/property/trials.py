"""Integrates a random tree many ways, and holds every result against Arb."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flint import acb, arb, ctx

import batchquad as bq
from tests.property.trees import ARB, JAX, At, Tree

PRECISION = 256
SHARED_SIZE, OWN_SIZE = 2048, 300
"""Batches with and without proofs shared among neighbours; the second also refills lanes."""


class Change(NamedTuple):
    """A change of variable s(x, k) into [-1, 1], which gives the integral its kind."""

    s: Callable
    slope: Callable
    span: tuple[float, float]
    """Ordinary limits are drawn from here."""
    ends: tuple[float | None, float | None] = (None, None)
    """Singular or infinite limits."""


CHANGES = {
    "plain": Change(lambda m, x, k: x, lambda m, x, k: 1, (-1, 1)),
    "far": Change(lambda m, x, k: x - 64, lambda m, x, k: 1, (63, 65)),
    "exponential tail": Change(
        lambda m, x, k: m.exp(-k * x), lambda m, x, k: -k * m.exp(-k * x), (0, 5), (None, math.inf)
    ),
    "whole line": Change(
        lambda m, x, k: m.atan(k * x) / 2,
        lambda m, x, k: k / 2 / (1 + (k * x) ** 2),
        (-8, 8),
        (-math.inf, math.inf),
    ),
    "power at 0": Change(
        lambda m, x, k: m.power(x, k), lambda m, x, k: k * m.power(x, k - 1), (0, 1), (0, None)
    ),
    "log at 0": Change(
        lambda m, x, k: x * m.log(x), lambda m, x, k: m.log(x) + 1, (0, 1), (0, None)
    ),
}

_RATES = [-1.0, 0.5, 2.0]
# The antiderivative is T(s) w(s). Each row has w for Arb, and the integrand from T, T' and s.
OUTPUTS = {
    "real": (lambda s: [arb(1)], lambda value, slope, s: slope),
    "complex": (
        lambda s: [(wave := acb(0, 4 * s).exp()).real, wave.imag],
        lambda value, slope, s: (slope + 4j * value) * jnp.exp(4j * s),
    ),
    "array": (
        lambda s: [(rate * s).exp() for rate in _RATES],
        lambda value, slope, s: (
            (slope + (rates := jnp.asarray(_RATES, s.dtype)) * value) * jnp.exp(rates * s)
        ),
    ),
}

PAIRS = {
    "same kind": lambda: bq.same_kind(n=32),
    "opposite kinds": lambda: bq.opposite_kind("3.1.3", "3.3.3", n=12),
    "Gauss-Lobatto": lambda: bq.gauss_lobatto(order=6),
}


class Draw(NamedTuple):
    """One call. Only what needs no new compilation differs between the draws of a trial."""

    a: np.ndarray
    b: np.ndarray
    p: np.ndarray
    k: np.ndarray
    amplitude: np.ndarray
    options: dict


@dataclass(frozen=True)
class Trial:
    tree: Tree
    dtype: str
    mode: str
    """ "own", "shared", "points", "starved", or "once" for a pair applied once."""
    change: str = "plain"
    output: str = "real"
    pair: str | None = None

    def __str__(self) -> str:
        settings = self.dtype, self.mode, self.change, self.output, self.pair
        return f"{', '.join(filter(None, settings))}: {self.tree.text}"

    def integrand(self, x, p, k, amplitude):
        change = CHANGES[self.change]
        s = change.s(JAX, x, k)
        at = At(JAX, s, s, p)
        in_s = OUTPUTS[self.output][1](self.tree.value(at), self.tree.slope(at), s)
        return amplitude * in_s * change.slope(JAX, x, k)

    def exact(self, a, b, p, k):
        """The real components of the integral at amplitude 1."""
        # Ends are approached to far within the radius that is added below.
        limits = (arb(x) if 0 < abs(x) < math.inf else _approach(x) for x in (a, b))
        first, last = (CHANGES[self.change].s(ARB, x, arb(k)) for x in limits)
        p, rising = arb(p), first < last
        inner = [s for s in self.tree.breaks(p) if first < s < last or last < s < first]
        totals = [arb(0, 2.0**-PRECISION)] * len(_RATES)
        for ends in pairwise([first, *sorted(inner, key=arb.mid, reverse=not rising), last]):
            side = ((ends[0] + ends[1]) / 2).mid()
            for s, sign in zip(ends, (-1, 1), strict=True):
                value = sign * self.tree.value(At(ARB, s, side, p))
                weights = OUTPUTS[self.output][0](s)
                totals = [total + value * w for total, w in zip(totals, weights, strict=False)]
        return totals

    def draw(self, rng, harsh: bool) -> Draw:
        """A `harsh` draw has extreme tolerances, amplitudes and widths."""
        info = np.finfo(self.dtype)
        size = SHARED_SIZE if self.mode == "shared" else OWN_SIZE
        a, b = self._limits(rng, size, harsh)
        p = self._spread(rng, size, -1, 1)
        extreme = rng.choice([info.tiny, info.tiny / info.eps, 1e-20, 1e20, info.max / 4096])
        amplitude = rng.uniform(-2, 2) * (extreme if harsh and rng.random() < 0.4 else 1)
        numbers = a, b, p, rng.integers(16, 64) / 64, amplitude
        return Draw(*(np.asarray(x, self.dtype) for x in numbers), self._options(rng, harsh))

    def _spread(self, rng, size, lo, hi):
        """Members share a proof only if they are close, so those batches fill a small window."""
        reach = (hi - lo) * (10 ** rng.uniform(-5, -1) if self.mode == "shared" else 1)
        return rng.uniform(lo, hi - reach) + rng.uniform(0, reach, size)

    def _limits(self, rng, size, harsh):
        change = CHANGES[self.change]
        limits = [self._spread(rng, size, *change.span) for _ in range(2)]
        if harsh and self.mode != "shared":
            share = np.finfo(self.dtype).eps ** np.maximum(rng.uniform(-1, 1, size), 0)
            limits[1] = limits[0] + share * (limits[1] - limits[0])
        for n, end in enumerate(change.ends):
            if end is not None:
                mixed = np.where(rng.random(size) < 0.8, end, limits[n])
                limits[n] = end if self.mode == "shared" else mixed
        if self.mode == "shared":
            return limits
        return np.where(rng.random(size) < 0.2, limits[::-1], limits)

    def _options(self, rng, harsh):
        options = {"pair": PAIRS[self.pair]()} if self.pair else {}
        if self.mode == "once":
            return options
        eps = float(np.finfo(self.dtype).eps)
        options["rtol"] = eps ** (rng.uniform(0.1, 1.1) if harsh else 0.55)
        if harsh and rng.random() < 0.3:
            options["atol"] = eps ** rng.uniform(0.1, 1.1)
        nodes = len(options["pair"].nodes) if self.pair else 16
        starved = int(nodes * 2 ** rng.uniform(0, 6)) if harsh else 100 * nodes
        options["max_evals"] = starved if self.mode == "starved" else 1000 * nodes
        return options

    def run(self, rng, draws: int) -> tuple[Counter, list[str]]:
        """Counts, and a line for each false bound. One draw in three is not harsh."""
        counts, false = Counter(), []
        for number in range(draws):
            harsh = number % 3 > 0
            draw = self.draw(rng, harsh)
            points = {"points": [draw.p]} if self.mode == "points" else {}
            found = bq.enclose(
                self.integrand, *draw[:2], draw[2:5], check="proof", **draw.options, **points
            )
            with ctx.workprec(PRECISION):
                false += self._false_bounds(draw, found)
            counts += self._tally(draw, found, harsh)
        return counts, false

    def _false_bounds(self, draw: Draw, found: bq.Enclosure) -> list[str]:
        lower, estimate, upper = (
            _components(field) for field in (found.lower, found.estimate, found.upper)
        )
        errors = _components(np.repeat(found.error[:, None], 1 + (self.output == "complex"), 1))
        inputs = np.transpose(np.broadcast_arrays(*draw[:4])).tolist()
        false, amplitude = [], float(draw.amplitude)
        for row, *columns in zip(inputs, lower, estimate, upper, errors, strict=True):
            for exact, lo, value, hi, error in zip(self.exact(*row), *columns, strict=True):
                assert exact.rad() < 1e-30, (str(self), row)
                exact *= amplitude
                holds = lo <= value <= hi and not (exact < lo or exact > hi)
                if (lo, hi) != (-math.inf, math.inf) and (not holds or abs(exact - value) > error):
                    false.append(f"{exact} not in [{lo}, {hi}] at {row} {amplitude} {draw.options}")
        return false

    def _tally(self, draw: Draw, found: bq.Enclosure, harsh: bool) -> Counter:
        def count(flags):
            return int(np.reshape(flags, (len(draw.p), -1)).all(axis=1).sum())

        proven = found.guarantee == bq.Guarantee.PROVEN
        counts = Counter(integrals=len(draw.p), proven=count(proven))
        if not harsh:
            # The rounding floor is fair where an integral cancels, so this goes by amplitude too.
            share = 0.1 if self.mode == "once" else 30 * draw.options["rtol"]
            wanted = share * (abs(draw.amplitude) + np.abs(found.estimate))
            counts.update(ordinary=len(draw.p), tight=count(proven & (found.error <= wanted)))
        return counts


def _approach(end: float) -> arb:
    return arb(2) ** -4096 if end == 0 else math.copysign(1, end) * arb(2) ** 512


def _components(field: np.ndarray) -> list[list[float]]:
    parts = np.stack([field.real, field.imag], axis=1) if np.iscomplexobj(field) else field
    return parts.reshape(len(field), -1).tolist()
