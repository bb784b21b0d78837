"""Exact proofs that a scheme is definite, and the best constant of a same-kind pair."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from math import ceil

from batchquad.rules.roots import largest_ratio, signs
from batchquad.rules.scheme import KIND, Scheme, smallest_pair_n

# An irrational constant is rounded up to a multiple of this.
CONSTANT_STEP = Fraction(1, 10**9)


def wrong_sign(scheme: Scheme, n: int) -> tuple[Fraction, Fraction] | None:
    """The first stretch of [0, n] on which the kernel has the wrong sign, if there is one."""
    begins = None
    for start, end in pairwise(sorted(scheme.knots(n))):
        for offset, sign in signs(scheme.taylor(n, start), end - start):
            if sign != scheme.sign and begins is None:
                begins = start + offset
            elif sign == scheme.sign and begins is not None:
                return begins, start + offset
    return None if begins is None else (begins, Fraction(n))


def smallest_n(scheme: Scheme) -> int:
    """Prove the scheme definite for all n from some n on, and return that n."""
    # From here on, a larger n only inserts periods of a kernel whose sign is right by construction.
    left, right = scheme.reach
    n = left + right + 1
    if stretch := wrong_sign(scheme, n):
        begins, ends = stretch
        argument, side = ("stencil", "left") if begins < left else ("right_stencil", "right")
        near, far = (begins, ends) if side == "left" else (n - ends, n - begins)
        raise ValueError(
            f"the rule is not {KIND[scheme.sign]} definite: its Peano kernel changes sign at "
            f"{float(near or far):.6g}/n from the {side} end, and is {KIND[-scheme.sign]} from "
            f"{float(near):.6g}/n to {float(far):.6g}/n. Try another {argument} or the other base"
        )
    while n > max(left, right, 1) and not wrong_sign(scheme, n - 1):
        n -= 1
    return n


def settled_n(fine: Scheme, coarse: Scheme) -> int:
    """An n from which the pair's constant stays the same: a whole period parts the end zones."""
    zones = zip(fine.reach, coarse.reach, strict=True)
    steps = sum(max(ceil(of_fine / 2), of_coarse) for of_fine, of_coarse in zones) + 1
    return max(steps, smallest_pair_n(fine, coarse))


def _kernel_pieces(
    fine: Scheme, coarse: Scheme, n: int
) -> Iterator[tuple[Fraction, Fraction, list[Fraction], list[Fraction]]]:
    """Yield the start, width and both kernels of each piece, all in steps of the coarse grid."""
    knots = sorted(coarse.knots(n) | {u / 2 for u in fine.knots(2 * n)})
    for start, end in pairwise(knots):
        halved = [c / 2 ** (fine.order - k) for k, c in enumerate(fine.taylor(2 * n, 2 * start))]
        yield start, end - start, halved, coarse.taylor(n, start)


def best_constant(fine: Scheme, coarse: Scheme, n: int) -> Fraction:
    """The least c for which (c + 1) Q'(2n) - c Q''(n) is definite of the other sign.

    That asks for K'/K'' <= c/(c + 1) everywhere, so c follows from the largest ratio.
    """
    steps = min(n, settled_n(fine, coarse))
    pieces = list(_kernel_pieces(fine, coarse, steps))
    peaks = []
    for start, width, of_fine, of_coarse in pieces:
        ratio, offset, exact = largest_ratio(of_fine, of_coarse, width)
        if ratio is None or ratio >= 1:
            u = start + offset
            t = (u if 2 * u <= steps else u + n - steps) / n
            raise ValueError(_no_constant(fine, coarse, n, t, ratio))
        peaks.append((ratio / (1 - ratio), exact))
    constant, exact = max(peaks)
    if not exact:
        constant = ceil(constant / CONSTANT_STEP) * CONSTANT_STEP
    # Irrational peaks were only approximated: this test, not they, makes the constant valid.
    while any(
        sign == fine.sign
        for _, width, of_fine, of_coarse in pieces
        for _, sign in signs(_combination(constant, of_fine, of_coarse), width)
    ):
        constant += CONSTANT_STEP
    return constant


def _combination(c: Fraction, fine: list[Fraction], coarse: list[Fraction]) -> list[Fraction]:
    return [(c + 1) * p - c * q for p, q in zip(fine, coarse, strict=True)]


def _no_constant(fine: Scheme, coarse: Scheme, n: int, t: Fraction, ratio: Fraction | None) -> str:
    reason = (
        "the coarse rule's Peano kernel vanishes and the fine rule's does not, or less quickly"
        if ratio is None
        else f"the fine rule's Peano kernel is {float(ratio):.4g} times the coarse rule's"
    )
    return (
        f"fine={fine.name!r} and coarse={coarse.name!r} are not a same-kind pair for n={n}: "
        f"no c > 0 makes (c + 1) Q' - c Q'' {KIND[-fine.sign]} definite, because at "
        f"t = {float(t):.9g} {reason}"
    )
