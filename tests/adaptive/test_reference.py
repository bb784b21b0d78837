"""Each reference integral, as it stands and moved, stretched, mirrored and scaled."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import batchquad as bq
from tests.outcomes import assert_fails, in_both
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


every_problem = pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)


@in_both
@every_problem
def test_as_it_stands(problem, xp):
    r = bq.enclose(lambda x: problem.f(xp, x), np.array([problem.a]), problem.b)
    assert_right(r, problem, [1])


@every_problem
def test_moved_stretched_mirrored_and_scaled(problem):
    def f(x, centre, width, height):
        return height * problem.f(np, (x - centre) / width)

    a, b, centre, width, height = np.transpose(list(variants(problem)))
    assert_right(bq.enclose(f, a, b, (centre, width, height)), problem, width * height)


def assert_right(r, problem, factors):
    if problem.value is None:
        assert_fails(r)
        return
    assert r.status.tolist() == [bq.Status.OK] * len(factors)
    assert r.guarantee.tolist() == [bq.Guarantee.PROVEN] * len(factors)
    assert (r.error <= 1e-8 * abs(r.estimate)).all()
    for n, factor in enumerate(factors):
        exact = Fraction(problem.value) * Fraction(factor)
        assert Fraction(r.lower[n]) <= exact <= Fraction(r.upper[n])
        assert abs(Fraction(r.estimate[n]) - exact) <= r.error[n]
