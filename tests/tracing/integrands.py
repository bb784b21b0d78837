"""Functions of x and one float p that must have a program, and a way to run one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import special, stats

from batchquad.backends.engines import NumPyEngine
from batchquad.kernel.evaluate import evaluate
from batchquad.kernel.functions import ALIASES
from batchquad.tracing import graph

KNOTS = np.float32([-1.0, -0.25, 0.5, 0.5, 1.25, 2.0])
TABLE = np.float32([0.5, -1.5, 2.25, 3.0, 0.125, -0.75])
MATRIX = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)
QUICK_COMPILE = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False


def table():
    return jnp.asarray(TABLE)


def whole(x):
    return jnp.floor(x).astype(int)


@jax.custom_vjp
def doubled_sine(x):
    return jnp.sin(x)


doubled_sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (2 * g * jnp.cos(x),))

REAL = {
    "x": lambda x, p: x,
    "p": lambda x, p: p,
    "constant": lambda x, p: 3,
    "bool": lambda x, p: x > p,
    "list": lambda x, p: [x, 1, x * p, x > 0],
    "arithmetic": lambda x, p: (x * x - p) / (2.5 + jnp.square(x)) - 0.3 * -x,
    "trigonometric": lambda x, p: [f(x / 4) for f in (jnp.sin, jnp.tan, jnp.asin, jnp.acos)],
    "hyperbolic": lambda x, p: [f(x / 4) for f in (jnp.sinh, jnp.cosh, jnp.asinh, jnp.atanh)],
    "logarithms": lambda x, p: [f(x) for f in (jnp.log, jnp.log1p, jnp.log2, jnp.log10)],
    "exponentials": lambda x, p: [jnp.exp2(x), jnp.expm1(x), 2**x, p**x, jnp.logaddexp(x, p)],
    "powers": lambda x, p: [x**2.0, x**3.0, x**0.5, x**-0.5, x**-2, x**p, x**0.0, jnp.cbrt(x)],
    "moments": lambda x, p: x ** jnp.arange(5),
    "integer exponent": lambda x, p: x ** whole(p * 3),
    "alternating": lambda x, p: (-1.0) ** jnp.floor(x),
    "comparisons": lambda x, p: [x > p, x >= 0, x <= 0, x == 0, x != 0, (x > 0) ^ (x < p)],
    "bool order": lambda x, p: [f(x > 0, x < p) for f in (lax.eq, lax.lt, lax.ge, lax.max)],
    "extrema": lambda x, p: [jnp.maximum(x, p), jnp.clip(x, 0, p), lax.clamp(-p, x, p)],
    "roundings": lambda x, p: [jnp.round(x), lax.round(x), jnp.ceil(x), jnp.trunc(x), jnp.sign(x)],
    "remainders": lambda x, p: [
        x % p,
        x % -p,
        x // p,
        jnp.fmod(x, p),
        jnp.floor(x) % 2,
        p % 0.5,
        x % jnp.inf,
    ],
    "non-finite": lambda x, p: [f(jnp.log(x)) for f in (jnp.isnan, jnp.isinf, jnp.isneginf)],
    "nan_to_num": lambda x, p: jnp.nan_to_num(jnp.log(x), nan=2.0, neginf=-5.0, posinf=1.0),
    "signs": lambda x, p: [jnp.heaviside(x, p), jnp.copysign(p, x), jnp.signbit(x)],
    "hypot": lambda x, p: jnp.hypot(x, p) + jnp.arctan2(x, p),
    "activations": lambda x, p: [f(x) for f in (nn.relu, nn.gelu, nn.silu, nn.softplus, nn.elu)],
    "softmax": lambda x, p: nn.softmax(x * TABLE) + special.logsumexp(p * x * TABLE),
    "special": lambda x, p: [special.xlogy(p, x), special.xlog1py(x, p)],
    "ndtr": lambda x, p: special.ndtr(x),
    "log_ndtr": lambda x, p: special.log_ndtr(10 * x),
    "sinc": lambda x, p: jnp.sinc(p * x),
    "piecewise": lambda x, p: jnp.piecewise(x, [x < 0, x > p], [jnp.sin, 1.5, jnp.cos]),
    "select": lambda x, p: jnp.select([x < 0, x < p], [x, x * x], 7.0),
    "cond": lambda x, p: lax.cond(x > p, jnp.sin, jnp.cos, x) + lax.cond(p > 0, jnp.exp, abs, x),
    "switch": lambda x, p: lax.switch(whole(x), [jnp.sin, jnp.cos, lambda u: u * p], x),
    "wrappers": lambda x, p: jax.jit(jax.checkpoint(doubled_sine))(x) + lax.stop_gradient(x),
    "polyval": lambda x, p: jnp.polyval(table(), x) + jnp.polyval(table(), p),
    "fori_loop": lambda x, p: lax.fori_loop(0, 4, lambda i, s: s + x**i / (i + 1), 0 * x),
    "scan": lambda x, p: lax.scan(lambda c, t: (c * x + t, c), p, TABLE, reverse=True)[1],
    "counting": lambda x, p: lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, p)
    )[1],
    "network": lambda x, p: TABLE @ jnp.tanh(MATRIX @ jnp.tanh(x * TABLE + p)),
    "einsum": lambda x, p: jnp.einsum(
        "bij,jbk->kib", x * MATRIX.reshape(2, 3, 6), MATRIX.reshape(6, 2, 3)
    ),
    "reductions": lambda x, p: [f(x * MATRIX[:5, :3] + 1) for f in (jnp.max, jnp.min, jnp.mean)],
    "along axes": lambda x, p: jnp.prod(x * MATRIX[:5], 0) + jnp.max(x + MATRIX, 1),
    "logic": lambda x, p: [jnp.any(x > TABLE), jnp.all(x < TABLE), jnp.sum(x > TABLE)],
    "running": lambda x, p: jnp.cumsum(x * MATRIX, 1) + lax.cummax(x * TABLE, reverse=True),
    "cumprod": lambda x, p: jnp.cumprod(x + TABLE) + jnp.cumsum(jnp.full(6, x)),
    "argmax": lambda x, p: [jnp.argmax(x * TABLE + KNOTS), jnp.argmin(jnp.sqrt(x + TABLE))],
    "sort": lambda x, p: jnp.sort(jnp.sqrt(x + KNOTS)) + jnp.argsort(x * TABLE + KNOTS),
    "long vector": lambda x, p: jnp.cos(x * jnp.arange(100))[whole(40 * p)],
    "moves": lambda x, p: jnp.pad(jnp.roll((x * MATRIX).T[::-2, 1:], 1), 1, constant_values=p),
    "joins": lambda x, p: jnp.concatenate([*jnp.split(x * TABLE, 2)[::-1], jnp.tile(x, 2), TABLE]),
    "fixed indices": lambda x, p: (x * table())[jnp.array([4, 0, 0])] * (x + table())[whole(p)],
    "filled": lambda x, p: (x * table()).at[jnp.array([1, 9])].get(mode="fill", fill_value=5),
    "set and add": lambda x, p: (
        table().astype(x.dtype).at[1].set(x).at[jnp.array([2, 2, 9])].add(x).at[3:].add(p)
    ),
    "lookup": lambda x, p: [table()[whole(3 * x)], table()[x.astype(int) + 1]],
    "lookup in rows": lambda x, p: jnp.asarray(MATRIX)[whole(x)] + jnp.asarray(MATRIX)[2, whole(x)],
    "lookup of many": lambda x, p: jnp.asarray(MATRIX)[whole(x * TABLE), jnp.arange(6)],
    "take": lambda x, p: jnp.take(table(), whole(3 * x * TABLE)),
    "lookup of others": lambda x, p: [(table() > 0)[whole(x)], jnp.arange(3, 9)[whole(x)]],
    "lookup in x": lambda x, p: jnp.stack([x, x * x, p])[whole(x)],
    "update at x": lambda x, p: jnp.zeros(4, x.dtype).at[whole(x)].set(p).at[whole(2 * x)].add(x),
    "integers": lambda x, p: [whole(4 * x) % 3, whole(4 * x) // -3, whole(x) ** 2, whole(x) & 1],
    "division by zero": lambda x, p: [lax.div(7, whole(x)), lax.rem(7, whole(x))],
    "overflow": lambda x, p: [(90 * x).astype(jnp.int8) + 100, whole(x).astype(jnp.uint8)],
    "searchsorted": lambda x, p: [jnp.searchsorted(KNOTS, x, side=s) for s in ("left", "right")],
    "digitize": lambda x, p: table()[jnp.digitize(x, KNOTS)] + jnp.digitize(x, KNOTS[::-1]),
    "interp": lambda x, p: jnp.interp(x, KNOTS, p * TABLE) + jnp.interp(p, KNOTS, TABLE),
    "interp ends": lambda x, p: [
        jnp.interp(x, KNOTS, TABLE, *ends) for ends in ((p, 0), (None, p))
    ],
    "extrapolate": lambda x, p: jnp.interp(x, KNOTS, TABLE, "extrapolate", "extrapolate"),
    "periodic": lambda x, p: jnp.interp(x, KNOTS[3:], TABLE[3:], period=1.75),
    "mapped interp": lambda x, p: jax.vmap(lambda t: jnp.interp(x * t, KNOTS, TABLE))(TABLE),
    "gammaln of p": lambda x, p: x * special.gammaln(p) + jnp.sort(p * table())[1],
    "random": lambda x, p: x * jax.random.uniform(jax.random.key(0), (2,), x.dtype),
    "solve": lambda x, p: x * jnp.linalg.solve(MATRIX + p * jnp.eye(6), TABLE),
    "solve in x": lambda x, p: jnp.linalg.solve(MATRIX[:3, :3], x + TABLE[:3]),
    "triangular": lambda x, p: [
        lax.linalg.triangular_solve(x + 5 * MATRIX[:2, :2], x * MATRIX[2:4, :2], **options)[0, 1]
        for options in ({}, {"left_side": True}, {"lower": True, "transpose_a": True})
    ],
    "hashes": lambda x, p: (
        x * (lax.scan(lambda c, _: (c * 69069, c), whole(p) + 3, length=9)[1] % 7)
    ),
    "diagonal": lambda x, p: jnp.diagonal(x * MATRIX) + jnp.trace(x + MATRIX),
    "long fixed loop": lambda x, p: x * lax.fori_loop(0, 5000, lambda i, s: jnp.cos(s), p),
    "narrow p": lambda x, p: x * p.astype(jnp.bfloat16) + (x > 0).astype(jnp.float16),
    "unused obstacle": lambda x, p: jax.jit(lambda u: (jnp.nextafter(u, p), u * p))(x)[1],
}

COMPLEX = {
    "fourier": lambda x, p: jnp.exp(1j * p * x),
    "real valued": lambda x, p: x + 0j,
    "rational": lambda x, p: [
        (x + 2j) / (p - 1j * x),
        x / (1j * p),
        (1j * x) / p,
        jnp.conj(x + 1j),
    ],
    "parts": lambda x, p: [f(lax.complex(x, p) ** 3) for f in (jnp.real, jnp.imag, abs, jnp.angle)],
    "entire": lambda x, p: [
        f(x + 1j * p) for f in (jnp.sin, jnp.cos, jnp.sinh, jnp.cosh, jnp.expm1)
    ],
    "meromorphic": lambda x, p: [f(x * (1 + 0.5j)) for f in (jnp.tan, jnp.tanh, lax.logistic)],
    "branches": lambda x, p: [f(x - 1j * p) for f in (jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt)],
    "on the cut": lambda x, p: [
        jnp.sqrt(x + 0j),
        jnp.log(x - 0.1 + 0j),
        jnp.log(-(x - 0.1 + 0j)),
        jnp.tanh(1j * x / 2),
    ],
    "complex powers": lambda x, p: [
        (x + 1j) ** p,
        (x + 1j) ** -2,
        (x + 1j) ** (p - 1j),
        (x - p) ** (1 + 1j),
    ],
    "complex arrays": lambda x, p: jnp.where(x > 0, MATRIX @ jnp.exp(1j * x * TABLE), 2j)[::2],
    "complex products": lambda x, p: jnp.prod(x + 1j * TABLE) + jnp.cumsum(1j * x + TABLE),
    "complex polyval": lambda x, p: jnp.polyval(table(), jnp.sign(x + 1j * p)),
    "complex table": lambda x, p: jnp.asarray(TABLE + 1j * KNOTS)[whole(x)] * x,
    "fixed fft": lambda x, p: x * jnp.fft.fft(p * table() + 1j),
}

_SHAPES = {
    **dict.fromkeys(("norm", "cauchy", "expon", "laplace", "logistic", "uniform"), ()),
    **dict.fromkeys(("gumbel_l", "gumbel_r"), ()),
    **dict.fromkeys(("gamma", "chi2", "t", "gennorm", "pareto", "vonmises", "wrapcauchy"), (1.0,)),
    "beta": (1.0, 3.0),
    "truncnorm": (-1.0, 2.0),
}


def _distribution(name, methods):
    functions = [getattr(getattr(stats, name), method) for method in methods]
    return lambda x, p: [f(x, *(p * size for size in _SHAPES[name])) for f in functions]


DISTRIBUTIONS = {
    **{name: _distribution(name, ("pdf", "logpdf")) for name in _SHAPES},
    **{
        f"{name} cdf": _distribution(name, ("cdf",))
        for name in ("norm", "cauchy", "expon", "laplace", "logistic", "uniform", "truncnorm")
    },
    "multivariate": lambda x, p: stats.multivariate_normal.pdf(
        jnp.stack([x, p]), jnp.zeros(2), jnp.eye(2) + 0.5
    ),
    "dirichlet": lambda x, p: stats.dirichlet.pdf(jnp.stack([x, 1 - x]), jnp.stack([p + 1, 2])),
    "kde": lambda x, p: stats.gaussian_kde(table().astype(x.dtype)).pdf(x),
}


def on_program(traced, xs, *operands):
    """The program's values at each of `xs`, along the first axis."""
    lowered = traced.lowered(ALIASES)
    assert lowered.obstacle is None
    arrays, _ = lowered.operands(operands, [False] * len(operands), np)
    known = {
        graph.operand(n, array.shape): array[..., None].astype(xs.dtype)
        for n, array in enumerate(arrays)
    }
    output = lowered.program.output
    (values,) = evaluate(NumPyEngine(xs.dtype), [output], {graph.variable(): xs, **known}, 1)
    values = np.broadcast_to(values, (*output.shape, len(xs)))
    return np.moveaxis(values[0] + 1j * values[1] if traced.is_complex else values, -1, 0)
