"""Forms of a graph that do not cancel (docs/proofs.md, "Cancellation").

Each rewritten node equals the written one for almost all values of the variables, and is undefined
where that is.
"""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import lru_cache, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from batchquad.kernel import quotients
from batchquad.kernel.formulas import PRODUCTS, Formulas, Zero
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, Node, apply, constant, in_order, select


def _complement(c: Node, term: Node) -> Node | None:
    """c + term, where the term is a multiple of a function, or its square, that comes near -c."""
    scale = ONE
    while term.op in ("neg", "mul", "div"):
        u, v = term.args[0], term.args[-1]
        if term.op == "mul" and u.scalar is not None:
            u, v = v, u
        scale = -scale if term.op == "neg" else apply(term.op, scale, v)
        if not scale.scalar:
            return None
        term = u
    level = (-c / scale).scalar
    is_square = term.op == "power" and term.detail == 2 and level == 1
    node, levels = (term.args[0], (1, -1)) if is_square else (term, (level,))
    minus = FUNCTIONS[node.op].minus if node.op in FUNCTIONS else {}
    if not all(each in minus for each in levels):
        return None
    return expanded([reduce(mul, [minus[each](*node.args) for each in levels], scale)])[0]  # type: ignore[index]


def _root_less_its_start(root: Node, c: Node) -> Node:
    """sqrt(c^2 + w) - c, which for a parameter c > 0 is w / (sqrt(c^2 + w) + c)."""
    (total,) = root.args
    if total.op != "add" or c**2 not in total.args or c.varies:
        return root - c
    w = total.args[total.args[0] is c**2]
    return select(apply("lt", 0, c), w / (root + c), root - c)


def _local_form(old: Node, node: Node) -> Node:
    """1 - tanh(u), exp(u) - 1, log(1 + u) and the like, as the functions that were meant."""
    if node.op == "sub" and node.args[0].op == "sqrt" and node.args[1].scalar is None:
        return _root_less_its_start(*node.args)
    is_log = node.op == "log"
    total = node.args[0] if is_log else node
    if total.op not in ("add", "sub") or total.args[0].scalar is total.args[1].scalar is None:
        return node
    c, term = total.args[0], -total.args[1] if total.op == "sub" else total.args[1]
    c, term = (term, c) if c.scalar is None else (c, term)
    if is_log:
        return apply("log1p", term) if c is ONE else node
    return _complement(c, term) or node


def _conditions(node: Node) -> list[Node] | None:
    """Truth values of the parameters under which a varying node is almost nowhere 0 or infinite.

    It is so if it is made from one variable by steps that are analytic and not constant. None if it
    is not of that kind.
    """
    conditions = []
    while node.op != "variable":
        g, varying = FUNCTIONS.get(node.op), [arg for arg in node.args if arg.varies]
        is_analytic = g and len(node.args) == 1 and not g.jumps
        if len(varying) > 1 or not (is_analytic or node.op in (*PRODUCTS, "add", "sub", "pow")):
            return None
        for c in (arg for arg in node.args if not arg.varies):
            conditions += [_is_finite(c)] + ([] if node.op in ("add", "sub") else [_is_nonzero(c)])
            if node.op == "pow" and c is node.args[0]:
                conditions.append(_is_nonzero(c - 1))
        node = varying[0]
    return conditions


def _is_finite(u: Node) -> Node:
    if u.op in ("constant", "pi"):
        return constant(u.op == "pi" or np.isfinite(u.detail))
    return apply("lt", apply("abs", u), np.inf)


def _is_nonzero(u: Node) -> Node:
    return ONE if u.op == "pi" else select(apply("eq", u, 0), 0, 1)


def _over_itself(u: Node) -> Node:
    """u / u, which is exactly 1 where it is defined."""
    conditions = _conditions(u) if u.varies else None
    conditions = [_is_finite(u), _is_nonzero(u)] if conditions is None else conditions
    return reduce(lambda rest, holds: select(holds, rest, np.nan), dict.fromkeys(conditions), ONE)


class _Product:
    """Factors above and below a fraction bar, each with its exponent."""

    def __init__(self, root: Node, opened: Container[Node] | None = None) -> None:
        """Takes apart all products in `root`, or those that are among the `opened`."""
        self.sides: tuple[Counter[Node], Counter[Node]] = Counter({root: 1}), Counter()
        self.sign = 1
        for node in reversed(_product_steps(root)):
            for side in (0, 1) if opened is None or node in opened else ():
                if n := self.sides[side].pop(node, 0):
                    self._open(node, side, n)

    def _open(self, node: Node, side: int, n: int) -> None:
        self.sign *= (-1) ** n if node.op in ("neg", "sub") else 1
        for place, arg in enumerate(_factors(node)):
            self.sides[side ^ (node.op == "div" and place)][arg] += n * (node.detail or 1)

    def parts(self) -> tuple[Node, Node, Node]:
        """The factor of the parameters, and the numerator and the denominator that vary."""
        fixed, varying = (
            [
                reduce(
                    mul, [u**n if n > 1 else u for u, n in side.items() if n and u.varies == v], ONE
                )
                for side in self.sides
            ]
            for v in (False, True)
        )
        return self.sign * fixed[0] / fixed[1], varying[0], varying[1]


def _factors(node: Node) -> Sequence[Node]:
    """For a plain v, 1 - v is taken as -(v - 1), so that both meet log(v)."""
    if node.op == "sub" and node.args[0] is ONE:
        v = node.args[1]
        return () if v.op in FUNCTIONS or any(arg.args for arg in v.args) else [v - 1]
    return node.args if node.op in PRODUCTS else ()


def _product_steps(root: Node) -> list[Node]:
    """The products that a product is made of, each after its factors."""
    done: dict[Node, None] = {}
    waiting = [root]
    while waiting:
        if missing := [u for u in _factors(waiting[-1]) if u not in done and _factors(u)]:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return [node for node in done if _factors(node)]


def _differences(steps: Sequence[Node]) -> dict[Node, Node]:
    """g(a w) - g(b w) in a quotient, for parameters a and b, through the small (a - b) w."""
    found = {}
    for node in steps:
        g = FUNCTIONS.get(node.args[0].op) if node.op == "sub" and node.varies else None
        if g and g.between and node.args[1].op == g.name:
            u, v = (term.args[0] for term in node.args)
            (a, *w), (b, *other) = _Product(u).parts(), _Product(v).parts()
            if w == other and any(step.op == "operand" for step in in_order([a, b])):
                found[node] = g.between(u, v, (a - b) * w[0] / w[1])
    divisions = (node for node in steps if found and node.op == "div" and node.args[1].varies)
    factors = {u for node in divisions for side in _Product(node).sides for u in side}
    return {node: form for node, form in found.items() if node in factors}


class _Vanishing(NamedTuple):
    """A factor that is u^order times a function that is smooth through u = 0."""

    u: Node
    order: int
    over_power: Callable[[int], Node]
    """(j): the factor over u^j."""


def _vanishing(node: Node, zeros: dict[Node, Zero]) -> _Vanishing | None:
    if node.op == "log" and node not in zeros:
        return _Vanishing(node.args[0] - 1, 1, lambda j: 1 / apply("exprel", node))
    if node not in zeros:
        return None
    u, g = zeros[node].u, FUNCTIONS.get(node.op)
    if g and (over := g.over_argument):
        return _Vanishing(u, 1, lambda j: expanded([over(u)])[0])
    h = quotients.expansion_of(zeros[node].formula)
    return _Vanishing(u, h.order, lambda j: quotients.divided(h, j, u, node)) if h else None


def _divided_out(root: Node, zeros: dict[Node, Zero]) -> Node:
    """The product, with the powers of u cancelled that its vanishing factors hide."""
    whole = _Product(root)
    hidden = {
        (side, node): _Product(zeros[node].u if node in zeros else node.args[0] - 1)
        for side in (0, 1)
        for node in whole.sides[side]
        if node in zeros or (node.op == "log" and node.varies)
    }
    # What each side holds of each factor, bare or hidden. A hidden order is at least 1.
    supply = [Counter(side) for side in whole.sides]
    for (side, _), inner in hidden.items():
        supply[side].update(inner.sides[0])
    chosen = {
        key: inner
        for key, inner in hidden.items()
        if (needed := [u for u in inner.sides[0] if u.varies])
        and all(supply[1 - key[0]][u] for u in needed)
    }
    found = {key: factor for key in chosen if (factor := _vanishing(key[1], zeros))}
    if not found:
        return root
    atoms = {u for key in found for side in chosen[key].sides for u in side}
    opened = atoms | {node for _, node in found}
    for node in _product_steps(root):
        if not opened.isdisjoint(_factors(node)):
            opened.add(node)
    product = _Product(root, opened)
    if not sum(_take_out(product, key, found, chosen) for key in list(found)):
        return root
    for u in [u for u in product.sides[0] if u in atoms and product.sides[1][u]]:
        common = min(side[u] for side in product.sides)
        for exponents in product.sides:
            exponents[u] -= common
        product.sides[0][_over_itself(u)] = 1
    fixed, above, below = product.parts()
    return graph.broadcast(fixed * above / below, root.shape)


def _take_out(
    product: _Product,
    key: tuple[int, Node],
    waiting: dict[tuple[int, Node], _Vanishing],
    arguments: dict[tuple[int, Node], _Product],
) -> int:
    """Writes a factor as u^j times the rest, as far as the other side can meet u^j. Returns j."""
    (side, node), factor, u = key, waiting.pop(key), arguments[key]
    own, other = product.sides[side], product.sides[1 - side]
    spare = Counter({atom: other[atom] - own[atom] for atom in u.sides[0] if atom.varies})
    for (its_side, each), its in waiting.items():
        for atom in spare if its_side != side else ():
            spare[atom] += its.order * other[each] * arguments[its_side, each].sides[0][atom]
    powers = min(count // u.sides[0][atom] for atom, count in spare.items())
    taken = 0
    while taken < powers and own[node]:
        j = min(factor.order, powers - taken)
        own[node] -= 1
        own[factor.over_power(j)] += 1
        for counter, factors in ((own, u.sides[0]), (other, u.sides[1])):
            counter.update({atom: j * n for atom, n in factors.items()})
        product.sign *= u.sign**j
        taken += j
    return taken


def _outside_formulas(outputs: Sequence[Node], skipped: dict[Node, Node]) -> dict[Node, bool]:
    """The nodes in use, but for the insides of series and of `skipped` formulas, which lead to u.

    With each, whether anything but a product uses it.
    """
    used = dict.fromkeys(outputs, True)
    for node in reversed(in_order(outputs)):
        if node in used:
            args = node.args[:1] if node.op.startswith(quotients.PREFIX) else node.args
            for arg in [skipped[node]] if node in skipped else args:
                used[arg] = used.get(arg, False) or node.op not in PRODUCTS
    return used


def _replaced(outputs: Sequence[Node], replacements: dict[Node, Node]) -> list[Node]:
    """A replacement may hold the node that it replaces, which is left as it is there."""
    new: dict[Node, Node] = {}

    def change(old: Node, rebuilt: Node) -> Node:
        if old in replacements:
            rebuilt = graph.rewrite([replacements[old]], inside)[0]
        new[old] = rebuilt
        return rebuilt

    def inside(old: Node, rebuilt: Node) -> Node:
        return new.get(old, rebuilt)

    return graph.rewrite(outputs, change) if replacements else list(outputs)


def _with_series(outputs: Sequence[Node], formulas: Formulas) -> list[Node]:
    steps, zeros = formulas.steps, formulas.zeros()
    if any(node.op == "div" and node.args[1].varies for node in steps) and (
        zeros or any(node.op == "log" for node in steps)
    ):
        used = _outside_formulas(outputs, {})
        roots = [node for node in steps if node.op in PRODUCTS and node.varies and used.get(node)]
        changed = {root: new for root in roots if (new := _divided_out(root, zeros)) is not root}
        if changed:  # What is now smooth may be part of a larger formula, as in 1 - sin(x) / x.
            outputs = _replaced(outputs, changed)
            return _with_series(outputs, Formulas(outputs))
    found = {node: zero.u for node, zero in zeros.items() if zero.needs_series}
    used, changed = _outside_formulas(outputs, found) if found else {}, {}
    for node, u in found.items():
        if node in used and (h := quotients.expansion_of(zeros[node].formula)):
            changed[node] = quotients.divided(h, 0, u, node)
    return _replaced(outputs, changed)


@lru_cache(maxsize=64)
def _without_cancellation(given: tuple[Node, ...]) -> list[Node]:
    outputs = graph.rewrite(given, _local_form)
    formulas = Formulas(outputs)
    if changed := formulas.over_common_denominators() | _differences(formulas.steps):
        outputs = _replaced(outputs, changed)
        formulas = Formulas(outputs)
    return _with_series(outputs, formulas)


def without_cancellation(outputs: Sequence[Node]) -> list[Node]:
    """Expanded nodes in forms that are accurate near their zeros, and smooth through a 0 / 0."""
    return list(_without_cancellation(tuple(outputs)))
