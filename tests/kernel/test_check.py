import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from batchquad.backends.engines import JaxEngine, NumPyEngine
from batchquad.kernel import check
from batchquad.kernel.functions import FUNCTIONS
from batchquad.tracing.graph import Program
from tests.kernel.truth import DTYPES, formula

ATAN = Program(formula("atan(x * y)"))


@pytest.fixture(autouse=True)
def nothing_is_measured_yet(monkeypatch):
    monkeypatch.setattr(check, "_ROWS", {})


def replace_value(monkeypatch, name, value):
    monkeypatch.setitem(FUNCTIONS, name, dataclasses.replace(FUNCTIONS[name], value=value))


@pytest.mark.parametrize(
    ("engine", "dtype"),
    [
        *((NumPyEngine, dtype) for dtype in DTYPES),
        pytest.param(JaxEngine, np.float64, marks=pytest.mark.slow),
    ],
)
def test_every_function_is_measured_and_passes(engine, dtype):
    with jax.enable_x64():
        rows = {row.function: row for row in check.report(engine(dtype))}
    assert {"addition", "exp", "atan2", "erfc", "j1"} <= set(rows)
    assert [row for row in rows.values() if not row.error <= row.allowance] == []
    assert 0.1 < rows["exp"].error < 3


@pytest.mark.parametrize(
    "wrong",
    [
        lambda m, u: np.arctan(u) * (1 + 20 * m.eps),
        lambda m, u: np.where(np.arange(len(u)) == len(u) - 1, 0, np.arctan(u)),
        lambda m, u: np.where(u < 0, np.nan, np.arctan(u)),
    ],
    ids=["inaccurate", "wrong in the last place", "undefined"],
)
def test_a_wrong_function_stops_only_the_proofs_that_use_it(monkeypatch, wrong):
    replace_value(monkeypatch, "atan", wrong)
    m = NumPyEngine(np.float64)
    assert "atan errs by" in check.failure(m, ATAN)
    assert "atan errs by" in check.failure(m, Program(formula("asin(x)")))
    assert check.failure(m, Program(formula("x - sin(x)"))) is None
    assert check.failure(m) is None


def test_a_function_that_a_rewrite_brings_in_is_checked(monkeypatch):
    replace_value(monkeypatch, "erfc", lambda m, u: 0 * u)
    assert "erfc" in check.failure(NumPyEngine(np.float64), Program(formula("1 - erf(x)")))


def test_a_function_that_locates_a_jump_is_checked(monkeypatch):
    replace_value(monkeypatch, "atan2", lambda m, u, v: 0 * u)
    assert "atan2" in check.failure(NumPyEngine(np.float64), Program(formula("lt(sin(x), 0.3)")))


def test_a_function_is_measured_once(monkeypatch):
    calls = []
    replace_value(monkeypatch, "atan", lambda m, u: calls.append(u) or np.arctan(u))
    assert [check.failure(NumPyEngine(np.float32), ATAN) for _ in range(2)] == [None, None]
    assert len(calls) == 1


def test_jax_is_checked_while_it_traces():
    found = []
    jax.make_jaxpr(lambda: found.append(check.failure(JaxEngine(np.float32), ATAN)))()
    assert found == [None]


def failure_with(flags):
    """What the check says in a fresh process, and whether XLA's atan is right there."""
    code = """
import jax, numpy as np
from batchquad.backends.engines import JaxEngine
from batchquad.kernel.check import failure
from batchquad.tracing import graph
u = np.linspace(0.1, 3, 4096, dtype=np.float32)
print(np.allclose(jax.jit(jax.numpy.arctan)(u), np.arctan(u)))
print(failure(JaxEngine(np.float32), graph.Program(graph.apply("atan", graph.variable()))))
"""
    environment, root = os.environ | {"XLA_FLAGS": flags}, Path(__file__).parents[2]
    command = [sys.executable, "-c", code]
    output = subprocess.check_output(command, env=environment, cwd=root, text=True)
    is_right, message = output.splitlines()
    return message, is_right == "True"


@pytest.mark.slow
def test_miscompiled_wide_vectors_are_caught():
    message, is_right = failure_with("--xla_cpu_prefer_vector_width=512")
    if is_right:
        pytest.skip("XLA's atan is right on this processor")
    assert "atan" in message
    assert "XLA_FLAGS" in message


@pytest.mark.slow
def test_fast_math_is_caught():
    message, _ = failure_with("--xla_cpu_enable_fast_math=true")
    assert "IEEE" in message
    assert "XLA_FLAGS" in message
