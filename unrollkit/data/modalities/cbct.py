"""Cone-beam CT."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch.nn.functional import avg_pool3d

from unrollkit.core.data_term import DataTerm
from unrollkit.data.ct_flaws import Flaws
from unrollkit.data.items import Item
from unrollkit.data.modalities.base import Measured, Simulator, target_of
from unrollkit.data.scanner import own_scanner
from unrollkit.data.simulate import add_noise, project, scanner
from unrollkit.io.scans import read_scan
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.reconstruct.problem import enclose
from unrollkit.reconstruct.tv import least_squares
from unrollkit.settings.run import Settings

_TARGET_ITERATIONS = 30


class ConeBeamCT(Simulator):
    stored = ConeBeam

    def restore(self, arrays: Mapping[str, np.ndarray], backend: Any) -> ConeBeam:
        return ConeBeam.from_arrays(arrays, backend)

    def check_device(self, settings: Settings, device: str) -> None:
        if device.startswith("cuda"):
            check_gpu_projector(device, settings.operator.backend)

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> ConeBeam:
        if item.source and item.measured:
            geometry = item.source.geometry(int(amount))
        elif settings.data.geometry:
            geometry = own_scanner(Path(settings.data.geometry), item.shape, int(amount))
        else:
            geometry = scanner(item.shape, settings.data.detector, int(amount)).geometry
        return ConeBeam(geometry, settings.operator.backend)

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        if item.measured:
            yield from _thinned(settings, item, device)
            return
        data, (fine, region, notes) = settings.data, self.fine_volume(settings, item, rng)
        flaws = Flaws.draw(data.noise, rng) if data.simulation == "scanner" else None
        fine = flaws.resolved(fine, data.oversampling) if flaws else fine
        target, fine = avg_pool3d(fine[None, None], data.oversampling), fine.to(device)
        for label, views in settings.modality_impl.samplings(settings).items():
            ct = self.operator(settings, item, views, device)
            if flaws:
                y = flaws.views(fine, ct, rng)
            else:
                y = add_noise(project(fine, ct), data.noise, rng)
            yield Measured(label, y, ct, target, None, region, notes)


def _thinned(settings: Settings, item: Item, device: str) -> Iterator[Measured]:
    """A measured scan with most of its views left out."""
    assert item.source is not None
    path, from_views = item.source.path, item.source.kind != "walnut"
    # Only a target that is made from the views needs them all.
    whole = read_scan(path, views=None if from_views else min(settings.data.views))
    target, notes = target_of(whole, item), whole.notes
    grown, region = (from_views and enclose(whole.physics, whole.y)) or (None, None)
    if grown is not None and region is not None:
        # What lies outside the volume, where FDK is wrong, is context and never scored.
        grown, y = ConeBeam(grown.geometry, settings.operator.backend), whole.y.to(device)
        inside, target = target, least_squares(DataTerm.of(grown, y), y, _TARGET_ITERATIONS).cpu()
        region.crop(target).copy_(inside)
        del y
    del whole
    for label, views in settings.modality_impl.samplings(settings).items():
        scan, said = read_scan(path, views=int(views), target=False), notes
        if views > item.fair_views:  # Only in a run that an earlier version began.
            said += (
                f"{views} of the {item.source.views} views that its ground truth is made from are "
                "kept, so a method that keeps their noise, as FDK does, scores too well.",
            )
        physics = scan.physics
        if grown is not None:
            physics = ConeBeam(replace(physics.geometry, volume_shape=grown.volume_shape))
        yield Measured(label, scan.y, physics, target, None, region, said)


IMPL = ConeBeamCT()
