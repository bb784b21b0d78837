"""Whole numbers mean what a reader of the formula means, on every path, or are refused."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import batchquad as bq

BIG = 5_000_000_000
TABLE = np.array([2.0, 3.0, 5.0])
PAIR = bq.same_kind(n=4)
OPTIONS = {
    "proof": {},
    "samples": {"check": "samples"},
    "once": {"pair": PAIR},
    "compiled": {"pair": PAIR, "check": "assume", "backend": "jax"},
}


def untraceable(x):
    return np.asarray(x, float)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("one", [lambda x: x, jnp.positive], ids=["operators", "jax"])
def test_negative_powers_and_large_squares(one, options):
    ds = bq.integrate(lambda x, n: one(x) * 10**-n, 0, 1, {"n": [1, 2]}, **options)
    np.testing.assert_allclose(ds.estimate, [0.05, 0.005])
    assert ds.n.dtype.kind == "i"
    ds = bq.integrate(lambda x, n: one(x) * n**2, 0, 1, {"n": BIG}, **options)
    np.testing.assert_allclose(ds.estimate, 1.25e19)


@pytest.mark.parametrize("one", [untraceable, math.fabs])
def test_the_same_for_an_f_that_is_called(one):
    def estimate(f, n):
        return bq.enclose(f, 0, 1, (np.array(n),), check="samples").estimate

    np.testing.assert_allclose(estimate(lambda x, n: one(x) * 10**-n, [1, 2]), [0.05, 0.005])
    np.testing.assert_allclose(estimate(lambda x, n: one(x) * n**2, [BIG, 2]), [1.25e19, 2])


def test_the_same_in_torch():
    torch = pytest.importorskip("torch")
    n, table = torch.tensor([1, 2]), torch.tensor(TABLE)
    np.testing.assert_allclose(bq.enclose(lambda x, n: x * 10**-n, 0, 1, n).estimate, [0.05, 0.005])
    np.testing.assert_allclose(
        bq.enclose(lambda x, n: x * n**2, 0, 1, n * BIG).estimate[0], 1.25e19
    )
    np.testing.assert_allclose(bq.enclose(lambda x, n: x * table[n], 0, 1, n).estimate, [1.5, 2.5])
    with pytest.raises(ValueError, match="negative power"):
        bq.enclose(lambda x, n: x * table[n] * 10**-n, 0, 1, n)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u8", ">i2", ">i4", ">i8", ">f8"])
def test_narrow_unsigned_and_big_endian_parameters(dtype):
    n = np.array([1, 100], dtype)
    for one in (np.positive, jnp.positive, untraceable):
        f = lambda x, n: one(x) * (n * n - 2)  # noqa: B023, E731
        np.testing.assert_allclose(
            bq.enclose(f, 0, n, (n,), check="samples").estimate, [-0.5, 9998 * 5000]
        )
    ds = bq.integrate(lambda x, n: x * n, 0, 1, {"n": n})
    assert float(ds.estimate.sel(n=100)) == pytest.approx(50)
    lazy = bq.integrate(lambda x, n: x * n, 0, 1, {"n": xr.DataArray(n, dims="row").chunk()})
    np.testing.assert_allclose(lazy.estimate, [0.5, 50])
    assert bq.integrate_samples(n, n).estimate == 99 * 101 / 2


@pytest.mark.parametrize("table", [TABLE, jnp.array(TABLE)], ids=["numpy", "jax"])
def test_an_index_beside_an_exponent(table):
    f = lambda x, i, n: x * table[i] * 10**-n  # noqa: E731
    ds = bq.integrate(f, 0, 1, {"i": [0, 2], "n": [1, 2]}, check="samples")
    np.testing.assert_allclose(ds.estimate, [[0.1, 0.01], [0.25, 0.025]])


def test_counts_and_an_index_in_a_rare_branch():
    series = lambda x, n: sum(x**k for k in range(n))  # noqa: E731
    found = bq.enclose(series, 0, 1, (np.array([1, 3]),), check="samples")
    np.testing.assert_allclose(found.estimate, [1, 11 / 6])
    rare = lambda x, i: TABLE[i] if x > 0.96 else 0.0  # noqa: E731
    found = bq.enclose(rare, 0, 1, (2,), points=[0.96], check="samples")
    assert found.estimate == pytest.approx(0.2)


@pytest.mark.parametrize("power", [lambda i: 10**-i, lambda i: (i * BIG) ** 2])
def test_an_index_whose_arithmetic_would_go_wrong_is_exact_or_refused(power):
    f, args = lambda x, i: x * TABLE[i] * power(i), (np.array([1, 2]),)
    exact = [0.5 * TABLE[i] * float(power(i)) for i in (1, 2)]
    np.testing.assert_allclose(bq.enclose(f, 0, 1, args).estimate, exact, rtol=1e-14)
    with pytest.raises(ValueError, match=r"negative (integer )?power"):
        bq.enclose(lambda x, i: f(np.vectorize(float)(x), i), 0, 1, args, check="samples")


def test_a_whole_exponent_of_a_negative_base():
    n = np.arange(1, 5)
    found = bq.enclose(lambda x, n: (-1) ** n * x**n, -1, 2, (n,))
    np.testing.assert_allclose(found.estimate, [-1.5, 3, -3.75, 6.6])
    assert (found.guarantee == bq.Guarantee.PROVEN).all()


@pytest.mark.parametrize("one", [np.positive, jnp.positive])
@pytest.mark.parametrize(("dtype", "bits"), [("float32", 24), ("float64", 53)])
def test_a_parameter_that_floats_round_gets_no_false_bound(one, dtype, bits):
    n = np.array([2**bits + 1])
    found = bq.enclose(lambda x, n: one(x) * (n - 2**bits), 0, 1, (n,), dtype=dtype)
    assert found.lower <= 0.5 <= found.upper
    assert found.status != bq.Status.OK or found.estimate == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("b", "n", "name"), [(2**53 + 1, 1, "b"), ([0.5, 2**53 + 1], 1, "b"), (1, 10**23, "n")]
)
def test_what_must_be_rounded_is_not_proven(b, n, name):
    with pytest.warns(bq.IntegrationWarning, match=f"{name} holds a whole number that float64"):
        ds = bq.integrate(lambda x, n: n * x, 0, b, {"n": n})
    assert (ds.guarantee != bq.Guarantee.PROVEN).all()
    np.testing.assert_allclose(ds.estimate, float(n) * np.array(b, float) ** 2 / 2)
    with pytest.raises(ValueError, match="write it as a float"):
        bq.enclose(lambda x, n: n * x, 0, b, (n,), check="proof", dtype="float64")


def test_a_large_whole_number_that_floats_hold_is_proven():
    found = bq.enclose(lambda x, n: n * x, 0, 2**60, (2**70,), dtype="float64")
    assert Fraction(float(found.lower)) <= 2**189 <= Fraction(float(found.upper))
    assert found.guarantee == bq.Guarantee.PROVEN


def test_a_traced_limit_that_would_be_rounded_is_not_proven():
    found = jax.vmap(lambda b: bq.enclose(jnp.ones_like, 2**24, b))(jnp.array([1, 2]) + 2**24)
    assert found.guarantee[0] != bq.Guarantee.PROVEN and found.status[0] != bq.Status.OK
    assert found.lower[1] <= 2 <= found.upper[1]
