"""Running sums whose rounding grows with the logarithm of their length, in any array library."""

from array_api_compat import array_namespace, device

from batchquad.result import Array

# A library may add in any order, which allows n roundings for n terms: too many for a long
# float32 series. So it is never handed more than this many terms to add.
_BLOCK = 16


def sum_depth(terms: int) -> int:
    """The most additions that one term goes through in `running_sum`."""
    return terms if terms <= _BLOCK else _BLOCK + sum_depth(-(-terms // _BLOCK))


def running_sum(terms: Array, cumulative: bool) -> Array:
    """All partial sums, the empty one first; or, if not `cumulative`, only the last of them."""
    return pad(_partial_sums(terms), 1, 0) if cumulative else _total(terms)


def pad(values: Array, before: int, after: int) -> Array:
    """`values` between zeros, or between `False`s."""
    xp = array_namespace(values)
    head, tail = (
        xp.zeros((*values.shape[:-1], width), dtype=values.dtype, device=device(values))
        for width in (before, after)
    )
    return xp.concat([head, values, tail], axis=-1)


def _total(terms: Array) -> Array:
    xp = array_namespace(terms)
    if terms.shape[-1] <= _BLOCK:
        return xp.sum(terms, axis=-1, keepdims=True)
    blocks = -(-terms.shape[-1] // _BLOCK)
    padded = pad(terms, 0, blocks * _BLOCK - terms.shape[-1])
    return _total(xp.sum(xp.reshape(padded, (*terms.shape[:-1], _BLOCK, blocks)), axis=-2))


def _partial_sums(terms: Array) -> Array:
    xp = array_namespace(terms)
    *batch, count = terms.shape
    if count <= _BLOCK:
        return xp.cumulative_sum(terms, axis=-1)
    blocks = -(-count // _BLOCK)
    padded = pad(terms, 0, blocks * _BLOCK - count)
    within = xp.cumulative_sum(xp.reshape(padded, (*batch, blocks, _BLOCK)), axis=-1)
    before = pad(_partial_sums(within[..., :-1, -1]), 1, 0)
    return xp.reshape(within + before[..., None], padded.shape)[..., :count]
