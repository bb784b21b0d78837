"""A user's function, traced once and cut loose from the values it closes over."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.tracing.from_jax.jaxpr import CUSTOM, Body, Tracer, stage
from batchquad.tracing.from_jax.keys import LIBRARY_RULE, Key, body_key
from batchquad.tracing.from_jax.library import with_calls_restored
from batchquad.tracing.from_jax.lowered import Lowered, lower
from batchquad.tracing.from_jax.replay import NESTED, Replace, replay
from batchquad.tracing.from_jax.wholes import wraps
from batchquad.tracing.from_numpy.context import Names

MAX_LIFTED = 48
"""Float literals beyond this many distinct ones stay in the function, and so in its key."""
MAX_KEPT = 4096
"""Closed-over arrays of whole numbers up to this size stay too: they are indices and exponents."""


@dataclass(frozen=True, eq=False)
class Traced:
    """f as a function of its variables and operands: its arguments, then what it closes over."""

    key: Hashable = field(repr=False)
    """Equal for functions that compute the same thing from operands of the same types."""
    variables: int
    operands: tuple[jax.ShapeDtypeStruct, ...]
    shape: tuple[int, ...]
    is_complex: bool
    body: Body = field(repr=False)
    _x64: bool = field(repr=False)
    _lowered: list[tuple[Names, Lowered]] = field(default_factory=list, repr=False)

    def uses(self, primitive: str) -> bool:
        return primitive in self.body.names

    @property
    def nested(self) -> bool:
        """Whether f holds an integral of its own."""
        return self.uses(NESTED)

    @cached_property
    def has_own_rules(self) -> bool:
        """Whether JAX's derivative of f may differ from that of its formula, by the user's wish."""
        return _has_own_rules(self.body)

    @cached_property
    def widest(self) -> int:
        """The most entries in any value that depends on a variable."""
        varying = set(self.body.inputs[: self.variables])
        for equation in self.body.equations:
            if not varying.isdisjoint(equation.inputs):
                varying.update(equation.outputs)
        shapes = (getattr(self.body.types[n], "shape", ()) for n in varying)
        return max(map(math.prod, (self.shape, *shapes)))

    def lowered(self, names: Names) -> Lowered:
        """f's program in terms of the functions in `names`, or the obstacle to one."""
        if not self._lowered or self._lowered[0][0] is not names:
            with _standard_rules(self._x64):
                self._lowered[:] = [(names, lower(self.body, self.variables, names))]
        return self._lowered[0][1]

    def derive(
        self, f: Callable[..., Any], leading: Sequence[jax.ShapeDtypeStruct] = ()
    ) -> "Traced":
        """Traces `f(*variables, *leading, *operands)`, which must close over no tracer."""
        xs = [self.body.types[n] for n in self.body.inputs[: self.variables]]
        with _standard_rules(self._x64):
            types = [*xs, *leading, *self.operands]
            body, consts = stage(lambda *v: _as_array(f(*v), xs[0].dtype), types)
            return _traced(_keeping(body, consts, lambda _: True)[0], self.variables)

    def call(self, *inputs: Any) -> Any:
        """`f(*variables, *operands)`, in a form whose JAX derivative can be bounded."""
        return self.call_replacing(None, *inputs)

    def call_replacing(self, replace: Replace | None, *inputs: Any) -> Any:
        """`call`, with each nested integral's results from `replace(index, bind, *inputs)`.

        Integrals inside a loop, a cond or a function with a custom derivative are left alone.
        """
        if (count := len(inputs) - self.variables) != len(self.operands):
            raise TypeError(f"f takes {len(self.operands)} operands, not {count}")
        return jnp.asarray(replay(self.body, inputs, self.variables, replace)[0])


def _has_own_rules(body: Body) -> bool:
    return any(
        not LIBRARY_RULE.search(equation.rule_source)
        if equation.name in CUSTOM
        else equation.name == "stop_gradient" or any(map(_has_own_rules, equation.bodies))
        for equation in body.equations
    )


@contextmanager
def _standard_rules(x64: bool) -> Iterator[None]:
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def trace(
    f: Callable[..., Any],
    x: jax.ShapeDtypeStruct | tuple[jax.ShapeDtypeStruct, ...],
    args: Sequence[jax.ShapeDtypeStruct] = (),
) -> tuple[Traced, list[Any]]:
    """Traces `f(x, *args)`, or `f(*x, *args)`, afresh. Its operands are `(*args, *consts)`."""
    xs = x if isinstance(x, tuple) else (x,)

    def integrand(*values: Any) -> jax.Array:
        return _as_array(f(*map(_widened, values)), xs[0].dtype)

    body, consts = stage(integrand, [*xs, *args])
    concrete, _ = _keeping(body, consts, lambda const: not isinstance(const, Tracer))
    body = replace(body, equations=with_calls_restored(concrete).equations)
    body, consts = _keeping(body, consts, _is_index)
    body, literals = _lift_literals(body)
    return _traced(body, len(xs)), [*consts, *literals]


def _widened(value: Any) -> Any:
    """A narrow integer as one that does not wrap around."""
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "iu":
        return value
    wide = jax.dtypes.canonicalize_dtype(int)
    return value.astype(wide) if wraps(value.dtype) and np.can_cast(value.dtype, wide) else value


def _is_index(const: Any) -> bool:
    if isinstance(const, Tracer) or not isinstance(const.dtype, np.dtype):
        return False
    return const.dtype.kind in "biu" and const.ndim > 0 and const.size <= MAX_KEPT


def _keeping(body: Body, consts: list[Any], keeps: Callable[[Any], bool]) -> tuple[Body, list[Any]]:
    """Makes constants of some of the closed-over values, and returns the others."""
    numbers = body.inputs[len(body.inputs) - len(consts) :]
    pairs = list(zip(numbers, consts, strict=True))
    kept = {n: c.copy() if isinstance(c, np.ndarray) else c for n, c in pairs if keeps(c)}
    inputs = tuple(n for n in body.inputs if n not in kept)
    body = replace(body, inputs=inputs, constants={**body.constants, **kept})
    return body, [const for n, const in pairs if n not in kept]


def _traced(body: Body, variables: int) -> Traced:
    types = [body.types[n] for n in body.inputs[variables:]]
    output = body.types[body.outputs[0]]
    return Traced(
        key=Key(body_key(body), variables),
        variables=variables,
        operands=tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types),
        shape=output.shape,
        is_complex=output.dtype.kind == "c",
        body=body,
        _x64=bool(jax.config.read("jax_enable_x64")),
    )


def _as_array(output: Any, dtype: Any) -> jax.Array:
    if _is_numeric(output):
        wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(output) else dtype
        return jnp.asarray(output, wanted)
    got = "None" if output is None else f"a {type(output).__name__}"
    if isinstance(output, list | tuple):
        if output and all(_is_numeric(item) and np.ndim(item) == 0 for item in output):
            entries = [_as_array(item, dtype) for item in output]
            wanted = np.result_type(*(entry.dtype for entry in entries))
            return jnp.stack([entry.astype(wanted) for entry in entries])
        got += " whose items are not all scalars" if output else " with nothing in it"
    raise TypeError(
        f"f must return a number, one numeric array, or a list or tuple of scalars, but it "
        f"returned {got}. Combine several arrays with jnp.stack."
    )


def _is_numeric(thing: Any) -> bool:
    if isinstance(thing, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(thing.dtype, jnp.number) or thing.dtype == bool
    return isinstance(thing, int | float | complex)


def _lift_literals(body: Body) -> tuple[Body, list[np.ndarray]]:
    """Makes inputs of the fractional literals, so that a new value needs no new compilation."""
    exponents = _exponents(body)
    lifted: dict[tuple[Any, float], int] = {}
    moved: dict[int, int] = {}
    for number, value in body.constants.items():
        kind = body.types[number]
        if kind.shape or kind.dtype not in (np.float32, np.float64) or number in exponents:
            continue
        literal = kind.dtype, float(value)
        fractional = np.isfinite(literal[1]) and not literal[1].is_integer()
        if fractional and (literal in lifted or len(lifted) < MAX_LIFTED):
            moved[number] = lifted.setdefault(literal, number)

    def renumber(numbers: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(moved.get(n, n) for n in numbers)

    body = Body(
        inputs=(*body.inputs, *lifted.values()),
        constants={n: value for n, value in body.constants.items() if n not in moved},
        equations=tuple(replace(e, inputs=renumber(e.inputs)) for e in body.equations),
        outputs=renumber(body.outputs),
        types=body.types,
    )
    return body, [np.asarray(value, dtype) for dtype, value in lifted]


def _exponents(body: Body) -> set[int]:
    """The literals that alone make up an exponent, such as both in a derivative's 0.5 - 1."""
    sources = {n: {n} for n in body.constants}
    found: set[int] = set()
    for equation in body.equations:
        if equation.name == "pow":
            found |= sources.get(equation.inputs[1], set())
        if all(n in sources for n in equation.inputs):
            literals = {literal for n in equation.inputs for literal in sources[n]}
            sources.update(dict.fromkeys(equation.outputs, literals))
    return found
