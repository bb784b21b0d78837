"""Complex values as pairs of reals.

The logarithm of a negative real takes the principal value, unless its imaginary part is a written
-0.0 (as in -z or conj(z)): the sign that IEEE products give a zero is not followed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax

from batchquad.tracing import reals
from batchquad.tracing.builder import Value


@dataclass(frozen=True, eq=False)
class Pair:
    """A complex value. A part that is known to be zero is the constant 0, and makes no steps."""

    real: Value
    imag: Value

    @property
    def varies(self) -> bool:
        return self.real.varies or self.imag.varies

    @property
    def is_real(self) -> bool:
        return self.imag.scalar == 0

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: "Pair") -> "Pair":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(_times(a, c) - _times(b, d), _times(a, d) + _times(b, c))

    def __truediv__(self, other: "Pair") -> "Pair":
        if other.is_real:
            return self._over(other.real)
        if other.real.scalar == 0:
            return _turn_back(self)._over(other.imag)
        return (self * _conjugate(other))._over(_norm(other))

    def _over(self, v: Value) -> "Pair":
        imag = self.imag if self.is_real else self.imag / v
        return Pair(
            self.real if self.real.scalar == 0 and not self.is_real else self.real / v, imag
        )


Number = Value | Pair


def as_pair(z: Number) -> Pair:
    return z if isinstance(z, Pair) else Pair(z, z.builder.constant(0))


def split(value: Value) -> Number:
    """The parts of an operand, a constant or a fixed step, if it is complex."""
    if getattr(value.dtype, "kind", "") != "c":
        return value
    builder, dtype = value.builder, np.finfo(value.dtype).dtype
    return Pair(
        builder.emit("move", [value], lax.real, value.shape, dtype, 1, "real"),
        builder.emit("move", [value], lax.imag, value.shape, dtype, 1, "imag"),
    )


def partwise(function: Callable[..., Value], numbers: Sequence[Number]) -> Number:
    """Applies a function that treats the real and the imaginary parts alike."""
    values = [z for z in numbers if isinstance(z, Value)]
    if len(values) == len(numbers):
        return function(*values)
    pairs = [as_pair(z) for z in numbers]
    return Pair(function(*(z.real for z in pairs)), function(*(z.imag for z in pairs)))


def _times(u: Value, v: Value) -> Value:
    return u.builder.constant(0) if 0 in (u.scalar, v.scalar) else u * v


def _join(real: Pair, imag: Pair) -> Pair:
    """Later JAX multiplies by a real part by part; a NaN in that factor shows in the other part."""

    def without_zero(part: Value, other: Value) -> Value:
        if part.name != "mul":
            return part
        factors = other.inputs if other.name in ("mul", "neg", "square") else ()
        for zero, factor in (part.inputs, part.inputs[::-1]):
            if zero.scalar == 0 and factor in (other, *factors):
                return zero
        return part

    first = without_zero(real.real, imag.real)
    return Pair(first, without_zero(imag.real, first))


def _of(name: str, u: Value) -> Value:
    """A real function, with its value at a known zero filled in."""
    if u.scalar == 0:
        return u.builder.constant(name in ("exp", "cos", "cosh"))
    return u.apply(name)


def _one(z: Pair) -> Pair:
    return as_pair(z.real.builder.constant(1))


def _turn(z: Pair) -> Pair:
    """i z."""
    return Pair(-z.imag, z.real)


def _turn_back(z: Pair) -> Pair:
    """z / i."""
    return Pair(z.imag, -z.real)


def _conjugate(z: Pair, **_: Any) -> Pair:
    return Pair(z.real, -z.imag)


def _norm(z: Pair) -> Value:
    return _times(z.real, z.real) + _times(z.imag, z.imag)


def _modulus(z: Pair) -> Value:
    if z.is_real or z.real.scalar == 0:
        return abs(z.real + z.imag)
    return _norm(z).apply("sqrt")


def _angle(z: Pair) -> Value:
    if not z.is_real:
        return z.imag.apply("atan2", z.real)
    pi = reals.pi(z.real)
    return (z.real < 0).where(-pi if np.signbit(z.imag.scalar) else pi, 0)


def _polar(modulus: Value, angle: Value) -> Pair:
    return Pair(_times(modulus, _of("cos", angle)), _times(modulus, _of("sin", angle)))


def _exp(z: Pair, **_: Any) -> Pair:
    return _polar(_of("exp", z.real), z.imag)


def _expm1(z: Pair, **_: Any) -> Pair:
    half = _of("sin", _times(z.imag, z.imag.builder.constant(0.5)))
    real = _times(_of("expm1", z.real), _of("cos", z.imag)) - _times(half, half) * 2
    return Pair(real, _exp(z).imag)


def _log(z: Pair, **_: Any) -> Pair:
    return Pair(_modulus(z).apply("log"), _angle(z))


def _log1p(z: Pair, **_: Any) -> Pair:
    return Pair((z.real * 2 + _norm(z)).apply("log1p") * 0.5, _angle(z + _one(z)))


def _sqrt(z: Pair, **_: Any) -> Pair:
    root = _modulus(z).apply("sqrt")
    if z.is_real:
        return Pair((z.real < 0).where(0, root), (z.real < 0).where(root, 0))
    return _polar(root, _angle(z) * 0.5)


def _sinh(z: Pair, **_: Any) -> Pair:
    a, b = z.real, z.imag
    return Pair(_times(_of("sinh", a), _of("cos", b)), _times(_of("cosh", a), _of("sin", b)))


def _cosh(z: Pair, **_: Any) -> Pair:
    a, b = z.real, z.imag
    return Pair(_times(_of("cosh", a), _of("cos", b)), _times(_of("sinh", a), _of("sin", b)))


def _tanh(z: Pair, **_: Any) -> Pair:
    # Written with tanh and 1 / cosh, so that a large real part does not give inf / inf.
    t, sin, cos = _of("tanh", z.real), _of("sin", z.imag), _of("cos", z.imag)
    imag = _times(sin, cos)
    imag = imag if z.is_real else imag / _of("cosh", z.real).apply("square")
    return Pair(t, imag) / as_pair(_norm(Pair(cos, _times(t, sin))))


def _integer_power(z: Pair, y: int) -> Pair:
    if y <= 0:
        return _one(z) / _integer_power(z, -y) if y else _one(z)
    if y == 1:
        return z
    half = _integer_power(z, y // 2)
    return half * half * z if y % 2 else half * half


def _power(z: Pair, w: Pair) -> Pair:
    if not w.is_real:
        return _exp(w * _log(z))
    exponent = w.real.builder.real(w.real)
    whole = reals.whole_exponent(exponent)
    if whole is not None:
        return _integer_power(z, whole)
    return _polar(reals.power(_modulus(z), exponent), _times(_angle(z), exponent))


def _equal(z: Pair, w: Pair) -> Value:
    return z.real.apply("eq", w.real) & z.imag.apply("eq", w.imag)


RULES: dict[str, Callable[..., Number]] = {
    "add": Pair.__add__,
    "add_any": Pair.__add__,
    "sub": Pair.__sub__,
    "mul": lambda z, w, **_: z * w,
    "div": Pair.__truediv__,
    "neg": Pair.__neg__,
    "square": lambda z: z * z,
    "complex": _join,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": _conjugate,
    "abs": _modulus,
    "eq": _equal,
    "ne": lambda z, w: z.real.apply("ne", w.real) | z.imag.apply("ne", w.imag),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "logistic": lambda z, **_: _one(z) / (_one(z) + _exp(-z)),
    "sqrt": _sqrt,
    "rsqrt": lambda z, **_: _one(z) / _sqrt(z),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z, **_: _turn_back(_sinh(_turn(z))),
    "cos": lambda z, **_: _cosh(_turn(z)),
    "tan": lambda z, **_: _turn_back(_tanh(_turn(z))),
    "integer_pow": _integer_power,
    "pow": _power,
    "polynomial": reals.horner,
    "sign": lambda z: z / as_pair(_modulus(z).apply("eq", 0).where(1, _modulus(z))),
}
"""Each takes the primitive's inputs as pairs, and its parameters by name."""
