"""A program computes what its function does, or the obstacle is named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import special

import batchquad.special
from batchquad.kernel.functions import ALIASES
from batchquad.tracing import graph
from batchquad.tracing.from_jax.traced import trace
from tests.tracing import integrands
from tests.tracing.integrands import KNOTS, MATRIX, TABLE, on_program, table, whole

ALL = integrands.REAL | integrands.COMPLEX | integrands.DISTRIBUTIONS
XS = np.array([-2.5, -1.3, -0.25, 0, 0.3, 0.5, 0.9, 1.5, 2, 2.7])
X = jax.ShapeDtypeStruct((), np.float64)
N = jax.ShapeDtypeStruct((), np.int64)


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def compare(functions, dtype, tolerance, p=0.75):
    """Compiles all the functions together, and unoptimised, since compiling is most of the time."""
    x, xs = jax.ShapeDtypeStruct((), dtype), XS.astype(dtype)

    def every(x, p):
        return {name: jnp.asarray(f(x, p)) for name, f in functions.items()}

    mapped = jax.jit(jax.vmap(every, (0, None)), compiler_options=integrands.QUICK_COMPILE)
    for name, expected in jax.device_get(mapped(xs, dtype(p))).items():
        traced, consts = trace(functions[name], x, [x])
        assert traced.lowered(ALIASES).obstacle is None, name
        got = on_program(traced, xs, dtype(p), *consts)
        np.testing.assert_allclose(got, expected, tolerance, tolerance, err_msg=name)


def lowered(f, *args, names=ALIASES):
    return trace(f, X, args)[0].lowered(names)


def steps_of(f, *args, **options):
    steps = lowered(f, *args, **options).program.steps
    return [step.op for step in steps if step.args]


@pytest.mark.slow
def test_programs_equal_their_functions_in_float64():
    compare(ALL, np.float64, 1e-6)


def test_no_constant_is_rounded_on_the_way():
    names = ("exponentials", "logarithms", "remainders", "sinc", "on the cut", "meromorphic")
    compare({name: ALL[name] for name in names}, np.float64, 1e-14)


@pytest.mark.parametrize("x64", [False, True])
def test_programs_equal_their_functions_in_float32(x64):
    names = list(ALL)[x64::12]
    wider = {"float64 table": lambda x, p: jnp.interp(x, np.float64(KNOTS), np.arange(6) / 7)}
    with jax.enable_x64(x64):
        compare({name: ALL[name] for name in names} | wider, np.float32, 3e-5)


def test_operands_of_every_kind():
    def f(x, n, z, flag, row):
        return jnp.where(flag, x**n * z, 0) + row[n % 2] * x

    args = np.int32(3), np.complex128(1 + 2j), np.True_, np.float32([0.5, 4])
    traced, consts = trace(f, X, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args])
    np.testing.assert_allclose(on_program(traced, np.array([-2.0]), *args, *consts), [-16 - 16j])
    assert traced.lowered(ALIASES).as_computed == ()


def test_several_variables():
    traced, _ = trace(lambda x, y, p: x * y + p, (X, X), [X])
    expected = graph.variable(0) * graph.variable(1) + graph.operand(0)
    assert traced.lowered(ALIASES).program.output is expected
    assert traced.call(2.0, 3.0, 1.0) == 7


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x * x + x**2.0, ["power", "add"]),
        (lambda x: x**0.5 * x**3.0, ["sqrt", "power", "mul"]),
        (lambda x: (x - 0.3) * (x - 0.3), ["sub", "power"]),
        (lambda x: jnp.exp(lax.complex(jnp.zeros_like(x), 2.5 * x)), ["mul", "cos", "sin", "take"]),
        (lambda x: jnp.sinc(x), ["mul", "sinc"]),
        (lambda x: x % 2, ["div", "floor", "mul", "sub"]),
        (lambda x: lax.cond(x > 1, jnp.sin, jnp.cos, x), ["lt", "sin", "cos", "select"]),
        (lambda x: jnp.full((3, 2), x).T.reshape(6)[4], []),
        (lambda x: (x * jnp.ones(200))[jnp.array([-3, 7])], ["mul", "take"]),
    ],
)
def test_no_needless_steps(f, expected):
    assert steps_of(f) == expected


@pytest.mark.parametrize("f", [ALL[name] for name in ("interp", "mapped interp", "searchsorted")])
def test_tables_are_searched_in_one_step(f):
    assert 1 <= steps_of(f, X).count("search") <= 2


SPECIAL = {
    **{f"jax.scipy.special.{n}": (getattr(special, n), 1) for n in ("ndtr", "ndtri", "log_ndtr")},
    **{
        f"jax.scipy.special.{n}": (getattr(special, n), 1)
        for n in ("gamma", "expi", "erfcx")
        if hasattr(special, n)  # JAX 0.10.0 has no erfcx.
    },
    **{f"jax.scipy.special.{n}": (getattr(special, n), 2) for n in ("betaln", "xlogy", "expn")},
    "batchquad.special.k0": (batchquad.special.k0, 1),
}


@pytest.mark.parametrize("key", SPECIAL)
def test_library_functions_are_kept_whole(key):
    function, count = SPECIAL[key]
    names = {key: lambda *nodes: graph.apply("marked", *nodes)}
    assert steps_of(lambda x, p: 2 * function(*(p, x)[-count:]), X, names=names) == [
        "marked",
        "mul",
    ]


def test_a_namesake_is_not_mistaken_for_the_library_function():
    def named(name, f):
        f.__name__ = name
        return jax.jit(f)

    names = ALIASES | dict.fromkeys(SPECIAL, lambda u: graph.apply("marked", u))
    for name in ("sinc", "log_ndtr", "batchquad_special_k0"):
        assert steps_of(named(name, lambda u: jnp.sin(u) / u), names=names) == ["sin", "div"]
    table = named("_interp", lambda u, knots, heights: u * knots[0] + heights[1])
    assert "search" not in steps_of(lambda x: table(x, KNOTS, TABLE))


def test_the_normal_distribution_function():
    traced, consts = trace(jax.scipy.stats.norm.cdf, X)
    np.testing.assert_allclose(
        on_program(traced, 5 * XS, *consts), scipy.special.ndtr(5 * XS), 1e-13
    )


@pytest.mark.parametrize(
    ("f", "n", "expected"),
    [
        (lambda x, n: x * 10**-n, np.int64(2), 0.01),
        (lambda x, n: x * 10**-n, np.uint8(2), 0.01),
        (lambda x, n: x * 10**n, np.int64(70), 1e70),
        (lambda x, n: x * n**2, np.int64(5_000_000_000), 2.5e19),
        (lambda x, n: x * (n * n // 2), np.int64(5_000_000_000), 1.25e19),
        (lambda x, n: x * (n * n), np.int8(100), 1e4),
        (lambda x, n: jnp.where(n * n > 0, x, 0), np.int64(3_500_000_000), 1),
        (lambda x, n: x * table()[n + 1] * jax.jit(lambda k: 2**-k)(n), np.int64(2), 0.75),
        (lambda x, n: x * jnp.sum(2 ** -(n + jnp.arange(2))), np.int64(1), 0.75),
        (lambda x, n: lax.cond(x > 0, lambda k: x * k, lambda k: x, 10**-n), np.int64(1), 0.1),
        (lambda x, n: x * jnp.linalg.inv(jnp.eye(2) * 10**-n)[0, 0], np.int64(1), 10),
        (lambda x, n: x * (n.astype(jnp.int8) + 100), np.int64(356), -56),
        (lambda x, n: x * (n.astype(jnp.uint32) * 69069), np.int64(10**6), 69069 * 10**6 % 2**32),
    ],
)
def test_whole_numbers_mean_what_the_formula_says(f, n, expected):
    traced, consts = trace(f, X, [jax.ShapeDtypeStruct((), n.dtype)])
    assert on_program(traced, np.ones(1), n, *consts) == pytest.approx(expected, rel=1e-14)
    assert jax.jit(traced.call)(1.0, n, *consts) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, p: x * ((0.1 * p) % (1 / p)),
        lambda x, p: x * table()[(3 * p).astype(int)],
        lambda x, p: x * table()[lax.cond(p > 0.5, lambda: (x, 1), lambda: (x, 0))[1]],
        lambda x, p: x * jnp.argsort(jnp.stack([3 * p, 1.0]))[0],
    ],
)
def test_jumps_in_parameters_stay_in_the_graph(f):
    assert lowered(f, X).program is not None
    assert lowered(f, X).as_computed == ()


def test_hoisted_values_are_swept_only_if_their_inputs_are():
    def f(x, p, q):
        return (
            x
            * jnp.linalg.solve(MATRIX + p * jnp.eye(6), TABLE)[0]
            * jnp.fft.fft(q * table())[1].real
        )

    traced, consts = trace(f, X, [X, X])
    found, p = traced.lowered(ALIASES), np.array([1.0, 2.0, 3.0])
    arrays, swept = found.operands([p, np.float64(2), *consts], [1, 0] + [0] * len(consts), np)
    assert swept == (True, False) and "fft" in found.as_computed
    np.testing.assert_allclose(
        arrays[0], np.linalg.solve(MATRIX + p[:, None, None] * np.eye(6), TABLE)
    )
    np.testing.assert_allclose(arrays[1], np.fft.fft(2 * np.float64(TABLE)).real)


def test_an_operand_is_never_rounded():
    found = lowered(lambda x, n: x * n, N)
    for n, dtype in ((5, np.float64), (2**53 + 1, np.int64)):
        (array,), _ = found.operands([np.int64(n)], [False], np)
        assert array.dtype == dtype and int(array) == n


def through_a_reference(x, p):
    cell = jax.new_ref(jnp.zeros(()))
    cell[...] = x
    return cell[...]


def steps_to(limit):
    return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] + 1.0), (0.0, 0.0))[1]


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (lambda x, p: lax.while_loop(lambda u: u < 9, lambda u: 2 * u, x), "while loop"),
        (lambda x, p: jax.pure_callback(np.sin, X, x), "pure_callback"),
        (lambda x, p: x.astype(np.float32), "a cast from float64 to float32"),
        (lambda x, p: jnp.nextafter(x, 1.0), "nextafter"),
        (lambda x, p: x.view(np.int64) >> 52, "bitcast"),
        (lambda x, p: whole(x) * 1103515245 % 7, "large integers"),
        (lambda x, p: jnp.sort(x * MATRIX.ravel()), "sort"),
        (lambda x, p: jnp.fft.fft(x * table()), "fft"),
        (lambda x, p: lax.fori_loop(0, 10**6, lambda i, u: jnp.sin(u), x), "more than 2000 steps"),
        (through_a_reference, "mutable"),
        # Rounding in the inputs could make these jump.
        (lambda x, p: x * steps_to(0.1 * p), "while loop"),
        (lambda x, p: x * jnp.argsort(jnp.sin(p * MATRIX.ravel()))[0], "sort"),
        (lambda x, p: x * ((3 * p).view(np.int64) >> 52), "bitcast"),
        (lambda x, p: x * jnp.fft.fft(table() * jnp.floor(3 * p)), "fft"),
    ],
)
def test_obstacles_are_named(f, name):
    assert lowered(f, X).program is None
    assert name in lowered(f, X).obstacle


def test_a_function_with_no_record_is_named():
    assert lowered(special.gammaln, names={}).obstacle == "lgamma (gammaln)"
    assert lowered(lambda x, p: x * special.gammaln(p), X, names={}).as_computed == (
        "lgamma (gammaln)",
    )


def test_a_jump_in_an_exact_parameter_is_hoisted():
    assert lowered(lambda x, p: x * steps_to(p), X).as_computed == ("while loop",)
