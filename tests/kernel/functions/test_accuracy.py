"""Each elementary function's row of accuracy, over its whole domain, with a factor 2 to spare."""

import jax
import numpy as np
import pytest
from flint import arb, ctx

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel.check import exact_function
from batchquad.kernel.functions import circular, elementary, erf, hyperbolic
from batchquad.kernel.interval import point
from batchquad.kernel.ranges import allowance
from tests.kernel.truth import DTYPES, awkward_numbers

RECORDS = [
    g
    for module in (elementary, circular, hyperbolic, erf)
    for g in module.RECORDS
    if not g.expansion
]


def arguments_of(g, rng, dtype, count):
    info = np.finfo(dtype)
    near_ends = np.log(info.max) * rng.uniform(-1.02, 1.02, count // 8)
    near_waves = np.pi / 2 * rng.integers(1, 10**5, count // 16)
    near_one = rng.choice([-1, 1], count // 16) + rng.normal(size=count // 16) ** 5 / 100
    others = [near_ends, near_waves, near_one, rng.uniform(-1, 1, count // 4)]
    u = np.concatenate([awkward_numbers(rng, dtype, count), *others]).astype(dtype)
    u = np.where(
        abs(u) < info.tiny, 0, u
    )  # An input that XLA would flush is a range to begin with.
    if g.name == "exprel":  # It overflows with expm1, for which its range allows.
        u = np.minimum(u, np.log(info.max) - dtype(0.1))
    return [u, rng.permutation(u)] if g.name in ("pow", "atan2") else [u]


def worst_share(m, g, arguments):
    """The largest error as a share of the allowance, and the arguments that have it."""
    with np.errstate(all="ignore"):
        values, (steps, slack) = m.run_now(
            lambda u: (g.value(m, *u), allowance(m, g, [point(each) for each in u])), arguments
        )
    assert values.dtype == m.dtype
    assert not ((values < g.limits[0]) | (values > g.limits[1])).any()
    worst, columns = (0.0, []), [values, steps * m.eps, slack, *arguments]
    rows = zip(*(column.tolist() for column in np.broadcast_arrays(*columns)), strict=True)
    with ctx.workprec(200):
        for value, relative, absolute, *numbers in rows:
            true = exact_function(g)(*map(arb, numbers))
            if not true.is_finite() or true.rel_accuracy_bits() < 70:
                continue
            if np.isinf(value):  # Only what is too large, or nearly so, may overflow.
                assert true * np.sign(value) * (1 + relative) > m.largest, numbers
            else:
                share = float(abs(true - value) / (abs(true) * relative + absolute))
                worst = max(worst, (np.inf if np.isnan(share) else share, numbers))
    return worst


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("engine", [NumPyEngine, pytest.param(JaxEngine, marks=pytest.mark.slow)])
@pytest.mark.parametrize("g", RECORDS, ids=lambda g: g.name)
def test_errors_are_under_half_the_allowance(g, engine, dtype, rng):
    count = 6000 if engine is JaxEngine else 1500
    with jax.enable_x64():
        share, place = worst_share(engine(dtype), g, arguments_of(g, rng, dtype, count))
    assert share <= 0.5, place


@pytest.mark.parametrize("g", RECORDS, ids=lambda g: g.name)
def test_nan_is_passed_on_and_limits_are_taken(g):
    m, others = NumPyEngine(np.float64), [np.full(3, 1.5)] * (g.name in ("pow", "atan2"))
    with np.errstate(all="ignore"):
        undefined, *at_ends = g.value(m, np.array([np.nan, np.inf, -np.inf]), *others)
        far = g.value(m, np.array([1e300, -1e300, 0]), *others)[:2]
    assert np.isnan(undefined)
    if g.has_limits:
        is_finite = ~np.isinf(at_ends)
        np.testing.assert_allclose(np.array(at_ends)[is_finite], far[is_finite], atol=1e-299)
        assert (abs(far[~is_finite]) > 600).all()
