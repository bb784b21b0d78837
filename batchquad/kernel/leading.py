"""Forms for sums whose leading terms cancel along a tail (docs/proofs.md, "Leading terms").

Each node is written as its leading term plus a rest. Which term leads is a guess, on which only
tightness depends: the two add up to the node wherever all conditions hold and the rest is defined.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, lru_cache, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from batchquad.kernel.formulas import PRODUCTS
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.quotients import PREFIX as SERIES
from batchquad.tracing.graph import (
    ONE,
    PI,
    ZERO,
    Node,
    apply,
    broadcast,
    constant,
    in_order,
    select,
)

_DEEPEST = 32
_LIMITS = {"erf": (-1, 1), "erfc": (2, 0), "tanh": (-1, 1), "logistic": (0, 1), "expm1": (-1, 0)}
"""At minus and plus infinity, where the record has a `minus` for them; otherwise 0."""


class Atom(NamedTuple):
    """A positive node, and a guess at its growth: as an exponential, a power and a logarithm."""

    node: Node
    order: tuple[float, float, float]


class Split(NamedTuple):
    """coefficient * the product of the atoms' powers + rest. The coefficient may be `ZERO`."""

    coefficient: Node
    powers: Mapping[Atom, float]
    rest: Callable[[], Node]
    """Made only if it is needed."""
    needs: tuple[Callable[[], Node], ...] = ()
    """Truth values."""
    depth: int = 0
    cancels: bool = False
    """The node's arguments have leading terms, and it has none."""

    @property
    def term(self) -> Node:
        factors = (apply("pow", atom.node, n) for atom, n in self.powers.items())
        return ZERO if self.coefficient is ZERO else reduce(mul, factors, self.coefficient)

    @property
    def order(self) -> tuple[float, ...]:
        if self.coefficient is ZERO:
            return (-np.inf,)
        return tuple(sum(n * u.order[k] for u, n in self.powers.items()) for k in range(3))


_LEVEL = (0, 0, 0)


def _times(u: Node, v: Node) -> Node:
    return ZERO if ZERO in (u, v) else u * v


def _is_negative(c: Node) -> bool:
    """A guess, which takes parameters to be positive."""
    if c.op in ("mul", "div", "neg"):
        return bool((sum(map(_is_negative, c.args)) + (c.op == "neg")) % 2)
    return (c.scalar or 0) < 0


def _is_guard(u: Node) -> bool:
    return u.op == "select" and math.isnan(u.args[2].scalar or 0)


def _monomial(c: Node, depth: int = 8) -> tuple[Fraction, dict[Node, int]]:
    """A number, and the exponents of other factors. Finite nodes that agree in them are equal."""
    if c.scalar and math.isfinite(c.scalar):
        return Fraction(c.scalar), {}
    if depth and _is_guard(c):
        return _monomial(c.args[1], depth - 1)
    if not depth or c.op not in PRODUCTS or (c.detail or 1) > 8:
        return Fraction(1), {c: 1}
    number, powers = Fraction(-1 if c.op == "neg" else 1), Counter[Node]()
    for place, arg in enumerate(c.args):
        n, (own, factors) = (
            -1 if c.op == "div" and place else c.detail or 1,
            _monomial(arg, depth - 1),
        )
        number *= own**n
        powers.update({u: n * k for u, k in factors.items()})
    return number, {u: n for u, n in powers.items() if n}


def _unknown(node: Node) -> Split:
    return Split(ZERO, {}, lambda: node)


def _atom(node: Node, order: tuple[float, float, float], sign: Node = ONE) -> Split:
    return Split(sign, {Atom(node, order): 1}, lambda: ZERO, (lambda: apply("lt", 0, node),))


def _is_finite(c: Node) -> Node:
    return apply("lt", apply("abs", c), np.inf)


def _is_ordinary(c: Node) -> Callable[[], Node]:
    """Finite and not 0."""
    return lambda: select(apply("eq", c, 0), 0, _is_finite(c))


def _negative(u: Split) -> Split:
    return u._replace(coefficient=-u.coefficient, rest=lambda: -u.rest())


def _sum(u: Split, v: Split) -> Split:
    needs = u.needs + v.needs
    if u.powers != v.powers or ZERO in (u.coefficient, v.coefficient):
        u, v = (u, v) if u.order >= v.order else (v, u)
        return Split(u.coefficient, u.powers, lambda: u.rest() + (v.term + v.rest()), needs)
    c = u.coefficient + v.coefficient
    if _monomial(u.coefficient) == _monomial(-v.coefficient):
        c, needs = ZERO, (*needs, lambda: _is_finite(u.coefficient + v.coefficient))
    return Split(c, {} if c is ZERO else u.powers, lambda: u.rest() + v.rest(), needs)


def _product(op: str, u: Split, v: Split, second: Node) -> Split | None:
    """With the leading terms U and V, u v - U V = U (v - V) + (u - U) v; and likewise u / v."""
    if ZERO in (u.coefficient, v.coefficient):
        return None
    powers = dict(u.powers)
    for atom, n in v.powers.items():
        powers[atom] = powers.get(atom, 0) + (n if op == "mul" else -n)
    a, b = u.coefficient, v.coefficient
    c = ONE if op == "div" and _monomial(a) == _monomial(b) else apply(op, a, b)

    def rest() -> Node:
        if op == "mul":
            return _times(u.term, v.rest()) + _times(u.rest(), second)
        above = u.rest() - _times(found.term, v.rest())
        return above if above is ZERO else above / second

    needs = u.needs + v.needs + ((_is_ordinary(a), _is_ordinary(b)) if op == "div" else ())
    found = Split(c, {atom: n for atom, n in powers.items() if n}, rest, needs)
    return found if _are_short(found) and c is not ZERO else None


def _are_short(u: Split) -> bool:
    """Sums and products of such exponents are exact."""
    return all(abs(n) < 2**10 and float(n * 2**10).is_integer() for n in u.powers.values())


def _excess(u: Split) -> Node:
    """log(u / U), for the leading term U."""
    return ZERO if u.rest() is ZERO else apply("log1p", u.rest() / u.term)


def _power(u: Split, a: Node) -> Split | None:
    """u^a = U^a (1 + expm1(a log(u / U))), where u / U > 0 and U^a is defined."""
    if u.coefficient is ZERO:
        return None
    c = ONE if u.coefficient is ONE else apply("pow", u.coefficient, a)
    needs = (*u.needs, _is_ordinary(c), _is_ordinary(a))
    if c.op == "sqrt" and u.coefficient.op == "power" and u.coefficient.detail == 2:
        (base,) = u.coefficient.args
        c = -base if _is_negative(base) else base
        needs += (lambda: apply("lt", 0, c),)

    def rest() -> Node:
        return ZERO if u.rest() is ZERO else found.term * apply("expm1", a * _excess(u))

    found = Split(c, {atom: n * (a.scalar or np.pi) for atom, n in u.powers.items()}, rest, needs)
    if _are_short(found) and float((a.scalar or 0) * 2**10).is_integer():
        return found
    guess, powers = a.scalar or (-1 if _is_negative(a) else 1), {}
    for atom, n in u.powers.items():
        first, second, third = (guess * k for k in atom.order)
        powers[Atom(apply("pow", atom.node, a), (first, second, third))] = n
    found = found._replace(powers=powers)
    return found


def _logarithm(u: Split) -> Split | None:
    """log(c A^n) = log c + n log A, for a single atom A or none."""
    c = u.coefficient
    if c is ZERO or len(u.powers) > 1:
        return None
    found = Split(ZERO, {}, lambda: _excess(u), u.needs)
    if c is not ONE:
        found = _sum(found, _fixed(apply("log", c)))
    for atom, n in u.powers.items():
        log = _atom(apply("log", atom.node), (0, 0, 1), constant(n))
        found = _sum(found, log)
    return found


def _function(node: Node, u: Split) -> Split | None:
    (v,), g, grows = node.args, FUNCTIONS[node.op], u.order > _LEVEL
    rises = not _is_negative(u.coefficient)
    if node.op == "log":
        return _logarithm(u)
    if node.op == "log1p" and grows:
        return _logarithm(_sum(u, _fixed(ONE)))
    if node.op == "exp" and grows:
        return Split(ONE, {Atom(node, (1 if rises else -1, 0, 0)): 1}, lambda: ZERO)
    if node.op == "atan" and grows:  # atan v + atan(1 / v) is pi / 2 with the sign of v.
        sign = ONE if rises else -ONE
        needs = (lambda: apply("lt", 0, sign * v),)
        return Split(sign * (PI * 0.5), {}, lambda: -apply("atan", 1 / v), needs)
    level = _LIMITS.get(node.op, (0, 0))[rises] if grows else 1 if u.order < _LEVEL else 0
    if level in g.minus and (grows or node.op in ("exp", "cos", "cosh", "erfc")):
        return Split(constant(level), {}, lambda: g.minus[level](v))
    return None


def _fixed(c: Node) -> Split:
    return Split(c, {}, lambda: ZERO, () if c is ZERO else (lambda: _is_finite(c),))


def _step(node: Node, args: Sequence[Split], sign: Node) -> Split | None:
    """`sign` is a guess at that of x."""
    if node.op == "variable":
        return _atom(node, (0, 1, 0))
    u, v = args[0], args[-1]
    match node.op:
        case "mul" if {arg.op for arg in node.args} == {"variable", "select"}:  # A chart's step.
            return _atom(sign * node, (0, 1, 0), sign)
        case "add" | "offset":
            return _sum(u, v)
        case "sub":
            return _sum(u, _negative(v))
        case "neg":
            return _negative(u)
        case "abs":
            u, w = (
                (_negative(u), -node.args[0]) if _is_negative(u.coefficient) else (u, node.args[0])
            )
            return u._replace(needs=(*u.needs, lambda: apply("le", 0, w)))
        case "mul" | "div":
            return _product(node.op, u, v, node.args[1])
        case "power" | "sqrt":
            return _power(u, constant(node.detail or 0.5))
        case "pow":
            return None if node.args[1].varies else _power(u, node.args[1])
        case "select" if _is_guard(node):
            return args[1]._replace(needs=(*args[1].needs, lambda: node.args[0]))
        case "select":  # The forms for the neighbourhood of a root come first.
            return v._replace(needs=(*v.needs, lambda: select(node.args[0], 0, 1)))
    return _function(node, u) if node.op in FUNCTIONS and len(args) == 1 else None


def _add_splits(output: Node, sign: Node, splits: dict[Node, Split]) -> None:
    for node in (node for node in in_order([output]) if node.varies and node not in splits):
        args = [splits[arg] if arg.varies else _fixed(arg) for arg in node.args]
        depth = 1 + max((arg.depth for arg in args), default=0)
        if node.op.startswith(SERIES):  # Far out it is the quotient that was written.
            written = FUNCTIONS[node.op].forms(*node.args)[0]  # type: ignore[misc]
            _add_splits(written, sign, splits)
            splits[node] = splits[written] if written.varies else _unknown(node)
        elif depth < _DEEPEST and (u := _step(node, args, sign)):
            cancels = u.coefficient is ZERO and all(arg.coefficient is not ZERO for arg in args)
            needs = tuple(dict.fromkeys(u.needs))
            splits[node] = Split(u.coefficient, u.powers, cache(u.rest), needs, depth, cancels)
        else:
            splits[node] = _unknown(node)


@lru_cache(maxsize=64)
def forms_in(output: Node) -> dict[Node, list[Node]]:
    """Equal expressions for the sums and logarithms whose leading term vanishes far out."""
    forms: dict[Node, list[Node]] = {}
    for sign in (ONE, -ONE):
        splits: dict[Node, Split] = {}
        _add_splits(output, sign, splits)
        for node, u in splits.items():
            if u.cancels:
                needs = dict.fromkeys(need() for need in u.needs)
                form = reduce(lambda rest, holds: select(holds, rest, np.nan), needs, u.rest())
                forms.setdefault(node, []).extend(expanded([broadcast(form, node.shape)]))
    return forms
