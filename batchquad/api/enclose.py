"""`enclose`: integrals as arrays."""

from collections.abc import Callable
from typing import Any

from batchquad.api.checks import break_points, check_inputs
from batchquad.api.hosts import outside_torch_compile, warn
from batchquad.api.plan import plan
from batchquad.backends import eager
from batchquad.backends.options import Options
from batchquad.result import Enclosure, IntegrationWarning
from batchquad.rules import Pair


@outside_torch_compile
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
    pole: Any = None,
    log: bool = False,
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
            1e-8 in float64 and 1e-4 in float32. With one, the other is 0. They cannot be traced.
        pair: A pair of rules, such as `same_kind(n=32)`. With no tolerance, it is applied once to
            each segment between break points, and the limits must be finite. By default a proof
            uses Gauss's rule, "samples" a Gauss-Lobatto pair, and "assume" `same_kind(n=32)`.
        check: What backs the bounds: "proof", "samples", "assume", or "auto" for proof where `f`
            allows.
        points: A list of break points, each a number or an array that broadcasts with `args`.
            A bare array of the batch's shape is one point for each integral; any other is a list.
        pole: Take the principal value of the integral of `f(x) / (x - pole)`. It is a number, or an
            array that broadcasts with `args`.
        log: Whether `f` returns the logarithm of the integrand. Then `estimate`, `lower`, `upper`
            and `error` are of the integral's logarithm, and `rtol` is that of the integral.
        max_evals: The most values of `f` for each integral; 200,000 by default.
        progress: Only `integrate` can show a bar.
        dtype: "float32" or "float64". By default it is the widest float among the inputs. With
            plain numbers alone it is float64, or JAX's default if JAX can trace `f`.
        backend: "numpy", which compiles nothing, "jax", which always compiles, or "torch". By
            default NumPy computes whatever is at hand on the CPU, and large batches under jit
            there. JAX computes the rest.

    Returns:
        An `Enclosure` whose fields have the broadcast shape, followed by the shape of a value of
        `f`. No element raises or warns: read `status`.

    Warns:
        IntegrationWarning: Once, if "auto" could not prove the bounds.

    Example:
        >>> r = bq.enclose(lambda x, k: np.exp(-k * x), 0, np.inf, (np.array([1.0, 4.0]),))
        >>> bool(r.lower[1] <= 0.25 <= r.upper[1]), bq.Guarantee(r.guarantee[1]).name
        (True, 'PROVEN')
    """
    options = Options(
        rtol,
        atol,
        pair,
        check,
        max_evals,
        dtype,
        backend,
        sums=False,
        has_pole=pole is not None,
        log=log,
    )
    if progress:
        warn("enclose cannot show progress. Use bq.integrate.")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    points = (
        () if points is None else break_points(points, check_inputs(a, b, args, (), pole).shape)
    )
    inputs = check_inputs(a, b, args, points, pole)
    planned = plan(f, inputs, options)
    enclosure, method = planned.solve(inputs).enclosure, planned.method
    # No other library can prove, and an outer integral speaks for those inside it.
    if method.fallback and method.backend in ("numpy", "jax") and not eager.is_nested():
        warn(method.fallback_note, IntegrationWarning)
    return enclosure
