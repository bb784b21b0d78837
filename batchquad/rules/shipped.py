"""The built-in rules and same-kind pairs. The tests derive every `min_n` and constant again."""

from fractions import Fraction

from batchquad.rules.scheme import Scheme, smallest_pair_n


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
    # From a search for small weights, a near-optimal error constant and a small same-kind constant.
    ("T6+", 6, +1, "trapezium", "0 1/8 5/6 1 7/6 2", 2),
    ("M6+", 6, +1, "midpoint", "1/8 1/2 2/3 3/2 5/2 7/2", 4),
    ("T6-", 6, -1, "trapezium", "0 1/3 1 11/8 2 3", 3),
    ("M6-", 6, -1, "midpoint", "0 1/2 3/4 3/2 5/2 7/2", 4),
    ("T8+", 8, +1, "trapezium", "0 1/8 3/8 1/2 1 9/8 2 9/4 3", 3),
    ("M8+", 8, +1, "midpoint", "0 1/8 1/3 1/2 5/8 1 4/3 3/2", 2),
    ("T8-", 8, -1, "trapezium", "0 1/3 1 4/3 2 8/3 3 4", 4),
    ("M8-", 8, -1, "midpoint", "0 1/8 1/2 5/6 3/2 13/8 5/2 8/3", 3),
]

SCHEMES = {row[0]: _symmetric(*row) for row in _ROWS}

# The paper's pair 2': the least constant possible, and its grids share their nodes.
RECOMMENDED_PAIR = ("3.3.2", "3.3.1")

# Every two of these rules that form a pair for all large n. The constants are for successive n
# from the smallest on, "-" where there is none, and the last one holds for every larger n.
_PAIR_ROWS = [
    ("trapezium", "trapezium", "1"),
    ("3.2.1", "3.1.1", "13/41 8/23"),
    ("3.2.1", "3.1.2", "13/5 104/25"),
    ("3.2.1", "3.1.3", "26/41 52/77"),
    ("3.2.1", "3.2.1", "1"),
    ("3.2.1", "3.2.2", "13/27 13/29"),
    ("3.2.1", "3.2.3", "13/119 1/3"),
    ("3.2.2", "3.1.1", "7/11 168/235"),
    ("3.2.2", "3.1.3", "42/25 28/15"),
    ("3.2.2", "3.2.1", "21/5"),
    ("3.2.2", "3.2.2", "21/19 1"),
    ("3.2.2", "3.2.3", "7/37 1/3"),
    ("3.2.3", "3.2.3", "1"),
    ("3.3.1", "3.3.1", "1.104930737"),
    ("3.3.2", "3.3.1", "0.204502515 1/3"),
    ("3.3.2", "3.3.2", "5.350608000 1.803455781"),
    ("3.3.2", "3.3.3", "1.088269879"),
    ("3.3.2", "3.4.2", "1.207773825"),
    ("3.3.3", "3.3.1", "0.249819038 1/3"),
    ("3.3.3", "3.3.2", "- 3.184471070"),
    ("3.3.3", "3.3.3", "1.601588261"),
    ("3.3.3", "3.4.2", "1.828255203"),
    ("6.1", "3.3.1", "13/5 0.585067411"),
    ("6.1", "3.3.2", "- 0.946938013"),
    ("6.1", "3.3.3", "13 0.720212708"),
    ("M6+", "T6+", "0.093737474 0.095251659"),
    ("T6-", "T6-", "21086/21295 1"),
    ("T6-", "M6-", "17031/34889"),
    ("T8+", "M8+", "0.104760738"),
    ("M8-", "T8-", "15073011712/69517254113 2740547584/12625892141"),
]

CONSTANTS = {
    (SCHEMES[fine], SCHEMES[coarse]): [None if c == "-" else Fraction(c) for c in constants.split()]
    for fine, coarse, constants in _PAIR_ROWS
}


def stored_constant(fine: Scheme, coarse: Scheme, n: int) -> Fraction | None:
    """The best c, if these are a built-in pair for this n."""
    constants = CONSTANTS.get((fine, coarse), [None])
    index = n - smallest_pair_n(fine, coarse)
    return constants[min(index, len(constants) - 1)] if index >= 0 else None
