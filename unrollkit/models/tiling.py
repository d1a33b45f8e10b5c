"""Cover a volume with overlapping boxes, and blend what is computed on them."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from unrollkit.operators.box import Box, as_shape

#: Small tiles go through the network together, up to this many voxels.
_BATCH_VOXELS = 2**16


def _origins(length: int, side: int, overlap: float) -> list[int]:
    stride = max(1, side - round(side * overlap))
    gaps = math.ceil((length - side) / stride)
    return [round(i * (length - side) / max(gaps, 1)) for i in range(gaps + 1)]


def _window(side: int) -> Tensor:
    """Highest in the middle of a tile, where the network saw most; never zero."""
    return torch.sin(math.pi * (torch.arange(side) + 0.5) / side) ** 2


class Tiling:
    """Boxes of one shape, cut to the volume's, that overlap by at least a share of each side."""

    def __init__(self, volume_shape: tuple[int, ...], tile: tuple[int, ...], overlap: float):
        self.volume_shape = volume_shape
        self.tile = as_shape([min(p) for p in zip(tile, volume_shape, strict=True)], "A tile")
        self.origins = [
            _origins(length, side, overlap)
            for length, side in zip(volume_shape, self.tile, strict=True)
        ]
        boxes = [Box((z, y, x), self.tile) for z, y, x in itertools.product(*self.origins)]
        size = max(1, _BATCH_VOXELS // math.prod(self.tile))
        self.batches = [boxes[i : i + size] for i in range(0, len(boxes), size)]

    def blend(
        self, compute: Callable[[list[Box]], Tensor], like: Tensor, tick: Callable[[], None]
    ) -> Tensor:
        """The weighted mean of the patches that `compute` returns for each batch of boxes."""
        z, y, x = (_window(side).to(like.device) for side in self.tile)
        weight = z[:, None, None] * y[:, None] * x
        total = torch.zeros_like(like)
        for boxes in self.batches:
            for box, patch in zip(boxes, compute(boxes), strict=True):
                box.crop(total).addcmul_(patch, weight)
            tick()
        # The boxes form a grid, so their summed weight is a product over the axes.
        for axis, (origins, window) in enumerate(zip(self.origins, (z, y, x), strict=True)):
            summed = window.new_zeros(self.volume_shape[axis])
            for origin in origins:
                summed[origin : origin + len(window)] += window
            total /= summed.view(-1, *[1] * (2 - axis))
        return total
