"""Pictures of a result: curves with their bands, or maps of estimate and error."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from batchquad.datasets.dataset import DERIVATIVE_FIELDS, check_result, derivatives, variable_name
from batchquad.datasets.extras import require
from batchquad.result import Status

_MOST_CURVES = 10
_MOST_POINTS_MARKED = 30
_MOST_TICKS = 12
_FAILED = "red"


class _Axis(NamedTuple):
    """Where the elements along one dimension are drawn."""

    title: str
    positions: np.ndarray
    scale: str = "linear"
    labels: np.ndarray | None = None
    """Text for the ticks, where the coordinate cannot serve as positions."""


def plot(ds: xr.Dataset, x: Hashable | None, hue: Hashable | None, by: str | None, ax: Any) -> Any:
    """Draw a result on `ax`, or on a new figure, and return the figure."""
    ds = _select(ds, by)
    x, y, hue = _roles(ds, x, hue)
    ds = ds.compute().sortby([dim for dim in (x, y) if dim is not None and _is_ordered(ds, dim)])
    axes = _new_axes(maps=y is not None) if ax is None else np.ravel(ax)
    if len(axes) not in (1, 2):
        raise ValueError("ax must be one Axes, for the estimate, or two, for estimate and error")
    title = "estimate" if by is None else f"derivative by {by}"
    if y is None:
        _draw_curves(ds, x, hue, axes, title)
    else:
        _draw_maps(ds.transpose(y, x), x, y, axes, title)
    return axes[0].figure


def _select(ds: xr.Dataset, by: str | None) -> xr.Dataset:
    check_result(ds)
    if by is not None and by not in derivatives(ds):
        raise ValueError(f"derivative must be one of {derivatives(ds)}, not {by!r}")
    ds = xr.Dataset({field: ds[variable_name(field, by)] for field in DERIVATIVE_FIELDS})
    if ds["estimate"].size == 0 or not ds.sizes:
        raise ValueError("plot needs integrals along a dimension: see ds.batchquad.summary()")
    return ds.squeeze() if ds["estimate"].size > 1 else ds.squeeze(list(ds.sizes)[1:])


def _roles(ds: xr.Dataset, x: Hashable | None, hue: Hashable | None) -> tuple[Any, Any, Any]:
    """Which dimension runs across, which up a map, and which picks the curve."""
    dims = list(ds["estimate"].dims)
    if len(dims) > 2:
        raise ValueError(
            f"plot draws one or two dimensions, not {dims}: choose first, as in "
            f"ds.isel({dims[0]}=0).batchquad.plot()"
        )
    for option, dim in {"x": x, "hue": hue}.items():
        if dim is not None and dim not in dims:
            raise ValueError(f"{option} must be one of {dims}, not {dim!r}")
    if hue is None and len(dims) == 2:
        few = [d for d in dims if d != x and ds.sizes[d] <= _MOST_CURVES and not _is_ordered(ds, d)]
        hue = min(few, key=ds.sizes.__getitem__, default=None)
    free = [dim for dim in dims if dim != hue]
    if not free or (x is not None and x == hue):
        raise ValueError(f"hue={hue!r} leaves no dimension to draw along")
    x = free[-1] if x is None else x
    return x, next((dim for dim in free if dim != x), None), hue


def _new_axes(maps: bool) -> np.ndarray:
    pyplot = require("matplotlib.pyplot", "plot")
    if maps:
        return pyplot.subplots(1, 2, sharey=True, figsize=(10, 4), layout="constrained")[1]
    return pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]


def _is_ordered(ds: xr.Dataset, dim: Hashable) -> bool:
    return dim in ds.coords and ds[dim].dtype.kind in "iufM"


def _axis(ds: xr.Dataset, dim: Hashable) -> _Axis:
    values = ds[dim].values
    units = ds[dim].attrs.get("units")
    title = str(ds[dim].attrs.get("long_name", dim)) + (f" [{units}]" if units else "")
    placed = _is_ordered(ds, dim) and np.isfinite(values).all() and values[0] < values[-1]
    if dim in ds.coords and not placed:
        labels = [f"{v:.4g}" if isinstance(v, np.inexact) else str(v) for v in values]
        return _Axis(title, np.arange(len(values)), labels=np.array(labels))
    return _Axis(title, values, "log" if _is_geometric(values) else "linear")


def _is_geometric(values: np.ndarray) -> bool:
    if values.dtype.kind == "M" or len(values) < 3 or not 0 < 10 * values[0] <= values[-1]:
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0], rtol=1e-3))


def _dress(ax: Any, side: str, axis: _Axis) -> None:
    ax.set(**{f"{side}label": axis.title})
    if axis.scale != "linear":
        ax.set(**{f"{side}scale": axis.scale})
    if axis.labels is not None:
        step = -(-len(axis.labels) // _MOST_TICKS)
        getattr(ax, f"set_{side}ticks")(axis.positions[::step], axis.labels[::step])
    if side == "x" and (axis.labels is not None or axis.positions.dtype.kind == "M"):
        ax.tick_params("x", labelrotation=45)


def _draw_curves(ds: xr.Dataset, x: Hashable, hue: Hashable | None, axes: Any, title: str) -> None:
    axis = _axis(ds, x)
    curves = [ds] if hue is None else [ds.isel({hue: i}) for i in range(ds.sizes[hue])]
    names = [""] if hue is None else [f"{hue} = {label}" for label in ds[hue].values]
    marker = "." if ds.sizes[x] <= _MOST_POINTS_MARKED else ""
    for curve, name in zip(curves, names, strict=True):
        colour = _draw_band(axes[0], axis.positions, curve, name, marker)
        for ax in axes[1:]:
            ax.plot(axis.positions, _positive(curve["error"].values), color=colour, marker=marker)
    failed = (ds["status"] != Status.OK.value).transpose(x, ...).values
    if failed.any():
        # On the frame, because a failed integral may have no value to draw a mark at.
        places = axis.positions[np.nonzero(failed)[0]]
        style = {"transform": axes[0].get_xaxis_transform(), "clip_on": False, "color": _FAILED}
        axes[0].plot(places, np.zeros(len(places)), "x", label=f"{len(places):,} not OK", **style)
    axes[0].set_ylabel(title)
    axes[0].legend()
    for ax in axes[1:]:
        ax.set(ylabel="error", yscale="log" if (ds["error"] > 0).any() else "linear")
    for ax in axes:
        _dress(ax, "x", axis)
    if len(axes) == 2 and axes[0].get_shared_x_axes().joined(*axes):
        axes[0].set_xlabel("")


def _draw_band(ax: Any, positions: np.ndarray, curve: xr.Dataset, name: str, marker: str) -> Any:
    """Draw one estimate between its bounds, a complex one by parts, and return its colour."""
    estimate, lower, upper = (curve[field].values for field in ("estimate", "lower", "upper"))
    parts: list[Any] = [(np.real, "-", name or "estimate")]
    if np.iscomplexobj(estimate):
        parts = [(np.real, "-", f"{name} real".strip()), (np.imag, "--", f"{name} imag".strip())]
    colour = None
    for part, dashes, label in parts:
        (line,) = ax.plot(
            positions, part(estimate), linestyle=dashes, marker=marker, color=colour, label=label
        )
        colour = line.get_color()
        legend = None if name or part is np.imag or np.isinf(lower).all() else "bounds"
        ax.fill_between(
            positions, part(lower), part(upper), color=colour, alpha=0.25, lw=0, label=legend
        )
    return colour


def _draw_maps(ds: xr.Dataset, x: Hashable, y: Hashable, axes: Any, title: str) -> None:
    across, up = _axis(ds, x), _axis(ds, y)
    estimate, error = ds["estimate"].values, _positive(ds["error"].values)
    if np.iscomplexobj(estimate):
        estimate, title = abs(estimate), f"modulus of {title}"
    failed = ds["status"].values != Status.OK.value
    panels = [
        (title, estimate, {}),
        ("error", error, {"cmap": "cividis", "norm": "log" if np.isfinite(error).any() else None}),
    ]
    for ax, (name, values, style) in zip(axes, panels, strict=False):
        # A failed integral can be huge, and would take the whole colour scale for itself.
        scaled = values[~failed & np.isfinite(values)]
        limits = {"vmin": scaled.min(), "vmax": scaled.max()} if scaled.size else {}
        mesh = ax.pcolormesh(_edges(across), _edges(up), values, rasterized=True, **style, **limits)
        below, above = (values < mesh.norm.vmin).any(), (values > mesh.norm.vmax).any()
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        ax.figure.colorbar(mesh, ax=ax, extend=extend)
        ax.set_title(name, loc="left")
        _mark_failures(ax, across, up, failed)
        _dress(ax, "x", across)
        _dress(ax, "y", up)
    if failed.any():
        axes[0].set_title(f"x: {failed.sum():,} not OK", loc="right", color=_FAILED, size="medium")
    if len(axes) == 2 and axes[0].get_shared_y_axes().joined(*axes):
        axes[1].set_ylabel("")


def _edges(axis: _Axis) -> np.ndarray:
    """Edges of the cells about each position, halfway on the axis's own scale."""
    centres = np.log(axis.positions) if axis.scale == "log" else axis.positions
    half = np.diff(centres) / 2
    edges = np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])
    return np.exp(edges) if axis.scale == "log" else edges


def _mark_failures(ax: Any, across: _Axis, up: _Axis, failed: np.ndarray) -> None:
    """A cross on each failure; on a fine grid, one for each patch that holds any."""
    rows, columns = np.nonzero(failed)
    if not rows.size:
        return
    height, width = (-(-size // _MOST_POINTS_MARKED) for size in failed.shape)
    _, shown = np.unique(rows // height * failed.shape[1] + columns // width, return_index=True)
    places = across.positions[columns[shown]], up.positions[rows[shown]]
    ax.plot(*places, "x", color=_FAILED, markersize=4)


def _positive(values: np.ndarray) -> np.ndarray:
    """NaN in place of what a logarithmic scale cannot show."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
