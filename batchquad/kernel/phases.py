"""f as a smooth part plus waves whose phases are linear in x (docs/proofs.md, "Waves").

Each node is written as a sum of terms C exp(i phase). The node is real, so the terms with opposite
frequencies are conjugates. What is not recognised is a term with no phase, which is always right.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from batchquad.kernel.functions import expanded
from batchquad.kernel.functions.hankel import amplitude, is_far
from batchquad.kernel.roots import X
from batchquad.kernel.slopes import PREFIX as QUOTIENT
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, PI, ZERO, Node, apply, constant, select

_MOST_TERMS = 17
_BESSEL = {"j0": 0, "j1": 1, "y0": 0, "y1": 1, "bessel_j": None, "spherical_bessel": None}
_OSCILLATING = ("sin", "cos", "sinc", *_BESSEL)
_MOVES = ("take", "sum", "search", "lookup")
"""After one of these, the condition on an entry says nothing of the entry in its place."""


class Phase(dict[tuple[Node, int], float]):
    """The sum of c u x^p over the items (u, p): c. Each c is short, so sums of them are exact."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def part(self, power: int) -> "Phase":
        return Phase({key: c for key, c in self.items() if key[1] == power})

    def coefficient(self, power: int) -> Node:
        return sum((c * u for (u, _), c in self.part(power).items()), ZERO)

    def mapped(self, change: Callable[[Node], Node]) -> "Phase":
        return _phase(((change(u), power), c) for (u, power), c in self.items())

    def plus(self, other: "Phase") -> "Phase":
        return _phase([*self.items(), *other.items()])

    def times(self, factor: Node) -> "Phase":
        number = factor.scalar
        if number is not None and all(_is_short(number * c) for c in (1, *self.values())):
            return _phase((key, number * c) for key, c in self.items())
        return self.mapped(lambda u: u * factor)


Complex: TypeAlias = tuple[Node, Node]
Terms: TypeAlias = dict[Phase, Complex]


class Waves(NamedTuple):
    """f = smooth + the sum of Re(amplitude exp(i phase)), wherever both sides are defined."""

    smooth: Node | None
    """[component]"""
    amplitudes: Node
    """[real or imaginary part, wave, component]"""
    frequencies: Node
    """[wave, component]"""
    phases: Node


def _is_short(number: float) -> bool:
    return abs(number) < 2**12 and (number * 2**10).is_integer()


def _phase(items: Iterable[tuple[tuple[Node, int], float]]) -> Phase:
    found: dict[tuple[Node, int], float] = {}
    for key, c in items:
        found[key] = found.get(key, 0.0) + c
    return Phase({key: c for key, c in found.items() if c})


def _linear(u: Node, depth: int = 12) -> Phase:
    """A node as a phase. What is not linear in x is among the items of power 0."""
    if u is X or u is ZERO:
        return Phase({(ONE, 1): 1.0} if u is X else {})
    if u.varies and depth and u.args:
        first, last = u.args[0], u.args[-1]
        match u.op:
            case "add":
                return _linear(first, depth - 1).plus(_linear(last, depth - 1))
            case "sub":
                return _linear(first, depth - 1).plus(_linear(last, depth - 1).times(-ONE))
            case "neg":
                return _linear(first, depth - 1).times(-ONE)
            case "mul" if not (first.varies and last.varies):
                inner, factor = (first, last) if first.varies else (last, first)
                return _linear(inner, depth - 1).times(factor)
            case "div" if not last.varies:
                return _linear(first, depth - 1).mapped(lambda v: v / last)
            case "take" if first is last:
                return _linear(first, depth - 1).mapped(lambda v: _moved(u, [v] * len(u.args)))
    return Phase({(u, 0): 1.0})


def _moved(node: Node, args: list[Node]) -> Node:
    """A "take" or a "sum" of other arguments, which may lack axes."""
    if node.op == "take" and not args[0].shape and all(arg is args[0] for arg in args):
        return args[0]
    pairs = zip(args, node.args, strict=True)
    return graph.rebuilt(node, [graph.broadcast(new, old.shape) for new, old in pairs])


def _times(u: Complex, v: Complex) -> Complex:
    (ac, ad), (bc, bd) = ([ZERO if ZERO in (p, q) else p * q for q in v] for p in u)
    return ac - bd, ad + bc


def _collected(terms: Iterable[tuple[Phase, Complex]]) -> Terms:
    """Quarter turns go into the amplitude exactly, so that parts that cancel are seen to."""
    found: Terms = {}
    for phase, (re, im) in terms:
        quarters = int(2 * phase.get((PI, 0), 0) // 1)
        for _ in range(quarters % 4):
            re, im = -im, re
        phase = phase.plus(Phase({(PI, 0): -quarters / 2}))
        before = found.get(phase, (ZERO, ZERO))
        found[phase] = before[0] + re, before[1] + im
    return {phase: c for phase, c in found.items() if c != (ZERO, ZERO)}


def _product(u: Terms, v: Terms) -> Terms:
    return _collected((p.plus(q), _times(b, c)) for p, b in u.items() for q, c in v.items())


def _plain(u: Node) -> Terms:
    return {Phase(): (u, ZERO)}


def _each(function: Callable[..., Node], *args: Terms) -> Terms:
    """A function that is linear in its arguments together, term by term."""

    def at(phase: Phase, part: int) -> Node:
        parts = [arg.get(phase, (ZERO, ZERO))[part] for arg in args]
        return ZERO if all(u is ZERO for u in parts) else function(*parts)

    phases = dict.fromkeys(phase for arg in args for phase in arg)
    return _collected((phase, (at(phase, 0), at(phase, 1))) for phase in phases)


def _oscillation(node: Node, crowded: bool) -> Terms | None:
    """A function that oscillates. It is `crowded` if f has others, of other frequencies."""
    op, u, shift = node.op, node.args[-1], Phase()
    phase = _linear(u)
    if not phase.part(1) or any(order.varies for order in node.args[:-1]):
        return None
    if op in _BESSEL:
        v = node.args[0] if _BESSEL[op] is None else constant(_BESSEL[op])
        shift = Phase({(PI, 0): -0.5}).times(v)
        if op == "spherical_bessel":
            v, turns, size = v + 0.5, -0.5, (0.5 / u, ZERO)
        else:  # Only whole orders are defined for u < 0, where by parity a factor i comes in.
            half, negative = 1 / apply("sqrt", 2 * PI * apply("abs", u)), apply("lt", u, 0)
            turns = -0.75 if op[0] == "y" else -0.25
            size = select(negative, 0, half), select(negative, half, 0)
        c = _times(size, amplitude(v, u))
    else:
        turns, c = (0 if op == "cos" else -0.5), (0.5 / u if op == "sinc" else ONE / 2, ZERO)
    if slow := Phase({key: n for key, n in phase.items() if key[0].varies}):
        c = _times(c, (apply("cos", slow.coefficient(0)), apply("sin", slow.coefficient(0))))
    phase = phase.plus(slow.times(-ONE)).plus(shift).plus(Phase({(PI, 0): turns}))
    terms = _collected([(phase, c), (phase.times(-ONE), (c[0], -c[1]))])
    if crowded and op in _BESSEL:  # Before it starts to oscillate, it is another wave's amplitude.
        return _each(lambda far, near: select(is_far(v, u), far, near), terms, _plain(node))
    return terms


def _branches(u: Node) -> tuple[Node, Node, Node] | None:
    """A condition, and what a node equals where that holds and where it does not."""
    if u.op == "abs":
        return apply("lt", u.args[0], 0), -u.args[0], u.args[0]
    if u.op in ("max", "min"):
        first, second = u.args if u.op == "min" else u.args[::-1]
        return apply("lt", *u.args), first, second
    return (u.args[0], u.args[1], u.args[2]) if u.op == "select" else None


def _by_branch(node: Node, depth: int = 2) -> Node:
    """An oscillation whose phase is linear branch by branch, as a choice between oscillations."""
    if not (node.op in _OSCILLATING and node.varies and depth):
        return node
    argument = node.args[-1]
    for u in graph.in_order(v for v, _ in _linear(argument) if v.varies)[::-1]:
        if u.varies and (branches := _branches(u)):
            condition, *values = branches
            phases = [
                graph.substitute([argument], {u: graph.broadcast(v, u.shape)})[0] for v in values
            ]
            is_entrywise = not u.shape or all(
                v.op not in _MOVES for v in graph.in_order([argument])
            )
            if is_entrywise and any(
                _linear(v).part(1) != _linear(argument).part(1) for v in phases
            ):
                waves = (graph.rebuilt(node, [*node.args[:-1], phase]) for phase in phases)
                return select(condition, *(_by_branch(wave, depth - 1) for wave in waves))
    return node


def _rearranged(node: Node, args: list[Terms]) -> Terms:
    """A "take", which moves the frequencies that are arrays as it moves their amplitudes."""
    held = [{u for phase in arg for u, _ in phase} for arg in args]

    def moved(u: Node) -> Node:
        return _moved(node, [u if u in own else ZERO for own in held]) if u.shape else u

    terms = _each(lambda *parts: _moved(node, list(parts)), *args)
    return _collected((phase.mapped(moved), c) for phase, c in terms.items())


def _combination(node: Node, args: list[Terms]) -> Terms | None:
    if node.op.startswith(QUOTIENT):  # It equals its first argument.
        return args[0]
    match node.op:
        case "add" | "sub" | "neg":
            return _each(lambda *parts: apply(node.op, *parts), *args)
        case "mul":
            return _product(*args)
        case "power" if node.detail * len(args[0]) < 2 * _MOST_TERMS:
            return reduce(_product, args * node.detail)
        case "div":
            return _each(lambda u: u / node.args[1], args[0])
        case "select":
            return _each(lambda *parts: select(node.args[0], *parts), *args[1:])
        case "take":
            return _rearranged(node, args)
        case "sum" if not any(u.shape for phase in args[0] for u, _ in phase):
            return _each(lambda u: _moved(node, [u]), args[0])
    return None


@lru_cache(maxsize=64)
def waves_of(output: Node) -> Waves | None:
    """With the components of the output along one axis; or None if no wave is recognised."""
    (output,) = graph.rewrite(expanded([output]), lambda _, node: _by_branch(node))
    steps = [node for node in graph.in_order([output]) if node.varies]
    frequencies = {_linear(u.args[-1]).part(1) for u in steps if u.op in _OSCILLATING} - {Phase()}
    found: dict[Node, Terms] = {}
    for node in steps if frequencies else ():
        terms = None
        if node.op in _OSCILLATING:
            terms = _oscillation(node, len(frequencies) > 1)
        elif any(arg in found for arg in node.args):
            terms = _combination(node, [found.get(arg) or _plain(arg) for arg in node.args])
        if terms and len(terms) <= _MOST_TERMS and any(phase.part(1) for phase in terms):
            found[node] = terms

    smooth = ZERO
    kept: Terms = {}
    for phase, (re, im) in found.get(output, {}).items():
        if not phase.part(1):
            angle = phase.coefficient(0)
            smooth += (
                _times((re, im), (apply("cos", angle), apply("sin", angle)))[0] if phase else re
            )
        elif phase.part(1).times(-ONE) not in {other.part(1) for other in kept}:
            kept[phase] = re, im
    if not kept:
        return None

    def flat(u: Node) -> Node:
        return graph.take([graph.broadcast(u, output.shape)], np.arange(int(np.prod(output.shape))))

    def by_wave(nodes: Iterable[Node]) -> Node:
        return graph.stack([flat(u) for u in nodes])

    parts = [
        by_wave(c[part] if c[part] is ZERO else 2 * c[part] for c in kept.values())
        for part in (0, 1)
    ]
    phases = by_wave(phase.coefficient(1) * X + phase.coefficient(0) for phase in kept)
    return Waves(
        None if smooth is ZERO else flat(smooth),
        graph.stack(parts),
        by_wave(p.coefficient(1) for p in kept),
        phases,
    )
