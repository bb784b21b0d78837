"""A program computes what its function does, in the vocabulary, or the obstacle is named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from batchquad.tracing.run import prune, run
from batchquad.tracing.traced import trace
from tests.tracing import integrands
from tests.tracing.integrands import KNOTS, TABLE, check_vocabulary, table, whole

ALL = integrands.REAL | integrands.COMPLEX | integrands.DISTRIBUTIONS
if "bitcast" in str(jax.make_jaxpr(special.ndtr)(0.0)):  # Later JAX splits x by its bits there.
    ALL = {name: f for name, f in ALL.items() if "ndtr" not in name and "norm cdf" not in name}
XS = np.array([-2.5, -1.3, -0.25, 0, 0.3, 0.5, 0.9, 1.5, 2, 2.7])
X = jax.ShapeDtypeStruct((), np.float64)


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def compare(functions, dtype, tolerance, p=0.75):
    """Compiles all the functions together, and unoptimised, since compiling is most of the time."""
    x = jax.ShapeDtypeStruct((), dtype)
    traces = {name: trace(f, x, [x]) for name, f in functions.items()}
    for name, (traced, _) in traces.items():
        assert traced.obstacle is None, name
        check_vocabulary(traced.program, x, traced.operands)

    def both(x, p):
        return {
            name: (run(traced.program, x, p, *consts)[0], jnp.asarray(functions[name](x, p)))
            for name, (traced, consts) in traces.items()
        }

    mapped = jax.jit(jax.vmap(both, (0, None)), compiler_options=integrands.QUICK_COMPILE)
    for name, (got, expected) in jax.device_get(mapped(XS.astype(dtype), dtype(p))).items():
        assert got.dtype == dtype
        if traces[name][0].is_complex:
            got = got[:, 0] + 1j * got[:, 1]
        np.testing.assert_allclose(got, expected, tolerance, tolerance, err_msg=name)


def steps_of(f, *args):
    return [step.name for step in trace(f, X, args)[0].program.steps if step.name != "constant"]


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
    check_vocabulary(traced.program, X, traced.operands)
    (got,) = jax.jit(lambda x: run(traced.program, x, *args, *consts))(-2.0)
    np.testing.assert_allclose(got, [-16, -16])


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x * x + x**2.0, ["square", "add"]),
        (lambda x: x**0.5 * x**3.0, ["sqrt", "integer_pow", "mul"]),
        (lambda x: (x - 0.3) * (x - 0.3), ["sub", "square"]),
        (lambda x: jnp.exp(1j * 2.5 * x), ["mul", "cos", "sin", "move"]),
        (lambda x: jnp.sinc(x), ["sinc"]),
        (lambda x: jnp.interp(x, np.float64(KNOTS), np.float64(TABLE)), ["interp"]),
        (lambda x: jnp.searchsorted(np.float64(KNOTS), x), ["search"]),
        (lambda x: jnp.full((3, 2), x).T.reshape(6)[4], []),
    ],
)
def test_no_needless_steps(f, expected):
    assert steps_of(f) == expected


def test_arithmetic_on_parameters_stays_in_the_vocabulary():
    assert steps_of(lambda x, p: x * special.gammaln(jnp.exp(p)), X) == ["exp", "fixed", "mul"]


def test_a_namesake_is_not_mistaken_for_the_library_function():
    @jax.jit
    def sinc(u):
        return jnp.sin(u) / u

    @jax.jit
    def _interp(u, knots, heights):
        return u * knots[0] + heights[1]

    assert steps_of(sinc) == ["sin", "div"]
    assert "interp" not in steps_of(lambda x: _interp(x, KNOTS, TABLE))


def through_a_reference(x):
    cell = jax.new_ref(jnp.zeros(()))
    cell[...] = x
    return cell[...]


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (special.gammaln, "lgamma (gammaln)"),
        (special.i0e, "bessel_i0e"),
        (lambda x: lax.while_loop(lambda u: u < 9, lambda u: 2 * u, x), "while loop"),
        (lambda x: jax.pure_callback(np.sin, X, x), "pure_callback"),
        (lambda x: x.astype(np.float32), "a cast from float64 to float32"),
        (lambda x: jnp.nextafter(x, 1.0), "nextafter"),
        (lambda x: x.view(np.int64) >> 52, "bitcast"),
        (lambda x: whole(x) * 1103515245 % 7, "large integers"),
        (lambda x: jnp.sort(x * table()), "sort"),
        (lambda x: jnp.interp(0.0, x + KNOTS, TABLE), "table that depends on x"),
        (lambda x: lax.fori_loop(0, 10**6, lambda i, u: jnp.sin(u), x), "more than 2000 steps"),
        (through_a_reference, "mutable"),
    ],
)
def test_obstacles_are_named(f, name):
    traced, _ = trace(f, X, [])
    assert traced.program is None
    assert name in traced.obstacle


def test_run_is_differentiable_and_calls_the_hook_on_floats():
    program = trace(lambda x: jnp.where(x > 0, jnp.sin(x), x), X, [])[0].program
    assert jax.grad(lambda x: run(program, x)[0])(1.0) == pytest.approx(np.cos(1))
    assert run(program, 1.0, after=lambda value: 2 * value)[0] == pytest.approx(4 * np.sin(1))


def test_prune_keeps_only_what_the_new_outputs_need():
    program = trace(lambda x, p: jnp.sin(x) * jnp.exp(p), X, [X])[0].program
    pruned = prune(program, [3, 0])
    assert [step.name for step in pruned.steps] == ["exp"]
    assert run(pruned, 5.0, 0.0) == [1, 5]
    assert pruned.key == prune(program, [3, 0]).key != prune(program, [2, 0]).key
