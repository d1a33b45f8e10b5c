"""Multi-coil non-Cartesian MRI. Its simulated scans are 3D radial."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.data.modalities.mri import Mri
from unrollkit.settings import modalities
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

    from unrollkit.data.items import Item
    from unrollkit.data.measure import Measured


class RadialMri(modalities.Radial, Mri):
    scratch_volumes = 16  # An FFT's input and output on twice the grid.

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        few, many = min(settings.data.spokes), max(settings.data.spokes)
        spokes = math.ceil(rng.uniform(0.75 * few, many))
        return super().vary(settings, rng) | {"data.spokes": [spokes]}

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        from unrollkit.data.simulate import radial_trajectory
        from unrollkit.operators.mri.noncartesian import NonCartesianMRI

        maps = np.broadcast_to(np.complex64(1), (settings.data.coils, *item.shape))
        return NonCartesianMRI(radial_trajectory(item.shape, int(amount)), maps)

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """A training step sees only the maps and the kernels, whatever the number of samples."""
        from unrollkit.operators.circulant import Circulant

        physics = self.operator(settings, item, 1, "cpu")
        kernel = Circulant(np.broadcast_to(np.complex64(0), [2 * n for n in item.shape]))
        physics._point_spreads = {False: kernel, True: kernel}
        return physics

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """The maps come from the centre of each scan's own noisy spokes."""
        from unrollkit.data import mri_scanner, simulate
        from unrollkit.data.measure import Measured, true_volume
        from unrollkit.operators.fourier import to_channels
        from unrollkit.operators.mri.coils import gridded_coil_maps
        from unrollkit.operators.mri.noncartesian import NonCartesianMRI

        data, truth = (
            settings.data,
            true_volume(item, settings.data.oversampling, rng, self.phantom),
        )
        samplings = self.samplings(settings)
        paths = [simulate.radial_trajectory(item.shape, int(n)) for n in samplings.values()]
        finer, drawn = data.oversampling, data.simulation == "scanner"
        seen = self.coil_images(settings, truth.fine / finer**1.5, rng)
        samples, images = simulate.coil_samples(seen, item.shape, finer, np.concatenate(paths))
        noise = mri_scanner.noise_level(data.noise, rng) if drawn else data.noise
        reference = images.abs().square().sum(0).sqrt()[None, None]
        parts = samples.split([len(path) for path in paths], dim=1)
        for label, path, clean in zip(samplings, paths, parts, strict=True):
            kspace = simulate.add_noise(clean, noise, rng)
            maps = gridded_coil_maps(kspace, path, item.shape, max(2, data.centre_radius))
            maps = mri_scanner.vary_maps(maps, reference[0, 0], rng) if drawn else maps
            target = to_channels((maps.conj() * images).sum(0)[None])
            y, physics = to_channels(kspace[None]), NonCartesianMRI(path, maps)
            yield Measured(label, y, physics, target, reference, truth.region, truth.notes)

    def restore(self, arrays: Mapping[str, np.ndarray], backend: str) -> LinearPhysics:
        from unrollkit.operators.mri.noncartesian import NonCartesianMRI

        return NonCartesianMRI.from_arrays(arrays)

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """The reference; and for each scan the maps, the target, two kernels of eight volumes,
        and each sample's values, place and weight."""
        coils, spokes = settings.data.coils, settings.data.spokes
        volumes = 1 + 2 * (coils + 1 + 16) * len(spokes)
        return volumes * math.prod(item.shape) + (2 * coils + 4) * sum(spokes) * 2 * max(item.shape)


IMPL = RadialMri()
