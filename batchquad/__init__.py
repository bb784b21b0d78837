"""Batched integration with bounds that can be believed."""

from batchquad.result import Enclosure, Guarantee, Status

__all__ = ["Enclosure", "Guarantee", "Status"]
