"""`enclose_nd` against closed forms."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import cos, exp, inf, log, pi, sin, sqrt
from scipy import special

import batchquad as bq
from batchquad import Guarantee, Status
from tests import outcomes

UNIT, HALF, LINE = (0, 1), (0, inf), (-inf, inf)
TRIANGLE = [UNIT, (0, lambda x, *_: x)]
SIMPLEX = [UNIT, (0, lambda x: 1 - x), (0, lambda x, y: 1 - x - y)]
DISC = [(-1, 1), (lambda x: -sqrt(1 - x * x), lambda x: sqrt(1 - x * x))]
BALL = [*DISC, (lambda x, y: -sqrt(1 - x * x - y * y), lambda x, y: sqrt(1 - x * x - y * y))]
KNOTS = np.array([0.0, 0.3, 1.0])


assert_proven = partial(outcomes.assert_proven, slack=1e-14)


PROVEN = {
    "ridge": (lambda x, y: exp(-1e3 * (x - y) ** 2), [UNIT] * 2, sqrt(pi / 1e3) - 1e-3),
    "peak": (lambda x, y: exp(-1e6 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)), [UNIT] * 2, pi / 1e6),
    "waves": (
        lambda x, y: exp(1j * (60 * x + 40 * y)),
        [UNIT] * 2,
        -(exp(60j) - 1) * (exp(40j) - 1) / 2400,
    ),
    "list": (lambda x, y: [x, x * y], TRIANGLE, np.array([1 / 3, 1 / 8])),
    "array": (lambda x, y: exp(-np.arange(1, 3) * (x + y)), [HALF] * 2, np.array([1, 1 / 4])),
    "one variable": (lambda x: exp(-x), [HALF], 1),
    "plane": (lambda x, y: exp(-x * x - y * y), [LINE] * 2, pi),
    "quadrant": (lambda x, y: exp(-x - y), [HALF] * 2, 1),
    "power law": (lambda x, y: 1 / (1 + x * x + y * y) ** 2, [LINE] * 2, pi),
    "two power laws": (lambda x, y: 1 / ((1 + x * x) * (1 + y * y)), [HALF] * 2, pi**2 / 4),
    "rising factor": (lambda x, y: exp(x) * exp(-x * x - y * y), [LINE] * 2, pi * exp(0.25)),
    "correlated": (
        lambda x, y: exp(-(x * x - 1.5 * x * y + y * y) / 0.875),
        [(-inf, 0)] * 2,
        sqrt(0.4375) * (pi / 2 + np.arcsin(0.75)),
    ),
    "wedge": (lambda x, y: exp(-y), [HALF, (lambda x: x, lambda x: inf)], 1),
    "tails and faces": (lambda x, y: exp(-x - y) / sqrt(x * y), [HALF] * 2, pi),
    "reversed": (lambda x, y, z: x * exp(y - z), [(1, 0), (0, -inf), (inf, 0)], -0.5),
    "reversed line": (lambda x, y: x * exp(-abs(y)), [UNIT, (inf, -inf)], -1),
    "empty": (lambda x, y: exp(-x - y), [HALF, (2, 2)], 0),
    "empty at infinity": (lambda x, y: exp(-x - y), [(inf, inf), UNIT], 0),
    "disc": (lambda x, y: exp(-x * x - y * y), DISC, pi * (1 - exp(-1))),
    "hemisphere": (lambda x, y: sqrt(1 - x * x - y * y), DISC, 2 * pi / 3),
    "its area": (lambda x, y: 1 / sqrt(1 - x * x - y * y), DISC, 2 * pi),
    "ball": (lambda x, y, z: exp(z), BALL, 4 * pi * exp(-1)),
    "simplex": (lambda x, y, z: x * y * z, SIMPLEX, 1 / 720),
    "Dirichlet": (
        lambda x, y: (x * y * (1 - x - y)) ** -0.25,
        SIMPLEX[:2],
        special.gamma(0.75) ** 3 / special.gamma(2.25),
    ),
    "corner": (lambda x, y: 1 / sqrt(x * x + y * y), [UNIT] * 2, 2 * np.arcsinh(1)),
    "far corner": (lambda x, y: 1 / (1 - x * y), [UNIT] * 2, pi**2 / 6),
    "logarithm": (lambda x, y: log(x + y), [UNIT] * 2, log(4) - 1.5),
    "0 / 0": (lambda x, y: sin(x * y) / x, [UNIT] * 2, special.sici(1)[0] + cos(1) - 1),
    "straight kinks": (lambda x, y: abs(x - 0.25) * np.floor(3 * y), [UNIT] * 2, 5 / 16),
    "table": (lambda x, y: np.interp(y, KNOTS, [0, 1, 0]) * x, [UNIT] * 2, 0.25),
    "indexing": (lambda x, y: KNOTS[(2 * y).astype(int)] * x, [UNIT, (0, 0.75)], 0.0375),
    "Bessel": (lambda x, y: x * special.j0(x) * y, [(0, 5), UNIT], 2.5 * special.j1(5)),
}


@pytest.mark.parametrize("name", PROVEN)
def test_proven(name):
    f, ranges, exact = PROVEN[name]
    assert_proven(bq.enclose_nd(f, ranges, backend="numpy"), exact)


@pytest.mark.parametrize(
    ("f", "exact", "error"),
    [
        (lambda x, y: abs(x - y), 1 / 3, 1e-4),
        (lambda x, y: np.where(x * x + y * y < 1, 1.0, 0.0), pi / 4, 2e-2),
    ],
)
def test_a_curved_kink_or_jump_has_true_bounds_and_says_that_it_fell_short(f, exact, error):
    found = bq.enclose_nd(f, [UNIT] * 2, max_evals=200_000, backend="numpy")
    outcomes.assert_holds(found, exact)
    assert found.guarantee == Guarantee.PROVEN
    assert found.status == Status.BUDGET_SPENT
    assert found.error < error
    assert found.evaluations <= 200_000


@pytest.mark.parametrize(
    ("f", "ranges"),
    [
        (lambda x, y: 1 / (1 + x * x + y * y), [HALF] * 2),
        (lambda x, y: exp(-((x - y) ** 2)), [HALF] * 2),
        (lambda x, y: exp(-x * x + 2.25 * x * y - y * y), [HALF] * 2),
        (lambda x, y: exp(-x * y), [HALF] * 2),
        (lambda x, y: exp(-x), [HALF] * 2),
        (lambda x, y: 1 / (x * x + y * y), [UNIT] * 2),
        (lambda x, y: 1 / (x * sqrt(y)), [UNIT] * 2),
        (lambda x, y: sqrt(x - y), [UNIT] * 2),
        (lambda x, y: sqrt(-x) * sqrt(-y) * exp(-x - y), [HALF] * 2),
        (lambda x, y: x + y, [(-2, 2), DISC[1]]),
        (lambda x, y: x + y, [UNIT, (0, np.nan)]),
    ],
)
def test_an_integral_that_does_not_exist_is_not_bounded(f, ranges):
    found = bq.enclose_nd(f, ranges, max_evals=30_000, backend="numpy")
    outcomes.assert_fails(found)


def test_limits_broadcast_and_may_be_infinite_for_some_members():
    a, b, k = np.array([[-inf], [0], [1]]), np.array([0, 2, inf]), np.array([1.0, 2.0, 3.0])
    found = bq.enclose_nd(lambda x, y, k: exp(-k * x - y * y), [HALF, (a, b)], (k,))
    assert found.estimate.shape == (3, 3)
    assert_proven(found, sqrt(pi) / 2 * (special.erf(b) - special.erf(a)) / k)


def test_an_empty_batch():
    found = bq.enclose_nd(lambda x, y: x * y, [UNIT, (0, np.ones((0, 2)))])
    assert found.estimate.shape == (0, 2)


def test_discs_of_many_radii_share_proofs():
    r = np.linspace(0.5, 3, 400)
    chord = (lambda x, r: -sqrt(r * r - x * x), lambda x, r: sqrt(r * r - x * x))
    found = bq.enclose_nd(lambda x, y, r: exp(-x * x - y * y), [(-r, r), chord], (r,))
    assert_proven(found, -pi * np.expm1(-r * r))


def test_a_radius_whose_square_is_rounded_gets_an_estimate():
    found = bq.enclose_nd(lambda x, y: 1, [(-0.3, 0.3), (0, lambda x: sqrt(0.3**2 - x * x))])
    assert found.status == Status.OK
    assert abs(found.estimate - pi * 0.045) <= found.error


def test_logarithms():
    n = np.array([1e2, 1e6])
    found = bq.enclose_nd(
        lambda x, y, n: -5 * n - n * ((x - 3) ** 2 + (y + 2) ** 2), [LINE, (-9, 9)], (n,), log=True
    )
    assert_proven(found, log(pi / n) - 5 * n)
    assert_proven(bq.enclose_nd(lambda x, y: 2000 + 0 * x, DISC, log=True), 2000 + log(pi))


def test_float32():
    found = bq.enclose_nd(lambda x, y, k: exp(-k * (x + y)), [HALF] * 2, (np.float32(2),))
    assert found.estimate.dtype == np.float32
    assert_proven(found, 0.25, rtol=1e-4)


def test_an_f_in_jax():
    found = bq.enclose_nd(lambda x, y: jnp.exp(-y), [HALF, (lambda x: jnp.sqrt(x), inf)])
    assert isinstance(found.estimate, jax.Array)
    assert_proven(found, 2, rtol=1e-4)


def test_an_f_that_cannot_be_traced_runs_on_samples():
    def f(x, y, k):
        return math.exp(k * x) * y

    with pytest.warns(bq.IntegrationWarning, match="Nothing is proven") as caught:
        found = bq.enclose_nd(f, TRIANGLE, (1.0,))
    assert len(caught) == 1
    assert found.guarantee < Guarantee.PROVEN
    assert found.estimate == pytest.approx(math.e / 2 - 1, 1e-8)
    with pytest.raises(ValueError, match="check='proof'"):
        bq.enclose_nd(f, TRIANGLE, (1.0,), check="proof")


@pytest.mark.slow
def test_samples_keep_the_variables_in_order():
    ranges = [(1, 2), (1, 3), (1, lambda x, y: 1 + x)]
    found = bq.enclose_nd(lambda x, y, z: x * y**2, ranges, check="samples", backend="numpy")
    assert found.status == Status.OK
    assert found.estimate == pytest.approx(182 / 9, 1e-8)


@pytest.mark.slow
def test_pytorch():
    torch = pytest.importorskip("torch")
    k = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    found = bq.enclose_nd(lambda x, y, k: torch.exp(-k * (x + y)), [UNIT] * 2, (k,))
    exact = (1 - torch.exp(-k)) ** 2 / k**2
    assert torch.allclose(found.estimate, exact)
    assert torch.allclose(*(torch.autograd.grad(u.sum(), k)[0] for u in (found.estimate, exact)))


def sector(k, r):
    chord = (0, lambda x, k, r: jnp.sqrt(r * r - x * x))
    return bq.enclose_nd(
        lambda x, y, k, r: jnp.exp(-k * (x * x + y * y)), [(0, lambda k, r: r), chord], (k, r)
    )


def exact_sector(k, r):
    return -pi / 4 * jnp.expm1(-k * r * r) / k


def test_grad_by_a_parameter_and_through_a_limit():
    with jax.enable_x64(True):
        found = jax.grad(lambda k, r: sector(k, r).estimate, (0, 1))(1.5, 0.75)
        assert np.allclose(found, jax.grad(exact_sector, (0, 1))(1.5, 0.75), 1e-8, 0)


def test_a_jump_that_moves_is_not_differentiated():
    def area(c):
        return bq.enclose_nd(
            lambda x, y, c: jnp.where(x + y < c, 1.0, 0.0), [UNIT] * 2, (c,), rtol=0.1
        )

    with pytest.raises(ValueError, match="moves a jump"):
        jax.grad(lambda c: area(c).estimate)(0.5)


@pytest.mark.slow
def test_jit_and_vmap():
    with jax.enable_x64(True):
        k, r = jnp.array([0.5, 1.0, 4.0]), jnp.array([1.0, 0.3, 2.0])
        assert_proven(jax.jit(jax.vmap(sector))(k, r), np.asarray(exact_sector(k, r)))


@pytest.mark.slow
def test_tails_and_kinks_compiled():
    def f(x, y, k):
        return abs(x - 0.25) * exp(-k * (x + y))

    found = bq.enclose_nd(f, [HALF] * 2, (1.0,), backend="jax", dtype="float64")
    assert_proven(outcomes.part(found, ()), 2 * exp(-0.25) - 0.75)


@pytest.mark.parametrize(
    ("f", "ranges", "kind", "message"),
    [
        (lambda *x: 1, [UNIT] * 5, ValueError, "quasi-Monte Carlo"),
        (lambda: 1, [], ValueError, "ranges is empty"),
        (lambda x, y: 1, (0, 1), TypeError, r"ranges\[0\] must be a pair"),
        (lambda x, y: 1, {"x": UNIT}, TypeError, "integrate_nd"),
        (lambda x: 1, [UNIT] * 2, TypeError, r"f\(x, y, \*args\)"),
        (lambda x, y: 1, [UNIT, (0, lambda: 1)], TypeError, r"ranges\[1\]\[1\] is called as"),
        (lambda x, y: 1, [UNIT, (0, 1j)], TypeError, r"ranges\[1\]\[1\] must hold real"),
        (lambda x, y: 1, [UNIT, (0, lambda x: x * np.ones(2))], TypeError, "one real number"),
        (lambda x, y: 1, [UNIT, (0, lambda x: x * 1j)], TypeError, "one real number"),
        (lambda x, y: 1, [(0, np.ones(2)), (0, np.ones(3))], ValueError, "do not broadcast"),
    ],
)
def test_bad_input(f, ranges, kind, message):
    with pytest.raises(kind, match=message):
        bq.enclose_nd(f, ranges)
