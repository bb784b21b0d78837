"""The engine that records the prover, and the call that runs the record."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from batchquad.backends.machine import assembler
from batchquad.backends.machine.interpreter import from_words
from batchquad.backends.machine.namespace import Namespace
from batchquad.backends.machine.recorded import BOOL, INT, Recorded, kind_of
from batchquad.backends.machine.tape import Buffer, Live, View, dense
from batchquad.kernel.engine import Engine
from batchquad.result import Array

T = TypeVar("T")


def is_subnormal(values: Array) -> Array:
    """Read from the bits, since comparisons too take a subnormal for zero."""
    info = np.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, f"uint{info.bits}") << 1
    return (bits != 0) & (bits < (1 << (info.nmant + 1)))


class RecordingEngine(Engine):
    """Shapes are fixed as in JAX, but as in NumPy no work is done on rows that are not picked."""

    name, compiled = "jax", True

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.xp = Namespace(self.dtype)
        self.tape = self.xp.tape

    def elementwise(self, function: Callable[..., Array], *arrays: Any) -> Array:
        return self.xp.call(function, [*map(self.array, arrays)], self.dtype)

    def everywhere(self, condition: Array) -> bool:
        known = self.xp.asarray(condition).constant
        return known is not None and bool(known.all())

    def flushes(self, values: Array) -> Array:
        values = self.array(values)
        if (known := values.constant) is not None:
            return self.xp.asarray((known != 0) & (abs(known) < self.tiny)).spread([values])
        return self.xp.call(is_subnormal, [values], BOOL)

    def _variables(self, leaves: list[Recorded]) -> list[Recorded]:
        """Copies of a loop's state. Those as long as some live rows get a count of their own."""
        lengths = {x.shape[-1] for x in leaves if x.view.live}
        variables = []
        for x in leaves:
            view, live = self.tape.copy(x.view), x.view.live
            if live or (x.ndim and x.shape[-1] in lengths):
                axis = live.axis if live else -1
                count = self.tape.copy(self._count(x, axis)).buffer
                view = view._replace(live=Live(axis, frozenset([count])))
            variables.append(x.like(view))
        return variables

    def _count(self, x: Recorded, axis: int) -> View:
        live = x.view.live
        return self.tape.count(live) if live else self.xp.asarray(x.shape[axis]).view

    def _moves(self, variable: Recorded, value: Any) -> list[tuple[View, View]]:
        """The copies that give a variable its next value."""
        value, target = self.xp.asarray(value), variable.view
        if value.dtype.kind == "f" and variable.dtype.kind != "f":
            raise NotImplementedError("a loop's variable changes its kind")
        value = value.astype(variable.dtype).broadcast(variable.shape)
        if value.view.live and value.view.live.axis != (target.live and target.live.axis):
            raise NotImplementedError("a loop's variable gains live rows")
        moves = [(target, value.view)]
        if target.live:
            moves.append((self.tape.count(target.live), self._count(value, target.live.axis)))
        return moves

    def loop(self, again: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        tape, (leaves, structure) = self.tape, jax.tree.flatten(state)
        variables = self._variables([*map(self.xp.asarray, leaves)])
        counts = [tape.count(x.view.live).buffer for x in variables if x.view.live]
        buffers = [*(x.view.buffer for x in variables), *counts]
        state = jax.tree.unflatten(structure, variables)
        with tape.loop(buffers) as test:
            test(self.xp.asarray(again(state), BOOL).view)
            pairs = zip(variables, jax.tree.leaves(step(state)), strict=True)
            moves = [move for pair in pairs for move in self._moves(*pair)]
            moves = [(u, v) for u, v in moves if (u.buffer, *u[1:4]) != (v.buffer.home, *v[1:4])]
            # Whatever lies in a variable that changes is set aside before any does.
            changing = {target.buffer for target, _ in moves}
            moves = [(u, tape.copy(v) if v.buffer.home in changing else v) for u, v in moves]
            for buffer in buffers:
                buffer.replaced = False
            for target, source in sorted(moves, key=lambda move: move[0].buffer in counts):
                tape.assign(target, source)
        return state

    def pick(self, mask: Array, most: int) -> tuple[Array, Array]:
        xp = self.xp
        ranks = xp.cumsum(mask)
        places = self.tape.fresh((max(most, 2),))  # An axis of length 1 would broadcast.
        start = View(places.buffer, 0, (), ())
        beyond = xp.where(mask & (ranks <= most), ranks - 1, -1).view
        xp.accumulate("set", start, xp.arange(len(mask)), beyond, start)
        sums = Recorded(xp, View(ranks.view.buffer, 0, (len(mask) + 1,), (1,)), INT)
        count = xp.minimum(sums[Recorded(xp, self._count(mask, -1), INT)], most)
        rows = xp.with_live(Recorded(xp, places, INT), count)
        return rows, xp.ones_like(rows, BOOL)

    def _own(self, x: Recorded) -> View:
        """`x` in a buffer that may be changed: its own, if it is a variable of this very loop."""
        view = x.view
        buffer, is_whole = (
            view.buffer,
            x.size == view.buffer.size and view.strides == dense(x.shape),
        )
        scope = buffer.home.scope
        if not is_whole or scope is None or scope is not self.tape.scope or buffer.replaced:
            return self.tape.copy(view)
        buffer.replaced, successor = True, Buffer(buffer.size)
        successor.home = buffer.home
        return view._replace(buffer=successor)

    def _scatter(self, name: str, target: View, x: Recorded, places: Recorded) -> None:
        """Into `target[..., places]`, leaving out the places that are not in it."""
        inside = self.xp.where(places < target.shape[-1], places, -1)
        rows = View(target.buffer, 0, (*target.shape[:-1], 1), (*target.strides[:-1], 0))
        self.xp.accumulate(name, rows, x, inside.view, rows)

    def put(self, target: Array, places: Array, values: Array, valid: Array) -> Array:
        target = self.xp.asarray(target)
        values, places = self.xp.asarray(values, target.dtype), self.xp.where(valid, places, -1)
        if target.view.buffer is values.view.buffer:
            values = values.like(self.tape.copy(values.view))
        view = self._own(target)
        self._scatter("set", view, values, places)
        return target.like(view)

    def fold(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        values = self.xp.asarray(values)
        key = kind, values.view, groups.view, count
        if key not in self.tape.known:
            view = self.tape.copy(self.xp.zeros((*values.shape[:-1], count), values.dtype).view)
            self._scatter("add" if kind == "sum" else "maximum", view, values, groups)
            self.tape.known[key] = view
        return values.like(self.tape.known[key])

    def where_needed(self, mask: Array, function: Callable[[Any], T], otherwise: T) -> T:
        xp = self.xp
        if self.everywhere(~mask):
            return otherwise
        rows, valid = self.pick(mask, len(mask))
        full = [x.spread([x, mask]) for x in map(xp.asarray, otherwise)]  # type: ignore[call-overload]

        def merged(state: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
            pairs = zip(state[1], function(rows), strict=True)  # type: ignore[call-overload]
            return False, [self.put(old, rows, new, valid) for old, new in pairs]

        start = Recorded(xp, self._count(rows, -1), INT) > 0, full
        return tuple(self.loop(lambda state: state[0], merged, start)[1])  # type: ignore[return-value]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A tape is many small objects that all stay alive. Scanning them would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def interpreted(dtype: np.dtype, function: Callable[[Engine, Any], T], arrays: Any) -> T:
    """`function(engine, arrays)` as JAX arrays. It raises NotImplementedError if it cannot be."""
    m = RecordingEngine(dtype)
    with np.errstate(all="ignore"):
        arrays = jax.tree.map(lambda x: m.xp.asarray(jnp.asarray(x)), arrays)
        leaves, structure = jax.tree.flatten(function(m, arrays))
    results = [*map(m.xp.asarray, leaves)]
    if any(x.view.live for x in results):
        raise NotImplementedError("a result has live rows")
    outputs = [m.tape.copy(x.view) for x in results]
    words = assembler.execute(m.tape.entries, m.tape.zero, outputs, m.xp.word)
    found = [
        from_words(x, kind_of(u.dtype)).astype(jax.dtypes.canonicalize_dtype(u.dtype))
        for x, u in zip(words, results, strict=True)
    ]
    return jax.tree.unflatten(structure, found)
