"""Every operation's range, majorant, Taylor coefficients and rounding noise, against mpmath."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from batchquad.proof.analysis import bound_outputs
from batchquad.proof.bound import Bound
from batchquad.proof.interval import Interval
from batchquad.proof.majorant import Majorant
from batchquad.proof.ranges import RANGES
from batchquad.proof.taylor import Ball, Taylor
from batchquad.tracing.run import run
from tests.proof.truth import DIGITS, DTYPES, JAX, MPMATH, WIDTH, program_of, some

PIECES = WIDTH
ORDER = 4
KNOTS, HEIGHTS = [-2, -0.5, 0.25, 1, 2.5], [1, -3, 0.125, 4, 2**-20]
_DOMAINS = {
    **dict.fromkeys(("sqrt", "rsqrt", "log"), (0, 6)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)),
    "log1p": (-1, 6),
    "acosh": (1, 6),
}

# Each is (f(library, x, parameter), the range of x). Parameters lie between 1 and 2.
CASES = {
    **{
        name: (lambda m, x, p, name=name: getattr(m, name)(x), _DOMAINS.get(name, (-6, 6)))
        for name in RANGES
    },
    "arithmetic": (lambda m, x, p: (x * p - x**2) / (p + x) - x / p, (-3, 3)),
    "whole powers": (lambda m, x, p: x**5 - (x - p) ** -3, (-3, 3)),
    "cancellation": (lambda m, x, p: ((x + 4096) - 4096) * ((p + 4096) - 4096), (-1, 1)),
    "fixed exponent": (lambda m, x, p: m.power(x, -3 * p), (0, 4)),
    "whole exponent": (lambda m, x, p: m.power(x, m.floor(4 * p) - 6), (-3, 3)),
    "moving exponent": (lambda m, x, p: m.power(x, p * x), (0, 4)),
    "atan2": (lambda m, x, p: m.atan2(x, x * x - p), (-3, 3)),
    "composition": (lambda m, x, p: m.exp(m.sin(p * x * x)) * m.tanh(x * x - p), (-3, 3)),
    "sum": (lambda m, x, p: m.mixture(m.logistic, [-3, 0.5, 2], x * p), (-3, 3)),
    "kinks": (lambda m, x, p: abs(x - p) * m.max(x, -x * x) + m.min(x, p / 2), (-3, 3)),
    "steps": (lambda m, x, p: m.floor(x * p) * x + m.ceil(x) * m.round(x) + m.sign(x - p), (-3, 3)),
    "where": (lambda m, x, p: m.where((x < p) & (x >= -1), x**3, p - x), (-3, 3)),
    "interp": (lambda m, x, p: m.interp(x * p, KNOTS, HEIGHTS) * x, (-3, 3)),
    "lookup": (lambda m, x, p: m.lookup(x * p, KNOTS[1:], HEIGHTS) * x, (-3, 3)),
}


class Trial:
    """Random pieces, from a few rounding errors wide to half the range, and points in each."""

    def __init__(self, name, dtype):
        self.f, (first, last) = CASES[name]
        rng, self.eps = np.random.default_rng(2), float(np.finfo(dtype).eps)
        self.width = np.geomspace(200 * self.eps, (last - first) / 2, PIECES).astype(dtype)
        self.lo = rng.uniform(first, last - self.width).astype(dtype)
        self.hi = self.lo + self.width
        self.p = rng.uniform(1, 2, PIECES).astype(dtype)
        shares = np.array([[0.05], [0.5], [0.95]], dtype)
        self.points = self.lo + shares * self.width
        self.shift = 4 * self.eps * np.abs(self.hi)
        self.program, self.constants = program_of(partial(self.f, JAX), dtype, 0)

    def bound(self, series, tail):
        def on_piece(lo, hi, tail, shift, p):
            x = Bound(Interval(lo, hi), tail, shift, is_open=True)
            (u,) = bound_outputs(self.program, series, x, [p, *self.constants])
            return u.range, u.tail, u.noise, u.undefined.hi

        found = jax.vmap(on_piece)(self.lo, self.hi, tail, self.shift, self.p)
        return jax.tree.map(lambda array: np.asarray(array, float), found)

    def computed(self):
        """At nodes that are misplaced by about as much as the bound was told."""

        def at(x, p):
            return run(self.program, x, p, *self.constants, after=lax.optimization_barrier)[0]

        nodes = self.points + np.array([[0.8], [0], [-0.8]], self.lo.dtype) * self.shift
        return np.asarray(jax.jit(jax.vmap(jax.vmap(at), (0, None)))(nodes, self.p), float)

    def series(self, point, piece, order):
        p, x = mp.mpf(float(self.p[piece])), mp.mpf(float(self.points[point, piece]))
        return mp.taylor(lambda x: self.f(MPMATH, x, p), x, order, chop=False)


@pytest.mark.parametrize("dtype", some(DTYPES, ["float64"]))
@pytest.mark.parametrize("name", CASES)
@mp.workdps(DIGITS)
def test_range_noise_and_majorant(name, dtype):
    trial = Trial(name, dtype)
    radius = np.resize(np.array([1e-3, 0.03, 0.5, 2], dtype), PIECES)
    (lo, hi), tail, noise, undefined = trial.bound(Majorant(), radius)
    assert not undefined.any()
    for (point, n), value in np.ndenumerate(trial.computed()):
        exact, *terms = trial.series(point, n, 8 if point == n % 3 else 0)
        assert lo[n] <= exact <= hi[n] and lo[n] <= value <= hi[n]
        assert abs(exact - value) <= noise[n]
        majorant = sum(abs(term) * float(radius[n]) ** k for k, term in enumerate(terms, 1))
        assert not majorant > tail[n] + mp.mpf(10) ** -40

    size = 1 + np.minimum(np.maximum(-lo, hi), 1e30)
    assert np.isfinite(tail).mean() > 0.4
    assert np.median(noise / size) < 1e4 * trial.eps
    assert np.median((hi - lo) / (size * trial.width)) < 100


@pytest.mark.parametrize("name", CASES)
@mp.workdps(DIGITS)
def test_taylor_coefficients(name):
    trial = Trial(name, "float64")
    _, tail, _, _ = trial.bound(Taylor(ORDER), (Ball(jnp.ones(PIECES), jnp.zeros(PIECES)),))
    lo, hi = np.transpose([ball.interval for ball in tail], (1, 2, 0))
    lo, hi = (np.pad(end, [(0, 0), (0, ORDER - end.shape[1])]) for end in (lo, hi))
    for n in range(PIECES):
        for k, term in enumerate(trial.series(n % 3, n, ORDER)[1:]):
            assert not (term < lo[n, k] - 1e-40 or term > hi[n, k] + 1e-40)
    if name != "sinc":  # Only the size of its derivatives is bounded.
        assert np.median((hi - lo)[: PIECES // 2] / (1 + np.abs(hi[: PIECES // 2]))) < 1e-6
