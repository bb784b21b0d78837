"""NumPy's ufuncs on complex numbers, as pairs of real nodes.

A part that is the constant 0 makes no nodes, so its product with an undefined number is 0. On the
negative real axis, roots and logarithms take the value from above, unless the imaginary part is a
written -0.0 (as in -z or conj(z)): the sign that IEEE products give a zero is not followed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_numpy import reals
from batchquad.tracing.from_numpy.reals import HALF, absolute, both, either, equal, less
from batchquad.tracing.graph import ONE, PI, ZERO, Node, apply, select
from batchquad.tracing.like_terms import collected

_MINUS_ZERO, _TWO = graph.constant(-0.0), graph.constant(2)


class Complex(NamedTuple):
    real: Node
    imag: Node = ZERO


def _is_zero(u: Node) -> bool:
    if u.shape:
        return u.op == "constant" and not u.detail.any()
    return u is ZERO or u is _MINUS_ZERO


def _minus(u: Node) -> Node:
    return graph.constant(-u.detail) if u.op == "constant" else -u


def _plus(u: Node, v: Node) -> Node:
    if _is_zero(u):
        return graph.constant(u.detail + v.detail) if _is_zero(v) else v
    return u if _is_zero(v) else u + v


def _difference(u: Node, v: Node) -> Node:
    return _plus(u, _minus(v)) if _is_zero(u) or _is_zero(v) else u - v


def _times(u: Node, v: Node) -> Node:
    return ZERO if _is_zero(u) or _is_zero(v) else u * v


def _of(name: str, u: Node) -> Node:
    """A real function, with its value at the constant 0 filled in."""
    if _is_zero(u):
        return ONE if name in ("exp", "cos", "cosh") else ZERO
    return apply(name, u)


def _add(z: Complex, w: Complex) -> Complex:
    return Complex(_plus(z.real, w.real), _plus(z.imag, w.imag))


def _exponent(z: Complex) -> Complex | None:
    """The w for which z was made as exp(w), if that is not real."""
    size, wave = z.real.args if z.real.op == "mul" else (ONE, z.real)
    size, wave = (wave, size) if size.op == "cos" else (size, wave)
    if wave.op != "cos" or not (size is ONE or size.op == "exp"):
        return None
    w = Complex(ZERO if size is ONE else size.args[0], wave.args[0])
    return w if _exp(w) == z else None


def _multiply(z: Complex, w: Complex) -> Complex:
    if (u := _exponent(z)) and (v := _exponent(w)) and (u.real is ZERO) != (v.real is ZERO):
        return _exp(_add(u, v))  # A phase goes into the exponent, which saves a sine and a cosine.
    (a, b), (c, d) = z, w
    imag = _times(_TWO, _times(a, b)) if z == w else _plus(_times(a, d), _times(b, c))
    return Complex(_difference(_times(a, c), _times(b, d)), imag)


def _over(z: Complex, v: Node) -> Complex:
    # One part is always divided, so that 0 / 0 is undefined.
    real = ZERO if _is_zero(z.real) and not _is_zero(z.imag) else z.real / v
    return Complex(real, ZERO if _is_zero(z.imag) else z.imag / v)


def _divide(z: Complex, w: Complex) -> Complex:
    if _is_zero(w.imag):
        return _over(z, w.real)
    if _is_zero(w.real):
        return _over(_over_i(z), w.imag)
    (a, b), (c, d) = z, w
    real, imag = _plus(_times(a, c), _times(b, d)), _difference(_times(b, c), _times(a, d))
    return _over(Complex(real, imag), _norm(w))


def _times_i(z: Complex) -> Complex:
    return Complex(_minus(z.imag), z.real)


def _over_i(z: Complex) -> Complex:
    return Complex(z.imag, _minus(z.real))


def _norm(z: Complex) -> Node:
    return _plus(_times(z.real, z.real), _times(z.imag, z.imag))


def _on_axis(z: Complex) -> bool:
    return _is_zero(z.real) or _is_zero(z.imag)


def _modulus(z: Complex) -> Node:
    return absolute(_plus(*z)) if _on_axis(z) else apply("sqrt", _norm(z))


def _signed(u: Node, like: Node) -> Node:
    """u, or -u where `like` is negative."""
    if like.op == "constant":
        return graph.constant(np.copysign(1, like.detail)) * u
    return select(less(like, ZERO), -u, u)


def angle(z: Complex) -> Node:
    if not _is_zero(z.imag):
        return apply("atan2", z.imag, z.real)
    elsewhere = select(reals.less_equal(ZERO, z.real), ZERO, reals.NAN)
    return select(less(z.real, ZERO), _signed(PI, z.imag), elsewhere)


def _polar(modulus: Node, phase: Node) -> Complex:
    return Complex(_times(modulus, _of("cos", phase)), _times(modulus, _of("sin", phase)))


def _exp(z: Complex) -> Complex:
    return _polar(_of("exp", z.real), z.imag)


def _expm1(z: Complex) -> Complex:
    # e^a cos b - 1 = expm1(a) cos b - 2 sin(b / 2)^2, which does not cancel near 0.
    sine = _of("sin", _times(z.imag, HALF))
    first = _times(_of("expm1", z.real), _of("cos", z.imag))
    return Complex(_difference(first, _times(_TWO, _times(sine, sine))), _exp(z).imag)


def _log(z: Complex) -> Complex:
    real = apply("log", _modulus(z)) if _on_axis(z) else HALF * apply("log", _norm(z))
    return Complex(real, angle(z))


def _log1p(z: Complex) -> Complex:
    # |1 + z|^2 = 1 + 2 Re z + |z|^2.
    real = HALF * apply("log1p", _plus(_times(_TWO, z.real), _norm(z)))
    return Complex(real, angle(Complex(ONE + z.real, z.imag)))


def _sqrt(z: Complex) -> Complex:
    a, b = z
    if _is_zero(b):
        root, left = apply("sqrt", absolute(a)), less(a, ZERO)
        return Complex(select(left, ZERO, root), select(left, _signed(root, b), ZERO))
    if _is_zero(a):
        root = apply("sqrt", absolute(b) * HALF)
        return Complex(root, _signed(root, b))
    if b.op == "constant" and np.signbit(b.detail[b.detail == 0]).any():
        real, imag = _sqrt(Complex(a, graph.constant(abs(b.detail))))
        return Complex(real, _signed(imag, b))
    parts = collected(b), collected(a)
    return Complex(apply("sqrt_real", *parts), apply("sqrt_imag", *parts))


def _sinh(z: Complex) -> Complex:
    a, b = z
    return Complex(_times(_of("sinh", a), _of("cos", b)), _times(_of("cosh", a), _of("sin", b)))


def _cosh(z: Complex) -> Complex:
    a, b = z
    return Complex(_times(_of("cosh", a), _of("cos", b)), _times(_of("sinh", a), _of("sin", b)))


def _tanh(z: Complex) -> Complex:
    # (sinh a cosh a + i sin b cos b) / (cos^2 b cosh^2 a + sin^2 b sinh^2 a), with cosh^2 a
    # divided out so that a large a does not give inf / inf.
    tanh, sin, cos = _of("tanh", z.real), _of("sin", z.imag), _of("cos", z.imag)
    imag = ZERO if _is_zero(z.imag) else sin * cos / _of("cosh", z.real) ** 2
    return _over(Complex(tanh, imag), _norm(Complex(cos, _times(tanh, sin))))


def _whole_power(z: Complex, n: int) -> Complex:
    if n < 0:
        return _divide(Complex(ONE), _whole_power(z, -n))
    if n < 2:
        return z if n else Complex(ONE)
    half = _whole_power(z, n // 2)
    square = _multiply(half, half)
    return _multiply(square, z) if n % 2 else square


def _power(z: Complex, w: Complex) -> Complex:
    if not _is_zero(w.imag):
        return _exp(_multiply(w, _log(z)))
    exponent = w.real.scalar
    if exponent is not None and exponent % 1 == 0 and abs(exponent) <= 1024:
        return _whole_power(z, int(exponent))
    if exponent == 0.5:
        return _sqrt(z)
    return _polar(reals.power(_modulus(z), w.real), _times(angle(z), w.real))


def _equal(z: Complex, w: Complex) -> Node:
    return both(equal(z.real, w.real), equal(z.imag, w.imag))


RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": lambda z, w: Complex(*map(_difference, z, w)),
    "multiply": _multiply,
    "divide": _divide,
    "negative": lambda z: Complex(*map(_minus, z)),
    "positive": lambda z: z,
    "conjugate": lambda z: Complex(z.real, _minus(z.imag)),
    "square": lambda z: _multiply(z, z),
    "reciprocal": lambda z: _divide(Complex(ONE), z),
    "power": _power,
    "float_power": _power,
    "sqrt": _sqrt,
    "absolute": _modulus,
    "sign": lambda z: _over(z, select(equal(_modulus(z), ZERO), ONE, _modulus(z))),
    "exp": _exp,
    "exp2": lambda z: _exp(_multiply(z, Complex(reals.LOG_2))),
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _over(_log(z), reals.LOG_2),
    "log10": lambda z: _over(_log(z), reals.LOG_10),
    "log1p": _log1p,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z: _over_i(_sinh(_times_i(z))),
    "cos": lambda z: _cosh(_times_i(z)),
    "tan": lambda z: _over_i(_tanh(_times_i(z))),
    "equal": _equal,
    "not_equal": lambda z, w: reals.negation(_equal(z, w)),
    "isnan": lambda z: either(*map(reals.is_nan, z)),
    "isinf": lambda z: either(*map(reals.is_inf, z)),
    "isfinite": lambda z: both(*map(reals.is_finite, z)),
}
"""Each returns a pair, or one node if its result is real."""
