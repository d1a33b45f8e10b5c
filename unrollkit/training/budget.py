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


def largest_patches(
    settings: Settings, catalog: Catalog, budget: int
) -> Iterator[tuple[dict[str, object], int]]:
    """The changes to `settings`, and their forecast, for each saving that allows a larger patch."""
    patches, reached = _growing_patches(settings, catalog), -1
    voxels = [math.prod(map(int, patch.split("x"))) for patch in patches]
    base: dict[str, object] = {"padding": 8} if settings.padding != 8 else {}
    # `auto` would mean this machine's choice, not that of the machine that is planned for.
    base["precision"] = "fp32" if settings.precision == "auto" else settings.precision
    for saving in _SAVINGS:
        flags = base | saving
        if settings.network.factory and flags.get("checkpointing") == "block":
            flags["checkpointing"] = "iteration"  # A user's network has no blocks that we know of.
        guess, too_large, fit = reached + 1, len(patches), None
        while reached + 1 < too_large:
            index = min(max(guess, reached + 1), too_large - 1)
            changes = {"patch": patches[index], **flags}
            size = forecast(settings.replace(**changes), catalog).total
            if size <= budget:
                reached, fit = index, (changes, size)
            else:
                too_large = index
            # A forecast takes seconds. Memory grows about as the voxels do, so few are needed.
            guess = bisect.bisect_right(voxels, voxels[index] * budget / size) - 1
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
