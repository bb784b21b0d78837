"""The dimensions of a result that its inputs do not bring: functions and components."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from batchquad.datasets.inputs import Grid

OutputDims: TypeAlias = str | Sequence[str] | Mapping[str, Any] | None

FUNCTION_DIM = "function"


def layout(
    grid: Grid, f: Any, output_dims: OutputDims, shape: tuple[int, ...]
) -> tuple[list[Hashable], xr.Coordinates]:
    """The dimensions and coordinates of the result, for an `f` whose value has `shape`."""
    leading = (
        {FUNCTION_DIM: pd.Index(list(f), tupleize_cols=False)} if isinstance(f, Mapping) else {}
    )
    trailing = _output_labels(output_dims, shape)
    taken = {*grid.sizes, *grid.coords}
    if taken & set(leading):
        raise ValueError(
            f"a mapping as f adds the dimension {FUNCTION_DIM!r}, which an input has: rename that"
        )
    for name in trailing:
        if name in taken or name in leading:
            raise ValueError(
                f"the dimension {name!r} of f's value is already in use: "
                "give it another name in output_dims"
            )
    added = {name: labels for name, labels in (leading | trailing).items() if labels is not None}
    return [*leading, *grid.sizes, *trailing], grid.coords.assign(added) if added else grid.coords


def refuse_collisions(names: Iterable[Hashable], variables: Sequence[str]) -> None:
    """Refuse a parameter, dimension or coordinate that is called like a variable of the result."""
    for name in names:
        if name in variables:
            raise ValueError(f"{name!r} is the name of a variable in the result: rename it")
    for name in variables:
        if variables.count(name) > 1:
            raise ValueError(f"gradient would make two variables {name!r}: rename a parameter")


def _output_labels(output_dims: OutputDims, shape: tuple[int, ...]) -> dict[str, Any]:
    """Each output dimension's labels, or None where it has none."""
    if output_dims is None:
        names = ["component"] if len(shape) == 1 else [f"component_{i}" for i in range(len(shape))]
        return dict.fromkeys(names)
    given = [output_dims] if isinstance(output_dims, str) else output_dims
    if not isinstance(given, Iterable) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"output_dims must be a name, names, or a mapping of names to labels, not {given!r}"
        )
    if not len(shape) == len(given) == len(set(given)):
        raise ValueError(
            f"f's value has shape {shape}, so output_dims must be {len(shape)} different names, "
            f"not {list(given)}"
        )
    if not isinstance(given, Mapping):
        return dict.fromkeys(given)
    for (name, labels), size in zip(given.items(), shape, strict=True):
        if labels is not None and np.shape(labels) != (size,):
            raise ValueError(
                f"output_dims[{name!r}] must have {size} labels, as f's value has shape {shape}; "
                f"its shape is {np.shape(labels)}"
            )
    return {name: _index(labels) for name, labels in given.items()}


def _index(labels: Any) -> pd.Index | None:
    return None if labels is None else pd.Index(np.asarray(labels))
