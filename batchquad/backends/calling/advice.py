"""What to tell the author of an f that needs Python numbers where it cannot have them."""

import re
import traceback

import array_api_compat as compat

from batchquad.result import Array

_BRANCH = re.compile("truth value|data-dependent control flow|Boolean value of|bool is only")
_NUMBER = re.compile(r"to Python scalars|to a Python scalar|calling \.item\(\)|only allowed on arr")
_LIBRARIES = re.compile(r"(numpy|scipy|mpmath|jax|batchquad\.api\.(solve|enclose))\b")


def against_branches(xp: str) -> str:
    return (
        "f uses a Python `if`, `and`, `or`, `min` or `max` on x or a parameter. Write "
        f"{xp}.where(condition, a, b), &, |, {xp}.minimum or {xp}.maximum instead."
    )


def against_numbers(xp: str) -> str:
    library = "jax.numpy" if xp == "jnp" else "its array library"
    return (
        "f turns x or a parameter into a Python number, as math.exp, float and range do. Use "
        f"{library} ({xp}.exp for math.exp), and close over values that must stay Python numbers."
    )


def advise(error: Exception, like: Array) -> None:
    """Raises if the user's own code, and not a library that it calls, needs Python numbers."""
    frames = traceback.walk_tb(error.__traceback__)
    if any(_LIBRARIES.match(frame.f_globals.get("__name__", "")) for frame, _ in frames):
        return
    xp = "torch" if compat.is_torch_array(like) else "xp"
    for pattern, advice in ((_BRANCH, against_branches), (_NUMBER, against_numbers)):
        if pattern.search(str(error)):
            raise TypeError(advice(xp)) from error
