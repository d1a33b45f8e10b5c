"""Constants of an operator: held in NumPy, perhaps memory-mapped, and lent to torch on use."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from unrollkit.errors import UnrollkitError


def as_array(values: Tensor | ArrayLike) -> np.ndarray:
    """A NumPy view of the values, copied only if they are on another device."""
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def as_tensor(array: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """The array on `device`. On the CPU it shares the array's memory: never write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array).to(device, non_blocking=True)


def has_values(tensor: Tensor) -> bool:
    """False for the meta and fake tensors of a dry run."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def check_batch(x: Tensor, shape: Sequence[int], name: str) -> None:
    """Refuse anything but a real batch of `shape`, which broadcasting could let through."""
    if tuple(x.shape[1:]) != tuple(shape) or x.is_complex():
        raise UnrollkitError(
            f"{name} must be a real tensor of shape (batch, {', '.join(map(str, shape))}), "
            f"got {x.dtype} of shape {tuple(x.shape)}"
        )
