"""Sampled data with labels: integrate a DataArray or a Dataset along a coordinate."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from batchquad.api.plain import plain
from batchquad.api.samples import check_order, enclose_samples
from batchquad.datasets.dataset import assemble, to_variable
from batchquad.result import Enclosure

_VARIABLE_DIM = "variable"
_FIELDS = (*Enclosure._fields, "coverage")
_TIME_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as")


def integrate_along(
    obj: xr.DataArray | xr.Dataset,
    coord: Hashable,
    datetime_unit: str | None,
    skipna: bool,
    cumulative: bool,
) -> xr.Dataset:
    """The work of the accessor's `integrate` and `cumulative_integrate`."""
    along = _coordinate(obj, coord)
    (dim,) = along.dims
    x, unit = _abscissae(along, datetime_unit)
    coords = obj.coords
    if not cumulative:
        coords = coords.to_dataset().drop_dims([dim], errors="ignore").coords
    taken = {*coords, *obj.dims} - ({dim} if not cumulative else set())
    if isinstance(obj, xr.DataArray):
        _refuse_collisions(taken, _FIELDS)
        fields = _integrate_variable(obj.variable, "the data", dim, x, skipna, cumulative)
    else:
        others = {name: v.variable for name, v in obj.data_vars.items() if dim not in v.dims}
        _refuse_collisions({*taken, *others}, (*_FIELDS, _VARIABLE_DIM))
        each = {
            name: _integrate_variable(v.variable, f"variable {name!r}", dim, x, skipna, cumulative)
            for name, v in obj.data_vars.items()
            if name not in others
        }
        if not each:
            raise ValueError(
                f"no data variable varies along {dim!r}: there is nothing to integrate"
            )
        fields = {**_stacked(list(each.values())), **others}
        coords = coords.assign({_VARIABLE_DIM: list(each)})
    attrs = {
        "method": "cumulative samples" if cumulative else "samples",
        "coordinate": str(coord),
        "datetime_unit": unit,
        "skipna": int(skipna),
    }
    return assemble(fields, coords, attrs)


def _coordinate(obj: xr.DataArray | xr.Dataset, coord: Hashable) -> xr.DataArray:
    if not isinstance(coord, Hashable) or (isinstance(coord, tuple) and coord not in obj.coords):
        raise TypeError(f"coord must be the name of one coordinate, not {coord!r}")
    names = dict.fromkeys(
        [*obj.dims, *(obj.variables if isinstance(obj, xr.Dataset) else obj.coords)]
    )
    if coord not in names:
        raise ValueError(
            f"coord {coord!r} is not a coordinate or dimension; there are {list(names)}"
        )
    along = obj[coord]
    if along.ndim != 1:
        raise ValueError(f"coord {coord!r} must have one dimension, but has {along.dims}")
    if along.size == 0:
        raise ValueError(f"coord {coord!r} is empty: a series needs at least one sample")
    return along


def _refuse_collisions(names: set[Hashable], reserved: tuple[str, ...]) -> None:
    for name in reserved:
        if name in names:
            raise ValueError(f"the result needs the name {name!r}: rename it in the input")


def _abscissae(along: xr.DataArray, datetime_unit: str | None) -> tuple[np.ndarray, str | None]:
    """The coordinate as checked numbers, and their unit if it holds times."""
    name = f"coord {along.name!r}"
    if datetime_unit not in (None, *_TIME_UNITS):
        raise ValueError(f"datetime_unit must be one of {_TIME_UNITS}, not {datetime_unit!r}")
    zoned = getattr(along.dtype, "tz", None) is not None
    values = (
        along.to_index().tz_convert(None).to_numpy() if zoned else np.asarray(plain(name, along))
    )
    calendar = values.dtype == object and hasattr(values[0], "timetuple")
    if not calendar and values.dtype.kind not in "iufmM":
        raise TypeError(f"{name} must hold real numbers or times, not {values.dtype}")
    if not calendar and not np.isfinite(values).all():
        raise ValueError(f"{name} has missing or infinite values: drop those samples")
    advice = (
        f"use drop_duplicates({along.dims[0]!r}) or average them",
        f"use sortby({along.name!r})",
    )
    check_order(values, name, advice)
    if calendar:
        return _elapsed((values - values[0]).astype("m8[us]"), datetime_unit or "s")
    if values.dtype.kind in "mM":
        return _elapsed(values, datetime_unit or np.datetime_data(values.dtype)[0])
    return values, None


def _elapsed(times: np.ndarray, unit: Any) -> tuple[np.ndarray, str]:
    # Subtracting integers keeps every digit; unsigned, they hold even 500 years of nanoseconds.
    ticks = times.view(np.uint64)
    elapsed = (ticks - ticks[0]) * 1.0 if times[-1] >= times[0] else (ticks[0] - ticks) * -1.0
    tick: Any = np.datetime_data(times.dtype)[0]
    return elapsed * (np.timedelta64(1, tick) / np.timedelta64(1, unit)), unit


def _integrate_variable(
    y: xr.Variable, name: str, dim: Hashable, x: np.ndarray, skipna: bool, cumulative: bool
) -> dict[Any, xr.Variable]:
    if not isinstance(y.dtype, np.dtype) or y.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {y.dtype}: convert it or leave it out")
    y = xr.Variable(y.dims, plain(name, y))
    chunks = {d: sizes for d, sizes in y.chunksizes.items() if cumulative or d != dim}
    if len(y.chunksizes.get(dim, ())) > 1:
        # A task needs whole series, so it takes fewer of them.
        y = y.chunk({d: -1 if d == dim else "auto" for d in y.dims})
    options = {"x": x, "skipna": skipna, "cumulative": cumulative}
    probe = _integrate_block(np.zeros(1, y.dtype), x[:1], skipna, cumulative)
    outputs = xr.apply_ufunc(
        _integrate_block,
        y,
        kwargs=options,
        input_core_dims=[[dim]],
        output_core_dims=[[dim] if cumulative else []] * len(probe),
        dask="parallelized",
        output_dtypes=[field.dtype for field in probe],
    )
    fields = {}
    for field, output in zip(_FIELDS, outputs, strict=False):
        output = output.transpose(*y.dims, missing_dims="ignore")
        fields[field] = _labelled(field, output.chunk(chunks) if chunks else output)
    return fields


def _labelled(field: str, values: xr.Variable) -> xr.Variable:
    if field == "coverage":
        return xr.Variable(values.dims, values.data, {"long_name": "fraction of the span covered"})
    return to_variable(field, values.data, values.dims)


def _integrate_block(
    y: np.ndarray, x: np.ndarray, skipna: bool, cumulative: bool
) -> tuple[np.ndarray, ...]:
    result = enclose_samples(y, x, skipna=skipna, cumulative=cumulative, dtype=np.float64)
    if not skipna:
        return tuple(result)
    coverage = _coverage(~np.isnan(y), x)
    return (*result, coverage if cumulative else coverage[..., -1].copy())


def _coverage(present: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The fraction of the span up to each sample that lies in panels with both their ends."""
    widths = (np.maximum(x[1:], x[:-1]) - np.minimum(x[1:], x[:-1])).astype(np.float64)
    covered = np.cumsum((present[..., 1:] & present[..., :-1]) * widths, axis=-1)
    return np.concatenate([present[..., :1], covered / np.cumsum(widths)], axis=-1)


def _stacked(results: list[dict[Any, xr.Variable]]) -> dict[Any, xr.Variable]:
    """Each field of several results, broadcast and joined along a new first dimension."""
    sizes = {d: n for result in results for d, n in result["estimate"].sizes.items()}
    return {
        field: xr.Variable.concat([r[field].set_dims(sizes) for r in results], _VARIABLE_DIM)
        for field in results[0]
    }
