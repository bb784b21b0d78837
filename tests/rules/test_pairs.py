import pickle
import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from batchquad.rules import gauss_lobatto, opposite_kind, rule, same_kind
from batchquad.rules.definiteness import CONSTANT_STEP, best_constant, settled_n
from batchquad.rules.scheme import smallest_pair_n
from batchquad.rules.shipped import CONSTANTS, SCHEMES, stored_constant
from tests.rules.exact import combination, definite_sign, exact_weights

every_pair = pytest.mark.parametrize(("fine", "coarse"), CONSTANTS, ids=lambda scheme: scheme.name)


def derived(fine, coarse, n):
    try:
        return best_constant(fine, coarse, n)
    except ValueError:
        return None


def test_a_search_of_all_combinations_finds_just_the_stored_pairs():
    alike = [(f, c) for f, c in product(SCHEMES.values(), repeat=2) if f.level == c.level]
    assert {pair for pair in alike if derived(*pair, n=100)} == set(CONSTANTS)


@every_pair
def test_stored_constants_are_derived_again(fine, coarse):
    for n in range(smallest_pair_n(fine, coarse), settled_n(fine, coarse) + 1):
        assert stored_constant(fine, coarse, n) == derived(fine, coarse, n)
    assert stored_constant(fine, coarse, 10**6) == stored_constant(fine, coarse, n)


@every_pair
def test_combination_is_definite_of_the_other_sign_and_c_is_least(fine, coarse):
    least = smallest_pair_n(fine, coarse)
    for n in {least, least + 1, settled_n(fine, coarse) + 1}:
        if stored_constant(fine, coarse, n):
            pair = same_kind(fine, coarse, n)
            assert definite_sign(combination(pair, pair.constant), pair.order) == -fine.sign
            assert definite_sign(combination(pair, pair.constant - CONSTANT_STEP), pair.order) == 0


@every_pair
def test_integral_and_extrapolation_lie_in_the_one_sided_enclosure(fine, coarse):
    pair = same_kind(fine, coarse, n=6)
    first, second = pair.weights @ np.exp(3 * pair.nodes)
    place = (np.expm1(3) / 3 - first) / (first - second)
    assert 0 < place < pair.constant
    assert 0 < pair.extrapolation < pair.constant
    leading = pair.weights @ pair.nodes**pair.order
    improved = leading[0] + float(pair.extrapolation) * (leading[0] - leading[1])
    assert improved == pytest.approx(1 / (pair.order + 1), rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "pair",
    [same_kind(n=1), same_kind("3.2.1", "3.2.3", n=49), opposite_kind("M8-", "M8+", n=7)],
    ids=str,
)
def test_shared_nodes_are_merged_exactly(pair):
    exact = [exact_weights(r) for r in pair.rules]
    nodes = sorted(exact[0] | exact[1])
    assert pair.nodes.tolist() == [float(x) for x in nodes]
    assert pair.weights.tolist() == [[float(row.get(x, 0)) for x in nodes] for row in exact]
    assert not pair.nodes.flags.writeable
    assert not pair.weights.flags.writeable


@pytest.mark.parametrize("n", [32, 10**5 + 1])
def test_recommended_pair(n):
    pair = same_kind(n=n)
    assert pair.rules == (rule("3.3.2", 2 * n), rule("3.3.1", n))
    assert len(pair.nodes) == 2 * n + 9


def test_opposite_kinds_come_in_either_order():
    pair = opposite_kind("3.1.3", "3.3.3", n=12)
    assert pair == opposite_kind("3.3.3", "3.1.3", n=12)
    assert (pair.positive.name, pair.negative.name) == ("3.3.3", "3.1.3")


@pytest.mark.parametrize(
    "pair", [same_kind(n=16), opposite_kind("3.1.3", "3.3.3", n=12), gauss_lobatto(12)], ids=str
)
def test_pairs_are_values(pair):
    copy = pickle.loads(pickle.dumps(pair))
    assert copy is not pair
    assert {pair: 1}[copy] == 1
    assert eval(str(pair)) == pair != same_kind(n=17)
    np.testing.assert_array_equal(copy.weights, pair.weights)
    with pytest.raises(AttributeError):
        pair.nodes = None


def test_overlapping_ends_can_make_or_break_a_pair():
    pair = same_kind("3.1.1", "3.1.1", n=3)
    assert pair.constant == Fraction(403, 461)
    assert definite_sign(combination(pair, pair.constant), 4) == 1
    with pytest.raises(ValueError, match="not a same-kind pair for n=1"):
        same_kind("3.3.3", "3.3.2", n=1)


def test_built_in_rules_and_pairs_solve_nothing():
    script = """
import sys
from batchquad.rules import gauss_lobatto, opposite_kind, same_kind
pairs = same_kind(n=1), same_kind("M8-", "T8-"), opposite_kind("S45", "3.1.1"), gauss_lobatto(8)
for pair in pairs:
    pair.weights, pair.rules[0].kernel_masses(8), pair.rules[1].peano_kernel(0.3)
assert not {"batchquad.rules.roots", "sympy", "mpmath"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: same_kind("3.3.2", "3.1.1"), ValueError, "use opposite_kind"),
        (lambda: opposite_kind("3.3.2", "3.3.1"), ValueError, "use same_kind"),
        (lambda: same_kind("3.3.2", "T6+"), ValueError, "same order"),
        (lambda: opposite_kind("3.3.2", "T6-"), ValueError, "same order"),
        (lambda: same_kind("3.3.2"), TypeError, "coarse must be a rule's name"),
        (lambda: same_kind("2'", "3.3.1"), ValueError, "fine=.* unknown rule"),
        (lambda: same_kind("3.2.1", "3.1.1", n=2), ValueError, "n=2 is too small.* n >= 3"),
        (lambda: same_kind(n=10**7), ValueError, "to 5,000,000"),
        (lambda: same_kind("3.3.1", "3.3.2"), ValueError, r"times the coarse.*'3.3.2', '3.3.1'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
