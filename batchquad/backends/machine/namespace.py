"""NumPy's functions, as far as the prover uses them, for recorded arrays."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from batchquad.backends.machine.interpreter import Operation, Unit
from batchquad.backends.machine.recorded import BOOL, INT, Recorded, Recorder, kind_of
from batchquad.backends.machine.tape import SET, Live, View, common, dense

Axes = int | Sequence[int] | None


def _mantissa(values: Any) -> Any:
    return jnp.frexp(values)[0]


def _exponent(values: Any) -> Any:
    return jnp.frexp(values)[1]


def _moved(array: np.ndarray, axes: tuple[Any, Any]) -> np.ndarray:
    return np.moveaxis(array, *axes)


def _shape(shape: Any) -> tuple[int, ...]:
    return tuple(map(int, shape)) if np.ndim(shape) else (int(shape),)


class Namespace(Recorder):
    inf, nan, int32 = np.inf, np.nan, np.int32

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name, None)
        is_elementwise = isinstance(found, np.ufunc) and found.nout == 1 and not found.signature
        if not is_elementwise and name not in ("where", "round"):
            raise NotImplementedError(name)
        return partial(self.apply, name)

    def asarray(self, x: Any, dtype: Any = None) -> Recorded:
        if isinstance(x, list | tuple) and any(isinstance(u, Recorded) for u in x):
            x = self.stack(x)
        return self.array(x, dtype)

    def astype(self, x: Any, dtype: Any) -> Recorded:
        return self.array(x, dtype)

    def clip(self, x: Any, lo: Any, hi: Any) -> Recorded:
        return self.minimum(self.maximum(x, lo), hi)

    def divmod(self, x: Recorded, y: Any) -> tuple[Recorded, Recorded]:
        return x // y, x - x // y * y

    def frexp(self, x: Recorded) -> tuple[Recorded, Recorded]:
        return self.call(_mantissa, [x], x.dtype), self.call(_exponent, [x], INT)

    def arange(self, *limits: int, dtype: Any = None) -> Recorded:
        return self.array(np.arange(*limits), dtype)

    def full(self, shape: Any, value: Any, dtype: Any = None) -> Recorded:
        return self.array(value, dtype).broadcast(_shape(shape))

    def zeros(self, shape: Any, dtype: Any = None) -> Recorded:
        return self.full(shape, 0.0, dtype)

    def ones(self, shape: Any, dtype: Any = None) -> Recorded:
        return self.full(shape, 1.0, dtype)

    def full_like(self, x: Any, value: Any, dtype: Any = None) -> Recorded:
        x = self.array(x)
        return self.array(value, dtype or x.dtype).spread([x])

    def zeros_like(self, x: Any, dtype: Any = None) -> Recorded:
        return self.full_like(x, 0, dtype)

    def ones_like(self, x: Any, dtype: Any = None) -> Recorded:
        return self.full_like(x, 1, dtype)

    def broadcast_to(self, x: Any, shape: Any) -> Recorded:
        return self.array(x).broadcast(_shape(shape))

    def broadcast_arrays(self, *arrays: Any) -> list[Recorded]:
        recorded = [*map(self.array, arrays)]
        return [x.spread(recorded) for x in recorded]

    def reshape(self, x: Any, shape: Any) -> Recorded:
        return self.array(x).reshape(shape)

    def moveaxis(self, x: Any, source: Any, destination: Any) -> Recorded:
        return self.array(x).changed(_moved, (source, destination))

    def expand_dims(self, x: Any, axis: Any) -> Recorded:
        return self.array(x).changed(np.expand_dims, axis)

    def concat(self, arrays: Sequence[Any], axis: int = 0) -> Recorded:
        dtype = self._promoted(tuple(arrays), False)
        parts = [self.moveaxis(self.array(x, dtype), axis, 0) for x in arrays]
        live = common([x.view.live for x in parts])
        if live and live.axis == -parts[0].ndim:
            raise NotImplementedError("live rows are joined to others")
        if all(x.constant is not None for x in parts):
            shape = np.broadcast_shapes(*(x.constant.shape[1:] for x in parts))
            known = [np.broadcast_to(x.constant, (len(x), *shape)) for x in parts]
            joined = self.array(np.concatenate(known), dtype)
            joined = joined.broadcast((len(joined), *parts[0].shape[1:]))
            return self.moveaxis(joined.like(joined.view._replace(live=live)), 0, axis)
        target, start = self.tape.fresh((sum(map(len, parts)), *parts[0].shape[1:]), live), 0
        for x in parts:
            place = View(target.buffer, start, x.shape, dense(x.shape))
            self.tape.assign(place, x.view._replace(live=live))
            start += x.size
        return self.moveaxis(Recorded(self, target, dtype), 0, axis)

    concatenate = concat

    def stack(self, arrays: Sequence[Any], axis: int = 0) -> Recorded:
        return self.concat([self.expand_dims(x, axis) for x in arrays], axis)

    def split(self, x: Recorded, count: int, axis: int = 0) -> list[Recorded]:
        x = self.moveaxis(x, axis, 0)
        each = len(x) // count
        return [self.moveaxis(x[n * each : (n + 1) * each], 0, axis) for n in range(count)]

    def tile(self, x: Any, count: int) -> Recorded:
        return self.concat([x] * count, axis=-1)

    def repeat(self, x: Any, count: int, axis: int | None = None) -> Recorded:
        x = self.reshape(x, -1) if axis is None else self.moveaxis(x, axis, 0)
        repeated = x[:, None].broadcast((len(x), count, *x.shape[1:]))
        return self.moveaxis(repeated.reshape(len(x) * count, *x.shape[1:]), 0, axis or 0)

    def roll(self, x: Recorded, shift: int, axis: int) -> Recorded:
        x = self.moveaxis(x, axis, -1)
        places, length = self.arange(x.shape[-1]), x.shape[-1]
        if (live := x.view.live) and live.axis == -1:
            places = places.like(places.view._replace(live=live))
            length = self.maximum(Recorded(self, self.tape.count(live), INT), 1)
        return self.moveaxis(x[..., (places - shift) % length], -1, axis)

    def take(self, x: Any, index: Any, axis: int | None = None) -> Recorded:
        x = self.reshape(x, -1) if axis is None else self.array(x)
        return x[(*[slice(None)] * ((axis or 0) % x.ndim), index)]

    def take_along_axis(self, x: Any, index: Any, axis: int) -> Recorded:
        x = self.array(x)
        key: list[Any] = [*np.indices(x.shape, sparse=True)]
        key[axis] = index
        if x.shape[axis] == 1:
            return x.spread([x, self.array(index)])
        live = x.view.live if x.view.live and x.view.live.axis != axis % x.ndim - x.ndim else None
        found = x[tuple(key)]
        return found.like(found.view._replace(live=common([found.view.live, live])))

    def searchsorted(self, table: Recorded, x: Any, side: str = "left") -> Recorded:
        count = self.zeros_like(x, INT)
        for bit in reversed(range(len(table).bit_length())):
            entry, further = table[count + (2**bit - 1)], count + 2**bit
            passed = (entry < x if side == "left" else entry <= x) | self.isnan(x)
            count = self.where(passed & (further <= len(table)), further, count)
        return count

    def accumulate(self, name: str, target: View, x: Recorded, beyond: View, before: View) -> None:
        """Entry by entry, that `beyond` the target = name(that `beyond` `before`, x)."""
        kind = kind_of(x.dtype)
        operation = SET if name == "set" else Operation(getattr(jnp, name), (kind, kind), kind)
        shape = np.broadcast_shapes(target.shape, x.shape, beyond.shape)
        live = common([x.view.live, beyond.live])
        self.tape.emit(Unit.SCATTER, operation, (target, x.view, beyond, before), shape, live)

    def cumsum(self, x: Recorded, axis: int = -1) -> Recorded:
        x = self.moveaxis(x.astype(INT) if x.dtype == BOOL else x, axis, -1)
        if x.view.live and x.view.live.axis != -1:
            raise NotImplementedError("running sums across live rows")
        sums = self.tape.fresh((*x.shape[:-1], x.shape[-1] + 1))
        firsts = sums._replace(shape=sums.shape[:-1], strides=sums.strides[:-1])
        self.accumulate("set", firsts, self.array(0, x.dtype), self.tape.zero, firsts)
        strides = (*sums.strides[:-1], int(x.shape[-1] > 1))
        after = View(sums.buffer, 1, x.shape, strides, x.view.live)
        self.accumulate("add", after, x, self.tape.zero, after._replace(offset=0))
        return self.moveaxis(x.like(after), -1, axis)

    def _along(self, name: str, x: Recorded, axis: int, initial: Any) -> Recorded:
        """Reduced along one axis, which is kept."""
        x = self.moveaxis(x, axis, 0)
        if x.view.live and x.view.live.axis == -x.ndim:
            target = self.tape.copy(self.full((1, *x.shape[1:]), initial, x.dtype).view)
            self.accumulate(name, target, x, self.tape.zero, target)
            x = x.like(target)
        elif not len(x):
            filled = self.full((1, *x.shape[1:]), initial, x.dtype)
            x = x.like(filled.view._replace(live=x.view.live))
        odd = []
        while len(x) > 1:
            half = len(x) // 2
            odd += [x[-1:]] * (len(x) % 2)
            x = self.apply(name, x[:half], x[half : 2 * half])
        for rest in odd:
            x = self.apply(name, x, rest)
        return self.moveaxis(x, 0, axis)

    def _reduced(self, name: str, x: Recorded, axis: Axes, keepdims: bool, start: Any) -> Recorded:
        axes = range(x.ndim) if axis is None else [n % x.ndim for n in np.ravel(axis).tolist()]
        live = x.view.live.axis + x.ndim if x.view.live else None
        for n in sorted(axes, key=lambda n: n == live):
            x = self._along(name, x, n, start)
        return x if keepdims else x.changed(np.squeeze, tuple(axes))

    def sum(self, x: Any, axis: Axes = None, keepdims: bool = False) -> Recorded:
        x = self.array(x)
        return self._reduced("add", x if x.dtype.kind == "f" else x.astype(INT), axis, keepdims, 0)

    def mean(self, x: Recorded, axis: int, keepdims: bool = False) -> Recorded:
        return self.sum(x, axis, keepdims) / self.sum(self.ones_like(x), axis, keepdims)

    def any(self, x: Any, axis: Axes = None, keepdims: bool = False) -> Recorded:
        return self._reduced("bitwise_or", self.array(x, BOOL), axis, keepdims, False)

    def all(self, x: Any, axis: Axes = None, keepdims: bool = False) -> Recorded:
        return self._reduced("bitwise_and", self.array(x, BOOL), axis, keepdims, True)

    def _extreme(
        self, name: str, x: Any, axis: Axes = None, keepdims: bool = False, initial: Any = None
    ) -> Recorded:
        x = self.array(x)
        least, most = {"f": (-math.inf, math.inf), "b": (False, True)}.get(x.dtype.kind) or (
            np.iinfo(x.dtype if x.dtype.itemsize < 4 else INT).min,
            np.iinfo(x.dtype if x.dtype.itemsize < 4 else INT).max,
        )
        found = self._reduced(name, x, axis, keepdims, least if name == "maximum" else most)
        return found if initial is None else self.apply(name, found, initial)

    def max(self, x: Any, axis: Axes = None, **options: Any) -> Recorded:
        return self._extreme("maximum", x, axis, **options)

    def min(self, x: Any, axis: Axes = None, **options: Any) -> Recorded:
        return self._extreme("minimum", x, axis, **options)

    def _places(self, x: Recorded) -> Recorded:
        return self.arange(len(x))[(slice(None), *[None] * (x.ndim - 1))]

    def argmax(self, x: Any, axis: int) -> Recorded:
        x = self.moveaxis(x, axis, 0)
        best = (x == self.max(x, 0)) | (x != x)
        return self.min(self.where(best, self._places(x), len(x) - 1), 0)

    def argmin(self, x: Recorded, axis: int) -> Recorded:
        return self.argmax(-x, axis)

    def argsort(self, x: Any, axis: int = -1, stable: bool = True) -> Recorded:
        """By comparing all pairs, since the axis is short. No entry may be NaN."""
        x = self.moveaxis(x, axis, 0)
        places = self._places(x)
        earlier = (x[:, None] < x) | ((x[:, None] == x) & (places[:, None] < places))
        order = self.sum((self.sum(earlier, 0)[:, None] == places) * places[:, None], 0)
        return self.moveaxis(order, 0, axis)

    def with_live(self, x: Recorded, count: Recorded) -> Recorded:
        """The first `count` entries along the last axis."""
        live = Live(-1, frozenset([self.tape.copy(count.view).buffer]))
        return x.like(x.view._replace(live=live))
