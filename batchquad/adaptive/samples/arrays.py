"""Small operations that the array API lacks."""

from typing import Any

import numpy as np
from array_api_compat import array_namespace, device

from batchquad.result import Array

_NAMESPACES: dict[type, Any] = {}


def namespace(array: Array) -> Any:
    """`array_namespace`, remembered, since it costs more than arithmetic on a few numbers."""
    if type(array) not in _NAMESPACES:
        _NAMESPACES[type(array)] = array_namespace(array)
    return _NAMESPACES[type(array)]


def epsilon(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).smallest_normal)


def huge(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).max)


def as_array(values: Any, like: Array) -> Array:
    return namespace(like).asarray(np.array(values), dtype=like.dtype, device=device(like))


def at_least(value: Array, least: Array | float) -> Array:
    """The larger of the two; `least` where `value` is NaN."""
    return namespace(value).where(value > least, value, least)


def codes(code: int | Array, like: Array) -> Array:
    """An int8 array of a code, such as a `Status`."""
    xp = namespace(like)
    return xp.full_like(like, int(code), dtype=xp.int8) if isinstance(code, int) else code


def choose(condition: Array, if_true: int | Array, otherwise: int | Array) -> Array:
    """`where` for codes."""
    xp = namespace(condition)
    return xp.where(condition, codes(if_true, condition), codes(otherwise, condition))


def where(condition: Array, if_true: Any, otherwise: Any) -> Any:
    """`where` for nested named tuples of arrays."""
    if if_true is otherwise:
        return if_true
    if not isinstance(if_true, tuple):
        return namespace(condition).where(condition, if_true, otherwise)
    pairs = zip(if_true, otherwise, strict=True)
    return type(if_true)(*(where(condition, *pair) for pair in pairs))
