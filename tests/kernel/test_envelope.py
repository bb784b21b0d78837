"""Envelopes hold each kind of step, all the way to an end."""

import mpmath as mp
import numpy as np
import pytest

from batchquad.kernel import envelope, growth
from batchquad.kernel.bound import Bound
from batchquad.kernel.functions import expanded
from batchquad.kernel.interval import Interval
from batchquad.tracing import graph
from batchquad.tracing.graph import apply, select
from tests.kernel.cases import DTYPES, P, X, engine, exactly

PARAMETERS = [-2.75, -1.0, -0.3, 0.0, 0.3, 1.0, 2.75]
STARTS = [2.0**-20, 0.3, 1.0, 7.0, 3e3]


def call(name):
    return lambda *args: apply(name, *args)


exp, log, sqrt, power = map(call, ("exp", "log", "sqrt", "pow"))
NODES = {
    "product and quotient": P * X**3 / (1 + X),
    "root": sqrt(X + P * P),
    "power": power(X, P),
    "varying power": power(1 + X, -X * P),
    "logarithm": log(X) * P,
    "logarithm of a sum": log(2 + exp(P * X)),
    "terms that lead in turn": X**2 + P * X + 1,
    "terms that cancel": (X + P) - X,
    "terms of like size": X - 0.995 * X + P * X,
    "exponential": exp(P * X),
    "exponential of a square": exp(P * X - (X - P) ** 2),
    "exponential of a squared logarithm": exp(-((log(X) - P) ** 2)),
    "exponential of a quotient": exp(-P / X) / X,
    "exponential of an exponential": exp(X - exp(P * X)),
    "exponentials that cancel": exp(X) / (1 + exp(X)) ** 2,
    "two rates": exp(P * sqrt(X) - X / 3),
    "select": select(apply("lt", X, 2), X * P, 1 / X),
    "exponential of a select": exp(P * select(apply("lt", X, 2), log(X), -0.5 * log(X + 1))),
    "exponential of a max": exp(apply("max", P * log(X), -X / 3)),
    "exponential of a min": exp(apply("min", P * log(X), 1 - X)),
    "leading powers that cancel": 1 - X / sqrt(X**2 + P * X + 3),
    "limits that cancel": apply("atan", P * X) - apply("atan", X + 1),
    "max": apply("max", X * P, 1 / X),
    "min": apply("min", X * P, apply("abs", 1 - X)),
    **{
        name: apply(name, P * X)
        for name in ("sin", "expm1", "log1p", "tanh", "sinh", "cosh", "atan", "asinh", "erf")
    },
}


def towards(end, dtype):
    """Envelopes for each start and parameter, as x = start exp(+-s)."""
    m = engine(dtype)
    start, p = (x.reshape(1, -1) for x in np.meshgrid(m.array(STARTS), m.array(PARAMETERS)))
    slope = m.array([[1], [-1]]) * (1 if end else -1)
    size = growth.of_size(m, Interval(start, start))._replace(p=slope)
    span = Interval(start, start + end) if end else Interval(0 * start, start)
    known = {X: Bound(span), P: Bound(Interval(p, p))}
    return m, envelope.Envelopes(m, known, {X: size}), start[0].tolist(), p[0].tolist()


def assert_holds(node, truth, end, dtype):
    with np.errstate(all="ignore"):
        _, found, starts, parameters = towards(end, dtype)
        size, bound = found.size(node), found.bounds[node]
    size = np.array([np.broadcast_to(x, (2, len(starts))) for x in size], float)
    span = np.array([np.broadcast_to(x, (1, len(starts)))[0] for x in bound.range], float)
    assert np.mean(size[0, 0] < np.inf) > 0.25
    with mp.workprec(200):
        for row, (start, p) in enumerate(zip(starts, parameters, strict=True)):
            for s in (0, 0.5, 3) if truth is NODES["exponential of an exponential"] else (0, 1, 30):
                if truth is NODES["exponential of an exponential"] and start > 10:
                    continue
                value = exactly(truth, {X: start * mp.exp(s if end else -s), P: p})
                if mp.isnan(value):
                    continue
                assert span[0, row] <= value <= span[1, row], (start, p, s)
                for sign, (a, slope, k, q) in zip((1, -1), size[..., row].T.tolist(), strict=True):
                    limit = a + mp.mpf(slope) * s + k * mp.expm1(mp.mpf(q) * s)
                    assert a == np.inf or sign * mp.log(abs(value)) <= limit, (start, p, s, sign)


@pytest.mark.parametrize("end", [0, np.inf])
@pytest.mark.parametrize("name", NODES)
def test_size_and_range(name, end):
    for dtype in DTYPES:
        assert_holds(expanded([NODES[name]])[0], NODES[name], end, dtype)


@pytest.mark.parametrize("end", [0, np.inf])
def test_a_sum_over_an_axis(end):
    terms = [P * X, exp(-X), 1 / X]
    assert_holds(graph.total(graph.stack(terms), [0]), sum(terms), end, np.float64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("end", [0, np.inf])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_integral_of_a_power_and_its_divergence(sign, end, dtype):
    """In s, the integrand of x^(p - 1) is x^p."""
    with np.errstate(all="ignore"):
        m, found, starts, parameters = towards(end, dtype)
        node = sign * power(X, P)
        (lo, hi), diverges = envelope.integral(m, found.size(node), found.bounds[node].range)
    for row, (start, p) in enumerate(zip(starts, parameters, strict=True)):
        converges = p < 0 if end else p > 0
        assert diverges[0, row] != converges
        if converges:
            with mp.workdps(40):
                exact = sign * mp.mpf(start) ** p / abs(p)
                assert float(lo[0, row]) <= exact <= float(hi[0, row])
            assert hi[0, row] - lo[0, row] < 1e4 * m.eps * abs(exact)
