"""Batched integration with bounds that can be believed."""

from batchquad import special
from batchquad.api.enclose import enclose
from batchquad.api.enclose_nd import enclose_nd
from batchquad.api.samples import cumulative_integrate_samples, integrate_samples
from batchquad.datasets import accessor as _accessor  # noqa: F401  Registers `.batchquad`.
from batchquad.datasets.catalogue import catalogue, plot_peano_kernel
from batchquad.datasets.explain import Explanation, explain
from batchquad.datasets.integrate import integrate
from batchquad.datasets.integrate_nd import integrate_nd
from batchquad.result import Enclosure, Guarantee, IntegrationWarning, Status
from batchquad.rules import design_rule, gauss_lobatto, opposite_kind, rule, same_kind
from batchquad.tracing.spline import spline

__version__ = "0.2.0"

__all__ = [
    "Enclosure",
    "Explanation",
    "Guarantee",
    "IntegrationWarning",
    "Status",
    "catalogue",
    "cumulative_integrate_samples",
    "design_rule",
    "enclose",
    "enclose_nd",
    "explain",
    "gauss_lobatto",
    "integrate",
    "integrate_nd",
    "integrate_samples",
    "opposite_kind",
    "plot_peano_kernel",
    "rule",
    "same_kind",
    "special",
    "spline",
]
