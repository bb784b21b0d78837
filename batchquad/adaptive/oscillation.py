"""Whether the waves in f are worth a search of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.engine import Engine
from batchquad.kernel.phases import Waves, waves_of
from batchquad.result import Array
from batchquad.tracing.graph import Node, in_order

_FEW_RADIANS = 128
"""Over the whole range. Gauss's rules take so few periods in a few pieces."""


def waves_to_seek(
    host: Engine, written: Node, limits: Sequence[Node], known: Mapping[Node, Array]
) -> Waves | None:
    """Those of f as `written`, unless the `known` operands show that all have few periods."""
    waves = waves_of(written)
    if waves is None:
        return None
    radians = waves.frequencies * (limits[1] - limits[0])
    if any(u.op == "operand" and u not in known for u in in_order([radians])):
        return waves
    (most,) = evaluate.run(host, [radians], known, 1)
    return waves if (np.abs(most) > _FEW_RADIANS).any() else None
