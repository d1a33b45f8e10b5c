"""The circle that best fits a scan's sources, and how much each ray counts in FDK."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from unrollkit.operators.box import Array
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_TURN = 2 * np.pi
#: A fan narrower than this counts as a parallel beam.
_PARALLEL = np.radians(0.2)
#: Rays more inclined than this to the orbit's plane miss too much of the volume's spectrum.
_MOST_INCLINED = 10.0


class Orbit:
    """A circular orbit read from per-view vectors: any axis, order and spacing of the views.

    Attributes:
        axis: the unit vector of the rotation axis.
        inward: (views, 3), from each source to the nearest point of the axis.
        angles: each view's angle about the axis, counted from the start of the arc.
        steps: the angle that each view stands for.
        arc: their sum.
        closed: whether the views go all the way round.
    """

    def __init__(self, geometry: ConeBeamGeometry) -> None:
        self._geometry = geometry
        sources = geometry.vectors[:, :3]
        self.axis, centre = _fit_circle(sources, geometry.vectors[0, 9:])
        heights = (sources - centre) @ self.axis
        self.inward = centre + heights[:, None] * self.axis - sources
        self._rise = float(np.ptp(heights))
        first = self.inward[0]
        angles = np.arctan2(np.cross(first, self.inward) @ self.axis, self.inward @ first) % _TURN

        order = np.argsort(angles)
        after = np.diff(angles[order], append=angles[order[0]] + _TURN)
        before = np.roll(after, 1)
        widest = after.argmax()
        others = np.delete(after, widest)
        # One gap far wider than all the others is the end of an arc, not uneven spacing.
        self.closed = after[widest] <= max(2.9 * others.max(initial=0), np.radians(20))
        start = (widest + 1) % len(order)
        if not self.closed:
            after[widest] = before[start] = others.mean() if others.any() else np.radians(1)
        self.steps = np.empty_like(angles)
        self.steps[order] = (before + after) / 2
        self.angles = (angles - angles[order[start]] + before[start] / 2) % _TURN
        self.arc = float(self.steps.sum())

    @cached_property
    def _edges(self) -> np.ndarray:
        """(views, first and last row, first and last column): the fan angles of the corners."""
        source, centre, u, v = self._geometry.vectors.reshape(-1, 4, 1, 1, 3).swapaxes(0, 1)
        (rows, cols), ends = self._geometry.detector_shape, np.array([[-0.5], [0.5]])
        rays = centre - source + ends[:, None] * (rows - 1) * v + ends * cols * u
        inward = self.inward[:, None, None]
        return np.arctan2((rays * np.cross(self.axis, inward)).sum(-1), (rays * inward).sum(-1))

    @cached_property
    def _sense(self) -> float:
        """1 if the fan angle rises with the column, else −1."""
        return 1.0 if np.diff(self._edges).mean() > 0 else -1.0

    def reach(self) -> np.ndarray:
        """The pixels from the axis's shadow to the border at the first column, and at the last."""
        sides = np.tan(self._edges).mean(axis=(0, 1)) * [-1, 1] * self._sense
        return sides / sides.sum() * self._geometry.detector_shape[1]

    @property
    def is_shifted(self) -> bool:
        """Whether the detector reaches across the axis, but clearly further on one side."""
        near, far = np.sort(self.reach())
        return bool(near > 0 and far - near > max(1, 0.1 * near))

    @property
    def fan(self) -> float:
        """The angle between the detector's sides, from the source."""
        return float(np.abs(np.diff(self._edges)).max())

    @property
    def is_parallel(self) -> bool:
        return self.fan < _PARALLEL

    @property
    def is_helix(self) -> bool:
        """Whether the source moves along the axis by over a tenth of what the detector sees."""
        source, centre, _, v = self._geometry.vectors[0].reshape(4, 3)
        shrink = np.linalg.norm(self.inward[0]) / np.linalg.norm(centre - source)
        pixels = max(1, 0.1 * self._geometry.detector_shape[0])
        return bool(self._rise > pixels * np.linalg.norm(v) * shrink)

    def flaw(self) -> str | None:
        """Why FDK cannot be right on this orbit, however many views it has."""
        if self.is_helix:
            return f"The source moves by {self._rise:.3g} along the rotation axis, as in a helix"
        sources = self._geometry.vectors[:, :3]
        height, radius = abs((sources @ self.axis).mean()), np.linalg.norm(self.inward[0])
        if (inclined := np.degrees(np.arctan2(height, radius))) > _MOST_INCLINED:
            return (
                f"The rays to the volume's centre are inclined by {inclined:.0f}° to the plane of "
                "the orbit, as in laminography"
            )
        if self.reach().min() < min(1.5, self._geometry.detector_shape[1] / 4):
            return "The detector does not reach across the rotation axis"
        return None

    def weights(self, view: int, rays: np.ndarray, half_fan: bool = False) -> np.ndarray:
        """For unit rays (..., 3): how far the source moves across each, times the ray's share.

        A full circle measures every line of its plane twice, so each ray gets a half. On an arc,
        and in a half fan, a line's two rays share it smoothly, and a ray without a partner gets it
        all.
        """
        ahead = rays @ self.inward[view]
        if self.closed and not half_fan:
            return self.steps[view] * ahead / 2
        fan = np.arctan2(rays @ np.cross(self.axis, self.inward[view]), ahead)
        if half_fan:
            own, partner = self._fade(fan), self._fade(-fan)
        else:
            own = self._taper(self.angles[view])
            partner = self._taper((self.angles[view] + np.pi + 2 * fan) % _TURN)
        return self.steps[view] * ahead * own / (own + partner)

    @cached_property
    def _overlap(self) -> tuple[float, float, float]:
        """The sign of the fan angles on the far side, and the angles to the near and far border."""
        near = int(self.reach().argmin())
        sign = self._sense * (1 - 2 * near)
        overlap = max((-sign * self._edges[..., near]).min(), 1e-9)
        return sign, overlap, (sign * self._edges[..., 1 - near]).min()

    def _fade(self, fan: np.ndarray) -> np.ndarray:
        """0 at the detector's border near the axis, rising to 1."""
        sign, near, far = self._overlap
        return _smooth_step((sign * fan + near) / min(2 * near, far / 2))

    def _taper(self, angles: np.ndarray) -> np.ndarray:
        """1 inside the arc, falling to 0 over its last 30° at both ends."""
        return _smooth_step(np.minimum(angles, self.arc - angles) / np.radians(30))


def upright(geometry: ConeBeamGeometry, y: Array) -> tuple[ConeBeamGeometry, Array]:
    """The scan and its (..., rows, views, cols), transposed if the columns run along the axis."""
    axis, _ = _fit_circle(geometry.vectors[:, :3], geometry.vectors[0, 9:])
    steps = geometry.vectors[:, 6:].reshape(-1, 2, 3)
    along_axis = np.abs(steps @ axis / np.linalg.norm(steps, axis=2)).mean(axis=0)
    if along_axis[0] <= along_axis[1]:
        return geometry, y
    vectors = geometry.vectors[:, np.r_[:6, 9:12, 6:9]]
    turned = replace(geometry, vectors=vectors, detector_shape=geometry.detector_shape[::-1])
    return turned, y.swapaxes(-3, -1)


def _smooth_step(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _fit_circle(sources: np.ndarray, row_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axis and centre. Sources on one line fix no circle: then it is about v, at the origin."""
    mean = sources.mean(axis=0)
    spread, directions = np.linalg.eigh((sources - mean).T @ (sources - mean))
    if spread[1] <= 1e-4 * spread[2] + 1e-12 * (mean @ mean):
        return row_step / np.linalg.norm(row_step), np.zeros(3)
    plane = directions[:, 1:]
    points = (sources - mean) @ plane
    system = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(system, (points**2).sum(axis=1))[0][:2]
    return directions[:, 0], mean + plane @ centre
