"""Recognised steps are identities, and the nodes that they tighten keep their contract."""

from functools import partial

import jax
import numpy as np
import pytest
from flint import acb, ctx

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import complex_steps, polar
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.envelope import Envelopes
from batchquad.kernel.functions import ALIASES, FUNCTIONS, expanded
from batchquad.kernel.interval import Interval
from batchquad.kernel.slopes import difference_quotient
from batchquad.tracing import from_numpy, graph
from tests.kernel import truth
from tests.kernel.truth import DTYPES, X, Y, assert_contract, ends, formula, on, on_disc, value_at

B, D = "(y - 0.5j * y * x)", "sqrt((y - 0.5j * y * x) ** 2 + 1j * x + x * x)"
G = f"(({B} - {D}) / ({B} + {D}))"
TEXTS = [
    *("(x + 1j * y) * (y - 2j * x)", "(x + 1j * y) ** 2", "(1 + 1j * x) * (y + 1j) * (x - 1j * y)"),
    *("(x + 1j) / (y - 1j * x)", "1 / (x + 1j * y)", "y / (1 - 1j * x * y) - (x + 2j) / (y + 1j)"),
    *("sqrt(x + 1j * y)", "1 - conj(sqrt(x * x - 1j * y))", "1j * y * log(1 + x + 1j * x * y)"),
    *("1 - 0.5 * exp(1j * x)", "exp(-y * sqrt(1 + 1j * x)) / x", "1 / (1 + 1j * x)"),
    *("(1 + 1j * x) ** y", "(sqrt(y + 1j * x) - 1) / (sqrt(y + 1j * x) + 1)"),
    *(f"{B} - {D}", f"{D} - {B}", G, f"1 - {G}", f"1 + {G}", f"1 - {G} * exp(-{D})"),
]
USES = ["abs(z) ** 2", "angle(z)", "real(exp(z))", "imag(sqrt(z))"]


def traced(text, use="abs(z) ** 2"):
    f = eval(f"lambda x, y: (lambda z: {use})({text})", dict(vars(np)))
    output = from_numpy.trace(f, 2, [], np.dtype(float), ALIASES).program.output
    return expanded([output])[0]


def steps_of(node):
    return [task.step for task in complex_steps.plan_of((node,), frozenset((X, Y))).tasks]


def meaning(step, x, y):
    """The step's value in Arb. Its function, its forms and its parts must all agree."""
    args, function = [meaning(arg, x, y) for arg in step.args], step.function
    values = [acb(*(value_at(u, x, y) for u in step.parts))] if step.parts else []
    if isinstance(function, partial):
        quarters, conjugate = function.keywords.values()
        values.append((args[0].conjugate() if conjugate else args[0]) * acb(0, 1) ** quarters)
    elif function is polar.meet:
        values += args
    elif function is polar.reflection:
        values += [(1 - args[0]) / (1 + args[0]), 2 / args[1] - 1]
    elif function is polar.scale:
        values += [args[0] * args[1].real, args[0] * args[1]]
    elif function:
        name = {"add": "__add__", "multiply": "__mul__", "divide": "__truediv__"}
        values.append(getattr(acb, name.get(function.__name__, function.__name__))(*args))
    assert all(abs(value - values[0]) < 1e-60 for value in values)
    return values[0]


@pytest.fixture
def moderate(monkeypatch):
    """Most rows with numbers of all sizes would have no bound to try."""

    def numbers(rng, dtype, count):
        return (rng.uniform(0.1, 3, count) * rng.choice([-1, 1, 1], count)).astype(dtype)

    monkeypatch.setattr(truth, "awkward_numbers", numbers)


@pytest.mark.parametrize("text", TEXTS)
def test_steps_are_identities(text, rng):
    steps = steps_of(traced(text))
    assert steps
    with ctx.workprec(truth.PRECISION):
        for x, y in rng.uniform(-2, 2, (4, 2)):
            meaning(steps[-1], x, y)


def random_text(rng, depth):
    if not depth:
        parts = ["x", "y", "-x", "x * y", "1", "2", "-0.5", "x * x", "(x - y)", "exp(x)", "0"]
        return "({} + 1j * {})".format(*rng.choice(parts, 2)) if rng.random() < 0.85 else "y"
    z, w = (random_text(rng, rng.integers(depth)) for _ in range(2))
    shapes = ["z + w", "z - w", "z * w", "z / w", "-z", "conj(z)", "1j * z", "z ** 2", "1 - z"]
    shapes += ["sqrt(z)", "exp(z)", "log(z)", "(z - w) / (z + w)", "1 - (z - w) / (w + z)"]
    shapes += ["z - sqrt(z * z + w)", "(w - z) / (-z - w)", "z * exp(1j * x)"]
    shape = shapes[rng.integers(len(shapes))]
    return "(" + shape.replace("z", "{0}").replace("w", "{1}").format(z, w) + ")"


@pytest.mark.usefixtures("moderate")
@pytest.mark.parametrize("count", [12, pytest.param(400, marks=pytest.mark.slow)])
def test_random_formulas(count, rng):
    for n in range(count):
        node = traced(random_text(rng, 3) + " + 0j * x", USES[n % 4])
        # The drift of a function of a constant is a double, which `assert_contract` would refuse.
        fixed = any(u.args and not u.varies for u in graph.in_order([node]))
        if node.varies:
            assert_contract(node, np.float64 if fixed else DTYPES[n // 4 % 2], rng, 80)


@pytest.mark.usefixtures("moderate")
@pytest.mark.parametrize("text", TEXTS)
def test_the_contract_holds(text, rng):
    for use, dtype in zip(USES, rng.permutation(DTYPES * 2), strict=True):
        assert assert_contract(traced(text, use), dtype, rng, 120) > 0.1


@pytest.mark.parametrize("text", TEXTS)
def test_the_contract_holds_at_all_sizes(text, rng):
    assert_contract(traced(text), DTYPES[rng.integers(2)], rng, 200)


@pytest.mark.slow
@pytest.mark.usefixtures("moderate")
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_contract_holds_when_compiled(dtype, rng):
    with jax.enable_x64():
        assert_contract(traced("sqrt(x + 1j * y)"), dtype, rng, m=JaxEngine(dtype))


@pytest.mark.parametrize(
    "text", ["exp(-x) * cos(3 * x + y)", "1 / (x**2 + (x - y)**2)", "atan2(x * y, 1 + x)"]
)
def test_real_formulas_have_no_steps(text):
    assert not complex_steps.is_complex(formula(text))


def test_a_product_of_phases_keeps_its_modulus():
    found = on(traced("exp(1j * x) * exp(2j * y) * exp(1j * x * y)"), (0, 9), 0.01, y=(1, 2))
    np.testing.assert_allclose(ends(found), 1, rtol=1e-12)


def test_a_reflection_stays_inside_the_unit_circle():
    found = on(traced("(sqrt(y + 1j * x) - 1) / (sqrt(y + 1j * x) + 1)"), (1, 50), 0.01, y=(1, 9))
    assert ends(found)[1] < 1
    assert on_disc(found.drift) < 0.02


def test_no_term_of_a_step_is_set_aside():
    """The pair would then not be the product that its bound is taken from."""
    node = traced("(1 + 1e-30j * x) * (y + 1j * x)")
    span = Interval(np.ones((1, 1)), np.full((1, 1), 2.0))
    known = dict.fromkeys((X, Y), Bound(span, np.array([[0], [1e20]])))
    with np.errstate(all="ignore"):
        lanes = Lanes(NumPyEngine(np.float64), 1)
        plain, aside = (lanes.analyse([node], known, flag)[0] for flag in (False, True))
    assert (plain.drift == aside.drift).all()
    assert graph.is_norm(node)


def test_a_small_jump_across_the_cut_is_not_taken_for_continuous():
    """Beside a pole, the quotient is bounded by a derivative only if f does not jump."""
    quotient = difference_quotient(formula("sqrt_imag(x, -0.01) - 0.1"), graph.ZERO)
    _, form = FUNCTIONS[quotient.op].forms(*quotient.args)
    known = {X: Bound(Interval(np.full((1, 1), -1e-3), np.full((1, 1), 1e-3)))}
    with np.errstate(all="ignore"):
        found = Envelopes(NumPyEngine(np.float64), known, {})
        found.size(form)
    assert ends(found.bounds[form]) == (-np.inf, np.inf)
