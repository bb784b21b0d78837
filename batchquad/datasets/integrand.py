"""Functions of named parameters, checked and made positional for the layers beneath."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import Parameter
from typing import Any

from batchquad.api.hosts import see_through
from batchquad.api.plan import Plan, plan
from batchquad.backends.inputs import Inputs
from batchquad.backends.options import Options
from batchquad.datasets.capture import capture
from batchquad.result import Array

_BY_POSITION = (
    Parameter.POSITIONAL_ONLY,
    Parameter.POSITIONAL_OR_KEYWORD,
    Parameter.VAR_POSITIONAL,
)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


@dataclass(frozen=True, eq=False)
class Integrand:
    """`f(x, **params)`, and which of a call's parameters it takes."""

    f: Callable[..., Array]
    positions: Mapping[str, int]
    """Where in `args` each parameter that `f` takes is found."""

    def positional(self) -> Callable[..., Array]:
        """Returns f as `f(x, *args)`, with an argument for every parameter."""
        f, positions = self.f, self.positions

        @see_through
        def call(x: Array, *args: Array) -> Array:
            return f(x, **{name: args[index] for name, index in positions.items()})

        return call

    def captured(self) -> "Integrand":
        return replace(self, f=capture(self.f))

    def plan(self, inputs: Inputs, options: Options, gradient: Sequence[int | str]) -> Plan:
        return plan(self.positional(), inputs, options, gradient)


def named_functions(f: Any) -> dict[str, Callable[..., Array]]:
    """The functions in `f`, under the names that messages use for them."""
    functions = {f"f[{k!r}]": g for k, g in f.items()} if isinstance(f, Mapping) else {"f": f}
    if not functions:
        raise ValueError("f is an empty mapping: give at least one function")
    for label, function in functions.items():
        if not callable(function):
            raise TypeError(
                f"{label} must be a function of x and the parameters, not "
                f"{type(function).__name__}; give several as a mapping of names to functions"
            )
    return functions


def keywords(functions: Iterable[Callable[..., Array]], leading: int = 1) -> set[str]:
    """The parameters that any of the functions names, after its `leading` arguments."""
    return {p.name for f in functions for p in _parameters(f)[leading:] if p.kind in _BY_NAME}


def taken_by_name(label: str, f: Any, names: Sequence[str], leading: int) -> list[str]:
    """Those of the `names` that f takes after its `leading` arguments. They must suffice."""
    parameters = _parameters(f)
    takes_all = any(p.kind is Parameter.VAR_KEYWORD for p in parameters)
    taken = [name for name in names if takes_all or name in keywords([f], leading)]
    try:
        inspect.Signature(parameters).bind(*range(leading), **dict.fromkeys(taken))
    except TypeError as error:
        offered = _quoted(names) or "nothing"
        raise TypeError(f"{label} cannot be called ({error}): it is offered {offered}") from None
    return taken


def bind(
    functions: Mapping[str, Callable[..., Array]], names: Sequence[str], spare: str | None = None
) -> list[Integrand]:
    """Give each function the parameters that it takes. Each but `spare` must find a taker."""
    taken = [_taken(label, f, names) for label, f in functions.items()]
    unused = [name for name in names if name != spare and not any(name in some for some in taken)]
    if unused:
        raise TypeError(
            f"params has {_quoted(unused)}, which f does not take; by name after x it takes "
            f"{_quoted(sorted(keywords(functions.values()))) or 'nothing'}"
        )
    for (label, f), some in zip(functions.items(), taken, strict=True):
        missing = [name for name in _required(f) if name not in some]
        if missing:
            raise TypeError(f"{label} needs {_quoted(missing)}: add to params")
    return [
        Integrand(f, {name: names.index(name) for name in some})
        for f, some in zip(functions.values(), taken, strict=True)
    ]


def _taken(label: str, f: Callable[..., Array], names: Sequence[str]) -> list[str]:
    parameters = _parameters(f)
    if not parameters or parameters[0].kind not in _BY_POSITION:
        raise TypeError(f"{label} must take the variable of integration as its first argument")
    variable, *rest = parameters
    if variable.kind is Parameter.POSITIONAL_OR_KEYWORD and variable.name in names:
        raise TypeError(
            f"params has {variable.name!r}, but as the first argument of {label} "
            "that is the variable of integration"
        )
    if any(p.kind is Parameter.POSITIONAL_ONLY and p.default is p.empty for p in rest):
        raise TypeError(
            f"{label} must take its parameters by name: wrap it, as in lambda x, k: f(x, k)"
        )
    if any(p.kind is Parameter.VAR_KEYWORD for p in rest):
        return list(names)
    return [name for name in names if name in keywords([f])]


def _required(f: Callable[..., Array]) -> list[str]:
    return [p.name for p in _parameters(f)[1:] if p.kind in _BY_NAME and p.default is p.empty]


def _parameters(f: Callable[..., Array]) -> list[Parameter]:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):  # Some built-ins have none: the call itself will tell.
        signature = inspect.signature(lambda *args, **kwargs: None)
    return list(signature.parameters.values())


def _quoted(names: Iterable[Hashable]) -> str:
    return ", ".join(map(repr, names))
