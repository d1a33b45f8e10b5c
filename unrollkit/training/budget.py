"""The largest patches whose forecast stays within a budget."""

import bisect
from collections.abc import Iterator
from functools import cache

from unrollkit.data.catalog import Catalog
from unrollkit.settings.run import Settings
from unrollkit.training.forecast import forecast

#: Each rung saves more memory than the last, and costs time.
_RUNGS: tuple[dict[str, object], ...] = (
    {},
    {"checkpointing": "block"},
    {"checkpointing": "block", "precision": "bf16"},
    {"checkpointing": "tiles", "precision": "bf16"},
)


def largest_patches(
    settings: Settings, catalog: Catalog, budget: int
) -> Iterator[tuple[dict[str, object], int]]:
    """The changes to `settings`, and their forecast, of each rung that allows a larger patch.

    The patch keeps its depth; its other sides grow in steps of 16 up to the volume's.
    """
    smallest = [min(sides) for sides in zip(*(i.shape for i in catalog.side("train")), strict=True)]
    depth, _, _ = settings.box_shape((smallest[0], smallest[1], smallest[2]))
    prefix = "" if settings.dims == 2 else f"{depth}x"
    sides = range(16, max(smallest[1:]) + 16, 16)
    patches = [f"{prefix}{min(side, smallest[1])}x{min(side, smallest[2])}" for side in sides]
    reached = 0
    for rung in _RUNGS:
        flags = {**({"padding": 8} if settings.padding != 8 else {}), **rung}
        if settings.network.factory and flags.get("checkpointing") == "block":
            flags["checkpointing"] = "iteration"  # A user's network has no blocks that we know of.
        # `auto` would mean this machine's choice, not that of the machine that is planned for.
        flags.setdefault(
            "precision", "fp32" if settings.precision == "auto" else settings.precision
        )

        @cache
        def size(patch: str, flags: tuple[tuple[str, object], ...] = tuple(flags.items())) -> int:
            return forecast(settings.replace(patch=patch, **dict(flags)), catalog).total

        fitting = bisect.bisect_right(patches, budget, lo=reached, key=size)
        if fitting > reached:
            reached = fitting
            yield {"patch": patches[fitting - 1], **flags}, size(patches[fitting - 1])
