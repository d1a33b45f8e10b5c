"""The circle that best fits a scan's sources, and how much each ray counts in FDK."""

import warnings

import numpy as np

from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_TURN = 2 * np.pi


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
        sources = geometry.vectors[:, :3]
        self.axis, centre = _fit_circle(sources, geometry.vectors[0, 9:])
        heights = (sources - centre) @ self.axis
        self.inward = centre + heights[:, None] * self.axis - sources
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

        if not self.closed:
            warnings.warn(
                f"The views cover {np.degrees(self.arc):.0f}°, not a full circle. FDK uses "
                "short-scan weights, and is true to scale only from 180° plus the fan angle on",
                stacklevel=4,
            )
        if np.ptp(heights) > 0.1 * np.linalg.norm(first):
            warnings.warn(
                f"The source moves by {np.ptp(heights):.3g} along the rotation axis. FDK assumes "
                "one flat circle: prefer least squares or TV for this scan",
                stacklevel=4,
            )

    def weights(self, view: int, rays: np.ndarray) -> np.ndarray:
        """For unit rays (..., 3): how far the source moves across each, times the ray's share.

        A full circle measures every line of its plane twice, so each ray gets a half. On an arc
        a line's two rays share it smoothly, and a ray without a partner gets it all.
        """
        ahead = rays @ self.inward[view]
        if self.closed:
            return self.steps[view] * ahead / 2
        fan = np.arctan2(rays @ np.cross(self.axis, self.inward[view]), ahead)
        own = self._taper(self.angles[view])
        partner = self._taper((self.angles[view] + np.pi + 2 * fan) % _TURN)
        return self.steps[view] * ahead * own / (own + partner)

    def _taper(self, angles: np.ndarray) -> np.ndarray:
        """1 inside the arc, falling to 0 over its last 30° at both ends."""
        inside = np.minimum(angles, self.arc - angles) / np.radians(30)
        return np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2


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
