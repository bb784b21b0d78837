"""The tensors that a PyTorch integrand closes over: finding them, and standing others in."""

import contextlib
import re
import types
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_STEPS = re.compile(
    "_*([gl][te]|(greater|less)(_equal)?|sign(bit)?|sgn|heaviside|floor.*|ceil|round|trunc|frac"
    "|remainder|f?mod|bucketize|searchsorted)_*"
)
"""Operations whose result jumps as their input moves."""


def _mapped(function: Callable[[Tensor], Any], tree: Any) -> Any:
    if type(tree) is dict:
        return {key: _mapped(function, item) for key, item in tree.items()}
    if isinstance(tree, list | tuple) and not isinstance(tree, torch.Size):
        items = [_mapped(function, item) for item in tree]
        return items if isinstance(tree, list) else tuple(items)
    return function(tree) if isinstance(tree, Tensor) else tree


class Observer(TorchFunctionMode):
    """Watches one call of f with `args`."""

    def __init__(self, args: Sequence[Tensor]) -> None:
        super().__init__()
        self.closed: list[Tensor] = []
        """Tensors from outside f that require gradients."""
        self.widest = 1
        self.branches = False
        """f takes a step function of something that requires a gradient."""
        self._known: dict[int, Tensor] = {}  # Kept alive, so that no id is used twice.
        _mapped(self._note, args)

    def _note(self, tensor: Tensor) -> None:
        if tensor.requires_grad:
            self._known[id(tensor)] = tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        inputs: list[Tensor] = []
        _mapped(inputs.append, (args, kwargs))
        for tensor in filter(lambda tensor: tensor.requires_grad, inputs):
            if id(tensor) not in self._known:
                self.closed.append(tensor)
                self._note(tensor)
            is_step = bool(_STEPS.fullmatch(getattr(func, "__name__", "")))
            self.branches |= is_step and torch.is_grad_enabled()
        result = func(*args, **(kwargs or {}))
        outputs: list[Tensor] = []
        _mapped(outputs.append, result)
        _mapped(self._note, outputs)
        self.widest = max([self.widest, *(tensor.numel() for tensor in outputs)])
        return result


class Swap(TorchFunctionMode):
    """While active, every operation on one of `old` gets its partner in `new`."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._partners = {id(one): other for one, other in zip(old, new, strict=True)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = _mapped(lambda t: self._partners.get(id(t), t), (args, kwargs or {}))
        return func(*args, **kwargs)


def snapshot(f: Callable[..., Any]) -> Callable[..., Any]:
    """f with its free variables as they are now, since a loop may rebind them before backward."""
    if not isinstance(f, types.FunctionType) or not torch.is_grad_enabled():
        return f
    cells = tuple(types.CellType() for _ in f.__closure__ or ())
    for cell, original in zip(cells, f.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable is not bound yet.
            cell.cell_contents = original.cell_contents
    copy = types.FunctionType(f.__code__, dict(f.__globals__), f.__name__, f.__defaults__, cells)
    copy.__kwdefaults__ = f.__kwdefaults__
    return copy
