"""Graphs evaluated by Arb, and the contract of a `Bound` tried at random points."""

import operator
from dataclasses import dataclass

import numpy as np
from flint import acb, arb, ctx

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel import evaluate
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.functions import expanded
from batchquad.kernel.interval import Interval
from batchquad.tracing import graph

X, Y = graph.variable(0), graph.variable(1)
DTYPES = [np.float64, np.float32]
PRECISION = 400
NAN = acb("nan")

_ANALYTIC = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "offset": operator.add,
    "div": operator.truediv,
    "logistic": lambda z: 1 / (1 + (-z).exp()),
    "log_logistic": lambda z: -(-z).exp().log1p() if z.real > 0 else z - z.exp().log1p(),
    "exprel": lambda z: acb(1) if z == 0 else z.expm1() / z,
    "pow": operator.pow,
}
_STEPWISE = {
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "floor": arb.floor,
}


class Names(dict):
    def __missing__(self, name):
        return lambda *args: graph.apply(name, *args)


def formula(text):
    """The expanded node of a formula in x and y."""
    return expanded([eval(text, {}, Names(x=X, y=Y, pi=graph.PI, nan=np.nan, inf=np.inf))])[0]


def _continued(node, centres, args):
    """The branch that is taken at the real `centres`, continued to the complex `args`."""
    op, reals = node.op, [centre.real for centre in centres]
    if op == "select":
        return args[1] if reals[0] != 0 else args[2]
    if op in _STEPWISE:
        return acb(arb(_STEPWISE[op](*reals)))
    if op == "undefined":
        return acb(int(not reals[0].is_finite()))
    if not all(arg.is_finite() for arg in args):
        return NAN
    match op:
        case "constant" | "pi":
            return acb.pi() if op == "pi" else acb(node.scalar)
        case "abs":
            return args[0] if reals[0] >= 0 else -args[0]
        case "max" | "min":
            return args[(reals[0] < reals[1]) == (op == "max")]
        case "power":
            return args[0] ** node.detail
        case "pow" if reals[0] < 0 and not reals[1].is_integer():
            return NAN
        case "sqrt_real" | "sqrt_imag":
            (y, x), (v, u), i = reals, args, acb(0, 1)
            root = acb(x, y).sqrt()
            if args is centres:
                return acb(root.real if op == "sqrt_real" else root.imag)
            plus = root * ((u + i * v) / acb(x, y)).sqrt()
            minus = root.conjugate() * ((u - i * v) / acb(x, -y)).sqrt()
            return (plus + minus) / 2 if op == "sqrt_real" else (plus - minus) / (2 * i)
        case "atan2":
            (y, x), (v, u), i = reals, args, acb(0, 1)
            turn = ((u + i * v) / acb(x, y)).log() - ((u - i * v) / acb(x, -y)).log()
            return acb(arb.atan2(y, x)) + (0 if args is centres else turn / (2 * i))
    return (_ANALYTIC.get(op) or getattr(acb, op))(*args)


def exact(steps, centre, moved=None):
    """The last step at real leaves, and its continuation to complex ones. NaN if not finite."""
    real = {leaf: acb(float(value)) for leaf, value in centre.items()}
    shifted = {leaf: real[leaf] + acb(complex(step)) for leaf, step in (moved or {}).items()}
    for node in steps:
        if node not in real:
            centres = [real[arg] for arg in node.args]
            value = _continued(node, centres, centres)
            real[node] = value if value.imag.contains(0) and value.is_finite() else NAN
            if moved:
                shifted[node] = _continued(node, centres, [shifted[arg] for arg in node.args])
    return real[steps[-1]].real, shifted.get(steps[-1])


def value_at(node, x, y=0.0):
    with ctx.workprec(PRECISION):
        return exact(graph.in_order([node]), {X: x, Y: y})[0]


def awkward_numbers(rng, dtype, count):
    """Moderate ones, whole ones, and all sizes from the subnormal to the largest."""
    info = np.finfo(dtype)
    edges = [0, 1, 2, 0.5, np.pi / 2, np.pi, 4.4, info.tiny, info.tiny / 8, info.max, info.eps]
    edges += [np.log(info.max), -np.log(info.tiny), info.max**0.5, 1 - info.epsneg]
    kinds = [
        rng.uniform(0, 3, count),
        10 ** rng.uniform(-3, 3, count),
        10 ** rng.uniform(-1, 1.3, count),
        2 ** rng.uniform(info.minexp - 5, info.maxexp - 1, count),
        rng.choice(edges, count),
    ]
    sizes = np.choose(rng.integers(len(kinds), size=count), kinds)
    return (sizes * rng.choice([-1, 1, 1], count)).astype(dtype)


def random_intervals(rng, dtype, count):
    """Points, narrow and wide intervals, and some that are unbounded."""
    first, other = (awkward_numbers(rng, dtype, count) for _ in range(2))
    with np.errstate(all="ignore"):
        near = (first * (1 + 10 ** rng.uniform(-5, 0.3, count))).astype(dtype)
    kind = rng.choice(4, count, p=[0.3, 0.45, 0.2, 0.05])
    second = np.choose(kind, [first, near, other, np.copysign(np.inf, other)]).astype(dtype)
    return Interval(np.minimum(first, second), np.maximum(first, second))


def points_in(rng, span):
    """Mostly the ends, where bounds are attained."""
    largest = np.finfo(span.lo.dtype).max
    lo, hi = (np.clip(end, -largest, largest) for end in span)
    share = np.clip(rng.uniform(-0.6, 1.6, lo.shape), 0, 1)
    with np.errstate(over="ignore"):
        return np.clip((lo * (1 - share) + hi * share).astype(lo.dtype), lo, hi)


@dataclass
class Trial:
    """Rows of intervals. In each: an exact point, one that was rounded from it, a complex step."""

    leaves: dict
    points: dict
    rounded: dict
    steps: dict

    @classmethod
    def random(cls, rng, dtype, count):
        trial = cls({}, {}, {}, {})
        for leaf in (X, Y):
            span = random_intervals(rng, dtype, count)
            point = points_in(rng, span)
            with np.errstate(all="ignore"):
                off = point * (1 + rng.choice([0, 0, 1e-6, -1e-6, 1e-2, -0.3], count))
                rounded = np.clip(np.nan_to_num(off.astype(dtype)), *span)
                scale = np.where(rng.random(count) < 0.5, 1, abs(point))
                radius = scale * rng.choice([0, 1e-4, 0.1, 0.5, 1, 1, 3], count) * rng.random(count)
                drift = (np.stack([abs(rounded - point), radius]) * 1.0001).astype(dtype)
                angle = np.where(
                    rng.random(count) < 0.5, rng.integers(4, size=count), 4 * rng.random(count)
                )
                trial.steps[leaf] = np.fmin(radius, drift[1] / 1.00005) * 1j**angle
            trial.leaves[leaf] = Bound(Interval(span.lo[None], span.hi[None]), drift)
            trial.points[leaf], trial.rounded[leaf] = point, rounded
        return trial


def bounded(m, node, leaves):
    """With its relative drift, which is only worked out for a node that some step divides by."""
    with np.errstate(all="ignore"):
        return Lanes(m, 1).analyse([node, 1 / node], leaves)[0]


def _exceeds(change, limit):
    return bool(abs(change) > arb(float(limit)))  # False if either is NaN.


def assert_contract(node, dtype, rng, count=300, truth=None, m=None):
    """Tries every claim of the node's `Bound`. Returns the share of discs with a finite bound.

    `truth` is a node that is equal to it where that is defined, if Arb does not know its steps.
    """
    m, trial = m or NumPyEngine(dtype), Trial.random(rng, dtype, count)

    def run(arrays):
        leaves = {u: Bound(Interval(*a[:2]), a[2]) for u, a in zip((X, Y), arrays, strict=True)}
        known = {u: a[3] for u, a in zip((X, Y), arrays, strict=True)}
        return bounded(m, node, leaves).arrays(), evaluate.evaluate(m, [node], known, 1)[0]

    if m.compiled:  # XLA takes a subnormal for zero, so `given` makes a range of it.
        numbers = [a for u in trial.leaves.values() for a in (*u.range, u.drift)]
        numbers = np.vstack([*numbers, *trial.points.values(), *trial.rounded.values()])
        rows = np.flatnonzero(((numbers == 0) | (abs(numbers) >= m.tiny)).all(axis=0))
    else:
        rows = range(count)
    arrays, computed = m.run_now(
        run, [(*u.range, u.drift, trial.rounded[leaf]) for leaf, u in trial.leaves.items()]
    )
    lo, hi, drift, relative, doubtful, undefined, *_ = (
        np.broadcast_to(a, (2, count)) for a in arrays
    )
    assert {a.dtype for a in (lo, hi, computed, relative)} == {np.dtype(dtype)}
    assert (lo <= hi).all()
    steps, computed = graph.in_order([truth or node]), np.broadcast_to(computed, count)
    with ctx.workprec(PRECISION):
        for i in rows:
            point, moved = ({u: a[u][i] for u in a} for a in (trial.points, trial.steps))
            value, continued = exact(steps, point, moved)
            if not value.is_finite():
                continue
            inputs = [
                (u.range.lo[0, i], u.range.hi[0, i], u.drift[:, i]) for u in trial.leaves.values()
            ]
            found = lo[0, i], hi[0, i], drift[:, i], relative[:, i]
            case = inputs, point, moved, found, computed[i], float(value)
            assert not undefined[0, i], case
            assert not (value < float(lo[0, i]) or value > float(hi[0, i])), case
            if doubtful[0, i]:
                continue
            assert not (computed[i] < lo[0, i] or computed[i] > hi[0, i]), case
            for lane, other in enumerate((acb(float(computed[i])), continued)):
                if lane == 0 and not np.isfinite(computed[i]):
                    assert not drift[0, i] < np.inf, case
                assert not _exceeds(other - value, drift[lane, i]), (lane, case)
                assert not _exceeds((other / value).log(), relative[lane, i] + m.tiny), (lane, case)
    return np.mean(drift[1] < np.inf)


def on(node, x, radius=0.0, y=(0.0, 0.0), dtype=np.float64):
    """The bound on one interval of x and one of y, with a disc about x."""
    leaves = {
        leaf: Bound(Interval(*np.array(span, dtype).reshape(2, 1, 1)), np.array([[0], [r]], dtype))
        for leaf, span, r in ((X, x, radius), (Y, y, 0))
    }
    return bounded(NumPyEngine(dtype), node, leaves)


def ends(bound):
    return tuple(np.ravel(end)[0].item() for end in bound.range)


def on_disc(array):
    """The entry of a drift for the one disc."""
    return np.broadcast_to(array, (2, 1))[1, 0]
