import pickle
from fractions import Fraction
from math import factorial

import mpmath
import numpy as np
import pytest
import sympy

from batchquad.rules import rule
from batchquad.rules.compound import CompoundRule
from batchquad.rules.definiteness import smallest_n
from batchquad.rules.shipped import SCHEMES
from tests.rules.exact import definite_sign, exact_weights, kernel, remainder

every_rule = pytest.mark.parametrize("name", SCHEMES)


def overlapping_to_apart(name):
    scheme = SCHEMES[name]
    return range(scheme.min_n, sum(scheme.reach) + 2)


@every_rule
def test_definite_in_exact_arithmetic(name):
    for n in overlapping_to_apart(name):
        built = rule(name, n)
        weights = exact_weights(built)
        assert definite_sign(weights, built.order) == built.sign == SCHEMES[name].sign
        assert built.error_constant == remainder(weights, built.order) / factorial(built.order)


@every_rule
def test_stored_min_n_is_derived_again_and_less_is_refused(name):
    scheme = SCHEMES[name]
    assert smallest_n(scheme) == scheme.min_n
    for n in range(1, scheme.min_n):
        with pytest.raises(ValueError, match=f"n >= {scheme.min_n}"):
            rule(name, n)
        if n >= max(scheme.stencil):
            assert definite_sign(exact_weights(CompoundRule(scheme, n)), scheme.order) == 0


@every_rule
def test_arrays_are_the_correctly_rounded_exact_rule(name):
    for n in [*range(SCHEMES[name].min_n, 14), 101]:
        built = rule(name, n)
        exact = exact_weights(built)
        assert built.nodes.tolist() == [float(x) for x in exact]
        assert built.weights.tolist() == [float(w) for w in exact.values()]


@every_rule
def test_order_of_convergence(name):
    def error(n):
        terms = exact_weights(rule(name, n)).items()
        return mpmath.e - 1 - mpmath.fsum(mpmath.exp(mpmath.mpmathify(x)) * w for x, w in terms)

    # The ends add an error of the next order, which for S45 is large until n is.
    n = 4096 if name == "S45" else 256
    with mpmath.workdps(50):
        rate = float(mpmath.log(error(n) / error(2 * n), 2))
    assert rate == pytest.approx(SCHEMES[name].order, abs=0.15)


@every_rule
def test_error_constant_tends_to_the_optimal_one(name):
    order, sign = SCHEMES[name].order, SCHEMES[name].sign
    # The paper's equation (2).
    j = 2 if (order % 4 == 0) == (sign > 0) else 1
    optimal = -Fraction(str(sympy.bernoulli(order, sympy.Rational(j, 2)))) / factorial(order)
    for n in (10**3, 10**5, 10**7):
        assert abs(rule(name, n).error_constant * n**order / optimal - 1) < Fraction(500, n)


@pytest.mark.parametrize("name", [name for name in SCHEMES if SCHEMES[name].order > 4])
def test_high_orders_have_modest_weights(name):
    scaled = rule(name, 32).weights * 32
    assert np.abs(scaled).max() < 1.2
    assert (scaled > 0).all() or name in ("T6+", "M8+")


@every_rule
def test_kernel_and_its_masses_follow_the_definition(name):
    t = np.random.default_rng(0).random(20)
    for n in (SCHEMES[name].min_n, 13):
        built = rule(name, n)
        weights = exact_weights(built)
        truth = np.array([float(kernel(weights, built.order, Fraction(x))) for x in t])
        np.testing.assert_allclose(built.peano_kernel(t), truth, 0, 1e-13 * np.abs(truth).max())
        primitive = [kernel(weights, built.order, Fraction(j, 7), True) for j in range(8)]
        assert built.kernel_masses(7).tolist() == [float(m) for m in np.diff(primitive)]


def test_a_million_steps_lose_no_accuracy():
    n = 10**6
    built = rule("3.3.2", n)
    assert built.weights @ np.exp(built.nodes) == pytest.approx(np.e - 1, rel=1e-14)
    assert (np.diff(built.nodes) > 0).all()
    t = np.random.default_rng(1).uniform(0.01, 0.99, 50)
    within_step = [Fraction(x) * n % 1 for x in t]
    truth = [float((u * (1 - u)) ** 2 / 24) for u in within_step]
    np.testing.assert_allclose(built.peano_kernel(t) * 1e24, truth, 0, 1e-16)
    ends = np.array([2.0**-22, 2.0**-20])
    for near in (ends, 1 - ends):
        small = rule("3.3.2", 10).peano_kernel(ends * n / 10) * 1e4
        np.testing.assert_allclose(built.peano_kernel(near) * 1e24, small, 1e-9)
    assert built.kernel_masses(64)[1:-1] == pytest.approx(1e-24 / 720 / 64, rel=1e-14, abs=0)


def test_kernel_keeps_the_shape_of_t_and_vanishes_outside():
    built = rule("3.1.1", 8)
    np.testing.assert_equal(
        built.peano_kernel([[-1, 0, 1, np.inf, np.nan]]), [[0, 0, 0, 0, np.nan]]
    )
    assert isinstance(built.peano_kernel(0.5), float)


@pytest.mark.parametrize("name", ["midpoint", "3.1.1", "T8+"])
def test_error_bound_is_rounded_up_and_tight(name):
    built = rule(name, 9)
    rng = np.random.default_rng(2)
    maximum = 10.0 ** rng.uniform(-300, 300, 200)
    a, b = rng.normal(size=(2, 200)) * 10.0 ** rng.uniform(-60, 60, 200)
    for bound, *given in zip(built.error_bound(maximum, a, b), maximum, a, b, strict=True):
        size, start, end = map(Fraction, given)
        truth = abs(built.error_constant) * size * abs(end - start) ** (built.order + 1)
        assert float(bound) >= truth
        assert not 1e-300 < truth < 1e300 or bound == pytest.approx(float(truth), rel=1e-14, abs=0)
    assert built.error_bound([0, np.inf, np.inf], 0, [1, 0, 1]).tolist() == [0, 0, np.inf]


def test_arrays_are_cached_and_read_only_even_after_pickling():
    built = rule("3.3.2", np.int64(16))
    assert built.nodes is rule("3.3.2", 16).nodes
    copy = pickle.loads(pickle.dumps(built))
    assert copy == built
    for array in (built.nodes, built.weights, copy.nodes):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rule("3.5.1", 8), ValueError, r"unknown rule; choose from .*3\.1\.1.*S47"),
        (lambda: rule(6.1, 8), TypeError, "name must be a rule's name"),
        (lambda: rule("6.1", 8.0), TypeError, "n must be an integer"),
        (lambda: rule("6.1", True), TypeError, "n must be an integer"),
        (lambda: rule("6.1", np.array([8, 9])), TypeError, "n must be an integer"),
        (lambda: rule("6.1", 0), ValueError, "n must be from 1"),
        (lambda: rule("6.1", 10**12), ValueError, "to 10,000,000"),
        (lambda: rule("6.1", 8).kernel_masses(65), ValueError, "panels must be from 1 to 64"),
        (lambda: rule("6.1", 8).error_bound(-1), ValueError, "max_derivative"),
        (lambda: rule("6.1", 8).error_bound(np.nan), ValueError, "max_derivative"),
        (lambda: rule("6.1", 8).error_bound(1, 0, np.inf), ValueError, "finite"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
