"""`python -m batchquad`."""

import subprocess
import sys

import pytest

from batchquad import __main__ as command
from batchquad.kernel.check import Row

QUICK = ["--backend", "numpy", "--dtype", "float64"]


def test_the_report_shows_the_environment_each_function_and_the_proofs(monkeypatch, capsys):
    monkeypatch.setenv("NPY_DISABLE_CPU_FEATURES", "SOME")
    assert command.main(QUICK) == 0
    printed = capsys.readouterr().out
    for part in ("FEATURES=SOME", "XLA_FLAGS=", "\nerf ", "256 are PROVEN", "All checks passed"):
        assert part in printed


def test_an_inaccurate_function_and_a_false_bound_both_fail(monkeypatch, capsys):
    exact = command._closed_forms
    monkeypatch.setattr(command.check, "report", lambda engine: [Row("exp", 9.0, 2.0)])
    monkeypatch.setattr(command, "_closed_forms", lambda k: [x * 1.000001 for x in exact(k)])
    assert command.main(QUICK) == 1
    printed = capsys.readouterr().out
    assert "FAILED numpy float64: exp errs by 9" in printed and "256 have false bounds" in printed


@pytest.mark.slow
def test_the_command_passes_on_every_backend():
    done = subprocess.run([sys.executable, "-m", "batchquad"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("256 are PROVEN, 256 are OK, 0 have false bounds") == 3
