"""Integrals of special functions are proven, and hold their closed forms."""

import re
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
import scipy.special
from numpy import inf, pi
from scipy.integrate import quad

import batchquad as bq

ROOT_PI, CATALAN, ZETA_3 = np.sqrt(pi), 0.915965594177219, 1.2020569031595942

# An integrand, its limits and its integral.
SINGLE = [
    ("j0(x) * exp(-x)", 0, inf, "2**-0.5"),
    ("x * j0(x)", 0, 200, "200 * j1(200)"),
    ("j1(x)", -3, 40, "j0(3) - j0(40)"),
    ("(j1(x) / x)**2 * x", 0, 10, "(1 - j0(10)**2 - j1(10)**2) / 2"),
    ("(j1(x) / x)**2 * exp(-x * x)", -inf, inf, None),
    ("j1(x)**3 / x**3", 0, inf, None),
    ("(1 - j0(x)) / x**2 * exp(-x)", 0, inf, None),
    ("abs(j1(x))", 0, 5, "1 + j0(5) - 2 * j0(3.8317059702075125)"),
    ("y0(x) * exp(-x)", 0, inf, "-2 / pi * arcsinh(1) / 2**0.5"),
    ("x**2 * y1(x)", 0, 9, "81 * yv(2, 9) + 4 / pi"),
    ("jv(2.5, x) * exp(-x)", 0, inf, "(2**0.5 - 1)**2.5 / 2**0.5"),
    ("jv(-0.5, x) * exp(-x)", 0, inf, "(2**0.5 - 1)**-0.5 / 2**0.5"),
    ("jv(-1.5, x) * x**-0.5", 1, 4, "jv(-0.5, 4) / 2 - jv(-0.5, 1)"),
    ("jv(3, x) * x**4", -2, 7, "7**4 * jv(4, 7) - 16 * jv(4, 2)"),
    ("jv(60, x) * (x / 50)**61", 0, 50, "jv(61, 50)"),
    ("jv(1 / 3, x) * x**(4 / 3)", 0, 30, "30**(4 / 3) * jv(4 / 3, 30)"),
    ("spherical_jn(2, x) * x**4", 0, 25, "25**4 * spherical_jn(3, 25)"),
    ("spherical_jn(1, x) / x * exp(-x)", 0, inf, "pi / 4 - 0.5"),
    ("spherical_jn(0, x) * exp(-x)", 0, inf, "pi / 4"),
    ("i0(x) * exp(-2 * x)", 0, inf, "3**-0.5"),
    ("x * i0(2 * x) * exp(-x * x / 2 - 2)", 0, inf, "1"),
    ("i1(x)", -1, 3, "i0(3) - i0(1)"),
    ("i0(2 * cos(x))", 0, pi, "pi * i0(1)**2"),
    ("i0e(x)**3", 0, inf, "1.516386059151978 / 3"),
    ("i1e(x) / x", 0, inf, "1"),
    ("iv(2, x) * exp(-2 * x)", 0, inf, "(2 - 3**0.5)**2 / 3**0.5"),
    ("ive(2.5, x) / x", 0, inf, "0.4"),
    ("ive(-0.75, x) * exp(-x)", 0, inf, "(2 - 3**0.5)**-0.75 / 3**0.5"),
    ("k0(x)", 0, inf, "pi / 2"),
    ("k0(x)**2", 0, inf, "pi**2 / 4"),
    ("x * k0(x)**4", 0, inf, "7 * ZETA_3 / 8"),
    ("x * k1(x)", 0, inf, "pi / 2"),
    ("k0e(x) * exp(-2 * x)", 0, inf, "1"),
    ("k1e(x) / x**1.5", 1, inf, None),
    ("kv(5 / 3, x)", 0.01, inf, None),
    ("kv(1 / 3, x)", 0, inf, "pi / 3**0.5"),
    ("kv(2, x) * x**3", 0, inf, "8"),
    ("kve(0.5, x) / (1 + x)", 0, inf, "pi * (pi / 2)**0.5"),
    ("k1e(x) / kve(2, x) * exp(-x)", 0, 40, None),
    ("gammaln(x)", 0, 1, "log(2 * pi) / 2"),
    ("1 / gamma(x)", 0, inf, "2.807770242028519"),
    ("gamma(x) * sin(pi * x) * gamma(1 - x)", -2.9, -2.1, "0.8 * pi"),
    ("gamma(x) * x**0.5", 0, 1, None),
    ("exp(x * log(3) - 3 - gammaln(x + 1))", 0, inf, None),
    ("digamma(x)", 0.5, 30, "gammaln(30) - gammaln(0.5)"),
    ("digamma(x) * x", 0, 1, "-log(2 * pi) / 2"),
    ("digamma(x)", -1.9, -1.2, "gammaln(-1.2) - gammaln(-1.9)"),
    ("digamma(1 + x) * exp(-x)", 0, inf, None),
    ("polygamma(1, x)**2", 1, inf, None),
    ("polygamma(2, x) * x**3", 0, 2, None),
    ("exp(betaln(x, 2))", 1, 9, "log(1.8)"),
    ("gamma(-0.5) * x", 0, 1, "-ROOT_PI"),
    ("gammaincc(2.5, x)", 0, inf, "2.5"),
    ("1 - gammainc(0.3, x)", 0, inf, "0.3"),
    ("gammainc(2, x) / x**2.5", 0, inf, "ROOT_PI / 1.5"),
    ("gammaincc(300, x)", 0, inf, "300"),
    ("gammainc(x, 2)", 1, 6, None),
    ("betainc(0.5, 0.7, x)", 0, 1, "0.7 / 1.2"),
    ("betainc(30, 20, x)", 0, 1, "0.4"),
    ("betainc(2, 0.5, 4 / (4 + x * x))", 0, inf, "1"),
    ("erfcx(x) * exp(-x * x)", 0, inf, "1 / ROOT_PI"),
    ("erfcx(x) / x**0.5", 0, inf, "gamma(0.25) / 2**0.5"),
    ("erfcx(-x) * exp(-2 * x * x)", -inf, inf, "ROOT_PI"),
    ("dawsn(x)**2", -inf, inf, "pi**1.5 / 2**1.5 / 2"),
    ("dawsn(x) / x", 0, inf, "pi**1.5 / 4"),
    ("ndtr(x)", -inf, 0, "(2 * pi)**-0.5"),
    ("1 - ndtr(x)", 0, inf, "(2 * pi)**-0.5"),
    ("log_ndtr(x) * exp(-x * x / 2)", -inf, inf, "-(2 * pi)**0.5"),
    ("exp(3 * log_ndtr(x) - x * x / 2)", -inf, inf, "(2 * pi)**0.5 / 4"),
    ("ndtri(x)**2", 0, 1, "1"),
    ("erfinv(x)", 0, 1, "1 / ROOT_PI"),
    ("erfinv(x)**2", -1, 1, "1"),
    ("xlogy(x, x)", 0, 1, "-0.25"),
    ("xlogy(exp(-x), exp(-x) / 2)", 0, inf, "-1 - log(2)"),
    ("logsumexp(stack([x, -x])) * exp(-2 * x)", 0, inf, "log(2) - 0.25"),
    ("exp1(x)", 0, inf, "1"),
    ("exp1(x)**2", 0, inf, "2 * log(2)"),
    ("expi(x) * exp(-3 * x)", 0, inf, "-log(2) / 3"),
    ("expi(x)", -1, 2, "2 * expi(2) - exp(2) + expi(-1) + exp(-1)"),
    ("expn(2, x) * x", 0, inf, "1 / 3"),
    ("expn(7, abs(x))", -inf, inf, "2 / 7"),
    ("sici(x)[0] * exp(-x)", 0, inf, "pi / 4"),
    ("sici(x)[1] * exp(-x)", 0, inf, "-log(2) / 2"),
    ("sici(x)[0]", -1, 50, "50 * sici(50)[0] + cos(50) - sici(1)[0] - cos(1)"),
    ("ellipk(x)", 0, 1, "2"),
    ("ellipk(x * x)", 0, 1, "2 * CATALAN"),
    ("2 * ellipk(2 / (3 - cos(x))) / sqrt(6 - 2 * cos(x))", 0, pi, "6.344993467149202"),
    ("ellipk(cos(x)**2)", 0, 1, None),
    ("ellipk(4 * x / (1 + x)**2) / (1 + x)", 0, 1, "2 * CATALAN"),
    ("ellipkm1(x * x)", 0, 1, "pi**2 / 4"),
    ("ellipkm1(x) / (1 + x)", 0, inf, None),
    ("ellipe(x)", 0, 1, "4 / 3"),
    ("ellipe(-x) / (1 + x)**2", 0, inf, None),
]

# An integrand, its limits, the range of p, and its integral.
SWEPT = [
    ("jv(p, x) * exp(-x)", 0, inf, (-0.5, 6), "(2**0.5 - 1)**p / 2**0.5"),
    ("jv(p, x) * x**(p + 1)", 0, 7, np.arange(6), "7.0**(p + 1) * jv(p + 1, 7)"),
    (
        "spherical_jn(p, x) * x**(p + 2)",
        0,
        7,
        np.arange(6),
        "7.0**(p + 2) * spherical_jn(p + 1, 7)",
    ),
    ("x * j0(p * x) * exp(-x * x)", 0, inf, (0, 5), "exp(-p * p / 4) / 2"),
    ("y0(p * x) * x", 0, 1, (0.1, 1), "y1(p) / p + 2 / pi / p**2"),
    ("ive(p, x) * exp(-x)", 0, inf, (-0.5, 6), "(2 - 3**0.5)**p / 3**0.5"),
    ("kv(p, x) * x**(p + 1)", 0, inf, (0, 5), "2**p * gamma(p + 1)"),
    ("kv(p / 3, x)", 0, inf, (-2, 2), "pi / 2 / cos(pi * p / 6)"),
    ("k0(p * x)", 0, inf, (0.1, 10), "pi / 2 / p"),
    ("x**(p - 1) * exp(-x) / gamma(p)", 0, inf, (0.5, 20), "1 + 0 * p"),
    ("gammaincc(p / 3, x)", 0, inf, (0.5, 30), "p / 3"),
    ("betainc(p, 2 / p, x)", 0, 1, (0.5, 4), "2 / (p * p + 2)"),
    ("x**(p - 1) * (1 - x)**2 * exp(-betaln(p, 3))", 0, 1, (0.5, 9), "1 + 0 * p"),
    ("expn(p, x)", 0, inf, np.arange(1, 7), "1 / p"),
    ("exp(log_ndtr(p + x) - x * x / 2)", -inf, inf, (-8, 3), "(2 * pi)**0.5 * ndtr(p / 2**0.5)"),
    ("xlogy(p, x)", 0, 1, (0, 2), "-p"),
    ("ellipk(p * x) * p", 0, 1, (0.1, 0.999), "2 * (ellipe(p) - (1 - p) * ellipk(p))"),
]

NUMPY = vars(np) | vars(scipy.special) | {"ROOT_PI": ROOT_PI, "CATALAN": CATALAN, "ZETA_3": ZETA_3}
OURS = {name: getattr(bq.special, name) for name in bq.special.__all__}
JAX = vars(jnp) | OURS
JAXS_OWN = JAX | vars(jax.scipy.special)
LIBRARIES = [
    pytest.param(NUMPY, id="scipy"),
    pytest.param(JAX, id="ours in jax", marks=pytest.mark.slow),
]


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def integrand(text, names):
    return eval(f"lambda x, p=0: {text}", dict(names))


def assert_proven(found, exact):
    assert np.all(found.status == bq.Status.OK)
    assert np.all(found.guarantee == bq.Guarantee.PROVEN)
    slack = 1e-12 * abs(exact)
    assert np.all((found.lower <= exact + slack) & (exact - slack <= found.upper))


def reference(text, a, b, closed_form):
    if closed_form:
        return eval(closed_form, NUMPY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return quad(integrand(text, NUMPY), a, b, epsabs=0, epsrel=1e-13, limit=2000)[0]


@pytest.mark.parametrize("names", LIBRARIES)
@pytest.mark.parametrize("case", SINGLE, ids=lambda case: case[0])
def test_one_integral(case, names):
    text, a, b, _ = case
    assert_proven(bq.enclose(integrand(text, names), a, b, backend="numpy"), reference(*case))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [c for c in SINGLE if re.search("gamma|beta|ndtr|erfinv|exp[1in]|sici", c[0])], ids=str
)
def test_one_integral_written_with_jax_scipy(case):
    text, a, b, _ = case
    assert_proven(bq.enclose(integrand(text, JAXS_OWN), a, b, backend="numpy"), reference(*case))


@pytest.mark.parametrize("case", SWEPT, ids=lambda case: case[0])
def test_a_sweep_of_an_order_or_a_scale(case):
    text, a, b, p, closed_form = case
    p = np.linspace(*p, 300) if isinstance(p, tuple) else np.resize(p, 300)
    found = bq.enclose(integrand(text, NUMPY), a, b, args=(p,), backend="numpy")
    assert_proven(found, eval(closed_form, NUMPY | {"p": p}))


@pytest.mark.parametrize(
    "text", ["j1(x)", "k0(x)", "iv(0.5, x)", "digamma(1 + x)", "ndtri(x)", "ellipk(x)", "exp1(x)"]
)
def test_derivatives_are_proven(text):
    """The integral of g(p x) over [0, 1] is G(p) / p, whose derivative is (g(p) - G(p) / p) / p."""
    g = integrand(text, NUMPY)
    found = bq.integrate(lambda x, p: g(p * x), 0, 1, {"p": [0.7]}, gradient=["p"])
    assert found.d_p_guarantee == bq.Guarantee.PROVEN
    assert (
        found.d_p_lower <= (g(0.7) - reference(text, 0, 0.7, None) / 0.7) / 0.7 <= found.d_p_upper
    )


def test_an_order_beyond_the_limit_falls_back_to_samples_by_name():
    with pytest.warns(bq.IntegrationWarning, match="jv of order 300"):
        found = bq.enclose(lambda x: scipy.special.jv(300, x), 290, 320)
    assert found.guarantee != bq.Guarantee.PROVEN
    assert found.estimate == pytest.approx(reference("jv(300, x)", 290, 320, None))


@pytest.mark.slow
def test_the_compiled_prover_bounds_them_too():
    text = "jv(2.5, x) + k1(1 + x) + gammainc(2.5, x) + sici(x)[1]"
    found = bq.enclose(integrand(text, JAX), 0, 0.9, backend="jax")
    assert_proven(found, reference(text, 0, 0.9, None))
