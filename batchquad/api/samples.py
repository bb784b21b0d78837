"""Integrals of sampled data: checks the input once and plans the work."""

import math
import operator
from typing import Any

import jax
import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_array_api_obj,
    is_dask_array,
    is_jax_array,
    is_numpy_array,
    is_numpy_namespace,
)

from batchquad.api.hosts import outside_torch_compile
from batchquad.api.plain import plain
from batchquad.result import Array, Enclosure
from batchquad.sampled.enclosure import Plan, enclose_series
from batchquad.sampled.grid import Grid, measured_grid, spaced_grid

MOST_SAMPLES = 2**31 - 1
"""In one series: `evaluations` is int32."""
_BLOCK_SAMPLES = 2**16
"""NumPy takes whole series in blocks of about this size, so that its temporaries stay in cache."""

_compiled = jax.jit(enclose_series, static_argnames="plan")


def integrate_samples(
    y: Array, x: Array | None = None, *, dx: Any = 1.0, axis: int = -1, skipna: bool = False
) -> Enclosure:
    """Integrate sampled values along an axis.

    Eight or more evenly spaced samples whose fourth differences keep one sign are bracketed by
    two definite rules, and the guarantee is `CONDITIONAL`. Any other series is `ESTIMATED`:
    its bounds are infinite and `error` is a cautious guess.

    Args:
        y: Real or complex values: a list, or an array of NumPy, JAX, PyTorch or any other
            array-API library. The result is in that library, and its estimate differentiable.
        x: Strictly increasing or decreasing abscissae, either 1-D or with `y`'s dimensions.
        dx: The step, where there is no `x`.
        axis: The axis to integrate over.
        skipna: Leave out the panels that end at a NaN. Otherwise a NaN makes its series' estimate
            NaN and its status `NON_FINITE`.

    Returns:
        An `Enclosure` whose fields have the shape of `y` without `axis`.

    Example:
        >>> x = np.linspace(0, 1, 33)
        >>> r = bq.integrate_samples(np.exp(x), x)
        >>> bool(r.lower <= np.e - 1 <= r.upper), bool(r.error < 1e-7)
        (True, True)
    """
    return enclose_samples(y, x, dx=dx, axis=axis, skipna=skipna, cumulative=False)


def cumulative_integrate_samples(
    y: Array, x: Array | None = None, *, dx: Any = 1.0, axis: int = -1, skipna: bool = False
) -> Enclosure:
    """Integrate from the first sample to each one.

    The sign of the fourth differences is tested over the whole series.

    Args:
        y, x, dx, axis, skipna: As for `integrate_samples`.

    Returns:
        An `Enclosure` whose fields have the shape of `y`. The first estimate along `axis` is 0, and
        the last is the whole integral.

    Example:
        >>> bq.cumulative_integrate_samples([0, 2, 4, 6]).estimate.round(6).tolist()
        [0.0, 1.0, 4.0, 9.0]
    """
    return enclose_samples(y, x, dx=dx, axis=axis, skipna=skipna, cumulative=True)


@outside_torch_compile
def enclose_samples(
    y: Array,
    x: Array | None,
    *,
    dx: Any = 1.0,
    axis: int = -1,
    skipna: bool,
    cumulative: bool,
    dtype: Any = None,
) -> Enclosure:
    """Either twin, computed in at least the precision of `dtype`."""
    y, x, dx = _as_array(y, "y"), None if x is None else _as_array(x, "x"), _as_array(dx, "dx")
    y = _join_library(y, dx if x is None else x)
    axis = _checked_axis(axis, y)
    xp = array_namespace(y)
    y, eps = _as_floats(_moved(y, axis, -1), x, dtype)
    # Overflow and NaN are reported for each series, in its status.
    with np.errstate(all="ignore"):
        grid = _spaced(dx, y, eps) if x is None else _measured(x, y, axis)
        gaps = bool(skipna) and _possibly(xp.isnan(y))
        irregular = gaps or (x is not None and _possibly(~grid.even))
        plan = Plan(cumulative, bool(skipna), eps, _possibly(grid.even), irregular)
        result = _run(y, _beside(grid, y), plan)
    if cumulative:
        return Enclosure(*(_moved(field, -1, axis) for field in result))
    # Without an ellipsis NumPy gives scalars for one series, as its own sums do.
    return Enclosure(*(field[0] if y.ndim == 1 else field[..., 0] for field in result))


def check_order(x: np.ndarray, name: str, advice: tuple[str, str]) -> None:
    """Refuse abscissae that repeat or turn back, with `advice` for each of the two cases."""
    before, after = x[..., :-1], x[..., 1:]
    falls, rises = after < before, after > before
    turns = (falls & rises[..., :1]) | (rises & falls[..., :1])
    faults = (after == before, "has repeated values"), (turns, "is unordered (not monotonic)")
    for (found, cause), remedy in zip(faults, advice, strict=True):
        if found.any():
            where = tuple(np.argwhere(found)[0])
            raise ValueError(
                f"{name} {cause}: {before[where]} at position {where[-1]} is followed by "
                f"{after[where]}. It must strictly increase or decrease; {remedy}"
            )


def _as_array(values: Any, name: str) -> Array:
    values = plain(name, values)
    if not is_array_api_obj(values) or is_numpy_array(values) or is_dask_array(values):
        values = np.asarray(values)
    if is_numpy_array(values) and values.dtype.kind not in "biufc":
        dates = values.dtype.kind in "mM"
        advice = "; convert times to numbers, or use da.batchquad.integrate" if dates else ""
        raise TypeError(f"{name} must hold numbers, not {values.dtype}{advice}")
    real = array_namespace(values).isdtype(values.dtype, ("integral", "real floating"))
    if name != "y" and not real:
        raise TypeError(f"{name} must be real, not {values.dtype}")
    return values


def _join_library(y: Array, spacing: Array) -> Array:
    """`y` in the library of the call. NumPy's arrays go with any other."""
    if is_numpy_array(spacing) or array_namespace(y) is array_namespace(spacing):
        return y
    if is_numpy_array(y):
        return array_namespace(spacing).asarray(y.copy(), device=device(spacing))
    raise TypeError(
        f"y is a {type(y).__name__} but x or dx is a {type(spacing).__name__}: "
        "convert them to one array library"
    )


def _checked_axis(axis: int, y: Array) -> int:
    if y.ndim == 0:
        raise ValueError("y is a scalar: pass a series of samples")
    try:
        axis = operator.index(axis)
    except TypeError:
        raise TypeError(f"axis must be one integer, not {axis!r}") from None
    if not -y.ndim <= axis < y.ndim:
        raise ValueError(f"axis {axis} is out of range for y of shape {tuple(y.shape)}")
    if not 1 <= y.shape[axis] <= MOST_SAMPLES:
        raise ValueError(
            f"y has {y.shape[axis]} samples along axis {axis}; a series needs 1 to {MOST_SAMPLES}"
        )
    return axis % y.ndim


def _moved(values: Array, source: int, destination: int) -> Array:
    """`moveaxis`, which `torch.vmap` cannot batch."""
    order = list(range(values.ndim))
    order.insert(destination % values.ndim, order.pop(source))
    return array_namespace(values).permute_dims(values, tuple(order))


def _as_floats(y: Array, x: Array | None, dtype: Any) -> tuple[Array, float]:
    """`y` in the dtype to compute in, and the precision in which it came."""
    xp = array_namespace(y)
    if not xp.isdtype(y.dtype, ("real floating", "complex floating")):
        y = xp.astype(y, jax.dtypes.canonicalize_dtype(float) if is_jax_array(y) else xp.float64)
    wanted = [y.dtype, xp.float32] if dtype is None else [y.dtype, dtype]
    if x is not None and array_namespace(x) is xp and xp.isdtype(x.dtype, "real floating"):
        wanted.append(x.dtype)
    # The rules' weights are float64, so a long double gains nothing.
    eps = max(float(xp.finfo(y.dtype).eps), math.ulp(1.0))
    return xp.astype(y, xp.result_type(*wanted), copy=False), eps


def _aligned(x: Array, y: Array, axis: int) -> Array:
    """`x` with its samples along the last axis, as `y`'s are by now."""
    shape = tuple(x.shape)
    if x.ndim == y.ndim:
        x = _moved(x, axis, -1)
    fits = x.ndim in (1, y.ndim) and x.shape[-1] == y.shape[-1]
    if not fits or any(a not in (1, b) for a, b in zip(x.shape[:-1], y.shape, strict=False)):
        hint = "; pass a constant step as dx=" if x.ndim == 0 else ""
        raise ValueError(
            f"x has shape {shape}, but y has {y.shape[-1]} samples along axis {axis}: x must "
            f"have that length, and be 1-D or match y's other dimensions{hint}"
        )
    return x


def _spaced(dx: Array, y: Array, eps: float) -> Grid:
    if dx.ndim != 0:
        raise ValueError(f"dx must be a scalar, not of shape {tuple(dx.shape)}; pass a grid as x")
    step = array_namespace(dx).astype(dx, _grid_dtype(dx, y))
    grid = spaced_grid(step, y.shape[-1] - 1, eps)
    if not _possibly(grid.usable):
        raise ValueError(f"dx must be finite and not zero, but is {dx}")
    return grid


def _measured(x: Array, y: Array, axis: int) -> Grid:
    known = _on_host(x)
    if known is not None and is_jax_array(x) and x.dtype.itemsize >= 4:
        x = known  # Inside jit, even a constant would be traced.
    x = _aligned(x, y, axis)
    if y.shape[-1] == 1:
        return spaced_grid(np.asarray(1.0), 0, 0.0)
    grid = measured_grid(x, _grid_dtype(x, y))
    if known is not None and _possibly(~grid.usable):
        advice = "average or drop the repeats", "sort x and y together"
        check_order(_aligned(known, y, axis), "x", advice)
        if x.ndim == 1:
            raise ValueError("x has NaN or infinite values: drop those samples")
    return grid


def _grid_dtype(spacing: Array, y: Array) -> Any:
    if is_numpy_array(spacing):
        return np.result_type(spacing, np.float64)
    xp = array_namespace(y)
    return xp.float32 if xp.finfo(y.dtype).bits == 32 else xp.float64


def _on_host(x: Array) -> np.ndarray | None:
    """The values of `x`, unless it is being traced."""
    try:
        return np.asarray(x)
    except (TypeError, RuntimeError, ValueError):
        pass
    try:  # A tensor that records gradients, or lies on a GPU.
        return np.asarray(x.detach().cpu())
    except (AttributeError, TypeError, RuntimeError):
        return None


def _possibly(flags: Array) -> bool:
    """Whether any flag is set, or may be because it is being traced."""
    try:
        return bool(array_namespace(flags).any(flags))
    except (jax.errors.ConcretizationTypeError, RuntimeError):
        return True


def _beside(grid: Grid, y: Array) -> Grid:
    """The grid with `y`'s library, precision, device and number of dimensions."""
    grid = Grid(*(field[(None,) * (y.ndim - field.ndim) + (...,)] for field in grid))
    if not is_numpy_array(grid.steps):
        return grid
    xp = array_namespace(y)
    real = f"f{xp.finfo(y.dtype).bits // 8}"
    fields = (np.array(field, dtype=bool if field.dtype == bool else real) for field in grid)
    if is_jax_array(y):  # JAX places NumPy's arrays itself, however y is sharded.
        return Grid(*fields)
    return Grid(*(xp.asarray(field, device=device(y)) for field in fields))


def _run(y: Array, grid: Grid, plan: Plan) -> Enclosure:
    if is_jax_array(y):
        with jax.debug_nans(False):  # A NaN among the results comes with its status.
            return _compiled(y, grid, plan)
    if is_numpy_namespace(array_namespace(y)) and y.ndim > 1 and y.size > _BLOCK_SAMPLES:
        return _run_in_blocks(y, grid, plan)
    return enclose_series(y, grid, plan)


def _run_in_blocks(y: np.ndarray, grid: Grid, plan: Plan) -> Enclosure:
    batch, count = y.shape[:-1], math.prod(y.shape[:-1])
    shared = math.prod(grid.steps.shape[:-1]) == 1
    if shared:
        grid = Grid(*(field.reshape(1, -1) for field in grid))
    else:
        grid = Grid(*(np.broadcast_to(field, (*batch, field.shape[-1])) for field in grid))
    size = max(1, _BLOCK_SAMPLES // y.shape[-1])
    fields: list[np.ndarray] = []
    for start in range(0, count, size):
        rows = np.unravel_index(np.arange(start, min(start + size, count)), batch)
        block = enclose_series(y[rows], grid if shared else Grid(*(f[rows] for f in grid)), plan)
        fields = fields or [np.empty((count, part.shape[-1]), part.dtype) for part in block]
        for field, part in zip(fields, block, strict=True):
            field[start : start + size] = part
    return Enclosure(*(field.reshape(*batch, -1) for field in fields))
