"""Multi-coil Cartesian MRI."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.parts import Modality

if TYPE_CHECKING:
    import numpy as np
    from deepinv.physics import LinearPhysics
    from torch import Tensor

    from unrollkit.data.catalog import Item
    from unrollkit.data.measure import Measured
    from unrollkit.operators.box import Shape
    from unrollkit.settings.run import Settings


class Mri(Modality):
    """What all multi-coil MRI shares, whatever its trajectory."""

    references = ("rss", "least_squares", "tv")
    objects = ("brain", "anatomical", "grown", "brain", "anatomical", "porous", "machined")
    channels, two_sided = 2, True
    protocol = "Magnitudes, against the fully sampled root sum of squares."

    def phantom(self, shape: Shape, rng: np.random.Generator) -> Tensor:
        from unrollkit.data.phantoms import brain

        return brain(shape, rng)

    def image(self, volume: Tensor) -> np.ndarray:
        """The magnitude."""
        complex_ = volume.shape[1] == 2
        return super().image(volume.square().sum(1, keepdim=True).sqrt() if complex_ else volume)


class CartesianMri(Mri):
    label = "multi-coil MRI"
    settings = {"data.rates", "data.coils", "data.centre_radius", "slab_depth"}
    offers, scan_kinds, slice_wise, tv_weight = {"rss"}, ("kspace",), True, 1.5e-3

    def samplings(self, settings: Settings) -> dict[str, float]:
        return {f"R{rate:g}": rate for rate in sorted(settings.data.rates, reverse=True)}

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        data = settings.data
        rate = rng.uniform(max(1.5, 0.65 * min(data.rates)), max(1.5, *data.rates))
        # A generated object may be smaller than the measured scans that the rates are meant for.
        room = math.prod(data.shape[1:]) / rate
        radius = min(data.centre_radius, max(2, int(math.sqrt(room / math.pi)) - 1))
        return {"data.rates": [round(rate, 1)], "data.centre_radius": radius}

    def check(self, settings: Settings, item: Item) -> None:
        if 1 in settings.data.rates and (item.measured or not settings.data.noise):
            raise UnrollkitError(
                f"A rate of 1 keeps all of {item.name}'s k-space. Its ground truth is made from "
                "that very k-space, so a method would be scored against itself. Raise data.rates."
            )

    def owns(self, physics: LinearPhysics) -> bool:
        from unrollkit.operators.mri.cartesian import CartesianMRI

        return isinstance(physics, CartesianMRI)

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        import numpy as np

        from unrollkit.operators.mri.cartesian import CartesianMRI

        coils = item.source and item.source.coils or settings.data.coils
        maps = np.broadcast_to(np.ones((), np.complex64), (coils, *item.shape))
        return CartesianMRI(np.ones(item.shape[1:], bool), maps)

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Mask the k-space at each rate. The maps see only what the mask keeps."""
        import torch

        from unrollkit.data import simulate
        from unrollkit.data.measure import Measured, target_of, true_volume
        from unrollkit.io.discover import read_masks
        from unrollkit.io.scans import read_scan
        from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
        from unrollkit.operators.mri.cartesian import CartesianMRI
        from unrollkit.operators.mri.coils import estimate_coil_maps
        from unrollkit.operators.mri.masks import poisson_disc

        data, acquired, region = settings.data, None, None
        if item.source and item.measured:
            scan = read_scan(item.source.path)
            target_of(scan, item.source.path)
            kspace = clean = to_complex(scan.y)[0]
            acquired, notes = scan.physics.mask.numpy(), scan.notes
        else:
            truth = true_volume(settings, item, rng)
            clean = simulate.coil_kspace(truth.fine, data.oversampling, data.coils, rng)
            kspace = simulate.add_noise(clean, data.noise, rng)
            region, notes = truth.region, truth.notes
        images = ifft2c(clean)
        reference = images.abs().square().sum(0).sqrt()[None, None]
        for label, rate in self.samplings(settings).items():
            if rate in item.masks:
                mask = rng.choice(read_masks(item.masks[rate])) & acquired
            else:
                seed = int(rng.integers(2**31))
                mask = poisson_disc(item.shape[1:], rate, seed, data.centre_radius, acquired)
            kept = kspace * torch.from_numpy(mask)
            maps = estimate_coil_maps(kept, mask)
            target = to_channels((maps.conj() * images).sum(0)[None])
            y, physics = to_channels(kept[None]), CartesianMRI(mask, maps)
            yield Measured(label, y, physics, target, reference, region, notes)

    def store(self, physics: LinearPhysics) -> dict[str, np.ndarray]:
        return physics.to_arrays()

    def restore(self, arrays: Mapping[str, np.ndarray], backend: str) -> LinearPhysics:
        from unrollkit.operators.mri.cartesian import CartesianMRI

        return CartesianMRI.from_arrays(arrays)

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """The reference; and at each rate the complex k-space and maps, and the target."""
        coils = item.source and item.source.coils or settings.data.coils
        return math.prod(item.shape) * (1 + 2 * (2 * coils + 1) * len(settings.data.rates))


PART = CartesianMri()
