"""From samples to an enclosure: the trapezium rule, a correction to it, and the labels."""

from typing import NamedTuple

from array_api_compat import array_namespace, device

from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.sampled.bracket import FEWEST_SAMPLES, bracket
from batchquad.sampled.grid import Grid
from batchquad.sampled.panels import Correction, panel_corrections
from batchquad.sampled.sums import running_sum, sum_depth


class Plan(NamedTuple):
    """What is known before the values are; hashable, so that it can key a compilation."""

    cumulative: bool
    skipna: bool
    eps: float
    """The precision in which the samples were stored."""
    some_even: bool
    """Some series may lie on an even grid."""
    some_irregular: bool
    """Some series may lie on an uneven grid, or have gaps to skip."""


class _Sum(NamedTuple):
    """Integrals of real series. The bounds mean something only where `bounded`."""

    estimate: Array
    lower: Array
    upper: Array
    error: Array
    bounded: Array


def enclose_series(y: Array, grid: Grid, plan: Plan) -> Enclosure:
    """Integrate real or complex `y`. The last axis of the result has every entry, or one."""
    xp = array_namespace(y)
    present = xp.isfinite(y)
    # Zeros keep NaN out of the other series' gradients; `spoiled` puts it back where it belongs.
    filled = xp.where(present, y, xp.zeros_like(y[..., :1]))
    if xp.isdtype(y.dtype, "complex floating"):
        parts = (_integrate(part(filled), present, grid, plan) for part in (xp.real, xp.imag))
        total, infinity = _as_complex(*parts), complex(xp.inf, xp.inf)
    else:
        total, infinity = _integrate(filled, present, grid, plan), xp.inf

    used = _count(present, plan.cumulative)
    spoiled = _spoiled(y, present, plan) | ~grid.usable | ~xp.isfinite(total.estimate)
    bounded = total.bounded & ~spoiled & xp.isfinite(total.error)
    return Enclosure(
        estimate=xp.where(spoiled, xp.nan, total.estimate),
        lower=xp.where(bounded, total.lower, -infinity),
        upper=xp.where(bounded, total.upper, infinity),
        error=xp.where(spoiled | xp.isnan(total.error), xp.inf, total.error),
        guarantee=_codes(bounded, Guarantee.CONDITIONAL, Guarantee.ESTIMATED),
        status=_codes(spoiled, Status.NON_FINITE, Status.OK),
        evaluations=used,
    )


def _integrate(y: Array, present: Array, grid: Grid, plan: Plan) -> _Sum:
    xp = array_namespace(y)
    trapezium, rounding = _trapezium(y, present, grid, plan)
    if not plan.some_even or y.shape[-1] < FEWEST_SAMPLES:
        value, error = _by_panels(y, present, grid, plan)
        estimate = trapezium + value
        return _Sum(estimate, estimate, estimate, error + rounding, xp.zeros_like(grid.even))

    (value, error), lower, upper, holds = bracket(y, present, grid, plan.eps, plan.cumulative)
    intact = xp.all(present, axis=-1, keepdims=True)
    if plan.some_irregular:
        regular = grid.even & intact if plan.skipna else grid.even
        other = _by_panels(y, present, grid, plan)
        value, error = xp.where(regular, value, other.value), xp.where(regular, error, other.error)
    bounded = holds & grid.even & intact
    estimate = trapezium + value
    lower, upper = trapezium + (lower - rounding), trapezium + (upper + rounding)
    radius = xp.maximum(upper - estimate, estimate - lower) * (1 + 2 * plan.eps)
    return _Sum(estimate, lower, upper, xp.where(bounded, radius, error + rounding), bounded)


def _trapezium(y: Array, present: Array, grid: Grid, plan: Plan) -> tuple[Array, Array]:
    """The trapezium rule over the panels that have both ends, and a bound on its rounding."""
    xp = array_namespace(y)
    areas = (y[..., 1:] + y[..., :-1]) * (grid.steps / 2)
    areas = xp.where(present[..., 1:] & present[..., :-1], areas, 0.0)
    info = xp.finfo(y.dtype)
    # Half an eps for each addition and for the few operations before and after; one for the data.
    relative = (sum_depth(areas.shape[-1]) + 8) * float(info.eps) / 2 + plan.eps
    rounding = relative * xp.abs(areas) + 4 * float(info.smallest_normal)  # XLA flushes subnormals.
    return running_sum(areas, plan.cumulative), running_sum(rounding, plan.cumulative)


def _by_panels(y: Array, present: Array, grid: Grid, plan: Plan) -> Correction:
    each_panel = panel_corrections(y, present, grid.steps) if y.shape[-1] > 1 else [y[..., :0]] * 2
    return Correction(*(running_sum(terms, plan.cumulative) for terms in each_panel))


def _as_complex(real: _Sum, imag: _Sum) -> _Sum:
    xp = array_namespace(real.estimate)
    dtype = xp.result_type(real.estimate.dtype, xp.complex64)
    estimate, lower, upper = (
        xp.astype(a, dtype) + 1j * xp.astype(b, dtype)
        for a, b in zip(real[:3], imag[:3], strict=True)
    )
    error = xp.hypot(real.error, imag.error)
    return _Sum(estimate, lower, upper, error, real.bounded & imag.bounded)


def _spoiled(y: Array, present: Array, plan: Plan) -> Array:
    xp = array_namespace(y)
    if not plan.skipna:
        return _count(~present, plan.cumulative) > 0
    # Infinity is no gap. And a series that is all gaps has no integral, rather than one of zero.
    covered = present[..., 1:] & present[..., :-1] if y.shape[-1] > 1 else present
    infinite = _count(~present & ~xp.isnan(y), plan.cumulative) > 0
    return infinite | ~xp.any(covered, axis=-1, keepdims=True)


def _count(flags: Array, cumulative: bool) -> Array:
    xp = array_namespace(flags)
    if cumulative:
        return xp.cumulative_sum(xp.astype(flags, xp.int32), axis=-1, dtype=xp.int32)
    return xp.sum(xp.astype(flags, xp.int8), axis=-1, dtype=xp.int32, keepdims=True)


def _codes(condition: Array, then: int, otherwise: int) -> Array:
    xp = array_namespace(condition)
    code = xp.asarray(int(then), dtype=xp.int8, device=device(condition))
    return xp.where(condition, code, int(otherwise))
