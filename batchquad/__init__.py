"""Batched integration with bounds that can be believed."""

from batchquad.frontdoor.enclose import enclose
from batchquad.frontdoor.samples import cumulative_integrate_samples, integrate_samples
from batchquad.result import Enclosure, Guarantee, IntegrationWarning, Status
from batchquad.rules import design_rule, gauss_lobatto, opposite_kind, rule, same_kind
from batchquad.labels import accessor  # noqa
from batchquad.labels.catalogue import catalogue, plot_peano_kernel
from batchquad.labels.integrate import integrate
