"""The Pareto front of validation PSNR against peak memory."""

import math
from collections.abc import Sequence

from unrollkit.study.report.cells import Cell, grouped


def pareto_front(points: Sequence[tuple[float, float]]) -> list[int]:
    """The indices of the (memory, val_psnr) points that no other point beats, by rising memory.

    A point is beaten by one that needs no more memory, scores no less, and differs from it.
    Points with a value that is not finite are left out.
    """
    finite = [i for i, point in enumerate(points) if all(map(math.isfinite, point))]
    front: list[int] = []
    for i in sorted(finite, key=lambda i: (points[i][0], -points[i][1])):
        if not front or points[i][1] > points[front[-1]][1] or points[i] == points[front[-1]]:
            front.append(i)
    return front


def mark_front(cells: Sequence[Cell], budget_bytes: int | None) -> None:
    """Set `on_front` among the trained cells that are done and within the budget.

    Cells compete only if their scores and their memory were measured in the same way.
    """
    limit = budget_bytes or math.inf
    candidates = [c for c in cells if c.trained and c.mean("peak_memory_bytes") <= limit]
    for group in grouped(candidates, lambda cell: (cell.memory_kind, cell.problem)).values():
        points = [(cell.mean("peak_memory_bytes"), cell.mean("val_psnr")) for cell in group]
        for index in pareto_front(points):
            group[index].on_front = True
