"""The plan for an f that is not traced: it is called on arrays of the inputs' library."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from batchquad.api.probes import are_close, own_value, probes_of, value_at
from batchquad.api.wholes import is_whole, with_fewest_integers
from batchquad.backends import eager
from batchquad.backends.inputs import Inputs, kind_of, working_dtype
from batchquad.backends.libraries import working_array
from batchquad.backends.options import Options
from batchquad.backends.solution import Solution

_MEMBERS_CHECKED = 8


class CalledPlan:
    """`why` says what kept f from being traced, if that was tried."""

    is_compiled = False
    calls_f = True

    def __init__(
        self, f: Callable[..., Any], inputs: Inputs, options: Options, why: str | None
    ) -> None:
        self._f, self._inputs, self._options, self._why = f, inputs, options, why
        self.method, self._compute = self._prepare(inputs)

    def solve(self, inputs: Inputs, gradient: Sequence[int | str] = ()) -> Solution:
        """Returns the integrals for these inputs, which are of the kinds that were planned for."""
        compute = self._compute if inputs is self._inputs else self._prepare(inputs)[1]
        try:
            return compute(gradient)
        except (TypeError, IndexError):
            if eager.is_nested() or not any(map(is_whole, inputs.args)):
                raise
        # f needs an integer only in a branch that the first points did not take.
        return self._prepare(inputs, floats_first=False)[1](gradient)

    def fingerprint(self) -> tuple[Any, list[np.ndarray]]:
        """Returns numbers that change if f does: some of its values."""
        values = [own_value(self._f, probe) for probe in probes_of(self._inputs)]
        return None, [value for value in values if value is not None]

    def _prepare(self, inputs: Inputs, floats_first: bool = True) -> tuple[Any, Any]:
        prepare = partial(eager.prepare, self._f, options=self._options, why=self._why)
        dtype = self._options.dtype or working_dtype(inputs, "float64")
        prepared, given = with_fewest_integers(prepare, inputs, dtype, floats_first)
        _refuse_integer_arithmetic(self._f, given, self._options)
        return prepared


def _refuse_integer_arithmetic(f: Callable[..., Any], inputs: Inputs, options: Options) -> None:
    """Raises unless f gives on the library's integers what it gives on Python's, which are exact.

    Wrapping around shows first at the ends of an argument's range, so those members are tried.
    """
    places = [place for place, value in enumerate(inputs.args) if is_whole(value)]
    size = math.prod(inputs.shape)
    like = working_array(inputs, options) if places and size else None
    arrays = [inputs.args[place] for place in places if not isinstance(inputs.args[place], int)]
    if like is None or not (arrays or compat.is_torch_array(like)):
        return
    members = {k * (size - 1) // (_MEMBERS_CHECKED - 1) for k in range(_MEMBERS_CHECKED)}
    for array in arrays:
        own = compat.array_namespace(array)
        spread = own.broadcast_to(array, inputs.shape)
        members |= {int(own.argmin(spread)), int(own.argmax(spread))}
    xp = compat.array_namespace(like)

    def native(number: Any) -> Any:
        dtype = like.dtype if kind_of(number) == "f" else None
        return xp.asarray(number, dtype=dtype, device=compat.device(like))

    for x, args, _ in probes_of(inputs, sorted(members)):
        meant = value_at(f, native(x), *(v if type(v) is int else native(v) for v in args))
        found = value_at(f, native(x), *map(native, args))
        if meant is not None and found is not None and not are_close(found, meant, 1e-4):
            raise ValueError(integer_advice([args[place] for place in places]))


def integer_advice(values: Sequence[int]) -> str:
    return (
        f"f needs a whole-number parameter as an integer, and at {', '.join(map(str, values))} its "
        "arithmetic on integers overflows or takes a negative power. Convert inside f, as in "
        "10.0 ** -n or (1.0 * n) ** 2, or pass the parameter as floats."
    )
