"""The training loss, on images that are divided by their scan's scale."""

import torch
from torch import Tensor

from unrollkit.core import loss as losses
from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.run import Settings


def box_losses(settings: Settings, x: Tensor, target: Tensor) -> Tensor:
    """One loss for each box of (B, C, z, y, x). A user's loss is of the batch, and is repeated."""
    if isinstance(name := settings.loss, UserFunction):
        loss = call(name, name.load(), "loss(x, target)", x, target)
        if not torch.is_tensor(loss) or loss.numel() != 1 or loss.is_complex():
            found = f"{loss.dtype} {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss)
            raise UnrollkitError(f"{name} must return one real number as a tensor, not {found}.")
        if x.requires_grad and not loss.requires_grad:
            raise UnrollkitError(f"{name} returns a value with no gradient: compute it in torch.")
        return loss.reshape(1).expand(len(x))
    if settings.loss == "mse":
        return losses.mse(x, target)
    return getattr(losses, settings.loss)(x, target, settings.loss_knee)
