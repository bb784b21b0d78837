"""The JAX engine and its interpreter, against NumPy and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchquad.adaptive.prove import Problem, prove
from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.backends.machine.engine import interpreted
from batchquad.kernel.functions import ALIASES
from batchquad.result import Goal, Guarantee, Status
from batchquad.tracing.from_numpy import trace


def _array_functions(m, arrays):
    xp, (a, b, index) = m.xp, arrays
    table = m.array(np.linspace(-2, 2, 11))
    return [
        xp.where(a < b[0], a * b[:, :1] - 1, abs(a) / 3) ** 2,
        xp.fmin(xp.where(a > 1, np.nan, a), b),
        (index % 3) * (a > 0) - index // 2,
        xp.astype(xp.floor(4 * a), np.int32),
        a.T * b.T[:, ::-1],
        xp.reshape(a.T, (-1,)),
        xp.concat([a, b[:, :2]], axis=1),
        xp.stack([a, b, xp.zeros_like(a)], axis=1),
        xp.stack([a, b])[index % 2, :, index],
        a[..., index - 1],
        xp.repeat(xp.tile(index, 2), 3),
        xp.roll(a, 1, axis=-1),
        xp.max(a, axis=1),
        xp.min(xp.stack([a, b]), axis=(0, 1), keepdims=True),
        xp.sum(a > 0, axis=-1),
        xp.all(a > -1, axis=0) | xp.any(b > 2),
        xp.cumsum(index),
        xp.argmax(xp.floor(a), axis=0),
        xp.take_along_axis(b, xp.argsort(xp.floor(a), axis=0, stable=True), axis=0),
        xp.searchsorted(table, xp.floor(a), side="left"),
        xp.searchsorted(table, xp.floor(a), side="right"),
        xp.frexp(a)[0],
    ]


def _halving(m, arrays):
    """Rows above 1 are halved into two, a few at a time; their number changes in each round."""
    xp, (a, _, _) = m.xp, arrays
    capacity = 8 * a.shape[1]

    def halve_some(state):
        values, waiting = state
        rows, valid = m.pick(waiting, capacity // 16 + 1)
        some = values[..., rows]
        (halved,) = m.where_needed(some[0] > 1, lambda few: (some[..., few] / 2,), (some,))
        return m.put(values, rows, halved, valid), m.put(waiting, rows, ~valid, valid)

    def split(state):
        values, group, first, second = state
        exists = xp.stack([xp.ones_like(group) > 0, values[0] > 1]) & (group < 5)
        places, valid = m.pick(xp.reshape(exists.T, (-1,)), capacity)
        values, group = values[..., places // 2], xp.where(valid, group[places // 2], 5)
        values, _ = m.loop(lambda s: xp.any(s[1]), halve_some, (values, group < 5))
        return values, group, second, first + 1

    rows, valid = m.pick(a[1] > -1, capacity)
    group = xp.where(valid, rows * 5 // a.shape[1], 5)
    start = xp.floor(8 * abs(a))[..., rows] / 4, group, xp.asarray(0), xp.asarray(10)
    values, group, *swapped = m.loop(lambda s: xp.any((s[0][0] > 1) & (s[1] < 5)), split, start)
    return [*(m.fold(kind, values, group, 5) for kind in ("sum", "max")), *swapped]


def _both(m, arrays):
    return _array_functions(m, arrays) + _halving(m, arrays)


@pytest.mark.parametrize(("dtype", "length"), [("float32", 7), ("float64", 701)])
def test_the_interpreter_computes_what_numpy_does_to_the_last_bit(dtype, length):
    rng = np.random.default_rng(0)
    arrays = *rng.normal(size=(2, 3, length)).astype(dtype), rng.permutation(length).astype("i4")
    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(lambda arrays: interpreted(np.dtype(dtype), _both, arrays))(arrays)
    for got, expected in zip(found, _both(NumPyEngine(dtype), arrays), strict=True):
        np.testing.assert_array_equal(got, expected, strict=False)
        assert got.shape == np.shape(expected)


def test_each_operation_is_rounded_as_it_is_written():
    def steps(m, arrays):
        x, huge, subnormal = arrays
        return x * x - x * x, (x + 2.0**30) - 2.0**30, huge / huge[0], m.flushes(subnormal)

    arrays = [np.full(3, value, np.float32) for value in (1.1, 3e38, 1e-40)]
    found = jax.jit(lambda arrays: interpreted(np.dtype("float32"), steps, arrays))(arrays)
    np.testing.assert_array_equal(found, np.repeat([[0], [0], [1], [1]], 3, axis=1))


def _first_live_row(m, values):
    return values[m.pick(values > 2, 3)[0]][:1]


def _stale_read(m, values):
    def step(state):
        changed = m.put(state[0], m.xp.arange(1), m.xp.zeros(1), m.xp.ones(1, bool))
        return changed, state[0][0] + 1

    return m.loop(lambda state: state[1] == 0, step, (values, m.array(0)))[1][None]


@pytest.mark.parametrize(("function", "expected"), [(_first_live_row, 3), (_stale_read, 2)])
def test_what_cannot_be_recorded_faithfully_is_left_to_xla(function, expected):
    values = jnp.arange(1, 6, dtype="float32")
    with pytest.raises(NotImplementedError):
        interpreted(values.dtype, function, values)
    assert JaxEngine("float32").routine(function, values).tolist() == [expected]


def _prover(f, a, b, size, dtype, platform="cpu"):
    """The proof as a compiled function of f's one parameter."""
    traced = trace(f, 1, [np.dtype(dtype)], np.dtype(dtype), ALIASES)
    goal = Goal(1e-9 if dtype == "float64" else 1e-4, 0.0, 200_000)
    limits = np.array(a, dtype), np.array(b, dtype)

    def run(p):
        problem = Problem(traced.program, *limits, (), [p], [True], size, goal)
        return prove(JaxEngine(dtype, platform), problem)

    return jax.jit(run)


_CASES = {
    "a tail": (lambda x, p: x**3 / np.expm1(x / p), np.inf, lambda p: np.pi**4 / 15 * p**4),
    "a singular end": (lambda x, p: p * np.log(x) / np.sqrt(x), 1, lambda p: -4 * p),
    "a table": (
        lambda x, p: p * np.interp(x, np.arange(21), np.arange(21) % 2),
        20,
        lambda p: 10 * p,
    ),
    "complex entries": (
        lambda x, p: np.exp((1j * p - np.arange(1, 3)) * x),
        np.inf,
        lambda p: 1 / (np.arange(1, 3) - 1j * p[:, None]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, "float64") for name in _CASES), ("a tail", "float32")]
)
def test_compiled_proofs_hold_the_truth_in_a_short_program(name, dtype):
    (f, b, truth), p = _CASES[name], np.linspace(0.5, 2, 3000, dtype=dtype)
    with jax.enable_x64(dtype == "float64"), jax.debug_nans(True):
        lowered = _prover(f, 0, b, len(p), dtype).lower(p)
        text = lowered.as_text()
        assert text.count("\n") < 6000 and "custom_call" not in text
        found = jax.device_get(lowered.compile()(p))
    assert (found.status == Status.OK).all() and (found.guarantee == Guarantee.PROVEN).all()
    assert (abs(found.estimate - truth(p.astype(float))) <= found.error).all()


@pytest.mark.slow
def test_one_integral_that_outgrows_the_small_pool_is_still_proven():
    with jax.enable_x64(True):
        run = _prover(lambda x, p: np.exp(np.cos(2 * np.pi * p * x)), 0, 1, 1, "float64")
        for p in (1.0, 200.0):
            found = jax.device_get(run(np.array([p])))
            assert found.status == Status.OK and found.guarantee == Guarantee.PROVEN
            assert found.lower <= np.i0(1.0) <= found.upper
    assert found.evaluations > 256 * 16


@pytest.mark.slow
def test_a_proof_is_exported_for_cuda_without_calls_to_the_host():
    run = _prover(lambda x, p: np.exp(p * x), 0, 1, 100, "float32", "cuda")
    exported = jax.export.export(run, platforms=["cuda"])(np.ones(100, np.float32))
    assert "custom_call" not in exported.mlir_module()
