"""Multi-coil MRI on any trajectory, and its exact restriction to a box."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator, as_array, as_tensor, check_batch, needs_gradient
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import to_channels, to_complex
from unrollkit.operators.kept import on_device
from unrollkit.operators.mri.nufft import Nufft
from unrollkit.operators.mri.sense import MultiCoil, coil_normal
from unrollkit.operators.solvers import conjugate_gradient

#: Iterations that take what gridding leaves of the density out of a coil's image.
_GRIDDING_ITERATIONS = 4
_KERNELS = (False, "kernel"), (True, "weighted_kernel")


class NonCartesianMRI(MultiCoil):
    """Multi-coil MRI on a radial, spiral or any other trajectory, as a deepinv `LinearPhysics`.

    For each coil, A x = Σᵣ map(r) x(r) exp(−2πi Σ k·(r − n//2)/n) / √(voxels transformed). Images
    are (B, 2, n₀, n₁, n₂), with the real and imaginary parts as channels. `A`, `A_adjoint` and
    `A_adjoint_A` carry no density weights. It computes on the device of its input.

    Args:
        trajectory: In cycles per field of view, in the order of the maps' axes. With
            (samples, 3), measurements are (B, 2, coils, samples). With (samples, 2), it acts on
            the last two axes, and they are (B, 2, coils, n₀, samples).
        coil_maps: Complex, (coils, n₀, n₁, n₂); may be memory-mapped.
        centre_only: Accept a trajectory that spans so little of k-space that it looks like radians.

    Examples:
        >>> trajectory = 16 * (torch.rand(500, 3) - 0.5)
        >>> mri = NonCartesianMRI(trajectory, torch.ones(4, 16, 16, 16, dtype=torch.cfloat))
        >>> mri.A(torch.ones(1, 2, 16, 16, 16)).shape
        torch.Size([1, 2, 4, 500])
    """

    _modality, _updatable = "radial", ("trajectory", "coil_maps")

    def __init__(
        self,
        trajectory: Tensor | np.ndarray,
        coil_maps: Tensor | np.ndarray,
        *,
        centre_only: bool = False,
    ) -> None:
        super().__init__()
        self._centre_only, self.volume_shape = centre_only, (0, 0, 0)
        self._set(trajectory, coil_maps)

    def _set(self, trajectory: Any = None, coil_maps: Any = None) -> None:  # type: ignore[override]
        points = self._sampling if trajectory is None else _as_points(trajectory)
        (samples, dims), before = points.shape, self.volume_shape
        side = max(np.shape(self._maps if coil_maps is None else coil_maps)[-dims:], default=0)
        if np.ptp(points, axis=0).max() < 2.01 * np.pi < side / 2 and not self._centre_only:
            raise UnrollkitError(
                f"The trajectory reaches {abs(points).max():.3g} and the image has {side} voxels "
                "across, so it seems to be in radians or in cycles per voxel. It must be in cycles "
                "per field of view: multiply each axis by its voxels / 2π, or by its voxels. If "
                "only the centre of k-space was sampled, pass centre_only=True."
            )
        if coil_maps is not None:
            self._set_maps(coil_maps)
        self._kspace_shape = (2, *self._maps.shape[:-dims], samples)
        if trajectory is not None or self.volume_shape != before:
            self._sampling, self._by_slice = points, dims == 2
            self._nufft = Nufft(points, self.volume_shape[-dims:])
            #: The kernels of AᴴA and AᴴWA for one coil, as far as they have been needed.
            self._point_spreads: dict[bool, Circulant] = {}

    @property
    def trajectory(self) -> Tensor:
        """(samples, 2 or 3), on the CPU."""
        return as_tensor(self._sampling)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        """AᴴA x. For each coil it is Toeplitz, so it takes plain FFTs of twice the volume."""
        self.update_parameters(**kwargs)
        return coil_normal(x, self._maps, self._point_spread(False))

    def ramp(self, y: Tensor) -> Tensor:
        """W y, with the density weights, which take the place of CT's ramp filter."""
        return y * on_device(self._nufft, "weights", self._nufft.weights.view, y.device)

    def filtered_normal(self, x: Tensor) -> Tensor:
        """AᴴWA x."""
        return coil_normal(x, self._maps, self._point_spread(True))

    def rss(self, y: Tensor) -> Tensor:
        """The root sum of squares of the gridded coil images: (B, 1, n₀, n₁, n₂)."""
        check_batch(y, self._kspace_shape, "The k-space")
        if needs_gradient(y):
            raise UnrollkitError("y requires a gradient, and gridding passes none on: detach it.")
        parts = (
            torch.cat([self._gridded(one) for one in coil.split(1)]).square().sum(1, keepdim=True)
            for coil in y.unbind(2)
        )
        return sum(parts, next(parts)).sqrt()

    def to_arrays(self) -> dict[str, np.ndarray]:
        """With the weights and kernels, so that a process that trains computes none of them."""
        derived = {name: self._point_spread(weighted).kernel for weighted, name in _KERNELS}
        derived["weights"] = self._nufft.weights
        return {"trajectory": self._sampling, "coil_maps": self._maps} | derived

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> NonCartesianMRI:
        mri = cls(arrays["trajectory"], arrays["coil_maps"], centre_only=True)
        mri._nufft.weights = arrays["weights"]
        for weighted, name in _KERNELS:
            mri._point_spreads[weighted] = Circulant(arrays[name])
        return mri

    def _transforms(self, device: torch.device) -> tuple[Operator, Operator]:
        transform, adjoint = self._nufft.transforms(device)
        return lambda x: to_channels(transform(x)), lambda y: adjoint(to_complex(y))

    def _point_spread(self, weighted: bool) -> Circulant:
        if weighted not in self._point_spreads:
            weights = self._nufft.weights if weighted else np.ones(len(self._sampling))
            kernel = self._nufft.kernel(weights)
            self._point_spreads[weighted] = Circulant(kernel[None] if self._by_slice else kernel)
        return self._point_spreads[weighted]

    def _gridded(self, coil: Tensor) -> Tensor:
        """One coil's image (1, 2, n₀, n₁, n₂), with zeros where k-space was not sampled."""
        _, adjoint = self._transforms(coil.device)
        image = to_channels(adjoint(self.ramp(coil)))

        def normal(x: Tensor) -> Tensor:
            return to_channels(self._point_spread(True)(to_complex(x)))

        return conjugate_gradient(normal, image, torch.zeros_like(image), _GRIDDING_ITERATIONS)


def _as_points(trajectory: Tensor | np.ndarray) -> np.ndarray:
    points = as_array(trajectory)
    if points.dtype.kind not in "fiu" or points.shape[1:] not in ((2,), (3,)) or not len(points):
        raise UnrollkitError(
            "trajectory must be real, of shape (samples, 2) or (samples, 3), "
            f"got {points.dtype} of shape {points.shape}"
        )
    if not np.isfinite(points).all():
        raise UnrollkitError("trajectory holds NaN or infinite values")
    return np.array(points, np.float32, order="C")
