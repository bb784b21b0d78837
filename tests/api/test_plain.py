"""Units, masks and other array subclasses never lose their meaning in silence."""

import astropy.units as u
import dask.array
import numpy as np
import pint
import pytest
import xarray as xr
from astropy.table import Column
from astropy.utils.masked import Masked

import batchquad as bq

VALUES = np.array([1.0, 2.0])
UNITS = {"astropy": u.nm, "pint": pint.UnitRegistry().nm}
FORMS = {
    "scalar": lambda unit: 2.0 * unit,
    "array": lambda unit: VALUES * unit,
    "list": lambda unit: [1.0, 2.0 * unit],
    "labelled": lambda unit: xr.DataArray(VALUES * unit, dims="row"),
}


def line(x, k):
    return k * x


CALLS = {
    "b": lambda v: bq.enclose(line, 0, v, (1.0,)),
    r"args\[0\]": lambda v: bq.enclose(line, 0, 1, (v,)),
    r"points\S*": lambda v: bq.enclose(line, 0, 3, (1.0,), points=v),
    "a": lambda v: bq.integrate(line, v, 3, {"k": 1.0}),
    "k": lambda v: bq.integrate(line, 0, 1, {"k": v}),
    r"poin\S*": lambda v: bq.integrate(line, 0, 3, {"k": 1.0}, points=v),
    "y": bq.integrate_samples,
    "x": lambda v: bq.cumulative_integrate_samples(VALUES, v),
    "dx": lambda v: bq.integrate_samples(VALUES, dx=v),
}


@pytest.mark.parametrize("library", UNITS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CALLS)
def test_a_unit_is_refused_with_the_way_to_convert(name, form, library):
    with pytest.raises(TypeError, match=rf"{name} carries the unit n.*(to_value|m_as)"):
        CALLS[name](FORMS[form](UNITS[library]))


@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
def test_a_unit_of_labelled_samples_or_of_their_coordinate(unit):
    with pytest.raises(TypeError, match="the data carries the unit"):
        xr.DataArray(VALUES * unit, dims="t").batchquad.integrate("t")
    with pytest.raises(TypeError, match="coord 'w' carries the unit"):
        xr.DataArray(VALUES, {"w": ("t", VALUES * unit)}, "t").batchquad.integrate("w")


@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize(
    "f",
    [lambda q, x: q * x, lambda q, x: x * q, lambda q, x: np.exp(x) * q, lambda q, x: [x, q]],
)
def test_a_unit_in_the_value_of_f(f, unit):
    with pytest.raises(TypeError, match="value of f carries the unit"):
        bq.enclose(lambda x: f(2.0 * unit, x), 0, 1)


def test_units_in_a_column_and_in_chunks():
    with pytest.raises(TypeError, match="carries the unit"):
        bq.integrate(line, 0, 1, {"k": Column(VALUES, unit="m")})
    chunks = dask.array.from_array(VALUES).map_blocks(u.Quantity, u.m)
    with pytest.raises(TypeError, match="carries the unit"):
        bq.integrate(line, 0, 1, {"k": chunks}).compute()


def test_what_only_looks_like_a_unit_is_accepted():
    described = xr.DataArray(VALUES, dims="row", attrs={"units": "m", "unit": u.m})
    for k in (described, Column(VALUES), VALUES * u.one, VALUES * pint.Unit("")):
        np.testing.assert_allclose(bq.integrate(line, 0, 1, {"k": k}).estimate, VALUES / 2)
        np.testing.assert_allclose(bq.enclose(line, 0, 1, (k,)).estimate, VALUES / 2)
    converts = lambda x: (x * u.um).to_value(u.nm)  # noqa: E731
    assert bq.enclose(converts, 0, 1, check="samples").estimate == pytest.approx(500)


MASKED = {
    "numpy": np.ma.array(VALUES, mask=[0, 1]),
    "astropy": Masked(VALUES, mask=[False, True]),
    "list": [1.0, np.ma.masked],
}


@pytest.mark.filterwarnings("ignore::batchquad.IntegrationWarning")
@pytest.mark.parametrize("masked", MASKED.values(), ids=MASKED)
def test_a_mask_is_a_nan_or_is_refused(masked):
    for ds in (bq.integrate(line, 0, 1, {"k": masked}), bq.integrate(line, 0, masked, {"k": 1})):
        assert ds.status.values.tolist() == [bq.Status.OK, bq.Status.NON_FINITE]
    assert bq.integrate_samples(masked).status == bq.Status.NON_FINITE
    with pytest.raises(TypeError, match="masked array"):
        bq.enclose(line, 0, 1, (masked,))


def test_a_mask_in_chunks():
    ds = bq.integrate(line, 0, 1, {"k": dask.array.from_array(MASKED["numpy"])})
    assert ds.status.values.tolist() == [bq.Status.OK, bq.Status.NON_FINITE]


@pytest.mark.parametrize("masked", [MASKED["numpy"], MASKED["astropy"]], ids=["numpy", "astropy"])
def test_a_mask_inside_f_is_followed(masked):
    assert bq.enclose(lambda x: x * masked, 0, 1, check="samples").status.tolist() == [0, 3]


def test_a_sum_over_a_masked_table():
    found = bq.enclose(lambda x: (MASKED["numpy"] * x).sum(), 0, 1, check="samples")
    assert found.estimate == pytest.approx(0.5)


def test_a_subclass_with_arithmetic_of_its_own_is_refused():
    class Decibels(np.ndarray):
        def __mul__(self, other):
            return np.asarray(self) + other

    with pytest.raises(TypeError, match=r"Decibels.*np\.asarray"):
        bq.enclose(line, 0, 1, (VALUES.view(Decibels),))
