"""An object whose shadow runs off the side of the detector, and what FDK does about it.

If the detector is shifted, the opposite views hold what its near side misses, and the rays get
half-fan weights. What no view holds is continued as the shadow of a round object about the axis:

    p(t) = √(p_edge² − density² · (t² − t_edge²))

with t in pixels from the axis. One density serves the whole scan.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from unrollkit.operators.cone_beam.orbit import Orbit
from unrollkit.operators.cone_beam.silhouette import Silhouettes

#: The object reaches a side of the detector if it has this share of its peak there.
_CUT = 0.2
#: At under this share of the readings along the sides, it only grazes them.
_GRAZING = 0.003
#: The continuation ends at this many times the detector's reach from the axis.
_WIDEST = 3.0
#: Of an object wider than this, too much is a guess.
_TRUSTED = 2.5


@dataclass(frozen=True)
class Overhang:
    """What FDK does at the sides of the detector.

    Attributes:
        half_fan: whether the opposite views make up for the side near the axis.
        continued: (2, rows), the rows that go on before the first column and after the last.
        edge: the pixels from the axis to the far side.
        density: the line integral per pixel of half a chord.
        width: the pixels that the longest continuation adds.
        is_bounded: False if the views do not show where much of the object ends.
    """

    half_fan: bool
    continued: np.ndarray
    edge: float
    density: float = 0.0
    width: int = 0
    is_bounded: bool = True

    def extend(self, image: Tensor) -> Tensor:
        """One view (..., rows, cols) with `width` more columns on each side."""
        if not self.width:
            return image
        beyond = torch.arange(1, self.width + 1, device=image.device)
        fall = beyond * (beyond + 2 * self.edge)
        count = 1 + image.shape[-1] // 100
        sides = []
        for rows, last in zip(
            self.continued, (image[..., :count], image[..., -count:]), strict=True
        ):
            value = last.mean(-1, keepdim=True) * image.new_tensor(rows[:, None])
            room = (
                (value.detach() / self.density)
                .square()
                .clamp(1e-6, self.width * (self.width + 2 * self.edge))
            )
            sides.append(value * (1 - fall / room).clamp(min=0).sqrt())
        return torch.cat([sides[0].flip(-1), image, sides[1]], dim=-1)


def find_overhang(seen: Silhouettes, orbit: Orbit) -> Overhang | None:
    """None if the object stays within the columns, which must run across the orbit's axis."""
    rows, cols = seen.geometry.detector_shape
    edges = seen.images[:, :, [0, -1]]
    cut = edges > seen.level(_CUT)
    if seen.sees_volume()[1]:  # Then what the volume's own corners can explain is no evidence.
        low, high = seen.volume_bounds()
        first = (seen.block[1] - 1) / 2
        cut &= np.stack([low[:, 1] > first, high[:, 1] < cols - 1 - first], axis=1)[:, None]
    if cut.mean() < _GRAZING or cols < 8:
        return None

    reach = orbit.reach()
    near, edge = int(reach.argmin()), float(reach.max())
    half_fan = orbit.is_shifted and orbit.closed and bool(cut[..., near].any())
    if half_fan:
        cut[..., near] = False
    weights_only = Overhang(True, np.zeros((2, rows), bool), edge) if half_fan else None
    if not cut.any():
        return weights_only

    blocks = ndimage.binary_dilation(cut.any(axis=0), np.ones((3, 1)))
    values = np.maximum(edges, 0) * blocks
    whole = ~cut.any(axis=(1, 2))
    by_sums = not half_fan and whole.sum() > 1 and _density_from_sums(seen, values, whole, edge)
    found = by_sums or _density_from_slopes(seen, cut, edge)
    # A shadow that rises at the edge is that of a wall, which is taken to end soon.
    density = found or 1.5 * float(np.median(edges[cut])) / edge
    radii = np.hypot(edge, values / density)
    lost = (cut & (radii > (_TRUSTED * edge if found else 0))).any(axis=(0, 2))
    is_bounded = lost.sum() < 0.25 * (seen.images > seen.level(_CUT)).any(axis=(0, 2)).sum()
    if not found and is_bounded:  # A few rows that darken outwards: a collimator's corners.
        return weights_only
    width = int(np.ceil(min(radii.max(), _WIDEST * edge) - edge))
    continued = blocks[(np.arange(rows) / seen.block[0]).astype(int)].T
    return Overhang(half_fan, continued, edge, density, width, bool(is_bounded))


def _density_from_slopes(seen: Silhouettes, cut: np.ndarray, edge: float) -> float | None:
    """The density at which the continuation falls as the views do; None if they rise."""
    step = int(np.clip(0.2 * edge / seen.block[1], 1, seen.images.shape[2] - 1))
    outer, inner = seen.images[:, :, [0, -1]][cut], seen.images[:, :, [step, -1 - step]][cut]
    if np.median(inner / outer) < 0.95:
        return None
    at = edge - seen.block[1] / 2
    square = np.median(inner**2 - outer**2) / (at**2 - (at - step * seen.block[1]) ** 2)
    return float(np.sqrt(max(square, (1e-2 * outer.max() / edge) ** 2)))


def _density_from_sums(
    seen: Silhouettes, values: np.ndarray, whole: np.ndarray, edge: float
) -> float | None:
    """The density at which the cut views sum to as much as the whole ones; None if they do."""
    sums = seen.images.sum(axis=(1, 2)) * seen.block[1]
    missing = sums[whole].mean() - sums[~whole].mean()
    if missing <= 0:
        return None
    densities = values.max() / edge * np.geomspace(0.1, 30, 60)[:, None]
    cut = values[~whole][values[~whole] > 0]
    radii = np.hypot(edge, cut / densities)
    areas = (densities * radii**2 * np.arccos(edge / radii) - edge * cut).sum(axis=1) / 2
    return float(np.interp(-missing, -areas / (~whole).sum(), densities[:, 0]))
