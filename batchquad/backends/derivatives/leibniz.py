"""The derivative of an integral by operands: that of f's partial derivatives, plus its jumps.

Differentiating under the sign needs the partials to be dominated in a neighbourhood of the
parameters. So what is proven is their integral for all parameters in one; see docs/derivatives.md.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batchquad.backends.derivatives.boundary import code, from_components
from batchquad.backends.derivatives.formula import Formula, Rows, flat, for_pending
from batchquad.backends.derivatives.jumps import Jumps
from batchquad.backends.derivatives.partials import real_entries
from batchquad.backends.derivatives.switches import (
    Switches,
    find_switches,
    may_jump,
    steps_of_parameters,
)
from batchquad.backends.inputs import Batch
from batchquad.backends.integral import Integral, settled
from batchquad.backends.options import Options
from batchquad.kernel import interval as iv
from batchquad.kernel.engine import Engine
from batchquad.kernel.interval import INF, Interval
from batchquad.result import Array, Enclosure, Guarantee, Status

_DISTANCES = 96
"""How many distances from each end, evenly spaced in the logarithm, are searched for mass."""


class _Escapes(NamedTuple):
    pending: Array
    found: Array


@dataclass(frozen=True, eq=False)
class Derivative:
    """It has a last axis for the entries of the operands, in each order of differentiation."""

    traced: Formula
    """The partial derivatives of f."""
    options: Options
    moved: tuple[int, ...] = ()
    jumps: tuple[Jumps, ...] = ()
    branches: tuple[Formula, ...] = ()
    """Step functions of those operands alone, for all their values in a neighbourhood."""

    def by(self, places: tuple[int, ...]) -> "Derivative":
        """Returns its derivative by the operands at `places`."""
        f, partials = self.traced, self.traced.partials(places)
        jumps = [replace(jump, later=(*jump.later, places)) for jump in self.jumps]
        switches, branches = find_switches(f, places), list(self.branches)
        if self.options.ranges:
            _refuse_moving_jumps(f, switches)
        elif switches.moving or switches.hidden:
            jumps.append(Jumps(f, switches, places))
        for formula in f, partials:  # A kink of f is a step of its partials.
            if steps := steps_of_parameters(formula, places):
                branches.append(formula.with_output(flat(steps)))
        moved = tuple(sorted({*self.moved, *places}))
        followed = tuple(jump.followed() for jump in jumps)
        return Derivative(partials, self.options, moved, followed, tuple(branches))

    @cached_property
    def _integral(self) -> Integral:
        options = settled(self.options, self.traced.obstacle)
        formula = self.traced.nearby(self.moved) if options.check == "proof" else self.traced
        return Integral(formula, formula, options)

    @cached_property
    def key(self) -> Hashable:
        parts = *(jumps.key for jumps in self.jumps), *(steps.key for steps in self.branches)
        return self._integral.key, self.moved, parts

    @property
    def on_host(self) -> bool:
        formulas = self.traced, *(jump.formula for jump in self.jumps)
        return all(formula.program is not None for formula in formulas)

    @property
    def calls_jax(self) -> bool:
        formulas = self.traced, *self.branches, *(jump.formula for jump in self.jumps)
        return any(formula.calls_jax for formula in formulas)

    def compute(self, m: Engine, batch: Batch) -> tuple[Enclosure, None]:
        xp, goal, once = m.xp, batch.goal, self.options.is_once
        # The integral and the jumps may partly cancel.
        share = 8 if m.dtype.itemsize == 4 else xp.clip(goal.rtol / (1e4 * m.eps), 8, 256)
        finer = goal._replace(rtol=goal.rtol / share, atol=goal.atol / 2) if self.jumps else goal
        found, _ = self._integral.compute(m, batch._replace(goal=finer))
        a, b = (xp.broadcast_to(end, (batch.size,)) for end in (batch.a, batch.b))
        # Where the partials have no integral, nothing else needs to be looked for.
        lost = (found.status >= int(Status.NON_FINITE)).reshape(batch.size, -1).all(axis=1)
        lo, hi = (xp.where(lost, 0, end(a, b)) for end in (xp.minimum, xp.maximum))
        failed = doubtful = xp.zeros(batch.size, dtype=bool)
        if self.traced.program is not None and not once:
            suspect = (found.guarantee != int(Guarantee.PROVEN)).reshape(batch.size, -1).any(axis=1)
            suspect &= (hi - lo == INF) | (self._integral.check == "proof")
            if self.options.ranges:  # Only a proof shows that the partials are dominated.
                failed = (found.guarantee != int(Guarantee.PROVEN)).reshape(batch.size, -1).any(1)
            else:
                failed = self._escapes(m, Rows.of(m, self.traced, batch), lo, hi, suspect)
        for branch in self.branches:
            (steps,) = Rows.of(m, branch, batch).ranges(m, [branch.output], iv.point(lo[None]))
            doubtful = doubtful | xp.any(steps.lo != steps.hi, axis=(0, 1))
        if self.jumps:
            parts, on_limit = self._as_components(m, found), doubtful & False
            for jumps in self.jumps:
                falls = jumps.total(
                    m, Rows.of(m, jumps.formula, batch), lo, hi, len(parts.estimate)
                )
                span = Interval(falls.lo, falls.hi)
                if self.options.has_pole:  # These falls lack the factor 1 / (x - c).
                    failed = failed | xp.any(iv.magnitude(m, span) > 0, axis=0)
                span = iv.where(m, a > b, iv.negate(span), span)
                parts = _plus(m, parts, span, falls.proven)
                failed, doubtful = failed | falls.failed, doubtful | falls.left_out
                on_limit = on_limit | falls.on_limit
            found = from_components(m, parts, self.traced)
            met = found.error <= xp.maximum(goal.atol, goal.rtol * abs(found.estimate))
            doubtful = doubtful | (on_limit & ~met.reshape(batch.size, -1).all(axis=1))
            unmet = code(m, found.status == int(Status.OK), Status.ROUNDING_FLOOR, found.status)
            found = found if once else found._replace(status=code(m, met, Status.OK, unmet))
        failed, doubtful = (
            u.reshape(-1, *[1] * len(self.traced.shape)) for u in (failed, doubtful)
        )
        doubt = code(m, found.status == int(Status.OK), Status.ROUNDING_FLOOR, found.status)
        found = withheld(m, found, doubtful, doubt, found.estimate)
        status = xp.maximum(found.status, np.int8(Status.NON_FINITE))
        return withheld(m, found, failed, status, np.nan), None

    def _as_components(self, m: Engine, found: Enclosure) -> Enclosure:
        def rows(field: Array) -> Array:
            parts = real_entries(field)
            parts *= 2 if self.traced.is_complex and len(parts) == 1 else 1
            return m.xp.concat([part.reshape(len(part), -1).T for part in parts])

        return Enclosure(*map(rows, found))

    def _escapes(self, m: Engine, rows: Rows, a: Array, b: Array, suspect: Array) -> Array:
        """Whether samples show that the partials are not dominated near an end.

        Then, as a parameter approaches its value, they keep a mass where at that value is none.
        """
        xp, reach = m.xp, 0.45 * min(math.log(m.largest), 180)
        t = m.array(np.exp(np.linspace(-reach, reach, _DISTANCES))[:, None])
        leaves = [leaf for leaf in self.traced.moving(self.moved) if leaf in rows.leaves]

        def check(now: _Escapes, places: Array) -> _Escapes:
            block, lo, hi = rows.at(places), a[places], b[places]
            x = xp.concat([xp.where(lo > -INF, lo + t, -t), xp.where(hi < INF, hi - t, t)])
            x = xp.concat([x, xp.where(hi < INF, -t, lo + t)])
            more = {}
            for leaf in leaves:
                p = m.array(block.leaves[leaf])[..., None, :]
                steps = np.repeat([0, 1, 1 / 64], len(x))[:, None] * m.eps ** (1 / 3)
                more[leaf] = p + m.array(steps) * xp.where(p == 0, 1, abs(p))
            (values,) = block.values(m, [self.traced.output], xp.concat([x] * 3), more)
            masses = abs(values).reshape(-1, 3, *x.shape) * xp.concat([t] * 3)
            masses = xp.where((x > lo) & (x < hi) & (masses < INF), masses, 0)
            at = masses[:, :1]
            around = 100 * (at + xp.roll(at, 1, axis=2) + xp.roll(at, -1, axis=2))
            far, near = xp.moveaxis(xp.sum(xp.maximum(masses[:, 1:] - around, 0), axis=2), 1, 0)
            escapes = (near > 0.75 * far) & (far > m.eps**0.5 * xp.sum(at[:, 0], axis=1))
            return _Escapes(xp.zeros_like(now.pending), xp.any(escapes, axis=0))

        most = max(1, 2**10 // self.traced.widest)
        return for_pending(m, check, _Escapes(suspect, xp.zeros_like(suspect)), most).found


def _refuse_moving_jumps(f: Formula, switches: Switches) -> None:
    """With several variables, a jump that moves would add an integral along its surface."""
    steps = any(not switch.is_pole for switch in switches.moving)
    if switches.hidden or steps or (switches.moving and may_jump(f.output)):
        raise ValueError(
            "An integral over several variables cannot be differentiated by a parameter that "
            "moves a jump of f. Make that curve a limit in ranges, and add up the parts."
        )


def _plus(m: Engine, u: Enclosure, v: Interval, proven: Array) -> Enclosure:
    """An enclosure of real components, plus a number in `v`."""
    xp, middle = m.xp, 0.5 * v.lo + 0.5 * v.hi
    estimate, is_zero = u.estimate + middle, (v.lo == 0) & (v.hi == 0)
    # Half of the width reaches both ends of v, and 2 epsilons cover the two roundings.
    error = u.error + 0.5 * (v.hi - v.lo) + 2 * m.eps * (abs(estimate) + abs(middle))
    span = iv.where(
        m, is_zero, Interval(u.lower, u.upper), iv.add(m, Interval(u.lower, u.upper), v)
    )
    span = iv.where(m, proven, span, Interval(-INF, INF))
    guarantee = code(m, proven, u.guarantee, Guarantee.ESTIMATED)
    error = xp.where(is_zero, u.error, iv.above(m, error))
    return Enclosure(estimate, *span, error, guarantee, u.status, u.evaluations)


def withheld(
    m: Engine, found: Enclosure, where: Array, status: Array, estimate: Array
) -> Enclosure:
    """Returns the enclosure with no bounds, and this status and estimate, `where` it is told."""
    infinity = complex(INF, INF) if found.upper.dtype.kind == "c" else INF
    estimated = np.int8(Guarantee.ESTIMATED)
    none = Enclosure(estimate, -infinity, infinity, INF, estimated, status, found.evaluations)
    return Enclosure(*(m.xp.where(where, new, old) for new, old in zip(none, found, strict=True)))
