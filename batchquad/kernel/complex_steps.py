"""The complex steps in a graph of real ones (docs/proofs.md, "Complex numbers").

Each is an identity between the nodes as they stand, whatever they were traced from. Its bound in
`polar` tightens those of the nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import permutations, product
from typing import Any, NamedTuple, TypeAlias

from batchquad.kernel import evaluate, polar
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import NO, Bound, ratio_to_logarithm
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.polar import Polar
from batchquad.kernel.ranges import any_of
from batchquad.result import Array
from batchquad.tracing.graph import ONE, ZERO, Node, apply, constant, in_order, is_norm
from batchquad.tracing.like_terms import remainder

Parts: TypeAlias = tuple[Node, Node]
_DEEPEST = 40
_ROOTS = ("sqrt_real", "sqrt_imag")


def _unsigned(u: Node) -> tuple[int, Node]:
    return (-1, u.args[0]) if u.op == "neg" and u.varies else (1, u)


def _signed(sign: int, u: Node) -> Node:
    return u if sign > 0 else -u


def _terms(u: Node) -> list[Node]:
    """One or two nodes whose sum is u."""
    sign, v = _unsigned(u)
    if v.op not in ("add", "sub") or not v.varies:
        return [u]
    return [_signed(sign, v.args[0]), _signed(sign if v.op == "add" else -sign, v.args[1])]


def _factors(u: Node) -> Iterator[tuple[int, Node, Node]]:
    """Ways to write u as a sign times two nodes."""
    sign, v = (-1, u.args[0]) if u.op == "neg" else (1, u)
    if v.op == "mul" or (v.op == "power" and v.detail == 2):
        (first, a), (second, b) = _unsigned(v.args[0]), _unsigned(v.args[-1])
        yield from ((sign * first * second, *both) for both in ((a, b), (b, a)))
    yield from ((sign, ONE, v), (sign, v, ONE))


def _as_product(u: Node, v: Node) -> tuple[Parts, Parts] | None:
    """z and w with u + i v = z w, neither of which is real."""
    real, imag = _terms(u), _terms(v)
    for sign, two, half in _factors(v):
        imag = [_signed(sign, half)] * 2 if two.scalar == 2 else imag  # As in a square.
    if len(real) + len(imag) < 4:
        return None
    for (s, a, c), (t, b, d) in product(*map(_factors, real)):
        for (first, second), r in product(permutations(imag), (1, -1)):
            # (a - i r t b) (s c + i r d) = s a c + t b d + i (r a d - r s t b c).
            if (r, a, d) in _factors(first) and (-r * s * t, b, c) in _factors(second):
                return (a, _signed(-r * t, b)), (_signed(s, c), _signed(r, d))
    return None


def _as_multiple(u: Node, v: Node) -> tuple[Parts, Parts] | None:
    """z and a real w with u + i v = z w."""
    for (s, a, c), (t, b, d) in product(_factors(u), _factors(v)):
        if c is d and c is not ONE:
            return (_signed(s, a), _signed(t, b)), (c, ZERO)
    return None


def _as_quotient(u: Node, v: Node) -> tuple[Parts, Parts] | None:
    """z and w with u + i v = z / w."""
    (s, u), (t, v) = _unsigned(u), _unsigned(v)
    if not (u.op == v.op == "div" and u.args[1] is v.args[1]):
        return None
    above, below = (_signed(s, u.args[0]), _signed(t, v.args[0])), u.args[1]
    if below.op == "add":
        factors = _as_product(*above) or _as_multiple(*above) or ()
        for z, (c, d) in (((ONE, ZERO), above), *permutations(factors, 2)):
            if any(below is a**2 + b**2 for a, b in product((c, -c), (d, -d))):
                return z, (c, -d)  # z w / |w|^2 = z / conj(w).
    return above, (below, ZERO)


def _as_sums(u: Node, v: Node) -> list[tuple[Parts, Parts]]:
    """Choices of z and w with u + i v = z + w."""
    reals, imags = ([_terms(w)] * (len(_terms(w)) - 1) + [[w, ZERO]] for w in (u, v))
    choices = list(product(reals, imags))[:-1]
    return [((a, b), (c, d)) for (a, c), imag in choices for b, d in permutations(imag)]


def _exponent(u: Node) -> Parts | None:
    """a + i b, if u is exp(a) cos(b) or exp(a) sin(b)."""
    for size, wave in permutations(u.args) if u.op == "mul" else ():
        if size.op == "exp" and wave.op in ("cos", "sin"):
            return size.args[0], wave.args[0]
    return None


def _exponential(a: Node, b: Node) -> Parts:
    return apply("exp", a) * apply("cos", b), apply("exp", a) * apply("sin", b)


def _as_function(u: Node, v: Node) -> tuple[Callable[..., Polar], Parts] | None:
    if (u.op, v.op) == _ROOTS and u.args == v.args:
        return polar.sqrt, (u.args[1], u.args[0])
    if (z := _exponent(u)) and (u, v) == _exponential(*z):
        return polar.exp, z
    if (u.op, v.op) == ("cos", "sin") and u.args == v.args:
        return polar.exp, (ZERO, u.args[0])
    if v.op == "atan2" and u is 0.5 * apply("log", v.args[1] ** 2 + v.args[0] ** 2):
        return polar.log, (v.args[1], v.args[0])
    return None


@dataclass(frozen=True, eq=False)
class Step:
    """A complex number: a `function` of others, or what the graph knows of its `parts`, or both."""

    function: Callable[..., Polar] | None
    args: tuple["Step", ...] = ()
    parts: Parts | None = None
    is_complex: bool = False
    """It rests on a step that real arithmetic would bound poorly."""
    unread: int = 0
    """How much of it, since the last such step, was not recognised."""


def _turned(z: Step, quarters: int, conjugate: bool) -> Step:
    function = partial(polar.turned, quarters=quarters, conjugate=conjugate)
    return replace(z, function=function, args=(z,), parts=None)


def _images(u: Node, v: Node) -> Iterator[tuple[Parts, int, bool]]:
    """The parts of z and of its conjugate, times each power of i."""
    for conjugate, (a, b) in ((False, (u, v)), (True, (u, -v))):
        for quarters in range(4):
            yield (a, b), quarters, conjugate
            a, b = -b, a


class _Reader:
    """Recognises steps among some nodes, of which the `known` ones are not worked out."""

    def __init__(self, steps: Sequence[Node], known: frozenset[Node]) -> None:
        self.known, self.heights = known, dict.fromkeys(known, 0)
        for u in steps:
            self.heights[u] = u.varies * (1 + max((self.heights[v] for v in u.args), default=0))
        self._found: dict[Parts, Step] = {}

    def present(self, u: Node) -> Node:
        return -u if u not in self.heights and -u in self.heights else u

    def has(self, z: Sequence[Node]) -> bool:
        return all(self.present(u) in self.heights or u.op == "constant" for u in z)

    def step(self, z: Parts, depth: int = _DEEPEST) -> Step:
        if z not in self._found:
            found = self._read(z, depth - 1)
            for image, quarters, conjugate in _images(*found.parts or z):
                same = not (quarters or conjugate)
                self._found.setdefault(
                    image, found if same else _turned(found, quarters, conjugate)
                )
        return self._found[z]

    def _leaf(self, z: Parts) -> Step:
        return Step(None, (), z, False, sum(self.heights.get(self.present(u), 0) for u in z))

    def _of(self, function: Any, z: Parts, args: Sequence[Parts], depth: int) -> Step:
        if not all(map(self.has, args)):
            return self._leaf(z)
        steps = tuple(self.step(arg, depth) for arg in args)
        if function is not polar.add and args[-1][1] is not ZERO:
            return Step(function, steps, z, True)
        if any(step.is_complex for step in steps):
            return Step(function, steps, z, True, sum(step.unread for step in steps))
        return self._leaf(z)

    def _read(self, z: Parts, depth: int) -> Step:
        if not (depth and z[0].varies and z[1].varies):
            return self._leaf(z)
        for parts in permutations((_unsigned(u)[1] for u in z), 2):
            if call := _as_function(*parts):
                return self._of(call[0], parts, call[1:], depth)
        if args := _as_quotient(*z):
            found = self._of(polar.divide, z, args, depth)
            if found.function and (ratio := self._ratio(z)):
                forms = replace(found, parts=None), Step(polar.reflection, ratio)
                return replace(found, function=polar.meet, args=forms)
            return found
        if args := _as_product(*z):
            return self._of(polar.multiply, z, args, depth)
        if args := _as_multiple(*z):
            return self._of(polar.scale, z, args, depth)
        sums = [(self._of(polar.add, z, terms, depth), terms) for terms in _as_sums(*z)]
        sums = [choice for choice in sums if choice[0].is_complex]
        if not sums:
            return self._leaf(z)
        total, terms = min(sums, key=lambda choice: choice[0].unread)
        for first, second in permutations(terms):
            if form := self._beside_root(z, first, second) or self._beside_ratio(first, second):
                return replace(total, function=polar.meet, args=(replace(total, parts=None), form))
        return total

    def _beside_root(self, total: Parts, z: Parts, w: Parts) -> Step | None:
        """z + w as (w^2 - z^2) / (w - z), if w is a root in which z^2 cancels."""
        (s, p), (t, q), (a, b) = _unsigned(w[0]), _unsigned(w[1]), z
        found = _as_function(p, q)
        if not found or found[0] is not polar.sqrt or s != t or _unsigned(total[0])[1].op != "sub":
            return None
        real, imag = map(remainder, found[1], (a**2 - b**2, 2 * (a * b)))
        if real is None or imag is None:
            return None
        missing = (u for u, _ in evaluate.steps([real, imag], self.known))
        if any(u.op in ("operand", "variable") for u in missing):
            return None
        below = Step(polar.add, (self.step(w), self.step((-a, -b))))
        return Step(polar.divide, (Step(None, (), (real, imag)), below))

    def _ratio(self, z: Parts) -> tuple[Step, Step] | None:
        """t = q / p and 1 + t, if z is (p - q) / (p + q)."""
        if (found := _as_quotient(*z)) is None:
            return None
        for sign in (1, -1):
            above, below = ((_signed(sign, u), _signed(sign, v)) for u, v in found)
            for p, q in (pair for terms in _as_sums(*below) for pair in permutations(terms)):
                opposed = {p, (-q[0], -q[1])}
                if opposed in map(set, _as_sums(*above)) and self.has(p + q):
                    t = Step(polar.divide, (self.step(q), self.step(p)))
                    return t, Step(polar.add, (self.step((ONE, ZERO)), t))
        return None

    def _beside_ratio(self, z: Parts, w: Parts) -> Step | None:
        """1 + (1 - t) / (1 + t) as 2 / (1 + t)."""
        if z != (ONE, ZERO) or not (found := self._ratio(w)):
            return None
        return Step(polar.divide, (self.step((constant(2), ZERO)), found[1]))


class Task(NamedTuple):
    """Once the `needed` nodes have bounds, the step gets one, or tightens that of a `user`."""

    step: Step
    needed: tuple[Node, ...]
    user: Node | None = None


class Plan(NamedTuple):
    tasks: Sequence[Task] = ()
    """Each after those that it rests on."""
    nodes: tuple[Node, ...] = ()
    """Those that the tasks need, the first last."""
    leaves: tuple[Node, ...] = ()
    inside: frozenset[Node] = frozenset()
    """All that the identities are made of."""


def argument_of(node: Node) -> Parts | None:
    """The z of which a node is the norm or angle, or a part of the root or the exponential."""
    if node.op in ("atan2", *_ROOTS):
        return node.args[1], node.args[0]
    return (node.args[0].args[0], node.args[1].args[0]) if is_norm(node) else _exponent(node)


@lru_cache(maxsize=256)
def plan_of(outputs: tuple[Node, ...], known: frozenset[Node]) -> Plan:
    steps = [node for node, _ in evaluate.steps(outputs, known)]
    starts = [(node, z) for node in steps if node.varies and (z := argument_of(node))]
    if not starts:
        return Plan()
    reader, tasks = _Reader(steps, known), dict[Any, Task]()

    def add(step: Step) -> None:
        if step not in tasks:
            for arg in step.args:
                add(arg)
            tasks[step] = Task(step, tuple(map(reader.present, step.parts or ())))

    for node, z in starts:
        if node.op in _ROOTS:
            add(reader.step((apply(_ROOTS[0], *node.args), apply(_ROOTS[1], *node.args))))
        elif reader.has(z) and reader.step(z).is_complex:
            add(reader.step(_exponential(*z) if node.op == "mul" else z))
            if node.op != "mul":
                tasks[node] = Task(reader.step(z), (node,), node)
    nodes = tuple(u for task in tasks.values() for u in task.needed)
    leaves = tuple(u for task in tasks.values() if not task.step.args for u in task.needed)
    return Plan(list(tasks.values()), nodes[::-1], leaves, frozenset(in_order(nodes)))


def is_complex(output: Node) -> bool:
    """Whether complex steps are recognised in it."""
    leaves = (u for u in in_order([output]) if u.op in ("variable", "operand"))
    return bool(plan_of((output,), frozenset(leaves)).tasks)


class Tightening:
    """Follows one analysis, whose lane of `rounding` it leaves as it is."""

    def __init__(self, m: Engine, rounding: Array, plan: Plan) -> None:
        self.m, self.rounding, self.waiting = m, rounding, list(plan.tasks)[::-1]
        self.found: dict[Step, Polar] = {}
        self._last = {step: task for task in plan.tasks for step in (task.step, *task.step.args)}

    def advance(self, bounds: dict[Node, Bound]) -> None:
        while self.waiting and all(u in bounds for u in self.waiting[-1].needed):
            step, needed, user = task = self.waiting.pop()
            if user is None:
                self.found[step] = self._bound(step, needed, bounds)
            else:
                bounds[user] = self._of_user(user, bounds[user], self.found[step])
            for finished in {each for each in (step, *step.args) if self._last[each] is task}:
                del self.found[finished]

    def _bound(self, step: Step, needed: Sequence[Node], bounds: dict[Node, Bound]) -> Polar:
        m = self.m
        z = step.function(m, *map(self.found.get, step.args)) if step.function else None
        if z is not None and not needed:
            return z if isinstance(step.function, partial) else polar.closed(m, z)
        flips = [u is not v for u, v in zip(needed, step.parts or (), strict=True)]
        u, v = (_negated(bounds[node], flip) for node, flip in zip(needed, flips, strict=True))
        if z is None:
            z = polar.of_real(m, u) if needed[1] is ZERO else polar.of_parts(m, u, v)
        else:
            z = polar.within(m, z, u, v)
        # A step holds only where both parts are numbers.
        if (unsure := any_of(u.doubtful, u.infinite, v.doubtful, v.infinite)) is not NO:
            z = polar.only_where(m, ~unsure, z)
        z = polar.closed(m, z)
        if step.function not in (None, polar.add, polar.scale):  # Those lose nothing as pairs.
            for node, flip, part, span in zip(needed, flips, (u, v), z[:2], strict=True):
                bounds[node] = _negated(self._tightened(part, span, z.drift), flip)
        return z

    def _of_user(self, node: Node, u: Bound, z: Polar) -> Bound:
        """An angle is (log(z) - log(conj z)) / 2i, and a norm is z conj(z)."""
        m = self.m
        if node.op == "atan2":
            return self._tightened(u, u.range, m.xp.where(polar.is_off_cut(z), z.relative, INF))
        drift = iv.above(m, z.drift * (2 * z.size.hi + z.drift))
        return self._tightened(u, iv.power(m, z.size, 2), drift, 2 * z.relative)

    def _tightened(self, u: Bound, exact: Interval, drift: Array, relative: Any = INF) -> Bound:
        m, xp = self.m, self.m.xp
        # The range must hold the computed values too.
        noise = xp.where(self.rounding, u.drift, 0)[..., :1, :]
        span = iv.widened(m, Interval(exact.lo - noise, exact.hi + noise))
        drift = xp.where(self.rounding, u.drift, xp.fmin(u.drift, drift))
        w = replace(u, range=iv.intersect(m, u.range, span), drift=drift)
        if u.relative is not None:
            implied = iv.above(m, ratio_to_logarithm(m, drift / iv.mignitude(m, w.range)))
            relative = xp.where(self.rounding, implied, xp.fmin(implied, relative))
            w.relative = xp.fmin(u.relative, relative)
        return w


def _negated(u: Bound, really: bool) -> Bound:
    return replace(u, range=iv.negate(u.range)) if really else u
