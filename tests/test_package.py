"""The public names, the layers, and the code in the manual."""

import ast
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr

import batchquad as bq
from batchquad.datasets.accessor import DatasetAccessor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "released_manual").glob("*.md"))
FUNCTIONS = [
    function
    for owner in (bq, DatasetAccessor)
    for name, function in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]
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
        *("catalogue", "plot_peano_kernel", "special", "spline", "explain", "Explanation"),
        *("enclose_nd", "integrate_nd"),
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


def run_page(page):
    """Runs a page's blocks in order, up to the first that needs a PyTorch that is not there."""
    matplotlib.use("agg")
    namespace = {}
    for code in blocks(page):
        if "import torch" in code:
            pytest.importorskip("torch")
        exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", RELEASED_PAGES, ids=lambda page: page.name)
def test_code_in_the_manual_of_0_1(page, tmp_path, monkeypatch):
    """Programs written for 0.1.0 keep working, so these blocks are never edited."""
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert {*bq.__all__, *(function.__name__ for function in FUNCTIONS)} - {"special"} == {*listed}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_docstring_has_the_parameters_the_result_and_an_example_that_runs(function):
    text = inspect.getdoc(function)
    entries = re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE)
    described = {name.strip("* ") for entry in entries for name in entry.split(",")}
    assert {*inspect.signature(function).parameters} - {"self"} <= described
    assert "\nReturns:\n" in text

    matplotlib.use("agg")
    names = {"bq": bq, "np": np, "xr": xr, **inspect.unwrap(function).__globals__}
    example = doctest.DocTestParser().get_doctest(text, names, function.__qualname__, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
