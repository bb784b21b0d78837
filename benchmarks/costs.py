"""What particular uses cost, each against its own yardstick."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import batchquad as bq
from benchmarks import integrators
from benchmarks.measure import afresh, best_seconds, number, peak_megabytes, print_table, seconds
from benchmarks.sweeps import RTOL, SIZE, SWEEPS

Rows = list[list[Any]]
SMOOTH = ("cheap", "distance")
CHEAP = SWEEPS["cheap"]


def _jitted(name: str, **options: Any) -> Any:
    sweep = SWEEPS[name]
    return jax.jit(lambda p: bq.enclose(partial(sweep.f, jnp), 0, sweep.b, (p,), **options))


SCALED = {
    "plain call": lambda: lambda p: bq.enclose(partial(CHEAP.f, jnp), 0, CHEAP.b, (p,)),
    "jitted": lambda: _jitted("cheap"),
    "pair 2' once, jitted": lambda: _jitted("cheap", pair=bq.same_kind(n=32), check="samples"),
}


def _each(function: Any, p: Any) -> float:
    """Nanoseconds for each integral."""
    return best_seconds(lambda: function(p)) / len(p) * 1e9


def _in_turns(*cases: tuple[Any, Any]) -> list[float]:
    """`_each` for several functions in turns, so that a slow spell of the machine hits them all."""
    return np.min([[_each(*case) for case in cases] for _ in range(3)], axis=0).tolist()


def _compared(what: str, ours: float, yardstick: str, theirs: float, unit: str = "ns") -> list[Any]:
    return [what, f"{number(ours)} {unit}", yardstick, f"{number(theirs)} {unit}", ours / theirs]


def pair_applied_once(name: str) -> Rows:
    pair, sweep = bq.same_kind("3.3.2", "3.3.1", n=32), SWEEPS[name]
    p = jnp.asarray(sweep.parameters(10**6))
    plain = jax.jit(jax.vmap(lambda p: sweep.f(jnp, pair.nodes, p) @ pair.weights[0]))
    checks = "assume", "samples"
    theirs, *ours = _in_turns((plain, p), *((_jitted(name, pair=pair, check=c), p) for c in checks))
    return [
        _compared(f"pair 2' once, {check}, 10^6 {name}", time, "`jit(vmap(f(x, p) @ w))`", theirs)
        for check, time in zip(checks, ours, strict=True)
    ]


def hard_elements() -> Rows:
    """The kink of an easy element lies outside the range."""
    rng, solve = np.random.default_rng(0), _jitted("kink")
    easy, hard = rng.uniform(1.1, 2, SIZE - SIZE // 100), rng.uniform(0.1, 0.9, SIZE // 100)
    times = [
        best_seconds(partial(solve, jnp.asarray(p))) * 1e3
        for p in (easy, hard, rng.permutation(np.append(easy, hard)))
    ]
    return [
        _compared(
            "10^5 with 1% kinks, shuffled", times[2], "easy and hard apart", sum(times[:2]), "ms"
        )
    ]


def gradient(name: str) -> Rows:
    sweep = SWEEPS[name]
    p = jnp.asarray(sweep.parameters())

    def total(p: Any) -> Any:
        values = bq.enclose(partial(sweep.f, jnp), 0, sweep.b, (p,)).estimate
        return values.sum(), values

    def megabytes(compiled: Any) -> float:
        use = compiled.memory_analysis()
        return (
            use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
        ) * 1e-6

    value, both = (jax.jit(g).lower(p).compile() for g in (total, jax.grad(total, has_aux=True)))
    peer = jax.value_and_grad(lambda p: integrators.quadax_integral(sweep, ("quadgk", 21))(p)[0])
    theirs = _each(jax.jit(jax.vmap(peer)), p[::10])
    (ours, alone), what = _in_turns((both, p), (value, p)), f"value and gradient, 10^5 {name}"
    return [
        _compared(what, ours, "value alone", alone),
        _compared(what, megabytes(both), "value alone", megabytes(value), "MB"),
        _compared(what, ours, "quadax's (10^4 timed)", theirs),
    ]


def labels(name: str) -> Rows:
    sweep = SWEEPS[name]
    p = sweep.parameters(10**6)

    def labelled(p: Any) -> Any:
        return bq.integrate(lambda x, p: sweep.f(jnp, x, p), 0, 1, {"p": p}, progress=False)

    ours, jitted = _in_turns((labelled, p), (_jitted(name), jnp.asarray(p)))
    return [_compared(f"`integrate`, 10^6 {name}", ours, "jitted `enclose`", jitted)]


def _at_size(size: int, how: str) -> tuple[float, float]:
    """Time for each, and peak memory beyond imports, inputs and outputs, compiling included."""
    before, solve = peak_megabytes(), SCALED[how]()
    p = (np if how == "plain call" else jnp).linspace(*CHEAP.span, size)
    stored = sum(array.nbytes for array in (p, *seconds(partial(solve, p))[1])) * 1e-6
    extra = peak_megabytes() - before - stored
    return _each(solve, p), extra


def scaling(how: str) -> Rows:
    small, large = (afresh(_at_size, size, how) for size in (10**6, 10**7))
    what = f"10^7 cheap, {how}"
    return [
        _compared(what, large[0], "10^6", small[0]),
        _compared(what + ", memory beyond inputs and outputs", large[1], "10^6", small[1], "MB"),
    ]


def few() -> Rows:
    rows, solve = [], _jitted("cheap")
    for size in (1, 100):
        p = CHEAP.parameters(size)
        peer = min(
            best_seconds(partial(make(CHEAP, size), p))
            for make in (integrators.quad, integrators.cubature)
        )
        for how, ours in (("jitted", solve), ("plain call", integrators.batchquad(CHEAP, "auto"))):
            time = best_seconds(partial(ours, p))
            rows.append(
                _compared(f"{size} cheap, {how}", time * 1e6, "best SciPy", peer * 1e6, "µs")
            )
    return rows


def tight_and_bare(name: str) -> Rows:
    """The floor is the shortest Gauss rule that meets the tolerance, found with the answers."""
    sweep = SWEEPS[name]
    p = sweep.parameters()
    ours, tight = _in_turns(
        *((integrators.batchquad(sweep, "auto", rtol=rtol), p) for rtol in (RTOL, 1e-12))
    )
    proven = np.mean(integrators.batchquad(sweep, "auto", rtol=1e-12)(p)[1])
    rows = [_compared(f"rtol 1e-12, {name} ({proven:.1%} met)", tight, "rtol 1e-8", ours)]
    for count in range(2, 65):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        x, w = (nodes[:, None] + 1) / 2, weights / 2
        if sweep.relative_errors(p[::50], w @ sweep.f(np, x, p[::50])).max() <= RTOL:
            bare = jax.jit(
                lambda p, x=x, w=w: jax.lax.map(
                    lambda q: w @ sweep.f(jnp, x, q), p.reshape(-1, 500)
                )
            )
            return [
                *rows,
                _compared(
                    f"rtol 1e-8, {name}",
                    ours,
                    f"bare {count}-point Gauss rule",
                    _each(bare, jnp.asarray(p)),
                ),
            ]
    return rows


def in_numpy(name: str) -> Rows:
    sweep = SWEEPS[name]
    p = sweep.parameters()
    peers = (integrators.quad_vec, integrators.cubature, integrators.tanhsinh)
    ours, *theirs = _in_turns(
        (lambda p: bq.enclose(partial(sweep.f, np), 0, 1, (p,)), p),
        *((make(sweep, chunk), p) for make in peers for chunk in (10_000, SIZE)),
    )
    return [_compared(f"f in NumPy, 10^5 {name}", ours, "best SciPy", min(theirs))]


def main() -> None:
    jobs: list[tuple[Any, ...]] = [(pair_applied_once, name) for name in SMOOTH]
    jobs += [
        (hard_elements,),
        *((job, name) for job in (gradient, labels) for name in SMOOTH),
        (few,),
    ]
    jobs += [(tight_and_bare, name) for name in (*SMOOTH, "oscillating")]
    jobs += [(in_numpy, name) for name in (*SMOOTH, "costly")]
    rows = [row for job in jobs for row in afresh(*job)]
    rows += [row for how in SCALED for row in scaling(how)]
    print_table("Costs", ["what", "ours", "yardstick", "its cost", "ratio"], rows)
