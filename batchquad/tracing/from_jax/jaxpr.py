"""The one place that knows how JAX represents a traced function.

JAX's own classes change between releases, so the rest of the package reads a `Body` instead.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
from jax.core import ShapedArray, Tracer
from jax.extend import core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

__all__ = [
    "CALLS",
    "CUSTOM",
    "Body",
    "Equation",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "ad",
    "batching",
    "is_jaxpr",
    "is_tracing",
    "mlir",
    "read",
    "stage",
]

CALLS = frozenset({"jit", "pjit", "call", "closed_call", "eval_jaxpr", "remat2", "checkpoint"})
"""Primitives that only run their body, under differentiation too."""

CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})
"""Those that run their body, and have a derivative of their own."""


@dataclass(frozen=True, eq=False)
class Equation:
    """One primitive applied to numbered values."""

    primitive: Primitive
    params: Mapping[str, Any]
    context: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    in_types: tuple[Any, ...]
    out_types: tuple[Any, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def callee(self) -> str:
        """The name of the function that a call runs."""
        jaxpr = getattr(self.params.get("call_jaxpr"), "jaxpr", None)
        return self.params.get("name") or getattr(
            getattr(jaxpr, "debug_info", None), "func_name", ""
        )

    @cached_property
    def bodies(self) -> list["Body"]:
        """The functions among the parameters: a call's body, a cond's branches, and so on."""
        return [read(jaxpr) for jaxpr in _jaxprs_in(tuple(self.params.values()))]

    @property
    def scan_counts(self) -> tuple[int, int]:
        """How many of a scan's inputs are held fixed, and how many are carried."""
        if "num_consts" in self.params:
            return self.params["num_consts"], self.params["num_carry"]
        held, carried, _ = self.params["ft_in"].unpack()
        return len(held), len(carried)

    @property
    def source(self) -> str:
        """Where a function with a custom derivative was written, if JAX says."""
        info = getattr(getattr(self.params.get("call_jaxpr"), "jaxpr", None), "debug_info", None)
        return getattr(info, "func_src_info", None) or ""

    @property
    def rule_source(self) -> str:
        """Where a custom_jvp's rule was written, if JAX says."""
        info = getattr(self.params.get("jvp_jaxpr_fun"), "debug_info", None)
        return getattr(info, "func_src_info", None) or ""

    def bind(self, *values: Any) -> list[Any]:
        """Applies the primitive, and lists its results."""
        # The mesh is the caller's, who may be inside a shard_map, and not that of the trace.
        mesh = jax.sharding.get_abstract_mesh()
        with self.context.manager, jax.sharding.use_abstract_mesh(mesh):
            results = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]


@dataclass(frozen=True, eq=False)
class Body:
    """A traced function. Its values are numbered, and `types` has the type of each."""

    inputs: tuple[int, ...]
    constants: Mapping[int, Any]
    equations: tuple[Equation, ...]
    outputs: tuple[int, ...]
    types: tuple[Any, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        """The primitives used, at any depth."""
        inner = (body.names for equation in self.equations for body in equation.bodies)
        return frozenset(equation.name for equation in self.equations).union(*inner)

    @property
    def holds_only_arrays(self) -> bool:
        """False if a value is something else, such as a mutable reference."""
        return all(isinstance(kind, ShapedArray) for kind in self.types)


def is_tracing() -> bool:
    """Whether a staging trace (jit, make_jaxpr, scan and the like) is active."""
    return core.unsafe_am_i_under_a_jit_DO_NOT_USE()


def is_jaxpr(thing: Any) -> bool:
    return isinstance(thing, core.Jaxpr | core.ClosedJaxpr)


def stage(f: Callable[..., Any], types: Sequence[Any]) -> tuple[Body, list[Any]]:
    """Traces f afresh. What it closes over is returned, and makes the body's last inputs."""
    specs = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=getattr(kind, "weak_type", False))
        for kind in types
    ]

    # JAX caches traces by the function's identity, and this one is new.
    def integrand(*values: Any) -> Any:
        return f(*values)

    closed = jax.make_jaxpr(integrand)(*specs)
    jaxpr = closed.jaxpr
    return _number(jaxpr, [*jaxpr.invars, *jaxpr.constvars], {}), list(closed.consts)


_BODIES: weakref.WeakKeyDictionary[Any, Body] = weakref.WeakKeyDictionary()


def read(closed: Any) -> Body:
    """The body of a jaxpr found among an equation's parameters."""
    body = _BODIES.get(closed)
    if body is None:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False))
        inputs = [*jaxpr.constvars[len(consts) :], *jaxpr.invars]
        body = _BODIES[closed] = _number(jaxpr, inputs, consts)
    return body


def _number(jaxpr: Any, variables: Sequence[Any], consts: Mapping[Any, Any]) -> Body:
    numbers: dict[Any, int] = {}
    types: list[Any] = []

    def define(variable: Any) -> int:
        numbers[variable] = len(types)
        types.append(variable.aval)
        return numbers[variable]

    def use(atom: Any) -> int:
        if not isinstance(atom, core.Literal):
            return numbers[atom]
        constants[len(types)] = atom.val
        types.append(atom.aval)
        return len(types) - 1

    inputs = tuple(map(define, variables))
    constants = {define(variable): value for variable, value in consts.items()}
    equations = tuple(
        Equation(
            eqn.primitive,
            eqn.params,
            eqn.ctx,
            tuple(map(use, eqn.invars)),
            tuple(map(define, eqn.outvars)),
            tuple(atom.aval for atom in eqn.invars),
            tuple(atom.aval for atom in eqn.outvars),
        )
        for eqn in jaxpr.eqns
    )
    outputs = tuple(map(use, jaxpr.outvars))
    return Body(inputs, constants, equations, outputs, tuple(types))


def _jaxprs_in(thing: Any) -> Iterator[Any]:
    if is_jaxpr(thing):
        yield thing
    elif isinstance(thing, tuple | list):
        for item in thing:
            yield from _jaxprs_in(item)
