"""Arrays that mean more than their numbers: units, masks and other subclasses.

`np.asarray` would drop that meaning in silence, so everything that comes in passes through here.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.api.hosts import see_through

_NUMBERS = frozenset({bool, int, float, complex, np.float64, np.int64})
_ARITHMETIC = ("__array_ufunc__", "__array_function__", "__add__", "__mul__")


class NotPlainError(TypeError):
    """A value carries a unit, or some other meaning that an integral would lose."""


def plain(name: str, value: Any, masks: bool = True) -> Any:
    """Returns `value` without its array subclass, in native byte order, with NaN where masked.

    Units are refused, and so is a mask unless `masks`. Lists and labelled arrays are looked into.
    """
    if type(value) in _NUMBERS:
        return value
    if isinstance(value, list | tuple):
        if _NUMBERS.issuperset(map(type, value)):
            return value
        return [plain(name, item, masks) for item in value]
    if _is_labelled(value):
        _refuse_unit(name, getattr(value, "dtype", None))
        data = value.data if hasattr(type(value), "data") else np.asarray(value)
        return plain(name, data, masks)
    if compat.is_dask_array(value):
        # A Dask array shows the type of its chunks by an empty one.
        empty = value._meta
        ready = type(empty) is np.ndarray and value.dtype.isnative
        return value if ready else value.map_blocks(_chunk, name, meta=plain(name, empty, masks))
    if isinstance(value, np.ndarray):
        return _plain_array(name, value, masks)
    if any(hasattr(type(value), attribute) for attribute in ("unit", "units")):
        _refuse_unit(name, value)
        return plain(name, value.magnitude, masks) if hasattr(value, "magnitude") else value
    return value


def with_plain_value(f: Callable[..., Any]) -> Callable[..., Any]:
    """Returns f with its value passed through `plain`."""

    @see_through
    def checked(*inputs: Any) -> Any:
        value = f(*inputs)
        if isinstance(value, list | tuple) and not value:
            raise TypeError(f"f must return a number or an array, but it returned {value!r}.")
        return plain("The value of f", value)

    return checked


def own_arithmetic(base: type = np.ndarray) -> Iterator[type]:
    """Yields the subclasses of NumPy's array, among those imported, that compute differently."""
    kind: type
    for kind in base.__subclasses__():
        yield from filter(_has_own_arithmetic, [kind])
        yield from own_arithmetic(kind)


def _has_own_arithmetic(kind: type) -> bool:
    return any(getattr(kind, name) is not getattr(np.ndarray, name) for name in _ARITHMETIC)


def _chunk(chunk: Any, name: str) -> np.ndarray:
    return plain(name, chunk)


def _is_labelled(value: Any) -> bool:
    """Whether it is xarray's or pandas's, whose attributes and labels are no units."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return not libraries.isdisjoint(("xarray", "pandas")) and hasattr(value, "__array__")


def _refuse_unit(name: str, value: Any) -> None:
    for attribute, conversion in (("unit", "to_value"), ("units", "m_as")):
        unit = getattr(value, attribute, None)
        if unit is None or isinstance(unit, str) or str(unit) in ("", "dimensionless"):
            continue
        raise NotPlainError(
            f"{name} carries the unit {unit}, and batchquad works on plain numbers. Convert "
            f"everything to one system of units, as with quantity.{conversion}('{unit}')."
        )


def _plain_array(name: str, array: np.ndarray, masks: bool) -> np.ndarray:
    if type(array) is not np.ndarray:
        array = _without_subclass(name, array, masks)
    if array.dtype == object:
        for item in array.flat:
            if not isinstance(item, numbers.Number):
                plain(name, item, masks)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _without_subclass(name: str, array: Any, masks: bool) -> np.ndarray:
    _refuse_unit(name, array)
    if isinstance(array, np.ma.MaskedArray) or hasattr(array, "unmasked"):
        data = plain(name, array.unmasked if hasattr(array, "unmasked") else array.data)
        if not masks:
            raise NotPlainError(f"{name} is a masked array. Pass {name}.filled(np.nan).")
        return np.where(array.mask, np.nan, data) if np.any(array.mask) else data
    kind = type(array)
    # A quantity that has come this far is dimensionless, and a matrix differs only as a whole.
    is_known = hasattr(array, "unit") or hasattr(array, "units") or kind is np.matrix
    if _has_own_arithmetic(kind) and not is_known:
        raise NotPlainError(
            f"{name} is a {kind.__name__}, whose own arithmetic batchquad would not follow. "
            f"If its numbers are all that matters, convert it with np.asarray."
        )
    return np.asarray(array)
