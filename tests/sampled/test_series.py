"""Sampled data on NumPy, against closed forms."""

import mpmath
import numpy as np
import pytest
from scipy.special import erf

from batchquad.api.samples import cumulative_integrate_samples as cumulative
from batchquad.api.samples import integrate_samples as integrate
from batchquad.result import Guarantee, Status
from batchquad.rules import rule

TWINS = pytest.mark.parametrize("twin", [integrate, cumulative])


def assert_bracketed(result, truth):
    assert np.all(result.guarantee == Guarantee.CONDITIONAL)
    assert np.all(result.status == Status.OK)
    assert np.all((result.lower <= truth) & (truth <= result.upper))
    assert np.all((result.lower <= result.estimate) & (result.estimate <= result.upper))
    assert np.all(abs(result.estimate - truth) <= result.error)


def assert_unbounded(result):
    assert np.all(result.guarantee == Guarantee.ESTIMATED)
    assert np.all((result.lower == -np.inf) & (result.upper == np.inf))


def test_a_lopsided_grid_does_not_overshoot():
    result = integrate([1, 1, 2], [0, 99, 100])
    assert 100 <= result.estimate <= 101
    assert_unbounded(result)


def test_descending_abscissae_change_the_sign():
    assert integrate([1, 1, 1], [2, 1, 0]).estimate == -2
    assert integrate([1, 1, 1], np.array([2, 1, 0], np.uint8)).estimate == -2


def test_integers_neither_overflow_nor_lose_digits():
    y = np.array([1771503418, 481833961], np.int32)
    assert integrate(y, [0, 0.001]).estimate == pytest.approx(1126668.6895, rel=1e-15)
    assert integrate([1, 1], np.array([-100, 101], np.int8)).estimate == 201
    assert_bracketed(integrate(np.arange(9) ** 2, 2**62 + 3 * np.arange(9)), 512)


def test_a_gap_spoils_the_series_unless_skipped():
    y = [1, 3, 6, np.nan, 19, 20, 13]
    spoiled, skipped = integrate(y), integrate(y, skipna=True)
    assert np.isnan(spoiled.estimate) and spoiled.status == Status.NON_FINITE
    assert (skipped.estimate, skipped.status, skipped.evaluations) == (42.5, Status.OK, 6)
    assert cumulative(y, skipna=True).estimate.tolist() == [0, 2, 6.5, 6.5, 6.5, 26, 42.5]
    assert integrate(np.ma.masked_invalid(y), skipna=True).estimate == 42.5


@pytest.mark.parametrize(
    "x",
    [
        np.arange(41) * 0.1,
        np.cumsum(np.full(4000, 0.001)),
        np.linspace(4, 0, 41),
        np.linspace(1000, 1004, 41),
        np.linspace(0, 4, 41, dtype=np.float32),
        np.linspace(60, 64, 41, dtype=np.float32),
        np.linspace(0, 4, 100_001, dtype=np.float32),
    ],
)
def test_a_grid_that_is_even_but_for_rounding_is_even(x):
    offsets = x.astype(float) - float(x[0])
    y = np.exp(offsets).astype(x.dtype)
    assert_bracketed(cumulative(y, x), np.expm1(offsets))
    result = integrate(y, x)
    assert_bracketed(result, np.expm1(offsets[-1]))
    assert result.estimate.dtype == x.dtype
    assert result.error < 1e-3 * abs(result.estimate)


def test_a_slightly_uneven_grid_is_not():
    x = np.linspace(0, 1, 33)
    x[5] += 1e-9
    assert_unbounded(integrate(np.exp(x), x))


def test_the_bounds_of_every_entry_are_the_two_definite_rules():
    y = np.exp(np.arange(21) / 4)
    result = cumulative(y)
    assert [field[0] for field in result[:4]] == [0, 0, 0, 0]
    for n in range(4, 21):
        for name, bound in ("S45", result.lower), ("3.1.1", result.upper):
            built = rule(name, n=n)
            value = n * built.weights @ np.exp(n * built.nodes / 4)
            assert bound[n] == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("samples", [8, 9, 10, 17, 258, 5000])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "f, primitive",
    [
        (np.exp, np.expm1),
        (np.sqrt, lambda x: x**1.5 / 1.5),
        (lambda x: 1 / (1 + x), np.log1p),
        (lambda x: np.exp(-9 * x), lambda x: -np.expm1(-9 * x) / 9),
        (lambda x: x**5, lambda x: x**6 / 6),
        (lambda x: x**8, lambda x: x**9 / 9),
        (lambda x: x**3 - 2 * x + 1, lambda x: x**4 / 4 - x**2 + x),
        (np.zeros_like, np.zeros_like),
    ],
)
def test_one_signed_fourth_derivatives_are_bracketed(f, primitive, sign, samples):
    x = np.linspace(0, 1, samples)
    assert_bracketed(integrate(sign * f(x), x), sign * primitive(x)[-1])
    assert_bracketed(cumulative(sign * f(x), dx=x[1]), sign * primitive(x))


def test_the_estimate_is_exact_for_quintics():
    x = np.linspace(-1, 2, 12)
    assert integrate(x**5 - x**4, x).estimate == pytest.approx(63 / 6 - 33 / 5, rel=1e-14)


@pytest.mark.parametrize("dtype, width", [(np.float32, 2e-5), (np.float64, 1e-13)])
def test_a_very_long_series_keeps_tight_bounds(dtype, width):
    x = np.arange(2**19 + 1) / 2**19
    result = cumulative(np.exp(x).astype(dtype), dx=x[1])
    assert_bracketed(result, np.expm1(x))
    assert result.error[-1] < width
    assert mpmath.mpf(float(result.lower[-1])) < mpmath.e - 1 < mpmath.mpf(float(result.upper[-1]))


@TWINS
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(-((6 * x - 3) ** 2)),
        lambda x: np.sin(3.3 * x),  # The change of sign lies beyond the last difference.
        lambda x: x > 0.01,
        lambda x: np.exp(x) + (x > 0.99),
        lambda x: abs(x - 0.055),
    ],
)
def test_no_bounds_where_the_sign_is_in_doubt(twin, f):
    x = np.linspace(0, 1, 21)
    assert_unbounded(twin(f(x), x))


@pytest.mark.parametrize("samples", range(1, 8))
def test_short_series_are_estimated(samples):
    x = np.arange(samples) / 8
    result = cumulative(np.exp(x), x)
    assert_unbounded(result)
    assert np.all(abs(result.estimate - np.expm1(x)) <= result.error)
    assert integrate(np.exp(x), x).estimate == pytest.approx(result.estimate[-1])


def families(x, rng):
    """Functions with random parameters, by name, and their integrals from 0."""
    c, s, w = (rng.uniform(*ends, (len(x), 1)) for ends in [(0, 1), (0.1, 1), (1, 8)])
    bell = s * np.sqrt(np.pi) / 2 * (erf((x - c) / s) + erf(c / s))
    return {
        "wave": (np.sin(w * x + 6 * c), (np.cos(6 * c) - np.cos(w * x + 6 * c)) / w),
        "bell": (np.exp(-(((x - c) / s) ** 2)), bell),
        "noise": (np.exp(x) + 0.01 * rng.normal(size=x.shape), np.expm1(x)),
        "jump": (np.exp(x) + (x > c), np.expm1(x) + np.maximum(x - c, 0)),
        "kink": (abs(x - c), ((x - c) * abs(x - c) + c**2) / 2),
    }


@pytest.mark.parametrize("samples", [5, 8, 12, 33, 200])
@pytest.mark.parametrize("even", [True, False])
def test_the_error_seldom_understates_and_is_not_idle(even, samples):
    rng = np.random.default_rng(samples)
    x = np.tile(np.linspace(0, 1, samples), (500, 1))
    if not even:
        x[:, 1:-1] = np.sort(rng.uniform(size=(500, samples - 2)))
    for name, (y, truth) in families(x, rng).items():
        result = integrate(y, x)
        missed = abs(result.estimate - truth[:, -1])
        assert np.mean(missed > result.error) < 0.05, name
        assert np.median(result.error) < 1000 * np.median(missed), name
        false_bounds = (truth[:, -1] < result.lower) | (truth[:, -1] > result.upper)
        assert np.mean(false_bounds) < 0.01, name
        running = cumulative(y, x)
        assert np.mean(abs(running.estimate - truth) > running.error) < 0.08, name
        np.testing.assert_allclose(running.estimate[:, -1], result.estimate, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-30, 1, -1e30])
def test_uneven_grids_integrate_cubics_in_any_unit(scale):
    x = np.geomspace(1, 4, 9)
    result = cumulative((x**3).astype(np.float32), (scale * x).astype(np.float32))
    np.testing.assert_allclose(result.estimate / scale, (x**4 - 1) / 4, rtol=1e-5)


def test_nearly_coincident_samples_do_not_magnify_noise():
    x = np.sort(np.concatenate([np.linspace(0, 1, 21), np.linspace(0.1, 0.9, 9) + 1e-9]))
    result = integrate(x + 1e-3 * np.random.default_rng(0).normal(size=30), x)
    assert abs(result.estimate - 0.5) < min(result.error, 1e-3)


def test_a_hump_inside_a_wide_panel_shows_in_the_error():
    x = np.concatenate([np.linspace(-1, 0, 20), np.linspace(3, 4, 20)])
    result = integrate(np.sin(x), x)
    assert abs(result.estimate - (np.cos(1) - np.cos(4))) <= result.error


def test_runs_between_gaps_keep_their_order():
    x = np.linspace(0, 1, 41)
    y = np.stack([np.exp(x), np.where(x == 0.5, np.nan, np.exp(x))])
    result = integrate(y, x, skipna=True)
    truth = np.e - 1 - np.array([0, np.exp(x[21]) - np.exp(x[19])])
    assert np.all(abs(result.estimate - truth) <= result.error) and np.all(result.error < 1e-6)
    assert result.guarantee.tolist() == [Guarantee.CONDITIONAL, Guarantee.ESTIMATED]


@pytest.mark.parametrize("bad, skipna", [(np.nan, False), (np.inf, False), (-np.inf, True)])
def test_a_bad_value_spoils_only_what_follows_it(bad, skipna):
    x = np.linspace(0, 1, 17)
    y = np.tile(np.exp(x), (2, 1))
    y[1, 6] = bad
    result = cumulative(y, x, skipna=skipna)
    assert_bracketed(type(result)(*(field[0] for field in result)), np.expm1(x))
    assert result.status[1].tolist() == [Status.OK] * 6 + [Status.NON_FINITE] * 11
    assert np.all(abs(result.estimate[1] - np.expm1(x))[:6] <= result.error[1, :6])
    assert np.isnan(result.estimate[1, 6:]).all() and np.isinf(result.lower[1]).all()


def test_overflow_a_bad_grid_and_a_series_of_gaps_are_not_ok():
    assert integrate(np.full(9, 1e308)).status == Status.NON_FINITE
    assert integrate([np.nan, 1, np.nan], skipna=True).status == Status.NON_FINITE
    result = integrate(np.ones((2, 3)), [[0, 1, 2], [0, np.nan, 2]])
    assert result.status.tolist() == [Status.OK, Status.NON_FINITE]


def test_complex_series_have_bounds_for_each_part():
    x = np.linspace(0, 1, 17)
    result, truth = integrate(np.exp(x) - 1j * x**4, x), np.e - 1 - 0.2j
    assert result.lower.real < truth.real < result.upper.real
    assert result.lower.imag < truth.imag < result.upper.imag
    assert abs(result.estimate - truth) < result.error < 1e-4
    waves = integrate(np.exp(x) + 1j * np.sin(9 * x), x)
    assert (waves.lower, waves.upper) == (complex(-np.inf, -np.inf), complex(np.inf, np.inf))


@pytest.mark.parametrize("own_grids", [False, True])
def test_any_axis_of_a_batch_larger_than_a_block(own_grids):
    rates = np.linspace(0.5, 2, 3000).reshape(30, 1, 100)
    x = np.linspace(0, 1, 33)[None, :, None] * (1 + own_grids * np.arange(100) / 100)
    grid, truth = x if own_grids else x[0, :, 0], np.expm1(rates * x) / rates
    assert_bracketed(cumulative(np.exp(rates * x), grid, axis=1), truth)
    assert_bracketed(integrate(np.exp(rates * x), grid, axis=-2), truth[:, -1])


@pytest.mark.parametrize("samples", [3, 40])
def test_an_empty_batch(samples):
    assert {field.shape for field in integrate(np.ones((0, samples)))} == {(0,)}
    assert {field.shape for field in cumulative(np.ones((0, samples)))} == {(0, samples)}


@TWINS
@pytest.mark.parametrize(
    "y, options, error, message",
    [
        ([1, 2, 3], {"x": [0, 1, 1]}, ValueError, "repeated values: 1 at position 1"),
        ([1, 2, 3], {"x": [0, 2, 1]}, ValueError, "unordered.*sort"),
        ([1, 2, 3], {"x": [0, np.nan, 1]}, ValueError, "x has NaN"),
        ([1, 2, 3], {"x": [0, 1]}, ValueError, "x has shape"),
        ([1, 2, 3], {"x": 0.1}, ValueError, "dx="),
        ([1, 2], {"x": [0, 1j]}, TypeError, "x must be real"),
        ([1, 2], {"x": np.array([0, 1], "M8[s]")}, TypeError, "convert times"),
        ([1, 2], {"dx": 0}, ValueError, "dx must be finite"),
        ([1, 2], {"dx": [1, 2]}, ValueError, "dx must be a scalar"),
        ([1, 2], {"axis": 1}, ValueError, "axis 1 is out of range"),
        ([1, 2], {"axis": None}, TypeError, "axis must be"),
        (["a", "b"], {}, TypeError, "y must hold numbers"),
        ([], {}, ValueError, "0 samples"),
        (1.0, {}, ValueError, "scalar"),
    ],
)
def test_bad_input_is_named(twin, y, options, error, message):
    with pytest.raises(error, match=message):
        twin(y, **options)
