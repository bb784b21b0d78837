"""`integrate_nd`: integrals over two to four named variables, as a Dataset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from batchquad.api.hosts import outside_torch_compile, see_through
from batchquad.api.regions import Region, RegionPlan, check_ranges
from batchquad.api.wholes import find_rounded
from batchquad.backends.inputs import Inputs
from batchquad.backends.options import Options
from batchquad.datasets import inputs, integrand
from batchquad.datasets.capture import capture
from batchquad.datasets.integrate import gradient_names, sweep_to_dataset
from batchquad.datasets.job import Setup
from batchquad.datasets.layout import OutputDims
from batchquad.result import Array


@dataclass(frozen=True, eq=False)
class _ByName:
    """A function, and where each input that it takes is among the variables and parameters."""

    f: Callable[..., Any]
    positions: Mapping[str, int]
    leading: int = 0
    """How many variables it takes by position."""

    def positional(self) -> Callable[..., Any]:
        f, positions, leading = self.f, self.positions, self.leading

        @see_through
        def call(*given: Array) -> Array:
            return f(*given[:leading], **{name: given[n] for name, n in positions.items()})

        return call


@dataclass(frozen=True, eq=False)
class _OverRegion:
    """f and its limits, each of which is a function or the place of a parameter."""

    parts: tuple[_ByName | int, ...]

    def captured(self) -> "_OverRegion":
        parts = (u if isinstance(u, int) else replace(u, f=capture(u.f)) for u in self.parts)
        return _OverRegion(tuple(parts))

    def plan(self, given: Inputs, options: Options, gradient: Sequence[int | str]) -> RegionPlan:
        f, *limits = (u if isinstance(u, int) else u.positional() for u in self.parts)
        region = Region(f, tuple(limits), len(given.args))  # type: ignore[arg-type]
        return RegionPlan(region, given, options, gradient)


def _bound(label: str, f: Any, variables: list[str], names: list[str], is_f: bool) -> _ByName:
    """f itself takes its variables by position, unless it names one of them."""
    leading = len(variables) * (is_f and integrand.keywords([f], 0).isdisjoint(variables))
    known = [*variables, *names]
    taken = integrand.taken_by_name(label, f, known[leading:], leading)
    return _ByName(f, {name: known.index(name) for name in taken}, leading)


def _shown(limit: Any) -> str:
    if isinstance(limit, str | int | float):
        return str(limit)
    return "a function" if callable(limit) else "varying"


@outside_torch_compile
def integrate_nd(
    f: Callable[..., Array] | Mapping[Any, Callable[..., Array]],
    ranges: Mapping[str, Any],
    params: Any = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    check: str = "auto",
    log: bool = False,
    max_evals: int | None = None,
    gradient: str | Sequence[str] | None = None,
    output_dims: OutputDims = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
) -> xr.Dataset:
    """Integrate `f(x, y, ..., **params)` over a region for every combination of the inputs.

    Args:
        f: A function of the variables and parameters, by name; or a mapping of names to such.
        ranges: Maps each of at most four variables, outermost first, to its pair of limits. A limit
            is a scalar, a DataArray, the name of a parameter, or a function that takes by name
            whichever outer variables and parameters it needs. A plain 1-D array or list becomes a
            dimension, such as `x_lower` or `x_upper`.
        gradient: Names of parameters to differentiate by, or of limits, such as "x_upper".
        check, max_evals: As for `enclose_nd`.
        params, rtol, atol, log, output_dims, progress, dtype, backend: As for `integrate`.

    Returns:
        A Dataset like that of `integrate`.

    Warns:
        IntegrationWarning: Once, if any status is not OK or "auto" could not prove the bounds.

    Example:
        >>> triangle = {"x": (0, 1), "y": (0, lambda x: x)}
        >>> ds = integrate_nd(lambda y, k: y**k, triangle, {"k": [0, 1]})
        >>> round(float(ds.estimate.sel(k=0)), 6)
        0.5
    """
    dtype = "float64" if dtype is None else dtype
    options = Options(rtol, atol, None, check, max_evals, dtype, backend, log=log)
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise TypeError(
            "ranges must map the variables' names to their limits, as in {'x': (0, 1), 'y': (0, 2)}"
        )
    variables, functions = list(ranges), integrand.named_functions(f)
    given = check_ranges(list(ranges.values()), [f"ranges[{name!r}]" for name in variables])
    labels = [f"{name}_{side}" for name in variables for side in ("lower", "upper")]
    wanted = integrand.keywords([*functions.values(), *filter(callable, given)], 0)
    wanted |= {limit for limit in given if isinstance(limit, str)}
    named = inputs.named_parameters(params, wanted - set(variables))
    if clashes := [name for name in named if name in (*variables, *labels)]:
        raise TypeError(f"params has {clashes[0]!r}, which names a variable or a limit: rename it")
    own, limits = list(named), list[_ByName | int]()
    for place, (label, limit) in enumerate(zip(labels, given, strict=True)):
        if callable(limit):
            limits.append(_bound(f"the limit {label}", limit, variables[: place // 2], own, False))
        elif isinstance(limit, str) and limit not in own:
            raise ValueError(
                f"the limit {label} names {limit!r}, but the parameters are {own}; a limit that "
                "depends on a variable is a function, such as lambda x: x"
            )
        else:
            named |= {} if isinstance(limit, str) else {label: limit}
            limits.append(list(named).index(limit if isinstance(limit, str) else label))
    bound = [_bound(label, g, variables, own, True) for label, g in functions.items()]
    used = {name for u in (*bound, *limits) if isinstance(u, _ByName) for name in u.positions}
    if unused := [name for n, name in enumerate(own) if name not in used and n not in limits]:
        raise TypeError(f"params has {unused[0]!r}, which neither f nor any limit takes")

    names, swept = tuple(named), [("a", 0), ("b", 1), *named.items()]
    by = gradient_names(gradient, names)
    setup = Setup(options, names, (), by, inputs.foreign_array(swept), find_rounded([], swept[2:]))
    integrands = [_OverRegion((g, *limits)) for g in bound]
    ds = sweep_to_dataset(f, integrands, setup, inputs.make_grid(swept), output_dims, progress)
    ds.attrs["limits"] = ", ".join(
        f"{name} from {_shown(a)} to {_shown(b)}"
        for name, a, b in zip(variables, given[::2], given[1::2], strict=True)
    )
    return ds
