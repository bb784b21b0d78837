"""Every claim in the records of the elementary functions, against Arb and SciPy."""

from itertools import pairwise

import jax
import numpy as np
import pytest
import scipy.special
from flint import acb, arb, ctx, fmpq, fmpq_series

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import (
    ALIASES,
    circular,
    derived,
    elementary,
    erf,
    expanded,
    hyperbolic,
)
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, apply
from tests.kernel import truth
from tests.kernel.truth import DTYPES, X, Y, assert_contract, ends, formula, on, on_disc, value_at

ALL = [g for module in (elementary, circular, hyperbolic, erf, derived) for g in module.RECORDS]
COMPUTED = [g for g in ALL if not g.expansion]
POINTS = [-7.5, -2.25, -0.625, -1e-3, 1e-9, 0.375, 0.875, 1.5, 6.0]


def having(field):
    return pytest.mark.parametrize("g", [g for g in ALL if getattr(g, field)], ids=lambda g: g.name)


def arguments(g, u=X):
    return (u, Y) if g.name in ("pow", "atan2") else (u,)


def assert_equal_where_defined(node, expected, points=POINTS, y=1.75):
    """And somewhere it is defined."""
    pairs = [[value_at(each, x, y) for each in expanded([node, expected])] for x in points]
    gaps = [abs(u - v) for u, v in pairs if u.is_finite() and v.is_finite()]
    assert gaps
    assert all(gap < 1e-40 for gap in gaps)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("g", COMPUTED, ids=lambda g: g.name)
def test_range_rounding_and_discs(g, dtype, rng):
    assert assert_contract(apply(g.name, *arguments(g)), dtype, rng) > 0.2


@pytest.mark.parametrize("g", [g for g in COMPUTED if g.name != "sqrt"], ids=lambda g: g.name)
def test_bounds_from_the_relative_drift_of_the_argument(g, rng):
    assert_contract(apply(g.name, *arguments(g, formula("y * exp(x)"))), np.float64, rng)


@pytest.mark.parametrize(
    "text", ["pow(x, floor(y))", "pow(2, x)", "pow(x, 2.5)", "atan2(y * exp(x), exp(-x))"]
)
def test_functions_of_two_arguments(text, rng):
    assert assert_contract(formula(text), np.float64, rng) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_bounds_hold_when_compiled(dtype, rng):
    with jax.enable_x64():
        for text in ("atan2(sinc(x), cosh(y))", "erfc(x) * logistic(y) + tanh(x) / exprel(y)"):
            assert_contract(formula(text), dtype, rng, m=JaxEngine(dtype))


@pytest.mark.parametrize("g", COMPUTED, ids=lambda g: g.name)
@pytest.mark.parametrize("x", [0.25, 1.0, 5.0])
def test_small_discs_are_bounded_within_a_small_factor(g, x):
    node, radius = apply(g.name, *arguments(g)), 2.0**-10
    found = on(node, (x, x), radius, y=(1.5, 1.5))
    value = value_at(node, x, 1.5)
    change = float(abs(value_at(node, x + radius, 1.5) - value))
    np.testing.assert_allclose(ends(found), float(value), rtol=1e-13)
    assert change <= on_disc(found.drift) <= 7 * change


@pytest.mark.parametrize(
    ("text", "x", "radius", "most"),
    [
        ("cosh(x)", (30, 600), 20, 20.1),
        ("sinh(x)", (-600, -30), 20, 20.1),
        ("logistic(x)", (-600, -30), 20, 20.1),
        ("logistic(x)", (-600, 600), 1, 1.2),
        ("log_logistic(x)", (30, 600), 20, 20.1),
        ("exprel(x)", (0, 600), 1, 1.2),
        ("erfc(x)", (10, 20), 1, 41.2),
        ("atan2(exp(x), 1)", (-600, -30), 5, 5.1),
    ],
)
def test_growth_and_decay_keep_a_relative_bound(text, x, radius, most):
    assert on_disc(on(formula(text), x, radius).relative) < most


@pytest.mark.parametrize(
    ("text", "x", "radius"),
    [
        ("tanh(x)", 0, 1.58),
        ("logistic(x)", 0, 3.15),
        ("log_logistic(x)", 0, 3.15),
        ("atan(x)", 1, 1.42),
        ("asinh(x)", 0, 1),
        ("log(x)", 2, 2),
        ("log1p(x)", 0, 1),
        ("sqrt(x)", 2, 2),
        ("atan2(x, -1)", 0, 1e-9),
        ("atan2(x, 1)", 0, 1),
    ],
)
def test_a_disc_that_reaches_a_singularity_has_no_bound(text, x, radius):
    assert not on_disc(on(formula(text), (x, x), radius).drift) < np.inf


def test_a_negative_base_has_its_powers_at_the_whole_exponents_in_a_range():
    found = on(formula("pow(x, y)"), (-2, -2), y=(1.9, 3.1))
    assert ends(found)[0] <= -8
    assert ends(found)[1] >= 4
    assert found.doubtful.all()
    assert on(formula("pow(x, y)"), (-2, -2), y=(2.1, 2.9)).undefined.all()


def test_the_angle_on_the_cut_may_have_either_sign():
    lo, hi = ends(on(formula("atan2(x, y)"), (0, 1), y=(-1, -1)))
    assert lo < -np.pi < np.pi < hi


@having("derivative")
def test_derivatives(g):
    node, step = apply(g.name, *arguments(g)), 1e-30
    for leaf, partial in zip((X, Y), expanded(g.derivative(node, *node.args)), strict=False):
        for x in (x for x in POINTS if value_at(node, x, 1.75).is_finite()):
            with ctx.workprec(truth.PRECISION):
                moved = {X: 0, Y: 0, leaf: step}
                value, other = truth.exact(graph.in_order([node]), {X: x, Y: 1.75}, moved)
                assert abs((other - value) / step / value_at(partial, x, 1.75) - 1) < 1e-15


@having("forms")
def test_forms_are_equal_to_the_function(g):
    node = apply(g.name, *arguments(g))
    for form in expanded(g.forms(*node.args)):
        if all(step.op != "factor" for step in graph.in_order([form])):
            assert_equal_where_defined(form, node)
            continue
        for lo, hi in pairwise(POINTS):
            for span in ((lo, lo), (lo, hi)):
                least, most = factor_range(form, span)
                for x in span:
                    rest = graph.rewrite(
                        [form], lambda old, new: ONE if old.op == "factor" else new
                    )
                    ratio = value_at(node, x, 1.75) / value_at(rest[0], x, 1.75)
                    assert not (ratio < least or ratio > most)
        least, most = factor_range(form, (6.0, 7.0))
        assert 0 < least < most < 20 * least


def factor_range(form, span):
    (factor,) = (step for step in graph.in_order([form]) if step.op == "factor")
    spans = {X: span, Y: (1.75, 1.75)}
    args = (truth.Interval(*np.array(spans[u]).reshape(2, 1)) for u in factor.args)
    with np.errstate(all="ignore"):
        return (end.item() for end in factor.detail(NumPyEngine(np.float64), *args))


@having("inverse")
def test_inverses_and_differences(g):
    node, levels = (
        apply(g.name, *arguments(g)),
        [ZERO, ONE, *map(graph.constant, (-1, 0.5, 1.25, 3))],
    )
    checked = 0
    for level in (*levels, apply(g.name, *arguments(g, Y))):
        for root in expanded(g.inverse(level, *node.args)):
            if value_at(root, 0, 1.75).is_finite():
                at_root = apply(g.name, *arguments(g, root))
                assert_equal_where_defined(at_root, level, [0])
                difference = g.difference(root, X - root, *node.args)
                assert_equal_where_defined(difference, node - level)
                checked += 1
    assert checked >= 2


@having("series")
def test_series(g):
    start = 1 if g.name == "log" else fmpq(9, 4) if g.name == "sqrt" else 0
    series = g.series(fmpq_series([start, 1]))
    with ctx.workprec(200):
        total = sum(arb(series[k]) * arb(2) ** (-10 * k) for k in range(9))
        assert abs(total - value_at(apply(g.name, X), float(start) + 2.0**-10)) < 2.0**-88
    with pytest.raises(ValueError, match="constant term"):
        g.series(fmpq_series([2, 1]))


@having("minus")
def test_complements(g):
    for level, minus in g.minus.items():
        assert_equal_where_defined(minus(X), apply(g.name, X) - level)


@having("between")
def test_differences_of_two_values(g):
    assert_equal_where_defined(g.between(X, Y, X - Y), apply(g.name, X) - apply(g.name, Y))


@having("over_argument")
def test_quotients_by_the_argument(g):
    assert_equal_where_defined(g.over_argument(X), apply(g.name, X) / X)
    assert value_at(g.over_argument(X), 0) == 1


@having("slope_at_zero")
def test_the_slope_at_zero(g):
    function, step = getattr(acb, g.name), arb(2) ** -60
    with ctx.workprec(200):
        assert abs(function(acb(step)) / step - g.slope_at_zero) < 2e-16
        for z in map(acb, (0.5 * np.exp(2j * np.pi * np.arange(32) / 32)).tolist()):
            assert abs((function(z + step) / function(z) - 1) / step - 1 / z) < 1


@pytest.mark.parametrize(
    "alias", [alias for g in ALL for alias in g.aliases if not alias.startswith("lax.")]
)
def test_aliases_compute_what_the_library_does(alias):
    library, _, name = alias.rpartition(".")
    function = getattr(np if library == "numpy" else scipy.special, name)
    values = np.array([*POINTS, -1, 0, 1, 30, -30, np.nan])
    args = [grid.ravel() for grid in np.meshgrid(*[values] * function.nin)]
    leaves = (X, Y)[: function.nin]
    known = dict(zip(leaves, args, strict=True))
    (found,) = evaluate(NumPyEngine(np.float64), [ALIASES[alias](*leaves)], known, 1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, function(*args), rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("asin(x)", [-np.pi / 2, np.pi / 2]),
        ("acos(x)", [np.pi, 0]),
        ("atanh(x)", [-np.inf, np.inf]),
        ("logistic(x / 0)", [0, 1]),
        ("exprel(x * 1000)", [1e-3, np.inf]),
        ("acosh(1e300 * abs(x))", [np.arccosh(1e300)] * 2),
    ],
)
def test_expansions_reach_the_ends_of_their_domains(text, expected):
    (found,) = evaluate(NumPyEngine(np.float64), [formula(text)], {X: np.array([-1.0, 1.0])}, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-15)
