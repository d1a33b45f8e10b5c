"""Multi-coil Cartesian MRI."""

from collections.abc import Iterator

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data import mri_scanner, simulate
from unrollkit.data.items import Item
from unrollkit.data.modalities.base import Measured, Simulator, target_of
from unrollkit.data.phantoms import brain
from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace.sampling import read_masks
from unrollkit.io.scans import read_scan
from unrollkit.operators.fourier import ifft2c, to_channels, to_complex
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps, low_resolution_maps
from unrollkit.operators.mri.masks import poisson_disc, whole_lines
from unrollkit.settings.run import Settings


class Mri(Simulator):
    """What all multi-coil MRI shares, whatever its trajectory."""

    phantom = staticmethod(brain)

    def coil_images(
        self, settings: Settings, fine: Tensor, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        varied = settings.data.simulation == "scanner"
        images = mri_scanner.coil_images if varied else simulate.ring_images
        return images(fine, settings.data.coils, rng)

    def image(self, volume: Tensor) -> np.ndarray:
        """The magnitude."""
        complex_ = volume.shape[1] == 2
        return super().image(volume.square().sum(1, keepdim=True).sqrt() if complex_ else volume)


class CartesianMri(Mri):
    stored = CartesianMRI

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        coils = item.source and item.source.coils or settings.data.coils
        maps = np.broadcast_to(np.ones((), np.complex64), (coils, *item.shape))
        return CartesianMRI(np.ones(item.shape[1:], bool), maps)

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Mask the k-space at each rate. The maps see only what the mask keeps."""
        data, plane, region = settings.data, item.shape[1:], None
        acquired, scanner = np.ones(plane, bool), data.simulation == "scanner"
        drawn, by_lines = scanner and not item.measured, item.readout is not None
        if item.source and item.measured:
            scan = read_scan(item.source.path)
            target_of(scan, item)
            kspace = clean = to_complex(scan.y)[0]
            acquired, notes = scan.physics.mask.numpy() != 0, scan.notes
        else:
            fine, region, notes = self.fine_volume(settings, item, rng)
            seen = self.coil_images(settings, fine, rng)
            clean = simulate.coil_kspace(seen, item.shape, data.oversampling)
            noise = mri_scanner.noise_level(data.noise, rng) if drawn else data.noise
            kspace = simulate.add_noise(clean, noise, rng)
        images = ifft2c(clean)
        reference = images.abs().square().sum(0).sqrt()[None, None]
        for label, rate in settings.modality_impl.samplings(settings).items():
            if rate in item.masks:
                mask = rng.choice(read_masks(item.masks[rate]))
                if by_lines and (mask.any(item.readout) != mask.all(item.readout)).any():
                    raise UnrollkitError(
                        f"{item.masks[rate]} samples points, and {item.name} is a 2D scan, which "
                        "is acquired by whole lines. Move the masks out of the data."
                    )
                mask = mask & acquired
            elif drawn:
                mask = mri_scanner.draw_mask(plane, rate, data.centre_radius, rng, by_lines)
            elif item.readout is not None:
                mask = whole_lines(acquired, item.readout, rate, data.centre_radius, rng)
            else:
                seed = int(rng.integers(2**31))
                mask = poisson_disc(plane, rate, seed, data.centre_radius, acquired)
            kept = kspace * torch.from_numpy(mask)
            maps = (estimate_coil_maps if scanner else low_resolution_maps)(kept, mask)
            maps = mri_scanner.vary_maps(maps, reference[0, 0], rng) if drawn else maps
            target = to_channels((maps.conj() * images).sum(0)[None])
            y, physics = to_channels(kept[None]), CartesianMRI(mask, maps)
            yield Measured(label, y, physics, target, reference, region, notes)


IMPL = CartesianMri()
