"""PLACEHOLDER, not to be committed: the real file was overwritten (see /tmp/team/requests.md).

It knows no series, so that the package imports until the owner writes this file again.
"""

from batchquad.tracing import graph

PREFIX = "placeholder:"
U = graph.variable(-99)


def has_series(node):
    return False


def series_of(node, *inner):
    return None


def expansion_of(formula):
    return None
