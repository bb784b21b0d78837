"""A globally adaptive Gauss-Kronrod rule of 21 points in Numba, on all cores."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.polynomial import legendre

from benchmarks.family import Family, Members

PIECES = 200
BLOCK = 32
"""Members that share one allocation."""


def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the nodes, Kronrod's weights and Gauss's.

    The added nodes are the roots of the polynomial of degree 11 that is orthogonal to all lower
    degrees under the weight P_10.
    """
    x, w = legendre.leggauss(20)
    basis = legendre.legvander(x, 11)
    products = (basis[:, :11].T * w * basis[:, 10]) @ basis
    added = legendre.legroots(np.append(np.linalg.solve(products[:, :11], -products[:, 11]), 1))
    x, w = legendre.leggauss(10)
    nodes = np.append(x, added)
    weights = np.linalg.solve(legendre.legvander(nodes, 20).T, 2 * np.eye(21)[0])
    return nodes, weights, np.append(w, np.zeros(11))


@cache
def _compiled(formula: Callable[..., Any], count: int) -> Callable[..., np.ndarray]:
    jit = numba.njit(error_model="numpy")
    f, (nodes, kronrod, gauss) = jit(formula), _rule()

    @jit
    def piece(lo, hi, a, b, p, values):
        """Returns the sum and QUADPACK's estimate of its error, on a part of [0, 1]."""
        half, fine, coarse, spread = (hi - lo) / 2, 0.0, 0.0, 0.0
        for i in range(21):
            t = lo + half * (1 + nodes[i])
            if b < np.inf:
                value = (b - a) * f(a + (b - a) * t, *p)
            elif a > -np.inf:
                value = f(a + (1 - t) / t, *p) / (t * t)
            else:
                value = (f((1 - t) / t, *p) + f((t - 1) / t, *p)) / (t * t)
            values[i] = value if np.isfinite(value) else 0.0
            fine, coarse = fine + kronrod[i] * values[i], coarse + gauss[i] * values[i]
        for i in range(21):
            spread += kronrod[i] * abs(values[i] - fine / 2)
        gap = min(1.0, 200 * abs(fine - coarse) / spread) if spread else 0.0
        return half * fine, half * spread * gap * np.sqrt(gap)

    @jit
    def block(a, b, parameters, rtol, out):
        lo, hi, sums = np.empty(PIECES), np.empty(PIECES), np.empty(PIECES)
        errors, values = np.empty(PIECES), np.empty(21)
        for m in range(len(out)):
            p = to_fixed_tuple(parameters[m], count)
            lo[0], hi[0] = 0.0, 1.0
            total, error = piece(0.0, 1.0, a[m], b[m], p, values)
            sums[0], errors[0], used = total, error, 1
            while error > rtol * abs(total) and used < PIECES:
                worst = 0
                for i in range(used):
                    worst = i if errors[i] > errors[worst] else worst
                total, error = total - sums[worst], error - errors[worst]
                lo[used], hi[used] = (lo[worst] + hi[worst]) / 2, hi[worst]
                hi[worst] = lo[used]
                for i in (worst, used):
                    sums[i], errors[i] = piece(lo[i], hi[i], a[m], b[m], p, values)
                    total, error = total + sums[i], error + errors[i]
                used += 1
            out[m] = total

    @numba.njit(parallel=True)
    def batch(a, b, parameters, rtol, out):
        for n in numba.prange((len(out) + BLOCK - 1) // BLOCK):
            i, j = n * BLOCK, (n + 1) * BLOCK
            block(a[i:j], b[i:j], parameters[i:j], rtol, out[i:j])

    return batch


def kronrod(family: Family, members: Members, rtol: float) -> np.ndarray:
    """Returns the integrals. The lower limit may be infinite only if the upper one is."""
    out = np.empty(len(members[0]))
    a, b = (np.full_like(out, end) for end in family.limits(*members))
    batch = _compiled(family.elementwise or family.f, len(members))
    batch(a, b, np.stack(members, axis=1), rtol, out)
    return out
