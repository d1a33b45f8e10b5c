"""What every modality's module provides, as its object `IMPL`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.settings.modalities import Modality
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics
    from torch import Tensor

    from unrollkit.data.items import Item
    from unrollkit.data.measure import Measured


class Simulator(Modality):
    """How a kind of scan is measured, stored, forecast and shown.

    One that extends `modalities.linear.Linear` needs only `operator`.
    """

    #: The kinds of measured scan that it takes, as `Source.kind` names them.
    scan_kinds: tuple[str, ...] = ()
    #: The kinds of generated object that resemble its volumes, taken in turn.
    objects: tuple[str, ...] = ()
    #: The phantom of a run with no data, as `data.phantoms.PHANTOMS` names it.
    phantom = "walnut"
    #: Whether H is fitted in the form for complex images.
    two_sided = False
    #: Whether the simulated scans of one size and sampling all have the same operator.
    shares_operator = True
    #: The volumes that one evaluation of AᵀA holds beyond what `operators.cost` allows any.
    scratch_volumes = 0

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        """Changes to the settings that give a generated object a sampling of its own."""
        return {}

    def check(self, settings: Settings, item: Item) -> None:
        """Refuse a volume or scan that these settings cannot be scored on."""

    def fingerprint(self, settings: Settings, items: Sequence[Item]) -> str:
        """A digest of whatever decides the operator besides the settings and the data."""
        return ""

    def check_device(self, settings: Settings, device: str) -> None:
        """Refuse a device on which the operator would be wrong."""

    def backend(self, settings: Settings, device: str) -> str:
        """A name for the operator on this device if it is not the CPU's operator, else empty."""
        return ""

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        """The operator of one sampling, from sizes alone."""
        raise NotImplementedError

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """An operator that takes as much memory, and runs on tensors that hold no data."""
        return self.operator(settings, item, amount, "cpu")

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Every sampling of one volume or scan."""
        raise NotImplementedError

    def store(self, physics: LinearPhysics) -> dict[str, np.ndarray]:
        """What `restore` needs. With nothing stored, `operator` makes the operator again."""
        return physics.to_arrays()

    def restore(self, arrays: Mapping[str, np.ndarray], backend: str) -> LinearPhysics:
        raise NotImplementedError

    def image(self, volume: Tensor) -> np.ndarray:
        """(1, C, z, y, x) as it is scored and shown: (z, y, x), or (C, z, y, x) for several."""
        return volume[0].squeeze(0).cpu().numpy()

    def workspace(self, settings: Settings, item: Item, amount: float) -> int:
        """The pixels that one evaluation of AᵀA forms at once, if it forms projections."""
        return 0

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """How many float32 numbers an item's measurements, operators and targets take on disk."""
        return 0
