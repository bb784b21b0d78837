"""Batched integration with bounds that can be believed."""

from batchquad import special
from batchquad.api.enclose import enclose
from batchquad.api.samples import cumulative_integrate_samples, integrate_samples
from batchquad.datasets import accessor as _accessor  # noqa: F401  Registers `.batchquad`.
from batchquad.datasets.catalogue import catalogue, plot_peano_kernel
from batchquad.datasets.integrate import integrate
from batchquad.result import Enclosure, Guarantee, IntegrationWarning, Status
from batchquad.rules import design_rule, gauss_lobatto, opposite_kind, rule, same_kind
from batchquad.tracing.spline import spline

__version__ = "0.2.0"

__all__ = [
    "Enclosure",
    "Guarantee",
    "IntegrationWarning",
    "Status",
    "catalogue",
    "cumulative_integrate_samples",
    "design_rule",
    "enclose",
    "gauss_lobatto",
    "integrate",
    "integrate_samples",
    "opposite_kind",
    "plot_peano_kernel",
    "rule",
    "same_kind",
    "special",
    "spline",
]
