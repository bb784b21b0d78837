import pickle
import re
from fractions import Fraction

import flint
import numpy as np
import pytest

from batchquad.rules import design_rule, opposite_kind, rule, same_kind
from batchquad.rules.compound import CompoundRule
from batchquad.rules.definiteness import CONSTANT_STEP, best_constant
from batchquad.rules.roots import largest_ratio, signs
from batchquad.rules.scheme import Scheme
from batchquad.rules.shipped import SCHEMES
from tests.rules.exact import combination, definite_sign, exact_weights, kernel


def fractions(text: str) -> list[Fraction]:
    return [Fraction(x) for x in text.split()]


def redesign(name, **changes):
    fields = {key: getattr(SCHEMES[name], key) for key in ("order", "sign", "base", "stencil")}
    return design_rule(**fields | changes)


@pytest.mark.parametrize("name", ["3.1.1", "3.2.1", "3.4.2", "S47", "M6+"])
def test_designing_gives_the_built_in_rules(name):
    mine = redesign(name)
    assert mine.min_n == SCHEMES[name].min_n
    assert exact_weights(rule(mine, 11)) == exact_weights(rule(name, 11))


@pytest.mark.parametrize(
    ("order", "sign", "base", "step"),
    [
        (2, -1, "trapezium", "1"),
        (2, 1, "trapezium", "1/4"),
        (6, -1, "trapezium", "1/2"),
        (6, -1, "midpoint", "1/4"),
        (6, 1, "midpoint", "1/6"),
        (8, 1, "trapezium", "1/8"),
        (8, -1, "midpoint", "1/3"),
        (10, -1, "trapezium", "1/2"),
    ],
)
def test_equispaced_stencils(order, sign, base, step):
    stencil = [k * Fraction(step) for k in range(order)]
    mine = design_rule(order=order, sign=sign, base=base, stencil=stencil)
    for n in (mine.min_n, 11):
        assert definite_sign(exact_weights(rule(mine, n)), order) == sign


def test_random_stencils_are_accepted_just_when_definite():
    rng = np.random.default_rng(0)
    accepted = []
    for _ in range(80):
        sign, base = int(rng.choice([1, -1])), str(rng.choice(["trapezium", "midpoint"]))
        left, right = (
            tuple(Fraction(int(k), 6) for k in sorted([0, *rng.choice(7, 3, replace=False) + 1]))
            for _ in range(2)
        )
        unproven = Scheme("", 4, sign, base, left, right, 1)
        try:
            mine = design_rule(order=4, sign=sign, base=base, stencil=left, right_stencil=right)
        except ValueError:
            assert definite_sign(exact_weights(CompoundRule(unproven, 6)), 4) == 0
            continue
        accepted.append(mine)
        for n in (mine.min_n, 6):
            assert definite_sign(exact_weights(rule(mine, n)), 4) == sign
    assert 10 < len(accepted) < 70


def test_unsymmetric_rule_and_its_pairs():
    mine = redesign("3.2.1", right_stencil=SCHEMES["3.2.2"].stencil)
    built = rule(mine, 8)
    assert built.weights[:4].tolist() == rule("3.2.1", 8).weights[:4].tolist()
    assert built.weights[-4:].tolist() == rule("3.2.2", 8).weights[-4:].tolist()
    t = np.linspace(0.01, 0.99, 30)
    truth = [float(kernel(exact_weights(built), 4, Fraction(x))) for x in t]
    np.testing.assert_allclose(built.peano_kernel(t), truth, 0, 1e-20)
    # The worse end decides: Table 1 has 52/77 for the left one.
    pair = same_kind(mine, "3.1.3", n=8)
    assert pair.constant == Fraction(28, 15)
    assert definite_sign(combination(pair, pair.constant), 4) == 1
    assert pickle.loads(pickle.dumps(pair)) == pair
    assert opposite_kind(mine, "3.3.1", n=8).negative == built


def test_constant_of_a_designed_pair_is_least():
    coarse = design_rule(order=6, sign=1, base="trapezium", stencil=fractions("0 1/8 7/8 1 7/6 2"))
    pair = same_kind("M6+", coarse, n=7)
    assert definite_sign(combination(pair, pair.constant), 6) == -1
    assert definite_sign(combination(pair, pair.constant - CONSTANT_STEP), 6) == 0


@pytest.mark.parametrize("side", ["left", "right"])
def test_refusal_says_where_the_kernel_changes_sign(side):
    good, bad = SCHEMES["3.3.2"].stencil, tuple(fractions("0 1 2 3"))
    left, right = (bad, good) if side == "left" else (good, bad)
    with pytest.raises(ValueError, match=f"changes sign at .*/n from the {side} end") as refusal:
        redesign("3.3.2", stencil=left, right_stencil=right)
    u = Fraction(re.search(r"at (\S+)/n", str(refusal.value))[1])
    weights = exact_weights(CompoundRule(Scheme("", 4, 1, "trapezium", bad, bad, 1), 10))
    before, after = (kernel(weights, 4, (u + Fraction(k, 10**4)) / 10) for k in (-1, 1))
    assert before < 0 < after


def test_a_dip_too_narrow_for_sampling_is_found():
    with pytest.raises(ValueError, match=r"negative from 2\.99963/n to 3\.00037/n"):
        redesign("T8+", stencil=fractions("0 1/8 1/2 1 9/8 2 9/4 3 13/4"))


def test_stencil_may_be_floats_strings_or_an_array_in_any_order():
    expected = redesign("3.1.2")
    for stencil in ([1, 2 / 3, 1 / 3, 0.0], ["0", "1/3", "2/3", "1"], np.arange(4) / 3):
        assert redesign("3.1.2", stencil=stencil) == expected
    assert redesign("3.1.1", stencil=np.arange(4)) == redesign("3.1.1")


def test_flints_precision_has_no_say():
    with flint.ctx.workprec(8):
        assert best_constant(SCHEMES["3.3.2"], SCHEMES["3.4.2"], 9) == Fraction("1.207773825")


def test_touching_zero_is_no_change_of_sign():
    assert signs(fractions("4 0 -4 0 1"), Fraction(2)) == [(0, 1)]
    just_below = [4 - Fraction(1, 10**80), *fractions("0 -4 0 1")]
    assert [sign for _, sign in signs(just_below, Fraction(2))] == [1, -1, 1]


def test_a_rational_peak_at_an_irrational_place_is_exact():
    ratio, place, exact = largest_ratio(fractions("1"), fractions("7 0 -4 0 1"), Fraction(2))
    assert (ratio, exact) == (Fraction(1, 3), True)
    assert float(place) == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"order": 5}, ValueError, "order must be even"),
        ({"order": 1000}, ValueError, "order must be from 2 to 16"),
        ({"sign": 0}, ValueError, "sign must be"),
        ({"base": "simpson"}, ValueError, "base must be"),
        ({"stencil": 4}, TypeError, "stencil must be a sequence"),
        ({"stencil": [0, 1, 2]}, ValueError, "stencil must have 4 points"),
        ({"stencil": range(10**12)}, ValueError, "stencil must have 4 points"),
        ({"stencil": [0, 1, 1, 2]}, ValueError, "distinct"),
        ({"stencil": [-1, 0, 1, 2]}, ValueError, "from 0 to 16"),
        ({"stencil": [0, 1, 2, 10**9]}, ValueError, "from 0 to 16"),
        ({"stencil": [0, 1, 2, np.pi]}, ValueError, "denominators up to 1000"),
        ({"stencil": [0, 1, 2, np.nan]}, ValueError, "finite real"),
        ({"right_stencil": [0, 1]}, ValueError, "right_stencil must have 4"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        redesign("3.1.1", **changes)
