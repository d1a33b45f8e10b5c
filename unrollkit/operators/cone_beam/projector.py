"""The cone-beam projector and its adjoint as a differentiable pair, on any device."""

import math
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import has_values
from unrollkit.operators.box import Shape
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


def as_batch(tensor: Tensor, shape: Shape, axes: str) -> Tensor:
    """The tensor in float32, after checking that it is (batch, 1, *shape)."""
    if not isinstance(tensor, Tensor) or tensor.is_complex():
        kind = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise UnrollkitError(f"The cone-beam operator takes real torch tensors, got {kind}")
    if tuple(tensor.shape[1:]) != (1, *shape):
        raise UnrollkitError(
            f"Expected shape (batch, 1, {axes}) = (batch, 1, {', '.join(map(str, shape))}), "
            f"got {tuple(tensor.shape)}"
        )
    return tensor.float()


class Projector:
    """A and Aᵀ of one geometry, by the back end that suits the device of each input."""

    def __init__(self, geometry: ConeBeamGeometry, backend: str = "auto") -> None:
        self.geometry, self.backend = geometry, backend

    def forward(self, x: Tensor) -> Tensor:
        return _Projection.apply(as_batch(x, self.geometry.volume_shape, "nz, ny, nx"), self, False)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_batch(y, self.geometry.projection_shape, "rows, views, cols")
        return _Projection.apply(y, self, True)

    def run(self, data: Tensor, transpose: bool) -> Tensor:
        """A or Aᵀ of a float32 batch, outside autograd."""
        shape = self.geometry.volume_shape if transpose else self.geometry.projection_shape
        data = data.detach().contiguous()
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


class _Projection(torch.autograd.Function):
    """Each direction is the other's backward pass, and nothing is saved for it."""

    @staticmethod
    def forward(ctx: Any, data: Tensor, projector: Projector, transpose: bool) -> Tensor:
        ctx.projector, ctx.transpose = projector, transpose
        return projector.run(data, transpose)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return _Projection.apply(gradient, ctx.projector, not ctx.transpose), None, None
