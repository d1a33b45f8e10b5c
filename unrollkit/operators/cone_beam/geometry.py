"""Where the source, the detector and the voxels of a cone-beam scan are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box, Shape, as_shape

_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
#: The source of a parallel beam is this many detector sizes away. Further off, single precision
#: on a GPU would misplace the rays by more than their divergence does.
FAR = 2000
_as_detector_shape = partial(as_shape, name="detector_shape", axes=("rows", "cols"))


@dataclass(frozen=True, eq=False, init=False)
class ConeBeamGeometry:
    """A flat detector and a point source, placed freely in each view.

    Args:
        vectors: (views, 12), as ASTRA's `cone_vec`: the source, the detector's centre, the step u
            from column to column and the step v from row to row, each as (x, y, z).
        detector_shape: (rows, cols).
        volume_shape: (nz, ny, nx). The volume is centred on the origin, and each coordinate
            rises with its index.
        voxel_size: the side of a voxel, in the unit of `vectors`. With lengths in mm, volumes
            are in 1/mm.

    Pixel (r, c) lies at centre + (c − (cols − 1)/2)·u + (r − (rows − 1)/2)·v. `ConeBeam` takes
    volumes (B, 1, nz, ny, nx) to line integrals (B, 1, rows, views, cols). `circular` and
    `parallel` build the usual scans.

    Examples:
        >>> geometry = ConeBeamGeometry.circular(
        ...     30, volume_shape=(48, 64, 64), voxel_size=0.8, source_to_axis=100,
        ...     source_to_detector=200, pixel_size=1.6, detector_shape=(80, 96),
        ... )
        >>> geometry.projection_shape
        (80, 30, 96)
        >>> shifted = geometry.vectors.copy()
        >>> shifted[:, 3:6] += 20 * shifted[:, 6:9]  # the detector, 20 columns sideways
        >>> ConeBeamGeometry(shifted, (80, 96), (48, 64, 64), voxel_size=0.8).views
        30
    """

    vectors: np.ndarray
    detector_shape: tuple[int, int]
    volume_shape: Shape
    voxel_size: float

    def __init__(
        self,
        vectors: ArrayLike,
        detector_shape: Sequence[int],
        volume_shape: Sequence[int],
        voxel_size: float = 1.0,
    ) -> None:
        object.__setattr__(self, "vectors", _as_vectors(vectors))
        object.__setattr__(self, "detector_shape", _as_detector_shape(detector_shape))
        object.__setattr__(self, "volume_shape", as_shape(volume_shape, "volume_shape"))
        object.__setattr__(self, "voxel_size", _as_length(voxel_size, "voxel_size"))

    @classmethod
    def circular(
        cls,
        views: int | ArrayLike,
        *,
        volume_shape: Sequence[int],
        voxel_size: float,
        source_to_axis: float,
        source_to_detector: float,
        pixel_size: float,
        detector_shape: Sequence[int],
    ) -> ConeBeamGeometry:
        """An ideal orbit about z. `views` is a count, spread over 360°, or angles in degrees.

        At angle b the rays run along (-sin b, cos b, 0), the columns along (cos b, sin b, 0)
        and the rows along z.
        """
        if isinstance(views, int | np.integer) and views > 0:
            views = np.linspace(0, 360, views, endpoint=False)
        angles = np.radians(np.asarray(views, dtype=np.float64))
        if angles.ndim != 1:
            raise UnrollkitError(f"views must be a positive count or a list of angles: {views!r}")
        zero = np.zeros_like(angles)
        ahead = np.stack([-np.sin(angles), np.cos(angles), zero], axis=1)
        across = np.stack([np.cos(angles), np.sin(angles), zero], axis=1)
        up = np.stack([zero, zero, zero + 1], axis=1)
        source = -_as_length(source_to_axis, "source_to_axis") * ahead
        centre = source + _as_length(source_to_detector, "source_to_detector") * ahead
        pixel = _as_length(pixel_size, "pixel_size")
        vectors = np.hstack([source, centre, pixel * across, pixel * up])
        return cls(vectors, detector_shape, volume_shape, voxel_size)

    @classmethod
    def parallel(
        cls,
        views: int | ArrayLike,
        *,
        volume_shape: Sequence[int],
        voxel_size: float,
        pixel_size: float,
        detector_shape: Sequence[int],
    ) -> ConeBeamGeometry:
        """A parallel beam, oriented as `circular`. A count of `views` is spread over 180°.

        It is a cone from so far away that no ray is more than 0.00025 rad off along either side.
        """
        if isinstance(views, int | np.integer) and views > 0:
            views = np.linspace(0, 180, views, endpoint=False)
        far = FAR * max(_as_detector_shape(detector_shape)) * _as_length(pixel_size, "pixel_size")
        return cls.circular(
            views,
            volume_shape=volume_shape,
            voxel_size=voxel_size,
            source_to_axis=far,
            source_to_detector=far,
            pixel_size=pixel_size,
            detector_shape=detector_shape,
        )

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.vectors)

    @property
    def projection_shape(self) -> Shape:
        """(rows, views, cols)."""
        return self.detector_shape[0], self.views, self.detector_shape[1]

    def select(self, view_indices: Any) -> ConeBeamGeometry:
        """The same scan with only these views (indices or a slice), in this order."""
        try:
            return replace(self, vectors=self.vectors[view_indices])
        except IndexError as error:
            raise UnrollkitError(f"Cannot select from {self.views} views: {error}") from None

    def index_vectors(self) -> np.ndarray:
        """(views, 4, 3) in voxel indices (z, y, x): the source, its ray to pixel (0, 0), u, v."""
        source, centre, u, v = self.vectors.reshape(-1, 4, 3).swapaxes(0, 1)[..., ::-1]
        rows, cols = self.detector_shape
        first = centre - (cols - 1) / 2 * u - (rows - 1) / 2 * v - source
        vectors = np.stack([source, first, u, v], axis=1) / self.voxel_size
        vectors[:, 0] += (np.array(self.volume_shape) - 1) / 2
        return vectors

    def projection_matrices(self) -> np.ndarray:
        """(views, 3, 4), each taking a voxel's (z, y, x, 1) to w · (row, col, 1).

        w is 0 at the source and 1 on the detector.
        """
        vectors = self.index_vectors()
        inverse = np.linalg.inv(vectors[:, :0:-1].swapaxes(1, 2))
        return np.concatenate([inverse, -inverse @ vectors[:, 0, :, None]], axis=2)

    def shadow(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest (row, col), each (views, 2), of the rays that can touch a box.

        Interpolation reaches one voxel beyond the outer voxels' centres.
        """
        shape = np.array(box.shape)
        return self._shadow_of(box.origin + (shape - 1) / 2 + _CORNERS * (shape + 1))

    def _shadow_of(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the convex hull of points (n, 3) in voxel indices."""
        matrices = self.projection_matrices()
        points = matrices[..., :3] @ corners.T + matrices[..., 3:]
        depth = points[:, 2:]
        pixels = points[:, :2] / np.where(depth > 0, depth, 1)
        bounded = (depth > 0).all(axis=2)
        return (
            np.where(bounded, pixels.min(axis=2), -np.inf),
            np.where(bounded, pixels.max(axis=2), np.inf),
        )

    def window(self, box: Box) -> tuple[ConeBeamGeometry, np.ndarray]:
        """The scan of a box alone, on the part of the detector that sees it.

        Returns that scan, and for each view the (row, col) of its first pixel on this detector.
        """
        box.check_inside(self.volume_shape)
        detector = np.array(self.detector_shape)
        low, high = self.shadow(box)
        # Rounded outwards: ASTRA's back-projector interpolates between pixels.
        start = np.clip(np.floor(low), 0, detector).astype(np.int64)
        stop = np.clip(np.ceil(high) + 1, 0, detector).astype(np.int64)
        size = np.maximum((stop - start).max(axis=0), 1)
        start = np.minimum(start, detector - size)

        vectors = self.vectors.reshape(-1, 4, 3).copy()
        shift = start + (size - detector) / 2
        vectors[:, 1] += shift[:, :1] * vectors[:, 3] + shift[:, 1:] * vectors[:, 2]
        centre = box.origin + (np.array(box.shape) - self.volume_shape) / 2
        vectors[:, :2] -= centre[::-1] * self.voxel_size
        return ConeBeamGeometry(vectors.reshape(-1, 12), size, box.shape, self.voxel_size), start


def _as_vectors(values: ArrayLike) -> np.ndarray:
    expected = "vectors must be (views, 12) numbers: source, detector centre, u and v of each view"
    try:
        vectors = np.asarray(values).astype(np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise UnrollkitError(f"{expected} ({error})") from None
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors):
        raise UnrollkitError(f"{expected}, got shape {vectors.shape}")
    finite = np.isfinite(vectors).all(axis=1)
    if not finite.all():
        raise UnrollkitError(f"vectors hold a NaN or an infinity in view {finite.argmin()}")
    frame = vectors[:, 3:].reshape(-1, 3, 3).copy()
    frame[:, 0] -= vectors[:, :3]
    flat = np.abs(np.linalg.det(frame)) <= 1e-9 * np.linalg.norm(frame, axis=2).prod(axis=1)
    if flat.any():
        raise UnrollkitError(
            f"View {flat.argmax()} of vectors is degenerate: u and v must span a plane that does "
            f"not hold the source, got {vectors[flat.argmax()].tolist()}"
        )
    vectors.flags.writeable = False
    return vectors


def _as_length(value: float, name: str) -> float:
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = math.nan
    if not 0 < length < math.inf:
        raise UnrollkitError(f"{name} must be one positive number, got {value}")
    return length
