"""Every claim in the records of the complex square root, against Arb."""

import jax
import numpy as np
import pytest

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions.complex_root import RECORDS
from batchquad.tracing.graph import apply
from tests.kernel.functions.test_accuracy import arguments_of, worst_share
from tests.kernel.truth import DTYPES, X, Y, assert_contract, formula, on, on_disc, value_at

each_part = pytest.mark.parametrize("g", RECORDS, ids=lambda g: g.name)
PLACES = [(b, a) for b in (-2.5, -0.125, 0.75) for a in (-3.0, 0.0, 0.5)]


@each_part
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("engine", [NumPyEngine, pytest.param(JaxEngine, marks=pytest.mark.slow)])
def test_errors_are_under_half_the_allowance(g, engine, dtype, rng):
    (b,) = arguments_of(g, rng, dtype, 3000)
    with np.errstate(over="ignore"):
        alike = np.nan_to_num((b * rng.uniform(-1.5, 1.5, len(b))).astype(dtype))
    for a in (rng.permutation(b), np.where(abs(alike) < np.finfo(dtype).tiny, 0, alike)):
        with jax.enable_x64():
            share, place = worst_share(engine(dtype), g, [b, a])
        assert share <= 0.5, place


@each_part
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("args", ["x, y", "y, x", "abs(x), y", "x * y, y - 1", "0, x"])
def test_range_rounding_and_discs(g, args, dtype, rng):
    assert assert_contract(formula(f"{g.name}({args})"), dtype, rng, 600) > 0.15


@each_part
def test_forms_and_derivatives(g):
    node, step = apply(g.name, X, Y), 2.0**-40
    (form,), slopes = g.forms(X, Y), g.derivative(node, X, Y)
    for b, a in PLACES:
        assert abs(value_at(form, b, a) - value_at(node, b, a)) < 1e-40
        for slope, (db, da) in zip(slopes, np.eye(2) * step, strict=True):
            change = value_at(node, b + db, a + da) - value_at(node, b, a)
            assert abs(change / step - value_at(slope, b, a)) < 1e-9


def test_the_cut_has_the_value_from_above_and_nan_is_passed_on():
    known = {X: np.array([0.0, -0.0, 0.0, np.nan, 1]), Y: np.array([-4.0, -4, 0, 1, np.nan])}
    nodes = [apply(g.name, X, Y) for g in RECORDS]
    real, imag = evaluate(NumPyEngine(np.float64), nodes, known, 1)
    np.testing.assert_array_equal(real, [0, 0, 0, np.nan, np.nan])
    np.testing.assert_array_equal(imag, [2, 2, 0, np.nan, np.nan])


@each_part
def test_it_is_analytic_across_the_imaginary_axis_but_not_the_cut(g):
    assert on_disc(on(apply(g.name, Y, X), (-0.5, 0.5), 0.1, y=(1, 1)).drift) < 0.06
    assert not on_disc(on(apply(g.name, X, Y), (-0.5, 0), 1e-9, y=(-1, -1)).drift) < np.inf


def test_a_small_part_keeps_its_relative_accuracy():
    assert on(formula("sqrt_imag(x * 3, y * 3)"), (1e-30, 2e-30), y=(1, 2)).drift[0] < 1e-43
