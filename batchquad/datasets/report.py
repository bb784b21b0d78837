"""What a result amounts to, in words: the warning of a call and the summary of a Dataset."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from batchquad.datasets.dataset import check_result, derivatives, variable_name
from batchquad.result import Guarantee, Status

_FAILURES = [status for status in Status if status is not Status.OK]
_MOST_LABELS_LISTED = 4


class Summary(str):
    """Text that reads the same at a prompt as when printed."""

    def __repr__(self) -> str:
        return str(self)


def failure_notes(ds: xr.Dataset) -> list[str]:
    """Counts of the elements of a computed result that are not OK, and what to try."""
    notes = []
    seen: set[Status] = set()
    for by in (None, *derivatives(ds)):
        codes = ds.variables[variable_name("status", by)].values
        if failed := np.count_nonzero(codes):
            counts = {status: np.count_nonzero(codes == status.value) for status in _FAILURES}
            seen |= {status for status in _FAILURES if counts[status]}
            what = "integrals" if by is None else f"derivatives by {by}"
            notes.append(f"{failed:,} of {codes.size:,} {what} are not OK: {_counted(counts)}.")
    notes += [f"{status.name}: {status.advice}." for status in sorted(seen)]
    return [*notes, "ds.batchquad.summary() says where they lie."] if notes else []


def summarize(ds: xr.Dataset) -> Summary:
    """A few lines on guarantees, the worst error and failures. Dask data are read once."""
    check_result(ds)
    status = ds["status"]
    extent = " x ".join(f"{dim} ({size:,})" for dim, size in status.sizes.items())
    lines = [
        f"{status.size:,} integral{'s' * (status.size != 1)}" + f" over {extent}" * bool(extent)
    ]
    if status.size == 0:
        return Summary(lines[0])
    quantities = [None, *derivatives(ds)]
    wanted = {(by, key): value for by in quantities for key, value in _figures(ds, by).items()}
    computed = xr.Dataset(wanted).compute().variables
    for by in quantities:
        figures = {key: computed[owner, key].values for owner, key in wanted if owner == by}
        if by is not None:
            lines.append(f"derivative by {by}")
        lines += ["  " + line for line in _describe(figures, status)]
    if any(computed[by, "PROVEN"] < status.size for by in quantities):
        notes = ds.attrs.get("unproven", "").splitlines()
        lines += ["why not proven, in the call that made this result"] * bool(notes)
        lines += ["  " + note for note in notes]
        lines += ["ds.batchquad.explain(f, **selection) takes one apart."] * has_one_variable(ds)
    return Summary("\n".join(lines))


def has_one_variable(ds: xr.Dataset) -> bool:
    """Whether this is a result of `integrate`, whose limits are stored as "a to b"."""
    return ds.attrs.get("limits", "").split()[1:2] == ["to"]


def _figures(ds: xr.Dataset, by: str | None) -> dict[Hashable, xr.Variable]:
    """The reductions that a summary needs, lazy if the data are."""
    estimate, error, guarantee, status = (
        ds[variable_name(field, by)].transpose(*ds["status"].dims).variable
        for field in ("estimate", "error", "guarantee", "status")
    )
    ranked = error.fillna(-1)
    magnitude = abs(estimate)
    relative = error / magnitude.where((magnitude > 0) & (magnitude < math.inf))
    figures: dict[Hashable, xr.Variable] = {
        "worst": ranked.max(),
        "worst position": xr.Variable((), ranked.data.argmax()),
        "worst relative": relative.fillna(-1).max(),
    }
    figures |= {level.name: (guarantee == level.value).sum() for level in Guarantee}
    for code in Status:
        found = status == code.value
        figures[code.name] = found.sum()
        for dim in status.dims if code is not Status.OK else ():
            figures[code.name, dim] = found.any([other for other in status.dims if other != dim])
    return figures


def _describe(figures: Mapping[Hashable, np.ndarray], like: xr.DataArray) -> list[str]:
    lines = [
        f"guarantee:   {_counted({g: figures[g.name] for g in reversed(Guarantee)})}",
        f"status:      {_counted({s: figures[s.name] for s in Status})}",
    ]
    if figures["worst"] >= 0:
        place = place_of(like, int(figures["worst position"]))
        line = f"worst error: {figures['worst']:.1e}" + f" at {place}" * bool(place)
        if figures["worst relative"] >= 0:
            line += f"; worst relative error: {figures['worst relative']:.1e}"
        lines.append(line)
    for code in (code for code in _FAILURES if figures[code.name]):
        places = [_place(like, dim, np.flatnonzero(figures[code.name, dim])) for dim in like.dims]
        lines.append(f"{code.name} at {'; '.join(places)}" if places else code.name)
        lines.append(f"  {code.advice}")
    return lines


def place_of(like: xr.DataArray, flat: int) -> str:
    """Returns the labels of the element with this flat index."""
    position = np.unravel_index(flat, like.shape)
    return ", ".join(_place(like, dim, [i]) for dim, i in zip(like.dims, position, strict=True))


def _place(like: xr.DataArray, dim: Hashable, positions: Any) -> str:
    """Where some positions along `dim` are, by label if there are labels."""
    if len(positions) == like.sizes[dim] > 1:
        return f"every {dim}"
    name = dim if dim in like.coords else f"{dim} position"
    labels = like.get_index(dim)[positions]
    if len(labels) <= _MOST_LABELS_LISTED:
        return f"{name} = {', '.join(map(show, labels))}"
    ends = (labels.min(), labels.max()) if labels.dtype.kind in "iufmM" else labels[[0, -1]]
    return f"{name} = {show(ends[0])} to {show(ends[1])}"


def show(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float | complex | np.inexact) else str(label)


def _counted(counts: Mapping[Any, Any]) -> str:
    return ", ".join(f"{int(count):,} {code.name}" for code, count in counts.items() if count)
