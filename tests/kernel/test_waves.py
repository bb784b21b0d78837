"""Each step of integration by parts, against values that are computed in other ways."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel import growth
from batchquad.kernel.analysis import Lanes
from batchquad.kernel.bound import Bound
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import ALIASES, expanded
from batchquad.kernel.interval import point
from batchquad.kernel.phases import waves_of
from batchquad.kernel.roots import X
from batchquad.kernel.sector import Sector
from batchquad.kernel.waves import _RADII, stencil
from batchquad.tracing.from_numpy import trace
from batchquad.tracing.graph import apply, variable

M = NumPyEngine("float64")
NAMES = vars(special) | vars(np)


def traced(source):
    """The function, its output, and the values of the arrays that it closes over."""
    f = eval(f"lambda x: {source}", dict(NAMES))
    found = trace(f, 1, [], M.dtype, ALIASES)
    leaves = [node for node in found.program.steps if node.op == "operand"]
    operands = found.operands([])
    return f, found.program.output, {u: np.asarray(operands[u.detail])[..., None] for u in leaves}


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("sin(3 * x + 1) / x", 1),
        ("sinc(x / 3)", 1),
        ("sin(x) ** 2 / x**2", 1),
        ("sin(x) ** 5", 3),
        ("(sin(x) - x * cos(x)) ** 2 / x**6", 1),
        ("sin(0.1 * x) * cos(0.7 * (2 - x))", 2),
        ("cos(x + 0.3) * sin(x - 0.1)", 1),
        ("cos(2 * x - arctan(x))", 1),
        ("cos(x) / (2 + sin(x))", 1),
        ("where(x > 50, cos(x), 1 + sin(2 * x))", 2),
        ("cos(2 * abs(x - 1))", 1),
        ("sin(3 * abs(x) + x) / x", 2),
        ("sin(maximum(2 * x, 70 - x))", 2),
        ("cos(minimum(2 * x, 70))", 1),
        ("sin(where(x > 50, x, -2 * x))", 2),
        ("j0(abs(x))", 1),
        ("exp(-2j * x) / (x + 1j)", 1),
        ("cos(array([0.0, 1.0, 2.5]) * x)[::-1] / x", 1),
        ("exp(1j * array([1.0, -2.0]) * x)", 1),
        ("sum(array([1.0, 2.0]) * cos(x) / (x + array([0.5, 0.25])))", 1),
        ("j0(x) + 2 * j1(-x)", 1),
        ("j0(x) * j1(x)", 1),
        ("j0(0.1 * x) * cos(x)", 3),
        ("jv(5, x) ** 2", 1),
        ("y0(2 * x) - y1(2 * x)", 1),
        ("jv(2.3, x + 1)", 1),
        ("spherical_jn(3, x)", 1),
    ],
)
def test_the_waves_add_up_to_f(source, count):
    f, output, known = traced(source)
    waves = waves_of(output)
    assert waves.frequencies.shape[0] == count
    x = np.array([31.7, 88.1, 403.9, -45.3, -260.2])
    with np.errstate(invalid="ignore"):
        truth = np.array([f(point) for point in x]).reshape(len(x), -1).T
    truth = np.concatenate([truth.real, truth.imag]) if np.iscomplexobj(truth) else truth
    known |= {X: x}
    (re, im), phases, frequencies = evaluate(
        M, [waves.amplitudes, waves.phases, waves.frequencies], known, 1
    )
    found = ((re + 1j * im) * np.exp(1j * phases)).real.sum(axis=0)
    if waves.smooth is not None:
        found = found + evaluate(M, [waves.smooth], known, 1)[0]
    defined = np.isfinite(truth)
    np.testing.assert_allclose(found[defined], truth[defined], rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(np.diff(phases), frequencies * np.diff(x), atol=1e-11)


@pytest.mark.parametrize(
    "source", ["exp(-x)", "cos(x * x)", "abs(sin(x))", "exp(cos(x))", "1 / cos(x)", "jv(x, x)"]
)
def test_other_functions_have_no_wave(source):
    assert waves_of(traced(source)[1]) is None


@pytest.mark.parametrize("count", [8, 16])
@pytest.mark.parametrize("pole", [-0.7, -2.3, 0.5 + 1.3j, 3.3])
def test_the_stencil_errs_as_stated(count, pole):
    table, distance = stencil(count), abs(pole - np.clip(pole.real, 0, 1))
    with np.errstate(divide="ignore"):
        drifts = np.where(distance > _RADII, 1 / (distance - _RADII) - 1 / distance, np.inf)
    with mp.workdps(60):
        nodes = [mp.mpf(s) for s in table.nodes]
        inverse = mp.matrix([[s**k for k in range(count)] for s in nodes]) ** -1
        coefficients = inverse * mp.matrix([1 / (s - pole) for s in nodes])
        for k in range(1, count):
            scale = math.factorial(k)
            exact = [float(scale * weight) for weight in inverse[k, :]]
            np.testing.assert_allclose(table.weights[k], exact, rtol=2**-52)
            error = scale * abs(coefficients[k] + mp.mpc(pole) ** (-k - 1))
            assert error <= (table.errors[k] * drifts).min()


def hankel(name, v, u):
    """P - 1 or u Q - a_1, from the two Hankel functions."""
    v, u = mp.mpmathify(v), mp.mpmathify(u)
    turn = mp.expj(u - (v / 2 + 0.25) * mp.pi)
    # By K, since J and Y cancel off the real axis.
    plus, minus = (mp.sqrt(2 * z / mp.pi) * mp.exp(z) * mp.besselk(v, z) for z in (-1j * u, 1j * u))
    if not mp.im(u) and not mp.im(v):
        assert abs(plus * turn * mp.sqrt(2 / (mp.pi * u)) - mp.hankel1(v, u)) < 1e-20
    if name == "hankel_p":
        return (plus + minus) / 2 - 1
    return u * (plus - minus) / 2j - (v * v - 0.25) / 2


@pytest.mark.parametrize("name", ["hankel_p", "hankel_q"])
@pytest.mark.parametrize(
    ("v", "u"), [(0, 16), (1, 16), (0.5, 20), (-0.75, 40), (4, 16), (2.5, 300), (12.25, 151)]
)
def test_hankels_amplitudes_keep_to_their_bounds(name, v, u):
    node, order = apply(name, variable(1), X), np.full((1, 1), float(v))
    with mp.workdps(40):
        truth = hankel(name, v, u)
        for m in (M, NumPyEngine("float32")):
            turn, shift = m.array([[0], [0.1], [1.2]]), m.array([[0], [0.3], [0]])
            known = {
                X: Bound(point(m.array([[u]])), u * np.expm1(turn), turn),
                variable(1): Bound(point(m.array(order)), shift),
            }
            with np.errstate(all="ignore"):
                (found,) = Lanes(m, 2).analyse([node], known)
            (value,) = evaluate(m, [node], {leaf: w.range.lo for leaf, w in known.items()}, 2)
            assert not found.doubtful
            assert found.range.lo.item() <= truth.real <= found.range.hi.item()
            assert (
                abs(value.item() - truth)
                <= found.drift[0].item()
                < 1e-8 * v**4 + (1e-9 + 20 * m.eps) * (1 + v * v)
            )
        for lane in (1, 2):
            for way in (-1, 1j):
                moved = hankel(
                    name, v + way * shift[lane].item(), u * mp.exp(way * turn[lane].item())
                )
                assert abs(moved - truth) <= found.drift[lane].item() < np.inf


def on_discs(source, start):
    output = traced(source)[1]
    with np.errstate(all="ignore"):
        size = Sector(M, {}, M.array([[start]]), 0.42).size(expanded([output])[0]).lane(0)
        return size.a.item(), growth.rate(M, size).item()


@pytest.mark.parametrize(
    ("source", "power"),
    [
        ("1 / x", -1),
        ("x / (x * x - 2 * x + 5)", -1),
        ("x**0.69 * (1 + x**1.33) ** -2.87", -3.1),
        ("x / ((4 - x * x) ** 2 + 0.1 * x * x)", -3),
        ("log(x) / sqrt(x)", -0.1),
        ("(1 - exp(-0.01 * x)) / x", -1),
        ("tanh(x) / x + erf(x) / x**2", -1),
        ("expm1(-x * x) / x", -1),
        ("(erfc(x / 20) + expit(x / 9)) / x", -1),
        ("cos(3 * arctan(x)) / sqrt(x)", -0.5),
        ("1 / (x * (1 + exp(-x)))", -1),
    ],
)
def test_a_sector_bounds_the_continuation(source, power):
    height, rate = on_discs(source, 60.0)
    assert rate <= power + 1e-6
    assert height < 20
    t = 60 * np.geomspace(1, 1e6, 40)[:, None]
    z = t * (1 + 0.42 * np.exp(2j * np.pi * np.arange(64) / 64))
    names = NAMES | {"expit": lambda u: 1 / (1 + np.exp(-u))}
    with np.errstate(all="ignore"):
        values = abs(eval(source, names | {"x": z}))
    assert (values <= np.exp(height) * (t / 60) ** rate).all()


@pytest.mark.parametrize(
    "source",
    [
        "cos(x) / x",
        "1 / (x - 500)",
        "1 / ((x - 500) ** 2 + 1)",
        "exp(-(x**4)) / x",
        "floor(x) / x**2",
        "where(x < 900, 1 / x, 2 / x)",
        "abs(x - 100) / x**3",
        "tanh(x - 400) / x",
    ],
)
def test_a_sector_has_no_bound_where_there_is_none(source):
    height, rate = on_discs(source, 60.0)
    assert height == np.inf or rate == np.inf
