"""JAX's primitives, and its functions that are kept whole, as NumPy's functions on Symbols."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from batchquad.tracing import graph
from batchquad.tracing.from_jax import indexing
from batchquad.tracing.from_jax.jaxpr import Equation
from batchquad.tracing.from_jax.library import Known, recognise
from batchquad.tracing.from_jax.wholes import wraps
from batchquad.tracing.from_numpy import Symbol, call_named
from batchquad.tracing.from_numpy.context import current
from batchquad.tracing.graph import Obstacle

MAX_SORTED = 12
"""The most entries in a sorting network."""
MAX_UNKNOWNS = 16
"""The largest triangular system that is written out."""

IDENTITIES = frozenset(
    {"copy", "copy_p", "stop_gradient", "name", "device_put", "optimization_barrier"}
    | {"sharding_constraint", "reshard", "pvary"}
)

_FAMILIAR_NAMES = {
    "lgamma": "lgamma (gammaln)",
    "igamma": "igamma (gammainc)",
    "igammac": "igammac (gammaincc)",
    "regularized_incomplete_beta": "regularized_incomplete_beta (betainc)",
    "erf_inv": "erf_inv (erfinv)",
    "while": "while loop",
    "lu": "lu (a solve or determinant of a matrix that depends on x)",
    "conv_general_dilated": "convolution",
    "bitcast_convert_type": "bitcast_convert_type (as in frexp)",
    "batchquad_enclose": "a nested integral",
}


def name_of(equation: Equation) -> str:
    """As users know it."""
    if "_prim" in equation.params:  # Later JAX has one primitive that carries many operations.
        return type(equation.params["_prim"]).__name__.lower()
    if known := recognise(equation):
        return known.key.rpartition(".")[2]
    return _FAMILIAR_NAMES.get(equation.name) or equation.callee or equation.name


def kind_of(dtype: Any) -> str:
    """A Symbol's kind, or "" for any other dtype, such as a random key's."""
    bases = {"float": jnp.floating, "int": jnp.integer, "bool": bool, "complex": np.complexfloating}
    return next((kind for kind, base in bases.items() if jnp.issubdtype(dtype, base)), "")


def choose(index: Symbol, *cases: Any) -> Any:
    """The case that a truth value or a whole number within range picks."""
    if len(cases) == 2:
        return np.where(Symbol(index.real_node, kind="bool"), cases[1], cases[0])
    return reduce(
        lambda old, n: np.where(index > n - 0.5, cases[n], old), range(1, len(cases)), cases[0]
    )


def _quotient(u: Symbol, v: Symbol) -> Any:
    if u.kind != "int":
        return u / v
    # Half a unit changes no quotient of whole numbers, but keeps it off the jumps of the rounding.
    size = np.floor((abs(u) + 0.5) / abs(v))
    return np.where(v == 0, -1, np.where((u < 0) ^ (v < 0), -size, size))  # XLA's u / 0 is -1.


def _if_finite(v: Symbol, result: Any, instead: Any) -> Any:
    is_finite = v.real_node.op == "constant" and np.isfinite(v.real_node.detail).all()
    return result if is_finite else np.where(np.isinf(v), instead, result)


def _remainder(u: Symbol, v: Symbol) -> Any:
    return u - v * _quotient(u, v) if u.kind == "int" else _if_finite(v, np.fmod(u, v), u)


def _and(u: Symbol, v: Symbol) -> Any:
    if u.kind == "bool":
        return u & v
    u, mask = (v, u.real_node.scalar) if v.real_node.scalar is None else (u, v.real_node.scalar)
    if mask is None or not 0 <= mask < 2**16 or int(mask) & (int(mask) + 1):
        raise Obstacle("bitwise and")
    return u - np.floor((u + 0.5) / int(mask + 1)) * int(mask + 1)


def _round(u: Symbol, rounding_method: int) -> Any:
    return np.rint(u) if rounding_method else np.copysign(np.floor(abs(u) + 0.5), u)


def _sort(*arrays: Any, dimension: int, num_keys: int, **_: Any) -> list[Any]:
    """By odd-even transposition, which is stable."""
    columns = [list(np.moveaxis(array, dimension, 0)) for array in arrays]
    keys, size = columns[0], arrays[0].shape[dimension]
    if not 0 < size <= MAX_SORTED or num_keys > 1 or arrays[0].kind == "complex":
        raise Obstacle("sort")
    for n in (n for turn in range(size) for n in range(turn % 2, size - 1, 2)):
        u, v = keys[n : n + 2]
        swap = (v < u) | (np.isnan(u) & ~np.isnan(v))
        for rows in columns:
            rows[n], rows[n + 1] = (
                np.where(swap, rows[n + 1], rows[n]),
                np.where(swap, *rows[n : n + 2]),
            )
    return [np.stack(rows, dimension) for rows in columns]


def _triangular_solve(matrix: Any, sides: Any, left_side: bool, lower: bool, **how: Any) -> Any:
    size = matrix.shape[-1]
    if not 0 < size <= MAX_UNKNOWNS:
        raise Obstacle(f"a linear solve with more than {MAX_UNKNOWNS} unknowns")
    flipped = how["transpose_a"] == left_side  # Solving X A = B is solving A' X' = B'.
    matrix = np.conj(matrix) if how["conjugate_a"] else matrix
    matrix = np.swapaxes(matrix, -1, -2) if flipped else matrix
    sides = sides if left_side else np.swapaxes(sides, -1, -2)
    found: dict[int, Any] = {}
    for i in range(size)[:: 1 if lower != flipped else -1]:
        rest = sides[..., i, :]
        for j, unknown in found.items():
            rest = rest - matrix[..., i, j : j + 1] * unknown
        found[i] = rest if how["unit_diagonal"] else rest / matrix[..., i, i : i + 1]
    return np.stack([found[i] for i in range(size)], -2 if left_side else -1)


def _running(ufunc: np.ufunc, u: Symbol, axis: int, reverse: bool) -> Any:
    flip = partial(np.flip, axis=axis if reverse else ())
    return flip(ufunc.accumulate(flip(u), axis))


def _iota(shape: tuple[int, ...], dimension: int, **_: Any) -> Symbol:
    return Symbol(graph.constant(np.indices(shape)[dimension]))


_PI = Symbol(graph.PI)
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "square", "abs", "sign", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("real", "imag", "conj", "pow")},
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"not": np.invert, "and": _and, "div": _quotient, "rem": _remainder, "select_n": choose},
    "clamp": lambda low, u, high: np.minimum(np.maximum(u, low), high),
    "complex": lambda real, imag: Symbol(real.real_node, imag.real_node),
}
"""None has a parameter that changes its meaning."""

_UNLESS_NAMED: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "exp2", "expm1", "log", "log2")},
    **{name: getattr(np, name) for name in ("log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "rsqrt": lambda u: 1 / np.sqrt(u),
    "logistic": lambda u: 1 / (1 + np.exp(-u)),
    # The rest are primitives only in JAX releases after 0.10.
    "polynomial": lambda u, *terms: reduce(lambda total, term: total * u + term, reversed(terms)),
    "one_minus_square": lambda u: (1 - u) * (1 + u),
    "log2p1": lambda u: np.log1p(u) / np.log(Symbol(graph.constant(2))),
    "exp2m1": lambda u: np.expm1(u * np.log(Symbol(graph.constant(2)))),
    "sinpi": lambda u: np.sin(_PI * u),
    "cospi": lambda u: np.cos(_PI * u),
    **dict.fromkeys(("fma", "fmuladd"), lambda u, v, w: u * v + w),
}
"""For complex numbers, and for real ones where no record has the name."""

_COMBINERS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    **{f"cum{name}": partial(_running, ufunc) for name, ufunc in _COMBINERS.items()},
    **{
        f"reduce_{name}": lambda u, axes, ufunc=ufunc, **_: ufunc.reduce(u, axes)
        for name, ufunc in (_COMBINERS | {"and": np.logical_and, "or": np.logical_or}).items()
    },
    "argmax": lambda u, axes, **_: np.argmax(u, *axes),
    "argmin": lambda u, axes, **_: np.argmin(u, *axes),
    "integer_pow": lambda u, y: u**y,
    "round": _round,
    "sort": _sort,
    "iota": _iota,
    "triangular_solve": _triangular_solve,
}


def _largest(whole: graph.Node) -> float:
    """A bound on the modulus of a whole number that comes of counting; otherwise infinity."""
    sizes: dict[graph.Node, float] = {}
    for node in graph.in_order([whole]):
        args = [sizes[arg] for arg in node.args]
        match node.op:
            case "constant":
                sizes[node] = np.nan_to_num(abs(node.detail), nan=np.inf).max(initial=0)
            case "lt" | "le" | "eq" | "undefined":
                sizes[node] = 1
            case "floor":
                sizes[node] = args[0] + 1
            case "search":
                sizes[node] = node.args[0].shape[0]
            case "lookup" | "sum":
                sizes[node] = args[0] * (math.prod(node.args[0].shape) if node.op == "sum" else 1)
            case "select" | "take" | "neg" | "abs" | "max" | "min":
                sizes[node] = max(args)
            case _:
                sizes[node] = sum(args) if node.op in ("add", "sub") else np.inf
    return sizes[whole]


def _convert(u: Symbol, source: Any, target: Any) -> Any:
    kind, node = kind_of(target), u.real_node
    if kind == "bool" or u.kind == "bool":
        return u.as_kind(kind)
    u = u if kind == "complex" else u.real
    if kind == "int" and u.kind == "float":  # Toward zero, saturating, and with NaN as 0.
        limits = np.iinfo(target)
        whole = np.clip(u if node.op == "floor" else np.trunc(u), int(limits.min), int(limits.max))
        return np.where(np.isnan(u), 0, whole)
    if kind == "int":
        return u if np.can_cast(source, target) else _wrapped(u, target)
    bits = jnp.finfo(target).bits
    fits = node.op == "constant" and (node.detail.astype(target) == node.detail).all()
    if fits or bits >= np.finfo(current().dtype).bits or np.can_cast(source, target):
        return u
    if u.kind == "int" and _largest(node) <= 2 ** jnp.finfo(target).nmant:
        return u
    raise Obstacle(f"a cast from {source} to {target}")


def _wrapped(u: Symbol, dtype: Any) -> Any:
    """A whole number brought into the dtype's range, as overflow does."""
    limits = np.iinfo(dtype)
    return u - np.floor((u + 0.5) / 2**limits.bits + (0.5 if limits.min else 0)) * 2**limits.bits


def lower_primitive(equation: Equation, inputs: Sequence[Symbol]) -> Any:
    """The result, or a list of results. Raises Obstacle if the graph cannot express them."""
    name, dtype = equation.name, equation.out_types[0].dtype
    if name == "convert_element_type":
        return _convert(inputs[0], equation.in_types[0].dtype, dtype)
    if name in ("reduce_and", "reduce_or") and inputs[0].kind != "bool":
        raise Obstacle(name)
    if name in ("eq", "ne") and inputs[0].parts == inputs[1].parts:  # As isnan is written.
        undefined = np.isnan(inputs[0])
        return undefined if name == "ne" else ~undefined
    if name in indexing.RULES:
        result = indexing.RULES[name](equation, *inputs)
    elif name in _WITH_PARAMETERS:
        result = _WITH_PARAMETERS[name](*inputs, **equation.params)
    elif name in _ENTRYWISE:
        result = _ENTRYWISE[name](*inputs)
    elif f"lax.{name}" in current().names and all(u.kind != "complex" for u in inputs):
        result = call_named(f"lax.{name}", *inputs)
    elif name in _UNLESS_NAMED:
        result = _UNLESS_NAMED[name](*inputs)
    else:
        raise Obstacle(name_of(equation))
    if not wraps(dtype) or name in (*indexing.MOVES, "gather", "select_n", "max", "min", "sort"):
        return result
    if dtype.itemsize >= 4 and name not in ("add", "sub", "div", "rem", "clamp", "iota"):
        raise Obstacle("a product of large integers")  # Floats would lose its low bits.
    return _wrapped(result, dtype)


def lower_known(known: Known, inputs: Sequence[Any]) -> Any:
    """The result of a library function. Raises Obstacle if its insides must serve instead."""
    (module, _, name), kinds = known.key.rpartition("."), {u.kind for u in inputs}
    if module != "numpy" or name == "i0":
        return call_named(known.key, *inputs[known.held :])
    if name == "interp":
        return np.interp(*inputs[:3], **dict(zip(known.options, inputs[3:], strict=True)))
    if name == "searchsorted":
        return np.searchsorted(inputs[0], inputs[1], known.options[0])  # type: ignore[call-overload]
    if name in ("remainder", "floor_divide"):
        if "float" not in kinds:
            raise Obstacle(name)
        u, v = inputs
        across = np.where(v < 0, u > 0, u < 0)
        beyond = np.where(across, v, u) if name == "remainder" else np.where(across, -1, 0)
        return _if_finite(v, getattr(np, name)(u, v), beyond)
    return getattr(np, name)(*inputs)
