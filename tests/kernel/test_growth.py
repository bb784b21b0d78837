"""Each operation on bounds a + p s + k expm1(q s), against the bounds' values in mpmath."""

import mpmath as mp
import numpy as np
import pytest

from batchquad.kernel import growth
from batchquad.kernel.growth import Growth
from batchquad.kernel.interval import Interval
from tests.kernel.cases import DTYPES, engine

ROWS = 40
DISTANCES = [mp.mpf(s) for s in (0, 1e-9, 0.3, 4, 90, 1e9)]


@pytest.fixture(params=DTYPES)
def m(request):
    with np.errstate(all="ignore"), mp.workprec(400):
        yield engine(request.param)


def numbers(m, rng, shape=(2, ROWS)):
    """Zeros, short fractions and floats of any size, since each kind is rounded differently."""
    short = rng.integers(-200, 200, shape) / rng.choice([1, 64, 128], shape)
    long = rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, shape)
    return np.choose(rng.integers(0, 5, shape), [0, short, short, long, long]).astype(m.dtype)


def drawn(m, rng):
    a, p, k, q = (numbers(m, rng) for _ in range(4))
    return Growth(a, p, k * (q != 0), abs(q) * (k != 0))


def at(g, s):
    """As [lane, row]."""

    def one(a, p, k, q):
        a, p, k, q = (mp.mpf(float(x)) for x in (a, p, k, q))
        return a if mp.isinf(a) else a + p * s + k * mp.expm1(q * s)

    return np.frompyfunc(one, 4, 1)(*g)


def exact(array):
    return np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1)(array)


def assert_above(g, truth):
    """`truth(s)` is [lane, row]. Where the two are equal, mpmath's own rounding is allowed for."""
    assert np.mean(g.a < np.inf) > 0.4
    for s in DISTANCES:
        for bound, value in zip(at(g, s).ravel(), np.ravel(truth(s)), strict=True):
            assert bound >= value or bound >= value - abs(value) * mp.mpf(2) ** -200, s


def test_rate(m, rng):
    g = drawn(m, rng)
    slope = growth.rate(m, g)
    line = Growth(np.where(slope < np.inf, g.a, np.inf), slope, 0 * g.k, 0 * g.q)
    assert_above(line, lambda s: at(g, s))


def test_supremum(m, rng):
    g = drawn(m, rng)
    g = g._replace(p=np.where(rng.random(ROWS) < 0.7, -abs(g.p), g.p))
    assert_above(Growth(growth.supremum(m, g), 0, 0, 0), lambda s: at(g, s))


def test_plus(m, rng):
    g, h = drawn(m, rng), drawn(m, rng)
    h = h._replace(q=np.where((rng.random(ROWS) < 0.3) & (h.k * g.k != 0), g.q, h.q))
    assert_above(growth.plus(m, g, h), lambda s: at(g, s) + at(h, s))


def test_a_level_that_overflows_does_not_stand_for_zero(m):
    tiny = growth.level(m, m.array([-0.75 * m.largest]), m.array([-np.inf]))
    assert growth.plus(m, tiny, tiny).a[0, 0] > -np.inf


def test_either(m, rng):
    g, h = drawn(m, rng), drawn(m, rng)
    g.a[:, :5] = -np.inf
    assert_above(growth.either(m, g, h), lambda s: np.maximum(at(g, s), at(h, s)))


@pytest.mark.parametrize("spread", [0, 1])
def test_times(m, rng, spread):
    g, lo = drawn(m, rng), numbers(m, rng, (1, ROWS))
    c = Interval(lo, lo + spread * abs(numbers(m, rng, (1, ROWS))))
    for end in map(exact, c):
        assert_above(
            growth.times(m, g, c),
            lambda s, end=end: abs(end) * np.where(end >= 0, at(g, s), at(g, s)[::-1]),
        )


def test_exponents_that_cancel_leave_no_slope(m):
    """Else 1 / x could not be told from an integrable power."""
    x = growth.level(m, m.array([0]), m.array([0]))._replace(p=m.array([[1], [-1]]))
    root = growth.times(m, x, Interval(m.array(-0.5), m.array(-0.5)))
    assert not growth.plus(m, x, growth.plus(m, root, root)).p.any()


def test_of_size(m, rng):
    lo = numbers(m, rng, (1, ROWS)) * m.array(10) ** rng.integers(-30, 30, ROWS).astype(m.dtype)
    size = np.frompyfunc(lambda x: mp.log(abs(x)), 1, 1)(exact(lo))
    assert_above(growth.of_size(m, Interval(lo, lo)), lambda s: np.vstack([size, -size]))


@pytest.mark.parametrize("sign", [1, -1])
def test_from_size(m, rng, sign):
    """For u = sign exp(a + p s)."""
    a, p = rng.uniform(-30, 30, ROWS).astype(m.dtype), abs(numbers(m, rng, ROWS))
    size = Growth(np.stack([a, -a]), np.stack([p, -p]), *np.zeros((2, 2, ROWS), m.dtype))
    span = Interval(*(m.array([[end] * ROWS]) for end in sorted([0, sign * np.inf])))
    exp = np.frompyfunc(mp.exp, 1, 1)
    found = growth.from_size(m, size, span)
    assert_above(found, lambda s: [[sign], [-sign]] * exp(at(size, s)[:1]))
    assert (found.k[int(sign > 0)] < 0)[p > 0].any()


def test_to_size(m, rng):
    g, log = drawn(m, rng), np.frompyfunc(lambda x: mp.log(max(x, 0)), 1, 1)
    assert_above(growth.to_size(m, g).lane(0), lambda s: log(at(g, s).max(axis=0)))
