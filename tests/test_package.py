"""The public names, the layers, and the code in the manual."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import batchquad as bq

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LEVELS = {
    "datasets": 8,
    "api": 7,
    "backends": 6,
    "adaptive": 5,
    "kernel": 4,
    "sampled": 4,
    "special": 3,
    "tracing": 2,
    "rules": 1,
}
OPTIONS = {"rtol", "atol", "pair", "check", "points", "max_evals", "progress", "dtype", "backend"}
OPTIONS |= {"pole", "log"}


def test_public_names():
    assert set(bq.__all__) == {
        *("integrate", "enclose", "integrate_samples", "cumulative_integrate_samples"),
        *("Enclosure", "Guarantee", "Status", "IntegrationWarning"),
        *("rule", "same_kind", "opposite_kind", "gauss_lobatto", "design_rule"),
        *("catalogue", "plot_peano_kernel", "special", "spline"),
    }
    assert all(getattr(bq, name).__doc__ for name in bq.__all__)
    assert (
        " ".join(bq.Enclosure._fields) == "estimate lower upper error guarantee status evaluations"
    )
    assert [bq.Guarantee(n).name for n in range(3)] == ["ESTIMATED", "CONDITIONAL", "PROVEN"]
    assert (
        " ".join(bq.Status(n).name for n in range(5))
        == "OK BUDGET_SPENT ROUNDING_FLOOR NON_FINITE DIVERGENT"
    )
    assert set(inspect.signature(bq.enclose).parameters) == {"f", "a", "b", "args", *OPTIONS}
    labelled = {"f", "a", "b", "params", "gradient", "output_dims", *OPTIONS}
    assert set(inspect.signature(bq.integrate).parameters) == labelled


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LEVELS)
def test_imports_point_down(layer):
    for path in (ROOT / "batchquad" / layer).rglob("*.py"):
        for name in imports(path):
            top, second, *_ = *name.split("."), ""
            if top == "batchquad" and second != layer:
                assert LEVELS.get(second, 0) < LEVELS[layer], (path, name)
            assert layer == "datasets" or top not in ("xarray", "dask", "matplotlib"), (path, name)
            assert layer != "rules" or top != "jax", (path, name)
            if top == "jax" and second in ("_src", "core", "extend", "interpreters"):
                assert path.name == "jaxpr.py" and second != "_src", (path, name)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("batchquad/*/__init__.py")} == set(LEVELS)


def test_no_import_cycle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "batchquad").rglob("*.py")
    }

    def module(name):
        return name if name in paths else name.rpartition(".")[0]

    needs = {
        name: {*map(module, imports(path))} & {*paths} - {name} for name, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(paths)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {}
    for code in blocks(page):
        exec(compile(code, str(page), "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("module", ["api.enclose", "api.samples", "datasets.integrate"])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(importlib.import_module(f"batchquad.{module}"))
    assert tried and not failed


@pytest.mark.slow
def test_fit_recovers_the_parameters():
    example = runpy.run_path(str(ROOT / "examples" / "fit_cosmology.py"))
    assert example["main"]() == pytest.approx(example["TRUTH"], abs=0.015)
