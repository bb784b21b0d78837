"""Two known roots divided out of a sum of powers of x (docs/proofs.md, "Roots")."""

from collections.abc import Iterable
from functools import reduce

from batchquad.kernel.roots import X
from batchquad.tracing.graph import ONE, ZERO, Node, in_order

_HIGHEST = 16
Powers = dict[int, Node]
"""The coefficient of each whole power of x, which may be negative."""


def _collected(terms: Iterable[tuple[int, Node]]) -> Powers:
    powers: Powers = {}
    for n, coefficient in terms:
        powers[n] = powers.get(n, ZERO) + coefficient
    return powers


def _product(u: Powers, v: Powers) -> Powers:
    return _collected((i + j, a * b) for i, a in u.items() for j, b in v.items())


def _step(node: Node, u: Powers, v: Powers) -> Powers | None:
    match node.op:
        case "add":
            return _collected([*u.items(), *v.items()])
        case "sub":
            return _collected([*u.items(), *((n, -c) for n, c in v.items())])
        case "neg":
            return {n: -c for n, c in u.items()}
        case "mul":
            return _product(u, v)
        case "div" if len(v) == 1:
            return {i - j: a / b for i, a in u.items() for j, b in v.items()}
        case "power" if 0 < node.detail <= _HIGHEST:
            return reduce(_product, [u] * node.detail)
    return None


def without_roots(u: Node, a: Node, b: Node) -> Node | None:
    """u / ((x - a) (x - b)), if u is a sum of powers of x that vanishes at two places a and b."""
    known: dict[Node, Powers] = {}
    for node in in_order([u]):
        if node is X or not node.varies:
            found: Powers | None = {1: ONE} if node is X else {0: node}
        else:
            found = _step(node, known[node.args[0]], known[node.args[-1]])
        if found is None or max(map(abs, found)) > _HIGHEST:
            return None
        known[node] = found
    lowest = min(0, *known[u])
    coefficients = [known[u].get(n, ZERO) for n in range(max(known[u]), lowest - 1, -1)]
    if len(coefficients) < 3:
        return None
    for root in a, b:  # Horner's scheme. Its last value is the remainder, which is 0 at a root.
        for n in range(1, len(coefficients) - 1):
            coefficients[n] = coefficients[n] + root * coefficients[n - 1]
        coefficients.pop()
    return reduce(lambda high, c: high * X + c, coefficients) / X**-lowest
