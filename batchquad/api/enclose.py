"""`enclose`: integrals as arrays."""

import warnings
from collections.abc import Callable
from typing import Any

from batchquad.backends.inputs import break_points, check_inputs
from batchquad.backends.options import Options
from batchquad.api.solve import solve
from batchquad.result import Enclosure, IntegrationWarning
from batchquad.rules import Pair


def enclose(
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
    max_evals: int | None = None,
    progress: bool | None = None,
    dtype: Any = None,
    backend: str | None = None,
) -> Enclosure:
    """Integrate `f(x, *args)` from `a` to `b`, with bounds. Works under jit, vmap and grad.

    Args:
        f: Written for one `x` and one value of each argument. It may be complex or array-valued.
        a, b, args: Limits, which may be infinite or reversed, and a tuple of arguments. All
            broadcast together, and set the dtype and the array library.
        rtol, atol: Refine until `error <= max(atol, rtol * abs(estimate))`. With neither, `rtol` is
            1e-8 in float64 and 1e-4 in float32. With one, the other is 0.
        pair: The pair of rules. With no tolerance, it is applied once.
        check: What backs the bounds: "proof", "samples", "assume", or "auto" for proof where `f`
            allows.
        points: A list of break points, each a number or an array that broadcasts with `args`.
        max_evals: The most values of `f` for each integral; 200,000 by default.
        progress: Only `integrate` can show a bar.
        dtype, backend: "float32" or "float64"; "jax", "numpy" or "torch". By default they follow
            the inputs.

    Returns:
        An `Enclosure` whose fields have the broadcast shape, followed by the shape of a value of
        `f`. No element raises or warns: read `status`.

    Example:
        >>> import jax.numpy as jnp, numpy as np, batchquad as bq
        >>> r = bq.enclose(lambda x, k: jnp.exp(-k * x), 0, np.inf, (np.array([1.0, 4.0]),))
        >>> bool(r.lower[1] <= 0.25 <= r.upper[1]), bq.Guarantee(r.guarantee[1]).name
        (True, 'PROVEN')
    """
    options = Options(
        rtol, atol, pair, check, max_evals, dtype, backend, sums=False, in_chunks=True
    )
    if progress:
        warnings.warn("enclose cannot show progress. Use bq.integrate.", stacklevel=2)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    points = () if points is None else break_points(points, check_inputs(a, b, args, ()).shape)
    solution = solve(f, a, b, args, options, points)
    if solution.method.fallback and solution.method.backend == "jax":
        warnings.warn(
            f"Nothing is proven, because {solution.method.fallback}. "
            f"Pass check='samples' to accept that.",
            IntegrationWarning,
            stacklevel=2,
        )
    return solution.enclosure
