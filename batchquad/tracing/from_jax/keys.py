"""Keys that are equal only for traced functions that compute the same thing."""

import hashlib
import os
import re
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchquad.tracing.from_jax.jaxpr import CUSTOM, Body, Equation, Tracer, is_jaxpr, read, stage

RULE_DEPTH = 3
"""A custom derivative rule may call others without end; they are compared to this order."""

# The rules of these libraries hold no code or data of the user's, so their place identifies them.
LIBRARY_RULE = re.compile(
    re.escape(os.path.dirname(jax.__file__))
    + r".\w+.(numpy|scipy.special|nn|lax.other)\b|"
    + re.escape(os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep)
)


class Key:
    """A nested tuple whose hash is computed once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.thing is other.thing


_KEYS: weakref.WeakKeyDictionary[Body, Key] = weakref.WeakKeyDictionary()


def body_key(body: Body, rules: tuple[Hashable, ...] = ()) -> Key:
    """The key of a body, met inside the derivative rules of the functions in `rules`."""
    if not rules and body in _KEYS:
        return _KEYS[body]
    key = Key(
        tuple((n, _type_key(body.types[n])) for n in body.inputs),
        tuple((n, _type_key(body.types[n]), data_key(c)) for n, c in body.constants.items()),
        tuple((e.inputs, e.outputs, operation_key(e, rules)) for e in body.equations),
        body.outputs,
    )
    if not rules:
        _KEYS[body] = key
    return key


def operation_key(equation: Equation, rules: tuple[Hashable, ...] = ()) -> Hashable:
    """What an equation does to its inputs, whichever values those are."""
    if equation.name in CUSTOM:
        return equation.primitive, _custom_key(equation, rules)
    params = tuple((name, _param_key(value, rules)) for name, value in equation.params.items())
    return equation.primitive, params, getattr(equation.context, "threefry_partitionable", None)


def _type_key(kind: Any) -> Hashable:
    return (kind.shape, kind.dtype) if hasattr(kind, "dtype") else kind


def data_key(value: Any) -> Hashable:
    if isinstance(value, int | float | complex):
        return repr(value)  # Unlike ==, this tells -0.0 from 0.0 and matches NaN with NaN.
    if isinstance(value, Tracer) or not isinstance(value, np.ndarray | np.generic | jax.Array):
        return _Identity(value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(jnp.asarray(value))
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _param_key(value: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, tuple | list):
        return tuple(_param_key(item, rules) for item in value)
    if isinstance(value, int | float | complex | np.ndarray | np.generic | jax.Array):
        return data_key(value)
    if is_jaxpr(value):
        return body_key(read(value), rules)
    if isinstance(getattr(value, "key", None), Key):  # The integrand of a nested integral.
        return value.key
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return id(type(value)), value


def _custom_key(equation: Equation, rules: tuple[Hashable, ...]) -> Hashable:
    """A rule is a new closure in each trace, so it is compared by what it computes."""
    function = body_key(equation.bodies[0], rules), equation.rule_source
    if LIBRARY_RULE.search(equation.rule_source) or function in rules or len(rules) == RULE_DEPTH:
        return function
    try:
        derivative, consts = stage(lambda *v: _derivative(equation, v), equation.in_types)
    except Exception as error:
        # A rule that cannot run is no error until someone asks for the derivative.
        return function, type(error).__name__
    return function, body_key(derivative, (*rules, function)), tuple(map(data_key, consts))


def _derivative(equation: Equation, values: tuple[Any, ...]) -> Any:
    first = equation.params.get("num_consts", 0)
    free = {
        n: value
        for n, value in enumerate(values)
        if n >= first and jnp.issubdtype(value.dtype, jnp.inexact)
    }

    def function(moved: dict[int, Any]) -> list[Any]:
        results = equation.bind(*(moved.get(n, value) for n, value in enumerate(values)))
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    # Any traced values of the right types serve as tangents; the barrier keeps them distinct.
    if equation.name == "custom_jvp_call":
        return jax.jvp(function, (free,), (jax.lax.optimization_barrier(free),))
    results, pull_back = jax.vjp(function, free)
    return results, pull_back(jax.lax.optimization_barrier(results))
