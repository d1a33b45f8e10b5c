"""Holds the projector on a GPU to the CPU projector, before any result depends on it."""

import warnings
from functools import cache
from typing import cast

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.astra import load_astra
from unrollkit.operators.cone_beam.backends import CHOICES, Backend, failed, resolve_backend
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam

# Relative L2 differences. ASTRA projects by the same method, with coarser interpolation weights.
# It back-projects voxel by voxel, which matches the transpose on smooth data only.
_TOLERANCES = {"astra": {"forward": 0.03, "adjoint": 0.06}}
_ROUNDING = 1e-4
_BOX = Box(origin=(3, 14, 5), shape=(12, 16, 20))


def check_gpu_projector(device: torch.device | str, backend: Backend = "auto") -> dict[str, float]:
    """Compare both directions on a lopsided volume and an off-centre box with the CPU's.

    Returns the relative differences, and raises UnrollkitError if one is too large. Where `backend`
    leaves a choice, one that fails gives way to the next for the rest of this process.
    """
    used = resolve_backend(backend, "cuda")
    try:
        return _check(device, used)
    except Exception as error:  # Triton fails in many ways, such as without a C compiler.
        if backend not in CHOICES or "CUDA error" in str(error) or "out of memory" in str(error):
            raise
        failed[used] = f"{used}: {error}"
    if (other := resolve_backend(backend, "cuda")) in failed:
        raise UnrollkitError("\n".join(["No projector works on this GPU.", *failed.values()]))
    warnings.warn(f"CT is projected by {other}, in place of {failed[used]}", stacklevel=2)
    return check_gpu_projector(device, backend)


@cache
def checked_choice(backend: Backend, device: torch.device) -> str:
    """What `auto` or `paper` comes to on a GPU: the first back end that passes its check."""
    with torch.inference_mode(False), torch.autocast("cuda", enabled=False):
        check_gpu_projector(device, backend)
    return resolve_backend(backend, "cuda")


def _check(device: torch.device | str, used: str) -> dict[str, float]:
    if used == "astra":
        load_astra()
    cpu, gpu = (ConeBeam(_lopsided_scan(), cast(Backend, name)) for name in ("numba", used))
    y = cpu.A(_blobs(cpu.volume_shape))
    pairs = {"volume": (cpu, gpu), "box": (cpu.restrict(_BOX), gpu.restrict(_BOX))}
    errors = {}
    for name, (ours, theirs) in pairs.items():
        x = _blobs(ours.volume_shape)
        cases = ("forward", ours.A, theirs.A, x), ("adjoint", ours.A_adjoint, theirs.A_adjoint, y)
        for direction, reference, apply, data in cases:
            expected = reference(data)
            error = float((_on_device(apply, data, device) - expected).norm() / expected.norm())
            allowed = _TOLERANCES.get(used, {}).get(direction, _ROUNDING)
            if not error <= allowed:
                raise UnrollkitError(
                    f"The {used} back end on {device} disagrees with the CPU projector: the "
                    f"{direction} projection of a test {name} differs by {error:.2%}, and at most "
                    f"{allowed:.2%} is allowed. Results on this GPU would be wrong. "
                    "Check its installation, or set another operator.backend, or device=cpu"
                )
            errors[f"{name}_{direction}"] = error
    return errors


def _on_device(apply: Operator, data: Tensor, device: torch.device | str) -> Tensor:
    return apply(data.to(device)).cpu()


def _lopsided_scan() -> ConeBeamGeometry:
    """No two sizes are equal and no length is 1, so a swapped axis or a lost factor shows."""
    ideal = ConeBeamGeometry.circular(
        [7, 58, 101, 163, 214, 262, 331],
        volume_shape=(24, 32, 40),
        voxel_size=0.4,
        source_to_axis=60,
        source_to_detector=105,
        pixel_size=0.28,
        detector_shape=(100, 150),
    )
    vectors = Rotation.from_euler("xy", [3, -2], degrees=True).apply(
        ideal.vectors.reshape(-1, 3).copy()
    )
    source, centre, u, v = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    tilted = np.hstack([source, centre + 3.3 * u - 1.6 * v, u + 0.05 * v, 0.9 * (v - 0.05 * u)])
    return ConeBeamGeometry(tilted, ideal.detector_shape, ideal.volume_shape, ideal.voxel_size)


def _blobs(shape: tuple[int, ...]) -> Tensor:
    """Smooth, and changed by every flip."""
    grid = torch.stack(
        torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij"), -1
    )
    blobs = (1.0, (0.3, -0.25, 0.35)), (0.4, (-0.3, 0.3, 0.1))
    parts = [a * torch.exp(-8 * (grid - torch.tensor(at)).square().sum(-1)) for a, at in blobs]
    return torch.stack(parts).sum(0)[None, None]
