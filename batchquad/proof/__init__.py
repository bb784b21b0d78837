"""Bounds on an integrand and its derivatives, by interval arithmetic over its program."""
