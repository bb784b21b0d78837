"""Every claim in the records of special functions, against Arb.

Set SPECIAL_DRAWS for a longer run, and SPECIAL_SEED for other points.
"""

import os

import jax
import numpy as np
import pytest
import scipy.special
from flint import ctx, fmpq_series

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.evaluate import evaluate, steps
from batchquad.kernel.functions import ALIASES, FUNCTIONS, expanded
from batchquad.kernel.ranges import allowance, range_of
from batchquad.tracing.graph import Obstacle, apply, constant, operand
from tests.special.truth import EXACT, ball

DRAWS = int(os.environ.get("SPECIAL_DRAWS", "60"))
SEED = int(os.environ.get("SPECIAL_SEED", "0"))


def even(lo, hi):
    return lambda rng, dtype: rng.uniform(lo, hi)


def powers(lo=-np.inf, hi=np.inf):
    """Spread over these powers of ten, as far as normal floats go."""

    def draw(rng, dtype):
        reach = -np.log10(float(np.finfo(dtype).tiny))
        return 10 ** rng.uniform(max(lo, -reach), min(hi, reach))

    return draw


def mixed(*kinds):
    return lambda rng, dtype: kinds[rng.integers(len(kinds))](rng, dtype)


def mapped(function, kind):
    return lambda rng, dtype: function(kind(rng, dtype))


POSITIVE = mixed(powers(), powers(-8, 8), powers(-2, 3), even(0, 4), even(0, 50))
REAL = mixed(POSITIVE, mapped(np.negative, POSITIVE))
NEAR_ONE = mapped(lambda x: 1 - x, powers(-16, 0))
UNIT = mixed(powers(hi=0), even(0, 1), even(0, 1), NEAR_ONE)
WHOLE = mapped(np.floor, mixed(even(0, 4), even(0, 30), even(0, 201)))
ORDER = mixed(even(-1, 1), even(0, 4), even(0, 30), even(0, 200), WHOLE, powers(-9, 0))
ORDER = mixed(ORDER, ORDER, ORDER, mapped(np.negative, WHOLE), mapped(np.negative, NEAR_ONE))
BESIDE_ORDER = mixed(POSITIVE, POSITIVE, even(0, 300), powers(2, 5))
SHAPE = mixed(powers(-12, 0), even(0, 5), powers(0, 4), mapped(np.ceil, even(0, 4)))
GAMMA = mixed(POSITIVE, POSITIVE, even(-4, 0), even(-150, 0), mapped(np.negative, powers(hi=0)))
GAMMA = mixed(GAMMA, GAMMA, GAMMA, mapped(lambda x: x - 3, NEAR_ONE))


def apart(*kinds):
    return lambda rng, dtype: [kind(rng, dtype) for kind in kinds]


def gamma_arguments(rng, dtype):
    a = SHAPE(rng, dtype)
    bulk = mapped(lambda t: abs(a + t * (1 + a**0.5)), even(-8, 8))
    return a, mixed(POSITIVE, bulk, even(0, 3 * a))(rng, dtype)


def beta_arguments(rng, dtype):
    a, b = SHAPE(rng, dtype), SHAPE(rng, dtype)
    bulk = mapped(lambda t: scipy.special.expit(np.log(a / b) + t), even(-1, 1))
    return a, b, mixed(UNIT, UNIT, bulk)(rng, dtype)


CASES = {
    **{name: (EXACT[name], apart(REAL)) for name in ("j0", "j1", "dawsn", "si")},
    **{name: (EXACT[name], apart(POSITIVE)) for name in ("y0", "y1", "k0e", "k1e", "ci")},
    **{name: (EXACT[name], apart(GAMMA)) for name in ("gammaln", "digamma")},
    **{name: (EXACT[name], gamma_arguments) for name in ("gammainc", "gammaincc")},
    "incomplete_beta": (EXACT["betainc"], beta_arguments),
    "polygamma_size": (
        FUNCTIONS["polygamma_size"].exact,
        apart(mapped(np.ceil, even(0, 4)), POSITIVE),
    ),
    "bessel_j": (EXACT["jv"], apart(ORDER, BESIDE_ORDER)),
    "spherical_bessel": (EXACT["spherical_jn"], apart(WHOLE, mixed(BESIDE_ORDER, REAL))),
    "scaled_i0": (EXACT["i0e"], apart(POSITIVE)),
    "scaled_i1": (EXACT["i1e"], apart(POSITIVE)),
    "scaled_i": (EXACT["ive"], apart(ORDER, BESIDE_ORDER)),
    "scaled_k": (EXACT["kve"], apart(ORDER, BESIDE_ORDER)),
    "erfcx": (EXACT["erfcx"], apart(mixed(POSITIVE, even(-27, 0), even(-3, 3)))),
    "normal_quantile": (EXACT["ndtri"], apart(UNIT)),
    "central_erfinv": (EXACT["erfinv"], apart(mixed(UNIT, mapped(np.negative, UNIT)))),
    "expi": (
        EXACT["expi"],
        apart(mixed(powers(hi=0), even(-750, 750), even(-50, 50), even(-4, 4))),
    ),
    "exponential_integral": (EXACT["expn"], apart(WHOLE, mixed(POSITIVE, even(0, 750)))),
    "ellipkm1": (EXACT["ellipkm1"], apart(POSITIVE)),
    "ellipem1": (lambda p: EXACT["ellipe"](1 - p), apart(POSITIVE)),
}
WHOLE_ORDERS = ("polygamma_size", "spherical_bessel", "exponential_integral")


def exact(name, *args):
    """A ball, or None at a pole and where Arb gives up."""
    try:
        return ball(CASES[name][0], *args)
    except ArithmeticError:
        return None


def drawn(name, rng, dtype, count):
    """Arguments as [argument, row]."""
    args = np.array([CASES[name][1](rng, dtype) for _ in range(count)], dtype).T
    return np.where(abs(args) < np.finfo(dtype).tiny, 0, args)


def analysed(m, nodes, lo, hi, radii):
    """The bounds of nodes on operands, with one lane besides rounding."""

    def run(lo, hi, radii):
        known = {
            operand(k): Bound(iv.Interval(lo[k][None], hi[k][None]), m.xp.stack([0 * r, r]))
            for k, r in enumerate(radii)
        }
        bounds = Lanes(m, 1, of_parameters=True).analyse(expanded(nodes), known)
        return [w.arrays() for w in bounds]

    with np.errstate(all="ignore"):
        found = run(lo, hi, radii)
    shape = (2, lo.shape[1])
    return [[x if x is None else np.broadcast_to(x, shape) for x in w] for w in found]


def node_of(name, count):
    return apply(name, *map(operand, range(count)))


def boxes(name, rng, dtype):
    """Points, intervals about them from none to wide, and radii from none to large."""
    at = drawn(name, rng, dtype, DRAWS)

    def step():
        scale = np.where(rng.random(at.shape) < 0.6, abs(at), 1) * (rng.random(at.shape) < 0.7)
        sizes = scale * np.where(rng.random(at.shape) < 0.6, 1, 10 ** rng.uniform(-6, 1, at.shape))
        sizes[:-1] *= (name not in WHOLE_ORDERS) * rng.choice([0, 0.02, 0.3], DRAWS)
        return sizes * rng.random(at.shape)

    with np.errstate(over="ignore"):
        parts = [part.astype(dtype) for part in (at - step(), at + step(), step())]
    limits = np.finfo(dtype)
    lo, hi, radii = (
        np.where(abs(x) < limits.tiny, 0, x.clip(limits.min, limits.max)) for x in parts
    )
    if name in WHOLE_ORDERS:
        hi[0] += rng.choice([0, 0, 3], DRAWS)
    return at, lo, hi, radii


def engines(*quick):
    slow = pytest.mark.slow
    every = {"numpy64": NumPyEngine(np.float64), "numpy32": NumPyEngine(np.float32)}
    every |= {"jax64": JaxEngine(np.float64), "jax32": JaxEngine(np.float32)}
    return [pytest.param(m, id=key, marks=() if key in quick else slow) for key, m in every.items()]


def test_every_special_record_has_a_case():
    modules = (
        "bessel",
        "modified_bessel",
        "gamma",
        "incomplete",
        "normal",
        "exponential_integrals",
        "elliptic",
    )
    records = [
        g
        for module in modules
        for g in __import__(f"batchquad.kernel.functions.{module}", fromlist=["RECORDS"]).RECORDS
    ]
    assert {g.name for g in records if g.expansion is None} == {*CASES, "gammasgn"}


@pytest.mark.parametrize("m", engines("numpy64", "numpy32"))
@pytest.mark.parametrize("name", CASES)
def test_values_err_by_half_their_allowance_at_most(name, m):
    g, args = FUNCTIONS[name], drawn(name, np.random.default_rng(SEED), m.dtype, 2 * DRAWS)
    with np.errstate(all="ignore"), jax.enable_x64():
        value = np.asarray(g.value(m, *args))
        # The allowance is plain arithmetic, which need not be compiled.
        plain = NumPyEngine(m.dtype)
        plain.name = m.name
        points = [iv.point(arg) for arg in args]
        epsilons, slack, _ = np.broadcast_arrays(*allowance(plain, g, points), value)
        outside = g.outside(plain, *points)[0] if g.outside else np.zeros(value.shape, bool)
    assert value.dtype == m.dtype
    shares = {}
    for row in np.flatnonzero(~outside):
        truth = exact(name, *args[:, row])
        if truth is not None and abs(truth) < m.largest**0.85:
            allowed = float(epsilons[row]) * m.eps * abs(float(truth)) + float(slack[row])
            share = np.nan_to_num(abs(float(truth - float(value[row]))) / allowed, nan=np.inf)
            shares[tuple(args[:, row].tolist())] = share * (allowed < np.inf)
    assert len(shares) > DRAWS / 2
    worst = max(shares, key=shares.get)
    assert shares[worst] <= 0.5, worst


@pytest.mark.parametrize("m", engines("numpy64")[:2])
@pytest.mark.parametrize("name", CASES)
def test_ranges_hold_the_function_and_drifts_its_complex_steps(name, m):
    rng = np.random.default_rng(SEED + 1)
    at, lo, hi, radii = boxes(name, rng, m.dtype)
    node = node_of(name, len(at))
    (least, most, drift, relative, doubtful, *_), _ = analysed(m, [node, 1 / node], lo, hi, radii)
    bounded = 0
    for row in np.flatnonzero(~doubtful[0]):
        for _ in range(3):
            point = np.choose(rng.integers(3, size=len(at)), [x[:, row] for x in (at, lo, hi)])
            case = point, lo[:, row], hi[:, row], radii[:, row]
            if (truth := exact(name, *point)) is None:
                continue
            assert not (truth < float(least[0, row]) or truth > float(most[0, row])), case
            if not (drift[1, row] < np.inf or relative[1, row] < np.inf):
                continue
            turns = np.where(
                rng.random(len(at)) < 0.5, rng.integers(4, size=len(at)) / 4, rng.random()
            )
            moved = point + radii[:, row].astype(float) * 0.999 * np.exp(2j * np.pi * turns)
            moved = np.where(abs(moved - point) <= radii[:, row], moved, point)
            if (there := exact(name, *map(complex, moved))) is None:
                continue
            bounded += 1
            with ctx.workprec(128):
                assert not abs(there - truth) > float(drift[1, row]) + abs(truth) * 2.0**-60, case
                assert not abs((there / truth).log()) > float(relative[1, row]) + 2.0**-60, case
    assert bounded > DRAWS / 3


@pytest.mark.parametrize("name", CASES)
def test_narrow_intervals_have_narrow_ranges_and_small_drifts(name):
    count = len(drawn(name, np.random.default_rng(0), np.float64, 1))
    lo = np.array([[3.0], [2.0], [0.7]])[-count:]
    hi, radii = lo.copy(), 0 * lo
    hi[-1] += 1e-9
    radii[-1] = 1e-9
    ((least, most, drift, *_),) = analysed(
        NumPyEngine(np.float64), [node_of(name, count)], lo, hi, radii
    )
    assert most[0, 0] - least[0, 0] < 3e-8
    assert drift[0, 0] < 1e-10
    assert drift[1, 0] < 3e-8


@pytest.mark.parametrize("name", [name for name in CASES if FUNCTIONS[name].forms])
def test_forms_hold_the_function(name):
    at, lo, hi, _ = boxes(name, np.random.default_rng(SEED + 2), np.float64)
    forms = FUNCTIONS[name].forms(*map(operand, range(len(at))))
    found = analysed_ranges(forms, lo, hi)
    bounded = 0
    for row in range(DRAWS):
        if (truth := exact(name, *at[:, row])) is not None:
            for least, most, doubtful in found:
                if not doubtful[row]:
                    assert not (truth < least[row] or truth > most[row]), (at[:, row], truth)
                    bounded += np.isfinite(least[row]) and np.isfinite(most[row])
    assert bounded > DRAWS / 20


def analysed_ranges(nodes, lo, hi):
    m, nodes = NumPyEngine(np.float64), expanded(nodes)
    bounds = {operand(k): Bound(iv.Interval(lo[k][None], hi[k][None])) for k in range(len(lo))}
    with np.errstate(all="ignore"):
        for node, _ in steps(nodes, set(bounds)):
            bounds[node] = range_of(m, node, [bounds[arg] for arg in node.args])
    found = [(*bounds[node].range, bounds[node].doubtful) for node in nodes]
    return [[np.broadcast_to(x, (1, lo.shape[1]))[0] for x in w] for w in found]


def computed(nodes, *args):
    known = {operand(k): np.asarray(arg, float) for k, arg in enumerate(args)}
    return evaluate(NumPyEngine(np.float64), nodes, known, 1)


@pytest.mark.parametrize("name", [name for name in CASES if FUNCTIONS[name].derivative])
def test_derivatives_are_those_of_the_function(name):
    count = len(drawn(name, np.random.default_rng(0), np.float64, 1))
    *orders, u = [[2.5] * 3, [2, 1, 3] if name in WHOLE_ORDERS else [0.3, 1, 3], [0.1, 0.5, 0.8]][
        -count:
    ]
    node = node_of(name, count)
    (found,) = computed(FUNCTIONS[name].derivative(node, *node.args)[-1:], *orders, u)
    rise = [computed([node], *orders, np.add(u, step))[0] for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(found, (rise[0] - rise[1]) / 2e-6, rtol=1e-7)


POINTS = np.array([-30.5, -3.5, -2.5, -1.5, -0.9, -0.3, 1e-5, 0.3, 0.9, 2.5, 30.5, np.nan])


@pytest.mark.parametrize(
    "name",
    "k0 k1 i0 i1 i0e i1e gamma ndtr log_ndtr exp1 sici ellipk ellipe gammasgn ndtri erfinv".split(),  # noqa: SIM905
)
def test_expansions_are_scipys_functions(name):
    nodes = ALIASES[f"scipy.special.{name}"](operand(0))
    found = computed(nodes if name == "sici" else [nodes], POINTS)
    np.testing.assert_allclose(np.squeeze(found), getattr(scipy.special, name)(POINTS), rtol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["jv", "iv", "ive", "kv", "kve", "spherical_jn", "expn", "xlogy", "xlog1py", "betaln", "beta"],
)
@pytest.mark.parametrize("order", [-3, -2.25, -1, -0.25, 0, 0.5, 1, 2, 3, 4.25])
def test_expansions_with_an_order_are_scipys_functions(name, order):
    if name in ("spherical_jn", "expn"):
        order = int(abs(order))
    if name in ("beta", "betaln"):
        order += 0.125
    expected = getattr(scipy.special, name)(order, POINTS)
    for v in (constant(order), operand(1)):
        (found,) = computed([ALIASES[f"scipy.special.{name}"](v, operand(0))], POINTS, [order])
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["jv", "iv", "kv", "spherical_jn", "expn"])
def test_an_order_that_was_not_measured_is_named_or_left_in_doubt(name):
    with pytest.raises(Obstacle, match=f"{name} of order 500"):
        ALIASES[f"scipy.special.{name}"](constant(500), operand(0))
    node, at = ALIASES[f"scipy.special.{name}"](operand(1), operand(0)), np.array([[600.0], [500]])
    assert analysed_ranges([node], at, at)[0][2].all()


@pytest.mark.parametrize(("name", "order", "u"), [("iv", -1.5, 0.5), ("polygamma", 2, -0.3)])
def test_no_sign_is_claimed_where_a_function_was_not_measured(name, order, u):
    v, at = operand(1) if name == "iv" else constant(order), np.array([[u], [order]])
    node = ALIASES[f"scipy.special.{name}"](v, operand(0))
    ((least, most, _),), expected = (
        analysed_ranges([node], at, at),
        getattr(scipy.special, name)(order, u),
    )
    assert least <= expected <= most
    assert computed([node], *at)[0] == pytest.approx(float(expected))


@pytest.mark.parametrize("name", CASES)
def test_ranges_hold_the_function_at_subnormal_arguments(name):
    count = len(drawn(name, np.random.default_rng(0), np.float64, 1))
    orders = [1, 2, 1, 3] if name in WHOLE_ORDERS else [0.01, 0.3, 1, 0]
    at = np.array([[2.0] * 4, orders, [5e-324, 1.5e-323, 3.3e-319, 1e-310]])[-count:]
    ((least, most, doubtful),) = analysed_ranges([node_of(name, count)], at, at)
    for row in np.flatnonzero(~doubtful):
        truth = exact(name, *at[:, row])
        assert not (truth < least[row] or truth > most[row]), at[:, row]


def test_the_sign_of_gamma_is_known_only_between_poles():
    lo, hi = np.array([[0, -0.9, -1.9, -1.1, -0.1]]), np.array([[9, -0.1, -1.1, -0.9, 0.1]])
    ((least, most, doubtful),) = analysed_ranges([node_of("gammasgn", 1)], lo, hi)
    np.testing.assert_allclose([least, most], [[1, -1, 1, -1, -1], [1, -1, 1, 1, 1]])
    assert doubtful.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("name", [name for name in CASES if FUNCTIONS[name].slope_at_zero])
def test_near_zero_the_logarithm_of_the_quotient_has_a_slope_below_one(name):
    function = CASES[name][0]
    assert float(ball(function, 1e-20)) / 1e-20 == pytest.approx(FUNCTIONS[name].slope_at_zero)
    for z in 0.5 * np.exp(2j * np.pi * np.arange(24) / 24):  # The maximum is on the circle.
        here, there = (complex(ball(function, w)) / w for w in (z, z + 1e-7))
        assert abs(there / here - 1) < 1e-7


@pytest.mark.parametrize("name", [name for name in CASES if FUNCTIONS[name].series])
def test_series_sum_to_the_function(name):
    series = FUNCTIONS[name].series
    terms = series(fmpq_series([0, 1], prec=10)).coeffs()
    total = sum(float(term) * 0.05**k for k, term in enumerate(terms))
    assert total == pytest.approx(float(exact(name, 0.05)), rel=1e-14)
    with pytest.raises(ValueError, match="only about 0"):
        series(fmpq_series([1, 1]))
