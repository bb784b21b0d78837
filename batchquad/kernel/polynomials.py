"""Nodes as polynomials in the variables, exactly (docs/proofs.md, "Boxes")."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly_ctx

from batchquad.tracing import graph
from batchquad.tracing.graph import ONE, ZERO, Node, apply, constant, in_order, select, variable

_MOST_TERMS = 64


def _number(value: Any) -> Node:
    """A rational number, as sums of floats above and below a fraction bar."""

    def floats(rest: Fraction) -> Node:
        head = float(rest)
        return constant(head) if head == rest else head + floats(rest - Fraction(head))

    scale = 2 ** (int(value.q).bit_length() - 1)
    return floats(Fraction(int(value.p), scale)) / floats(Fraction(int(value.q), scale))


class Polynomial:
    """A scalar node as `above / below`, in the variables and in atoms: its other parts.

    Only parameters are divided by, and the square of a square root is replaced by its argument.
    """

    def __init__(self, node: Node, dimensions: int) -> None:
        self.symbols = [*map(variable, range(dimensions))]
        self.symbols += [u for u in in_order([node]) if u.op != "variable"]
        self.ring = fmpq_mpoly_ctx.get(("z", len(self.symbols)))
        self._one = self.ring.constant(1)
        self._gens = dict(zip(self.symbols, self.ring.gens(), strict=True))
        self._ratios: dict[Node, tuple[Any, Any]] = {}
        self._needs: dict[Node, set[Node]] = {}
        for u in self.symbols:
            ratio = self._step(u)
            is_atom = ratio is None or len(ratio[0]) + len(ratio[1]) > _MOST_TERMS
            self._ratios[u] = (self._gens[u], self._one) if ratio is None or is_atom else ratio
            needs = {u} if is_atom else set().union(*(self._needs[arg] for arg in u.args))
            self._needs[u] = needs | ({0 / u.args[1]} if u.op == "div" and not is_atom else set())
        self.above, self.below = self._ratios[node]
        self.needs = [u for u in self._needs[node] if u.args]
        """The node is undefined wherever one of these is, even if that has cancelled."""
        for root in reversed(self.symbols):
            if root.op == "sqrt":
                self._reduce(self._gens[root] ** 2, *self._ratios[root.args[0]])

    def _step(self, u: Node) -> tuple[Any, Any] | None:
        if u.scalar is not None and (u.scalar == 0 or 1e-30 < abs(u.scalar) < 1e30):
            return self._one * fmpq(*u.scalar.as_integer_ratio()), self._one
        if u.shape or not u.args:
            return None
        (a, b), (c, d) = self._ratios[u.args[0]], self._ratios[u.args[-1]]
        match u.op:
            case "add" | "sub":
                c = c if u.op == "add" else -c
                return (a + c, b) if b == d else (a * d + c * b, b * d)
            case "neg":
                return -a, b
            case "mul":
                return a * c, b * d
            case "div" if not u.args[1].varies and c != 0:
                return a * d, b * c
            case "power" if u.detail <= 4:
                return a**u.detail, b**u.detail
        return None

    def _reduce(self, square: Any, above: Any, below: Any) -> None:
        while (parts := divmod(self.above, square))[0] != 0 and len(self.above) < 16 * _MOST_TERMS:
            self.above, self.below = parts[0] * above + parts[1] * below, self.below * below

    def about(self, corner: Sequence[int], steps: Sequence[float], powers: Sequence[int]) -> Any:
        """`above`, with each variable u written as corner + step t^power."""
        gens = list(self.ring.gens())
        for axis, (start, step, power) in enumerate(zip(corner, steps, powers, strict=True)):
            gens[axis] = start + fmpq(*float(step).as_integer_ratio()) * gens[axis] ** power
        return self.above.compose(*gens)

    def as_node(self, above: Any, values: Sequence[Node]) -> Node:
        """`above / below` as a product of its factors, with these values for the `symbols`."""

        def written(polynomial: Any) -> Node:
            terms = (
                reduce(mul, [v ** int(n) for v, n in zip(values, powers, strict=True) if n], scale)
                for powers, coefficient in polynomial.terms()
                for scale in [_number(coefficient)]
            )
            return reduce(add, terms, ZERO)

        common, scale, products = above.gcd(self.below), fmpq(1), []
        for sign, polynomial in ((1, above / common), (-1, self.below / common)):
            content, factors = polynomial.factor()
            scaled = [(p / lead, lead, int(n)) for p, n in factors for lead in p.coeffs()[-1:]]
            scale *= math.prod((lead**n for _, lead, n in scaled), start=content) ** sign
            products.append(reduce(mul, [written(p) ** n for p, _, n in scaled], ONE))
        return _number(scale) / products[1] * products[0]


def where_defined(needs: Sequence[Node], node: Node) -> Node:
    return reduce(lambda rest, u: select(apply("undefined", u), np.nan, rest), needs, node)


Terms = dict[tuple[int, ...], Node]
"""The coefficient of each product of variables, which are listed in order."""


def _collected(pairs: Sequence[tuple[tuple[int, ...], Node]]) -> Terms:
    terms: Terms = {}
    for key, coefficient in pairs:
        terms[key] = terms.get(key, ZERO) + coefficient
    return terms


def _times(u: Terms, v: Terms) -> list[tuple[tuple[int, ...], Node]]:
    return [(tuple(sorted(i + j)), a * b) for i, a in u.items() for j, b in v.items()]


def _quadratic(node: Node, known: dict[Node, Terms | None]) -> Terms | None:
    if not node.varies or node.op == "variable":
        return {(node.detail,): ONE} if node.varies else {(): node}
    args = [terms for arg in node.args if (terms := known[arg]) is not None]
    if len(args) < len(node.args):
        return None
    u, v = args[0], args[-1]
    match node.op:
        case "add" | "sub":
            pairs = [*u.items(), *((k, c if node.op == "add" else -c) for k, c in v.items())]
        case "neg":
            pairs = [(key, -c) for key, c in u.items()]
        case "mul" | "power" if node.detail in (None, 2):
            pairs = _times(u, v)
        case "div" if not node.args[1].varies:
            pairs = [(key, c / node.args[1]) for key, c in u.items()]
        case _:
            return None
    return _collected(pairs) if all(len(key) <= 2 for key, _ in pairs) else None


def _as_squares(terms: Terms, order: Sequence[int]) -> Node:
    """A t^2 + B t + C = A (t + B / 2A)^2 + (C - B^2 / 4A), for each variable in turn."""

    def written(terms: Terms) -> Node:
        return reduce(add, [reduce(mul, map(variable, k), c) for k, c in terms.items()], ZERO)

    squares = ZERO
    for axis in order:
        if (a := terms.get((axis, axis))) is None:
            continue
        b = {
            tuple(n for n in key if n != axis): c * 0.5
            for key, c in terms.items()
            if key.count(axis) == 1
        }
        squares = squares + a * (variable(axis) + written({k: c / a for k, c in b.items()})) ** 2
        rest = [(key, c) for key, c in terms.items() if axis not in key]
        terms = _collected([*rest, *((key, -c / a) for key, c in _times(b, b))])
    return squares + written(terms)


@lru_cache(maxsize=64)
def with_squares_completed(output: Node, last: int) -> Node:
    """Quadratics that mix variables as sums of squares, one of which holds only the `last`.

    It equals the output wherever it is defined.
    """
    known: dict[Node, Terms | None] = {}

    def change(old: Node, new: Node) -> Node:
        terms = known[old] = _quadratic(old, known)
        if old.op not in ("add", "sub") or not any(len(set(key)) > 1 for key in terms or ()):
            return new
        axes = {axis for key in terms or () for axis in key}
        return graph.broadcast(_as_squares(terms or {}, [*sorted(axes - {last}), last]), old.shape)

    return graph.rewrite([output], change)[0]
