"""Arrays whose operations are put on a tape: arithmetic, casts, views and indexing."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.backends.machine.interpreter import Operation
from batchquad.backends.machine.tape import COPY, Buffer, Live, Shape, Tape, View, common, dense
from batchquad.kernel.interval import whole_power

BOOL, INT = np.dtype(bool), np.dtype(np.int32)
_TESTS = {"less", "less_equal", "equal", "not_equal", "isnan", "isinf", "isfinite"}
_TESTS |= {"greater", "greater_equal", "signbit", "logical_and", "logical_or", "logical_not"}
_KEEP_KIND = {"add", "subtract", "multiply", "negative", "abs", "sign", "minimum", "maximum"}
_KEEP_KIND |= {"floor_divide", "remainder", "bitwise_and", "bitwise_or", "bitwise_xor", "where"}
_EXACT = _TESTS | _KEEP_KIND | {"divide", "sqrt", "floor", "fmin", "fmax"}
"""NumPy gives the same results as XLA, unless a subnormal number is involved."""


@lru_cache(maxsize=64)
def kind_of(dtype: np.dtype) -> str:
    return dtype.name if dtype.kind == "f" else "int"


def _position(index: Any, length: Any, stride: Any) -> Any:
    return jnp.clip(jnp.where(index < 0, index + length, index), 0, length - 1) * stride


@lru_cache(maxsize=4096)
def _viewed(shape: Shape, strides: Shape, change: Callable[..., Any], how: Any) -> tuple[Any, ...]:
    """The offset, shape and strides after NumPy has changed a view. No entry is read."""
    before = np.lib.stride_tricks.as_strided(np.empty(1, np.int8), shape, strides)
    after = change(before, how)
    steps = tuple(s if n > 1 else 0 for s, n in zip(after.strides, after.shape, strict=True))
    return after.ctypes.data - before.ctypes.data if after.size else 0, after.shape, steps


def _indexed(array: np.ndarray, key: tuple[Any, ...]) -> np.ndarray:
    return array[(*(slice(*k) if isinstance(k, tuple) else k for k in key), ...)]


class Recorder:
    """Makes recorded arrays. Floats from outside take the working dtype, unless JAX holds them."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.tape = dtype, Tape(Operation(jnp.minimum, ("int", "int")))
        self._constants: dict[Any, Recorded] = {}
        self.word = np.dtype(f"i{dtype.itemsize}")
        """Wide enough for every number that has been met."""

    def _holds(self, dtype: np.dtype) -> None:
        if dtype.kind not in "bi" and dtype not in (np.float32, np.float64):
            raise NotImplementedError(f"an array of {dtype}")
        if dtype.itemsize > self.word.itemsize:
            if jax.dtypes.canonicalize_dtype(dtype) != dtype:
                raise NotImplementedError(f"JAX has no {dtype} now")
            self.word = np.dtype(np.int64)

    def array(self, values: Any, dtype: Any = None) -> "Recorded":
        if isinstance(values, jax.Array):
            if id(values) not in self._constants:
                self._holds(values.dtype)
                view = View(Buffer(values.size, values), 0, values.shape, dense(values.shape))
                self._constants[id(values)] = Recorded(self, view, values.dtype)
            values = self._constants[id(values)]
        if isinstance(values, Recorded):
            return values if dtype is None else values.astype(dtype)
        values = np.asarray(values, dtype)
        if dtype is None and values.dtype.kind == "f":
            values = values.astype(self.dtype)
        elif values.dtype.kind == "i" and (values == values.astype(INT)).all():
            values = values if values.itemsize < 4 else values.astype(INT)
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._constants:
            self._holds(values.dtype)
            if values.size > 1 and key[2] == key[2][: values.itemsize] * values.size:
                return self.array(values.flat[0], values.dtype).broadcast(values.shape)
            view = View(Buffer(values.size, values.flatten()), 0, values.shape, dense(values.shape))
            self._constants[key] = Recorded(self, view, values.dtype)
        return self._constants[key]

    def _promoted(self, operands: tuple[Any, ...], to_float: bool) -> np.dtype:
        found = BOOL
        for x in operands:
            own = (x if type(x) is Recorded else self.array(x)).dtype
            if own != found:
                floats = [u for u in (own, found) if u.kind == "f"]
                found = max(floats or (own, found), key=lambda u: (u != BOOL, u.itemsize))
        return self.dtype if to_float and found.kind != "f" else found

    def apply(self, name: str, *operands: Any) -> "Recorded":
        """NumPy's elementwise function of this name, as `jax.numpy` computes it."""
        key = name, *[(x.view, x.dtype) if type(x) is Recorded else _key(x) for x in operands]
        if (found := self.tape.known.get(key)) is None:
            found = self.tape.known[key] = self._apply(name, operands)
        return found

    def _apply(self, name: str, operands: tuple[Any, ...]) -> "Recorded":
        first = name == "where"
        dtype = self._promoted(operands[first:], name not in _KEEP_KIND and name not in _TESTS)
        args = [self.array(x, BOOL if first and not n else dtype) for n, x in enumerate(operands)]
        name = "maximum" if name == "add" and dtype == BOOL else name
        result = BOOL if name in _TESTS else dtype
        values = [x.constant for x in args]
        if name in _EXACT and all(x is not None for x in values):
            folded = np.asarray(getattr(np, name)(*values), result)
            if not any(map(_has_subnormal, (folded, *values))):
                return self.array(folded, result).spread(args)
        if (chosen := _decided(name, args, values)) is not None:
            return chosen.spread(args)
        return self.call(getattr(jnp, name), args, result)

    def call(self, function: Any, args: list["Recorded"], dtype: np.dtype) -> "Recorded":
        """An elementwise JAX function, to which whole numbers and truth values come as words."""
        if len(args) > 3:
            raise NotImplementedError("a function of more than three arguments")
        if dtype.kind == "f":
            self._holds(dtype)
        operation = Operation(function, tuple([kind_of(x.dtype) for x in args]), kind_of(dtype))
        return Recorded(self, self.tape.map(operation, tuple([x.view for x in args])), dtype)


def _key(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return id(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    return type(value), repr(value)


def _has_subnormal(values: Any) -> bool:
    if values.dtype.kind != "f":
        return False
    return bool(((abs(values) < np.finfo(values.dtype).tiny) & (values != 0)).any())


def _decided(name: str, args: list["Recorded"], values: list[Any]) -> "Recorded | None":
    """The operand that is the result, if a constant truth value settles it."""
    if name == "where":
        if values[0] is not None and values[0].size == 1:
            return args[1] if values[0].all() else args[2]
        return args[1] if args[1].view == args[2].view else None
    if name in ("bitwise_and", "bitwise_or") and args[0].dtype == BOOL:
        for n, value in enumerate(values):
            if value is not None and value.size == 1:
                return args[n if value.all() == (name == "bitwise_or") else 1 - n]
    return None


def _operator(name: str, swapped: bool = False) -> Callable[..., "Recorded"]:
    if swapped:
        return lambda self, other: self.recorder.apply(name, other, self)
    return lambda self, *other: self.recorder.apply(name, self, *other)


def _both_ways(name: str) -> tuple[Callable[..., "Recorded"], Callable[..., "Recorded"]]:
    return _operator(name), _operator(name, swapped=True)


class Recorded:
    __array_ufunc__ = None
    __slots__ = ("dtype", "recorder", "view")

    def __init__(self, recorder: Recorder, view: View, dtype: np.dtype) -> None:
        self.recorder, self.view, self.dtype = recorder, view, dtype

    shape = property(lambda self: self.view.shape)
    ndim = property(lambda self: len(self.view.shape))
    size = property(lambda self: math.prod(self.view.shape))
    T = property(lambda self: self.changed(np.transpose, None))

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __mod__, __rmod__ = _both_ways("remainder")
    __and__, __rand__ = _both_ways("bitwise_and")
    __or__, __ror__ = _both_ways("bitwise_or")
    __xor__, __rxor__ = _both_ways("bitwise_xor")
    __lt__, __gt__ = _both_ways("less")
    __le__, __ge__ = _both_ways("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __neg__, __abs__, __rpow__ = _operator("negative"), _operator("abs"), _operator("pow", True)

    def __invert__(self) -> "Recorded":
        return self ^ (True if self.dtype == BOOL else -1)

    def __pow__(self, exponent: Any) -> "Recorded":
        if not isinstance(exponent, int) or not exponent:
            return self.recorder.apply("pow", self, exponent)
        return whole_power(self, exponent) if exponent > 0 else 1 / whole_power(self, -exponent)

    def __len__(self) -> int:
        return self.view.shape[0]

    def __iter__(self) -> Iterator["Recorded"]:
        return (self[n] for n in range(len(self)))

    def __bool__(self, *args: Any, **options: Any) -> Any:
        raise NotImplementedError("the values of a recorded array are not known yet")

    __array__ = __bool__

    def __getattr__(self, name: str) -> Any:
        raise (AttributeError if name.startswith("_") else NotImplementedError)(name)

    @property
    def constant(self) -> Any:
        """Its values if they are known, with length 1 along axes on which it is broadcast."""
        buffer, offset, shape, strides, _ = self.view
        if type(data := buffer.data) is not np.ndarray:
            return None
        shape = tuple([n if step or not n else 1 for n, step in zip(shape, strides, strict=True)])
        steps = [step * data.itemsize for step in strides]
        found = np.ndarray(shape, data.dtype, data, offset * data.itemsize, steps)
        return found.astype(self.dtype, copy=False)

    def like(self, view: View) -> "Recorded":
        return Recorded(self.recorder, view, self.dtype)

    def astype(self, dtype: Any) -> "Recorded":
        if (dtype := np.dtype(dtype)) == self.dtype:
            return self
        if dtype == BOOL:
            return self != 0
        if kind_of(dtype) == kind_of(self.dtype):
            return Recorded(self.recorder, self.view, dtype)
        if (values := self.constant) is not None and self.dtype.kind != "f":
            return self.recorder.array(values, dtype).spread([self])
        return self.recorder.call(COPY.function, [self], dtype)

    def broadcast(self, shape: Shape) -> "Recorded":
        if shape == self.view.shape:
            return self
        strides = _viewed(*self.view[2:4], np.broadcast_to, shape)[2]
        return self.like(self.view._replace(shape=shape, strides=strides))

    def spread(self, others: list["Recorded"]) -> "Recorded":
        """With the shape and live rows of an elementwise result from `others`."""
        wide = self.broadcast(np.broadcast_shapes(*(x.view.shape for x in others)))
        return self.like(wide.view._replace(live=common([x.view.live for x in others])))

    def changed(self, change: Callable[..., Any], how: Any) -> "Recorded":
        """The view that NumPy's `change(array, how)` makes. Live rows must stay whole."""
        buffer, start, shape, strides, live = self.view
        offset, *layout = _viewed(shape, strides, change, how)
        if live:
            marks = tuple(int(n - len(shape) == live.axis) for n in range(len(shape)))
            _, sizes, marks = _viewed(shape, marks, change, how)
            if 1 not in marks or sizes[marks.index(1)] != shape[live.axis]:
                raise NotImplementedError("a slice of the live rows")
            live = Live(marks.index(1) - len(marks), live.counts)
        return self.like(View(buffer, start + offset, layout[0], layout[1], live))

    def reshape(self, *shape: Any) -> "Recorded":
        tape, old, live = self.recorder.tape, self.view.shape, self.view.live
        shape = np.broadcast_to(0, old).reshape(*shape).shape
        if [n for n in shape if n != 1] == [n for n in old if n != 1]:
            return self.changed(np.reshape, shape)
        if live:
            before, length = math.prod(old[: live.axis]), old[live.axis]
            axes = [n for n, k in enumerate(shape) if k > 1 and math.prod(shape[:n]) == before]
            if not axes or shape[axes[0]] % length:
                raise NotImplementedError("live rows are merged with an axis before them")
            count = Recorded(self.recorder, tape.count(live), INT)
            each = shape[axes[0]] // length
            counts = live.counts if each == 1 else [(count * each).view.buffer]
            live = Live(axes[0] - len(shape), frozenset(counts))
        view = self.view if self.view.strides == dense(old) else tape.copy(self.view)
        return self.like(view._replace(shape=shape, strides=dense(shape), live=live))

    def __getitem__(self, key: Any) -> "Recorded":
        key = [*key] if isinstance(key, tuple) else [key]
        for n in [n for n, k in enumerate(key) if k is Ellipsis]:
            key[n : n + 1] = [slice(None)] * (self.ndim + 1 - sum(k is not None for k in key))
        if not all(k is None or isinstance(k, slice | int | np.integer) for k in key):
            return self._gathered(key)
        plain = (((k.start, k.stop, k.step) if isinstance(k, slice) else k) for k in key)
        return self.changed(_indexed, tuple(plain))

    def _gathered(self, key: list[Any]) -> "Recorded":
        """NumPy's advanced indexing. An index that is out of range is clipped, as in JAX."""
        recorder = self.recorder
        axes = [n for n, k in enumerate(key) if not (k is None or isinstance(k, slice))]
        whole = self[tuple(slice(None) if n in axes else k for n, k in enumerate(key))].view
        indices = [recorder.array(key[n]) for n in axes]
        if any(index.dtype.kind not in "iu" for index in indices):
            raise NotImplementedError("an index that is no whole number")
        beyond = None
        for n, index in zip(axes, indices, strict=True):
            length, stride = whole.shape[n], whole.strides[n]
            if (known := index.constant) is not None:
                known = np.clip(known.astype(np.int64) + length * (known < 0), 0, length - 1)
                step = recorder.array(known * stride)
            elif stride:
                step = recorder.call(
                    _position, [index, *map(recorder.array, (length, stride))], INT
                )
            else:
                continue
            beyond = step if beyond is None else beyond + step
        beyond = (recorder.array(0) if beyond is None else beyond).spread(indices)
        rest = [n for n in range(len(whole.shape)) if n not in axes]
        place = axes[0] if axes[-1] - axes[0] < len(axes) else 0
        order = [*rest[:place], *[None] * beyond.ndim, *rest[place:]]
        shape = tuple(1 if n is None else whole.shape[n] for n in order)
        strides = tuple(0 if n is None else whole.strides[n] for n in order)
        live = whole.live
        if live and (axis := live.axis + len(whole.shape)) in rest:
            live = Live(order.index(axis) - len(order), live.counts)
        else:
            live = None
        source = self.like(View(whole.buffer, whole.offset, shape, strides, live))
        beyond = beyond[(..., *[None] * (len(rest) - place))]
        if (known := beyond.constant) is not None and known.size == 1:
            moved = self.like(source.view._replace(offset=whole.offset + int(known.flat[0])))
            return moved.spread([source, beyond])
        return self.like(recorder.tape.gather(source.view, beyond.view))
