"""From a tape to the interpreter's instructions and memory, and back to arrays."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.backends.machine import interpreter
from batchquad.backends.machine.interpreter import FIELDS, NARROW, SPARE, WIDE, Operation, Unit
from batchquad.backends.machine.tape import Buffer, Instruction, Mark, View
from batchquad.result import Array

_MOST_WORDS = 2**30

Entries = Sequence[Instruction | Mark]


def _buffers(entry: Instruction | Mark) -> list[Buffer]:
    if isinstance(entry, Mark):
        return [entry.flag.buffer.home] if entry.flag else []
    return [entry.columns, *[view.buffer.home for view in entry.views]]


def _needed(entries: Entries, outputs: Sequence[View]) -> list[tuple[Any, list[Buffer]]]:
    """The entries that the outputs or a loop's variables depend on, each with its buffers."""
    wanted, kept = {view.buffer.home for view in outputs}, []
    for entry in reversed(entries):
        target = None if isinstance(entry, Mark) else entry.views[0].buffer.home
        if target is None or target in wanted or target.scope is not None:
            buffers = _buffers(entry)
            wanted.update(buffers)
            kept.append((entry, buffers))
    return kept[::-1]


def _last_uses(entries: Sequence[tuple[Any, list[Buffer]]]) -> dict[Buffer, int]:
    """A buffer that a loop takes from outside is in use until that loop ends."""
    last: dict[Buffer, int] = {}
    loops: list[tuple[int, set[Buffer]]] = [(0, set())]
    first: dict[Buffer, int] = {}
    for place, (entry, buffers) in enumerate(entries):
        for buffer in buffers:
            first.setdefault(buffer, place)
            last[buffer] = place
        loops[-1][1].update(buffers)
        if isinstance(entry, Mark) and entry.kind == "start":
            loops.append((place, set()))
        elif isinstance(entry, Mark) and entry.kind == "end":
            start, used = loops.pop()
            outer = [buffer for buffer in used if first[buffer] < start]
            last.update(dict.fromkeys(outer, place))
            loops[-1][1].update(outer)
    return last


def _addresses(
    entries: Sequence[tuple[Any, list[Buffer]]], outputs: Sequence[View], width: int
) -> tuple[dict[Buffer, int], list[Buffer], int]:
    """Where each buffer lies; those that are given, which come first; and the words in all."""
    last = _last_uses(entries) | {view.buffer.home: len(entries) for view in outputs}
    given = [buffer for buffer in last if buffer.data is not None]
    given.sort(key=lambda buffer: not isinstance(buffer.data, np.ndarray))
    address, end = {}, SPARE + 1
    for buffer in given:
        address[buffer], end = end, end + buffer.size
    free: dict[int, list[int]] = defaultdict(list)
    for place, (_, buffers) in enumerate([*entries, (None, [u.buffer.home for u in outputs])]):
        for buffer in buffers:
            if buffer not in address:
                if free[buffer.size]:
                    address[buffer] = free[buffer.size].pop()
                else:  # A last block may reach beyond the buffer.
                    address[buffer] = end
                    end += buffer.size + width
        for buffer in buffers:
            if last[buffer] == place < len(entries) and buffer.data is None:
                free[buffer.size].append(address[buffer])
                last[buffer] = -1
    return address, given, end + width


def _code(
    entries: Sequence[tuple[Any, list[Buffer]]], address: dict[Buffer, int], zero: int
) -> tuple[np.ndarray, dict[Unit, dict[Operation, int]]]:
    """The instructions, and the number of each unit's operations."""
    numbers: dict[Unit, dict[Operation, int]] = defaultdict(dict)
    heads: list[list[int]] = []
    fields: list[tuple[int, ...]] = []
    loops: list[list[int]] = []

    def control(unit: Unit, target: int, flag: int) -> None:
        heads.append([unit, target, 0, zero, 0, flag, 0, 0])
        fields.append((0,) * 12)

    for entry, buffers in entries:
        if isinstance(entry, Instruction):
            unit, operation, sweep, _, views = entry
            number = numbers[unit].setdefault(operation, len(numbers[unit]))
            head = [unit, number, sweep.rows, *[address[buffer] for buffer in buffers]]
            for n, view in enumerate(views, 4):
                head[n] += view.offset
            heads += [head] * len(sweep.fields)
            fields += sweep.fields
        elif entry.kind == "start":
            loops.append([len(heads)])
        elif entry.kind == "test":
            loops[-1].append(len(heads))
            control(Unit.JUMP, 0, address[buffers[0]] + entry.flag.offset)
        else:
            start, test = loops.pop()
            control(Unit.JUMP, start, zero)
            heads[test][1] = len(heads)
    control(Unit.HALT, 0, zero)
    code, starts = np.empty((len(heads), FIELDS), np.int32), np.array(heads, np.int32)
    code[:, :4], code[:, 4:] = starts[:, :4], fields
    code[:, 4::3] += starts[:, 4:]
    return code.reshape(-1), numbers


def _host_words(values: np.ndarray, word: np.dtype) -> np.ndarray:
    return (values.view(f"i{values.itemsize}") if values.dtype.kind == "f" else values).astype(word)


def execute(entries: Entries, zero: View, outputs: Sequence[View], word: np.dtype) -> list[Array]:
    """The words of each output, which is in C order, once the tape has run."""
    kept = _needed(entries, outputs)
    lengths = [entry.sweep.columns for entry, _ in kept if isinstance(entry, Instruction)]
    width = WIDE if np.median(lengths) >= WIDE // 2 else NARROW
    address, given, size = _addresses(kept, [*outputs, zero], width)
    if size > _MOST_WORDS:
        raise NotImplementedError("more memory than can be addressed")
    code, numbers = _code(kept, address, address[zero.buffer])
    constants = [_host_words(u.data, word) for u in given if isinstance(u.data, np.ndarray)]
    parts = [np.concatenate([np.zeros(SPARE + 1, word), *constants])]
    parts += [interpreter.to_words(jnp.ravel(u.data), word) for u in given[len(constants) :]]
    front = lax.concatenate(parts, 0)
    memory = lax.dynamic_update_slice(jnp.zeros(size, word), front, (0,))
    memory = interpreter.run(code, memory, width, [*numbers[Unit.MAP]], [*numbers[Unit.SCATTER]])
    starts = (address[view.buffer.home] for view in outputs)
    return [
        memory[start : start + view.buffer.size].reshape(view.shape)
        for start, view in zip(starts, outputs, strict=True)
    ]
