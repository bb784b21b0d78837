import jax
import pytest

from batchquad.proof import bound


@pytest.fixture(autouse=True)
def step_by_step_in_double_precision(monkeypatch):
    # `together` changes no value, and outside jit it would compile afresh at every step.
    monkeypatch.setattr(bound, "together", lambda arrays: arrays)
    with jax.enable_x64(True):
        yield
