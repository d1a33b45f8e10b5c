"""The peak memory of training, from the real training step run on tensors that hold no data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode, unset_fake_temporarily

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.data_term import DataTerm
from unrollkit.core.prior import resolve_precision
from unrollkit.data.catalog import Catalog
from unrollkit.data.catalog import catalog as find_catalog
from unrollkit.data.items import Item
from unrollkit.data.modalities import simulator
from unrollkit.operators.box import Box
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.problem import term_of
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.device import default_device
from unrollkit.training.step import Trainer

PARTS = ("weights", "optimiser", "activations", "operator")
_aten = torch.ops.aten
#: Most of a step's operations. Each returns new tensors.
_LAYERS = {
    _aten.convolution.default, _aten.convolution_backward.default, _aten.relu.default,
    _aten.threshold_backward.default, _aten.add.Tensor, _aten._to_copy.default,
}  # fmt: skip


@dataclass(frozen=True)
class Forecast:
    #: Bytes held at the peak. `weights` includes their gradients.
    parts: dict[str, int]
    parameters: int

    @property
    def total(self) -> int:
        return sum(self.parts.values())


class _Blank(FakeTensorMode):
    """Tensors without data. It remembers the layers' output sizes, as torch's cache is slow."""

    def __init__(self) -> None:
        super().__init__(allow_non_fake_inputs=True)
        self._outputs: dict[str, Any] = {}

    def dispatch(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _LAYERS:
            return super().dispatch(func, types, args, kwargs or {})
        key = repr((id(func), [*map(_layout, args)], kwargs))
        if key not in self._outputs:
            result = super().dispatch(func, types, args, kwargs or {})
            self._outputs[key] = [*map(_layout, result if type(result) is tuple else [result])]
        outputs = tuple(layout and self._empty(*layout) for layout in self._outputs[key])
        return outputs if len(outputs) > 1 else outputs[0]

    def _empty(self, shape: torch.Size, stride: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        meta = torch.empty_strided(shape, stride, dtype=dtype, device="meta")
        return FakeTensor(self, meta, torch.device("cpu"))


def _layout(value: Any) -> Any:
    return (value.shape, value.stride(), value.dtype) if isinstance(value, Tensor) else value


class BlankScan:
    """A scan with no data, and an operator of the sizes of `item`'s."""

    scale, noise = 1.0, 0.0

    def __init__(self, settings: Settings, item: Item, amount: float) -> None:
        self.known, self.channels = Box((0, 0, 0), item.shape), item.channels
        modality = settings.modality_impl
        physics = simulator(settings.modality).blank(settings, item, amount)
        plain = DataTerm(physics, item.channels, item.shape, norms={settings.ramp: 1.0})
        zero, rows = (np.complex64(0), 1) if modality.has_coils else (np.float32(0), item.channels)
        blank = np.broadcast_to(zero, (settings.fit.factors, rows, *item.shape))
        kernels = blank[:, :, :1] if modality.slice_wise else blank
        self._term = term_of(
            settings, plain, lambda _: NormalApproximation(blank, kernels, settings.fit.symmetric)
        )

    def load(self, name: str, box: Box) -> Tensor:
        return torch.zeros((1, self.channels * (1 + (name == "pair")), *box.shape))

    def term(self) -> DataTerm:
        return self._term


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
        with _Blank():
            return metered(fake_denoiser(settings, scans[0].channels))
    except Exception:
        if not settings.network.factory and not isinstance(settings.loss, UserFunction):
            raise
    if not may_run:
        return Forecast({}, 0)
    # A user's network or loss may need real values. Then the steps are really taken, on the CPU.
    with torch.random.fork_rng(devices=[]):
        return metered(Denoiser(settings, scans[0].channels))
