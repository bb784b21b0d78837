"""A user's function, traced once and cut loose from the values it closes over."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.tracing.builder import Obstacle
from batchquad.tracing.jaxpr import Body, stage
from batchquad.tracing.keys import body_key
from batchquad.tracing.lowering import lower, outline
from batchquad.tracing.program import Program
from batchquad.tracing.replay import NESTED, Replace, replay

MAX_LIFTED = 48
"""Float literals beyond this many distinct ones stay in the function, and so in its key."""


@dataclass(frozen=True, eq=False)
class Traced:
    """f as a function of x and its operands: its arguments, then what it closes over."""

    key: Hashable = field(repr=False)
    """Equal for functions that compute the same thing from operands of the same types."""
    operands: tuple[jax.ShapeDtypeStruct, ...]
    shape: tuple[int, ...]
    is_complex: bool
    _body: Body = field(repr=False)
    _x64: bool = field(repr=False)

    def uses(self, primitive: str) -> bool:
        return primitive in self._body.names

    @property
    def nested(self) -> bool:
        """Whether f holds an integral of its own."""
        return self.uses(NESTED)

    @property
    def widest(self) -> int:
        """The most entries in any value that depends on x."""
        if self.program is None:
            return max(math.prod(getattr(kind, "shape", ())) for kind in self._body.types)
        sizes = (math.prod(step.shape) for step in self.program.steps if step.varies)
        return max(sizes, default=math.prod(self.shape))

    @property
    def program(self) -> Program | None:
        """f with one real output, of shape (2, *shape) if f is complex; None given an obstacle."""
        return None if isinstance(self._lowered, str) else self._lowered

    @property
    def obstacle(self) -> str | None:
        """The operation that keeps f from having a program."""
        return self._lowered if isinstance(self._lowered, str) else None

    @property
    def outline(self) -> tuple[Program, frozenset[int]]:
        """As much of a program as there is, and the values that feed branches missing from it."""
        if self.program is not None:
            return self.program, frozenset()
        with jax.enable_x64(self._x64):
            return outline(self._body, self.key)

    def derive(
        self, f: Callable[..., Any], leading: Sequence[jax.ShapeDtypeStruct] = ()
    ) -> "Traced":
        """Traces `f(x, *leading, *operands)`, which must close over no tracer."""
        x = self._body.types[self._body.inputs[0]]
        with (
            jax.enable_x64(self._x64),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            body, consts = stage(
                lambda *v: _as_array(f(*v), x.dtype), [x, *leading, *self.operands]
            )
            count = len(body.inputs) - len(consts)
            constants = {**body.constants, **dict(zip(body.inputs[count:], consts, strict=True))}
            return _traced(replace(body, inputs=body.inputs[:count], constants=constants))

    def call(self, x: Any, *operands: Any) -> Any:
        """f itself, in a form whose JAX derivative can be bounded."""
        return self.call_replacing(None, x, *operands)

    def call_replacing(self, replace: Replace | None, x: Any, *operands: Any) -> Any:
        """`call`, with each nested integral's results from `replace(index, bind, *inputs)`.

        Integrals inside a loop, a cond or a function with a custom derivative are left alone.
        """
        if len(operands) != len(self.operands):
            raise TypeError(f"f takes {len(self.operands)} operands, not {len(operands)}")
        return jnp.asarray(replay(self._body, [x, *operands], replace)[0])

    @cached_property
    def _lowered(self) -> Program | str:
        if self.nested:
            return "a nested integral"
        try:
            with jax.enable_x64(self._x64):
                return lower(self._body, self.key)
        except Obstacle as obstacle:
            return str(obstacle)


def trace(
    f: Callable[..., Any], x: jax.ShapeDtypeStruct, args: Sequence[jax.ShapeDtypeStruct] = ()
) -> tuple[Traced, list[Any]]:
    """Traces `f(x, *args)` afresh. The operands of the result are `(*args, *consts)`."""
    body, consts = stage(lambda *values: _as_array(f(*values), x.dtype), [x, *args])
    body, literals = _lift_literals(body)
    return _traced(body), [*consts, *literals]


def _traced(body: Body) -> Traced:
    types = [body.types[n] for n in body.inputs[1:]]
    output = body.types[body.outputs[0]]
    return Traced(
        key=body_key(body),
        operands=tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types),
        shape=output.shape,
        is_complex=output.dtype.kind == "c",
        _body=body,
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
