"""Choosing the library, labelling the result, blocks, and integrals inside integrals."""

import tracemalloc

import array_api_strict as strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import batchquad as bq
from batchquad.backends import blocks
from tests.backends.libraries import EAGER, assert_right

pytestmark = pytest.mark.filterwarnings("error")
torch = pytest.importorskip("torch")


def growth(x, p):
    return np.exp(p * x)


def test_an_integrand_that_cannot_be_traced_just_works_and_says_so():
    def f(x, n):
        return special.jv(n, np.vectorize(float)(x))

    with pytest.warns(bq.IntegrationWarning, match="samples"):
        ds = bq.integrate(f, 0, 1, {"n": [1.0]})
    assert (ds.attrs["check"], ds.attrs["backend"]) == ("samples", "numpy")
    np.testing.assert_allclose(ds.estimate, 1 - special.j0(1), rtol=1e-8)
    assert "fallback" not in bq.integrate(f, 0, 1, {"n": 1}, check="samples").attrs


def test_integrate_computes_in_torch_and_gives_the_paper_s_sums():
    p, pair = torch.tensor([1.0, 2.0]), bq.same_kind(n=8)
    ds = bq.integrate(lambda x, p: torch.exp(p * x), 0, 1, {"p": p}, pair=pair, check="samples")
    assert ds.attrs["backend"] == "torch"
    fine, coarse = pair.weights @ np.exp(pair.nodes[:, None] * [1, 2])
    np.testing.assert_allclose([ds.fine, ds.coarse], [fine, coarse], rtol=1e-14)
    np.testing.assert_allclose(ds.fine_bound, float(pair.constant) * abs(fine - coarse), rtol=1e-6)


def test_results_follow_the_inputs():
    plain = bq.enclose(growth, 0, 1, 1.0).estimate
    assert type(plain) is np.ndarray and plain.dtype == np.float64
    from_jax = bq.enclose(growth, 0, 1, jnp.ones(2)).estimate
    assert isinstance(from_jax, jax.Array) and from_jax.dtype == np.float32
    assert bq.enclose(torch.exp, 0, 1, backend="torch").estimate.dtype == torch.float64
    mixed = bq.enclose(lambda x, k: k * x, np.zeros(2, "f4"), torch.ones(2), ([1, 2],)).estimate
    torch.testing.assert_close(mixed, torch.tensor([0.5, 1.0]))


def test_what_needs_tracing_is_refused():
    with pytest.raises(ValueError, match="check='proof' needs JAX"):
        bq.enclose(torch.exp, 0, torch.ones(2), check="proof")
    with pytest.raises(ValueError, match=r"gradient=? needs"):
        bq.integrate(lambda x, p: p * x, 0, 1, {"p": torch.ones(1)}, gradient=["p"])
    with pytest.raises(TypeError, match="only JAX can compute"):
        jax.jit(lambda b: bq.enclose(np.exp, 0, b, backend="numpy"))(1.0)
    with pytest.raises(TypeError, match="array_api_strict and torch"):
        bq.enclose(lambda x: x, torch.zeros(2), strict.ones(2))


@pytest.mark.parametrize("library", EAGER, ids=lambda library: library.name)
def test_easy_and_hard_integrals_keep_their_places(library, monkeypatch):
    monkeypatch.setattr(blocks, "_VALUES_IN_A_BLOCK", 19 * 16)
    k = np.random.default_rng(0).permutation(np.geomspace(0.1, 60, 40))
    found = library.enclose(lambda xp, x, k: xp.cos(k * x), 1, 0, (k,))
    assert_right(found, -np.sin(k) / k)
    assert found.evaluations[k.argmin()] == 19 < found.evaluations[k.argmax()]


@pytest.mark.parametrize("library", EAGER, ids=lambda library: library.name)
def test_complex_values_are_refined(library):
    k = np.array([1.0, 20.0])
    found = library.enclose(lambda xp, x, k: xp.exp(1j * k * x), 0, 1, (k,))
    assert_right(found, np.expm1(1j * k) / (1j * k))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "options", [{"check": "samples"}, {"pair": bq.same_kind(n=8), "check": "assume"}]
)
def test_the_shortcut_claims_no_more_than_the_walk(dtype, options):
    rng = np.random.default_rng(1)
    a, width, p = (rng.uniform(*span, 2000).astype(dtype) for span in [(-9, 9), (-1, 1), (-3, 3)])
    quick, full = (
        bq.enclose(growth, a, a + width, (p,), rtol=1e-3, points=points, **options)
        for points in (None, [np.nan])  # Any point at all turns the shortcut off.
    )
    a, b, p = (v.astype(np.longdouble) for v in (a, a + width, p))
    truth = np.exp(p * a) * np.expm1(p * (b - a)) / p
    assert np.all((quick.lower <= truth) & (truth <= quick.upper))
    backed = quick.guarantee > 0
    reach = np.maximum(quick.upper - quick.estimate, quick.estimate - quick.lower)
    assert backed.mean() > 0.9 and np.all(reach[backed] <= quick.error[backed])
    assert np.all(quick.guarantee <= full.guarantee) and np.all(quick.error >= 0.9 * full.error)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_batch_or_a_table():
    table = np.ones(200)

    def peak(f, size):
        p = np.linspace(0.1, 1, size)
        tracemalloc.start()
        found = bq.enclose(f, 0, 1, (p,), backend="numpy", check="samples")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used - sum(field.nbytes for field in found)

    peak(growth, 10**5)  # The first call in a process reserves 30 MiB that it never touches.
    assert peak(growth, 10**6) < 40e6
    assert peak(lambda x, p: np.sum(table * p * x), 10**4) < 60e6


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: bq.enclose(growth, 0, x, (1.0,)).estimate, np.e - 2),
        (lambda x: bq.enclose(lambda y, x: x * y, 0, 1, (x,)).estimate, 1 / 4),
        (lambda x: bq.enclose(lambda y: np.exp(x + y), 0, 1).estimate, (np.e - 1) ** 2),
        (lambda x: bq.enclose(lambda y: np.exp(x + y), 0, x).estimate, (np.e - 1) ** 2 / 2),
    ],
)
def test_nested_integrals_claim_no_bounds(f, truth):
    found = bq.enclose(f, 0, 1, backend="numpy", check="samples")
    assert_right(found, truth)
    assert found.guarantee == bq.Guarantee.ESTIMATED and found.upper == np.inf


def test_an_inner_tolerance_follows_the_outer():
    def f(x):
        return bq.enclose(lambda y, x: x / (0.01 + y * y), 0, 1, (x,)).estimate

    assert_right(
        bq.enclose(f, 0, 1, backend="numpy", check="samples", rtol=1e-11), 5 * np.arctan(10), 1e-11
    )


@pytest.mark.parametrize("inner", [lambda y, x: x * np.cos(300 * y), lambda y, x: x / y])
def test_an_inner_failure_shows(inner):
    def f(x):
        return bq.enclose(inner, 0, 1, (x,), max_evals=60).estimate

    assert (
        bq.enclose(f, 0, 1, backend="numpy", check="samples", max_evals=200).status != bq.Status.OK
    )
