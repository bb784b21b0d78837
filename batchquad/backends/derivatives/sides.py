"""The fall of a carrier at a solved root, from its limits on the two sides.

Where f is also singular at a jump, as a bump is at the edge of its guard, no range over a zone is
bounded. But as a function of the distance to the root, each side has an envelope.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from batchquad.backends.derivatives.formula import Rows, X, flat
from batchquad.backends.derivatives.switches import Switch
from batchquad.kernel import evaluate, growth
from batchquad.kernel import interval as iv
from batchquad.kernel.bound import Bound, given
from batchquad.kernel.continuity import has_no_steps
from batchquad.kernel.engine import Engine
from batchquad.kernel.envelope import Envelopes
from batchquad.kernel.functions import expanded
from batchquad.kernel.interval import Interval
from batchquad.kernel.ranges import EVERYTHING
from batchquad.kernel.roots import factored, find_roots, solve, unguarded
from batchquad.tracing import graph
from batchquad.tracing.graph import ZERO, Node, apply, in_order, select

_MOST_ROOTS = 4


class Sides(NamedTuple):
    """The first axis of each is that of the roots."""

    places: Node
    carriers: Node
    """[root, side, component], at the distance X before and after the root."""
    vanishing: Node
    """[root, switch]: 1 if the switch has no steps inside it, and its gap is 0 at that root."""


def _is_defined(u: Node) -> Node:
    return select(apply("undefined", u), 0, 1)


def _roots_of(switch: Switch) -> dict[Node, Node]:
    """Each under its formula without guards."""
    # A root of a select may be that of the branch that is not taken.
    chooses = any(u.op == "select" and u.varies for u in in_order([switch.gap]))
    is_plain = not (switch.step.shape or chooses) and has_no_steps(switch.gap)
    return {unguarded(s.root): s.root for s in solve(switch.gap, ZERO)} if is_plain else {}


def sides_of(
    output: Node, switches: Sequence[Switch], carrier_at: Callable[[Node], Node]
) -> Sides | None:
    """For the roots at which f both steps and is singular. `carrier_at` takes a root."""
    solved, t = [_roots_of(switch) for switch in switches], graph.variable(-2)
    steps = {
        r for switch, own in zip(switches, solved, strict=True) if not switch.is_pole for r in own
    }
    singular = (root.place for root in find_roots(*expanded([output])) if root.singular)
    places = {unguarded(r): r for r in singular if unguarded(r) in steps}
    rows = []
    for key, place in list(places.items())[:_MOST_ROOTS]:
        (carrier,) = expanded([carrier_at(place)])
        # Roots with one formula are one number, where they are defined.
        twins = [root.place for root in find_roots(carrier) if unguarded(root.place) is key]
        sides = []
        for distance in (-t, t):
            distances = {r: select(_is_defined(r), distance, np.nan) for r in twins}
            form = factored(carrier, distances, {r: _is_defined(r) for r in twins})
            sides += graph.substitute([flat([form])], {X: place + distance})
        vanishing = [
            graph.broadcast(_is_defined(own[key]) if key in own else ZERO, switch.step.shape)
            for switch, own in zip(switches, solved, strict=True)
        ]
        rows.append((place, *graph.substitute([graph.stack(sides)], {t: X}), flat(vanishing)))
    return Sides(*(graph.stack(column) for column in zip(*rows, strict=True))) if rows else None


def falls_at_roots(m: Engine, rows: Rows, carriers: Node) -> Interval:
    """The limit from the left less that from the right, as [root, component, member]."""
    (carriers,) = expanded([carriers])
    leaves = rows.enclosed(m, in_order([carriers]))

    def enclose(m: Engine, spans: list[Interval]) -> Interval:
        known: Mapping[Node, Bound] = {
            node: given(m, *span) for node, span in zip(leaves, spans, strict=True)
        }
        # A range for all distances up to this one holds the limit.
        reach = m.array([[m.tiny**0.5]])
        size = growth.of_size(m, iv.point(reach))._replace(p=m.array([[-1], [1]]))
        found = Envelopes(m, {**known, X: Bound(Interval(0 * reach, reach))}, {X: size})
        found.size(carriers)
        u = found.bounds[carriers]
        span = iv.where(m, u.doubtful, EVERYTHING, u.range)
        lo, hi = (evaluate.filled(m, m.array(end), carriers.shape, 2)[..., 0, :] for end in span)
        return iv.subtract(m, Interval(lo[:, 0], hi[:, 0]), Interval(lo[:, 1], hi[:, 1]))

    return m.routine(enclose, list(leaves.values()))
