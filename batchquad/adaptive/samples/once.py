"""A pair applied once to each segment, with no refinement."""

import math
from typing import Any

from batchquad.adaptive.samples.arrays import choose, namespace, where
from batchquad.adaptive.samples.fields import Total, enclosure
from batchquad.adaptive.samples.job import Batch, Job
from batchquad.adaptive.samples.pieces import apply_pair
from batchquad.result import Array, Enclosure, SameKindSums, Status


def apply_once(job: Job, batch: Batch, flipped: Array) -> tuple[Enclosure, SameKindSums]:
    """The result, and the two rules' sums. An infinite range is `NON_FINITE`."""
    xp, (a, b, points, _) = namespace(batch.a), batch
    c = job.scheme.bracket[1]

    def add(so_far: Any, ends: tuple[Array, Array]) -> Any:
        total, both, evaluations = so_far
        lo, hi = (xp.where(xp.isfinite(end), end, math.nan) for end in ends)
        clearance = xp.zeros_like(lo) if points else None
        piece, sums = apply_pair(job, job.sampler(batch), lo, hi, clearance)
        fine, coarse = (hi - lo) * sums.first, (hi - lo) * sums.second
        gap = (hi - lo) * xp.abs(sums.first - sums.second)
        terms = fine, coarse, c * gap, (c + 1) * gap
        used = ends[0] != ends[1]
        return (
            where(used, total.plus(piece.bracket, piece.backed), total),
            SameKindSums(*(u + xp.where(used, v, 0.0) for u, v in zip(both, terms, strict=True))),
            evaluations + job.scheme.count * xp.astype(used, xp.int32),
        )

    zero = xp.broadcast_to(xp.zeros_like(a), (job.components, *a.shape))
    start = Total.empty(zero), SameKindSums(*[zero] * 4), xp.zeros_like(a, dtype=xp.int32)
    if points:
        inner = xp.sort(xp.stack([xp.where((a < p) & (p < b), p, b) for p in points]), axis=0)
        ends = xp.concat([a[None, :], inner]), xp.concat([inner, b[None, :]])
        total, both, evaluations = job.loops.fold(add, start, ends)
    else:
        total, both, evaluations = add(start, (a, b))
    status = choose(xp.isfinite(total.value), Status.OK, Status.NON_FINITE)
    fine, coarse = (xp.where(flipped, 0.0 - q, q) for q in both[:2])
    found = enclosure(total.bracket, total.backed, status, evaluations, flipped)
    return job.loops.store((found, both._replace(fine=fine, coarse=coarse)))
