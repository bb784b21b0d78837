"""Two definite rules whose values enclose the integral when f^(order) keeps one sign."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from batchquad.rules.base import Floats, Rule, Value, read_only
from batchquad.rules.gauss import GaussRule


class Pair(Value, ABC):
    """Two definite rules of one order, laid out on one set of nodes."""

    @property
    @abstractmethod
    def rules(self) -> tuple[Rule, Rule]:
        """(fine, coarse) or (positive, negative)."""

    @property
    def order(self) -> int:
        """The order of both rules."""
        return self.rules[0].order

    @cached_property
    def nodes(self) -> Floats:
        """The ascending nodes of both rules, a shared one appearing once."""
        # Nodes are correctly rounded and well apart: they are equal just when their floats are.
        both = np.sort(np.concatenate([rule.nodes for rule in self.rules]), kind="stable")
        return read_only(both[np.append(True, both[1:] != both[:-1])])

    @cached_property
    def weights(self) -> Floats:
        """A row for each of `rules`, with 0 at the nodes that it does not use."""
        weights = np.zeros((2, len(self.nodes)))
        for row, rule in zip(weights, self.rules, strict=True):
            row[np.searchsorted(self.nodes, rule.nodes)] = rule.weights
        return read_only(weights)


@dataclass(frozen=True, repr=False)
class SameKind(Pair):
    """Rules Q' and Q'' of one sign, such that (c + 1) Q' - c Q'' has the other.

    The integral lies between Q' and Q' + c (Q' - Q''), where c is `constant`.
    """

    fine: Rule
    coarse: Rule
    constant: Fraction

    @property
    def rules(self) -> tuple[Rule, Rule]:
        return self.fine, self.coarse

    @cached_property
    def extrapolation(self) -> Fraction:
        """The t in [0, c] for which Q' + t (Q' - Q'') cancels the leading error."""
        fine, coarse = self.fine.error_constant, self.coarse.error_constant
        return min(max(fine / (coarse - fine), Fraction(0)), self.constant)

    def __repr__(self) -> str:
        return f"same_kind({self.fine.name!r}, {self.coarse.name!r}, n={self.coarse.n})"


@dataclass(frozen=True, repr=False)
class OppositeKind(Pair):
    """A positive and a negative definite rule. The integral lies between their values."""

    positive: Rule
    negative: Rule

    @property
    def rules(self) -> tuple[Rule, Rule]:
        return self.positive, self.negative

    def __repr__(self) -> str:
        if isinstance(self.positive, GaussRule):
            return f"gauss_lobatto(order={self.order})"
        return f"opposite_kind({self.positive.name!r}, {self.negative.name!r}, n={self.positive.n})"
