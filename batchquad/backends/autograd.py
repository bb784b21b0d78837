"""PyTorch's autograd through the estimate.

Refinement runs with no graph. The backward pass integrates f's derivative as an integral in its
own right, on its own pieces, and adds Leibniz's terms for limits and break points. It is made of
differentiable steps, so higher derivatives follow.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from batchquad.adaptive.samples.sums import inset
from batchquad.backends.blocks import is_swept, select
from batchquad.backends.calling.forms import Caller
from batchquad.backends.calling.nested import Ledger, open_ledger, setting
from batchquad.backends.calling.tensors import Observer, Swap, snapshot
from batchquad.backends.calls import (
    Call,
    Problem,
    dtype_name,
    fields_of,
    plan,
    probe_points,
    running,
)
from batchquad.result import Enclosure, IntegrationWarning, Status

_DERIVATIVES_AT_ONCE = 2**20
"""Integrals times entries of the gradient, of which each is held until they are summed."""


@dataclass(frozen=True)
class _Record:
    """What the backward pass needs besides the tensors."""

    call: Call
    closed: Sequence[Tensor]
    branches: bool
    witness: Tensor
    """Values of f, to tell whether it is still the same function."""


def _one_point(problem: Problem) -> list[Tensor]:
    with torch.no_grad():
        x, args = probe_points(problem)
        return [(value.reshape(-1)[0]).detach() for value in (x, *args)]


def _value(problem: Problem, point: Sequence[Tensor]) -> Tensor:
    with running(problem.like, problem.goal.rtol), setting(open_ledger, Ledger()):
        return Caller(problem.f, problem.like).call(point)


def _observe(problem: Problem) -> tuple[Observer, Tensor]:
    """What f does with tensors, and its value at one point."""
    point = _one_point(problem)
    varied = [point[0], *(arg.reshape(-1)[0] for arg in problem.args)] if problem.size else point
    with Observer(varied) as seen:
        value = _value(problem, varied)
    if any(forward_ad.unpack_dual(t).tangent is not None for t in (value, *problem.values)):
        raise NotImplementedError(
            "enclose has no forward-mode derivative in PyTorch. Use backward or torch.func.grad."
        )
    if seen.closed:
        # A custom Function's results look as if they came from outside, but are new each time.
        with Observer(varied) as second:
            _value(problem, varied)
        seen.closed = [one for one in seen.closed if any(one is t for t in second.closed)]
    if value.requires_grad:
        with Swap(seen.closed, [tensor.detach() for tensor in seen.closed]):
            unexplained = _value(problem, point)
        if unexplained.requires_grad:
            raise TypeError(
                "f hands a tensor that requires a gradient straight to TorchScript or a custom "
                "Function, where it cannot be followed. Pass tensor.clone() there instead."
            )
    return seen, value.detach()


def prepare(problem: Problem) -> tuple[Call, Callable[[], Sequence[Tensor]]]:
    """The call, and a function that gives its fields with the estimate joined to the graph."""
    problem = problem._replace(f=snapshot(problem.f))
    seen, witness = _observe(problem)
    with torch.no_grad():
        call = plan(problem, seen.widest)
    tensors = (*problem.values, *map(_visible, seen.closed))
    record = _Record(call, seen.closed, seen.branches, witness)

    def fields() -> Sequence[Tensor]:
        with torch.no_grad():
            estimate, *rest = fields_of(call)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            estimate = _Attach.apply(record, estimate, *tensors)
        return estimate, *rest

    return call, fields


def _visible(tensor: Tensor) -> Tensor:
    """The tensor, by way of an operation that an enclosing `Observer` or `Swap` sees."""
    return tensor.view_as(tensor)


class _Attach(torch.autograd.Function):
    """Gives an estimate its derivatives by the problem's values and the closed-over tensors."""

    @staticmethod
    def forward(record: _Record, estimate: Tensor, *tensors: Tensor) -> Tensor:
        return estimate.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.record = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        record: _Record = ctx.record
        tensors, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        problem = record.call.problem
        count, edges = len(problem.values), 2 + problem.points
        problem = problem._replace(values=tensors[:count])
        gradients: list[Tensor | None] = [None] * len(tensors)
        if not cotangent.numel():
            return None, None, *map(torch.zeros_like, tensors)
        with setting(open_ledger, None):
            _check(record, problem, any(wanted[2:edges]))
            for place in filter(wanted.__getitem__, range(edges)):
                term = _leibniz(record, problem, place, wanted, cotangent)
                gradients[place] = term.sum_to_size(tensors[place].shape)
            if places := [place for place in range(edges, len(tensors)) if wanted[place]]:
                found = _under_the_sign(record, problem, tensors, places, cotangent)
                for place, gradient in zip(places, found, strict=True):
                    gradients[place] = gradient
        return None, None, *gradients


def _check(record: _Record, problem: Problem, has_moving_points: bool) -> None:
    with torch.no_grad():
        now = _value(problem, _one_point(problem))
    if not torch.allclose(now, record.witness, rtol=1e-5, atol=0, equal_nan=True):
        raise RuntimeError(
            "f gives other values in the backward pass than it gave in the forward pass. Pass what "
            "changes through args, or call backward before changing it."
        )
    if record.branches and not has_moving_points:
        warnings.warn(
            "f compares or rounds a value that is being differentiated. If f jumps there, the "
            "gradient misses the jump: give its place as a tensor in points. If f is continuous, "
            "detach the value in the condition to say so.",
            IntegrationWarning,
            stacklevel=2,
        )


def _weighted(cotangent: Tensor, values: Tensor) -> Tensor:
    """Their inner product for each integral. An entry that the loss ignores adds no NaN."""
    values = torch.where((cotangent == 0) & ~values.isfinite(), 0, values)
    return (cotangent.conj() * values).real.reshape(len(cotangent), -1).sum(dim=1)


def _leibniz(
    record: _Record, problem: Problem, place: int, wanted: Sequence[bool], cotangent: Tensor
) -> Tensor:
    """The derivative by a limit or a break point, for each integral."""
    a, b, *points = edges = [v.expand(problem.size) for v in problem.values[: 2 + problem.points]]
    x, direction = edges[place], (b > a).to(a.dtype) - (b < a).to(a.dtype)
    f = record.call.f
    counts = ~x.isinf()
    if place >= 2:
        counts = (torch.minimum(a, b) < x) & (x < torch.maximum(a, b))
        for earlier, moves in zip(points[: place - 2], wanted[2:], strict=False):
            counts = counts & ~((earlier == x) & moves)
    rows = counts.nonzero()[:, 0]
    if not len(rows):
        return torch.zeros_like(x)
    x, args = x[rows], [arg[rows] if is_swept(arg) else arg for arg in problem.args]
    step = (4 * direction[rows] * inset(x)).detach()

    def at(x: Tensor) -> Tensor:
        with running(problem.like, problem.goal.rtol):
            values = f.sample(args, x[None, :])[0][0].T
        values = torch.complex(*values.chunk(2, dim=1)) if f.is_complex else values
        return values.reshape(len(rows), *f.shape)

    if place >= 2:
        values = at(x - step) - at(x + step)
    else:
        # Just inside, f has the side of a jump that is integrated, and a 0/0 has its limit.
        inside, exact = at(x - step if place else x + step), at(x.detach()).detach()
        values = torch.where(exact.isinf(), exact, inside) * (1 if place else -1)
    return torch.zeros_like(a).index_put((rows,), _weighted(cotangent[rows], values))


def _under_the_sign(
    record: _Record,
    problem: Problem,
    tensors: Sequence[Tensor],
    places: Sequence[int],
    cotangent: Tensor,
) -> list[Tensor]:
    """Gradients by the arguments and closed-over tensors at `places`."""
    count, edges = len(problem.values), 2 + problem.points
    swept = [place < count and is_swept(tensors[place]) for place in places]
    sizes = [1 if flag else tensors[p].numel() for p, flag in zip(places, swept, strict=True)]

    def derivative(x: Tensor, *args: Tensor) -> Tensor:
        weights = torch.stack(args[count - edges :]).reshape(cotangent.shape[1:])
        operands = [*args[: count - edges], *map(_visible, tensors[count:])]

        def weighted(*varied: Tensor) -> Tensor:
            now = dict(enumerate(operands, edges)) | dict(zip(places, varied, strict=True))
            given = list(now.values())
            # An inner integral that was replayed would come without its derivative.
            with Swap(record.closed, given[count - edges :]), setting(open_ledger, Ledger()):
                value = Caller(problem.f, problem.like).call([x, *given[: count - edges]])
            return (weights.conj() * value).real.sum()

        varied = [operands[place - edges] for place in places]
        found = torch.func.grad(weighted, tuple(range(len(places))))(*varied)
        return torch.cat([gradient.reshape(-1) for gradient in found])

    values = (*problem.values, *cotangent.reshape(problem.size, -1).unbind(dim=1))
    options = problem.options
    if not options.is_once:
        # An absolute tolerance on the integral says nothing of the size of its derivative.
        check = "samples" if options.check == "assume" else options.check
        options = replace(options, rtol=problem.goal.rtol or None, atol=None, check=check)
        problem = problem._replace(goal=options.goal(dtype_name(problem.like)))
    step = max(_DERIVATIVES_AT_ONCE // max(sum(sizes), 1), 1)
    parts: list[list[Tensor]] = [[] for _ in places]
    for start in range(0, problem.size, step):
        size = min(step, problem.size - start)
        some = select(values, slice(start, start + size))
        piece = problem._replace(f=derivative, values=some, size=size, options=options)
        found = _integrated(piece, cotangent[start : start + size])
        for part, flag, columns in zip(parts, swept, found.split(sizes, dim=1), strict=True):
            part[:] = [*part, columns[:, 0]] if flag else [sum(part, columns.sum(dim=0))]
    gradients = [
        (tensors[place], torch.cat(part).reshape(tensors[place].shape))
        for place, part in zip(places, parts, strict=True)
    ]
    return [(g if t.is_complex() else g.real).to(t.dtype) for t, g in gradients]


def _integrated(problem: Problem, cotangent: Tensor) -> Tensor:
    """The derivatives' integrals. Those that the loss ignores get an empty range."""
    # A zero that will itself be differentiated cannot be skipped.
    used = (cotangent != 0).reshape(problem.size, -1).any(dim=1) | cotangent.requires_grad
    if not used.all():
        a, b, *rest = problem.values
        problem = problem._replace(values=(a.where(used, 0), b.where(used, 0), *rest))
    found = Enclosure(*prepare(problem)[1]()[: len(Enclosure._fields)])
    failed = (found.status != Status.OK) & (found.status != Status.ROUNDING_FLOOR) & used[:, None]
    if failed.any():
        status = Status(int(found.status[failed][0]))
        warnings.warn(
            f"The gradient of {int(failed.any(dim=1).sum())} integrals ended as {status.name}: "
            f"{status.advice}.",
            IntegrationWarning,
            stacklevel=2,
        )
    return torch.where(used[:, None], found.estimate, 0)
