"""Exact questions about polynomials on an interval [0, width], answered with FLINT.

Only designing a rule or a pair imports this file.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from flint import fmpq, fmpq_poly

# Irrational roots are narrowed to this, whatever precision FLINT has been set to.
_ROOT_WIDTH = Fraction(1, 2**64)


def _rational(x: Fraction) -> fmpq:
    return fmpq(x.numerator, x.denominator)


def _fraction(x: fmpq) -> Fraction:
    return Fraction(int(x.p), int(x.q))


def _dyadic(exact_ball: Any) -> Fraction:
    mantissa, exponent = exact_ball.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def _polynomial(coefficients: Sequence[Fraction]) -> fmpq_poly:
    return fmpq_poly([_rational(c) for c in coefficients])


def _at(polynomial: fmpq_poly, x: Fraction) -> Fraction:
    return _fraction(polynomial(_rational(x)))


def _roots(polynomial: fmpq_poly, width: Fraction) -> Iterator[tuple[Fraction, fmpq_poly, int]]:
    """Yield each root in (0, width), with its minimal polynomial and its multiplicity.

    Which roots there are is decided exactly. The value of an irrational one is approximate.
    """
    for factor, multiplicity in polynomial.factor()[1]:
        if factor.degree() == 1:
            roots = [_fraction(-factor[0] / factor[1])]
        else:
            # Arb isolates every root, and gives the real ones an imaginary part of exactly 0.
            isolated: Any = factor.complex_roots()  # FLINT's stub omits the multiplicities.
            balls = [root.real for root, _ in isolated if root.imag.is_zero()]
            roots = [_narrow(factor, ball, width) for ball in balls]
        yield from ((root, factor, multiplicity) for root in roots if 0 < root < width)


def _narrow(irreducible: fmpq_poly, ball: Any, width: Fraction) -> Fraction:
    """Bisect around the one root in `ball`, until it is on a known side of 0 and of `width`."""
    middle, radius = _dyadic(ball.mid()), _dyadic(ball.rad())
    low, high = middle - radius, middle + radius
    rising = _at(irreducible, low) < 0
    while high - low > _ROOT_WIDTH or low <= 0 <= high or low <= width <= high:
        middle = (low + high) / 2
        low, high = (middle, high) if (_at(irreducible, middle) < 0) == rising else (low, middle)
    return (low + high) / 2


def signs(coefficients: Sequence[Fraction], width: Fraction) -> list[tuple[Fraction, int]]:
    """Return (start, sign) for each stretch of [0, width] between changes of sign."""
    lowest = next((c for c in coefficients if c), 0)
    first = (lowest > 0) - (lowest < 0)
    crossings = sorted(x for x, _, count in _roots(_polynomial(coefficients), width) if count % 2)
    return [(x, first * (-1) ** k) for k, x in enumerate([Fraction(0), *crossings])]


def largest_ratio(
    numerator: Sequence[Fraction], denominator: Sequence[Fraction], width: Fraction
) -> tuple[Fraction | None, Fraction, bool]:
    """Return the supremum of a ratio >= 0 on [0, width], its place, and whether it is exact.

    An infinite supremum is None. An irrational one is approximated from below.
    """
    p, q = _polynomial(numerator), _polynomial(denominator)
    common = p.gcd(q)
    p, q = p // common, q // common
    ends = [Fraction(0), width]
    poles = [x for x in ends if _at(q, x) == 0] + [x for x, _, _ in _roots(q, width)]
    if poles:
        return None, poles[0], True
    peaks = [(_at(p, x) / _at(q, x), x, True) for x in ends]
    for x, minimal, _ in _roots(p.derivative() * q - p * q.derivative(), width):
        # The ratio at an algebraic number is rational just when these remainders are proportional.
        ratio, rest = divmod(p % minimal, q % minimal)
        exact = rest == 0 and ratio.degree() <= 0
        peaks.append((_fraction(ratio[0]) if exact else _at(p, x) / _at(q, x), x, exact))
    return max(peaks, key=lambda peak: peak[0])
