"""One XLA loop that carries out a table of instructions on a flat memory of words.

Each instruction is one operation, stored before the next begins. So nothing is reassociated, fused
into a multiply-add, or computed twice.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from batchquad.result import Array

NARROW, WIDE = 4, 128
"""Entries in a block. LLVM unrolls the first, and vectorises none much shorter than the second."""
_WIDE_FROM = 24
FIELDS = 16
"""An instruction is its unit, its operation, a count of rows, and the address of a count of
columns; then for its target and each of three operands an address, a row step and a column step."""
SPARE = 0
"""The address of a word that may be overwritten."""


class Unit(IntEnum):
    MAP = 0
    """target = operation(a, b, c). Column steps are 0 or 1, and whole blocks are written."""
    WIDE_MAP = 1
    """The same, chosen as it runs."""
    GATHER = 2
    """target = what lies b words beyond a."""
    SCATTER = 3
    """What lies b words beyond the target = operation(that beyond c, a), unless b < 0."""
    JUMP = 4
    """To the instruction whose number stands in place of the operation, if a is 0."""
    HALT = 5


class Operation(NamedTuple):
    function: Callable[..., Array]
    kinds: tuple[str, ...]
    """Of its arguments: "float32", "float64", or "int" for whole numbers and truth values."""


def to_words(values: Array, word: np.dtype) -> Array:
    if values.dtype.kind == "f":
        values = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.convert_element_type(values, word)


def from_words(words: Array, kind: str) -> Array:
    if kind == "int":
        return words
    bits = lax.convert_element_type(words, kind.replace("float", "int"))
    return lax.bitcast_convert_type(bits, kind)


def _perform(operation: Operation, *blocks: Array) -> Array:
    values = map(from_words, blocks, operation.kinds)
    return to_words(operation.function(*values), blocks[0].dtype)


def _read(memory: Array, address: Array, count: int = 1) -> Array:
    return lax.dynamic_slice(memory, (address,), (count,), allow_negative_indices=False)


def _number(memory: Array, address: Array) -> Array:
    return lax.convert_element_type(lax.squeeze(_read(memory, address), (0,)), np.int32)


def _write(memory: Array, address: Array, words: Array) -> Array:
    return lax.dynamic_update_slice(memory, words, (address,), allow_negative_indices=False)


def _map(branches: Sequence[Any], width: int, memory: Array, op: Array, *at: Any) -> Array:
    (target, *operands), steps, left = at
    blocks = []
    for address, step in zip(operands, steps[1:], strict=True):
        # The first entry stands in for those beyond the end, and for all if the step is 0.
        block, inside = _read(memory, address, width), lax.iota(np.int32, width) < step * left
        blocks.append(lax.select(inside, block, lax.broadcast(_first(memory, address), (width,))))
    return _write(memory, target, lax.switch(op, branches, *blocks))


def _first(memory: Array, address: Array) -> Array:
    return lax.squeeze(_read(memory, address), (0,))


def _gather(memory: Array, op: Array, *at: Any) -> Array:
    target, a, b, _ = at[0]
    return _write(memory, target, _read(memory, a + _number(memory, b)))


def _scatter(branches: Sequence[Any], memory: Array, op: Array, *at: Any) -> Array:
    target, a, b, c = at[0]
    beyond = _number(memory, b)
    word = lax.switch(op, branches, _read(memory, c + beyond), _read(memory, a))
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
    code: Array, memory: Array, maps: Sequence[Operation], scatters: Sequence[Operation]
) -> Array:
    """The memory after the instructions, in which operations are numbered as in the two lists."""
    by_map, by_scatter = ([partial(_perform, op) for op in ops] for ops in (maps, scatters))
    units: dict[Unit, Callable[..., tuple[Array, Array]]] = {
        Unit.GATHER: partial(_sweep, _gather, 1),
        Unit.JUMP: _jump,
    }
    if scatters:
        units[Unit.SCATTER] = partial(_sweep, partial(_scatter, by_scatter), 1)
    if maps:
        units[Unit.MAP] = partial(_sweep, partial(_map, by_map, NARROW), NARROW)
        units[Unit.WIDE_MAP] = partial(_sweep, partial(_map, by_map, WIDE), WIDE)

    @jax.jit
    def interpret(code: Array, memory: Array) -> Array:
        def fetch(at: Array, memory: Array) -> tuple[Array, Array, Array]:
            unit, columns = _number(code, at), _number(memory, _number(code, at + 3))
            wide = (unit == int(Unit.MAP)) & (columns >= _WIDE_FROM)
            return lax.select(wide, np.int32(Unit.WIDE_MAP), unit), at, memory

        def each_unit(state: Any) -> Any:
            # A branch would copy the memory, where a loop changes it in place.
            for unit, act in units.items():
                state = lax.while_loop(
                    lambda state, unit=unit: state[0] == int(unit),  # type: ignore[misc]
                    lambda state, act=act: fetch(*act(code, *state[1:])),  # type: ignore[misc]
                    state,
                )
            return state

        start = fetch(jnp.int32(0), memory)
        return lax.while_loop(lambda state: state[0] != int(Unit.HALT), each_unit, start)[2]

    # XLA would move a constant into the call, and aborts on the parameter that this leaves unused.
    code, memory = lax.optimization_barrier((code, memory))
    # With this mark XLA emits the call as one native function, as it does for small loops of its own
    # choosing. Without it the results are the same, but each step goes through its scheduler.
    return set_xla_metadata(interpret(code, memory), xla_cpu_small_call="true", inlineable="false")
