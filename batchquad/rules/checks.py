"""Checks of the arguments from which rules are built."""

import operator
from collections.abc import Iterable
from fractions import Fraction
from itertools import islice
from numbers import Rational
from typing import Any

MAX_STENCIL_POINT = 16
# Distinct nodes then stay distinct in float64 for every n, so equal floats mean equal nodes.
MAX_DENOMINATOR = 1000


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int, refusing other types and values outside [least, most]."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= number <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, not {number}")
    return number


def even_order(order: Any, most: int) -> int:
    number = whole_number("order", order, 2, most)
    if number % 2:
        raise ValueError(f"order must be even, not {number}; use {number - 1} or {number + 1}")
    return number


def stencil_points(name: str, stencil: Any, order: int, base: str) -> tuple[Fraction, ...]:
    """Return the stencil as sorted fractions."""
    if isinstance(stencil, str) or not isinstance(stencil, Iterable):
        raise TypeError(f"{name} must be a sequence of {order} numbers, not {stencil!r}")
    points = tuple(sorted(_stencil_point(name, point) for point in islice(stencil, order + 2)))
    makes_open_rule = len(points) == order + 1 and base == "trapezium" and points[0] == 0
    if len(points) != order and not makes_open_rule:
        found = len(points) if len(points) <= order else "more"
        raise ValueError(
            f"{name} must have {order} points for order {order}, not {found} "
            f"(or 0 and {order} more, for an open rule on the trapezium base)"
        )
    if len(set(points)) < len(points):
        raise ValueError(f"{name} repeats a point; its points must be distinct")
    return points


def _stencil_point(name: str, point: Any) -> Fraction:
    try:
        if isinstance(point, Rational):
            exact = Fraction(int(point.numerator), int(point.denominator))
        elif isinstance(point, str):
            exact = Fraction(point)
        else:
            # The float 1/3 means the fraction that it is the rounding of.
            exact = Fraction(float(point)).limit_denominator(MAX_DENOMINATOR)
            exact = exact if float(exact) == point else Fraction(float(point))
    except (TypeError, ValueError, OverflowError, ZeroDivisionError):
        raise ValueError(f"{name} must hold finite real numbers, not {point!r}") from None
    if not 0 <= exact <= MAX_STENCIL_POINT:
        raise ValueError(
            f"{name} points are distances from the end in steps of 1/n and must be "
            f"from 0 to {MAX_STENCIL_POINT}, not {point}"
        )
    if exact.denominator > MAX_DENOMINATOR:
        raise ValueError(
            f"{name} points must be fractions with denominators up to {MAX_DENOMINATOR}, "
            f"not {point}; write them as Fraction(p, q)"
        )
    return exact
