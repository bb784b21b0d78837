"""Where an integrand can jump: at the zeros of its switches.

A switch is a function of x that changes sign where a branch changes, such as x - c in
`where(x > c, ...)`. Kinks (abs, max) are not switches, but their derivatives have them.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from batchquad.tracing.program import Program, Step
from batchquad.tracing.run import prune, run
from batchquad.tracing.from_jax.traced import Traced

_STEPWISE = frozenset({"floor", "ceil", "round", "sign", "search", "lookup"})
_CLIPPING = _STEPWISE | {"select", "max", "min", "abs", "interp", "convert"}
_SATURATING = frozenset({"atan", "tanh", "logistic", "erf", "erfc", "max", "min"})


class Switches(NamedTuple):
    values: Traced
    """All the switches, as one vector."""
    moving: tuple[bool, ...]
    """Which of them depend on the operands in question."""
    flat: tuple[bool, ...]
    """Which may be zero on a whole stretch, and so change a branch without changing sign."""
    hidden: bool
    """Some that move cannot be bounded."""


class _Facts(NamedTuple):
    moves: bool
    """The value depends on the operands in question."""
    continuous: bool
    """It changes with x other than by jumps."""
    clipped: bool


class _Switch(NamedTuple):
    inputs: tuple[int, ...]
    function: Callable[..., Any]
    shape: tuple[int, ...]


def _facts(program: Program, operands: frozenset[int]) -> list[_Facts]:
    facts = [_Facts(False, True, False)]
    facts += [_Facts(place in operands, False, False) for place in range(program.operands)]
    for step in program.steps:
        inputs = [facts[n] for n in step.inputs]
        passes = step.dtype != bool and step.name not in _STEPWISE
        facts.append(
            _Facts(
                any(u.moves for u in inputs),
                passes and any(u.continuous for u in inputs),
                step.varies and (step.name in _CLIPPING or any(u.clipped for u in inputs)),
            )
        )
    return facts


def _at_repeated_knots(u: Any, knots: Any) -> Any:
    repeated = jnp.diff(knots) <= np.spacing(np.finfo(knots.dtype).eps)
    return jnp.where(repeated, u[..., None] - knots[1:], 1)


def _switch_of(step: Step, saturated: bool, shapes: list[tuple[int, ...]]) -> _Switch | None:
    inputs, shape = step.inputs, step.shape
    match step.name:
        case "lt" | "le":
            return _Switch(inputs, jnp.subtract, shape)
        case "sign" | "atan2":
            return _Switch(inputs[:1], jnp.asarray, shape)
        case "floor" | "ceil" | "round":
            wave = jnp.cos if step.name == "round" else jnp.sin
            return _Switch(inputs, lambda u: wave(math.pi * u), shape)
        case "search":
            return _Switch(inputs, lambda table, u: u[..., None] - table, shape + shapes[inputs[0]])
        case "interp":
            return _Switch(inputs[:2], _at_repeated_knots, (*shape, shapes[inputs[1]][0] - 1))
        case "div" if saturated:  # As in atan(1 / (x - c)).
            return _Switch(inputs[1:], jnp.asarray, shape)
        case "integer_pow" if saturated and step.detail < 0:
            return _Switch(inputs, jnp.asarray, shape)
    return None


def _switches(program: Program, traced: Traced) -> Iterator[_Switch]:
    shapes = [(), *(kind.shape for kind in traced.operands), *(s.shape for s in program.steps)]
    saturated: set[int] = set()
    for number, step in reversed(list(enumerate(program.steps, 1 + program.operands))):
        if step.varies and (switch := _switch_of(step, number in saturated, shapes)):
            yield switch
        if step.name in _SATURATING or number in saturated:
            saturated.update(step.inputs)


def find_switches(traced: Traced, operands: frozenset[int]) -> Switches | None:
    """None if f has no jump that could move with these operands."""
    program, hidden_sources = traced.outline
    facts = _facts(program, operands)

    def any_input(switch: _Switch, fact: str) -> bool:
        return any(getattr(facts[n], fact) for n in switch.inputs)

    found = [s for s in _switches(program, traced) if any_input(s, "continuous")]
    hidden = any(facts[n].moves for n in hidden_sources)
    if not hidden and not any(any_input(switch, "moves") for switch in found):
        return None
    needed = prune(program, [n for switch in found for n in switch.inputs])

    def values(x: Any, *arrays: Any) -> Any:
        inputs = iter(run(needed, x, *arrays))
        parts = [
            jnp.broadcast_to(switch.function(*(next(inputs) for _ in switch.inputs)), switch.shape)
            for switch in found
        ]
        return jnp.concatenate([part.reshape(-1) for part in parts] or [x[None]])

    moving, flat = (
        tuple(any_input(s, fact) for s in found for _ in range(math.prod(s.shape))) or (False,)
        for fact in ("moves", "clipped")
    )
    vector = traced.derive(values)
    return Switches(vector, moving, flat, hidden or vector.program is None)
