"""Limits, parameters and break points, in every form they come in, as one labelled grid."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from batchquad.api.plain import plain
from batchquad.datasets.dataset import plain_variable
from batchquad.result import Array


@dataclass(frozen=True)
class Grid:
    """The inputs of a sweep, aligned but not broadcast."""

    sizes: dict[Hashable, int]
    coords: xr.Coordinates
    arrays: list[Array]
    """NumPy or Dask arrays: 0-d if fixed, else with an axis, maybe of length 1, for each dim."""

    @property
    def size(self) -> int:
        """The number of parameter sets."""
        return math.prod(self.sizes.values())

    @property
    def is_lazy(self) -> bool:
        """Whether there is anything to put off, and an input is a Dask array."""
        return self.size > 0 and any(map(compat.is_dask_array, self.arrays))


def named_parameters(params: Any, wanted: set[str]) -> dict[str, Any]:
    """Unpack `params`. A table also offers those of its coordinates that are `wanted`."""
    if params is None:
        return {}
    if isinstance(params, pd.DataFrame):
        if not params.columns.is_unique:
            raise ValueError(f"params has repeated columns: {list(params.columns)}")
        labels = [name for name in params.index.names if name in wanted]
        named = {
            name: params.index.get_level_values(name).to_series(params.index) for name in labels
        }
        named |= dict(params.items())
    elif isinstance(params, xr.Dataset):
        labels = [name for name in params.coords if name in wanted]
        named = {name: params[name] for name in (*labels, *params.data_vars)}
    elif isinstance(params, Mapping | pd.Series):
        named = dict(params.items())
    else:
        raise TypeError(
            f"params must be a mapping of names to values, such as {{'k': ks}}, a Dataset or a "
            f"DataFrame, not {type(params).__name__}"
        )
    for name in named:
        if not isinstance(name, str):
            raise TypeError(f"params must be named by strings, as f's arguments are; got {name!r}")
    return named


def break_points(points: Any, params: Mapping[str, Any]) -> list[Any]:
    """List the break points, each a scalar, a labelled array or the name of a parameter."""
    if points is None:
        return []
    if isinstance(points, str | xr.DataArray | pd.Series):
        points = [points]
    elif not isinstance(points, list | tuple | set | range):
        points = np.atleast_1d(_numbers("points", points))
    for point in points:
        if isinstance(point, str):
            if point not in params:
                raise ValueError(f"points names {point!r}, but the parameters are {list(params)}")
        elif not isinstance(point, xr.DataArray | pd.Series) and np.ndim(plain("points", point)):
            raise ValueError(
                "each of points must be a scalar, a DataArray or the name of a parameter; "
                "put a break point that differs between integrals in a DataArray"
            )
    return list(points)


def make_grid(inputs: list[tuple[str, Any]]) -> Grid:
    """Broadcast named inputs by dimension name. Dimensions are in order of first appearance."""
    vectors = [name for name, value in inputs if _is_plain_vector(value)]
    for name in {name for name in vectors if vectors.count(name) > 1}:
        raise ValueError(
            f"the limit {name} and the parameter {name!r} would both become the dimension "
            f"{name!r}: rename the parameter, or give one of them as a DataArray"
        )
    labelled = [(name, _label(name, value)) for name, value in inputs]
    sizes = _common_sizes(labelled)
    coords = _common_coords([array for _, array in labelled], sizes)
    return Grid(sizes, coords, [_on_axes(array.variable, sizes) for _, array in labelled])


def foreign_array(inputs: list[tuple[str, Any]]) -> Array | None:
    """An empty array of the inputs' library on their device, unless that is NumPy, JAX or Dask."""
    values = [v.data if isinstance(v, xr.DataArray) else v for _, v in inputs]
    foreign = [value for value in values if _is_foreign(value)]
    if not foreign:
        return None
    places = {(compat.array_namespace(v).__name__, str(compat.device(v))) for v in foreign}
    if len(places) > 1:
        raise TypeError(f"the inputs must share an array library and a device: {sorted(places)}")
    return compat.array_namespace(foreign[0]).empty(0, device=compat.device(foreign[0]))


def is_fixed(array: Array) -> bool:
    """Whether one of a grid's arrays is a scalar whose value is at hand."""
    return not array.ndim and not compat.is_dask_array(array)


def to_numpy(array: Array) -> np.ndarray:
    """Bring an array of any library to the host."""
    if compat.is_torch_array(array):
        return (array.float() if "bfloat" in str(array.dtype) else array).numpy(force=True)
    if _is_foreign(array):
        return np.from_dlpack(array, device="cpu")
    return np.asarray(array)


def _is_foreign(value: Any) -> bool:
    native = (compat.is_numpy_array, compat.is_jax_array, compat.is_dask_array)
    return compat.is_array_api_obj(value) and not any(test(value) for test in native)


def _is_plain_vector(value: Any) -> bool:
    if isinstance(value, xr.DataArray | xr.Variable | pd.Series):
        return False
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def _label(name: str, value: Any) -> xr.DataArray:
    if isinstance(value, xr.Variable):
        value = xr.DataArray(value)
    if isinstance(value, xr.DataArray):
        return xr.DataArray(plain_variable(value.dims, _numbers(name, value.data)), value.coords)
    values = _numbers(name, value)
    if isinstance(value, pd.Series):
        return _label_rows(values, value.index)
    if values.ndim > 1:
        raise ValueError(
            f"{name} has shape {values.shape}, and a plain array must be 1-D: name its dimensions "
            f"with xarray.DataArray({name}, dims=...), or close over it if it is not swept"
        )
    variable = plain_variable([name] * values.ndim, values)
    if not values.ndim:
        return xr.DataArray(variable)
    is_index = isinstance(values, np.ndarray) and values.dtype != np.float16
    return xr.DataArray(variable, {name: pd.Index(values) if is_index else values})


def _label_rows(values: np.ndarray, index: pd.Index) -> xr.DataArray:
    """Keep one element a row. A MultiIndex cannot be stored, so its levels become coordinates."""
    if index.nlevels == 1:
        dim = "index" if index.name is None else index.name
        return xr.DataArray(values, {dim: index}, [dim])
    levels = index.to_frame(index=False).items()
    coords = {
        name if isinstance(name, str) else f"level_{name}": ("index", level.to_numpy())
        for name, level in levels
    }
    return xr.DataArray(values, coords, "index")


def _numbers(name: str, value: Any) -> Array:
    """`value` as a NumPy or Dask array of numbers, with NaN for what is missing."""
    try:
        values = _as_array(plain(name, value))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"{name} is traced: under jit, vmap or grad, use bq.enclose") from error
    except ValueError as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from error
    if np.isnan(values.size):
        raise ValueError(f"{name} has chunks of unknown size: call its compute_chunk_sizes()")
    if values.dtype.kind not in "biufc":
        held = type(value).__name__ if values.dtype == object and not values.ndim else values.dtype
        raise TypeError(
            f"{name} must hold numbers, not {held}: convert it, or close over it in f "
            "(functools.partial will do) if it is not swept"
        )
    return values


def _as_array(value: Any) -> Array:
    if compat.is_dask_array(value):
        return value
    values = to_numpy(value)
    if values.dtype == jnp.bfloat16:
        return values.astype(np.float32)
    if values.dtype == object and all(isinstance(item, numbers.Real) for item in values.flat):
        return values.astype(np.float64)
    return values


def _common_sizes(labelled: list[tuple[str, xr.DataArray]]) -> dict[Hashable, int]:
    """Refuse inputs that disagree along a dimension, since aligning them would drop integrals."""
    sizes: dict[Hashable, tuple[str, int]] = {}
    indexes: dict[Hashable, tuple[str, pd.Index]] = {}
    for name, array in labelled:
        for dim, size in array.sizes.items():
            other, expected = sizes.setdefault(dim, (name, size))
            if size != expected:
                raise ValueError(
                    f"{other} and {name} have lengths {expected} and {size} along {dim!r}: "
                    "make them equal, or rename one's dimension to sweep a grid"
                )
            if dim in array.indexes:
                other, index = indexes.setdefault(dim, (name, array.indexes[dim]))
                if other != name and not index.equals(array.indexes[dim]):
                    raise ValueError(
                        f"{other} and {name} have different coordinates along {dim!r}: "
                        "use xarray.align, or rename one's dimension to sweep a grid"
                    )
    return {dim: size for dim, (_, size) in sizes.items()}


def _common_coords(arrays: list[xr.DataArray], sizes: Mapping[Hashable, int]) -> xr.Coordinates:
    """As in xarray's arithmetic, a scalar coordinate yields to a dimension or to a conflict."""
    tables = [array.coords.to_dataset() for array in arrays if array.coords]
    tables = [t.drop_vars([dim for dim in sizes if dim in t and not t[dim].ndim]) for t in tables]
    return xr.merge(tables, compat="minimal", join="exact", combine_attrs="override").coords


def _on_axes(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Array:
    if not variable.ndim:
        return variable.data
    own = variable.transpose(*(dim for dim in sizes if dim in variable.dims)).data
    return own[tuple(slice(None) if dim in variable.dims else None for dim in sizes)]
