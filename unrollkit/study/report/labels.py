"""Labels beside points, placed so that they cover neither each other nor the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

#: Where a label may lie, as seen from its point; the first is preferred.
_DIRECTIONS = ((0, 1), (0, -1), (1, -1), (-1, 1), (1, 0), (-1, 0), (1, 1), (-1, -1))
#: Gaps between a point and its label, in points. Beyond the first, a line joins the two.
_GAPS = (8, 18, 30, 44, 60)
_MARKER_RADIUS = 6


@dataclass(frozen=True)
class Label:
    axes: Axes
    x: float
    y: float
    text: str
    colour: str


def place_labels(figure: Figure, labels: Sequence[Label]) -> None:
    """Fix the figure's layout, then give each label in turn the cheapest place that is left."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    pixels = figure.dpi / 72
    for axes in figure.axes:
        own = [label for label in labels if label.axes is axes]
        taken = [text.get_window_extent() for text in axes.texts]
        points, strokes = _drawn(axes)
        for x, y in points:
            taken.append(Bbox([[x, y], [x, y]]).padded(_MARKER_RADIUS * pixels))
        for label in own:
            taken.append(_place(label, taken, strokes, pixels))


def _drawn(axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """In pixels: the markers, and samples along the lines and error bars."""
    points, paths = [np.empty((0, 2))], []
    for line in axes.lines:
        path = line.get_transform().transform(line.get_path().vertices)
        if line.get_marker() not in ("None", "_", "|"):
            points.append(path)
        if line.get_linestyle() != "None":
            paths.append(path)
    for bars in axes.collections:
        paths += [axes.transData.transform(path.vertices) for path in bars.get_paths()]
    strokes = [np.linspace(a, b, 120) for path in paths for a, b in pairwise(path)]
    markers = np.concatenate(points)
    return markers[np.isfinite(markers).all(axis=1)], np.concatenate([points[0], *strokes])


def _place(label: Label, taken: list[Bbox], strokes: np.ndarray, pixels: float) -> Bbox:
    axes, point = label.axes, (label.x, label.y)
    probe = axes.text(*point, label.text, fontsize=8)
    size = np.array(probe.get_window_extent().size) + 2 * pixels
    probe.remove()
    anchor = axes.transData.transform(point)
    others = np.array([box.extents for box in taken]).reshape(-1, 4)

    def box_at(gap: int, direction: tuple[int, int]) -> Bbox:
        way = np.array(direction)
        centre = anchor + way / np.hypot(*way) * gap * pixels + way * size / 2
        return Bbox([centre - size / 2, centre + size / 2])

    def cost(place: tuple[int, tuple[int, int]]) -> float:
        box = box_at(*place)
        shared = np.minimum(others[:, 2:], box.max) - np.maximum(others[:, :2], box.min)
        covered = shared.clip(0).prod(axis=1).sum()
        outside = ((box.extents - axes.bbox.get_points().ravel()) * (-1, -1, 1, 1)).clip(0).sum()
        crossed = ((strokes > box.min) & (strokes < box.max)).all(axis=1).any()
        return float(200 * (covered > 0) + covered + 200 * outside + 25 * crossed + place[0])

    gap, direction = min(product(_GAPS, _DIRECTIONS), key=cost)
    box = box_at(gap, direction)
    leader = {"arrowstyle": "-", "color": label.colour, "lw": 0.5, "shrinkA": 0, "shrinkB": 4}
    axes.annotate(
        label.text,
        point,
        xytext=tuple((box.get_points().mean(axis=0) - anchor) / pixels),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8,
        color=label.colour,
        arrowprops=leader if gap > _GAPS[0] else None,
        annotation_clip=False,
    )
    return box
