"""Cover a volume with overlapping boxes, and blend what is computed on them."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unrollkit.operators.box import Box, as_shape

#: Small tiles go through the network together, up to this many voxels.
_BATCH_VOXELS = 2**16


def _origins(length: int, side: int, overlap: float) -> list[int]:
    stride = max(1, side - round(side * overlap))
    gaps = math.ceil((length - side) / stride)
    return [round(i * (length - side) / max(gaps, 1)) for i in range(gaps + 1)]


def _window(side: int, device: torch.device) -> Tensor:
    """Highest in the middle of a tile, where the network saw most; never zero."""
    return torch.sin(math.pi * (torch.arange(side, device=device) + 0.5) / side) ** 2


class Tiling:
    """Boxes of one shape, cut to the volume's, that overlap by at least a share of each side."""

    def __init__(
        self,
        volume_shape: tuple[int, ...],
        tile: tuple[int, ...],
        overlap: float,
        batch_voxels: int = _BATCH_VOXELS,
    ) -> None:
        self.volume_shape = volume_shape
        self.tile = as_shape([min(p) for p in zip(tile, volume_shape, strict=True)], "A tile")
        self.origins = [
            _origins(length, side, overlap)
            for length, side in zip(volume_shape, self.tile, strict=True)
        ]
        boxes = [Box((z, y, x), self.tile) for z, y, x in itertools.product(*self.origins)]
        size = max(1, batch_voxels // math.prod(self.tile))
        self.batches = [boxes[i : i + size] for i in range(0, len(boxes), size)]

    def blend(
        self,
        compute: Callable[[list[Box]], Tensor],
        like: Tensor,
        tick: Callable[[], None] = lambda: None,
    ) -> Tensor:
        """The weighted mean of the patches that `compute` returns for each batch of boxes.

        Along their first axis, the patches of one box are as many as the volumes in `like`.
        """
        weight, total = self._weight(like), torch.zeros_like(like)
        for boxes in self.batches:
            for box, patch in zip(boxes, compute(boxes).split(len(like)), strict=True):
                box.crop(total).addcmul_(patch, weight)
            tick()
        return self._normalise(total)

    def spread(self, volume: Tensor) -> Iterator[tuple[Box, Tensor]]:
        """The adjoint of `blend`: each box with its share of the volume."""
        weight, volume = self._weight(volume), self._normalise(volume.clone())
        return ((box, box.crop(volume) * weight) for boxes in self.batches for box in boxes)

    def _weight(self, like: Tensor) -> Tensor:
        z, y, x = (_window(side, like.device) for side in self.tile)
        return z[:, None, None] * y[:, None] * x

    def _normalise(self, total: Tensor) -> Tensor:
        """The boxes form a grid, so their summed weight is a product over the axes."""
        for axis, (origins, side) in enumerate(zip(self.origins, self.tile, strict=True)):
            window, summed = _window(side, total.device), total.new_zeros(self.volume_shape[axis])
            for origin in origins:
                summed[origin : origin + side] += window
            total /= summed.view(-1, *[1] * (2 - axis))
        return total
