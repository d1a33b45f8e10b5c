"""Multi-coil non-Cartesian MRI. Its simulated scans are 3D radial."""

from collections.abc import Iterator

import numpy as np
from deepinv.physics import LinearPhysics

from unrollkit.data import mri_scanner, simulate
from unrollkit.data.items import Item
from unrollkit.data.modalities.base import Measured
from unrollkit.data.modalities.mri import Mri
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.fourier import to_channels
from unrollkit.operators.mri.coils import gridded_coil_maps
from unrollkit.operators.mri.noncartesian import NonCartesianMRI
from unrollkit.settings.run import Settings


class RadialMri(Mri):
    stored = NonCartesianMRI

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        maps = np.broadcast_to(np.complex64(1), (settings.data.coils, *item.shape))
        return NonCartesianMRI(simulate.radial_trajectory(item.shape, int(amount)), maps)

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """A training step sees only the maps and the kernels, whatever the number of samples."""
        physics = self.operator(settings, item, 1, "cpu")
        kernel = Circulant(np.broadcast_to(np.complex64(0), [2 * n for n in item.shape]))
        physics._point_spreads = {False: kernel, True: kernel}
        return physics

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """The maps come from the centre of each scan's own noisy spokes."""
        data, (fine, region, notes) = settings.data, self.fine_volume(settings, item, rng)
        samplings = settings.modality_impl.samplings(settings)
        paths = [simulate.radial_trajectory(item.shape, int(n)) for n in samplings.values()]
        finer, drawn = data.oversampling, data.simulation == "scanner"
        seen = self.coil_images(settings, fine / finer**1.5, rng)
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
            yield Measured(label, y, physics, target, reference, region, notes)


IMPL = RadialMri()
