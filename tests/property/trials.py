"""Integrates a random tree many ways, and holds the results against Arb."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from flint import acb, arb, ctx

import batchquad as bq
from tests.property.libraries import ARB, LIBRARIES
from tests.property.trees import At, Dealer, Tree

PRECISION = 320
SIZES = {"shared": 1024, "interpolated": 8192}
"""Batches that share proofs among neighbours. Other modes have `OWN_SIZE` members."""
OWN_SIZE = 24
CHECKED = 48
"""The members of a batch that are held against Arb, besides those at the edges of its ranges."""
MODES = ("own", "own", "shared", "shared", "interpolated", "starved", "points", "once")
MODES += ("gradient", "pole")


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
    "power tail": Change(
        lambda m, x, k: m.power(x, -k),
        lambda m, x, k: -k * m.power(x, -k - 1),
        (1, 9),
        (None, math.inf),
    ),
    "whole line": Change(
        lambda m, x, k: m.atan(k * x) / 2,
        lambda m, x, k: k / 2 / (1 + (k * x) ** 2),
        (-8, 8),
        (-math.inf, math.inf),
    ),
    "bell": Change(
        lambda m, x, k: m.erf(x - 8 * k),
        lambda m, x, k: 2 * m.rsqrt(m.pi(x)) * m.exp(-((x - 8 * k) ** 2)),
        (2, 9),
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
    "real": (lambda s: [arb(1)], lambda m, value, slope, s: slope),
    "complex": (
        lambda s: [(wave := acb(0, 4 * s).exp()).real, wave.imag],
        lambda m, value, slope, s: (slope + 4j * value) * m.exp(4j * s),
    ),
    "array": (
        lambda s: [(rate * s).exp() for rate in _RATES],
        lambda m, value, slope, s: (
            (slope + (rates := m.table(_RATES, s)) * value) * m.exp(rates * s)
        ),
    ),
}

PAIRS = {
    "same kind": lambda: bq.same_kind(n=32),
    "opposite kinds": lambda: bq.opposite_kind("3.1.3", "3.3.3", n=12),
    "Gauss-Lobatto": lambda: bq.gauss_lobatto(order=6),
}


class Draw(NamedTuple):
    """One call. Each of the limits and parameters is swept or is one number."""

    a: np.ndarray
    b: np.ndarray
    p: np.ndarray
    q: np.ndarray
    n: np.ndarray
    k: np.ndarray
    amplitude: np.ndarray
    options: dict


@dataclass(frozen=True)
class Trial:
    tree: Tree
    dtype: str = "float64"
    mode: str = "own"
    """One of `MODES`: "once" is a pair applied once, "gradient" the derivative by p, and "pole"
    the principal value with the integrand times x - c, plus q, as its numerator."""
    change: str = "plain"
    output: str = "real"
    pair: str | None = None
    library: str = "numpy"
    """That in which f is written."""
    backend: str = "numpy"

    def __str__(self) -> str:
        return f"{', '.join(filter(None, astuple(self)[1:]))}: {self.tree.text}"

    def integrand(self, x, p, q, n, k, amplitude):
        m, change = LIBRARIES[self.library], CHANGES[self.change]
        s = change.s(m, x, k)
        at = At(m, s, s, p, q, n)
        value = None if self.output == "real" else self.tree.value(at)
        in_s = OUTPUTS[self.output][1](m, value, self.tree.slope(at), s)
        if self.mode == "pole":  # Written out, so that the factor x - c is not seen.
            in_x = in_s * change.slope(m, x, k)
            return amplitude * (x * in_x - self.pole(k) * in_x + q)
        return amplitude * in_s * change.slope(m, x, k)

    def pole(self, k):
        """Every k is short enough for this to be exact."""
        return 2 * k - 1.25 + sum(CHANGES[self.change].span) / 2

    def exact(self, a, b, p, q, n, k):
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
                value = sign * self.tree.value(At(ARB, s, side, p, arb(q), int(n)))
                weights = OUTPUTS[self.output][0](s)
                totals = [total + value * w for total, w in zip(totals, weights, strict=False)]
        if self.mode == "pole":
            c = self.pole(arb(k))
            closed = q * abs((b - c) / (a - c)).log()
            totals = [t + closed * (i == 0 or self.output == "array") for i, t in enumerate(totals)]
        return totals

    def exact_slope(self, a, b, p, *rest):
        """By p. It holds the difference quotients on both sides, which agree if it exists."""
        step = arb(2) ** -140
        values = zip(*(self.exact(a, b, p + n * step, *rest) for n in (-1, 0, 1)), strict=True)
        return [((v - u) / step).union((w - v) / step) + arb(0, 1e-35) for u, v, w in values]

    def draw(self, rng, harsh: bool) -> Draw:
        """A `harsh` draw has extreme tolerances, amplitudes and widths, and coinciding inputs."""
        info, size = np.finfo(self.dtype), SIZES.get(self.mode, OWN_SIZE)
        a, b = self._limits(rng, size, harsh)
        p, q, k = (self._spread(rng, size, *span) for span in ((-1, 1), (-1, 1), (0.25, 1)))
        k = np.round(2**14 * k) / 2**14 if self.mode == "pole" else k
        n = rng.integers(1, 5, size, np.int32)
        if self.mode in SIZES:  # One to three inputs are swept.
            fixed = rng.permutation(6)[rng.integers(1, 4) :]
            a, b, p, q, n, k = (x[0] if i in fixed else x for i, x in enumerate((a, b, p, q, n, k)))
            p = p if 2 not in fixed or rng.random() < 0.5 else self._spread(rng, size, -1, 1)
        elif harsh:
            p[:6] = np.round(4 * p[:6]) / 4
            if self.change == "plain":
                a[3:9] = p[3:9]
        extreme = rng.choice([info.tiny, info.tiny / info.eps, 1e-20, 1e20, info.max / 4096])
        amplitude = rng.uniform(-2, 2) * (extreme if harsh and rng.random() < 0.4 else 1)
        a, b, p, q, k, amplitude = (np.asarray(x, self.dtype) for x in (a, b, p, q, k, amplitude))
        return Draw(a, b, p, q, np.asarray(n), k, amplitude, self._options(rng, harsh))

    def _spread(self, rng, size, lo, hi):
        """Members share a proof only if they are close, so those batches may fill a window."""
        reach = (hi - lo) * (min(10 ** rng.uniform(-4, 1), 1) if self.mode in SIZES else 1)
        return lo + rng.uniform(0, hi - lo - reach) + rng.uniform(0, reach, size)

    def _limits(self, rng, size, harsh):
        change = CHANGES[self.change]
        limits = [self._spread(rng, size, *change.span) for _ in range(2)]
        if harsh and self.mode not in SIZES:
            share = np.finfo(self.dtype).eps ** np.maximum(rng.uniform(-1, 1, size), 0)
            limits[1] = limits[0] + share * (limits[1] - limits[0])
        for n, end in enumerate(change.ends):
            if end is not None:
                limits[n] = np.where(
                    (rng.random(size) < 0.8) | (self.mode in SIZES), end, limits[n]
                )
        flipped = rng.random(1 if self.mode in SIZES else size) < 0.2
        return np.where(flipped, limits[::-1], limits)

    def _options(self, rng, harsh):
        options = {"pair": PAIRS[self.pair]()} if self.pair else {}
        if self.mode == "once":
            return options
        eps = float(np.finfo(self.dtype).eps)
        tightest = 0.8 if self.mode in SIZES else 1.1  # Beyond that, nothing is shared.
        options["rtol"] = eps ** (rng.uniform(0.1, tightest) if harsh else 0.55)
        if self.mode in SIZES or (harsh and rng.random() < 0.3):
            options["atol"] = options["rtol"] * 10 ** rng.uniform(-3, 0)
        nodes = len(options["pair"].nodes) if self.pair else 16
        starved = int(nodes * 2 ** rng.integers(0, 7)) if harsh else 100 * nodes
        options["max_evals"] = starved if self.mode == "starved" else 250 * nodes
        return options

    def solve(self, draw: Draw) -> bq.Enclosure:
        options = draw.options | {"check": "proof", "backend": self.backend}
        if self.mode == "points":
            options |= {"points": [draw.p], "max_evals": 2 * options["max_evals"]}
        if self.mode == "pole":
            options["pole"] = self.pole(draw.k)
        if self.mode != "gradient":
            return bq.enclose(self.integrand, *draw[:2], draw[2:-1], **options)
        a, b, *params = (xr.DataArray(x, dims=["member"][: x.ndim]) for x in draw[:-1])
        params = dict(zip(Draw._fields[2:], params, strict=False))
        with warnings.catch_warnings(action="ignore", category=bq.IntegrationWarning):
            options["check"] = "auto"
            ds = bq.integrate(self.integrand, a, b, params, gradient=["p"], **options)
        names = "d_p", *(f"d_p_{name}" for name in bq.Enclosure._fields[1:-1]), "evaluations"
        return bq.Enclosure(*(ds[name].transpose("member", ...).values for name in names))

    def run(self, rng, draws: int) -> tuple[Counter, list[str]]:
        """Counts, and a line for each false bound. One draw in three is not harsh."""
        counts, false = Counter(), []
        for number in range(draws):
            harsh = number % 3 > 0
            draw = self.draw(rng, harsh)
            if not any(np.ndim(x) for x in draw[:-1]):
                continue
            found = bq.Enclosure(*map(np.asarray, self.solve(draw)))
            counts += self._count(draw, found, harsh)
            with ctx.workprec(PRECISION):
                for verdict in self._checks(draw, found):
                    counts["checked"] += 1
                    false += [verdict] if verdict else []
        return counts, false

    def _checks(self, draw: Draw, found: bq.Enclosure):
        """For each proven component of some members, what is false about it, if anything."""
        inputs = np.transpose(np.broadcast_arrays(*draw[:6]))
        members = np.unique(np.r_[: min(CHECKED, len(inputs)), inputs.argmin(0), inputs.argmax(0)])
        fields = [_components(x[members]) for x in (found.lower, found.estimate, found.upper)]
        for x in (found.error, found.guarantee == bq.Guarantee.PROVEN):
            fields.append(
                _components(np.repeat(x[members, None], 1 + (self.output == "complex"), 1))
            )
        truth = self.exact_slope if self.mode == "gradient" else self.exact
        for row, *columns in zip(inputs[members].tolist(), *fields, strict=True):
            for exact, lo, value, hi, error, proven in zip(truth(*row), *columns, strict=True):
                if not proven or not exact.rad() < 1e-30:
                    continue
                exact *= float(draw.amplitude)
                wrong = (
                    not lo <= value <= hi or exact < lo or exact > hi or abs(exact - value) > error
                )
                yield wrong and f"{exact.str(18)} not in [{lo}, {hi}] at {row} {draw[-2:]}"

    def _count(self, draw: Draw, found: bq.Enclosure, harsh: bool) -> Counter:
        def count(flags):
            return int(np.reshape(flags, (len(flags), -1)).all(axis=1).sum())

        proven = found.guarantee == bq.Guarantee.PROVEN
        counts = Counter(integrals=len(proven), proven=count(proven))
        if not harsh:
            # The rounding floor is fair where an integral cancels, so this goes by amplitude too.
            share = 0.1 if self.mode == "once" else 30 * draw.options["rtol"]
            wanted = share * (abs(draw.amplitude) + np.abs(found.estimate))
            counts.update(ordinary=len(proven), tight=count(proven & (found.error <= wanted)))
        return counts


def random_trial(dealer: Dealer, backend: str) -> Trial:
    mode, dtype = dealer.deal(MODES), dealer.deal(("float64", "float64", "float32"))
    finite = mode in ("once", "points", "pole") or dealer.deal((True, False))
    change = dealer.deal(("plain", "plain", "far") if finite else list(CHANGES)[2:])
    output = dealer.deal(("real", "real", "real", *OUTPUTS))
    paired = mode == "once" or (
        finite and mode not in (*SIZES, "pole") and dealer.rng.random() < 0.2
    )
    tree = dealer.tree(dealer.deal((0, 1, 1, 2) if finite else (0, 1)))
    pair = dealer.deal(PAIRS) if paired else None
    return Trial(tree, dtype, mode, change, output, pair, dealer.deal(LIBRARIES), backend)


def _approach(end: float) -> arb:
    return arb(2) ** -4096 if end == 0 else math.copysign(1, end) * arb(2) ** 2048


def _components(field: np.ndarray) -> list[list[float]]:
    parts = np.stack([field.real, field.imag], axis=1) if np.iscomplexobj(field) else field
    return parts.reshape(len(field), -1).tolist()
