"""Taylor coefficients as nodes, whose ranges can prove the sign of a derivative.

They are those of the branch that each step takes, so they mean something only where the node is
known to be analytic (docs/proofs.md, "A pair applied once").
"""

from collections.abc import Mapping, Sequence
from functools import reduce

from batchquad.kernel import derivative, evaluate
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.interval import INF, Interval
from batchquad.kernel.ranges import range_of
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, Shape, in_order


def _dot(left: Sequence[Node], right: Sequence[Node], shape: Shape) -> Node:
    """The sum of the products. A long one is a single step, which keeps compiled code short."""
    pairs = [pair for pair in zip(left, right, strict=True) if ZERO not in pair]
    if len(pairs) < 3:
        return reduce(Node.__add__, (u * v for u, v in pairs), ZERO)
    u, v = (graph.stack([graph.broadcast(pair[n], shape) for pair in pairs]) for n in (0, 1))
    return graph.total(u * v, [0])


class _Series:
    """Coefficients in s for each node, where the variable moves by `step` times s."""

    def __init__(self, variable: Node, step: Node, degree: int) -> None:
        self.found = {variable: [variable, step, *[ZERO] * degree]}
        self.partials: dict[Node, list[Node]] = {}

    def of(self, node: Node, degree: int) -> list[Node]:
        """Those from degree 0 to `degree`."""
        return self.found[node][: degree + 1] if node.varies else [node, *[ZERO] * degree]

    def extend(self, outputs: Sequence[Node], degree: int) -> None:
        """A function's coefficient needs those of its partial derivatives, a degree lower."""
        nodes = [u for u in in_order(outputs) if u.varies and len(self.found.get(u, ())) <= degree]
        if degree == 0:
            self.found |= {u: [u] for u in nodes}
            return
        for u in nodes:
            if (u.op in FUNCTIONS or u.op == "power") and u not in self.partials:
                pairs = zip(derivative._partials(u), u.args, strict=True)
                self.partials[u] = expanded(
                    [derivative._known(p, u.op) if arg.varies else ZERO for p, arg in pairs]
                )
        self.extend([*nodes, *(p for u in nodes for p in self.partials.get(u, ()))], degree - 1)
        for u in nodes:
            self.found[u].append(self._next(u, degree))

    def _next(self, w: Node, k: int) -> Node:
        args = [self.of(arg, k) for arg in w.args]
        u, v = args[0], args[-1]
        if w.op == "mul":
            return _dot(u, v[::-1], w.shape)
        if w.op == "div":  # From u = v w.
            rest = u[k] - _dot(v[1:], self.of(w, k - 1)[::-1], w.shape)
            return rest if rest is ZERO else rest / v[0]
        if w in self.partials:  # From w' = g'(u) u', summed over the arguments.
            slopes = [c if c is ZERO else j * c for u in args for j, c in enumerate(u[1:], 1)]
            partials = [c for p in self.partials[w] for c in self.of(p, k - 1)[::-1]]
            return _dot(slopes, partials, w.shape) / k
        tops = [u[k] for u in args]
        if w.op in derivative.STEPWISE or all(top is ZERO for top in tops):
            return ZERO
        return derivative._tangent(w, tops, ())  # Each branch of any other step is linear.


def coefficient(node: Node, variable: Node, step: Node, degree: int) -> Node:
    """The derivative of that degree, times step^degree / degree!.

    Raises Obstacle if a function on the way has no derivative in its record.
    """
    series = _Series(variable, step, degree)
    series.extend([node], degree)
    return graph.broadcast(series.of(node, degree)[-1], node.shape)


def enclose(m: Engine, node: Node, known: Mapping[Node, Bound]) -> Interval:
    """The range of a node, which is the whole line where it may be undefined."""
    bounds = dict(known)
    for step, finished in evaluate.steps([node], known):
        bounds[step] = range_of(m, step, [bounds[arg] for arg in step.args])
        for arg in finished:
            del bounds[arg]
    return iv.where(m, bounds[node].doubtful, Interval(-INF, INF), bounds[node].range)
