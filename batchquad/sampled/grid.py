"""Where the samples lie, and whether that is an even grid but for rounding."""

from typing import Any, NamedTuple

from array_api_compat import array_namespace, device

from batchquad.result import Array

# In steps. Below this, a sample's displacement cannot hide a jump from the fourth differences.
_MOST_JITTER = 1 / 16


class Grid(NamedTuple):
    """Abscissae. The fields broadcast against the samples; all but `steps` end in an axis of 1."""

    steps: Array
    """Signed widths of the panels."""
    step: Array
    """Their mean."""
    jitter: Array
    """How far, in steps, a sample may have been taken from its place on the even grid."""
    even: Array
    usable: Array
    """Finite and strictly monotonic. Where it is not, the other fields are placeholders."""


def spaced_grid(dx: Array, panels: int, eps: float) -> Grid:
    """The grid of a constant step, from which samples stray as multiples of it round by `eps`."""
    xp = array_namespace(dx)
    dx = xp.reshape(dx, (1,))
    usable = xp.isfinite(dx) & (dx != 0)
    step = xp.where(usable, dx, 1.0)
    jitter = xp.full_like(step, min(eps * panels, _MOST_JITTER))
    return Grid(xp.broadcast_to(step, (panels,)), step, jitter, usable, usable)


def measured_grid(x: Array, dtype: Any) -> Grid:
    """The grid of two or more abscissae, analysed in the floating-point `dtype`."""
    xp = array_namespace(x)
    panels = x.shape[-1] - 1
    steps = _distance(x[..., :-1], x[..., 1:], dtype)
    onward = xp.where(steps[..., :1] > 0, steps > 0, steps < 0)
    usable = xp.all(xp.isfinite(steps) & onward, axis=-1, keepdims=True)
    index = xp.broadcast_to(xp.arange(panels + 1, dtype=dtype, device=device(x)), x.shape)
    steps = xp.where(usable, steps, 1.0)
    offsets = xp.where(usable, _distance(x[..., :1], x, dtype), index)
    step = offsets[..., -1:] / panels

    rounding = float(xp.finfo(dtype).eps) * panels
    if xp.isdtype(x.dtype, "real floating"):
        size = xp.max(xp.abs(xp.astype(x, dtype)), axis=-1, keepdims=True)
        rounding = rounding + float(xp.finfo(x.dtype).eps) * size / xp.abs(step)
    wobble = xp.max(xp.abs(steps / step - 1), axis=-1, keepdims=True)
    # Steps that each pass for equal can still add up to a drift, as in a running sum of 0.1.
    drift = xp.max(xp.abs(offsets / step - index), axis=-1, keepdims=True)
    even = usable & (wobble <= 4 * rounding) & (drift <= _MOST_JITTER)
    jitter = xp.where(even & (drift + rounding < _MOST_JITTER), drift + rounding, _MOST_JITTER)
    return Grid(steps, step, jitter, even, usable)


def _distance(start: Array, end: Array, dtype: Any) -> Array:
    """`end - start` as floats."""
    xp = array_namespace(start)
    if xp.isdtype(start.dtype, "real floating"):
        return xp.astype(end, dtype) - xp.astype(start, dtype)
    # Timestamps lose digits as floats, and integer differences can wrap. Halves do neither.
    high = xp.maximum(start, end) // 2 - xp.minimum(start, end) // 2
    low = xp.astype(end % 2, dtype) - xp.astype(start % 2, dtype)
    return xp.where(end < start, -2 * xp.astype(high, dtype), 2 * xp.astype(high, dtype)) + low
