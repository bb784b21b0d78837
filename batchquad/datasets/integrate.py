"""`integrate`: labelled inputs in, a Dataset of integrals and their bounds out."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from batchquad.api.hosts import outside_torch_compile, warn
from batchquad.api.wholes import find_rounded
from batchquad.backends.options import Options
from batchquad.datasets import inputs, integrand, reasons, report
from batchquad.datasets.dataset import assemble, to_variable, variable_name
from batchquad.datasets.job import Field, Job, Setup, Subject
from batchquad.datasets.layout import OutputDims, layout, refuse_collisions
from batchquad.datasets.lazy import run_lazily
from batchquad.datasets.progress import progress_bar
from batchquad.datasets.sweep import MAX_IN_MEMORY, Sweep
from batchquad.result import Array, IntegrationWarning
from batchquad.rules import Pair

_LIMITS = ("a", "b")


@outside_torch_compile
def integrate(
    f: Callable[..., Array] | Mapping[Any, Callable[..., Array]],
    a: Any,
    b: Any,
    params: Any = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    pair: Pair | None = None,
    check: str = "auto",
    points: Any = None,
    pole: Any = None,
    log: bool = False,
    max_evals: int | None = None,
    gradient: str | Sequence[str] | None = None,
    output_dims: OutputDims = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
) -> xr.Dataset:
    """Integrate `f(x, **params)` from `a` to `b` for every combination of the inputs.

    Among the limits and parameters, a scalar is held fixed, a DataArray broadcasts by dimension
    name, and a plain 1-D array or list becomes a dimension named after it, so two make a grid.
    If any is chunked, the result is lazy; otherwise it may hold up to 2**28 integrals.

    Args:
        f: A function of one `x` and one set of parameters, by name. Its value may be complex or an
            array. A mapping of names to functions adds the dimension `function`, and each of them
            is given the parameters that it takes.
        a, b: The limits, in either order. They may be infinite.
        params: A mapping of names to values, a Dataset (with those of its coordinates that `f`
            takes), or a DataFrame with one integral a row.
        rtol, atol: Refine until `error <= max(atol, rtol * abs(estimate))`. With neither, `rtol` is
            1e-8 (1e-4 in float32); with one, the other is 0.
        pair: The pair of rules. Without a tolerance it is applied once.
        check: What backs the bounds: "proof", "samples", "assume", or "auto" for proof where `f`
            allows it and samples elsewhere.
        points: Break points, each a scalar, a DataArray or the name of a parameter.
        pole: Take the principal value of the integral of `f(x) / (x - pole)`. It is given as a
            break point is; a plain 1-D array or list becomes the dimension `pole`.
        log: Whether `f` returns the logarithm of the integrand. Then `estimate`, `lower`, `upper`
            and `error` are of the integral's logarithm, and `rtol` is that of the integral.
        max_evals: The most values of `f` for each integral; 200,000 by default.
        gradient: Names of parameters to differentiate by, or "a" and "b" for the limits unless
            a parameter has that name.
        output_dims: For an array-valued `f`, a name for each axis of its value, or a mapping of
            names to labels. The default is `component`, or `component_0`, `component_1`, ...
        progress: Whether to show a bar. By default a long sweep has one on a terminal or in a
            notebook. Lazy results leave this to Dask.
        dtype: "float64" or "float32", whatever the inputs' dtype and JAX's setting.
        backend: "numpy", which compiles nothing, "jax", which always compiles, or "torch". By
            default NumPy computes, unless the inputs are another library's or only JAX can run `f`.

    Returns:
        The fields of `Enclosure` as variables. A same-kind pair applied once adds `fine`, `coarse`,
        `fine_bound` and `coarse_bound`. Each `k` in `gradient` adds `d_k`, `d_k_lower`,
        `d_k_upper`, `d_k_error`, `d_k_guarantee` and `d_k_status`.

    Warns:
        IntegrationWarning: Once, if any status is not OK or a proof was not found. It says why, as
            the attribute `unproven` does. The statuses of a lazy result are not known yet: see
            `ds.batchquad.summary()`.

    Example:
        >>> ds = bq.integrate(lambda x, k: x**k, 0, [1, 2], {"k": [1, 2, 3]})
        >>> ds.estimate.dims
        ('b', 'k')
        >>> round(float(ds.estimate.sel(b=2, k=3)), 6)
        4.0
    """
    options = Options(
        rtol=rtol,
        atol=atol,
        pair=pair,
        check=check,
        max_evals=max_evals,
        dtype="float64" if dtype is None else dtype,
        backend=backend,
        has_pole=pole is not None,
        log=log,
    )
    functions = integrand.named_functions(f)
    wanted = integrand.keywords(functions.values()) | ({pole} if isinstance(pole, str) else set())
    named = inputs.named_parameters(params, wanted)
    names = tuple(named)
    integrands = integrand.bind(functions, names, spare=pole if isinstance(pole, str) else None)
    by = gradient_names(gradient, (*names, *_LIMITS))
    given = [("a", a), ("b", b), *named.items()]
    places = {f"points[{k}]": at for k, at in enumerate(inputs.break_points(points, named))}
    if isinstance(pole, str) and pole not in named:
        raise ValueError(f"pole names {pole!r}, but the parameters are {list(named)}")
    own_points, positions = _place_points(places | ({} if pole is None else {"pole": pole}), names)
    grid = inputs.make_grid(given + own_points)
    like = inputs.foreign_array(given + own_points)

    limits = [*given[:2], *((given + own_points)[place] for place in positions)]
    setup = Setup(options, names, positions, by, like, find_rounded(limits, given[2:]))
    return sweep_to_dataset(f, integrands, setup, grid, output_dims, progress)


def sweep_to_dataset(
    f: Any,
    integrands: Sequence[Subject],
    setup: Setup,
    grid: inputs.Grid,
    output_dims: OutputDims,
    progress: bool | None,
) -> xr.Dataset:
    """Returns the integrals over a grid, at once or lazily, and warns of what fell short."""
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    names = setup.parameters
    sweep = _sweep([Job(g, setup, grid) for g in integrands])
    dims, coords = layout(grid, f, output_dims, sweep.output_shape)
    refuse_collisions([*names, *dims, *coords], [variable_name(*field) for field in sweep.dtypes])

    results = run_lazily(sweep, grid) if grid.is_lazy else _run_now(sweep, grid, progress)
    variables = _label(results, dims, keep_function_axis=isinstance(f, Mapping))
    ds = assemble(variables, coords, _attributes(sweep, grid))
    notes = list(
        dict.fromkeys(job.method.fallback_note for job in sweep.jobs if job.method.fallback)
    )
    unproven = [] if grid.is_lazy else reasons.unproven_notes(ds, sweep, grid)
    if why := reasons.untried_notes(sweep) + unproven:
        ds.attrs["unproven"] = "\n".join(why)
    notes += [] if grid.is_lazy else unproven + report.failure_notes(ds)
    if notes:
        warn("\n".join(notes), IntegrationWarning)
    return ds


def gradient_names(gradient: Any, offered: tuple[str, ...]) -> tuple[str, ...]:
    if gradient is None:
        return ()
    several = isinstance(gradient, Iterable) and not isinstance(gradient, str)
    names = list(gradient) if several else [gradient]
    valid = list(dict.fromkeys(offered))
    for name in names:
        if not isinstance(name, str) or name not in valid:
            raise ValueError(f"gradient must be names from {valid}, not {name!r}")
    return tuple(dict.fromkeys(names))


def _place_points(
    points: Mapping[str, Any], parameters: tuple[str, ...]
) -> tuple[list[tuple[str, Any]], tuple[int, ...]]:
    """The break points that are inputs of their own, and where among the inputs each point is."""
    own: list[tuple[str, Any]] = []
    positions = []
    for name, point in points.items():
        if isinstance(point, str):
            positions.append(len(_LIMITS) + parameters.index(point))
        else:
            positions.append(len(_LIMITS) + len(parameters) + len(own))
            own.append((name, point))
    return own, tuple(positions)


def _sweep(jobs: list[Job]) -> Sweep:
    shapes = [job.method.shape for job in jobs]
    if len(set(shapes)) > 1:
        raise ValueError(
            f"the functions in f have values of shapes {shapes}: "
            "integrate those of each shape in a call of their own"
        )
    return Sweep(jobs)


def _run_now(sweep: Sweep, grid: inputs.Grid, progress: bool | None) -> dict[Field, np.ndarray]:
    total = sweep.count(grid.size)
    if total > MAX_IN_MEMORY:
        raise ValueError(
            f"the grid {grid.sizes} makes {total:,} integrals, and the limit in memory is "
            f"{MAX_IN_MEMORY:,}. To pair values up rather than cross them, give DataArrays with "
            "one dimension name; for a lazy result that streams to disk, chunk one with .chunk()"
        )
    with progress_bar(total, progress) as advance:
        return sweep.run(*grid.arrays, advance=advance)


def _label(
    results: Mapping[Field, Array], dims: Sequence[Hashable], keep_function_axis: bool
) -> dict[str, xr.Variable]:
    return {
        variable_name(name, by): to_variable(
            name, values if keep_function_axis else values[0, ...], dims, by
        )
        for (name, by), values in results.items()
    }


def _attributes(sweep: Sweep, grid: inputs.Grid) -> dict[str, Any]:
    """How the result was computed, in values that any file format can hold."""
    first, setup = sweep.jobs[0].method, sweep.jobs[0].setup
    attrs: dict[str, Any] = {"method": "once" if setup.options.is_once else "refined"}
    for key in ("check", "backend", "pair", "fallback"):
        values = dict.fromkeys(getattr(job.method, key) for job in sweep.jobs)
        attrs[key] = "; ".join(filter(None, values)) or None
    attrs |= {"rtol": first.rtol, "atol": first.atol, "max_evals": first.max_evals}
    shown = [repr(x.item()) if inputs.is_fixed(x) else None for x in grid.arrays]
    attrs["limits"] = f"{shown[0] or 'a'} to {shown[1] or 'b'}"
    fixed = zip(setup.parameters, shown[len(_LIMITS) :], strict=False)
    attrs["fixed"] = ", ".join(f"{name}={value}" for name, value in fixed if value) or None
    points = [shown[index] or "varying" for index in setup.points]
    attrs["pole"] = points.pop() if setup.options.has_pole else None
    attrs["points"] = ", ".join(points) or None
    attrs["log"] = 1 if setup.options.log else None
    return attrs
