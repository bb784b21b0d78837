"""The checks of f, the limits, the arguments and the break points."""

import inspect
import numbers
from collections.abc import Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.api.hosts import tracing_with
from batchquad.api.plain import plain
from batchquad.api.wholes import find_rounded
from batchquad.backends.inputs import Inputs, kind_of
from batchquad.backends.options import MAX_INTEGRALS, MAX_POINTS
from batchquad.tracing.graph import Obstacle


def check_function(f: Any, count: int, variables: int = 1, name: str = "f") -> None:
    """Refuses an f that cannot be called with its variables and `count` arguments."""
    if not callable(f):
        raise TypeError(
            f"f must be a function of x, such as lambda x: x**2, not {type(f).__name__}."
        )
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(variables + count))
    except TypeError as error:
        called = ", ".join([*"xyzw"[:variables], "*args"])
        raise TypeError(
            f"{name} is called as f({called}) with {count} in args, which does not fit its "
            f"signature {signature}: {error}."
        ) from None


def _checked(name: str, value: Any, kinds: str) -> Any:
    value = plain(name, value, masks=False)
    if isinstance(value, numbers.Real) and not isinstance(value, np.generic):
        return value if isinstance(value, int) and abs(value) < 2**63 else float(value)
    if not (compat.is_array_api_obj(value) or isinstance(value, complex)):
        try:
            value = np.asarray(value)
        except (TypeError, ValueError):
            if not isinstance(value, list | tuple) or not any(map(compat.is_jax_array, value)):
                raise TypeError(f"{name} must be a number or a rectangular array.") from None
            raise TypeError(f"{name} is a list of JAX values. Join them with jnp.stack.") from None
        if value.dtype == object and all(isinstance(item, numbers.Real) for item in value.flat):
            value = value.astype(np.float64)
    if kind_of(value) not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        hint = " Close over anything else that f needs." if "c" in kinds else ""
        got = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"{name} must hold {wanted}, not {got}.{hint}")
    return value


def break_points(points: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """A sequence has one break point an item; so has an array, unless it has the batch's shape."""
    if isinstance(points, list | tuple):
        return tuple(points)
    points = _checked("points", points, "iuf")
    if tuple(getattr(points, "shape", ())) in ((), shape):
        return (points,)
    _check_count(points.shape[0])
    return tuple(points[index, ...] for index in range(points.shape[0]))


def _check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(
            f"points has {count} break points, and the most is {MAX_POINTS}. For one point that "
            f"differs between integrals, write points=[array]."
        )


def check_inputs(
    a: Any,
    b: Any,
    args: Sequence[Any],
    points: Sequence[Any],
    pole: Any = None,
    limits: Sequence[tuple[str, Any]] = (),
) -> Inputs:
    """Returns the inputs as plain numbers and arrays that broadcast together.

    A pole becomes the last break point, and a region's named `limits` the last arguments.
    """
    if tracing_with.get() == "numpy":
        raise Obstacle("a nested integral")
    _check_count(len(points))
    named = [("a", a, "iuf"), ("b", b, "iuf")]
    named += [(f"points[{index}]", value, "iuf") for index, value in enumerate(points)]
    named += [] if pole is None else [("pole", pole, "iuf")]
    first = len(named)
    named += [(f"args[{index}]", value, "biufc") for index, value in enumerate(args)]
    named += [(name, value, "iuf") for name, value in limits]
    values = [_checked(*item) for item in named]
    shapes = [tuple(getattr(value, "shape", ())) for value in values]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{item[0]} {s}" for item, s in zip(named, shapes, strict=True) if s)
        raise ValueError(
            f"These shapes do not broadcast together: {listed}. For a grid, give each its own "
            f"axis, as in k[:, None]; close over arrays that are not swept."
        ) from None
    if (size := int(np.prod(shape, dtype=object))) > MAX_INTEGRALS:
        raise ValueError(
            f"a, b and args broadcast to {size} integrals, and one call takes at most "
            f"{MAX_INTEGRALS}. Split the batch, or use bq.integrate with Dask."
        )
    arrays = tuple(
        value
        for value, (_, given, _) in zip(values, named, strict=True)
        if hasattr(value, "shape") and not isinstance(given, list | tuple | range)
    )
    given = [item[:2] for item in named]
    rounded = find_rounded(given[:first], given[first:])
    a, b, *rest = values
    return Inputs(a, b, tuple(rest[: first - 2]), tuple(values[first:]), shape, arrays, rounded)
