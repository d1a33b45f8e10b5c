"""Constants of an operator: held in NumPy, perhaps memory-mapped, and lent to torch on use."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from unrollkit.errors import UnrollkitError

Operator = Callable[[Tensor], Tensor]


def as_array(values: Tensor | ArrayLike) -> np.ndarray:
    """A NumPy view of the values, copied only if they are on another device."""
    if needs_gradient(values):
        raise UnrollkitError(
            "An operator's arrays are constants, and this one requires a gradient: detach it."
        )
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def as_tensor(array: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """The array on `device`. On the CPU it shares the array's memory: never write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array).to(device, non_blocking=True)


def has_values(tensor: Tensor) -> bool:
    """False for the meta and fake tensors of a dry run."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in values)


def check_batch(x: Tensor, shape: Sequence[int], name: str) -> None:
    """Refuse anything but a real batch of `shape`, which broadcasting could let through."""
    if not torch.is_tensor(x) or x.shape[1:] != tuple(shape) or x.is_complex():
        found = f"{x.dtype} of shape {tuple(x.shape)}" if torch.is_tensor(x) else type(x).__name__
        sides = ", ".join(map(str, shape))
        raise UnrollkitError(f"{name} must be a real tensor of shape (batch, {sides}), got {found}")


class LinearMap(torch.autograd.Function):
    """A linear map outside torch. Its backward pass is its adjoint, and nothing is saved for it."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Operator, adjoint: Operator) -> Tensor:
        ctx.pair = adjoint, forward
        return forward(x.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return LinearMap.apply(gradients[0], *ctx.pair), None, None


def brightness(start: Tensor) -> Tensor:
    """The 99.5th percentile of the estimate's magnitude: its largest value, less a few outliers."""
    values = start.flatten(2)[0]
    # An odd stride keeps the sample of a large volume from lining up with its rows.
    squares = values[:, :: values.shape[1] // 2**22 | 1].square().sum(0)
    # The root has no gradient at zero.
    magnitude = squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt() * (squares > 0)
    return magnitude.quantile(0.995) or magnitude.max() or magnitude.new_ones(())


def scale_of(start: Tensor) -> float:
    return float(brightness(start))
