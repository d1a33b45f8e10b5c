"""What every modality's module provides, as its object `IMPL`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data.items import Item
from unrollkit.data.objects import close_up, crop, generate
from unrollkit.data.phantoms import walnut
from unrollkit.data.resample import resample_file
from unrollkit.data.simulate import add_noise
from unrollkit.errors import UnrollkitError
from unrollkit.io.scan import Scan
from unrollkit.operators.box import Box, as_shape
from unrollkit.settings.run import Settings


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


class Simulator:
    """Its scans are the operator applied to a volume, with noise. It needs only `operator`."""

    #: The object of a run with no data.
    phantom = staticmethod(walnut)
    #: The class of its operators, if the cache stores them. Otherwise `operator` makes them again.
    stored: Any = None

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        """The operator of one sampling, from sizes alone."""
        raise NotImplementedError

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """An operator that takes as much memory, and runs on tensors that hold no data."""
        return self.operator(settings, item, amount, "cpu")

    def check_device(self, settings: Settings, device: str) -> None:
        """Refuse a device on which the operator would be wrong."""

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Every sampling of one volume or scan."""
        if item.array is None:
            fine, region, notes = self.fine_volume(settings, item, rng)
            target = F.avg_pool3d(fine[None, None], settings.data.oversampling)
        else:
            target, region, notes = torch.from_numpy(item.array)[None], None, ()
        for label, amount in settings.modality_impl.samplings(settings).items():
            physics = self.operator(settings, item, amount, device)
            y = add_noise(physics.A(target.to(device)), settings.data.noise, rng)
            yield Measured(label, y, physics, target, None, region, notes)

    def fine_volume(
        self, settings: Settings, item: Item, rng: np.random.Generator
    ) -> tuple[Tensor, Box | None, tuple[str, ...]]:
        """The item's volume on the finer grid, the box that a file's volume fills, and notes."""
        finer, slab = settings.data.oversampling, settings.modality_impl.slice_wise
        if item.source is not None:
            return resample_file(item.source.path, item.shape, finer, slab)
        shape = as_shape([n * finer for n in item.shape], "data.shape")
        if not item.kind:
            return self.phantom(shape, rng), None, ()
        fine = (close_up if item.zoomed else generate)(item.kind, shape, finer, rng)
        return crop(fine, finer, rng) if item.cropped else fine, None, ()

    def restore(self, arrays: Mapping[str, np.ndarray], backend: Any) -> LinearPhysics:
        return self.stored.from_arrays(arrays)

    def image(self, volume: Tensor) -> np.ndarray:
        """(1, C, z, y, x) as it is scored and shown: (z, y, x), or (C, z, y, x) for several."""
        return volume[0].squeeze(0).cpu().numpy()


def target_of(scan: Scan, item: Item) -> Tensor:
    """Some scans turn out to have no ground truth only when all their values are read."""
    if scan.target is None:
        raise UnrollkitError(
            f"{item.name} has no ground truth to train or score on. {' '.join(scan.notes)}"
        )
    return scan.target
