"""What the modalities measure, and what they make of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data.items import Item
from unrollkit.data.objects import close_up, crop, generate
from unrollkit.data.phantoms import PHANTOMS
from unrollkit.data.resample import resample_file
from unrollkit.errors import UnrollkitError
from unrollkit.io.scan import Scan
from unrollkit.operators.box import Box, as_shape


@dataclass(frozen=True)
class Measured:
    """One sampling of one volume."""

    label: str
    y: Tensor
    physics: LinearPhysics
    #: What training aims at, (1, C, z, y, x).
    target: Tensor
    #: What scores are taken against, where that is not `target`: MRI's root sum of squares.
    reference: Tensor | None = None
    #: The part that is scored, where the rest is padding.
    region: Box | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Truth:
    """A volume to simulate a scan of."""

    #: (z, y, x), `data.oversampling` times finer than `target`.
    fine: Tensor
    target: Tensor
    region: Box | None = None
    notes: tuple[str, ...] = ()


def true_volume(
    item: Item, finer: int, rng: np.random.Generator, phantom: str = "walnut", slab: bool = False
) -> Truth:
    """The item's array, its file's volume, its generated object or its phantom.

    With `slab`, a file's middle slices are kept where not all of them fit.
    """
    if item.array is not None:
        return Truth(torch.from_numpy(item.array), torch.from_numpy(item.array)[None])
    region = None
    shape, notes = as_shape([n * finer for n in item.shape], "data.shape"), tuple[str, ...]()
    if item.source is not None:
        fine, region, notes = resample_file(item.source.path, item.shape, finer, slab)
    elif item.kind:
        fine = (close_up if item.zoomed else generate)(item.kind, shape, finer, rng)
        fine = crop(fine, finer, rng) if item.cropped else fine
    else:
        fine = PHANTOMS[phantom](shape, rng)
    return Truth(fine, F.avg_pool3d(fine[None, None], finer), region, notes)


def target_of(scan: Scan, path: Path) -> Tensor:
    """Some scans turn out to have no ground truth only when all their values are read."""
    if scan.target is None:
        raise UnrollkitError(
            f"{path} has no ground truth to train or score on. {' '.join(scan.notes)}"
        )
    return scan.target
