"""Tell a user's operators apart by what they do."""

import hashlib

import torch
from deepinv.physics import LinearPhysics

from unrollkit.errors import UnrollkitError


def device_of(physics: LinearPhysics) -> torch.device:
    """Where the operator keeps its tensors; the CPU if it has none."""
    return next(iter([*physics.parameters(), *physics.buffers()]), torch.empty(0)).device


@torch.no_grad()
def response_fingerprint(physics: LinearPhysics, shape: tuple[int, ...]) -> str:
    """A digest of A x for a fixed random x of `shape` (channels, z, y, x)."""
    if not isinstance(physics, LinearPhysics):
        raise UnrollkitError(f"physics must be a deepinv LinearPhysics, got {type(physics)}.")
    probe = torch.randn((1, *shape), generator=torch.Generator().manual_seed(0))
    try:
        response = physics.A(probe.to(device_of(physics)))
        returned = physics.A_adjoint(response).shape
    except (RuntimeError, ValueError) as error:
        raise UnrollkitError(
            f"{type(physics).__name__} cannot measure volumes of shape {shape}: {error}"
        ) from error
    if returned != probe.shape:
        raise UnrollkitError(
            f"The adjoint of {type(physics).__name__} gives {tuple(returned[1:])}, "
            f"but the volumes have shape {shape}."
        )
    return hashlib.sha256(response.cpu().numpy().tobytes()).hexdigest()
