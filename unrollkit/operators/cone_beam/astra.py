"""The cone-beam projector on CUDA: ASTRA, reading and writing torch tensors in place."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_USE_THE_CPU = "or hide the GPU with CUDA_VISIBLE_DEVICES= to use the CPU projector"


def load_astra() -> ModuleType:
    """ASTRA, if it can project in 3D. Without a usable GPU, trying would kill the process."""
    try:
        import astra
    except (ImportError, OSError) as error:
        raise UnrollkitError(
            f"Cone-beam CT on a GPU needs ASTRA, which did not load ({error}). "
            f"Install astra-toolbox 2.5 or later, {_USE_THE_CPU}"
        ) from None
    if not astra.use_cuda():
        raise UnrollkitError(
            "Cone-beam CT on a GPU needs ASTRA, and ASTRA finds no CUDA device that it can use. "
            f"Install a build of astra-toolbox that suits this driver, {_USE_THE_CPU}"
        )
    return astra


def create_projector(astra: ModuleType, geometry: ConeBeamGeometry) -> Any:
    """The id of a new ASTRA projector for this geometry. The caller deletes it."""
    nz, ny, nx = geometry.volume_shape
    extent = [side * n * geometry.voxel_size for n in (nx, ny, nz) for side in (-0.5, 0.5)]
    volume = astra.create_vol_geom(ny, nx, nz, *extent)
    views = astra.create_proj_geom("cone_vec", *geometry.detector_shape, geometry.vectors.copy())
    return astra.create_projector("cuda3d", views, volume)


def astra_project(
    geometry: ConeBeamGeometry, volumes: Tensor, projections: Tensor, transpose: bool
) -> None:
    """Overwrite `projections` with A `volumes`, or `volumes` with Aᵀ `projections`.

    Both are detached, contiguous float32 batches on one device.
    """
    astra = load_astra()
    data, out = (projections, volumes) if transpose else (volumes, projections)
    run = astra.projector3d.direct_BP if transpose else astra.projector3d.direct_FP
    out.fill_(torch.nan)  # a failed call raises nothing, and leaves this behind
    if data.is_cuda:
        astra.set_gpu_index(data.device.index)
    projector = create_projector(astra, geometry)
    try:
        with torch.cuda.device_of(data):
            _wait_for(data)
            for source, target in zip(data, out, strict=True):
                run(projector, source[0], out=target[0])
            _wait_for(data)
    finally:
        astra.projector3d.delete(projector)
    if out.sum().isnan() and data.sum().isfinite():
        raise UnrollkitError(
            f"ASTRA's {'back-' if transpose else ''}projection of {tuple(data.shape)} on "
            f"{data.device} failed; its own message, if any, is above. It needs GPU memory "
            "outside torch's pool: free some, or use a smaller volume or patch"
        )


def _wait_for(tensor: Tensor) -> None:
    """ASTRA and torch work on different CUDA streams."""
    if tensor.is_cuda:
        torch.cuda.synchronize(tensor.device)
