"""The largest patches whose forecast stays within a budget."""

import bisect
import math
from collections.abc import Iterator

from unrollkit.data.catalog import Catalog
from unrollkit.settings.run import Settings
from unrollkit.training.forecast import forecast

#: Each of these saves more memory than the one before, and costs time.
_SAVINGS: tuple[dict[str, object], ...] = (
    {},
    {"checkpointing": "block"},
    {"checkpointing": "block", "precision": "bf16"},
    {"checkpointing": "tiles", "precision": "bf16"},
)
#: A patch is tried if it has no more than this many times the voxels that seem to fit.
_DOUBT = 1.03


def largest_patches(
    settings: Settings, catalog: Catalog, budget: int
) -> Iterator[tuple[dict[str, object], int]]:
    """The changes to `settings`, and their forecast, for each saving that allows a larger patch."""
    patches, reached = _growing_patches(settings, catalog), -1
    voxels = [math.prod(map(int, patch.split("x"))) for patch in patches]
    index = bisect.bisect(voxels, math.prod(settings.box_shape(catalog.side("train")[0].shape))) - 1
    base: dict[str, object] = {"padding": 8} if settings.padding != 8 else {}
    # `auto` would mean this machine's choice, not that of the machine that is planned for.
    base["precision"] = "fp32" if settings.precision == "auto" else settings.precision
    for saving in _SAVINGS:
        flags = base | saving
        if settings.network.factory and flags.get("checkpointing") == "block":
            flags["checkpointing"] = "iteration"  # A user's network has no blocks that we know of.
        too_large, fit, last = len(patches), None, None
        while reached + 1 < too_large:
            index = min(max(index, reached + 1), too_large - 1)
            changes = {"patch": patches[index], **flags}
            found = forecast(settings.replace(**changes), catalog)
            if found.total <= budget:
                reached, fit = index, (changes, found.total)
            else:
                too_large = index
            # A forecast takes seconds. Memory is nearly linear in the voxels, so the line through
            # the last two, or at first through the weights alone, says which patch to try next.
            before = last or (0, found.parts["weights"] + found.parts["optimiser"])
            slope = max((found.total - before[1]) / (voxels[index] - before[0]), 1)
            room = voxels[index] + (budget - found.total) / slope
            if last and fit and bisect.bisect(voxels, room * _DOUBT) <= reached + 1:
                break
            index, last = bisect.bisect(voxels, room) - 1, (voxels[index], found.total)
        if fit:
            yield fit


def _growing_patches(settings: Settings, catalog: Catalog) -> list[str]:
    """The patch widens in steps of 16 to the whole slice. In 3D it then deepens in steps of 8."""
    nz, ny, nx = map(min, zip(*(item.shape for item in catalog.side("train")), strict=True))
    slices = [f"{min(side, ny)}x{min(side, nx)}" for side in range(16, max(ny, nx) + 16, 16)]
    if settings.dims == 2:
        return slices
    depth = min(8, nz) if settings.patch == "full" else settings.box_shape((nz, ny, nx))[0]
    deeper = [min(n, nz) for n in range(depth // 8 * 8 + 8, nz + 8, 8) if depth < nz]
    return [f"{depth}x{sides}" for sides in slices] + [f"{n}x{slices[-1]}" for n in deeper]
