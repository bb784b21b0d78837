"""Derivatives against closed forms."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import batchquad as bq

INF = math.inf
PAIR = bq.same_kind(n=32)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def estimate(f, **options):
    return lambda a, b, *args: bq.enclose(f, a, b, args, **options).estimate


def close(got, wanted, rtol=1e-8):
    np.testing.assert_allclose(np.asarray(got), np.asarray(wanted), rtol=rtol, atol=0)


def growth(x, p):
    return jnp.exp(p * x)


@pytest.mark.slow
def test_half_line_by_factor_and_limit():
    integral = estimate(lambda x, c: c / (1 + x**2), check="samples")
    close(jax.grad(lambda a, c: integral(a, INF, c), (0, 1))(0.0, -1.0), [1, math.pi / 2])


@pytest.mark.slow
def test_singular_end_gives_no_nan():
    integral = estimate(lambda x: x**-0.5, check="samples")
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(lambda limits: integral(*limits))(jnp.array([0.0, 4.0])), [-INF, 0.5])


@pytest.mark.slow
def test_infinite_reversed_and_equal_limits():
    slopes = jax.grad(estimate(growth), (0, 1, 2))
    e3 = math.exp(3)
    close(slopes(-INF, 1.5, 2.0), [0, e3, e3 / 2])
    close(slopes(1.5, -INF, 2.0), [-e3, 0, -e3 / 2])
    close(slopes(1.0, 1.0, 1.0), [-math.e, math.e, 0])


def test_derivative_has_its_own_mesh():
    integral = estimate(lambda x, p: p * jnp.cos(50 * x))
    close(jax.grad(integral, 2)(0.0, 1.0, 0.0), math.sin(50) / 50)


@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.slow), {"pair": PAIR, "check": "assume"}],
    ids=["refined", "once"],
)
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 1e-4)])
def test_first_and_second_derivatives_in_both_modes(options, dtype, rtol):
    def exact(a, b, p):
        return (mpmath.exp(p * b) - mpmath.exp(p * a)) / p

    at, unit = (0.25, 1.0, 1.5), np.eye(3, dtype=int)
    gradient = [float(mpmath.diff(exact, at, tuple(u))) for u in unit]
    hessian = [[float(mpmath.diff(exact, at, tuple(u + v))) for v in unit] for u in unit]

    def integral(v):
        return estimate(growth, **options)(*v)

    with jax.enable_x64(dtype == "float64"):
        point = jnp.array(at, dtype)
        for outer in (jax.jacfwd, jax.jacrev):
            assert outer(integral)(point).dtype == dtype
            close(outer(integral)(point), gradient, rtol)
            got = outer(jax.grad(integral))(point)
            np.testing.assert_allclose(got, hessian, rtol=rtol, atol=1e-12)


def test_jit_vmap_and_grad_in_any_order():
    p = jnp.array([0.5, 1.0, 2.0])
    wanted = (np.exp(p) * (p - 1) + 1) / p**2

    def integral(p):
        return estimate(growth, pair=PAIR, check="assume")(0.0, 1.0, p)

    close(jax.jit(jax.vmap(jax.grad(integral)))(p), wanted)
    close(jax.grad(lambda p: jax.vmap(jax.jit(integral))(p).sum())(p), wanted)
    close(jax.vmap(lambda p: jax.jvp(integral, (p,), (2.0,))[1])(p), 2 * wanted)
    close(jax.vjp(integral, p)[1](jnp.ones(3))[0], wanted)


def step(x, c):
    return jnp.where(x > c, c * x, 0.0)


@pytest.mark.slow
def test_moving_jump_with_and_without_points():
    c = jnp.array([0.4, 0.5, 0.1234, 2.0])
    inside = c < 1
    wanted = np.where(inside, (1 - 3 * c**2) / 2, 0)
    for points in (lambda c: None, lambda c: [c]):

        def total(c, points=points):
            return bq.enclose(step, 0, 1, (c,), points=points(c)).estimate.sum()

        close(jax.grad(total)(c), wanted)
    close(jnp.diag(jax.hessian(total)(c)), np.where(inside, -3 * c, 0))


@pytest.mark.slow
def test_many_moving_jumps():
    integral = estimate(lambda x, p: jnp.floor(p * x), check="samples")
    close(jax.grad(integral, 2)(0.0, 1.0, 3.5), 6 / 3.5**2)


@pytest.mark.slow
def test_moving_kink():
    integral = estimate(lambda x, c: jnp.abs(x - c), check="samples", rtol=1e-10)
    close(jax.grad(integral, 2)(0.0, 1.0, 0.3), -0.4)
    close(jax.hessian(integral, 2)(0.0, 1.0, 0.3), 2)


def test_jump_beside_an_operation_with_no_rule():
    integral = estimate(
        lambda x, c: jnp.where(x > c, jax.scipy.special.i0e(x), 0), pair=PAIR, check="assume"
    )
    close(jax.grad(integral, 2)(0.0, 1.0, 0.4), -float(mpmath.besseli(0, 0.4) * mpmath.exp(-0.4)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, c: jnp.where(jax.scipy.special.i0e(x) > c + 0.3, 1.0, 0.0),
        lambda x, c: 1.0 * (x > c) - 1.0 * (x > 0.4),
    ],
    ids=["unseen switch", "jumps that part ways"],
)
def test_jump_that_cannot_be_followed_is_nan(f):
    assert np.isnan(jax.grad(estimate(f, pair=PAIR, check="assume"), 2)(0.0, 1.0, 0.4))


@pytest.mark.slow
def test_closed_over_weights():
    weights = {"w": jnp.linspace(0.5, 2, 6), "v": jnp.linspace(-1, 1.5, 6)}

    def integral(weights):
        return bq.enclose(lambda x: weights["v"] @ jnp.tanh(weights["w"] * x), 0, 1).estimate

    wanted = jax.grad(lambda t: t["v"] @ (jnp.log(jnp.cosh(t["w"])) / t["w"]))(weights)
    jax.tree.map(close, jax.grad(integral)(weights), wanted)


def test_complex_parameter():
    def size(z):
        return jnp.abs(estimate(growth, pair=PAIR, check="assume")(0.0, 1.0, z))

    close(jax.grad(size)(0.5 + 1j), jax.grad(lambda z: jnp.abs((jnp.exp(z) - 1) / z))(0.5 + 1j))


def test_other_fields_and_bad_elements_poison_nothing():
    def fields(p):
        return bq.enclose(growth, 0.0, 1.0, (p,), pair=PAIR, check="assume")[:4]

    slopes = jax.jacrev(fields)(jnp.array([1.0, jnp.nan, 1.0]))
    for field in slopes[:3]:
        close(field[0], [1, 0, 0])
    close(slopes[3], np.zeros((3, 3)))


@pytest.mark.slow
def test_derivative_that_spends_its_budget_is_nan():
    integral = estimate(lambda x, p: p * jnp.cos(50 * x), max_evals=400)
    assert np.isnan(jax.grad(integral, 2)(0.0, 100.0, 0.0))


def test_reverse_mode_keeps_only_the_derivative():
    p = jnp.linspace(1, 2, 3)
    _, pullback = jax.vjp(lambda p: estimate(growth, pair=PAIR, check="assume")(0.0, 1.0, p), p)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(pullback)) <= 2 * p.size


def test_gradient_in_a_dataset_is_proven():
    c = np.array([0.4, 0.5, 0.1234, 0.75])
    ds = bq.integrate(step, 0, 1, {"c": c}, gradient=["c", "b"])
    with mpmath.workdps(40):
        wanted = {"c": [(1 - 3 * mpmath.mpf(v) ** 2) / 2 for v in c], "b": c}
        for name, values in wanted.items():
            assert (ds[f"d_{name}_guarantee"] == bq.Guarantee.PROVEN).all()
            assert (ds[f"d_{name}_status"] == bq.Status.OK).all()
            bounds = ds[f"d_{name}_lower"].values, ds[f"d_{name}_upper"].values
            for lower, upper, value in zip(*bounds, values, strict=True):
                assert lower <= value <= upper <= lower + 2e-8 * abs(value)
