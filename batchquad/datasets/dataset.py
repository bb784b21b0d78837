"""The stored format: an Enclosure as a Dataset whose codes carry CF flags.

Variable names, flag codes and the version attribute end up in files, so they keep their meaning.
"""

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from batchquad.result import Array, Guarantee, Status

FORMAT_VERSION = 1
FORMAT_ATTRIBUTE = "batchquad_format"

_LONG_NAMES = {
    "estimate": "integral",
    "lower": "lower bound",
    "upper": "upper bound",
    "error": "absolute error",
    "guarantee": "what backs the bounds",
    "status": "whether the tolerance was met",
    "evaluations": "values of the integrand used",
    "fine": "value of the fine rule",
    "coarse": "value of the coarse rule",
    "fine_bound": "error bound of the fine rule",
    "coarse_bound": "error bound of the coarse rule",
}
_CODES: dict[str, type[IntEnum]] = {"guarantee": Guarantee, "status": Status}

SUM_FIELDS = ("fine", "coarse", "fine_bound", "coarse_bound")
DERIVATIVE_FIELDS = ("estimate", "lower", "upper", "error", "guarantee", "status")


def assemble(
    variables: Mapping[str, xr.Variable], coords: Mapping[Any, Any] | None, attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Stamp the format on labelled variables. Attributes that are None cannot be stored."""
    stored = {key: value for key, value in attrs.items() if value is not None}
    return xr.Dataset(variables, coords, {**stored, FORMAT_ATTRIBUTE: FORMAT_VERSION})


def to_variable(
    field: str, values: Array, dims: Sequence[Hashable], by: str | None = None
) -> xr.Variable:
    """Label one field of an integral, or of its derivative with respect to `by`."""
    long_name = _LONG_NAMES[field]
    if by is not None:
        derivative = f"derivative by {by}"
        long_name = derivative if field == "estimate" else f"{derivative}: {long_name}"
    attrs: dict[str, Any] = {"long_name": long_name}
    if field in _CODES:
        attrs["flag_values"] = np.array(list(_CODES[field]), np.int8)
        attrs["flag_meanings"] = " ".join(code.name.lower() for code in _CODES[field])
    return plain_variable(dims, values, attrs)


def plain_variable(dims: Sequence[Hashable], values: Array, attrs: Any = None) -> xr.Variable:
    """Label an array. To inspect one of NumPy's, xarray would import Dask, which is slow."""
    return xr.Variable(dims, values, attrs, fastpath=type(values) is np.ndarray)


def variable_name(field: str, by: str | None = None) -> str:
    """The name under which a field of the integral, or of its derivative by `by`, is stored."""
    if by is None:
        return field
    return f"d_{by}" if field == "estimate" else f"d_{by}_{field}"


def derivatives(ds: xr.Dataset) -> list[str]:
    """The names by which a result has been differentiated."""
    stems = [str(name)[2:] for name in ds.data_vars if str(name).startswith("d_")]
    return [by for by in stems if all(variable_name(f, by) in ds for f in DERIVATIVE_FIELDS)]


def check_result(ds: xr.Dataset) -> None:
    """Refuse a Dataset that is not a result, or is in a format newer than this release knows."""
    missing = [field for field in DERIVATIVE_FIELDS if field not in ds]
    if missing:
        raise ValueError(f"this Dataset is not a result of batchquad: it lacks {missing}")
    version = ds.attrs.get(FORMAT_ATTRIBUTE, FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this Dataset has format {version}, and this release reads up to {FORMAT_VERSION}: "
            "upgrade batchquad"
        )
