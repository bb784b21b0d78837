"""Derivatives against closed forms."""

import math
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import xarray as xr
from scipy.special import sici

import batchquad as bq
from batchquad.backends.derivatives.formula import Formula
from batchquad.backends.derivatives.switches import find_switches
from batchquad.kernel.functions import ALIASES
from batchquad.tracing.from_jax.traced import trace

INF = math.inf
X = jax.ShapeDtypeStruct((), np.float64)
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"pair": PAIR, "check": "assume"}], ids=["refined", "once"]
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


@pytest.mark.slow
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


def unread(x):
    """i0e, behind an operation that has no node."""
    return jnp.fft.fft(jax.scipy.special.i0e(x)[None])[0].real


@pytest.mark.slow
def test_jump_beside_an_operation_with_no_rule():
    integral = estimate(lambda x, c: jnp.where(x > c, unread(x), 0), pair=PAIR, check="assume")
    close(jax.grad(integral, 2)(0.0, 1.0, 0.4), -float(mpmath.besseli(0, 0.4) * mpmath.exp(-0.4)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, c: jnp.where(unread(x) > c + 0.3, 1.0, 0.0),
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


def by_p(f, a, b, p, **options):
    """The derivative from `gradient=`, and that from `jax.grad`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.IntegrationWarning)
        ds = bq.integrate(f, a, b, {"p": p}, gradient="p", **options)
    return ds, jax.grad(estimate(f, **options), 2)(float(a), float(b), p)


def is_proven(ds, wanted):
    close(ds.d_p, wanted)
    assert (ds.d_p_status == bq.Status.OK).all() and (ds.d_p_guarantee == bq.Guarantee.PROVEN).all()
    slack = 4e-16 * np.abs(wanted)  # The closed form is rounded too.
    return bool(((ds.d_p_lower - slack <= wanted) & (wanted <= ds.d_p_upper + slack)).all())


JUMPS = {
    "domain": (lambda x, p: jnp.where(jnp.isnan(jnp.sqrt(p - x)), 0.0, 1.0), 1),
    "ordering": (lambda x, p: 1.0 * jnp.argsort(jnp.stack([p, x]))[0], 1),
    "argmax": (lambda x, p: x * jnp.argmax(jnp.stack([x, p])), 0.3),
    "sign": (lambda x, p: jnp.sign(x - p), -2),
    "cut": (lambda x, p: jnp.arctan2(x - p, -1.0), -2 * math.pi + math.atan(0.7) + math.atan(0.3)),
    "duty cycle": (lambda x, p: jnp.where((3.5 * x) % 1 < p, 1.0, 0.0), 4 / 3.5),
    "index": (lambda x, p: jnp.array([1.0, 5.0, 2.0, 7.0])[(x / p).astype(int)], 1 + 5 + 2 - 21),
    "knots": (lambda x, p: 1.0 * jnp.searchsorted(p * jnp.arange(1.0, 4.0), x), -6),
    "cond": (
        lambda x, p: jax.lax.cond(x * x < p, jnp.ones_like, jnp.zeros_like, x),
        0.5 / 0.3**0.5,
    ),
    "tiny scale": (lambda x, p: 1e30 * (x < 1e-30 * p), 1),
    "in NumPy": (lambda x, p: np.where(x > p, np.exp(p * x), 0), None),
}


@pytest.mark.parametrize("name", JUMPS)
def test_every_kind_of_moving_jump_is_proven(name):
    f, wanted = JUMPS[name]
    if wanted is None:
        wanted = float(mpmath.diff(lambda p: (mpmath.exp(p) - mpmath.exp(p * p)) / p, 0.3))
    ds, slope = by_p(f, 0, 1, 0.3)
    assert is_proven(ds, wanted)
    close(slope, wanted)


SUBTLE = {
    "equality": (lambda x, p: jnp.where(jnp.minimum(x, p) == x, 1.0, 0.0), 1, 0.3, 1),
    "complex root": (lambda x, p: jnp.sqrt(-1 + 1j * (x - p)).imag, 1, 0.3, -2.0646686579),
    "pole in atan": (
        lambda x, p: jnp.arctan(1 / (x - p)),
        *(1, 0.3, math.atan(-1 / 0.3) - math.atan(1 / 0.7)),
    ),
    "pole in tanh": (
        lambda x, p: jnp.tanh(1 / (x - p)),
        *(1, 0.3, math.tanh(-1 / 0.3) - math.tanh(1 / 0.7)),
    ),
    "quotient": (lambda x, p: (x - p) / jnp.sqrt((x - p) ** 2), 1, 0.3, -2),
    "undefined is false": (lambda x, p: 1.0 * (jnp.sqrt(p - x) > -1), 1, 0.3, 1),
    "guarded root": (lambda x, p: jnp.where(x < p, jnp.sqrt(p - x), 0), 1, 0.3, 0.3**0.5),
    "escaping tail": (lambda x, p: p**3 * jnp.exp(-p * p * x), INF, 0.0, 1),
    "escaping tail at 1": (lambda x, p: (p - 1) ** 3 * jnp.exp(-((p - 1) ** 2) * x), INF, 1.0, 1),
    "mass at an end": (lambda x, p: p**3 * jnp.exp(-p * p / x) / x**2, 1, 0.0, 1),
}


@pytest.mark.parametrize("name", SUBTLE)
def test_a_derivative_is_right_or_says_that_it_is_not(name):
    f, b, p, wanted = SUBTLE[name]
    ds, slope = by_p(f, 0, b, p, max_evals=5000)
    assert ds.d_p_status != bq.Status.OK or ds.d_p == pytest.approx(wanted, rel=1e-7)
    assert ds.d_p_lower <= wanted + 1e-10 and wanted - 1e-10 <= ds.d_p_upper
    assert np.isnan(slope) or slope == pytest.approx(wanted, rel=1e-7)


def test_an_escaping_tail_is_seen_from_samples():
    ds, slope = by_p(SUBTLE["escaping tail"][0], 0, INF, 0.0, check="samples")
    assert ds.d_p_status != bq.Status.OK and np.isnan(slope)
    close(by_p(SUBTLE["escaping tail"][0], 0, INF, 0.5, check="samples")[1], 1)


@pytest.mark.parametrize(
    ("f", "p", "convention"),
    [
        (lambda x, p: x * jnp.floor(p), 1.0, 0),
        (lambda x, p: x * jnp.abs(p), 0.0, 0.5),
        (lambda x, p: 1.0 * (x > p), 0.0, 0),
    ],
)
def test_a_corner_of_the_integral_is_not_ok(f, p, convention):
    ds, slope = by_p(f, 0, 1, p)
    assert ds.d_p_status != bq.Status.OK and ds.d_p_guarantee == bq.Guarantee.ESTIMATED
    assert slope == pytest.approx(convention)


@pytest.mark.parametrize(
    ("f", "b", "wanted"),
    [
        (lambda x, p: x**3 / jnp.expm1(x / p), INF, 4 * math.pi**4 / 15 * 0.3**3),
        (lambda x, p: x ** (p - 1), 1, -1 / 0.3**2),
        (lambda x, p: p / (p * p + x * x), 1, -1 / (1 + 0.3**2)),
        (
            lambda x, p: jnp.sinc(p * x),
            1,
            (np.sinc(0.3) - sici(0.3 * np.pi)[0] / 0.3 / np.pi) / 0.3,
        ),
        (lambda x, p: jnp.maximum(x - p, 0), 1, -0.7),
    ],
)
def test_poles_that_stand_still_cost_no_proof(f, b, wanted):
    assert is_proven(by_p(f, 0, b, 0.3)[0], wanted)


def abel(x, p):
    return 2 / ((1 + x) ** 3 * jnp.sqrt(x * x - p * p))


def abel_slope(r, order=1):
    def projection(r):
        return mpmath.quad(lambda u: 2 / (1 + r * mpmath.cosh(u)) ** 3, [0, 2, 6, 15, 40])

    return float(mpmath.diff(projection, r, order))


@pytest.mark.slow
def test_a_singular_end_that_moves():
    r = np.array([0.05, 3.0])
    wanted = np.array([abel_slope(value) for value in r])

    def projection(r):
        return bq.enclose(abel, r, INF, (r,)).estimate

    close(jax.grad(lambda r: projection(r).sum())(r), wanted)
    close(jax.hessian(projection)(3.0), abel_slope(3.0, 2))
    radii = xr.DataArray(r, dims="p")
    assert is_proven(bq.integrate(abel, radii, INF, {"p": radii}, gradient="p"), wanted)


@pytest.mark.slow
def test_singular_ends_that_move_in_a_finite_range():
    def one(a, r):
        return bq.enclose(lambda x: x / jnp.sqrt(r * r - x * x), a, r).estimate

    def both(p, q):
        return bq.enclose(lambda x: x / jnp.sqrt((x - p) * (q - x)), p, q).estimate

    close(jax.grad(one, (0, 1))(3.0, 5.0), [-3 / 4, 5 / 4])
    close(jax.grad(both, (0, 1))(0.3, 1.7), [math.pi / 2] * 2)


def test_a_limit_that_only_equals_the_parameter_does_not_move_with_it():
    slopes = jax.grad(estimate(abel, max_evals=2000), (0, 2))(1.0, INF, 1.0)
    assert not np.isfinite(slopes).any()


@pytest.mark.slow
def test_tables_by_their_heights_and_by_a_shift():
    knots = np.linspace(0, 1, 81)
    heights = np.sin(7 * knots)

    def area(heights, shift):
        return bq.enclose(lambda x: jnp.interp(x - shift, knots, heights), 0, 1).estimate

    weights = np.r_[0.5, np.ones(79), 0.5] / 80
    close(jax.grad(area)(heights, 0.0), weights)
    close(jax.grad(area, 1)(heights, 0.107), heights[0] - np.interp(1 - 0.107, knots, heights))


def test_custom_rules_are_respected():
    doubled = jax.custom_jvp(lambda u: u)
    doubled.defjvp(lambda values, tangents: (values[0], 2 * tangents[0]))
    close(jax.grad(estimate(lambda x, p: x * doubled(p)), 2)(0.0, 1.0, 0.3), 1)
    close(jax.grad(estimate(lambda x, p: x + doubled(p), log=True), 2)(0.0, 1.0, 0.3), 2)
    close(jax.grad(estimate(lambda x, p: p * jax.lax.stop_gradient(p)), 2)(0.0, 1.0, 0.3), 0.3)


def test_through_a_hoisted_operation():
    def f(x, p):
        return x * jnp.linalg.inv(jnp.array([[p, 1], [0, 2]]))[0, 0]

    close(jax.grad(estimate(f), 2)(0.0, 1.0, 0.5), -2)


def test_an_interpolant_is_known_to_jump_only_at_repeated_knots():
    knots = np.linspace(-1, 2, 30)
    traced, _ = trace(lambda x, p: jnp.interp(x - p, knots, knots**2), X, [X])
    formula = Formula.of(traced, traced.lowered(ALIASES))
    steps = [switch.step.op for switch in find_switches(formula, [0]).moving]
    assert "search" not in steps and "select" in steps
    ds, _ = by_p(lambda x, p: np.interp(x - p, [-1, 0.2, 0.2, 2], [0, 0, 3, 3]), 0, 1, 0.3)
    assert is_proven(ds, -3)


def test_a_kink_on_a_limit_does_no_harm():
    ds, _ = by_p(lambda x, p: np.interp(x - p, [0, 0.5, 1], [1, 2, 4]), 0, 1, 0.0)
    assert is_proven(ds, -3)


@pytest.mark.slow
def test_moving_jumps_under_jit():
    integral = estimate(lambda x, p: jnp.floor(p * x), check="samples")
    slopes = jax.jit(jax.vmap(jax.grad(integral, 2), (None, None, 0)))
    close(slopes(0.0, 1.0, jnp.array([0.5, 3.5, 9.5])), [0, 6 / 3.5**2, 45 / 9.5**2])


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 1e-4)])
def test_jumps_of_complex_vectors_between_reversed_limits(dtype, rtol):
    def f(x, p):
        return np.where(x > p, np.exp(1j * x * np.array([1.0, 2.0])), 0)

    p = np.array([0.25, 0.75])
    ds = bq.integrate(f, 1, 0, {"p": p}, gradient=["p", "a"], dtype=dtype)
    assert ds.d_p.dtype == ds.estimate.dtype and (ds.d_p_guarantee == bq.Guarantee.PROVEN).all()
    close(ds.d_p, np.exp(1j * np.outer(p, [1, 2])), rtol)
    close(ds.d_a, -np.exp(1j * np.outer([1, 1], [1, 2])), rtol)


@pytest.mark.slow
def test_through_a_nested_integral():
    def f(x, p):
        inner = bq.enclose(lambda y: jnp.exp(p * y), 0, x, check="samples").estimate
        return jnp.where(x > p, inner, 0)

    wanted = mpmath.diff(lambda p: mpmath.quad(lambda x: mpmath.expm1(p * x) / p, [p, 1]), 0.3)
    close(jax.grad(estimate(f, check="samples"), 2)(0.0, 1.0, 0.3), float(wanted), 1e-7)


def test_debug_nans_finds_none():
    with jax.debug_nans(True):
        close(jax.grad(estimate(step), (1, 2))(0.0, 1.0, 0.4), [0.4, 0.26])


@pytest.mark.slow
def test_the_logarithm_of_an_integral():
    def f(x, p):
        return 2000 * p - p * x * x

    ds, slope = by_p(f, -INF, INF, 0.5, log=True)
    assert is_proven(ds, 1999)
    close(slope, 1999)
    integral = estimate(lambda x, p: 1000 + p * x, log=True)
    close(jax.grad(integral, 1)(0.0, 1.0, 2.0), 2 / -math.expm1(-2))
    close(jax.hessian(integral, 2)(0.0, 1.0, 2.0), 1 / 4 - 1 / (2 * math.sinh(1)) ** 2, 1e-7)


def test_a_principal_value():
    def exact(b, c, p):
        return mpmath.exp(p * c) * (mpmath.ei(p * (b - c)) - mpmath.ei(-p * c))

    def integral(b, c, p):
        return bq.enclose(growth, 0, b, (p,), pole=c).estimate

    at = 1.0, 0.3, 2.0
    wanted = [float(mpmath.diff(exact, at, tuple(unit))) for unit in np.eye(3, dtype=int)]
    close(jax.grad(integral, (0, 1, 2))(*at), wanted, 1e-7)
    ds = bq.integrate(
        lambda x, p: np.sqrt(1 - x * x), -1, 1, {"p": [0.3, 0.6]}, pole="p", gradient="p"
    )
    assert is_proven(ds, -np.pi)
    assert np.isnan(jax.grad(lambda c: bq.enclose(step, 0, 1, (0.7,), pole=c).estimate)(0.3))
