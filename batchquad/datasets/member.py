"""One member of a stored result, put together again from its labels and attributes."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from batchquad.api.checks import check_inputs
from batchquad.backends.options import Options
from batchquad.datasets import integrand
from batchquad.datasets.dataset import check_result
from batchquad.datasets.explain import Explanation, explanation, worst
from batchquad.datasets.inputs import break_points
from batchquad.datasets.layout import FUNCTION_DIM
from batchquad.datasets.report import has_one_variable
from batchquad.result import Enclosure

_OTHER_INPUTS = ("a", "b", "points", "pole", "pair")


def explain_member(ds: xr.Dataset, f: Any, selection: Mapping[str, Any]) -> Explanation:
    """Returns the explanation of the selected member."""
    check_result(ds)
    attrs = ds.attrs
    if not has_one_variable(ds) or not ds["status"].size:
        raise ValueError("explain needs integrals from bq.integrate, with their attributes")
    chosen = {dim: x for dim, x in selection.items() if dim in ds.dims and not np.ndim(x)}
    index = _index(ds, chosen)
    member = ds.isel(index).compute()

    def of_member(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(of_member, value))
        return value.isel(index, missing_dims="ignore").item() if hasattr(value, "isel") else value

    given = {name: of_member(value) for name, value in selection.items() if name not in chosen}
    labels = {str(name): label.values[()] for name, label in member.coords.items()}
    fixed = dict(item.split("=") for item in attrs.get("fixed", "").split(", ") if item)
    known = {name: x for name, x in labels.items() if np.asarray(x).dtype.kind in "biufc"}
    known |= {name: _number(text) for name, text in fixed.items()} | given
    f = f[labels[FUNCTION_DIM]] if isinstance(f, Mapping) else f
    functions = integrand.named_functions(f)
    try:
        names = integrand.taken_by_name("f", f, [name for name in known if name != "pair"], 1)
    except TypeError as error:
        raise ValueError(f"{error}. Pass by name what the result does not store.") from None
    if unknown := set(given) - {*integrand.keywords([f]), *_OTHER_INPUTS, given.get("pole")}:
        raise ValueError(f"{sorted(unknown)}: neither an input nor a dimension of {list(ds.dims)}")

    def read(name: str, stored: str) -> Any:
        if stored not in (name, "varying"):
            return _number(stored)
        if name not in known:
            raise ValueError(f"the result does not store {name}: pass {name}= as in bq.integrate")
        return known[known[name]] if isinstance(known[name], str) else known[name]

    a, b = map(read, "ab", attrs["limits"].split(" to "))
    pole = read("pole", attrs["pole"]) if "pole" in attrs else None
    stored = [_number(x) for x in attrs.get("points", "").split(", ") if x not in ("", "varying")]
    points = break_points(given.get("points", stored), known)
    points = [known[x] if isinstance(x, str) else x for x in points]
    options = Options(
        attrs.get("rtol"),
        attrs.get("atol"),
        read("pair", "pair") if attrs["method"] == "once" else given.get("pair"),
        "auto" if "fallback" in attrs else attrs["check"],
        attrs.get("max_evals"),
        ds["error"].dtype,
        has_pole=pole is not None,
        log="log" in attrs,
    )
    inputs = check_inputs(a, b, tuple(known[name] for name in names), tuple(points), pole)
    (g,) = integrand.bind(functions, names)
    choose = partial(_entry, member, [index[dim] for dim in ds["status"].dims])
    shown = {dim: labels.get(str(dim), place) for dim, place in index.items()}
    return explanation(g.positional(), inputs, options, choose, shown)


def _index(ds: xr.Dataset, chosen: Mapping[Any, Any]) -> dict[Hashable, int]:
    """The position along each dimension: as `chosen`, or else that of the worst member."""
    index = {}
    for dim, label in chosen.items():
        labels = ds.get_index(dim)
        if labels.dtype.kind == "f" and label not in labels:
            label = labels[np.nanargmin(abs(labels - label))]
        if label not in labels:
            raise ValueError(f"{dim} has no label {label!r}")
        index[dim] = int(np.arange(len(labels))[labels.get_loc(label)].flat[0])
    dims = ds["status"].dims
    rest = ds[["estimate", "error", "guarantee", "status"]].transpose(*dims).isel(index).compute()
    places = np.unravel_index(worst(rest), rest["status"].shape)
    index |= zip(rest["status"].dims, map(int, places), strict=True)
    return {dim: index[dim] for dim in dims}


def _entry(member: xr.Dataset, position: list[int], found: Enclosure) -> int:
    """The entry of f's value that is the stored member. Its dimensions come last, unless cut."""
    estimate, error = member["estimate"].values, member["error"].values
    with np.errstate(all="ignore"):
        # An estimated error may be too small, and only a different integral is to be refused.
        agrees = abs(found.estimate - estimate) <= 100 * (found.error + error) + 1e-6 * abs(
            estimate
        )
    agrees |= (found.estimate == estimate) | (np.isnan(found.estimate) & np.isnan(estimate))
    agrees |= np.isinf(error) & np.isinf(found.error)
    if not agrees.any():
        raise ValueError(
            f"the stored integral is {estimate}, but this gives {found.estimate}: pass the same f, "
            "and by name each input that differs from the coordinate of its name"
        )
    with suppress(ValueError):
        entry = np.ravel_multi_index(position[len(position) - agrees.ndim :], agrees.shape)
        if agrees.flat[entry]:
            return int(entry)
    return int(agrees.argmax())


def _number(text: str) -> Any:
    """Returns the number whose `repr` this is."""
    for kind in (int, float, complex):
        with suppress(ValueError):
            return kind(text)
    return text == "True"
