"""`enclose_nd`: integrals over two to four variables, as arrays."""

from collections.abc import Callable, Sequence
from typing import Any

from batchquad.api.checks import check_function, check_inputs
from batchquad.api.hosts import outside_torch_compile, warn
from batchquad.api.regions import Limit, Region, RegionPlan, check_ranges
from batchquad.backends import eager
from batchquad.backends.options import Options
from batchquad.result import Enclosure, IntegrationWarning


@outside_torch_compile
def enclose_nd(
    f: Callable[..., Any],
    ranges: Sequence[Any],
    args: Any = (),
    *,
    rtol: float | None = None,
    atol: float | None = None,
    check: str = "auto",
    log: bool = False,
    max_evals: int | None = None,
    dtype: Any = None,
    backend: str | None = None,
) -> Enclosure:
    """Integrate `f(x, y, ..., *args)` over a region, with bounds. Works under jit, vmap and grad.

    Args:
        f: Written for one point and one value of each argument. It may be complex or array-valued.
        ranges: A pair of limits for each of at most four variables, outermost first. A limit is a
            number, an array that broadcasts with `args`, or a function of the variables before it
            followed by `*args`. Limits may be infinite or reversed.
        args: A tuple of arguments, which broadcast together.
        rtol, atol, log, dtype, backend: As for `enclose`.
        check: "proof", "samples", or "auto" for proof where `f` and the limits allow. On samples,
            the variables are integrated one inside another.
        max_evals: The most values of `f` for each integral. By default 2 million for two
            variables, 20 million for three and 200 million for four.

    Returns:
        An `Enclosure` whose fields have the broadcast shape, followed by the shape of a value of
        `f`. No element raises or warns: read `status`.

    Warns:
        IntegrationWarning: Once, if "auto" could not prove the bounds.

    Example:
        >>> import numpy as np, batchquad as bq
        >>> ranges = [(0, np.inf), (lambda x, k: x, np.inf)]
        >>> r = bq.enclose_nd(lambda x, y, k: np.exp(-k * y), ranges, (2.0,))
        >>> bool(r.lower <= 0.25 <= r.upper), bq.Guarantee(r.guarantee).name
        (True, 'PROVEN')
    """
    options = Options(rtol, atol, None, check, max_evals, dtype, backend, sums=False, log=log)
    if not isinstance(ranges, Sequence) and not getattr(ranges, "ndim", 0):
        raise TypeError(
            f"ranges must be a list of pairs of limits, such as [(0, 1), (0, 2)], not "
            f"{type(ranges).__name__}. For named variables, use bq.integrate_nd."
        )
    given = check_ranges(list(ranges), [f"ranges[{n}]" for n in range(len(ranges))])
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    check_function(f, len(args), len(ranges))
    limits: list[Limit] = []
    numbers: list[tuple[str, Any]] = []
    for place, limit in enumerate(given):
        name = f"ranges[{place // 2}][{place % 2}]"
        if callable(limit):
            check_function(limit, len(args), place // 2, name)
        limits.append(limit if callable(limit) else len(args) + len(numbers))
        numbers += [] if callable(limit) else [(name, limit)]
    inputs = check_inputs(0, 1, args, (), limits=numbers)
    planned = RegionPlan(Region(f, tuple(limits), len(args)), inputs, options)
    enclosure, method = planned.solve(inputs).enclosure, planned.method
    if method.fallback and method.backend in ("numpy", "jax") and not eager.is_nested():
        warn(method.fallback_note, IntegrationWarning)
    return enclosure
