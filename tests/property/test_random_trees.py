"""The quick property tests on trees. `long_run.py` does the same with many more."""

import math
from collections import Counter

import numpy as np
import pytest

import batchquad as bq
from batchquad.kernel import interval
from tests.property.trees import LEAVES, Dealer
from tests.property.trials import SIZES, Trial

# Functions in the tree, then the rest of a `Trial`.
PLANS = [
    (1, "float64", "shared", "plain", "real", None, "jax.numpy"),
    (1, "float32", "shared", "far", "real"),
    (0, "float64", "interpolated", "exponential tail", "real"),
    (1, "float64", "interpolated", "plain", "complex"),
    (1, "float32", "starved", "far", "complex", "Gauss-Lobatto", "jax.numpy"),
    (1, "float32", "once", "plain", "real", "same kind"),
    (2, "float64", "once", "plain", "array", "opposite kinds", "jax.numpy"),
    (2, "float64", "points", "plain", "real"),
    (0, "float64", "own", "whole line", "array"),
    (1, "float64", "own", "power at 0", "real", None, "jax.numpy"),
    (1, "float64", "gradient", "plain", "real"),
    (1, "float64", "pole", "plain", "complex"),
]


def assert_sound(trial, rng, draws) -> Counter:
    counts, false = trial.run(rng, draws)
    assert not false, (str(trial), len(false), false[0])
    return counts


@pytest.mark.parametrize(
    ("number", "backend"),
    [(n, "numpy") for n in range(len(PLANS))]
    + [pytest.param(n, "jax", marks=pytest.mark.slow) for n in (1, 4, 6, 7, 9)],
)
def test_bounds_hold_and_most_are_tight(number, backend):
    dealer, (functions, *settings) = Dealer(np.random.default_rng(number)), PLANS[number]
    trial = Trial(dealer.tree(functions), *settings, backend=backend)
    counts = assert_sound(
        trial, dealer.rng, 1 if backend == "jax" else 2 + (trial.mode not in SIZES)
    )
    # A derivative is left unproven where a jump cannot be ruled out.
    share = 0.5 if trial.mode == "gradient" else 0.9
    assert counts["tight"] >= share * counts["ordinary"] > 0, (str(trial), counts)
    assert counts["checked"] >= 20, (str(trial), counts)


@pytest.mark.parametrize("name", LEAVES)
def test_every_leaf_alone_and_shared(name):
    rng = np.random.default_rng(list(LEAVES).index(name))
    for mode, library in zip(
        ("own", "shared"), rng.permutation(["numpy", "jax.numpy"]), strict=True
    ):
        counts = assert_sound(Trial(LEAVES[name], mode=mode, library=library), rng, 1)
        assert counts["tight"] >= 0.9 * counts["ordinary"] > 0, (mode, counts)


def test_the_trial_fails_without_outward_rounding(monkeypatch):
    def false_bounds():
        return Trial(LEAVES["blur"]).run(np.random.default_rng(0), 1)[1]

    assert not false_bounds()
    for name in ("down", "up"):
        monkeypatch.setattr(interval, name, lambda m, value, steps=1, slack=None: value)
    assert false_bounds()


def test_a_nan_limit_shared_by_a_large_batch_proves_nothing():
    found = bq.enclose(lambda x, k: k, math.nan, 1.0, (np.linspace(1, 2, 2048),))
    assert np.all(found.status == bq.Status.NON_FINITE)
    assert np.all(np.isnan(found.estimate) & np.isinf(found.lower))
