"""The cone-beam operator A, and its restriction A Sᵀ to a box."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.base import Physics
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.backends import Backend, check_backend
from unrollkit.operators.cone_beam.fdk import fdk
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.norm import norm_bound
from unrollkit.operators.cone_beam.projector import Projector, as_views
from unrollkit.operators.cone_beam.ramp import NYQUIST, ramp
from unrollkit.operators.cost import LARGE_VOLUME
from unrollkit.operators.kept import on_device


class _ProjectorPhysics(Physics):
    """The normal operators, which for a box never leave its window of the detector."""

    channels = 1

    def __init__(self, geometry: ConeBeamGeometry, backend: Backend, cap: float = NYQUIST) -> None:
        super().__init__(img_size=(1, *geometry.volume_shape))
        self.volume_shape = geometry.volume_shape
        self.backend, self._cap = backend, cap
        self._projector = Projector(geometry, backend)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """AᵀA x."""
        self.update_parameters(**kwargs)
        return self._projector.adjoint(self._projector.forward(x))

    def filtered_normal(self, x: Tensor) -> Tensor:
        """Aᵀ W A x, with W the ramp filter."""
        return self._projector.adjoint(ramp(self._projector.forward(x), self._cap))


class ConeBeam(_ProjectorPhysics):
    """Cone-beam CT as a deepinv `LinearPhysics`: (B, 1, nz, ny, nx) -> (B, 1, rows, views, cols).

    `A` gives plain line integrals, with no normalisation: a volume in 1/mm and a geometry in mm
    give −log(I/I₀). Every method is differentiable, and computes in float32 on the device of its
    input.

    Args:
        geometry: the views, the detector and the grid of voxels.
        backend: "numba" is Joseph's method on the CPU, and `A_adjoint` its exact transpose.
            "triton" is the same operator on a GPU; CPU tensors go to Numba. "astra" needs a GPU,
            and its back-projector only approximates the transpose. "auto" is Numba for CPU tensors.
            For CUDA tensors it is Triton, or ASTRA if Triton fails its check. "paper" is the same,
            but tries ASTRA first, as the paper used it.

    Examples:
        >>> geometry = ConeBeamGeometry.circular(
        ...     12, volume_shape=(16, 32, 32), voxel_size=0.5, detector_shape=(24, 48),
        ...     pixel_size=1.0, source_to_axis=100, source_to_detector=200,
        ... )
        >>> ConeBeam(geometry).A(torch.ones(1, 1, 16, 32, 32)).shape
        torch.Size([1, 1, 24, 12, 48])
    """

    _modality, _positive = "cbct", True

    def __init__(self, geometry: ConeBeamGeometry, backend: Backend = "auto") -> None:
        check_backend(backend)
        if not isinstance(geometry, ConeBeamGeometry):
            raise UnrollkitError(
                f"ConeBeam takes a ConeBeamGeometry, got {type(geometry).__name__}"
            )
        super().__init__(geometry, backend)
        self.geometry = geometry

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """A x: (B, 1, nz, ny, nx) -> (B, 1, rows, views, cols)."""
        self.update_parameters(**kwargs)
        return self._projector.forward(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        """Aᵀ y: (B, 1, rows, views, cols) -> (B, 1, nz, ny, nx)."""
        self.update_parameters(**kwargs)
        return self._projector.adjoint(y)

    def ramp(self, y: Tensor) -> Tensor:
        """W y: the symmetric, positive definite ramp filter along the columns."""
        return ramp(as_views(y, self.geometry), self._cap)

    def _with_capped_ramp(self, factor: float) -> ConeBeam:
        """This operator with a W that is flat above `factor` × views / (π × columns).

        Above that frequency the views no longer overlap. A ramp that goes on rising there only
        raises the norm of AᵀWA, which shortens the step at every other frequency.
        """
        capped = copy.copy(self)
        _, views, columns = self.geometry.projection_shape
        capped._cap = min(NYQUIST, factor * views / (math.pi * columns))
        return capped

    def _norm_bound(self, filtered: bool, device: torch.device | str) -> float | None:
        """A few percent above a large scan's norm. A subclass may have another A, and gets None."""
        if type(self) is not ConeBeam or math.prod(self.volume_shape) <= LARGE_VOLUME:
            return None
        return norm_bound(self.geometry, self.backend, self._cap if filtered else None, device)

    def _ramp_of_unit_gain(self, y: Tensor) -> Tensor:
        """W y with a largest response of 1, for any number of views."""
        return ramp(y, self._cap).div_(self._cap)

    def fdk(self, y: Tensor, any_arc: bool = False) -> Tensor:
        """The Feldkamp-Davis-Kress reconstruction, at the true scale of the volume.

        It refuses an arc under 180° plus the fan angle, where it is no more than a first estimate,
        unless `any_arc` is set.
        """
        return fdk(self.geometry, as_views(y, self.geometry), any_arc)

    def restrict(self, box: Box) -> ConeBeamBox:
        """A Sᵀ: the operator of a volume that is zero outside the box."""
        return ConeBeamBox(self, box)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The geometry, as `from_arrays` takes it."""
        return {
            "vectors": self.geometry.vectors.copy(),
            "detector_shape": np.array(self.geometry.detector_shape, dtype=np.int64),
            "volume_shape": np.array(self.geometry.volume_shape, dtype=np.int64),
            "voxel_size": np.array([self.geometry.voxel_size]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], backend: Backend = "auto") -> ConeBeam:
        """The operator of the geometry that `to_arrays` gave."""
        shapes = arrays["detector_shape"].tolist(), arrays["volume_shape"].tolist()
        geometry = ConeBeamGeometry(arrays["vectors"], *shapes, arrays["voxel_size"].item())
        return cls(geometry, backend)

    def fingerprint(self) -> str:
        """Equal for operators with equal geometries, whatever their back ends."""
        return hashlib.sha256(b"".join(a.tobytes() for a in self.to_arrays().values())).hexdigest()


class ConeBeamBox(_ProjectorPhysics):
    """A Sᵀ: (B, 1, *box.shape) -> the whole scan's (B, 1, rows, views, cols).

    Joseph's method does not depend on where the volume ends, so projecting the box alone onto
    the pixels that see it is exact. The cost of the normal operators follows the box.
    """

    def __init__(self, whole: ConeBeam, box: Box) -> None:
        window, starts = whole.geometry.window(box)
        super().__init__(window, whole.backend, whole._cap)
        self._whole, self._starts = whole.geometry, starts
        #: More rows see a box that is far from the orbit's plane.
        self.window_pixels = math.prod(window.projection_shape)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        window = self._projector.forward(x)
        y = window.new_zeros((len(window), 1, *self._whole.projection_shape))
        y[self._pixels(y.device)] = window
        return y

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self._projector.adjoint(as_views(y, self._whole)[self._pixels(y.device)])

    def _pixels(self, device: torch.device) -> tuple[Any, ...]:
        """The index that cuts every view's window out of the whole scan."""
        rows, views, cols = np.ogrid[tuple(map(slice, self._projector.geometry.projection_shape))]
        index = rows + self._starts[:, :1], views, cols + self._starts[:, 1:]
        return (..., *(on_device(self, axis, index[axis].copy, device) for axis in range(3)))
