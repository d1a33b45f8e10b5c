"""Tell a user's operators apart by what they do."""

import hashlib

import torch
from deepinv.physics import LinearPhysics

from unrollkit.errors import UnrollkitError
from unrollkit.operators.base import check_linear


def device_of(physics: LinearPhysics) -> torch.device:
    """Where the operator keeps its tensors; the CPU if it has none."""
    return next(iter([*physics.parameters(), *physics.buffers()]), torch.empty(0)).device


@torch.no_grad()
def response_fingerprint(physics: LinearPhysics, shape: tuple[int, ...]) -> str:
    """A digest of what A, Aᵀ and AᵀA do to a fixed random x of `shape` (channels, z, y, x)."""
    check_linear(physics)
    probe = torch.randn((1, *shape), generator=torch.Generator().manual_seed(0))
    probe = probe.to(device_of(physics))
    try:
        response = physics.A(probe)
        returned = physics.A_adjoint(response)
        normal = physics.A_adjoint_A(probe)
    except (RuntimeError, ValueError) as error:
        raise UnrollkitError(
            f"{type(physics).__name__} cannot measure volumes of shape {shape}: {error}"
        ) from error
    if returned.shape != probe.shape:
        raise UnrollkitError(
            f"The adjoint of {type(physics).__name__} gives {tuple(returned.shape[1:])}, "
            f"but the volumes have shape {shape}."
        )
    values = b"".join(each.cpu().numpy().tobytes() for each in (response, returned, normal))
    return hashlib.sha256(values).hexdigest()
