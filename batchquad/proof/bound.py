"""All that the proof knows of one value of a program over one piece."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet, Series, Tail
from batchquad.result import Array
from batchquad.tracing.fusion import Tree, together

NEVER = Interval(False, False)


class Bound(NamedTuple):
    range: Interval
    """Holds the exact value at any x in the piece, and the computed value at any node."""
    tail: Tail | None = None
    noise: Array | float = 0.0
    """Not below |computed at a node as rounded - exact at the node as intended|."""
    undefined: Interval = NEVER
    """Whether the exact value is NaN all over the piece, and whether it may be anywhere."""
    lost: Array | bool = False
    """Whether the computed value may be NaN though the exact one is not, as inf / inf is."""
    is_open: bool = False
    """True if the ends of the range are never reached, as is so for x inside its piece."""
    stalls: Array | bool = False
    """Whether it may keep one value on a part of the piece that no node sees, as max(x, 0) does."""

    @property
    def jet(self) -> Jet:
        return Jet(self.range, self.tail)


def stored(result: Tree) -> Tree:
    """A step's result, written to memory so that the steps after it do not work it out again.

    Left alone, XLA repeats a value for each shape and each place that reads it, and along a chain
    of steps that cost grows exponentially.
    """
    leaves, structure = jax.tree.flatten(result)
    arrays = iter(together([leaf for leaf in leaves if isinstance(leaf, jax.Array)]))
    leaves = [next(arrays) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def any_of(*flags: Array | bool) -> Array | bool:
    """Logical or that traces nothing for flags known to be false."""
    return reduce(operator.or_, [flag for flag in flags if flag is not False] or [False])


def any_undefined(*flags: Interval) -> Interval:
    return Interval(*(any_of(*ends) for ends in zip(NEVER, *flags, strict=True)))


def derived(jet: Jet, noise: Array | None, inputs: Sequence[Bound]) -> Bound:
    """A result that is NaN where any input is. Its noise cannot exceed its range's width."""
    width = iv.width(jet.range)
    if noise is not None:
        width = jnp.where(noise < width, noise, width)
    undefined = any_undefined(*(u.undefined for u in inputs))
    lost, stalls = any_of(*(u.lost for u in inputs)), any_of(*(u.stalls for u in inputs))
    return Bound(jet.range, jet.tail, width, undefined, lost, stalls=stalls)


def stalling(u: Bound, where: Array | bool) -> Bound:
    return u._replace(stalls=any_of(u.stalls, where))


def rearranged(series: Series, move: Callable[..., Array], inputs: Sequence[Bound]) -> Bound:
    """Apply to everything known a function that only copies entries."""
    like = [u.range.lo for u in inputs]

    def numbers(values: Sequence[Array | float]) -> Array:
        return move(*(jnp.full_like(a, v) for a, v in zip(like, values, strict=True)))

    def flags(values: Sequence[Array | bool]) -> Array | bool:
        return False if all(value is False for value in values) else numbers(values) != 0

    tails = [u.tail for u in inputs]
    return Bound(
        Interval(move(*like), move(*(u.range.hi for u in inputs))),
        series.rearrange(move, tails, like) if any(t is not None for t in tails) else None,
        0.0 if like[0].dtype == bool else numbers([u.noise for u in inputs]),
        Interval(flags([u.undefined.lo for u in inputs]), flags([u.undefined.hi for u in inputs])),
        flags([u.lost for u in inputs]),
        stalls=flags([u.stalls for u in inputs]),
    )


def broadcast(series: Series, u: Bound, shape: tuple[int, ...]) -> Bound:
    if u.range.lo.shape == shape:
        return u
    wide = rearranged(series, lambda array: jnp.broadcast_to(array, shape), [u])
    return wide._replace(is_open=u.is_open)
