"""The cone-beam operator A, and its restriction A Sᵀ to a box."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.fdk import fdk
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.projector import Projector, as_batch
from unrollkit.operators.cone_beam.ramp import NYQUIST, ramp


class _ProjectorPhysics(LinearPhysics):
    """The normal operators, which for a box never leave its window of the detector."""

    channels = 1
    _cap = NYQUIST

    def __init__(self, geometry: ConeBeamGeometry) -> None:
        super().__init__(img_size=(1, *geometry.volume_shape))
        self.volume_shape = geometry.volume_shape
        self._projector = Projector(geometry)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self._projector.adjoint(self._projector.forward(x))

    def filtered_normal(self, x: Tensor) -> Tensor:
        """Aᵀ W A x, with W the ramp filter."""
        return self._projector.adjoint(ramp(self._projector.forward(x), self._cap))


class ConeBeam(_ProjectorPhysics):
    """Line integrals: (B, 1, nz, ny, nx) -> (B, 1, rows, views, cols).

    It computes in float32 on the device of its input. On a CPU `A_adjoint` is the exact
    transpose of `A`; on CUDA both are ASTRA's, whose back-projector only approximates it.
    """

    def __init__(self, geometry: ConeBeamGeometry) -> None:
        if not isinstance(geometry, ConeBeamGeometry):
            raise UnrollkitError(
                f"ConeBeam takes a ConeBeamGeometry, got {type(geometry).__name__}"
            )
        super().__init__(geometry)
        self.geometry = geometry

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self._projector.forward(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self._projector.adjoint(y)

    def ramp(self, y: Tensor) -> Tensor:
        """W y: the symmetric, positive definite ramp filter along the columns."""
        return ramp(_as_projections(y, self.geometry), self._cap)

    def _with_capped_ramp(self, factor: float) -> ConeBeam:
        """This operator with a W that is flat above `factor` × views / (π × columns).

        Above that frequency the views no longer overlap. A ramp that goes on rising there only
        raises the norm of AᵀWA, which shortens the step at every other frequency.
        """
        capped = copy.copy(self)
        _, views, columns = self.geometry.projection_shape
        capped._cap = min(NYQUIST, factor * views / (math.pi * columns))
        return capped

    def fdk(self, y: Tensor) -> Tensor:
        """The Feldkamp-Davis-Kress reconstruction, at the true scale of the volume."""
        return fdk(self.geometry, _as_projections(y, self.geometry))

    def restrict(self, box: Box) -> ConeBeamBox:
        """A Sᵀ: the operator of a volume that is zero outside the box."""
        part = ConeBeamBox(self.geometry, box)
        part._cap = self._cap
        return part

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "vectors": self.geometry.vectors.copy(),
            "detector_shape": np.array(self.geometry.detector_shape, dtype=np.int64),
            "volume_shape": np.array(self.geometry.volume_shape, dtype=np.int64),
            "voxel_size": np.array([self.geometry.voxel_size]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> ConeBeam:
        shapes = arrays["detector_shape"].tolist(), arrays["volume_shape"].tolist()
        return cls(ConeBeamGeometry(arrays["vectors"], *shapes, arrays["voxel_size"].item()))

    def fingerprint(self) -> str:
        """Equal for operators with equal geometries."""
        return hashlib.sha256(b"".join(a.tobytes() for a in self.to_arrays().values())).hexdigest()


class ConeBeamBox(_ProjectorPhysics):
    """A Sᵀ: (B, 1, *box.shape) -> the whole scan's (B, 1, rows, views, cols).

    Joseph's method does not depend on where the volume ends, so projecting the box alone onto
    the pixels that see it is exact. The cost of the normal operators follows the box.
    """

    def __init__(self, whole: ConeBeamGeometry, box: Box) -> None:
        window, starts = whole.window(box)
        super().__init__(window)
        self._whole, self._starts = whole, starts
        #: More rows see a box that is far from the orbit's plane.
        self.window_pixels = math.prod(window.projection_shape)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        window = self._projector.forward(x)
        y = window.new_zeros((len(window), 1, *self._whole.projection_shape))
        y[self._pixels(y.device)] = window
        return y

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self._projector.adjoint(_as_projections(y, self._whole)[self._pixels(y.device)])

    def _pixels(self, device: torch.device) -> tuple[Any, ...]:
        """The index that cuts every view's window out of the whole scan."""
        rows, views, cols = np.ogrid[tuple(map(slice, self._projector.geometry.projection_shape))]
        index = rows + self._starts[:, :1], views, cols + self._starts[:, 1:]
        return (..., *(torch.tensor(part, device=device) for part in index))


def _as_projections(y: Tensor, geometry: ConeBeamGeometry) -> Tensor:
    return as_batch(y, geometry.projection_shape, "rows, views, cols")
