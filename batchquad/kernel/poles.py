"""A principal value as an ordinary integral and a closed form (docs/proofs.md, "Poles").

With w(x) = 1 / (1 + ((x - c) / s)^2), the integrand is (f(x) - f(c) w(x)) / (x - c), which has no
pole, plus f(c) w(x) / (x - c), whose antiderivative is f(c) log(w(x) (x - c)^2) / 2.
"""

import numpy as np

from batchquad.kernel.functions import expanded
from batchquad.kernel.roots import X
from batchquad.kernel.slopes import difference_quotient
from batchquad.tracing import graph
from batchquad.tracing.graph import Node, apply, select


def without_pole(f: Node, c: Node, a: Node, b: Node, inside: Node, endless: Node) -> Node:
    """An integrand whose integral from a to b is the principal value of that of f / (x - c).

    The flag `inside` says that c lies strictly between the limits, and `endless` that one of them
    is infinite. The closed form is spread over the range by a density whose integral is known.
    """
    (f,) = expanded([f])
    at_pole, distance = graph.substitute([f], {X: c})[0], X - c
    # On a finite range w is 1, and the density is even.
    finite = difference_quotient(f - at_pole, c)
    finite += at_pole * (apply("log", (b - c) / (c - a)) / (b - a))
    # Otherwise the density is w / s, whose integral is an arctangent.
    s = select(apply("eq", c, 0), 1, apply("abs", c))
    ends = [s / (limit - c) for limit in (a, b)]
    logarithm = (apply("log1p", ends[0] ** 2) - apply("log1p", ends[1] ** 2)) * 0.5
    angles = [apply("atan", end) for end in ends]
    turn = select(apply("lt", a, c), graph.PI, -graph.PI)
    density = logarithm / (turn + angles[0] - angles[1])
    weight = 1 / (1 + (distance / s) ** 2)
    infinite = difference_quotient(f - at_pole * weight, c) + at_pole * density / s * weight
    ordinary = select(apply("undefined", c), np.nan, f / distance)
    return expanded([select(inside, select(endless, infinite, finite), ordinary)])[0]
