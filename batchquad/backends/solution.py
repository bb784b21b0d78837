"""All that a backend returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from array_api_compat import array_namespace

from batchquad.adaptive.samples.fields import as_complex, join
from batchquad.backends.options import Method
from batchquad.result import Array, Enclosure, SameKindSums


class Solution(NamedTuple):
    enclosure: Enclosure
    sums: SameKindSums | None
    """Only for a same-kind pair applied once."""
    gradients: tuple[Enclosure, ...]
    method: Method


def field_dtypes(xp: Any, value: Any, real: Any, has_sums: bool) -> list[Any]:
    """Those of an enclosure's fields, and then of the sums'."""
    enclosure = [value, value, value, real, xp.int8, xp.int8, xp.int32]
    return [*enclosure, value, value, real, real] if has_sums else enclosure


def as_fields(found: Enclosure, sums: SameKindSums | None, is_complex: bool) -> list[Array]:
    """Those fields as [batch, entry], from real ones that are [batch, component]."""
    if not is_complex:
        return [*found, *(sums or ())]
    xp, half = array_namespace(found.estimate), found.estimate.shape[-1] // 2
    halves = [(field[:, :half], field[:, half:]) for field in sums or ()]
    joined = [*(join(*h) for h in halves[:2]), *(xp.hypot(*h) for h in halves[2:])]
    return [*as_complex(found), *joined]


def from_fields(fields: Sequence[Array]) -> tuple[Enclosure, SameKindSums | None]:
    count = len(Enclosure._fields)
    return Enclosure(*fields[:count]), SameKindSums(*fields[count:]) if fields[count:] else None
