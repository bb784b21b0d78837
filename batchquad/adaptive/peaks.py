"""Narrow peaks that move through a batch. As an edge, a peak stays at t = 0 for a whole cell."""

from collections.abc import Mapping

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.engine import Engine
from batchquad.kernel.roots import Root, X, solve
from batchquad.result import Array
from batchquad.tracing.graph import ZERO, Node, in_order

_TRIED = 64
_MOST_PEAKS = 4


def moving_peaks(host: Engine, output: Node, values: Mapping[Node, Array]) -> list[Root]:
    """The zeros of squares in f, about which it changes much over a small part of their travel.

    `values` are the operands, as [*shape, member].
    """
    squares = [u for u in in_order([output]) if u.op == "power" and u.detail == 2 and u.varies]
    places = dict.fromkeys(s[0].root for u in squares if len(s := solve(u, ZERO)) == 1)
    few = {
        node: host.array(x[..., None, :: max(x.shape[-1] // _TRIED, 1)])
        for node, x in values.items()
    }
    peaks = []
    for place in places:
        (centre,) = evaluate.evaluate(host, [place], few, 2)
        if travel := np.ptp(centre):
            x = centre + travel / 16 * host.array([[-1], [1e-3], [1]])
            logs = np.log(abs(evaluate.run(host, [output], few | {X: x}, 2)[0]))
            bend = abs(logs[:, 0] - 2 * logs[:, 1] + logs[:, 2])
            peaks += [Root(place, False, False)] if np.mean(bend > 2) > 0.1 else []
    return peaks[:_MOST_PEAKS]
