"""The refinement loop in Python, for array libraries that run one operation at a time.

The batch goes a block at a time, so memory is flat. Finished integrals are taken out of their
block, so a hard one costs the others nothing. The batch is the last axis of every array, and an
array that is the same for all integrals may have length 1 there, or be a scalar.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from array_api_compat import array_namespace, device

from batchquad.evaluation.calling.forms import Values, is_swept
from batchquad.evaluation.calling.vectorize import Vectorized
from batchquad.evaluation.scheme import Scheme
from batchquad.evaluation.sums import as_array, place
from batchquad.refinement import once, passes, stepper
from batchquad.refinement.glance import MAX_NODES, glance
from batchquad.refinement.once import SameKindSums
from batchquad.refinement.passes import History
from batchquad.refinement.sampled import SampledAssessor
from batchquad.refinement.stepper import Pass
from batchquad.refinement.tally import Goal, Setup, tolerance
from batchquad.refinement.verdict import Verdict
from batchquad.refinement.walk import REGULAR, Limits, Walk
from batchquad.result import Array, Enclosure, Guarantee


class Block(NamedTuple):
    limits: Limits
    args: tuple[Any, ...]


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """Maps over the arrays in nested tuples that have one structure."""
    first = trees[0]
    if not isinstance(first, tuple):
        return function(*trees) if is_swept(first) else first
    items = [each(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else tuple(items)


def _spread(tree: Any, length: int) -> Any:
    return each(lambda v: array_namespace(v).broadcast_to(v, (*v.shape[:-1], length)), tree)


def _take(tree: Any, index: Array) -> Any:
    xp = array_namespace(index)
    return each(lambda array: xp.take(array, index, axis=array.ndim - 1), tree)


def _split(mask: Array) -> tuple[Array, Array]:
    xp = array_namespace(mask)
    return xp.nonzero(mask)[0], xp.nonzero(~mask)[0]


def _merged(parts: Sequence[tuple[Array, Any]]) -> Any:
    """One tree from trees that each come with their places in it."""
    if len(parts) == 1:
        return parts[0][1]
    xp = array_namespace(parts[0][0])
    places, trees = zip(*parts, strict=True)
    joined = each(lambda *arrays: xp.concat(arrays, axis=-1), *trees)
    return _take(joined, xp.argsort(xp.concat(places)))


def _either(
    mask: Array, tree: Any, if_true: Callable[[Any], Any], otherwise: Callable[[Any], Any]
) -> Any:
    """Like `where`, but each function sees only its own part of the tree."""
    chosen, others = _split(mask)
    if not (chosen.shape[0] and others.shape[0]):
        return if_true(tree) if chosen.shape[0] else otherwise(tree)
    sides = (chosen, if_true), (others, otherwise)
    return _merged([(index, function(_take(tree, index))) for index, function in sides])


@dataclass(frozen=True)
class Driver:
    """Integrates blocks. Every field of a result is [component, batch]."""

    f: Vectorized
    scheme: Scheme
    assume: bool
    goal: Goal

    @property
    def setup(self) -> Setup:
        return Setup(
            order=self.scheme.order,
            nodes=self.scheme.count,
            proves=False,
            probes=True,
            is_complex=self.f.is_complex,
        )

    def apply_once(self, block: Block, flipped: Array) -> tuple[Enclosure, SameKindSums]:
        xp, limits = array_namespace(flipped), block.limits
        cuts = once.edges(Limits(*_spread(limits, _length(limits))))
        parts = [
            once.apply_by_samples(
                self._assessor(block),
                *once.unless_endless(cuts[index, :], cuts[index + 1, :]),
                inside=bool(limits.points),
            )
            for index in range(cuts.shape[0] - 1)
        ]
        stacked = each(lambda *arrays: xp.stack(arrays), *parts)
        return once.combine(stacked, cuts, self.scheme.count, Guarantee.CONDITIONAL, flipped)

    def refine(self, block: Block, flipped: Array) -> Enclosure:
        xp, (a, b, points) = array_namespace(flipped), block.limits
        length = _length(block)
        if points or self.scheme.count > MAX_NODES or not xp.all((a < b) & xp.isfinite(b - a)):
            return self._walk(*_spread((block, flipped, None), length))
        samples = self.f.sample(block.args, place(as_array(self.scheme.nodes, a), a, b, True))
        if samples[1] is not None:
            return self._walk(*_spread((block, flipped, samples), length))
        found, usable = glance(self.scheme, self.assume, samples[0], a, b, flipped)
        allowed = tolerance(found.estimate, self.goal, self.setup)
        met = xp.all(usable & (found.error <= allowed), axis=0)
        if xp.all(met):
            return found
        tree = _spread((found, (block, flipped, samples)), length)
        return _either(met, tree, lambda part: part[0], lambda part: self._walk(*part[1]))

    def _assessor(self, block: Block) -> SampledAssessor:
        return SampledAssessor(self.scheme, partial(self.f.sample, block.args), self.assume)

    def _assess(self, block: Block, state: Pass) -> Verdict:
        def regular(part: tuple[Block, Walk]) -> Verdict:
            return self._assessor(part[0]).regular(*part[1].piece)

        def probe(part: tuple[Block, Walk]) -> Verdict:
            return self._assessor(part[0]).probe(*part[1].probed, part[1].remote)

        return _either(state.walk.mode == REGULAR, (block, state.walk), regular, probe)

    def _walk(self, block: Block, flipped: Array, samples: Values | None) -> Enclosure:
        """`samples`, if there are any, are those of the whole range, which is the first piece."""
        history = passes.no_history(block.limits, self.f.components)
        state = passes.begin(history, block.limits, self.goal, self.setup)
        if samples is not None:
            assessor = SampledAssessor(self.scheme, lambda x: samples, self.assume)
            verdict = assessor.regular(block.limits.a, block.limits.b)
            state = stepper.advance(state, verdict, block.limits, self.goal, self.setup)
        return self._passes(block, state, history).report(flipped)

    def _passes(self, block: Block, state: Pass, past: History) -> History:
        def repeat(part: tuple[Block, History]) -> History:
            block, past = part
            return self._passes(
                block, passes.begin(past, block.limits, self.goal, self.setup), past
            )

        history, again = passes.conclude(
            self._finish_pass(block, state), past, self.goal, self.setup
        )
        return _either(again, (block, history), repeat, lambda part: part[1])

    def _finish_pass(self, block: Block, state: Pass) -> Pass:
        xp = array_namespace(state.over)
        places = xp.arange(state.over.shape[0], device=device(state.over))
        finished = []
        while not xp.all(state.over):
            if xp.any(state.over):
                over, going = _split(state.over)
                finished.append(_take((places, state), over))
                places, block, state = _take((places, block, state), going)
            verdict = self._assess(block, state)
            state = stepper.advance(state, verdict, block.limits, self.goal, self.setup)
        return _merged([*finished, (places, state)])


def _length(tree: Any) -> int:
    lengths = [1]
    each(lambda array: lengths.append(array.shape[-1]), tree)
    return max(lengths)
