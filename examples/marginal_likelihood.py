"""Sample the posterior of a logistic model in which each group has a random intercept.

Each group's intercept is integrated out, so the sampler sees two parameters. A group's likelihood
is about exp(-1000), which no float holds: with `log=True`, f and the result are logarithms. The
sampler is Metropolis's. It calls one density many times, so that is compiled with `jax.jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import batchquad as bq

TRUTH = {"mean": -0.5, "spread": 0.8}
GROUPS, TRIALS = 12, 2000


def observe():
    """The number of successes in each group."""
    rng = np.random.default_rng(0)
    intercepts = rng.normal(TRUTH["mean"], TRUTH["spread"], GROUPS)
    return rng.binomial(TRIALS, 1 / (1 + np.exp(-intercepts))).astype(float)


def log_joint(intercept, successes, mean, log_spread):
    trials = successes * intercept - TRIALS * jnp.log1p(jnp.exp(intercept))
    return trials - 0.5 * ((intercept - mean) * jnp.exp(-log_spread)) ** 2 - log_spread


def log_posterior(position, successes):
    """Up to a constant, with wide normal priors on the mean and on the spread's logarithm."""
    groups = bq.enclose(log_joint, -jnp.inf, jnp.inf, (successes, *position), log=True, rtol=1e-6)
    return groups.estimate.sum() - 0.5 * jnp.sum((position / 3) ** 2)


def sample(successes, draws=500, step=0.35):
    rng = np.random.default_rng(1)
    density = jax.jit(lambda position: log_posterior(position, successes))
    position, chain = np.zeros(2), []
    height = float(density(position))
    for _ in range(draws):
        proposal = rng.normal(position, step)
        proposed = float(density(proposal))
        if np.log(rng.uniform()) < proposed - height:
            position, height = proposal, proposed
        chain.append(position)
    mean, log_spread = np.transpose(chain[draws // 10 :])
    return {"mean": mean, "spread": np.exp(log_spread)}


def main():
    with jax.enable_x64(True):
        posterior = sample(observe())
    for name, draws in posterior.items():
        print(f"{name:6} {draws.mean():6.3f} ± {draws.std():.3f}, true {TRUTH[name]:6.3f}")
    return posterior


if __name__ == "__main__":
    main()
