"""Whether the waves in f are worth a search of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from batchquad.kernel import evaluate
from batchquad.kernel.complex_steps import is_complex
from batchquad.kernel.engine import Engine
from batchquad.kernel.functions import FUNCTIONS, expanded
from batchquad.kernel.phases import Waves, waves_of
from batchquad.kernel.roots import X
from batchquad.result import Array
from batchquad.tracing.graph import Node, in_order, rewrite

_FEW_RADIANS = 128
"""Over the whole range. Gauss's rules take so few periods in a few pieces."""
_MANY_RADIANS = 1024
"""The same for an amplitude with complex steps, which is dear to integrate by parts."""
_TRIED = 32


def _in_real_steps(output: Node) -> Node:
    """With each complex root as its form, through which discs can be followed along a tail."""

    def change(_: Node, node: Node) -> Node:
        forms = FUNCTIONS[node.op].forms if node.op.startswith("sqrt_") else None
        return forms(*node.args)[0] if forms else node

    return rewrite([output], change)[0]


def _dies(host: Engine, waves: Waves, limits: Sequence[Node], known: Mapping[Node, Array]) -> bool:
    """Whether some members' amplitudes are negligible from `_MANY_RADIANS` on, either side of 0."""
    nodes = in_order([waves.amplitudes])
    if any(u.op == "operand" and u not in known for u in nodes):
        return False
    few = {u: x[..., None, :: max(x.shape[-1] // _TRIED, 1)] for u, x in known.items()}
    a, b, frequencies = evaluate.run(host, [*limits, waves.frequencies], few, 2)
    radians = _MANY_RADIANS * np.outer([1, -1], 4.0 ** np.arange(-8, 8)).reshape(-1, 1)
    lo, hi = np.minimum(a, b), np.maximum(a, b)
    steps = host.array(radians / abs(frequencies).max(axis=(0, 1)))
    x = np.clip(0, lo, hi) + steps
    (amplitudes,) = evaluate.run(host, [waves.amplitudes], few | {X: x}, 2)
    mass = np.where((lo < x) & (x < hi), abs(amplitudes * steps).max(axis=(0, 1)), 0)
    far = abs(radians[:, 0]) >= _MANY_RADIANS
    return bool((mass[:, far].max(axis=1) < 1e-12 * mass.max(axis=1)).all())


def waves_to_seek(
    host: Engine, written: Node, limits: Sequence[Node], known: Mapping[Node, Array]
) -> Waves | None:
    """Those of f as `written`, unless the `known` operands show that all have few periods."""
    waves = waves_of(_in_real_steps(written))
    if waves is None:
        return None
    radians = waves.frequencies * (limits[1] - limits[0])
    if any(u.op == "operand" and u not in known for u in in_order([radians])):
        return waves
    (most,) = evaluate.run(host, [radians], known, 1)
    if not (np.abs(most) > _FEW_RADIANS).any():
        return None
    return None if is_complex(*expanded([written])) and _dies(host, waves, limits, known) else waves
