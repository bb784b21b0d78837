"""Sharded inputs, on forced host devices in a process of their own, and lowering for CUDA."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq


def growth(x, p):
    return jnp.exp(p * x)


def check_sharded():
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    p = np.linspace(0.5, 2, 16, dtype=np.float32)
    quick = {"pair": bq.same_kind(n=4), "check": "assume"}

    def holds(result, p, sharding):
        exact = np.expm1(p.astype(float)) / p
        assert (np.asarray(result.lower) <= exact).all() and (
            exact <= np.asarray(result.upper)
        ).all()
        assert np.isfinite(np.asarray(result.upper)).all()
        assert all(field.sharding.is_equivalent_to(sharding, p.ndim) for field in result)

    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
        rows, columns = (NamedSharding(mesh, PartitionSpec(*s)) for s in (["i"], [None, "i"]))
        spread, grid = jax.device_put(p, rows), jax.device_put(p.reshape(2, 8), columns)

        def once(p):
            return bq.enclose(growth, 0, 1, (p,), **quick)

        holds(once(grid), p.reshape(2, 8), columns)
        holds(jax.jit(jax.vmap(once))(spread), p, rows)
        with jax.set_mesh(mesh):
            slope = jax.jit(jax.grad(lambda p: once(p).estimate.sum()))(spread)
        np.testing.assert_allclose(slope, (np.exp(p) * (p - 1) + 1) / p**2, rtol=1e-4)

        refined = jax.jit(lambda p: bq.enclose(growth, 0, 1, (p,))).lower(spread).compile()
        holds(refined(spread), p, rows)
        assert not any(op in refined.as_text() for op in ("all-gather", "all-reduce", "all-to-all"))


@pytest.mark.slow
def test_sharded_inputs_are_integrated_where_they_lie():
    root = str(Path(__file__).parents[2])
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "PYTHONPATH": root}
    run = subprocess.run(
        [sys.executable, __file__], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no cuda device")
@pytest.mark.parametrize("options", [{}, {"check": "samples"}, {"pair": bq.same_kind(n=32)}])
def test_lowers_for_cuda_with_wide_blocks_and_no_callbacks(options):
    def integral(b, p):
        return bq.enclose(growth, 0, b, (p,), **options).estimate

    inputs = jax.ShapeDtypeStruct((), np.float32), jax.ShapeDtypeStruct((10**6,), np.float32)
    module = jax.export.export(jax.jit(integral), platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.custom_call" not in module
    assert "tensor<32768xf32>" in module


if __name__ == "__main__":
    check_sharded()
