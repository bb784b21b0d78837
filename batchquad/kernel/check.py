"""Whether a backend computes as the proofs assume (docs/proofs.md, "The machine").

Each operation is run on vectors, as in a proof, and compared with Arb's values. That finds a
library or a compiler that is broken; the tests, not this, establish the allowances.
"""

import operator
import threading
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from flint import arb, ctx

from batchquad.kernel.chart import prepared
from batchquad.kernel.complex_steps import argument_of
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.functions.record import Accuracy, Function
from batchquad.kernel.interval import point
from batchquad.kernel.phases import waves_of
from batchquad.kernel.polar import FUNCTIONS_USED
from batchquad.kernel.ranges import allowance
from batchquad.kernel.roots import X, find_roots
from batchquad.result import Array
from batchquad.tracing.graph import ONE, Program, in_order

_POINTS = 17
"""Odd, so that each point visits every place of a vector register."""
_COPIES = 65
_IN_BOUNDS = ("exp", "expm1", "log", "log1p", "sqrt")
"""The functions that the bounds of any program are computed with."""
_SPREAD = np.geomspace(1.1e-3, 29.3, _POINTS)


def _operation(name: str, epsilons: float, function: Any) -> Function:
    accuracy = dict.fromkeys(("numpy", "jax"), Accuracy(epsilons, epsilons))
    return Function(name, value=lambda m, u, v: function(u, v), accuracy=accuracy, exact=function)


_ARITHMETIC = (
    _operation("addition", 0.5, operator.add),
    _operation("multiplication", 0.5, operator.mul),
    _operation("division", 1, operator.truediv),
)
_SPECIAL_VALUES = "NaN, infinity and the order of operations"


class Row(NamedTuple):
    """At the point where the error is the largest share of the allowance. Both are in epsilons."""

    function: str
    error: float
    allowance: float


_ROWS: dict[tuple[Any, ...], dict[str, Row]] = {}
_LOCK = threading.RLock()


def exact_function(g: Function) -> Any:
    """g on Arb's balls."""
    return g.exact or getattr(arb, g.name)


def _arguments(g: Function, dtype: np.dtype) -> list[Array]:
    if g.samples:
        return [np.resize(np.array(values, dtype), _POINTS) for values in g.samples]
    if g.name in ("atan2", "pow") or g in _ARITHMETIC:
        return [_SPREAD.astype(dtype), (np.sin(np.arange(1.0, _POINTS + 1)) * 3).astype(dtype)]
    (lo, hi), spread = g.domain, _SPREAD * np.resize([1, -1], _POINTS)
    if np.isfinite(hi):
        spread = hi - (_SPREAD if lo == -np.inf else (hi - lo) * _SPREAD / (1 + _SPREAD))
    elif np.isfinite(lo):
        spread = lo + _SPREAD
    return [spread.astype(dtype)]


def _special_values(m: Engine, numbers: Array) -> Array:
    """All true on a machine that has not been told to assume that numbers are finite."""
    xp, (zero, one, inf, nan, small) = m.xp, numbers
    undefined = [zero / zero, inf - inf, zero * inf, xp.sqrt(-one), xp.log(-one)]
    undefined += [xp.maximum(nan, one), xp.minimum(one, nan)]
    facts = [xp.isnan(value) for value in undefined]
    facts += [xp.fmin(nan, one) == one, xp.fmax(one, nan) == one, ~(nan <= one), ~(nan >= one)]
    facts += [one / zero == inf, xp.exp(-inf) == zero, xp.isinf(inf), ~xp.isfinite(nan)]
    # Rounding outward must move a number, and a sum that is kept must stay rounded.
    facts += [one + one * m.eps > one, m.keep(one + small) - one == zero]
    return reduce(operator.and_, facts)


def _row(m: Engine, g: Function, arguments: Sequence[Array], results: Sequence[Array]) -> Row:
    values, steps, slack = (np.asarray(result, np.float64) for result in results)
    with ctx.workprec(128):
        points = zip(*(argument.tolist() for argument in arguments), strict=True)
        balls = [exact_function(g)(*map(arb, numbers)) for numbers in points]
        high = np.array([float(ball) for ball in balls])
        low = np.array([float(ball - x) for ball, x in zip(balls, high.tolist(), strict=True)])
        radius = np.array([float(ball.rad()) for ball in balls])
    errors = np.nan_to_num(abs(values.reshape(-1, _POINTS) - high - low) - radius, nan=np.inf)
    size = np.maximum(abs(high), m.tiny)
    errors = np.where(abs(high) < m.largest, errors.max(axis=0), 0) / size / m.eps
    allowed = steps + slack / size / m.eps
    worst = np.nanargmax(errors / allowed)
    return Row(g.name, float(errors[worst]), float(allowed[worst]))


def _measured(m: Engine, functions: Sequence[Function]) -> dict[str, Row]:
    """The rows of these functions and of the special values, from one run of the engine."""
    arguments = [_arguments(g, m.dtype) for g in functions]
    numbers = np.array([[0], [1], [np.inf], [np.nan], [m.eps / 8]], m.dtype).repeat(_COPIES, 1)

    def run(m: Engine, arrays: Any) -> Any:
        results = []
        for g, long in zip(functions, arrays[1], strict=True):
            allowed = allowance(m, g, [point(u[:_POINTS]) for u in long])
            results.append((g.value(m, *long), *allowed))
        return _special_values(m, arrays[0]), results

    def every_way(arrays: Any) -> list[Any]:
        """A compiled proof has parts inside a routine, and parts that are compiled as they are."""
        return [m.routine(run, arrays), *([run(m, arrays)] if m.compiled else [])]

    rows = []
    with np.errstate(all="ignore"):
        tiled = [[np.tile(u, _COPIES) for u in each] for each in arguments]
        for facts, results in m.run_now(every_way, (numbers, tiled)):
            rows += [_row(m, *each) for each in zip(functions, arguments, results, strict=True)]
            rows.append(Row(_SPECIAL_VALUES, 0.0 if facts.all() else np.inf, 0.0))
    rows.sort(key=lambda row: (not row.error <= row.allowance, row.error))
    return {row.function: row for row in rows}  # The worst comes last.


def _rows(m: Engine, names: Iterable[str]) -> list[Row]:
    functions = [*_ARITHMETIC, *(FUNCTIONS[name] for name in dict.fromkeys(names))]
    with _LOCK:
        known = _ROWS.setdefault((type(m), m.dtype, getattr(m, "platform", None)), {})
        if missing := [g for g in functions if g.name not in known]:
            known |= _measured(m, missing)
    return [known[_SPECIAL_VALUES], *(known[g.name] for g in functions)]


def _is_computed(op: str) -> bool:
    """By a library, and not from other steps."""
    return op in FUNCTIONS and FUNCTIONS[op].expansion is None and " " not in op


@lru_cache(maxsize=256)
def _used(program: Program) -> list[str]:
    """The functions in f as it is bounded, in its roots and waves, and in their other forms."""
    output = prepared(program)
    waves = [node for node in waves_of(program.output) or () if node is not None]
    waiting, found = [output, *waves, *(root.place for root in find_roots(output))], {}
    while waiting:
        steps, waiting = in_order(expanded(waiting)), []
        for node in steps:
            if _is_computed(node.op) and node.op not in found:
                g = found[node.op] = FUNCTIONS[node.op]
                waiting += g.forms(*node.args) if g.forms else ()
                waiting += [g.difference(ONE, X, *node.args)] if g.difference else ()
    is_complex = any(node.varies and argument_of(node) for node in in_order([output]))
    return [*found, *(FUNCTIONS_USED if is_complex else ())]


def report(engine: Engine) -> list[Row]:
    """The error measured in each operation that a proof may rely on, beside its allowance."""
    return _rows(engine, filter(_is_computed, list(FUNCTIONS)))


def failure(engine: Engine, program: Program | None = None) -> str | None:
    """Why this engine cannot be trusted with a proof of the program, or None if it can.

    Without a program, only what every proof relies on is checked. Each function is measured once
    for each engine, dtype and platform.
    """
    rows = _rows(engine, [*_IN_BOUNDS, *(_used(program) if program else ())])
    wrong = [row for row in rows if not row.error <= row.allowance]
    if not wrong:
        return None
    faults = "; ".join(
        f"{name} errs by {error:.3g} epsilons where {allowed:.3g} are allowed"
        if allowed
        else f"{name} are not as IEEE 754 has them"
        for name, error, allowed in wrong
    )
    if not engine.compiled:
        advice = 'Try another build of NumPy and SciPy, or backend="jax".'
    else:
        advice = 'Unset XLA_FLAGS if it changes vector widths or fast math, or use backend="numpy".'
    where = f"{engine.name} in {engine.dtype} on {getattr(engine, 'platform', 'cpu')}"
    return (
        f"Nothing is proven, because {where} does not compute as proofs assume: {faults}. {advice}"
    )
