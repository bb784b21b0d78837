"""Explanations of single integrals, and the reasons that a sweep gives for missing proofs."""

import doctest
import math

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.special import erf

import batchquad as bq
from batchquad.datasets import explain, reasons

matplotlib.use("agg")
INF = np.inf


def morlet(x):
    return (np.exp(-((20 - x) ** 2) / 2) - np.exp(-200) * np.exp(-x * x / 2)) / x


def circle(x, p):
    return np.sqrt(p - x * x)


def decay(x, k):
    return np.exp(-k * x)


def warned(*args, **options):
    with pytest.warns(bq.IntegrationWarning) as caught:
        ds = bq.integrate(*args, **options)
    (warning,) = caught
    return ds, str(warning.message)


@pytest.mark.parametrize(
    ("f", "antiderivative", "a", "b"),
    [
        (lambda x: np.exp(-x) / np.sqrt(x), lambda x: np.pi**0.5 * erf(x**0.5), 0, INF),
        (lambda x: 1 / (1 + x * x), np.arctan, INF, -INF),
        (lambda x: np.exp((3j - 1) * x), lambda x: np.exp((3j - 1) * x) / (3j - 1), 0, 30),
    ],
)
def test_the_pieces_tile_the_range_and_each_holds_its_integral(f, antiderivative, a, b):
    found = bq.explain(f, a, b)
    lower, upper, value, error = (
        found.pieces[k].values for k in ("lower", "upper", "value", "error")
    )
    assert (lower[0], upper[-1]) == (min(a, b), max(a, b))
    np.testing.assert_allclose(lower[1:], upper[:-1], rtol=1e-15)
    exact = np.sign(b - a) * (antiderivative(upper) - antiderivative(lower))
    assert (abs(value - exact) <= error + 1e-15).all()
    assert value.sum() == pytest.approx(found.result.estimate, rel=1e-13)
    assert found.pieces.share.sum() == pytest.approx(1)
    assert not found.reason and not found.pieces.trouble.any()
    assert "PROVEN, OK" in repr(found)


@pytest.mark.parametrize(
    ("f", "a", "b", "options", "reason"),
    [
        (lambda x: circle(x, 2), 0, 2, {}, "sqrt is undefined for x from 1.41421 to 2"),
        (lambda x: 1 / (np.cos(x) - x), 0, 2, {}, "a division may be infinite near x = 0.739085"),
        (lambda x: np.cos(x) / (3 - x), 0, 3, {}, "the integral diverges near x = 3"),
        (lambda x: 1 / x, 1, INF, {}, "the integral diverges towards x = inf"),
        (lambda x: np.exp(x * x), 0, 40, {}, "exp overflows"),
        (lambda x: np.cos(x * x), 0, INF, {"max_evals": 500}, "decay fast enough towards x = inf"),
        (
            lambda x: np.stack([x, np.log(x - 0.5)]),
            0,
            1,
            {},
            "log is undefined for x from 0 to 0.5",
        ),
        (lambda x: (2 - x * x - 1e-30 * x**5) ** -0.5, 0, 2**0.5, {}, "rounding near x = 1.41421"),
        (np.sin, -1, 1, {}, "rounding sets the error"),
        (lambda x: 1 / (1.01 + np.sin(9 * x)), 0, 9, {"max_evals": 200}, "the budget ran out"),
    ],
)
def test_trouble_is_named_placed_and_drawn(f, a, b, options, reason):
    found = bq.explain(f, a, b, **options)
    assert reason in found.reason and found.reason in repr(found)
    assert (found.pieces.trouble == (found.pieces.cause != "")).all() and found.pieces.trouble.any()
    figure = found.plot()
    marks = figure.axes[0].lines[-1].get_xdata()
    assert len(marks) and np.isfinite(marks).all()
    plt.close(figure)


def test_the_curve_is_f():
    for f in (np.exp, math.exp):
        figure = bq.explain(f, 0, 2).plot()
        x, y = figure.axes[0].lines[0].get_data()
        np.testing.assert_allclose(y, np.exp(x))
        plt.close(figure)


def test_a_logarithm_and_a_principal_value():
    found = bq.explain(lambda x: 2000 - x, 0, INF, log=True)
    assert found.result.estimate == pytest.approx(2000, abs=1e-8)
    masses = -np.diff(np.exp(-np.append(found.pieces.lower, INF)))
    np.testing.assert_allclose(found.pieces.value / found.pieces.value.sum(), masses, atol=1e-8)
    assert bq.explain(lambda x: x, 0, 3, pole=1).pieces.value.sum() == pytest.approx(3 + np.log(2))


def test_without_pieces_there_is_still_a_reason():
    assert "math module" in bq.explain(math.exp, 0, 1).reason
    assert bq.explain(np.exp, 0, np.nan).reason == "a limit is NaN"
    assert "NaN" in bq.explain(decay, 0, 1, np.nan).reason
    assert "reversed" in bq.explain(np.exp, 1, 0, log=True).reason
    assert "give rtol" in bq.explain(np.log, 0, 1, pair=bq.same_kind(n=8)).reason
    with pytest.raises(ValueError, match="nothing to plot"):
        bq.explain(np.exp, 1, 1).plot()
    with pytest.raises(ValueError, match="one integral"):
        bq.explain(decay, 0, 1, (np.ones(2),))


def test_a_sweep_says_why_in_its_warning_its_attribute_and_its_summary(tmp_path):
    ds, message = warned(circle, 0, 2, {"p": [5, 2, 6, 1]})
    why = "2 integrals are ESTIMATED: sqrt is undefined for x from 1.41421 to 2 (p = 2)"
    ds.to_netcdf(tmp_path / "result.nc")
    stored = xr.load_dataset(tmp_path / "result.nc")
    assert why in message and why in stored.attrs["unproven"] and why in stored.batchquad.summary()
    assert "from 1 to 2 (p = 1)" in message
    assert "ESTIMATED" not in stored.sel(p=[5, 6]).batchquad.summary()
    assert stored.batchquad.explain(circle, p=1).reason == "sqrt is undefined for x from 1 to 2"
    assert stored.batchquad.explain(circle, p=5).reason == ""
    assert stored.batchquad.explain(circle).result.status == bq.Status.NON_FINITE


def test_an_estimate_that_is_ok_warns_too():
    ds, message = warned(morlet, 0, INF)
    assert ds.status == bq.Status.OK
    assert message == "1 integral is ESTIMATED: a division may be 0/0 near x = 0."


def test_a_derivative_says_why():
    ds, message = warned(lambda x, p: np.sqrt(x + p), 0, 1, {"p": [1.0, -0.5]}, gradient="p")
    assert "1 derivative by p is ESTIMATED: the integral itself is not proven (p = -0.5)" in message
    ds, message = warned(lambda x, p: np.log(x + p), 0, 1, {"p": [1.0, 0.0]}, gradient="p")
    assert (ds.guarantee == bq.Guarantee.PROVEN).all()
    assert "in df/dp, the integral diverges near x = 0 (p = 0)" in message


def test_samples_say_why_and_warn_only_if_not_asked_for():
    ds, message = warned(lambda x: math.exp(x), 0, 1)
    assert "math module" in ds.attrs["unproven"] and message.count("math module") == 1
    assert "check='samples'" in bq.integrate(np.exp, 0, 1, check="samples").attrs["unproven"]


def test_nothing_is_explained_when_all_is_proven(monkeypatch):
    monkeypatch.setattr(reasons, "pieces_of", None)
    assert "unproven" not in bq.integrate(decay, 0, 1, {"k": [1.0, 2.0]}, gradient="k").attrs


def test_a_member_is_rebuilt_from_labels_attributes_and_what_is_passed():
    def moments(x, k, c):
        return np.stack([c * decay(x, k), c * x * decay(x, k)])

    fs = {"moments": moments, "twice": lambda x, k, c: 2 * moments(x, k, c)}
    k = xr.DataArray([1.0, 2.0, 4.0], dims="row")
    ds = bq.integrate(fs, [0.0, 1 / 3], INF, {"k": k, "c": 3}, rtol=1e-6, points=[1.0])
    found = ds.batchquad.explain(fs, function="twice", a=0.333, row=1, component=1, k=k)
    assert found.pieces.value.sum() == pytest.approx(2.5 * np.exp(-2 / 3), rel=1e-6)
    assert found.member == "function = twice, a = 0.333333, row = 1, component = 1"
    assert 1.0 in found.pieces.lower
    cut = ds.sel(function="moments", a=0, row=2, component=1).batchquad.explain(moments, k=4.0)
    assert cut.pieces.value.sum() == pytest.approx(3 / 16, rel=1e-6)
    for selection, complaint in [
        ({}, "'k'.*does not store"),
        ({"k": 7.0}, "the stored integral is"),
        ({"k": k, "rwo": 1}, "rwo"),
        ({"k": k, "row": 5}, "row has no label 5"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            ds.batchquad.explain(fs, **selection)


def test_a_member_keeps_its_pole_its_logarithm_and_its_pair():
    ds = bq.integrate(lambda x: x, 0, 3, pole=[1.0, 2.0])
    assert ds.batchquad.explain(lambda x: x, pole=1).result.estimate == pytest.approx(3 + np.log(2))
    ds = bq.integrate(lambda x, k: -k * x, 0, INF, {"k": [2.0, 3.0]}, log=True)
    found = ds.batchquad.explain(lambda x, k: -k * x, k=3)
    assert found.result.estimate == pytest.approx(-np.log(3))
    ds = bq.integrate(np.exp, 0, 1, pair=(pair := bq.same_kind(n=8)))
    assert ds.batchquad.explain(np.exp, pair=pair).result.estimate == ds.estimate
    with pytest.raises(ValueError, match="pass pair="):
        ds.batchquad.explain(np.exp)


def test_several_variables_get_a_reason_but_no_explanation():
    with pytest.warns(bq.IntegrationWarning, match="a part of the region has no bound"):
        ds = bq.integrate_nd(lambda x, y: np.sqrt(-1 - x - y), {"x": (0, 1), "y": (0, 1)})
    with pytest.raises(ValueError, match=r"needs integrals from bq\.integrate,"):
        ds.batchquad.explain(np.exp)


def test_the_docstring_s_example():
    assert doctest.testmod(explain) == (0, 2)
