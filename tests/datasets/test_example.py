import runpy
import sys
from pathlib import Path

import xarray as xr

EXAMPLE = Path(__file__).parents[2] / "examples" / "comoving_distance.py"


def test_the_example_agrees_with_scipy_and_saves_its_result(monkeypatch, tmp_path, capsys):
    saved = tmp_path / "distances.nc"
    monkeypatch.setattr(sys, "argv", ["example", "--size", "30", "--output", str(saved)])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert "900 PROVEN" in printed
    assert "within the bounds at 200 of 200" in printed
    assert dict(xr.load_dataset(saved).sizes) == {"z": 30, "omega_m": 30}
