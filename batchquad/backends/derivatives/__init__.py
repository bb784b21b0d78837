"""Derivatives of integrals. Importing this gives the integral's primitive its rule."""

from batchquad.backends.derivatives.rules import enclose_partial

__all__ = ["enclose_partial"]
