"""`explain`: what happened in one integral, as text, as data and as a picture."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from batchquad.adaptive.explanation import Partition
from batchquad.api.checks import break_points, check_inputs
from batchquad.api.explain import Spot, in_words, pieces_of, spots_of, why_unproven
from batchquad.api.hosts import outside_torch_compile
from batchquad.api.plan import plan
from batchquad.api.probes import value_at
from batchquad.backends.inputs import Inputs
from batchquad.backends.options import Options
from batchquad.datasets.inputs import to_numpy
from batchquad.datasets.plot_pieces import plot_pieces
from batchquad.datasets.report import show
from batchquad.result import Array, Enclosure, Guarantee, Status
from batchquad.rules import Pair

_MOST_ROWS = 12
_LONG_NAMES = {
    "lower": "least x",
    "upper": "greatest x",
    "width": "width in x",
    "value": "integral over the piece",
    "error": "bound on the error of the value",
    "share": "share of the error of all pieces that have a bound",
    "method": "how the piece was bounded",
    "trouble": "whether the piece stands in the way of a proof or of the tolerance",
    "cause": "what the trouble is",
}


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """One integral taken apart. Print it, read its `pieces`, or `plot` it."""

    result: Enclosure
    """The integral, with a number in each field."""
    pieces: xr.Dataset
    """Along `piece`: lower, upper, width, value, error, share, method, trouble and cause."""
    reason: str
    """Why the integral is not proven or not OK; empty if it is both."""
    member: str
    """The parameters, and the entry of an array-valued f."""
    _spots: list[Spot] = field(default_factory=list)
    _curve: Any = None

    @property
    def _headline(self) -> str:
        result = self.result
        codes = f"{Guarantee(result.guarantee).name}, {Status(result.status).name}"
        member = f" ({self.member})" * bool(self.member)
        return f"{result.estimate:.12g} ± {result.error:.1e}: {codes}{member}"

    def __repr__(self) -> str:
        table, status = self.pieces.to_dataframe(), Status(self.result.status)
        lines = [self._headline, *[f"why: {self.reason}"] * bool(self.reason)]
        lines += [f"{status.name}: {status.advice}"] * (status is not Status.OK)
        count = f"{len(table):,} piece{'s' * (len(table) != 1)}"
        lines.append(f"{count}, {self.result.evaluations:,} values of f")
        if len(table) > _MOST_ROWS:
            lines[-1] += f"; the {_MOST_ROWS} worst:"
            table = table.sort_values(["trouble", "error"], ascending=False)[:_MOST_ROWS]
        formats = {"lower": ".6g", "upper": ".6g", "value": ".6g", "error": ".1e", "share": ".0%"}
        formatters = {name: f"{{:{spec}}}".format for name, spec in formats.items()}
        columns = [*formats, "method", *["cause"] * bool(table["trouble"].any())]
        text = table.sort_index()[columns].rename_axis(None).to_string(formatters=formatters)
        return "\n".join([*lines, *map(str.rstrip, text.splitlines() if len(table) else ())])

    def plot(self) -> Any:
        """Draw f over its pieces, and beneath it each piece's share of the error.

        Returns:
            The Matplotlib Figure.
        """
        return plot_pieces(self.pieces, self._spots, self._curve, self._headline, self.reason)


@outside_torch_compile
def explain(
    f: Callable[..., Any],
    a: Any,
    b: Any,
    args: Any = (),
    *,
    rtol: float | None = None,
    atol: float | None = None,
    pair: Pair | None = None,
    check: str = "auto",
    points: Any = None,
    pole: Any = None,
    log: bool = False,
    max_evals: int | None = None,
    dtype: Any = "float64",
) -> Explanation:
    """Integrate `f(x, *args)` from `a` to `b` once, and show what happened.

    For a member of a sweep there is `ds.batchquad.explain(f, **selection)`.

    Args:
        f: As in `enclose`. Of an array-valued `f`, the entry that fared worst is shown.
        a, b, args: The limits, and a tuple of arguments. Each is one number.
        rtol, atol, pair, check, points, pole, log, max_evals: As in `enclose`.
        dtype: "float64" or "float32", as in `integrate`.

    Returns:
        An `Explanation`, which prints as a table and has `result`, `reason`, `pieces` and `plot()`.

    Example:
        >>> import numpy as np, batchquad as bq
        >>> bq.explain(lambda x: np.cos(x) / x, 0, 1).reason
        'the integral diverges near x = 0'
    """
    options = Options(rtol, atol, pair, check, max_evals, dtype, has_pole=pole is not None, log=log)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    inputs = check_inputs(a, b, args, () if points is None else break_points(points, ()), pole)
    return explanation(f, inputs, options, worst, {})


def explanation(
    f: Callable[..., Any],
    inputs: Inputs,
    options: Options,
    choose: Callable[[Enclosure], int],
    member: Mapping[Any, Any],
) -> Explanation:
    """Returns that of the entry of f's value whose flat index `choose` gives."""
    if math.prod(inputs.shape) != 1:
        raise ValueError(
            f"explain takes one integral, but a, b, args, points and pole have the shape "
            f"{inputs.shape}. Pass one number for each, or use ds.batchquad.explain on a sweep."
        )
    planned = plan(f, inputs, options)
    shape = planned.method.shape
    found = Enclosure(*(to_numpy(x).reshape(shape) for x in planned.solve(inputs).enclosure))
    if not found.estimate.size:
        raise ValueError("f returns an empty array, so there is no integral to explain.")
    entry = choose(found)
    if shape and not member:
        member = {"entry": list(map(int, np.unravel_index(entry, shape)))}
    result = Enclosure(*(x.flat[entry] for x in found))
    pieces = pieces_of(planned, inputs, entry)
    if result.guarantee != Guarantee.PROVEN:
        reason = why_unproven(planned, pieces)
    else:
        reason = in_words(spots_of(pieces)) if pieces and result.status else ""
    if pieces is None:
        method = "pair" if options.is_once else planned.method.check
        pieces = _whole(f, inputs, result, entry, method)
    elif not reason:
        pieces = pieces._replace(cause=np.full(len(pieces.cause), ""))
    name = "exp(f), scaled" if options.log else "f / (x - pole), regularised"
    table = _table(pieces).assign_attrs(integrand=name if options.special else "f")
    shown = ", ".join(f"{name} = {show(label)}" for name, label in member.items())
    return Explanation(result, table, reason, shown, spots_of(pieces), pieces.integrand)


def worst(found: Enclosure | xr.Dataset) -> int:
    """Returns the flat index of the gravest status, the weakest guarantee, the largest error."""
    with np.errstate(all="ignore"):
        keys = np.nan_to_num(found.error / abs(found.estimate)), -found.guarantee, found.status
    return int(np.lexsort([np.ravel(key) for key in keys])[-1])


def _whole(
    f: Callable[..., Any], inputs: Inputs, result: Enclosure, entry: int, method: str
) -> Partition:
    """The range as one piece, since only the prover's search keeps its pieces."""

    def integrand(xs: Array) -> Array:
        values = (value_at(f, x, *inputs.args) for x in xs)
        return np.array([np.nan if y is None else np.ravel(y)[entry] for y in values])

    lower, upper = np.sort([float(to_numpy(x).item()) for x in (inputs.a, inputs.b)])
    row = lower, upper, upper - lower, result.estimate, result.error, method, "", np.nan
    return Partition._make([*(np.array([x]) for x in row), integrand])


def _table(pieces: Partition) -> xr.Dataset:
    error = np.where(pieces.error < np.inf, pieces.error, np.nan)
    columns = pieces._asdict() | {"cause": pieces.cause.astype(str), "trouble": pieces.cause != ""}
    columns["share"] = error / (np.nansum(error) or 1)
    return xr.Dataset(
        {name: ("piece", columns[name], {"long_name": text}) for name, text in _LONG_NAMES.items()}
    )
