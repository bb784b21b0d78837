"""A batch of integrals of one traced integrand: proven if it has a program, else from samples."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from batchquad.adaptive.once import prove_once
from batchquad.adaptive.prove import Problem, prove
from batchquad.backends import jax_samples, programs
from batchquad.backends.engines import NumPyEngine
from batchquad.backends.inputs import Batch
from batchquad.backends.options import Options
from batchquad.result import Enclosure, SameKindSums


@dataclass(frozen=True, eq=False)
class Integral:
    traced: Any
    """f as JAX traced it. Where JAX has no part in a call, its program: only shapes are read."""
    lowered: Any
    """f's `program`, which may be None, and how to make that program's `operands`."""
    options: Options
    """Their `check` is no longer "auto"."""

    @property
    def check(self) -> str:
        return self.options.check

    @property
    def on_host(self) -> bool:
        """Whether NumPy can compute it, with nothing compiled."""
        return self.lowered.program is not None

    @property
    def calls_jax(self) -> bool:
        """Whether JAX computes some of the program's operands, even for NumPy."""
        return self.lowered.calls_jax

    @cached_property
    def key(self) -> Hashable:
        """Equal for integrals that compile to the same code."""
        options = self.options
        method = options.check, options.pair, options.is_once, options.max_evals
        kind = options.has_pole, options.log, options.ranges
        return getattr(self.traced, "key", None), self.lowered.program, *method, *kind

    def compute(self, engine: Any, batch: Batch) -> tuple[Enclosure, SameKindSums | None]:
        """Returns fields that are [batch, *value], and the sums of a pair applied once."""
        options, program = self.options, self.lowered.program
        if self.check != "proof" and not isinstance(engine, NumPyEngine):
            return jax_samples.estimate(self.traced, options, *batch, engine.platform)
        operands, swept = self.lowered.operands(batch.operands, batch.swept, engine.xp)
        batch = batch._replace(operands=operands, swept=swept)
        if self.check != "proof":
            return programs.estimate(program, options, *batch)
        pole = batch.points[-1] if options.has_pole else None
        batch = batch._replace(points=batch.points[:-1]) if options.has_pole else batch
        problem = Problem(program, *batch, pair=options.pair, pole=pole, log=options.log)
        problem = problem._replace(ranges=options.ranges)
        if options.is_once:
            return prove_once(engine, problem)
        return prove(engine, problem), None


class NoProofError(ValueError):
    """Nothing but a proof will do, and there is none."""

    def __init__(self, message: str, why: str = "") -> None:
        super().__init__(message)
        self.why = why


def require_proof(options: Options, why: str) -> None:
    """Raises, with the reason why there is no proof, if the options allow nothing else."""
    if options.check == "proof":
        raise NoProofError(f"check='proof' cannot be met, because {why}.", why)
    if options.ranges:
        raise NoProofError(
            f"An integral over several variables needs a proof here, but {why}.", why
        )


def settled(options: Options, obstacle: str | None) -> Options:
    """Returns the options with "auto" decided, given what in f, if anything, stops a proof."""
    if options.check == "proof" and obstacle is not None:
        raise ValueError(
            f"check='proof' cannot bound {obstacle}, which f uses. Write that part with other "
            f"functions of numpy or jax.numpy, or use check='samples'."
        )
    if obstacle is not None:
        require_proof(options, f"f uses {obstacle}, which cannot be bounded")
    if options.check != "auto":
        return options
    return replace(options, check="proof" if obstacle is None else "samples")
