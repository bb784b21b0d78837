"""One XLA loop that carries out a table of instructions on a flat memory of words.

Each instruction is one operation, stored before the next begins. So nothing is reassociated, fused
into a multiply-add, or computed twice.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from batchquad.result import Array

NARROW, WIDE = 4, 64
"""Entries in a block. LLVM unrolls the first, and vectorises none much shorter than the second."""
FIELDS = 16
"""An instruction is its unit, its operation, a count of rows, and the address of a count of
columns; then for its target and each of three operands an address, a row step and a column step."""
SPARE = 0
"""The address of a word that may be overwritten."""


class Unit(IntEnum):
    MAP = 0
    """target = operation(a, b, c). Column steps are 0 or 1, and whole blocks are written."""
    SCATTER = 1
    """What lies b words beyond the target = operation(that beyond c, a), unless b < 0."""
    JUMP = 2
    """To the instruction whose number stands in place of the operation, if a is 0."""
    HALT = 3


class Operation(NamedTuple):
    function: Callable[..., Array]
    kinds: tuple[str, ...]
    """Of its arguments: "float32", "float64", or "int" for whole numbers and truth values."""
    result: str = "int"


GATHER = Operation(lambda a, b: NotImplemented, ("int", "int"))
"""What lies b words beyond a, whose column step may be any."""


def to_words(values: Array, word: np.dtype) -> Array:
    if values.dtype.kind == "f":
        values = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.convert_element_type(values, word)


def from_words(words: Array, kind: str) -> Array:
    if kind == "int":
        return words
    bits = lax.convert_element_type(words, kind.replace("float", "int"))
    return lax.bitcast_convert_type(bits, kind)


def _read(memory: Array, address: Array, count: int = 1) -> Array:
    return lax.dynamic_slice(memory, (address,), (count,), allow_negative_indices=False)


def _number(memory: Array, address: Array) -> Array:
    return lax.convert_element_type(lax.squeeze(_read(memory, address), (0,)), np.int32)


def _write(memory: Array, address: Array, words: Array) -> Array:
    return lax.dynamic_update_slice(memory, words, (address,), allow_negative_indices=False)


def _block(memory: Array, width: int, address: Array, length: Array) -> Array:
    """The first entry stands in for those from `length` on."""
    first = lax.broadcast_in_dim(_read(memory, address), (width,), (0,))
    inside = lax.iota(memory.dtype, width) < lax.convert_element_type(length, memory.dtype)
    return lax.select(inside, _read(memory, address, width), first)


def _perform(operation: Operation, width: int, memory: Array, left: Array, *operands: Any) -> Array:
    """One block of a result, `left` columns before the end. Operands are (address, step)."""
    if operation is GATHER:
        (start, step), (index, index_step), _ = operands
        beyond = _block(memory, width, index, index_step * left).astype(np.int32)
        return memory.at[start + step * lax.iota(np.int32, width) + beyond].get(
            mode="clip", wrap_negative_indices=False
        )
    values = [
        from_words(_block(memory, width, at, step * left) if width > 1 else _read(memory, at), kind)
        for (at, step), kind in zip(operands, operation.kinds, strict=False)
    ]
    kind = memory.dtype if operation.result == "int" else operation.result
    return to_words(lax.convert_element_type(operation.function(*values), kind), memory.dtype)


def _map(branches: Sequence[Any], memory: Array, op: Array, *at: Any) -> Array:
    (target, *addresses), steps, left = at
    block = lax.switch(op, branches, memory, left, *zip(addresses, steps[1:], strict=True))
    return _write(memory, target, block)


def _scatter(branches: Sequence[Any], memory: Array, op: Array, *at: Any) -> Array:
    target, a, b, c = at[0]
    beyond = _number(memory, b)
    word = lax.switch(op, branches, memory, None, (c + beyond, None), (a, None))
    return _write(memory, lax.select(beyond < 0, np.int32(SPARE), target + beyond), word)


def _sweep(act: Callable[..., Array], width: int, code: Array, at: Array, memory: Array) -> Any:
    """Carries out one instruction, `width` columns at a time."""
    op, rows, length, *fields = (_number(code, at + n) for n in range(1, FIELDS))
    columns, steps = _number(memory, length), fields[2::3]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, column, memory = state
        places = [fields[n] + row * fields[n + 1] + column * fields[n + 2] for n in (0, 3, 6, 9)]
        memory = act(memory, op, places, steps, columns - column)
        more = column + width < columns
        return lax.select(more, row, row + 1), lax.select(more, column + width, zero), memory

    zero = np.int32(0)
    start = lax.select(columns > 0, zero, rows), zero, memory
    return at + FIELDS, lax.while_loop(lambda state: state[0] < rows, step, start)[2]


def _jump(code: Array, at: Array, memory: Array) -> tuple[Array, Array]:
    taken = _number(memory, _number(code, at + 7)) == 0
    return lax.select(taken, _number(code, at + 1) * FIELDS, at + FIELDS), memory


def run(
    code: Array,
    memory: Array,
    width: int,
    maps: Sequence[Operation],
    scatters: Sequence[Operation],
) -> Array:
    """The memory after the instructions, in which operations are numbered as in the two lists."""
    units: dict[Unit, Callable[..., tuple[Array, Array]]] = {}
    if maps:
        branches = [partial(_perform, op, width) for op in maps]
        units[Unit.MAP] = partial(_sweep, partial(_map, branches), width)
    if scatters:
        branches = [partial(_perform, op, 1) for op in scatters]
        units[Unit.SCATTER] = partial(_sweep, partial(_scatter, branches), 1)
    units[Unit.JUMP] = _jump

    @jax.jit
    def interpret(code: Array, memory: Array) -> Array:
        def each_unit(state: Any) -> Any:
            # A branch that changed the memory would copy it, where a loop works in place.
            for unit, act in units.items():
                state = lax.while_loop(
                    lambda state, unit=unit: _number(code, state[0]) == int(unit),  # type: ignore[misc]
                    lambda state, act=act: act(code, *state),  # type: ignore[misc]
                    state,
                )
            return state

        def goes_on(state: Any) -> Array:
            return _number(code, state[0]) != int(Unit.HALT)

        return lax.while_loop(goes_on, each_unit, (np.int32(0), memory))[1]

    # XLA would move a constant into the call, and aborts on the parameter that this leaves unused.
    code, memory = lax.optimization_barrier((code, memory))
    # With this mark XLA emits the call as one native function, as it does for small loops by
    # itself. Without it the results are the same, but each step goes through XLA's scheduler.
    return set_xla_metadata(interpret(code, memory), xla_cpu_small_call="true", inlineable="false")
