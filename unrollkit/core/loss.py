"""The training losses: one value for each box of a batch (B, C, z, y, x).

With x = R(ỹ, Ã) and the target S x*, `mse` is equation 13. With x = D(S x₀) it is equation 3.
"""

from torch import Tensor


def mse(x: Tensor, target: Tensor) -> Tensor:
    return (x - target).square().flatten(1).mean(1)


def log_mse(x: Tensor, target: Tensor, knee: float) -> Tensor:
    """Easy and hard boxes count alike, as in PSNR. The knee keeps boxes of air from taking over."""
    return (mse(x, target) + knee**2).log()


def charbonnier(x: Tensor, target: Tensor, knee: float) -> Tensor:
    return ((x - target).square() + knee**2).sqrt().flatten(1).mean(1)
