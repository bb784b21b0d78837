"""One integral of a plan taken apart: its pieces, and in words why it is not proven."""

import itertools
from typing import NamedTuple

import numpy as np

from batchquad.adaptive.batch import Problem
from batchquad.adaptive.explanation import Partition, partition
from batchquad.api.plan import Plan
from batchquad.api.traced import TracedPlan
from batchquad.backends.engines import NumPyEngine
from batchquad.backends.inputs import Inputs
from batchquad.backends.options import Method
from batchquad.kernel.derivative import derivative
from batchquad.kernel.functions import expanded
from batchquad.tracing import graph
from batchquad.tracing.graph import Obstacle, Program

_MOST_SPOTS = 3


class Spot(NamedTuple):
    """Neighbouring pieces that are in trouble for one cause."""

    cause: str
    lower: float
    upper: float

    def __str__(self) -> str:
        lower, upper = (f"{x + 0.0:.6g}" for x in (self.lower, self.upper))
        if np.isnan(self.lower) or np.isnan(self.upper):
            return self.cause
        if np.isinf(self.lower) != np.isinf(self.upper):
            return f"{self.cause} towards x = {lower if np.isinf(self.lower) else upper}"
        if lower == upper:
            return f"{self.cause} near x = {lower}"
        return f"{self.cause} for x from {lower} to {upper}"


def without_proof(method: Method) -> str | None:
    """Returns why no proof was tried, or None if one was."""
    if method.check == "proof":
        return None
    return method.fallback or f"check={method.check!r} asks for no proof"


def pieces_of(plan: Plan, inputs: Inputs, entry: int, by: int | None = None) -> Partition | None:
    """Returns the pieces of one integral of f, or of its partial derivative `by` an argument.

    None if the prover's search has no part in it.
    """
    if not isinstance(plan, TracedPlan) or plan.method.check != "proof" or plan.options.is_once:
        return None
    options, lowered, count = plan.options, plan.work.lowered, len(inputs.points)
    (a, b, *rest), _ = plan._arrays(inputs, in_memory=True)
    points, values = rest[:count], rest[count:]
    operands, swept = lowered.operands(values, [False] * len(values), np)
    program, pole = lowered.program, points.pop() if options.has_pole else None
    if by is not None:
        values[by] = np.full_like(values[by], np.nan)  # So as to tell which operand it is.
        marked = lowered.operands(values, [False] * len(values), np)[0]
        place = next((k for k, x in enumerate(marked) if np.isnan(x).all()), len(marked))
        try:
            program = Program(derivative(expanded([program.output])[0], graph.operand(place)))
        except Obstacle:
            return None
    problem = Problem(program, a, b, points, operands, swept, 1, plan.goal, options.pair, pole)
    log = options.log and by is None
    return partition(NumPyEngine(a.dtype), problem._replace(log=log), entry)


def spots_of(pieces: Partition) -> list[Spot]:
    """Returns the stretches of x that are in trouble."""
    spots, sliver = [], 1e-9 * min(pieces.width.sum(), 1)
    for cause, run in itertools.groupby(range(len(pieces.cause)), pieces.cause.__getitem__):
        rows = list(run)
        lower, upper, focus = pieces.lower[rows[0]], pieces.upper[rows[-1]], pieces.focus[rows]
        if np.isfinite(focus).any():
            spots += [Spot(cause, x, x) for x in np.unique(focus[np.isfinite(focus)])]
        elif cause:
            is_zero = -sliver < lower <= 0 <= upper < sliver
            spots.append(Spot(cause, 0.0, 0.0) if is_zero else Spot(cause, lower, upper))
    return spots


def in_words(spots: list[Spot]) -> str:
    """Returns the first few spots as a sentence."""
    texts = list(dict.fromkeys(map(str, spots)))
    more = len(texts) - _MOST_SPOTS
    return "; ".join(texts[:_MOST_SPOTS]) + f"; and {more:,} more" * (more > 0)


def why_unproven(plan: Plan, pieces: Partition | None) -> str:
    """Returns the reason for an integral that is known not to be proven."""
    if reason := without_proof(plan.method) or (pieces and in_words(spots_of(pieces))):
        return reason
    if not isinstance(plan, TracedPlan):
        return "a part of the region has no bound: f may be singular there, or decay too slowly"
    if plan.options.is_once:
        return "f has no bound on the pair's panels; give rtol to refine them"
    if plan.options.log and pieces and pieces.value.sum() < 0:
        return "the limits are reversed, and a negative integral has no logarithm"
    if plan.is_compiled:
        return "compiled code found no bound; try backend='numpy'"
    return "the sum of the pieces has no bound"
