"""Calibrate Heston's model of stochastic volatility to synthetic option prices.

A price is one Fourier integral (Lewis's formula). `gradient=` gives its derivatives by the five
parameters, which are the Jacobian for SciPy's least squares. The spot is 1 and rates are 0.
"""

from functools import lru_cache

import numpy as np
from scipy.integrate import quad
from scipy.optimize import least_squares

import batchquad as bq

TRUTH = {"v0": 0.04, "theta": 0.06, "kappa": 1.5, "sigma": 0.5, "rho": -0.7}
START = {"v0": 0.06, "theta": 0.04, "kappa": 1.0, "sigma": 0.35, "rho": -0.4}
BOUNDS = [0.005, 0.005, 0.1, 0.1, -0.95], [0.5, 0.5, 6, 1.5, 0.95]
OPTIONS = {"strike": [0.8, 0.9, 1.0, 1.1, 1.2], "expiry": [0.5, 1.0, 2.0]}
NOISE = 1e-5


def covered_call(u, strike, expiry, v0, theta, kappa, sigma, rho):
    """Its integral over u > 0 is the stock's price less the call's."""
    pole = u * u + 0.25
    drift = kappa - rho * sigma * (0.5 + 1j * u)
    root = np.sqrt(drift**2 + sigma**2 * pole)
    ratio, decay = (drift - root) / (drift + root), np.exp(-root * expiry)
    level = (drift - root) * expiry - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    slope = (drift - root) * (1 - decay) / (1 - ratio * decay)
    exponent = (kappa * theta * level + v0 * slope) / sigma**2 - 1j * u * np.log(strike)
    return np.sqrt(strike) / np.pi * np.exp(exponent).real / pole


def observe():
    """Synthetic prices, from SciPy's quad so as to owe nothing to the fit."""
    prices = [
        1 - quad(covered_call, 0, np.inf, (strike, expiry, *TRUTH.values()))[0]
        for strike in OPTIONS["strike"]
        for expiry in OPTIONS["expiry"]
    ]
    return np.random.default_rng(0).normal(prices, NOISE)


def calibrate(market):
    @lru_cache(maxsize=1)
    def priced(*values):
        params = OPTIONS | dict(zip(START, values, strict=True))
        # Only the final prices need a proof, and samples steer the search for far less.
        options = {"gradient": list(START), "atol": 1e-8, "check": "samples"}
        return bq.integrate(covered_call, 0, np.inf, params, **options)

    def residuals(values):
        return 1 - priced(*values).estimate.values.ravel() - market

    def jacobian(values):
        return -np.transpose([priced(*values)[f"d_{name}"].values.ravel() for name in START])

    fit = least_squares(residuals, list(START.values()), jacobian, BOUNDS, x_scale="jac", ftol=1e-3)
    return dict(zip(START, fit.x.tolist(), strict=True))


def main():
    market = observe()
    model = calibrate(market)
    for name, value in model.items():
        print(f"{name:6} fitted {value:7.4f}, true {TRUTH[name]:7.4f}")
    ds = bq.integrate(covered_call, 0, np.inf, OPTIONS | model)
    print(f"\nLargest misfit of a price: {abs(1 - ds.estimate.values.ravel() - market).max():.1e}")
    print(ds.batchquad.summary())
    return model


if __name__ == "__main__":
    main()
