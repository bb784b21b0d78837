"""Each reference integral, as it stands and moved, stretched, mirrored and scaled."""

import itertools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq
from tests.problems import PROBLEMS


def variants(problem):
    """(a, b, centre, width, height) for which the limits map exactly, the problem itself first."""
    grid = itertools.product(
        (0.0, 3.0, -40.0), (1.0, -1.0, 2.0**-12, -(2.0**20)), (1.0, -(2.0**-70))
    )
    for centre, width, height in grid:
        ends = problem.a, problem.b
        moved = [centre * abs(width) + width * end for end in ends]
        exact = (
            math.isinf(end)
            or Fraction(to) == Fraction(centre * abs(width)) + Fraction(width) * Fraction(end)
            for end, to in zip(ends, moved, strict=True)
        )
        # Rounding x blurs a needle that is far from the origin.
        if all(exact) and not ("needle" in problem.name and centre < 0):
            yield *moved, centre * abs(width), width, height


QUICK = ("needle on a slope", "jump beside an end", "peak on a half line")
CASES = [
    pytest.param(p, id=p.name, marks=() if p.name in QUICK else pytest.mark.slow) for p in PROBLEMS
]


@pytest.mark.parametrize("problem", CASES)
def test_problem(problem):
    def f(x, centre, width, height):
        return height * problem.f(jnp, (x - centre) / width)

    a, b, centre, width, height = np.resize(list(variants(problem)), (24, 5)).T
    r = bq.enclose(f, a, b, (centre, width, height))
    if problem.value is None:
        assert (r.status != bq.Status.OK).all()
        assert (r.lower == -np.inf).all() and (r.upper == np.inf).all()
        return
    assert r.status.tolist() == [bq.Status.OK] * 24
    assert r.guarantee.tolist() == [bq.Guarantee.PROVEN] * 24
    assert (r.error <= 1e-8 * abs(r.estimate)).all()
    for n, factor in enumerate(width * height):
        exact = Fraction(problem.value) * Fraction(factor)
        assert Fraction(r.lower[n]) <= exact <= Fraction(r.upper[n])
        assert abs(Fraction(r.estimate[n]) - exact) <= r.error[n]
