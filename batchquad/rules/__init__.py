"""Definite quadrature rules and pairs of them, in exact arithmetic."""

from batchquad.rules.base import Rule
from batchquad.rules.build import design_rule, gauss_lobatto, opposite_kind, rule, same_kind
from batchquad.rules.pairs import OppositeKind, Pair, SameKind

__all__ = [
    "OppositeKind",
    "Pair",
    "Rule",
    "SameKind",
    "design_rule",
    "gauss_lobatto",
    "opposite_kind",
    "rule",
    "same_kind",
]
