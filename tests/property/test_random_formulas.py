"""Properties that need no oracle."""

import numpy as np
import pytest

import batchquad as bq
from tests.property.formulas import Formula, random_case
from tests.property.trees import Dealer


@pytest.mark.parametrize("seed", range(3))
def test_all_proofs_of_one_integral_overlap(seed):
    dealer, compared = Dealer(np.random.default_rng(seed)), 0
    for _ in range(3):
        formula = random_case(dealer, "numpy")
        counts, false = formula.run(dealer.rng)
        assert not false, (str(formula), false[0])
        compared += counts["compared"]
    assert compared > 10


FAMILIES = [
    ("exp(-p * x) * cos(q * x)", 0, np.inf),
    ("where(x < p, sqrt(x), q / x**2)", 0, 3),
    ("power(abs(x - q), p - 1)", 0, 2),
]


@pytest.mark.parametrize(("text", "a", "b"), FAMILIES)
def test_a_members_bounds_overlap_those_it_gets_alone(text, a, b, rng):
    f, (p, q) = Formula(text), rng.uniform(0.5, 1.5, (2, 2000))
    together = f.enclose(f, a, b, p, q, max_evals=10**4)
    assert (together.guarantee == bq.Guarantee.PROVEN).all()
    for n in (p.argmin(), p.argmax(), q.argmin(), q.argmax()):
        alone = f.enclose(f, a, b, p[n], q[n], rtol=1e-12, max_evals=10**4)
        assert alone.error < 1e-10
        assert together.lower[n] <= alone.upper and alone.lower <= together.upper[n]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("text", "a", "b"), FAMILIES)
def test_bounds_scale_with_x_by_a_power_of_two(text, a, b, dtype):
    f, info = Formula(text, dtype), np.finfo(dtype)
    powers = np.append(0, np.linspace(info.minexp - info.nmant, info.maxexp - 3, 40).astype(int))
    width = np.ldexp(1.0, powers)
    r = f.enclose(lambda x, w: f(x / w, 0.75, 1.25), a * width, b * width, width, max_evals=4000)
    with np.errstate(over="ignore"):
        lower, upper = r.lower / width, r.upper / width
    assert r.status[0] == bq.Status.OK and lower.max() <= upper.min()
    # Only beside underflow and overflow may the tolerance be out of reach.
    ordinary = abs(powers) < info.maxexp - 3 * info.nmant
    assert (r.status[ordinary] == bq.Status.OK).all()
    assert (r.guarantee[ordinary] == bq.Guarantee.PROVEN).all()
