"""Roots such as pi / 2, which a float limit misses by a rounding error."""

from math import pi

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special as sp

import batchquad as bq
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.faces import faces_of
from batchquad.kernel.interval import point
from batchquad.kernel.precise import as_float, gap_to
from batchquad.tracing.graph import ONE, PI, apply
from tests.kernel.cases import DTYPES, P, X, engine, exactly
from tests.outcomes import assert_fails, assert_proven, assert_solved, in_both

K = np.array([0.5, 1.0, 2.5])
SHORT = 2 * np.sqrt(np.cos(pi / 2))
"""The integral of 1 / sqrt(cos x) from the float pi / 2 to the true one."""


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("root", [PI * 0.5, -PI * 7, PI / pi, ONE / 3, PI * 1e-3 + 2])
def test_the_gap_to_a_root_is_enclosed(root, dtype):
    m = engine(dtype)
    with mp.workdps(60), np.errstate(all="ignore"):
        exact = exactly(root, {})
        anchors = m.array([float(exact)]) * m.array([1, 1 - m.eps, 1 + m.eps, 0, -3])
        (gap,) = Lanes(m, 0).analyse([gap_to(P, root)], {P: Bound(point(anchors[None]))})
        for anchor, lo, hi in zip(
            *(u.ravel().tolist() for u in (anchors, *gap.range)), strict=True
        ):
            assert lo <= anchor - exact <= hi
            assert m.dtype == np.float32 or hi - lo < 1e-13 * abs(anchor - exact)


def test_a_number_that_may_be_zero_has_no_float():
    assert as_float(PI * 3 / 3 - PI) is None and as_float(PI / 0) is None


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("angle", [pi / 2 * X, pi * X - pi / 2, 3 * pi * X, -1.5 * pi * (1 - X)])
def test_a_wave_beside_a_face_is_the_same_wave(name, angle):
    wave = apply(name, angle)
    with mp.workdps(60):
        for face in faces_of([wave]).get(wave, []):
            for t in (0, 1e-20, 0.3):
                x = mp.mpf(t) if face.end == 0 else 1 - mp.mpf(t)
                found, written = exactly(face.beside(X - face.end), {X: x}), exactly(wave, {X: x})
                assert abs(found - written) <= 3e-16 * abs(written)


CASES = {
    "log cos": (lambda xp, x, k: k * xp.log(xp.cos(x)), pi / 2, -K * pi / 2 * np.log(2)),
    "log sin": (lambda xp, x, k: k * xp.log(xp.sin(x)), pi, -K * pi * np.log(2)),
    "pi x": (lambda xp, x, k: k * xp.log(xp.sin(pi * x)), 1, -K * np.log(2)),
    "K": (lambda xp, x, k: k * bq.special.ellipk(xp.sin(x) ** 2), pi / 2, K * sp.ellipk(0.5) ** 2),
    "power": (lambda xp, x, k: xp.cos(x) ** k, pi / 2, sp.beta(0.5, K / 2 + 0.5) / 2),
    "secant": (lambda xp, x, k: xp.exp(-k / xp.cos(x)) * xp.sin(x), pi / 2, sp.expn(2, K)),
}
STRONG = {
    "root": (lambda xp, x, k: k / xp.sqrt(xp.cos(x)), pi / 2, K * (sp.beta(0.25, 0.5) / 2 - SHORT)),
    "tan": (lambda xp, x, k: k * xp.sqrt(xp.tan(x)), pi / 2, K * (pi / np.sqrt(2) - SHORT)),
}


@in_both
@pytest.mark.parametrize("name", CASES | STRONG)
def test_a_limit_just_short_of_a_singularity(name, xp):
    f, end, exact = (CASES | STRONG)[name]
    assert_proven(bq.enclose(lambda x, k: f(xp, x, k), 0, end, (K,)), exact, slack=1e-14)


@pytest.mark.parametrize("name", CASES)
def test_a_limit_just_past_it_gives_an_estimate(name):
    f, end, exact = CASES[name]
    r = bq.enclose(lambda x, k: f(np, x, k), 0, end, (K,), dtype="float32")
    assert_solved(r, exact, rtol=1e-4)
    assert r.guarantee[0] == bq.Guarantee.ESTIMATED


def test_whole_powers_keep_their_proof_past_the_root():
    n = np.arange(2, 6)
    r = bq.enclose(lambda x, n: np.cos(x) ** n, 0, pi / 2, (n,), dtype="float32")
    assert_proven(r, sp.beta(0.5, n / 2 + 0.5) / 2, rtol=1e-4)


def test_a_root_that_moves_with_the_limit():
    length = np.linspace(0.3, 5, 50)
    r = bq.enclose(lambda x, c: np.log(np.sin(pi * x / c)), 0, length, (length,))
    assert_solved(r, -length * np.log(2))


def test_a_pole_that_the_limit_passes():
    assert_fails(bq.enclose(np.tan, 0, np.nextafter(pi / 2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_under_jit(wide):
    def integral(k):
        return bq.enclose(lambda x, k: k * jnp.log(jnp.cos(x)), 0, pi / 2, (k,))

    with jax.enable_x64(wide):
        r = bq.Enclosure(*map(np.asarray, jax.jit(integral)(jnp.asarray(K))))
    (assert_proven if wide else assert_solved)(r, CASES["log cos"][2], 1e-4, 1e-14)


def test_the_faces_of_a_box():
    ranges = [(0, pi), (-pi / 2, pi / 2)]
    r = bq.enclose_nd(lambda x, y, k: np.sin(x) ** k * np.cos(y) ** k, ranges, (K,))
    assert_proven(r, sp.beta(0.5, K / 2 + 0.5) ** 2, slack=1e-14)
    r = bq.enclose_nd(lambda x, y, k: np.log(np.cos(x)) * y**k, [(0, pi / 2), (0, 1)], (K,))
    assert_proven(r, -pi / 2 * np.log(2) / (K + 1), slack=1e-14)
