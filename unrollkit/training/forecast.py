"""The peak memory of training, from the real training step run on tensors that hold no data."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily

from unrollkit.data.catalog import Catalog, samplings
from unrollkit.data.formats.discover import Source
from unrollkit.data.simulate import scanner
from unrollkit.models.denoiser import Denoiser, resolve_precision
from unrollkit.models.subproblem import DataStep
from unrollkit.operators.approximation.normal import NormalApproximation
from unrollkit.operators.box import Box, Shape
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.data_term import DataTerm
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.settings.run import Settings
from unrollkit.training.device import default_device
from unrollkit.training.step import Trainer

PARTS = ("weights", "optimiser", "activations", "operator")


@dataclass(frozen=True)
class Forecast:
    #: Bytes held at the peak. `weights` includes their gradients.
    parts: dict[str, int]
    parameters: int

    @property
    def total(self) -> int:
        return sum(self.parts.values())


class BlankScan:
    """A scan with no data. Its operator is that of a measured `source`, or else the settings'."""

    scale = 1.0

    def __init__(
        self,
        settings: Settings,
        shape: Shape,
        channels: int,
        views: int,
        source: Source | None = None,
    ) -> None:
        self.volume_shape, self.channels = shape, channels
        physics = _blank_physics(settings, shape, views, source)
        term = DataTerm(physics, channels, shape, settings.filters)
        fitted = None
        if settings.approximates:
            fitted = NormalApproximation.identity(
                term.shape,
                factors=settings.fit.factors,
                two_sided=settings.modality == "mri",
                symmetric=settings.fit.symmetric,
            )
        self._step = DataStep(term, 1.0, fitted, settings.fit.form == "paper")

    def read(self, name: str, box: Box) -> Tensor:
        return torch.zeros((1, self.channels, *box.shape))

    def data_step(self) -> DataStep:
        return self._step


def _blank_physics(
    settings: Settings, shape: Shape, views: int, source: Source | None
) -> LinearPhysics:
    if settings.modality == "cbct":
        if source and source.detector:
            return ConeBeam(source.geometry(views))
        return scanner(shape, settings.data.detector, views)
    if settings.modality == "mri":
        coils = source and source.coils or settings.data.coils
        maps = np.broadcast_to(np.ones((), np.complex64), (coils, *shape))
        return CartesianMRI(np.ones(shape[1:], bool), maps)
    # A user's operator may not run on fake tensors, so its own memory is left out.
    return LinearPhysics(A=lambda x, **_: x, A_adjoint=lambda y, **_: y)


def fake_denoiser(settings: Settings, channels: int) -> Denoiser:
    """The network with weights that hold no data. Call it under `FakeTensorMode`."""
    with unset_fake_temporarily(), torch.device("meta"):
        denoiser = Denoiser(settings, channels)
    blank = {
        name: torch.empty(weight.shape, memory_format=denoiser.layout)
        for name, weight in denoiser.state_dict().items()
    }
    denoiser.load_state_dict(blank, assign=True)
    return denoiser


def _blank_scans(settings: Settings, catalog: Catalog | None) -> list[BlankScan]:
    """A stand-in for each training scan, so that the steps draw the boxes that training does.

    All have the size of the largest volume.
    """
    shape, channels = settings.data.shape, 2 if settings.modality == "mri" else 1
    source, volumes = None, 1
    if catalog is not None:
        largest = max(catalog.side("train"), key=lambda item: math.prod(item.shape))
        shape, source, volumes = largest.shape, largest.source, len(catalog.side("train"))
        channels = channels if largest.array is None else len(largest.array)
    amounts = samplings(settings).values()
    return [BlankScan(settings, shape, channels, int(n), source) for n in amounts] * volumes


def forecast(settings: Settings, catalog: Catalog | None = None) -> Forecast:
    """Count the tensors of the steps that a run on a CPU measures."""
    scans = _blank_scans(settings, catalog)
    # A second micro-batch finds the first one's gradients in place; later ones add nothing.
    settings = settings.replace(
        accumulation=min(settings.accumulation, 2),
        precision=resolve_precision(settings.precision, torch.device(default_device())),
    )
    with FakeTensorMode(allow_non_fake_inputs=True):
        trainer = Trainer(fake_denoiser(settings, scans[0].channels), scans)
        parts = trainer.meter_peak().parts()
    return Forecast({part: parts[part] for part in PARTS}, sum(w.numel() for w in trainer.weights))
