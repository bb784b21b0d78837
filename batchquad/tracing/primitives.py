"""Choosing the steps for one primitive that has no body to look into."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp

from batchquad.tracing import complexes, exact, indexing, integers, moves, reals, reductions
from batchquad.tracing.builder import Builder, Obstacle, Value
from batchquad.tracing.complexes import Number, Pair, as_pair, partwise
from batchquad.tracing.dtypes import kind_of
from batchquad.tracing.fixed import fixed, fold
from batchquad.tracing.jaxpr import Equation

_IDENTITIES = frozenset(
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
    "bitcast_convert_type": "bitcast_convert_type (as in frexp, or in later JAX's ndtr)",
}


def obstacle_for(equation: Equation) -> Obstacle:
    if "_prim" in equation.params:  # Later JAX has one primitive that carries many operations.
        return Obstacle(type(equation.params["_prim"]).__name__.lower())
    return Obstacle(_FAMILIAR_NAMES.get(equation.name, equation.name))


def lower_primitive(builder: Builder, equation: Equation, inputs: Sequence[Any]) -> list[Number]:
    """The equation's results. Raises Obstacle if the vocabulary cannot express them."""
    name = equation.name
    if name in _IDENTITIES:
        return list(inputs)
    if not equation.outputs:
        return []
    varies = any(value.varies for value in inputs)
    if not varies and (folded := fold(builder, equation, inputs)) is not None:
        return [folded]
    if not all(kind_of(kind.dtype) for kind in (*equation.in_types, *equation.out_types)):
        raise obstacle_for(equation)
    if not varies and _is_exact_as_it_stands(equation):
        if name in moves.DATA_INPUTS and len(inputs) == 1 and not inputs[0].shape:
            return [inputs[0]] * len(equation.outputs)
        return fixed(builder, equation, inputs)
    if name in moves.DATA_INPUTS:
        count = moves.DATA_INPUTS[name] or len(inputs)
        data, indices = inputs[:count], inputs[count:]
        if not any(index.varies for index in indices):
            copies = (
                partial(moves.copy, equation, n, indices) for n in range(len(equation.outputs))
            )
            return [partwise(copy, data) for copy in copies]
    result = _lower_single(builder, equation, inputs)
    dtype = equation.out_types[0].dtype
    if isinstance(result, Value) and kind_of(dtype) == "i":
        return [integers.wrap(result, dtype)]
    return [as_pair(result) if kind_of(dtype) == "c" else result]


def _is_exact_as_it_stands(equation: Equation) -> bool:
    """Integer arithmetic and remainders have no rounding to bound."""
    result = kind_of(equation.out_types[0].dtype)
    of_integers = all(kind_of(kind.dtype) == "i" for kind in equation.in_types)
    return result == "i" or (result == "b" and of_integers) or equation.name == "rem"


def _lower_single(builder: Builder, equation: Equation, inputs: Sequence[Any]) -> Number:
    name, kinds = equation.name, {kind_of(kind.dtype) for kind in equation.in_types}
    result = equation.out_types[0].dtype
    if name == "convert_element_type":
        return _convert(builder, inputs[0], equation.in_types[0].dtype, result)
    if name == "select_n" and kind_of(result) == "i":
        return integers.choose(inputs[0], inputs[1:], result)
    if name == "select_n":
        return partwise(lambda *cases: reals.choose(inputs[0], cases), inputs[1:])
    if rule := reductions.RULES.get(name) or indexing.RULES.get(name):
        return rule(builder, equation, *inputs)
    rules: Any
    if "c" in (*kinds, kind_of(result)):
        rules, inputs = complexes.RULES, [as_pair(z) for z in inputs]
    elif kinds == {"b"}:
        rules = reals.BOOL_RULES
    else:
        rules = reals.FLOAT_RULES if "f" in kinds else integers.RULES
    if name not in rules:
        raise obstacle_for(equation)
    return rules[name](*inputs, **equation.params)


def _convert(builder: Builder, u: Number, source: Any, target: Any) -> Number:
    if source == target:
        return u
    if kind_of(target) == "b":
        z = as_pair(u)
        return z.real.apply("ne", 0) | z.imag.apply("ne", 0)
    if isinstance(u, Pair):
        convert = partial(_convert, builder, source=jnp.finfo(source).dtype, target=target)
        if kind_of(target) != "c":
            return convert(u.real)
        return partwise(lambda part: as_pair(convert(part)).real, [u])
    if kind_of(target) == "i":
        return integers.from_float(u, target) if kind_of(source) == "f" else builder.real(u)
    if not _keeps_value(builder, u, source, jnp.finfo(target)):
        raise Obstacle(f"a cast from {source} to {target}")
    return builder.real(u) if kind_of(source) != "f" else u


def _keeps_value(builder: Builder, u: Value, source: Any, target: Any) -> bool:
    """Whether a cast to a float is exact, or rounds no more than the working dtype does."""
    if target.bits >= 8 * builder.dtype.itemsize:
        return True
    if u.known is not None and target.dtype.kind == "f":
        return exact.fits(u.known, target.dtype)
    if kind_of(source) == "f":
        wide = jnp.finfo(source)
        return wide.nmant <= target.nmant and wide.nexp <= target.nexp
    return max(map(abs, integers.span_of(u))) <= 2 ** (target.nmant + 1)
