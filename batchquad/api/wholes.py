"""Whole numbers among the inputs: none is rounded under a proof, and none wraps around in f.

A traced f is read with whole numbers as reals. An f that is called gets them as floats, unless it
needs integers, as for an index or a count.
"""

import contextlib
import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import array_api_compat as compat
import jax
import numpy as np

from batchquad.api.plain import plain
from batchquad.backends.inputs import Inputs, kind_of
from batchquad.result import Array
from batchquad.tracing.from_jax.jaxpr import Tracer

T = TypeVar("T")

_BITS = {"float32": 32, "float64": 64}
_MOST_TRIES = 64
_SMALLEST_ROUNDED = 2**24 + 1


def is_whole(value: Any) -> bool:
    """Whether a number or an array is of an integer type."""
    return kind_of(value) in "iu"


def is_rounded(wholes: Array, dtype: Any) -> Array:
    """Where an array of integers, of NumPy or JAX, is not held exactly by a float `dtype`."""
    floats = wholes.astype(dtype)
    with np.errstate(invalid="ignore"):
        too_large = floats >= float(np.iinfo(wholes.dtype).max + 1)  # The cast back may saturate.
        return too_large | (floats.astype(wholes.dtype) != wholes)


def find_rounded(
    limits: Sequence[tuple[str, Any]], args: Sequence[tuple[str, Any]]
) -> dict[str, str]:
    """For each dtype, the name of an input with a whole number that would reach a proof rounded.

    Limits become floats. Arguments do so only beyond the range of the integers of that width.
    """
    found = {}
    for index, (name, value) in enumerate([*limits, *args]):
        wholes, stay_whole = _large_wholes(name, value)
        for dtype, bits in _BITS.items() if wholes.size else ():
            kept = 2 ** (bits - 1) if stay_whole and index >= len(limits) else 0
            beyond = wholes[(wholes >= kept) | (wholes < -kept)]
            if beyond.dtype == object:
                with np.errstate(over="ignore"):
                    rounded = any(float(np.asarray(float(n), dtype)) != n for n in beyond)
            else:
                rounded = bool(is_rounded(beyond, dtype).any())
            if rounded:
                found[dtype] = name
    return found


def _large_wholes(name: str, value: Any) -> tuple[np.ndarray, bool]:
    """The whole numbers at hand that some float might round, and whether they stay integers."""
    small = isinstance(value, float) or (isinstance(value, int) and abs(value) < _SMALLEST_ROUNDED)
    data = value.data if hasattr(value, "dims") else value
    foreign = compat.is_array_api_obj(data) and not isinstance(data, np.ndarray | np.generic)
    if small or (foreign and (isinstance(data, Tracer) or not _is_jax_whole(data))):
        return np.empty(0), True
    array = np.asarray(data := plain(name, data))
    if array.dtype.kind in "iu":
        return array[(array >= _SMALLEST_ROUNDED) | (array <= -_SMALLEST_ROUNDED)], True
    mixed = array.dtype.kind in "fc" and isinstance(data, list | tuple)
    if array.dtype == object or (mixed and (abs(array) >= _SMALLEST_ROUNDED).any()):
        items = np.asarray(data, object).flat
        wholes = [int(n) for n in items if type(n) is not float and isinstance(n, numbers.Integral)]
        return np.array(wholes, object), False
    return np.empty(0), True


def _is_jax_whole(value: Any) -> bool:
    return isinstance(value, jax.Array) and is_whole(value)


def as_floats(value: Any, dtype: str) -> Any:
    """Returns whole numbers of any library as floats of that library."""
    if isinstance(value, int):
        return float(value)
    if compat.is_numpy_array(value) or compat.is_jax_array(value):
        return np.asarray(value, dtype)
    xp = compat.array_namespace(value)
    return xp.astype(value, getattr(xp, dtype))


def _as_integers(value: Any) -> Any:
    """The widest signed ones, or Python's own for one NumPy value, since those cannot wrap."""
    if isinstance(value, int):
        return value
    if compat.is_numpy_array(value) or compat.is_jax_array(value):
        array = np.asarray(value)
        if array.size == 1:
            return array.item()
        return array if array.max(initial=0) >= 2**63 else array.astype(np.int64)
    xp = compat.array_namespace(value)
    return xp.astype(value, xp.int64)


def with_fewest_integers(
    attempt: Callable[[Inputs], T], inputs: Inputs, dtype: str, floats_first: bool = True
) -> tuple[T, Inputs]:
    """Returns what `attempt` gives with as many whole arguments as floats as it accepts.

    The inputs that it was given come second.
    """
    places = [place for place, value in enumerate(inputs.args) if is_whole(value)]
    # One that a float would round stays whole, so that its remainders are right.
    exact = [p for p in places if dtype not in find_rounded([("", inputs.args[p])], [])]

    def tried(floats: Sequence[int]) -> tuple[T, Inputs]:
        args = list(inputs.args)
        for place in places:
            value = args[place]
            args[place] = as_floats(value, dtype) if place in floats else _as_integers(value)
        changed = inputs._replace(args=tuple(args))
        return attempt(changed), changed

    choices = (itertools.combinations(exact, count) for count in range(len(exact), 0, -1))
    for floats in itertools.islice(itertools.chain(*choices), _MOST_TRIES * floats_first):
        with contextlib.suppress(Exception):  # If the mistake is not about floats, f repeats it.
            return tried(floats)
    return tried([])
