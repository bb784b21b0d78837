"""An integrand as straight-line code over a small vocabulary of real operations.

Values are numbered: 0 is x, then come the operands, then the result of each step in turn.
Every value that depends on x is a float of the working dtype or a bool. The inputs of an
elementwise step have the step's shape or are scalars.

Elementwise steps, with the meaning of the `jax.lax` function of that name:
    add sub mul div neg square abs max min sign floor ceil round
    integer_pow (`detail` is the exponent: any int but 0, 1 and 2)
    pow (the exponent is a float) sqrt rsqrt cbrt exp expm1 log log1p logistic erf erfc
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    lt le eq ne is_finite (of floats)    and or not (of bools)
Other steps:
    constant  no inputs; `detail` is the NumPy value
    select    (predicate, if false, if true), of floats or of bools
    convert   a bool, an integer or a float of any width to the working dtype
    sinc      as `jax.numpy.sinc`
    move      copies entries of its inputs to new places; the first `detail` inputs hold the
              entries, and the rest are indices that do not depend on x
    sum       over the axes in `detail`
    search    (table, u): how many entries of a sorted 1-D table are below u (`detail` is "left")
              or not above it ("right"), as a float; the table does not depend on x
    lookup    (table, index): entries of a 1-D table that does not depend on x; the index is a
              whole number held in a float, and is clipped to the table
    interp    (u, knots, heights): `jax.numpy.interp`, constant beyond the ends; only u depends on x
    fixed     anything else that does not depend on x; `detail` is the primitive's name
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Step:
    """One operation with one result."""

    name: str
    inputs: tuple[int, ...]
    apply: Callable[..., Any]
    """Computes the result from the inputs' values, in JAX."""
    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    """Whether the result depends on x."""
    detail: Any = None


@dataclass(frozen=True, eq=False)
class Program:
    """Steps in the order they run, with none that the outputs do not need."""

    operands: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    key: Hashable
    """Equal for programs that compute the same thing."""
