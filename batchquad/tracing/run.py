"""Running a program, and cutting one down."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from batchquad.tracing.from_jax.keys import Key
from batchquad.tracing.program import Program, Step


def run(
    program: Program, x: Any, *operands: Any, after: Callable[[Any], Any] | None = None
) -> list[Any]:
    """The program's outputs, in plain JAX. `after` is applied to each step's float result."""
    if len(operands) != program.operands:
        raise TypeError(f"the program takes {program.operands} operands, not {len(operands)}")
    values = [x, *operands]
    for step in program.steps:
        result = step.apply(*(values[n] for n in step.inputs))
        if after is not None and jnp.issubdtype(step.dtype, jnp.floating):
            result = after(result)
        values.append(result)
    return [values[n] for n in program.outputs]


def prune(program: Program, outputs: Sequence[int]) -> Program:
    """The program that gives these values, with only the steps they need, numbered anew."""
    first = 1 + program.operands
    needed = set(outputs)
    for number, step in reversed(list(enumerate(program.steps, first))):
        if number in needed:
            needed.update(step.inputs)
    renumbered = {n: n for n in range(first)}
    steps: list[Step] = []
    for number, step in enumerate(program.steps, first):
        if number in needed:
            renumbered[number] = first + len(steps)
            steps.append(replace(step, inputs=tuple(renumbered[n] for n in step.inputs)))
    key = Key(program.key, tuple(outputs))
    return Program(program.operands, tuple(steps), tuple(renumbered[n] for n in outputs), key)


def split(program: Program) -> tuple[Program, Program]:
    """The steps that do not depend on x, and the rest, whose operands are the first's outputs."""
    first = 1 + program.operands
    varying = {n: step for n, step in enumerate(program.steps, first) if step.varies}
    used = {*program.outputs, *(n for step in varying.values() for n in step.inputs)}
    handed = sorted(used - {0, *varying})
    number = {old: new for new, old in enumerate([0, *handed, *varying])}
    steps = tuple(replace(s, inputs=tuple(number[n] for n in s.inputs)) for s in varying.values())
    outputs = tuple(number[n] for n in program.outputs)
    return prune(program, handed), Program(len(handed), steps, outputs, Key(program.key, "in x"))


def depends_on(program: Program, operands: Sequence[bool]) -> list[bool]:
    """For each value, whether any of the flagged operands goes into it."""
    flags = [False, *operands]
    for step in program.steps:
        flags.append(any(flags[n] for n in step.inputs))
    return flags
