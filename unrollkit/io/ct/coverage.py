"""A scan's views: which to keep, what they cover, and whether they give a ground truth."""

from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit

# This many views, or one for each detector column, count as dense.
DENSE_VIEWS = 100


def spread_views(path: Path, total: int, wanted: int | None) -> np.ndarray:
    """Indices of `wanted` evenly spread views out of `total`; all of them for None."""
    count = total if wanted is None else wanted
    if not 1 <= count <= total:
        raise UnrollkitError(f"{path} has {total} views; ask for 1 to {total}, not {wanted}.")
    return np.arange(count) * total // count


def covered_degrees(geometry: ConeBeamGeometry, period: float = 360) -> float:
    """The arc of the source, counting one usual step for the last view."""
    gaps = _gaps(geometry, period)
    return float(period - gaps[-1] + gaps[-2])


def _gaps(geometry: ConeBeamGeometry, period: float) -> np.ndarray:
    x, y = geometry.vectors[:, :2].T
    turn = np.sort(np.degrees(np.arctan2(y, x)) % period)
    return np.sort(np.diff(turn, append=turn[0] + period))


def _needed(geometry: ConeBeamGeometry) -> tuple[float, str]:
    return (180, "half a turn") if Orbit(geometry).is_parallel else (360, "a full turn")


def coverage_notes(geometry: ConeBeamGeometry) -> list[str]:
    (period, turn), notes = _needed(geometry), []
    if (covered := covered_degrees(geometry, period)) < period - 0.5:
        notes.append(f"The {geometry.views} views cover {covered:.4g}°, not {turn}.")
    if Orbit(geometry).flaw():
        notes.append(f"{no_target_reason(geometry)} TV can reconstruct it.")
    return notes


def no_target_reason(geometry: ConeBeamGeometry, left_out: int = 0) -> str | None:
    """`left_out` blank views still count towards a dense scan, up to a tenth of it."""
    orbit, period = Orbit(geometry), _needed(geometry)[0]
    if flaw := orbit.flaw():
        return f"{flaw}, so FDK is wrong and gives no ground truth."
    # Every line through the field of view is measured once the arc is half a turn plus the fan.
    arc = 175 if orbit.is_parallel else min(350, 180 + _fan_degrees(geometry))
    if (covered := covered_degrees(geometry, period)) <= arc:
        return f"Its views cover {covered:.4g}°; a ground truth needs over {arc:.0f}°."
    if geometry.views + min(left_out, geometry.views // 9) < (
        needed := min(DENSE_VIEWS, geometry.detector_shape[1])
    ):
        return f"It has {geometry.views} views; a ground truth needs {needed}."
    is_arc = not (orbit.closed or orbit.is_parallel)  # Then the widest gap is the arc's outside.
    if (gap := _gaps(geometry, period)[-1 - is_arc]) > max(20, 6 * period / geometry.views):
        return f"Its views leave gaps of {gap:.3g}°, which are too wide for a ground truth."
    return None


def _fan_degrees(geometry: ConeBeamGeometry) -> float:
    source, centre, u, _ = np.split(geometry.vectors[0], 4)
    half_width = geometry.detector_shape[1] / 2 * np.linalg.norm(u)
    return float(2 * np.degrees(np.arctan(half_width / np.linalg.norm(centre - source))))
