"""Tell a user's operators apart by what they do."""

import hashlib

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError


def device_of(physics: LinearPhysics) -> torch.device:
    """Where the operator keeps its tensors; the CPU if it has none."""
    return next(iter([*physics.parameters(), *physics.buffers()]), torch.empty(0)).device


def _digest(*responses: Tensor) -> str:
    return hashlib.sha256(b"".join(r.cpu().numpy().tobytes() for r in responses)).hexdigest()


@torch.no_grad()
def response_fingerprints(physics: LinearPhysics, shape: tuple[int, ...]) -> tuple[str, str]:
    """Digests of what the operator does to a fixed random x of `shape` (channels, z, y, x).

    The first covers A, Aᵀ and AᵀA. The second covers A alone, as some stored trials' ids do.
    """
    if not isinstance(physics, LinearPhysics):
        raise UnrollkitError(f"physics must be a deepinv LinearPhysics, got {type(physics)}.")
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
    return _digest(response, returned, normal), _digest(response)
