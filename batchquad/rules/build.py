"""The public constructors of rules and pairs."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, TypeVar

from batchquad.rules.base import Rule, Value
from batchquad.rules.checks import even_order, stencil_points, whole_number
from batchquad.rules.compound import MAX_N, CompoundRule
from batchquad.rules.gauss import MAX_GAUSS_ORDER, GaussRule
from batchquad.rules.pairs import OppositeKind, SameKind
from batchquad.rules.scheme import FIRST_NODE, KIND, Scheme, smallest_pair_n
from batchquad.rules.shipped import CONSTANTS, RECOMMENDED_PAIR, SCHEMES, stored_constant

MAX_DESIGN_ORDER = 16

V = TypeVar("V", bound=Value)
Point = int | float | str | Fraction

# Each returns the first of equal values it was given, so that their arrays are built once.
_keep_small: Callable[[Any], Any] = lru_cache(maxsize=256)(lambda value: value)
_keep_large: Callable[[Any], Any] = lru_cache(maxsize=4)(lambda value: value)


def _shared(value: V, n: int) -> V:
    return _keep_small(value) if n <= 10_000 else _keep_large(value)


def _scheme(argument: str, name: Any) -> Scheme:
    if isinstance(name, Scheme):
        return name
    if not isinstance(name, str):
        raise TypeError(
            f"{argument} must be a rule's name, such as '3.3.2', or a result of design_rule, "
            f"not {name!r}"
        )
    if name not in SCHEMES:
        raise ValueError(
            f"{argument}={name!r} is an unknown rule; choose from {', '.join(SCHEMES)}"
        )
    return SCHEMES[name]


def _require_same_order(first: Scheme, second: Scheme) -> None:
    if first.order != second.order:
        raise ValueError(
            f"the rules of a pair must have the same order, but {first.name!r} has order "
            f"{first.order} and {second.name!r} has order {second.order}"
        )


def rule(name: str | Scheme, n: int) -> Rule:
    """Return a definite rule on [0, 1], on a grid of `n` steps (at most 10**7).

    Args:
        name: One that `catalogue()` lists, or a result of `design_rule`.
        n: The number of steps.

    Returns:
        The rule, with its `nodes`, `weights`, `order`, `sign` and exact `error_constant`.

    Example:
        >>> bq.rule("3.3.2", n=16).error_constant
        Fraction(41, 2013265920)
    """
    scheme = _scheme("name", name)
    n = whole_number("n", n, 1, MAX_N)
    if n < scheme.min_n:
        raise ValueError(
            f"n={n} is too small: rule {scheme.name!r} is definite for n >= {scheme.min_n}"
        )
    return _shared(CompoundRule(scheme, n), n)


def same_kind(
    fine: str | Scheme | None = None, coarse: str | Scheme | None = None, n: int = 32
) -> SameKind:
    """Return the pair of `fine` on 2n steps and `coarse` on n, two rules of one order and sign.

    Args:
        fine, coarse: Names or designs of the rules Q' and Q''. With neither, this is the
            recommended pair, "3.3.2" and "3.3.1".
        n: The number of steps of the coarse rule.

    Returns:
        A pair for `pair=`. Its `constant` is the least c for which (c + 1) Q' - c Q'' is definite
        of the other sign: exact if rational, else rounded up to 9 decimals.

    Raises:
        ValueError: If there is no such c. The message says why.

    Example:
        >>> bq.same_kind("3.2.1", "3.2.2", n=16).constant
        Fraction(13, 29)
    """
    if fine is None and coarse is None:
        fine, coarse = RECOMMENDED_PAIR
    first, second = _scheme("fine", fine), _scheme("coarse", coarse)
    _require_same_order(first, second)
    if first.sign != second.sign:
        raise ValueError(
            f"same_kind needs rules of one sign, but {first.name!r} is {KIND[first.sign]} and "
            f"{second.name!r} is {KIND[second.sign]} definite; use opposite_kind for these"
        )
    n = whole_number("n", n, 1, MAX_N // 2)
    least = smallest_pair_n(first, second)
    if n < least:
        raise ValueError(f"n={n} is too small: both rules are definite for n >= {least}")
    pair = SameKind(rule(first, 2 * n), rule(second, n), _constant(first, second, n))
    return _shared(pair, n)


@lru_cache(maxsize=256)
def _constant(fine: Scheme, coarse: Scheme, n: int) -> Fraction:
    if constant := stored_constant(fine, coarse, n):
        return constant

    from batchquad.rules.definiteness import best_constant

    try:
        return best_constant(fine, coarse, n)
    except ValueError as error:
        kind = (fine.order, fine.sign)
        valid = [(f.name, c.name) for f, c in CONSTANTS if (f.order, f.sign) == kind]
        advice = f" Built-in pairs of this kind: {str(valid)[1:-1]}" if valid else ""
        raise ValueError(f"{error}.{advice}") from None


def opposite_kind(first: str | Scheme, second: str | Scheme, n: int = 32) -> OppositeKind:
    """Return the pair of a positive and a negative definite rule, in either order, on n steps.

    Args:
        first, second: Names or designs of two rules of one order and opposite signs.
        n: The number of steps of each.

    Returns:
        A pair for `pair=`, whose rules are `positive` and `negative`.

    Example:
        >>> len(bq.opposite_kind("3.1.3", "3.3.3", n=12).nodes)
        19
    """
    one, other = _scheme("first", first), _scheme("second", second)
    _require_same_order(one, other)
    if one.sign == other.sign:
        raise ValueError(
            f"opposite_kind needs rules of opposite signs, but {one.name!r} and {other.name!r} "
            f"are both {KIND[one.sign]} definite; use same_kind for these"
        )
    positive, negative = (one, other) if one.sign > 0 else (other, one)
    return _shared(OppositeKind(rule(positive, n), rule(negative, n)), n)


def gauss_lobatto(order: int) -> OppositeKind:
    """Return the Gauss rule of order/2 nodes paired with the Lobatto rule of one node more.

    Args:
        order: Even, from 2 to 64.

    Returns:
        A pair for `pair=`. Gauss's rule is its `positive` one, and Lobatto's its `negative`.

    Example:
        >>> len(bq.gauss_lobatto(order=8).positive.nodes)
        4
    """
    return _gauss_lobatto(even_order(order, MAX_GAUSS_ORDER) // 2)


@cache
def _gauss_lobatto(m: int) -> OppositeKind:
    return OppositeKind(GaussRule(m, closed=False), GaussRule(m + 1, closed=True))


def design_rule(
    *,
    order: int,
    sign: int,
    base: str,
    stencil: Iterable[Point],
    right_stencil: Iterable[Point] | None = None,
) -> Scheme:
    """Correct the ends of a compound rule, and prove that the result is definite.

    Args:
        order: Even, from 2 to 16.
        sign: +1 for a positive definite rule, -1 for a negative definite one.
        base: "trapezium" or "midpoint".
        stencil: `order` distinct distances from the end, in steps of 1/n: fractions from 0 to 16
            with denominators up to 1000. On the trapezium base, 0 and `order` more points give
            an open rule, one that does not evaluate f at the end.
        right_stencil: Distances from the right end, if they differ.

    Returns:
        A family of rules that goes wherever a rule's name does. It is definite for every n from
        its `min_n` on.

    Raises:
        ValueError: If the rule is not definite. The message says where the kernel changes sign.

    Example:
        >>> bq.design_rule(order=4, sign=-1, base="trapezium", stencil=[0, 1, 2, 3]).min_n
        3
    """
    order = even_order(order, MAX_DESIGN_ORDER)
    if isinstance(sign, bool) or sign not in (1, -1):
        raise ValueError(f"sign must be +1 (positive definite) or -1 (negative), not {sign!r}")
    if base not in tuple(FIRST_NODE):
        raise ValueError(f"base must be 'trapezium' or 'midpoint', not {base!r}")
    left = right = stencil_points("stencil", stencil, order, base)
    if right_stencil is not None:
        right = stencil_points("right_stencil", right_stencil, order, base)

    from batchquad.rules.definiteness import smallest_n

    points = " | ".join(" ".join(map(str, end)) for end in dict.fromkeys([left, right]))
    name = f"{base[0].upper()}{order}{'+' if sign > 0 else '-'}({points})"
    unproven = Scheme(name, order, int(sign), base, left, right, min_n=0)
    return replace(unproven, min_n=smallest_n(unproven))
