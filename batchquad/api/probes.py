"""f's own values at a few places of a batch, to hold other ways of computing it against."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from batchquad.api.plain import NotPlainError
from batchquad.backends.inputs import Inputs, kind_of
from batchquad.tracing.from_jax.jaxpr import Tracer

_SHARES = (0.5377, 0.0913, 0.9261)
"""Of the range. They are no simple fractions, where integrands have their special points."""
_STAND_INS = {"b": True, "i": 1, "u": 1, "f": 0.7043, "c": 0.7043 + 0.2819j}


class Probe(NamedTuple):
    """One x and one value of each argument, as Python numbers."""

    x: float
    args: tuple[Any, ...]
    inner: tuple[float, ...] = ()
    """The other variables, if f has several."""


def _entry(value: Any, shape: tuple[int, ...], member: int) -> Any:
    if not hasattr(value, "shape"):
        return value
    if isinstance(value, Tracer) or 0 in value.shape:
        return _STAND_INS[kind_of(value)]
    if compat.is_jax_array(value):
        if not value.is_fully_addressable:
            return _STAND_INS[kind_of(value)]
        value = np.asarray(value)  # Indexing it would compile.
    place = np.unravel_index(member, shape)[len(shape) - value.ndim :] if value.ndim else ()
    entry = value[tuple(int(i) % n for i, n in zip(place, value.shape, strict=True))]
    return {"b": bool, "f": float, "c": complex}.get(kind_of(value), int)(entry)


def probes_of(
    inputs: Inputs, members: Sequence[int] | None = None, variables: int = 1
) -> list[Probe]:
    """Returns a probe inside the limits of each member: by default the first, middle and last."""
    shape, probes = tuple(max(length, 1) for length in inputs.shape), []
    last = math.prod(shape) - 1
    for count, member in enumerate((0, last // 2, last) if members is None else members):
        a, b, *args = (_entry(v, shape, member) for v in (inputs.a, inputs.b, *inputs.args))
        lo, hi = min(a, b), max(a, b)
        lo = lo if math.isfinite(lo) else hi - 1 if math.isfinite(hi) else 0
        hi = hi if math.isfinite(hi) else lo + 1
        share, *inner = (_SHARES[(count + n) % len(_SHARES)] for n in range(variables))
        probes.append(Probe(lo + share * (hi - lo), tuple(args), tuple(inner)))
    return probes


def value_at(f: Callable[..., Any], *inputs: Any) -> np.ndarray | None:
    """Returns what f gives, or None if it raises. Only a unit in its value is an error here."""
    try:
        with np.errstate(all="ignore"):
            value = f(*inputs)
            value = value.numpy(force=True) if compat.is_torch_array(value) else np.asarray(value)
            return value * 1.0
    except NotPlainError:
        raise
    except Exception:
        return None


def own_value(f: Callable[..., Any], probe: Probe) -> np.ndarray | None:
    """Returns f's value in double precision, with whole numbers as floats if f takes that."""
    for whole in (np.float64, int):
        kinds = {bool: np.bool_, int: whole, float: np.float64, complex: np.complex128}
        xs = map(np.float64, (probe.x, *probe.inner))
        value = value_at(f, *xs, *(kinds[type(arg)](arg) for arg in probe.args))
        if value is not None or int not in map(type, probe.args):
            break
    return value


def are_close(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
    """Whether two values of f are equal but for a relative `tolerance` of the largest entry."""
    size = np.max(np.abs(other), where=np.isfinite(other), initial=0)
    return one.shape == other.shape and np.allclose(one, other, 0, tolerance * size, equal_nan=True)
