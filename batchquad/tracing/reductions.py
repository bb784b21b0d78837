"""Sums, products, extrema and their running forms, as moves and pairwise steps."""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

from jax import lax

from batchquad.tracing import moves
from batchquad.tracing.builder import Builder, Obstacle, Shape, Value
from batchquad.tracing.complexes import Number, Pair, as_pair, partwise
from batchquad.tracing.jaxpr import Equation

MAX_ENTRIES = 2**20
"""The most products in a dot product, and pairs of update and place in a scatter."""

MAX_CHOICES = 64
"""The most entries that an argmax, or an index into an array that depends on x, picks among."""

_PAIRWISE: dict[str, tuple[Callable[[Any, Any], Any], float]] = {
    "sum": (operator.add, 0),
    "prod": (operator.mul, 1),
    "max": (lambda u, v: u | v if u.dtype == bool else u.apply("max", v), -math.inf),
    "min": (lambda u, v: u & v if u.dtype == bool else u.apply("min", v), math.inf),
    "and": (operator.and_, True),
    "or": (operator.or_, False),
}


def _pairwise(equation: Equation) -> tuple[Callable[[Any, Any], Any], float]:
    name = equation.name.removeprefix("reduce_").removeprefix("cum")
    kind = equation.in_types[0].dtype.kind
    if (kind == "c" and name in ("max", "min")) or (kind != "b" and name in ("and", "or")):
        raise Obstacle(equation.name)
    if math.prod(equation.in_types[0].shape) == 0:
        raise Obstacle(f"{equation.name} of an empty array")
    return _PAIRWISE[name]


def total(builder: Builder, equation: Equation, u: Number) -> Number:
    shape, axes = equation.in_types[0].shape, equation.params["axes"]
    return partwise(partial(builder.sum, shape=shape, axes=axes), [u])


def tree(builder: Builder, equation: Equation, u: Number) -> Number:
    """Reduces by combining one half of the rows with the other, again and again."""
    combine, _ = _pairwise(equation)
    shape, kept = equation.in_types[0].shape, equation.out_types[0].shape
    count, axes = math.prod(shape) // math.prod(kept), equation.params["axes"]
    rows = partwise(partial(moves.reshape, shape=shape, target=(count, *kept), first=axes), [u])
    singles = []
    while count > 3:
        shape, half = (count, *kept), count // 2
        if count % 2:
            singles.append(partwise(partial(moves.take, shape=shape, index=count - 1), [rows]))
        cuts = (partial(moves.cut, shape=shape, start=n, stop=n + half) for n in (0, half))
        rows, count = combine(*(partwise(cut, [rows]) for cut in cuts)), half
    for index in range(count):
        singles.append(partwise(partial(moves.take, shape=(count, *kept), index=index), [rows]))
    result = singles.pop()
    while singles:
        result = combine(result, singles.pop())
    return result


def running(builder: Builder, equation: Equation, u: Number) -> Number:
    """A cumulative sum or the like, by combining with copies shifted by 1, 2, 4 and so on."""
    combine, neutral = _pairwise(equation)
    shape, axis = equation.in_types[0].shape, equation.params["axis"]
    direction = -1 if equation.params["reverse"] else 1
    short = isinstance(u, Value) and len(shape) == 1 and shape[0] <= moves.MAX_LISTED
    entries = moves.listed(u, shape[0]) if short and isinstance(u, Value) else None
    if entries:
        return moves.stack(list(accumulate(entries[::direction], combine))[::direction], ())
    if math.isinf(neutral) and equation.in_types[0].dtype.kind != "f":
        raise Obstacle(f"{equation.name} of integers")
    for level in range((shape[axis] - 1).bit_length()):
        shift = partial(_shift, shape=shape, axis=axis, by=direction * 2**level)
        u = combine(u, partwise(shift, [u, builder.constant(neutral)]))
    return u


def _shift(u: Value, filler: Value, shape: Shape, axis: int, by: int) -> Value:
    widths = tuple((by, -by, 0) if n == axis else (0, 0, 0) for n in range(len(shape)))
    pad = partial(lax.pad, padding_config=widths)
    return moves.rearrange(pad, ("pad", widths), [(u, shape), (filler, ())], shape)


def position(builder: Builder, equation: Equation, u: Value) -> Value:
    """argmax or argmin: the first extreme entry, or the first NaN."""
    kind, (axis,) = equation.in_types[0], equation.params["axes"]
    if kind.shape[axis] > MAX_CHOICES:
        raise Obstacle(f"{equation.name} of more than {MAX_CHOICES} entries")
    larger = equation.name == "argmax"
    best, index = moves.take(u, kind.shape, 0, axis), builder.constant(0)
    for n in range(1, kind.shape[axis]):
        entry = moves.take(u, kind.shape, n, axis)
        low, high = (best, entry) if larger else (entry, best)
        better = ~low & high if kind.dtype == bool else low < high
        if kind.dtype.kind not in "biu":
            better = better | (entry.apply("ne", entry) & ~best.apply("ne", best))
        best = _PAIRWISE["max" if larger else "min"][0](best, entry)
        index = better.where(n, index)
    return index


def dot(builder: Builder, equation: Equation, left: Number, right: Number) -> Number:
    """Lays both factors out over (batch, left's own, right's own, contracted) axes."""
    contracted, batch = equation.params["dimension_numbers"]
    kept, shapes = equation.out_types[0].shape, [kind.shape for kind in equation.in_types]
    full = (*kept, *(shapes[0][axis] for axis in contracted[0]))
    if equation.out_types[0].dtype == bool:
        raise Obstacle("a dot product of bools")
    if math.prod(full) > MAX_ENTRIES:
        raise Obstacle(f"a dot product with more than {MAX_ENTRIES} terms")
    factors: list[Any] = []
    free = iter(range(len(batch[0]), len(kept)))
    for side, factor in enumerate((left, right)):
        places = {axis: n for n, axis in enumerate(batch[side])}
        places |= {axis: n for n, axis in enumerate(contracted[side], len(kept))}
        axes = [places[n] if n in places else next(free) for n in range(len(shapes[side]))]
        spread = partial(moves.spread, shape=shapes[side], axes=axes, target=full)
        factors.append(partwise(spread, [factor]))
    if any(isinstance(factor, Pair) for factor in factors):
        factors = [as_pair(factor) for factor in factors]
    add_up = partial(builder.sum, shape=full, axes=range(len(kept), len(full)))
    return partwise(add_up, [factors[0] * factors[1]])


RULES: dict[str, Callable[..., Number]] = {
    "reduce_sum": total,
    "dot_general": dot,
    **dict.fromkeys(("argmax", "argmin"), position),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), running),
    **dict.fromkeys(("reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"), tree),
}
"""Each takes the builder, the equation and its inputs."""
