import decimal
from math import factorial

import numpy as np
import pytest
from flint import arb, ctx, fmpq, fmpq_poly

from batchquad.rules import gauss_lobatto
from batchquad.rules.gauss import GaussRule


@pytest.fixture(autouse=True)
def high_precision():
    with ctx.workprec(700):
        yield


def arb_rule(rule) -> list[tuple[arb, arb]]:
    m = rule.order // 2
    if rule.sign > 0:
        on_two = [arb.legendre_p_root(m, k, weight=True) for k in reversed(range(m))]
    else:
        slope = fmpq_poly.legendre_p(m).derivative()
        inner = sorted(root.real for root, _ in slope.complex_roots())
        end = arb(2) / (m * (m + 1))
        on_two = [(arb(-1), end), *((x, end / x.legendre_p(m) ** 2) for x in inner), (arb(1), end)]
    return [((1 + x) / 2, w / 2) for x, w in on_two]


def monospline(terms, degree: int, t: arb) -> arb:
    powers = sum(w * (t - x) ** (degree - 1) for x, w in terms if x < t)
    return (t**degree - degree * powers) / factorial(degree)


@pytest.mark.parametrize("order", range(2, 66, 2))
def test_nodes_weights_constants_and_masses_against_arb(order):
    pair = gauss_lobatto(order)
    assert (pair.order, len(pair.nodes)) == (order, order + 1)
    assert (pair.positive.sign, pair.negative.sign) == (1, -1)
    for rule in pair.rules:
        terms = arb_rule(rule)
        assert rule.nodes.tolist() == [float(x) for x, _ in terms]
        assert rule.weights.tolist() == [float(w) for _, w in terms]
        constant = fmpq(rule.error_constant.numerator, rule.error_constant.denominator)
        assert abs(monospline(terms, order + 1, arb(1)) / constant - 1) < 1e-50
        for panels in (1, 7, 64):
            primitive = [monospline(terms, order + 1, arb(j) / panels) for j in range(panels + 1)]
            truth = np.array([float(mass) for mass in np.diff(primitive)])
            assert (rule.sign * truth > 0).all()
            np.testing.assert_array_max_ulp(rule.kernel_masses(panels), truth, maxulp=1)


@pytest.mark.parametrize("order", [2, 12, 64])
def test_kernel_against_arb(order):
    t = np.random.default_rng(0).uniform(0.01, 0.99, 40)
    for rule in gauss_lobatto(order).rules:
        terms = arb_rule(rule)
        truth = [float(monospline(terms, order, arb(x))) for x in t]
        np.testing.assert_allclose(rule.peano_kernel(t), truth, rtol=1e-12)


def test_the_callers_decimal_context_has_no_say():
    with decimal.localcontext(prec=3, traps=[decimal.Inexact, decimal.FloatOperation]):
        fresh = GaussRule(6, closed=False)
        nodes, masses = fresh.nodes, fresh.kernel_masses(4)
    np.testing.assert_array_equal(nodes, gauss_lobatto(12).positive.nodes)
    np.testing.assert_array_equal(masses, gauss_lobatto(12).positive.kernel_masses(4))


@pytest.mark.parametrize(("order", "message"), [(7, "even"), (0, "2 to 64"), (66, "2 to 64")])
def test_bad_order(order, message):
    with pytest.raises(ValueError, match=message):
        gauss_lobatto(order)
