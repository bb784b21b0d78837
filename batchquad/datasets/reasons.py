"""Why some integrals of a sweep are not proven, found by explaining a few of them."""

import math

import numpy as np
import xarray as xr

from batchquad.api.explain import in_words, pieces_of, spots_of, why_unproven, without_proof
from batchquad.datasets.dataset import variable_name
from batchquad.datasets.inputs import Grid
from batchquad.datasets.job import Job
from batchquad.datasets.report import place_of
from batchquad.datasets.sweep import Sweep
from batchquad.result import Guarantee

_MEMBERS_EXPLAINED = 3


def untried_notes(sweep: Sweep) -> list[str]:
    """Returns a line for each reason why no proof was tried."""
    reasons = dict.fromkeys(without_proof(job.method) for job in sweep.jobs)
    return [f"No proof was tried: {reason}." for reason in reasons if reason]


def unproven_notes(ds: xr.Dataset, sweep: Sweep, grid: Grid) -> list[str]:
    """Returns a line each for the integrals and derivatives whose proof was tried and failed."""
    jobs, notes = sweep.jobs, []
    shape = len(jobs), *grid.sizes.values(), math.prod(sweep.output_shape)
    tried = np.array([without_proof(job.method) is None for job in jobs])
    for by in (None, *jobs[0].setup.gradient) if tried.any() else ():
        guarantee = ds.variables[variable_name("guarantee", by)].values
        if guarantee.min(initial=Guarantee.PROVEN) == Guarantee.PROVEN:
            continue
        failed = np.flatnonzero(
            (guarantee.reshape(len(jobs), -1) < Guarantee.PROVEN) & tried[:, None]
        )
        statuses = ds.variables[variable_name("status", by)].values.ravel()[failed]
        # One of each status, since their causes differ, and then the last.
        chosen = [*failed[np.unique(statuses, return_index=True)[1]], *failed[-1:]]
        reasons: dict[str, str] = {}
        for flat in list(dict.fromkeys(chosen))[:_MEMBERS_EXPLAINED]:
            job, *index, entry = np.unravel_index(flat, shape)
            if by is not None and ds["guarantee"].values.flat[flat] != Guarantee.PROVEN:
                reason = "the integral itself is not proven"
            else:
                member = [np.broadcast_to(x, shape[1:-1])[*index, ...] for x in grid.arrays]
                reason = _reason(jobs[job], member, int(entry), by)
            reasons.setdefault(reason, place_of(ds["status"], flat))
        if reasons:
            what = "integral" if by is None else "derivative"
            what += "s" * (len(failed) > 1) + f" by {by}" * (by is not None)
            weakest = Guarantee(guarantee.flat[failed].min()).name
            examples = ". ".join(why + f" ({at})" * bool(at) for why, at in reasons.items())
            verb = "are" if len(failed) > 1 else "is"
            notes.append(f"{len(failed):,} {what} {verb} {weakest}: {examples}.")
    return notes


def _reason(job: Job, member: list[np.ndarray], entry: int, by: str | None) -> str:
    plan, inputs, names = job.unchanged_plan(), job.setup.inputs(member), job.setup.parameters
    if by is None:
        return why_unproven(plan, pieces_of(plan, inputs, entry))
    if by not in names:
        return f"f has no bound at the limit {by}"
    pieces = None if job.setup.options.log else pieces_of(plan, inputs, entry, names.index(by))
    spots = spots_of(pieces) if pieces and np.isinf(pieces.error).any() else []
    return (
        f"in df/d{by}, {in_words(spots)}"
        if spots
        else f"df/d{by} has no bound, or a jump or singular point moves with {by}"
    )
