"""A user's function from a scan to a volume: their method, or their start."""

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import UserFunction, call


def user_solution(name: UserFunction, y: Tensor, physics: LinearPhysics, *volume: int) -> Tensor:
    """What `name` makes of the scan, checked against the `volume`'s (C, z, y, x)."""
    solve, expected = name.load(), (len(y), *volume)
    # Seeded, so that a function that draws random numbers gives one result.
    with torch.random.fork_rng([y.device] if y.is_cuda else []), torch.enable_grad():
        torch.manual_seed(0)
        x = call(name, solve, "solve(y, physics)", y.clone(), physics)
    if not torch.is_tensor(x) or x.is_complex() or x.shape != expected:
        found = f"{x.dtype} of shape {tuple(x.shape)}" if torch.is_tensor(x) else type(x)
        raise UnrollkitError(
            f"{name} must return a real tensor of shape (B, C, z, y, x) = {expected}, not {found}."
        )
    if not x.isfinite().all():
        raise UnrollkitError(f"{name} returns NaN or infinite values.")
    return x.detach().to(y.device, torch.float32)
