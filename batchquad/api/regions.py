"""An integral over a region, as one over fixed ranges: the limits are composed into f."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import mul
from typing import Any, TypeAlias

import array_api_compat as compat
import jax
import numpy as np

from batchquad.api.enclose import enclose
from batchquad.api.hosts import see_through
from batchquad.api.plain import plain
from batchquad.api.plan import Plan, plan
from batchquad.api.probes import value_at
from batchquad.backends.inputs import Inputs
from batchquad.backends.integral import NoProofError
from batchquad.backends.options import Options
from batchquad.backends.solution import Solution
from batchquad.result import Enclosure, Ranges
from batchquad.tracing.from_jax.jaxpr import Tracer

MOST_VARIABLES = 4
_FEWEST_NESTED_EVALS = 64

Limit: TypeAlias = int | Callable[..., Any]
"""Its place among the arguments, or a function of the outer variables and f's arguments."""
Signs: TypeAlias = tuple[int, ...]
"""For each limit in turn, its sign if it is infinite, and otherwise 0."""


def check_ranges(pairs: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """Returns the limits in turn. `labels` are the pairs' names in messages."""
    if len(pairs) > MOST_VARIABLES:
        raise ValueError(
            f"ranges has {len(pairs)} variables, and the most is {MOST_VARIABLES}: the cost of a "
            "proof grows exponentially. Use quasi-Monte Carlo, such as scipy.integrate.qmc_quad."
        )
    if not pairs:
        raise ValueError("ranges is empty. Give a pair of limits for each variable.")
    for label, pair in zip(labels, pairs, strict=True):
        is_sequence = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 0 > 0
        if not is_sequence or len(pair) != 2:
            raise TypeError(f"{label} must be a pair of limits, such as (0, 1), not {pair!r}.")
    return [pair[side] for pair in pairs for side in (0, 1)]


@dataclass(frozen=True, eq=False)
class Region:
    """`f(*variables, *args)` with its limits. The numbers among these follow f's arguments."""

    f: Callable[..., Any]
    limits: tuple[Limit, ...]
    count: int
    """Of f's arguments."""

    def signs(self, args: Sequence[Any]) -> list[np.ndarray]:
        """Which limits are infinite. One that JAX is tracing counts as finite."""
        found = []
        for place, limit in enumerate(self.limits):
            # A function that is infinite even at NaN is a constant, as `composed` checks.
            unknown = [np.float64(np.nan)] * (place // 2 + self.count)
            value = _constant_of(limit, unknown) if callable(limit) else args[limit]
            value = value.numpy(force=True) if compat.is_torch_array(value) else value
            value = np.asarray(0 if value is None or isinstance(value, Tracer) else value)
            found.append((value == np.inf).astype(np.int8) - (value == -np.inf))
        return found

    def composed(self, signs: Signs, is_log: bool) -> Callable[..., Any]:
        """Returns the integrand over `ranges_of(signs)`, which takes all the arguments."""
        f, limits, own, count = self.f, self.limits, self.count, len(signs) // 2

        @see_through
        def integrand(*inputs: Any) -> Any:
            us, args, xs, slopes = inputs[:count], inputs[count:], list[Any](), list[Any]()
            for axis, u in enumerate(us):
                a, b = (
                    _limit(n, signs[n], limit(*xs, *args[:own])) if callable(limit) else args[limit]
                    for n, limit in enumerate(limits)
                    if n // 2 == axis
                )
                x, slope = _mapped(u, a, b, *signs[2 * axis : 2 * axis + 2])
                xs, slopes = [*xs, x], [*slopes, slope]
            value, volume = plain("The value of f", f(*xs, *args[:own])), reduce(mul, slopes)
            scale = partial(_plus_logarithm, volume) if is_log else partial(mul, volume)
            return _each(scale, value)

        return integrand


def _limit(place: int, sign: int, value: Any) -> Any:
    name = f"ranges[{place // 2}][{place % 2}]"
    if sign and not (isinstance(value, float) and value == sign * math.inf):
        raise ValueError(f"{name} is infinite in some places only. Integrate those apart.")
    is_complex = "complex" in str(getattr(value, "dtype", type(value)))
    is_array = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    if value is None or is_array or is_complex:
        raise TypeError(f"{name} must return one real number. Pass arrays to it through args.")
    return plain(name, value)


def _mapped(u: Any, a: Any, b: Any, sign_of_a: int, sign_of_b: int) -> tuple[Any, Any]:
    """x and the oriented dx / du. A limit is infinite if its sign is not 0."""
    if sign_of_a and sign_of_b:
        return u, (sign_of_b - sign_of_a) // 2
    if sign_of_a or sign_of_b:
        return (a + sign_of_b * u, sign_of_b) if sign_of_b else (b + sign_of_a * u, -sign_of_a)
    return a + (b - a) * u, b - a


def _constant_of(limit: Callable[..., Any], unknown: Sequence[Any]) -> float | None:
    def only_floats(*inputs: Any) -> float:
        return value if isinstance(value := limit(*inputs), float) else 0.0

    found: list[Any] = []
    jax.eval_shape(lambda: found.append(value_at(only_floats, *unknown)))  # So nothing compiles.
    return found[0]


def _each(change: Callable[[Any], Any], value: Any) -> Any:
    if value is None:
        raise TypeError("f must return a number or an array, but it returned None.")
    return [_each(change, v) for v in value] if isinstance(value, list | tuple) else change(value)


def _plus_logarithm(volume: Any, value: Any) -> Any:
    if isinstance(volume, int):
        return value + (math.log(volume) if volume > 0 else math.nan if volume else -math.inf)
    is_native = compat.is_jax_array(volume) or compat.is_torch_array(volume)
    return value + (compat.array_namespace(volume) if is_native else np).log(volume)


def ranges_of(signs: Signs) -> Ranges:
    kinds = (0.0, 1.0), (0.0, math.inf), (-math.inf, math.inf)
    return tuple(kinds[abs(a) + abs(b)] for a, b in zip(signs[::2], signs[1::2], strict=True))


class RegionPlan:
    """A plan for each pattern of infinite limits that the members show."""

    def __init__(
        self, region: Region, inputs: Inputs, options: Options, gradient: Sequence[int | str] = ()
    ) -> None:
        self._region, self._options, self._gradient = region, options, gradient
        self._plans: dict[Signs, tuple[Plan, str | None]] = {}
        self._inputs, self._own_parts = inputs, list(self._parts(inputs))
        signs, _, part = self._own_parts[0]
        first, why = self._plan(signs, part)
        self.method = first.method._replace(fallback=why)
        self.calls_f, self.is_compiled = first.calls_f, first.is_compiled
        self.fingerprint = first.fingerprint

    def _plan(self, signs: Signs, inputs: Inputs) -> tuple[Plan, str | None]:
        if signs not in self._plans:
            self._plans[signs] = self._new_plan(signs, inputs)
        return self._plans[signs]

    def _new_plan(self, signs: Signs, inputs: Inputs) -> tuple[Plan, str | None]:
        options, ranges, why = self._options, ranges_of(signs), None
        g = self._region.composed(signs, options.log)
        if len(ranges) == 1:
            found = plan(g, inputs, options, self._gradient)
            return found, found.method.fallback
        if options.check != "samples":
            try:
                return plan(g, inputs, replace(options, ranges=ranges), self._gradient), None
            except NoProofError as error:
                if options.check == "proof":
                    raise
                why = error.why
        budget = options.max_evals and round(options.max_evals ** (1 / len(ranges)))
        options = replace(
            options, check="samples", max_evals=budget and max(budget, _FEWEST_NESTED_EVALS)
        )
        return plan(_Nested(g, ranges, options), inputs, options, self._gradient), why

    def _parts(self, inputs: Inputs) -> Iterator[tuple[Signs, Any, Inputs]]:
        """Yields each pattern, the places of its members unless they are all, and their inputs."""
        signs = self._region.signs(inputs.args)
        for pattern in itertools.product(*(np.unique(s).tolist() or [0] for s in signs)):
            chosen = reduce(np.logical_and, map(np.equal, signs, pattern))
            a, b = ranges_of(pattern)[0]
            part = inputs._replace(a=a, b=b)
            if chosen.all():
                yield pattern, None, part
            elif chosen.any():
                index = np.flatnonzero(np.broadcast_to(chosen, inputs.shape))
                args = tuple(_members(u, inputs.shape, index) for u in inputs.args)
                yield pattern, index, part._replace(args=args, shape=index.shape)

    def solve(self, inputs: Inputs, gradient: Sequence[int | str] = ()) -> Solution:
        """Returns the integrals for these inputs, which are of the kinds that were planned for."""
        parts = self._own_parts if inputs is self._inputs else list(self._parts(inputs))
        found = [self._plan(signs, part)[0].solve(part, gradient) for signs, _, part in parts]
        if parts[0][1] is None:
            return found[0]
        order = np.argsort(np.concatenate([index for _, index, _ in parts]))

        def joined(*enclosures: Enclosure) -> Enclosure:
            xp = compat.array_namespace(enclosures[0].estimate)
            fields = (xp.concat(some)[order] for some in zip(*enclosures, strict=True))
            return Enclosure(*(u.reshape(*inputs.shape, *u.shape[1:]) for u in fields))

        gradients = tuple(map(joined, *(solution.gradients for solution in found)))
        enclosure = joined(*(solution.enclosure for solution in found))
        return Solution(enclosure, None, gradients, self.method)


def _members(value: Any, shape: tuple[int, ...], index: np.ndarray) -> Any:
    if not getattr(value, "ndim", 0):
        return value
    return compat.array_namespace(value).broadcast_to(value, shape).reshape(-1)[index]


@dataclass(frozen=True)
class _Nested:
    """g integrated over its inner variables, from samples, as a function of the first."""

    g: Callable[..., Any]
    ranges: Ranges
    options: Options
    depth: int = 1
    """How many variables it is given: the last of them first, and then the others in order."""

    def __call__(self, u: Any, *rest: Any) -> Any:
        outer, args = (*rest[: self.depth - 1], u), rest[self.depth - 1 :]
        if self.depth == len(self.ranges):
            return self.g(*outer, *args)
        inner, options = replace(self, depth=self.depth + 1), self.options
        settings: dict[str, Any] = {
            "check": "samples",
            "max_evals": options.max_evals,
            "log": options.log,
        }
        settings |= {"backend": options.backend, "dtype": options.dtype}
        return enclose(inner, *self.ranges[self.depth], (*outer, *args), **settings).estimate
