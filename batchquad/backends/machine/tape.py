"""A record of array operations, as instructions on strided views of buffers."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from batchquad.backends.machine.interpreter import GATHER, Operation, Unit

Shape = tuple[int, ...]


class Buffer:
    """Words of memory. They are written once, unless they hold a variable of a loop."""

    __slots__ = ("data", "home", "replaced", "scope", "size")

    def __init__(self, size: int, data: Any = None) -> None:
        self.size = size
        self.data = data
        """A NumPy array for a constant, and a JAX array for an input."""
        self.home = self
        """An update in place gives a new buffer, which lies where this one does."""
        self.replaced = False
        self.scope: object = None
        """The loop whose variable it holds."""


class Live(NamedTuple):
    """Along one axis only the first entries exist. Their number is the least of some counts."""

    axis: int
    """Negative."""
    counts: frozenset[Buffer]


class View(NamedTuple):
    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape
    live: Live | None = None


class Sweep(NamedTuple):
    """Rows and columns that cover some views, if repeated from each of several starts."""

    rows: int
    columns: int
    fields: tuple[tuple[int, ...], ...]
    """For each repeat, the start, row step and column step of each view."""


class Instruction(NamedTuple):
    unit: Unit
    operation: Operation
    sweep: Sweep
    columns: Buffer
    views: Sequence[View]
    """The target, then the operands."""


class Mark(NamedTuple):
    """The "start", "test" or "end" of a loop. The test leaves it if the flag is 0."""

    kind: str
    flag: View | None = None


@lru_cache(maxsize=4096)
def dense(shape: Shape) -> Shape:
    """The strides of an array in C order."""
    return tuple(math.prod(shape[n + 1 :]) if size > 1 else 0 for n, size in enumerate(shape))


def _padded(strides: Shape, ndim: int) -> Shape:
    return (0,) * (ndim - len(strides)) + strides


@lru_cache(maxsize=8192)
def _sweep(shape: Shape, strides: tuple[Shape, ...], order: Shape, is_live: bool) -> Sweep:
    """Over the axes in `order`, of which neighbours are merged where all views allow."""
    axes: list[tuple[int, list[int]]] = []
    for axis in order:
        size, steps = shape[axis], [_padded(each, len(shape))[axis] for each in strides]
        adjoins = bool(axes) and axes[-1][1] == [size * step for step in steps]
        if adjoins and not (is_live and axis == order[-1]):
            size *= axes.pop()[0]
        axes.append((size, steps))
    *outer, (rows, down), (columns, across) = [(1, [0] * len(strides))] * 2 + axes
    fields = []
    for index in itertools.product(*(range(size) for size, _ in outer)):
        starts = [sum(i * u[1][n] for i, u in zip(index, outer, strict=True)) for n in range(4)]
        fields.append(tuple(itertools.chain(*zip(starts, down, across, strict=True))))
    return Sweep(rows, columns, tuple(fields))


class _Layout(NamedTuple):
    shape: Shape
    strides: Shape
    size: int
    order: Shape
    """The axes along which the result varies, with the columns last."""
    awkward: tuple[int, ...]
    """The operands whose column step is not 0 or 1."""


@lru_cache(maxsize=8192)
def _layout(operands: tuple[tuple[Shape, Shape], ...], live: int | None) -> _Layout:
    """Of an elementwise result. It is stored once along an axis on which no operand varies."""
    shape = np.broadcast_shapes(*(own for own, _ in operands))
    steps = list(zip(*(_padded(strides, len(shape)) for _, strides in operands), strict=True))
    axes = [n for n in range(len(shape)) if any(steps[n])]

    def merit(n: int) -> float:
        return math.inf if n - len(shape) == live else shape[n] / (1 if max(steps[n]) == 1 else 8)

    columns = max(reversed(axes), key=merit, default=None)
    order = (*(n for n in axes if n != columns), *([] if columns is None else [columns]))
    placed = dict(zip(order, dense(tuple(shape[n] for n in order)), strict=True))
    across = () if columns is None else steps[columns]
    awkward = tuple(n for n, step in enumerate(across) if step not in (0, 1))
    strides = tuple(placed.get(n, 0) for n in range(len(shape)))
    return _Layout(shape, strides, math.prod(shape[n] for n in order), order, awkward)


def common(lives: Sequence[Live | None]) -> Live | None:
    """Of an elementwise result."""
    found = None
    for live in lives:
        if found is None or live is None or live is found:
            found = found or live
        elif live.axis != found.axis:
            raise NotImplementedError("live rows along two axes")
        else:
            found = Live(live.axis, live.counts | found.counts)
    return found


COPY = Operation(lambda word: word, ("int",))
SET = Operation(lambda old, new: new, ("int", "int"))


class Tape:
    """`least` is the operation that gives the smaller of two whole numbers."""

    def __init__(self, least: Operation) -> None:
        self.entries: list[Instruction | Mark] = []
        self.known: dict[Any, Any] = {}
        """Results that are at hand, by how they were computed."""
        self.scope: object = None
        self._least = least
        self._numbers: dict[int, Buffer] = {}
        self.zero = View(self.number(0), 0, (), ())

    def number(self, value: int) -> Buffer:
        if value not in self._numbers:
            self._numbers[value] = Buffer(1, np.array([value]))
        return self._numbers[value]

    def count(self, live: Live) -> View:
        first, *rest = (View(buffer, 0, (), ()) for buffer in sorted(live.counts, key=id))
        for other in rest:
            first = self.map(self._least, (first, other))
        return first

    def fresh(self, shape: Shape, live: Live | None = None) -> View:
        return View(Buffer(math.prod(shape)), 0, shape, dense(shape), live)

    def emit(
        self,
        unit: Unit,
        operation: Operation,
        views: Sequence[View],
        shape: Shape,
        live: Live | None,
        order: Shape | None = None,
    ) -> None:
        """One operation over `shape`, to which the views broadcast."""
        if 0 in shape:
            return
        if any(view.buffer.replaced for view in views):
            raise NotImplementedError("an array is read after it has been updated in place")
        if order is None:
            lengths = [*shape]
            if live:
                lengths[live.axis] += max(shape)
            order = tuple(
                sorted((n for n, k in enumerate(shape) if k > 1), key=lengths.__getitem__)
            )
        views = (*views, *(self.zero,) * (4 - len(views)))
        is_live = bool(live and order and order[-1] - len(shape) == live.axis)
        sweep = _sweep(shape, tuple([view.strides for view in views]), order, is_live)
        columns = self.count(live).buffer if live and is_live else self.number(sweep.columns)
        self.entries.append(Instruction(unit, operation, sweep, columns, views))

    def map(self, operation: Operation, operands: tuple[View, ...]) -> View:
        """An elementwise result."""
        key = operation, operands
        if (found := self.known.get(key)) is None:
            live = common([view.live for view in operands])
            layout = _layout(tuple([view[2:4] for view in operands]), live and live.axis)
            views = [*operands]
            for n in layout.awkward:
                views[n] = self._with_columns(views[n], layout.order[-1] - len(layout.shape))
            found = View(Buffer(layout.size), 0, layout.shape, layout.strides, live)
            self.emit(Unit.MAP, operation, (found, *views), layout.shape, live, layout.order)
            self.known[key] = found
        return found

    def _with_columns(self, view: View, axis: int) -> View:
        """A copy whose entries are adjacent along one axis."""
        strides = [int(step != 0) * 2 for step in view.strides]
        strides[axis] = 1
        return self.gather(view, self.zero, _layout(((view.shape, tuple(strides)),), axis))

    def gather(self, source: View, beyond: View, layout: _Layout | None = None) -> View:
        """What lies so many words beyond each entry of `source`."""
        key = source, beyond, layout
        if (found := self.known.get(key)) is None:
            live = common([source.live, beyond.live])
            layout = layout or _layout((source[2:4], beyond[2:4]), live and live.axis)
            found = View(Buffer(layout.size), 0, layout.shape, layout.strides, live)
            self.emit(Unit.MAP, GATHER, (found, source, beyond), layout.shape, live, layout.order)
            self.known[key] = found
        return found

    def assign(self, target: View, source: View) -> None:
        """Copies into a view in C order. What follows it in its buffer may be overwritten."""
        shape, live = target.shape, source.live
        order = tuple(n for n, size in enumerate(shape) if size > 1)
        last = order[-1] - len(shape) if order else None
        if last is None or (live.axis == last if live else 8 * shape[last] >= max(shape)):
            is_plain = last is None or _padded(source.strides, len(shape))[last] in (0, 1)
            self.emit(Unit.MAP, COPY if is_plain else GATHER, (target, source), shape, live, order)
        else:
            self.emit(Unit.SCATTER, SET, (target, source), shape, live)

    def copy(self, source: View) -> View:
        target = self.fresh(source.shape, source.live)
        self.assign(target, source)
        return target

    @contextmanager
    def loop(self, variables: Sequence[Buffer]) -> Iterator[Callable[[View], None]]:
        """Records a loop's body, and yields the function that records its test."""
        outer = self.known, self.scope
        self.known, self.scope = dict(self.known), object()
        for buffer in variables:
            buffer.scope = self.scope
        self.entries.append(Mark("start"))
        yield lambda flag: self.entries.append(Mark("test", flag))
        self.entries.append(Mark("end"))
        self.known, self.scope = outer
