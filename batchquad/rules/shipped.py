"""The built-in rules. Each line is all that defines one; the tests derive `min_n` again."""

from fractions import Fraction

from batchquad.rules.scheme import Scheme


def _symmetric(name: str, order: int, sign: int, base: str, points: str, min_n: int) -> Scheme:
    stencil = tuple(map(Fraction, points.split()))
    return Scheme(name, order, sign, base, stencil, stencil, min_n)


_ROWS = [
    # name, order, sign, base, stencil, min_n
    ("midpoint", 2, +1, "midpoint", "", 1),
    ("trapezium", 2, -1, "trapezium", "", 1),
    # Avdzhieva and Nikolov, by section.
    ("3.1.1", 4, -1, "trapezium", "0 1 2 3", 3),
    ("3.1.2", 4, -1, "trapezium", "0 1/3 2/3 1", 1),
    ("3.1.3", 4, -1, "trapezium", "0 1/2 1 2", 2),
    ("3.2.1", 4, -1, "midpoint", "0 1/2 3/4 1", 2),
    ("3.2.2", 4, -1, "midpoint", "0 1/4 1/2 1", 1),
    ("3.2.3", 4, -1, "midpoint", "0 1/12 1/6 1/4", 1),
    ("3.3.1", 4, +1, "trapezium", "0 1/6 1/3 1/2", 1),
    ("3.3.2", 4, +1, "trapezium", "0 1/4 1/2 1", 1),
    ("3.3.3", 4, +1, "trapezium", "0 1/4 1/2 3/4", 1),
    ("3.4.1", 4, +1, "midpoint", "1/2 1 3/2 5/2", 3),
    ("3.4.2", 4, +1, "midpoint", "0 1/6 1/3 1/2", 1),
    # The open rules of their Remark 1: their own, and Schmeisser's (45) and (47).
    ("6.1", 4, +1, "trapezium", "0 1/2 1 3/2 2", 2),
    ("S45", 4, +1, "trapezium", "0 1 2 3 4", 4),
    ("S47", 4, +1, "trapezium", "0 1/2 1 2 3", 3),
]

SCHEMES = {row[0]: _symmetric(*row) for row in _ROWS}

# The paper's pair 2': the least constant possible, and its grids share their nodes.
RECOMMENDED_PAIR = ("3.3.2", "3.3.1")
