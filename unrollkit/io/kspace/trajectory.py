"""What a trajectory's numbers mean: their unit, the image's size, and where they are dense."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import Spacing, sizes
from unrollkit.io.layout import how_to_state

#: In cycles per field of view, no scan leaves its centre with gaps as wide as this.
_WIDEST_GAP = 2.0
_PROBES = 4000

Matrix = tuple[int, ...]


def in_cycles(
    path: Path, points: np.ndarray, matrices: Sequence[Matrix], voxel: Spacing | None
) -> tuple[np.ndarray, Matrix, tuple[str, ...]]:
    """The points in cycles per field of view, the image's sides, and notes on what was assumed.

    `matrices` are the sizes that a header or a layout file gives, the likeliest first.
    """
    reach = np.abs(points).max(0)
    if not reach.all():
        raise UnrollkitError(f"The trajectory of {path} does not move along every axis.")
    # Few spokes may miss the very edge along an axis.
    reach = np.where(reach > 0.9 * reach.max(), reach.max(), reach)
    gap = _gap(points, reach)
    is_cycles = reach.max() > 1.05 * math.pi and gap < _WIDEST_GAP
    if not matrices:
        scale = 1 if is_cycles else 1 / gap
        matrix = tuple(2 * math.ceil(side - (0.01 if is_cycles else 0.5)) for side in scale * reach)
        advice = how_to_state(path, f"matrix: {list(matrix)}")
        note = (
            f"The trajectory is taken in cycles per field of view, which gives {sizes(matrix)}."
            if is_cycles
            else f"The trajectory reaches {reach.max():.4g} with gaps of {gap:.2g}, so it is not "
            f"in cycles per field of view. The image is {sizes(matrix)}, the widest that those "
            f"gaps allow. Do you know its size? {advice}"
        )
        return points * scale, matrix, (note,)
    for matrix in matrices:
        for unit, scales in _units(np.array(matrix), voxel).items():
            if 0.85 < (2 * reach * scales / matrix).max() < 1.05 and (unit or is_cycles):
                unit = unit or "cycles per field of view"
                return points * scales, matrix, (f"The trajectory is taken in {unit}.",)
    matrix = matrices[0]
    if is_cycles and (2 * reach <= np.array(matrix) + 1).all():
        return points, matrix, ("The trajectory is taken in cycles per field of view.",)
    note = f"The trajectory's unit is unknown. It is scaled to the edge of {sizes(matrix)}."
    return points / (2 * reach / matrix).max(), matrix, (note,)


def _units(matrix: np.ndarray, voxel: Spacing | None) -> dict[str, np.ndarray]:
    """The factor that takes each usual unit to cycles per field of view."""
    units = {
        "": np.ones(len(matrix)),
        "cycles per voxel": matrix,
        "units of the Nyquist frequency": matrix / 2,
        "radians per voxel": matrix / (2 * math.pi),
    }
    if voxel:
        view = matrix * voxel[-len(matrix) :]
        units |= {"1/m": view / 1e3, "1/cm": view / 10, "1/mm": view}
    return units


def _gap(points: np.ndarray, reach: np.ndarray) -> float:
    """The spacing of the samples: along a readout, or between readouts near the centre."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    between = 2 * _distances(points, reach / 4)[1].max()
    return float(min(np.median(steps[steps > 0]), between)) if steps.any() else math.inf


def _distances(points: np.ndarray, semi_axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seeded places within an ellipsoid, and how far each is from the nearest sample."""
    rng = np.random.default_rng(0)
    places = rng.standard_normal((_PROBES, len(semi_axes)))
    places *= rng.random((_PROBES, 1)) * semi_axes / np.linalg.norm(places, axis=1, keepdims=True)
    return places, KDTree(points, balanced_tree=False).query(places)[0]


def dense_radius(points: np.ndarray, matrix: Matrix) -> float:
    """How far out the samples are as dense as a Cartesian grid. Infinite if to the edge."""
    places, distances = _distances(points, 0.95 * (np.array(matrix) - 1) / 2)
    gaps = places[distances > math.sqrt(len(matrix)) / 2 + 0.05]
    return float(np.linalg.norm(gaps, axis=1).min(initial=math.inf))
