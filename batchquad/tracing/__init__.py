"""Integrands as JAX sees them, and as straight-line programs."""
