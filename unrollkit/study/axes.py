"""From a search space and `--set` to the cells of a grid or the axes of a search."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.resolve import takes_list
from unrollkit.settings.run import Settings
from unrollkit.study.space import MAX_TRIALS, Grid, Range, dotted, validated

Axis = list[Any] | Range


@dataclass(frozen=True)
class Cell:
    values: dict[str, Any]
    label: str = ""
    #: What the cell has in common with the grid's largest patch: `steps` or `voxels`.
    equal: str = "steps"


def choices(key: str, value: Any) -> list[Any]:
    """The values that `key: value` stands for. A setting that is a list needs a list of lists."""
    if not isinstance(value, list):
        return [value]
    if takes_list(key) and not any(isinstance(item, list) for item in value):
        return [value]
    if not value:
        raise UnrollkitError(f"The axis {key} is empty. Give it at least one value.")
    return value


def split_overrides(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """`--set` as the settings that it fixes and the axes that it sweeps."""
    given = {key: choices(key, value) for key, value in dotted(overrides).items()}
    fixed = {key: values[0] for key, values in given.items() if len(values) == 1}
    fixed.pop("equal", None)  # It is no setting, so it can only be an axis.
    return fixed, {key: values for key, values in given.items() if key not in fixed}


def grid_cells(grid: Grid, replaced: Mapping[str, list[Any]], seeds: int) -> list[Cell]:
    """The union of the grid's products, with the axes in `replaced` taking precedence."""
    products = []
    for entry in grid if isinstance(grid, list) else [grid]:
        values = dotted(entry)
        label = str(values.pop("label", "")) if isinstance(grid, list) else ""
        axes = {key: choices(key, value) for key, value in values.items()} | dict(replaced)
        if seeds > 1 and len(axes.get("seed", [])) > 1:
            raise UnrollkitError(f"`seed` is an axis and {seeds} seeds are asked for. Keep one.")
        for equal in axes.pop("equal", ["steps"]):
            if equal not in ("steps", "voxels"):
                raise UnrollkitError(f"equal cannot be {equal!r}: give steps or voxels.")
            products.append((label, equal, axes))

    size = seeds * sum(math.prod(map(len, axes.values())) for *_, axes in products)
    if size > MAX_TRIALS:
        count = f"{size:,}" if size < 10**12 else "more than 10^12"
        raise UnrollkitError(
            f"The grid has {count} trials, and the limit is {MAX_TRIALS:,}. "
            "Shorten its axes, or sample it with a `search` section."
        )
    return [
        Cell(dict(zip(axes, values, strict=True)), label, equal)
        for label, equal, axes in products
        for values in itertools.product(*axes.values())
    ]


def equal_voxels(
    cells: Sequence[Cell], resolved: Sequence[Settings], step_voxels: Callable[[Settings], float]
) -> list[Settings]:
    """The cells' settings, where those with `equal: voxels` see as many voxels as the largest.

    They accumulate gradients, which takes time and almost no memory. Accumulation is a whole
    number, so `voxels` sets the steps that make up the rest.
    """
    if all(cell.equal == "steps" for cell in cells):
        return list(resolved)
    sizes = [step_voxels(settings) if settings.trains else 0 for settings in resolved]
    largest: dict[str, float] = {}
    for settings, size in zip(resolved, sizes, strict=True):
        largest[repr(settings.data)] = max(size, largest.get(repr(settings.data), 0))
    matched = []
    for cell, settings, size in zip(cells, resolved, sizes, strict=True):
        target = largest[repr(settings.data)]
        if cell.equal == "voxels" and 0 < size < target and settings.voxels is None:
            accumulation = round(settings.accumulation * target / size)
            voxels = round(settings.steps * target)
            settings = settings.replace(accumulation=accumulation, voxels=voxels)
        matched.append(settings)
    return matched


def search_axes(space: Mapping[str, Any], replaced: Mapping[str, list[Any]]) -> dict[str, Axis]:
    axes: dict[str, Axis] = {
        key: validated(Range, value, f"search.space.{key}")
        if isinstance(value, Mapping)
        else choices(key, value)
        for key, value in dotted(space).items()
    }
    return axes | dict(replaced)


def extremes(axes: Mapping[str, Axis]) -> list[dict[str, Any]]:
    """Points that between them hold every choice and both ends of every range."""
    ends = {
        key: [axis.low, axis.high] if isinstance(axis, Range) else axis
        for key, axis in axes.items()
    }
    if sum(map(len, ends.values())) > MAX_TRIALS:
        raise UnrollkitError(f"The search lists more than the limit of {MAX_TRIALS:,} choices.")
    first = {key: values[0] for key, values in ends.items()}
    return [{**first, key: value} for key, values in ends.items() for value in values]


def contains(axes: Mapping[str, Axis], point: Mapping[str, Any]) -> bool:
    return axes.keys() == point.keys() and all(
        isinstance(point[key], int | float) and axis.low <= point[key] <= axis.high
        if isinstance(axis, Range)
        else point[key] in axis
        for key, axis in axes.items()
    )
