"""The figures printed by Avdzhieva and Nikolov, against the generated rules."""

from fractions import Fraction
from math import factorial

import mpmath
import numpy as np
import pytest

from batchquad.rules import opposite_kind, rule, same_kind
from tests.rules.exact import combination, definite_sign, exact_weights

NEGATIVE, POSITIVE = Fraction(-7, 5760), Fraction(1, 720)

# The first nodes and weights times n, the nodes beyond n, and (c, k) in c / n^4 * (1 + k / n).
PRINTED = {
    "3.1.1": ("0 1 2 3", "403/1152 159/128 113/128 1181/1152", 1, NEGATIVE, "195/7"),
    "3.1.2": ("0 1/3 2/3 1", "43/384 69/128 -21/128 389/384", 5, NEGATIVE, "-55/63"),
    "3.1.3": ("0 1/2 1 2", "43/192 29/72 83/96 581/576", 3, NEGATIVE, "55/28"),
    "3.2.1": ("0 1/2 3/4 1", "13/72 1/2 4/9 -1/8", 6, NEGATIVE, "-15/14"),
    "3.2.2": ("0 1/4 1/2 1", "7/24 -4/9 7/6 -1/72", 6, NEGATIVE, "-5/14"),
    "3.2.3": ("0 1/12 1/6 1/4", "11/12 -3/2 3/4 -1/6", 8, NEGATIVE, "-5/504"),
    "3.3.1": ("0 1/6 1/3 1/2", "-5/12 3/2 -3/4 1/6", 7, POSITIVE, "-5/36"),
    "3.3.2": ("0 1/4 1/2 1", "-1/12 8/9 -1/3 37/36", 5, POSITIVE, "-5/8"),
    "3.3.3": ("0 1/4 1/2 3/4", "-1/9 1 -1/2 1/9", 7, POSITIVE, "-15/32"),
    "3.4.1": ("1/2 1 3/2 5/2", "251/192 -43/72 127/96 557/576", 2, POSITIVE, "445/32"),
    "3.4.2": ("0 1/6 1/3 1/2", "-5/48 15/16 -21/16 71/48", 6, POSITIVE, "-125/144"),
    "6.1": ("1/2 1 3/2 2", "23/18 -5/12 5/6 29/36", 3, POSITIVE, "55/4"),
}

TABLES_1_AND_2 = {
    "1": ("3.2.1", "3.1.1", "104/299"),
    "2": ("3.2.1", "3.1.3", "52/77"),
    "3": ("3.2.1", "3.2.1", "1"),
    "4": ("3.2.1", "3.2.2", "13/29"),
    "5": ("3.2.1", "3.2.3", "1/3"),
    "6": ("3.2.2", "3.1.1", "168/235"),
    "7": ("3.2.2", "3.1.3", "28/15"),
    "8": ("3.2.2", "3.2.2", "1"),
    "9": ("3.2.2", "3.2.3", "1/3"),
    "10": ("3.2.3", "3.2.3", "1"),
    "1'": ("3.3.1", "3.3.1", "1.104931"),
    "2'": ("3.3.2", "3.3.1", "1/3"),
    "3'": ("3.3.2", "3.3.2", "1.803456"),
    "4'": ("3.3.2", "3.3.3", "1.088270"),
    "5'": ("3.3.2", "3.4.2", "1.207774"),  # Printed as 1.207773, which is too small.
    "6'": ("3.3.3", "3.3.1", "1/3"),
    "7'": ("3.3.3", "3.3.3", "1.601589"),
    "8'": ("3.3.3", "3.4.2", "1.828256"),
}

# For n = 16 and 32: UEB(Q'), UEB(Q''), EOF(Q'), EOF(Q'') of f, then UEB(Q'), UEB(Q'') of g.
TABLE_3 = {
    ("4", 16): (1.308e-8, 4.226e-8, 6.813, 1.359, 1.369e-7, 4.424e-7),
    ("4", 32): (8.272e-10, 2.672e-9, 6.768, 1.358, 8.749e-9, 2.827e-8),
    ("5", 16): (9.973e-9, 3.989e-8, 5.195, 1.253, 1.066e-7, 4.264e-7),
    ("5", 32): (6.228e-10, 2.491e-9, 5.096, 1.251, 6.662e-9, 2.665e-8),
    ("9", 16): (9.957e-9, 3.983e-8, 5.061, 1.251, 1.063e-7, 4.251e-7),
    ("9", 32): (6.223e-10, 2.489e-9, 5.030, 1.250, 6.652e-9, 2.661e-8),
    ("2'", 16): (1.128e-8, 4.512e-8, 5.063, 1.251, 1.195e-7, 4.780e-7),
    ("2'", 32): (7.082e-10, 2.833e-9, 5.031, 1.250, 7.539e-9, 3.016e-8),
    ("4'", 16): (3.596e-8, 6.899e-8, 16.138, 1.956, 3.732e-7, 7.162e-7),
    ("4'", 32): (2.285e-9, 4.384e-9, 16.231, 1.957, 2.406e-8, 4.617e-8),  # Printed as 16.232.
    ("6'", 16): (1.128e-8, 4.511e-8, 5.035, 1.251, 1.194e-7, 4.777e-7),
    ("6'", 32): (7.080e-10, 2.832e-9, 5.017, 1.250, 7.537e-9, 3.015e-8),
}

# M and F of f, then of g.
TABLE_4 = {
    12: (1.71828183227, 1.141e-7, 0.20618061399, 1.234e-6),
    28: (1.71828182838, 3.732e-9, 0.20618051587, 4.050e-8),
    60: (1.71828182845, 1.747e-10, 0.20618051540, 1.885e-9),
}


def g(x):
    return -np.exp(-x) * np.log((1 + x) / 2) / np.sqrt(1 + x)


def error_for_exp(quadrature) -> float:
    with mpmath.workdps(30):
        terms = zip(quadrature.nodes, quadrature.weights, strict=True)
        return float(mpmath.e - 1 - mpmath.fsum(w * mpmath.exp(x) for x, w in terms))


def to_four_digits(printed: float):
    return pytest.approx(printed, rel=0, abs=1.0001e-3 * 10 ** np.floor(np.log10(printed)))


@pytest.mark.parametrize("n", [9, 16])
@pytest.mark.parametrize("name", PRINTED)
def test_printed_nodes_weights_and_error_constants(name, n):
    nodes, weights, extra_nodes, optimal, excess = PRINTED[name]
    left = [
        (Fraction(u) / n, Fraction(w) / n)
        for u, w in zip(nodes.split(), weights.split(), strict=True)
    ]
    built = rule(name, n)
    exact = list(exact_weights(built).items())
    assert exact[:4] == left
    assert exact[:-5:-1] == [(1 - x, w) for x, w in left]
    assert [w for _, w in exact[4:-4]] == [Fraction(1, n)] * (n + extra_nodes - 8)
    assert built.error_constant == optimal / n**4 * (1 + Fraction(excess) / n)


@pytest.mark.parametrize(("name", "nodes"), [("S45", [1, 2, 3, 4, 5]), ("S47", [0.5, 1, 2, 3, 4])])
def test_schmeissers_open_rules(name, nodes):
    assert (rule(name, 16).nodes[:5] * 16).tolist() == nodes


def test_remark_1_beats_schmeisser_from_23_nodes_on():
    def wins(nodes):
        rivals = rule("S45", nodes + 1), rule("S47", nodes - 1)
        return all(rule("6.1", nodes - 3).error_constant < r.error_constant for r in rivals)

    assert [nodes for nodes in range(12, 60) if wins(nodes)] == list(range(23, 60))


@pytest.mark.parametrize("n", [8, 33, 10**6])
@pytest.mark.parametrize("number", TABLES_1_AND_2)
def test_tables_1_and_2(number, n):
    fine, coarse, printed = TABLES_1_AND_2[number]
    slack = Fraction(1, 10**6) if "." in printed else 0
    assert 0 <= Fraction(printed) - same_kind(fine, coarse, n).constant <= slack


def test_the_printed_constant_of_pair_5_prime_is_invalid():
    pair = same_kind("3.3.2", "3.4.2", n=4)
    assert definite_sign(combination(pair, Fraction("1.207773")), 4) == 0
    assert definite_sign(combination(pair, Fraction("1.207774")), 4) == -1


@pytest.mark.parametrize(("number", "n"), TABLE_3)
def test_table_3(number, n):
    pair = same_kind(*TABLES_1_AND_2[number][:2], n)
    factors = float(pair.constant) + np.array([0, 1])
    for_f, for_g = (factors * abs(np.diff(pair.weights @ h(pair.nodes))) for h in (np.exp, g))
    printed = TABLE_3[number, n]
    assert [*for_f, *for_g] == [to_four_digits(x) for x in printed[:2] + printed[4:]]
    overestimation = for_f / np.abs([error_for_exp(r) for r in pair.rules])
    assert overestimation == pytest.approx(printed[2:4], abs=1e-3)


@pytest.mark.parametrize("n", TABLE_4)
def test_table_4(n):
    pair = opposite_kind("3.1.3", "3.3.3", n)
    assert len(pair.nodes) == n + 7
    for h, mean, half_gap in zip((np.exp, g), TABLE_4[n][::2], TABLE_4[n][1::2], strict=True):
        below, above = pair.weights @ h(pair.nodes)
        assert (above + below) / 2 == pytest.approx(mean, rel=0, abs=1e-11)
        assert (above - below) / 2 == to_four_digits(half_gap)


def test_range_of_the_a_priori_overestimation_factor():
    rules = [rule(name, n) for name in PRINTED if name.startswith("3") for n in (16, 32)]
    factors = [r.error_bound(np.e) / abs(error_for_exp(r)) for r in rules]
    assert (min(factors), max(factors)) == pytest.approx((1.53, 1.59), abs=0.01)


def test_example_1():
    pair = same_kind("trapezium", "trapezium", n=5)
    assert pair.constant == 1
    assert {x: w for x, w in combination(pair, 1).items() if w} == exact_weights(
        rule("midpoint", 5)
    )
    assert rule("midpoint", 5).error_constant == Fraction(1, factorial(4) * 5**2)
    assert rule("trapezium", 5).error_constant == Fraction(-1, 12 * 5**2)


@pytest.mark.parametrize(("section", "others"), [("3.1", ("3.1", "3.2")), ("3.4", ("3.3", "3.4"))])
def test_remarks_2_and_3(section, others):
    for fine in (name for name in PRINTED if name.startswith(section)):
        for coarse in (name for name in PRINTED if name.startswith(others)):
            with pytest.raises(ValueError, match=r"no c > 0 .* because at t = .* Built-in pairs"):
                same_kind(fine, coarse, n=8)
