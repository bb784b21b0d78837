"""The quick property test. `long_run.py` does the same with many more trees."""

import math

import numpy as np
import pytest

import batchquad as bq
from batchquad.backends import task
from batchquad.proof import interval
from tests.property.trees import LEAVES, Dealer
from tests.property.trials import Trial

# Functions in the tree, then the rest of a `Trial`. Each row costs one compilation.
PLANS = [
    (1, "float64", "shared", "plain", "real"),
    (1, "float32", "starved", "far", "complex", "Gauss-Lobatto"),
    (1, "float32", "once", "plain", "real", "same kind"),
    (0, "float64", "own", "exponential tail", "array"),
]


@pytest.mark.parametrize("number", range(len(PLANS)))
def test_bounds_hold_and_most_are_tight(number):
    dealer, (functions, *settings) = Dealer(np.random.default_rng(number)), PLANS[number]
    trial = Trial(dealer.tree(functions), *settings)
    counts, false = trial.run(dealer.rng, 6)
    assert not false, (str(trial), len(false), false[0])
    assert counts["tight"] >= 0.9 * counts["ordinary"], (str(trial), counts)
    assert counts["proven"] >= 0.9 * counts["integrals"], (str(trial), counts)


def test_bounds_hold_at_a_singular_end():
    counts, false = Trial(LEAVES["blur"], "float64", "own", "power at 0").run(
        np.random.default_rng(0), 6
    )
    assert not false, false[0]
    assert counts["tight"] >= 0.9 * counts["ordinary"], counts


def test_the_trial_fails_without_outward_rounding(monkeypatch):
    def false_bounds():
        monkeypatch.setattr(task, "COMPILED", task._Compiled())
        return Trial(LEAVES["blur"], "float64", "own").run(np.random.default_rng(0), 1)[1]

    assert not false_bounds()
    for name in ("down", "up"):
        monkeypatch.setattr(interval, name, lambda value, steps=1, slack=None: value)
    assert false_bounds()


def test_a_nan_limit_shared_by_a_large_batch_proves_nothing():
    found = bq.enclose(lambda x, k: k, math.nan, 1.0, (np.linspace(1, 2, 2048),))
    assert np.all(found.status == bq.Status.NON_FINITE)
    assert np.all(np.isnan(found.estimate) & np.isinf(found.lower))
