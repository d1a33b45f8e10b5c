"""The peak memory of training, from the real training step run on tensors that hold no data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.denoiser import Denoiser, resolve_precision
from unrollkit.core.subproblem import DataStep
from unrollkit.data.catalog import Catalog, Item
from unrollkit.data.catalog import catalog as find_catalog
from unrollkit.operators.box import Box
from unrollkit.reconstruct.problem import Terms
from unrollkit.settings.code import UserFunction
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
    """A scan with no data, and an operator of the sizes of `item`'s."""

    scale = 1.0

    def __init__(self, settings: Settings, item: Item, amount: float) -> None:
        self.known, self.channels = Box((0, 0, 0), item.shape), item.channels
        modality = settings.modality_impl
        physics = modality.blank(settings, item, amount)
        terms = Terms(settings, physics, item.channels, item.shape, "cpu", {settings.ramp: 1.0})
        if settings.approximates:
            terms.known["H"] = NormalApproximation.identity(
                (item.channels, *item.shape),
                factors=settings.fit.factors,
                two_sided=modality.two_sided,
                by_slice=modality.slice_wise,
                symmetric=settings.fit.symmetric,
            )
        self._step = terms.data_step()

    def load(self, name: str, box: Box) -> Tensor:
        return torch.zeros((1, self.channels, *box.shape))

    def data_step(self) -> DataStep:
        return self._step


def fake_denoiser(settings: Settings, channels: int) -> Denoiser:
    """The network with weights that hold no data. Call it under `FakeTensorMode`."""
    with unset_fake_temporarily():
        for name in (settings.network.factory, settings.loss):
            if isinstance(name, UserFunction):
                name.load()  # The tensors of its module must be real.
        with torch.device("meta"):
            denoiser = Denoiser(settings, channels)
    blank = {
        name: torch.empty_strided(weight.shape, weight.stride(), dtype=weight.dtype)
        for name, weight in denoiser.state_dict().items()
    }
    denoiser.load_state_dict(blank, assign=True)
    return denoiser


def _blank_scans(settings: Settings, catalog: Catalog) -> list[BlankScan]:
    """A stand-in for each training scan, so that the steps draw the boxes that training does.

    The user's volumes all have the size of the largest.
    """
    largest = max(catalog.side("train"), key=lambda item: math.prod(item.shape))
    samplings = settings.modality_impl.samplings
    scans = [BlankScan(settings, largest, amount) for amount in samplings(settings).values()]
    return scans * len(catalog.side("train")) + [
        BlankScan(settings, item, *samplings(settings.replace(**item.changes)).values())
        for item in catalog.generated
    ]


def forecast(settings: Settings, catalog: Catalog | None = None, may_run: bool = True) -> Forecast:
    """Count the tensors of the steps that a run on a CPU measures.

    Without `may_run`, a user's code that needs real values is forecast at nothing.
    """
    scans = _blank_scans(settings, catalog or find_catalog(settings))
    device = "cpu" if settings.device == "cpu" else default_device()
    # A second micro-batch finds the first one's gradients in place; later ones add nothing.
    settings = settings.replace(
        accumulation=min(settings.accumulation, 2),
        precision=resolve_precision(settings.precision, torch.device(device)),
    )

    def metered(denoiser: Denoiser) -> Forecast:
        trainer = Trainer(denoiser, scans)
        parts, count = trainer.meter_peak().parts(), sum(w.numel() for w in trainer.weights)
        return Forecast({part: parts[part] for part in PARTS}, count)

    try:
        with FakeTensorMode(allow_non_fake_inputs=True):
            return metered(fake_denoiser(settings, scans[0].channels))
    except Exception:
        if settings.network_impl.blank_weights and not isinstance(settings.loss, UserFunction):
            raise
    if not may_run:
        return Forecast({}, 0)
    # A user's network or loss may need real values. Then the steps are really taken, on the CPU.
    with torch.random.fork_rng(devices=[]):
        return metered(Denoiser(settings, scans[0].channels))
