"""How much the bounds on f lose when one parameter spans part of its values."""

import math

import numpy as np

from batchquad.adaptive.batch import Batch
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound, given
from batchquad.kernel.roots import X

_WORST = 10.0
"""The logarithm of the growth that counts for a bound that is lost."""


def looseness(batch: Batch, tried: np.ndarray, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each parameter, the mean growth of log(noise) at some `tried` members.

    The last axes of `x` and `weight` are [place, parameter or 1, member]; x has one more parameter
    at the start, which stands for none.
    """
    assert batch.output is not None
    m, shape = batch.m, (len(x), 1 + len(batch.swept), len(tried))

    def between(u: np.ndarray, v: np.ndarray, own: tuple[int, ...] = ()) -> Bound:
        ends = (np.broadcast_to(end, own + shape) for end in (np.minimum(u, v), np.maximum(u, v)))
        return given(m, *(m.array(end.reshape(*own, 1, -1)) for end in ends))

    known = {X: between(x[:, :1], x[:, :1])}
    for node, values in batch.shared.items():
        same = values[..., None, None, None]
        known[node] = between(same, same, node.shape)
    for place, (node, values) in enumerate(batch.swept.items(), 1):
        own = m.array(values[tried])
        lo, hi = np.quantile(own, [0.2, 0.8])
        moved = own + np.where(own < (lo + hi) / 2, 0.5, -0.5) * (hi - lo)
        known[node] = between(own, np.where(np.arange(shape[1])[:, None] == place, moved, own))
    (f,) = Lanes(m, 0).analyse([batch.output], known)
    noise = np.broadcast_to(f.drift, (*batch.output.shape, 1, math.prod(shape))).reshape(-1, *shape)
    growth = np.nan_to_num(np.log(noise[:, :, 1:] / noise[:, :, :1])).clip(0, _WORST)
    return np.nan_to_num((growth * weight).sum(axis=(0, 1)) / weight.sum(axis=(0, 1))).mean(axis=-1)
