"""Integrals of exp(f), as logarithms. Any offset gives a true bound; a good one keeps it in range."""

import math
from collections.abc import Callable

import numpy as np

from batchquad.adaptive.batch import Problem
from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import FUNCTIONS
from batchquad.kernel.ranges import allowance
from batchquad.result import Array, Enclosure, Status
from batchquad.tracing import graph
from batchquad.tracing.graph import Program

_TRIED = 24
_MOST_ZOOMS = 30
_VALUES_AT_ONCE = 2**21


def _subset(problem: Problem, index: Array) -> Problem:
    a, b, *points = (x[index] if np.ndim(x) else x for x in (problem.a, problem.b, *problem.points))
    pairs = zip(problem.operands, problem.swept, strict=True)
    operands = [x[index] if swept else x for x, swept in pairs]
    return problem._replace(a=a, b=b, points=points, operands=operands, size=len(index))


def _rough_logarithm(m: Engine, problem: Problem) -> Array:
    """Of each integral, from the best of some points and ever closer ones: [member, *shape]."""
    xp, output = m.xp, problem.program.output
    known = {}
    for node in (node for node in problem.program.steps if node.op == "operand"):
        x = xp.astype(xp.asarray(problem.operands[node.detail]), m.dtype)
        known[node] = (xp.moveaxis(x, 0, -1) if problem.swept[node.detail] else x[..., None])[
            ..., None, None, :
        ]
    a, b = (xp.broadcast_to(m.array(x), (1, problem.size)) for x in (problem.a, problem.b))
    lo, hi, count = xp.minimum(a, b), xp.maximum(a, b), math.prod(output.shape)
    own = np.arange(count)

    def best(x: Array) -> tuple[Array, Array, Array, Array]:
        """Of `x[component, point, member]`: the greatest mass, its neighbours, and their drop."""
        (f,) = evaluate(m, [output], known | {graph.variable(): x}, 3)
        f = xp.broadcast_to(f, (*output.shape, *x.shape)).reshape(count, *x.shape)[
            own, own % len(x)
        ]
        x = xp.broadcast_to(x, f.shape)
        mass = f[:, 1:-1] + xp.log(x[:, 2:] - x[:, :-2])
        place = xp.argmax(xp.where(xp.isfinite(mass), mass, -np.inf), axis=1, keepdims=True)
        top, left, right, *near = (
            xp.take_along_axis(y, place + step, axis=1)
            for y, step in ((mass, 0), (x, 0), (x, 2), (f, 0), (f, 1), (f, 2))
        )
        return top, left, right, near[1] - xp.minimum(near[0], near[2])

    ladder = m.array(np.geomspace(m.eps**2, m.eps**-2, 25)[:, None])
    even = m.array(np.linspace(0, 1, 17)[:, None])
    zero = xp.zeros_like(lo)
    # No two ladders share a point, since its neighbours must lie on both sides of it.
    steps = [
        lo + 1.7 * ladder,
        hi - 2.9 * ladder,
        zero + ladder,
        zero - ladder,
        lo + even * (hi - lo),
    ]
    x = xp.concat([*steps, *(xp.broadcast_to(m.array(p), lo.shape) for p in problem.points)])
    x = xp.sort(
        xp.fmin(xp.fmax(x, xp.maximum(lo, -m.largest / 4)), xp.minimum(hi, m.largest / 4)), axis=0
    )

    def closer(state: tuple[Array, ...]) -> tuple[Array, ...]:
        zooms, *old = state
        new = best(old[1] + (old[2] - old[1]) * even)
        keeps = ~(old[3] > 16) | ~xp.isfinite(new[0])
        return (
            zooms + 1,
            *(xp.where(keeps, u, v) for u, v in zip(old[:3], new, strict=False)),
            xp.where(keeps, 0, new[3]),
        )

    def unresolved(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_ZOOMS) & xp.any(state[4] > 16)

    top = m.loop(unresolved, closer, (xp.asarray(0), *best(x[None])))[1][:, 0]
    return xp.where(xp.isfinite(top), top, 0).T.reshape(problem.size, *output.shape)


def _offsets(m: Engine, problem: Problem) -> Array:
    """They are coarse, so that neighbours have the same and can share a proof."""
    step = 2.0 ** math.floor(math.log2(math.log(m.largest) / 4))
    width = max(
        math.prod(node.shape)
        for node in problem.program.steps
        if node.varies or node is problem.program.output
    )
    length = max(_VALUES_AT_ONCE // (128 * width * math.prod(problem.program.shape)), 1)
    if m.compiled or problem.size <= length:
        return step * m.xp.round(_rough_logarithm(m, problem) / step)
    blocks = np.array_split(np.arange(problem.size), -(-problem.size // length))
    return np.concatenate([_offsets(m, _subset(problem, block)) for block in blocks])


def _with_offset(
    m: Engine, problem: Problem, offset: Array, prove: Callable[..., Enclosure]
) -> Enclosure:
    xp, program, goal = m.xp, problem.program, problem.goal
    integrand = graph.apply(
        "exp", program.output - graph.operand(len(problem.operands), program.shape)
    )
    # An absolute tolerance on the logarithm is a relative one on the integral.
    rtol = xp.maximum(goal.rtol, goal.atol)
    scaled = problem._replace(
        program=Program(integrand),
        operands=[*problem.operands, offset],
        swept=[*problem.swept, True],
        goal=goal._replace(rtol=0.5 * rtol, atol=0 * rtol),
        log=False,
    )
    found = prove(m, scaled)
    steps = allowance(m, FUNCTIONS["log"], [])[0]

    def logarithm(value: Array, outward: Callable[..., Array]) -> Array:
        # A number below the smallest normal one may have been flushed.
        near = outward(m, xp.log(xp.maximum(value, m.tiny)), steps) + offset
        return xp.where(value > (0 if outward is iv.up else m.tiny), outward(m, near), -np.inf)

    underflows = abs(found.upper) + abs(found.lower) < m.tiny**0.9
    value, proven = xp.log(xp.where(underflows, 0, found.estimate)) + offset, found.upper < np.inf
    lower, upper = logarithm(found.lower, iv.down), logarithm(found.upper, iv.up)
    guess = -xp.log1p(-xp.minimum(found.error / found.estimate, 1))
    error = xp.where(proven, iv.up(m, xp.maximum(upper - value, value - lower)), guess)
    error = xp.where(found.error == 0, 0, xp.fmin(error, np.inf))
    status = xp.where(found.status == Status.OK, np.int8(Status.ROUNDING_FLOOR), found.status)
    status = xp.where(error <= rtol, np.int8(Status.OK), status)
    negative = found.estimate < 0  # The limits are reversed.
    status = xp.where(negative, np.int8(Status.NON_FINITE), status)
    lower, upper = xp.where(negative, -np.inf, lower), xp.where(negative, np.inf, upper)
    guarantee = xp.where(negative, np.int8(0), found.guarantee)
    return Enclosure(value, lower, upper, error, guarantee, status, found.evaluations)


def prove_logarithm(m: Engine, problem: Problem, prove: Callable[..., Enclosure]) -> Enclosure:
    """The logarithm of the integral of the program's exponential."""
    if m.compiled or problem.size <= 4 * _TRIED:
        return _with_offset(m, problem, _offsets(m, problem), prove)
    # One offset usually serves the whole batch. Those for which it does not get their own.
    tried = _offsets(m, _subset(problem, np.arange(0, problem.size, problem.size // _TRIED)))
    if np.ptp(tried, axis=0).max(initial=0) > math.log(m.largest) / 2:
        return _with_offset(m, problem, _offsets(m, problem), prove)
    shared = np.broadcast_to(np.median(tried, axis=0), (problem.size, *problem.program.shape))
    found = _with_offset(m, problem, shared, prove)
    failed = (found.status != Status.OK).reshape(problem.size, -1).any(axis=1).nonzero()[0]
    if len(failed):
        rest = _subset(problem, failed)
        found = Enclosure(*map(np.array, found))
        for field, values in zip(
            found, _with_offset(m, rest, _offsets(m, rest), prove), strict=True
        ):
            field[failed] = values
    return found
