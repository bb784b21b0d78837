"""Roots are exact, and a factored or guarded graph is the function that was written."""

import mpmath as mp
import numpy as np
import pytest

import batchquad as bq
from batchquad.kernel.functions import expanded
from batchquad.kernel.roots import DISTANCE, factored, find_roots, guarded, solve, unguarded
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, apply, select
from tests.kernel.cases import P, X, exactly
from tests.outcomes import assert_fails, assert_holds, part

Q = graph.operand(1)
PARAMETERS = [(p, q) for p in (-1.5, 0, 0.3, 1, 2.25) for q in (-1, 0, 0.7, 2)]
PLACES = [-2.1, -0.4, 0.2, 0.9, 3.3]
SOLVED = {
    "shift": X - P,
    "line": (Q * X + 1) / 3 - P,
    "line with x twice": X - Q * (P - X),
    "reciprocal": Q / (X + 1) - P,
    "square": X**2 - P,
    "difference of squares": P**2 - (X - Q) ** 2,
    "cube": X**3 - P,
    "fourth power": 1 - (X / P) ** 4,
    "abs": apply("abs", X - Q) - P,
    "a multiple less its factor": P * apply("cos", X) - P,
    "pow": apply("pow", X, Q) - P,
    "chain": apply("exp", -((Q * X) ** 2)) - P,
    "a zero inside a function": apply("exp", X * (X - P)) - 1,
    **{
        name: apply(name, X + Q) - P
        for name in (
            *("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "logistic"),
        )
    },
}


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(50):
        yield


def agree(u, v):
    return (mp.isnan(u) and mp.isnan(v)) or u == v or abs(u - v) <= 1e-35 * (1 + abs(u))


@pytest.mark.parametrize("name", SOLVED)
def test_the_node_vanishes_at_each_root_and_equals_its_difference(name):
    node, checked = SOLVED[name], 0
    for solution in solve(node, ZERO):
        root, difference = expanded(solution)
        for p, q in PARAMETERS:
            place = exactly(root, {P: p, Q: q})
            for x in PLACES if mp.isfinite(place) else ():
                value = exactly(difference, {X: x, DISTANCE: x - place, P: p, Q: q})
                if mp.isfinite(value):
                    checked += 1
                    assert agree(value, exactly(node, {X: x, P: p, Q: q})), (p, q, x)
            at_root = exactly(node, {X: place, P: p, Q: q}) if mp.isfinite(place) and q else 0
            assert not abs(at_root) > 1e-20, (p, q)
    assert checked >= 10


USES = {
    "alone": lambda u: u,
    "lt": lambda u: apply("lt", *u.args),
    "le": lambda u: apply("le", *u.args[::-1]),
    "max": lambda u: apply("max", *u.args),
    "min": lambda u: apply("min", *u.args),
}


@pytest.mark.parametrize("name", SOLVED)
def test_factoring_keeps_values_and_what_is_undefined(name):
    """On both sides of each root that exists, and beyond the domain of its difference."""
    node = SOLVED[name]
    for root in [solution.root for solution in solve(node, ZERO)][:2]:
        (place,) = expanded([root])
        for use in USES.values():
            form = factored(use(node), {root: X - place}, {root: ONE})
            for p, q in PARAMETERS[1::2]:
                for x in PLACES[::2] if mp.isfinite(exactly(place, {P: p, Q: q})) else ():
                    leaves = {X: x, P: p, Q: q}
                    assert agree(exactly(form, leaves), exactly(use(node), leaves)), (p, q, x)


@pytest.mark.parametrize("u", [1 - P * X * (Q - X), Q * X**2 + (P - X) / 3, (X + P) ** 2 - Q * X])
def test_the_modulus_of_a_quadratic(u):
    node, checked = apply("abs", u), 0
    for root, difference in solve(node, ZERO):
        for p, q in PARAMETERS:
            place = exactly(root, {P: p, Q: q})
            for x in [*PLACES, place] if mp.isfinite(place) else ():
                leaves, checked = {X: x, DISTANCE: x - place, P: p, Q: q}, checked + 1
                assert agree(exactly(difference, leaves), exactly(node, leaves)), (p, q, x)
    assert checked >= 30


def test_guards_are_dropped_only_where_they_would_leave_the_root_undefined():
    guard = select(apply("lt", 0, P), P, np.nan)
    assert unguarded(Q - guard) is Q - P
    hidden = select(apply("lt", guard, 1), P, Q)
    assert unguarded(hidden) is hidden


def test_roots_are_told_apart_by_kind():
    f = apply("abs", X - P) / apply("sqrt", X - Q)
    assert {root.place: root[1:3] for root in find_roots(f)} == {P: (True, False), Q: (False, True)}


U = apply("sin", X) + X * apply("cos", X) - P
POSITIVE, NEGATIVE, ROOT = apply("lt", 0, U), apply("le", U, 0), apply("sqrt", U)
LEFT = apply("lt", X, 0)


@pytest.mark.parametrize(
    "node",
    [
        select(POSITIVE, ROOT, 0),
        select(NEGATIVE, 0, ROOT),
        select(NEGATIVE, ROOT, 0),
        select(select(POSITIVE, LEFT, 0), ROOT, 0),
        select(select(POSITIVE, 1, LEFT), ROOT, 0),
        select(select(NEGATIVE, 1, LEFT), 0, ROOT),
        select(select(NEGATIVE, LEFT, 0), 0, ROOT),
        select(POSITIVE, ROOT, ROOT + 1),
    ],
)
def test_guarding_keeps_values_and_what_is_undefined(node):
    for x in np.linspace(-5, 5, 21):
        assert agree(exactly(guarded(node), {X: x, P: 0.3}), exactly(node, {X: x, P: 0.3}))


@pytest.mark.parametrize("mixed", [lambda u: u[::-1], np.sum])
def test_a_guard_on_one_entry_does_not_excuse_another(mixed):
    def f(x):
        u = np.sin(x + np.array([0, 3.0]))
        return np.where(u > 0, mixed(np.sqrt(u)), 0)

    assert_fails(part(bq.enclose(f, np.array([0.5]), 1), np.s_[:, 0]))


def test_a_level_or_an_exponent_of_zero():
    a, c = np.array([[1.5, 0, 0, 1.5], [0, 0.5, 1, 0.5]])
    r = bq.enclose(lambda x, a, c: np.where(x**a > c, 1, 0), 0, 1, (a, c), max_evals=3000)
    assert_holds(r, [1, 1, 0, 1 - 0.5 ** (1 / 1.5)])
    assert (r.guarantee == bq.Guarantee.PROVEN).all()
