"""Multi-coil Cartesian MRI."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.data.modalities.base import Simulator
from unrollkit.errors import UnrollkitError
from unrollkit.settings import modalities
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics
    from torch import Tensor

    from unrollkit.data.items import Item
    from unrollkit.data.measure import Measured

#: The share of the scanner's generated objects that are one slice.
_SINGLE_SLICES = 0.2


class Mri(Simulator):
    """What all multi-coil MRI shares, whatever its trajectory."""

    objects = ("brain", "anatomical", "grown", "brain", "anatomical", "porous", "machined")
    phantom, two_sided, shares_operator = "brain", True, False

    def coil_images(
        self, settings: Settings, fine: Tensor, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        from unrollkit.data import mri_scanner, simulate

        varied = settings.data.simulation == "scanner"
        images = mri_scanner.coil_images if varied else simulate.ring_images
        return images(fine, settings.data.coils, rng)

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        """The scanner draws each scan's noise itself."""
        return {"data.noise": settings.data.noise} if settings.data.simulation == "scanner" else {}

    def image(self, volume: Tensor) -> np.ndarray:
        """The magnitude."""
        complex_ = volume.shape[1] == 2
        return super().image(volume.square().sum(1, keepdim=True).sqrt() if complex_ else volume)


class CartesianMri(modalities.Mri, Mri):
    scan_kinds = ("kspace",)

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        data = settings.data
        rate = rng.uniform(max(1.5, 0.65 * min(data.rates)), max(1.5, *data.rates))
        # A generated object may be smaller than the measured scans that the rates are meant for.
        room = math.prod(data.shape[1:]) / rate
        radius = min(data.centre_radius, max(2, int(math.sqrt(room / math.pi)) - 1))
        changes = {"data.rates": [round(rate, 1)], "data.centre_radius": radius}
        if data.simulation == "scanner" and rng.random() < _SINGLE_SLICES:
            changes["data.shape"] = [1, *data.shape[1:]]
        return super().vary(settings, rng) | changes

    def check(self, settings: Settings, item: Item) -> None:
        if 1 in settings.data.rates and (item.measured or not settings.data.noise):
            raise UnrollkitError(
                f"A rate of 1 keeps all of {item.name}'s k-space. Its ground truth is made from "
                "that very k-space, so a method would be scored against itself. Raise data.rates."
            )

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        from unrollkit.operators.mri.cartesian import CartesianMRI

        coils = item.source and item.source.coils or settings.data.coils
        maps = np.broadcast_to(np.ones((), np.complex64), (coils, *item.shape))
        return CartesianMRI(np.ones(item.shape[1:], bool), maps)

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Mask the k-space at each rate. The maps see only what the mask keeps."""
        import torch

        from unrollkit.data import mri_scanner, simulate
        from unrollkit.data.measure import Measured, target_of, true_volume
        from unrollkit.io.discover import read_masks
        from unrollkit.io.scans import read_scan
        from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
        from unrollkit.operators.mri.cartesian import CartesianMRI
        from unrollkit.operators.mri.coils import estimate_coil_maps, low_resolution_maps
        from unrollkit.operators.mri.masks import poisson_disc, whole_lines

        data, acquired, region = settings.data, np.ones(item.shape[1:], bool), None
        scanner = data.simulation == "scanner"
        drawn, by_lines = scanner and not item.measured, item.readout is not None
        if item.source and item.measured:
            scan = read_scan(item.source.path)
            target_of(scan, item.source.path)
            kspace = clean = to_complex(scan.y)[0]
            acquired, notes = scan.physics.mask.numpy() != 0, scan.notes
        else:
            truth = true_volume(item, settings.data.oversampling, rng, self.phantom, slab=True)
            seen = self.coil_images(settings, truth.fine, rng)
            clean = simulate.coil_kspace(seen, item.shape, data.oversampling)
            noise = mri_scanner.noise_level(data.noise, rng) if drawn else data.noise
            kspace = simulate.add_noise(clean, noise, rng)
            region, notes = truth.region, truth.notes
        images = ifft2c(clean)
        reference = images.abs().square().sum(0).sqrt()[None, None]
        for label, rate in self.samplings(settings).items():
            if rate in item.masks:
                mask = rng.choice(read_masks(item.masks[rate]))
                if by_lines and (mask.any(item.readout) != mask.all(item.readout)).any():
                    raise UnrollkitError(
                        f"{item.masks[rate]} samples points, and {item.name} is a 2D scan, which "
                        "is acquired by whole lines. Move the masks out of the data."
                    )
                mask = mask & acquired
            elif drawn:
                mask = mri_scanner.draw_mask(
                    item.shape[1:], rate, data.centre_radius, rng, by_lines
                )
            elif item.readout is not None:
                mask = whole_lines(acquired, item.readout, rate, data.centre_radius, rng)
            else:
                seed = int(rng.integers(2**31))
                mask = poisson_disc(item.shape[1:], rate, seed, data.centre_radius, acquired)
            kept = kspace * torch.from_numpy(mask)
            maps = (estimate_coil_maps if scanner else low_resolution_maps)(kept, mask)
            maps = mri_scanner.vary_maps(maps, reference[0, 0], rng) if drawn else maps
            target = to_channels((maps.conj() * images).sum(0)[None])
            y, physics = to_channels(kept[None]), CartesianMRI(mask, maps)
            yield Measured(label, y, physics, target, reference, region, notes)

    def restore(self, arrays: Mapping[str, np.ndarray], backend: str) -> LinearPhysics:
        from unrollkit.operators.mri.cartesian import CartesianMRI

        return CartesianMRI.from_arrays(arrays)

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """The reference; and at each rate the complex k-space and maps, and the target."""
        coils = item.source and item.source.coils or settings.data.coils
        return math.prod(item.shape) * (1 + 2 * (2 * coils + 1) * len(settings.data.rates))


IMPL = CartesianMri()
