"""All that a backend returns."""

from typing import NamedTuple

from batchquad.frontdoor.options import Method
from batchquad.refinement.once import SameKindSums
from batchquad.result import Enclosure


class Solution(NamedTuple):
    enclosure: Enclosure
    sums: SameKindSums | None
    """Only for a same-kind pair applied once."""
    gradients: tuple[Enclosure, ...]
    method: Method
