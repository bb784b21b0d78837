"""Each example recovers what its synthetic data were made from."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("error::batchquad.IntegrationWarning")


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_comoving_distances_agree_with_scipy_and_are_saved(monkeypatch, tmp_path, capsys):
    saved = tmp_path / "distances.nc"
    monkeypatch.setattr(sys, "argv", ["example", "--size", "30", "--output", str(saved)])
    runpy.run_path(str(EXAMPLES / "comoving_distance.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "900 PROVEN" in printed
    assert "within the bounds at 200 of 200" in printed
    assert dict(xr.load_dataset(saved).sizes) == {"z": 30, "omega_m": 30}


@pytest.mark.slow
def test_the_cosmological_fit_recovers_its_parameters():
    example = load("fit_cosmology")
    assert example["main"]() == pytest.approx(example["TRUTH"], abs=0.015)


@pytest.mark.slow
def test_the_calibration_recovers_heston_s_parameters(capsys):
    example = load("calibrate_heston")
    assert example["main"]() == pytest.approx(example["TRUTH"], rel=0.02)
    assert "15 PROVEN" in capsys.readouterr().out


@pytest.mark.slow
def test_photometry_recovers_the_temperatures(capsys):
    found, true = load("filter_photometry")["main"]()
    np.testing.assert_allclose(found, true, rtol=0.01)
    assert "4,000 PROVEN" in capsys.readouterr().out


@pytest.mark.slow
def test_the_sampler_finds_the_posterior_that_a_grid_gives():
    example = load("marginal_likelihood")
    posterior, successes = example["main"](), example["observe"]()[:, None]
    u = np.linspace(-4, 4, 401)
    trials = successes * u - example["TRIALS"] * np.log1p(np.exp(u))
    mean, log_spread = (x.ravel() for x in np.mgrid[-2:1:41j, -1.6:1:41j])
    density = -(mean**2 + log_spread**2) / 18 + [
        logsumexp(trials - 0.5 * ((u - m) / np.exp(s)) ** 2 - s, axis=1).sum()
        for m, s in zip(mean, log_spread, strict=True)
    ]
    weights = np.exp(density - logsumexp(density))
    for name, values in {"mean": mean, "spread": np.exp(log_spread)}.items():
        centre = weights @ values
        width = np.sqrt(weights @ (values - centre) ** 2)
        assert posterior[name].mean() == pytest.approx(centre, abs=0.4 * width)
        assert posterior[name].std() == pytest.approx(width, rel=0.3)
        assert abs(centre - example["TRUTH"][name]) < 3 * width
