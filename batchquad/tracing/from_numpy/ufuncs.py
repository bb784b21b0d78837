"""Ufuncs on Symbols: by a structural rule, by a function's record, or as an operand."""

import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from batchquad.tracing import graph
from batchquad.tracing.from_numpy import complexes, reals
from batchquad.tracing.from_numpy.complexes import Complex
from batchquad.tracing.from_numpy.context import current, obstacle
from batchquad.tracing.from_numpy.symbol import (
    RULES,
    Symbol,
    as_symbol,
    implements,
    real_node,
    where,
)


class Masked(NDArrayOperatorsMixin):
    """`values[mask]`. Its length is unknown, so it serves only on its way to `result[mask] =`."""

    OBSTACLE = "indexing with a mask"

    def __init__(self, values: Symbol, mask: graph.Node) -> None:
        self.values, self.mask = values, mask

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", (None,))[0]
        if method != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            raise obstacle(self.OBSTACLE)
        values = ufunc(*(unmasked(value, self.mask) for value in inputs))
        if out is None:
            return Masked(values, self.mask)
        if not isinstance(out, Masked) or out.mask is not self.mask:
            raise obstacle(self.OBSTACLE)
        out.values = values.as_kind(out.values.kind)
        return out

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise obstacle(self.OBSTACLE)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("_") else obstacle(self.OBSTACLE)

    __array__ = __array_function__ = __bool__ = __len__ = __getitem__ = _refuse


def unmasked(value: Any, mask: graph.Node) -> Symbol:
    """The entries that `value` has under the mask, in their places."""
    if isinstance(value, Masked) and value.mask is mask:
        return value.values
    if as_symbol(value).shape:
        raise obstacle(Masked.OBSTACLE)
    return as_symbol(value)


@lru_cache(maxsize=512)
def _names_of(ufunc: np.ufunc) -> tuple[str, ...]:
    """Its names in NumPy or SciPy. Another library's ufunc has none, whatever it is called."""
    name = ufunc.__name__
    if getattr(np, name, None) is ufunc:
        return (f"numpy.{name}",)
    modules = [sys.modules.get(module) for module in ("scipy.special", "scipy.special._ufuncs")]
    found = {key for m in modules if m for key, value in list(vars(m).items()) if value is ufunc}
    return tuple(f"scipy.special.{key}" for key in sorted(found, key=lambda k: (k != name, k)))


def call_named(name: str, *values: Any) -> Any:
    """The Symbol, or Symbols, for the real function that has this name among the records."""
    names = current().names
    if name not in names:
        raise obstacle(name)
    nodes = names[name](*map(real_node, values))
    return tuple(map(Symbol, nodes)) if isinstance(nodes, tuple) else Symbol(nodes)


def _structural(name: str, symbols: Sequence[Symbol]) -> Any:
    """The result of one of NumPy's ufuncs, or None if it has no rule here."""
    kinds = {symbol.kind for symbol in symbols}
    if name.startswith("logical_"):
        symbols, kinds = [symbol.as_kind("bool") for symbol in symbols], {"bool"}
    if "complex" in kinds:
        current().made_complex = True
        if name not in complexes.RULES:
            return None
        result = complexes.RULES[name](*(Complex(*symbol.parts) for symbol in symbols))
        if isinstance(result, Complex):
            return Symbol(*result)
        return Symbol(result, kind="bool" if name in reals.PREDICATES else "float")
    nodes, whole = [symbol.real_node for symbol in symbols], "float" not in kinds
    if kinds == {"bool"} and name in reals.ON_TRUTH_VALUES:
        rule, kind = reals.ON_TRUTH_VALUES[name], "bool"
    elif name in reals.KEEP_WHOLE:
        rule, kind = reals.KEEP_WHOLE[name], "int" if whole else "float"
    elif name in reals.PREDICATES:
        rule, kind = reals.PREDICATES[name], "bool"
    elif name in reals.GIVE_FLOATS and not (whole and name == "reciprocal"):
        stays_whole = whole and name == "power" and nodes[1].op == "constant"
        stays_whole = stays_whole and (nodes[1].detail >= 0).all()
        rule, kind = reals.GIVE_FLOATS[name], "int" if stays_whole else "float"
    else:
        return None
    result = rule(*nodes)
    if isinstance(result, tuple):
        return tuple(Symbol(node, kind=kind) for node in result)
    return Symbol(result, kind=kind)


def _elementwise(ufunc: np.ufunc, symbols: Sequence[Symbol]) -> Any:
    tracing, names = current(), _names_of(ufunc)
    library = names[0].rpartition(".")[0] if names else None
    result = _structural(ufunc.__name__, symbols) if library == "numpy" else None
    if result is not None:
        return result
    is_real = all(symbol.imag_node is None for symbol in symbols)
    for name in names:
        if is_real and name in tracing.names:
            return call_named(name, *symbols)
    name = names[0].replace("._", ".") if names else f"the ufunc {ufunc.__name__}"
    if library == "scipy.special" and tracing.hoist:
        result = tracing.hoist(name, ufunc, symbols)
    if result is None:
        raise obstacle(name if is_real else f"{name} of a complex number")
    return result


def _called(ufunc: np.ufunc, symbols: Sequence[Symbol]) -> Any:
    results = current().results
    key = ufunc, *[(symbol.real_node, symbol.imag_node, symbol.kind) for symbol in symbols]
    if key in results:
        return Symbol(*results[key])
    result = _elementwise(ufunc, symbols)
    if isinstance(result, tuple):
        return result
    if any(symbol.real_node.shape for symbol in symbols):
        # A part that is the constant 0 leaves no trace of its shape.
        shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
        result = result if result.shape == shape else np.broadcast_to(result, shape).copy()
    results[key] = result.real_node, result.imag_node, result.kind
    return result


@implements(np.ufunc)
def _dispatch(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    if Masked in map(type, inputs):
        return NotImplemented
    symbols = [as_symbol(value) for value in inputs]
    if method == "__call__" and not options and not ufunc.signature:
        return _called(ufunc, symbols)
    name = (*_names_of(ufunc), ufunc.__name__)[0]
    if method in ("reduce", "accumulate"):
        return RULES[method](ufunc, *symbols, **options)
    out, mask, dtype = options.pop("out", None), options.pop("where", True), options.get("dtype")
    if dtype is not None and np.dtype(dtype).kind in "fc":
        symbols = [symbol.astype(dtype) for symbol in symbols]
        del options["dtype"]
    if any(option is not None for option in options.values()):
        raise obstacle(f"{name} with {', '.join(options)}")
    if method == "outer":
        symbols[0] = symbols[0].reshape(symbols[0].shape + (1,) * symbols[1].ndim)
    elif method != "__call__":
        raise obstacle(f"{name}.{method}")
    if ufunc.signature and ufunc not in RULES:
        raise obstacle(name)
    result = RULES[ufunc](*symbols) if ufunc.signature else _called(ufunc, symbols)
    if out is None and mask is True:
        return result
    if out is None or len(out) > 1 or not isinstance(out[0], Symbol):
        raise obstacle("writing to a NumPy array in place")
    out[0][...] = where(mask, result, out[0])
    return out[0]
