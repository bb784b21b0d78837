"""Which members form a cell."""

import numpy as np

from batchquad.adaptive.batch import Batch
from batchquad.adaptive.looseness import looseness
from batchquad.kernel import evaluate
from batchquad.kernel.complex_steps import is_complex
from batchquad.kernel.roots import X

_MOST_PATTERNS = 16
_TRIED = 24
"""Members on which the effect of each parameter is tried."""
_SHARES = np.array([0.01, 0.06, 0.2, 0.4, 0.6, 0.8, 0.94, 0.99])


def _operands(batch: Batch, index: np.ndarray) -> dict:
    return {node: x[..., 0] for node, x in batch.operands_at(index[:, None]).items()}


def patterns(batch: Batch, index: np.ndarray) -> list[np.ndarray]:
    """The largest groups of members whose edges come in one order."""
    edges = evaluate.run(batch.m, batch.chart.edges, _operands(batch, index), 1)
    a, b = edges[:2]
    inner = [edge for n, edge in enumerate(edges[2:], 2) if n != batch.plain_zero]
    inner = [np.fmin(np.fmax(edge, np.minimum(a, b)), np.maximum(a, b)) for edge in inner]
    key = np.isinf(a) + 2 * np.isinf(b) + 4 * (a < b) + 8 * (a > b)
    for n, edge in enumerate(inner):
        for other in (a, b, *inner[max(n - 8, 0) : n]):
            key = key * 31 + (edge < other) + 2 * (edge > other)
    if (key == key[0]).all():
        return [index]
    values, counts = np.unique(key, return_counts=True)
    return [index[key == value] for value in values[np.argsort(-counts)[:_MOST_PATTERNS]]]


def influences(batch: Batch, index: np.ndarray) -> np.ndarray:
    """How much the integrand changes as each parameter moves a little way through its values."""
    m, count = batch.m, len(batch.swept)
    if count == 1 or batch.output is None:
        return np.ones(count)
    some = index[:: max(len(index) // 512, 1)]
    tried = some[:: max(len(some) // _TRIED, 1)]
    known = {node: x[..., None, :, :] for node, x in batch.operands_at(tried[None]).items()}
    for place, (node, values) in enumerate(batch.swept.items(), 1):
        ranked = np.sort(values[some])
        ranks = np.searchsorted(ranked, values[tried]) + len(some) // 16
        moved = ranked[np.where(ranks < len(some), ranks, ranks - len(some) // 8)]
        known[node] = np.where(np.arange(1 + count)[:, None] == place, moved, known[node])
    a, b = evaluate.run(m, batch.chart.edges[:2], known, 3)
    s, start = (
        m.array(_SHARES[:, None, None]),
        np.where(np.isfinite(a), a, np.where(np.isfinite(b), b, 0)),
    )
    length = np.where(
        np.isfinite(b - a),
        b - a,
        np.where(np.isinf(a) & np.isinf(b), 8 * s - 4, np.sign(a + b) / (1.05 - s)),
    )
    (f,) = evaluate.run(m, [batch.output], known | {X: start + length * s}, 3)
    f = np.broadcast_to(f * length, (len(f), len(s), 1 + count, len(tried)))
    # Where f is small it still has to be bounded, so small values count for more than their share.
    weight = np.nan_to_num(abs(f[:, :, :1]) ** 0.25, posinf=0)
    change = np.nan_to_num(abs(f[:, :, 1:] - f[:, :, :1]) / (abs(f[:, :, 1:]) + abs(f[:, :, :1])))
    effect = (change * weight).sum(axis=(0, 1)) / weight.sum(axis=(0, 1))
    effect = np.sqrt(np.mean(np.nan_to_num(np.arctanh(np.minimum(effect, 0.999))) ** 2, axis=-1))
    if is_complex(batch.output):  # There it is the bounds that limit a cell, and not f itself.
        effect = 0.1 * effect + looseness(batch, tried, start + length * s, weight)
    return effect + 0.03 * effect.max() + 1e-9


def _sorted(members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row in about the order of the values. `np.argsort` takes several times as long."""
    low = 2 ** len(values).bit_length() - 1
    keys = values[members].astype(np.float64, copy=False)
    bits = keys.view(np.int64)
    bits ^= bits >> 63 & 2**63 - 1  # Now they are ordered as the floats were.
    bits &= ~low
    bits |= members
    bits.sort(axis=1)
    return bits & low


def cells(batch: Batch, groups: list[np.ndarray], size: int, weights: np.ndarray) -> np.ndarray:
    """Members as [cell, member], cut at the quantiles of each parameter. A few come twice."""
    plans = []
    for index in groups:
        wanted, bins = len(index) / size, np.ones(len(weights), int)
        bins += max(int(wanted) - 1, 0) * (len(bins) == 1)
        while bins.prod() * (1 + 0.5 / bins[choice := np.argmax(weights / bins)]) < wanted:
            bins[choice] += 1
        plans.append((index, bins))
    size, found = max(-(-len(index) // bins.prod()) for index, bins in plans), []
    for index, bins in plans:
        count = bins.prod() * size
        order = np.concatenate([index, np.resize(index[::7], count - len(index))])[None]
        for values, parts in zip(batch.swept.values(), bins, strict=True):
            if parts > 1:
                order = _sorted(order, values).reshape(len(order) * parts, -1)
        found.append(order)
    return np.concatenate(found)
