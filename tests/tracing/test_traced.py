"""Tracing: operands, keys, and `call` with its derivatives."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from batchquad.kernel.functions import ALIASES
from batchquad.tracing.from_jax.jaxpr import Primitive, is_tracing
from batchquad.tracing.from_jax.traced import MAX_LIFTED, trace
from tests.tracing import integrands
from tests.tracing.integrands import KNOTS, MATRIX, TABLE, on_program, whole

X = jax.ShapeDtypeStruct((), np.float64)


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def key(f):
    return trace(f, X, [])[0].key


def test_new_values_give_the_same_key():
    def family(k, weights):
        return lambda x: jnp.exp(-k * x) * jax.nn.relu(x) + jnp.logaddexp(x, weights).sum()

    (first, consts), (second, _) = (trace(family(k, k * TABLE), X, []) for k in (0.3, 1.7))
    assert first.key == second.key and hash(first.key) == hash(second.key)
    assert first.lowered(ALIASES).program == second.lowered(ALIASES).program
    assert first != second
    assert second.call(2.0, *consts) == pytest.approx(family(0.3, 0.3 * TABLE)(2.0))


def with_slope(slope, reverse):
    if reverse:
        f = jax.custom_vjp(lambda u: u)
        f.defvjp(lambda u: (u, None), lambda _, g: (slope * g,))
    else:
        f = jax.custom_jvp(lambda u: u)
        f.defjvp(lambda primals, tangents: (f(*primals), slope * tangents[0]))
    return f


@pytest.mark.parametrize(
    "family",
    [
        lambda n: lambda x: x * float(n),
        lambda n: lambda x: x ** (n + 0.5),
        lambda n: lambda x: x * (1j * n),
        lambda n: lambda x: jnp.arctan2((0.0, -0.0)[n - 1], x),
        lambda n: jax.jit(lambda x: x * (n * TABLE)),
        lambda n: lambda x: lax.cond(x > 0, lambda: x + n / 3, lambda: x),
        lambda n: lambda x: jax.pure_callback((np.sin, np.cos)[n - 1], X, x),
        lambda n: with_slope(n, reverse=False),
        lambda n: with_slope(n, reverse=True),
    ],
)
def test_keys_differ_just_when_the_computation_does(family):
    assert key(family(1)) == key(family(1))
    assert key(family(1)) != key(family(2))


def test_a_changed_variable_is_seen():
    def f(x):
        return rate * x

    for rate in (0.5, 0.25, 3):
        traced, consts = trace(f, X, [])
        assert traced.call(1.0, *consts) == rate


def test_lifting_has_a_limit():
    traced, consts = trace(lambda x: sum(x * (n + 0.5) for n in range(60)), X, [])
    assert len(consts) == len(traced.operands) == MAX_LIFTED
    assert on_program(traced, np.ones(1), *consts) == 1800


def test_nothing_closed_over_is_kept():
    weights = jnp.arange(3.0)
    alive = weakref.ref(weights)
    traced, _ = trace(lambda x, w=weights: jax.nn.relu(x * w), X, [])
    assert traced.lowered(ALIASES).program is not None
    del weights, _
    gc.collect()
    assert alive() is None


def test_tracers_of_an_enclosing_trace_become_operands():
    kept, tracers = [], []

    def outer(w):
        traced, consts = trace(lambda x: jax.nn.relu(x * w), X, [])
        kept.append(traced)
        tracers.append(weakref.ref(w))
        assert traced.lowered(ALIASES).program is not None
        return traced.call(2.0, *consts)

    assert jax.grad(jax.jit(outer))(0.5) == 2
    gc.collect()
    assert tracers[0]() is None


@pytest.mark.parametrize("output", [None, "one", {"a": 1.0}, [], [np.ones(2), 1.0], [[1.0]]])
def test_bad_outputs(output):
    with pytest.raises(TypeError, match="f must return"):
        trace(lambda x: output, X, [])


def test_exceptions_of_f_come_through():
    with pytest.raises(ZeroDivisionError):
        trace(lambda x: 1 / 0, X, [])


def test_is_tracing():
    seen = []

    def look(x):
        seen.append(is_tracing())
        return x

    for transformed in (look, jax.grad(look), jax.jit(jax.grad(look)), jax.make_jaxpr(look)):
        transformed(1.0)
    assert seen == [False, False, True, True]


def test_call_respects_custom_rules():
    for reverse in (False, True):
        traced, consts = trace(jax.jit(with_slope(7, reverse)), X, [])
        assert jax.grad(traced.call)(1.0, *consts) == 7


DIFFERENTIATED = {
    "extrema": lambda x, w: jnp.clip(x * w[0], w[1], w[2]) ** 2 + lax.clamp(w[4], x, w[3]),
    "reduce": lambda x, w: jnp.max(x * w**2) + jnp.min(x + w),
    "heights": lambda x, w: jnp.interp(x, KNOTS, w**2, left=w[0]),
    "knots": lambda x, w: jnp.interp(x, jnp.cumsum(w**2) - 1, TABLE),
    "in a loop": lambda x, w: lax.scan(lambda c, t: (jnp.maximum(c * t, x), None), x, w[:2])[0],
    "in a cond": lambda x, w: lax.cond(x > 0, jnp.minimum, jnp.multiply, x, w[0] ** 2),
    "indexing": lambda x, w: w[whole(x)] * jnp.sum(w[jnp.array([0, 0, 3])] * w[1:4]),
    "network": lambda x, w: w @ jax.nn.softplus(MATRIX @ (x * w)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_of_call_have_programs(name):
    f, w = DIFFERENTIATED[name], np.float64(TABLE)
    types = [jax.ShapeDtypeStruct(w.shape, w.dtype)]
    traced, consts = trace(f, X, types)

    def derivatives(g):
        return lambda x, w: jnp.stack([jax.jacfwd(g, 1)(x, w), *jax.hessian(g, 1)(x, w)])

    ours, more = trace(derivatives(lambda x, w: traced.call(x, w, *consts)), X, types)
    xs = np.array([-1.7, -0.6, 0.1, 0.8, 1.4, 3.3])
    mapped = jax.jit(jax.vmap(derivatives(f), (0, None)), compiler_options=integrands.QUICK_COMPILE)
    np.testing.assert_allclose(on_program(ours, xs, w, *more), mapped(xs, w), 1e-6, 1e-6)


def test_the_derivative_of_max_asks_no_equality():
    traced, _ = trace(lambda x, p: jnp.clip(x, p, 2 * p) + jnp.max(jnp.stack([x, p])), X, [X])
    slope, _ = trace(jax.grad(traced.call, 1), X, [X])
    assert "eq" not in {step.op for step in slope.lowered(ALIASES).program.steps}
    assert np.isnan(traced.call(np.nan, 1.0)) and np.isnan(traced.call(1.0, np.nan))


def test_nested_integrals_are_found_and_replaced():
    nested = Primitive("batchquad_enclose")
    nested.multiple_results = True
    nested.def_impl(lambda u: [2 * u])
    nested.def_abstract_eval(lambda u: [u])

    def f(x, p):
        return x * jax.jit(lambda u: nested.bind(u)[0])(p) + nested.bind(p)[0]

    traced, _ = trace(f, X, [X])
    assert traced.nested and traced.lowered(ALIASES).obstacle == "a nested integral"
    assert not trace(jnp.sin, X, [])[0].nested
    assert traced.call(10.0, 1.0) == 22
    assert traced.call_replacing(lambda n, bind, u: [bind(u)[0] + n], 10.0, 1.0) == 23
