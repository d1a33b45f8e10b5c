"""A modality whose scans are its operator applied to a volume, with noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from unrollkit.data.modalities.base import Simulator
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

    from unrollkit.data.items import Item
    from unrollkit.data.measure import Measured


class Linear(Simulator):
    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        from unrollkit.data.measure import Measured, true_volume
        from unrollkit.data.simulate import add_noise

        truth = true_volume(item, settings.data.oversampling, rng, self.phantom, self.slice_wise)
        for label, amount in self.samplings(settings).items():
            physics = self.operator(settings, item, amount, device)
            y = add_noise(physics.A(truth.target.to(device)), settings.data.noise, rng)
            yield Measured(label, y, physics, truth.target, None, truth.region, truth.notes)

    def store(self, physics: LinearPhysics) -> dict[str, np.ndarray]:
        return {}

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """The measurements are taken to be as many as the voxels."""
        return self.channels * math.prod(item.shape) * (1 + len(self.samplings(settings)))
