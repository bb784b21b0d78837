"""Recover the matter density and the Hubble constant from synthetic supernova distances.

Each distance is an integral, so the likelihood holds one for every supernova, and optax follows
its gradient straight through them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import batchquad as bq

LIGHT = 299792.458  # km/s
TRUTH = {"omega_m": 0.31, "h": 0.68}  # H0 = 100 h km/s/Mpc
SCATTER = 0.1  # magnitudes


def distance_modulus(model, z):
    def slowness(x):
        return 1 / jnp.sqrt(model["omega_m"] * (1 + x) ** 3 + 1 - model["omega_m"])

    megaparsecs = (1 + z) * LIGHT / (100 * model["h"]) * bq.enclose(slowness, 0, z).estimate
    return 5 * jnp.log10(megaparsecs) + 25


def observe(count):
    """Synthetic data, from the trapezium rule on a fine grid so as to owe nothing to the fit."""
    rng = np.random.default_rng(0)
    z = rng.uniform(0.02, 2, count)
    x = z * np.linspace(0, 1, 2001)[:, None]
    slowness = (TRUTH["omega_m"] * (1 + x) ** 3 + 1 - TRUTH["omega_m"]) ** -0.5
    megaparsecs = (1 + z) * LIGHT / (100 * TRUTH["h"]) * np.trapezoid(slowness, x, axis=0)
    return z, 5 * np.log10(megaparsecs) + 25 + rng.normal(0, SCATTER, count)


def fit(z, observed, steps=100):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, steps), b1=0.8)

    def loss(model):
        return jnp.mean(((distance_modulus(model, z) - observed) / SCATTER) ** 2)

    @jax.jit
    def step(model, state):
        value, slopes = jax.value_and_grad(loss)(model)
        updates, state = optimiser.update(slopes, state)
        return optax.apply_updates(model, updates), state, value

    model = {"omega_m": jnp.array(0.7, float), "h": jnp.array(0.5, float)}
    state = optimiser.init(model)
    for _ in range(steps):
        model, state, value = step(model, state)
    return {name: float(number) for name, number in model.items()}, float(value)


def main():
    with jax.enable_x64(True):
        model, misfit = fit(*observe(1500))
    for name, value in model.items():
        print(f"{name:8} fitted {value:.3f}, true {TRUTH[name]:.3f}")
    print(f"chi-squared for each supernova: {misfit:.2f}")
    return model


if __name__ == "__main__":
    main()
