"""Integrals in logarithms (docs/proofs.md, "Logarithms"). Any offset is sound."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from flint import ctx

from batchquad.adaptive import boxes
from batchquad.adaptive.batch import FEWEST_SHARING, Problem
from batchquad.kernel import interval as iv
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.cells import enclosed
from batchquad.kernel.engine import Engine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.interval import Interval
from batchquad.kernel.precise import precisely
from batchquad.kernel.ranges import EVERYTHING, allowance
from batchquad.kernel.roots import X
from batchquad.kernel.slopes import slope
from batchquad.result import Array, Enclosure, Status
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, Program

Prover = Callable[[Engine, Problem], Enclosure]
_TRIED = 24
_MOST_ZOOMS = 30
_LONGEST = 200
"""The most steps in a program that is taken apart into its terms."""
_VALUES_AT_ONCE = 2**16


def _subset(problem: Problem, index: Array) -> Problem:
    a, b, *points = (x[index] if np.ndim(x) else x for x in (problem.a, problem.b, *problem.points))
    pairs = zip(problem.operands, problem.swept, strict=True)
    operands = [x[index] if swept else x for x, swept in pairs]
    return problem._replace(a=a, b=b, points=points, operands=operands, size=len(index))


def _peak(m: Engine, problem: Problem) -> Array:
    """Roughly each integral's logarithm, and where its mass lies: [2, member, *shape]."""
    xp, output = m.xp, problem.program.output
    known = {}
    for node in (node for node in problem.program.steps if node.op == "operand"):
        x = xp.astype(xp.asarray(problem.operands[node.detail]), m.dtype)
        known[node] = (xp.moveaxis(x, 0, -1) if problem.swept[node.detail] else x[..., None])[
            ..., None, None, :
        ]
    if problem.ranges:
        return boxes.peak(m, output, known, problem.ranges, problem.size)[None]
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

    _, top, left, right, _ = m.loop(unresolved, closer, (xp.asarray(0), *best(x[None])))
    found = xp.stack([xp.where(xp.isfinite(top), top, 0), 0.5 * left + 0.5 * right])[:, :, 0]
    return xp.swapaxes(found, 1, 2).reshape(2, problem.size, *output.shape)


def _peaks(m: Engine, problem: Problem) -> Array:
    """`_peak`, in blocks."""
    width = max(
        math.prod(node.shape)
        for node in problem.program.steps
        if node.varies or node is problem.program.output
    )
    length = max(_VALUES_AT_ONCE // (128 * width * math.prod(problem.program.shape)), 1)
    if m.compiled or problem.size <= length:
        return _peak(m, problem)
    blocks = np.array_split(np.arange(problem.size), -(-problem.size // length))
    return np.concatenate(m.each(lambda block: _peak(m, _subset(problem, block)), blocks), axis=1)


def _offsets(m: Engine, problem: Problem) -> Array:
    """They are coarse, so that neighbours have the same and can share a proof."""
    step = 2.0 ** math.floor(math.log2(math.log(m.largest) / 4))
    return step * m.xp.round(_peaks(m, problem)[0] / step)


def _logarithm(
    m: Engine, found: Enclosure, offset: Array, rest: Interval, rtol: Array
) -> Enclosure:
    """The logarithm of an integral, plus `offset` and a small `rest`."""
    xp, steps = m.xp, allowance(m, FUNCTIONS["log"], [])[0]
    # A number below the smallest normal one may have been flushed.
    ends = (xp.log(xp.maximum(end, m.tiny)) for end in (found.lower, found.upper))
    span = iv.add(m, iv.add(m, iv.widened(m, Interval(*ends), steps), rest), iv.point(offset))
    lower = xp.where(found.lower > m.tiny, span.lo, -np.inf)
    upper = xp.where(found.upper > 0, span.hi, -np.inf)
    underflows = abs(found.upper) + abs(found.lower) < m.tiny**0.9
    value = (xp.log(xp.where(underflows, 0, found.estimate)) + rest.lo) + offset
    guess = -xp.log1p(-xp.minimum(found.error / found.estimate, 1))
    reach = iv.up(m, xp.maximum(upper - value, value - lower))
    error = xp.where(found.upper < np.inf, reach, guess)
    error = xp.where(found.error == 0, 0, xp.fmin(error, np.inf))
    status = xp.where(found.status == Status.OK, np.int8(Status.ROUNDING_FLOOR), found.status)
    status = xp.where(error <= rtol, np.int8(Status.OK), status)
    negative = found.estimate < 0  # The limits are reversed.
    status = xp.where(negative, np.int8(Status.NON_FINITE), status)
    lower, upper = xp.where(negative, -np.inf, lower), xp.where(negative, np.inf, upper)
    guarantee = xp.where(negative, np.int8(0), found.guarantee)
    return Enclosure(value, lower, upper, error, guarantee, status, found.evaluations)


def _of_exponential(problem: Problem, exponent: Node, added: Array, share: float) -> Problem:
    """With one more operand, and a share of the tolerance."""
    goal = problem.goal
    return problem._replace(
        program=Program(graph.apply("exp", exponent)),
        operands=[*problem.operands, added],
        swept=[*problem.swept, True],
        goal=goal._replace(rtol=share * goal.rtol),
        log=False,
        centred=True,
    )


def _with_offset(m: Engine, problem: Problem, offset: Array, prove: Prover) -> Enclosure:
    program = problem.program
    exponent = program.output - graph.operand(len(problem.operands), program.shape)
    found = prove(m, _of_exponential(problem, exponent, offset, 0.5))
    return _logarithm(m, found, offset, iv.point(m.array(0)), problem.goal.rtol)


@lru_cache(maxsize=1024)
def _factors(u: Node) -> tuple[Node, Node]:
    """A product as the part of it that depends on parameters alone, and the rest."""
    if not u.varies:
        return u, ONE
    if u.op not in ("mul", "div"):
        return ONE, u
    (c, v), (d, w) = map(_factors, u.args)
    return graph.apply(u.op, c, d), graph.apply(u.op, v, w)


@lru_cache(maxsize=1024)
def _change(u: Node, e: Node) -> Node:
    """u(x) - u(e), term by term. A parameter then multiplies a small change, and no large term."""
    if not u.varies:
        return graph.broadcast(ZERO, u.shape)
    if u.op in ("add", "sub", "neg", "sum"):
        return graph.rebuilt(u, [_change(v, e) for v in u.args])
    scale, rest = _factors(u)
    return u - graph.substitute([u], {X: e})[0] if scale is ONE else scale * _change(rest, e)


def _about_limit(m: Engine, problem: Problem, some: Problem, prove: Prover) -> Enclosure | None:
    """Integrates f's change from a limit and adds its range there, so that cells can be wide.

    None unless `some` members all have their mass at one limit, and f is finite there.
    """
    if problem.size < FEWEST_SHARING or problem.ranges or problem.program.shape:
        return None
    places, ends = _peaks(m, some)[1], ((problem.a, some.a), (problem.b, some.b))
    limits = [limit for limit, own in ends if (abs(places - own) < 0.01 * abs(own)).all()]
    if not limits or len(problem.program.steps) > _LONGEST:
        return None
    (f,), end = expanded([problem.program.output]), graph.operand(len(problem.operands))
    scaled = _of_exponential(
        problem, _change(f, end), np.broadcast_to(limits[0], problem.size), 0.5
    )
    (at_end,), known = graph.substitute([f], {X: end}), {}
    for node in (node for node in graph.in_order([at_end]) if node.op == "operand"):
        x = np.asarray(scaled.operands[node.detail])
        x = np.moveaxis(x, 0, -1) if scaled.swept[node.detail] else x[..., None]
        known[node] = enclosed(m, iv.point(x))
    (bound,) = Lanes(m, 0).analyse([at_end], known)
    span = Interval(*(x[0] for x in bound.range))
    if np.any(bound.doubtful) or not np.isfinite(span).all():
        return None
    rest = iv.subtract(m, span, iv.point(span.lo))
    return _logarithm(m, prove(m, scaled), span.lo, rest, problem.goal.rtol)


def _about_peak(m: Engine, problem: Problem, prove: Prover) -> Enclosure | None:
    """Where f is so large that its rounding matters, its change from the peak is integrated.

    The value at the peak is added from Arb. None if f has no divided difference.
    """
    (f,), peak = expanded([problem.program.output]), graph.operand(len(problem.operands))
    if problem.ranges or (rise := slope(f, peak)) is None:
        return None
    at_peak, places = graph.substitute([f], {X: peak})[0], _peaks(m, problem)[1]
    near = graph.apply("lt", graph.apply("abs", X - peak), 0.5 * graph.apply("abs", peak))
    scaled = _of_exponential(
        problem, graph.select(near, (X - peak) * rise, f - at_peak), places, 0.1
    )
    leaves = [node for node in graph.in_order([at_peak]) if node.op == "operand"]
    columns = [
        np.broadcast_to(scaled.operands[node.detail], problem.size).tolist() for node in leaves
    ]
    with ctx.workprec(128):
        exact = [
            precisely(at_peak, dict(zip(leaves, row, strict=True)))
            for row in zip(*columns, strict=True)
        ]
        offset = m.array([float(value) for value in exact])
        rests = [value - float(head) for value, head in zip(exact, offset, strict=True)]
        ends = m.array([[float(rest.lower()), float(rest.upper())] for rest in rests])
    rest = iv.intersect(m, iv.widened(m, Interval(*ends.T)), EVERYTHING)
    return _logarithm(m, prove(m, scaled), offset, rest, problem.goal.rtol)


def _retried(
    problem: Problem, found: Enclosure, failed: Array, again: Callable[..., Any]
) -> Enclosure:
    """With the `failed` members proven `again`, where that does better."""
    index = failed.reshape(problem.size, -1).any(axis=1).nonzero()[0]
    if not len(index) or (new := again(_subset(problem, index))) is None:
        return found
    found, better = Enclosure(*map(np.array, found)), ~(found.error[index] < new.error)
    for field, values in zip(found, new, strict=True):
        field[index] = np.where(better, values, field[index])
    return found


def prove_logarithm(m: Engine, problem: Problem, prove: Prover) -> Enclosure:
    """The logarithm of the integral of the program's exponential."""
    # An absolute tolerance on the logarithm is a relative one on the integral.
    goal, size = problem.goal, problem.size
    problem = problem._replace(goal=goal._replace(rtol=m.xp.maximum(*goal[:2]), atol=0 * goal.atol))

    def each_its_own(problem: Problem) -> Enclosure:
        return _with_offset(m, problem, _offsets(m, problem), prove)

    if m.compiled:
        return each_its_own(problem)
    some = _subset(problem, np.arange(0, size, max(size // _TRIED, 1)))
    tried = _offsets(m, some)
    if len(tried) == size:
        found = _with_offset(m, problem, tried, prove)
    elif np.ptp(tried, axis=0).max() > math.log(m.largest) / 2:
        shared = _about_limit(m, problem, some, prove)
        found = (
            _retried(problem, shared, shared.status != Status.OK, each_its_own)
            if shared
            else each_its_own(problem)
        )
    else:  # One offset usually serves the whole batch.
        offset = np.broadcast_to(np.median(tried, axis=0), (size, *problem.program.shape))
        found = _with_offset(m, problem, offset, prove)
        failed = (found.status != Status.OK) & ~(abs(found.estimate - offset) < 20)
        found = _retried(problem, found, failed, each_its_own)
    large = (found.status == Status.ROUNDING_FLOOR) & (abs(found.estimate) > 16)
    large &= 2 * m.eps * abs(found.estimate) < problem.goal.rtol
    return _retried(problem, found, large, lambda rest: _about_peak(m, rest, prove))
