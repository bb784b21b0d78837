"""The benchmarks' formulas, references and peers agree with known values. Nothing is timed."""

import numpy as np
import pytest

pytest.importorskip("numba")
pytest.importorskip("quadax")

from benchmarks import peers, routines
from benchmarks.__main__ import PAGE, PARTS, with_table
from benchmarks.families import FAMILIES
from benchmarks.kronrod import kronrod
from benchmarks.measure import markdown, ratio
from benchmarks.sweeps import SWEEPS
from tests.families import KNOWN

ALL = FAMILIES | SWEEPS


def known(name):
    at, values = zip(*KNOWN[name], strict=True)
    return tuple(np.transpose(at)), values


def of_kind(*kinds):
    return [name for name, family in ALL.items() if family.kind in kinds]


def assert_right(solve, name, size=3):
    family = ALL[name]
    members = family.draw(size)
    with np.errstate(all="ignore"):
        values = solve(family, members, family.rtol / 100)
    assert family.errors(members, values).max() <= family.rtol


@pytest.mark.parametrize("name", KNOWN)
def test_references_have_the_known_values(name):
    members, values = known(name)
    np.testing.assert_allclose(FAMILIES[name].reference(members), values, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in of_kind("elementary", "table", "special", "oscillatory", "pole", "sweep")
        if name != "Hankel transform of a slow tail"  # QUADPACK has no such weight.
    ],
)
def test_quad_on_the_formula_meets_the_reference(name):
    assert_right(routines.quad, name)


def test_the_hankel_transform_has_its_known_values():
    name = "Hankel transform of a slow tail"
    members, values = known(name)
    np.testing.assert_allclose(FAMILIES[name].enclose(members).estimate, values, rtol=1e-8)


@pytest.mark.parametrize("name", [name for name in KNOWN if FAMILIES[name].elementwise])
def test_the_peers_form_is_the_same_function(name):
    family = FAMILIES[name]
    for x, (at, _) in zip((-3.0, -0.4, 0.1, 1.0), KNOWN[name], strict=True):
        assert family.elementwise(x, *at) == pytest.approx(family.f(x, *at), rel=1e-12, abs=0)


@pytest.mark.parametrize("solve", [routines.quad_vec, routines.cubature, routines.tanhsinh])
@pytest.mark.parametrize("name", ["cheap", "half line", "Debye", "normal inverse Gaussian"])
def test_vector_routines_on_each_kind_of_range(solve, name):
    assert_right(solve, name)


@pytest.mark.parametrize(
    ("solve", "name"),
    [(routines.tanhsinh, name) for name in of_kind("log")]
    + [(routines.cubature, name) for name in of_kind("several")]
    + [(routines.nquad, name) for name in of_kind("several")]
    + [(routines.arb, name) for name in of_kind("special")],
)
def test_the_peers_of_one_kind(solve, name):
    assert_right(solve, name, size=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Debye", "Planck's law", "random-intercept likelihood"])
def test_numba_on_each_kind_of_range(name):
    assert_right(kronrod, name, size=70)


def test_a_wrong_peer_does_not_win(monkeypatch):
    monkeypatch.setattr(peers, "seconds", lambda call: (0.0, call()))
    monkeypatch.setattr(peers, "LIMIT", 60)
    wrong = peers.Routine(
        "wrong", lambda _, members, rtol: np.expm1(members[0]), (10,), patience=60
    )
    with np.errstate(all="ignore"):
        assert peers.quickest(SWEEPS["cheap"], 30, [wrong]).right == 0
        best = peers.quickest(SWEEPS["cheap"], 30, [wrong, peers.CUBATURE._replace(patience=60)])
    assert (best.routine, best.right) == ("cubature", 1)


def test_a_mean_says_how_many_rows_it_lacks():
    rows = [["a", ratio(2, 1)], ["b", ratio(8, 1)], ["c", ratio(None, 1)]]
    assert list(markdown(["name", "ratio"], rows))[-1] == "| **geometric mean** | **4** (2 of 3) |"


@pytest.mark.parametrize("part", PARTS)
def test_a_new_table_replaces_the_old(part):
    page = PAGE.read_text()
    written = with_table(with_table(page, part, "| old |"), part, "| new |")
    assert written == with_table(page, part, "| new |")
    assert "| new |" in written
    assert written.count("<!--") == page.count("<!--")
