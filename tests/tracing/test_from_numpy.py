"""Programs traced from NumPy code, against the values of that code itself."""

import doctest
import pickle
from functools import partial

import jax
import mpmath
import numpy as np
import pytest
import scipy.stats
from scipy import interpolate, special
from scipy.special import logsumexp

import batchquad as bq
from batchquad.tracing import graph
from batchquad.tracing import spline as spline_module
from batchquad.tracing.from_numpy import agrees, complexes, reals, trace
from batchquad.tracing.graph import Obstacle
from batchquad.tracing.spline import spline

NAMED = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
NAMES = {
    **{f"numpy.{name}": partial(graph.apply, name) for name in NAMED},
    "scipy.special.digamma": partial(graph.apply, "digamma"),
    "scipy.special.spherical_jn": partial(graph.apply, "spherical_jn"),
    "scipy.special.sici": lambda u: (graph.apply("si", u), graph.apply("ci", u)),
}
OPERATIONS = {
    **{name: getattr(np, name) for name in (*NAMED, "add", "abs", "floor", "pow", "atan2")},
    "sqrt_real": lambda b, a: np.sqrt(a + 1j * b).real,
    "sqrt_imag": lambda b, a: np.sqrt(a + 1j * b).imag,
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal, "eq": np.equal},
    **{"select": np.where, "undefined": np.isnan, "pi": lambda: np.pi, "digamma": special.psi},
    "sinc": lambda u: np.sinc(u / np.pi),
    "si": lambda u: special.sici(u)[0],
    "ci": lambda u: special.sici(u)[1],
    "spherical_jn": special.spherical_jn,
    "lookup": lambda table, i: np.where(np.isnan(i), i, table.take(i.astype(int), mode="clip")),
}
POINTS = (-2.5, -1.0, -0.3, 0.0, 0.5, 1.0, 1.5, 3.7, np.nan)
TABLE, MATRIX = np.array([0.5, -1.0, 2.0, 4.0, 3.0]), np.arange(15.0).reshape(3, 5) / 7
KNOTS = np.array([-1.0, 0.0, 0.7, 1.2, 1.5])

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def value_of(traced, variables, args=()):
    operands, values = traced.operands(args), {}
    for node in traced.program.steps:
        u = [values[arg] for arg in node.args]
        match node.op:
            case "variable" | "operand":
                value = (variables if node.op == "variable" else operands)[node.detail]
            case "constant":
                value = node.detail
            case "power":
                value = u[0] ** node.detail
            case "take":
                value = np.concatenate([source.ravel() for source in u])[node.detail]
            case "sum":
                value = u[0].sum(node.detail)
            case "search":
                value = np.where(np.isnan(u[1]), np.nan, np.searchsorted(*u, node.detail))
            case op:
                value = OPERATIONS[op](*u)
        values[node] = np.asarray(value, float)
        assert values[node].shape == node.shape
    value = values[traced.program.output]
    return np.vectorize(complex)(*value) if traced.program.is_complex else value


def traced_of(f, *args, dtype=float):
    return trace(f, 1, [np.asarray(arg).dtype for arg in args], dtype, NAMES)


def check(f, *args, points=POINTS, own=None):
    traced = traced_of(f, *args)
    for x in points:
        expected = np.asarray((own or f)(np.float64(x), *(np.array(arg)[()] for arg in args)))
        found = value_of(traced, [x], args)
        assert (found.shape, np.iscomplexobj(found)) == (expected.shape, np.iscomplexobj(expected))
        np.testing.assert_allclose(found, expected + 0, rtol=1e-12, atol=1e-14, err_msg=f"x = {x}")
    return traced


def written(formula):
    tables = {"T": TABLE, "M": MATRIX, "K": KNOTS, "np": np, "special": special}
    return eval(f"lambda x, p: {formula}", {**vars(np), **tables})


REAL_RULES = {**reals.KEEP_WHOLE, **reals.GIVE_FLOATS, **reals.PREDICATES}


@pytest.mark.parametrize("name", sorted(REAL_RULES.keys() - {"clip", "ldexp"}))
def test_real_ufuncs(name):
    ufunc = getattr(np, name)
    points = POINTS[:-1] if name in ("signbit", "copysign") else POINTS
    if ufunc.nin == 1:
        check(ufunc, points=points + (np.inf, -np.inf) * name.startswith(("is", "sign")))
    for p in (-1.5, 0.5, 2.0, np.nan) * (ufunc.nin == 2):
        check(ufunc, p, points=points)
        check(lambda x, p=p: ufunc(p, x), points=[x for x in points if x != 0])


@pytest.mark.parametrize("name", sorted(reals.ON_TRUTH_VALUES))
def test_logic(name):
    ufunc = getattr(np, name)
    check(lambda x: ufunc(*(x > 0, abs(x) < 1.2)[: ufunc.nin]))


@pytest.mark.parametrize("name", sorted(complexes.RULES))
@pytest.mark.parametrize("z", ["x + 0.7j", "p + 1j * x", "x + 0j", "conj(x + 0j)", "1j * x"])
def test_complex_ufuncs(name, z):
    points = (-2.5, -0.3, 0.5, 3.7)
    if getattr(np, name).nin == 1:
        check(written(f"{name}({z})"), -0.6, points=points)
    for w in ("p", "3", "-2", "0.5", "2j", "p - 0.3j * x") * (getattr(np, name).nin == 2):
        check(written(f"{name}({z}, {w})"), -0.6, points=points)


FORMULAS = """
    2.5; p; [x, 1, p * x]; (x, [x][0] ** 2); array([x, p]); array([[x, 1], [2, p]]) @ T[:2]
    float64(2) * x + float32(0.5) ** x - int64(3) / (4 + x); T ** abs(x); x ** arange(-1, 4)
    where(x > 0, sqrt(x), p); where(x, 1, 2); select([x < 0, x < 1], [-x, x * x], p)
    piecewise(x, [x < 1, x < 0], [sin, 2.0, lambda t: t * t]); piecewise(x, [x > 0], [cos])
    clip(x, -1, p); clip(x, None, 1); x.clip(min=0); clip(T, x, 3); sinc(x); round(x * 1.01, 1)
    interp(x, K, T); interp(x, K, T, left=p, right=-7); interp(x, K, T, period=3)
    interp(T, K, T * p)
    interp(x, [0, 1, 1, 2], [0, 1, 3, 5]); interp(x, K * p, T); interp(p, K, T * x)
    interp(x * T, K, T); interp(x, [0, 0.5, 0.5], [1, 2, 3], right=9)
    polyval(T, x); polyval([p, 1, x], T); polyval([2], x); polynomial.polynomial.polyval(x, T)
    poly1d(T)(x); polynomial.Chebyshev(T, domain=[0, 2])(x); polynomial.legendre.legval(x, T)
    searchsorted(K, x); searchsorted(K, x, side="right"); digitize(x, K)
    digitize(x, K[::-1], True)
    take(T, searchsorted(K, x) - 1); take(M, digitize(x, K), axis=1, mode="clip")
    T[searchsorted(K[1:], x)] * x; M[1, (x > 0) * 2]; T.take(digitize(x, K) - 1)
    take(T, 3 * digitize(x, K), mode="wrap"); (T * x)[searchsorted(K[1:], x)]
    (M * p)[1, (x > 0) + 1]; (M * p)[:, (x > 0) * 2]; (M * p)[..., (x * T > 0) * 3]
    nan_to_num(log(x), neginf=-9); isclose(x, 1); logical_and(x, p); angle(x)
    angle(x + 1j, deg=True)
    sum(x * M); (x * M).sum(0, keepdims=True); sum(x > T); sum(x * T, where=T > 0); sum(x)
    sum(x, -1)
    prod(x + M, axis=1); prod(x + T[:0]); prod(x + M); mean(x * M, 1); std(x * T, ddof=1)
    nansum(log(x * T))
    max(x * M, axis=0); min(x * T, initial=0); any(x > T); all(x < M, 1); nanmax(log(x * T + 1.1))
    cumsum(x * M, 1); cumprod(x + M); argmax(sin(x * T)); argmin(sqrt(M - x), 1); trace(x * M)
    linalg.norm(x - T); linalg.norm(x - M, 1, axis=0); linalg.norm(x - T, inf)
    linalg.norm(x - T, 3)
    logaddexp.reduce(x * T); multiply.outer(x * T, K); add.accumulate(x * M); diff(x * M, 2)
    M @ (x * T); (x * T) @ M.T; (x * M) @ M.T; dot(M, x + T); dot(x, T); inner(x * M, M)
    outer(x + T, K)
    dot(stack([M, x * M]), stack([M.T, M.T])); stack([M, x * M]) @ M.T; vecdot(M, x * T)
    (x > T) @ (T > 0)
    einsum("ij,j", M, x * T); einsum("...j,kj->k...", x * M, M); einsum("ii", x * M[:, :3])
    trapezoid(x * M, K)
    concatenate([x * T, K])[::-2]; hstack([x, 1, T]); (x * M).T.reshape(3, -1); roll(x * T, 2)
    append(T, x)
    split(x * T, [2])[1]; (x * T)[T > 0]; (x * M)[[0, 2], 1:]; x[..., None] * T; full_like(x, p)
    zeros_like(x * T)
    x.astype(float); (x > 0).astype(int) * 3 // 2; divide(p, x, out=ones_like(x), where=x != 0)
    special.digamma(x + 9); special.sici(x * x + 1)[1]; special.spherical_jn(2, x * p)
    special.logsumexp(x * M, axis=1); special.logsumexp([x, 800 * x], b=[2, 3])
    special.logsumexp(x)
    asarray(x) ** 2; exp(asarray(x, dtype=float)); where(asarray(x) > 0, x, 0)
    exp(array([x, 1.0]))
    exp(1j * x * T).sum().real; abs(prod(x + 1j * T)); array([x, exp(1j * x)]).imag; sinc(x + 1j)
    interp(x, K, T + 1j * K); vdot(T + 1j * x, K); where(x > 0, 1j, x); real((x + 0j) * T)
"""


@pytest.mark.parametrize(
    "formula", [f.strip() for f in FORMULAS.replace("\n", ";").split(";") if f.strip()]
)
def test_formulas(formula):
    check(written(formula), 1.3)


def filled_by_masks(x):
    result, inside = np.zeros_like(x), abs(x) < 1
    result[inside] = np.sqrt(1 - x[inside] ** 2)
    result[x > 1] = 5
    result[x < 0] += np.exp(x[x < 0])
    return result


def written_through_views(x):
    rows = x * MATRIX
    first, alias, copy, entry = rows[0], rows, rows.copy(), rows[1, 2]
    rows[:, 1:] += x
    first *= 2
    rows.T[4, 1] = 7
    entry += 1
    return [first[1:3].sum(), alias.sum(), copy.sum(), entry, rows[1, 2]]


def filled_by_entries(x):
    result, total = np.empty(2), np.zeros(5)
    result[0], result[1] = x, logsumexp([x, 2 * x])
    total += x * TABLE
    return result * total.sum()


class Model:
    def density(self, scale, x):
        return filled_by_entries(np.asarray(x, float) * scale)


@pytest.mark.parametrize(
    "f", [filled_by_masks, written_through_views, filled_by_entries, partial(Model().density, 2)]
)
def test_writing_to_arrays(f):
    check(f, own=lambda x: f(np.array(x)))
    assert filled_by_entries.__globals__["np"] is np


def test_whole_numbers_are_exact():
    traced = traced_of(lambda x, n: [10**-n, (n + 1) ** 70, n // 2, -n % 3, np.ldexp(x, n)], 1)
    assert list(value_of(traced, [3.0], [1])) == [0.1, 2.0**70, 0, 2, 6]
    check(lambda x: x.astype(int), points=POINTS[:-1])


def test_an_index_beyond_the_table_is_undefined():
    traced = traced_of(lambda x, n: np.take(TABLE, n), 1)
    found = [value_of(traced, [0.0], [n]) for n in (-6, -5, 4, 5)]
    np.testing.assert_equal(found, [np.nan, TABLE[0], TABLE[4], np.nan])


def test_several_variables_and_kinds_of_argument():
    traced = trace(lambda x, y, z, on: on * z * x / y, 2, [complex, bool], float, NAMES)
    assert value_of(traced, [3.0, 2.0], [2 + 4j, True]) == 3 + 6j
    operands = traced.operands([np.array([1j, 2]), np.array(True)])
    assert [(u.shape, u.dtype) for u in operands] == [((2,), float), ((2,), float), ((), float)]


def test_constants_are_rounded_to_the_working_precision():
    traced = traced_of(lambda x: [0.1, *(x * np.array([0.1, 1e-50]))], dtype=np.float32)
    assert list(value_of(traced, [1.0])) == [float(np.float32(0.1))] * 2 + [1e-50]


@pytest.mark.parametrize("a", [-4.0, 4.0])
def test_complex_roots_keep_a_tiny_part(a):
    traced = traced_of(lambda x, a: np.sqrt(a + 1j * x), a)
    for b in (1e-30, -1e-30):
        found, true = value_of(traced, [b], [a]), complex(mpmath.sqrt(mpmath.mpc(a, b)))
        np.testing.assert_allclose([found.real, found.imag], [true.real, true.imag], rtol=1e-15)
    assert value_of(traced, [0.0], [a]) == np.sqrt(complex(a))
    assert value_of(traced, [0.0], [0.0]) == 0


def test_structural_zeros_make_no_nodes():
    assert traced_of(lambda x: np.exp(1j * x).real).program == traced_of(np.cos).program


def test_a_table_has_one_search_and_nodes_that_do_not_grow():
    def steps(size):
        knots = np.linspace(0, 1, size)
        return [n.op for n in traced_of(lambda x: np.interp(x, knots, knots**2)).program.steps]

    assert steps(10) == steps(10_000)
    assert steps(10).count("search") == 1


def test_functions_of_parameters_are_hoisted():
    def f(x, p, n):
        first = special.hyp2f1(1, 2, 3, p / 2) * x + special.eval_legendre(n, p)
        return first + special.airy(p)[2] * special.loggamma(p + 1j)

    traced = check(f, 0.4, 3)
    names = ("hyp2f1", "eval_legendre", "airy", "loggamma")
    assert traced.as_computed == tuple(f"scipy.special.{name}" for name in names)
    p = np.array([0.1, 0.2])
    np.testing.assert_equal(traced.operands([p, 3])[2], special.hyp2f1(1, 2, 3, p / 2))


def swallows(x):
    try:
        return float(x)
    except Exception:
        return 0.0


def writes_after_taking_a_part(x):
    z = 1j * x * TABLE
    part = z.imag
    z *= 2
    return part


def writes_to_a_table(x):
    return np.add(TABLE, x, out=TABLE)


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (lambda x: x if x > 0 else 0, "a Python if"),
        (lambda x: max(x, 0), "a Python if"),
        (swallows, "math"),
        (lambda x: special.hyp2f1(1, 2, 3, x), "scipy.special.hyp2f1"),
        (lambda x: special.digamma(1j * x), "of a complex number"),
        (lambda x: special.spherical_yn(1, x), "scipy.special.spherical_yn"),
        (lambda x: special.spherical_jn(1, x, True), "scipy.special.spherical_jn"),
        (lambda x: scipy.stats.norm.pdf(x), "scipy.stats.norm"),
        (interpolate.CubicSpline(KNOTS, TABLE), "scipy.interpolate.CubicSpline"),
        (np.frompyfunc(lambda x: x, 1, 1), "ufunc"),
        (lambda x: np.sort(x * TABLE), "numpy.sort"),
        (lambda x: [1, 2][(x > 0) * 1], "a Python index"),
        (lambda x: np.arange(2.0)[(x > 0) * 1], "a Python index"),
        (writes_after_taking_a_part, "parts have been taken"),
        (lambda x: (x * TABLE)[x * TABLE > 0].sum(), "mask"),
        (lambda x: np.sum((x * TABLE)[x * TABLE > 0]), "mask"),
        (lambda x: x * np.ma.array(TABLE, mask=TABLE < 0), "MaskedArray"),
        (lambda x: np.ma.array(TABLE, mask=TABLE < 0) * x, "MaskedArray"),
        (lambda x: x * np.eye(2).view(np.matrix), "matrix"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: (x * 1j).astype(float), "imaginary"),
        (lambda x: x.astype(int) & 1, "numpy.bitwise_and"),
        (lambda x: np.interp(x, TABLE, KNOTS), "ascend"),
        (lambda x: np.interp(1, KNOTS + x, TABLE), "depend on the variable"),
        (lambda x: np.mean(x * TABLE, where=TABLE > 0), "numpy.mean"),
        (writes_to_a_table, "in place"),
        (lambda x: None, "NoneType"),
    ],
)
def test_obstacles_are_named(f, name):
    with pytest.raises(Obstacle, match=name):
        traced_of(f)


def test_units_are_an_obstacle():
    units = pytest.importorskip("astropy.units")
    for f in (lambda x: x * (2 * units.m), lambda x: (2 * units.m) * x, lambda x: x * units.m):
        with pytest.raises(Obstacle):
            traced_of(f)


def test_errors_of_f_pass_through():
    with pytest.raises(KeyError):
        traced_of(lambda x: {}["missing"])
    with pytest.raises(ValueError, match="broadcast"):
        traced_of(lambda x: x * TABLE + np.ones(2))


def test_a_spot_check_finds_dispatch_on_type():
    def f(x):
        return x if isinstance(x, float) else 2 * x

    found = value_of(traced_of(f), [1.0])
    assert not agrees(f(1.0), found, found, float)
    assert agrees(2 + 1e-15, found, found, float)
    assert agrees([np.inf, 1j], [1.0 + 0j, 0j], [1.0 + 0j, 2j], float)
    assert not agrees(3j, 0j, 2j, float)
    assert not agrees(1.0, np.nan, np.nan, float)
    assert not agrees(np.nan, 1.0, 1.0, float)
    assert not agrees([2.0], found, found, float)


SPLINES = {
    "cubic": interpolate.CubicSpline(KNOTS, TABLE),
    "bounded": interpolate.PchipInterpolator(KNOTS, TABLE, extrapolate=False),
    "akima": interpolate.Akima1DInterpolator(KNOTS, TABLE),
    "periodic": interpolate.CubicSpline(KNOTS, [1, 2, 0, 3, 1], bc_type="periodic"),
    "vector": interpolate.CubicSpline(KNOTS, MATRIX**2, axis=1),
    "complex": interpolate.CubicSpline(KNOTS, TABLE + 1j * KNOTS**4),
    "steps": interpolate.PPoly(TABLE[None, :4], KNOTS),
    "descending": interpolate.PPoly(MATRIX[:, :4], KNOTS[::-1]),
    "one piece": interpolate.PPoly(MATRIX[:, :1], [0, 1]),
    "bernstein": interpolate.BPoly(MATRIX[:, :4] ** 2, KNOTS),
    "b-spline": interpolate.make_interp_spline(KNOTS, TABLE, k=2),
    "vector b-spline": interpolate.make_interp_spline(KNOTS, MATRIX**3, axis=1),
    "periodic b-spline": interpolate.make_interp_spline(KNOTS, [1, 2, 0, 3, 1], bc_type="periodic"),
}


@pytest.mark.parametrize("name", SPLINES)
def test_splines(name):
    s = SPLINES[name]
    f, x = pickle.loads(pickle.dumps(spline(s))), np.array(POINTS).reshape(3, 3)
    np.testing.assert_allclose(f(x), s(x), rtol=1e-12, atol=1e-13)
    check(f, own=s)
    check(lambda x: f(x * KNOTS[1:]), own=lambda x: s(x * KNOTS[1:]), points=[0.3])


@pytest.mark.parametrize("name", ["periodic", "vector", "bounded"])
def test_splines_under_jax(name):
    s, x = SPLINES[name], np.array([-0.3, 0.5, 1.4])
    with jax.enable_x64(True):
        value, slope = jax.jit(lambda x: jax.jvp(spline(s), (x,), (np.ones(3),)))(x)
    np.testing.assert_allclose([value, slope], [s(x), s(x, 1)], rtol=1e-12, atol=1e-13)


def test_spline_example_and_bad_input():
    assert doctest.testmod(spline_module, extraglobs={"bq": bq}) == (0, 3)
    with pytest.raises(TypeError, match="s must be a SciPy CubicSpline"):
        spline(np.sin)
