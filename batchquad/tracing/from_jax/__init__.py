"""From a function written with JAX to a program, by way of its jaxpr."""
