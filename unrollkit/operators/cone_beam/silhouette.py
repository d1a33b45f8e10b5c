"""Where on the detector a scan's measurements show an object, and where air."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_MOST_VIEWS = 64
_MOST_BLOCKS = 128
_SIGMAS = 7


class Silhouettes:
    """Some views of line integrals (rows, views, cols), averaged over blocks of pixels.

    Attributes:
        geometry: that of the views kept.
        images: (views, row blocks, column blocks).
        block: the pixels in a block, as (rows, cols).
    """

    def __init__(self, geometry: ConeBeamGeometry, y: Tensor) -> None:
        count = min(geometry.views, _MOST_VIEWS)
        chosen = np.arange(count) * geometry.views // count
        rows, cols = (n // -(-n // _MOST_BLOCKS) for n in geometry.detector_shape)
        views = (y[None, :, view].detach().float() for view in chosen.tolist())
        pooled = [
            functional.adaptive_avg_pool2d(view, (rows, cols)).cpu().numpy() for view in views
        ]
        self.geometry = geometry.select(chosen)
        self.images = np.nan_to_num(np.concatenate(pooled), posinf=0, neginf=0).astype(np.float64)
        self.block = np.divide(geometry.detector_shape, (rows, cols))
        peaks = self.images.max(axis=(1, 2))
        self._peak = max(float(np.median(peaks)), 0.2 * peaks.max(), 0)
        self._noise = _noise(self.images)

    def level(self, share: float) -> float:
        """This share of a usual view's highest value, or more if noise could reach it."""
        return max(share * self._peak, _SIGMAS * self._noise)

    def bounds(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest (row, col), each (views, 2), of the blocks above that level.

        They are the blocks' centres, in pixels. An empty view has inf and −inf.
        """
        above = self.images > self.level(share)
        low, high = [], []
        for axis, size in enumerate(self.block):
            seen = above.any(axis=2 - axis)
            centres = (np.arange(seen.shape[1]) + 0.5) * size - 0.5
            low.append(np.where(seen, centres, np.inf).min(axis=1))
            high.append(np.where(seen, centres, -np.inf).max(axis=1))
        return np.stack(low, axis=1), np.stack(high, axis=1)

    def volume_bounds(self, radius: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The widest `bounds` of an object within the volume, and `radius` voxels of the z axis."""
        # Either the pixels have a width, or the projector interpolates half a voxel further.
        (low, high), (first, last) = self._shadow(radius, 0), self._shadow(radius, 0.5)
        pooled = (self.block > 1) * (self.block + 1) / 2  # Blocks may overlap by a pixel.
        return np.minimum(low - 0.5, first) - pooled, np.maximum(high + 0.5, last) + pooled

    def _shadow(self, radius: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
        half = np.array(self.geometry.volume_shape) / 2
        turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        rim = min(1.01 * radius, 99 * half.max()) * np.stack([np.sin(turn), np.cos(turn)], axis=1)
        points = np.concatenate([np.insert(rim, 0, z, axis=1) for z in (-np.inf, np.inf)])
        return self.geometry._shadow_of(points.clip(-half - margin, half + margin) + half - 0.5)

    def sees_volume(self) -> np.ndarray:
        """Whether the volume lies within the detector's rows, and its columns, in every view."""
        low, high = self._shadow(np.inf, 0)
        return ((low > -0.51) & (high < np.array(self.geometry.detector_shape) - 0.49)).all(axis=0)


def _noise(images: np.ndarray) -> float:
    """The standard deviation of white noise, from second differences along the smoother axis."""
    axes = [axis for axis in (1, 2) if images.shape[axis] > 2]
    spreads = [float(np.median(np.abs(np.diff(images, 2, axis)))) for axis in axes]
    return min(spreads, default=0.0) / (0.6745 * 6**0.5)
