"""Calling an integrand that is written for one point on many, without tracing it."""
