"""The cone-beam projector and its adjoint as a differentiable pair, on any device."""

import math
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import LinearMap, check_batch, has_values
from unrollkit.operators.cone_beam.astra import astra_project
from unrollkit.operators.cone_beam.backends import CHOICES, Backend, resolve_backend
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.joseph import sweep
from unrollkit.operators.kept import on_device
from unrollkit.operators.threads import run_in_parts

_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
# A band of rows, and the strip of each plane that it sees, stay in a core's cache.
_ROWS_AT_ONCE = 48
# Sixteen planes across x share their cache lines.
_PLANES_AT_ONCE = 16


def as_views(y: Tensor, geometry: ConeBeamGeometry) -> Tensor:
    check_batch(y, (1, *geometry.projection_shape), "y, with the axes (rows, views, cols),")
    return y.float()


class Projector:
    """A and Aᵀ of one geometry, by the back end that suits the device of each input."""

    def __init__(self, geometry: ConeBeamGeometry, backend: str = "auto") -> None:
        self.geometry, self.backend = geometry, backend

    def forward(self, x: Tensor) -> Tensor:
        check_batch(x, (1, *self.geometry.volume_shape), "The volume")
        return LinearMap.apply(x.float(), self.run, partial(self.run, transpose=True))

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_views(y, self.geometry)
        return LinearMap.apply(y, partial(self.run, transpose=True), self.run)

    def run(self, data: Tensor, transpose: bool = False) -> Tensor:
        """A or Aᵀ of a float32 batch, outside autograd."""
        shape = self.geometry.volume_shape if transpose else self.geometry.projection_shape
        data = data.contiguous()
        out = data.new_zeros((len(data), 1, *shape))
        if not has_values(out):
            return out
        if data.is_cuda and self.backend in CHOICES:
            from unrollkit.operators.cone_beam.check import checked_choice

            backend = checked_choice(cast(Backend, self.backend), data.device)
        else:
            backend = resolve_backend(self.backend, data.device.type)
        if backend == "numba" and not data.is_cpu:
            return out.copy_(self.run(data.cpu(), transpose))
        volumes, projections = (out, data) if transpose else (data, out)
        if backend == "astra":
            astra_project(self.geometry, volumes, projections, transpose)
        elif backend == "triton":
            self._run_in_triton(volumes, projections, transpose)
        else:
            for volume, projection in zip(volumes.numpy(), projections.numpy(), strict=True):
                self._run_on_cpu(volume.reshape(-1), projection[0], transpose)
        return out

    def _run_in_triton(self, volumes: Tensor, projections: Tensor, transpose: bool) -> None:
        try:
            from unrollkit.operators.cone_beam.joseph_triton import triton_project
        except ImportError as error:
            raise UnrollkitError(
                f"The triton back end needs Triton, which did not load ({error}). It comes with "
                "torch's CUDA builds for Linux: install one, or set operator.backend=astra"
            ) from None
        geometry = self.geometry
        vectors = on_device(self, "vectors", geometry.index_vectors, volumes.device).contiguous()
        pixels = range(math.prod(geometry.projection_shape))
        for volume, projection in zip(volumes, projections, strict=True):
            triton_project(geometry, vectors, volume, projection, transpose, pixels)

    @cached_property
    def _sweeps(self) -> list[tuple[Any, ...]]:
        """For each axis that dominates some ray, the arguments of `sweep` that describe it."""
        vectors = self.geometry.index_vectors()
        shape, (rows, cols) = self.geometry.volume_shape, self.geometry.detector_shape
        strides = (shape[1] * shape[2], shape[2], 1)
        # A ray's components are affine in the pixel, so the corner rays bound them. An axis is
        # absent if in every view its largest component is below another axis's least.
        pixels = np.array([(1, col, row) for col in (0, cols - 1) for row in (0, rows - 1)])
        corners = pixels @ vectors[:, 1:]
        sizes = np.abs(corners)
        least = np.maximum(np.maximum(corners.min(axis=1), -corners.max(axis=1)), 0)
        absent = (sizes.max(axis=1) < 0.99 * least.max(axis=1, keepdims=True)).all(axis=0)
        return [
            (
                np.ascontiguousarray(vectors[..., order]),
                order,
                tuple(shape[axis] for axis in order),
                tuple(strides[axis] for axis in order),
                np.float32(self.geometry.voxel_size),
            )
            for order in _ORDERS
            if not absent[order[0]]
        ]

    def _run_on_cpu(self, volume: np.ndarray, projections: np.ndarray, transpose: bool) -> None:
        """Threads split the output, so every sum has one order whatever their number."""
        rows = len(projections)
        samples = math.prod(projections.shape) * max(self.geometry.volume_shape) // 2
        for vectors, order, shape, strides, voxel in self._sweeps:
            kernel = partial(sweep, volume, projections, vectors, order, shape, strides, voxel)
            if transpose:
                work = partial(kernel, rows=(0, rows), transpose=True)
                run_in_parts(work, shape[0], samples, _PLANES_AT_ONCE)
            else:
                work = partial(kernel, (0, shape[0]), transpose=False)
                run_in_parts(work, rows, samples, _ROWS_AT_ONCE)
