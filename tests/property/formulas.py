"""Random formulas with no known integral, which may have poles, gaps and divergent tails.

They are held to properties that need no oracle: all proofs of one integral overlap, and nothing is
proven where f is undefined. Every constant is a short binary fraction.
"""

from collections import Counter
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from flint import arb, ctx

import batchquad as bq
from tests.property.libraries import ARB, LIBRARIES
from tests.property.trees import Dealer

ATOMS = (
    *("x", "x", "(x - p)", "(p * x)", "(x / p)", "(q - x)", "(x * x - p)", "(1 - (x / p)**2)"),
    *("(1 + x**2)", "(p * x + q)", "(p / x)", "abs(x - q)", "(x - 1)", "(x**3 - p)"),
)
LEVELS = ("p", "q", "0", "1", "0.5", "2")
FORMS = (
    *(f"{name}(U)" for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sin", "cos")),
    *(
        f"{name}(U)"
        for name in ("atan", "tanh", "sinh", "cosh", "asinh", "erf", "erfc", "logistic")
    ),
    *(f"{name}(U)" for name in ("tan", "asin", "acosh", "atanh", "floor", "erfcx", "ndtr", "j0")),
    *("exp(-U)", "exp(-U**2)", "exp(-abs(U))", "log(abs(U))", "sqrt(abs(U))", "(1 / U)", "U**2"),
    *("(exp(U) - 1)", "(1 - cos(U))", "log(1 + U)", "(1 - tanh(U))", "(sin(U) / U)", "U**-2"),
    *("((U - sin(U)) / U**3)", "(U / expm1(U))", "(U * log(U))", "(U / U)", "(1 / cosh(U))"),
    *("power(U, p)", "power(abs(U), q)", "power(abs(U), -0.75)", "power(abs(U), V)"),
    *("(U + V)", "(U - V)", "(U * V)", "(U * V)", "(U / V)", "(U - C)", "(C - U)", "(U * C)"),
    *("max(U, C)", "min(U, V)", "where(U < C, V, C)", "where(U >= C, C, V)", "where(U > V, U, C)"),
    *("where(U > 0, sqrt(U), C)", "where(U <= 0, C, log(U))", "where(U > C, 1 / sqrt(U - C), 0)"),
    *("where((U > C) & (V < 1), sqrt(U), V)", "where(p > q, U, V)", "where(U == C, 1, V)"),
)
WEIGHTS = ("1", "1", "exp(-x * x)", "exp(-abs(x))", "1 / (1 + x * x)")
ENDS = (0, 0, 1, -1, 2, inf, inf, -inf)
SIZE = 8


def random_formula(dealer: Dealer, depth: int) -> str:
    if depth == 0:
        return dealer.deal(ATOMS)
    parts = {
        "U": random_formula(dealer, depth - 1),
        "V": random_formula(dealer, int(dealer.rng.integers(depth))),
        "C": dealer.deal(LEVELS),
    }
    return "".join(parts.get(letter, letter) for letter in dealer.deal(FORMS))


def _strict(name):
    """Arb's function, which like NumPy's passes an undefined argument on."""
    return lambda *args: getattr(ARB, name)(*map(arb, args))


@dataclass(frozen=True)
class Formula:
    text: str
    dtype: str = "float64"
    library: str = "numpy"
    backend: str = "numpy"

    def __str__(self) -> str:
        return f"{self.dtype}, {self.library}, {self.backend}: {self.text}"

    def __call__(self, x, p, q):
        return eval(self.text, vars(LIBRARIES[self.library]) | {"x": x, "p": p, "q": q})

    def enclose(self, f, a, b, *args, **options: Any) -> bq.Enclosure:
        a, b, *args = (np.asarray(x, self.dtype) for x in (a, b, *args))
        options = {"max_evals": 2000, "check": "proof", "backend": self.backend} | options
        return bq.enclose(f, a, b, tuple(args), **options)

    def draw(self, rng) -> np.ndarray:
        """a, b, p and q. Round numbers make roots meet each other and the limits."""
        numbers = rng.uniform(-1, 3, (4, SIZE))
        numbers = np.where(rng.random((4, SIZE)) < 0.4, np.round(2 * numbers) / 2, numbers)
        for limit in numbers[:2]:
            special = np.where(rng.random(SIZE) < 0.7, rng.choice(ENDS, SIZE), numbers[2])
            limit[:] = np.where(rng.random(SIZE) < 0.5, special, limit)
        return numbers.astype(self.dtype)

    def in_an_array(self, rng, a, b, p, q):
        """No root is solved for in an array, so this proof is of f as it is written."""
        stack = LIBRARIES[self.library].stack
        r = self.enclose(lambda x, p, q: self(stack([x, 1 * x]), p, q), a, b, p, q)
        return r.lower[:, 0], r.upper[:, 0]

    def in_two_parts(self, rng, a, b, p, q):
        cut = np.clip(rng.uniform(-2, 4, SIZE), np.minimum(a, b), np.maximum(a, b))
        r = self.enclose(self, [a, cut], [cut, b], p, q, rtol=10 ** rng.uniform(-14, -2))
        return np.nextafter(r.lower.sum(axis=0), -inf), np.nextafter(r.upper.sum(axis=0), inf)

    def scaled(self, rng, a, b, p, q):
        """With x stretched by a power of two, from the whole range of floats."""
        info = np.finfo(self.dtype)
        width = np.ldexp(1.0, rng.integers(info.minexp, info.maxexp - 2, SIZE)).astype(self.dtype)
        r = self.enclose(lambda x, p, q, w: self(x / w, p, q), a * width, b * width, p, q, width)
        exact = (a * width / width == a) & (b * width / width == b)
        lower, upper = np.nextafter(r.lower / width, -inf), np.nextafter(r.upper / width, inf)
        return np.where(exact, lower, -inf), np.where(exact, upper, inf)

    def among_neighbours(self, rng, a, b, p, q):
        """One member in a batch that is large enough to share proofs; the others say nothing."""
        lower, upper = np.full((2, SIZE), [[-inf], [inf]])
        member = rng.integers(SIZE)
        own = np.array([p[member], q[member]])[:, None]
        crowd = own + rng.uniform(-1, 1, (2, 600)) * 10 ** rng.uniform(-5, -0.5, (2, 1))
        crowd[:, :1], swept = own, rng.integers(1, 3)
        r = self.enclose(
            self, a[member], b[member], *crowd[:swept], *own[swept:, 0], max_evals=1024
        )
        lower[member], upper[member] = r.lower[0], r.upper[0]
        return lower, upper

    def is_undefined(self, a, b, p, q) -> bool:
        """At two neighbouring points of the range, in NumPy and in Arb."""
        lo, hi = np.clip(sorted([float(a), float(b)]), -20, 20)
        x = lo + (hi - lo) * (np.arange(200) + 0.381966) / 200
        in_numpy = Formula(self.text)(x, np.float64(p), np.float64(q))
        gaps = np.isnan(in_numpy) & (lo < hi) & (x > min(a, b)) & (x < max(a, b))
        names = {name: _strict(name) for name in vars(ARB)} | {"where": ARB.where}

        def in_arb(x):
            value = eval(self.text, names | {"x": arb(x), "p": arb(float(p)), "q": arb(float(q))})
            return not arb(value).is_finite()

        # Arb cannot tell a pole from a gap, so parameters that may divide by 0 are left out.
        with ctx.workprec(1000):
            return p * q != 0 and any(map(in_arb, x[1:][gaps[1:] & gaps[:-1]][:3].tolist()))

    def run(self, rng, ways=("in_an_array", "in_two_parts", "scaled", "among_neighbours")):
        """Counts, and a line for each contradiction."""
        inputs, false = self.draw(rng), []
        r = self.enclose(self, *inputs)
        proven = r.guarantee == bq.Guarantee.PROVEN
        counts = Counter(formulas=SIZE)
        if not proven.any():
            return counts, false
        with np.errstate(all="ignore"):
            for n in proven.nonzero()[0]:
                if self.is_undefined(*inputs[:, n]):
                    false.append(f"proven but undefined at {inputs[:, n].tolist()}")
            for way in ways:
                lower, upper = getattr(self, way)(rng, *inputs)
                counts["compared"] += int((proven & (upper - lower < inf)).sum())
                false += [
                    f"[{r.lower[n]}, {r.upper[n]}] but {way} [{lower[n]}, {upper[n]}] "
                    f"at {inputs[:, n].tolist()}"
                    for n in (proven & ((lower > r.upper) | (upper < r.lower))).nonzero()[0]
                ]
        return counts, false


def random_case(dealer: Dealer, backend: str) -> Formula:
    text = f"{random_formula(dealer, dealer.deal((1, 2, 2, 3)))} * {dealer.deal(WEIGHTS)}"
    dtype = dealer.deal(("float64", "float64", "float32"))
    return Formula(text, dtype, dealer.deal(LIBRARIES), backend)
