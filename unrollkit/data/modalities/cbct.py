"""Cone-beam CT."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.data.modalities.base import Simulator
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest
from unrollkit.operators.cone_beam.backends import resolve_backend
from unrollkit.settings import modalities
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics
    from torch import Tensor

    from unrollkit.data.items import Item
    from unrollkit.data.measure import Measured


#: With more than this share of the views that its target was made from, a scan gets a warning.
_MOST_SHARED = 0.25
_TARGET_ITERATIONS = 30


class ConeBeamCT(modalities.Cbct, Simulator):
    scan_kinds = ("walnut", "cone_beam")
    objects = (*("machined", "anatomical", "grown") * 2, "porous", "walnut")

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        few, many = min(settings.data.views), max(settings.data.views)
        views = rng.choice([0.75 * few, *settings.data.views, min(1.5 * many, 4096)])
        if settings.data.geometry:
            from unrollkit.data.scanner import most_views

            views = min(views, most_views(Path(settings.data.geometry)))
        drawn = {"data.noise": settings.data.noise} if settings.data.simulation == "scanner" else {}
        return {"data.views": [math.ceil(views)]} | drawn

    def fingerprint(self, settings: Settings, items: Sequence[Item]) -> str:
        """A scan description may take its geometry from other files."""
        if not settings.data.geometry:
            return ""
        from unrollkit.data.scanner import own_scanner, read_scanner

        path = Path(settings.data.geometry)
        own_scanner(path, settings.data.shape, max(settings.data.views))  # It may have too few.
        whole = read_scanner(path)
        lengths = [round(n, 7) + 0.0 for n in (whole.voxel_size, *whole.vectors.ravel().tolist())]
        return digest([whole.detector_shape, lengths])

    def check(self, settings: Settings, item: Item) -> None:
        source, asked = item.source, f"data.views={list(settings.data.views)}"
        if source is None or source.views is None:
            return
        if source.views < max(settings.data.views):
            raise UnrollkitError(
                f"{source.path} has {source.views} views, fewer than {asked} asks for."
            )
        if source.kind == "cone_beam" and source.views == max(settings.data.views):
            raise UnrollkitError(
                f"{asked} keeps all views of {source.path}. Its ground truth is made from those "
                "very views, so a method would be scored against itself. Keep fewer, such as "
                f"{max(1, source.views // 6)}."
            )

    def check_device(self, settings: Settings, device: str) -> None:
        if device.startswith("cuda"):
            from unrollkit.operators.cone_beam.check import check_gpu_projector

            check_gpu_projector(device, settings.operator.backend)

    def backend(self, settings: Settings, device: str) -> str:
        return "astra" if resolve_backend(settings.operator.backend, device) == "astra" else ""

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        from unrollkit.data.scanner import own_scanner
        from unrollkit.data.simulate import scanner
        from unrollkit.operators.cone_beam.physics import ConeBeam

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
        from torch.nn.functional import avg_pool3d

        from unrollkit.data.ct_flaws import Flaws
        from unrollkit.data.measure import Measured, true_volume
        from unrollkit.data.simulate import add_noise, project

        if item.measured:
            yield from self._thinned(settings, item, device)
            return
        data, truth = (
            settings.data,
            true_volume(item, settings.data.oversampling, rng, self.phantom),
        )
        fine, target, flaws = truth.fine, truth.target, None
        if data.simulation == "scanner":
            flaws, finer = Flaws.draw(data.noise, rng), len(fine) // item.shape[0]
            fine = flaws.resolved(fine, finer)
            target = avg_pool3d(fine[None, None], finer)
        fine = fine.to(device)
        for label, views in self.samplings(settings).items():
            ct = self.operator(settings, item, views, device)
            y = (
                flaws.views(fine, ct, rng)
                if flaws
                else add_noise(project(fine, ct), data.noise, rng)
            )
            yield Measured(label, y, ct, target, None, truth.region, truth.notes)

    def _thinned(self, settings: Settings, item: Item, device: str) -> Iterator[Measured]:
        """A measured scan with most of its views left out."""
        from unrollkit.data.measure import Measured, target_of
        from unrollkit.io.scans import read_scan
        from unrollkit.operators.cone_beam.physics import ConeBeam
        from unrollkit.reconstruct.problem import enclose

        assert item.source is not None
        path, total, from_views = item.source.path, item.source.views, item.source.kind != "walnut"
        # Only a target that is made from the views needs them all.
        whole = read_scan(path, views=None if from_views else min(settings.data.views))
        target, notes = target_of(whole, path), whole.notes
        grown, region = (from_views and enclose(whole.physics, whole.y)) or (None, None)
        if grown is not None and region is not None:
            grown = ConeBeam(grown.geometry, settings.operator.backend)
            inside, target = target, self._surroundings(grown, whole.y.to(device)).cpu()
            region.crop(target).copy_(inside)
        del whole
        for label, views in self.samplings(settings).items():
            scan, said = read_scan(path, views=int(views), target=False), notes
            if from_views and total and views > _MOST_SHARED * total:
                said += (
                    f"{views} of the {total} views that its ground truth is made from are kept, "
                    "so a method that keeps their noise, as FDK does, scores too well.",
                )
            physics = scan.physics
            if grown is not None:
                physics = ConeBeam(replace(physics.geometry, volume_shape=grown.volume_shape))
            yield Measured(label, scan.y, physics, target, None, region, said)

    def _surroundings(self, grown: LinearPhysics, y: Tensor) -> Tensor:
        """What lies outside the volume, where FDK is wrong. It is context, and never scored."""
        from unrollkit.core.data_term import DataTerm
        from unrollkit.reconstruct.tv import least_squares

        return least_squares(DataTerm.of(grown, y), y, _TARGET_ITERATIONS)

    def restore(self, arrays: Mapping[str, np.ndarray], backend: Any) -> LinearPhysics:
        from unrollkit.operators.cone_beam.physics import ConeBeam

        return ConeBeam.from_arrays(arrays, backend)

    def workspace(self, settings: Settings, item: Item, amount: float) -> int:
        from unrollkit.data.scanner import read_scanner

        own = settings.data.geometry
        simulated = read_scanner(Path(own)).detector_shape if own else settings.data.detector
        return int(amount) * math.prod(item.source and item.source.detector or simulated)

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        views = self.samplings(settings).values()
        return math.prod(item.shape) + sum(self.workspace(settings, item, n) for n in views)


IMPL = ConeBeamCT()
