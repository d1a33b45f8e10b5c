"""The cone-beam projector of ASTRA, which reads and writes torch tensors in place."""

from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.kept import release_constants

OTHER_PROJECTORS = "or set operator.backend=triton, or device=cpu with operator.backend=auto"


def load_astra() -> ModuleType:
    """ASTRA, if it can project in 3D. Without a usable GPU, trying would kill the process."""
    try:
        import astra
        import astra.experimental
    except (ImportError, OSError) as error:
        raise UnrollkitError(
            f"The astra back end needs ASTRA, which did not load ({error}). "
            f"Install astra-toolbox 2.5 or later, {OTHER_PROJECTORS}"
        ) from None
    if not astra.use_cuda():
        raise UnrollkitError(
            "The astra back end needs a GPU, and ASTRA finds no CUDA device that it can use. "
            f"Install a build of astra-toolbox that suits this driver, {OTHER_PROJECTORS}"
        )
    return astra


def _describe(astra: ModuleType, geometry: ConeBeamGeometry) -> tuple[Any, Any]:
    """ASTRA's projection geometry and volume geometry."""
    nz, ny, nx = geometry.volume_shape
    extent = [side * n * geometry.voxel_size for n in (nx, ny, nz) for side in (-0.5, 0.5)]
    views = astra.create_proj_geom("cone_vec", *geometry.detector_shape, geometry.vectors.copy())
    return views, astra.create_vol_geom(ny, nx, nz, *extent)


def create_projector(astra: ModuleType, geometry: ConeBeamGeometry) -> Any:
    """The id of a new ASTRA projector for this geometry. The caller deletes it."""
    return astra.create_projector("cuda3d", *_describe(astra, geometry))


def astra_project(
    geometry: ConeBeamGeometry, volumes: Tensor, projections: Tensor, transpose: bool
) -> None:
    """Overwrite `projections` with A `volumes`, or `volumes` with ASTRA's back-projection.

    Both are detached, contiguous float32 batches on one device. ASTRA's composite calls report a
    failure. Its direct calls would leave zeros and say nothing.
    """
    astra = load_astra()
    run = astra.experimental.do_composite_BP if transpose else astra.experimental.do_composite_FP
    views, grid = _describe(astra, geometry)
    with torch.cuda.device_of(volumes), ExitStack() as stack:
        if volumes.is_cuda:
            astra.set_gpu_index(volumes.device.index)  # It changes the current device too.
        projector = create_projector(astra, geometry)
        stack.callback(astra.projector3d.delete, projector)

        def link(kind: str, layout: Any, tensor: Tensor) -> list[Any]:
            linked = astra.data3d.link(kind, layout, tensor)
            stack.callback(astra.data3d.delete, linked)
            return [linked]

        _wait_for(volumes)
        for volume, projection in zip(volumes, projections, strict=True):
            job = projector, link("-vol", grid, volume[0]), link("-sino", views, projection[0])
            with suppress(astra.log.AstraError):
                run(*job)
                continue
            _wait_for(volumes)  # If the GPU itself is at fault, this raises.
            # The blocks that torch holds for later are not free memory to ASTRA.
            release_constants()
            torch.cuda.empty_cache()
            try:
                run(*job)
            except astra.log.AstraError as error:
                raise torch.OutOfMemoryError(
                    f"ASTRA found no GPU memory to {'back-' * transpose}project a volume of "
                    f"{geometry.volume_shape}, even with torch's cache released ({error}). "
                    "Use a smaller patch, or operator.backend=triton, which needs no buffers."
                ) from None
        _wait_for(volumes)


def _wait_for(tensor: Tensor) -> None:
    """ASTRA and torch work on different CUDA streams."""
    if tensor.is_cuda:
        torch.cuda.synchronize(tensor.device)
